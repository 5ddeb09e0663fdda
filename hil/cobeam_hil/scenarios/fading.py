"""Rayleigh fading with Doppler, at any slot without running through the ones before."""

from collections.abc import Callable

import numpy as np

from cobeam import Network
from cobeam.arrays import ComplexArray, RealArray
from cobeam_hil.traces.paths import CARRIER_FREQUENCY, LIGHT_SPEED
from cobeam_hil.traces.trace import Provenance, Trace

_PATHS = 12
_WAVELENGTH = LIGHT_SPEED / CARRIER_FREQUENCY


def rayleigh(random: np.random.Generator, *shape: int) -> ComplexArray:
    fading: ComplexArray = random.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)
    return fading


class FadingTrace(Trace):
    """Each coefficient is a sum of paths with Gaussian gains; a user's paths have Clarke's Doppler.

    Subbands and antennas fade independently. `gain` maps times in seconds to the large-scale power
    gain, as (times, users, transmitters).
    """

    def __init__(
        self,
        name: str,
        network: Network,
        gain: Callable[[RealArray], RealArray],
        random: np.random.Generator,
        *,
        subbands: int,
        speed: float,
        slots: int,
        slot: float,
    ) -> None:
        users, antennas = gain(np.zeros(1)).shape[1], int(network.antennas.sum())
        note = f"Rayleigh fading at 3.5 GHz, users moving at {3.6 * speed:.4g} km/h"
        provenance = Provenance(name, "synthetic", simultaneous=True, notes=(note,))
        super().__init__(
            slots, (subbands, users, antennas), np.complex64, provenance, network, slot
        )
        self.gain, self._counts, self._step = gain, network.antennas, slot
        arrival = 2 * np.pi * (np.arange(_PATHS) + random.random((users, _PATHS))) / _PATHS
        self._doppler = 2 * np.pi * speed / _WAVELENGTH * np.cos(arrival)
        paths = random.standard_normal((users, _PATHS, 2 * subbands * antennas), np.float32)
        paths /= np.float32(np.sqrt(2 * _PATHS))
        self._paths = paths.view(np.complex64)

    def _read(self, start: int, stop: int) -> ComplexArray:
        subbands, users, antennas = self.shape
        times = np.arange(start, stop, dtype=np.float64) * self._step
        amplitude = np.repeat(np.sqrt(self.gain(times)), self._counts, -1).astype(np.float32)
        h = np.empty((len(times), *self.shape), np.complex64)
        for user in range(users):
            turns = np.exp(1j * times[:, None, None] * self._doppler[user]).astype(np.complex64)
            # A product per slot, so that its rounding does not depend on the range asked for.
            fading = (turns @ self._paths[user]).reshape(-1, subbands, antennas)
            np.multiply(fading, amplitude[:, None, user], out=h[:, :, user])
        return h
