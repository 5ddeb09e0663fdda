"""The methods on generated solvers, in the scenarios of their papers."""

import os
import resource
import tempfile
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from cobeam.arrays import ComplexArray
from cobeam.beamforming.bundles import specs_for
from cobeam.extras import need
from cobeam.problem import shape_of
from cobeam_codegen.store import locate
from cobeam_hil.bench.figure import Figure, Plan
from cobeam_hil.bench.memory import peak
from cobeam_hil.experiments.setups import Setup, multicell, small_cells


def against_global(plan: Plan) -> Iterator[Figure]:
    for size in [(2, 2)] if plan.quick else [(8, 3), (10, 4)]:
        setups = [small_cells(*size, seed) for seed in range(plan.size(20, 1))]
        optima = [setup.solve("global", time_limit=30 if size[1] < 4 else 10) for setup in setups]
        best = np.array([optimum.objective for optimum in optima])
        for method in ("inap", "pricing"):
            shares = np.array([setup.solve(method).objective for setup in setups]) / best
            yield Figure(f"{size}: {method} over global, mean", shares.mean(), at_least=0.98)
            yield Figure(f"{size}: {method} over global, worst (paper: 0.96)", shares.min())
        bounds = np.array([optimum.upper_bound for optimum in optima])
        yield Figure(f"{size}: widest gap left by global", (bounds / best).max() - 1)
        slowest = max(optimum.elapsed for optimum in optima)
        yield Figure(
            f"{size}: global, longest seconds", slowest, at_most=30 if size[1] < 4 else None
        )


def distributed(plan: Plan) -> Iterator[Figure]:
    size = (2, 2) if plan.quick else (16, 5)
    setups = [small_cells(*size, seed) for seed in range(plan.size(5, 1))]
    runs = [(setup.solve("inap-admm"), setup.solve("inap")) for setup in setups]
    shares = [apart.objective / central.objective for apart, central in runs]
    yield Figure(f"{size}: inap-admm over inap, mean", float(np.mean(shares)), at_least=0.99)
    yield Figure(f"{size}: inap-admm over inap, worst", min(shares), at_least=0.99)
    yield Figure("inap-admm: mean messages", float(np.mean([run.messages or 0 for run, _ in runs])))
    for cells, target in [(2, 0.97), (3, 0.92)][: plan.size(2, 1)]:
        setups = [multicell(cells, seed) for seed in range(plan.size(12, 1))]
        limit = {"max_iterations": 2} if plan.quick else {}
        apart = sum(setup.solve("primal-decomposition", **limit).objective for setup in setups)
        central = sum(setup.solve("gp-socp").objective for setup in setups)
        yield Figure(
            f"{cells} cells: primal-decomposition over gp-socp", apart / central, at_least=target
        )


def generated(plan: Plan) -> Iterator[Figure]:
    size = (2, 2) if plan.quick else (16, 5)
    if not plan.quick:
        yield from _generation(small_cells(*size, 0))
    plain, pricing = [], []
    for seed in range(plan.size(5, 1)):
        setup = small_cells(*size, seed)
        setup.solve("inap", max_iterations=1)
        inap, iterations = setup.solve("inap"), plan.size(8, 1)
        began = time.perf_counter()
        plain_inap(setup, setup.solve("rzf").precoder, iterations)
        plain.append(
            (time.perf_counter() - began) / setup.solve("inap", max_iterations=iterations).elapsed
        )
        pricing.append(inap.elapsed / _time_to_reach(setup, 0.999 * inap.objective))
    yield Figure(f"{size}: plain CVXPY over inap, median time", float(np.median(plain)), at_least=5)
    yield Figure(
        f"{size}: inap over pricing at 0.999 of its rate", float(np.median(pricing)), at_least=100
    )


def _generation(setup: Setup) -> Iterator[Figure]:
    before = os.environ.copy()
    with tempfile.TemporaryDirectory() as empty:
        os.environ.update(COBEAM_CACHE=empty, COBEAM_BUNDLE="")
        began = time.perf_counter()
        locate(specs_for(setup.net, shape_of(setup.h.shape), ["inap", "inap-admm"], {}))
        yield Figure(
            "generating inap and inap-admm: seconds", time.perf_counter() - began, at_most=60
        )
    os.environ.clear()
    os.environ.update(before)
    yield Figure(
        "generating: MB, twice the largest generator",
        2 * peak(resource.RUSAGE_CHILDREN),
        at_most=2000,
    )


def _time_to_reach(setup: Setup, rate: float) -> float:
    """The quickest of a few settings of `pricing` that gets there; infinite if none does."""
    settings = [(1, n) for n in (5, 10, 15, 20, 30, 50, 100)] + [(4, 30), (16, 300)]
    for starts, iterations in settings:
        solution = setup.solve("pricing", starts=starts, max_iterations=iterations)
        if solution.objective >= rate:
            return solution.elapsed
    return np.inf


def plain_inap(setup: Setup, start: ComplexArray, iterations: int) -> float:
    """The same loop as one would first write it: complex variables, and a new problem each time."""
    cp: Any = need("cvxpy", "codegen", "the CVXPY peer")
    case, users = setup.case(), range(len(setup.weights))
    rows = [case.station == b for b in range(len(setup.net.antennas))]
    h, beams = [case.h[0][:, own] for own in rows], case.scaled(start)
    for _ in range(iterations):
        (signal,), (disturbance,) = case.signal_and_disturbance(beams)
        v = [cp.Variable((own.sum(), len(users)), complex=True) for own in rows]
        level, growth = cp.Variable(len(users)), cp.Variable(len(users))
        constraints = [cp.sum_squares(x) <= 1 for x in v]
        for k in users:
            received = cp.vstack([hb[k] @ x for hb, x in zip(h, v, strict=True)])
            now = np.array([hb[k] @ beams[0, own, k] for hb, own in zip(h, rows, strict=True)])
            leaks = received[:, [j for j in users if j != k]] / np.sqrt(disturbance[k])
            linear = (
                2 * cp.real(now.conj() @ received[:, k]) - signal[k] * level[k] + disturbance[k]
            )
            constraints += [
                cp.sum_squares(leaks) + 1 / disturbance[k] <= level[k],
                growth[k] <= linear / (signal[k] + disturbance[k]),
            ]
        cp.Problem(cp.Minimize(case.weights @ cp.power(growth, -0.5)), constraints).solve(
            cp.CLARABEL
        )
        beams = case.feasible(np.vstack([x.value for x in v])[None])
    return case.value(beams)
