"""Multigroup multicast with a wireless fronthaul and power transfer."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from cobeam import InfeasibleError, Network, swipt
from cobeam.arrays import ComplexArray, RealArray
from cobeam.conic import ConeProgram
from cobeam.swipt.arguments import checked
from cobeam.swipt.interior import InteriorPoint
from cobeam.swipt.problem import Problem
from cobeam.swipt.solver import SCHEMES, run
from cobeam.swipt.start import MARGIN, energy_steps, random_design
from cobeam.swipt.subproblem import DualAscent
from cobeam_hil.experiments import verdicts as rule
from cobeam_hil.experiments.outcome import Claim, Draw, Experiment, Findings, Panel, mean, padded
from cobeam_hil.scenarios.power_transfer import MODEL, power_transfer

_HEADS, _TIMED, _OUTER, _TIMED_OUTER = (16, 25, 36), (16, 36, 64), 80, 5
_HUB_DBM, _DEMANDS, _HEAD_DBM = (10, 25, 40, 55), (0.5e-3, 2e-3, 5e-3, 8e-3), (30, 33)
# Clarabel's. The 0.03 that suffices for 16 heads costs its loop a fifth of the rate with 25.
_PEER_TOLERANCE = 0.003
_USERS, _HARVESTERS = 9, 4
_RATE = "weighted sum rate, bit/s/Hz"


def _start_on_clarabel(problem: Problem, beams: ComplexArray) -> None:
    """The same search, with each linearised sum of shortfalls minimised by Clarabel."""
    for _ in range(30):
        if (received := problem.received(beams)).min() >= 1:
            return
        program = ConeProgram()
        x, short = (
            program.variables(np.zeros(2 * beams.size)),
            program.variables(np.ones(len(received))),
        )
        rows, identity = program.at_most(-1 - MARGIN - received), np.eye(len(received))
        program.add(rows, x, -problem.energy_gradients(beams).reshape(len(rows), -1).view(float))
        program.add(rows, short, -identity)
        program.add(program.at_most(0 * received), short, -identity)
        for head in range(len(problem.allowed)):
            own = x.reshape(*beams.shape, 2)[:, problem.head == head].ravel()
            program.add(program.second_order(np.eye(1, 1 + len(own))[0])[1:], own, np.eye(len(own)))
        beams = program.solve(tolerance=MARGIN).x[x].view(complex).reshape(beams.shape)


def _starts(seed: int) -> Draw:
    """A random point that already meets the demands tests neither search, and leaves no cost."""
    draw: Draw = {}
    for heads in _HEADS:
        given = checked(**power_transfer(seed, heads))
        problem, beams = (
            given.problem,
            random_design(given.problem, given.streams, given.hub_streams, seed).beams,
        )
        marks = [time.perf_counter()]
        losses = [
            (1 - received).clip(0).sum()
            for _, received, _ in energy_steps(problem, beams, problem.allowed)
        ]
        marks.append(time.perf_counter())
        _start_on_clarabel(problem, beams)
        seconds, draw[heads] = np.diff([*marks, time.perf_counter()]), padded(losses, 30)
        if steps := np.count_nonzero(losses):
            draw[heads, "steps"], draw[heads, "own"], draw[heads, "peer"] = steps, *seconds
    return draw


def _figure_3(draws: Sequence[Draw]) -> Findings:
    course, cost = (
        Panel("2 mW each", "steps", "sum of relative shortfalls"),
        Panel("Time", "heads", "seconds", log="y"),
    )
    for heads in _HEADS:
        course.add(f"{heads} heads", mean(draws, heads))
    steps, *times = np.transpose(
        [rule.paired(draws, *((n, key) for key in ("steps", "own", "peer"))) for n in _HEADS]
    )
    for name, curve in zip(("Algorithm 2", "on Clarabel"), times, strict=True):
        cost.add(name, curve, _HEADS)
    return [course, cost], [
        rule.judged("steps to a feasible point", rule.cost_of(14), steps),
        rule.judged("times faster than interior point", rule.FAR_MORE, rule.ratio(*times[::-1])),
    ]


def _loops(seed: int) -> Draw:
    draw: Draw = {}
    for heads in _HEADS:
        inner = DualAscent(False)
        search, _ = run(checked(**power_transfer(seed, heads)), inner, max_iterations=_OUTER)
        draw[heads, "inner"] = padded(inner.histories[0], 200) / np.log(2)
        draw[heads, "outer"] = padded(search.history, _OUTER) / np.log(2)
        draw[heads, "count"] = np.median([len(history) for history in inner.histories])
    return draw


def _figure_4(draws: Sequence[Draw]) -> Findings:
    panels = [
        Panel(f"The {loop} loop", "iterations", axis)
        for loop, axis in (("inner", "bound, bit/s/Hz"), ("outer", _RATE))
    ]
    for panel, loop in zip(panels, ("inner", "outer"), strict=True):
        for heads in _HEADS:
            panel.add(f"{heads} heads", mean(draws, (heads, loop)))
    inner, outer = mean(draws, (_HEADS[-1], "count")), mean(draws, (_HEADS[-1], "outer"))
    needed = (outer < 0.95 * outer[-1]).sum() + 1
    return panels, [
        rule.judged(f"{_HEADS[-1]} heads: median inner iterations", rule.cost_of(60), inner),
        rule.judged(
            f"{_HEADS[-1]} heads: outer iterations to 0.95 of the {_OUTER}th",
            rule.cost_of(10),
            needed,
        ),
    ]


def _run_of(method: str, seed: int, heads: int, outer: int) -> tuple[RealArray, int, float]:
    """Its history, inner iterations and seconds. Clarabel's seconds are its solver's alone."""
    given = power_transfer(seed, heads)
    if method != "interior-point":
        found = swipt.solve(**given, method=method, max_iterations=outer)
        return found.history, found.inner_iterations, found.elapsed
    inner = InteriorPoint(tolerance=_PEER_TOLERANCE)
    search, _ = run(checked(**given), inner, max_iterations=outer)
    return np.array(search.history) / np.log(2), sum(map(len, inner.histories)), inner.solver_time


def _methods(seed: int) -> Draw:
    draw: Draw = {}
    for method in swipt.solver.METHODS:
        history, draw[method, "inner"], _ = _run_of(method, seed, _HEADS[1], _OUTER // 2)
        draw[method] = padded(history, _OUTER // 2)
        draw[method, "seconds"] = [_run_of(method, seed, n, _TIMED_OUTER)[2] for n in _TIMED]
    return draw


def _figure_5(draws: Sequence[Draw]) -> Findings:
    course = Panel(f"{_HEADS[1]} heads", "outer iterations", _RATE)
    cost = Panel(f"The first {_TIMED_OUTER} outer iterations", "heads", "seconds", log="y")
    for method in swipt.solver.METHODS:
        course.add(method, mean(draws, method))
        cost.add(method, mean(draws, (method, "seconds")), _TIMED)
    fast, plain, peer = swipt.solver.METHODS
    part = rule.ratio(mean(draws, fast)[-1], mean(draws, peer)[-1])
    fewer = rule.ratio(mean(draws, (fast, "inner")), mean(draws, (plain, "inner")))
    lead = rule.ratio(mean(draws, (peer, "seconds")), mean(draws, (fast, "seconds")))
    return [course, cost], [
        rule.judged("rate over that of interior point", rule.NO_LESS, part),
        rule.judged("times faster than interior point", rule.FAR_MORE, lead),
        rule.judged("inner iterations with acceleration over without", rule.at_most(0.5), fewer),
        Claim(
            "its rate, and that of branch and bound", "68.9 and 71.3", "another channel model", None
        ),
    ]


def _trade_offs(seed: int) -> Draw:
    """A setting whose demands are not met leaves no entry."""
    given, draw = power_transfer(seed, _HEADS[1]), {}
    settings: Draw = {
        (scheme, dbm): {"scheme": scheme, "fronthaul_power": 10 ** (dbm / 10 - 3)}
        for scheme in SCHEMES
        for dbm in _HUB_DBM
    }
    for dbm in _HEAD_DBM:
        net = replace(given["net"], power=10 ** (dbm / 10 - 3))
        settings |= {(dbm, demand): {"net": net, "energy_min": demand} for demand in _DEMANDS}
    for key, options in settings.items():
        with suppress(InfeasibleError):
            draw[key] = swipt.solve(**given | options, tolerance=2e-3).objective
    return draw


def _curves(draws: Sequence[Draw], names: Sequence[object], points: Sequence[float]) -> RealArray:
    """(names, points): means over the draws on which all of these are feasible at a point."""
    return np.transpose([rule.paired(draws, *((name, x) for name in names)) for x in points])


def _figure_6(draws: Sequence[Draw]) -> Findings:
    hub = Panel("Schemes", "the hub's power, dBm", _RATE)
    energy = Panel("Energy, where within reach", "demand, mW", _RATE)
    schemes, budgets = _curves(draws, SCHEMES, _HUB_DBM), _curves(draws, _HEAD_DBM, _DEMANDS)
    for scheme, curve in zip(SCHEMES, schemes, strict=True):
        hub.add(scheme, curve, _HUB_DBM)
    for dbm, curve in zip(_HEAD_DBM, budgets, strict=True):
        energy.add(f"heads of {dbm} dBm", curve, 1e3 * np.array(_DEMANDS))
    rise = np.diff(rule.paired(draws, *(("joint", dbm) for dbm in _HUB_DBM)))
    large, small = rule.paired(draws, *((_HEAD_DBM[0], _DEMANDS[end]) for end in (-1, 0)))
    weak, strong = budgets.sum(axis=1)
    return [hub, energy], [
        *(
            rule.judged(
                f"all hub powers together: the joint design's rate over {name}",
                rule.MORE,
                rule.ratio(schemes[0].sum(), curve.sum()),
            )
            for name, curve in zip(SCHEMES[1:], schemes[1:], strict=True)
        ),
        rule.judged(
            "rate at the hub's largest power over that at the one before",
            rule.NO_MORE,
            rule.ratio(*rule.paired(draws, *(("joint", dbm) for dbm in _HUB_DBM[:-3:-1]))),
            f"steps of {rule.listed(rise)} bit/s/Hz",
        ),
        rule.compared("rate at the largest demand over the least", rule.LESS, large, small),
        rule.judged(
            "all demands together: rate of the stronger heads over the weaker",
            rule.MORE,
            rule.ratio(strong, weak),
        ),
    ]


def _open_field(seed: int, heads: int, colocated: bool) -> dict[str, Any]:
    """The harvesters are drawn like further users, with the same path loss, and demand nothing.

    The places and the fading do not depend on `colocated`, and fewer heads are a subset of more.
    """
    given = power_transfer(seed, _HEADS[-1], _USERS + _HARVESTERS, demand=0, colocated=colocated)
    net = given["net"]
    h = given["h"][..., : net.antennas[:heads].sum()]
    return given | {
        "net": Network(net.antennas[:heads], net.power[:heads], net.noise),
        "h": h[:_USERS],
        "groups": given["groups"][:_USERS],
        "energy_channels": h[_USERS:],
        "fronthaul_channels": given["fronthaul_channels"][:heads],
    }


def _harvests(seed: int) -> Draw:
    """Each layout's (heads, 2): the microwatts that reach the harvesters, and those they keep."""

    def totals(given: dict[str, Any]) -> list[float]:
        found = swipt.solve(**given, max_iterations=_OUTER // 2)
        received = np.abs(np.tensordot(given["energy_channels"], found.precoder, 1)) ** 2
        return [1e6 * received.sum(), 1e6 * found.harvested.sum()]

    return {
        name: [totals(_open_field(seed, heads, name == "co-located")) for heads in _HEADS]
        for name in ("distributed", "co-located")
    }


def _figure_7(draws: Sequence[Draw]) -> Findings:
    panels, claims = [], []
    for column, power in enumerate(("received", "harvested")):
        spread, central = (mean(draws, name)[:, column] for name in draws[0])
        panels.append(Panel(f"Power {power}", "heads", "microwatts"))
        for name, curve in zip(draws[0], (spread, central), strict=True):
            panels[-1].add(name, curve, _HEADS)
        claims += [
            rule.compared(
                f"microwatts {power}: distributed over co-located", rule.MORE, spread, central
            ),
            rule.judged(
                f"microwatts {power}: most heads over fewest, distributed and co-located",
                rule.MORE,
                [rule.ratio(curve[-1], curve[0]) for curve in (spread, central)],
            ),
        ]
    return panels, claims


_OPEN_FIELD = (
    "Users, harvesters and distributed heads are uniform in a 300 m square, and co-located heads "
    "are at its centre. Every link loses 30.5 + 36.7 log10(d) dB, and neither layout has a demand "
    "for energy. A harvester keeps nothing below 80 microwatts, so the received power is given too."
)
EXPERIMENTS = {
    "swipt-3": Experiment("Finding a feasible start", 5, _starts, _figure_3, MODEL),
    "swipt-4": Experiment("Convergence of the two loops", 2, _loops, _figure_4, MODEL),
    "swipt-5": Experiment("First order against interior point", 1, _methods, _figure_5, MODEL),
    "swipt-6": Experiment(
        "Rate against hub power and energy demand", 2, _trade_offs, _figure_6, MODEL
    ),
    "swipt-7": Experiment("Harvested energy against heads", 3, _harvests, _figure_7, _OPEN_FIELD),
}
