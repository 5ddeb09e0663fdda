"""The problem with noise and every budget scaled to 1, and the true worth of a design."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cobeam.arrays import BoolArray, ComplexArray, IntArray, RealArray

HEADROOM = 1 - 1e-10


class Design(NamedTuple):
    beams: ComplexArray
    """(messages, antennas, streams)."""
    hub_beams: ComplexArray
    """(hub antennas, heads, streams)."""


class Reception(NamedTuple):
    """For own amplitudes Y in interference and noise J: Y^H J^-1, and I + Y^H J^-1 Y."""

    filters: ComplexArray
    gain: ComplexArray

    @property
    def nats(self) -> RealArray:
        return np.asarray(np.linalg.slogdet(self.gain).logabsdet).clip(0)


def _reception(own: ComplexArray, others: ComplexArray) -> Reception:
    """Factorises J without forming it, so that a strong interferer cannot drown the noise."""
    rx = own.shape[1]
    noise = np.broadcast_to(np.eye(rx), (len(own), rx, rx))
    upper = np.linalg.qr(np.concatenate([others, noise], axis=2).mT, mode="r")
    root = np.asarray(upper).mT  # J = root root^H
    whiten = np.linalg.inv(root)
    white = whiten @ own
    return Reception(white.conj().mT @ whiten, np.eye(own.shape[2]) + white.conj().mT @ white)


@dataclass(frozen=True)
class Problem:
    channels: ComplexArray
    """(receivers, rx, antennas): each user once for the broadcast and once for its group."""
    message: IntArray
    """Of each receiver, in rising order."""
    fronthaul: ComplexArray
    """(heads, head antennas, hub antennas)."""
    energy: ComplexArray
    """(harvesters, rx, antennas), scaled so that each must receive 1."""
    head: IntArray
    """Of each antenna."""
    weights: RealArray
    allowed: BoolArray
    """(heads, messages)."""

    @cached_property
    def _interferes(self) -> BoolArray:
        """(receivers, messages). The broadcast is decoded first, and then taken out."""
        messages = np.arange(len(self.weights))
        result: BoolArray = (messages != self.message[:, None]) & (messages > 0)
        return result

    @cached_property
    def _first_antennas(self) -> IntArray:
        """Of each head."""
        return np.flatnonzero(np.diff(self.head, prepend=-1))

    def access(self, beams: ComplexArray) -> Reception:
        received = self.channels[:, None] @ beams
        others = (received * self._interferes[..., None, None]).swapaxes(1, 2)
        own = received[np.arange(len(received)), self.message]
        return _reception(own, others.reshape(*others.shape[:2], beams[:, 0].size))

    def links(self, hub_beams: ComplexArray) -> Reception:
        heads = np.arange(len(self.fronthaul))
        received = np.tensordot(self.fronthaul, hub_beams, 1)
        own = received[heads, :, heads]
        received[heads, :, heads] = 0
        return _reception(own, received.reshape(*received.shape[:2], -1))

    def access_rates(self, nats: RealArray) -> RealArray:
        """Each message's worst receiver; infinite for a message that has none."""
        rates = np.full(len(self.weights), np.inf)
        np.minimum.at(rates, self.message, nats)
        return rates

    def link_powers(self, beams: ComplexArray) -> RealArray:
        """(heads, messages)."""
        powers = (beams.real**2 + beams.imag**2).sum(axis=2)
        result: RealArray = np.add.reduceat(powers.T, self._first_antennas)
        return result

    def masked(self, beams: ComplexArray, association: BoolArray) -> ComplexArray:
        result: ComplexArray = beams * association.T[:, self.head, None]
        return result

    def within_budgets(self, beams: ComplexArray) -> ComplexArray:
        load = self.link_powers(beams).sum(axis=1)
        result: ComplexArray = beams / np.sqrt(np.maximum(load / HEADROOM, 1))[self.head, None]
        return result

    def received(self, beams: ComplexArray) -> RealArray:
        result: RealArray = (np.abs(self.energy[:, None] @ beams) ** 2).sum(axis=(1, 2, 3))
        return result

    def energy_gradients(self, beams: ComplexArray) -> ComplexArray:
        """(harvesters, messages, antennas, streams): re <gradient, beams> is twice `received`."""
        result: ComplexArray = 2 * self.energy.conj().mT[:, None] @ (self.energy[:, None] @ beams)
        return result

    def rates(self, design: Design) -> RealArray:
        """The best nats per message that access and fronthaul links carry, by true indicators."""
        access = self.access_rates(self.access(design.beams).nats)
        carried = self.link_powers(design.beams) > 0
        return best_rates(
            self.weights, access, carried.astype(float), self.links(design.hub_beams).nats
        )


def best_rates(
    weights: RealArray, access: RealArray, share: RealArray, capacity: RealArray
) -> RealArray:
    """Maximises weights @ rates, with rates <= access and share @ rates <= capacity."""
    from scipy.optimize import milp  # with no integers, it calls HiGHS sooner than linprog does

    with np.errstate(divide="ignore", invalid="ignore"):
        alone = np.where(share > 0, capacity[:, None] / share, np.inf).min(axis=0)
    most = np.where(weights > 0, np.minimum(access, alone), 0)
    rates: RealArray = most
    if (share @ most > capacity * (1 + 1e-12)).any():
        tight = share @ most > capacity
        rows = share[tight] * most / capacity[tight, None]
        worth = weights * most
        part = milp(-worth / worth.max(), bounds=(0, 1), constraints=(rows, -np.inf, 1)).x.clip(
            0, 1
        )
        rates = most * part / max((rows @ part).max(), 1)
    return rates * HEADROOM
