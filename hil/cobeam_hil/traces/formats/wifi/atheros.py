"""Records of the Atheros CSI tool."""

import mmap
import struct
from collections import Counter
from pathlib import Path
from typing import Literal

import numpy as np

from cobeam.arrays import ComplexArray
from cobeam_hil.traces.formats import packets
from cobeam_hil.traces.formats.packets import (
    CORRUPT,
    TRUNCATED,
    UNREADABLE_TAIL,
    WITHOUT_CSI,
    Bytes,
    Packet,
)
from cobeam_hil.traces.trace import Trace

Order = Literal["little", "big"]
_HEADER = 25
_BITS = 10  # of a real or an imaginary part


def payload_length(tones: int, streams: int, chains: int) -> int:
    return -(-tones * streams * chains * 2 * _BITS // 8)


def decode(payloads: Bytes, shape: tuple[int, int, int]) -> ComplexArray:
    """As (records, tones, streams, chains), which is the order in the payload.

    The imaginary part comes before the real one, and the least significant bit first.
    """
    byte, shift = np.divmod(_BITS * np.arange(2 * np.prod(shape)), 8)
    words = payloads[:, byte] | payloads[:, byte + 1].astype(np.uint16) << 8
    at_the_top = words << (16 - _BITS - shift).astype(np.uint16)
    parts = (at_the_top.view(np.int16) >> 16 - _BITS).astype(np.float32).reshape(-1, *shape, 2)
    values: ComplexArray = parts[..., 1] + np.complex64(1j) * parts[..., 0]
    return values


def scan(data: mmap.mmap, order: Order) -> tuple[list[Packet], Counter[str]]:
    records, problems = [], Counter[str]()
    layout = struct.Struct(("<" if order == "little" else ">") + "HQHH4xBBB4xH")
    # Later versions of the tool put one byte first, for the byte order.
    at = 0
    if len(data) > layout.size:
        length, _, csi, *_, frame = layout.unpack_from(data, 1)
        at = int(data[0] in (0, 0xFF) and length == _HEADER + csi + frame)
    while at < len(data):
        if at + layout.size > len(data):
            problems[TRUNCATED] += 1
            break
        length, micro, csi, channel, tones, chains, streams, frame = layout.unpack_from(data, at)
        if length != _HEADER + csi + frame:
            problems[UNREADABLE_TAIL] += len(data) - at
            break
        values, end = at + layout.size, at + 2 + length
        if end > len(data):
            problems[TRUNCATED] += 1
            break
        shape = (tones, streams, chains)
        sane = tones in (56, 114) and 1 <= chains <= 3 and 1 <= streams <= 3
        if sane and (needed := payload_length(*shape)) <= csi:
            sender = packets.sender_of(data[values + csi : end])
            records.append(Packet(values, needed, shape, micro * 1e-6, sender, channel))
        else:
            problems[CORRUPT if csi else WITHOUT_CSI] += 1
        at = end
    return records, problems


def trace_of(path: Path, records: list[Packet], problems: Counter[str], order: Order) -> Trace:
    path, shape = path.absolute(), records[0].shape

    def read(start: int, stop: int) -> ComplexArray:
        return decode(packets.payloads(path, records[start:stop]), shape)

    note = f"Atheros, {order}-endian, raw values"
    return packets.captured(
        path, records, read, shape, note, problems, bandwidth=shape[0] * packets.WIFI_SPACING
    )
