"""The messages between a radio, the service and its peers; docs/protocol.md gives every byte."""

import struct
from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cobeam.arrays import ComplexArray, RealArray
from cobeam.problem import MAX_USERS, Shape

MAGIC, VERSION = b"COBM", 1
_LAYOUT = struct.Struct("<4sHHQQQIIHHHHHHIIHH")
HEADER = _LAYOUT.size  # 64, which keeps what follows aligned to a cache line
Bytes = NDArray[np.uint8]
MORE_AT, PAGE = 62, 4096  # the offset of `more` in a header, and the bytes that cells come in
TIMES, TIMES_AT = struct.Struct("<QI"), 24  # a header's `sent` and `deadline`, and their offset


class Kind(IntEnum):
    REPORT = 1
    PRECODER = 2
    DESCRIBE = 3
    SHARE = 4
    FRONTHAUL = 5
    SOUNDING = 6
    REQUEST = 7
    GRANT = 8
    ACKNOWLEDGEMENT = 9
    CALIBRATION = 10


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
    """`Kind.FRONTHAUL` for the fronthaul's messages, and anything else for a precoder."""
    more: int = 0
    """1 if another message of its batch follows."""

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
# The first bytes of a sounding's payload: the user, its first subband, the tones, and if it is new.
SOUNDING_PREFIX = struct.Struct("<HHHH56x")
REQUEST_PREFIX = struct.Struct("<H62x")  # the data elements of a resource block
GRANT_ENTRY = np.dtype(
    [
        ("user", "<u2"),
        ("mcs", "<u2"),
        ("block_bits", "<u4"),
        ("efficiency", "<f4"),
        ("sinr_db", "<f4"),
    ]
)


class Description(NamedTuple):
    """What a service takes."""

    shape: Shape
    """Of a report."""
    tones: int = 0
    """Of a sounding; 0 if it takes none."""
    layers: int = 0
    """0 if it does not schedule."""

    @classmethod
    def of(cls, header: Header) -> "Description":
        return cls(header.shape, header.status, header.wanted)

    def header(self) -> Header:
        return header_for(Kind.DESCRIBE, self.shape, status=self.tones, wanted=self.layers)

    @property
    def most_layers(self) -> int:
        """Of a fronthaul answer."""
        return self.layers or MAX_USERS

    @property
    def batch_size(self) -> int:
        """The most bytes of a batch: those of a report, in whole pages."""
        return padded(header_for(Kind.REPORT, self.shape).size, PAGE)

    def sounding_size(self, subbands: int) -> int:
        entries = subbands * self.tones * (self.shape.rx or 1) * self.shape.antennas
        return HEADER + SOUNDING_PREFIX.size + 8 * entries


def padded(size: int, unit: int = HEADER) -> int:
    return -(-size // unit) * unit


def _weights_size(users: int) -> int:
    return padded(4 * users)


@lru_cache(64)
def size_of(kind: int, subbands: int, users: int, rx: int, antennas: int, streams: int) -> int:
    if kind == Kind.REPORT:
        return HEADER + _weights_size(users) + 8 * subbands * users * (rx or 1) * antennas
    if kind == Kind.PRECODER:
        return HEADER + 8 * subbands * antennas * users * streams
    if kind == Kind.REQUEST:
        return HEADER + REQUEST_PREFIX.size + 2 * _weights_size(users)
    return HEADER + (8 * (2 * subbands * users + 1) if kind == Kind.SHARE else 0)


@lru_cache(64)
def header_for(kind: Kind, shape: Shape, **fields: int) -> Header:
    axes = shape.subbands, shape.users, shape.rx or 0, shape.antennas, shape.streams
    return Header(kind, 0, 0, 0, 0, size_of(kind, *axes), *axes)._replace(**fields)


def decode(message: Bytes) -> Header:
    """The header of an answer or a share that is whole. Its numbers are for the reader to check."""
    if len(message) < HEADER:
        raise Rejected("truncated", f"{len(message)} bytes are less than a header")
    magic, version, *fields = _LAYOUT.unpack_from(message)  # type: ignore[arg-type]
    if magic != MAGIC:
        raise Rejected("magic", f"it begins with {magic!r}")
    if version != VERSION:
        raise Rejected("version", f"it has version {version}, not {VERSION}")
    header = Header(*fields)
    if header.kind == Kind.GRANT:
        entries = HEADER + GRANT_ENTRY.itemsize * header.users
        precoder = size_of(Kind.PRECODER, *header[6:11]) - HEADER
        needed = max(entries, header.size) if header.wanted else entries + precoder
    elif Kind.REPORT <= header.kind <= Kind.FRONTHAUL:
        needed = (
            header.size if header.kind == Kind.FRONTHAUL else size_of(header.kind, *header[6:11])
        )
    else:
        raise Rejected("kind", f"kind {header.kind} is not expected here")
    for size in (len(message), header.size):
        if size != needed:
            reason = "truncated" if size < needed else "oversized"
            raise Rejected(reason, f"its shape needs {needed} bytes, not {size}")
    return header


def declared_kind(cell: Bytes) -> int:
    return int.from_bytes(cell[6:8].data, "little")


def declared_size(cell: Bytes) -> int:
    return int.from_bytes(cell[36:40].data, "little")


def report_parts(message: Bytes, shape: Shape) -> tuple[NDArray[np.float32], ComplexArray]:
    """Views of the weights and the channel."""
    weights: NDArray[np.float32] = np.ndarray(shape.users, _SINGLE, message, HEADER)
    return weights, np.ndarray(
        shape.channel, _COMPLEX, message, HEADER + _weights_size(shape.users)
    )


def request_parts(message: Bytes, users: int) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Views of the weights and the queues."""
    first = HEADER + REQUEST_PREFIX.size
    return np.ndarray(users, _SINGLE, message, first), np.ndarray(
        users, _SINGLE, message, first + _weights_size(users)
    )


def sounding_part(message: Bytes) -> ComplexArray:
    return message[HEADER + SOUNDING_PREFIX.size :].view(_COMPLEX)


def grant_parts(message: Bytes, users: int) -> tuple[Bytes, NDArray[np.void]]:
    """Views of the message without its entries, and of those."""
    end = len(message) - GRANT_ENTRY.itemsize * users
    return message[:end], message[end:].view(GRANT_ENTRY)


def precoder_part(message: Bytes, shape: Shape) -> ComplexArray:
    return np.ndarray(shape.precoder, _COMPLEX, message, HEADER)


def share_part(message: Bytes) -> RealArray:
    return message[HEADER:].view("<f8")


def aligned(size: int) -> Bytes:
    """Zeroed, with its pages in place."""
    spare = np.full(size + 64, 0, np.uint8)
    return spare[-spare.ctypes.data % 64 :][:size]
