"""The CSI of each card that PicoScenes drives."""

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cobeam.arrays import ComplexArray, IntArray
from cobeam_hil.traces.formats.packets import HT_TONES, WIFI_SPACING, Bytes, Packet
from cobeam_hil.traces.formats.wifi import atheros, intel

_QCA9300, _IWL5300, _AX200, _AX210, _USRP = 0x9300, 0x5300, 0x2000, 0x2100, 0x1234
_NAMES = {
    _QCA9300: "QCA9300",
    _IWL5300: "Intel 5300",
    _AX200: "Intel AX200",
    _AX210: "Intel AX210",
    _USRP: "a software radio",
}
_HIGH_EFFICIENCY = 3  # this packet format and later ones have the tones of 802.11ax
# From 802.11: by the number of tones, the lowest of the upper half, and that half's pilots.
_PLANS = {
    52: (1, (7, 21)),
    56: (1, (7, 21)),
    114: (2, (11, 25, 53)),
    242: (2, (11, 39, 75, 103)),
}
_HIGH_EFFICIENCY_PLANS = {
    242: (2, (22, 48, 90, 116)),
    484: (3, (10, 36, 78, 104, 144, 170, 212, 238)),
    996: (3, (24, 92, 158, 226, 266, 334, 400, 468)),
}
_MOST_PADDING = 28  # values between the halves of 160 MHz, which fill the first up to 1,024
_CHAINS_SWAPPED = 1  # as the antenna selection of an AX200


class UnknownLayoutError(Exception):
    """The message names what is not known."""


class Layout(NamedTuple):
    device: int
    packet_format: int
    megahertz: int
    tones: int
    streams: int
    chains: int
    length: int
    matrix: tuple[int, str, str, tuple[int, ...]] | None = None
    """A software radio's values: their offset, type, memory order and shape."""


def bandwidth(layout: Layout) -> float:
    """The hertz that its tones cover. An Intel 5300 gives only some of them."""
    tones = HT_TONES.get(layout.megahertz, 0) if layout.device == _IWL5300 else layout.tones
    return tones * WIFI_SPACING / (4 if layout.packet_format >= _HIGH_EFFICIENCY else 1)


def describe(layout: Layout) -> str:
    return _NAMES[layout.device] + (" without its pilots" * (layout.device in (_AX200, _AX210)))


def checked(stated: Layout, payload: bytes, selection: int) -> tuple[Layout, tuple[int, ...]]:
    """The layout that the payload has, and the antenna of each chain.

    Raises ValueError or struct.error if they do not agree.
    """
    device, tones, chains = stated.device, stated.tones, stated.chains
    ports = tuple(range(chains))
    if device in (_AX200, _AX210):
        if len(payload) != 4 * tones * stated.streams * chains:
            raise ValueError("the length does not fit the shape")
        _data_tones(stated)
        is_swapped = chains == 2 and selection == _CHAINS_SWAPPED
        kind = _HIGH_EFFICIENCY * (stated.packet_format >= _HIGH_EFFICIENCY)
        return stated._replace(packet_format=kind), ports[::-1] if is_swapped else ports
    stated = stated._replace(packet_format=0)
    if device == _USRP:
        return stated._replace(matrix=_matrix(payload, tones)), ports
    # The length also counts streams that were sounded and carried no data.
    if device == _QCA9300:
        streams = len(payload) // atheros.payload_length(tones, 1, chains)
    elif device == _IWL5300 and tones == intel.TONES:
        streams = (len(payload) - intel.payload_length(0, 0)) // (2 * tones * chains)
        ports = intel.ports_of(selection, chains) or ports
    else:
        raise UnknownLayoutError(f"the device {device:#x}")
    if streams < 1:
        raise ValueError("the length does not fit the shape")
    return stated._replace(streams=streams), ports


def decode(payloads: Bytes, records: Sequence[Packet], layout: Layout) -> ComplexArray:
    """As (records, tones, streams, antennas)."""
    if layout.device == _QCA9300:
        return atheros.decode(payloads, (layout.tones, layout.streams, layout.chains))
    if layout.device == _IWL5300:
        return intel.decode(payloads, records, layout.chains, layout.streams)
    if layout.matrix is not None:
        return _decode_matrix(payloads, *layout.matrix)
    values = payloads.view("<i2").astype(np.float32).view(np.complex64)
    by_chain = values.reshape(len(records), layout.chains, layout.streams, layout.tones)
    antennas = np.argsort([record.ports for record in records])[:, :, None, None]
    return np.take_along_axis(by_chain, antennas, 1)[..., _data_tones(layout)].transpose(0, 3, 2, 1)


def _data_tones(layout: Layout) -> IntArray:
    """An AX200 reports no channel on the pilots.

    160 MHz is two halves of 80 MHz, and some firmware pads between them.
    """
    plans = _HIGH_EFFICIENCY_PLANS if layout.packet_format >= _HIGH_EFFICIENCY else _PLANS
    halves = 2 if layout.megahertz == 160 and layout.tones not in _PLANS else 1
    tones = layout.tones if halves == 1 else max(plans)
    if tones not in plans or not 0 <= layout.tones - halves * tones <= _MOST_PADDING:
        raise UnknownLayoutError(f"{layout.tones} tones in {layout.megahertz} MHz")
    lowest, pilots = plans[tones]
    upper = ~np.isin(lowest + np.arange(tones // 2), pilots)
    data = np.flatnonzero(np.concatenate([upper[::-1], upper]))
    return data if halves == 1 else np.concatenate([data, layout.tones - tones + data])


def _matrix(payload: bytes, tones: int) -> tuple[int, str, str, tuple[int, ...]]:
    """After the tones' numbers comes an array that describes itself: (tones, streams, chains)."""
    magic, rank = struct.unpack_from("<4sB", payload, 2 * tones)
    if magic not in (b"BBv1", b"BBv2"):
        raise UnknownLayoutError(f"arrays of the kind {magic!r}")
    header = struct.Struct(f"<{rank}{'I' if magic == b'BBv1' else 'Q'}cxBc")
    *shape, kind, bits, order = header.unpack_from(payload, 2 * tones + 5)
    start = 2 * tones + 5 + header.size
    if kind != b"C" or bits not in (32, 64) or shape[:1] != [tones] or 0 in shape:
        raise ValueError("its array is not a channel")
    if start + math.prod(shape) * bits // 4 != len(payload):
        raise ValueError("the length does not fit the shape")
    streams, chains = [*shape, 1, 1][1:3]
    whole = (tones, streams, chains, math.prod(shape[3:]))
    return start, f"<c{bits // 4}", "C" if order == b"R" else "F", whole


def _decode_matrix(
    payloads: Bytes, start: int, dtype: str, order: str, shape: tuple[int, ...]
) -> ComplexArray:
    """A frame may hold several estimates, of which this is the first."""
    values = np.ascontiguousarray(payloads[:, start:]).view(dtype)
    if order == "C":
        return values.reshape(-1, *shape)[..., 0]
    return values.reshape(-1, *shape[::-1])[:, 0].transpose(0, 3, 2, 1)
