"""The network of Servetnyk and Fung: seven sectors, with users at their edges."""

import numpy as np

from cobeam import Network
from cobeam.arrays import BoolArray, ComplexArray
from cobeam.underlay import nearest_neighbours
from cobeam_hil.scenarios.fading import rayleigh
from cobeam_hil.scenarios.layouts import hexagon_centres

LEAKAGE = 1e-4
_STATIONS = np.sqrt(3) * hexagon_centres(7)  # in sector radii


def sectors(seed: int, users: int = 3, antennas: int = 4) -> tuple[Network, ComplexArray]:
    """`users` are per sector. At the edge, one antenna receives 1e-4 W of a station's watt."""
    random, shape = np.random.default_rng([seed, 6]), (len(_STATIONS), users)
    offsets = random.uniform(0.8, 1, shape) * np.exp(2j * np.pi * random.random(shape))
    distance = np.abs((_STATIONS[:, None] + offsets).reshape(-1, 1) - _STATIONS).repeat(antennas, 1)
    shadowing = 10 ** (np.sqrt(10) * random.standard_normal(distance.shape) / 10)
    amplitude = np.sqrt(1e-4 * distance**-3.76 * shadowing)[:, None]
    h = amplitude * rayleigh(random, len(distance), 2, distance.shape[1])
    return Network([antennas] * len(_STATIONS), 1, 10**-3.3, "noncoherent"), h[None]


def neighbours(count: int) -> BoolArray:
    return nearest_neighbours(np.stack([_STATIONS.real, _STATIONS.imag], axis=1), count)
