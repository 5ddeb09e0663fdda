"""Logs of the Intel 5300 and Atheros CSI tools, which share the suffix .dat.

The logger's receive chains are the station's antennas, and the sender's streams the users.
"""

import mmap
import struct
from collections import Counter
from pathlib import Path
from typing import Any, Literal

import numpy as np

from cobeam.arrays import ComplexArray
from cobeam_hil.traces.formats import packets
from cobeam_hil.traces.formats.packets import CORRUPT, TRUNCATED, UNREADABLE_TAIL, Packet
from cobeam_hil.traces.formats.request import Request, naming_errors
from cobeam_hil.traces.reshape import resample
from cobeam_hil.traces.trace import ReaderTrace, Trace, TraceError, copy_with

_INTEL_CSI = 0xBB
_INTEL_HEADER, _WSR_HEADER = 20, 38
_ATHEROS_HEADER = 25
Order = Literal["little", "big"]


def read(request: Request, *, received_power: bool = False) -> Trace:
    """`received_power` scales Intel's values, which follow the gain control, to root milliwatts."""
    request.refuse("axes")
    with packets.contents(request.path) as data:
        found = [_scan_intel(data), _scan_atheros(data, "little"), _scan_atheros(data, "big")]
    best = max(range(3), key=lambda kind: len(found[kind][0]))
    records, problems = found[best]
    records = packets.usual_shape(records, problems, "an Intel 5300 or Atheros log")
    if best == 0:
        return _intel(request, records, problems, received_power)
    request.refuse("key")
    if received_power:
        raise TraceError("rescale applies only to Intel 5300 logs")
    return _atheros(request.path, records, problems, "little" if best == 1 else "big")


def _scan_intel(data: mmap.mmap) -> tuple[list[Packet], Counter[str]]:
    records, problems, at = [], Counter[str](), 0
    while at < len(data):
        length = int.from_bytes(data[at : at + 2], "big")
        if at + 2 + max(length, 1) > len(data) and length <= 4096:
            problems[TRUNCATED] += 1
            break
        if not 0 < length <= 4096:
            problems[UNREADABLE_TAIL] += len(data) - at
            break
        body = data[at + 3 : at + 2 + length]
        if data[at + 2] == _INTEL_CSI:
            if shape := _intel_shape(body):
                records.append(Packet(at + 3, len(body), shape, _intel_seconds(body, shape[2])))
            else:
                problems[CORRUPT] += 1
        at += 2 + length
    return records, problems


def _intel_shape(body: bytes) -> tuple[int, int, int] | None:
    """Receive chains, streams and header length, if the record agrees with itself."""
    if len(body) < _INTEL_HEADER:
        return None
    chains, streams, payload = body[8], body[9], int.from_bytes(body[16:18], "little")
    ports = {body[15] >> 2 * chain & 3 for chain in range(min(chains, 3))}
    if not (1 <= chains <= 3 and 1 <= streams <= 3) or payload != 60 * chains * streams + 12:
        return None
    if len(ports - {3}) != chains or len(body) - payload not in (_INTEL_HEADER, _WSR_HEADER):
        return None
    return chains, streams, len(body) - payload


def _intel_seconds(body: bytes, header: int) -> float:
    if header == _WSR_HEADER:
        whole, micro = struct.unpack_from("<II", body, 20)
        return float(whole + micro * 1e-6)
    return int.from_bytes(body[:4], "little") * 1e-6


def _intel(request: Request, records: list[Packet], problems: Counter[str], scaled: bool) -> Trace:
    path = request.path.absolute()
    usual: Any = records[0].shape
    chains, streams, header = usual
    csiread = packets.csiread()

    def decode(start: int, stop: int) -> ComplexArray:
        with naming_errors(path), packets.contents(path) as data:
            bodies = [data[r.offset : r.offset + r.length] for r in records[start:stop]]
        # Without the extra header bytes, a WSR record is a standard one.
        bodies = [body[:_INTEL_HEADER] + body[header:] for body in bodies]
        framed = (struct.pack(">HB", len(body) + 1, _INTEL_CSI) + body for body in bodies)
        with naming_errors(path), packets.as_file(framed) as file:
            log = csiread.Intel(file, 3, streams, if_report=False, bufsize=len(bodies))
            log.read()
        ports = np.sort(log.perm[:, :chains], axis=1)[:, None, :, None]
        csi: ComplexArray = np.take_along_axis(log.csi, ports, axis=2).swapaxes(2, 3)
        return csi * _to_milliwatts(log)[:, None, None, None] if scaled else csi

    step = packets.usual_step([record.seconds for record in records])
    kind = "Intel 5300" + (" with the 38-byte WSR header" if header == _WSR_HEADER else "")
    note = f"{kind}, " + ("scaled by RSSI and gain control" if scaled else "raw values")
    provenance = packets.captured(path, note, step, problems)
    trace = ReaderTrace(decode, len(records), (30, streams, chains), "F", provenance, slot=step)
    if header == _WSR_HEADER:
        return _of_one_sender(trace, request, records)
    request.refuse("key")
    return trace


def _to_milliwatts(log: Any) -> Any:
    """The factor that gives a packet's mean tone the power that the RSSI fields report."""
    rssi = np.stack([log.rssi_a, log.rssi_b, log.rssi_c])
    reported = (10 ** ((rssi - 44 - log.agc) / 10) * (rssi > 0)).sum(axis=0)
    return np.sqrt(
        reported / np.maximum((np.abs(log.csi) ** 2).sum(axis=(2, 3)).mean(axis=1), 1e-9)
    )


def _of_one_sender(trace: Trace, request: Request, records: list[Packet]) -> Trace:
    """A WSR record names its sender and counts that sender's frames."""
    with packets.contents(request.path) as data:
        senders = np.array([data[r.offset + 28 : r.offset + 34].hex(":") for r in records])
        frames = np.array([struct.unpack_from("<I", data, r.offset + 34)[0] for r in records])
    known = sorted(set(senders.tolist()))
    if request.key is not None:
        if request.key.lower() not in known:
            raise TraceError(f"key must be a sender ({', '.join(known[:8])}), got {request.key!r}")
        chosen = np.flatnonzero(senders == request.key.lower())
        step = packets.usual_step([records[i].seconds for i in chosen])
        trace, frames = copy_with(resample(trace, chosen), slot=step), frames[chosen]
    elif len(known) > 1:
        note = f"packets of {len(known)} senders alternate: choose one with --key {known[0]}"
        return copy_with(trace, provenance=trace.provenance.noting(note))
    return copy_with(trace, frames=frames) if (np.diff(frames) > 0).all() else trace


def _scan_atheros(data: mmap.mmap, order: Order) -> tuple[list[Packet], Counter[str]]:
    records, problems = [], Counter[str]()
    layout = struct.Struct(("<" if order == "little" else ">") + "HQHH4xBBB4xH")
    # Later versions of the tool put one byte first, for the byte order.
    at = 0
    if len(data) > layout.size:
        length, _, csi, *_, payload = layout.unpack_from(data, 1)
        at = int(data[0] in (0, 0xFF) and length == _ATHEROS_HEADER + csi + payload)
    while at < len(data):
        if at + layout.size > len(data):
            problems[TRUNCATED] += 1
            break
        length, micro, csi, _, tones, chains, streams, payload = layout.unpack_from(data, at)
        if length != _ATHEROS_HEADER + csi + payload:
            problems[UNREADABLE_TAIL] += len(data) - at
            break
        if at + 2 + length > len(data):
            problems[TRUNCATED] += 1
            break
        sane = tones in (56, 114) and 1 <= chains <= 3 and 1 <= streams <= 3 and payload <= 4096
        if sane and tones * chains * streams * 20 <= 8 * csi <= 8 * 4000:
            records.append(Packet(at, 2 + length, (tones, streams, chains), micro * 1e-6))
        else:
            problems[CORRUPT if csi else "records without CSI"] += 1
        at += 2 + length
    return records, problems


def _atheros(path: Path, records: list[Packet], problems: Counter[str], order: Order) -> Trace:
    path = path.absolute()
    shape: Any = records[0].shape
    tones, streams, chains = shape
    csiread = packets.csiread()

    def decode(start: int, stop: int) -> ComplexArray:
        with naming_errors(path), packets.contents(path) as data:
            chosen = (data[r.offset : r.offset + r.length] for r in records[start:stop])
            with packets.as_file(chosen) as file:
                log = csiread.Atheros(
                    file, chains, streams, tones=tones, if_report=False, bufsize=stop - start
                )
                log.read(endian=order)
        csi: ComplexArray = log.csi.swapaxes(2, 3)
        return csi

    step = packets.usual_step([record.seconds for record in records])
    provenance = packets.captured(path, f"Atheros, {order}-endian, raw values", step, problems)
    return ReaderTrace(decode, len(records), shape, "F", provenance, slot=step)
