"""`pricing` against the best known weighted sum rates on seeded draws of the scenarios.

Each value in best_known.json is the highest that L-BFGS on the precoder reached, in NumPy and
SciPy, from the results of `pricing` with 256 starts and of WMMSE and from random precoders. They
are lower bounds on the optimum. After a change to the scenarios, compute them again with

    PYTHONPATH=tests python tests/beamforming/test_quality.py
"""

import json
from pathlib import Path

import numpy as np
import pytest

from cobeam import solve
from cobeam_hil import synthesize
from cobeam_hil.bench.peers import gradient_ascent
from support import assert_feasible, gaussian, true_rates

STORED = Path(__file__).with_name("best_known.json")
SUBBANDS = {"cell-free": 4, "small-cell": None, "multicell": None, "overloaded": None}
# The least mean and the least single share of the best value. In multicell, `pricing` ends in a
# poorer local optimum on some draws: it reaches a mean of 0.987, and 0.925 at worst.
FLOORS = dict.fromkeys(SUBBANDS, (0.99, 0.95)) | {"multicell": (0.98, 0.92)}
SEEDS, RANDOM_STARTS, ITERATIONS = range(10), 6, 400


def draw(scenario, seed):
    trace = synthesize(scenario, seed=seed, subbands=SUBBANDS[scenario])
    weights = np.ones(trace.shape[1])
    if trace.network.cooperation == "noncoherent":
        weights = np.random.default_rng(seed).uniform(0.1, 1, len(weights))
    return trace.network, trace[0], weights


def fingerprint(net, h, weights):
    """Changes with the draw, so that a stored value is never held against another problem."""
    return float(weights @ true_rates(net, h, gaussian(0, *h.mT.shape)))


@pytest.mark.parametrize("scenario", SUBBANDS)
def test_pricing_reaches_the_stored_best_values(core, scenario):
    shares = []
    for stored in json.loads(STORED.read_text())[scenario]:
        net, h, weights = case = draw(scenario, stored["seed"])
        assert fingerprint(*case) == pytest.approx(stored["fingerprint"], rel=1e-4), "a new draw"
        precoder = solve(net, h, weights).precoder
        assert_feasible(net, precoder)
        shares.append(weights @ true_rates(net, h, precoder) / stored["best"])
    least_mean, least = FLOORS[scenario]
    assert np.mean(shares) >= least_mean
    assert min(shares) >= least


def best_known(scenario, seed):
    net, h, weights = case = draw(scenario, seed)
    scale = np.sqrt(np.repeat(net.power, net.antennas) / h.size)[:, None]
    starts = [
        solve(net, h, weights, starts=256).precoder,
        solve(net, h, weights, "wmmse", max_iterations=100).precoder,
        *gaussian(seed, RANDOM_STARTS, *h.mT.shape) * scale,
    ]
    best = max(gradient_ascent(net, h, weights, start, ITERATIONS) for start in starts)
    return {"seed": seed, "best": round(best, 6), "fingerprint": float(f"{fingerprint(*case):.8g}")}


if __name__ == "__main__":
    values = {scenario: [best_known(scenario, seed) for seed in SEEDS] for scenario in SUBBANDS}
    STORED.write_text(json.dumps(values, indent=1) + "\n")
