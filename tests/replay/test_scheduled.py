"""The replay with a scheduler, on synthetic channels and on one measured recording."""

import csv
import json
import struct
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest

from cobeam import Network
from cobeam.problem import Shape
from cobeam.realtime.tracker import new_tracker
from cobeam_hil import evaluate, synthesize
from cobeam_hil.profiling import files, measure
from cobeam_hil.radio.link_model import LinkModel
from cobeam_hil.radio.schedule import Schedule, parse_schedule, resource_blocks_of
from cobeam_hil.radio.sounder import Sounder
from cobeam_hil.replay import engine
from cobeam_hil.replay.conventional import Conventional
from cobeam_hil.replay.settings import Settings
from cobeam_hil.sources.source import Source
from cobeam_hil.traces.formats.arrays import native
from cobeam_hil.traces.radio_model import RadioModel
from cobeam_hil.traces.tones import as_stored
from cobeam_hil.traces.trace import Provenance, copy_with, in_memory
from support import FakeClock, assert_feasible, cli_json, data, gaussian

UNTIMED = Settings(iterations=4, pace=1e-9)


def replay(trace, settings, schedule, **more):
    return engine.replay(trace, replace(settings, schedule=schedule), **more)


def street(slots, users=12):
    return synthesize("street", stations=4, users=users, subbands=2, slots=slots, speed=2)


def test_the_link_model_loses_a_tenth_at_the_gap_and_nine_tenths_below_it():
    model = LinkModel("256qam")
    need = (2**model.table.efficiency - 1) * 10**0.25
    for below_db, lost in ((0, 0.1), (1.4, 0.9)):
        loss = model.loss_by_scheme(need[None] / 10 ** (below_db / 10))
        assert np.diag(loss) == pytest.approx(lost)
    # Half of the tones cannot carry more than half of a symbol's bits, however strong they are.
    assert model.loss_by_scheme(np.array([[0], [1e12]]))[[18, 27]].min() > 0.99


def test_one_strong_user_gets_the_top_block_in_every_downlink_slot():
    """Sionna gives 16 resource blocks 16,896 bits in a D slot and 11,272 in an S slot."""
    trace = in_memory(np.ones((500, 4, 1, 2), np.complex64), Provenance("flat", "synthetic"), 5e-4)
    trace = copy_with(trace, network=Network([2], 1, 1e-9))
    trace = copy_with(trace, radio=RadioModel(sounding_period=2.5e-3))
    report = replay(trace, UNTIMED, Schedule(tdd="SDDDU"))
    expected = (3 * 16896 + 11272) / 2.5e-3 / 1e6
    for found in (report, report["baseline"]):
        assert found["timeline"]["mbit_s"][-1] == pytest.approx(expected)
        assert found["mbit_s"] == pytest.approx(expected, rel=0.02)
        assert found["fifth_percentile_mbit_s"] == pytest.approx(found["geometric_mean_mbit_s"])
        assert found["block_errors"] < 0.01 and found["longest_wait_ms"] == 0.5


def test_the_scheduler_beats_the_conventional_one_at_the_target_and_repeats():
    report = replay(street(700), UNTIMED, Schedule(layers=6))
    baseline = report["baseline"]
    assert report["geometric_mean_mbit_s"] > 1.05 * baseline["geometric_mean_mbit_s"]
    assert report["block_errors"] == pytest.approx(0.1, abs=0.03)
    assert baseline["block_errors"] == pytest.approx(0.1, abs=0.04)
    assert baseline["perfect_rate_mbit_s"] > baseline["mbit_s"]
    first, second = (replay(street(60), UNTIMED, Schedule(layers=6)) for _ in range(2))
    assert first["user_mbit_s"] == second["user_mbit_s"]


def test_without_simulated_noise_the_scheduler_estimates_the_noise(monkeypatch):
    """A recording has noise of its own."""
    made = Mock(wraps=new_tracker)
    monkeypatch.setattr("cobeam_hil.replay.entrants.new_tracker", made)
    replay(
        street(2), Settings(iterations=1, baseline=False, radio={"sounding_noise": 0}), Schedule()
    )
    assert made.call_args.args[2] is None


def test_a_light_load_is_delivered_and_no_more():
    load = (2e6, 0.0, 4e6, 1e6)
    report = replay(
        street(1500, 4), Settings(iterations=1, baseline=False, pace=1e-9), Schedule(load=load)
    )
    assert report["user_mbit_s"] == pytest.approx(np.array(load) / 1e6, rel=0.25)
    assert report["unserved_users"] == 0 and report["layers_per_slot"] < 2


def test_the_conventional_scheduler_pairs_no_close_users_and_forces_zeros():
    h, net = gaussian(0, 2, 5, 32).astype(np.complex64), Network([32], 1, 1e-9)
    h[:, 1] = 0.9j * h[:, 0]
    schedule, queues = Schedule(layers=3, resource_blocks=8), np.array([1e9, 1e9, 0, 1e9, 1e9])
    baseline = Conventional(net, Shape(2, 5, 32), schedule, 3, 0.7)
    baseline.observe(0, h, range(5))
    grants = [baseline.step(slot, queues=queues) for slot in range(40)]
    assert {tuple(grant.users) for grant in grants} == {(0, 3, 4), (1, 3, 4)}
    assert sum(grant.users[0] for grant in grants) == pytest.approx(20, abs=2)
    beams = np.linalg.pinv(h[:, grants[1].users])
    beams /= np.linalg.norm(beams, axis=1, keepdims=True) * np.sqrt(6)
    np.testing.assert_allclose(grants[1].precoder, beams, atol=1e-4)


def test_the_conventional_scheduler_is_tuned_to_the_best_that_it_tries():
    def baseline(**settings):
        return replay(street(100), UNTIMED, Schedule(layers=8, **settings))["baseline"]

    tuned = baseline()
    for limit in (0.1, 0.25, 0.7):
        other = baseline(baseline_layers=8, baseline_correlation=limit)
        assert (other["layers"], other["correlation"]) == (8, limit)
        for key in ("geometric_mean_mbit_s", "perfect_rate_geometric_mean_mbit_s"):
            assert tuned[key] >= other[key]


def test_users_sound_only_where_the_pattern_has_uplink():
    trace, radio = street(40), RadioModel(sounding_period=5e-3, stagger=True)
    sounder = Sounder(trace, radio, 0, Schedule(tdd="DDDSU").sounding_slots())
    arrivals = [s for of_slot in sounder.advance(0, trace.read(0, 40)) for s in of_slot]
    assert {sounding.slot % 5 for sounding in arrivals} == {3, 4}
    assert np.bincount(np.concatenate([s.users for s in arrivals])).tolist() == [4] * 12


def test_a_late_grant_is_not_transmitted():
    report = replay(street(30), Settings(), Schedule(), clock=FakeClock(tick=10**6))
    assert (report["deadline_misses"], report["mbit_s"]) == (30, 0)
    assert report["longest_wait_ms"] == 15


def test_the_profile_finds_the_shortest_deadline_that_is_held(tmp_path):
    clock = FakeClock(tick=20_000)
    report, timeline = measure.profile(
        street(60), Settings(schedule=Schedule(layers=4)), [2e-5, 0.1], clock=clock
    )
    assert [point["held"] for point in report["sweep"]] == [False, True]
    assert report["shortest_slot_us"] == 1e5
    files.write(tmp_path, report, timeline)
    assert (tmp_path / "report.html").read_text().count("<img") == 9
    events = json.loads((tmp_path / "perfetto.json").read_text())["traceEvents"]
    assert sum(event["name"] == "choosing" for event in events) == 60


def test_the_command_writes_blocks_that_add_up_to_its_report(tmp_path):
    words = "replay street --stations 4 --users 10 --layers 4 --tdd dddsu --slots 80 --iterations 2"
    report = cli_json(*words.split(), "--csv", "blocks.csv", "--plot", "rates.png", cwd=tmp_path)
    with (tmp_path / "blocks.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["method"] == "scheduler"]
    bits = sum(int(row["carried_bits"]) * int(row["decoded"]) for row in rows)
    assert report["mbit_s"] == pytest.approx(bits / 0.04 / 1e6)
    assert not any(int(row["slot"]) % 5 == 4 for row in rows)
    assert (tmp_path / "rates.png").read_bytes().startswith(b"\x89PNG")


def test_it_works_on_a_recording():
    """Measured, with the users recorded one after another."""
    report = cli_json(
        "replay", data("traces/wsr-moving-robot"), "--layers", 2, "--slots", 200, "--iterations", 4
    )
    assert report["mbit_s"] > 0 and report["unserved_users"] == 0


def test_what_people_type_is_understood():
    typed = {"load": "2, 0,1.5", "block_errors": "5%", "mcs_table": "64-QAM", "ack_delay": "1ms"}
    assert parse_schedule(typed) == Schedule(
        load=(2e6, 0, 1.5e6), target_block_errors=0.05, mcs_table="64qam", ack_delay=1e-3
    )
    assert parse_schedule({"load": "500 kbps"}).load == (5e5,)


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ({"tdd": "UU"}, "some downlink"),
        ({"tdd": "DDX"}, "such as DDDSU"),
        ({"load": "5MB/s"}, "20Mbit/s"),
        ({"load": "1,2kbit/s"}, "a unit to only some"),
        ({"block_errors": "10"}, "0.1 or 10%"),
        ({"priorities": "1,-1"}, "not negative"),
    ],
)
def test_slips_are_refused(typed, message):
    with pytest.raises(ValueError, match=message):
        parse_schedule(typed)


def test_a_load_for_other_users_is_refused():
    with pytest.raises(ValueError, match="one for each of 12 users"):
        replay(street(5), Settings(), Schedule(load=(1.0, 2.0)))


def test_a_slot_is_charged_for_its_soundings_and_its_encoding():
    report = replay(
        street(30), Settings(encoding="oran-11", pace=1), Schedule(), clock=FakeClock(1000)
    )
    phases = {name: times["p50"] for name, times in report["phases_us"].items()}
    assert phases["observe"] == phases["encoding"] == pytest.approx(1, rel=0.01)
    assert report["latency_us"]["p50"] == pytest.approx(sum(phases.values()) + 1, abs=1.1)


@pytest.mark.parametrize("method", ["rzf", "wmmse", "frank-wolfe", "sparse-wmmse"])
def test_any_method_can_form_a_schedulers_beams(method, tmp_path):
    trace, stations = street(40), {"active": 3} if method == "sparse-wmmse" else {}
    report = evaluate(
        trace,
        [method],
        layers=3,
        baseline_layers=3,
        baseline_correlation=0.3,
        precoders=tmp_path / "v.npy",
        **stations,
    )
    assert report["mbit_s"] > 0.4 * report["baseline"]["mbit_s"]
    for precoder in np.load(tmp_path / "v.npy"):
        assert_feasible(trace.network, precoder)
        assert precoder.any(axis=(0, 1)).sum() <= 3


def test_the_files_of_a_scheduled_replay_hold_what_was_granted(tmp_path):
    paths = {
        "csv": tmp_path / "b.csv",
        "precoders": tmp_path / "v.npy",
        "pcap": tmp_path / "f.pcap",
    }
    trace = street(30)
    evaluate(trace, layers=3, tdd="DDDSU", loss=0.1, encoding="oran-11", **paths)
    with paths["csv"].open() as file:
        rows = [row for row in csv.DictReader(file) if row["method"] == "scheduler"]
    served = np.argwhere(np.load(paths["precoders"]).any(axis=(1, 2))).tolist()
    assert served == sorted([int(row["slot"]), int(row["user"])] for row in rows) != []
    data, at, slots = paths["pcap"].read_bytes(), 24, set()
    while at < len(data):
        _, nanoseconds, size, _ = struct.unpack_from("<4I", data, at)
        slots.add(nanoseconds // 500_000)
        at += 16 + size
    assert slots == {slot for slot, _ in served}


def test_a_cap_on_the_rate_is_the_highest_scheme():
    report = evaluate(street(60), layers=2, max_rate=2)
    for found in (report, report["baseline"]):
        assert len(found["blocks_by_mcs"]) == 8  # scheme 7 has 1.914 bit/s/Hz, and 8 has 2.160


@pytest.mark.parametrize(
    ("source", "blocks"),
    [
        (Source(scenario="street", bandwidth="100MHz"), 272),
        (Source(scenario="street", bandwidth="100MHz", subbands=3, slot="250us"), 136),
        (Source(scenario="street", bandwidth="400MHz", subbands=4), 1089),
        (Source(scenario="cell-free", slot="1ms"), 544),
    ],
)
def test_the_resource_blocks_fill_the_carrier(source, blocks, tmp_path):
    """One is 360 kHz wide at 500 us, and 98% of a bandwidth is occupied."""
    trace = replace(source, stations=1, users=1, slots=2).open()
    native.write(as_stored(trace), tmp_path / "stored.h5")
    for each in (trace, Source(path=tmp_path / "stored.h5", subbands=1).open()):
        assert resource_blocks_of(each) == blocks


def test_a_recording_keeps_its_width_however_its_tones_are_grouped(tmp_path):
    np.save(tmp_path / "h.npy", gaussian(0, 3, 48, 2, 2))
    flags = {"axes": "slot,subband,user,antenna", "snr": 10, "schedule": True}
    for subbands in (2, 12):
        unknown = evaluate(tmp_path / "h.npy", subbands=subbands, **flags)
        stated = evaluate(tmp_path / "h.npy", subbands=subbands, bandwidth="20MHz", **flags)
        assert [own["schedule"]["resource_blocks"] for own in (unknown, stated)] == [192, 54]
        assert "--bandwidth" in unknown["trace"]["warnings"][0] and not stated["trace"]["warnings"]


def test_a_wifi_log_knows_its_width():
    """Measured by an Intel 5300, whose 30 groups of tones span 56 of 312.5 kHz."""
    assert resource_blocks_of(Source(path=data("traces/wsr-moving-robot"), subbands=5).open()) == 49
