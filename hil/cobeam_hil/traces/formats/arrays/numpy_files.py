"""The arrays of .npy and .npz files. Nothing is ever unpickled."""

import functools
import math
import shutil
import struct
import tempfile
import weakref
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO

import numpy as np

from cobeam_hil.traces.formats import foreign
from cobeam_hil.traces.formats.request import naming_errors
from cobeam_hil.traces.formats.stored import Stored, mapped
from cobeam_hil.traces.trace import TraceError

_BEST_COMPRESSION = 1100  # deflate cannot pass 1032 to 1


class OnDemand:
    """A file that is opened when first called for, and closed with its last user."""

    def __init__(self, opener: Callable[[], IO[bytes]]) -> None:
        self._opener = opener
        self._file: IO[bytes] | None = None

    def __call__(self) -> IO[bytes]:
        if self._file is None:
            self._file = self._opener()
            weakref.finalize(self, self._file.close)
        return self._file

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return OnDemand, (self._opener,)

    @classmethod
    def of(cls, path: Path) -> "OnDemand":
        absolute = path.absolute()
        return cls(lambda: absolute.open("rb"))


def npy_array(path: Path) -> Stored:
    with path.open("rb") as header:
        return _array(header, path.stat().st_size, OnDemand.of(path), 0)


def refuse_channels(path: Path, precoder: tuple[int, ...]) -> None:
    """Raises if precoders of this shape would replace a .npy file that seems to hold channels.

    Channels have the antennas last and precoders the users, and antennas are the more numerous.
    """
    try:
        with naming_errors(path):
            shape = npy_array(path).shape
    except TraceError:
        return
    if len(shape) > 3 and shape[1:] != precoder and shape[2] < shape[-1]:
        raise ValueError(
            f"{path} seems to hold a recording, of shape {shape}; choose another name, or "
            "delete it first"
        )


def npz_arrays(path: Path) -> dict[str, Stored]:
    arrays = {}
    with zipfile.ZipFile(path) as archive, path.open("rb") as raw:
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                continue
            stored = member.compress_type == zipfile.ZIP_STORED
            if member.file_size > path.stat().st_size * (1 if stored else _BEST_COMPRESSION):
                raise TraceError(f"{member.filename} claims an absurd {member.file_size} bytes")
            file, start = OnDemand(functools.partial(_inflate, path.absolute(), member)), 0
            if stored:
                raw.seek(member.header_offset + 26)
                start = member.header_offset + 30 + sum(struct.unpack("<HH", raw.read(4)))
                file = OnDemand(functools.partial(_verified, path.absolute(), member))
            with archive.open(member) as header:
                arrays[member.filename[:-4]] = _array(header, member.file_size, file, start)
        if not arrays and archive.namelist():
            foreign.refuse_zip(archive.namelist())
    return arrays


def _verified(path: Path, member: zipfile.ZipInfo) -> IO[bytes]:
    """The archive itself. A member that is quick to read through has its checksum tested."""
    if member.file_size < 1 << 28:
        with zipfile.ZipFile(path) as archive, archive.open(member) as data:
            while data.read(1 << 20):
                pass
    return path.open("rb")


def _inflate(path: Path, member: zipfile.ZipInfo) -> IO[bytes]:
    """A compressed member has no random access, so it is unpacked to a temporary file."""
    if member.file_size > shutil.disk_usage(tempfile.gettempdir()).free:
        raise TraceError(f"no room in the temporary folder to unpack {member.file_size} bytes")
    unpacked = tempfile.TemporaryFile()  # noqa: SIM115 - closed by OnDemand
    with zipfile.ZipFile(path) as archive, archive.open(member) as packed:
        shutil.copyfileobj(packed, unpacked)
    unpacked.flush()
    return unpacked


def _array(header: IO[bytes], size: int, file: OnDemand, start: int) -> Stored:
    old = np.lib.format.read_magic(header) == (1, 0)
    parse = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = parse(header)
    if dtype.hasobject:
        return Stored(shape, dtype, _refuse_pickle)
    if min(shape, default=0) < 0:
        raise TraceError(f"the header claims the impossible shape {shape}")
    axes = range(len(shape))
    strides = tuple(
        dtype.itemsize * math.prod(shape[:a] if fortran else shape[a + 1 :]) for a in axes
    )
    present, claimed = size - header.tell(), dtype.itemsize * math.prod(shape)
    slowest = len(shape) - 1 if fortran else 0
    rows = None
    if present < claimed:
        rows = present // strides[slowest] if shape else 0
        if rows == 0 or claimed > 1000 * present:
            raise TraceError(
                f"the header claims shape {shape} of {dtype}, {claimed} bytes, "
                f"but the file holds {present}"
            )
    read = mapped(file, start + header.tell(), shape, strides, dtype)
    return Stored(shape, dtype, read, rows_present=rows, slowest=slowest)


def _refuse_pickle(region: object) -> np.ndarray:
    raise TraceError("it holds pickled Python objects, which cobeam never loads")
