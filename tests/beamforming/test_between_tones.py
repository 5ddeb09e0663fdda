"""Beams are made on two tones of each subband, and scored on six others."""

import numpy as np
import pytest

import cobeam
from moving import Scatterers

CAP = 7.4063


def delivered(world, net, **options):
    h = world.true(0)
    solution = cobeam.solve(net, h, tones=2, **options)
    on_tones = cobeam.rates(net, h, solution.precoder)
    np.testing.assert_allclose(
        solution.rates, np.minimum(on_tones, options.get("max_rate", 99)), atol=0.05
    )
    return cobeam.rates(net, world.true(0, 6), solution.precoder)


@pytest.mark.parametrize("noise", [1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize("seed", range(3))
def test_a_cap_does_not_lower_the_delivered_rate(noise, seed):
    world = Scatterers(0, users=4, subbands=8, width=0.72e6, seed=seed)
    world.gain *= np.array([1, 0.3, 0.03, 0.01])[:, None, None, None]
    net = cobeam.Network([4] * 3, 1, noise)
    free, capped = (
        np.minimum(delivered(world, net, **cap), CAP) for cap in ({}, {"max_rate": CAP})
    )
    assert capped.sum() > 0.99 * free.sum()


def test_tones_that_agree_cost_nothing():
    h, net = Scatterers(0, users=4, subbands=3).true(0, 1), cobeam.Network([4] * 3, 1, 1e-4)
    turned = h.repeat(2, axis=0) * np.exp(1j * np.arange(6))[:, None, None]
    assert cobeam.solve(net, turned, tones=2).objective == pytest.approx(
        cobeam.solve(net, h).objective, rel=1e-3
    )
