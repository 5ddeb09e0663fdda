from dataclasses import replace
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from cobeam import Network, solve
from cobeam.beamforming.branch_and_bound import RateRegion
from cobeam.beamforming.iterative import Case
from cobeam.cluster.exchange import InProcess, Turn
from cobeam_codegen.solver import Solver
from cobeam_codegen.spec import SolverError
from cobeam_hil.bench.papers import plain_inap
from cobeam_hil.experiments.setups import small_cells
from support import assert_sound, gaussian, true_rates

NET, H = Network([8, 2, 2], [1, 2, 0.5], 0.5, "noncoherent"), gaussian(0, 2, 12)
METHODS = ["inap", "inap-admm", "global", "frank-wolfe"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("h", "weights"),
    [(H * [[1], [0]], None), (H, [1, 0]), (1e3 * H[[0, 0]], [1, 0])],
    ids=["zero channel", "zero weight", "twin"],
)
def test_one_live_user_gets_every_station_matched(method, h, weights):
    net = replace(NET, power=[1, 0, 0.5])
    solution = solve(net, h, weights, method)
    assert_sound(net, h, solution)
    snr = (np.abs(h[0]) ** 2 @ np.repeat(net.power, net.antennas)) / 0.5
    assert solution.objective == pytest.approx(np.log2(1 + snr), rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_masks_units_and_silence(method):
    masked = replace(NET, serving=[[1, 0, 1], [0, 1, 1]])
    solution = solve(masked, H, [1, 2], method)
    assert_sound(masked, H, solution)
    assert solution.objective == pytest.approx(solve(masked, H, [1, 2]).objective, rel=5e-3)
    faint = solve(replace(masked, noise=0.5e-15), H * 1e-15**0.5, [1, 2], method)
    assert faint.objective == pytest.approx(solution.objective, rel=1e-3)
    assert solve(NET, 0 * H, method=method).objective == 0
    assert solve(replace(NET, power=0), H, method=method).objective == 0


@pytest.mark.parametrize("seed", range(4))
def test_inap_ascends_as_plain_cvxpy_does_and_admm_follows(seed):
    setup = small_cells(2, 2, seed)
    start = setup.random_start()
    values = [s.case.value(s.method.beams) for s in setup.watch("inap", 100)]
    assert (np.diff(values) >= 0).all()
    assert values[1] == pytest.approx(plain_inap(setup, start, 2), rel=2e-3)
    apart = setup.solve("inap-admm", start=start)
    assert_sound(setup.net, setup.h, apart)
    assert apart.objective == pytest.approx(values[-1], rel=0.01)


def test_admm_counts_its_messages():
    solution = solve(
        NET, H, method="inap-admm", max_iterations=2, inner_iterations=3, inner_tolerance=1e-12
    )
    pairs, outer, inner, users = 2, 2, 3, 2
    assert solution.messages == pairs * outer * (2 + 4 * inner)
    assert solution.bytes_sent == 8 * pairs * outer * (4 * users + inner * (4 * users + 3))


def test_an_exchange_copies_messages_and_reports_a_deadlock():
    received = []

    def sender():
        value = np.zeros(1)
        for _ in range(2):
            value += 1
            yield Turn({1: value})

    def receiver(times):
        for _ in range(times):
            received.append((yield Turn({}, [0]))[0][0])

    InProcess().run({0: sender(), 1: receiver(2)})
    assert received == [1, 2]
    with pytest.raises(RuntimeError, match="nobody sends"):
        InProcess().run({0: sender(), 1: receiver(3)})


def least_power_share(case, targets):
    """The paper's semidefinite test, as the share of every budget that the targets need."""
    share, received, limits = cp.Variable(), 0, []
    users = range(len(targets))
    for b in set(case.station):
        h = case.h[0][:, case.station == b]
        served = case.allowed[case.station == b][0]
        q = [cp.Variable((h.shape[1],) * 2, hermitian=True) for _ in users]
        limits += [x >> 0 for x in q] + [sum(cp.real(cp.trace(x)) for x in q) <= share]
        received += cp.bmat(
            [[cp.real(h[k] @ q[j] @ h[k].conj()) * served[j] for j in users] for k in users]
        )
    limits += [received[k, k] * (1 + 1 / targets[k]) >= cp.sum(received[k]) + 1 for k in users]
    return cp.Problem(cp.Minimize(share), limits).solve(cp.CLARABEL)


@cache
def reachable_targets(seed):
    """With the power that the semidefinite program needs for them, which every build shares."""
    users = 2 + seed % 3
    mask = gaussian(seed, users, 3).real > -0.6
    net, h = Network([5, 2, 2], 1, 1, "noncoherent", mask | [1, 0, 0]), gaussian(seed, 1, users, 9)
    targets = 10 ** np.random.default_rng(seed).uniform(-1, 1.5, users)
    return net, h, targets, least_power_share(Case(net, h, None), targets)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", range(6))
def test_the_feasibility_test_agrees_with_the_semidefinite_one(core, seed):
    net, h, targets, needed = reachable_targets(seed)
    short, enough = (replace(net, power=needed * factor) for factor in (0.999, 1.001))
    assert RateRegion(Case(short, h, None)).excludes(np.log1p(targets))
    case = Case(enough, h, None)
    region = RateRegion(case)
    assert not region.excludes(np.log1p(targets))
    assert (case.loads(region.beams()) <= 1 + 1e-9).all()
    assert (true_rates(enough, h, region.beams() * case.unit) >= np.log2(1 + targets) - 1e-7).all()


@pytest.mark.parametrize("branching", ["weighted", "longest"])
@pytest.mark.parametrize("seed", range(4))
def test_global_matches_a_grid_search_without_help_from_its_seed(monkeypatch, branching, seed):
    net, weights = Network([1] * 3, 1, 0.05, "noncoherent", [0, 1, 2]), np.array([1, 0.7, 0.8])
    h = gaussian(seed, 3, 3) * (0.4 + np.eye(3))
    powers = np.stack(np.meshgrid(*[np.linspace(0, 1, 81)] * 3), -1)
    signal = powers * np.abs(h.diagonal()) ** 2
    grid = (np.log2(1 + signal / (powers @ np.abs(h.T) ** 2 - signal + 0.05)) @ weights).max()
    monkeypatch.setattr(
        "cobeam.beamforming.branch_and_bound.solve", lambda *given: solve(*given, "mrt")
    )
    solution = solve(net, h, weights, "global", branching=branching, start=np.zeros((3, 3)))
    assert_sound(net, h, solution)
    assert solution.status == "converged"
    assert grid <= solution.upper_bound <= 1.00501 * solution.objective
    assert solution.objective <= 1.001 * grid


@pytest.mark.parametrize("seed", range(5))
def test_the_bound_of_global_holds_when_stopped_early(seed):
    setup = small_cells(8, 3, seed)
    full = setup.solve("global")
    assert_sound(setup.net, setup.h, full)
    assert (
        setup.solve("pricing", starts=64).objective <= full.upper_bound <= 1.00501 * full.objective
    )
    early = [setup.solve("global", **limit) for limit in ({"time_limit": 0}, {"max_iterations": 3})]
    assert early[0].upper_bound >= early[1].upper_bound >= full.upper_bound
    assert (early[0].status, early[0].objective >= 0.99 * full.objective) == ("cut-short", True)


@pytest.mark.parametrize("rule", ["adaptive", "diminishing"])
def test_frank_wolfe_covers_the_whole_model(rule):
    net, h = Network([2, 2, 1], 1, 1, [0, 0, 1]), gaussian(1, 3, 2, 5)
    solution = solve(net, h, method="frank-wolfe", step_rule=rule)
    assert_sound(net, h, solution)
    assert_allclose(solution.objective, solve(net, h).objective, rtol=0.01)


def test_a_failed_solve_keeps_the_best_so_far(monkeypatch):
    def fail(self, values):
        raise SolverError("it failed")

    monkeypatch.setattr(Solver, "solve", fail)
    with pytest.warns(UserWarning, match="it failed; keeping the best"):
        solution = solve(NET, H, method="inap")
    assert solution.status == "cut-short"
    assert solution.objective == pytest.approx(solve(NET, H, method="rzf").objective)


@pytest.mark.parametrize(
    ("method", "change", "message"),
    [
        (
            "inap",
            {"net": Network([6, 6], 1, 1)},
            "needs noncoherent transmission; .* covered by pricing",
        ),
        ("global", {"h": np.stack([H, H])}, "needs one subband"),
        ("global", {"h": np.ones((9, 12))}, "limit of 8 users"),
        ("gp-socp", {}, "needs one serving transmitter per user; .*inap, inap-admm"),
        ("inap", {"start": np.ones((2, 12))}, "start must have shape"),
        ("inap", {"servers": 2}, "servers is not an option of inap"),
        ("pricing", {"servers": 2}, "servers is not an option of pricing"),
        ("inap-admm", {"servers": 4}, "servers must be at most"),
        ("inap-admm", {"servers": [0, 0, 0]}, "at least 2 servers"),
        ("global", {"branching": "shortest"}, "branching must be"),
        ("frank-wolfe", {"step_rule": "fixed"}, "step_rule must be"),
    ],
)
def test_what_a_method_does_not_cover_is_named(method, change, message):
    with pytest.raises(ValueError, match=message):
        solve(**{"net": NET, "h": H, "method": method} | change)


@pytest.mark.parametrize("method", METHODS)
def test_one_of_identical_users_is_served(method):
    h = 100 * H[[0, 0]]
    snr = (np.abs(h[0]) ** 2 @ np.repeat(NET.power, NET.antennas)) / 0.5
    silent, served = np.sort(solve(NET, h, method=method).rates)
    assert silent < 0.01
    assert served >= (0.9 if method == "frank-wolfe" else 0.99) * np.log2(1 + snr)
