"""Where the stations and users of each built-in scenario stand."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cobeam import Network
from cobeam.arrays import ComplexArray, RealArray
from cobeam_hil.traces.paths import CARRIER_NOISE

_SIDE, _HEIGHT = 400.0, 10.0  # metres, of the cell-free square and its stations


class Size(NamedTuple):
    stations: int
    users: int
    subbands: int
    positions: RealArray | None = None
    """Of the stations, in metres: x, y and perhaps the height."""

    def placed(self, usual: ComplexArray) -> ComplexArray:
        """The stations as points of the plane."""
        return usual if self.positions is None else self.positions[:, 0] + 1j * self.positions[:, 1]


class Layout(NamedTuple):
    network: Network
    gain: Callable[[RealArray], RealArray]
    """Seconds to power gains, as (times, users, transmitters)."""


def hexagon_centres(count: int) -> ComplexArray:
    """The points of a triangular grid of unit spacing that are nearest to the origin."""
    steps = np.arange(-count, count + 1)
    grid: ComplexArray = (steps[:, None] + steps * np.exp(1j * np.pi / 3)).ravel()
    return grid[np.lexsort((np.angle(grid).round(9), np.abs(grid).round(9)))[:count]]


def _in_ring(random: np.random.Generator, points: int, inner: float, outer: float) -> ComplexArray:
    radius = np.sqrt(random.uniform(inner**2, outer**2, points))
    places: ComplexArray = radius * np.exp(2j * np.pi * random.random(points))
    return places


def _fixed(gain: RealArray) -> Callable[[RealArray], RealArray]:
    return lambda times: np.broadcast_to(gain, (len(times), *gain.shape))


def cell_free(random: np.random.Generator, size: Size, speed: float, antennas: int = 4) -> Layout:
    """Access points of 1 W at 10 m, on a grid over a 400 m square, in one sync group.

    Users walk straight and turn back at the edges. The noise is that of 100 MHz at a noise figure
    of 9 dB, shared among the subbands.
    """
    stations, start, heading = cell_free_places(random, size)
    corner, side = _area(size)
    velocity = speed * np.stack([np.cos(heading), np.sin(heading)], -1)

    def gain(times: RealArray) -> RealArray:
        place = (
            corner
            + side
            - np.abs((start - corner + times[:, None, None] * velocity) % (2 * side) - side)
        )
        return cell_free_gain(distance_squared(place, stations))

    return Layout(Network([antennas] * size.stations, 1.0, CARRIER_NOISE / size.subbands), gain)


def cell_free_places(
    random: np.random.Generator, size: Size
) -> tuple[RealArray, RealArray, RealArray]:
    """The stations' (x, y, height) and the users' (x, y) in metres, and the users' headings."""
    columns = int(np.ceil(np.sqrt(size.stations)))
    row, column = np.divmod(np.arange(size.stations), columns)
    stations = _SIDE * np.stack([(column + 0.5) / columns, (row + 0.5) / (row[-1] + 1)], -1)
    stations = stations if size.positions is None else size.positions
    if stations.shape[1] == 2:
        stations = np.column_stack([stations, np.full(len(stations), _HEIGHT)])
    corner, side = _area(size)
    users = corner + random.uniform(0, side, (size.users, 2))
    return stations, users, random.uniform(0, 2 * np.pi, size.users)


def _area(size: Size) -> tuple[RealArray, RealArray]:
    """The corner and the sides of the users' rectangle. Round stations that have been placed, it
    leaves half the usual distance from one to the next.
    """
    if size.positions is None:
        return np.zeros(2), np.full(2, _SIDE)
    sites = np.unique(size.positions[:, :2], axis=0)
    apart = np.sort(np.linalg.norm(sites[:, None] - sites, axis=-1), axis=1)
    border = float(np.median(apart[:, 1])) / 2 if len(sites) > 1 else _SIDE / 2
    return sites.min(axis=0) - border, np.ptp(sites, axis=0) + 2 * border


def distance_squared(users: RealArray, stations: RealArray) -> RealArray:
    """From (..., users, 2) on the ground to the raised stations, as (..., users, stations)."""
    squared: RealArray = ((users[..., None, :] - stations[:, :2]) ** 2).sum(-1) + stations[
        :, 2
    ] ** 2
    return squared


def cell_free_gain(squared_distance: RealArray) -> RealArray:
    """The power gain for a path loss of 30.5 + 36.7 log10(d) dB at d metres."""
    gain: RealArray = 10**-3.05 * squared_distance ** (-3.67 / 2)
    return gain


def small_cell(random: np.random.Generator, size: Size, speed: float) -> Layout:
    """Vu, Tran and Juntti: a macro station and small cells 200 to 500 m from it, noncoherent."""
    small = size.stations - 1
    stations = size.placed(np.append(0, _in_ring(random, small, 200, 500)))
    distance = np.abs(stations[0] + _in_ring(random, size.users, 0, 500)[:, None] - stations)
    noise = 10**-20.4 * 1e6 / size.subbands  # -174 dBm/Hz over 1 MHz
    network = Network([8] + [2] * small, [10] + [1] * small, noise, "noncoherent")
    return Layout(network, _fixed(np.maximum(distance, 1) ** -5.0))


def multicell(random: np.random.Generator, size: Size, speed: float) -> Layout:
    """Weeraddana et al.: cells of 4 antennas, 1.5 radii apart, with 8 dB SNR at their edge."""
    radius = 10 ** ((45 - 8) / 40)
    corners = np.exp(2j * np.pi * np.arange(size.stations) / size.stations)
    stations = size.placed(corners * 0.75 * radius / np.sin(np.pi / max(size.stations, 2)))
    cell = np.arange(size.users) * size.stations // size.users
    distance = np.abs(
        (stations[cell] + _in_ring(random, size.users, 1, radius))[:, None] - stations
    )
    network = Network([4] * size.stations, 10**4.5, 1 / size.subbands, "noncoherent", cell)
    return Layout(network, _fixed(np.maximum(distance, 1) ** -4.0))
