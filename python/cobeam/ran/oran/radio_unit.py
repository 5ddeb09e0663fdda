"""What the fronthaul must know of a station's radio unit."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

from cobeam.arrays import count
from cobeam.ran.nr import MOST_PRBS

Q15 = 2**15
_LARGEST_BEAM_ID = 2**15 - 1  # 0 means no beamforming
_LEAST_MTU, _JUMBO_MTU, _MOST_MTU = 64, 9000, 2**16 - 1


@dataclass(frozen=True)
class RadioUnit:
    """One station's O-RAN radio unit.

    Args:
        address: its Ethernet address, such as ``"02:00:01:00:00:00"``.
        source: the sender's Ethernet address.
        vlan: the 802.1Q identifier, or None for frames without a tag.
        priority: the tag's priority code point.
        mtu: the most bytes of a frame, counting its Ethernet header and tag but no checksum.
        eaxc: the eAxC identifiers that a slot's layers take, in order. Left out, each layer has its
            own number.
        beam_ids: the first and the last beam identifier that may be given new weights.
        carrier: its width in resource blocks. Left out, it is as wide as the subbands.
        full_scale: the integer that the unit reads as a weight of 1.
    """

    address: str
    source: str = "02:00:00:00:00:00"
    vlan: int | None = None
    priority: int = 7
    mtu: int = 1500
    eaxc: Sequence[int] | None = None
    beam_ids: Sequence[int] = (1, _LARGEST_BEAM_ID)
    carrier: int | None = None
    full_scale: int = Q15

    def __post_init__(self) -> None:
        checked = {
            "address": _ethernet_address("address", self.address),
            "source": _ethernet_address("source", self.source),
            "vlan": None if self.vlan is None else count("vlan", self.vlan, 0, 4094),
            "priority": count("priority", self.priority, 0, 7),
            "mtu": count("mtu", self.mtu, _LEAST_MTU, _MOST_MTU),
            "eaxc": None if self.eaxc is None else _numbers("eaxc", self.eaxc, 0, 2**16 - 1),
            "beam_ids": _numbers("beam_ids", self.beam_ids, 1, _LARGEST_BEAM_ID),
            "carrier": None
            if self.carrier is None
            else count("carrier", self.carrier, 1, MOST_PRBS),
            "full_scale": count("full_scale", self.full_scale, 1, Q15),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.eaxc is not None and len(set(self.eaxc)) < len(self.eaxc):
            raise ValueError(f"eaxc must name each identifier once, got {list(self.eaxc)}")
        if len(self.beam_ids) != 2 or self.beam_ids[0] > self.beam_ids[1]:
            raise ValueError(f"beam_ids must be the first and the last, got {list(self.beam_ids)}")


def checked_units(units: Sequence[RadioUnit] | None, stations: int) -> list[RadioUnit]:
    """Without any, station b has the address 02:00:01:00:bb:bb and takes jumbo frames."""
    if units is None:
        return [
            RadioUnit(f"02:00:01:00:{station.to_bytes(2).hex(':')}", mtu=_JUMBO_MTU)
            for station in range(stations)
        ]
    if not isinstance(units, Sequence) or not all(isinstance(unit, RadioUnit) for unit in units):
        raise ValueError(f"units must be a list of cobeam.edge.RadioUnit, got {units!r}")
    if len(units) != stations:
        raise ValueError(f"each of {stations} stations must have a radio unit, got {len(units)}")
    for (a, one), (b, other) in itertools.combinations(enumerate(units), 2):
        if (one.address, one.vlan) == (other.address, other.vlan) and _overlap(one, other):
            raise ValueError(
                f"stations {a} and {b} share the address {one.address}, so they need different "
                "eaxc and beam_ids"
            )
    return list(units)


def _overlap(one: RadioUnit, other: RadioUnit) -> bool:
    if one.eaxc is None or other.eaxc is None or set(one.eaxc) & set(other.eaxc):
        return True
    return one.beam_ids[0] <= other.beam_ids[1] and other.beam_ids[0] <= one.beam_ids[1]


def _ethernet_address(name: str, given: object) -> str:
    text = given.strip().lower().replace("-", ":") if isinstance(given, str) else ""
    if not re.fullmatch(r"[0-9a-f]{2}(:[0-9a-f]{2}){5}", text):
        raise ValueError(f"{name} must be six bytes, such as 02:00:01:00:00:00, got {given!r}")
    return text


def _numbers(name: str, given: Sequence[int], least: int, most: int) -> tuple[int, ...]:
    if isinstance(given, str) or not hasattr(given, "__len__") or not len(given):
        raise ValueError(f"{name} must be a list of whole numbers, got {given!r}")
    return tuple(count(f"each of {name}", number, least, most) for number in given)
