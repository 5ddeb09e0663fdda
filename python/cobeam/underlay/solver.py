"""Checks the arguments, follows a method until it has converged, and recovers the precoder."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cobeam import _core
from cobeam.arrays import (
    ComplexArray,
    RealArray,
    as_array,
    choice,
    count,
    due_after,
    one_or_each,
    quantity,
)
from cobeam.cluster.exchange import chosen_exchange, is_past, traffic
from cobeam.network import Network, combines_coherently, warn_if_out_of_phase
from cobeam.problem import Shape, checked_channel, describe
from cobeam.scoring import mean_rates, radiated_power
from cobeam.solution import Solution, Status
from cobeam.underlay.central import Central
from cobeam.underlay.consensus import STRIDE, Consensus
from cobeam.underlay.graph import adjacency
from cobeam.underlay.problem import Feasible, Problem
from cobeam.underlay.recovery import recover

_MOST_ENTRIES = 2**24  # stations x users x max(users, antennas^2)
# Looks without progress that end a search which no bound can end.
_PATIENCE = {"consensus": 300 // STRIDE, "central": 1}
_SETTLED = 0.5  # of the tolerance: the change between two looks below which a bound is worked out
_LOOKS_BETWEEN_BOUNDS = 2


@dataclass(frozen=True, eq=False, kw_only=True)
class UnderlaySolution(Solution):
    """Its objective is the watts that users receive of their own streams, less the penalty.

    Its history is the best `relaxed_objective`, and `upper_bound` bounds that.
    """

    relaxed_objective: float
    """The objective of the feasible covariances from which the precoder was drawn."""
    covariances: tuple[ComplexArray, ...] = field(repr=False)
    """Those covariances: for each station, (users, antennas, antennas)."""
    fronthaul_load: RealArray = field(repr=False)
    """Bit/s/Hz that each station's fronthaul carries under the precoder."""


def solve(
    net: Network,
    h: ArrayLike,
    leakage: float = 1e-4,
    sparsity: float = 0.0,
    fronthaul: ArrayLike | None = None,
    method: str = "consensus",
    graph: Any = None,
    *,
    rounds: int = 1,
    split: str = "adaptive",
    streams: int | None = None,
    draws: int = 20,
    seed: int = 0,
    tolerance: float = 0.02,
    max_iterations: int = 5000,
    time_limit: float | None = None,
) -> UnderlaySolution:
    """Maximises the power that users receive, while no user's streams leak too much to another.

    Args:
        net: a noncoherent network.
        h: ``(1, users, rx, antennas)``, or without the axis of subbands or of receive antennas too.
        leakage: the watts of one user's streams that any other user may receive.
        sparsity: the weight of the sum of the covariances' magnitudes, which thins out the links.
        fronthaul: bit/s/Hz, one number or one per station; None for no limit.
        method: ``"consensus"`` or ``"central"``.
        graph: who exchanges messages: an adjacency matrix, pairs of stations or a NetworkX graph.
            All with all by default. See also `nearest_neighbours`.
        rounds: of consensus in each iteration.
        split: ``"equal"`` holds each station to an equal part of `leakage`.
        streams: for each user; by default as many as it has antennas.
        draws, seed: the random candidates for the precoder.
        tolerance: the relative gap to `upper_bound` at which consensus stops.
        max_iterations, time_limit: when to return the best so far.
    """
    began = _core.now()
    channel, shape, flat = checked_channel(net, h, streams)
    warn_if_out_of_phase(net, "underlay.solve")
    choice("method", method, _PATIENCE)
    problem = checked_problem(net, channel, shape, leakage, sparsity, fronthaul, split)
    linked, rounds = adjacency(graph, len(net.antennas)), count("rounds", rounds)
    draws, seed = count("draws", draws, least=0), count("seed", seed, least=0, most=2**63)
    tolerance, most = quantity("tolerance", tolerance), count("max_iterations", max_iterations)
    due = due_after(began, time_limit)

    if method == "central":
        central = Central(problem)
        iterates, bound = central.iterates(most, time_limit), central.bound
    else:
        exchange = chosen_exchange()
        consensus = Consensus(problem, linked, rounds, exchange)
        iterates, bound = consensus.iterates(most), consensus.bound
    best, history, upper, status = _follow(
        problem, iterates, bound, tolerance, _PATIENCE[method], due
    )

    value, beams = recover(problem, best.covariances, shape.streams, draws, seed)
    loads = problem.loads(problem.received(beams @ beams.conj().mT)) / np.log(2)
    beams = (beams * np.sqrt(net.power)[:, None, None, None]).swapaxes(1, 2)[problem.real]
    precoder = np.ascontiguousarray(beams).reshape(shape.precoder)
    parts = zip(best.covariances, net.antennas, net.power, strict=True)
    return UnderlaySolution(
        precoder=precoder[0] if flat else precoder,
        power=radiated_power(net, precoder),
        status=status,
        iterations=len(history),
        history=np.array(history) * leakage,
        upper_bound=upper * leakage if upper < np.inf else None,
        relaxed_objective=best.value * leakage,
        covariances=tuple(part[:, :n, :n] * watts for part, n, watts in parts),
        fronthaul_load=loads,
        _antennas=net.antennas,
        _weights=None,
        _objective=value * leakage,
        _rates=mean_rates(describe(net, shape), channel, precoder),
        elapsed=(_core.now() - began) * 1e-9,
        **(traffic(exchange) if method == "consensus" else {}),
    )


def checked_problem(
    net: Network,
    channel: ComplexArray,
    shape: Shape,
    leakage: float,
    sparsity: float = 0.0,
    fronthaul: ArrayLike | None = None,
    split: str = "adaptive",
) -> Problem:
    stations = len(net.antennas)
    if shape.subbands > 1:
        raise ValueError(f"h must have one subband for underlay, got {shape.subbands}")
    if combines_coherently(net, shape.users):
        raise ValueError(
            'net must be noncoherent for underlay, as with cooperation="noncoherent"; here two '
            "transmitters of one sync group serve a user"
        )
    if (
        size := stations * shape.users * max(shape.users, int(net.antennas.max()) ** 2)
    ) > _MOST_ENTRIES:
        raise ValueError(
            "stations x users x max(users, antennas of a station^2) must be at most the limit of "
            f"{_MOST_ENTRIES}, got {size}"
        )
    given = as_array("fronthaul", np.inf if fronthaul is None else fronthaul, "iuf")
    capacity = one_or_each("fronthaul", np.where(given == np.inf, 0, given), stations, "stations")
    return Problem(
        net,
        channel.reshape(shape.users, -1, shape.antennas),
        quantity("leakage", leakage, positive=True),
        quantity("sparsity", sparsity),
        np.where(given == np.inf, np.inf, capacity),
        choice("split", split, ("adaptive", "equal")) == "adaptive",
    )


def _follow(
    problem: Problem,
    iterates: Iterator[tuple[int, ComplexArray]],
    bound: Callable[[], float],
    tolerance: float,
    patience: int,
    due: int | None,
) -> tuple[Feasible, list[float], float, Status]:
    best, upper = Feasible(0.0, np.zeros_like(problem.gram)), np.inf
    history: list[float] = []
    looks: list[float] = []
    next_bound = 0
    for done, covariances in iterates:
        before = best.value
        found = problem.feasible(covariances)
        best = found if found.value > before else best
        history += [before] * (done - len(history) - 1) + [best.value]
        looks.append(best.value)
        # The bound is dear, so it waits until the value has all but settled.
        settled = abs(found.value - before) <= _SETTLED * tolerance * before
        due_a_bound = done == 1 or len(looks) % 10 == 0 or (settled and len(looks) >= next_bound)
        if due_a_bound and upper > best.value * (1 + tolerance):
            upper, next_bound = min(upper, bound()), len(looks) + _LOOKS_BETWEEN_BOUNDS
        stalled = len(looks) > patience and best.value <= looks[-1 - patience] * (
            1 + tolerance / 10
        )
        if upper <= best.value * (1 + tolerance) or (stalled and problem.limited):
            return best, history, max(upper, best.value), Status.CONVERGED
        if is_past(due):
            break
    return best, history, upper, Status.CUT_SHORT
