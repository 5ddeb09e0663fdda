import threading

import networkx as nx
import numpy as np
import pytest

from cobeam.cluster.exchange import InProcess, using
from cobeam.routing import max_min_flow, zone_solver
from cobeam_hil.scenarios.backhaul import zoned
from routing_checks import assert_exactly_feasible, optimum

DIAMOND = [("s", "a"), ("s", "b"), ("a", "t"), ("b", "t"), ("a", "b")]


def network(seed, commodities=8):
    given = zoned(seed, commodities, side=2, size=6)
    return [given[name] for name in ("links", "capacity", "commodities")], given["zones"]


@pytest.fixture
def packaged(monkeypatch):
    monkeypatch.setattr(zone_solver, "MOST_GENERATED", 0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", ["admm", "lp", "bsum-m", "semi-async"])
def test_each_method_reaches_the_optimum(packaged, method, seed):
    given, zones = network(seed)
    best, result = (
        optimum(*given),
        max_min_flow(*given, method, None if method == "admm" else zones),
    )
    assert_exactly_feasible(result, given[1])
    assert result.status == "converged"
    assert best * (1 - 1e-6 if method == "lp" else 0.995) <= result.min_rate <= best * (1 + 1e-6)
    assert result.upper_bound >= best * (1 - 1e-6)


def test_the_dissertations_size():
    given = zoned(0) | {"zones": None}
    one = max_min_flow(**given)
    assert one.flows.shape == (406, 100) and one.min_rate >= one.upper_bound / 1.005
    assert_exactly_feasible(one, given["capacity"])


@pytest.mark.threads
def test_threads_do_not_change_the_flows():
    given = zoned(0) | {"zones": None, "max_iterations": 20}
    one, two = (max_min_flow(**given, threads=threads) for threads in (1, 2))
    assert one.min_rate > 0
    np.testing.assert_array_equal(one.flows, two.flows)


@pytest.mark.parametrize("method", ["admm", "lp"])
def test_paths_and_bottlenecks_of_a_known_cut(core, method):
    result = max_min_flow(DIAMOND, [5, 1, 2, 9, 1], [("s", "t")], method, tolerance=1e-6)
    assert result.min_rate == pytest.approx(4)
    shares = {"".join(path.nodes): path.share for path in result.paths[0]}
    assert shares == pytest.approx({"sat": 0.5, "sbt": 0.25, "sabt": 0.25}, abs=1e-5)
    assert sorted(result.bottlenecks) == [1, 2, 4]


@pytest.mark.parametrize("method", ["admm", "lp", "bsum-m"])
@pytest.mark.parametrize(
    ("links", "capacity", "commodities", "expected"),
    [
        ([(0, 1), (0, 1), (0, 1), (1, 1), (1, 2)], [1, 0, 2, 5, 9], [(0, 2)], 3),
        ([(0, 1), (1, 2), (0, 2), (2, 3)], [1e11, 1e11, 1e3, 1e3], [(0, 2), (0, 3)], 1e3),
        ([(0, 1), (1, 2), (0, 2), (2, 3)], [1e11, 1e11, 1e3, 1e3], [(0, 2), (0, 2)], 5e10),
        ([(0, 1), (1, 2), (0, 2), (2, 3)], [1e11, 1e3, 1e3, 1e11], [(0, 3), (0, 1)], 2e3),
    ],
)
@pytest.mark.sanitize
def test_parallel_empty_and_very_unequal_links(
    packaged, method, links, capacity, commodities, expected
):
    result = max_min_flow(
        links, capacity, commodities, method, None if method == "admm" else [0, 0, 1, 1]
    )
    assert_exactly_feasible(result, capacity)
    assert result.min_rate == pytest.approx(expected, rel=5e-3)


@pytest.mark.parametrize("seed", range(5))
def test_capacities_over_eight_decades(seed):
    (links, _, commodities), _ = network(seed, 4)
    capacity = 10 ** np.random.default_rng(seed).uniform(3, 11, len(links))
    exact, result = (
        max_min_flow(links, capacity, commodities, method) for method in ("lp", "admm")
    )
    assert_exactly_feasible(result, capacity)
    assert exact.min_rate == pytest.approx(exact.upper_bound, rel=1e-5)
    assert result.min_rate >= 0.995 * exact.min_rate


@pytest.mark.parametrize("method", ["admm", "lp", "bsum-m", "semi-async"])
@pytest.mark.parametrize("limit", [{"max_iterations": 1}, {"time_limit": 0}])
def test_an_early_answer_is_feasible(packaged, method, limit):
    given, zones = network(1, 20)
    result = max_min_flow(*given, method, None if method == "admm" else zones, **limit)
    assert_exactly_feasible(result, given[1])
    assert result.min_rate > 0


def test_a_change_is_solved_sooner_from_the_last_result():
    given = zoned(1, 50) | {"zones": None}
    before = max_min_flow(**given)
    given["capacity"][before.bottlenecks[0]] *= 0.9
    given["commodities"] = np.vstack([given["commodities"][:0:-1], [[3, 77]]])
    warm, cold = max_min_flow(**given, start=before), max_min_flow(**given)
    assert_exactly_feasible(warm, given["capacity"])
    assert warm.min_rate >= 0.995 * cold.min_rate and warm.iterations < cold.iterations


def test_a_networkx_graph_matches_its_own_maximum_flow():
    graph = nx.relabel_nodes(nx.petersen_graph(), lambda n: f"n{n}")
    for i, (*_, data) in enumerate(graph.edges(data=True)):
        data["mbps"] = 1 + i
    result = max_min_flow(graph, "mbps", [("n0", "n7")], "lp")
    assert result.min_rate == pytest.approx(nx.maximum_flow_value(graph, "n0", "n7", "mbps"))


def test_generated_solvers_serve_the_zones_and_take_new_data(monkeypatch):
    (links, capacity, commodities), zones = network(0, 3)
    zones = np.where(zones == 0, 0, 1 + np.arange(len(zones)))  # only the first has inner links
    packaged, used = zone_solver._packaged, []
    monkeypatch.setattr(
        zone_solver, "_packaged", lambda z, c: used.append(z.inner) or packaged(z, c)
    )
    for given in (
        (links, capacity, [(0, 20), (1, 4), (15, 3)]),
        (links, capacity[::-1], commodities),
    ):
        with using(InProcess):
            result = max_min_flow(*given, "bsum-m", zones)
        assert result.status == "converged" and result.min_rate >= 0.995 * optimum(*given)
    assert not any(used)


@pytest.mark.parametrize("bound", [1, 12])
def test_a_stuck_zone_holds_up_the_others_only_at_the_delay_bound(packaged, bound):
    given, zones = network(0, 20)
    answers, enough, release = [0] * 4, threading.Event(), threading.Event()

    def delay(zone):
        answers[zone] += 1
        if sum(answers[1:]) >= max(bound, 3):
            enough.set()
        if zone == 0:
            release.wait(60)
        return 0

    options = {"max_delay": bound, "delay": delay, "tolerance": 0, "max_iterations": 30}
    worker = threading.Thread(
        target=max_min_flow, args=(*given, "semi-async", zones), kwargs=options
    )
    worker.start()
    assert enough.wait(60)
    worker.join(0.3)
    held = list(answers)
    release.set()
    worker.join()
    assert held[0] == 1 and max(held) <= bound and sum(answers) > sum(held)


def test_an_error_in_one_zone_ends_them_all(packaged):
    given, zones = network(0)
    with pytest.raises(ZeroDivisionError):
        max_min_flow(*given, "semi-async", zones, delay=lambda zone: 0 / zone)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"commodities": [("s", "t"), ("t", "s")]},
            "commodity 1 cannot reach its destination 's' from 't'$",
        ),
        ({"capacity": [1, 1, 0, 0, 1]}, "from 's' over links with capacity"),
        ({"commodities": [("s", "x")]}, "unknown node 'x'"),
        ({"commodities": [("a", "a")]}, "source 'a' as its own destination"),
        ({"commodities": []}, "at least one row"),
        ({"commodities": ("s", "t")}, "rows of"),
        ({"capacity": [1, 1, -2, 1, 1]}, "-2.0 on link 2 from 'a' to 't'"),
        ({"capacity": [1, 2]}, "one for each of 5 links"),
        ({"method": "semi-async"}, "needs zones"),
        ({"zones": {"s": 0, "a": 0, "b": 1}}, "node 't' no zone"),
        ({"links": nx.path_graph(["s", "t"]), "capacity": None}, "has no 'capacity'"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        max_min_flow(**{"links": DIAMOND, "capacity": 1, "commodities": [("s", "t")]} | changes)
