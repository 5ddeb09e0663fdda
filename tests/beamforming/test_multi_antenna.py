import numpy as np
import pytest

import cobeam
from cobeam import Controller, Network
from support import (
    COMPILED,
    FakeClock,
    assert_feasible,
    assert_sound,
    cli_json,
    gaussian,
    true_rates,
)

MASK = np.array([[1, 1, 0], [0, 1, 1], [1, 1, 1]], bool)


def water_filling(gains, budget):
    gains = np.sort(gains.ravel())[::-1]
    for used in range(len(gains), 0, -1):
        level = (budget + (1 / gains[:used]).sum()) / used
        if level > 1 / gains[used - 1]:
            return np.log2(level * gains[:used]).sum()


@pytest.mark.parametrize("method", ["pricing", "wmmse"])
@pytest.mark.parametrize(("streams", "noise"), [(3, 0.1), (3, 10), (2, 0.1), (1, 1)])
def test_one_user_reaches_the_water_filling_capacity(core, method, streams, noise):
    net, h = Network([4], 2, noise), gaussian(0, 2, 1, 3, 4)
    gains = np.linalg.svd(h[:, 0], compute_uv=False)[:, :streams] ** 2 / noise
    solution = cobeam.solve(net, h, method=method, streams=streams)
    assert solution.precoder.shape == (2, 4, 1, streams)
    assert solution.objective == pytest.approx(water_filling(gains, 2) / 2, rel=1e-4)


@pytest.mark.parametrize("method", ["pricing", "wmmse"])
@pytest.mark.parametrize("cooperation", ["coherent", "noncoherent"])
def test_per_station_budgets_match_the_convex_capacity(method, cooperation):
    import cvxpy as cp

    net, h = Network([2, 2], [1, 3], 0.5, cooperation), gaussian(1, 1, 1, 2, 4)
    q = cp.Variable((4, 4), hermitian=True)
    limits = [q >> 0, cp.real(cp.trace(q[:2, :2])) <= 1, cp.real(cp.trace(q[2:, 2:])) <= 3]
    limits += [q[:2, 2:] == 0] * (cooperation == "noncoherent")
    nats = cp.log_det(np.eye(2) + h[0, 0] @ q @ h[0, 0].conj().T / 0.5)
    best = cp.Problem(cp.Maximize(nats), limits).solve(cp.CLARABEL) / np.log(2)
    assert cobeam.solve(net, h, method=method).objective == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("method", [*COMPILED, "sparse-wmmse"])
@pytest.mark.parametrize("cooperation", ["coherent", "noncoherent", [0, 0, 1]])
def test_results_are_feasible_and_truly_scored(core, method, cooperation):
    net = Network([3, 1, 4], [1, 2, 0.5], [0.1, 0.2, 0.05], cooperation, MASK)
    h = gaussian(2, 3, 3, 2, 8)
    solution = cobeam.solve(net, h, [1, 2, 0.5], method, max_iterations=30)
    assert_sound(net, h, solution)
    assert solution.objective > 1 and solution.iterations <= 30
    assert (np.diff(solution.history) >= -1e-9).all()
    np.testing.assert_allclose(cobeam.rates(net, h, solution.precoder), solution.rates)
    assert not (solution.serving & ~MASK).any()


@pytest.mark.parametrize("method", ["pricing", "wmmse", "rzf"])
def test_one_receive_antenna_is_the_plain_model(method):
    net, h = Network([2, 2], 1, 0.1), gaussian(3, 2, 3, 4)
    plain, wide = (cobeam.solve(net, x, method=method) for x in (h, h[:, :, None]))
    np.testing.assert_array_equal(plain.precoder, wide.precoder[..., 0])


def test_units_and_a_rotation_of_the_receivers_change_nothing():
    h, turn = gaussian(4, 1, 3, 2, 6), np.linalg.qr(gaussian(5, 2, 2))[0]
    plain = cobeam.solve(Network([3, 3], 1, 0.1), h)
    scaled = cobeam.solve(Network([3, 3], 1, 1e-17), 1e-8 * turn @ h)
    assert scaled.objective == pytest.approx(plain.objective, rel=1e-4)


@pytest.mark.parametrize("method", ["pricing", "wmmse"])
@pytest.mark.parametrize("given", [{"rx": 2}, {}])
def test_a_controller_tracks_and_survives_a_bad_slot(core, method, given):
    net, h = Network([4, 4], 1, 0.5), gaussian(6, 5, 3, 2, 8).astype(np.complex64)
    controller = Controller(net, 3, 5, None, method, max_iterations=3, **given)
    for _ in range(30):
        good = controller.step(h)
    assert good.precoder.dtype == np.complex64
    assert_sound(net, h, good, 1e-5)
    assert good.objective > 0.99 * cobeam.solve(net, h).objective
    fallback = controller.step(h * np.nan)
    assert fallback.status == "fallback"
    np.testing.assert_array_equal(fallback.precoder, good.precoder)
    assert controller.step(h).objective > 0.999 * good.objective
    assert not controller.step(0 * h).rates.any()
    assert controller.step(h).objective > 0.9 * good.objective


def test_a_slot_that_renews_only_some_subbands_reports_true_rates():
    net, clock = Network([4], 1, 0.5), FakeClock(tick=30_000)
    controller = Controller(net, 2, 64, 200e-6, rx=2, streams=1, clock=clock.now)
    for seed in range(4):
        h = gaussian(seed, 64, 2, 2, 4)
        solution = controller.step(h)
        assert_feasible(net, solution.precoder)
        np.testing.assert_allclose(solution.rates, true_rates(net, h, solution.precoder))
    assert solution.stale_subbands > 0


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((1, 2, 2, 4), {"streams": 3}, "streams must be at most a user's 2"),
        ((1, 2, 4), {"streams": 2}, "streams must be at most a user's 1"),
        ((1, 2, 17, 4), {}, "rx must be at most"),
        ((1, 200, 2, 4), {}, "users x rx must be at most"),
        ((1, 2, 2, 4), {"method": "frank-wolfe"}, "users of one antenna.*pricing, wmmse"),
    ],
)
def test_bad_input_is_named(shape, options, message):
    with pytest.raises(ValueError, match=message):
        cobeam.solve(Network([4], 1, 1), np.ones(shape), **options)


def test_a_controller_keeps_the_shape_of_its_first_channel():
    controller = Controller(Network([4], 1, 1), 2, 1, None)
    controller.step(gaussian(0, 2, 4))
    with pytest.raises(ValueError, match=r"h must have shape \(1, 2, 4\)"):
        controller.step(gaussian(0, 1, 2, 2, 4))


def test_the_commands_take_such_a_recording(tmp_path):
    h = gaussian(7, 6, 2, 2, 4)
    np.save(tmp_path / "h.npy", h)
    source = "h.npy", "--axes", "slot,user,rx,antenna", "--antennas", 2, "--noise", "0.1W"
    report = cli_json("replay", *source, "--iterations", 20, "--precoders", "v.npy", cwd=tmp_path)
    net, sent = Network([2, 2], 1, 0.1), np.load(tmp_path / "v.npy")
    rates = [true_rates(net, x[None], v).sum() for x, v in zip(h, sent, strict=True)]
    assert report["sum_rate"] == pytest.approx(np.mean(rates))
    assert report["sum_rate"] > report["rzf_sum_rate"]
    assert cli_json("solve", *source, cwd=tmp_path)["sum_rate"] > 0.99 * rates[0]
