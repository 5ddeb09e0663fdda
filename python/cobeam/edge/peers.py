"""Distributed pricing among live servers, which never wait past a deadline."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from cobeam import _core
from cobeam.arrays import ComplexArray, RealArray
from cobeam.beamforming.distributed_pricing import Part
from cobeam.driver import Report
from cobeam.edge import protocol, security
from cobeam.edge.logs import Log
from cobeam.edge.metrics import Counts
from cobeam.edge.protocol import Bytes, Kind, Rejected
from cobeam.edge.sockets import Sockets
from cobeam.network import Network
from cobeam.problem import Shape
from cobeam.realtime.cost import recent
from cobeam.solution import STATUSES, Status

_MOST_ROUNDS = 8
_CAUTION = 3  # times the cost of a round that must remain to start another
_PATIENCE = 0.25  # of the time left, for the peers' answers in one round
_SILENT_AFTER = 3  # slots without a message, from which a peer is not waited for
_FALLBACK, _CUT_SHORT, _LATE = map(STATUSES.index, (Status.FALLBACK, Status.CUT_SHORT, Status.LATE))


class Peers(Protocol):
    count: int

    def publish(self, message: Bytes) -> None: ...

    def receive(self, until: int) -> list[tuple[int, Bytes]]:
        """The newest message of each peer that has sent one; none if the time passes first."""


class PeerLink:
    """Publishes on one address, and subscribes to each peer's."""

    def __init__(
        self, address: str, peers: Sequence[str], shape: Shape, keys: Path | None, insecure: bool
    ) -> None:
        security.check_exposure(address, keys, insecure)
        self._sockets, self.count = Sockets(), len(peers)
        largest = protocol.header_for(Kind.SHARE, shape).size
        self._own = self._sockets.open("PUB", address, keys, True, largest)
        self._theirs = [
            self._sockets.open("SUB", peer, keys, False, largest, conflate=1, subscribe=b"")
            for peer in peers
        ]

    def publish(self, message: Bytes) -> None:
        self._own.send(message)

    def receive(self, until: int) -> list[tuple[int, Bytes]]:
        if not self._sockets.wait(self._theirs, until):
            return []
        events = self._sockets.zmq.EVENTS
        return [
            (i, np.frombuffer(s.recv(), np.uint8))
            for i, s in enumerate(self._theirs)
            if s.get(events) & 1
        ]

    def close(self) -> None:
        self._sockets.close()


class LiveServer:
    """A driver of its own transmitters, which holds the last share received from each peer."""

    def __init__(
        self,
        net: Network,
        shape: Shape,
        peers: Peers,
        threads: int = 1,
        now: Callable[[], int] = _core.now,
        log: Log | None = None,
        counts: Counts | None = None,
    ) -> None:
        self._part, self._peers, self._now = Part(net, shape, threads), peers, now
        self._log, self._counts = log, counts or Counts()
        self._header = protocol.header_for(Kind.SHARE, shape)
        self._message = protocol.aligned(self._header.size)
        self._header.write(self._message)
        self._shares = np.zeros((peers.count, len(protocol.share_part(self._message))))
        self._missed = [_SILENT_AFTER] * peers.count
        self._cost = 0.0  # nanoseconds of one round's own work
        self.messages = self.bytes_sent = 0

    @property
    def peers_up(self) -> list[bool]:
        return [missed < _SILENT_AFTER for missed in self._missed]

    def step(
        self,
        h: ComplexArray,
        weights: RealArray | None,
        out: ComplexArray,
        due: int | None,
        wants_rates: bool = True,
    ) -> Report:
        """Rounds until `due`; without it, one round that waits for no peer.

        The history, power and rates are those of this server's last round.
        """
        before = self.peers_up
        self._missed = [missed + 1 for missed in self._missed]
        self._collect_shares(0)
        for _ in range(_MOST_ROUNDS):
            began = self._now()
            last, share = self._part.step(h, weights, self._shares.sum(axis=0), out)
            if share is None:
                return _slot_report(last, _FALLBACK, self._now(), len(h))
            protocol.share_part(self._message)[:] = share
            self._peers.publish(self._message)
            self.messages += self._peers.count
            self.bytes_sent += self._peers.count * len(self._message)
            now = self._now()
            self._cost = recent(now - began, self._cost)
            if due is None or (spare := due - now - _CAUTION * self._cost) <= 0:
                break
            self._collect_shares(now + round(_PATIENCE * spare))
            if due - self._now() < _CAUTION * self._cost:
                break
        for peer, (was, is_now) in enumerate(zip(before, self.peers_up, strict=True)):
            if was != is_now and self._log:
                self._log.rarely("peer", "back" if is_now else "silent", peer=peer)
        finished = self._now()
        late = due is not None and finished > due
        return _slot_report(last, _LATE if late else _CUT_SHORT, finished, 0)

    def _collect_shares(self, until: int) -> None:
        """Until every peer that is not silent has sent its share."""
        awaited = {peer for peer, up in enumerate(self.peers_up) if up}
        while arrived := self._peers.receive(until if awaited else 0):
            for peer, message in arrived:
                try:
                    self._shares[peer] = self._checked(message)
                except Rejected as error:
                    self._counts.rejected[error.reason] += 1
                else:
                    self._missed[peer] = 0
                    awaited.discard(peer)
            if not awaited or self._now() >= until:
                return

    def _checked(self, message: Bytes) -> RealArray:
        header = protocol.decode(message)
        if header.kind != Kind.SHARE:
            raise Rejected("kind", f"a peer sent kind {header.kind}")
        if (header.subbands, header.users) != (self._header.subbands, self._header.users):
            raise Rejected("shape", f"a peer has {header.shape}")
        share = protocol.share_part(message)
        if not (share.min() >= 0 and share.max() < 1e30):
            raise Rejected("non-finite", "a peer's share must be finite and not negative")
        return share


def _slot_report(last_round: Report, status: int, finished: int, stale_subbands: int) -> Report:
    return last_round._replace(status=status, finished=finished, stale_subbands=stale_subbands)
