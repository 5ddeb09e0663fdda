"""Answers the newest channel report with a precoder, by its deadline."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from cobeam import _core
from cobeam.driver import Driver
from cobeam.edge import protocol
from cobeam.edge.links import Link, Sender
from cobeam.edge.logs import Log
from cobeam.edge.metrics import Counts
from cobeam.edge.protocol import Bytes, Header, Kind, Rejected
from cobeam.problem import Shape
from cobeam.solution import STATUSES, Status

_LOOK_UP_EVERY = 50_000_000  # nanoseconds between looks at `stopping`
_SESSIONS = 8
_RESTART = 1000  # slots by which a number must fall to count as a new beginning
_DRIFT = 1e-4  # by which two hosts' clocks may run apart
_FALLBACK = STATUSES.index(Status.FALLBACK)


@dataclass
class _Session:
    offset: float
    """Our clock less the radio's, with the fastest passage of a report in it."""
    last_seen: int
    slot: int = -1


@dataclass
class Service:
    driver: Driver
    shape: Shape
    deadline: int
    """Nanoseconds, for a report that gives none."""
    link: Link
    same_clock: bool
    log: Log
    now: Callable[[], int] = _core.now
    counts: Counts = field(default_factory=Counts)
    stopping: bool = False

    def __post_init__(self) -> None:
        self._sessions: dict[int, _Session] = {}
        self._full = protocol.header_for(Kind.PRECODER, self.shape)
        self._channel = np.zeros(self.shape.channel, np.complex64)
        self._precoder = np.zeros(self.shape.precoder, np.complex64)
        self._weights, self._raw_weights = np.zeros(self.shape.users), b""

    def run(self) -> None:
        while not self.stopping:
            self.counts.heartbeat = time.monotonic()
            self.serve(self.link.receive(_core.now() + _LOOK_UP_EVERY))

    def serve(self, messages: list[tuple[Sender, Bytes]]) -> None:
        """Answers the newest good report among them."""
        began, reports = self.now(), []
        self.counts.stale += self.link.overwritten
        self.link.overwritten = 0
        for sender, message in messages:
            try:
                if header := self._admit(sender, message):
                    reports.append((header, sender, message))
            except Rejected as error:
                self._reject(error)
        if len(reports) > 1:
            session = reports[-1][0].session
            reports.sort(key=lambda report: (report[0].session == session, report[0].slot))
        while reports:
            try:
                self._answer(*reports.pop(), began)
                break
            except Rejected as error:
                self._reject(error)
        self.counts.stale += len(reports)

    def _reject(self, error: Rejected) -> None:
        self.counts.rejected[error.reason] += 1
        self.log.rarely("rejected", error.reason, detail=str(error))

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
        return header

    def _session(self, header: Header, now: int) -> _Session:
        session = self._sessions.get(header.session)
        if session is None or header.slot + _RESTART < session.slot:
            session = self._sessions[header.session] = _Session(np.inf, now)
            if len(self._sessions) > _SESSIONS:
                del self._sessions[
                    min(self._sessions, key=lambda key: self._sessions[key].last_seen)
                ]
            self.log.rarely("radio", "joined", session=f"{header.session:016x}")
        session.offset = min(session.offset + _DRIFT * (now - session.last_seen), now - header.sent)
        session.last_seen = now
        return session

    def _answer(self, header: Header, sender: Sender, message: Bytes, began: int) -> None:
        session = self._session(header, began)
        sent = (
            header.sent + (0 if self.same_clock else round(session.offset))
            if header.sent
            else began
        )
        due = min(sent, began) + (header.deadline or self.deadline)
        if header.slot <= session.slot or (header.deadline and due + self.deadline <= began):
            self.counts.stale += 1
            return
        whole = header.users == self.shape.users
        shape = self.shape if whole else header.shape
        given, h = protocol.report_parts(message, shape)
        weights = self._weights
        if (raw := given.tobytes()) != self._raw_weights:
            if not (given.min() >= 0 and given.max() < np.inf):
                raise Rejected("non-finite", "its weights must be finite and not negative")
            weights[: shape.users], weights[shape.users :] = given, 0
            self._raw_weights, self.counts.users = raw, int(np.count_nonzero(weights))
        size = self._full.size if whole else protocol.header_for(Kind.PRECODER, shape).size
        reply = self.link.outbox(size)
        out = protocol.precoder_part(reply, shape)
        if whole and h.flags.aligned:
            outcome = self.driver.step(h, weights, out, due, wants_rates=False)
        else:
            self._channel[:, : shape.users], self._channel[:, shape.users :] = h, 0
            outcome = self.driver.step(
                self._channel, weights, self._precoder, due, wants_rates=False
            )
            out[...] = self._precoder[:, :, : shape.users]
        status, stale = outcome.status, outcome.stale_subbands
        if status == _FALLBACK:
            raise Rejected("non-finite", "its channel is not finite")
        if not self.link.is_intact():
            self.counts.stale += 1
            return
        elapsed = min(self.now() - began, 2**32 - 1)
        Header(Kind.PRECODER, *header[1:5], size, *header[6:11], status, elapsed, stale).write(
            reply
        )
        self.link.send(sender, reply)
        session.slot = header.slot
        self.counts.answered(status, elapsed, stale)
