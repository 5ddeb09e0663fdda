import cvxpy as cp
import numpy as np
import pytest

from cobeam import Network, underlay
from cobeam.cluster.exchange import InProcess, using
from cobeam.problem import checked_channel
from cobeam.underlay.central import Central
from cobeam.underlay.solver import checked_problem
from cobeam_hil.experiments.sectors import neighbours, sectors
from support import assert_sound, gaussian, with_all_axes

NET = Network([2, 3, 1, 2], [1, 2, 0.5, 1], 1e-4, "noncoherent")
LINE = [(0, 1), (1, 2), (2, 3)]


def channel(seed):
    return 0.01 * gaussian(seed, 1, 4, 2, 8)


def by_station(net, array, axis):
    return np.split(array, np.cumsum(net.antennas)[:-1], axis)


def received(net, h, precoder):
    """(stations, streams of user i, at user j) in watts."""
    h, v = with_all_axes(h, precoder)
    parts = zip(by_station(net, h[0], 2), by_station(net, v[0], 0), strict=True)
    return np.array([(np.abs(np.einsum("jrm,mis->ijrs", a, b)) ** 2).sum((2, 3)) for a, b in parts])


def assert_within_limits(net, h, solution, leakage, fronthaul=np.inf):
    assert_sound(net, h, solution)
    powers = received(net, h, solution.precoder)
    leaks = (powers * (1 - np.eye(powers.shape[1]))).sum(axis=0)
    loads = np.log2(1 + np.einsum("qii->qi", powers) / (net.noise + leaks.sum(axis=0))).sum(axis=1)
    assert (leaks <= leakage).all() and (loads <= fronthaul).all()
    np.testing.assert_allclose(solution.fronthaul_load, loads, atol=1e-9)


def convex_optimum(h, leakage, sparsity, equal):
    value, limits, leaks = 0, [], {}
    for rows, watts in zip(by_station(NET, h[0] / np.sqrt(leakage), 2), NET.power, strict=True):
        n = rows.shape[-1]
        beams = [cp.Variable((n, n), hermitian=n > 1) for _ in rows]
        limits += [q >> 0 for q in beams] + [cp.real(sum(cp.trace(q) for q in beams) + 0j) <= watts]
        for i, q in enumerate(beams):
            terms = [cp.real(cp.trace(g.conj().T @ g @ q)) for g in rows]
            value += terms[i] - sparsity / leakage * cp.sum(cp.abs(q))
            for j in set(range(len(rows))) - {i}:
                leaks.setdefault((i, j), []).append(terms[j])
    limits += [sum(parts) <= 1 for parts in leaks.values()]
    limits += [part <= 1 / len(parts) for parts in leaks.values() for part in parts if equal]
    return leakage * cp.Problem(cp.Maximize(value), limits).solve(cp.CLARABEL)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("leakage", "sparsity", "split"),
    [(1e-4, 0, "adaptive"), (1e-6, 0, "adaptive"), (1e-4, 1e-4, "adaptive"), (1e-4, 0, "equal")],
)
def test_both_methods_match_cvxpy(leakage, sparsity, split):
    h = channel(0)
    best = convex_optimum(h, leakage, sparsity, split == "equal")
    central = underlay.solve(NET, h, leakage, sparsity, method="central", split=split)
    assert central.relaxed_objective == pytest.approx(best, rel=1e-4)
    assert_within_limits(NET, h, central, leakage)
    for graph, rounds in ((None, 1), (LINE, 1), (LINE, 3)):
        found = underlay.solve(NET, h, leakage, sparsity, graph=graph, rounds=rounds, split=split)
        assert found.status == "converged"
        assert (
            0.98 * best
            <= found.relaxed_objective
            <= best * (1 + 1e-5)
            <= found.upper_bound * (1 + 2e-5)
        )
        assert found.objective > 0.95 * best
        assert_within_limits(NET, h, found, leakage)


@pytest.mark.parametrize("method", ["consensus", "central"])
def test_a_lone_user_gets_each_stations_strongest_direction(core, method):
    h = channel(1)[:, :1]
    gains = [np.linalg.norm(part, 2) ** 2 for part in by_station(NET, h[0, 0], 1)]
    found = underlay.solve(NET, h, method=method, tolerance=1e-5)
    assert found.objective == pytest.approx(gains @ NET.power, rel=1e-4)
    assert found.objective == pytest.approx(received(NET, h, found.precoder).sum())


def test_the_papers_network_on_two_neighbours(core):
    net, h = sectors(0)
    found = underlay.solve(net, h, graph=neighbours(2))
    assert found.precoder.shape == (1, 28, 21, 2)
    assert_within_limits(net, h, found, 1e-4)
    assert found.upper_bound / 1.02 <= found.relaxed_objective
    assert found.objective > 1.5 * underlay.solve(net, h, split="equal").objective


@pytest.mark.parametrize("method", ["consensus", "central"])
@pytest.mark.parametrize("capacity", [0.5, [0, 1, np.inf, 0.2]])
def test_true_fronthaul_limits_hold_and_are_used(method, capacity):
    found = underlay.solve(NET, channel(2), fronthaul=capacity, method=method)
    assert_within_limits(NET, channel(2), found, 1e-4, np.array(capacity))
    assert (found.fronthaul_load > 0.98 * np.array(capacity)).sum() >= 2


@pytest.mark.parametrize("method", ["consensus", "central"])
def test_a_fronthaul_limit_on_one_link_has_a_closed_form(method):
    net = Network([2], 1, 1e-4)
    found = underlay.solve(net, [[0.03, 0.04]], fronthaul=3, method=method)
    assert found.precoder.shape == (2, 1)
    assert found.objective == pytest.approx(7e-4, rel=1e-3)


def test_under_hard_fronthaul_limits_a_central_step_adds_little_to_consensus():
    net, h = sectors(0, 2, 2)
    found = underlay.solve(net, h, fronthaul=0.5)
    assert_within_limits(net, h, found, 1e-4, 0.5)
    assert (found.fronthaul_load > 0.95 * 0.5).all()
    problem = checked_problem(net, *checked_channel(net, h)[:2], 1e-4, 0, 0.5)
    stepped = Central(problem, 1e-5)._solve(problem.received(np.array(found.covariances)), None)
    assert 1e-4 * problem.feasible(stepped).value == pytest.approx(found.objective, rel=0.02)


@pytest.mark.parametrize("limit", [{"max_iterations": 3}, {"time_limit": 0}, {"streams": 1}])
def test_an_early_or_low_rank_answer_is_feasible(limit):
    net, h = sectors(1, 1)
    found = underlay.solve(net, h, 1e-5, fronthaul=0.2, **limit)
    assert_within_limits(net, h, found, 1e-5, 0.2)
    assert found.objective > 0


def test_random_draws_improve_on_eigenvectors_where_the_rank_is_too_high():
    net, h = Network([4], 1e3, 1e-4), 0.01 * gaussian(3, 1, 12, 2, 4)
    plain, drawn = (underlay.solve(net, h, streams=1, draws=draws) for draws in (0, 100))
    assert plain.objective < drawn.objective <= drawn.upper_bound
    assert_within_limits(net, h, drawn, 1e-4)


@pytest.mark.parametrize("method", ["consensus", "central"])
def test_masks_silence_and_sparsity(method):
    net = Network([2, 3, 1, 2], [1, 2, 0, 1], 1e-4, serving=[0, 1, 2, 3])
    found = underlay.solve(net, channel(0), method=method)
    assert_within_limits(net, channel(0), found, 1e-4)
    assert found.active.tolist() == [True, True, False, True]
    assert not underlay.solve(NET, channel(0), sparsity=1, method=method).precoder.any()
    assert not underlay.solve(NET, 0 * channel(0), method=method).precoder.any()


def test_messages_follow_the_graph_on_any_exchange():
    class Observed(InProcess):
        pass

    plain, exchange = underlay.solve(NET, channel(0), graph=LINE), Observed()
    with using(lambda: exchange):
        apart = underlay.solve(NET, channel(0), graph=LINE)
    np.testing.assert_array_equal(plain.precoder, apart.precoder)
    assert set(exchange.traffic) == {*LINE, *(edge[::-1] for edge in LINE)}
    assert plain.messages == apart.messages == 6 * plain.iterations


def test_nearest_neighbours_are_linked_both_ways():
    linked = underlay.nearest_neighbours([[0], [1], [3], [10]], 1)
    assert np.argwhere(np.triu(linked)).tolist() == [list(edge) for edge in LINE]
    assert (linked == linked.T).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"graph": [(0, 2), (1, 3)]}, r"2 parts: \[0, 2\] and \[1, 3\]"),
        ({"graph": np.eye(4)}, "4 parts"),
        ({"graph": [(0, 4)]}, "stations from 0 to 3"),
        ({"graph": [0, 1, 2]}, "adjacency matrix or pairs"),
        ({"leakage": 0}, "leakage must be"),
        ({"fronthaul": [1, 2]}, "fronthaul must be one number or one for each of 4"),
        ({"fronthaul": np.nan}, "fronthaul must be"),
        ({"method": "admm"}, "method must be one of consensus, central"),
        ({"net": Network([4, 4], 1, 1)}, "must be noncoherent"),
        ({"h": np.ones((2, 4, 2, 8))}, "one subband"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        underlay.solve(**{"net": NET, "h": channel(0)} | options)
