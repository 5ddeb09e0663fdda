"""From a precoder to the messages of every station, laid out as in a fronthaul answer."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cobeam.arrays import (
    ComplexArray,
    IntArray,
    RealArray,
    as_array,
    choice,
    count,
    native_complex,
    quantity,
    require,
)
from cobeam.edge import fapi, quantise
from cobeam.edge.oran import ControlPlane
from cobeam.edge.quantise import Quantised
from cobeam.edge.radio_unit import Q15, RadioUnit, checked_units
from cobeam.network import Network, serving_mask
from cobeam.problem import MAX_USERS, Shape, antenna_count

FORMATS = ("oran-11", "oran-1", "fapi-q15", "fapi-fp16")
_LARGEST_WEIGHT = 1e12  # whose square single precision can still add up


class _Group(NamedTuple):
    """Neighbouring stations that are alike."""

    stations: slice
    columns: slice
    """Their antennas, among all."""
    unit: RadioUnit
    """The first's."""
    writer: ControlPlane | fapi.Matrices


class Packer:
    """Takes the arguments of `Encoder`. It numbers frames and beams, so it has a state."""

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
        self._format: quantise.Format = quantise.BlockFloatingPoint(bits if self.is_oran else 16)
        if format == "fapi-fp16":
            self._format = quantise.HalfPrecision()
        if not self.is_oran:  # the stack reads the matrices, not the radio unit
            one = Q15 if format == "fapi-q15" else 1
            listed = [replace(unit, carrier=None, full_scale=one) for unit in listed]

        def kind(station: int) -> tuple[object, ...]:
            unit = listed[station]
            return net.antennas[station], unit.mtu, unit.carrier, unit.full_scale, unit.vlan is None

        self._groups, starts = [], [0, *np.cumsum(net.antennas).tolist()]
        for _, members in itertools.groupby(range(len(listed)), kind):
            first, *others = members
            stations, antennas = range(first, first + 1 + len(others)), int(net.antennas[first])
            own = slice(first, stations.stop)
            writer: ControlPlane | fapi.Matrices
            if self.is_oran:
                extension = int(format.removeprefix("oran-"))
                writer = ControlPlane(extension, stations, listed[own], antennas, bits, prbs, slot)
            else:
                writer = fapi.Matrices(stations, antennas, "<i2" if format == "fapi-q15" else "<f2")
            columns = slice(starts[first], starts[stations.stop])
            self._groups.append(_Group(own, columns, listed[first], writer))

    def largest_payload(self, shape: Shape, most_layers: int = MAX_USERS) -> int:
        """The bytes when every station sends to all whom it serves, up to `most_layers`.

        Refuses a shape that could not always be sent.
        """
        users = serving_mask(self._net, shape.users).sum(axis=0) * (self._net.power > 0)
        for group in self._groups:
            self._shares(group, shape.subbands)
        layers = np.minimum(users * shape.streams, most_layers)
        return self._size(shape.subbands, shape.users, shape.streams, layers)

    def _size(self, subbands: int, users: int, streams: int, layers: IntArray) -> int:
        count("users x streams", users * streams, 0, MAX_USERS)
        if not self.is_oran:
            fapi.check_indices(subbands, users)
        return sum(g.writer.size(subbands, layers[g.stations], streams) for g in self._groups)

    def pack(self, precoder: ArrayLike, slot: int) -> bytes:
        """What is refused leaves the numbering as it was."""
        beams = self._checked(precoder)
        if not beams.size:
            return b""
        subbands, _, users, streams = beams.shape
        rounded = self._rounded(beams)
        sent = [own.energy.max(axis=0) > 0 for own in rounded]
        self._size(subbands, users, streams, np.concatenate(sent).sum(axis=1))
        return b"".join(
            group.writer.pack(own, is_sent, streams, slot).data
            for group, own, is_sent in zip(self._groups, rounded, sent, strict=True)
            if is_sent.any()
        )

    def quantise(self, precoder: ArrayLike) -> ComplexArray:
        """What the stations would transmit, in the precoder's own shape and units."""
        beams = self._checked(precoder)
        result, subbands = np.zeros(beams.shape, complex), len(beams)
        for group, own in zip(
            self._groups, self._rounded(beams) if beams.size else (), strict=False
        ):
            unit = np.sqrt(self._net.power[group.stations] / subbands) / group.unit.full_scale
            parts, entries = own.codes * (own.step * unit[:, None]), _entries(result, group)
            entries.real, entries.imag = parts[0::2], parts[1::2]
        return result.reshape(np.shape(precoder))

    def _checked(self, precoder: ArrayLike) -> ComplexArray:
        """As (subbands, antennas, users, streams)."""
        given = as_array("precoder", precoder)
        beams = given[None] if given.ndim == 2 else given
        if beams.ndim not in (3, 4) or beams.shape[1] != self._antennas or not len(beams):
            raise ValueError(
                f"precoder must have shape (subbands, {self._antennas}, users), got {given.shape}"
            )
        return native_complex(beams if beams.ndim == 4 else beams[..., None])

    def _rounded(self, beams: ComplexArray) -> list[Quantised]:
        subbands, power = len(beams), self._net.power
        reals = beams.view(beams.real.dtype)
        largest = max(float(reals.max()), -float(reals.min()))
        if not largest < np.inf:
            require("precoder", beams, np.isfinite(beams), "finite")
        gains = np.sqrt(subbands / np.where(power > 0, power, np.inf))
        if largest * float(gains.max()) > _LARGEST_WEIGHT:  # far over a budget in any case
            gains *= _LARGEST_WEIGHT / largest / gains.max()
        weights = []
        for group in self._groups:
            entries = np.ascontiguousarray(_entries(beams, group))
            gain = np.empty(entries.shape[1:], reals.dtype)  # in full, for long inner loops
            gain[...] = gains[group.stations, None]
            parts = np.empty((2 * len(entries), *gain.shape), np.float32)
            np.multiply(entries.real, gain, out=parts[0::2])
            np.multiply(entries.imag, gain, out=parts[1::2])
            shares = self._shares(group, subbands)
            weights.append(quantise.Weights(parts, shares, group.unit.full_scale))
        return quantise.within_budgets(weights, self._format)

    def _shares(self, group: _Group, subbands: int) -> RealArray:
        """Of the carrier, for each subband. The last ends where the carrier does."""
        carrier = group.unit.carrier or subbands * self._prbs
        if abs(carrier - subbands * self._prbs) >= self._prbs:
            raise ValueError(
                f"station {group.stations.start} has a carrier of {carrier} resource blocks, which "
                f"{subbands} subbands of {self._prbs} do not match"
            )
        blocks = np.full(subbands, float(self._prbs))
        blocks[-1] += carrier - subbands * self._prbs
        blocks /= carrier
        return blocks


def _entries(beams: ComplexArray, group: _Group) -> ComplexArray:
    """A view of a group's beams as (antennas, subbands, stations, layers)."""
    subbands, _, users, streams = beams.shape
    stations = group.stations.stop - group.stations.start
    own = beams[:, group.columns].reshape(subbands, stations, -1, users * streams)
    return own.transpose(2, 0, 1, 3)
