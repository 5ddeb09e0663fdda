"""Stands in for the radio: sends each slot to a service, and applies what has come back in time."""

from collections.abc import Sequence

import numpy as np

from cobeam import Network, clock
from cobeam.arrays import ComplexArray, RealArray, counted
from cobeam.edge.client.connection import Connection
from cobeam.edge.client.writer import Writer
from cobeam.edge.wire import Bytes, Header
from cobeam.problem import Shape
from cobeam.realtime.slot_loop import RECORD, Records, Sounding, Tally
from cobeam_hil.replay.feasibility import require_feasible
from cobeam_hil.replay.pacers import CompiledPacer, Pace, PythonPacer, Stage
from cobeam_hil.replay.pacers import Faults as Faults

# After this many slots without an answer, the radio stops its clock to see if the service lives.
_SUSPECT_AFTER, _PATIENT_SUSPECT_AFTER = 50, 2
_ASK_TIMES, _ASK_EVERY = 50, 100_000_000  # nanoseconds; time enough for a service to restart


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
                f"{counted(connection.shape.streams, 'stream')}, and this trace has {shape.channel}"
            )
        self._connection, self._shape, self._network = connection, shape, network
        self._pace = pace = Pace(self.period, patient)
        self._pacer = (
            CompiledPacer(connection, shape, pace)
            if connection.shares_memory and faults == Faults()
            else PythonPacer(connection, shape, pace, faults, seed)
        )
        self._first = 0  # the slot of the next run's first row
        self._applied = np.zeros(shape.precoder, np.complex64)
        self._unanswered = _SUSPECT_AFTER  # slots since the last answer; none has come yet
        self.service_time = 0.0  # nanoseconds, over all answers

    def run(
        self, channels: ComplexArray, precoders: ComplexArray, weights: RealArray | None = None
    ) -> Records:
        def stage(writer: Writer, slot: int) -> tuple[Header, Bytes]:
            return writer.stage(channels[slot - self._first], weights)

        def probe(writer: Writer, slot: int) -> tuple[Header, Bytes]:
            finite = np.nan_to_num(channels[slot - self._first], posinf=0, neginf=0)
            return writer.stage(finite, weights)

        return self._run(stage, probe, precoders)

    def run_sounded(
        self,
        arrivals: Sequence[Sequence[Sounding]],
        tones: int,
        precoders: ComplexArray,
        weights: RealArray | None = None,
    ) -> Records:
        """Each slot sends its soundings and its request together, so a fault meets them all."""
        shape, their_tones, layers = self._connection.description
        if (shape, their_tones, layers) != (self._shape, tones, 0):
            hint = f"; it also schedules, so add --layers {layers}" if layers else ""
            raise ValueError(
                f"the service takes soundings of {shape.users} users on {their_tones} tones, and "
                f"this replay has {self._shape.users} on {tones}{hint}"
            )

        def probe(writer: Writer, _: int) -> tuple[Header, Bytes]:
            return writer.stage_request(weights)

        def stage(writer: Writer, slot: int) -> tuple[Header, Bytes]:
            for sounded_at, h, users, first_subband in arrivals[slot - self._first]:
                for user, own in zip(
                    np.asarray(users).tolist(), np.asarray(h).swapaxes(0, 1), strict=True
                ):
                    writer.add_sounding(sounded_at, user, own, first_subband or 0)
            return writer.stage_request(weights)

        return self._run(stage, probe, precoders)

    def _run(self, stage: Stage, probe: Stage, precoders: ComplexArray) -> Records:
        """`probe` stages a message that any working service would answer."""
        slots, is_patient = len(precoders), self._pace.is_patient
        records, step = np.zeros(slots, RECORD), 1 if is_patient else slots
        for row in range(0, slots, step):
            rows = slice(row, row + step)
            self._play(stage, self._first + row, precoders[rows], records[rows])
            if self._unanswered >= (_PATIENT_SUSPECT_AFTER if is_patient else _SUSPECT_AFTER):
                self._require_service(probe, self._first + row + step - 1)
        require_feasible(self._network, self._shape.by_stream(precoders))
        self._first += slots
        self.count(records, records["status"] >= 0)
        return records

    def _play(
        self, stage: Stage, first_slot: int, precoders: ComplexArray, records: Records
    ) -> None:
        played, unanswered = self._pacer.play(stage, first_slot, precoders)
        was_silent = unanswered == len(played)
        self._unanswered = self._unanswered + unanswered if was_silent else unanswered
        for row in np.flatnonzero(played["is_renewed"] == 0):
            precoders[row] = precoders[row - 1] if row else self._applied
        self._applied[...] = precoders[-1]
        for name in ("woke", "finished", "status", "stale_subbands"):
            records[name] = played[name]
        records["finished"][played["status"] < 0] = self.period + 1
        self.service_time += int(played["service_time"].sum())

    def _require_service(self, probe: Stage, slot: int) -> None:
        """Repeats a slot's report without faults or a deadline. Its answer is not applied."""
        connection = self._connection
        for _ in range(_ASK_TIMES):
            connection.release(probe(connection, slot), slot, 0, 0)
            if connection.arrived(clock.now() + _ASK_EVERY):
                self._unanswered = 0
                return
        raise TimeoutError(
            f"the service at {connection.address} does not answer; its log may say why"
        )
