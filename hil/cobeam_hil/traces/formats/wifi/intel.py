"""Records of the Intel 5300 CSI tool, and of the WSR toolbox, which lengthens their header."""

import mmap
import struct
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cobeam.arrays import ComplexArray, RealArray
from cobeam_hil.traces.formats import packets
from cobeam_hil.traces.formats.packets import CORRUPT, TRUNCATED, UNREADABLE_TAIL, Bytes, Packet
from cobeam_hil.traces.trace import WALL_CLOCK, Trace, copy_with

TONES = 30
_CSI_CODE, _FRAME_CODE = 0xBB, 0xC1  # a logged frame comes just before its CSI
_HEADER, _WSR_HEADER = 20, 38
_LONGEST_RECORD = 4096
_RATE_IS_40_MHZ = 0x800
_RSSI_OFFSET = 44  # dB between the RSSI fields, less the gain control, and dBm
_UNKNOWN_ANTENNAS = "records that do not say which antenna each chain is on, left in chain order"
_QUARTER_TURNS = (
    "the phase between antennas jumps by quarter turns from packet to packet, as an Intel 5300's "
    "does at 2.4 GHz. That is the card and not the channel, so beams from an earlier packet miss; "
    "record at 5 GHz, or keep one antenna"
)
# Of so many records, at least so many and this share must jump, with this mean of cos(4 jump).
_LOOKED_AT, _LEAST_JUMPS, _JUMPING_SHARE, _ON_QUARTERS = 300, 5, 0.02, 0.6


def payload_length(chains: int, streams: int) -> int:
    return 60 * chains * streams + 12


def ports_of(selection: int, chains: int) -> tuple[int, ...]:
    """The antenna of each chain, 0 for A to 2 for C. Empty if two chains claim one."""
    ports = tuple(selection >> 2 * chain & 3 for chain in range(chains))
    return ports if len(set(ports) - {3}) == chains else ()


def decode(payloads: Bytes, records: Sequence[Packet], chains: int, streams: int) -> ComplexArray:
    """As (records, tones, streams, antennas), in the order A, B, C where the antennas are known.

    A tone is three spare bits, then a signed byte each for the real and imaginary part of each
    stream of each chain. The least significant bit comes first.
    """
    ports = np.array([record.ports or range(chains) for record in records])
    parts = 2 * chains * streams
    first_bit = np.arange(TONES)[:, None] * (3 + 8 * parts) + 3 + 8 * np.arange(parts)
    byte, shift = np.divmod(first_bit, 8)
    words = payloads[:, byte] | payloads[:, byte + 1].astype(np.uint16) << 8
    values = (words >> shift).astype(np.uint8).view(np.int8).astype(np.float32, order="C")
    by_chain = values.view(np.complex64).reshape(len(records), TONES, -1, streams)
    return np.take_along_axis(by_chain, ports.argsort()[:, None, :, None], 2).swapaxes(2, 3)


def scan(data: mmap.mmap) -> tuple[list[Packet], Counter[str]]:
    records, problems, at, sender = [], Counter[str](), 0, ""
    while at < len(data):
        length = int.from_bytes(data[at : at + 2], "big")
        if at + 2 + max(length, 1) > len(data) and length <= _LONGEST_RECORD:
            problems[TRUNCATED] += 1
            break
        if not 0 < length <= _LONGEST_RECORD:
            problems[UNREADABLE_TAIL] += len(data) - at
            break
        code, body = data[at + 2], data[at + 3 : at + 2 + length]
        if code == _CSI_CODE:
            if record := _record(at + 3, body, sender):
                records.append(record)
            else:
                problems[CORRUPT] += 1
        sender = packets.sender_of(body) if code == _FRAME_CODE else ""
        at += 2 + length
    return records, problems


def _record(offset: int, body: bytes, sender: str) -> Packet | None:
    """None if it does not agree with itself. Its shape is chains, streams and header length."""
    if len(body) < _HEADER:
        return None
    micro, chains, streams, selection, payload, rate = struct.unpack_from("<I4xBB5xBHH", body)
    header, seconds = len(body) - payload, micro * 1e-6
    if not (1 <= chains <= 3 and 1 <= streams <= 3) or payload != payload_length(chains, streams):
        return None
    if header not in (_HEADER, _WSR_HEADER):
        return None
    if header == _WSR_HEADER:
        whole, micro, address = struct.unpack_from("<II6s", body, _HEADER)
        seconds, sender = whole + micro * 1e-6, address.hex(":")
    shape, ports = (chains, streams, header), ports_of(selection, chains)
    return Packet(offset, len(body), shape, seconds, sender, rate & _RATE_IS_40_MHZ, ports)


def trace_of(path: Path, records: list[Packet], problems: Counter[str], rescale: bool) -> Trace:
    """`rescale` turns the values, which follow the gain control, into root milliwatts."""
    path = path.absolute()
    chains, streams, header = records[0].shape

    def read(start: int, stop: int) -> ComplexArray:
        bodies = packets.payloads(path, records[start:stop])
        csi = decode(bodies[:, header:], records[start:stop], chains, streams)
        return csi * _to_milliwatts(bodies, csi)[:, None, None, None] if rescale else csi

    is_wsr, ports = header == _WSR_HEADER, records[0].ports
    problems[_UNKNOWN_ANTENNAS] = 0 if ports else len(records)
    note = (
        f"Intel 5300{' with the 38-byte WSR header' if is_wsr else ''}, antennas "
        f"{', '.join('ABC'[port] for port in sorted(ports)) or 'unknown'}, "
        + ("scaled by RSSI and gain control" if rescale else "raw values")
    )
    shape, clock = (TONES, streams, chains), WALL_CLOCK if is_wsr else None
    width = packets.HT_TONES[40 if records[0].band else 20] * packets.WIFI_SPACING
    trace = packets.captured(path, records, read, shape, note, problems, clock, width)
    if _has_quarter_turns(read(0, min(len(records), _LOOKED_AT))):
        trace = copy_with(trace, provenance=trace.provenance.warning(_QUARTER_TURNS))
    if not is_wsr:
        return trace
    counters = [r._replace(offset=r.offset + _WSR_HEADER - 4, length=4) for r in records]
    frames = packets.payloads(path, counters).view("<u4")[:, 0].astype(np.int64)
    return copy_with(trace, frames=frames) if (np.diff(frames) > 0).all() else trace


def _has_quarter_turns(csi: ComplexArray) -> bool:
    """Whether the phase between antennas often jumps, and then by a multiple of 90 degrees."""
    between = csi[..., 1:] * csi[..., :1].conj()
    steps = np.angle((between[1:] * between[:-1].conj()).sum(axis=(1, 2)))
    jumps = steps[np.abs(steps) > np.pi / 4]
    is_often = len(jumps) >= max(_LEAST_JUMPS, _JUMPING_SHARE * steps.size)
    return is_often and bool(np.cos(4 * jumps).mean() > _ON_QUARTERS)


def _to_milliwatts(bodies: Bytes, csi: ComplexArray) -> RealArray:
    """The factor that gives a packet's mean tone the power that the RSSI fields report."""
    rssi, gain = bodies[:, 10:13].astype(float), bodies[:, 14:15]
    reported = (10 ** ((rssi - _RSSI_OFFSET - gain) / 10) * (rssi > 0)).sum(axis=1)
    power = (np.abs(csi).astype(float) ** 2).sum(axis=(2, 3)).mean(axis=1)
    factor: RealArray = np.sqrt(reported / np.maximum(power, 1e-9))
    return factor
