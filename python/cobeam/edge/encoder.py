"""Precoders as a fronthaul carries them."""

import struct
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from cobeam.arrays import ComplexArray, as_array, choice, count, quantity, require
from cobeam.edge import quantise
from cobeam.edge.oran import ControlPlane
from cobeam.network import Network
from cobeam.problem import antenna_count

FORMATS = ("oran-11", "oran-1", "fapi-q15", "fapi-fp16")
_ETHERNET, _PRIVATE = 1, 147  # pcap's link types
_NANOSECOND_PCAP = 0xA1B23C4D


class Encoder:
    """Quantises precoders within the budgets, and packs them into messages.

    A weight of 1 on the wire is the amplitude at which one antenna radiates its station's budget.
    Each user's stream is a layer.

    Args:
        net: the network.
        format: ``"oran-11"``, ``"oran-1"``, ``"fapi-q15"`` or ``"fapi-fp16"``.
        bits: of an O-RAN mantissa.
        prbs: resource blocks in a subband, for O-RAN.
        slot: seconds, which set O-RAN's slot numbers and the times in a capture.
    """

    def __init__(
        self,
        net: Network,
        format: str = "oran-11",
        bits: int = 9,
        prbs: int = 4,
        slot: float = 500e-6,
    ) -> None:
        self._total, self._antennas = antenna_count(net), net.antennas
        self._unit = np.sqrt(net.power).repeat(net.antennas)
        self._slot = round(quantity("slot", slot, positive=True) * 1e9)
        bits, prbs = count("bits", bits, 2, 16), count("prbs", prbs, most=255)
        self._plane: ControlPlane | None = None
        self._format: quantise.Format = quantise.q15 if format == "fapi-q15" else quantise.half
        if choice("format", format, FORMATS).startswith("oran"):
            slots = min(max(round(1e-3 / slot), 1), 64)
            self._plane = ControlPlane(int(format[5:]), net.antennas, bits, prbs, slots)
            self._format = quantise.block_floating_point(net.antennas, bits)

    def _quantised(self, precoder: ArrayLike) -> quantise.Quantised:
        given = as_array("precoder", precoder)
        beams = given[None] if given.ndim == 2 else given
        if beams.ndim not in (3, 4) or beams.shape[1] != self._total or not beams.size:
            raise ValueError(
                f"precoder must have shape (subbands, {self._total}, users), got {given.shape}"
            )
        require("precoder", given, np.isfinite(given), "finite")
        layers = beams.reshape(*beams.shape[:2], -1).mT / np.where(
            self._unit > 0, self._unit, np.inf
        )
        return quantise.within_budgets(layers, self._antennas, self._format)

    def quantise(self, precoder: ArrayLike) -> ComplexArray:
        """What the stations would transmit, in the precoder's own shape and units."""
        layers = self._quantised(precoder).values.view(complex)[..., 0] * self._unit
        return np.ascontiguousarray(layers.mT).reshape(np.shape(precoder))

    def messages(self, precoder: ArrayLike, slot: int = 0) -> list[bytes]:
        """Ethernet frames for O-RAN, or a precoding matrix per subband for FAPI."""
        weights = self._quantised(precoder)
        if self._plane is not None:
            return list(self._plane.frames(weights, count("slot", slot, 0, 2**62)))
        return list(_matrices(weights))

    def pcap_header(self) -> bytes:
        """What a capture begins with. FAPI matrices get the first private link type, 147."""
        link = _ETHERNET if self._plane else _PRIVATE
        return struct.pack("<IHHiIII", _NANOSECOND_PCAP, 2, 4, 0, 0, 1 << 18, link)

    def pcap(self, precoder: ArrayLike, slot: int = 0) -> bytes:
        """One slot's records, to follow the header."""
        seconds, rest = divmod(count("slot", slot, 0, 2**62) * self._slot, 10**9)
        return b"".join(
            struct.pack("<IIII", seconds % 2**32, rest, len(message), len(message)) + message
            for message in self.messages(precoder, slot)
        )


def _matrices(weights: quantise.Quantised) -> Iterator[bytes]:
    """Index 0 means no precoding, so subband f has the index f + 1."""
    for subband, matrix in enumerate(weights.codes):
        yield struct.pack("<HHH", subband + 1, *matrix.shape[:2]) + matrix.tobytes()
