"""The replay with a scheduler, on synthetic channels and on one measured recording."""

import csv
import json
from unittest.mock import Mock

import numpy as np
import pytest

from cobeam import Network, Scheduler
from cobeam.problem import Shape
from cobeam_hil import synthesize
from cobeam_hil.profiling import files, scheduled
from cobeam_hil.radio.link_model import LinkModel
from cobeam_hil.radio.sounder import Sounder
from cobeam_hil.replay.scheduled.engine import replay
from cobeam_hil.replay.scheduled.round_robin import RoundRobin
from cobeam_hil.replay.scheduled.schedule import Schedule, parse_schedule
from cobeam_hil.replay.settings import Settings
from cobeam_hil.traces.radio_model import RadioModel
from cobeam_hil.traces.trace import Provenance, copy_with, in_memory
from support import FakeClock, cli, cli_json, data, gaussian

UNTIMED = Settings(iterations=4)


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


def test_the_scheduler_beats_round_robin_at_the_target_and_repeats():
    report = replay(street(700), UNTIMED, Schedule(layers=6))
    baseline = report["baseline"]
    assert report["geometric_mean_mbit_s"] > 1.2 * baseline["geometric_mean_mbit_s"]
    assert report["block_errors"] == pytest.approx(0.1, abs=0.03)
    assert baseline["block_errors"] == pytest.approx(0.1, abs=0.04)
    assert baseline["perfect_rate_mbit_s"] > baseline["mbit_s"]
    first, second = (replay(street(60), UNTIMED, Schedule(layers=6)) for _ in range(2))
    assert first["user_mbit_s"] == second["user_mbit_s"]


def test_without_simulated_noise_the_scheduler_estimates_the_noise(monkeypatch):
    """A recording has noise of its own."""
    made = Mock(wraps=Scheduler)
    monkeypatch.setattr("cobeam_hil.replay.scheduled.engine.Scheduler", made)
    replay(
        street(2), Settings(iterations=1, baseline=False, radio={"sounding_noise": 0}), Schedule()
    )
    assert made.call_args.kwargs["sounding_noise"] is None


def test_a_light_load_is_delivered_and_no_more():
    load = (2e6, 0.0, 4e6, 1e6)
    report = replay(street(1500, 4), Settings(iterations=1, baseline=False), Schedule(load=load))
    assert report["user_mbit_s"] == pytest.approx(np.array(load) / 1e6, rel=0.25)
    assert report["unserved_users"] == 0 and report["layers_per_slot"] < 2


def test_round_robin_takes_turns_with_zero_forcing():
    h, net = gaussian(0, 2, 5, 4).astype(np.complex64), Network([4], 1, 1e-9)
    baseline = RoundRobin(net, Shape(2, 5, 4), Schedule(layers=2), 8)
    baseline.observe(0, h)
    grants = [baseline.step(slot, queues=[1e9, 0, 1e9, 1e9, 1e9]) for slot in range(3)]
    assert [grant.users.tolist() for grant in grants] == [[0, 2], [3, 4], [0, 2]]
    beams = np.linalg.pinv(h[:, [3, 4]])
    beams /= np.linalg.norm(beams, axis=1, keepdims=True) * 2
    np.testing.assert_allclose(grants[1].precoder, beams, atol=1e-4)


def test_users_sound_only_where_the_pattern_has_uplink():
    trace, radio = street(40), RadioModel(sounding_period=5e-3, stagger=True)
    sounder = Sounder(trace, radio, 0, Schedule(tdd="DDDSU").sounding_slots())
    arrivals = [s for of_slot in sounder.advance(0, trace.read(0, 40)).arrivals for s in of_slot]
    assert {sounding.slot % 5 for sounding in arrivals} == {3, 4}
    assert np.bincount(np.concatenate([s.users for s in arrivals])).tolist() == [4] * 12


def test_a_late_grant_is_not_transmitted():
    report = replay(street(30), Settings(), Schedule(), clock=FakeClock(tick=10**6).now)
    assert (report["deadline_misses"], report["mbit_s"]) == (30, 0)
    assert report["longest_wait_ms"] == 15


def test_the_profile_finds_the_shortest_deadline_that_is_held(tmp_path):
    clock = FakeClock(tick=20_000).now
    report, timeline = scheduled.profile(
        street(60), Settings(), Schedule(layers=4), [2e-5, 0.1], clock=clock
    )
    assert [point["held"] for point in report["sweep"]] == [False, True]
    assert report["shortest_slot_us"] == 1e5
    files.write(tmp_path, report, files.of_scheduler(report, timeline))
    assert (tmp_path / "report.html").read_text().count("<img") == 6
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


@pytest.mark.parametrize(
    ("settings", "schedule", "message"),
    [
        (Settings(methods=("rzf",)), Schedule(), "--method"),
        (Settings(fair_window=10), Schedule(), "--fair"),
        (Settings(radio={"forecast": False}), Schedule(), "--no-forecast"),
        (Settings(), Schedule(load=(1.0, 2.0)), "one for each of 12 users"),
    ],
)
def test_options_that_clash_are_refused(settings, schedule, message):
    with pytest.raises(ValueError, match=message):
        replay(street(5), settings, schedule)


def test_an_output_that_needs_fixed_users_is_refused(tmp_path):
    result = cli("replay", "street", "--schedule", "--precoders", "v.npy", cwd=tmp_path)
    assert result.returncode == 2 and "no scheduler" in result.stderr
