"""The cell-free layout with clustered paths, which vary across tones and in time."""

import numpy as np

from cobeam.arrays import BoolArray, RealArray
from cobeam_hil.scenarios.layouts import Size, cell_free_gain, cell_free_places, distance_squared
from cobeam_hil.traces.paths import (
    CARRIER_FREQUENCY,
    LIGHT_SPEED,
    Paths,
    PathTrace,
    Sampling,
    from_first_arrival,
)
from cobeam_hil.traces.trace import Provenance, Trace

DRIVING = 30 / 3.6
ANTENNAS = 4  # of a station, in a line and half a wavelength apart
_CLUSTERS, _RAYS = 10, 6  # of a link, and of a cluster
_MOST_LINKS = 1 << 16
# The chance of a line of sight is that of TR 38.901's UMi, table 7.4.2-1.
_ALWAYS_IN_SIGHT, _SIGHT_DECAY = 18.0, 36.0  # metres
_RICE_FACTOR_DB = 9.0, 5.0  # mean and deviation
_DELAY_SCALE, _DELAY_SCALE_DECADES = 120e-9, 0.3  # the median over links, and the deviation
_DELAY_STRETCH = 2.5  # clusters are spread this much wider than their power decays
_CLUSTER_SHADOWING_DB = 3.0
# Radians rms: of clusters round the direct line, and of rays round their cluster.
_DEPARTURE_SPREAD = np.radians([25, 8])
_ARRIVAL_SPREAD = np.radians([70, 22])


def street(random: np.random.Generator, size: Size, sampling: Sampling) -> Trace:
    if size.users * size.stations > _MOST_LINKS:
        raise ValueError(
            f"users x stations must be at most the limit of {_MOST_LINKS} for street, "
            f"got {size.users} x {size.stations}"
        )
    stations, users, heading = cell_free_places(random, size)
    squared = distance_squared(users, stations)
    offset = users[:, None] - stations[:, :2]
    bearing = np.arctan2(offset[..., 1], offset[..., 0])
    excess, power, scattered = _clusters(random, np.linalg.norm(offset, axis=-1))
    rays = (*power.shape, _RAYS)

    def angles(direct: RealArray, spread: RealArray) -> RealArray:
        around = random.normal(0, spread[0], (*power.shape, 1)) + random.normal(0, spread[1], rays)
        return direct[..., None, None] + around * scattered[..., None]

    departure = angles(bearing - random.uniform(0, 2 * np.pi, size.stations), _DEPARTURE_SPREAD)
    arrival = angles(bearing + np.pi - heading[:, None], _ARRIVAL_SPREAD)
    # The rays of a direct path are all alike, and add in amplitude.
    phase = 2 * np.pi * random.random(rays)
    phase = np.where(scattered[..., None], phase, phase[..., :1])
    amplitude = np.sqrt(cell_free_gain(squared)[..., None] * power / _RAYS)
    amplitude = np.where(scattered, amplitude, amplitude / np.sqrt(_RAYS))
    across = np.pi * np.arange(ANTENNAS)[:, None, None] * np.sin(departure)[:, :, None]
    gain = amplitude[:, :, None, :, None] * np.exp(1j * (phase[:, :, None] + across))

    per_link = (size.users, size.stations, 1, 1, -1)
    gain = gain.reshape(size.users, size.stations, 1, ANTENNAS, -1).astype(np.complex64)
    delay = np.repeat(np.sqrt(squared)[..., None] / LIGHT_SPEED + excess, _RAYS).reshape(per_link)
    doppler = (DRIVING * CARRIER_FREQUENCY / LIGHT_SPEED * np.cos(arrival)).reshape(per_link)
    return PathTrace(
        Paths(gain, from_first_arrival(delay, gain), doppler, DRIVING),
        Provenance("street", "synthetic", simultaneous=True),
        sampling,
    )


def _clusters(
    random: np.random.Generator, distance: RealArray
) -> tuple[RealArray, RealArray, BoolArray]:
    """As (users, stations, clusters): each cluster's seconds after the first, its fraction of the
    link's power, and whether it is scattered. A line of sight is its link's first cluster."""
    shape = (*distance.shape, _CLUSTERS)
    near = _ALWAYS_IN_SIGHT / np.maximum(distance, _ALWAYS_IN_SIGHT)
    in_sight = random.random(distance.shape) < near + (1 - near) * np.exp(-distance / _SIGHT_DECAY)
    scattered = ~(in_sight[..., None] & (np.arange(_CLUSTERS) == 0))

    lateness = np.sort(random.exponential(_DELAY_STRETCH, shape))
    lateness -= lateness[..., :1]
    scale = _DELAY_SCALE * 10 ** random.normal(0, _DELAY_SCALE_DECADES, (*distance.shape, 1))
    shadowing = 10 ** (random.normal(0, _CLUSTER_SHADOWING_DB, shape) / 10)
    power = np.exp(-lateness * (1 - 1 / _DELAY_STRETCH)) * shadowing * scattered
    rice = 10 ** (random.normal(*_RICE_FACTOR_DB, distance.shape) / 10)
    power[..., 0] += in_sight * rice * power.sum(axis=-1)
    return lateness * scale, power / power.sum(axis=-1, keepdims=True), scattered
