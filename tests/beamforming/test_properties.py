import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cobeam import Controller, Network, solve
from support import COMPILED, assert_sound, gaussian

METHODS = st.sampled_from(COMPILED)


@st.composite
def problems(draw, decibels=(-20, 30)):
    antennas = draw(st.lists(st.integers(1, 4), min_size=1, max_size=4))
    users, subbands, seed = (
        draw(st.integers(1, 6)),
        draw(st.integers(1, 5)),
        draw(st.integers(0, 2**32)),
    )
    random = np.random.default_rng(seed)
    stations = len(antennas)
    net = Network(
        antennas,
        random.uniform(0.1, 3, stations) * (random.random(stations) > 0.1),
        10 ** (-draw(st.integers(*decibels)) / 10) * random.uniform(0.5, 2, users),
        draw(st.lists(st.integers(0, 2), min_size=stations, max_size=stations)),
        random.random((users, stations)) < draw(st.sampled_from([0.6, 1])),
    )
    weights = random.uniform(0.1, 2, users) * (random.random(users) > 0.1)
    return net, gaussian(seed, subbands, users, sum(antennas)), weights


def objective(net, h, weights, method):
    return solve(net, h, weights, method, max_iterations=100).objective


@settings(max_examples=300)
@given(problems((-60, 100)), METHODS, st.sampled_from([1, 1e-2, 1e-5, 0]))
def test_every_result_is_feasible_and_truthful(problem, method, spread):
    net, h, weights = problem
    h = h[:, :1] + spread * h  # down to identical users
    assert_sound(net, h, solve(net, h, weights, method, max_iterations=20), 1e-6)
    controller = Controller(net, h.shape[1], len(h), None, method, max_iterations=5)
    for slot in (h.astype(np.complex64), h):
        assert_sound(net, slot, controller.step(slot, weights), 5e-3)


@given(problems(), METHODS, st.integers(-30, 10), st.integers(-15, 5), st.integers(-8, 8))
def test_scale_does_not_matter(problem, method, gain, watts, worth):
    net, h, weights = problem
    scaled = dataclasses.replace(
        net, power=net.power * 10.0**watts, noise=net.noise * 10.0 ** (gain + watts)
    )
    reached = objective(scaled, h * 10 ** (gain / 2), weights * 10.0**worth, method) / 10.0**worth
    assert reached == pytest.approx(objective(net, h, weights, method), rel=1e-3)


@given(problems(), METHODS)
def test_phase_does_not_matter(problem, method):
    net, h, weights = problem
    subbands, users, antennas = h.shape
    turns = np.angle(gaussian(1, subbands, users, 1)) + np.angle(gaussian(2, subbands, 1, antennas))
    reached = objective(net, h * np.exp(1j * turns), weights, method)
    assert reached == pytest.approx(objective(net, h, weights, method), rel=1e-3)


@given(problems(), METHODS, st.randoms(use_true_random=False))
def test_user_order_does_not_matter(problem, method, random):
    net, h, weights = problem
    order = random.sample(range(len(weights)), len(weights))
    shuffled = dataclasses.replace(net, noise=net.noise[order], serving=net.serving[order])
    reached = objective(shuffled, h[:, order], weights[order], method)
    assert reached == pytest.approx(objective(net, h, weights, method), rel=1e-3)


@given(problems((-30, 60)))
def test_pricing_is_no_worse_than_the_linear_baselines(problem):
    baselines = [objective(*problem, method) for method in ("rzf", "zf", "mrt", "virtual-sinr")]
    assert solve(*problem).objective >= 0.995 * max(baselines)
