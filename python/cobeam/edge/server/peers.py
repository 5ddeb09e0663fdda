"""Distributed pricing among live servers, which never wait past a deadline."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from cobeam import _core
from cobeam.arrays import ComplexArray, RealArray
from cobeam.beamforming.distributed_pricing import Part
from cobeam.driver import Report
from cobeam.edge import wire
from cobeam.edge.server.metrics import Counts
from cobeam.edge.transport import security
from cobeam.edge.transport.links import Notice
from cobeam.edge.transport.sockets import Dialler, Listener, Sockets
from cobeam.edge.wire import Bytes, Kind, Rejected
from cobeam.network import Network
from cobeam.problem import Shape
from cobeam.realtime.cost import recent
from cobeam.solution import STATUSES, Status

_MOST_ROUNDS = 8
_CAUTION = 3  # times the cost of a round that must remain to start another
_PATIENCE = 0.25  # of the time left, for the peers' answers in one round
_SILENT_AFTER = 3  # slots without a message, from which a peer is not waited for
_EXPIRES_AFTER = 20  # such slots, at which its share is dropped; a burst of losses is shorter
_UNHEARD_FOR = 2 * 10**9  # nanoseconds, after which a peer counts as down even without slots
_FALLBACK, _CUT_SHORT = map(STATUSES.index, (Status.FALLBACK, Status.CUT_SHORT))
_PEER_STATES = {
    "back": "is heard",
    "silent": "is not heard",
    "expired": f"has missed {_EXPIRES_AFTER} slots, and its users are served without it",
}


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
        largest = wire.header_for(Kind.SHARE, shape).size
        try:
            self._own = Listener(self._sockets, "PUB", address, keys, largest)
            self._theirs = [
                Dialler(self._sockets, "SUB", peer, keys, largest, conflate=1, subscribe=b"")
                for peer in peers
            ]
        except BaseException:
            self.close()
            raise

    def publish(self, message: Bytes) -> None:
        self._own.socket.send(message)

    def receive(self, until: int) -> list[tuple[int, Bytes]]:
        sockets = [peer.socket for peer in self._theirs]
        if not self._sockets.wait(sockets, until):
            return []
        return [
            (peer, np.frombuffer(socket.recv(), np.uint8))
            for peer, socket in enumerate(sockets)
            if self._sockets.has_message(socket)
        ]

    def tend(self) -> list[Notice]:
        return self._own.tend() + [notice for peer in self._theirs for notice in peer.tend()]

    def close(self) -> None:
        self._sockets.close()


class LiveServer:
    """A driver of its own transmitters, which holds each peer's last share until it expires."""

    def __init__(
        self,
        net: Network,
        shape: Shape,
        peers: Peers,
        threads: int = 1,
        now: Callable[[], int] = _core.now,
        counts: Counts | None = None,
    ) -> None:
        self._part, self._peers, self._now = Part(net, shape, threads), peers, now
        self._counts = counts or Counts()
        self._header = wire.header_for(Kind.SHARE, shape)
        self._message = wire.aligned(self._header.size)
        self._header.write(self._message)
        self._shares = np.zeros((peers.count, len(wire.share_part(self._message))))
        self._missed = [_SILENT_AFTER] * peers.count
        self._heard = [0] * peers.count  # when
        self._logged = ["silent"] * peers.count
        self._cost = 0.0  # nanoseconds of one round's own work
        self.messages = self.bytes_sent = 0

    @property
    def peers_up(self) -> list[bool]:
        oldest = self._now() - _UNHEARD_FOR
        return [
            missed < _SILENT_AFTER and heard > oldest
            for missed, heard in zip(self._missed, self._heard, strict=True)
        ]

    def tend(self) -> list[Notice]:
        """Listens to the peers also while no report comes, and says which have changed."""
        self._collect_shares(0)
        notices = []
        for peer, is_up in enumerate(self.peers_up):
            has_expired = self._missed[peer] >= _EXPIRES_AFTER
            state = "back" if is_up else "expired" if has_expired else "silent"
            if state != self._logged[peer]:
                self._logged[peer] = state
                detail = f"peer {peer} {_PEER_STATES[state]}"
                notices.append(Notice("peer", state, detail, "info" if is_up else "warning"))
        return notices

    def restart(self) -> None:
        self._part.restart(0)

    def step(
        self,
        h: ComplexArray,
        weights: RealArray | None,
        out: ComplexArray,
        due: int | None,
        wants_rates: bool = True,
        error: RealArray | None = None,
    ) -> Report:
        """Rounds until `due`; without it, one round that waits for no peer.

        The history, power and rates are those of this server's last round.
        """
        self._missed = [missed + 1 for missed in self._missed]
        self._collect_shares(0)
        self._expire_shares()
        for _ in range(_MOST_ROUNDS):
            began = self._now()
            last, share = self._part.step(h, weights, self._shares.sum(axis=0), out)
            if share is None:
                return last._replace(status=_FALLBACK, stale_subbands=len(h))
            wire.share_part(self._message)[:] = share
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
        return last._replace(status=_FALLBACK if last.left_out else _CUT_SHORT, stale_subbands=0)

    def _expire_shares(self) -> None:
        """Starts cold too, since a warm start would not take up the users that it had left."""
        for peer, missed in enumerate(self._missed):
            if missed == _EXPIRES_AFTER and self._shares[peer].any():
                self._shares[peer] = 0
                self._part.restart(0)

    def _collect_shares(self, until: int) -> None:
        """Until every peer that is not silent has sent its share."""
        awaited = {peer for peer, missed in enumerate(self._missed) if missed < _SILENT_AFTER}
        while arrived := self._peers.receive(until if awaited else 0):
            for peer, message in arrived:
                try:
                    self._shares[peer] = self._checked(message)
                except Rejected as error:
                    self._counts.reject(error)
                else:
                    self._missed[peer], self._heard[peer] = 0, self._now()
                    awaited.discard(peer)
            if not awaited or self._now() >= until:
                return

    def _checked(self, message: Bytes) -> RealArray:
        header = wire.decode(message)
        if header.kind != Kind.SHARE:
            raise Rejected("kind", f"a peer sent kind {header.kind}")
        if (header.subbands, header.users) != (self._header.subbands, self._header.users):
            raise Rejected("shape", f"a peer has {header.shape}")
        share = wire.share_part(message)
        if not (share.min() >= 0 and share.max() < 1e30):
            raise Rejected("non-finite", "a peer's share must be finite and not negative")
        return share
