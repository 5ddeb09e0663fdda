"""Least power under SINR targets, from all stations or from as few as will do."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cobeam import _core
from cobeam.arrays import (
    BoolArray,
    ComplexArray,
    RealArray,
    count,
    due_after,
    one_or_each,
    quantity,
)
from cobeam.cluster import compiled
from cobeam.cluster.exchange import Exchange, chosen_exchange, traffic
from cobeam.errors import InfeasibleError
from cobeam.network import Network, noise_per_user, serving_mask, warn_if_out_of_phase
from cobeam.problem import Shape, checked_channel, describe
from cobeam.scoring import mean_rates, radiated_power
from cobeam.solution import Solution, Status

_OPEN, _OPTIMAL, _INFEASIBLE = range(3)
_FLOOR = 1e-2  # under an amplitude in a reweighting, relative to the mean of those that are on
_SELECTION_TOLERANCE, _SELECTION_ITERATIONS = 2e-3, 300


class _Outcome(NamedTuple):
    verdict: int
    lower_bound: float
    history: RealArray
    strain: RealArray
    precoder: ComplexArray

    @property
    def feasible(self) -> bool:
        return bool(len(self.history) and self.history[-1] < np.inf)


@dataclass
class _PowerMinimiser:
    net: Network
    h: ComplexArray
    shape: Shape
    targets: RealArray
    serving: BoolArray
    exchange: Exchange
    max_iterations: int
    due: int | None

    def run(self, on: BoolArray, cost: float, prices: RealArray, tolerance: float) -> _Outcome:
        """Minimises cost * watts + the sum of price * amplitude over the stations that are on."""
        net, (subbands, users, *_) = self.net, self.shape
        groups, noise = net.groups, noise_per_user(net, users).tolist()
        cells = [on & (groups == group) for group in sorted(set(groups[on].tolist()))]
        columns = [np.flatnonzero(cell.repeat(net.antennas)) for cell in cells]
        nodes = []
        for number, (cell, own) in enumerate(zip(cells, columns, strict=True)):
            counts, budgets = net.antennas[cell].tolist(), net.power[cell].tolist()
            serving = self.serving.compress(cell, axis=1)
            problem = _core.Problem(subbands, counts, [0] * len(counts), budgets, noise, serving)
            goal = self.targets.tolist(), cost, prices[cell].tolist(), tolerance
            nodes.append(_core.PowerNode(problem, self.h.take(own, 2), *goal, number, len(cells)))
        most = self.max_iterations
        if prices.any():
            most = min(most, _SELECTION_ITERATIONS)
        compiled.run(self.exchange, nodes, most + 2, self.due)
        precoder = np.zeros(self.shape.precoder, complex)
        parts = self.exchange.collect(lambda n: nodes[n].precoder(), range(len(nodes)))
        for part, own in zip(parts, columns, strict=True):
            precoder[:, own] = part.reshape(subbands, -1, users)
        return _Outcome(*self.exchange.collect(lambda n: nodes[n].findings(), [0])[0], precoder)

    def select(self, best: _Outcome, reweightings: int, counts: list[int]) -> _Outcome:
        """Minimises the count of stations, with power to break ties, by reweighted norms."""
        amplitude = np.sqrt(radiated_power(self.net, best.precoder))
        guess = np.full_like(amplitude, amplitude[amplitude > 0].mean())
        for _ in range(reweightings):
            on = amplitude > 0
            prices = 1 / (guess + _FLOOR * guess[on].mean())
            found = self.run(on, 1 / self.net.power[on].sum(), prices, _SELECTION_TOLERANCE)
            if not found.feasible:
                break
            best, before = found, amplitude
            guess = amplitude = np.sqrt(radiated_power(self.net, best.precoder))
            counts.append(int(np.count_nonzero(amplitude)))
            if np.allclose(amplitude, before, rtol=0.02, atol=0) and len(counts) > 2:
                break
        return best


@dataclass(frozen=True, eq=False, kw_only=True)
class PowerSolution(Solution):
    """Its objective is the total power in watts, and its history the least feasible total."""

    lower_bound: float
    """No precoder meets the targets with fewer watts from the stations that were allowed."""
    active_history: tuple[int, ...]
    """How many stations were on at first, and after each reweighting."""


def minimize_power(
    net: Network,
    h: ArrayLike,
    sinr: ArrayLike,
    select: bool = False,
    *,
    reweightings: int = 8,
    tolerance: float = 1e-3,
    max_iterations: int = 5000,
    time_limit: float | None = None,
) -> PowerSolution:
    """Meets every SINR target and every budget with the least total power.

    Args:
        net: the network. Each user must be served from a single sync group, its cell.
        h: the channel, ``(subbands, users, antennas)`` or ``(users, antennas)``.
        sinr: linear targets, one number or one per user, to be met on every subband.
        select: first switch off as many stations as it can.
        reweightings: the most rounds of that selection.
        tolerance: the relative gap to `lower_bound` at which to stop.
        max_iterations: the limit for each run of ADMM.
        time_limit: seconds after which to return the best so far.

    Raises:
        InfeasibleError: with `proven` true if the targets are out of reach, and false if a limit
            stopped the search before it found a feasible precoder.
    """
    began = _core.now()
    channel, shape, flat = checked_channel(net, h)
    warn_if_out_of_phase(net, "minimize_power")
    if shape.rx:
        raise ValueError(f"h must have no rx axis for minimize_power, got shape {channel.shape}")
    if not isinstance(select, bool | np.bool_):
        raise ValueError(f"select must be True or False, got {select!r}")
    targets = one_or_each("sinr", sinr, shape.users, "users")
    tolerance = min(quantity("tolerance", tolerance, positive=True), 0.1)
    reweightings = count("reweightings", reweightings)
    serving = _serving(net, targets)
    limits = count("max_iterations", max_iterations), due_after(began, time_limit)
    minimiser = _PowerMinimiser(net, channel, shape, targets, serving, chosen_exchange(), *limits)

    free, on = np.zeros(len(net.antennas)), serving.sum(axis=0) > 0
    best = _Outcome(_OPTIMAL, 0.0, np.zeros(1), targets, np.zeros(shape.precoder, complex))
    if on.any():
        best = minimiser.run(on, 1, free, tolerance)
    if not best.feasible:
        raise _failure(best)
    power = radiated_power(net, best.precoder)
    counts = [int(np.count_nonzero(power))]
    if select and on.any():
        sparse = minimiser.select(best, reweightings, counts)
        power = radiated_power(net, sparse.precoder)
        debiased = minimiser.run(power > 0, 1, free, tolerance)
        held = sparse._replace(
            verdict=_OPEN, lower_bound=best.lower_bound, history=power.sum()[None]
        )
        best = debiased if debiased.feasible else held
        power = radiated_power(net, best.precoder)
    return PowerSolution(
        precoder=best.precoder[0] if flat else best.precoder,
        power=power,
        status=Status.CONVERGED if best.verdict == _OPTIMAL else Status.CUT_SHORT,
        iterations=len(best.history),
        history=best.history,
        lower_bound=best.lower_bound,
        active_history=tuple(counts),
        **traffic(minimiser.exchange),
        _antennas=net.antennas,
        _weights=None,
        _objective=float(power.sum()),
        _rates=mean_rates(describe(net, shape), channel, best.precoder),
        elapsed=(_core.now() - began) * 1e-9,
    )


def _serving(net: Network, targets: RealArray) -> BoolArray:
    """The links that can help a target."""
    serving: BoolArray = serving_mask(net, len(targets)) & (net.power > 0) & (targets > 0)[:, None]
    if (unserved := (targets > 0) & ~serving.any(axis=1)).any():
        raise InfeasibleError(f"no station with power serves user {unserved.argmax()}", True)
    groups = net.groups
    if (split := (serving & (groups != groups[serving.argmax(axis=1), None])).any(axis=1)).any():
        raise ValueError(
            f"net must serve each user from one sync group for minimize_power, got several for "
            f"user {split.argmax()}; give it a serving mask, or make it coherent"
        )
    return serving


def _failure(found: _Outcome) -> InfeasibleError:
    if found.verdict != _INFEASIBLE:
        return InfeasibleError(
            f"no precoder that meets the SINR targets was found in {len(found.history)} "
            "iterations, nor a proof that there is none; raise the limits or lower the targets"
        )
    order = np.argsort(-found.strain, kind="stable")[:5]
    users = ", ".join(map(str, order[found.strain[order] >= 0.2 * found.strain.max()]))
    return InfeasibleError(
        f"the SINR targets are proven out of reach within the budgets; hardest: user {users}", True
    )
