"""Nexmon CSI in a pcap file: one packet per core (antenna) and spatial stream (user)."""

import mmap
import struct
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cobeam.arrays import ComplexArray, RealArray
from cobeam_hil.traces import checks
from cobeam_hil.traces.formats import packets
from cobeam_hil.traces.formats.packets import CORRUPT, TRUNCATED, UNREADABLE_TAIL, Bytes, Packet
from cobeam_hil.traces.formats.request import Request, UnreadRecordingError
from cobeam_hil.traces.formats.wifi import nexmon_tones
from cobeam_hil.traces.trace import WALL_CLOCK, Trace, TraceError

_FILE_HEADER, _RECORD_HEADER, _UDP, _CSI_HEADER = 24, 16, 42, 18
_ETHERNET = 1
_LONGEST_PACKET = 1 << 18
_SURVEY_FRAMES = 256  # that are decoded at once, and that the checks look at
_CHIPS = {
    0x0001: "4339",
    0x0065: "43455c0",
    0xA6DC: "43455c0",
    0x0003: "4358",
    0xDEAD: "4358",
    0x006A: "4366c0",
    0xE834: "4366c0",
}
_CHIP_NAMES = ", ".join(sorted(set(_CHIPS.values())))
# The bits of each part, with its sign, and of the exponent. The other chips give two int16.
_FLOATS = {"4358": (9, 5), "4366c0": (12, 6)}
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
    chip, sender = _parse_key(request.key)
    with packets.contents(path) as data:
        records = _scan(data, problems)
        if chip is None:
            records = _of_known_chips(records, problems)
        records = packets.usual(records, problems, "a Nexmon capture", sender)
        frames = _whole_frames(_frames(data, records), problems)
    bins, version = records[0].shape
    encoding = chip or _CHIPS[version]

    def decode(chosen: Sequence[Frame]) -> ComplexArray:
        return _decode(path, chosen, encoding)

    starts = range(0, len(frames), _SURVEY_FRAMES)
    fills = [
        f for at in starts for f in nexmon_tones.fills(decode(frames[at : at + _SURVEY_FRAMES]))
    ]
    chosen, tones = nexmon_tones.choose(fills, bins, problems)
    frames = [frames[index] for index in chosen]

    sample = decode(frames[:: -(-len(frames) // _SURVEY_FRAMES)])
    junk = checks.junk_tones(sample[:, tones])
    problems["tones left out for holding a constant or junk, not a channel"] = len(junk)
    tones = np.delete(tones, junk)
    copies = {copy for _, copy in checks.copies(sample[:, tones], checks.USERS)}
    problems["streams left out for being copies of another"] = len(copies)
    streams = [stream for stream in range(sample.shape[2]) if stream not in copies]

    return packets.captured(
        path,
        [next(iter(frame.values())) for frame in frames],
        lambda start, stop: decode(frames[start:stop])[:, tones][:, :, streams],
        (len(tones), len(streams), sample.shape[3]),
        f"Nexmon, chip {encoding}, the {len(tones)} occupied tones of {bins} by frequency",
        problems,
        WALL_CLOCK,
        len(tones) * packets.WIFI_SPACING,
    )


def _of_known_chips(records: list[Packet], problems: Counter[str]) -> list[Packet]:
    known = [record for record in records if record.shape[1] in _CHIPS]
    if records and not known:
        raise UnreadRecordingError(
            f"the chip decides the encoding: pass --key with one of {_CHIP_NAMES}"
        )
    problems[CORRUPT] += len(records) - len(known)
    return known


def _parse_key(key: str | None) -> tuple[str | None, str | None]:
    """A chip, a sender, or both with a comma between."""
    words = [word.strip().lower() for word in key.split(",")] if key else []
    chips = [word for word in words if word.removeprefix("bcm") in _CHIPS.values()]
    senders = [word for word in words if ":" in word or "-" in word]
    if max(len(chips), len(senders)) > 1 or len(chips) + len(senders) < len(words):
        raise TraceError(
            f"key must be a sender's MAC address, a chip ({_CHIP_NAMES}) or both: {key!r}"
        )
    return chips[0].removeprefix("bcm") if chips else None, senders[0] if senders else None


def _decode(path: Path, frames: Sequence[Frame], chip: str) -> ComplexArray:
    """As (frames, bins by frequency, streams, cores)."""
    parts = sorted(frames[0])
    payloads = packets.payloads(path, [frame[part] for frame in frames for part in parts])
    if chip in _FLOATS:
        values = _unpack_floats(payloads, *_FLOATS[chip])
    else:
        values = payloads.view("<i2").astype(np.float32).view(np.complex64)
    streams = len({stream for stream, _ in parts})
    by_part = np.fft.fftshift(values, axes=1).reshape(len(frames), streams, -1, values.shape[1])
    return by_part.transpose(0, 3, 1, 2)


def _unpack_floats(payloads: Bytes, part_bits: int, exponent_bits: int) -> ComplexArray:
    """From the top: sign and magnitude of each part, then an exponent in two's complement.

    The exponent is kept, since it is all that relates one core or frame to another.
    """
    words = payloads.view("<u4").astype(np.int64)
    exponent = words % 2**exponent_bits
    exponent -= (exponent >> exponent_bits - 1) * 2**exponent_bits

    def part(lowest_bit: int) -> RealArray:
        sign, magnitude = np.divmod((words >> lowest_bit) % 2**part_bits, 2 ** (part_bits - 1))
        return np.asarray((1 - 2 * sign) * magnitude * 2.0**exponent)

    return np.asarray(part(exponent_bits + part_bits) + 1j * part(exponent_bits), np.complex64)


def _scan(data: mmap.mmap, problems: Counter[str]) -> list[Packet]:
    if data[:4] not in _MAGIC or len(data) < _FILE_HEADER:
        raise TraceError("it does not begin like a pcap file")
    order, tick = _MAGIC[data[:4]]
    records, at, other_sizes = [], _FILE_HEADER, set()
    while at < len(data):
        header = data[at : at + _RECORD_HEADER].ljust(_RECORD_HEADER, b"\0")
        whole, fraction, length, _ = struct.unpack(order + "IIII", header)
        body = at + _RECORD_HEADER
        if length > _LONGEST_PACKET:
            problems[UNREADABLE_TAIL] += len(data) - at
            break
        if body + length > len(data):
            problems[TRUNCATED] += 1
            break
        if length >= _UDP and data[body + 6 : body + 12] == b"NEXMON":
            bins, spare = divmod(length - _UDP - _CSI_HEADER, 4)
            bins -= bins - 1 in nexmon_tones.WINDOWS  # some firmware appends one word
            if bins in nexmon_tones.WINDOWS and not spare:
                sender, band, version = struct.unpack_from("<4x6s4xHH", data, body + _UDP)
                values, seconds = body + _UDP + _CSI_HEADER, whole + fraction * tick
                shape = (bins, version)
                records.append(Packet(values, 4 * bins, shape, seconds, sender.hex(":"), band))
            else:
                other_sizes.add(length)
                problems[CORRUPT] += 1
        at = body + length
    if not records and other_sizes:
        raise UnreadRecordingError(
            f"its Nexmon packets have {max(other_sizes)} bytes, which is not 64, 128 or 256 tones. "
            "Decode them with the reader of that firmware, and save the channel as .npy or .mat"
        )
    if not records and not problems:
        (link,) = struct.unpack_from(order + "I", data, _FILE_HEADER - 4)
        hint = "" if link == _ETHERNET else f", and is of link type {link}, not Ethernet"
        raise TraceError(
            f"it is a packet capture without Nexmon CSI{hint}; capture UDP port 5500 on the "
            "Wi-Fi interface itself"
        )
    return records


def _frames(data: mmap.mmap, records: list[Packet]) -> list[Frame]:
    """Groups one sender's packets by the Wi-Fi frame that they describe."""
    frames: list[Frame] = []
    current = None
    for record in records:
        sequence, low, high = struct.unpack_from("<10xHBB", data, record.offset - _CSI_HEADER)
        setting = low | high  # its byte depends on the chip
        part = (setting >> 3 & 7, setting & 7)
        if sequence != current or part in frames[-1]:
            frames.append({})
        frames[-1][part], current = record, sequence
    return frames


def _whole_frames(frames: list[Frame], problems: Counter[str]) -> list[Frame]:
    """Those with the commonest set of streams and cores."""
    parts, times = Counter(frozenset(frame) for frame in frames).most_common(1)[0]
    problems[packets.OTHER_SHAPE] += len(frames) - times
    streams, cores = (len({part[axis] for part in parts}) for axis in (0, 1))
    if streams * cores != len(parts):
        raise UnreadRecordingError(
            f"its frames lack some of their {streams} streams by {cores} cores"
        )
    return [frame for frame in frames if frame.keys() == parts]
