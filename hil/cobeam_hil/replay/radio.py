"""Stands in for the radio: sends each slot to a service, and applies what has come back in time."""

import heapq
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cobeam import Network, clock
from cobeam.arrays import ComplexArray, RealArray
from cobeam.edge import protocol
from cobeam.edge.connection import Connection
from cobeam.edge.protocol import Bytes, Header, Kind
from cobeam.problem import Shape
from cobeam.realtime.slot_loop import RECORD, Records, Sounding, Tally
from cobeam_hil.replay.feasibility import require_feasible

Stage = Callable[[int], tuple[Header, Bytes]]
"""Writes the message of a row of the batch where it will be sent from."""
_REORDERED_BY = 1.5  # slots
# The share of a slot that is kept for the way back moves by steps, from its most to its least.
_LEAST, _MOST_SHARED, _MOST_SOCKET = 0.02, 0.1, 0.75
_STEP, _LATE_SHARE = 0.02, 1 / 300
# After this many reports without an answer, the radio stops its clock to see if the service lives.
_SUSPECT_AFTER, _PATIENT_SUSPECT_AFTER = 50, 2
_ASK_TIMES, _ASK_EVERY = 50, 100_000_000  # nanoseconds; time enough for a service to restart


@dataclass(frozen=True, kw_only=True)
class Faults:
    """What happens to each message, in each direction. Times are seconds."""

    loss: float = 0.0
    delay: float = 0.0
    jitter: float = 0.0
    """The most that is added to the delay, uniformly."""
    reorder: float = 0.0
    """The share of messages that the next one overtakes."""

    def __post_init__(self) -> None:
        for name in ("loss", "reorder"):
            if not 0 <= getattr(self, name) <= 1:
                raise ValueError(f"{name} must be from 0 to 1, got {getattr(self, name)}")

    def draw(self, random: np.random.Generator, slots: int, period: int) -> list[list[float]]:
        """Nanoseconds for each report and each precoder; infinite for one that is lost."""
        lost, spread, overtaken = random.random((3, 2, slots))
        delays = (
            1e9 * (self.delay + self.jitter * spread)
            + (overtaken < self.reorder) * _REORDERED_BY * period
        )
        return list(np.where(lost < self.loss, np.inf, delays.round()).tolist())


class RadioLoop(Tally):
    """Like `SlotLoop`, but `run` fills each row with the precoder that was applied in that slot.

    A slot's `finished` is when its own precoder arrived, and its status is -1 if none ever did.
    """

    def __init__(
        self,
        connection: Connection,
        shape: Shape,
        period: float,
        faults: Faults,
        seed: int,
        patient: bool,
        network: Network | None = None,
    ) -> None:
        """A `patient` radio waits for each answer, as if the slot had no end.

        Precoders that `network` could not transmit are refused.
        """
        super().__init__(period)
        if (
            shape != connection.shape._replace(users=shape.users)
            or shape.users > connection.shape.users
        ):
            raise ValueError(
                f"the service takes channels of shape {connection.shape.channel} with "
                f"{connection.shape.streams} stream(s), and this trace has {shape.channel}"
            )
        self._connection, self._shape, self._faults, self._patient = (
            connection,
            shape,
            faults,
            patient,
        )
        self._random = np.random.default_rng([seed, 2])
        self._first, self._newest = 0, -1  # the slot of row 0, and that of the newest precoder
        self._applied = np.zeros(shape.precoder, np.complex64)
        self._arrived: Bytes | None = None  # a newer precoder, still where it came
        self._held: list[tuple[float, int, Any, Any]] = []  # by the time when it is let through
        self._order = itertools.count()
        self._reserve = self._most = _MOST_SHARED if connection.shares_memory else _MOST_SOCKET
        self._network = network
        self._unanswered = _SUSPECT_AFTER  # reports since the last answer; none has come yet
        self.service_time = 0.0  # nanoseconds, over all answers

    def run(
        self, channels: ComplexArray, precoders: ComplexArray, weights: RealArray | None = None
    ) -> Records:
        def probe(row: int) -> tuple[Header, Bytes]:
            return self._connection.stage(np.nan_to_num(channels[row], posinf=0, neginf=0), weights)

        return self._run(
            lambda row: self._connection.stage(channels[row], weights), probe, precoders
        )

    def run_sounded(
        self,
        arrivals: Sequence[Sequence[Sounding]],
        tones: int,
        precoders: ComplexArray,
        weights: RealArray | None = None,
    ) -> Records:
        """Each slot sends its soundings and its request together, so a fault meets them all."""
        connection, (shape, their_tones, layers) = self._connection, self._connection.description
        if (shape, their_tones, layers) != (self._shape, tones, 0):
            raise ValueError(
                f"the service takes soundings of {shape.users} users on {their_tones} tones, and "
                f"this replay has {self._shape.users} on {tones}"
                + f"; it also schedules, so add --layers {layers}"
                * bool(layers)
            )

        def probe(_: int) -> tuple[Header, Bytes]:
            connection.batch.discard()
            return connection.stage_request(weights)

        def stage(row: int) -> tuple[Header, Bytes]:
            connection.batch.discard()
            for slot, h, users, first_subband in arrivals[row]:
                for user, own in zip(
                    np.asarray(users).tolist(), np.asarray(h).swapaxes(0, 1), strict=True
                ):
                    connection.add_sounding(slot, user, own, first_subband or 0)
            return connection.stage_request(weights)

        return self._run(stage, probe, precoders)

    def _run(self, stage: Stage, probe: Stage, precoders: ComplexArray) -> Records:
        """`probe` stages a message that any working service would answer."""
        connection, period, slots = self._connection, self.period, len(precoders)
        records = np.zeros(slots, RECORD)
        rows = self._rows = [[0, period + 1, -1, 0] for _ in range(slots)]
        outward, self._backward = self._faults.draw(self._random, slots, period)
        self._stage, self._starts = stage, [0] * slots
        staged: tuple[Header, Bytes] | None
        staged, start = stage(0), clock.now()
        for row in range(slots):
            self._starts[row], woke = start, clock.now()
            rows[row][0] = woke - start
            if outward[row] == 0 and staged is not None:
                connection.release(staged, self._first + row, start, self._deadline())
                self._unanswered += 1
            elif outward[row] < np.inf:
                heapq.heappush(self._held, (start + outward[row], next(self._order), row, None))
            if row:  # copying waits until the report is on its way
                self._apply(precoders[row - 1])
            ahead = row + 1 < slots and outward[row + 1] == 0
            staged = stage(row + 1) if ahead else None
            start += period
            staged = None if self._listen(row, start) else staged
            if self._patient:
                if self._unanswered >= _PATIENT_SUSPECT_AFTER:
                    self._require_service(probe, row)
                    staged = None
                start = clock.now()
        self._apply(precoders[slots - 1])
        if self._unanswered >= _SUSPECT_AFTER:
            self._require_service(probe, slots - 1)
        require_feasible(self._network, self._shape.by_stream(precoders))
        # The clock stands still until the next call, so what is still on its way is lost.
        self._held.clear()
        self._first += slots
        for column, name in enumerate(("woke", "finished", "status", "stale_subbands")):
            records[name] = [row[column] for row in rows]
        self.count(records, records["status"] >= 0)
        return records

    def _require_service(self, probe: Stage, row: int) -> None:
        """Repeats a slot's report without faults or a deadline. Its answer is not applied."""
        connection = self._connection
        for _ in range(_ASK_TIMES):
            connection.release(probe(row), self._first + row, 0, 0)
            if connection.arrived(clock.now() + _ASK_EVERY):
                self._unanswered = 0
                return
        raise TimeoutError(
            f"the service at {connection.address} does not answer; its log may say why"
        )

    def _deadline(self) -> int:
        return (
            0 if self._patient else min(max(round(self.period * (1 - self._reserve)), 1), 2**32 - 1)
        )

    def _apply(self, row: ComplexArray) -> None:
        if self._arrived is not None:
            self._applied, self._arrived = protocol.precoder_part(self._arrived, self._shape), None
        row[...] = self._applied
        self._applied = row

    def _listen(self, row: int, end: int) -> bool:
        """Until the slot ends. Says whether it sent a report, which uses up a staged one."""
        connection, held, sent = self._connection, self._held, False
        end += 10**9 * self._patient
        while True:
            arrived = connection.arrived(min(end, round(held[0][0])) if held else end)
            now = clock.now()
            for header, message in arrived:
                own, self._unanswered = header.slot - self._first, 0
                delay = self._backward[own] if 0 <= own < len(self._rows) else np.inf
                if (header.kind, header.shape) != (Kind.PRECODER, self._shape) or delay == np.inf:
                    continue
                if delay or now > end:
                    kept = message.copy() if delay else message
                    heapq.heappush(held, (now + delay, next(self._order), header, kept))
                else:
                    self._accept(header, message, now)
            while held and held[0][0] <= min(now, end):
                at, _, what, content = heapq.heappop(held)
                if isinstance(what, Header):
                    self._accept(what, content, round(at))
                else:
                    connection.release(
                        self._stage(what),
                        self._first + what,
                        self._starts[what],
                        self._deadline(),
                    )
                    self._unanswered += 1
                    sent = True
            if now >= end or (self._patient and self._rows[row][2] >= 0):
                return sent

    def _accept(self, header: Header, message: Bytes, now: int) -> None:
        row = header.slot - self._first
        self._rows[row][1:] = now - self._starts[row], header.status, header.stale_subbands
        self.service_time += header.elapsed
        late = self._rows[row][1] > self.period
        self._reserve = min(max(self._reserve + _STEP * (late - _LATE_SHARE), _LEAST), self._most)
        if header.slot > self._newest:
            self._newest, self._arrived = header.slot, message
