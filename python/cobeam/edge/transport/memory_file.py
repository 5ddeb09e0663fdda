"""The file behind shared memory: its layout, and the locks that say who is using it.

It outlives the service, so that either side can restart.
"""

import fcntl
import mmap
import os
import stat
import struct
import time
from io import FileIO
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from cobeam import _core
from cobeam.edge import wire
from cobeam.edge.transport import addresses
from cobeam.edge.wire import PAGE, Bytes, Description, Kind
from cobeam.problem import Shape

CELLS = 4
_REPORT_COUNT, _ANSWER_COUNT, _ANSWER_CELL, _TAKEN = 64, 128, 192, 256  # offsets in the first page
_OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH
_RADIO_LOCK = struct.Struct("hhqqi4x")  # struct flock: type, whence, start, length and process
_LOCK_TRIES, _LOCK_PAUSE = 20, 0.01  # seconds; a radio that looks for a service locks it briefly
_LISTEN_FOR = 50_000_000  # nanoseconds for which a radio watches for one that takes no lock


class Absent(Exception):
    """No service is behind the path, or not yet."""


class Layout(NamedTuple):
    shape: Shape
    answer_cell: int = 0
    """Bytes, if a precoder's cell is too small for the largest answer."""

    @classmethod
    def holding(cls, shape: Shape, largest_answer: int) -> Self:
        fits = largest_answer <= cls(shape).cells[1]
        return cls(shape, 0 if fits else wire.padded(largest_answer, PAGE))

    @property
    def cells(self) -> tuple[int, int]:
        """The bytes of a report's cell, and of an answer's."""
        report, precoder = (
            wire.padded(wire.header_for(kind, self.shape).size, PAGE)
            for kind in (Kind.REPORT, Kind.PRECODER)
        )
        return report, self.answer_cell or precoder

    @property
    def size(self) -> int:
        return PAGE + CELLS * sum(self.cells)


class Ring(NamedTuple):
    cells: Bytes
    """A row for each."""
    counter: np.ndarray[tuple[int, ...], np.dtype[np.uint64]]

    def sent(self) -> int:
        """The count of its messages."""
        return _core.wait_for_change(self.counter, 0, 0, 0)


class MemoryFile:
    """Mapped and locked, by the service or by its radio."""

    def __init__(self, path: Path, file: FileIO, layout: Layout) -> None:
        self.path, self._file, self.layout = path, file, layout
        self._identity = _identity(file)
        flags = mmap.MAP_SHARED | getattr(mmap, "MAP_POPULATE", 0)
        memory = np.frombuffer(mmap.mmap(file.fileno(), layout.size, flags), np.uint8)
        rings = np.split(memory[PAGE:], [CELLS * layout.cells[0]])
        self.reports, self.answers = (
            Ring(ring.reshape(CELLS, -1), memory[at : at + 8].view(np.uint64))
            for ring, at in zip(rings, (_REPORT_COUNT, _ANSWER_COUNT), strict=True)
        )
        self.taken = memory[_TAKEN : _TAKEN + 8].view(np.uint64)
        """The count of the radio's cells that the service is done with."""
        self._header = memory[: wire.HEADER]

    @property
    def description(self) -> Description:
        return Description.of(wire.decode(self._header))

    def describe(self, description: Description) -> None:
        """For the service. Its tones and layers may differ from those of the one before."""
        description.header().write(self._header)

    @classmethod
    def claim(cls, path: Path, layout: Layout, patient: bool = True) -> Self:
        """For the service: makes the file, or takes over the one that a service has left."""
        try:
            for attempt in range(_LOCK_TRIES if patient else 1):
                time.sleep(_LOCK_PAUSE * bool(attempt))
                if file := _claimed(path, layout):
                    return cls(path, file, layout)
        except OSError as error:
            raise ValueError(f"cannot keep shared memory in {path}: {error.strerror}") from None
        raise ValueError(f"another service is using {path}")

    @classmethod
    def join(cls, path: Path) -> Self:
        """For a radio. Raises `Absent` unless a service is running."""
        try:
            file = FileIO(path, "r+")
        except FileNotFoundError:
            raise Absent from None
        try:
            size = os.fstat(file.fileno()).st_size
            layout = _described(file, path) if size else None
            if layout is None or size != layout.size or _try_lock(file, fcntl.LOCK_SH):
                raise Absent
            memory = cls(path, file, layout)
            if not _lock_as_radio(file, fcntl.F_WRLCK) or memory._is_being_written():
                memory.close()
                raise ValueError(f"another radio is using {path}, which serves one at a time")
        except BaseException:
            file.close()
            raise
        return memory

    def _is_being_written(self) -> bool:
        sent, until = self.reports.sent(), _core.now() + _LISTEN_FOR
        return sent > 0 and _core.wait_for_change(self.reports.counter, sent, until, 10**6) != sent

    def is_at_its_path(self) -> bool:
        return addresses.identity(self.path) == self._identity

    def close(self) -> None:
        """Unlocks it too: the mapping would hold the locks for as long as a view of it lives."""
        if not self._file.closed:
            fcntl.flock(self._file, fcntl.LOCK_UN)
            _lock_as_radio(self._file, fcntl.F_UNLCK)
            self._file.close()


def _identity(file: FileIO) -> tuple[int, int]:
    found = os.fstat(file.fileno())
    return found.st_dev, found.st_ino


def _try_lock(file: FileIO, how: int) -> bool:
    try:
        fcntl.flock(file, how | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _lock_as_radio(file: FileIO, how: int) -> bool:
    """A lock on the count of reports, which is independent of the service's `flock`."""
    try:
        fcntl.fcntl(file, fcntl.F_OFD_SETLK, _RADIO_LOCK.pack(how, 0, _REPORT_COUNT, 8, 0))
    except BlockingIOError:
        return False
    return True


def _described(file: FileIO, path: Path) -> Layout:
    page = os.pread(file.fileno(), PAGE, 0)
    try:
        header = wire.decode(np.frombuffer(page[: wire.HEADER], np.uint8))
        if header.kind != Kind.DESCRIBE:
            raise ValueError(f"it begins with a message of kind {header.kind}")
    except ValueError as error:
        raise ValueError(f"{path} is not a cobeam service's memory: {error}") from None
    return Layout(header.shape, int.from_bytes(page[_ANSWER_CELL : _ANSWER_CELL + 8], "little"))


def _claimed(path: Path, layout: Layout) -> FileIO | None:
    """The file, locked and laid out; None if it is locked already."""
    if path.is_symlink():
        raise ValueError(f"{path} is a symbolic link; name the file itself")
    file = FileIO(os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600), "r+")
    try:
        found = os.fstat(file.fileno())
        if not stat.S_ISREG(found.st_mode) or found.st_uid != os.geteuid():
            raise ValueError(f"{path} must be a regular file of this user")
        if not _try_lock(file, fcntl.LOCK_EX) or addresses.identity(path) != _identity(file):
            file.close()
            return None
        size = os.fstat(file.fileno()).st_size
        described = _described(file, path) if size else None
        if found.st_mode & _OTHERS_WRITE:
            raise ValueError(f"other users can write to {path}; delete it, or choose another path")
        if described is None:
            _lay_out(file, layout)
        elif (described, size) != (layout, layout.size):
            path.unlink()  # a radio may still have it mapped, so it must not shrink
            file.close()
            return _claimed(path, layout)
    except BaseException:
        file.close()
        raise
    return file


def _lay_out(file: FileIO, layout: Layout) -> None:
    """The description comes first, so that a file that was left half made is known as ours."""
    description = wire.header_for(Kind.DESCRIBE, layout.shape).alone().tobytes()
    os.fchmod(file.fileno(), 0o600)
    file.write(description.ljust(_ANSWER_CELL, b"\0") + layout.answer_cell.to_bytes(8, "little"))
    os.posix_fallocate(file.fileno(), 0, layout.size)
