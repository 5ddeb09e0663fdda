"""Rates and powers of a given precoder, in double precision."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from cobeam import _core
from cobeam._arrays import ComplexArray, RealArray
from cobeam._problem import checked_channel, checked_precoder, describe
from cobeam.network import Network


def rates(net: Network, h: ArrayLike, precoder: ArrayLike) -> RealArray:
    """Each user's bit/s/Hz under `precoder`, averaged over subbands.

    The precoder is scored as it is, whatever the network's budgets and serving mask.
    """
    channel, _ = checked_channel(net, h)
    subbands, users, _ = channel.shape
    beams = checked_precoder("precoder", precoder, channel)
    unlimited = dataclasses.replace(net, power=np.ones(len(net.antennas)), serving=None)
    return mean_rates(describe(unlimited, subbands, users), channel, beams)


def mean_rates(problem: _core.Problem, h: ComplexArray, precoder: ComplexArray) -> RealArray:
    """Per user, for arrays that have been checked, with any axes before the subbands kept."""
    nats = np.log1p(problem.sinr(h, precoder)).reshape(h.shape[:-1])
    result: RealArray = nats.mean(axis=-2) / np.log(2)
    return result


def radiated_power(net: Network, precoder: ComplexArray) -> RealArray:
    """Watts per transmitter of a C-contiguous (..., subbands, antennas, users) precoder."""
    reals = precoder.view(precoder.real.dtype)
    per_antenna = np.einsum("...mk,...mk->...m", reals, reals).sum(axis=-2, dtype=np.float64)
    result: RealArray = np.add.reduceat(per_antenna, np.cumsum(net.antennas) - net.antennas, -1)
    return result
