"""Two ways to send a radio's slots on time and to note when their answers come."""

import heapq
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cobeam import clock
from cobeam.arrays import ComplexArray
from cobeam.edge import wire
from cobeam.edge.client.connection import Connection
from cobeam.edge.client.writer import Writer
from cobeam.edge.transport.script import PLAYED_SLOT, Played
from cobeam.edge.wire import Bytes, Header, Kind
from cobeam.problem import Shape

Stage = Callable[[Writer, int], tuple[Header, Bytes]]
"""Writes the messages of a slot where they will be sent from."""
_REORDERED_BY = 1.5  # slots
_PATIENCE = 10**9  # nanoseconds beyond its slot for which a patient radio waits for an answer
# The *reserve* is the share of a slot that is kept for an answer's way back.
_COMPILED_RESERVE = 0.005
# In Python it starts at the most for its kind of link. A late answer raises it by a step, and the
# others lower it, so that it settles where `_LATE_SHARE` of the answers are late.
_LEAST, _MOST_SHARED, _MOST_SOCKET = 0.02, 0.1, 0.75
_STEP, _LATE_SHARE = 0.02, 1 / 300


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


@dataclass(frozen=True)
class Pace:
    period: int
    """Nanoseconds."""
    is_patient: bool
    """Whether each slot is played alone, has no deadline, and lasts until its answer has come."""

    @property
    def length(self) -> int:
        """The longest that a slot lasts."""
        return self.period + _PATIENCE * self.is_patient

    def deadline(self, reserve: float) -> int:
        """The header's field."""
        allowed = min(max(round(self.period * (1 - reserve)), 1), 2**32 - 1)
        return 0 if self.is_patient else allowed


class CompiledPacer:
    """For shared memory without faults, where Python would take a good part of each slot."""

    def __init__(self, connection: Connection, shape: Shape, pace: Pace) -> None:
        self._connection, self._shape, self._pace = connection, shape, pace

    def play(self, stage: Stage, first_slot: int, precoders: ComplexArray) -> Played:
        """A slot for each row of `precoders`. Only the rows in which one came are written."""
        pace, slots = self._pace, range(first_slot, first_slot + len(precoders))
        script = self._connection.script(stage, slots, pace.deadline(_COMPILED_RESERVE))
        single = precoders.astype(np.complex64, copy=False)
        played = self._connection.play(
            script, first_slot, self._shape, pace.length, pace.is_patient, single
        )
        if single is not precoders:
            precoders[...] = single
        return played


class PythonPacer:
    """For any link. It can lose, delay and reorder messages.

    Its records mean the same as those of `RingRadio` in csrc/service, which `CompiledPacer` uses.
    """

    def __init__(
        self, connection: Connection, shape: Shape, pace: Pace, faults: Faults, seed: int
    ) -> None:
        self._connection, self._shape, self._pace, self._faults = connection, shape, pace, faults
        self._random = np.random.default_rng([seed, 2])
        self._reserve = self._most = _MOST_SHARED if connection.shares_memory else _MOST_SOCKET

    def play(self, stage: Stage, first_slot: int, precoders: ComplexArray) -> Played:
        """As `CompiledPacer.play`. What is still on its way at the end is lost."""
        length, slots = self._pace.length, len(precoders)
        outward, self._backward = self._faults.draw(self._random, slots, self._pace.period)
        self._script = self._connection.script(stage, range(first_slot, first_slot + slots), 0)
        self._first, self._unanswered = first_slot, 0
        self._delayed: list[tuple[float, int]] = []  # rows, by the time when they are let through
        self._answers: list[tuple[int, int, Header, Bytes]] = []  # behind their time and their row
        woke, self._began = [], clock.now()
        for row in range(slots):
            start = self._began + row * length
            woke.append(clock.now() - start)
            self._unanswered += 1
            if outward[row] == 0:
                self._send(row)
            elif outward[row] < np.inf:
                heapq.heappush(self._delayed, (start + outward[row], row))
            self._listen(start + length)
        return self._played(woke, precoders)

    def _send(self, row: int) -> None:
        start, deadline = self._began + row * self._pace.length, self._pace.deadline(self._reserve)
        self._connection.send_prepared(self._script[row], start, deadline)

    def _listen(self, end: int) -> None:
        """Until the slot ends. Meanwhile it sends the delayed slots whose time has come."""
        connection, delayed = self._connection, self._delayed
        while True:
            arrived = connection.arrived(min(end, round(delayed[0][0])) if delayed else end)
            now = connection.received_at
            for header, message in arrived:
                self._note(header, message, now)
            while delayed and delayed[0][0] <= min(now, end):
                self._send(heapq.heappop(delayed)[1])
            if now >= end or (self._pace.is_patient and self._answers):
                return

    def _note(self, header: Header, message: Bytes, now: int) -> None:
        row, self._unanswered = header.slot - self._first, 0
        delay = self._backward[row] if 0 <= row < len(self._backward) else np.inf
        if (header.kind, header.shape) != (Kind.PRECODER, self._shape) or delay == np.inf:
            return
        since = now + round(delay) - self._began
        # In shared memory a later answer will be written over it.
        kept = message.copy() if self._connection.shares_memory else message
        self._answers.append((since, row, header, kept))
        late = since - row * self._pace.length > self._pace.period
        self._reserve = min(max(self._reserve + _STEP * (late - _LATE_SHARE), _LEAST), self._most)

    def _played(self, woke: list[int], precoders: ComplexArray) -> Played:
        slots, length, newest = np.zeros(len(woke), PLAYED_SLOT), self._pace.length, -1
        slots["woke"], slots["status"] = woke, -1
        for since, row, header, message in sorted(self._answers, key=lambda answer: answer[:2]):
            during = max(since - 1, 0) // length
            if during >= len(slots):
                break
            own = slots[row]
            own["finished"], own["status"] = since - row * length, header.status
            own["stale_subbands"], own["service_time"] = header.stale_subbands, header.elapsed
            if row > newest:
                newest, slots[during]["is_renewed"] = row, 1
                precoders[during] = wire.precoder_part(message, self._shape)
        return Played(slots, self._unanswered)
