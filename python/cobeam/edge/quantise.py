"""Rounds beam weights to what a fronthaul carries, within the budgets.

A weight of 1 is full scale: the amplitude at which one antenna would radiate its station's budget.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cobeam.arrays import ComplexArray, IntArray, RealArray

Rounding = Callable[[RealArray], RealArray]
_FULL = 2**15
_TRIES = 4


class Quantised(NamedTuple):
    """Arrays are (subbands, layers, antennas, 2), with the real part first."""

    values: RealArray
    codes: NDArray[Any]
    """Mantissas, Q15 numbers or half-precision numbers."""
    exponents: IntArray | None = None
    """(subbands, layers, stations)."""


Format = Callable[[RealArray, Rounding], Quantised]


def q15(weights: RealArray, rounding: Rounding) -> Quantised:
    codes = rounding(weights * _FULL).clip(-_FULL, _FULL - 1)
    return Quantised(codes / _FULL, codes.astype("<i2"))


def half(weights: RealArray, rounding: Rounding) -> Quantised:
    step = np.ldexp(1.0, np.maximum(np.frexp(weights)[1], -13) - 11)
    values = rounding(weights / step) * step
    return Quantised(values, values.astype("<f2"))


def block_floating_point(antennas: IntArray, bits: int) -> Format:
    """A station's antennas share an exponent, and mantissa x 2^exponent is a Q15 number."""
    top = 2 ** (bits - 1)

    def quantise(weights: RealArray, rounding: Rounding) -> Quantised:
        peaks = np.maximum.reduceat(np.abs(weights).max(axis=3), np.cumsum(antennas) - antennas, 2)
        exponents = np.frexp(peaks * _FULL / (top - 0.5))[1].clip(0, 16 - bits).astype(np.int64)
        step = np.ldexp(1 / _FULL, exponents).repeat(antennas, axis=2)[..., None]
        codes = rounding(weights / step).clip(-top, top - 1)
        return Quantised(codes * step, codes.astype(np.int64), exponents)

    return quantise


def within_budgets(weights: ComplexArray, antennas: IntArray, form: Format) -> Quantised:
    """Rounds (subbands, layers, antennas) weights to the nearest.

    If that breaks a budget, all are scaled down alike. Rounding towards zero is the last resort.
    """
    parts = np.stack([weights.real, weights.imag], axis=-1).astype(float)

    def highest_load(values: RealArray) -> float:
        per_antenna = np.einsum("flmc,flmc->m", values, values)
        return float(np.add.reduceat(per_antenna, np.cumsum(antennas) - antennas).max()) * (
            1 + 1e-6
        )

    parts /= np.sqrt(max(highest_load(parts), 1))
    for attempt in range(_TRIES):
        found = form(parts, np.rint)
        if (load := highest_load(found.values)) <= 1:
            return found
        parts /= load ** ((1 + attempt) / 2) * (1 + 1e-5)
    return form(parts, np.trunc)
