from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cobeam import ChannelTracker, Controller, Network, solve
from cobeam_hil import load_trace, synthesize
from cobeam_hil.profiling import measure, mobility
from cobeam_hil.radio.clocks import StationClocks
from cobeam_hil.radio.estimates import Estimator
from cobeam_hil.radio.sounder import Sounder
from cobeam_hil.replay import tables, wording
from cobeam_hil.replay.engine import replay
from cobeam_hil.replay.settings import Settings
from cobeam_hil.sources.source import Source
from cobeam_hil.traces import trace as trace_module
from cobeam_hil.traces.radio_model import REALISTIC, RadioModel
from cobeam_hil.traces.reshape import group_tones, offset_users
from cobeam_hil.traces.tones import every_tone, with_tones_per_subband
from cobeam_hil.traces.trace import Provenance, copy_with, in_memory
from support import FakeClock, assert_feasible, gaussian, true_rates

NET = Network([2, 2], 2, 0.01)
H = gaussian(0, 14, 7, 3, 4)
SMALL = {"stations": 4, "users": 4, "subbands": 3}


def trace_of(h, net=NET):
    return copy_with(in_memory(h, Provenance("test"), 1e-3), network=net)


def played(trace, radio=None, **settings):
    precoders = []
    chosen = Settings(radio=radio or {}, **{"iterations": 2, "pace": 1e-9} | settings)
    report = replay(trace, chosen, [lambda batch: precoders.extend(batch.precoders.copy())])
    return report, np.array(precoders)


def mean_sum_rate(channels, precoders, top=np.inf):
    rates = [true_rates(NET, h, v) for h, v in zip(channels, precoders, strict=True)]
    return np.minimum(rates, top).sum(axis=1).mean()


def rzf(channels):
    return np.array([solve(NET, h, method="rzf").precoder for h in channels])


def soundings(h, **radio):
    arrived = Sounder(trace_of(h), RadioModel(**radio), 0).advance(0, h)
    return [sounding for arrivals in arrived for sounding in arrivals]


@pytest.mark.parametrize("h", [H, gaussian(1, 5, 7, 2, 2, 4)], ids=["one antenna", "two"])
def test_grouped_tones_are_also_scored_one_by_one(h):
    trace = group_tones(trace_of(h), 3)
    report, sent = played(trace)
    groups = trace.read(0, len(h))
    for name, v in (("", sent), ("rzf_", rzf(groups))):
        on_tones = mean_sum_rate(h, np.repeat(v, [3, 2, 2], axis=1))
        assert report[f"{name}sum_rate"] == pytest.approx(mean_sum_rate(groups, v), rel=1e-4)
        assert report[f"{name}delivered_sum_rate"] == pytest.approx(on_tones, rel=1e-4)
    assert f"{report['delivered_sum_rate']:.2f}" in tables.methods_tables(report)[0].rows[0]
    assert f"{report['sum_rate']:.2f} for pricing" in " ".join(wording.about_replay(report))


def test_tones_survive_composing_offsetting_and_regrouping(tmp_path):
    np.save(tmp_path / "fine.npy", H[:, :6, :1, :2])
    np.save(tmp_path / "coarse.npy", H[:, :2, :1, 2:])
    (tmp_path / "site.toml").write_text(
        "snr = 10\nsubbands = 2\n"
        "recording = [{file = 'fine.npy', station = 'a'}, {file = 'coarse.npy', station = 'b'}]\n"
    )
    whole = np.concatenate([H[:, :6, :1, :2], H[:, [0, 0, 0, 1, 1, 1], :1, 2:]], axis=-1)
    trace = offset_users(group_tones(load_trace(tmp_path / "site.toml"), 1), 2)
    assert_array_equal(every_tone(trace)[1], np.concatenate(whole[[1, 8]], axis=1))
    assert_array_equal(with_tones_per_subband(trace, 2)[0][:, :1], whole[0, [1, 4]])


def test_the_controller_gets_several_tones_and_rzf_the_middle_one():
    h = H[:, :6]
    report, sent = played(group_tones(trace_of(h), 2), {"tones": 3, "max_rate": 1.0})
    controller = Controller(NET, 3, 2, None, tones=3, max_rate=1.0, max_iterations=2)
    assert_allclose(sent, [controller.step(slot).precoder for slot in h], atol=1e-5)
    for name, v in (("", sent), ("rzf_", rzf(h[:, [1, 4]]))):
        expected = mean_sum_rate(h, np.repeat(v, 3, axis=1), top=1.0)
        assert report[f"{name}delivered_sum_rate"] == pytest.approx(expected, rel=1e-4)


def test_users_sound_in_turn_and_hop():
    found = soundings(H, sounding_period=6e-3, stagger=True, hops=2)
    turns = [(0, 0, 0), (2, 1, 0), (4, 2, 0), (6, 0, 3), (8, 1, 3), (10, 2, 3), (12, 0, 0)]
    assert [(s.slot, *s.users, s.first_subband) for s in found] == turns
    assert_allclose(found[1].h, H[2, :3, 1:2], rtol=1e-6)
    assert_allclose(found[5].h, H[10, 3:, 2:], rtol=1e-6)


def test_impairments_have_their_stated_sizes():
    ones = np.ones((400, 7, 3, 4), np.complex64)
    noisy = np.array([s.h for s in soundings(ones, sounding_noise=0.5)])
    assert np.var(noisy) == pytest.approx(0.5 * 7 * 0.01 / 2, rel=0.03)
    jumped = np.array([s.h for s in soundings(ones, phase_jumps=True)])
    assert_allclose(jumped / jumped[:, :1, :, :1], 1, atol=1e-6)
    assert abs(jumped.mean()) < 0.1 and abs(np.mean(jumped[:, :, 0] / jumped[:, :, 1])) < 0.15
    late = np.array([s.h for s in soundings(ones, timing_drift=2e-8)])
    slope = np.angle(late[:, 1:] / late[:, :-1]) / (2 * np.pi * 1.44e6)
    assert_allclose(slope - slope[:, :1, :, :1], 0, atol=1e-12)
    assert slope.std() == pytest.approx(2e-8, rel=0.1)


def test_without_forecasts_everyone_holds_the_latest_sounding():
    radio = {
        "sounding_period": 4e-3,
        "sounding_delay": 2e-3,
        "forecast": False,
        "phase_jumps": True,
    }
    report, sent = played(trace_of(H), radio, methods=("rzf",))
    h, held = H[2:], H[np.arange(12) // 4 * 4]
    assert not sent[:2].any()
    expected = mean_sum_rate(h, rzf(held)) * 12 / 14
    assert report["sum_rate"] == report["rzf_sum_rate"] == pytest.approx(expected, rel=1e-4)
    turned = held * np.exp(1j * np.angle((h * held.conj()).sum(axis=-1, keepdims=True)))
    error, power = ((np.abs(x) ** 2).sum(axis=(0, 1, 3)) for x in (h - turned, h))
    assert report["sounding"]["holding_nmse_db"] == pytest.approx(
        10 * np.log10(np.mean(error / power)), abs=1e-4
    )
    assert report["sounding"]["forecast_nmse_db"] is None


def test_a_sounded_replay_is_a_tracker_and_a_controller_however_it_is_batched(monkeypatch):
    trace = synthesize("street", slots=40, **SMALL)
    feed = Estimator(trace, REALISTIC, 0)
    known = feed.advance(0, feed.trace.read(0, 40))
    noise = feed.summary()["noise_variance"]
    tracker = ChannelTracker(trace.network, 4, 3, tones=2, sounding_noise=noise)
    controller = Controller(trace.network, 4, 3, None, tones=2, max_rate=7.4063, max_iterations=2)
    expected = []
    for slot, arrivals in enumerate(known.soundings):
        for sounding in arrivals:
            tracker.observe(sounding.slot, sounding.h, sounding.users)
        expected.append(controller.step(tracker.forecast(slot)).precoder.copy())
    whole, sent = played(trace)
    assert_allclose(sent, expected, atol=1e-5)
    monkeypatch.setattr(trace_module, "_CHUNK_BYTES", 7 * feed.trace[0].nbytes)
    pieces, again = played(trace)
    assert_array_equal(again, sent)
    assert pieces["sounding"] == whole["sounding"]


def test_forecasting_beats_holding_on_the_street():
    report, sent = played(synthesize("street", slots=300, subbands=3))
    assert report["sum_rate"] == report["delivered_sum_rate"] > 1.15 * report["rzf_sum_rate"]
    assert report["sounding"]["forecast_nmse_db"] < report["sounding"]["holding_nmse_db"] - 1
    assert max(report["user_rates"]) <= 7.4063 and report["scored_tones"] == 18
    assert_feasible(Network(**report["trace"]["network"]), sent[-1])


@pytest.mark.filterwarnings("error")
def test_soundings_go_with_other_methods_antennas_weights_and_damaged_slots():
    h = gaussian(2, 12, 4, 2, 2, 4)
    h[4, 0, 0] = np.nan
    radio = {"tones": 2, "sounding_period": 2e-3, "hops": 2, "sounding_noise": 0.1}
    settings = {"methods": ("pricing", "wmmse"), "fair_window": 5}
    report, sent = played(group_tones(trace_of(h), 2), radio, **settings)
    assert sent.dtype == h.dtype and np.isfinite(sent).all()
    assert all(0 < method["delivered_sum_rate"] < np.inf for method in report["methods"])
    assert "Only the middle one is used by wmmse." in wording.about_replay(report)


def test_stations_drift_apart_in_phase():
    """Two equal stations whose phases differ by d give 1 + cos(d) times their powers' sum."""
    trace = trace_of(np.ones((1, 1, 1, 2), complex), Network([1, 1], 1, 1))
    phases = StationClocks(trace, RadioModel(phase_drift=40), 0).phases(0, 20_000)
    assert_allclose(np.degrees(phases.std(axis=0)), 40, rtol=0.1)
    report, _ = played(trace, {"phase_drift": 40}, slots=200, methods=("mrt",))
    expected = np.log2(3 + 2 * np.cos(phases[:200, 0] - phases[:200, 1])).mean()
    assert report["sum_rate"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"radio": {"tones": 4}}, "at most the 3 recorded"),
        ({"radio": {"hops": 3}}, "hops must be at most the 2"),
        ({"radio": {"sounding_delay": -1.0}}, "sounding_delay must be"),
        ({"radio": {"stagger": True}, "csi_delay": 1}, "do not apply to soundings"),
        ({"srs": "int8"}, "srs needs soundings"),
    ],
)
def test_what_cannot_work_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        replay(group_tones(trace_of(H), 2), Settings(**settings))


def test_the_trackers_phases_add_up_to_the_latency():
    trace = synthesize("street", slots=30, **SMALL)
    report, recorder = measure.profile(trace, Settings(iterations=1), [])
    times = {name: np.array(column) for name, column in recorder.timeline.items()}
    assert {"observe", "forecast"} <= set(report["phases_us"])
    assert times["observe"][4] > 0 and times["forecast"].any() and (times["prices"] >= 0).all()
    assert_array_equal(sum(times[phase] for phase in recorder.phases), times["total"])


def test_a_shorter_deadline_leaves_the_soundings_where_they_were():
    trace, settings = synthesize("street", slots=30, **SMALL), Settings(methods=("rzf",))
    report, _ = measure.profile(trace, settings, [1e-4, 1e-2], clock=FakeClock(10))
    assert [point["sum_rate"] for point in report["sweep"]] == pytest.approx(
        [report["sum_rate"]] * 2
    )


def test_the_sweeps_are_replays_at_each_speed_and_period():
    source, settings = Source(scenario="street", slots=30, **SMALL), Settings(iterations=2)
    trace = source.with_network()
    points = mobility.plan(source, trace, settings, "36km/h", "2ms,2.1ms")
    report, _ = measure.profile(trace, settings, [], points=points)
    (fast,), (often,) = report["speed_sweep"], report["period_sweep"]
    assert (fast["speed_kmh"], often["period_ms"]) == pytest.approx((36, 2))
    for point, (alone, _) in (
        (fast, played(synthesize("street", slots=30, speed=10, **SMALL))),
        (often, played(trace, {"sounding_period": 2e-3})),
    ):
        assert point["delivered_sum_rate"] == alone["delivered_sum_rate"]
        assert point["rzf_delivered_sum_rate"] == alone["rzf_delivered_sum_rate"]
    ideal = replace(source, ideal=True)
    assert mobility.plan(ideal, ideal.with_network(), settings, None, None) == []


def test_the_true_channel_keeps_the_tones_and_delivers_more_than_soundings():
    source = Source(scenario="street", slots=120, speed="3km/h")
    sounded, ideal = (played(replace(source, ideal=on).with_network())[0] for on in (None, True))
    assert (ideal["air"]["tones"], ideal["sounding"]) == (2, None)
    assert ideal["delivered_sum_rate"] > sounded["delivered_sum_rate"]
