"""Algorithm 2: beams that meet every energy demand within the budgets.

The fronthaul never stands in the way, since rates can be lowered until it carries them.
"""

from collections.abc import Iterator

import numpy as np

from cobeam.arrays import BoolArray, ComplexArray, RealArray
from cobeam.swipt.problem import HEADROOM, Design, Problem

MARGIN = 1e-3  # of received power, kept so that an inexact step still meets a demand
_STEPS = 500


def random_design(problem: Problem, streams: int, hub_streams: int, seed: int) -> Design:
    """Random phases, with each budget shared equally."""
    random = np.random.default_rng(seed)
    heads, _, hub_antennas = problem.fronthaul.shape
    beams = np.exp(2j * np.pi * random.random((len(problem.weights), len(problem.head), streams)))
    hub_beams = np.exp(2j * np.pi * random.random((hub_antennas, heads, hub_streams)))
    beams = problem.within_budgets(problem.masked(beams, problem.allowed))
    return Design(beams, hub_beams * np.sqrt(HEADROOM / hub_beams.size))


def energy_steps(
    problem: Problem, beams: ComplexArray, association: BoolArray
) -> Iterator[tuple[ComplexArray, RealArray, RealArray]]:
    """Projected subgradient steps on the shortfalls, as (beams, received, harvesters' weights).

    A harvester's weight grows while it stays short, so that a conflict ends in a balance.
    """
    weights = np.ones(len(problem.energy))
    for step in range(_STEPS):
        received = problem.received(beams)
        yield beams, received, weights
        short = np.maximum(1 + MARGIN - received, 0)
        if not short.any():
            return
        gradients = problem.masked(problem.energy_gradients(beams), association)
        sizes = np.maximum((np.abs(gradients) ** 2).sum(axis=(1, 2, 3)), 1e-300)
        # Polyak's step, at first. Then all press together, by their weights.
        lengths = np.minimum((short + MARGIN * (short > 0)) / sizes, 1 / np.sqrt(sizes))
        if step >= 20:
            weights = weights * np.exp(
                np.clip(1 - received / received.mean().clip(1e-300), -1, 1) / 2
            )
            weights = np.maximum(weights / weights.max(), 1e-6)
            lengths = weights * (1 if step >= 40 else short > 0) / np.sqrt(sizes @ weights**2)
        beams = problem.within_budgets(beams + np.tensordot(lengths, gradients, 1))


def meet_demands(
    problem: Problem, beams: ComplexArray, association: BoolArray
) -> ComplexArray | None:
    beams = problem.within_budgets(problem.masked(beams, association))
    for found, received, _ in energy_steps(problem, beams, association):
        if (received >= 1 + 1e-9).all():
            return found
    return None


def shortfall(problem: Problem, beams: ComplexArray) -> tuple[RealArray, bool]:
    """The shares of their demands that harvesters get at best, and whether duality proves that
    they cannot all be met.
    """
    steps = energy_steps(problem, beams, problem.allowed)
    beams, received, weights = max(steps, key=lambda step: step[1].min())
    usable = problem.energy * (problem.allowed.sum(axis=1) > 0)[problem.head]
    parts = np.split(usable, np.flatnonzero(np.diff(problem.head)) + 1, axis=2)
    alone = np.sum([np.linalg.norm(part, 2, axis=(1, 2)) for part in parts], axis=0) ** 2
    # For any power prices, the weighted power is at most their sum times this eigenvalue.
    pull = np.tensordot(weights, problem.energy_gradients(beams), 1)
    prices = np.sqrt(problem.link_powers(pull).sum(axis=1)) + 1e-300
    rows = np.concatenate(usable * np.sqrt(weights)[:, None, None]) / np.sqrt(prices)[problem.head]
    together = np.linalg.norm(rows, 2) ** 2 * prices.sum() / weights.sum()
    if (alone < 1).any():
        return np.minimum(alone, 1), True
    return received, bool(together < 1)
