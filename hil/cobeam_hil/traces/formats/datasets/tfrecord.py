"""TFRecord framing, and as much protobuf as a tf.train.Example of tensors needs."""

import math
import os
import struct
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from cobeam.extras import need
from cobeam_hil.traces.formats.packets import TRUNCATED, UNREADABLE_TAIL, Packet

_HEADER, _FOOTER = 12, 4
_TENSOR_TYPES = {1: "<f4", 2: "<f8", 8: "<c8", 18: "<c16"}


class CorruptRecordError(ValueError):
    pass


def _checksum(data: bytes) -> bytes:
    crc = need("google_crc32c", "traces", "reading TFRecord").value(data)
    return struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF)


def scan(file: IO[bytes], problems: Counter[str]) -> list[Packet]:
    """Where each record's data is, from the headers alone."""
    records, at, size = [], 0, os.fstat(file.fileno()).st_size
    while at < size:
        header = os.pread(file.fileno(), _HEADER, at)
        length = int.from_bytes(header[:8], "little")
        if len(header) == _HEADER and _checksum(header[:8]) != header[8:]:
            problems[UNREADABLE_TAIL] += size - at
            break
        if at + _HEADER + length + _FOOTER > size:
            problems[TRUNCATED] += 1
            break
        records.append(Packet(at + _HEADER, length, None))
        at += _HEADER + length + _FOOTER
    return records


def example(file: IO[bytes], record: Packet) -> dict[bytes, memoryview]:
    """A record's features, still encoded."""
    data = os.pread(file.fileno(), record.length, record.offset)
    if _checksum(data) != os.pread(file.fileno(), _FOOTER, record.offset + record.length):
        raise CorruptRecordError("its checksum is wrong")
    return features(memoryview(data))


def features(data: memoryview) -> dict[bytes, memoryview]:
    """It touches only the bytes that frame them, and tests no checksum."""
    entries = _repeated(_single(data, 1), 1)
    return {bytes(_single(entry, 1)): _single(entry, 2) for entry in entries}


def tensor(feature: memoryview) -> NDArray[Any]:
    """A feature that holds one serialised TensorProto."""
    proto = _single(_single(feature, 1), 1)
    dtype = _TENSOR_TYPES.get(_number(proto, 1))
    shape = [_number(dimension, 1) for dimension in _repeated(_single(proto, 2), 2)]
    content = _single(proto, 4)
    if dtype is None or len(shape) > 8 or not content:
        raise CorruptRecordError("its tensor is empty or not of floating-point numbers")
    if math.prod(shape) * np.dtype(dtype).itemsize != len(content):
        raise CorruptRecordError(f"its tensor claims shape {shape} in {len(content)} bytes")
    return np.frombuffer(content, dtype).reshape(shape)


def number(feature: memoryview) -> float:
    """A feature that holds one float, packed or not or as a tensor; NaN if it does not."""
    if _repeated(feature, 1):
        with suppress(CorruptRecordError):
            values = tensor(feature)
            return (
                float(values.item()) if values.size == 1 and values.dtype.kind == "f" else math.nan
            )
    lists = _repeated(feature, 2)
    floats = _repeated(lists[0], 1) if lists else []
    return struct.unpack("<f", floats[0])[0] if floats and len(floats[0]) == 4 else math.nan


def _varint(data: memoryview, at: int) -> tuple[int, int]:
    value = 0
    for i, byte in enumerate(data[at : at + 10]):
        value |= (byte & 0x7F) << 7 * i
        if byte < 0x80:
            return value, at + i + 1
    raise CorruptRecordError("a number in it does not end")


def _fields(data: memoryview) -> Iterator[tuple[int, int | memoryview]]:
    at = 0
    while at < len(data):
        tag, at = _varint(data, at)
        if tag & 7 in (0, 2):
            value, at = _varint(data, at)
        elif tag & 7 in (1, 5):
            value = 8 if tag & 7 == 1 else 4
        else:
            raise CorruptRecordError("it is not a protobuf message")
        if tag & 7 == 0:
            yield tag >> 3, value
            continue
        if at + value > len(data):
            raise CorruptRecordError("a field runs past its end")
        yield tag >> 3, data[at : at + value]
        at += value


def _repeated(data: memoryview, field: int) -> list[memoryview]:
    return [v for n, v in _fields(data) if n == field and isinstance(v, memoryview)]


def _single(data: memoryview, field: int) -> memoryview:
    return next(iter(_repeated(data, field)), memoryview(b""))


def _number(data: memoryview, field: int) -> int:
    return next((v for n, v in _fields(data) if n == field and isinstance(v, int)), 0)
