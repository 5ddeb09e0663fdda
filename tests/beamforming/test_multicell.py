from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

from cobeam import Network, solve
from cobeam.beamforming.geometric import allocate_power
from cobeam_hil.experiments.setups import multicell
from support import assert_sound, data

METHODS = ["gp-socp", "primal-decomposition"]


@pytest.mark.parametrize("seed", range(5))
def test_the_geometric_program_matches_cvxpy(seed):
    random, users = np.random.default_rng(seed), 2 + seed
    worth = random.uniform(0.1, 1, users)
    cross = 10 ** random.uniform(-2, 3, (users, users)) * (1 - np.eye(users))
    limits = 10 ** random.uniform(-2, 2, (3, users))
    x = cp.Variable(users)
    logs = [cp.log_sum_exp(cp.hstack([np.zeros(1), x + np.log(row + 1e-30)])) for row in cross]
    constraints = [cp.log_sum_exp(x + np.log(row)) <= 0 for row in limits]
    optimum = cp.Problem(cp.Maximize(worth @ (x - cp.hstack(logs))), constraints).solve(cp.CLARABEL)
    power, multipliers = allocate_power(worth, cross, limits, np.ones(users))
    assert (limits @ power <= 1 + 1e-12).all()
    assert worth @ np.log(power / (1 + cross @ power)) == pytest.approx(optimum, abs=1e-5)
    assert_allclose(multipliers, [c.dual_value for c in constraints], atol=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_cells_that_do_not_interfere_water_fill(method):
    gains = np.array([8, 4, 0.1, 0, 8, 2, 1, 1])
    net = Network([4, 4], [1, 0], 1, serving=[0] * 4 + [1] * 4)
    solution = solve(net, np.diag(np.sqrt(gains)), method=method, tolerance=1e-7)
    assert_sound(net, np.diag(np.sqrt(gains)), solution)
    level = (1 + 1 / 8 + 1 / 4) / 2
    assert solution.objective == pytest.approx(np.log2(level * gains[:2]).sum(), rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_the_published_two_cell_value(method):
    stored = scipy.io.loadmat(data("traces/two-cell-miso/channel.mat"))["channel"][0]
    net, h = (
        Network([8, 8], 10**1.2, 1, serving=[0, 0, 1, 1]),
        stored.transpose(1, 2, 0).reshape(4, 16),
    )
    solution = solve(net, h, method=method)
    assert_sound(net, h, solution)
    assert solution.objective >= (27.64 if method == "gp-socp" else 0.97 * 27.66)


def test_gp_socp_ascends_and_coordination_pays():
    setup = multicell(2, 0)
    values = [s.case.value(s.method.beams) for s in setup.watch("gp-socp", 30)]
    assert (np.diff(values) >= -1e-9).all()
    alone = setup.solve("primal-decomposition", coordination_window=0, max_iterations=3)
    together = setup.solve(
        "primal-decomposition", coordination_window=3, station_window=5, max_iterations=10
    )
    assert_sound(setup.net, setup.h, together)
    assert (alone.messages, together.messages) == (0, 2 * 3 * 9)
    assert together.objective > 1.05 * alone.objective


def test_only_the_two_stations_concerned_talk_and_agree():
    setup = multicell(3, 0)
    interferes = np.zeros((12, 3), bool)
    interferes[4:8, 0] = interferes[:4, 1] = interferes[:4, 2] = True  # 1 and 2 have no link
    *_, search = setup.watch("primal-decomposition", 4, interferes=interferes, station_window=2)
    method = search.method
    assert set(method.exchange.traffic) == {(0, 1), (1, 0), (0, 2), (2, 0)}
    first, second, third = (station.cells for station in method._stations.values())
    assert_allclose(first.noise, 1 + second.caps + third.caps)
    leaked = (np.abs(search.case.h[0][4:8, :4] @ method.beams[0, :4]) ** 2).sum(axis=1)
    assert (leaked <= first.caps * (1 + 1e-9)).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("noise", [1e-3, 1e6])
def test_extreme_snr_and_zero_weights(method, noise):
    setup = multicell(2, 1)
    net, weights = replace(setup.net, noise=noise), [0, 1, 1, 1, 0, 0, 0, 0]
    solution = solve(net, setup.h, weights, method, max_iterations=4)
    assert_sound(net, setup.h, solution)
    assert solution.objective >= 0.95 * solve(net, setup.h, weights).objective
