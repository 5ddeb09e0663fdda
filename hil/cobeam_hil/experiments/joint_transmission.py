"""Vu, Tran and Juntti: noncoherent joint transmission in dense small-cell networks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cobeam_hil.experiments.outcome import Claim, Draw, Experiment, Findings, Panel, mean
from cobeam_hil.experiments.setups import small_cells

_SMALL, _LARGE = ((8, 3), (10, 4)), ((12, 4), (16, 5))
_RATE = "weighted sum rate, bit/s/Hz"
_MOST_BOXES = 20_000
_CELLS, _DENSITIES, _CROWDS = (4, 6, 8, 10), (5, 10, 15, 20, 25), (2, 4, 6)
_PENALTIES, _CAPS = (0.03, 3.0), (20, 70)
_SCHEMES = ("coherent", "noncoherent", "coordinated", "noncoherent MRT")


def _gaps(seed: int) -> Draw:
    return {
        (size, rule): [
            search.method.findings()["upper_bound"] / search.value - 1
            for search in small_cells(*size, seed).watch("global", _MOST_BOXES, branching=rule)
        ]
        for size in _SMALL
        for rule in ("weighted", "longest")
    }


def _figure_3(draws: Sequence[Draw]) -> Findings:
    panel, claims = Panel("First draw", "iteration", "(upper - lower) / lower", "xy"), []
    for (size, rule), gaps in draws[0].items():
        panel.add(f"{size}, {rule} edge", np.maximum(gaps, 1e-4))
    for size in _SMALL:
        new, old = (np.mean([len(d[size, r]) for d in draws]) for r in ("weighted", "longest"))
        ours = f"{new:.0f} against {old:.0f} iterations"
        claims.append(Claim(f"{size}: weighted edges converge sooner", "yes", ours, new < old))
    return [panel], claims


def _ascent(seed: int) -> Draw:
    found = {}
    for size in _SMALL:
        setup = small_cells(*size, seed)
        found[size, "inap"] = setup.solve("inap", start=setup.random_start()).history
        found[size, "wmmse"] = setup.solve("wmmse").history
    return found


def _settles(history: Any) -> int:
    """The paper's rule: under 0.01 nats gained in three iterations."""
    still = np.flatnonzero((history[3:] - history[:-3]) * np.log(2) < 0.01)
    return int(still[0] + 4 if still.size else len(history))


def _figure_4(draws: Sequence[Draw]) -> Findings:
    first, spread = (
        Panel("First draw", "iteration", _RATE, "x"),
        Panel("All draws", "iterations to converge", "share of draws"),
    )
    for key, history in draws[0].items():
        first.add(f"{key[0]}, {key[1]}", history)
        spread.add_distribution(f"{key[0]}, {key[1]}", [_settles(draw[key]) for draw in draws])
    counts = (f"{np.median([_settles(d[size, 'inap']) for d in draws]):.0f}" for size in _SMALL)
    ours = f"inap's median iterations: {' and '.join(counts)}"
    return [first, spread], [
        Claim("inap converges sooner than its reference [23]", "yes", ours, None)
    ]


def _first_order(seed: int) -> Draw:
    setup = small_cells(10, 4, seed)
    start = setup.random_start()
    return {"inap": setup.solve("inap", start=start).history} | {
        rule: setup.solve("frank-wolfe", start=start, step_rule=rule, max_iterations=20_000).history
        for rule in ("adaptive", "diminishing")
    }


def _figure_5(draws: Sequence[Draw]) -> Findings:
    panel, claims = Panel("First draw, (10, 4)", "iteration", _RATE, "x"), []
    for name, history in draws[0].items():
        panel.add(name, history)
        if name != "inap":
            share = np.mean([d[name][: 100 * len(d["inap"])][-1] / d["inap"][-1] for d in draws])
            ours = f"{share:.2f} of inap's rate in 100 times its iterations"
            claims.append(Claim(f"Frank-Wolfe, {name} step, is slow", "yes", ours, share < 0.99))
    return [panel], claims


def _against_optimum(seed: int) -> Draw:
    found = {}
    for users in (3, 4):
        for cells in _CELLS:
            setup = small_cells(cells, users, seed)
            optimum = setup.solve("global", max_iterations=_MOST_BOXES // 4)
            found["global", users, cells] = optimum.objective
            found["its upper bound", users, cells] = optimum.upper_bound or 0.0
            found["inap", users, cells] = setup.solve("inap", start=setup.random_start()).objective
    return found


def _figure_6(draws: Sequence[Draw]) -> Findings:
    means, spread = (
        Panel("Mean", "small cells", _RATE),
        Panel("All draws", "inap / global", "share of draws"),
    )
    claims = []
    for users in (3, 4):
        for name in ("its upper bound", "global", "inap"):
            means.add(
                f"N = {users}, {name}", [mean(draws, (name, users, k)) for k in _CELLS], _CELLS
            )
        shares = [d["inap", users, k] / d["global", users, k] for d in draws for k in _CELLS]
        spread.add_distribution(f"N = {users}", shares)
        ours = f"{min(shares):.3f} (mean {np.mean(shares):.3f})"
        claims.append(Claim(f"N = {users}: worst inap / global", "0.96", ours, min(shares) >= 0.96))
    return [means, spread], claims


def _residuals(seed: int) -> Draw:
    found = {}
    for penalty in _PENALTIES:
        for adaptive in (True, False):
            options = {"penalty": penalty, "adaptive": adaptive, "inner_iterations": 300}
            method: Any = next(small_cells(16, 5, seed).watch("inap-admm", 1, **options)).method
            found[penalty, adaptive] = method.residuals
    return found


def _figure_8(draws: Sequence[Draw]) -> Findings:
    panel, claims = Panel("First draw, (16, 5)", "ADMM iteration", "residual / tolerance", "y"), []
    for (penalty, adaptive), residuals in draws[0].items():
        panel.add(f"{'adaptive' if adaptive else 'fixed'}, m0 = {penalty:g}", residuals)
    for penalty in _PENALTIES:
        new, old = (np.mean([len(d[penalty, a]) for d in draws]) for a in (True, False))
        ours = f"{new:.0f} against {old:.0f} iterations (at most 300)"
        claims.append(Claim(f"m0 = {penalty:g}: adapting stops sooner", "yes", ours, new < old))
    return [panel], claims


def _distributed(seed: int) -> Draw:
    found = {}
    for size in _LARGE:
        setup = small_cells(*size, seed)
        central = setup.solve("inap", start=setup.random_start()).objective
        for cap in _CAPS:
            searches: Any = setup.watch("inap-admm", 30, 1e-4, inner_iterations=cap)
            found[size, cap] = np.array(
                [(len(s.method.residuals), s.value / central) for s in searches]
            )
    return found


def _figure_9(draws: Sequence[Draw]) -> Findings:
    rate = Panel("First draw", "ADMM iterations in all", "share of the centralised rate")
    gap, claims = Panel("First draw", "ADMM iterations in all", "relative gap", "y"), []
    for (size, cap), points in draws[0].items():
        rate.add(f"{size}, at most {cap} inner", points[:, 1], points[:, 0])
        gap.add(f"{size}, at most {cap} inner", np.abs(1 - points[:, 1]), points[:, 0])
    for size in _LARGE:
        (few, low), (many, high) = (np.mean([d[size, cap][-1] for d in draws], 0) for cap in _CAPS)
        ours = f"{low:.3f} and {high:.3f} of it"
        claims.append(
            Claim(f"{size}: reaches the centralised rate", "yes", ours, min(low, high) >= 0.99)
        )
        ours = f"{few:.0f} against {many:.0f}"
        claims.append(Claim(f"{size}: a cap of 20 needs fewer iterations", "yes", ours, few < many))
    return [rate, gap], claims


def _schemes(cells: int, users: int, seed: int) -> list[float]:
    """The sum rate of each of _SCHEMES."""
    setup = small_cells(cells, users, seed)._replace(weights=np.ones(users))
    coherent = setup._replace(net=replace(setup.net, cooperation="coherent"))
    nearest = setup._replace(net=replace(setup.net, serving=setup.gain.argmax(axis=1)))
    runs = ((coherent, "pricing"), (setup, "inap"), (nearest, "inap"), (setup, "mrt"))
    return [chosen.solve(method).objective for chosen, method in runs]


def _ranking(where: str, rates: Any) -> list[Claim]:
    """`rates` is (points, schemes)."""
    lead = (rates[:, 0] / rates[:, 1]).min()
    margin = (rates[:, 1] / rates[:, 2:].max(axis=1)).min()
    return [
        Claim(f"{where}coherent beats noncoherent", "yes", f"by at least {lead:.3f}", lead > 1),
        Claim(
            f"{where}noncoherent beats CB and MRT", "yes", f"by at least {margin:.3f}", margin > 1
        ),
    ]


def _densify(seed: int) -> Draw:
    return {"rates": [_schemes(cells, 4, seed) for cells in _DENSITIES]}


def _figure_10(draws: Sequence[Draw]) -> Findings:
    panel, rates = Panel("Mean, N = 4", "small cells", "sum rate, bit/s/Hz"), mean(draws, "rates")
    for scheme, column in zip(_SCHEMES, rates.T, strict=True):
        panel.add(scheme, column, _DENSITIES)
    _, joint, alone, _ = rates[-1] / rates[0]
    return [panel], [
        *_ranking("", rates),
        Claim("noncoherent gains from 5 to 25 cells", "yes", f"{joint:.2f} times", joint > 1),
        Claim("CB gains less from it", "yes", f"{alone:.2f} times", alone < joint),
    ]


def _crowd(seed: int) -> Draw:
    return {cells: [_schemes(cells, users, seed) for users in _CROWDS] for cells in (15, 25)}


def _figure_11(draws: Sequence[Draw]) -> Findings:
    panels, claims = [], []
    for cells in (15, 25):
        panel, rates = (
            Panel(f"Mean, K = {cells}", "users", "sum rate, bit/s/Hz"),
            mean(draws, cells),
        )
        for scheme, column in zip(_SCHEMES, rates.T, strict=True):
            panel.add(scheme, column, _CROWDS)
        growth = (rates[1:, :3] / rates[:-1, :3]).min()
        panels.append(panel)
        claims += _ranking(f"K = {cells}: ", rates)
        ours = f"by at least {growth:.2f} a step"
        claims.append(
            Claim(f"K = {cells}: all but MRT gain from more users", "yes", ours, growth > 1)
        )
    return panels, claims


_SEEDED = f"The search is seeded with pricing and stops at a 0.5% gap or {_MOST_BOXES} iterations."
_SERVERS = "The macro station has a server; small cells are dealt to four more by number."
_COMPARED = (
    "Coherent transmission uses pricing; noncoherent and coordinated (CB) use inap from "
    "its default start. MRT gives beams equal power, where the paper allocates it."
)
EXPERIMENTS = {
    "vu-3": Experiment("Branching rules of global", 3, _gaps, _figure_3, _SEEDED),
    "vu-4": Experiment(
        "Convergence of inap",
        20,
        _ascent,
        _figure_4,
        "The paper's comparator is from another paper and not built here; wmmse stands in.",
    ),
    "vu-5": Experiment(
        "Frank-Wolfe beside inap",
        2,
        _first_order,
        _figure_5,
        "The adaptive rule finds the curvature by backtracking; the diminishing step is t^-0.75.",
    ),
    "vu-6": Experiment(
        "inap beside the optimum",
        5,
        _against_optimum,
        _figure_6,
        f"inap starts at random. global stops at a 0.5% gap or {_MOST_BOXES // 4} iterations.",
    ),
    "vu-8": Experiment("Fixed and adaptive ADMM penalties", 3, _residuals, _figure_8, _SERVERS),
    "vu-9": Experiment("inap-admm beside inap", 1, _distributed, _figure_9, _SERVERS),
    "vu-10": Experiment("Schemes against density", 10, _densify, _figure_10, _COMPARED),
    "vu-11": Experiment("Schemes against users", 5, _crowd, _figure_11, _COMPARED),
}
