"""A ring of messages each way in one file, which outlives the service so that it can restart."""

import fcntl
import mmap
import os
import re
import stat
from pathlib import Path

import numpy as np

from cobeam import _core
from cobeam.edge import protocol
from cobeam.edge.links import SHARED, SPIN_FOR, Sender
from cobeam.edge.protocol import Bytes, Kind
from cobeam.problem import Shape

CELLS, _PAGE = 4, 4096
_COUNTERS = (64, 128)  # where the counts of reports and of precoders are
_NAP = 100_000  # nanoseconds between looks, when it does not spin


def path_of(address: str) -> Path:
    name = address.removeprefix(SHARED)
    if not (name.startswith("/") or re.fullmatch(r"\w[\w.-]*", name)):
        raise ValueError(f"address must be {SHARED}NAME or {SHARED}/PATH, got {address!r}")
    return Path("/dev/shm", name)


def _cell_sizes(shape: Shape) -> list[int]:
    return [
        -(-protocol.header_for(kind, shape).size // _PAGE) * _PAGE
        for kind in (Kind.REPORT, Kind.PRECODER)
    ]


def _described(descriptor: int, path: Path) -> Shape:
    try:
        shape = protocol.decode(
            np.frombuffer(os.pread(descriptor, protocol.HEADER, 0), np.uint8)
        ).shape
    except protocol.Rejected as error:
        raise ValueError(f"{path} is not a cobeam service's memory: {error}") from None
    if os.fstat(descriptor).st_size != _PAGE + CELLS * sum(_cell_sizes(shape)):
        raise ValueError(f"{path} does not have the size that it describes; delete it")
    return shape


def _claim(path: Path, shape: Shape) -> int:
    """Opens or makes the file, and holds its lock."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    try:
        found = os.fstat(descriptor)
        if not stat.S_ISREG(found.st_mode) or found.st_uid != os.geteuid():
            raise ValueError(f"{path} must be a regular file of this user")
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(f"another service is using {path}") from None
        if found.st_size and _described(descriptor, path) == shape:
            return os.dup(descriptor)
        path.unlink()  # a radio may still have the old one mapped, so it must not shrink
        fresh = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
        fcntl.flock(fresh, fcntl.LOCK_EX)
        try:
            os.posix_fallocate(fresh, 0, _PAGE + CELLS * sum(_cell_sizes(shape)))
        except OSError:
            path.unlink()
            os.close(fresh)
            raise
        os.pwrite(fresh, protocol.header_for(Kind.DESCRIBE, shape).alone().data, 0)
        return fresh
    finally:
        os.close(descriptor)


class SharedMemory:
    def __init__(self, address: str, shape: Shape | None, spin: bool) -> None:
        """The service gives the shape, and a radio learns it."""
        path, incoming = path_of(address), int(shape is None)
        self._descriptor = os.open(path, os.O_RDWR) if shape is None else _claim(path, shape)
        try:
            self.shape = _described(self._descriptor, path)
        except ValueError:
            self.close()
            raise
        flags = mmap.MAP_SHARED | getattr(mmap, "MAP_POPULATE", 0)
        memory = np.frombuffer(mmap.mmap(self._descriptor, 0, flags), np.uint8)
        first = _PAGE + CELLS * _cell_sizes(self.shape)[0]
        rings = [list(part.reshape(CELLS, -1)) for part in (memory[_PAGE:first], memory[first:])]
        counters = [memory[at : at + 8].view(np.uint64) for at in _COUNTERS]
        self._in, self._out = rings[incoming], rings[1 - incoming]
        self._theirs, self._ours = counters[incoming], counters[1 - incoming]
        self._seen, self._sent = (
            _core.wait_for_change(c, 0, 0, 0) for c in (self._theirs, self._ours)
        )
        self._spin_for, self._last_message = SPIN_FOR * spin, _core.now()
        self.overwritten = 0

    def receive(self, until: int) -> list[tuple[Sender, Bytes]]:
        nap = 0 if _core.now() < self._last_message + self._spin_for else _NAP
        count = _core.wait_for_change(self._theirs, self._seen, until, nap)
        if count == self._seen:
            return []
        self.overwritten += max(count - self._seen - 1, 0)
        self._seen, self._last_message = count, _core.now()
        cell = self._in[(count - 1) % CELLS]
        return [(b"", cell[: protocol.declared_size(cell)])]

    def is_intact(self) -> bool:
        return 0 <= _core.wait_for_change(self._theirs, self._seen, 0, 0) - self._seen < CELLS - 1

    def outbox(self, size: int) -> Bytes:
        return self._out[self._sent % CELLS][:size]

    def send(self, to: Sender, message: Bytes) -> None:
        self._sent = (self._sent + 1) % 2**64
        _core.publish(self._ours, self._sent)

    def close(self) -> None:
        os.close(self._descriptor)
