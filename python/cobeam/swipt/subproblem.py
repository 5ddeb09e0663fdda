"""The convex problem that bounds the true one around a design, and the ways to solve it."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from cobeam import _core
from cobeam.arrays import ComplexArray, IntArray, RealArray
from cobeam.swipt.problem import Design, Reception


class Minorants(NamedTuple):
    """Nats are at least constant - |target - rows @ own beams|^2 - |rows @ other beams|^2."""

    rows: ComplexArray
    target: ComplexArray
    constant: RealArray


def minorants(channels: ComplexArray, reception: Reception) -> Minorants:
    """The bounds that touch the rates at the beams from which `reception` came."""
    root = np.linalg.cholesky(reception.gain)
    filters = np.linalg.solve(root, reception.filters)
    noise = (np.abs(filters) ** 2).sum(axis=(1, 2))
    return Minorants(filters @ channels, root.conj().mT, reception.nats + root.shape[-1] - noise)


class Subproblem(NamedTuple):
    """Maximises the sum of weights * min(a message's access bounds, its rate), less proximal terms.

    csrc/swipt/multicast_dual.hpp gives the shapes and the constraints.
    """

    access: Minorants
    fronthaul: Minorants
    message: IntArray
    head: IntArray
    weights: RealArray
    share: RealArray
    slope: RealArray
    energy: ComplexArray
    demand: RealArray
    beams: ComplexArray
    hub_beams: ComplexArray
    rates: RealArray
    beam_cost: float
    rate_cost: float


class Inner(Protocol):
    histories: list[RealArray]
    """For each subproblem so far, a bound on its objective after each iteration."""

    def __call__(self, subproblem: Subproblem, due: int | None, /) -> Design: ...


@dataclass
class DualAscent:
    """Algorithm 1's inner loop. Each subproblem starts from the last one's multipliers."""

    accelerate: bool
    tolerance: float = 1e-3
    max_iterations: int = 3000
    histories: list[RealArray] = field(default_factory=list)
    _multipliers: list[float] = field(default_factory=list)

    def __call__(self, subproblem: Subproblem, due: int | None) -> Design:
        beams, hub_beams, self._multipliers, history = _core.solve_multicast_dual(
            subproblem, self._multipliers, self.accelerate, self.tolerance, self.max_iterations, due
        )
        self.histories.append(history)
        return Design(
            beams.reshape(subproblem.beams.shape), hub_beams.reshape(subproblem.hub_beams.shape)
        )
