"""Tones, a forecast's error and the cap on a layer's rate. All channels are synthetic."""

import pickle

import numpy as np
import pytest
from scipy.optimize import minimize

import cobeam
from cobeam import Controller, Forecast, Network
from support import COMPILED, assert_feasible, gaussian, true_rates, with_all_axes

MASK = np.add.outer(np.arange(40), np.arange(4)) % 3 != 1
ANTENNAS, POWER = [4, 3, 8, 9], [1, 2, 1.5, 1]


def network(kind, users, noise=0.01):
    groups = [0, 1, 0, 1] if kind in ("groups", "both") else "coherent"
    return Network(
        ANTENNAS, POWER, noise, groups, MASK[:users] if kind in ("mask", "both") else None
    )


def toned(seed, subbands, tones, *shape, spread=0.2):
    """Tones that differ by `spread` from their subband's channel, and by any phase."""
    h = gaussian(seed, subbands, 1, *shape) + spread * gaussian(seed + 1, subbands, tones, *shape)
    turn = np.angle(gaussian(seed + 2, subbands, tones, shape[0], *[1] * (len(shape) - 1)))
    return (h * np.exp(1j * turn)).reshape(-1, *shape)


def expected_rates(net, h, v, error=None):
    """On every tone, with each link's error times its transmitter's power as further noise."""
    tones, rates = len(h) // len(v), []
    for f, beams in enumerate(v):
        energy = (abs(with_all_axes(h, beams[None])[1]) ** 2).sum(axis=(0, 2, 3))
        sent = np.add.reduceat(energy, np.cumsum(net.antennas) - net.antennas)
        noise = net.noise + (0 if error is None else error @ sent)
        noisier = Network(net.antennas, net.power, noise, net.groups)
        rates.append(true_rates(noisier, h[f * tones : (f + 1) * tones], [beams] * tones))
    return np.mean(rates, axis=0)


@pytest.mark.parametrize(
    ("users", "tones", "rx"),
    [
        (1, 2, None),
        (3, 4, None),
        (7, 3, None),
        (16, 2, None),
        (19, 2, None),
        (5, 1, None),
        (3, 2, 2),
    ],
)
@pytest.mark.parametrize("kind", ["plain", "both"])
@pytest.mark.parametrize("erring", [False, True])
def test_a_controller_reports_what_its_beams_give_on_every_tone(
    core, users, tones, rx, kind, erring
):
    net, subbands = network(kind, users), 27 if users > 8 else 7
    h = toned(0, subbands, tones, users, *([rx] if rx else []), 24).astype(np.complex64)
    error = 0.02 * abs(gaussian(3, users, 4)) ** 2 if erring else None
    controller = Controller(net, users, subbands, None, rx=rx, tones=tones, max_iterations=1)
    for _ in range(3):
        solution = controller.step(Forecast(h, error) if erring else h)
        assert_feasible(net, solution.precoder)
        expected = expected_rates(net, h, solution.precoder, error)
        np.testing.assert_allclose(solution.rates, expected, atol=2e-3)
    assert expected.sum() > 2


@pytest.mark.parametrize("rx", [None, 2])
def test_stale_subbands_are_scored_with_their_tones_and_errors(rx):
    net, error = network("plain", 16), 0.01 * abs(gaussian(3, 16, 4)) ** 2
    controller = Controller(net, 16, 12, 1e-9, rx=rx, tones=2)
    for seed in (0, 5):
        h = toned(seed, 12, 2, 16, *([rx] if rx else []), 24).astype(np.complex64)
        solution = controller.step(Forecast(h, error))
    assert solution.stale_subbands > 0
    np.testing.assert_allclose(
        solution.rates, expected_rates(net, h, solution.precoder, error), atol=1e-3
    )


@pytest.mark.parametrize("kind", ["plain", "groups", "mask"])
@pytest.mark.parametrize("rx", [None, 2])
def test_protecting_every_tone_beats_the_middle_one(kind, rx):
    net, h = network(kind, 2, 1e-3), toned(1, 3, 2, 2, *([rx] if rx else []), 24)
    both = cobeam.solve(net, h, tones=2, starts=1)
    middle = cobeam.solve(net, h[1::2], starts=1).precoder
    assert_feasible(net, both.precoder)
    np.testing.assert_allclose(both.rates, expected_rates(net, h, both.precoder), rtol=1e-9)
    np.testing.assert_allclose(
        cobeam.rates(net, h, middle, tones=2), expected_rates(net, h, middle)
    )
    assert both.objective > 1.1 * expected_rates(net, h, middle).sum()


@pytest.mark.parametrize("error", [None, np.array([[0.05, 0.0], [0.001, 0.1], [0.0, 0.02]])])
@pytest.mark.parametrize("tones", [1, 2, 3])
def test_a_general_optimiser_finds_little_more(tones, error):
    net, h = Network([4, 4], [1, 2], 0.02), toned(4, 1, tones, 3, 8)
    ours = cobeam.solve(net, h if error is None else Forecast(h, error), tones=tones)
    beams = lambda x: x.view(complex).reshape(1, 8, 3)  # noqa: E731
    spare = lambda x: net.power - (abs(beams(x)) ** 2).reshape(2, -1).sum(axis=1)  # noqa: E731
    found = minimize(
        lambda x: -expected_rates(net, h, beams(x), error).sum(),
        ours.precoder.view(float).ravel(),
        constraints={"type": "ineq", "fun": spare},
        options={"maxiter": 25},
    )
    assert ours.objective == pytest.approx(expected_rates(net, h, ours.precoder, error).sum())
    assert ours.objective > (0.9999 if tones == 1 else 0.99) * -found.fun


def test_equal_tones_are_one_tone_whatever_their_phases(core):
    net, h = network("plain", 5), toned(0, 4, 3, 5, 24, spread=0).astype(np.complex64)
    three = Controller(net, 5, 4, None, tones=3, max_iterations=5).step(h)
    one = Controller(net, 5, 4, None, max_iterations=5).step(h[::3])
    np.testing.assert_allclose(three.rates, one.rates, atol=2e-3)


def test_a_lone_user_is_not_protected_from_its_own_tones():
    h = np.array([[[1, 1j]], [[0.5, 0.5j]]])
    expected = np.log2(1 + np.array([2, 0.5]) / 1e-4).mean()
    assert cobeam.solve(Network([2], 1, 1e-4), h, tones=2).objective == pytest.approx(expected)


def test_the_error_of_a_lone_antenna_does_not_count():
    net, h = Network([1, 1], 1, 1e-3, "noncoherent"), gaussian(0, 4, 3, 2)
    erring = cobeam.solve(net, Forecast(h, np.ones((3, 2))))
    np.testing.assert_allclose(erring.rates, cobeam.solve(net, h).rates)


def test_a_tone_that_is_not_finite_leaves_only_its_user_out():
    net, h = network("plain", 4), toned(0, 5, 2, 4, 24)
    h[6, 2, 0] = np.nan
    solution = Controller(net, 4, 5, None, tones=2).step(h)
    assert solution.left_out == (2,)
    assert (np.delete(solution.rates, 2) > 3).all()


def test_an_error_that_is_not_finite_leaves_only_its_user_out():
    forecast = Forecast(gaussian(0, 2, 4, 24), np.zeros((4, 4)))
    forecast.error[1, 3] = np.nan
    assert Controller(network("plain", 4), 4, 2, None).step(forecast).left_out == (1,)


@pytest.mark.parametrize("method", [*COMPILED[1:], "frank-wolfe", "sparse-wmmse"])
def test_other_methods_take_the_middle_tone_and_say_so(method):
    net, h = network("plain", 3), toned(0, 2, 3, 3, 24)
    with pytest.warns(UserWarning, match="middle tone"):
        solved = cobeam.solve(net, h, method=method, tones=3, max_iterations=3)
    with pytest.warns(UserWarning, match="middle tone"):
        controller = Controller(net, 3, 2, None, method, tones=3, max_iterations=3)
    stepped = controller.step(Forecast(h, np.ones((3, 4))))
    alone = cobeam.solve(net, h[1::3], method=method, max_iterations=3)
    np.testing.assert_array_equal(solved.precoder, alone.precoder)
    plain = Controller(net, 3, 2, None, method, max_iterations=3).step(h[1::3])
    np.testing.assert_allclose(stepped.precoder, plain.precoder)
    expected = expected_rates(net, h, stepped.precoder)
    stepped.precoder[:] = 0
    np.testing.assert_allclose(pickle.loads(pickle.dumps(stepped)).rates, expected)
    np.testing.assert_allclose(solved.rates, expected_rates(net, h, solved.precoder))


def test_power_beyond_the_cap_goes_to_those_who_can_use_it():
    """On orthogonal channels strong users need (2^cap - 1) / gain, and the weak get the rest."""
    gains = np.array([1e4, 1e3, 8.0, 4.0])
    net, h = Network([4], 1, 1), np.diag(np.sqrt(gains))
    level = (1 - (63 / gains[:2]).sum() + (1 / gains[2:]).sum()) / 2
    expected = [6, 6, *np.log2(level * gains[2:])]
    np.testing.assert_allclose(cobeam.solve(net, h, max_rate=6).rates, expected, atol=2e-3)
    controller = Controller(net, 4, 1, None, max_rate=6, max_iterations=1)
    solution = [controller.step(h) for _ in range(60)][-1]
    np.testing.assert_allclose(solution.rates, expected, atol=1e-2)
    np.testing.assert_allclose(true_rates(net, h, solution.precoder), expected, atol=2e-2)


@pytest.mark.parametrize(("kind", "rx"), [("plain", None), ("both", None), ("plain", 2)])
def test_the_cap_raises_the_capped_rate(kind, rx):
    shape = (6, *([rx] if rx else []), 24)
    spread = np.logspace(0.5, -1.5, 6).reshape(-1, *[1] * (len(shape) - 1))
    net, h = network(kind, 6), toned(2, 3, 2, *shape, spread=0.05) * spread
    free, capped = (cobeam.solve(net, h, tones=2, starts=1, max_rate=cap) for cap in (None, 4))
    delivered = [
        np.minimum(expected_rates(net, h, s.precoder), 4 * (rx or 1)) for s in (free, capped)
    ]
    assert delivered[1].sum() > 1.02 * delivered[0].sum()
    np.testing.assert_allclose(capped.rates, delivered[1], atol=0.1 if rx else 1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda net, h: cobeam.solve(net, h, tones=4), "4 rows for each subband"),
        (lambda net, h: cobeam.solve(net, h, tones=0), "tones must be at least 1"),
        (lambda net, h: cobeam.solve(net, h, max_rate=0), "max_rate must be"),
        (lambda net, h: cobeam.solve(net, h, method="rzf", max_rate=5), "option of pricing"),
        (lambda net, h: cobeam.solve(net, Forecast(h, np.ones(3))), r"shape \(3, 4\)"),
        (lambda net, h: Forecast(h, -np.ones((3, 4))), "error must be finite and not negative"),
        (lambda net, h: Controller(net, 3, 6, tones=2).step(h), r"subbands \* tones"),
        (lambda net, h: cobeam.rates(net, h, np.ones((2, 24, 3)), tones=2), "2 rows for each"),
        (lambda net, h: cobeam.rates(net, h, np.ones((4, 24, 3))), "precoder must have shape"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(network("plain", 3), gaussian(0, 6, 3, 24))
