"""Stands in for the radio of a service: sends it each slot, and takes what comes back."""

from typing import Any

import numpy as np

from cobeam import clock
from cobeam.arrays import ComplexArray, counted
from cobeam.edge import wire
from cobeam.edge.client.client import GrantAnswer, grant_in
from cobeam.edge.client.connection import Connection
from cobeam.edge.client.writer import Writer
from cobeam.edge.wire import Bytes, Header, Kind
from cobeam.problem import Shape
from cobeam.realtime.link_adaptation import checked_outcomes
from cobeam.realtime.slot_loop import LOST, RECORD, UPLINK, Records, Requests
from cobeam_hil.radio.downlink import NOBODY
from cobeam_hil.radio.faults import FaultyLink
from cobeam_hil.radio.schedule import Schedule
from cobeam_hil.replay.pacers import CompiledPacer, Pace, PythonPacer
from cobeam_hil.replay.players import Answers, PrecoderRoom

# After this many slots without an answer, the radio stops its clock to see if the service lives.
_SUSPECT_AFTER, _WAITING_SUSPECT_AFTER = 50, 2
_ASK_TIMES, _ASK_EVERY = 50, 100_000_000  # nanoseconds; time enough for a service to restart


class ServicePlayer:
    """A slot's `finished` is when its answer came. Its soundings, acknowledgements and request
    travel together, so a fault meets them all.

    Args:
        shape: with the tones of the soundings, if it sends those.
        period: nanoseconds.
        waits: whether each slot lasts until its answer has come.
    """

    def __init__(
        self,
        connection: Connection,
        shape: Shape,
        link: FaultyLink,
        period: int,
        *,
        has_deadline: bool = True,
        waits: bool = False,
        sends_soundings: bool = False,
        schedule: Schedule | None = None,
    ) -> None:
        layers = min(schedule.layers, shape.users) if schedule else 0
        _require_fit(connection, shape, layers, sends_soundings)
        self._connection, self._shape, self._schedule = (
            connection,
            shape._replace(tones=1),
            schedule,
        )
        self._pace = pace = Pace(period, has_deadline, waits)
        self._pacer = (
            CompiledPacer(connection, self._shape, pace)
            if connection.shares_memory and link.is_perfect and not schedule
            else PythonPacer(connection, pace, link, self._take)
        )
        self._room = PrecoderRoom(self._shape.precoder)
        self._grant: GrantAnswer | None = None
        self._unanswered = _SUSPECT_AFTER  # slots since the last answer; none has come yet
        self._answered, self._service_time = 0, 0  # the last in nanoseconds
        self.facts: dict[str, Any] = {"service_us": 0.0}

    def play(self, requests: Requests) -> Answers:
        precoders, self._grant = self._room.for_slots(requests), None
        records, step = np.zeros(len(precoders), RECORD), 1 if self._pace.waits else len(precoders)
        for row in range(0, len(precoders), step):
            rows = slice(row, row + step)
            self._play(requests, row, precoders[rows], records[rows])
        if not self._schedule:
            return Answers(records, precoders)
        if not requests.data_elements:
            records["status"] = UPLINK
        if self._grant is None:
            return Answers(records, precoders[..., :0], NOBODY, NOBODY)
        return self._checked_grant(records, requests.data_elements)

    def _play(
        self, requests: Requests, row: int, precoders: ComplexArray, records: Records
    ) -> None:
        def stage(writer: Writer, slot: int) -> tuple[Header, Bytes] | None:
            for sent_in, decoded in requests.acknowledgements:
                writer.add_acknowledgement(sent_in, checked_outcomes(decoded))
            for arrival, measured, factors in requests.calibrations:
                if arrival == slot:
                    writer.add_calibration(measured, factors)
            for sounded_at, h, users, first_subband in requests.soundings[slot - requests.first]:
                for user, own in zip(np.asarray(users), np.asarray(h).swapaxes(0, 1), strict=True):
                    writer.add_sounding(sounded_at, int(user), own, first_subband or 0)
            return _question(writer, requests, slot) if requests.data_elements else None

        first = requests.first + row
        played, unanswered = self._pacer.play(stage, first, precoders)
        for name in ("woke", "finished", "stale_subbands"):
            records[name] = played[name]
        is_answered = played["status"] >= 0
        records["status"] = np.where(is_answered, played["status"], LOST)
        records["finished"][~is_answered] = self._pace.period + 1
        self._answered += int(is_answered.sum())
        self._service_time += int(played["service_time"].sum())
        self.facts["service_us"] = self._service_time / 1e3 / max(self._answered, 1)

        is_silent = unanswered > 0 and not is_answered.any()
        self._unanswered = self._unanswered + unanswered if is_silent else unanswered
        if self._unanswered >= (_WAITING_SUSPECT_AFTER if self._pace.waits else _SUSPECT_AFTER):
            self._require_service(requests, first + len(records) - 1)

    def _take(self, header: Header, message: Bytes, precoder: ComplexArray) -> bool:
        """False for an answer of another form than was asked for."""
        if self._schedule and header.kind == Kind.GRANT and not header.wanted:
            self._grant = grant_in(header, message)
        elif (header.kind, header.shape) == (Kind.PRECODER, self._shape):
            precoder[...] = wire.precoder_part(message, self._shape)
        else:
            return False
        return True

    def _checked_grant(self, records: Records, data_elements: int) -> Answers:
        grant, schedule = self._grant, self._schedule
        assert grant and grant.precoder is not None and schedule and schedule.resource_blocks
        users, table = grant.users, schedule.table()
        if len(set(users)) < len(users) or (users >= self._shape.users).any():
            raise ValueError(f"the service sent a grant that cannot be, to the users {users}")
        if (grant.mcs >= len(table.modulation)).any() or not np.array_equal(
            grant.block_bits,
            [table.block_bits(mcs, schedule.resource_blocks, data_elements) for mcs in grant.mcs],
        ):
            raise ValueError(
                "the service's blocks have other sizes; give it the replay's --mcs-table, "
                "--resource-blocks and max_rate"
            )
        return Answers(records, grant.precoder[None], users, grant.mcs)

    def _require_service(self, requests: Requests, slot: int) -> None:
        """Asks again without faults or a deadline. The answer is not applied."""
        connection = self._connection
        if requests.channels is not None:  # of which any working service answers a finite one
            requests = requests._replace(
                channels=np.nan_to_num(requests.channels, posinf=0, neginf=0)
            )
        for _ in range(_ASK_TIMES):
            connection.release(_question(connection, requests, slot), slot, 0, 0)
            if connection.arrived(clock.now() + _ASK_EVERY):
                self._unanswered = 0
                return
        raise TimeoutError(
            f"the service at {connection.address} does not answer; its log may say why"
        )


def _question(writer: Writer, requests: Requests, slot: int) -> tuple[Header, Bytes]:
    """Stages a slot's report or request."""
    if requests.channels is not None:
        return writer.stage(requests.channels[slot - requests.first], requests.weights)
    return writer.stage_request(requests.weights, requests.queues, requests.data_elements)


def _require_fit(connection: Connection, shape: Shape, layers: int, sends_soundings: bool) -> None:
    theirs, tones, their_layers = connection.description
    if shape._replace(tones=1) != theirs._replace(users=shape.users) or shape.users > theirs.users:
        raise ValueError(
            f"the service takes channels of shape {theirs.channel} with "
            f"{counted(theirs.streams, 'stream')}, and this trace has "
            f"{shape._replace(tones=1).channel}"
        )
    if sends_soundings and not tones:
        raise ValueError(
            "the service takes no soundings, as one with peers does not; send it channels with "
            "--ideal or --no-forecast, and without a scheduler"
        )
    if sends_soundings and (theirs.users, tones, their_layers) != (
        shape.users,
        shape.tones,
        layers,
    ):
        scheduled = (f"--layers {n}" if n else "no scheduler" for n in (their_layers, layers))
        raise ValueError(
            f"the service takes soundings of {theirs.users} users on {counted(tones, 'tone')} with "
            f"{next(scheduled)}, and this replay has {shape.users} on {shape.tones} with "
            f"{next(scheduled)}"
        )
