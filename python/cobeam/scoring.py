"""Rates and powers of a given precoder, in double precision."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from cobeam import _core
from cobeam.arrays import ComplexArray, RealArray, count
from cobeam.network import Network
from cobeam.problem import checked_pair, describe


def rates(
    net: Network, h: ArrayLike, precoder: ArrayLike, *, tones: int | None = None
) -> RealArray:
    """Each user's bit/s/Hz under `precoder`, averaged over the rows of `h`.

    `h` may have several rows for each subband of the precoder: its tones, side by side. If `tones`
    is given, their number must be that. The precoder is scored as it is, whatever the
    network's budgets and serving mask. With a `phase_error`, signal and interference are their
    mean powers over that error.
    """
    channel, beams, shape = checked_pair(net, h, precoder)
    if tones is not None and count("tones", tones) != shape.tones:
        raise ValueError(
            f"h must have {tones} rows for each of the precoder's {shape.subbands} subbands, "
            f"got {len(channel)}"
        )
    unlimited = dataclasses.replace(net, power=np.ones(len(net.antennas)), serving=None)
    return mean_rates(describe(unlimited, shape, with_phase_error=True), channel, beams)


def mean_rates(
    problem: _core.Problem, h: ComplexArray, precoder: ComplexArray, slots: int | None = None
) -> RealArray:
    """Per user, for arrays that have been checked; with `slots`, for each along the first axis."""
    nats = np.log1p(problem.sinr(h, precoder))
    by_slot = nats if slots is None else nats.reshape(slots, -1, nats.shape[-1])
    result: RealArray = by_slot.mean(axis=-2) / np.log(2)
    return result


def link_power(net: Network, precoder: ComplexArray) -> RealArray:
    """(..., transmitters, users) watts of a (..., subbands, antennas, users, streams) precoder."""
    reals = precoder.view(precoder.real.dtype)
    merged = reals.reshape(*reals.shape[:-4], reals.shape[-4], -1)
    energy = np.einsum("...fi,...fi->...i", merged, merged, dtype=np.float64)
    per_antenna = energy.reshape(*reals.shape[:-4], *reals.shape[-3:]).sum(axis=-1)
    result: RealArray = np.add.reduceat(per_antenna, np.cumsum(net.antennas) - net.antennas, -2)
    return result


def radiated_power(net: Network, precoder: ComplexArray) -> RealArray:
    """Watts per transmitter of one slot's C-contiguous precoder, with its axis of subbands."""
    reals = precoder.view(precoder.real.dtype).reshape(*precoder.shape[:2], -1)
    per_antenna = np.einsum("fmk,fmk->fm", reals, reals).sum(axis=0, dtype=np.float64)
    result: RealArray = np.add.reduceat(per_antenna, np.cumsum(net.antennas) - net.antennas)
    return result
