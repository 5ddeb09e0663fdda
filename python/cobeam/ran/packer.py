"""From a precoder to the messages of every station, laid out as in a fronthaul answer."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cobeam import _core
from cobeam.arrays import (
    ComplexArray,
    IntArray,
    as_array,
    choice,
    count,
    native_complex,
    quantity,
    require,
)
from cobeam.network import Network, serving_mask
from cobeam.problem import MAX_USERS, Shape, antenna_count
from cobeam.ran import fapi
from cobeam.ran.oran.control_plane import ControlPlane
from cobeam.ran.oran.radio_unit import Q15, RadioUnit, checked_units

FORMATS = ("oran-11", "oran-1", "fapi-q15", "fapi-fp16")


class _Station(NamedTuple):
    """As the core reads it."""

    antennas: int
    power: float
    carrier: int
    """0 for as many resource blocks as the subbands have."""
    full_scale: int


class Packer:
    """Takes the arguments of `Encoder`. It numbers frames and beams, so it has a state.

    The core rounds and packs. This sets it up, and says why a precoder is refused.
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
        self._net, self._antennas = net, antenna_count(net)
        slot = quantity("slot", slot, positive=True)
        bits, self._prbs = count("bits", bits, 2, 16), count("prbs", prbs, most=255)
        self.is_oran = choice("format", format, FORMATS).startswith("oran")
        listed = checked_units(units, len(net.antennas))
        self._arguments = net, format, bits, prbs, slot, None if units is None else listed
        self._ports: list[int] = [int(antennas) for antennas in net.antennas]
        scales = [(unit.carrier or 0, unit.full_scale) for unit in listed]
        if not self.is_oran:  # the stack reads the matrices, not the radio unit
            bits, scales = 16, [(0, Q15 if format == "fapi-q15" else 1)] * len(listed)
        self._stations = [
            _Station(antennas, float(power), *scale)
            for antennas, power, scale in zip(self._ports, net.power, scales, strict=True)
        ]
        self._core = _core.Packer(self._stations, bits, format == "fapi-fp16", self._prbs)
        self._control_plane: ControlPlane | None = None
        if self.is_oran:
            extension = int(format.removeprefix("oran-"))
            self._control_plane = ControlPlane(
                self._core, extension, listed, self._ports, bits, self._prbs, slot
            )
        self._prepared: set[tuple[int, int, int]] = set()

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy goes on from the same numbers."""
        return Packer, self._arguments, {"numbering": self._core.numbering}

    def __setstate__(self, state: dict[str, bytes]) -> None:
        self._core.numbering = state["numbering"]

    def largest_payload(self, shape: Shape, most_layers: int = MAX_USERS) -> int:
        """The bytes when every station sends to all whom it serves, up to `most_layers`.

        Refuses a shape that could not always be sent.
        """
        users = serving_mask(self._net, shape.users).sum(axis=0) * (self._net.power > 0)
        layers = np.minimum(users * shape.streams, most_layers)
        return self._size(shape.subbands, shape.users, shape.streams, layers)

    def stage(self, shape: Shape, most_layers: int = MAX_USERS) -> _core.Encoder:
        """The encoder stage of an engine.

        It takes all the memory for precoders of up to the users of `shape`, and refuses as
        `largest_payload` does. It shares its numbering and memory with the other methods, so only
        one thread at a time may use any of them.
        """
        self.largest_payload(shape, most_layers)
        if self._control_plane:
            self._control_plane.prepare(shape.subbands)
        return self._core.stage(shape.subbands, shape.users, shape.streams)

    def pack(self, precoder: ArrayLike, slot: int) -> bytes:
        """What is refused leaves the numbering as it was."""
        beams = self._checked(precoder)
        if not beams.size:
            return b""
        subbands, _, users, streams = beams.shape
        if (subbands, users, streams) not in self._prepared:
            self._size(subbands, users, streams, np.zeros(len(self._stations), np.int64))
            if self._control_plane:
                self._control_plane.prepare(subbands)
            self._prepared.add((subbands, users, streams))
        payload = self._core.pack(beams, slot)
        if payload is None:  # one of these two raises, with the reason
            require("precoder", beams, np.isfinite(beams), "finite")
            self._size(subbands, users, streams, self._core.layers_sent())
        assert payload is not None
        return payload

    def quantise(self, precoder: ArrayLike) -> ComplexArray:
        """What the stations would transmit, in the precoder's own shape and units."""
        beams = self._checked(precoder)
        if not beams.size:
            return np.zeros(np.shape(precoder), complex)
        self._check_carriers(len(beams))
        result = self._core.quantise(beams)
        if result is None:
            require("precoder", beams, np.isfinite(beams), "finite")
        assert result is not None
        return result.reshape(np.shape(precoder))

    def _size(self, subbands: int, users: int, streams: int, layers: IntArray) -> int:
        """The bytes for so many layers at each station. Refuses what cannot be sent."""
        self._check_carriers(subbands)
        count("users x streams", users * streams, 0, MAX_USERS)
        if self._control_plane:
            return self._control_plane.size(subbands, layers)
        return fapi.size(self._ports, subbands, users, streams, layers)

    def _checked(self, precoder: ArrayLike) -> ComplexArray:
        """As (subbands, antennas, users, streams)."""
        given = as_array("precoder", precoder)
        beams = given[None] if given.ndim == 2 else given
        if beams.ndim not in (3, 4) or beams.shape[1] != self._antennas or not len(beams):
            raise ValueError(
                f"precoder must have shape (subbands, {self._antennas}, users), got {given.shape}"
            )
        return native_complex(beams if beams.ndim == 4 else beams[..., None])

    def _check_carriers(self, subbands: int) -> None:
        """Each must be within one subband of so many."""
        for number, station in enumerate(self._stations):
            if station.carrier and abs(station.carrier - subbands * self._prbs) >= self._prbs:
                raise ValueError(
                    f"station {number} has a carrier of {station.carrier} resource blocks, "
                    f"which {subbands} subbands of {self._prbs} do not match"
                )
