"""O-RAN control-plane frames that carry beam weights in section extension 1 or 11."""

import struct
from collections import Counter
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from cobeam.arrays import IntArray
from cobeam.edge.quantise import Quantised

_SOURCE = bytes([2, 0, 0, 0, 0, 0])  # a locally administered address
_ETHERTYPE, _CONTROL = 0xAEFE, 2
_PAYLOAD = 8900  # bytes of sections in one jumbo frame
_BLOCK_FLOATING_POINT = 1
_MOST_PRBS, _FIRST_PRBS = 255, 1024  # in one section, and where one may start


def _packed(mantissas: IntArray, bits: int) -> NDArray[np.uint8]:
    """(subbands, layers, bytes): two's complement, most significant bit first."""
    spread = (mantissas.reshape(*mantissas.shape[:2], -1, 1) >> np.arange(bits)[::-1]) & 1
    return np.packbits(spread.reshape(*mantissas.shape[:2], -1).astype(np.uint8), axis=2)


def _padded(data: bytes, before: int) -> bytes:
    return data + bytes(-(before + len(data)) % 4)


class ControlPlane:
    """Station b has the address 02:00:01:00:bb:bb, and each layer an eAxC of its own."""

    def __init__(
        self, extension: int, antennas: IntArray, bits: int, prbs: int, slots_per_subframe: int
    ) -> None:
        self._extension, self._antennas, self._bits, self._prbs = extension, antennas, bits, prbs
        self._slots = slots_per_subframe
        self._compression = bytes([(bits % 16) << 4 | _BLOCK_FLOATING_POINT])
        self._sequence: Counter[tuple[int, int]] = Counter()
        self._bundle = 3 + (2 * int(antennas.max()) * bits + 7) // 8
        if self._bundle > (most := 1019 if extension == 1 else _PAYLOAD - 20):
            raise ValueError(
                f"extension {extension} holds at most {(most - 3) * 4 // bits} antennas"
            )

    def frames(self, weights: Quantised, slot: int) -> Iterator[bytes]:
        subbands, layers = weights.codes.shape[:2]
        if subbands * self._prbs > _FIRST_PRBS or subbands * layers >= 2**15:
            raise ValueError(
                f"subbands x prbs must be at most {_FIRST_PRBS}, and subbands x layers under 2^15; "
                f"got {subbands} subbands of {self._prbs} PRBs and {layers} layers"
            )
        assert weights.exponents is not None
        run = (
            1
            if self._extension == 1
            else min(_MOST_PRBS // self._prbs, (_PAYLOAD - 20) // self._bundle)
        )
        for station, codes in enumerate(
            np.split(weights.codes, np.cumsum(self._antennas)[:-1], axis=2)
        ):
            packed = _packed(codes, self._bits)
            for layer in range(layers):
                bundles = [
                    (bytes([exponent]), 1 + layer * subbands + f, packed[f, layer].tobytes())
                    for f, exponent in enumerate(weights.exponents[:, layer, station].tolist())
                ]
                sections = [
                    self._section(first, bundles[first : first + run])
                    for first in range(0, subbands, run)
                ]
                at_once = min(_PAYLOAD // len(sections[0]), 255)
                for first in range(0, len(sections), at_once):
                    yield self._frame(station, layer, slot, sections[first : first + at_once])

    def _section(self, first: int, bundles: list[tuple[bytes, int, bytes]]) -> bytes:
        """Each bundle is its exponent, its beam's number and its weights."""
        if self._extension == 1:
            exponent, beam, data = bundles[0]
            body = _padded(self._compression + exponent + data, 2)
            extension = struct.pack(">BB", 1, (2 + len(body)) // 4) + body
        else:
            listed = b"".join(
                exponent + beam.to_bytes(2) + data for exponent, beam, data in bundles
            )
            body, beam = _padded(bytes([0, self._prbs]) + self._compression + listed, 3), 0
            extension = struct.pack(">BH", 11, (3 + len(body)) // 4) + body
        place = (1 + first) << 20 | (first * self._prbs) << 8 | len(bundles) * self._prbs
        # All resource elements of 14 symbols, and a flag that an extension follows.
        return struct.pack(">IHH", place, 0xFFFE, 0x8000 | beam) + extension

    def _frame(self, station: int, layer: int, slot: int, sections: list[bytes]) -> bytes:
        subframe, within = divmod(slot, self._slots)
        timing = (subframe % 10) << 12 | within << 6
        sequence = self._sequence[station, layer]
        self._sequence[station, layer] = (sequence + 1) % 256
        # The last fragment; downlink, version 1; section type 1.
        head = struct.pack(
            ">HBBBBHBBH",
            layer,
            sequence,
            0x80,
            0x90,
            subframe // 10 % 256,
            timing,
            len(sections),
            1,
            0,
        )
        payload = head + b"".join(sections)
        common = struct.pack(">HBBH", _ETHERTYPE, 0x10, _CONTROL, len(payload))
        return (bytes([2, 0, 1, 0]) + station.to_bytes(2) + _SOURCE + common + payload).ljust(
            60, b"\0"
        )
