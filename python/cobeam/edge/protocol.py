"""The messages between a radio, the service and its peers; docs/protocol.md gives every byte."""

import struct
from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cobeam.arrays import ComplexArray, RealArray
from cobeam.problem import Shape

MAGIC, VERSION = b"COBM", 1
_LAYOUT = struct.Struct("<4sHHQQQIIHHHHHHIIH2x")
HEADER = _LAYOUT.size  # 64, which keeps what follows aligned to a cache line
Bytes = NDArray[np.uint8]
REASONS = ("truncated", "oversized", "magic", "version", "kind", "shape", "non-finite", "encoding")


class Kind(IntEnum):
    REPORT = 1
    PRECODER = 2
    DESCRIBE = 3
    SHARE = 4
    FRONTHAUL = 5


class Rejected(ValueError):
    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


class Header(NamedTuple):
    kind: int
    session: int = 0
    slot: int = 0
    sent: int = 0
    """Nanoseconds on the radio's monotonic clock."""
    deadline: int = 0
    """Nanoseconds after `sent`; 0 for the service's own."""
    size: int = HEADER
    subbands: int = 0
    users: int = 0
    rx: int = 0
    antennas: int = 0
    streams: int = 0
    status: int = 0
    elapsed: int = 0
    """Nanoseconds that the service spent."""
    stale_subbands: int = 0
    wanted: int = 0
    """Of a report: `Kind.FRONTHAUL` for that answer, and anything else for a precoder."""

    def write(self, message: Any) -> None:
        _LAYOUT.pack_into(message, 0, MAGIC, VERSION, *self)

    def alone(self) -> Bytes:
        message = np.empty(HEADER, np.uint8)
        self.write(message)
        return message

    @property
    def shape(self) -> Shape:
        return Shape(self.subbands, self.users, self.antennas, self.rx or None, self.streams)


_SINGLE, _COMPLEX = np.dtype("<f4"), np.dtype("<c8")


def _weights_size(users: int) -> int:
    return -(-4 * users // 64) * 64


@lru_cache(64)
def size_of(kind: int, subbands: int, users: int, rx: int, antennas: int, streams: int) -> int:
    if kind == Kind.REPORT:
        return HEADER + _weights_size(users) + 8 * subbands * users * (rx or 1) * antennas
    if kind == Kind.PRECODER:
        return HEADER + 8 * subbands * antennas * users * streams
    return HEADER + (8 * (2 * subbands * users + 1) if kind == Kind.SHARE else 0)


@lru_cache(64)
def header_for(kind: Kind, shape: Shape, **fields: int) -> Header:
    axes = shape.subbands, shape.users, shape.rx or 0, shape.antennas, shape.streams
    return Header(kind, 0, 0, 0, 0, size_of(kind, *axes), *axes)._replace(**fields)


def decode(message: Bytes) -> Header:
    """The header of a message that is whole. Its numbers are for the reader to check."""
    if len(message) < HEADER:
        raise Rejected("truncated", f"{len(message)} bytes are less than a header")
    magic, version, *fields = _LAYOUT.unpack_from(message)  # type: ignore[arg-type]
    if magic != MAGIC:
        raise Rejected("magic", f"it begins with {magic!r}")
    if version != VERSION:
        raise Rejected("version", f"it has version {version}, not {VERSION}")
    header = Header(*fields)
    if not Kind.REPORT <= header.kind <= Kind.FRONTHAUL:
        raise Rejected("kind", f"there is no kind {header.kind}")
    is_sized_by_shape = header.kind != Kind.FRONTHAUL
    needed = size_of(header.kind, *header[6:11]) if is_sized_by_shape else header.size
    for size in (len(message), header.size):
        if size != needed:
            reason = "truncated" if size < needed else "oversized"
            raise Rejected(reason, f"its shape needs {needed} bytes, not {size}")
    return header


def declared_size(cell: Bytes) -> int:
    return int.from_bytes(cell[36:40].data, "little")


def report_parts(message: Bytes, shape: Shape) -> tuple[NDArray[np.float32], ComplexArray]:
    """Views of the weights and the channel."""
    weights: NDArray[np.float32] = np.ndarray(shape.users, _SINGLE, message, HEADER)
    return weights, np.ndarray(
        shape.channel, _COMPLEX, message, HEADER + _weights_size(shape.users)
    )


def precoder_part(message: Bytes, shape: Shape) -> ComplexArray:
    return np.ndarray(shape.precoder, _COMPLEX, message, HEADER)


def share_part(message: Bytes) -> RealArray:
    return message[HEADER:].view("<f8")


class Message(NamedTuple):
    """An Ethernet frame for a radio unit, or a FAPI matrix for a cell."""

    station: int
    layer: int
    """The layer whose weights it carries: user x streams + stream. Of a matrix, its first."""
    data: bytes


# What precedes each message in a fronthaul answer: its station, its layer and its length.
LABEL = struct.Struct("<HHI")


def labelled_size(length: int) -> int:
    """Of a message with its label, and with the zeros that align the next one."""
    return LABEL.size + -(-length // 4) * 4


def labelled(station: int, layer: int, data: bytes) -> bytes:
    return (LABEL.pack(station, layer, len(data)) + data).ljust(labelled_size(len(data)), b"\0")


def messages_in(payload: bytes) -> list[Message]:
    """Those of a fronthaul answer."""
    found, at = [], 0
    while at + LABEL.size <= len(payload):
        station, layer, length = LABEL.unpack_from(payload, at)
        found.append(Message(station, layer, payload[at + LABEL.size : at + LABEL.size + length]))
        at += labelled_size(length)
    if at != len(payload):
        raise Rejected("truncated", "a fronthaul answer ends within a message")
    return found


def aligned(size: int) -> Bytes:
    """Zeroed, with its pages in place."""
    spare = np.full(size + 64, 0, np.uint8)
    return spare[-spare.ctypes.data % 64 :][:size]
