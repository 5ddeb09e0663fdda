import os

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cobeam import Network, _core
from cobeam.problem import shape_of
from cobeam.realtime.engine import Engine, EngineSettings
from cobeam.realtime.latency import LatencyHistogram
from cobeam.realtime.slot_loop import Requests, SlotLoop, host_misses, pinned
from support import FakeClock, assert_feasible, gaussian

NET, PERIOD = Network([2, 2], 1, 0.1), 100_000
H = gaussian(0, 10, 1, 2, 4)


def engine(**settings):
    return Engine(NET, shape_of(H[0].shape), EngineSettings(**settings))


def missed(records):
    return np.flatnonzero((records["finished"] > PERIOD) | (records["status"] < 0)).tolist()


def run_slots(clock, deadline=1e-4, pieces=(10,)):
    loop = SlotLoop(
        engine(deadline=deadline, max_iterations=2, clock=clock.now), 1e-4, wait=clock.wait
    )
    precoders = np.zeros((10, 1, 4, 2), complex)
    records = []
    for start, stop in zip((0, *pieces), pieces, strict=False):
        records.append(
            loop.play(Requests(start, [[]] * (stop - start), H[start:stop]), precoders[start:stop])
        )
        clock.time += 10**9  # reading and scoring
    return np.concatenate(records), precoders


def test_slots_start_on_an_absolute_clock():
    clock = FakeClock(tick=777)
    records, precoders = run_slots(clock)
    assert_array_equal(np.diff(clock.waits), PERIOD)
    assert (missed(records), records["woke"].max()) == ([], 0)
    for precoder in precoders:
        assert precoder.any()
        assert_feasible(NET, precoder)


@pytest.mark.parametrize("pieces", [(10,), (4, 10), (5, 6, 10)])
def test_an_overrun_is_counted_and_the_loop_rejoins_the_clock(pieces):
    records, precoders = run_slots(FakeClock(1000, stalls={3: 330_000}), pieces=pieces)
    assert missed(records) == [3, 4, 5]
    assert records["status"][3:6].tolist() == [2, -1, -1]
    assert not precoders[4:6].any()
    assert 30_000 < records["woke"][6] < 50_000  # latency counts from the scheduled start
    assert not records["woke"][7:].any()
    assert records["finished"][3] > 330_000


def test_without_a_deadline_every_slot_is_computed():
    clock = FakeClock(1000, stalls={3: 330_000})
    records, precoders = run_slots(clock, deadline=None)
    assert missed(records) == [3]
    assert np.diff(clock.waits).tolist() == [PERIOD] * 3 + [4 * PERIOD] + [PERIOD] * 5
    assert_array_equal(precoders, run_slots(FakeClock(1000), deadline=None)[1])


@pytest.mark.parametrize("spin", [True, False])
def test_the_real_clock_never_starts_a_slot_early(spin):
    loop = SlotLoop(engine(deadline=None), 1e-3, spin=spin)
    began = _core.now()
    records = loop.play(Requests(0, [[]] * 10, H), np.zeros((10, 1, 4, 2), complex))
    assert (records["woke"] >= 0).all()
    assert _core.now() - began >= 9 * 10**6


def test_an_empty_loop_loses_only_the_slots_that_a_stall_covers():
    clock = FakeClock()

    def stalling(until):
        clock.time += 250_000 * (len(clock.waits) == 4 and until > 0)
        return clock.wait(until)

    assert host_misses(10, 1e-4, wait=stalling) == 1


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
