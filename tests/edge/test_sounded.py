"""Soundings, requests and acknowledgements, set beside the same objects in this process."""

import os
import struct
import subprocess

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cobeam
from cobeam.edge import Client, Encoder
from cobeam.edge.server.engines import Tracking
from cobeam.realtime.link_adaptation import Scheduling
from cobeam_hil import evaluate, synthesize
from cobeam_hil.traces.trace import network_of
from services import LAYOUT, NET, TOML, H, built, eventually, report, run_example, serving
from support import ROOT, assert_feasible, cli, gaussian, true_rates
from wires import Wire

TONES = H.repeat(2, axis=0) + 0.02 * gaussian(1, 6, 4, 5).astype(np.complex64)
FACTORS = np.exp(0.2j * np.outer(range(1, 7), range(5))).astype(np.complex64)
TRACKING, SCHEDULING = Tracking(tones=2), Tracking(tones=2, scheduling=Scheduling(layers=2))


def message(kind, slot, payload, users, subbands=3, session=7):
    """From docs/protocol.md alone."""
    fields = kind, session, slot, 0, 0, 64 + len(payload), subbands, users, 0, 5, 1, 0, 0
    return struct.pack(LAYOUT, b"COBM", 1, *fields) + payload


def sounding(slot, user, h=None, first=0, is_new=0, tones=2, **fields):
    h = TONES[:, user % 4] if h is None else h
    payload = struct.pack("<4H56x", user, first, tones, is_new) + h.astype("<c8").tobytes()
    return message(6, slot, payload, 1, len(h) // tones, **fields)


def request(slot, weights=(1,) * 4, queues=(np.inf,) * 4, elements=0, **fields):
    payload = struct.pack("<H62x4f48x4f48x", elements, *weights, *queues)
    return message(7, slot, payload, 4, **fields)


def acknowledgement(slot, decoded, **fields):
    return message(9, slot, bytes(decoded), len(decoded), **fields)


def calibration(slot, factors, **fields):
    subbands = len(factors) // 2 if factors.ndim == 2 else 0
    return message(10, slot, factors.astype("<c8").tobytes(), 0, subbands, **fields)


def batch(*messages):
    joined = (m[:62] + b"\1\0" + m[64:] + bytes(-len(m) % 64) for m in messages[:-1])
    return b"".join(joined) + messages[-1]


def everybody(slot, **fields):
    return batch(*(sounding(slot, user, **fields) for user in range(4)))


def granted(wire):
    """The entries and the precoder of the last answer."""
    answer = wire.sent[-1]
    (users,) = struct.unpack_from("<H", answer, 42)
    assert answer[6] == 8 and len(answer) == 64 + users * (8 * 3 * 5 + 16)
    precoder = np.frombuffer(answer, "<c8", 15 * users, 64).reshape(3, 5, users)
    return list(struct.iter_unpack("<HHIff", answer[64 + precoder.nbytes :])), precoder


def served(answers):
    ((_, precoder),) = answers
    return np.flatnonzero(precoder.any(axis=(0, 1))).tolist()


@pytest.mark.sanitize
class TestRules:
    def test_a_request_gets_the_precoder_of_a_tracker_and_a_controller(self):
        wire, tracker = Wire(tracking=TRACKING), cobeam.ChannelTracker(NET, 4, 3, 2)
        controller = cobeam.Controller(NET, 4, 3, None, tones=2)
        wire.clock.time = 2**60  # far ahead of the driver's, so that no deadline is near
        for slot in range(12):
            user, weights = slot % 4, [1, 0.5, 1, 0.25]
            tracker.observe(slot, TONES[:, [user]], [user])
            ((header, got),) = wire(batch(sounding(slot, user), request(slot + 2, weights)))
            expected = controller.step(tracker.forecast(slot + 2), weights).precoder
            assert header["slot"] == slot + 2
            np.testing.assert_array_equal(got, expected)
        assert true_rates(NET, H, wire(report(20))[0][1]).sum() > 5  # reports are still served

    @pytest.mark.parametrize("factors", [FACTORS, FACTORS[0]], ids=["by tone", "flat"])
    def test_a_calibration_is_that_of_a_tracker_and_a_bad_or_old_one_changes_nothing(self, factors):
        wire, tracker = Wire(tracking=TRACKING), cobeam.ChannelTracker(NET, 4, 3, 2)
        controller = cobeam.Controller(NET, 4, 3, None, tones=2)
        wire.clock.time = 2**60
        tracker.calibrate(5, factors)
        tracker.observe(5, TONES)
        wire(calibration(5, factors), calibration(6, 0 * factors), calibration(4, factors**2))
        ((_, got),) = wire(everybody(5), request(7))
        np.testing.assert_array_equal(got, controller.step(tracker.forecast(7)).precoder)
        assert wire.logged()["stale", "calibration"]
        metrics = {m.name: [s.value for s in m.samples] for m in wire.counts.collect()}
        assert metrics["cobeam_phase_error_radians"] == tracker.phase_error.tolist() != [0, 0]
        assert metrics["cobeam_calibrations"] == [1]

    def test_a_new_radio_does_not_inherit_a_calibration(self):
        used, new = Wire(tracking=TRACKING), Wire(tracking=TRACKING)
        used(calibration(0, FACTORS), everybody(0), request(1))
        first, second = (w(everybody(0, session=8), request(1, session=8)) for w in (used, new))
        np.testing.assert_allclose(first[0][1], second[0][1], atol=1e-5)

    def test_a_grant_is_that_of_a_scheduler(self):
        wire, scheduler = (
            Wire(tracking=SCHEDULING),
            cobeam.Scheduler(NET, 4, 3, 2, 2, deadline=None),
        )
        queues = [np.inf, 500, np.inf, 0]
        scheduler.observe(0, TONES)
        wire(everybody(0))
        for slot in range(1, 9):
            expected = scheduler.step(slot, queues=queues, data_elements=96)
            wire(request(slot, queues=queues, elements=96))
            entries, precoder = granted(wire)
            assert_feasible(NET, precoder)
            assert 3 not in expected.users
            columns = expected.users, expected.mcs, expected.block_bits, expected.efficiency
            np.testing.assert_allclose(entries, np.transpose([*columns, expected.sinr_db]), 1e-4)
            np.testing.assert_allclose(precoder, expected.precoder, atol=1e-4)
            scheduler.acknowledge(slot, expected.users != 2)
            wire(acknowledgement(slot, [entry[0] != 2 for entry in entries]))
        assert wire.counts.summary()["acknowledgements"] == 8

    def test_every_sounding_counts_and_only_the_newest_request_is_answered(self):
        wire = Wire(tracking=TRACKING)
        answers = wire(batch(sounding(0, 0), request(1)), sounding(1, 2), request(2))
        assert served(answers) == [0, 2] and answers[0][0]["slot"] == 2
        assert served(wire(request(3, queues=[0, 1, 1, 1]))) == [2]
        assert served(wire(sounding(3, 2, TONES[:0, 0], is_new=1), request(4))) == [0]

    def test_a_sounding_may_cover_part_of_the_band_and_need_not_be_aligned(self):
        wire, part = Wire(tracking=TRACKING), b"x" + sounding(0, 1, TONES[2:4, 1], first=1)
        wire.service.serve([(b"", np.frombuffer(part, np.uint8)[1:])])
        ((_, precoder),) = wire(request(1))
        assert precoder.any(axis=(1, 2)).tolist() == [False, True, False]

    @pytest.mark.parametrize(("slot", "session"), [(0, 7), (4990, 8)])
    def test_a_radio_that_starts_anew_has_new_users(self, slot, session):
        wire = Wire(tracking=TRACKING)
        wire(everybody(5000), request(5001))
        answers = wire(sounding(slot, 1, session=session), request(slot + 1, session=session))
        assert served(answers) == [1]

    def test_requests_without_soundings_fail_health_until_one_comes(self):
        wire = Wire(tracking=SCHEDULING)
        wire.play(request(slot) for slot in range(15))
        assert granted(wire)[0] == [] and "no user has been sounded" in wire.counts.health()
        wire.play([everybody(15), everybody(15), request(16)])
        assert wire.counts.health() is None and "no newer" in wire.logged()["stale", "sounding"]

    @pytest.mark.parametrize(
        ("reason", "bad", "tracking"),
        [
            ("kind", sounding(1, 0), None),
            ("kind", acknowledgement(1, [1]), TRACKING),
            ("shape", sounding(1, 4), TRACKING),
            ("shape", sounding(1, 0, first=1), TRACKING),
            ("shape", sounding(1, 0, H[:, 0], tones=1), TRACKING),
            ("shape", request(9, elements=169), TRACKING),
            ("truncated", sounding(1, 0)[:-8], TRACKING),
            ("truncated", batch(sounding(1, 0), request(9))[:-1], TRACKING),
            ("oversized", request(9) + bytes(64), TRACKING),
            ("non-finite", request(9, weights=[np.inf] * 4), TRACKING),
            ("non-finite", request(9, queues=[-1] * 4), SCHEDULING),
            ("kind", calibration(1, FACTORS[0]), None),
            ("shape", calibration(1, FACTORS[:4]), TRACKING),
            ("truncated", calibration(1, FACTORS)[:-8], TRACKING),
            ("non-finite", calibration(1, 0 * FACTORS), TRACKING),
            ("non-finite", calibration(1, np.nan * FACTORS[0]), SCHEDULING),
            ("slot", calibration(2**63, FACTORS), TRACKING),
            ("slot", request(2**63), TRACKING),
            ("slot", acknowledgement(77, [1, 1]), SCHEDULING),
            ("slot", acknowledgement(1, [1, 1], session=8), SCHEDULING),
            ("shape", acknowledgement(1, [1] * 3), SCHEDULING),
            ("shape", acknowledgement(1, []), SCHEDULING),
        ],
        ids=lambda value: value if isinstance(value, str) else "",
    )
    def test_a_bad_message_is_counted_and_logged(self, reason, bad, tracking):
        wire = Wire(tracking=tracking)
        if tracking:
            wire(everybody(0), request(1))
        wire(bad)
        rejected = wire.counts.summary()["rejected"]
        assert {name for name, count in rejected.items() if count} == {reason}
        assert wire.logged()["rejected", reason] and not wire.sent

    @settings(max_examples=150)
    @given(
        st.lists(st.tuples(st.integers(0, 1100), st.integers(0, 255)), max_size=12),
        st.integers(0, 3000),
    )
    def test_no_mutation_stops_the_service_or_breaks_a_budget(self, edits, length):
        wire = Wire(tracking=SCHEDULING)
        wire(everybody(0), request(1))
        sent = acknowledgement(1, [1, 0]), calibration(2, FACTORS[0]), sounding(2, 0), request(3)
        mutated = bytearray(batch(*sent))
        for place, value in edits:
            mutated[place % len(mutated)] = value
        wire(bytes(mutated[:length]))
        if wire.sent and wire.sent[-1][6] == 8:
            assert_feasible(NET, granted(wire)[1])
        wire(everybody(0, session=99), request(1, session=99))
        assert len(granted(wire)[0]) == 2


@pytest.fixture(params=["tcp", "shm"])
def listen(request, tmp_path):
    return "tcp://127.0.0.1:*" if request.param == "tcp" else f"shm://{tmp_path}/memory"


def test_a_client_is_scheduled_and_gets_the_radio_units_frames(listen, tmp_path):
    toml = TOML.replace("subbands = 3", "subbands = 300")
    toml += 'tones = 2\nlayers = 2\nmcs_table = "64qam"\n'
    toml += 'encoding = "fapi-q15"\nprbs = 1\nresource_blocks = 100'
    h = np.tile(TONES, (100, 1, 1)) * 10
    with (
        serving(tmp_path, listen, toml=toml) as service,
        Client(service.address, spin=False) as client,
    ):
        assert (client.tones, client.layers) == (2, 2)
        for slot in range(3):  # several cells' worth each time
            client.observe(slot, h)
            client.request(slot + 1)
            grant = client.receive_grant(30)
            assert_feasible(NET, grant.precoder)
            assert len(grant.users) == 2 and (grant.efficiency < 5.6).all()
            client.acknowledge(slot + 1, [True, None])
        client.forget([0, 1, 2])
        client.request(4, fronthaul=True)
        grant = client.receive_grant(30)
        assert grant.users.tolist() == [3] and grant.precoder is None
        expected = Encoder(NET, "fapi-q15", prbs=1).labelled(np.ones((300, 5, 1)) / 100, 4)
        assert [(m[:2], len(m.data)) for m in grant.messages] == [
            (m[:2], len(m.data)) for m in expected
        ]
        counts = service.stop()
        assert (counts["soundings"], counts["acknowledgements"], client.dropped) == (12, 3, 0)


def test_a_client_that_calibrates_gets_beams_for_the_downlink(listen, tmp_path):
    toml = TOML + 'tones = 2\nphase_error = ["1deg", "2 degrees"]'
    with serving(tmp_path, listen, toml=toml) as service, Client(service.address) as client:
        rates = []
        for slot in range(2):
            client.observe(slot, TONES / FACTORS[5] ** 2)
            client.request(slot)
            rates.append(true_rates(NET, H, client.receive(30).precoder).sum())
            client.calibrate(slot, FACTORS[5] ** 2)
        with pytest.raises(ValueError, match=r"factors must have shape \(5,\)"):
            client.calibrate(2, FACTORS[:3])
    assert rates[1] > 0.8 * cobeam.solve(NET, H).rates.sum() > 1.5 * rates[0]


def test_a_client_goes_on_after_the_service_restarts_and_after_its_own_slots_do(tmp_path):
    with serving(tmp_path, f"shm://{tmp_path}/memory") as service:
        client = Client(service.address, spin=False)
        service.stop()
    for slot in range(6):
        client.observe(slot, H[:, :1], [0])
    assert client.dropped == 2  # which the stopped service had no room for
    with serving(tmp_path, service.address), client:
        client.observe(7, H)
        client.request(8)
        assert true_rates(NET, H, eventually(client.receive).precoder).sum() > 5

        client.observe(5000, H)
        client.observe(10, H[:, :2], [0, 1])  # a fall by over 1,000, so the others are forgotten
        client.forget([0])
        client.observe(11, H[:, 2:3], [2])
        client.request(12)
        assert eventually(client.receive).precoder.any(axis=(0, 1)).tolist() == [0, 1, 1, 0]


def test_the_c_example_is_scheduled(tmp_path):
    with serving(tmp_path, f"shm://{tmp_path}/memory", "--tones", 2, "--layers", 2) as service:
        for program in built("scheduled.c", tmp_path):
            result = run_example(program, tmp_path, TONES.swapaxes(0, 1), 20)
            rows = [line.split() for line in result.stdout.decode().splitlines()]
            assert result.returncode == 0 and {int(row[3]) for row in rows} == {0, 1, 2, 3}
        counts = service.stop()
    assert (counts["answered"], counts["soundings"]) == (40, 16) and counts[
        "acknowledgements"
    ] >= 38
    assert not any(counts["rejected"].values())


CALIBRATING = """#define _POSIX_C_SOURCE 200809L
#include <stdio.h>
#include "cobeam.h"
int main(int argc, char** argv) {
  cobeam_client client;
  float factors[6 * 5 * 2];
  if (argc != 2 || cobeam_open(&client, argv[1]) || !fread(factors, sizeof factors, 1, stdin))
    return 1;
  if (!cobeam_calibrate(&client, 0, 1, factors) || !cobeam_calibrate(&client, 1, 0, factors))
    return 1;
  const float ones[4] = {1, 1, 1, 1};
  static char payload[1 << 16];
  cobeam_header answer;
  if (!cobeam_request(&client, 2, 0, ones, ones, 0)) return 1;
  for (const uint64_t began = cobeam_now(); !cobeam_receive(&client, &answer, payload);)
    if (cobeam_now() - began > 30000000000u) return 1;
  return 0;
}
"""


def test_the_c_header_sends_both_shapes_of_calibration(tmp_path):
    source, program = tmp_path / "calibrating.c", tmp_path / "calibrating"
    source.write_text(CALIBRATING)
    compiler = os.environ.get("CC", "cc")
    subprocess.run([compiler, f"-I{ROOT / 'deploy'}", source, "-o", program], check=True)
    with serving(tmp_path, f"shm://{tmp_path}/memory", "--tones", 2) as service:
        assert run_example(program, tmp_path, FACTORS).returncode == 0
        counts = service.stop()
    assert counts["calibrations"] == 2 and not any(counts["rejected"].values())


@pytest.mark.filterwarnings("ignore:--iterations lifts")
@pytest.mark.parametrize("layers", [None, 3])
def test_a_replay_plays_the_radio_through_fapi_and_gets_what_it_does_in_process(
    listen, tmp_path, layers
):
    trace = synthesize("street", stations=4, users=6, subbands=2, slots=120, speed=1)
    noise = float(network_of(trace).noise)
    toml = f"antennas = 4\nstations = 4\npower = 1\nnoise = {noise}\n"
    toml += 'users = 6\nsubbands = 2\ndeadline = "10s"\n'
    toml += "tones = 2\noptions = {max_iterations = 2}\n" + (
        f"layers = {layers}" if layers else "max_rate = 7.4063"
    )

    def played(**flags):
        baseline = {"baseline_layers": 2, "baseline_correlation": 0.5} if layers else {}
        flags = (
            {"layers": layers, "tdd": layers and "DDSU", "sleep": True, "loss": 0.05}
            | baseline
            | flags
        )
        report = evaluate(trace, **flags)
        return report["mbit_s" if layers else "delivered_sum_rate"], report["statuses"]["skipped"]

    with serving(tmp_path, listen, toml=toml) as service:
        clocks = {"clock_offset": 1, "timing_offset": "20ns", "calibration_period": "10ms"}
        assert played(connect=service.address, **clocks) == pytest.approx(
            played(**clocks), rel=0.08
        )
        first = played(connect=service.address, srs="int16")
        assert first == pytest.approx(played(), rel=0.08) and first[1] > 0
        assert played(connect=service.address, srs="int16") == first  # another radio starts afresh
        with pytest.raises(ValueError, match=r"the service takes .* this replay has .* --layers 2"):
            played(connect=service.address, layers=2)


@pytest.mark.parametrize("more", ["", "layers = 2"])
def test_a_service_of_another_method_takes_soundings_and_says_what_it_cannot_use(tmp_path, more):
    toml = TOML + f'method = "wmmse"\ntones = 2\nmax_rate = 1\n{more}'
    with serving(tmp_path, toml=toml) as service, Client(service.address, spin=False) as client:
        client.observe(0, TONES)
        client.request(1)
        answer = (client.receive_grant if more else client.receive)(30)
        assert_feasible(NET, answer.precoder)
        assert true_rates(NET, H[:, answer.users] if more else H, answer.precoder).sum() > 3
        assert not more or (answer.efficiency <= 1).all()
        warned = "".join(service.process.stderr.readline() for _ in range(1 if more else 2))
    assert "only the middle one" in warned and ("max_rate has no effect" in warned) == (not more)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--mcs-table 64qam", "needs layers"),
        ("--layers 0", "layers must be at least 1"),
        ("--tones 64", "give at least 64 users"),
    ],
)
def test_settings_that_cannot_work_are_named(tmp_path, options, message):
    (tmp_path / "network.toml").write_text(TOML)
    result = cli(
        "serve",
        "network.toml",
        "--listen",
        f"shm://{tmp_path}/memory",
        *options.split(),
        cwd=tmp_path,
    )
    assert result.returncode == 2 and message in result.stderr
