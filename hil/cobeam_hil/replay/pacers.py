"""Two ways to send a radio's slots on time and to note when their answers come."""

import heapq
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cobeam import clock
from cobeam.arrays import ComplexArray
from cobeam.edge.client.connection import Connection, Stage
from cobeam.edge.transport.script import PLAYED_SLOT, Played
from cobeam.edge.wire import Bytes, Header
from cobeam.problem import Shape
from cobeam_hil.radio.faults import FaultyLink

# Nanoseconds beyond its slot that a radio waits for an answer: with no deadline, and with one.
_PATIENCE, _PATIENCE_IF_LATE = 10**9, 5 * 10**7
# The *reserve* is the share of a slot that is kept for an answer's way back.
_COMPILED_RESERVE = 0.005
# In Python it starts at the most for its kind of link. A late answer raises it by a step, and the
# others lower it, so that it settles where `_LATE_SHARE` of the answers are late.
_LEAST, _MOST_SHARED, _MOST_SOCKET = 0.02, 0.1, 0.75
_STEP, _LATE_SHARE = 0.02, 1 / 300


@dataclass(frozen=True)
class Pace:
    period: int
    """Nanoseconds."""
    has_deadline: bool
    waits: bool
    """Whether each slot is played alone, and lasts until its answer has come."""

    @property
    def length(self) -> int:
        """The longest that a slot lasts."""
        return self.period + self.waits * (_PATIENCE_IF_LATE if self.has_deadline else _PATIENCE)

    def deadline(self, reserve: float) -> int:
        """The header's field."""
        return self.has_deadline * min(max(round(self.period * (1 - reserve)), 1), 2**32 - 1)


class CompiledPacer:
    """For precoders over shared memory without faults, where Python would take much of a slot."""

    def __init__(self, connection: Connection, shape: Shape, pace: Pace) -> None:
        self._connection, self._shape, self._pace = connection, shape, pace

    def play(self, stage: Stage, first_slot: int, precoders: ComplexArray) -> Played:
        """A slot for each row of `precoders`. Only the rows that are answered are written."""
        pace, slots = self._pace, range(first_slot, first_slot + len(precoders))
        script = self._connection.script(stage, slots, pace.deadline(_COMPILED_RESERVE))
        single = precoders.astype(np.complex64, copy=False)
        played = self._connection.play(
            script, first_slot, self._shape, pace.length, pace.waits, single
        )
        if single is not precoders:
            precoders[...] = single
        return played


class PythonPacer:
    """For any link, and any answer. It can lose, delay and reorder messages.

    `take` is given each answer and its slot's row of precoders, and says whether it was of use.
    """

    def __init__(
        self,
        connection: Connection,
        pace: Pace,
        link: FaultyLink,
        take: Callable[[Header, Bytes, ComplexArray], bool],
    ) -> None:
        self._connection, self._pace, self._link, self._take = connection, pace, link, take
        self._reserve = self._most = _MOST_SHARED if connection.shares_memory else _MOST_SOCKET

    def play(self, stage: Stage, first_slot: int, precoders: ComplexArray) -> Played:
        """As `CompiledPacer.play`. What is still on its way at the end is lost."""
        length, slots = self._pace.length, len(precoders)
        outward, self._backward = (delays.tolist() for delays in self._link.draw(slots))
        self._script = self._connection.script(stage, range(first_slot, first_slot + slots), 0)
        self._first, self._unanswered, self._precoders = first_slot, 0, precoders
        self._delayed: list[tuple[float, int]] = []  # rows, by the time when they are let through
        self._played = np.zeros(slots, PLAYED_SLOT)
        self._played["status"], self._began = -1, clock.now()
        for row in range(slots):
            start = self._began + row * length
            self._played["woke"][row] = clock.now() - start
            if outward[row] == 0:
                self._send(row)
            elif outward[row] < np.inf:
                heapq.heappush(self._delayed, (start + outward[row], row))
            self._listen(start + length + round(self._pace.waits * min(outward[row], _PATIENCE)))
        return Played(self._played, self._unanswered)

    def _send(self, row: int) -> None:
        pace, prepared = self._pace, self._script[row]
        reserve = min(self._reserve + self._link.way_back / pace.period, _MOST_SOCKET)
        self._connection.send_prepared(
            prepared, self._began + row * pace.length, pace.deadline(reserve)
        )
        self._unanswered += prepared.question_at >= 0

    def _listen(self, end: int) -> None:
        """Until the slot ends. Meanwhile it sends the delayed slots whose time has come."""
        connection, delayed, now = self._connection, self._delayed, 0
        while now < end and (delayed or self._unanswered or not self._pace.waits):
            arrived = connection.arrived(min(end, round(delayed[0][0])) if delayed else end)
            now = connection.received_at
            for header, message in arrived:
                self._note(header, message, now)
            while delayed and delayed[0][0] <= min(now, end):
                self._send(heapq.heappop(delayed)[1])

    def _note(self, header: Header, message: Bytes, now: int) -> None:
        row = header.slot - self._first
        if not 0 <= row < len(self._played):
            return
        self._unanswered, delay = 0, self._backward[row]
        if delay == np.inf or not self._take(header, message, self._precoders[row]):
            return
        own = self._played[row]
        own["finished"] = now + round(delay) - self._began - row * self._pace.length
        own["status"], own["stale_subbands"] = header.status, header.stale_subbands
        own["service_time"] = header.elapsed
        late = own["finished"] > self._pace.period
        self._reserve = min(max(self._reserve + _STEP * (late - _LATE_SHARE), _LEAST), self._most)
