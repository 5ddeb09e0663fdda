"""Rounds beam weights to what a fronthaul carries, within the budgets.

A weight acts on each resource element. One antenna with a weight of 1 across the whole carrier
would radiate its station's budget. So with F subbands and a budget P, the weight of a precoder's
entry v is v sqrt(F / P), and a station's load is the mean over the carrier of its squared weights.

Arrays are (parts, subbands, stations, layers), or end so. The parts are each antenna's real and
imaginary part in turn. They come first so that NumPy's inner loops are long.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cobeam.arrays import RealArray

Singles = NDArray[np.float32]
Rounding = Callable[..., Singles]
_TRIES = 4
_EPSILON = float(np.finfo(np.float32).eps)
_MARGIN = 1e-6  # of a budget, for whoever adds the powers up in another order
_SHORT_OF = 1 - 1e-5  # keeps a product in single precision below the bound that it was given
# Room is left for so many standard deviations of what rounding adds to a load, so that the first
# try seldom fails; but no more than this share of a budget.
_DEVIATIONS, _MOST_ROOM = 3, 0.005
_POWERS_OF_TWO = 2 ** np.arange(16, dtype=np.float32)


class Weights(NamedTuple):
    """Of some stations that are alike."""

    parts: Singles
    shares: RealArray
    """The share of the carrier that each subband takes."""
    full_scale: int


class Quantised(NamedTuple):
    codes: Singles
    """Mantissas, or numbers that half precision holds exactly."""
    exponents: NDArray[np.int32]
    step: Singles
    """Over the full scale, this is the weight that a code of 1 stands for."""
    energy: Singles
    """The sum of the squared weights of a station's antennas."""


class BlockFloatingPoint:
    """A station's antennas share an exponent, and mantissa x 2^exponent fits 16 bits.

    With mantissas of 16 bits, these are plain integers.
    """

    variance = 1 / 12  # of the rounding of a code

    def __init__(self, bits: int) -> None:
        self._top = (2 ** (bits - 1) - 0.5) * _SHORT_OF
        self.largest: float = self._top * 2 ** (16 - bits) * _SHORT_OF

    def exponents(self, peaks: Singles) -> NDArray[np.int32]:
        exponents: NDArray[np.int32] = np.frexp(np.maximum(peaks / self._top, 0.5))[1]
        return exponents

    def round(self, numbers: Singles, rounding: Rounding) -> Singles:
        return rounding(numbers, out=numbers)


class HalfPrecision:
    variance, largest = 0.0, 65504.0  # its rounding is relative, and slight

    def exponents(self, peaks: Singles) -> NDArray[np.int32]:
        return np.zeros(peaks.shape, np.int32)

    def round(self, numbers: Singles, rounding: Rounding) -> Singles:
        # Eleven significant bits, and below 2^-14 a fixed step.
        step: Singles = np.ldexp(np.float32(1), np.maximum(np.frexp(numbers)[1], -13) - 11)
        return rounding(numbers / step) * step


Format = BlockFloatingPoint | HalfPrecision


def within_budgets(groups: Sequence[Weights], form: Format) -> list[Quantised]:
    """Rounds to the nearest.

    If that would break a budget, all weights are scaled down alike, and rounding towards zero is
    the last resort. A subband with a weight beyond the format's range is scaled down at all
    stations alike, which keeps its nulls where clipping would not.
    """
    rounders = [_Rounder(group, form) for group in groups]
    excess = np.max([rounder.excess for rounder in rounders], axis=0)
    load = max(rounder.load(rounder.energy) for rounder in rounders)
    gain = 1 / np.maximum(excess, np.sqrt(max(load, 1)), dtype=float)[:, None, None]
    load = max(rounder.choose_exponents(gain) for rounder in rounders)
    gain /= np.sqrt(np.clip(load, 1, 1 + _MOST_ROOM))
    for attempt in range(_TRIES):
        found = [rounder.round(gain, np.rint) for rounder in rounders]
        load = max(rounder.load(own.energy) for rounder, own in zip(rounders, found, strict=True))
        if load <= 1:
            return found
        gain *= _SHORT_OF / load ** ((1 + attempt) / 2)
    return [rounder.round(gain, np.trunc) for rounder in rounders]


class _Rounder:
    """Works on one group. A `gain` has a factor for each subband."""

    def __init__(self, weights: Weights, form: Format) -> None:
        self._parts, shares, self._full_scale = weights
        self._form, self.energy = form, _energy(self._parts)
        # A budget must hold on the carrier, and in the model, whose subbands are all as wide.
        self._shares = np.stack([shares, np.full(len(shares), 1 / len(shares))])
        self._peaks = np.maximum(self._parts.max(axis=0), -self._parts.min(axis=0))
        self.excess = self._peaks.max(axis=(1, 2)) * (self._full_scale / form.largest)

    def load(self, energy: Singles) -> float:
        """The highest, rounded up."""
        return self._highest(self._mean(energy))

    def choose_exponents(self, gain: RealArray) -> float:
        """They serve for any lower gain too. Returns a load that rounding will seldom exceed."""
        self._exponents = self._form.exponents(self._peaks * _single(gain * self._full_scale))
        self._step = _POWERS_OF_TWO.take(self._exponents)
        energy = self.energy * _single(gain**2)
        variance = self._step**2 * (self._form.variance / self._full_scale**2)  # of each part
        # An error e in a part w adds e^2 + 2 w e to the energy.
        spread = 2 * np.sqrt(self._mean(energy * variance) / len(energy))
        return self._highest(
            self._mean(energy + len(self._parts) * variance) + _DEVIATIONS * spread
        )

    def round(self, gain: RealArray, rounding: Rounding) -> Quantised:
        numbers = self._parts * (_single(gain * self._full_scale) / self._step)
        codes = self._form.round(numbers, rounding)
        energy = _energy(codes)
        energy *= (self._step / self._full_scale) ** 2
        return Quantised(codes, self._exponents, self._step, energy)

    def _mean(self, values: Singles) -> RealArray:
        """Over the subbands in both ways, and summed over the layers: (2, stations)."""
        by_layer = self._shares @ values.reshape(len(values), -1).astype(float)
        means: RealArray = by_layer.reshape(2, *values.shape[1:]).sum(axis=2)
        return means

    def _highest(self, loads: RealArray) -> float:
        return float(loads.max()) * (1 + _MARGIN + (len(self._parts) + 4) * _EPSILON)


def _single(numbers: RealArray) -> Singles:
    return numbers.astype(np.float32)


def _energy(parts: Singles) -> Singles:
    energy: Singles = np.einsum("p...,p...->...", parts, parts)
    return energy
