"""The cell-free layout with clustered paths that come and go, and clutter near the users."""

from typing import NamedTuple

import numpy as np

from cobeam.arrays import BoolArray, RealArray
from cobeam_hil.scenarios.layouts import Size, cell_free_gain, cell_free_places, distance_squared
from cobeam_hil.traces.paths import (
    CARRIER_FREQUENCY,
    LIGHT_SPEED,
    PRESENT,
    Lives,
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
# Things within these metres of the user scatter this part of each link's power, in so many rays.
_CLUTTER_DISTANCE, _CLUTTER_POWER, _CLUTTER_RAYS = (3.0, 30.0), 0.2, 12
# Metres of the user's way. A cluster is blocked once in the first, and its shadow's edge is as wide
# as the second. Clutter is renewed after four times its distance, and fades over once that.
_BLOCKED_EVERY, _SHADOW_EDGE, _CLUTTER_CYCLE = (10.0, 40.0), (0.3, 1.0), 4
_FOR_EVER = 1e12  # metres


class _Rays(NamedTuple):
    """(users, stations, rays). The last three are those of `Lives`, in metres."""

    phase: RealArray
    departure: RealArray
    arrival: RealArray
    amplitude: RealArray
    delay: RealArray
    nearness: RealArray
    cycle: RealArray
    middle: RealArray
    fade: RealArray


def street(random: np.random.Generator, size: Size, sampling: Sampling, blockage: bool) -> Trace:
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
    delay = np.sqrt(squared)[..., None] / LIGHT_SPEED + excess
    cycle, fade = (random.uniform(*span, power.shape) for span in (_BLOCKED_EVERY, _SHADOW_EDGE))
    middle = cycle * random.uniform(-0.5, 0.5, power.shape)
    if not blockage:
        cycle, middle = np.full(power.shape, _FOR_EVER), np.zeros(power.shape)
    amplitude *= np.sqrt((1 - _CLUTTER_POWER) / (_mean_power(cycle, fade) if blockage else 1))
    of_clusters = amplitude, delay, np.zeros(power.shape), cycle, middle, fade
    far = _Rays(
        *(angle.reshape(*squared.shape, -1) for angle in (phase, departure, arrival)),
        *(values.repeat(_RAYS, axis=-1) for values in of_clusters),
    )
    near = _clutter(random, far, cell_free_gain(squared))
    every = _Rays(
        *(np.concatenate(both, -1)[:, :, None, None] for both in zip(far, near, strict=True))
    )

    across = np.pi * np.arange(ANTENNAS)[:, None] * np.sin(every.departure)
    gain = (every.amplitude * np.exp(1j * (every.phase + across))).astype(np.complex64)
    paths = Paths(
        gain,
        from_first_arrival(every.delay, gain),
        DRIVING * CARRIER_FREQUENCY / LIGHT_SPEED * np.cos(every.arrival),
        DRIVING,
        nearness=every.nearness,
        lives=Lives(every.cycle / DRIVING, every.middle / DRIVING, every.fade / DRIVING),
    )
    return PathTrace(paths, Provenance("street", "synthetic", simultaneous=True), sampling)


def _mean_power(cycle: RealArray, fade: RealArray) -> RealArray:
    """Of a path of gain 1 over its cycle. While it fades, its mean power is 3/8."""
    return PRESENT - 2 * (1 - 3 / 8) * fade / cycle


def _clutter(random: np.random.Generator, far: _Rays, link_gain: RealArray) -> _Rays:
    """Each ray leaves the station like the first cluster, and makes a detour near the user."""
    shape = (*link_gain.shape, _CLUTTER_RAYS)
    distance = random.uniform(*_CLUTTER_DISTANCE, shape)
    phase, arrival, detour = random.uniform(0, 2 * np.pi, (3, *shape))
    cycle = _CLUTTER_CYCLE * distance
    power = link_gain[..., None] * _CLUTTER_POWER / _CLUTTER_RAYS / _mean_power(cycle, distance)
    return _Rays(
        phase,
        far.departure[..., :1] + random.normal(0, _DEPARTURE_SPREAD[1], shape),
        arrival,
        np.sqrt(power),
        far.delay[..., :1] + distance * (1 - np.cos(detour)) / LIGHT_SPEED,
        1 / distance,
        cycle,
        cycle * random.uniform(-0.5, 0.5, shape),
        distance,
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
