"""What can happen to the messages between a radio and its controller."""

from dataclasses import dataclass

import numpy as np

from cobeam.arrays import RealArray

_REORDERED_BY = 1.5  # slots
_MOST_FOR_THE_WAY_BACK = 0.75  # of a slot


@dataclass(frozen=True, kw_only=True)
class Faults:
    """For each message, in each direction. Times are seconds."""

    loss: float = 0.0
    delay: float = 0.0
    jitter: float = 0.0
    """The most that is added to the delay, uniformly."""
    reorder: float = 0.0
    """The share of messages that the next one overtakes."""

    def __post_init__(self) -> None:
        for name in ("loss", "reorder"):
            if not 0 <= getattr(self, name) <= 1:
                raise ValueError(f"{name} must be from 0 to 1, got {getattr(self, name)}")


class FaultyLink:
    """Gives each slot the same fate, wherever its controller runs. Times are nanoseconds."""

    def __init__(self, faults: Faults, period: int, seed: int) -> None:
        self._faults, self._period, self._random = faults, period, np.random.default_rng([seed, 2])
        self.is_perfect = faults == Faults()
        self.way_back = min(1e9 * (faults.delay + faults.jitter), _MOST_FOR_THE_WAY_BACK * period)
        """What a radio keeps free in each slot for an answer's delay."""

    def draw(self, slots: int) -> tuple[RealArray, RealArray]:
        """The delays of the next requests, and of their answers; infinite for one that is lost."""
        faults = self._faults
        lost, spread, overtaken = self._random.random((slots, 2, 3)).T
        delays = 1e9 * (faults.delay + faults.jitter * spread)
        delays += (overtaken < faults.reorder) * _REORDERED_BY * self._period
        outward, backward = np.where(lost < faults.loss, np.inf, delays.round())
        return outward, backward
