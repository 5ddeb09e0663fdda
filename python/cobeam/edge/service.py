"""Answers the newest channel report by its deadline.

These are all the rules of a slot. They only count what happens; `watch.py` logs it, between slots.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from cobeam import _core
from cobeam.arrays import ComplexArray, RealArray
from cobeam.driver import Driver, Report
from cobeam.edge import protocol
from cobeam.edge.links import Link, Sender
from cobeam.edge.metrics import Counts
from cobeam.edge.protocol import Bytes, Header, Kind, Rejected
from cobeam.problem import Shape
from cobeam.realtime.cost import recent
from cobeam.solution import STATUSES, Status

_SESSIONS = 8
_REORDERED = 8  # slots by which a report may be overtaken; a counter that wraps falls by more
_RESTART = 1000  # slots by which a fall is a new beginning, whatever the radio's clock says
_DRIFT = 1e-4  # by which two hosts' clocks may run apart
_CAUTION = 1.5  # times the cost of an encoding that is kept free for it
_MOST_FOR_PACKING = 0.5  # of the time left, so that slow packing does not starve the beams
_CUT_SHORT, _LATE = map(STATUSES.index, (Status.CUT_SHORT, Status.LATE))


@dataclass
class _Session:
    offset: float
    """Our clock less the radio's, with the fastest passage of a report in it."""
    last_seen: int
    slot: int = -1
    sent: int = 0
    """This and `slot` are those of the last report that was answered."""


@dataclass
class Service:
    driver: Driver
    shape: Shape
    deadline: int
    """Nanoseconds, for a report that gives none."""
    link: Link
    same_clock: bool
    now: Callable[[], int] = _core.now
    counts: Counts = field(default_factory=Counts)
    pack: Callable[[ComplexArray, int], bytes] | None = None
    """From a precoder and its slot to the payload of a fronthaul answer."""

    def __post_init__(self) -> None:
        self._sessions: dict[int, _Session] = {}
        self._full = protocol.header_for(Kind.PRECODER, self.shape)
        self._channel = np.zeros(self.shape.channel, np.complex64)
        self._precoder = np.zeros(self.shape.precoder, np.complex64)
        self._weights, self._raw_weights = np.zeros(self.shape.users), b""
        self._packing = 0.0  # nanoseconds that an encoding takes

    def serve_until(self, until: int) -> None:
        """One burst of slots."""
        while _core.now() < until:
            self.serve(self.link.receive(until))

    def forget_sessions(self) -> None:
        """The next report of any radio is answered, whatever its slot."""
        self._sessions.clear()

    def serve(self, messages: list[tuple[Sender, Bytes]]) -> None:
        """Answers the newest good report among them."""
        began, reports = self.now(), []
        self.counts.stale_by["superseded"] += self.link.overwritten
        self.link.overwritten = 0
        for sender, message in messages:
            try:
                if header := self._admit(sender, message):
                    reports.append((header, sender, message))
            except Rejected as error:
                self.counts.reject(error)
        if len(reports) > 1:
            session = reports[-1][0].session
            reports.sort(key=lambda report: (report[0].session == session, report[0].slot))
        while reports:
            try:
                if why_stale := self._answer(*reports.pop(), began):
                    self.counts.stale_by[why_stale] += 1
                break
            except Rejected as error:
                self.counts.reject(error)
        self.counts.stale_by["superseded"] += len(reports)

    def _admit(self, sender: Sender, message: Bytes) -> Header | None:
        header, full = protocol.decode(message), self._full
        if header.kind == Kind.DESCRIBE and not self.same_clock:
            self.link.send(sender, protocol.header_for(Kind.DESCRIBE, self.shape).alone())
            return None
        if header.kind != Kind.REPORT:
            raise Rejected("kind", f"the service takes reports, not kind {header.kind}")
        if not 0 < header.users <= full.users or (header.subbands, *header[8:11]) != (
            full.subbands,
            *full[8:11],
        ):
            raise Rejected("shape", f"it has {header.shape}, and the service {self.shape}")
        if header.wanted == Kind.FRONTHAUL and self.pack is None:
            raise Rejected("encoding", "it asks for an encoding, and the network file gives none")
        return header

    def _session(self, header: Header, now: int) -> _Session:
        session, counts = self._sessions.get(header.session), self.counts
        if session is None or session.slot - header.slot > _RESTART:
            counts.sessions += session is None
            session = self._sessions[header.session] = _Session(np.inf, now)
            if len(self._sessions) > _SESSIONS:
                del self._sessions[
                    min(self._sessions, key=lambda key: self._sessions[key].last_seen)
                ]
        else:
            counts.interleaved += header.session != counts.session
            if session.slot - header.slot > _REORDERED and header.sent >= session.sent:
                session.slot = -1  # the counter has wrapped
        counts.session = header.session
        session.offset = min(session.offset + _DRIFT * (now - session.last_seen), now - header.sent)
        session.last_seen = now
        return session

    def _answer(self, header: Header, sender: Sender, message: Bytes, began: int) -> str | None:
        """Returns why the report is stale, if it is."""
        session = self._session(header, began)
        if header.slot <= session.slot:
            return "order"
        offset = 0 if self.same_clock else round(session.offset)
        sent = min(header.sent + offset, began) if header.sent else began
        due = sent + (header.deadline or self.deadline)
        if header.deadline and due + self.deadline <= began:
            return "expired"

        shape = self.shape if header.users == self.shape.users else header.shape
        given, h = protocol.report_parts(message, shape)
        weights = self._checked_weights(given)
        kind = Kind.FRONTHAUL if header.wanted == Kind.FRONTHAUL else Kind.PRECODER
        if kind == Kind.FRONTHAUL:
            outcome, reply = self._encoded(h, weights, header.slot, due)
        else:
            reply = self.link.outbox(protocol.size_of(kind, *header[6:11]))
            outcome = self._step(h, weights, protocol.precoder_part(reply, shape), due)
        if not self.link.is_intact():
            return "overwritten"

        status, stale = outcome.status, outcome.stale_subbands
        elapsed = min(self.now() - began, 2**32 - 1)
        Header(kind, *header[1:5], len(reply), *header[6:11], status, elapsed, stale).write(reply)
        self.link.send(sender, reply)
        session.slot, session.sent = header.slot, header.sent
        self.counts.answered(status, elapsed, stale)
        if outcome.left_out:
            self.counts.left_out += len(outcome.left_out)
            self.counts.last_left_out = outcome.left_out
        return None

    def _checked_weights(self, given: NDArray[np.float32]) -> RealArray:
        """For every seat."""
        weights = self._weights
        if (raw := given.tobytes()) != self._raw_weights:
            if not (given.min() >= 0 and given.max() < np.inf):
                raise Rejected("non-finite", "its weights must be finite and not negative")
            weights[: len(given)], weights[len(given) :] = given, 0
            self._raw_weights, self.counts.users = raw, int(np.count_nonzero(weights))
        return weights

    def _step(self, h: ComplexArray, weights: RealArray, out: ComplexArray, due: int) -> Report:
        """`h` and `out` may have fewer users than there are seats."""
        users = h.shape[1]
        if users == self.shape.users and h.flags.aligned:
            outcome = self.driver.step(h, weights, out, due, wants_rates=False)
        else:
            self._channel[:, :users], self._channel[:, users:] = h, 0
            outcome = self.driver.step(
                self._channel, weights, self._precoder, due, wants_rates=False
            )
            out[...] = self._precoder[:, :, :users]
        if len(outcome.left_out) >= users:
            raise Rejected("non-finite", "no user's channel is finite")
        return outcome

    def _encoded(
        self, h: ComplexArray, weights: RealArray, slot: int, due: int
    ) -> tuple[Report, Bytes]:
        """A step that leaves time for the encoding, and the fronthaul answer without its header."""
        assert self.pack is not None
        precoder = self._precoder[:, :, : h.shape[1]]
        spare = due - self.now()
        reserve = round(min(_CAUTION * self._packing, _MOST_FOR_PACKING * max(spare, 0)))
        outcome = self._step(h, weights, precoder, due - reserve)
        stepped = self.now()
        try:
            payload = self.pack(precoder, slot)
        except ValueError as error:
            raise Rejected("encoding", str(error)) from None
        reply = self.link.outbox(protocol.HEADER + len(payload))
        reply[protocol.HEADER :] = np.frombuffer(payload, np.uint8)
        finished = self.now()
        self._packing = recent(finished - stepped, self._packing)
        if not outcome.left_out and (finished > due or outcome.status == _LATE):
            outcome = outcome._replace(status=_LATE if finished > due else _CUT_SHORT)
        return outcome, reply
