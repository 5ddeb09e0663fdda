"""Precoders as a fronthaul carries them."""

import struct
from collections.abc import Sequence

from numpy.typing import ArrayLike

from cobeam.arrays import ComplexArray, count
from cobeam.network import Network
from cobeam.ran.messages import Message, messages_in
from cobeam.ran.oran.radio_unit import RadioUnit
from cobeam.ran.packer import FORMATS, Packer

__all__ = ["FORMATS", "Encoder"]

_ETHERNET, _PRIVATE = 1, 147  # pcap's link types
_NANOSECOND_PCAP = 0xA1B23C4D


class Encoder:
    """Quantises precoders within the budgets, and packs them into messages.

    Weights act on each resource element: one antenna with a weight of 1 across the carrier radiates
    its station's budget. Each user's stream is a layer, and a precoder may have any number of
    users. docs/stacks.md describes the messages.

    Args:
        net: the network.
        format: ``"oran-11"``, ``"oran-1"``, ``"fapi-q15"`` or ``"fapi-fp16"``.
        bits: of an O-RAN mantissa.
        prbs: resource blocks in a subband, for O-RAN.
        slot: seconds, which set O-RAN's slot numbers and the times in a capture.
        units: each station's radio unit, for O-RAN.
    """

    def __init__(
        self,
        net: Network,
        format: str = "oran-11",
        bits: int = 9,
        prbs: int = 4,
        slot: float = 500e-6,
        units: Sequence[RadioUnit] | None = None,
    ) -> None:
        self._packer = Packer(net, format, bits, prbs, slot, units)
        self._slot = round(slot * 1e9)

    def quantise(self, precoder: ArrayLike) -> ComplexArray:
        """What the stations would transmit, in the precoder's own shape and units."""
        return self._packer.quantise(precoder)

    def labelled(self, precoder: ArrayLike, slot: int = 0) -> list[Message]:
        """Like `messages`, with the station and the layer of each."""
        return messages_in(self._packer.pack(precoder, count("slot", slot, 0, 2**62)))

    def messages(self, precoder: ArrayLike, slot: int = 0) -> list[bytes]:
        """Ethernet frames for O-RAN, or for FAPI a matrix per station, user and subband.

        `slot` counts from the first slot of frame 0. Each call takes new sequence and beam numbers.
        """
        return [message.data for message in self.labelled(precoder, slot)]

    def pcap_header(self) -> bytes:
        """What a capture begins with. FAPI matrices get the first private link type, 147."""
        link = _ETHERNET if self._packer.is_oran else _PRIVATE
        return struct.pack("<IHHiIII", _NANOSECOND_PCAP, 2, 4, 0, 0, 1 << 18, link)

    def pcap(self, precoder: ArrayLike, slot: int = 0) -> bytes:
        """One slot's records, to follow the header."""
        seconds, rest = divmod(count("slot", slot, 0, 2**62) * self._slot, 10**9)
        return b"".join(
            struct.pack("<IIII", seconds % 2**32, rest, len(message), len(message)) + message
            for message in self.messages(precoder, slot)
        )
