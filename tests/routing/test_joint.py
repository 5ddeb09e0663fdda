import numpy as np
import pytest

from cobeam import Network
from cobeam.routing import max_min_flow, max_min_joint
from cobeam_hil.scenarios.backhaul import with_radio
from routing_checks import assert_exactly_feasible

METHODS = ["n-maxmin", "greedy", "orthogonal"]


def assert_truly_feasible(given, result, orthogonal=False):
    net, (subchannel, user, station) = given["net"], result.wireless.T
    received = (
        np.abs(given["h"][subchannel[:, None], user[:, None], station]) ** 2 * result.link_power
    )
    received *= subchannel[:, None] == subchannel
    others = (received * (1 - np.eye(len(user)))).sum(axis=1)
    rates = given["bandwidth"] * np.log2(
        1 + received.diagonal() / (net.noise + others * (not orthogonal))
    )
    assert_exactly_feasible(
        result, np.append(given["capacity"], rates * result.time_shares * (1 + 1e-9) + 1e-6)
    )
    assert (
        np.bincount(station, result.link_power * result.time_shares, len(net.power)) <= net.power
    ).all()
    assert net.serving is None or net.serving[user, station].all()
    assert not orthogonal or ((received > 0) @ result.time_shares <= 1 + 1e-12).all()


def one_user(capacity, gains):
    return {
        "links": [("core", "a"), ("core", "b")],
        "capacity": capacity,
        "commodities": [("core", "u")],
        "net": Network([1, 1], 10, 1),
        "h": np.sqrt(gains)[:, None],
        "stations": ["a", "b"],
        "users": ["u"],
        "bandwidth": 1,
    }


def test_one_station_water_fills_its_subchannels(core):
    result = max_min_joint(**one_user([99, 99], np.array([[1, 0], [0.25, 0]])))
    assert result.min_rate == pytest.approx(np.log2(7.5 * 7.5 / 4), rel=2e-3)


def test_a_thin_backhaul_moves_the_user_to_the_weaker_station():
    given = one_user([0.1, 99], np.array([[4, 1.0]]))
    joint, greedy = (max_min_joint(**given, method=method) for method in METHODS[:2])
    assert greedy.min_rate == pytest.approx(0.1, rel=1e-3)
    assert joint.min_rate == pytest.approx(np.log2(11), rel=5e-3)
    assert joint.paths[0][0].nodes == ("core", "b", "u")


def test_the_dissertations_network_and_a_warm_start():
    given = with_radio(0, 15, 10)
    found = [max_min_joint(**given, method=method) for method in METHODS]
    for method, result in zip(METHODS, found, strict=True):
        assert_truly_feasible(given, result, method == "orthogonal")
    assert found[0].min_rate > 2 * max(found[1].min_rate, found[2].min_rate) > 0
    given["capacity"] = 0.98 * given["capacity"]
    warm = max_min_joint(**given, start=found[0], max_iterations=2)
    assert_truly_feasible(given, warm)
    assert warm.min_rate > 0.95 * found[0].min_rate


@pytest.mark.parametrize("method", METHODS)
def test_an_answer_without_time_is_feasible(method):
    given = with_radio(1, 5)
    assert_truly_feasible(
        given, max_min_joint(**given, method=method, time_limit=0), method == "orthogonal"
    )


@pytest.mark.parametrize("method", METHODS)
def test_commodities_that_avoid_the_users_get_the_wired_optimum(method):
    mobile = with_radio(2, 3, stations=19)
    given = mobile | {"commodities": [(f"router {b}", f"station {5 * b}") for b in range(4)]}
    on_highs = max_min_flow(given["links"], given["capacity"], given["commodities"], "lp")
    cold = max_min_joint(**given, method=method)
    starts = cold, on_highs, max_min_joint(**mobile, max_iterations=2)
    for result in cold, *(max_min_joint(**given, method=method, start=s) for s in starts):
        assert_exactly_feasible(result, given["capacity"])
        assert result.min_rate == pytest.approx(on_highs.min_rate, rel=1e-3)
        assert result.status == "converged"
        assert result.wireless.shape == (0, 3) and not result.power.any()
    onward = max_min_joint(**mobile, method=method, start=cold, max_iterations=2)
    assert_truly_feasible(mobile, onward, method == "orthogonal")
    assert onward.min_rate > 0


def test_a_wired_start_keeps_its_rate_without_time():
    links = [("core", "a"), ("core", "b"), ("a", "b")]
    given = one_user([3, 2, 1.5], np.ones((1, 2))) | {"links": links}
    given["commodities"] = [("core", "b")]
    warm = max_min_joint(**given, start=max_min_joint(**given), time_limit=0)
    assert warm.min_rate == pytest.approx(2 + 1.5, rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stations": ["a", "a"]}, "stations must name 2 different nodes"),
        ({"users": ["b"], "commodities": [("core", "b")]}, "user 'b' must be neither"),
        ({"h": np.zeros((1, 1, 2))}, "cannot reach its destination 'u'"),
        ({"net": Network([2], 1, 1)}, "one antenna"),
        ({"bandwidth": 0}, "bandwidth must be"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        max_min_joint(**one_user([1, 1], np.ones((1, 2))) | changes)
