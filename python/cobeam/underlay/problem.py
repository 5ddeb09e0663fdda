"""The covariance problem, scaled so that the leakage limit and every budget are 1."""

from typing import NamedTuple

import numpy as np

from cobeam.arrays import BoolArray, ComplexArray, RealArray
from cobeam.network import Network, noise_per_user, serving_mask

_HEADROOM = 1 - 1e-10
_FRONTHAUL_PASSES = 30


class Feasible(NamedTuple):
    value: float
    covariances: ComplexArray


class Problem:
    """Covariances are (stations, users, n, n), padded with zeros to the most antennas n."""

    def __init__(
        self,
        net: Network,
        h: ComplexArray,
        leakage: float,
        sparsity: float,
        fronthaul: RealArray,
        shared: bool,
    ) -> None:
        """`h` is (users, rx, antennas). Unless the limit is `shared`, stations get equal parts."""
        self.antennas, self.shared, self.users = net.antennas, shared, len(h)
        self.real: BoolArray = np.arange(net.antennas.max()) < net.antennas[:, None]
        padded = np.zeros((*self.real.shape, *h.shape[:2]), complex)
        padded[self.real] = h.transpose(2, 0, 1)
        scaled = padded.transpose(0, 2, 3, 1) * np.sqrt(net.power / leakage)[:, None, None, None]
        self.gram: ComplexArray = scaled.conj().mT @ scaled
        if not self.gram.real.max() < 1e14:
            raise ValueError(
                f"leakage must be at least 1e-14 of what a user can receive, got {leakage}"
            )
        self.sparsity: RealArray = sparsity * net.power / leakage
        self.noise: RealArray = noise_per_user(net, self.users) / leakage
        self.fronthaul: RealArray = fronthaul * np.log(2)  # nats
        self.limited = bool(np.isfinite(fronthaul).any())
        self.allowed: BoolArray = (
            serving_mask(net, self.users).T & ((net.power > 0) & (fronthaul > 0))[:, None]
        )
        self.others = ~np.eye(self.users, dtype=bool)

    def received(self, covariances: ComplexArray) -> RealArray:
        """(stations, beams, users) powers."""
        rows = (*covariances.shape[:2], -1)
        flat, gram = (np.ascontiguousarray(a).view(float) for a in (covariances, self.gram))
        powers: RealArray = np.maximum(flat.reshape(rows) @ gram.reshape(rows).mT, 0)
        return powers

    def priced(self, prices: RealArray) -> ComplexArray:
        """For each station and beam i, the sum of prices[..., i, j] times user j's Gram matrix."""
        total: ComplexArray = prices @ self.gram.reshape(*self.gram.shape[:2], -1)
        return total.reshape(self.gram.shape)

    def worth(self, covariances: ComplexArray, received: RealArray) -> RealArray:
        """What each station's beam for each user adds to the objective."""
        penalty = self.sparsity[:, None] * np.abs(covariances).sum(axis=(2, 3))
        result: RealArray = received.diagonal(axis1=1, axis2=2) - penalty
        return result

    def within_leakage(self, received: RealArray) -> RealArray:
        """The factor, at most 1, that brings each user's beams within the leakage limit."""
        leaks = received * self.others
        load = leaks.sum(axis=0, keepdims=True) if self.shared else leaks * len(leaks)
        factor: RealArray = 1 / np.maximum(load.max(axis=2) / _HEADROOM, 1)
        return factor

    def scales(self, covariances: ComplexArray) -> tuple[RealArray, RealArray]:
        """Factors for each station and user that make them feasible, and their worth unscaled."""
        received = self.received(covariances)
        worth = self.worth(covariances, received)
        scale = ((worth > 0) & self.allowed).astype(float)
        power = (scale * np.einsum("qimm->qi", covariances).real).sum(axis=1, keepdims=True)
        scale /= np.maximum(power / _HEADROOM, 1)
        scale *= self.within_leakage(received * scale[..., None])
        if self.limited:
            scale *= self._within_fronthaul(received * scale[..., None])[:, None]
        return scale, worth

    def feasible(self, covariances: ComplexArray) -> Feasible:
        scale, worth = self.scales(covariances)
        return Feasible(float((scale * worth).sum()), covariances * scale[..., None, None])

    def disturbance(self, received: RealArray) -> RealArray:
        result: RealArray = self.noise + (received * self.others).sum(axis=(0, 1))
        return result

    def loads(self, received: RealArray) -> RealArray:
        """Nats that each station's fronthaul carries."""
        sinr = received.diagonal(axis1=1, axis2=2) / self.disturbance(received)
        result: RealArray = np.log1p(sinr).sum(axis=1)
        return result

    def _within_fronthaul(self, received: RealArray) -> RealArray:
        """Turning one station down raises the others' SINR, so this is repeated until all fit."""
        signal, leaks = received.diagonal(axis1=1, axis2=2), (received * self.others).sum(axis=1)
        scale = np.ones(len(received))
        for attempt in range(_FRONTHAUL_PASSES + 1):
            # The last attempt counts on no interference at all, and so cannot fail.
            sinr = signal / (self.noise + (scale @ leaks) * (attempt < _FRONTHAUL_PASSES))
            over = np.log1p(scale[:, None] * sinr).sum(axis=1) > self.fronthaul * _HEADROOM
            if not over.any():
                break
            goal = self.fronthaul[over] * (1 - min(1e-6 * 1.5**attempt, 0.01))
            scale[over] = _largest_scale(sinr[over], goal)
        return scale


def _largest_scale(sinr: RealArray, capacity: RealArray) -> RealArray:
    """Solves sum(log(1 + scale * sinr)) = capacity by Newton's method, from below."""
    scale = np.zeros(len(sinr))
    for _ in range(100):
        total = 1 + scale[:, None] * sinr
        step = (capacity - np.log1p(scale[:, None] * sinr).sum(axis=1)) / (sinr / total).sum(axis=1)
        scale += step
        if (step <= 1e-4 * scale).all():
            break
    return scale
