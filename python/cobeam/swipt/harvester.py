"""The circuit that turns received radio power into stored power."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cobeam.arrays import RealArray, non_negative, quantity, require


@dataclass(frozen=True)
class Harvester:
    """A logistic curve that is zero up to `sensitivity` and nears `saturation`, both in watts."""

    saturation: float = 37.5e-3
    sensitivity: float = 0.08e-3
    steepness: float = 116.0
    """Per watt."""
    offset: float = 2.3

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            quantity(name, value, positive=name in ("saturation", "steepness"))
        if abs(self._knee) > 500:
            raise ValueError(
                f"offset - steepness * sensitivity must be within 500, got {self._knee}"
            )

    @property
    def _knee(self) -> float:
        return self.offset - self.steepness * self.sensitivity

    def harvested(self, received: ArrayLike) -> RealArray:
        """Watts out for watts in."""
        above = self.steepness * np.maximum(
            non_negative("received", received) - self.sensitivity, 0
        )
        result: RealArray = self.saturation * -np.expm1(-above) / (1 + np.exp(self._knee - above))
        return result

    def needed(self, energy_min: ArrayLike) -> RealArray:
        """The least watts in for watts out."""
        share = non_negative("energy_min", energy_min) / self.saturation
        limit = f"below the harvester's saturation of {self.saturation:g} W"
        require("energy_min", share * self.saturation, share < 1, limit)
        above = np.log1p(share * np.exp(self._knee)) - np.log1p(-share)
        return np.where(share > 0, self.sensitivity + above / self.steepness, 0)
