"""Messages over ZeroMQ. Every queue is bounded, and what does not fit is dropped."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Self

import numpy as np

from cobeam.edge import wire
from cobeam.edge.transport import security
from cobeam.edge.transport.links import Notice, Sender
from cobeam.edge.transport.sockets import Dialler, Listener, Sockets
from cobeam.edge.wire import Bytes
from cobeam.problem import Shape

_BATCH = 64  # messages
# A radio's queue is long, since newer answers would wait unseen in the kernel behind a full one.
_RADIO_QUEUE = 1024
_WORTH_COPYING = 1 << 16  # bytes, below which a copy costs less than keeping a frame


class ZeroMq:
    """A ROUTER for the service, or a DEALER for a radio."""

    def __init__(self, spin: bool, open_end: Callable[[Sockets], Listener | Dialler]) -> None:
        self._sockets = sockets = Sockets(spin)
        try:
            self._end = open_end(sockets)
        except BaseException:
            sockets.close()
            raise
        self._routed, self.address = isinstance(self._end, Listener), self._end.address
        self._batch = _BATCH if self._routed else _RADIO_QUEUE
        self._outbox = wire.aligned(0)
        self._at_once, self._more = int(sockets.zmq.DONTWAIT), int(sockets.zmq.SNDMORE)
        self._has_more, self._small = int(sockets.zmq.RCVMORE), True

    @classmethod
    def listening(
        cls, address: str, shape: Shape, keys: Path | None, insecure: bool, spin: bool
    ) -> Self:
        security.check_exposure(address, keys, insecure)
        largest = wire.header_for(wire.Kind.REPORT, shape).size
        return cls(spin, lambda sockets: Listener(sockets, "ROUTER", address, keys, largest))

    @classmethod
    def connected(cls, address: str, keys: Path | None, spin: bool) -> Self:
        options = {"immediate": 1, "rcvhwm": _RADIO_QUEUE}
        return cls(spin, lambda sockets: Dialler(sockets, "DEALER", address, keys, **options))

    def receive(self, until: int) -> list[tuple[Sender, Bytes]]:
        found: list[tuple[Sender, Bytes]] = []
        socket = self._end.socket
        there = self._sockets.wait([socket], until)
        while there and len(found) < self._batch:
            sender = socket.recv() if self._routed else b""
            frame = socket.recv(copy=self._small)
            while socket.get(self._has_more):  # a message is one frame, so this counts as truncated
                frame = socket.recv()[:0]
            found.append((sender, np.frombuffer(frame, np.uint8)))
            self._small = len(frame) < _WORTH_COPYING
            there = self._sockets.has_message(socket)
        return found

    def wait_for_room(self) -> bool:
        return True

    def outbox(self, size: int) -> Bytes:
        if len(self._outbox) < size:
            self._outbox = wire.aligned(size)
        return self._outbox[:size]

    def send(self, to: Sender, message: Bytes) -> bool:
        try:
            if self._routed:
                self._end.socket.send(to, self._more | self._at_once)
            self._end.socket.send(message, self._at_once)
        except self._sockets.zmq.Again:
            return False
        os.sched_yield()  # ZeroMQ's own thread does the sending, and may need this core for it
        return True

    def send_copy(self, message: Bytes) -> bool:
        return self.send(b"", message)

    def tend(self) -> list[Notice]:
        return self._end.tend()

    def close(self) -> None:
        self._sockets.close()
