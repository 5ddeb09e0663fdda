import itertools
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from cobeam import InfeasibleError, Network, minimize_power
from cobeam.cluster.exchange import InProcess, using
from cobeam_hil.bench.activation import clarabel_power
from cobeam_hil.experiments import hetnet
from support import assert_sound, gaussian, true_rates

CELLS = Network(
    [2, 3, 2, 2],
    [4, 1, 2, 2],
    [0.1, 0.2, 0.1, 0.1],
    [0, 0, 1, 1],
    [[1, 1, 0, 0], [1, 0, 0, 0], [0, 0, 1, 1], [0, 0, 1, 1]],
)


def convex_optimum(net, h, targets):
    station = np.repeat(np.arange(len(net.antennas)), net.antennas)
    users, beams, limits = h.shape[1], [], []
    mask = np.ones((users, len(net.antennas))) if net.serving is None else net.serving
    for channel in h / np.sqrt(np.broadcast_to(net.noise, users))[:, None]:
        v = cp.multiply(cp.Variable(channel.T.shape, complex=True), mask.T[station])
        beams.append(v)
        for k, target in enumerate(np.broadcast_to(targets, users)):
            received = channel[k] @ v
            rest = cp.hstack([received[i] for i in range(users) if i != k] + [1])
            limits += [cp.real(received[k]) >= np.sqrt(target) * cp.norm(rest)] * bool(target)
    power = [sum(cp.sum_squares(v[station == b]) for v in beams) for b in range(len(net.antennas))]
    limits += [used <= budget for used, budget in zip(power, net.power, strict=True)]
    return cp.Problem(cp.Minimize(sum(power)), limits).solve(cp.CLARABEL)


def assert_meets(net, h, targets, solution):
    assert_sound(net, h, solution)
    for channel, beams in zip(h, solution.precoder, strict=True):
        assert (2 ** true_rates(net, channel, beams) - 1 >= targets).all()


def test_one_user_needs_the_power_of_a_matched_filter(core):
    h = np.array([[3, 4j, 12]]) * 1e-7
    solution = minimize_power(Network([2, 1], 1, 1e-15), h, 100)
    assert solution.precoder.shape == (3, 1)
    assert solution.objective == pytest.approx(100 * 1e-15 / 169e-14, rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("subbands", [1, 2])
def test_cells_with_clusters_match_cvxpy(core, seed, subbands):
    h, targets = gaussian(seed, subbands, 4, 9), np.array([1, 0.5, 2, seed % 2])
    best, solution = convex_optimum(CELLS, h, targets), minimize_power(CELLS, h, targets)
    assert_meets(CELLS, h, targets, solution)
    assert solution.status == "converged"
    assert solution.lower_bound <= best * (1 + 1e-6) <= solution.objective * (1 + 2e-6)
    assert solution.objective <= best * 1.0011


@pytest.mark.parametrize("seed", range(5))
def test_the_verdict_is_right_on_both_sides_of_the_edge(seed):
    net, h = Network([2, 2, 1], [1, 0.3, 2], 0.1), gaussian(seed, 1, 4, 5)
    low, high = 0.1, 1000
    while high > 1.001 * low:
        middle = np.sqrt(low * high)
        low, high = (middle, high) if clarabel_power(net, h, middle).solved else (low, middle)
    solution = minimize_power(net, h, 0.99 * low)
    assert_meets(net, h, 0.99 * low, solution)
    assert (solution.power > 0.99 * net.power).any()
    assert solution.objective == pytest.approx(convex_optimum(net, h, 0.99 * low), rel=2e-3)
    with pytest.raises(InfeasibleError, match="proven") as raised:
        minimize_power(net, h, 1.01 * high)
    assert raised.value.proven


def test_a_proof_names_the_users_at_fault():
    h = gaussian(0, 3, 6)
    with pytest.raises(InfeasibleError, match=r"user (0, 2|2, 0)$"):
        minimize_power(Network([6], 1e9, 1), h[[0, 1, 0]], 2)
    with pytest.raises(InfeasibleError, match=r"user 1$"):
        minimize_power(Network([6], 1e9, 1), h * [[1], [0], [1]], 2)
    with pytest.raises(InfeasibleError, match="serves user 2"):
        minimize_power(Network([3, 3], [1, 0], 1, serving=[0, 0, 1]), h, 0.1)


@pytest.mark.parametrize("limit", [{"max_iterations": 1}, {"time_limit": 0}])
def test_stopping_early_is_no_proof(limit):
    with pytest.raises(InfeasibleError, match="nor a proof") as raised:
        minimize_power(CELLS, gaussian(0, 4, 9), 1, **limit)
    assert not raised.value.proven


def test_no_targets_need_no_power():
    solution = minimize_power(CELLS, gaussian(0, 4, 9), 0, select=True)
    assert not solution.precoder.any() and not solution.active.any()


@pytest.mark.parametrize("seed", range(4))
def test_selection_is_near_the_fewest_stations_and_is_debiased(seed):
    net, h = hetnet.for_power(seed, 1, 10, 7, 3)
    solution = minimize_power(net, h, 10, select=True)
    assert_meets(net, h, 10, solution)
    fewest = next(
        count
        for count in range(1, 8)
        for on in itertools.combinations(range(7), count)
        if clarabel_power(replace(net, power=net.power * np.isin(range(7), on)), h, 10).solved
    )
    assert fewest <= solution.active.sum() <= fewest + 1
    assert solution.active_history[-1] == solution.active.sum()
    best = convex_optimum(replace(net, power=net.power * solution.active), h, 10)
    assert solution.objective == pytest.approx(best, rel=2e-3)


def test_nodes_on_any_exchange_give_the_same_precoder():
    class Observed(InProcess):
        pass

    net, h = hetnet.for_power(0, 3, 10, 4, 2)
    plain, exchange = minimize_power(net, h, 5, True), Observed()
    with using(lambda: exchange):
        apart = minimize_power(net, h, 5, True)
    np.testing.assert_array_equal(plain.precoder, apart.precoder)
    assert (plain.messages, plain.bytes_sent) == (apart.messages, apart.bytes_sent)
    assert set(exchange.traffic) == set(itertools.permutations(range(3), 2))


@pytest.mark.parametrize(
    ("net", "shape", "sinr", "message"),
    [
        (Network([2, 2], 1, 1, "noncoherent"), (2, 4), 1, "one sync group"),
        (Network([4], 1, 1), (2, 4), [1, 2, 3], "sinr must be one number or one for each of 2"),
        (Network([4], 1, 1), (2, 4), -1, "sinr must be finite"),
        (Network([4], 1, 1), (1, 2, 2, 4), 1, "no rx axis"),
    ],
)
def test_bad_input_is_named(net, shape, sinr, message):
    with pytest.raises(ValueError, match=message):
        minimize_power(net, np.ones(shape), sinr)
