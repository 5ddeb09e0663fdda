"""Sets the core up for O-RAN control-plane frames, and refuses what a radio unit cannot take."""

import struct
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from cobeam import _core
from cobeam.arrays import IntArray
from cobeam.ran import nr
from cobeam.ran.oran import layout
from cobeam.ran.oran.layout import Form, Layout
from cobeam.ran.oran.radio_unit import RadioUnit

_VLAN_ETHERTYPE = 0x8100
_lay_out = lru_cache(64)(layout.lay_out)


class _Addressing(NamedTuple):
    """A radio unit as the core reads it."""

    ethernet: bytes
    eaxc: Sequence[int]
    """Empty if each layer has its own number."""
    first_beam: int
    beam_ids: int
    """How many."""


class ControlPlane:
    def __init__(
        self,
        core: "_core.Packer",
        extension: int,
        units: Sequence[RadioUnit],
        antennas: Sequence[int],
        bits: int,
        prbs: int,
        slot: float,
    ) -> None:
        self._core, self._slot = core, slot
        self._units = [_addressing(unit) for unit in units]
        self._forms = [
            Form(extension, own, bits, prbs, unit.carrier or 0, unit.mtu, unit.vlan is not None)
            for unit, own in zip(units, antennas, strict=True)
        ]
        self._laid_out: set[int] = set()
        core.use_control_plane(extension, self._units)

    def size(self, subbands: int, layers: IntArray) -> int:
        """The bytes for so many layers at each station. Refuses what cannot be sent."""
        nr.slots_per_subframe(self._slot)
        total = 0
        for station, (unit, sent) in enumerate(zip(self._units, layers.tolist(), strict=True)):
            layout = self._layout(station, subbands)
            if unit.eaxc and sent > len(unit.eaxc):
                raise ValueError(
                    f"station {station} has {sent} layers to send, but its radio unit lists only "
                    f"{len(unit.eaxc)} in eaxc"
                )
            if (beams := sent * len(layout.bundles)) > unit.beam_ids:
                raise ValueError(
                    f"station {station} has {beams} beams in a slot, but its radio unit's "
                    f"beam_ids span only {unit.beam_ids}"
                )
            total += sent * len(layout.template)
        return total

    def prepare(self, subbands: int) -> None:
        """Gives the core the frames for so many subbands, which must match every carrier."""
        if subbands in self._laid_out:
            return
        self._core.set_slots_per_subframe(nr.slots_per_subframe(self._slot))
        for form in dict.fromkeys(self._forms):
            alike = [station for station, own in enumerate(self._forms) if own == form]
            self._core.set_layout(alike, subbands, self._layout(alike[0], subbands))
        self._laid_out.add(subbands)

    def _layout(self, station: int, subbands: int) -> Layout:
        form = self._forms[station]
        carrier = form.carrier or subbands * form.prbs
        if carrier > nr.MOST_PRBS:
            raise ValueError(
                f"{subbands} subbands of {form.prbs} resource blocks are wider than the "
                f"{nr.MOST_PRBS} of an NR carrier; lower prbs, or give the radio units' carrier"
            )
        try:
            return _lay_out(form._replace(carrier=carrier))
        except ValueError as error:
            raise ValueError(f"station {station}: {error}") from None


def _addressing(unit: RadioUnit) -> _Addressing:
    ethernet = bytes.fromhex((unit.address + unit.source).replace(":", ""))
    if unit.vlan is not None:
        ethernet += struct.pack(">HH", _VLAN_ETHERTYPE, unit.priority << 13 | unit.vlan)
    first, last = unit.beam_ids
    return _Addressing(ethernet, unit.eaxc or (), first, last - first + 1)
