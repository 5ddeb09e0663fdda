"""Reciprocity factors: the downlink over the uplink, for each antenna and tone."""

import numpy as np
from numpy.typing import ArrayLike

from cobeam.arrays import ComplexArray, as_array, require

_RANGE = 1e6


def checked_factors(name: str, factors: ArrayLike, rows: int, antennas: int) -> ComplexArray:
    """As complex64, for a channel of so many `rows`: its subbands times their tones."""
    array = as_array(name, factors, "iufc")
    if array.shape not in ((antennas,), (rows, antennas)):
        raise ValueError(
            f"{name} must have shape ({antennas},) (antennas) or ({rows}, {antennas}) "
            f"(subbands * tones, antennas), got {array.shape}"
        )
    size = np.abs(array)
    expected = f"finite and not zero, with magnitudes from {1 / _RANGE:g} to {_RANGE:g}"
    require(name, array, (size >= 1 / _RANGE) & (size <= _RANGE), expected)
    return np.ascontiguousarray(array, np.complex64)
