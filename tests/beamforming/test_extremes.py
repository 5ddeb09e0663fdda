"""Every method from -30 to 90 dB, on users that are ever more alike."""

import warnings

import numpy as np
import pytest

import cobeam
from cobeam import Controller, Network
from support import assert_feasible, assert_sound, gaussian, true_rates

CASES = [(snr, spread) for snr in (-30, 0, 30, 60, 90) for spread in (1, 1e-3, 1e-6)]


def alike(spread, *shape):
    h = gaussian(0, *shape)
    return h[:, :1] + spread * h


@pytest.mark.parametrize("method", cobeam.METHODS)
def test_every_method_is_finite_and_feasible(method):
    serving = [0, 1] if method in ("gp-socp", "primal-decomposition") else None
    for snr, spread in CASES:
        net, h = (
            Network([2, 2], [1, 2], 10 ** (-snr / 10), "noncoherent", serving),
            alike(spread, 1, 2, 4),
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*keeping the best precoder")
            solution = cobeam.solve(net, h, None, method, max_iterations=4)
        assert_sound(net, h, solution, 1e-6)
        assert solution.objective > 0


@pytest.mark.parametrize(("snr", "spread"), CASES)
@pytest.mark.sanitize
def test_the_other_families_are_finite_and_feasible(snr, spread):
    noise, h = 10 ** (-snr / 10), alike(spread, 1, 3, 2, 6)
    coherent, apart = (Network([3, 3], [1, 2], noise, kind) for kind in ("coherent", "noncoherent"))
    for method in ("pricing", "wmmse", "sparse-wmmse"):
        assert_sound(coherent, h, cobeam.solve(coherent, h, None, method, max_iterations=10), 1e-4)

    targets = 0.9 * (2 ** cobeam.solve(coherent, h[:, :, 0], method="rzf").rates - 1)
    least = cobeam.minimize_power(coherent, h[:, :, 0], targets)
    assert_feasible(coherent, least.precoder)
    assert (
        true_rates(coherent, h[:, :, 0], least.precoder) >= np.log2(1 + targets) * (1 - 1e-9)
    ).all()

    leaky = cobeam.underlay.solve(apart, h, noise, fronthaul=4, max_iterations=300)
    assert_feasible(apart, leaky.precoder)
    assert leaky.objective > 0 and (leaky.fronthaul_load <= 4).all()

    fronthaul = {
        "fronthaul_channels": alike(spread, 1, 2, 2, 4)[0],
        "fronthaul_power": 1,
        "fronthaul_noise": noise,
    }
    multicast = cobeam.swipt.solve(coherent, h[0], [0, 0, 1], **fronthaul, max_iterations=6)
    assert_feasible(coherent, multicast.precoder[None])
    assert 0 < multicast.objective < np.inf


@pytest.mark.parametrize("method", ["pricing", "wmmse", "rzf", "zf"])
@pytest.mark.parametrize("cooperation", ["coherent", [0, 0, 1]])
def test_single_precision_gives_way_before_it_costs_rate(core, method, cooperation):
    for snr, spread in CASES:
        net = Network([4, 4, 4], 1, 10 ** (-snr / 10), cooperation)
        h = alike(spread, 3, 3, 12).astype(np.complex64)
        # Long enough to leave the saddle between equal users, which rounding does at its own pace.
        single = Controller(net, 3, 3, None, method, max_iterations=100, tolerance=0).step(h)
        double = cobeam.solve(net, h, None, method, max_iterations=100, tolerance=0, starts=1)
        assert_feasible(net, single.precoder)
        # Zero-forcing users a few last digits apart leaves 3e-5 bit/s/Hz, blurred on intake.
        least = 0.995 * double.objective - 1e-6
        assert true_rates(net, h, single.precoder).sum() >= least, (snr, spread)
