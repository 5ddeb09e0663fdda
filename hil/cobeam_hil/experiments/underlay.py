"""Servetnyk and Fung: consensus among stations under a limit on leakage."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cobeam import underlay
from cobeam.arrays import RealArray
from cobeam.cluster.exchange import InProcess
from cobeam.problem import checked_channel
from cobeam.underlay.consensus import Consensus
from cobeam.underlay.graph import adjacency
from cobeam.underlay.solver import checked_problem
from cobeam_hil.experiments import verdicts as rule
from cobeam_hil.experiments.outcome import Claim, Draw, Experiment, Findings, Panel, mean
from cobeam_hil.experiments.sectors import LEAKAGE, neighbours, sectors

Schemes = dict[str, dict[str, Any]]
_GRAPHS: Schemes = {
    "full": {},
    "3 nearest": {"graph": neighbours(3)},
    "2 nearest": {"graph": neighbours(2)},
}
_ROUNDS: Schemes = {
    f"{n} round{'s' * (n > 1)}": {"graph": neighbours(2), "rounds": n} for n in (13, 2, 1)
}
_CENTRAL: Schemes = {"central": {"method": "central"}}
_SPARSITIES, _CAPACITIES, _ANTENNAS = (0, 2.5e-4, 5e-4, 1e-3), (1, 2, 3, 4), (2, 3, 4)
_ITERATIONS, _STRIDE = 600, 5
_ARRIVED = 0.97  # of the central objective, from which a run counts as converged
_OBJECTIVE, _RATE, _SECONDS = range(3)
_AXES = ("objective, W", "sum rate, bit/s/Hz")


def _courses(seed: int, schemes: Schemes, fronthaul: float | None) -> Draw:
    """Over the central objective: each iterate's own objective, and the best feasible one."""
    net, h = sectors(seed)
    central = underlay.solve(net, h, LEAKAGE, 0, fronthaul, "central").relaxed_objective / LEAKAGE
    problem = checked_problem(net, *checked_channel(net, h)[:2], LEAKAGE, 0, fronthaul)
    draw: Draw = {}
    for name, options in schemes.items():
        linked = adjacency(options.get("graph"), len(net.antennas))
        consensus = Consensus(problem, linked, options.get("rounds", 1), InProcess())
        values = [
            (problem.worth(q, problem.received(q)).sum(), problem.feasible(q).value)
            for _, q in consensus.iterates(_ITERATIONS, _STRIDE)
        ]
        draw[name, "raw"], feasible = np.transpose(values) / central
        draw[name] = np.maximum.accumulate(feasible)
    return draw


def _convergence(draws: Sequence[Draw], schemes: Schemes) -> list[Panel]:
    panels = [
        Panel(f"Draw {i + 1}", "iterations", "feasible objective over central")
        for i in range(len(draws[:2]))
    ]
    for panel, draw in zip(panels, draws, strict=False):
        for name in schemes:
            panel.add(name, draw[name], _STRIDE * np.arange(1, len(draw[name]) + 1))
    return panels


def _arrival(course: RealArray) -> float:
    """The iterations until a run has converged; NaN if it never does."""
    return _STRIDE * float(np.argmax(course >= _ARRIVED) + 1 if course[-1] >= _ARRIVED else np.nan)


def _sooner(schemes: Schemes, what: str) -> Callable[[Sequence[Draw]], Findings]:
    def summarise(draws: Sequence[Draw]) -> Findings:
        needed = [np.mean([_arrival(draw[name]) for draw in draws]) for name in schemes]
        detail = f"{rule.listed(needed)} to {_ARRIVED} of central for {', '.join(schemes)}"
        claim = rule.judged(what, rule.LESS, rule.ratio(needed[0], needed[-1]), detail)
        return _convergence(draws, schemes), [claim]

    return summarise


def _figure_4(draws: Sequence[Draw]) -> Findings:
    end = [mean(draws, name)[-1] for name in _GRAPHS]
    top = [mean(draws, (name, "raw")).max() for name in _GRAPHS]
    return _convergence(draws, _GRAPHS), [
        rule.judged("the final objective over central, by graph", rule.NO_LESS, end),
        rule.judged("the peak of the infeasible iterates over central, by graph", rule.MORE, top),
    ]


def _measure(seed: int, users: int = 3, antennas: int = 4, **options: Any) -> list[float]:
    found = underlay.solve(*sectors(seed, users, antennas), LEAKAGE, **options)
    return [found.objective, found.rates.sum(), found.elapsed]


def _sweep(schemes: Callable[[], Schemes]) -> Callable[[int], Draw]:
    """Each scheme's (sparsities, measures)."""
    return lambda seed: {
        name: [_measure(seed, sparsity=sparsity, **options) for sparsity in _SPARSITIES]
        for name, options in schemes().items()
    }


def _against_sparsity(draws: Sequence[Draw]) -> tuple[list[Panel], dict[str, RealArray]]:
    """The plots, and each scheme's measures summed over the sparsities."""
    panels = [Panel(axis.split(",")[0].capitalize(), "sparsity", axis) for axis in _AXES]
    for column, panel in enumerate(panels):
        for name in draws[0]:
            panel.add(name, mean(draws, name)[:, column], _SPARSITIES)
    return panels, {name: mean(draws, name).sum(axis=0) for name in draws[0]}


def _figure_6(draws: Sequence[Draw]) -> Findings:
    panels, sums = _against_sparsity(draws)
    central, full, two, crowded = (
        sums[name][_OBJECTIVE]
        for name in ("central", "full", "2 nearest", "full, 5 users a sector")
    )
    return panels, [
        rule.judged(what, standard, rule.ratio(above, below))
        for what, standard, above, below in (
            ("the objective of consensus over central", rule.NO_LESS, full, central),
            ("the objective with 2 neighbours over the full graph's", rule.LESS, two, full),
            ("the objective with 5 users a sector over that with 3", rule.LESS, crowded, full),
        )
    ]


def _figure_7(draws: Sequence[Draw]) -> Findings:
    panels, sums = _against_sparsity(draws)
    gain = rule.ratio(sums["adaptive"], sums["equal"])[[_OBJECTIVE, _RATE]]
    what = "the adaptive split over the equal one, in objective and in rate"
    return panels, [rule.judged(what, rule.MORE, gain)]


def _capacities() -> Schemes:
    return {f"{c} bit/s/Hz": {"fronthaul": c} for c in _CAPACITIES}


def _figure_8(draws: Sequence[Draw]) -> Findings:
    panels, sums = _against_sparsity(draws)
    objectives = np.array([value[_OBJECTIVE] for value in sums.values()])
    parts = rule.ratio(objectives, objectives[-1])
    what = "the objective at the least capacity, over that at the largest"
    return panels, [rule.judged(what, rule.LESS, parts[0], f"{rule.listed(parts)} by capacity")]


def _figure_9(draws: Sequence[Draw]) -> Findings:
    panel = Panel("Algorithm 2", "fronthaul capacity, bit/s/Hz", _AXES[_RATE])
    rates = np.array([mean(draws, name)[:, _RATE] for name in _capacities()])
    for sparsity, curve in zip(_SPARSITIES, rates.T, strict=True):
        panel.add(f"sparsity {sparsity:g}", curve, _CAPACITIES)
    kept = rule.ratio(rates[-1], mean(draws, "unlimited")[:, _RATE])
    return [panel], [
        rule.judged("the rate at 4 bit/s/Hz over that with no limit", rule.NO_LESS, kept.min()),
        Claim("it beats JB-SDR at small capacities", "yes", "that method is not built here", None),
    ]


def _timing(seed: int) -> Draw:
    return {
        f"{method}, fronthaul {fronthaul}": [
            _measure(seed, antennas=n, method=method, fronthaul=fronthaul)[_SECONDS]
            for n in _ANTENNAS
        ]
        for fronthaul in (None, 2)
        for method in ("central", "consensus")
    }


def _figure_10(draws: Sequence[Draw]) -> Findings:
    panel = Panel("Run time", "antennas per station", "seconds", log="y")
    times = np.array([mean(draws, name) for name in draws[0]])
    for name, curve in zip(draws[0], times, strict=True):
        panel.add(name, curve, _ANTENNAS)
    growth = rule.ratio(times[:, -1], times[:, 0]).min()
    extra = rule.ratio(times[2:].sum(axis=1), times[:2].sum(axis=1))
    return [panel], [
        rule.judged("time with 4 antennas over that with 2, at least", rule.MORE, growth),
        rule.judged("time with a fronthaul limit over none: central, consensus", rule.MORE, extra),
    ]


_NOTE = (
    "Users stand at 0.8 to 1 of the sector radius, where one antenna receives 1e-4 of a station's "
    "power. Shadowing has a variance of 10 dB^2."
)
_DENSITIES = _CENTRAL | _GRAPHS | {"full, 5 users a sector": {"users": 5}}
_SPLITS = _CENTRAL | {"adaptive": {}, "equal": {"split": "equal"}}
_TABLE: dict[int, tuple[str, int, Callable[[int], Draw], Callable[[Sequence[Draw]], Findings]]] = {
    3: (
        "Convergence by graph",
        5,
        lambda seed: _courses(seed, _GRAPHS, None),
        _sooner(_GRAPHS, "iterations on the full graph, over those with 2 neighbours"),
    ),
    4: (
        "Convergence with a fronthaul limit",
        3,
        lambda seed: _courses(seed, _GRAPHS, 2),
        _figure_4,
    ),
    5: (
        "Convergence by consensus rounds",
        5,
        lambda seed: _courses(seed, _ROUNDS, None),
        _sooner(_ROUNDS, "iterations with 13 rounds, over those with 1"),
    ),
    6: ("Objective and rate by graph", 5, _sweep(lambda: _DENSITIES), _figure_6),
    7: ("Adaptive against equal leakage split", 5, _sweep(lambda: _SPLITS), _figure_7),
    8: ("Objective and rate under fronthaul limits", 5, _sweep(_capacities), _figure_8),
    9: (
        "Rate against fronthaul capacity",
        5,
        _sweep(lambda: _capacities() | {"unlimited": {}}),
        _figure_9,
    ),
    10: ("Run time against antennas", 1, _timing, _figure_10),
}
EXPERIMENTS = {f"servetnyk-{figure}": Experiment(*row, _NOTE) for figure, row in _TABLE.items()}
