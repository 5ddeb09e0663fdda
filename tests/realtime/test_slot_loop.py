import os

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cobeam import Controller, Network, _core
from cobeam.realtime.latency import LatencyHistogram
from cobeam.realtime.slot_loop import SlotLoop, pinned
from support import FakeClock, assert_feasible, gaussian

NET, PERIOD = Network([2, 2], 1, 0.1), 100_000
H = gaussian(0, 10, 1, 2, 4)


def run_slots(clock, deadline=1e-4, pieces=(10,)):
    controller = Controller(NET, 2, 1, deadline, max_iterations=2, clock=clock.now)
    loop = SlotLoop(controller, 1e-4, wait=clock.wait)
    precoders = np.zeros((10, 1, 4, 2), complex)
    records = []
    for start, stop in zip((0, *pieces), pieces, strict=False):
        records.append(loop.run(H[start:stop], precoders[start:stop]))
        clock.time += 10**9  # reading and scoring
    return loop, np.concatenate(records), precoders


def test_slots_start_on_an_absolute_clock():
    clock = FakeClock(tick=777)
    loop, records, precoders = run_slots(clock)
    assert_array_equal(np.diff(clock.waits), PERIOD)
    assert (loop.misses, records["woke"].max()) == (0, 0)
    for precoder in precoders:
        assert precoder.any()
        assert_feasible(NET, precoder)


@pytest.mark.parametrize("pieces", [(10,), (4, 10), (5, 6, 10)])
def test_an_overrun_is_counted_and_the_loop_rejoins_the_clock(pieces):
    loop, records, precoders = run_slots(FakeClock(1000, stalls={3: 330_000}), pieces=pieces)
    assert np.flatnonzero(loop.missed(records)).tolist() == [3, 4, 5]
    assert loop.misses == 3
    assert records["status"][3:6].tolist() == [2, -1, -1]
    assert not precoders[4:6].any()
    assert 30_000 < records["woke"][6] < 50_000  # latency counts from the scheduled start
    assert not records["woke"][7:].any()
    assert loop.latency.summary()["max"] == records["finished"][3] / 1e3 > 330


def test_without_a_deadline_every_slot_is_computed():
    clock = FakeClock(1000, stalls={3: 330_000})
    loop, _, precoders = run_slots(clock, deadline=None)
    assert loop.misses == 1
    assert np.diff(clock.waits).tolist() == [PERIOD] * 3 + [4 * PERIOD] + [PERIOD] * 5
    assert_array_equal(precoders, run_slots(FakeClock(1000), deadline=None)[2])


@pytest.mark.parametrize("spin", [True, False])
def test_the_real_clock_never_starts_a_slot_early(spin):
    loop = SlotLoop(Controller(NET, 2, 1, None), 1e-3, spin=spin)
    began = _core.now()
    records = loop.run(H, np.zeros((10, 1, 4, 2), complex))
    assert (records["woke"] >= 0).all()
    assert _core.now() - began >= 9 * loop.period


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="no CPU affinity here")
def test_pinning_is_undone():
    before = os.sched_getaffinity(0)
    with pinned(max(before)):
        assert os.sched_getaffinity(0) == {max(before)}
    assert os.sched_getaffinity(0) == before
    with pytest.raises(ValueError, match="cpu must be one of"), pinned(9999):
        pass


def test_percentiles_match_numpy():
    samples = np.random.default_rng(0).lognormal(12, 1, 20_000).astype(np.int64)
    histogram = LatencyHistogram()
    histogram.record(samples)
    expected = np.percentile(samples, [50, 99, 99.9, 100], method="inverted_cdf") / 1e3
    np.testing.assert_allclose(list(histogram.summary().values()), expected, rtol=2e-3)
