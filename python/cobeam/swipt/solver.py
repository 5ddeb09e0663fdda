"""Checks the arguments, runs a scheme, and puts the result in the caller's units."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from cobeam import _core
from cobeam.arrays import BoolArray, ComplexArray, RealArray, choice, count, due_after, quantity
from cobeam.errors import InfeasibleError
from cobeam.network import Network, warn_if_out_of_phase
from cobeam.solution import Solution, Status
from cobeam.swipt.arguments import Given, checked
from cobeam.swipt.harvester import Harvester
from cobeam.swipt.interior import InteriorPoint
from cobeam.swipt.outer import OuterLoop
from cobeam.swipt.problem import Design, Problem
from cobeam.swipt.start import meet_demands, random_design, shortfall
from cobeam.swipt.subproblem import DualAscent, Inner

METHODS = ("accelerated", "first-order", "interior-point")
SCHEMES = ("joint", "single-head", "separate")


@dataclass(frozen=True, eq=False, kw_only=True)
class SwiptSolution(Solution):
    """Messages take the place of users, with the broadcast first.

    The precoder is (antennas, messages, streams). `rates` are what both the access link and the
    fronthaul carry, and `iterations` counts convex subproblems.
    """

    fronthaul_precoder: ComplexArray = field(repr=False)
    """(hub antennas, heads, streams)."""
    association: BoolArray = field(repr=False)
    """(heads, messages): where the precoder is not exactly zero."""
    fronthaul_rates: RealArray = field(repr=False)
    """Bit/s/Hz that each head's link can carry."""
    harvested: RealArray
    """Watts."""
    inner_iterations: int

    def _links(self) -> BoolArray:
        return np.asarray(self.precoder.any(axis=2))


def solve(
    net: Network,
    h: ArrayLike,
    groups: ArrayLike,
    energy_channels: ArrayLike | None = None,
    energy_min: ArrayLike = 0.0,
    *,
    fronthaul_channels: ArrayLike,
    fronthaul_power: float,
    fronthaul_noise: ArrayLike,
    method: str = "accelerated",
    weights: ArrayLike | None = None,
    scheme: str = "joint",
    streams: int | None = None,
    fronthaul_streams: int | None = None,
    harvester: Harvester | None = None,
    start: SwiptSolution | None = None,
    seed: int = 0,
    tolerance: float = 1e-4,
    max_iterations: int = 600,
    time_limit: float | None = None,
) -> SwiptSolution:
    """Maximises the weighted sum of the messages' rates, while every harvester gets its demand.

    Args:
        net: the radio heads, in one sync group, and the users' noise.
        h: ``(users, rx, antennas)``, or ``(users, antennas)``.
        groups: each user's multicast group, from 0.
        energy_channels: ``(harvesters, rx, antennas)``; None for no harvesters.
        energy_min: the watts to harvest, one number or one per harvester.
        fronthaul_channels: ``(heads, head antennas, hub antennas)``.
        fronthaul_power: the hub's budget in watts.
        fronthaul_noise: watts, one number or one per head.
        method: ``"accelerated"``, ``"first-order"`` or ``"interior-point"``.
        weights: the broadcast's, and then each group's; all 1 by default.
        scheme: ``"joint"``, or a baseline: ``"single-head"`` or ``"separate"``.
        streams, fronthaul_streams: per message and per head; by default a user's antennas.
        harvester: the circuit; the paper's by default.
        start: an earlier result, whose association is kept if it can meet the demands.
        seed: of the first beams' phases.
        tolerance: the relative gain of an iteration at which to stop.
        max_iterations, time_limit: when to return the best so far.

    Raises:
        InfeasibleError: naming the harvesters whose demands are not met.
    """
    began = _core.now()
    given = checked(
        net,
        h,
        groups,
        energy_channels,
        energy_min,
        fronthaul_channels,
        fronthaul_power,
        fronthaul_noise,
        weights,
        streams,
        fronthaul_streams,
        harvester,
    )
    warn_if_out_of_phase(net, "swipt.solve")
    choice("scheme", scheme, SCHEMES)
    inner = inner_solver(choice("method", method, METHODS))
    limits = (
        quantity("tolerance", tolerance),
        count("max_iterations", max_iterations),
        due_after(began, time_limit),
    )
    loop, converged = run(given, inner, scheme, start, count("seed", seed, 0, 2**63), *limits)

    problem, (beams, hub_beams) = given.problem, loop.best
    powers = problem.link_powers(beams)
    precoder = np.ascontiguousarray(beams.swapaxes(0, 1) * given.unit[:, None, None])
    return SwiptSolution(
        precoder=precoder,
        fronthaul_precoder=hub_beams * np.sqrt(given.hub_power),
        association=powers > 0,
        fronthaul_rates=problem.links(hub_beams).nats / np.log(2),
        harvested=given.harvested(precoder),
        power=powers.sum(axis=1) * net.power,
        status=Status.CONVERGED if converged else Status.CUT_SHORT,
        iterations=len(loop.history),
        inner_iterations=sum(map(len, inner.histories)),
        history=np.array(loop.history) * given.weights.max() / np.log(2),
        _antennas=net.antennas,
        _weights=given.weights,
        _rates=problem.rates(loop.best) / np.log(2),
        elapsed=(_core.now() - began) * 1e-9,
    )


def inner_solver(method: str) -> Inner:
    return InteriorPoint() if method == "interior-point" else DualAscent(method == "accelerated")


def run(
    given: Given,
    inner: Inner,
    scheme: str = "joint",
    start: SwiptSolution | None = None,
    seed: int = 0,
    tolerance: float = 1e-4,
    max_iterations: int = 600,
    due: int | None = None,
) -> tuple[OuterLoop, bool]:
    """The finished loop, and whether it converged."""
    problem, limits = given.problem, (tolerance, max_iterations, due)
    nearest = _nearest_heads(problem)
    if scheme != "joint":
        usable = nearest if scheme == "single-head" else nearest.any(axis=1, keepdims=True)
        problem = replace(problem, allowed=problem.allowed & usable)
    design = random_design(problem, given.streams, given.hub_streams, seed)
    if start is not None:
        earlier = _earlier(given, start, design)
        association = (problem.link_powers(earlier.beams) > 0) & problem.allowed
        beams = meet_demands(problem, earlier.beams, association)
        if beams is not None and association.any():
            loop = OuterLoop(
                problem, inner, earlier._replace(beams=beams), *limits, scheme == "separate"
            )
            return loop, loop.refine(loop.best, association, anneal=False)

    beams = meet_demands(problem, design.beams, problem.allowed)
    if beams is None:
        raise _failure(given, *shortfall(problem, design.beams))
    fresh, design = design, design._replace(beams=beams)
    if scheme == "separate":
        design = design._replace(hub_beams=_fairest_fronthaul(problem, design, inner, *limits))
    loop = OuterLoop(problem, inner, design, *limits, scheme == "separate")
    converged = loop.refine(*loop.associate(design))
    # Where the fronthaul is tight, a sparse start often ends on a better association.
    sparse = problem.allowed & nearest
    if scheme == "joint" and converged and (sparse != problem.allowed).any():
        beams = meet_demands(problem, fresh.beams, sparse)
        if beams is not None:
            loop.problem = replace(problem, allowed=sparse)
            converged = loop.refine(*loop.associate(fresh._replace(beams=beams)))
    return loop, converged


def _nearest_heads(problem: Problem) -> BoolArray:
    """A message comes from each of its users' strongest head, or from a harvester's."""

    def strongest(channels: ComplexArray) -> np.ndarray:
        return np.asarray(problem.link_powers(channels.mT).argmax(axis=0))

    association = np.zeros_like(problem.allowed)
    association[strongest(problem.channels), problem.message] = True
    association[strongest(problem.energy)] = True
    return association


def _fairest_fronthaul(
    problem: Problem, design: Design, inner: Inner, tolerance: float, most: int, due: int | None
) -> ComplexArray:
    """Maximises the least rate, as that of a message that all heads carry and no user limits."""
    alone = replace(
        problem,
        channels=problem.channels[:0],
        message=problem.message[:0],
        energy=problem.energy[:0],
        weights=np.ones(1),
        allowed=np.asarray(problem.allowed.any(axis=1, keepdims=True)),
    )
    beams = alone.within_budgets(alone.masked(np.ones_like(design.beams[:1]), alone.allowed))
    hub_beams = design.hub_beams * alone.allowed
    loop = OuterLoop(alone, inner, Design(beams, hub_beams), tolerance, most, due)
    loop.refine(loop.best, alone.allowed)
    return loop.best.hub_beams


def _earlier(given: Given, start: SwiptSolution, like: Design) -> Design:
    if not isinstance(start, SwiptSolution):
        raise ValueError(f"start must be a result of swipt.solve, got {type(start).__name__}")
    shapes = like.beams.swapaxes(0, 1).shape, like.hub_beams.shape
    if (came := (start.precoder.shape, start.fronthaul_precoder.shape)) != shapes:
        raise ValueError(f"start must have precoders of the shapes {shapes}, got {came}")
    beams = start.precoder.swapaxes(0, 1) / np.where(given.unit > 0, given.unit, 1)[:, None]
    norm = max(
        float(np.linalg.norm(start.fronthaul_precoder)) * (1 + 1e-10), np.sqrt(given.hub_power)
    )
    return Design(beams, start.fronthaul_precoder / (norm or 1))


def _failure(given: Given, shares: RealArray, proven: bool) -> InfeasibleError:
    got = given.harvester.harvested(shares * given.needed[given.demanding])
    short = ", ".join(
        f"harvester {q} gets {watts:.3g} W of {given.demands[q]:.3g} W"
        for q, watts, share in zip(given.demanding, got, shares, strict=True)
        if share < 1 + 1e-9 * (not proven)
    )
    verdict = (
        "cannot be met within the heads' budgets"
        if proven
        else "was not met, though that is no proof"
    )
    return InfeasibleError(f"energy_min {verdict}: {short}", proven)
