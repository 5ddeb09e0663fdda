"""O-RAN control-plane frames that carry beam weights in section extension 1 or 11."""

import struct
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cobeam.arrays import BoolArray, IntArray
from cobeam.edge import nr, oran_layout, protocol
from cobeam.edge.oran_layout import EAXC, EXTENSION_FOLLOWS, SEQUENCE, TIME, Form, Layout
from cobeam.edge.protocol import Bytes
from cobeam.edge.quantise import Quantised
from cobeam.edge.radio_unit import RadioUnit
from cobeam.problem import MAX_USERS

_VLAN_ETHERTYPE = 0x8100
_lay_out = lru_cache(64)(oran_layout.lay_out)


class ControlPlane:
    """The frames of neighbouring stations that have the same antennas, MTU, carrier and tagging.

    Every layer at every such station has the same layout, so all are filled in together.
    """

    def __init__(
        self,
        extension: int,
        stations: range,
        units: Sequence[RadioUnit],
        antennas: int,
        bits: int,
        prbs: int,
        slot: float,
    ) -> None:
        self._stations, self._slot, unit = stations, slot, units[0]
        self._carrier = unit.carrier
        self._form = Form(extension, antennas, bits, prbs, 0, unit.mtu, unit.vlan is not None)
        self._ethernet = np.array([list(_ethernet_header(unit)) for unit in units], np.uint8).T
        self._has_list = np.array([unit.eaxc is not None for unit in units])
        self._most_layers = np.array([len(unit.eaxc or range(MAX_USERS)) for unit in units])
        self._eaxc = np.tile(np.arange(MAX_USERS), (len(units), 1))
        for row, unit in zip(self._eaxc, units, strict=True):
            listed = (unit.eaxc or ())[:MAX_USERS]
            row[: len(listed)] = listed
        self._first_beam, last_beam = np.array([unit.beam_ids for unit in units]).T
        self._beam_ids = last_beam - self._first_beam + 1
        self._next_beam = np.zeros(len(units), np.int64)  # counted from the first
        self._sequence = np.zeros((len(units), MAX_USERS), np.uint8)  # as `_eaxc`

    def size(self, subbands: int, layers: IntArray, streams: int) -> int:
        """The bytes for so many layers at each station. Refuses what cannot be sent."""
        nr.slots_per_subframe(self._slot)
        layout = self._layout(subbands)
        for at in np.flatnonzero(layers > self._most_layers):
            raise ValueError(
                f"station {self._stations[at]} has {layers[at]} layers to send, but its radio unit "
                f"lists only {self._most_layers[at]} in eaxc"
            )
        needed = layers * len(layout.beams)
        for at in np.flatnonzero(needed > self._beam_ids):
            raise ValueError(
                f"station {self._stations[at]} has {needed[at]} beams in a slot, but its radio "
                f"unit's beam_ids span only {self._beam_ids[at]}"
            )
        return int(layers.sum()) * len(layout.template)

    def _layout(self, subbands: int) -> Layout:
        carrier = self._carrier or subbands * self._form.prbs
        if carrier > nr.MOST_PRBS:
            raise ValueError(
                f"{subbands} subbands of {self._form.prbs} resource blocks are wider than the "
                f"{nr.MOST_PRBS} of an NR carrier; lower prbs, or give the radio units' carrier"
            )
        try:
            return _lay_out(self._form._replace(carrier=carrier))
        except ValueError as error:
            raise ValueError(f"station {self._stations[0]}: {error}") from None

    def pack(self, weights: Quantised, is_sent: BoolArray, streams: int, slot: int) -> Bytes:
        """Labelled frames, for the (stations, layers) that `is_sent`. `size` has passed them."""
        parts, subbands = weights.codes.shape[:2]
        layout = self._layout(subbands)
        frames, bundles = len(layout.heads), len(layout.beams)
        station, layer = np.nonzero(is_sent)
        rank = is_sent.cumsum(axis=1)[is_sent] - 1  # among the layers of its station
        port = np.where(self._has_list[station], rank, layer)

        codes = weights.codes.astype(np.int16).reshape(parts, subbands, -1)
        exponents = weights.exponents.reshape(subbands, -1)
        if not is_sent.all():
            codes, exponents = (a.compress(is_sent.ravel(), axis=-1) for a in (codes, exponents))
        packed = _packed(codes.view(np.uint16), self._form.bits)
        if bundles > subbands:  # the carrier's odd end takes the last subband's beams
            packed = np.concatenate([packed, packed[:, -1:]], axis=1)
            exponents = np.concatenate([exponents, exponents[-1:]])
        beams = self._beams(station, rank * bundles, bundles)

        # A row for each byte, and a column for each layer of each station.
        out = np.empty((len(layout.template), len(station)), np.uint8)
        out[:] = layout.template[:, None]
        out[layout.weights], out[layout.exponents] = packed, exponents
        _put(out, layout.beams, beams | EXTENSION_FOLLOWS * (self._form.extension == 1), ">u2")
        _put(out, layout.labels, station + self._stations.start, "<u2")
        _put(out, layout.labels + 2, layer, "<u2")
        ethernet = layout.labels[:, None] + protocol.LABEL.size + np.arange(len(self._ethernet))
        out[ethernet] = self._ethernet[:, station]
        _put(out, layout.heads + EAXC, self._eaxc[station, port], ">u2")
        out[layout.heads + SEQUENCE] = self._sequence[station, port] + np.arange(frames)[:, None]
        out[layout.heads[:, None] + TIME + np.arange(3)] = self._time(slot)[:, None]

        self._sequence[station, port] += np.uint8(frames % 256)
        self._next_beam = (self._next_beam + is_sent.sum(axis=1) * bundles) % self._beam_ids
        return out.T.copy()

    def _beams(self, station: IntArray, offset: IntArray, bundles: int) -> NDArray[np.uint16]:
        """The next identifiers of each station's range, which is a ring: (bundles, columns)."""
        span = self._beam_ids[station]
        first = ((self._next_beam[station] + offset) % span).astype(np.uint16)
        turn = first + np.arange(bundles, dtype=np.uint16)[:, None]
        turn = np.minimum(turn, turn - span.astype(np.uint16))  # below 0 it wraps to a large number
        beams: NDArray[np.uint16] = turn + self._first_beam[station].astype(np.uint16)
        return beams

    def _time(self, slot: int) -> Bytes:
        """The frame in 8 bits, the subframe in 4, the slot in 6, and the first symbol in 6."""
        subframes, within = divmod(slot, nr.slots_per_subframe(self._slot))
        frame, subframe = divmod(subframes, nr.SUBFRAMES)
        return np.frombuffer(struct.pack(">BH", frame % 256, subframe << 12 | within << 6), "u1")


def _ethernet_header(unit: RadioUnit) -> bytes:
    """Up to the Ethertype."""
    addresses = bytes.fromhex((unit.address + unit.source).replace(":", ""))
    if unit.vlan is None:
        return addresses
    return addresses + struct.pack(">HH", _VLAN_ETHERTYPE, unit.priority << 13 | unit.vlan)


def _put(out: Bytes, places: IntArray, numbers: NDArray[Any], dtype: str) -> None:
    """Writes numbers of 16 bits, one for each column or for each place and column."""
    pairs = numbers.astype(dtype)[..., None].view(np.uint8)
    out[places], out[places + 1] = pairs[..., 0], pairs[..., 1]


def _packed(mantissas: NDArray[np.uint16], bits: int) -> Bytes:
    """Along the first axis, in two's complement with the most significant bit first.

    Eight mantissas fill `bits` bytes, so every eighth lies alike within its bytes.
    """
    mantissas = mantissas & np.uint16(2**bits - 1)
    packed = np.zeros((-(-len(mantissas) * bits // 8), *mantissas.shape[1:]), np.uint8)
    for index in range(min(8, len(mantissas))):
        rows, end = mantissas[index::8], (index + 1) * bits
        for byte in range(index * bits // 8, -(-end // 8)):
            shift = end - 8 * (byte + 1)
            piece = rows >> shift if shift >= 0 else rows << -shift
            packed[byte::bits][: len(rows)] |= piece.astype(np.uint8)
    return packed
