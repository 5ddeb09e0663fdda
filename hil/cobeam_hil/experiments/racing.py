"""Times the routing methods against each other."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from cobeam import clock, routing
from cobeam.routing import zones
from cobeam.routing.exact import linear_program
from cobeam.routing.result import Best
from cobeam.routing.topology import checked_topology

DELAYS = "Each answer of a zone is held up by an exponential time, with means from 20 to 100 ms."


def highs(network: dict[str, Any]) -> tuple[float, float]:
    """The optimum, and the seconds of the faster of HiGHS's interior-point and simplex methods."""
    topology = checked_topology(network["links"], network["capacity"], network["commodities"])
    best, fastest = Best(topology, 0, None), None
    unit = best.routes.rate
    for algorithm in ("highs-ipm", "highs-ds"):
        began = time.perf_counter()
        if found := linear_program(topology, unit, algorithm, fastest):
            fastest = min(time.perf_counter() - began, fastest or np.inf)
            best.offer(found.flows, balance=False)
    return best.routes.rate, fastest or np.inf


def _highs_within(network: dict[str, Any], gap: float) -> float:
    """The seconds of the faster of HiGHS's methods, if the optimum is needed only within `gap`.

    The interior-point method stops there, and does not cross over to a vertex. SciPy then withholds
    its flows, so it gets the benefit of the doubt. The simplex method cannot stop at a gap.
    """
    topology = checked_topology(network["links"], network["capacity"], network["commodities"])
    unit, loose = Best(topology, 0, None).routes.rate, {"ipm_optimality_tolerance": gap}
    marks = [time.perf_counter()]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Unrecognized options")  # SciPy passes them on to HiGHS
        linear_program(topology, unit, options=loose | {"run_crossover": "off"})
    marks.append(time.perf_counter())
    finished = linear_program(topology, unit, "highs-ds", marks[1] - marks[0]) is not None
    interior, simplex = np.diff([*marks, time.perf_counter()])
    return float(min(interior, simplex) if finished else interior)


def _delays(seed: int, means: Any) -> Callable[[int], float]:
    draws = [np.random.default_rng([seed, zone]) for zone in range(len(means))]
    return lambda zone: float(draws[zone].exponential(means[zone]))


def to_near_optimum(
    network: dict[str, Any], seed: int, pace: float = 1
) -> dict[str, tuple[float, int]]:
    """Seconds and master's updates until each zoned method's feasible rate is 0.99 of the optimum.

    Both meet the same delays. Setting up the zones' solvers is not timed.
    """
    unzoned: dict[str, Any] = network | {"zones": None}
    optimum = routing.max_min_flow(**unzoned, tolerance=1e-4).upper_bound or np.inf
    topology = checked_topology(network["links"], network["capacity"], network["commodities"])
    zone, found = network["zones"], {}
    means = pace * np.geomspace(0.02, 0.1, zone.max() + 1)
    for method, bound in (("bsum-m", 1), ("semi-async", zones.default_delay(zone))):
        best = Best(topology, 1 / 0.99 - 1, None)
        best.upper = optimum
        programs = zones.programs(best, zone, None, 100_000, bound, _delays(seed, means), None)
        began = clock.now()
        zones.run(best, programs)
        found[method] = max(best.found_at - began, 1) * 1e-9, best.iterations
    return found
