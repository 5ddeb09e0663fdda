"""The network of Liao's chapter 2: cells of a macro station and micro stations."""

import dataclasses

import numpy as np

from cobeam import Network
from cobeam.arrays import ComplexArray
from cobeam_hil.scenarios.fading import rayleigh
from cobeam_hil.scenarios.layouts import hexagon_centres

TARGET = 10**1.5  # the SINR of every user
_SPACING = 2000.0  # metres between the centres of cells


def _hetnet(
    seed: int, cells: int, users: int, antennas: int, rx: int, budgets: list[float], noise: float
) -> tuple[Network, ComplexArray]:
    """Stations and users are uniform in the disc that a cell's hexagon holds."""
    random, stations = np.random.default_rng([seed, 4]), len(budgets)

    def scattered(count: int) -> ComplexArray:
        radius, turn = random.random((2, cells, count))
        offsets: ComplexArray = np.sqrt(radius) * np.exp(2j * np.pi * turn) / 2
        return offsets

    centres = hexagon_centres(cells)[:, None]
    sites = centres + scattered(stations) * (np.arange(stations) > 0)
    distance = _SPACING * np.abs((centres + scattered(users)).reshape(-1, 1) - sites.ravel())
    gain = (200 / distance) ** 3 * 10 ** (0.8 * random.standard_normal(distance.shape))
    amplitude = np.sqrt(gain).repeat(antennas, axis=1)[:, None]
    h = amplitude * rayleigh(random, cells * users, rx, cells * stations * antennas)
    cell = np.arange(cells).repeat(stations)
    serving = np.equal.outer(np.arange(cells).repeat(users), cell)
    return Network([antennas] * len(cell), budgets * cells, noise, cell, serving), h[None]


def for_power(
    seed: int, cells: int, snr: float = 10, stations: int = 20, users: int = 10
) -> tuple[Network, ComplexArray]:
    """Stations of 5 antennas and users of one. `snr` is 1 / noise in dB."""
    budgets = [10.0] + [10**0.5] * (stations - 1)
    net, h = _hetnet(seed, cells, users, 5, 1, budgets, 10 ** (-snr / 10))
    return net, h[:, :, 0]


def for_rate(
    seed: int, cells: int, power: float, stations: int = 10, users: int = 10
) -> tuple[Network, ComplexArray]:
    """Stations of 4 antennas and users of two. `power` is a cell's budget in dB."""
    half = 10 ** (power / 10) / 2
    return _hetnet(seed, cells, users, 4, 2, [half] + [half / (stations - 1)] * (stations - 1), 1)


def at_random(net: Network, share: float, seed: int) -> Network:
    """Each cell keeps its macro station and random others, `share` of its stations in all."""
    rank = np.random.default_rng([seed, 5]).random((net.groups.max() + 1, (net.groups == 0).sum()))
    rank[:, 0] = -1
    on = rank.argsort(axis=1).argsort(axis=1) < round(share * rank.shape[1])
    return dataclasses.replace(net, power=net.power * on.ravel())
