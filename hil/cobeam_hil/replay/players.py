"""What answers a replay's requests in this process: an engine, or a scheduler written in Python."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from cobeam import Status, clock
from cobeam.arrays import ComplexArray, IntArray, RealArray
from cobeam.realtime.engine import Engine
from cobeam.realtime.slot_loop import LOST, RECORD, UPLINK, Records, Requests, SlotLoop
from cobeam.solution import STATUSES
from cobeam_hil.radio.downlink import NOBODY
from cobeam_hil.radio.faults import FaultyLink
from cobeam_hil.replay.plugins import PythonScheduler, naming_the_slot


class Answers(NamedTuple):
    """To consecutive slots. A scheduler is asked for one slot at a time."""

    records: Records
    precoders: ComplexArray
    """Each slot's own, where its status is not negative. Valid until the next answers."""
    users: IntArray | None = None
    """Those whom a scheduler chose."""
    mcs: IntArray | None = None
    """Their schemes, unless it leaves them open."""


class Player(Protocol):
    def play(self, requests: Requests) -> Answers: ...


class PrecoderRoom:
    """Rows that are used again, so that no slot pays for a page fault."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._rows: ComplexArray = np.zeros((0, *shape), np.complex64)

    def for_slots(self, requests: Requests) -> ComplexArray:
        slots = len(requests.soundings)
        dtype = np.complex64 if requests.channels is None else requests.channels.dtype
        if len(self._rows) < slots:
            self._rows = np.full((slots, *self._rows.shape[1:]), 0, dtype)
        return self._rows[:slots]


def _add_the_ways(records: Records, ways: RealArray) -> None:
    """Adds the delays of the requests and their answers, and loses what is lost."""
    is_downlink, is_lost = records["status"] != UPLINK, np.isinf(ways)
    for field in ("woke", "finished"):
        records[field] += np.where(is_lost, 0, ways).astype(np.int64)
    records["status"][is_lost & is_downlink] = LOST


class EnginePlayer:
    """Faults take no time here: a slot just has that much less, and its answer counts as later."""

    def __init__(self, engine: Engine, loop: SlotLoop, link: FaultyLink) -> None:
        self.engine, self._loop, self._link = engine, loop, link
        self._room = PrecoderRoom(engine.precoding.shape.precoder)

    def play(self, requests: Requests) -> Answers:
        precoders = self._room.for_slots(requests)
        outward, backward = self._link.draw(len(precoders))
        with naming_the_slot(lambda: self._loop.next_slot):
            records = self._loop.play(requests, precoders, outward + self._link.way_back)
        is_granted = records["status"][0] >= 0
        _add_the_ways(records, outward + backward)
        if not self.engine.settings.scheduling:
            return Answers(records, precoders)
        users, mcs, *_ = self.engine.compiled.blocks() if is_granted else (NOBODY, NOBODY)
        shape = (*precoders.shape[:3], len(users))
        return Answers(records, precoders.ravel()[: np.prod(shape)].reshape(shape), users, mcs)


class SchedulerPlayer:
    """Times a scheduler of Python's from its first acknowledgement to its grant."""

    def __init__(
        self,
        scheduler: PythonScheduler,
        link: FaultyLink,
        now: Callable[[], int] | None = None,
    ) -> None:
        self._scheduler, self._link, self._now = scheduler, link, now or clock.now

    def play(self, requests: Requests) -> Answers:
        records, (outward, backward) = np.zeros(1, RECORD), self._link.draw(1)
        record, scheduler, grant = records[0], self._scheduler, None
        with naming_the_slot(lambda: requests.first):
            began = self._now()
            if np.isfinite(outward[0]):
                scheduler.take_in(requests)
                record["observe"] = self._now() - began
                grant = scheduler.step(requests) if requests.data_elements else None
            record["finished"] = self._now() - began
            choice = scheduler.checked(grant)
        record["precoding"] = record["finished"] - record["observe"]
        record["status"] = STATUSES.index(Status.CONVERGED) if requests.data_elements else UPLINK
        _add_the_ways(records, outward + backward)
        return Answers(records, choice.precoder[None], choice.users, choice.mcs)
