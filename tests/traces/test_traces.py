import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import j0

from cobeam import Network
from cobeam_hil import SCENARIOS, synthesize
from cobeam_hil.traces.calibrate import with_snr
from cobeam_hil.traces.reshape import group_tones, offset_users, pick_rx
from cobeam_hil.traces.trace import Provenance, in_memory
from support import gaussian


def trace_of(h):
    return in_memory(h, Provenance("test"))


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_scenario_depends_only_on_its_seed(name):
    trace = synthesize(name, seed=3)
    assert_array_equal(trace.read(5, 9)[2], synthesize(name, seed=3)[7])
    assert not np.array_equal(trace[7], synthesize(name, seed=4)[7])
    assert trace.provenance.origin == "synthetic"


def test_scenarios_have_the_stated_sizes():
    assert (synthesize().shape, synthesize().slot) == ((68, 16, 64), 500e-6)
    small = synthesize("small-cell").network
    assert (small.antennas.tolist(), small.power[:2].tolist()) == ([8] + [2] * 16, [10, 1])
    assert small.noise == pytest.approx(3.981e-15, rel=1e-3, abs=0)
    assert synthesize("multicell").network.serving.tolist() == [0] * 4 + [1] * 4 + [2] * 4


def test_fading_follows_clarke():
    trace = synthesize("multicell", subbands=200, speed=20)
    h = trace.read(0, 6) / np.sqrt(np.repeat(trace.gain(np.zeros(1))[0], 4, -1))
    doppler = 2 * np.pi * 20 * 3.5e9 / 299_792_458 * 500e-6
    assert_allclose(
        (h * h[0].conj()).mean(axis=(1, 2, 3)).real, j0(doppler * np.arange(6)), atol=0.03
    )


def test_grouped_tones_survive_a_timing_offset():
    flat = gaussian(0, 2, 1, 3, 4)
    tones = flat * np.exp(2j * np.pi * np.arange(16) / 8)[:, None, None]
    assert np.abs(tones[:, :8].mean(axis=1)).max() < 1e-12  # what a plain mean would give
    assert_allclose(group_tones(trace_of(tones), 2).read(0, 2), tones[:, [4, 12]])
    tones[:, 4] = 0  # a null tone in the middle
    assert_allclose(
        np.abs(group_tones(trace_of(tones), 2)[0][0]), np.abs(flat[0, 0]) * np.sqrt(7 / 8)
    )


def test_users_from_offset_stretches():
    route = gaussian(1, 9, 1, 1, 4)
    trace = offset_users(trace_of(route), 3)
    assert_array_equal(trace[4][0], route[[4, 7, 1], 0, 0])
    assert trace.provenance.simultaneous is False
    with pytest.raises(ValueError, match="only a recording of one user"):
        offset_users(trace, 2)


def test_one_antenna_of_each_user():
    h = gaussian(2, 2, 1, 2, 3, 4)
    assert_array_equal(pick_rx(trace_of(h), 2)[1], h[1, :, :, 2])


def test_snr_sets_the_noise():
    trace = with_snr(trace_of(np.full((3, 2, 1, 3), 2e-3j)), Network([2, 1], [4, 1], 1), 10)
    assert trace.network.noise == pytest.approx(4e-6 * 5 / 2 / 10)
