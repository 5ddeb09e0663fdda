"""Multigroup multicast with a wireless fronthaul and power transfer."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cobeam import InfeasibleError, swipt
from cobeam.arrays import ComplexArray
from cobeam.conic import ConeProgram
from cobeam.swipt.arguments import checked
from cobeam.swipt.problem import Problem
from cobeam.swipt.solver import SCHEMES, run
from cobeam.swipt.start import MARGIN, energy_steps, random_design
from cobeam.swipt.subproblem import DualAscent
from cobeam_hil.experiments.outcome import Claim, Draw, Experiment, Findings, Panel, mean, padded
from cobeam_hil.scenarios.power_transfer import MODEL, power_transfer

_HEADS, _TIMED, _OUTER, _TIMED_OUTER = (16, 25, 36), (16, 36, 64), 80, 5
_HUB_DBM, _DEMANDS, _HEAD_DBM = (10, 25, 40, 55), (0.5e-3, 2e-3, 5e-3, 8e-3), (30, 33)
_RATE = "weighted sum rate, bit/s/Hz"


def _start_on_clarabel(problem: Problem, beams: ComplexArray) -> None:
    """The same search, with each linearised sum of shortfalls minimised exactly."""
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
        beams = program.solve().x[x].view(complex).reshape(beams.shape)


def _starts(seed: int) -> Draw:
    draw: Draw = {}
    for heads in _HEADS:
        given = checked(**power_transfer(seed, heads, demand=6e-3))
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
        draw[heads], draw[heads, "seconds"] = (
            padded(losses, 30),
            np.diff([*marks, time.perf_counter()]),
        )
    return draw


def _figure_3(draws: Sequence[Draw]) -> Findings:
    course, cost = (
        Panel("6 mW each", "steps", "sum of relative shortfalls"),
        Panel("Time", "heads", "seconds", log="y"),
    )
    for heads in _HEADS:
        course.add(f"{heads} heads", mean(draws, heads))
    times = np.array([mean(draws, (heads, "seconds")) for heads in _HEADS]).T
    for name, curve in zip(("Algorithm 2", "on Clarabel"), times, strict=True):
        cost.add(name, curve, _HEADS)
    steps, lead = (
        np.mean([(draw[heads] > 0).sum() for draw in draws for heads in _HEADS]),
        (times[1] / times[0]).min(),
    )
    return [course, cost], [
        Claim("iterations to a feasible point", "about 14", f"{steps:.0f} on average", steps <= 16),
        Claim(
            "it is much faster than an interior-point method",
            "yes",
            f"at least {lead:.0f} times",
            lead > 2,
        ),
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
        Claim(
            "inner iterations at 36 heads", "about 60", f"a median of {inner:.0f}", bool(inner < 90)
        ),
        Claim("outer iterations", "about 10", f"{needed} to 0.95 of the {_OUTER}th", needed < 15),
    ]


def _methods(seed: int) -> Draw:
    draw: Draw = {}
    for method in swipt.solver.METHODS:
        found = swipt.solve(
            **power_transfer(seed, _HEADS[1]), method=method, max_iterations=_OUTER // 2
        )
        draw[method], draw[method, "inner"] = (
            padded(found.history, _OUTER // 2),
            found.inner_iterations,
        )
        runs = (
            swipt.solve(**power_transfer(seed, n), method=method, max_iterations=_TIMED_OUTER)
            for n in _TIMED
        )
        draw[method, "seconds"] = [found.elapsed for found in runs]
    return draw


def _figure_5(draws: Sequence[Draw]) -> Findings:
    course = Panel(f"{_HEADS[1]} heads", "outer iterations", _RATE)
    cost = Panel(f"The first {_TIMED_OUTER} outer iterations", "heads", "seconds", log="y")
    for method in swipt.solver.METHODS:
        course.add(method, mean(draws, method))
        cost.add(method, mean(draws, (method, "seconds")), _TIMED)
    fast, plain, peer = swipt.solver.METHODS
    share, fewer = (
        mean(draws, fast)[-1] / mean(draws, peer)[-1],
        mean(draws, (fast, "inner")) / mean(draws, (plain, "inner")),
    )
    lead = (mean(draws, (peer, "seconds")) / mean(draws, (fast, "seconds"))).min()
    return [course, cost], [
        Claim("the rate of interior point", "the same", f"{share:.3f} of it", share > 0.98),
        Claim("in far less time", "yes", f"at least {lead:.0f} times faster", lead > 5),
        Claim(
            "acceleration more than halves the iterations",
            "yes",
            f"{fewer:.2f} of them",
            bool(fewer < 0.5),
        ),
        Claim(
            "its rate, and that of branch and bound", "68.9 and 71.3", "another channel model", None
        ),
    ]


def _rate(arguments: dict[str, Any], **options: Any) -> float:
    try:
        return swipt.solve(**arguments | options, tolerance=2e-3).objective
    except InfeasibleError:
        return 0.0


def _trade_offs(seed: int) -> Draw:
    given = power_transfer(seed, _HEADS[1])
    draw: Draw = {
        scheme: [
            _rate(given, scheme=scheme, fronthaul_power=10 ** (dbm / 10 - 3)) for dbm in _HUB_DBM
        ]
        for scheme in SCHEMES
    }
    for dbm in _HEAD_DBM:
        net = replace(given["net"], power=10 ** (dbm / 10 - 3))
        draw[dbm] = [_rate(given, net=net, energy_min=demand) for demand in _DEMANDS]
    return draw


def _figure_6(draws: Sequence[Draw]) -> Findings:
    hub, energy = (
        Panel("Schemes", "the hub's power, dBm", _RATE),
        Panel("Energy (0 if out of reach)", "demand, mW", _RATE),
    )
    for scheme in SCHEMES:
        hub.add(scheme, mean(draws, scheme), _HUB_DBM)
    for dbm in _HEAD_DBM:
        energy.add(f"heads of {dbm} dBm", mean(draws, dbm), 1e3 * np.array(_DEMANDS))
    joint, weak, strong = mean(draws, "joint"), *(mean(draws, dbm) for dbm in _HEAD_DBM)
    leads = {scheme: joint.sum() / mean(draws, scheme).sum() for scheme in SCHEMES[1:]}
    rise = np.diff(joint)
    return [hub, energy], [
        *(
            Claim(f"the joint design beats {name}", "yes", f"{lead:.2f} times", lead > 1.02)
            for name, lead in leads.items()
        ),
        Claim(
            "the rate saturates in the hub's power",
            "yes",
            f"steps of {rise[0]:.1f} and at last {rise[-1]:.1f}",
            rise[-1] < rise[0] / 2,
        ),
        Claim(
            "large demands cost rate",
            "yes",
            f"{weak[-1]:.1f} against {weak[0]:.1f}",
            weak[-1] < 0.95 * weak[0],
        ),
        Claim(
            "stronger heads give more",
            "yes",
            f"{strong.sum() / (weak.sum() or 1):.2f} times",
            strong.sum() > weak.sum(),
        ),
    ]


def _harvests(seed: int) -> Draw:
    def total(heads: int, colocated: bool) -> float:
        given = power_transfer(seed, heads, demand=0 if colocated else 2e-3, colocated=colocated)
        return 1e3 * float(swipt.solve(**given, max_iterations=_OUTER // 2).harvested.sum())

    return {
        name: [total(heads, name == "co-located") for heads in _HEADS]
        for name in ("distributed", "co-located")
    }


def _figure_7(draws: Sequence[Draw]) -> Findings:
    panel = Panel(
        "Co-located antennas get no demand, since they can meet none", "heads", "harvested, mW"
    )
    for name in draws[0]:
        panel.add(name, mean(draws, name), _HEADS)
    spread, central = (mean(draws, name) for name in draws[0])
    return [panel], [
        Claim(
            "distributed heads deliver more energy",
            "yes",
            f"{spread.mean():.1f} mW against {central.mean():.1f}",
            bool((spread > central).all()),
        ),
        Claim(
            "it grows with the heads",
            "yes",
            ", ".join(f"{x:.1f}" for x in spread),
            bool((np.diff(spread) > 0).all()),
        ),
    ]


EXPERIMENTS = {
    "swipt-3": Experiment("Finding a feasible start", 5, _starts, _figure_3, MODEL),
    "swipt-4": Experiment("Convergence of the two loops", 2, _loops, _figure_4, MODEL),
    "swipt-5": Experiment("First order against interior point", 1, _methods, _figure_5, MODEL),
    "swipt-6": Experiment(
        "Rate against hub power and energy demand", 2, _trade_offs, _figure_6, MODEL
    ),
    "swipt-7": Experiment("Harvested energy against heads", 3, _harvests, _figure_7, MODEL),
}
