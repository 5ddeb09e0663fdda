"""Transmitters that are out of phase, scored over draws of the error and by its closed form."""

import importlib
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest

import cobeam
from cobeam import Controller, Forecast, Network, solve
from support import assert_feasible, data, gaussian, true_rates, with_all_axes


def channel(net, users, subbands=3, tones=1, rx=None, seed=0):
    size = (users, *([rx] if rx else []), net.antennas.sum())
    h = gaussian(seed, subbands, *size).repeat(tones, 0)
    h += 0.1 * gaussian(seed + 1, subbands * tones, *size)
    gains = 10 ** np.random.default_rng(seed).uniform(-1, 1, (users, len(net.antennas)))
    return h * gains.repeat(net.antennas, 1).reshape(users, *[1] * bool(rx), -1)


def mean_power_rates(net, h, v, moments=None):
    """From E[exp(j(a - b))] for each two stations, by default that of Gaussian errors."""
    h, v = with_all_axes(h, v)
    if moments is None:
        kept = np.exp(-(net.phase_error**2) / 2)
        moments = np.outer(kept, kept) + np.diag(1 - kept**2)
    stations = np.arange(len(net.antennas))[:, None] == np.repeat(range(len(moments)), net.antennas)
    y = np.einsum("bm,fkrm,fmis->fkibrs", stations, h, v.repeat(len(h) // len(v), 0))
    joint = moments * (net.groups[:, None] == net.groups)
    received = np.einsum("ab,fkiars,fkibts->fkirt", joint, y, y.conj())
    everything = net.noise * np.eye(h.shape[2]) + received.sum(axis=2)
    rest = everything - np.einsum("fkkrt->fkrt", received)
    return (np.linalg.slogdet(everything)[1] - np.linalg.slogdet(rest)[1]).mean(axis=0) / np.log(2)


def test_rates_are_those_of_the_mean_powers_over_draws_of_the_error():
    net = Network([2, 1, 3], 1, 0.1, [0, 0, 0], phase_error=[0.1, 0.5, 1.5])
    h, v = channel(net, 3), gaussian(5, 3, 6, 3)
    turns = np.exp(1j * np.random.default_rng(0).normal(0, net.phase_error, (400_000, 3)))
    drawn = mean_power_rates(net, h, v, turns.T @ turns.conj() / len(turns))
    np.testing.assert_allclose(cobeam.rates(net, h, v), drawn, rtol=5e-3)


def test_a_huge_error_is_noncoherent_and_a_lone_stations_is_none():
    net, v = Network([2, 2], 1, 0.1), gaussian(5, 3, 4, 2)
    h, apart = channel(net, 2), replace(net, cooperation="noncoherent")
    for loose in (replace(net, phase_error=1e300), replace(apart, phase_error=0.5)):
        np.testing.assert_allclose(cobeam.rates(loose, h, v), true_rates(apart, h, v), 1e-5)
    np.testing.assert_array_equal(solve(loose, h).precoder, solve(apart, h).precoder)


@pytest.mark.parametrize(
    ("antennas", "users", "tones", "rx", "cooperation", "is_masked"),
    [
        ([4] * 5, 17, 2, None, "coherent", False),
        ([4] * 3, 3, 1, None, "coherent", False),
        ([2, 3, 3, 1, 8], 5, 3, None, "coherent", False),
        ([4] * 6, 6, 2, None, [0, 0, 0, 1, 1, 2], True),
        ([1] * 9, 4, 1, None, "coherent", True),
        ([4] * 3, 3, 1, 2, "coherent", False),
        ([4] * 4, 3, 2, 2, [0, 0, 1, 1], True),
    ],
)
@pytest.mark.parametrize("error", [0.01, 0.4, 3])
def test_beams_are_feasible_and_have_the_rates_that_they_report(
    core, antennas, users, tones, rx, cooperation, is_masked, error
):
    mask = gaussian(3, users, len(antennas)).real > -0.3 if is_masked else None
    net = Network(antennas, 1, 1, cooperation, mask, error * np.linspace(0.5, 1, len(antennas)))
    h = channel(net, users, tones=tones, rx=rx)
    controller = Controller(net, users, 3, None, tones=tones, rx=rx, max_iterations=4)
    solved = solve(net, h, tones=tones, starts=1, max_iterations=20)
    for solution in (controller.step(h.astype(np.complex64)), solved):
        assert_feasible(net, solution.precoder)
        expected = mean_power_rates(net, h, solution.precoder)
        np.testing.assert_allclose(solution.rates, expected, atol=5e-3)
    blind = solve(replace(net, phase_error=0), h, tones=tones, starts=1, max_iterations=20)
    assert solved.rates.sum() > 0.98 * mean_power_rates(net, h, blind.precoder).sum()


@pytest.mark.parametrize("degrees", [5, 20, 60, 180])
@pytest.mark.parametrize("rx", [None, 2])
def test_priced_beams_hold_up_against_both_coherent_and_noncoherent_ones(degrees, rx):
    net = Network([4] * 8, 1, 0.01, phase_error=math.radians(degrees))
    h, exact = channel(net, 8, rx=rx), replace(net, phase_error=0)
    priced, coherent, noncoherent = (
        mean_power_rates(net, h, solve(told, h, starts=1, max_iterations=60).precoder).sum()
        for told in (net, exact, replace(exact, cooperation="noncoherent"))
    )
    assert priced > 1.05 * coherent and priced > 0.95 * noncoherent


@pytest.mark.parametrize("degrees", [0, 10, 20, 60, 180])
def test_on_a_ray_traced_street_capped_beams_match_the_reference_designs(degrees, monkeypatch):
    monkeypatch.syspath_prepend(data("judge/field.py").parent)
    monkeypatch.syspath_prepend(data("design/phase_probe.py").parent)
    field, probe = map(importlib.import_module, ("field", "phase_probe"))
    radio, error = (
        field.Field(data("judge/streets/munich.npz"), 0, subbands=probe.SUBBANDS),
        math.radians(degrees),
    )
    net = Network(field.ANTENNAS, field.POWER, radio.noise, phase_error=error)
    h = radio.channel(0, 2)[:, :, 0].astype(complex)
    ours = solve(net, h, tones=2, starts=1, max_iterations=60, max_rate=7.7).precoder
    best = max(probe.delivered(radio, v, error) for v in probe.beams(radio, error).values())
    assert probe.delivered(radio, ours, error) > 0.97 * best


def test_a_forecasts_phase_error_adds_to_the_networks_in_variance():
    net = Network([2] * 4, 1, 0.01, phase_error=0.3)
    h, none = channel(net, 4), np.zeros((4, 4))
    forecast = pickle.loads(pickle.dumps(Forecast(h, none, 0.4)))
    expected = Controller(replace(net, phase_error=0.5), 4, 3, None).step(Forecast(h, none))
    solution = Controller(net, 4, 3, None).step(forecast)
    np.testing.assert_allclose(solution.precoder, expected.precoder, atol=1e-4)


@pytest.mark.parametrize("method", ["rzf", "wmmse"])
def test_a_method_that_ignores_the_error_is_still_scored_with_it(method):
    net = Network([2] * 3, 1, 0.01, phase_error=0.3)
    h = channel(net, 3)
    for solution in (solve(net, h, method=method), Controller(net, 3, 3, None, method).step(h)):
        np.testing.assert_allclose(
            solution.rates, mean_power_rates(net, h, solution.precoder), 1e-4
        )


def test_a_scheduler_that_knows_the_error_promises_what_users_get():
    net = Network([2] * 6, 1, 0.01, phase_error=0.4)
    h, lost = channel(net, 12), []
    for told in (net, replace(net, phase_error=0)):
        scheduler = cobeam.Scheduler(told, 12, 3, 6, sounding_noise=1e-6, deadline=None)
        for slot in range(20):
            scheduler.observe(slot, h)
        grant = scheduler.step(20)
        carried = mean_power_rates(net, h[:, grant.users], grant.precoder)
        lost.append(np.mean(grant.efficiency > carried))
    assert lost[0] == 0 and lost[1] > 0.5


@pytest.mark.parametrize("bad", [-0.1, np.nan, np.inf, [0.1] * 3, "10deg", 1j])
def test_a_bad_error_is_refused_by_name(bad):
    with pytest.raises((ValueError, TypeError), match="phase_error"):
        Network([2, 2], 1, 1, phase_error=bad)
    with pytest.raises((ValueError, TypeError), match="phase_error"):
        Forecast(np.ones((1, 1, 4)), np.zeros((1, 2)), bad)


def test_what_cannot_allow_for_the_error_says_so():
    net = Network([2, 2], 1, 0.01, phase_error=0.1)
    with pytest.warns(UserWarning, match="minimize_power ignores phase_error"):
        cobeam.minimize_power(net, gaussian(0, 2, 4), 1)
    with pytest.warns(UserWarning, match="up to 64 antennas, and one has 65"):
        large = Network([65, 2], 1, 0.01, phase_error=0.1)
    h = gaussian(0, 1, 2, 67)
    solution = solve(large, h)
    np.testing.assert_allclose(solution.rates, mean_power_rates(large, h, solution.precoder))
