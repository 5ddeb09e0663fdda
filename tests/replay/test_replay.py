from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cobeam import Network, solve
from cobeam_hil import synthesize
from cobeam_hil.profiling import measure
from cobeam_hil.radio.faults import Faults
from cobeam_hil.replay import tables, wording
from cobeam_hil.replay.capacity import capacity
from cobeam_hil.replay.engine import replay
from cobeam_hil.replay.settings import Settings
from cobeam_hil.traces import trace as trace_module
from cobeam_hil.traces.trace import Provenance, copy_with, in_memory
from support import FakeClock, gaussian, true_rates

NET = Network([2, 2], 1, 0.01)
H = gaussian(0, 12, 2, 3, 4)


def trace_of(h, net=NET):
    return copy_with(in_memory(h, Provenance("test"), 1e-4), network=net)


def played(trace, clock=None, **settings):
    precoders, rates = [], []

    def observe(batch):
        precoders.extend(batch.precoders.copy())
        rates.extend(batch.rates)

    report = replay(trace, Settings(**settings), [observe], clock=clock or FakeClock(100))
    return report, np.array(precoders), np.array(rates)


@pytest.fixture(params=[1, 4, 5, 100])
def batches(request, monkeypatch):
    monkeypatch.setattr(trace_module, "_CHUNK_BYTES", request.param * H[0].nbytes)


@pytest.mark.parametrize("delay", [0, 2])
def test_precoders_are_scored_on_the_channel_that_they_meet(batches, delay):
    report, sent, rates = played(trace_of(H), methods=("rzf",), csi_delay=delay)
    for slot, h in enumerate(H):
        told = H[max(slot - delay, 0)]
        assert_allclose(sent[slot], solve(NET, told, method="rzf").precoder, atol=1e-4)
        assert_allclose(rates[slot], true_rates(NET, h, sent[slot]))
    assert report["sum_rate"] == report["rzf_sum_rate"] == pytest.approx(rates.sum(1).mean())
    assert_allclose(report["user_rates"], rates.mean(0))


def test_a_late_slot_transmits_the_newest_finished_precoder(batches):
    _, own, _ = played(trace_of(H), methods=("zf",))
    clock = FakeClock(100, stalls={0: 110_000, 3: 330_000, 8: 120_000})
    report, sent, rates = played(trace_of(H), clock, methods=("zf",))
    assert not sent[0].any()
    assert_array_equal(sent[1:], own[[1, 2, 2, 2, 2, 6, 7, 7, 9, 10, 11]])
    assert_allclose(rates[4], true_rates(NET, H[4], own[2]))
    assert report["deadline_misses"] == 5
    assert (report["statuses"]["late"], report["statuses"]["skipped"]) == (3, 2)


def test_fixed_iterations_are_reproducible_whatever_the_clock_does(batches):
    settings = {"iterations": 2, "csi_error": 0.01, "csi_delay": 1, "fair_window": 5}
    _, calm, _ = played(trace_of(H), **settings)
    report, stalled, _ = played(trace_of(H), FakeClock(100, {3: 10**6}), threads=2, **settings)
    assert calm.tobytes() == stalled.tobytes()
    assert report["deadline_misses"] == 1
    assert calm.tobytes() != played(trace_of(H), seed=1, **settings)[1].tobytes()


def test_estimation_error_has_the_stated_power():
    h = np.ones((300, 1, 1, 64), complex)
    _, sent, _ = played(trace_of(h, Network([64], 1, 1)), methods=("mrt",), csi_error=0.25)
    assert np.mean(np.abs(sent.sum(axis=2)) ** 2) / 64 == pytest.approx(1 / 1.25, rel=0.01)


def test_fair_weights_share_time_equally():
    """On one antenna, proportional fairness gives each user half of its own capacity."""
    trace = trace_of(np.array([[[[30], [3]]]], complex), Network([1], 1, 1))
    greedy, _, _ = played(trace, slots=50, iterations=20)
    fair, _, _ = played(trace, slots=1500, iterations=20, fair_window=20)
    assert_allclose(greedy["user_rates"], [np.log2(901), 0], atol=1e-3)
    assert greedy["fairness"] == pytest.approx(0.5, abs=1e-3)
    assert_allclose(fair["user_rates"], np.log2([901, 10]) / 2, rtol=0.1)


def test_a_host_that_is_too_slow_is_told_what_would_do():
    trace = synthesize(slots=40, slot=20e-6)
    report = replay(trace, Settings())
    assert report["host_slots"] == 40 and 0 <= report["host_misses"] <= 40
    found = capacity(trace, Settings(pace=1e-9), "pricing")
    assert found["sufficient_threads"] is None
    assert found["renewal_us"] < found["sufficient_slot_us"] < 2.4 * found["renewal_us"] + 125
    assert capacity(trace, Settings(pace=1e6), "rzf")["sufficient_threads"] == 1

    report["methods"][0] |= {"stale_subband_share": 0.4, "renewal_us": 612.0}
    for threads, advice in ((2, "so would --threads 2"), (None, "more threads would not")):
        report["methods"][0] |= {"sufficient_slot_us": 1000.0, "sufficient_threads": threads}
        text = " ".join(wording.about_replay(report))
        assert "cannot renew the whole carrier in every slot of 20 us: that takes 612 us" in text
        assert "--slot 1000us would do" in text and advice in text


def test_a_delay_counts_each_way_and_a_lost_message_costs_its_slot(batches):
    _, own, _ = played(trace_of(H), methods=("zf",))
    report, sent, _ = played(trace_of(H), methods=("zf",), faults=Faults(delay=120e-6))
    assert not sent[:2].any() and report["statuses"]["late"] == 12
    assert_array_equal(sent[2:], own[:-2])
    report, sent, _ = played(trace_of(H), methods=("zf",), faults=Faults(loss=0.3), iterations=1)
    repeated = [(sent[slot] == (sent[slot - 1] if slot else 0)).all() for slot in range(12)]
    assert 0 < sum(repeated) == report["deadline_misses"] == report["statuses"]["skipped"]


def test_each_row_of_the_table_of_stations_covers_its_slots():
    h = np.tile(H[:1], (205, 1, 1, 1))
    h[83:99] *= 1e-3
    report, _, rates = played(
        trace_of(h), methods=("sparse-wmmse",), selection={"stations": 1}, iterations=2
    )
    rows, following = tables.of_replay(report)[0].rows[:-1], 0
    for covered, rate, *_ in rows:
        first, last = map(int, covered.split()[1::2])
        assert float(rate) == pytest.approx(rates[first : last + 1].sum(1).mean(), rel=1e-3)
        assert first == following
        following = last + 1
    assert (following, len(rows)) == (205, 10)


def test_non_finite_slots_are_counted_and_left_out():
    h = H.copy()
    h[5, 0, :, 0] = np.inf
    report, sent, rates = played(trace_of(h), csi_error=0.001)
    assert_array_equal(sent[5], sent[4])
    assert report["sum_rate"] == pytest.approx(np.delete(rates, 5, 0).sum(1).mean())
    assert report["trace"]["warnings"] == ("slots that are not finite, left out of the rates: 1",)


def test_methods_side_by_side_match_their_own_runs():
    both, _, _ = played(trace_of(H), methods=("pricing", "mrt"), iterations=30)
    alone, _, _ = played(trace_of(H), methods=("mrt",), iterations=30)
    assert both["methods"][1]["sum_rate"] == alone["sum_rate"] < both["sum_rate"]


def test_the_sweep_finds_the_shortest_slot_that_is_held():
    trace, settings = synthesize("multicell", slots=200), Settings(methods=("rzf",))
    report, _ = measure.profile(trace, settings, [1e-3, 1e-5, 1e-4], clock=FakeClock(4000))
    assert [point["held"] for point in report["sweep"]] == [False, True, True]
    assert report["shortest_slot_us"] == pytest.approx(100)
    stopped, _ = measure.profile(trace, replace(settings, slots=10**6), [1e-3], lambda _: False)
    assert (stopped["interrupted"], stopped["sweep"], stopped["slots"]) == (True, [], 500)


def test_phases_add_up_to_the_latency():
    _, recorder = measure.profile(synthesize(slots=12), Settings(iterations=1), [])
    times = {name: np.array(column) for name, column in recorder.timeline.items()}
    phases = ("intake", "gram", "inverse", "water_filling", "product", "prices", "output")
    assert all((times[phase] > 0).all() for phase in phases)
    assert_array_equal(sum(times[phase] for phase in phases) + times["wake_up"], times["total"])
