"""The papers' networks, and a way to watch a method iterate."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import cobeam
from cobeam.arrays import BoolArray, ComplexArray, RealArray
from cobeam.beamforming.iterative import Ascent, Case
from cobeam.beamforming.methods import look_up, set_up
from cobeam.problem import shape_of
from cobeam_hil.scenarios import synthesize
from cobeam_hil.scenarios.fading import FadingTrace

_WEIGHTS = {3: [0.59, 0.31, 0.1], 4: [0.097, 0.519, 0.135, 0.249]}


class Setup(NamedTuple):
    net: cobeam.Network
    h: ComplexArray
    weights: RealArray
    gain: RealArray  # large-scale, (users, transmitters)
    seed: int

    def solve(self, method: str, **options: Any) -> cobeam.Solution:
        return cobeam.solve(self.net, self.h, self.weights, method, **options)

    def case(self) -> Case:
        return Case(self.net, self.h, self.weights)

    def random_start(self) -> ComplexArray:
        """A random precoder at full power, which is how both papers start."""
        case = self.case()
        parts = np.random.default_rng([self.seed, 2]).standard_normal((*self.h.mT.shape, 2))
        start: ComplexArray = case.feasible(1e3 * parts.view(complex)[..., 0]) * case.unit
        return start

    def watch(
        self, method: str, iterations: int, tolerance: float | None = None, **options: Any
    ) -> Iterator[Ascent]:
        """The ascent from the random start, after each iteration."""
        iterative, case = set_up(method, self.net, shape_of(self.h.shape), options), self.case()
        iterative.prepare(None)
        accuracy = look_up(method).tolerance if tolerance is None else tolerance
        ascent = Ascent(iterative, case, case.scaled(self.random_start()), accuracy)
        while not ascent.stopped and len(ascent.history) < iterations:
            ascent.step()
            yield ascent

    def within_reach(self) -> BoolArray:
        """The (user, station) pairs with at least 0 dB of SNR: those inside the paper's R_int."""
        return np.greater_equal(self.gain * self.net.power, self.net.noise)


def _drawn(scenario: str, stations: int, weights: RealArray, seed: int) -> Setup:
    trace = synthesize(scenario, stations=stations, users=len(weights), seed=seed)
    assert isinstance(trace, FadingTrace) and trace.network is not None
    return Setup(trace.network, trace[0].astype(complex), weights, trace.gain(np.zeros(1))[0], seed)


def small_cells(cells: int, users: int, seed: int) -> Setup:
    """(K, N) of Vu, Tran and Juntti, with their weights."""
    return _drawn("small-cell", cells + 1, np.array(_WEIGHTS.get(users, [1 / users] * users)), seed)


def multicell(cells: int, seed: int) -> Setup:
    """The networks of Weeraddana et al., with weights from (0, 1]."""
    return _drawn("multicell", cells, 1 - np.random.default_rng([seed, 3]).random(4 * cells), seed)
