import _thread
import importlib.util
import signal
import threading

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import cobeam
from cobeam import Controller, Network, solve
from cobeam_hil import synthesize
from cobeam_hil.bench.peers import gradient_ascent, numpy_rzf
from support import COMPILED, assert_sound, data, gaussian, true_rates

every_method = pytest.mark.parametrize("method", COMPILED)


@pytest.fixture(params=["solve", "controller"])
def run(request):
    """The ordinary hard cases must come out right through both doors."""

    def checked(net, h, weights=None, method="pricing"):
        if request.param == "solve":
            solution = solve(net, h, weights, method)
        else:
            subbands, users, _ = np.array(h, ndmin=3).shape
            controller = Controller(net, users, subbands, None, method, tolerance=1e-8)
            solution = controller.step(h, weights)
        assert_sound(net, h, solution, 1e-9 if request.param == "solve" else 1e-4)
        return solution

    return checked


@every_method
def test_a_lone_user_gets_the_matched_filter(core, run, method):
    solution = run(Network([2], 1, 1), [[1, 1j]], method=method)
    assert solution.precoder.shape == (2, 1)
    assert solution.objective == pytest.approx(np.log2(3), abs=1e-5)


@pytest.mark.parametrize("antennas", [[2], [1, 1]])
@pytest.mark.parametrize("users", [2, 5])
def test_one_of_identical_users_is_served(core, run, antennas, users):
    net = Network(antennas, 1 / len(antennas), 2e-6)
    rates = np.sort(run(net, [[1, 1j]] * users).rates)
    assert rates[-1] == pytest.approx(np.log2(1 + 1e6), rel=1e-4)
    assert rates[-2] < 1e-4


@every_method
def test_a_zero_channel_or_weight_is_as_if_the_user_were_absent(run, method):
    net, h = Network([2, 2], 1, 0.1), gaussian(1, 2, 3, 4)
    regularised = method in (
        "rzf",
        "rzf-power",
        "virtual-sinr",
    )  # by a user count that includes the first
    without = run(net, h[:, 1:], method=method).objective
    for solution in (run(net, h * [[0], [1], [1]], method=method), run(net, h, [0, 1, 1], method)):
        assert not solution.precoder[:, :, 0].any()
        assert solution.objective == pytest.approx(without, rel=0.03 if regularised else 3e-3)


@every_method
def test_a_zero_budget_is_as_if_the_station_were_absent(run, method):
    h = gaussian(2, 2, 3, 6)
    solution = run(Network([2, 4], [0, 1], 0.1), h, method=method)
    assert solution.objective == pytest.approx(
        run(Network([4], 1, 0.1), h[..., 2:], method=method).objective, rel=1e-4
    )


@every_method
def test_nothing_to_send_gives_silence(run, method):
    h = gaussian(3, 2, 3, 4)
    assert run(Network([2, 2], 0, 1), h, method=method).objective == 0
    assert run(Network([2, 2], 1, 1), 0 * h, method=method).objective == 0
    assert run(Network([2, 2], 1, 1), h, [0, 0, 0], method).objective == 0
    assert (
        run(Network([2, 2], 1, 1, serving=np.zeros((3, 2), bool)), h, method=method).objective == 0
    )


def test_more_users_than_antennas_beats_the_best_zero_forced_pair(run):
    net, h = Network([2], 1, 1e-3), gaussian(4, 6, 2)
    pairs = [np.linalg.inv(h[[i, j]]) for i in range(6) for j in range(i)]
    best = max(np.log2(1 + 500 / (np.abs(p) ** 2).sum(axis=0)).sum() for p in pairs)
    assert solve(net, h).objective >= best
    assert run(net, h).objective >= 0.9 * best
    assert all(run(net, h, method=method).objective > 0 for method in COMPILED)


@pytest.mark.parametrize("method", ["pricing", "wmmse"])
@pytest.mark.parametrize(
    ("cooperation", "snr"), [("coherent", (5 + 2) ** 2), ("noncoherent", 25 + 4)]
)
def test_one_user_on_two_stations(run, method, cooperation, snr):
    solution = run(Network([2, 1], [1, 4], 1, cooperation), [[3, 4j, -1]], method=method)
    assert solution.objective == pytest.approx(np.log2(1 + snr), rel=1e-3)


@pytest.mark.parametrize("method", ["pricing", "wmmse", "rzf-power"])
def test_power_is_water_filled_across_subbands(run, method):
    gains = np.array([4, 1, 0.1])
    level = (2 + 1 / 4 + 1) / 2
    solution = run(Network([1], 2, 1), np.sqrt(gains)[:, None, None], method=method)
    assert solution.objective == pytest.approx(np.log2(level * gains[:2]).sum() / 3, rel=1e-4)


@every_method
@pytest.mark.parametrize(("gain", "watts"), [(1e-15, 1), (1, 1e-15), (1e-15, 1e-15), (1e12, 1e6)])
def test_units_do_not_matter(run, method, gain, watts):
    h, power, noise = gaussian(5, 3, 3, 5), np.array([1, 3]), np.array([0.1, 0.2, 0.01])
    plain = run(Network([2, 3], power, noise), h, method=method)
    net = Network([2, 3], power * watts, noise * gain * watts)
    scaled = run(net, (h * np.sqrt(gain)).astype(np.complex64), method=method)
    assert_allclose(scaled.rates, plain.rates, atol=2e-3)


@pytest.mark.parametrize(
    "disguise",
    [
        np.asfortranarray,
        lambda h: h.astype(">c16"),
        lambda h: np.repeat(h, 2, -1)[..., ::2],
        np.ndarray.tolist,
    ],
)
def test_memory_layout_does_not_matter(run, disguise):
    net, h = Network([2, 2], 1, 0.1), gaussian(6, 3, 3, 4)
    assert_array_equal(run(net, disguise(h)).precoder, run(net, h).precoder)


def test_linear_baselines_match_their_formulas():
    net, h = Network([3, 3], 2, 0.3), gaussian(7, 5, 4, 6)

    def unit(v):
        return v / np.linalg.norm(v, axis=1, keepdims=True)

    assert_allclose(solve(net, h, method="rzf").precoder, numpy_rzf(net, h), atol=1e-9)
    assert_allclose(unit(solve(net, h, method="zf").precoder), unit(np.linalg.pinv(h)), atol=1e-9)
    assert_allclose(unit(solve(net, h, method="mrt").precoder), unit(h.conj().mT), atol=1e-9)

    cells = Network([3, 3], 2, 0.3, "noncoherent", [0, 0, 1, 1])
    local, each = h[..., :3], 2 / (2 * 5)
    best = np.linalg.solve(0.3 / each * np.eye(3) + local.conj().mT @ local, local.conj().mT)
    beams = solve(cells, h, method="virtual-sinr").precoder[:, :3, :2]
    assert_allclose(beams, unit(best[..., :2]) * np.sqrt(each), atol=1e-9)


@pytest.mark.parametrize("method", ["pricing", "wmmse"])
@pytest.mark.parametrize("cooperation", ["coherent", "noncoherent", [0, 1, 0, 1]])
@pytest.mark.parametrize("masked", [False, True])
def test_gradient_ascent_cannot_improve_the_result(method, cooperation, masked):
    mask = gaussian(8, 4, 4).real > -0.5 if masked else None
    net = Network([1, 2, 6, 2], [1, 0.2, 3, 1], [0.5, 1, 2, 0.3], cooperation, mask)
    h, weights = gaussian(9, 3, 4, 11), np.array([1, 0.5, 2, 1])
    solution = solve(net, h, weights, method, max_iterations=3000)
    assert_sound(net, h, solution)
    assert solution.status == "converged"
    assert (np.diff(solution.history) >= -1e-9).all()
    assert solution.history[-1] == pytest.approx(solution.objective)
    assert solution.objective >= 0.999 * gradient_ascent(net, h, weights, solution.precoder, 200)


@pytest.mark.parametrize("name", ["cell_free", "small_cell", "multicell", "overloaded"])
def test_pricing_reaches_the_best_known_values(core, name):
    spec = importlib.util.spec_from_file_location("judge", data("judge/judge.py"))
    judge = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(judge)
    case = dict(np.load(data(f"judge/cases/{name}.npz")))
    net = Network(*(case.get(k) for k in ("antennas", "power", "noise", "cooperation", "serving")))
    shares = []
    for h, weights, best in zip(case["h"], case["weights"], case["best"], strict=True):
        v = solve(net, h, weights).precoder
        assert judge.is_feasible(v, net.antennas, net.power)
        shares.append(weights @ judge.rates(h, v, net.antennas, net.noise, net.groups) / best)
    assert np.mean(shares) >= 0.99
    assert min(shares) >= 0.95


@pytest.mark.parametrize("method", ["pricing", "wmmse"])
def test_the_published_two_cell_value(method):
    stored = scipy.io.loadmat(data("traces/two-cell-miso/channel.mat"))["channel"][0]
    net, h = (
        Network([8, 8], 10**1.2, 1, "noncoherent", [0, 0, 1, 1]),
        stored.transpose(1, 2, 0).reshape(4, 16),
    )
    assert 27.64 <= true_rates(net, h, solve(net, h, method=method).precoder).sum() < 27.67


def test_limits_cut_a_solve_short():
    trace = synthesize("overloaded")
    for limit in ({"max_iterations": 2}, {"time_limit": 0}):
        solution = solve(trace.network, trace[0], **limit)
        assert_sound(trace.network, trace[0], solution)
        assert (solution.status, solution.iterations <= 2) == ("cut-short", True)


def test_ctrl_c_ends_a_long_solve():
    trace = synthesize(subbands=8)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        solve(trace.network, trace[0], method="wmmse", max_iterations=10**6, tolerance=0)


def test_rates_scores_any_precoder():
    net = Network([9, 2], [0, 1], [0.1] * 18 + [1], "noncoherent", [0] * 19)
    h, v = gaussian(10, 3, 19, 11), gaussian(11, 3, 11, 19)
    assert_allclose(cobeam.rates(net, h, v), true_rates(net, h, v), rtol=1e-12)
