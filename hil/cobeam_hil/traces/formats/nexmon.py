"""Nexmon CSI in a pcap file: one packet per core (antenna) and spatial stream (user)."""

import mmap
import struct
from collections import Counter
from typing import Any

import numpy as np

from cobeam.arrays import ComplexArray
from cobeam_hil.traces.formats import packets
from cobeam_hil.traces.formats.packets import CORRUPT, TRUNCATED, UNREADABLE_TAIL, Packet
from cobeam_hil.traces.formats.request import Request, naming_errors
from cobeam_hil.traces.trace import ReaderTrace, Trace, TraceError

_FILE_HEADER, _RECORD_HEADER, _UDP, _CSI_HEADER = 24, 16, 42, 18
_CHIPS = {
    0x0001: "4339",
    0x0065: "43455c0",
    0xA6DC: "43455c0",
    0x0003: "4358",
    0xDEAD: "4358",
    0x006A: "4366c0",
    0xE834: "4366c0",
}
# Tones that carry signal, by their distance from the carrier, for each FFT size.
_OCCUPIED = {64: (1, 28), 128: (2, 58), 256: (2, 122)}
_MAGIC = {
    b"\xd4\xc3\xb2\xa1": ("<", 1e-6),
    b"\xa1\xb2\xc3\xd4": (">", 1e-6),
    b"\x4d\x3c\xb2\xa1": ("<", 1e-9),
    b"\xa1\xb2\x3c\x4d": (">", 1e-9),
}
Frame = dict[tuple[int, int], Packet]  # by (stream, core)


def read(request: Request) -> Trace:
    request.refuse("axes")
    path, problems = request.path.absolute(), Counter[str]()
    with packets.contents(path) as data:
        head = data[:_FILE_HEADER]
        records = packets.usual_shape(_scan(data, problems), problems, "a Nexmon capture")
        frames, senders = _frames(data, records)
    usual: Any = records[0].shape
    tones, version = usual
    chip = request.key or _CHIPS.get(version)
    if chip not in _CHIPS.values():
        options = ", ".join(sorted(set(_CHIPS.values())))
        raise TraceError(f"the chip decides the encoding: pass --key with one of {options}")
    # A frame stands in for a packet here, with the set of its parts as its shape.
    shapes = [Packet(i, 0, tuple(sorted(frame))) for i, frame in enumerate(frames)]
    frames = [frames[kept.offset] for kept in packets.usual_shape(shapes, problems, "a capture")]
    parts = sorted(frames[0])
    streams, cores = (len({part[axis] for part in parts}) for axis in (0, 1))
    if streams * cores != len(parts):
        raise TraceError(f"its frames lack some of their {streams} streams by {cores} cores")
    distance = np.abs(np.arange(tones) - tones // 2)
    occupied = (distance >= _OCCUPIED[tones][0]) & (distance <= _OCCUPIED[tones][1])
    csiread = packets.csiread()

    def decode(start: int, stop: int) -> ComplexArray:
        chosen = [frame[part] for frame in frames[start:stop] for part in parts]
        with naming_errors(path), packets.contents(path) as data:
            raw = [head, *(data[r.offset : r.offset + r.length] for r in chosen)]
        with naming_errors(path), packets.as_file(raw) as file:
            log = csiread.Nexmon(file, chip, tones * 5 // 16, if_report=False)
            log.read()
        csi = np.fft.fftshift(log.csi, axes=1)[:, occupied]
        h: ComplexArray = csi.reshape(stop - start, streams, cores, -1).transpose(0, 3, 1, 2)
        return h

    step = packets.usual_step([frame[parts[0]].seconds for frame in frames])
    note = f"Nexmon, chip {chip}, the {occupied.sum()} occupied tones of {tones} by frequency"
    provenance = packets.captured(path, note, step, problems)
    if senders > 1:
        provenance = provenance.noting(f"frames of {senders} senders alternate")
    shape = (int(occupied.sum()), streams, cores)
    return ReaderTrace(decode, len(frames), shape, "F", provenance, slot=step)


def _scan(data: mmap.mmap, problems: Counter[str]) -> list[Packet]:
    if data[:4] not in _MAGIC:
        raise TraceError("it does not begin like a pcap file (pcapng must be saved as pcap)")
    order, tick = _MAGIC[data[:4]]
    records, at = [], _FILE_HEADER
    while at < len(data):
        header = data[at : at + _RECORD_HEADER].ljust(_RECORD_HEADER, b"\0")
        whole, fraction, length, _ = struct.unpack(order + "IIII", header)
        body = at + _RECORD_HEADER
        if length > 1 << 18:
            problems[UNREADABLE_TAIL] += len(data) - at
            break
        if body + length > len(data):
            problems[TRUNCATED] += 1
            break
        if length >= _UDP and data[body + 6 : body + 12] == b"NEXMON":
            tones, spare = divmod(length - _UDP - _CSI_HEADER, 4)
            tones -= tones - 1 in _OCCUPIED  # some firmware appends one word
            if tones in _OCCUPIED and not spare:
                (version,) = struct.unpack_from("<H", data, body + _UDP + 16)
                seconds = whole + fraction * tick
                records.append(Packet(at, _RECORD_HEADER + length, (tones, version), seconds))
            else:
                problems[CORRUPT] += 1
        at = body + length
    return records


def _frames(data: mmap.mmap, records: list[Packet]) -> tuple[list[Frame], int]:
    """Groups the packets of each Wi-Fi frame, and counts the senders."""
    frames: list[Frame] = []
    senders, current = set(), b""
    for record in records:
        at = record.offset + _RECORD_HEADER + _UDP
        sender_and_sequence, setting = data[at + 4 : at + 12], data[at + 12] | data[at + 13]
        part = (setting >> 3 & 7, setting & 7)
        if sender_and_sequence != current or part in frames[-1]:
            frames.append({})
        frames[-1][part] = record
        current = sender_and_sequence
        senders.add(current[:6])
    return frames, len(senders)
