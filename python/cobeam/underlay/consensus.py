"""Algorithms 1 and 2 of Servetnyk and Fung, with a node per station."""

from collections.abc import Callable, Iterator

import numpy as np

from cobeam import _core
from cobeam.arrays import BoolArray, ComplexArray, RealArray
from cobeam.cluster import compiled
from cobeam.cluster.exchange import Exchange, T
from cobeam.underlay.graph import metropolis
from cobeam.underlay.problem import Problem

STRIDE = 20  # iterations between two looks at the nodes
_BALANCE = 0.35  # of dual against primal steps, over the typical gain of a station's best beam
_BOLDNESS = 1.05  # the steps are stable up to about 1.15 times the norm-based length


class Consensus:
    def __init__(
        self, problem: Problem, linked: BoolArray, rounds: int, exchange: Exchange
    ) -> None:
        self._problem, self._exchange = problem, exchange
        self._rounds = rounds if problem.shared else 1
        self._identity = np.eye(problem.gram.shape[-1])
        # A frame whitens what a beam costs in leakage and power.
        values, vectors = np.linalg.eigh(problem.priced(problem.others * 1.0) + self._identity)
        values = np.maximum(values, 1)
        self._frames: ComplexArray = (vectors / np.sqrt(values)[..., None, :]) @ vectors.conj().mT
        self.nodes = self._make_nodes(linked & problem.shared, values)

    def _make_nodes(self, linked: BoolArray, values: RealArray) -> list[_core.UnderlayNode]:
        """Each step is the inverse of the size of its row or column of the constraints."""
        problem, stations = self._problem, len(linked)
        allowed = problem.allowed
        size = problem.received(self._frames @ self._frames) * allowed[..., None]
        leaks, reach = size * problem.others, size.diagonal(axis1=1, axis2=2)
        balance = _BALANCE * (reach.max(axis=1).mean() or 1)
        power, entries = np.linalg.norm(1 / values, axis=-1) * allowed, 1 / values[..., 0]
        column = leaks.sum(axis=2) + power + (problem.sparsity > 0)[:, None] * entries
        column += np.isfinite(problem.fronthaul)[:, None] * np.minimum(reach, column)
        step = allowed / (balance * np.where(allowed, column, 1))
        row = np.broadcast_to(leaks.mean(axis=0), leaks.shape) if problem.shared else leaks
        price_step = balance / np.maximum(row, 1e-12 * row.max() or 1) * problem.others
        power_step = balance / np.maximum(power.sum(axis=1), 1e-300)
        weights = metropolis(linked)
        # Prices that spread slowly need shorter steps.
        mixing = weights + np.diag(1 - weights.sum(axis=1)) - 1 / stations
        lag = np.abs(np.linalg.eigvalsh(mixing)).max() ** self._rounds * problem.shared
        room = 1 / np.sqrt(self._coupling(step, price_step, power_step))
        step, power_step = step * room * _BOLDNESS, power_step * room
        price_step *= room * _BOLDNESS * (1 - lag / 2) * (1 - lag**8)
        return [
            _core.UnderlayNode(
                gram=problem.gram[q, :, :n, :n],
                frame=self._frames[q, :, :n, :n],
                noise=problem.noise,
                reach=reach[q],
                step=step[q],
                price_step=price_step[q],
                entry_step=balance / (room * entries[q]),
                power_step=power_step[q],
                fronthaul_step=balance / room,
                sparsity=problem.sparsity[q],
                fronthaul=problem.fronthaul[q],
                stations=stations,
                peers=np.flatnonzero(linked[q]).tolist(),
                mixing=weights[q, linked[q]],
                rounds=self._rounds,
                adaptive=problem.shared,
                any_fronthaul=problem.limited,
            )
            for q, n in enumerate(problem.antennas.tolist())
        ]

    def _coupling(self, step: RealArray, price_step: RealArray, power_step: RealArray) -> float:
        """The gain of one loop from covariances to prices and back, by power iteration."""
        problem, metric = self._problem, self._frames @ self._frames
        covariances, gain = metric * step[..., None, None], 1.0
        for _ in range(3):
            received = problem.received(covariances)
            prices = price_step * (received.mean(axis=0) if problem.shared else received)
            power = power_step * np.einsum("qimm->q", covariances).real
            gradient = problem.priced(prices) + power[:, None, None, None] * self._identity
            before = np.vdot(gradient, covariances).real
            covariances = step[..., None, None] * (metric @ gradient @ metric)
            gain = float(np.vdot(gradient, covariances).real / before) if before > 0 else 1.0
        return gain

    def iterates(self, most: int, stride: int = STRIDE) -> Iterator[tuple[int, ComplexArray]]:
        """The iterations so far and the covariances, which need not be feasible."""
        for done in range(0, most, stride):
            steps = min(stride, most - done)
            compiled.run(self._exchange, self.nodes, steps * self._rounds, None)
            yield done + steps, self._padded(self._each(_core.UnderlayNode.covariances))

    def _each(self, read: Callable[[_core.UnderlayNode], T]) -> list[T]:
        return self._exchange.collect(lambda q: read(self.nodes[q]), range(len(self.nodes)))

    def _padded(self, parts: list[ComplexArray]) -> ComplexArray:
        whole = np.zeros_like(self._problem.gram)
        for q, n in enumerate(self._problem.antennas.tolist()):
            whole[q, :, :n, :n] = parts[q].reshape(-1, n, n)
        return whole

    def bound(self) -> float:
        """The value of the dual at the nodes' prices, raised until those are feasible for it."""
        problem, users = self._problem, self._problem.users
        leakage, entries, power = zip(*self._each(_core.UnderlayNode.prices), strict=True)
        prices = np.reshape(leakage, (-1, users, users))
        prices = prices.mean(axis=0, keepdims=True) if problem.shared else prices
        floor = (np.array(power) + problem.sparsity)[:, None, None, None] * self._identity
        gradient = problem.gram - problem.priced(prices) - self._padded(list(entries)) - floor
        # Where power is scarce it is cheapest to raise its price alone, and elsewhere all prices.
        both = np.stack([gradient, self._frames @ gradient @ self._frames])
        plain, whitened = np.linalg.eigvalsh(both)[..., -1].clip(0) * problem.allowed
        beams = whitened.max(axis=0) if problem.shared else whitened.mean(axis=0)
        raised = min(
            plain.max(axis=1).sum(), whitened.max(axis=1).sum() + (users - 1) * beams.sum()
        )
        return float(prices.mean(axis=0).sum() + sum(power) + raised)
