"""Checks what the caller gave, and scales it into a problem."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cobeam.arrays import (
    ComplexArray,
    IntArray,
    RealArray,
    as_array,
    count,
    non_negative,
    one_or_each,
    quantity,
    require,
)
from cobeam.network import Network, noise_per_user, serving_mask
from cobeam.problem import antenna_count
from cobeam.swipt.harvester import Harvester
from cobeam.swipt.problem import Problem

_MOST_ENTRIES = 2**26  # heads x (2 x users x streams)^2
_MOST_SNR = 1e15


class Given(NamedTuple):
    problem: Problem
    unit: RealArray  # root watts per antenna
    hub_power: float
    weights: RealArray
    streams: int
    hub_streams: int
    harvester: Harvester
    energy_channels: ComplexArray
    demands: RealArray  # watts out
    needed: RealArray  # watts in
    demanding: IntArray  # the harvesters that are in the problem

    def harvested(self, precoder: ComplexArray) -> RealArray:
        received = np.tensordot(self.energy_channels, precoder, 1)
        return self.harvester.harvested((np.abs(received) ** 2).sum(axis=(1, 2, 3)))


def checked(
    net: Network,
    h: ArrayLike,
    groups: ArrayLike,
    energy_channels: ArrayLike | None,
    energy_min: ArrayLike,
    fronthaul_channels: ArrayLike,
    fronthaul_power: float,
    fronthaul_noise: ArrayLike,
    weights: ArrayLike | None = None,
    streams: int | None = None,
    fronthaul_streams: int | None = None,
    harvester: Harvester | None = None,
) -> Given:
    antennas, heads = antenna_count(net), len(net.antennas)
    if net.groups.any():
        raise ValueError("net must be coherent for swipt: its heads send each message together")
    harvester = Harvester() if harvester is None else harvester
    if not isinstance(harvester, Harvester):
        raise ValueError(f"harvester must be a swipt.Harvester, got {type(harvester).__name__}")
    channels = _channels("h", h, "users", antennas)
    users, rx, _ = channels.shape
    energy = np.zeros((0, 1, antennas), complex)
    if energy_channels is not None and as_array("energy_channels", energy_channels).size:
        energy = _channels("energy_channels", energy_channels, "harvesters", antennas)
    demands = non_negative("energy_min", 0 if energy_min is None else energy_min)
    if energy_channels is None and demands.any():
        raise ValueError("energy_min needs energy_channels")
    demands = one_or_each("energy_min", demands, len(energy), "harvesters")
    needed = harvester.needed(demands)

    links = _links(fronthaul_channels, heads)
    hub_power = quantity("fronthaul_power", fronthaul_power)
    noise = one_or_each("fronthaul_noise", fronthaul_noise, heads, "heads")
    require("fronthaul_noise", noise, noise > 0, "positive")
    message = 1 + _groups(groups, users)
    worth = one_or_each(
        "weights",
        1 if weights is None else weights,
        message.max() + 1,
        "messages, the broadcast first",
    )
    streams = rx if streams is None else count("streams", streams, most=rx)
    most = min(links.shape[1:])
    hub_streams = (
        min(streams, most)
        if fronthaul_streams is None
        else count("fronthaul_streams", fronthaul_streams, most=most)
    )
    if (size := heads * (2 * users * streams) ** 2) > _MOST_ENTRIES:
        raise ValueError(
            f"heads x (2 x users x streams)^2 must be within the limit of {_MOST_ENTRIES}, "
            f"got {size}"
        )

    head = np.arange(heads).repeat(net.antennas)
    unit, demanding = np.sqrt(net.power)[head], np.flatnonzero(needed)
    channels = channels * unit / np.sqrt(noise_per_user(net, users))[:, None, None]
    links = links * np.sqrt(hub_power / noise)[:, None, None]
    for name, scaled in (("h", channels), ("fronthaul_channels", links)):
        if not np.abs(scaled).max() < np.sqrt(_MOST_SNR):
            raise ValueError(f"{name}, power and noise must give an SNR below {_MOST_SNR:g}")
    # Every user receives the broadcast, and then its group's message.
    user, message = np.tile(np.arange(users), 2), np.append(np.zeros(users, np.int64), message)
    allowed = np.zeros((len(worth), heads), bool)
    np.logical_or.at(allowed, message, serving_mask(net, users)[user])
    wanted = worth > 0 if worth.any() else np.arange(len(worth)) == 0  # one must carry the energy
    order = np.argsort(message, kind="stable")
    order = order[worth[message[order]] > 0]
    problem = Problem(
        channels[user[order]],
        message[order],
        links,
        energy[demanding] * unit / np.sqrt(needed[demanding])[:, None, None],
        head,
        worth / (worth.max() or 1),
        allowed.T & wanted & (net.power > 0)[:, None],
    )
    return Given(
        problem,
        unit,
        hub_power,
        worth,
        streams,
        hub_streams,
        harvester,
        energy,
        demands,
        needed,
        demanding,
    )


def _channels(name: str, value: ArrayLike, rows: str, antennas: int) -> ComplexArray:
    array = as_array(name, value)
    if array.ndim not in (2, 3) or array.shape[-1] != antennas or not array.size:
        raise ValueError(
            f"{name} must have shape ({rows}, rx, {antennas}) or ({rows}, {antennas}) for this "
            f"network's {antennas} antennas, got {array.shape}"
        )
    require(name, array, np.isfinite(array), "finite")
    return array.astype(complex).reshape(len(array), -1, antennas)


def _links(value: ArrayLike, heads: int) -> ComplexArray:
    array = as_array("fronthaul_channels", value)
    if array.ndim != 3 or len(array) != heads or not array.size:
        raise ValueError(
            f"fronthaul_channels must have shape ({heads}, head antennas, hub antennas) for this "
            f"network's {heads} heads, got {array.shape}"
        )
    require("fronthaul_channels", array, np.isfinite(array), "finite")
    return array.astype(complex)


def _groups(value: ArrayLike, users: int) -> IntArray:
    array = as_array("groups", value, "iuf")
    if array.shape != (users,):
        raise ValueError(f"groups must have shape ({users},), one per user, got {array.shape}")
    require(
        "groups",
        array,
        (array >= 0) & (array < 2**31) & (array == np.floor(array)),
        "whole numbers from 0",
    )
    present = np.unique(array)
    if (gaps := present != np.arange(len(present))).any():
        raise ValueError(f"groups must leave none empty, but group {gaps.argmax()} has no user")
    return array.astype(np.int64)
