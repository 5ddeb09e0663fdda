"""The stations' oscillators, whose phases wander apart."""

import numpy as np

from cobeam import Network
from cobeam.arrays import ComplexArray, RealArray

_WAVES, _HERTZ = 16, (0.5, 5.0)  # a station's phase is a sum of such sinusoids


class StationClocks:
    def __init__(self, net: Network, degrees_rms: float, slot: float, seed: int) -> None:
        self._antennas, self._drift = net.antennas, np.radians(degrees_rms)
        random, waves = np.random.default_rng([seed, 4]), (len(net.antennas), _WAVES)
        self._cycles_a_slot = random.uniform(*_HERTZ, waves) * slot
        self._cycles_at_start = random.random(waves)

    def phases(self, first: int, slots: int) -> RealArray:
        """(slots, stations) radians."""
        cycles = np.arange(first, first + slots)[:, None, None] * self._cycles_a_slot
        waves = np.cos(2 * np.pi * (cycles + self._cycles_at_start))
        phases: RealArray = self._drift * np.sqrt(2 / _WAVES) * waves.sum(axis=-1)
        return phases

    def radiated(self, first: int, precoders: ComplexArray) -> ComplexArray:
        """Consecutive slots' precoders as the stations radiate them."""
        if not self._drift:
            return precoders
        phases = np.repeat(self.phases(first, len(precoders)), self._antennas, 1)
        turns = np.exp(1j * phases).astype(precoders.dtype)
        turned: ComplexArray = precoders * turns.reshape(
            len(turns), 1, -1, *[1] * (precoders.ndim - 3)
        )
        return turned
