"""PicoScenes logs. Receive chains are the station's antennas, and streams the users.

A frame is a header, named segments and the Wi-Fi packet. The CSI is in the card's own layout.
"""

import mmap
import struct
from collections import Counter

from cobeam.arrays import ComplexArray
from cobeam_hil.traces.formats import packets
from cobeam_hil.traces.formats.packets import (
    CORRUPT,
    TRUNCATED,
    UNREADABLE_TAIL,
    WITHOUT_CSI,
    Packet,
)
from cobeam_hil.traces.formats.request import Request, UnreadRecordingError
from cobeam_hil.traces.formats.wifi import picoscenes_cards
from cobeam_hil.traces.formats.wifi.picoscenes_cards import Layout, UnknownLayoutError
from cobeam_hil.traces.trace import Trace, TraceError

_MAGIC = (0x20150315).to_bytes(4, "little")
_FRAME_HEADERS = {1: 11, 2: 13}  # bytes, by version
# Device, packet format, bandwidth, carrier, tones, streams, chains, antenna selection and length.
_CSI_HEADERS = {
    1: struct.Struct("<HbHQ12xHBBxBI"),
    2: struct.Struct("<HbHQ12xHBBxB2xI"),
    3: struct.Struct("<HbHQ12xHBB3xB2xI"),
    4: struct.Struct("<HxbHQ12xHBB3xB2xI"),
}


def read(request: Request) -> Trace:
    request.refuse("axes")
    path, problems = request.path.absolute(), Counter[str]()
    with packets.contents(path) as data:
        records = packets.usual(_scan(data, problems), problems, "a PicoScenes log", request.key)
    layout: Layout = records[0].shape

    def decode(start: int, stop: int) -> ComplexArray:
        chosen = records[start:stop]
        return picoscenes_cards.decode(packets.payloads(path, chosen), chosen, layout)

    note = f"PicoScenes, {picoscenes_cards.describe(layout)}, raw values"
    shape, width = decode(0, 1).shape[1:], picoscenes_cards.bandwidth(layout)
    return packets.captured(path, records, decode, shape, note, problems, bandwidth=width)


def _scan(data: mmap.mmap, problems: Counter[str]) -> list[Packet]:
    records, at, unknown = [], 0, Counter[str]()
    while at < len(data):
        length = 4 + int.from_bytes(data[at : at + 4], "little")
        if not _MAGIC.startswith(data[at + 4 : at + 8]) or length < 12:
            if at == 0:
                raise TraceError(
                    "whatever its name says, it does not begin like a PicoScenes log. Open it with "
                    "the tool that wrote it, and save the channel as .npy or .mat"
                )
            problems[UNREADABLE_TAIL] += len(data) - at
            break
        if at + length > len(data):
            problems[TRUNCATED] += 1
            break
        try:
            if record := _record(data[at : at + length]):
                records.append(record._replace(offset=at + record.offset))
            else:
                problems[WITHOUT_CSI] += 1
        except UnknownLayoutError as error:
            unknown[str(error)] += 1
        except (ValueError, struct.error):
            problems[CORRUPT] += 1
        at += length
    if unknown and not records:
        raise UnreadRecordingError(
            f"it is a PicoScenes log with {unknown.most_common(1)[0][0]}, which cobeam does not "
            "read. Open it with the PicoScenes toolbox, and save the channel as .mat or .npy"
        )
    problems["records left out for a layout that cobeam does not read"] += unknown.total()
    return records


def _record(frame: bytes) -> Packet | None:
    """Raises ValueError or struct.error if the frame does not agree with itself."""
    version, count = struct.unpack_from("<HB", frame, 8)
    if version not in _FRAME_HEADERS:
        raise UnknownLayoutError(f"frames of version {version}")
    segments, at = {}, _FRAME_HEADERS[version]
    for _ in range(count):
        length, name_length = struct.unpack_from("<IB", frame, at)
        name, own_version = struct.unpack_from(f"<{name_length}sH", frame, at + 5)
        segments[name.rstrip(b"\0")] = (own_version, at + 7 + name_length, at + 4 + length)
        at += 4 + length
    if at > len(frame):
        raise ValueError("its segments are longer than the frame")
    if b"CSI" not in segments:
        return None
    record = _csi(frame, *segments[b"CSI"])
    micro = 0
    if b"RxSBasic" in segments:  # every version begins with the device and the time
        (micro,) = struct.unpack_from("<2xQ", frame, segments[b"RxSBasic"][1])
    packet = frame[at:]
    if version > 1:  # a length comes first
        is_whole = int.from_bytes(packet[:4], "little") <= len(packet) - 4
        packet = packet[4:] if is_whole else b""
    return record._replace(seconds=micro * 1e-6, sender=packets.sender_of(packet))


def _csi(frame: bytes, version: int, start: int, end: int) -> Packet:
    if (header := _CSI_HEADERS.get(version)) is None:
        raise UnknownLayoutError(f"CSI segments of version {version}")
    device, kind, megahertz, carrier, *shape, selection, length = header.unpack_from(frame, start)
    start += header.size
    if start + length > end or 0 in shape:
        raise ValueError("its CSI is empty, or longer than its segment")
    tones, streams, chains = shape
    stated = Layout(device, kind, megahertz, tones, streams, chains, length)
    layout, ports = picoscenes_cards.checked(stated, frame[start : start + length], selection)
    return Packet(start, length, layout, band=(carrier, megahertz), ports=ports)
