"""Messages over ZeroMQ. Every queue is a few messages long, and what does not fit is dropped."""

import os
import select
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import numpy as np

from cobeam import _core
from cobeam.edge import protocol, security
from cobeam.edge.links import SPIN_FOR, Sender
from cobeam.edge.protocol import Bytes
from cobeam.extras import need
from cobeam.problem import Shape

_QUEUE, _BATCH = 8, 64  # messages
_RETRY_MS = 5
_WORTH_COPYING = 1 << 16  # bytes, below which a copy costs less than keeping a frame


class Sockets:
    """A context, with the settings that all of cobeam's sockets share."""

    def __init__(self, spin: bool = False) -> None:
        self._spin_for, self._last_message = SPIN_FOR * spin, _core.now()
        self.zmq = need("zmq", "edge", "ZeroMQ")
        self._context = self.zmq.Context()
        self._authenticator: Any = None

    def open(
        self,
        kind: str,
        address: str,
        keys: Path | None,
        bind: bool,
        largest: int | None = None,
        **settings: Any,
    ) -> Any:
        """A sender of far more than `largest` bytes is cut off before they are stored."""
        if not address.startswith(("tcp://", "ipc://")):
            raise ValueError(f"address must begin with tcp://, ipc:// or shm://, got {address!r}")
        socket = self._context.socket(getattr(self.zmq, kind))
        common = {
            "linger": 0,
            "rcvhwm": _QUEUE,
            "sndhwm": _QUEUE,
            "reconnect_ivl": _RETRY_MS,
            "ipv6": "[" in address,
        }
        common |= {"heartbeat_ivl": 1000, "heartbeat_timeout": 10_000}
        for name, value in (common | settings).items():
            setattr(socket, name, value)
        if largest is not None:
            socket.maxmsgsize = 2 * largest + (1 << 16)
        try:
            if keys is not None and bind:
                self._authenticator = security.require_keys(socket, keys)
            elif keys is not None:
                security.present_keys(socket, keys)
            (socket.bind if bind else socket.connect)(address)
        except (self.zmq.ZMQError, ValueError) as error:
            self.close()
            raise ValueError(f"cannot use {address}: {error}") from None
        return socket

    def wait(self, sockets: list[Any], until: int) -> bool:
        """Until one has a message. ZeroMQ's own poll counts in whole milliseconds."""
        events, descriptor = int(self.zmq.EVENTS), int(self.zmq.FD)
        while not any(socket.get(events) & 1 for socket in sockets):
            if (now := _core.now()) >= until:
                return False
            descriptors = [socket.get(descriptor) for socket in sockets]
            while now < min(until, self._last_message + self._spin_for):
                if select.select(descriptors, [], [], 0)[0]:
                    break
                os.sched_yield()  # ZeroMQ's own thread may need this core
                now = _core.now()
            else:
                select.select(descriptors, [], [], max(until - now, 0) * 1e-9)
        self._last_message = _core.now()
        return True

    def close(self) -> None:
        if self._authenticator is not None:
            self._authenticator.stop()
        self._context.destroy(linger=0)


class ZeroMq:
    """A ROUTER for the service, or a DEALER for a radio."""

    overwritten = 0

    def __init__(self, sockets: Sockets, socket: Any, routed: bool) -> None:
        self._sockets, self._socket, self._routed = sockets, socket, routed
        self._outbox = protocol.aligned(0)
        self._events, self._at_once = int(sockets.zmq.EVENTS), int(sockets.zmq.DONTWAIT)
        self._has_more, self._small = int(sockets.zmq.RCVMORE), True
        self._more = int(sockets.zmq.SNDMORE)
        self.address: str = socket.last_endpoint.decode()

    @classmethod
    def listening(
        cls, address: str, shape: Shape, keys: Path | None, insecure: bool, spin: bool
    ) -> Self:
        security.check_exposure(address, keys, insecure)
        sockets, largest = Sockets(spin), protocol.header_for(protocol.Kind.REPORT, shape).size
        return cls(sockets, sockets.open("ROUTER", address, keys, True, largest), True)

    @classmethod
    def connected(cls, address: str, keys: Path | None, spin: bool) -> Self:
        sockets = Sockets(spin)
        return cls(sockets, sockets.open("DEALER", address, keys, False, immediate=1), False)

    def receive(self, until: int) -> list[tuple[Sender, Bytes]]:
        found: list[tuple[Sender, Bytes]] = []
        socket, there = self._socket, self._sockets.wait([self._socket], until)
        while there and len(found) < _BATCH:
            sender = socket.recv() if self._routed else b""
            frame = socket.recv(copy=self._small)
            while socket.get(self._has_more):  # a message is one frame, so this counts as truncated
                frame = socket.recv()[:0]
            found.append((sender, np.frombuffer(frame, np.uint8)))
            self._small = len(frame) < _WORTH_COPYING
            there = socket.get(self._events) & 1
        return found

    def is_intact(self) -> bool:
        return True

    def outbox(self, size: int) -> Bytes:
        if len(self._outbox) < size:
            self._outbox = protocol.aligned(size)
        return self._outbox[:size]

    def send(self, to: Sender, message: Bytes) -> None:
        with suppress(self._sockets.zmq.Again):
            if self._routed:
                self._socket.send(to, self._more | self._at_once)
            self._socket.send(message, self._at_once)

    def close(self) -> None:
        self._sockets.close()
