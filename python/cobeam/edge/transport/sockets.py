"""ZeroMQ sockets that listen or dial, and mend themselves."""

import ctypes
import itertools
import os
import select
import sys
from collections import deque
from pathlib import Path
from typing import Any

from cobeam import _core
from cobeam.edge.transport import addresses, security
from cobeam.edge.transport.links import SPIN_FOR, Notice
from cobeam.extras import need

_QUEUE = 8  # messages
_RETRY_MS = 5
_MOST_REFUSALS = 1024  # keys that are kept between two calls of `tend`
# A host that has gone is noticed within about ten seconds. ZeroMQ's own heartbeats must stay off:
# on a socket whose queue is full they trip an assertion, which aborts the process.
_KEEPALIVE = {
    "tcp_keepalive": 1,
    "tcp_keepalive_idle": 5,
    "tcp_keepalive_intvl": 1,
    "tcp_keepalive_cnt": 5,
    "tcp_maxrt": 10_000,
}


class _Polled(ctypes.Structure):
    _fields_ = (("fd", ctypes.c_int), ("events", ctypes.c_short), ("revents", ctypes.c_short))


class Sockets:
    """A context, with the settings that all of cobeam's sockets share."""

    def __init__(self, spin: bool = False) -> None:
        self._spin_for, self._last_message = SPIN_FOR * spin, _core.now()
        self.zmq = need("zmq", "edge", "ZeroMQ")
        self._context = self.zmq.Context()
        self._events, self._descriptor = int(self.zmq.EVENTS), int(self.zmq.FD)
        self._monitors = itertools.count()
        self._ppoll = ctypes.CDLL(None).ppoll
        self.authenticator: Any = None

    def new(self, kind: str, address: str, largest: int | None, **options: Any) -> Any:
        """A sender of far more than `largest` bytes is cut off before they are stored."""
        socket = self._context.socket(getattr(self.zmq, kind))
        common = {
            "linger": 0,
            "rcvhwm": _QUEUE,
            "sndhwm": _QUEUE,
            "reconnect_ivl": _RETRY_MS,
            "ipv6": "[" in address,
            "maxmsgsize": -1 if largest is None else 2 * largest + (1 << 16),
        }
        for name, value in (common | _KEEPALIVE | options).items():
            setattr(socket, name, value)
        return socket

    def monitor(self, socket: Any, events: int) -> Any:
        """A socket on which those events of `socket` arrive."""
        address = f"inproc://monitor-{next(self._monitors)}"
        socket.monitor(address, events)
        monitor = self._context.socket(self.zmq.PAIR)
        monitor.linger = monitor.rcvhwm = 0  # a full queue would block ZeroMQ's thread
        monitor.connect(address)
        return monitor

    def events(self, monitor: Any) -> list[int]:
        """Those that have happened since the last call, oldest first."""
        found = []
        while self.has_message(monitor):
            found.append(int.from_bytes(monitor.recv_multipart()[0][:2], sys.byteorder))
        return found

    def has_message(self, socket: Any) -> bool:
        return bool(socket.get(self._events) & 1)

    def wait(self, sockets: list[Any], until: int) -> bool:
        """Until one has a message."""
        while not any(map(self.has_message, sockets)):
            if (now := _core.now()) >= until:
                return False
            descriptors = [socket.get(self._descriptor) for socket in sockets]
            poller = select.poll()
            for descriptor in descriptors:
                poller.register(descriptor, select.POLLIN)
            while now < min(until, self._last_message + self._spin_for):
                if poller.poll(0):
                    break
                os.sched_yield()  # ZeroMQ's own thread may need this core
                now = _core.now()
            else:
                self._sleep(descriptors, max(until - now, 0))
        self._last_message = _core.now()
        return True

    def _sleep(self, descriptors: list[int], nanoseconds: int) -> None:
        """`poll` counts in whole milliseconds, and `select` takes no descriptor above 1,023."""
        polled = (_Polled * len(descriptors))(*(_Polled(fd, select.POLLIN) for fd in descriptors))
        timespec = (ctypes.c_long * 2)(*divmod(nanoseconds, 10**9))
        self._ppoll(polled, ctypes.c_ulong(len(descriptors)), timespec, None)

    def close(self) -> None:
        if self.authenticator is not None:
            self.authenticator.stop()
        self._context.destroy(linger=0)


class Listener:
    """A bound socket. It tells whom it refused, and binds again if its file is removed."""

    def __init__(
        self, sockets: Sockets, kind: str, address: str, keys: Path | None, largest: int
    ) -> None:
        self._sockets, zmq = sockets, sockets.zmq
        self.socket = sockets.new(kind, address, largest)
        self._refused_keys: deque[str] = deque(maxlen=_MOST_REFUSALS)
        if keys is not None:
            sockets.authenticator = security.require_keys(
                self.socket, keys, self._refused_keys.append
            )
        failures = zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
        self._monitor = sockets.monitor(self.socket, failures | zmq.EVENT_DISCONNECTED)
        self._bind(address)

    def _bind(self, address: str) -> None:
        is_ipc = address.startswith(addresses.IPC)
        try:
            if is_ipc:
                addresses.require_vacant(Path(address.removeprefix(addresses.IPC)))
            self.socket.bind(address)
        except (self._sockets.zmq.ZMQError, OSError) as error:
            cause = os.strerror(error.errno) if error.errno else error
            raise ValueError(f"cannot listen on {address}: {cause}") from None
        self.address: str = self.socket.last_endpoint.decode()
        self._path = Path(self.address.removeprefix(addresses.IPC))
        self._file = addresses.identity(self._path) if is_ipc else None

    def tend(self) -> list[Notice]:
        notices = [self._notice_of(event) for event in self._sockets.events(self._monitor)]
        while self._refused_keys:
            key = self._refused_keys.popleft()
            notices.append(Notice("refused", "key", f"{self.address} does not admit the key {key}"))
        if self._file is not None and addresses.identity(self._path) != self._file:
            try:
                self._bind(self.address)  # those who are connected stay so
                notices.append(Notice("recovered", "address", f"{self._path} was made again"))
            except ValueError as error:
                notices.append(Notice("deaf", "address", f"its socket was removed: {error}"))
        return notices

    def _notice_of(self, event: int) -> Notice:
        if event == self._sockets.zmq.EVENT_DISCONNECTED:
            detail = f"a client of {self.address} hung up, or sent far too large a message"
            return Notice("connection", "closed", detail, "info")
        detail = f"a client of {self.address} does not speak ZeroMQ, or not with this server's key"
        return Notice("refused", "handshake", detail)


class Dialler:
    """A connected socket. It is replaced once its connection is lost, since ZeroMQ never dials
    again after a failed handshake or a message that is too large.
    """

    def __init__(
        self,
        sockets: Sockets,
        kind: str,
        address: str,
        keys: Path | None,
        largest: int | None = None,
        **options: Any,
    ) -> None:
        self._sockets, self._kind, self.address, self._largest = sockets, kind, address, largest
        self._options = options | ({} if keys is None else security.client_options(keys))
        zmq = sockets.zmq
        self._failures = zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_AUTH
        self._dial()

    def _dial(self) -> None:
        zmq = self._sockets.zmq
        self.socket = self._sockets.new(self._kind, self.address, self._largest, **self._options)
        self._monitor = self._sockets.monitor(
            self.socket, zmq.EVENT_CONNECTED | zmq.EVENT_DISCONNECTED | self._failures
        )
        try:
            self.socket.connect(self.address)
        except zmq.ZMQError as error:
            cause = os.strerror(error.errno)
            raise ValueError(f"cannot connect to {self.address}: {cause}") from None

    def tend(self) -> list[Notice]:
        events = self._sockets.events(self._monitor)
        if events and events[-1] == self._sockets.zmq.EVENT_DISCONNECTED:
            self.socket.disable_monitor()
            self.socket.close()
            self._monitor.close()
            self._dial()
        if any(event & self._failures for event in events):
            return [Notice("connection", "handshake", f"{self.address} does not take these keys")]
        return []
