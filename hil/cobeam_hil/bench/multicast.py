"""The first-order methods of `cobeam.swipt` against the same loop on an interior-point solver."""

import time
from collections.abc import Iterator

import numpy as np

from cobeam import clock, swipt
from cobeam.swipt.arguments import checked
from cobeam.swipt.problem import Design
from cobeam.swipt.solver import run
from cobeam.swipt.subproblem import DualAscent, Subproblem
from cobeam_hil.bench.figure import Figure, Plan
from cobeam_hil.bench.memory import peak
from cobeam_hil.scenarios.power_transfer import power_transfer


def _seconds_per_iteration(heads: int, outer: int) -> float:
    """Of the dual ascent, with its set-up, over the first subproblems."""
    inner, spent = DualAscent(True), 0.0

    class Timed:
        histories = inner.histories

        def __call__(self, subproblem: Subproblem, due: int | None) -> Design:
            nonlocal spent
            began = clock.now()
            design = inner(subproblem, due)
            spent += (clock.now() - began) * 1e-9
            return design

    run(checked(**power_transfer(0, heads)), Timed(), max_iterations=outer)
    return spent / sum(map(len, inner.histories))


def measure(plan: Plan) -> Iterator[Figure]:
    few, many, outer = plan.size(16, 4), plan.size(144, 6), plan.size(60, 2)
    swipt.solve(**power_transfer(0, many), max_iterations=outer)
    yield Figure(f"{many} heads: peak MB", peak(), at_most=500)
    ratio = _seconds_per_iteration(many, outer // 2) / _seconds_per_iteration(few, outer // 2)
    yield Figure(f"time per iteration at {many} heads over {few}", ratio, at_most=15)

    totals = {method: np.zeros(3) for method in ("accelerated", "first-order", "interior-point")}
    for seed in range(plan.size(2, 1)):
        for method, total in totals.items():
            began = time.perf_counter()
            found = swipt.solve(**power_transfer(seed, few), method=method, max_iterations=outer)
            total += found.objective, time.perf_counter() - began, found.inner_iterations
    fast, plain, peer = totals.values()
    yield Figure("accelerated over interior-point, rate", fast[0] / peer[0], at_least=0.98)
    yield Figure("first-order over interior-point, rate", plain[0] / peer[0], at_least=0.98)
    yield Figure("accelerated: times faster than interior-point", peer[1] / fast[1], at_least=20)
    yield Figure("first-order: times faster than interior-point", peer[1] / plain[1])
    yield Figure("accelerated over first-order, inner iterations", fast[2] / plain[2], at_most=0.5)
