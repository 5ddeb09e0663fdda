"""The bytes of FAPI's SRS.indication (SCF 222.10.04), packed and little-endian."""

import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cobeam.arrays import ComplexArray

Buffer = bytes | bytearray | memoryview | NDArray[np.uint8]
_BODY = struct.Struct("<HHHB")  # frame, slot, control length, PDUs
# Handle, RNTI, timing advance, the same in ns, usage, report type; the report's tag and length.
_PDU = struct.Struct("<IHHhBBHI")
_OFFSET = struct.Struct("<I")
_MATRIX = struct.Struct("<BHHHH")  # representation, antennas, ports, blocks of a group, groups
INLINE, IN_BUFFER = 0, 1  # tags
_NULL_REPORT, _MATRIX_REPORT = 0, 1
# For these usages a report of type 1 is a matrix. For the others it holds SNRs or an SVD.
_CODEBOOK, _NON_CODEBOOK = 1, 2
_NO_TIMING_ADVANCE = 0xFFFF, -1
# The type of each part, and the number that stands for 1.
REPRESENTATIONS: tuple[tuple[np.dtype[Any], int], ...] = (
    (np.dtype("i1"), 2**7),
    (np.dtype("<i2"), 2**15),
    (np.dtype("<f4"), 1),
)
MOST_PDUS = 255


class Report(NamedTuple):
    """One user's uplink channel at one cell."""

    rnti: int
    representation: int
    group_size: int
    """In resource blocks."""
    parts: NDArray[Any]
    """(ports, antennas, groups, 2), as on the wire."""

    def matrix(self) -> ComplexArray:
        """(ports, antennas, groups), in a new array."""
        parts = self.parts / np.float32(REPRESENTATIONS[self.representation][1])
        matrix: ComplexArray = parts.view(np.complex64)[..., 0]
        return matrix


class Body(NamedTuple):
    frame: int
    slot: int
    reports: Sequence[Report | None]
    """For each PDU; None for one that holds no channel matrix."""


def unpack(message: Buffer, buffer: Buffer | None = None) -> Body:
    """From the message's body on. The reports are views of the bytes."""
    view = memoryview(message).cast("B")  # type: ignore[arg-type]
    frame, slot, _, pdus = _BODY.unpack(_part(view, 0, _BODY.size, "its body"))
    at = _BODY.size
    reports: list[Report | None] = []
    for number in range(pdus):
        name = f"PDU {number}"
        _, rnti, _, _, usage, kind, tag, length = _PDU.unpack(_part(view, at, _PDU.size, name))
        at += _PDU.size
        if tag not in (INLINE, IN_BUFFER):
            raise ValueError(f"{name} of the SRS.indication has the tag {tag}, not 0 or 1")
        size = length if tag == INLINE else _OFFSET.size
        value = _part(view, at, size, name)
        at += size + -size % 4
        if kind != _MATRIX_REPORT or usage not in (_CODEBOOK, _NON_CODEBOOK) or not length:
            reports.append(None)
            continue
        if tag == IN_BUFFER:
            if buffer is None:
                raise ValueError(f"{name} has its report in a separate buffer, and none was given")
            separate = memoryview(buffer).cast("B")  # type: ignore[arg-type]
            value = _part(separate, _OFFSET.unpack(value)[0], length, f"the buffer of {name}")
        reports.append(_report(rnti, value, name))
    return Body(frame, slot, reports)


def _part(view: memoryview, start: int, size: int, name: str) -> memoryview:
    if start + size > len(view):
        raise ValueError(
            f"the SRS.indication is truncated: {name} needs {start + size} bytes, not {len(view)}"
        )
    return view[start : start + size]


def _report(rnti: int, value: memoryview, name: str) -> Report:
    name = f"the report of {name}"
    representation, antennas, ports, size, groups = _MATRIX.unpack(
        _part(value, 0, _MATRIX.size, name)
    )
    if representation >= len(REPRESENTATIONS):
        raise ValueError(f"{name} has the representation {representation}, not 0, 1 or 2")
    dtype, shape = REPRESENTATIONS[representation][0], (ports, antennas, groups, 2)
    if not (size and all(shape)):
        raise ValueError(f"{name} is empty: {shape[:3]} entries, in groups of {size} blocks")
    numbers = _part(value, _MATRIX.size, ports * antennas * groups * 2 * dtype.itemsize, name)
    return Report(rnti, representation, size, np.frombuffer(numbers, dtype).reshape(shape))


def pack(body: Body, tag: int = INLINE) -> tuple[bytes, bytes | None]:
    """The message's body, and for `IN_BUFFER` the separate buffer."""
    message, buffer = (
        bytearray(_BODY.pack(body.frame, body.slot, 0, len(body.reports))),
        bytearray(),
    )
    for report in body.reports:
        rnti, kind, value = 0, _NULL_REPORT, b""
        if report is not None:
            ports, antennas, groups, _ = report.parts.shape
            head = _MATRIX.pack(report.representation, antennas, ports, report.group_size, groups)
            rnti, kind, value = report.rnti, _MATRIX_REPORT, head + report.parts.tobytes()
        message += _PDU.pack(0, rnti, *_NO_TIMING_ADVANCE, _CODEBOOK, kind, tag, len(value))
        padded = value + bytes(-len(value) % 4)
        if tag == INLINE:
            message += padded
        else:
            message += _OFFSET.pack(len(buffer))
            buffer += padded
    return bytes(message), None if tag == INLINE else bytes(buffer)
