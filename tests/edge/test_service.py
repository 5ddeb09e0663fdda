import configparser
import os
import shutil
import socket
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
import zmq
from prometheus_client.parser import text_string_to_metric_families

import cobeam
import cobeam_cli
from cobeam.edge import Client, Encoder, RadioUnit
from cobeam.edge.server import network_file
from services import NET, TOML, H, ask, built, eventually, parsed, report, run_example, serving
from support import ROOT, assert_feasible, cli, cli_json, gaussian, true_rates


@pytest.fixture(params=["tcp", "shm"])
def listen(request, tmp_path):
    return "tcp://127.0.0.1:*" if request.param == "tcp" else f"shm://{tmp_path}/memory"


def metrics(service):
    families = text_string_to_metric_families(service.page("metrics"))
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def test_a_killed_service_and_a_new_radio_recover(listen, tmp_path):
    best = cobeam.solve(NET, H).objective
    with serving(tmp_path, listen) as first, Client(first.address, spin=False) as client:
        assert client.shape == H.shape
        for slot, scale in enumerate((1e-60, 1e60)):  # which single precision cannot hold
            client.send(slot, H, scale * np.eye(H.shape[1])[slot], 10)
            served = true_rates(NET, H, eventually(client.receive).precoder) > 1
            assert np.flatnonzero(served).tolist() == [slot]
        assert true_rates(NET, H, ask(client, 500).precoder).sum() > 0.97 * best
        first.process.kill()
        first.process.wait()
        client.send(700, H)
        with serving(tmp_path, first.address) as second:
            assert true_rates(NET, H, ask(client, 800).precoder).sum() > 0.97 * best
            client.close()
            with Client(second.address, spin=False) as restarted:
                assert_feasible(NET, ask(restarted, 0).precoder)
            assert second.stop()["answered"] >= 2
            assert second.log[-1]["event"] == "stopped"


def test_metrics_health_refusals_and_a_flood(tmp_path):
    options = "--metrics", 0, "--cpu", 4096, "--lock-memory"
    with (
        serving(tmp_path, "tcp://127.0.0.1:*", *options) as service,
        zmq.Context() as context,
        context.socket(zmq.DEALER) as radio,
    ):
        assert service.log[0]["event"] == "not-pinned"
        radio.linger, radio.rcvtimeo = 0, 30_000
        radio.connect(service.address)
        for message in (
            [report(0)[:-8]],
            [report(0) + bytes(999)],
            [report(0, version=0)],
            [b"a", b"b"],
            [report(1)],
        ):
            radio.send_multipart(message)
        assert parsed(radio.recv())[0]["slot"] == 1
        radio.send(report(2))
        radio.recv()
        before = metrics(service)
        assert [
            before["cobeam_rejected_total", reason]
            for reason in ("truncated", "oversized", "version")
        ] == [2, 1, 1]
        assert (
            before["cobeam_soundings_dropped_total",] == before["cobeam_fits_put_off_total",] == 0
        )
        assert before["cobeam_users",] == 4 and before["cobeam_slot_seconds_count",] >= 1

        flood = 30_000  # 18 MB, whose answers nobody reads
        for slot in range(3, flood):
            radio.send(report(slot))
        with Client(service.address) as client:
            assert_feasible(NET, ask(client, 0).precoder)
        after, memory = metrics(service), ("process_resident_memory_bytes",)
        assert after[memory] - before[memory] < 6e6
        assert after["cobeam_stale_reports_total",] > flood / 10
        assert service.page("healthz") == "ok\n"


def test_a_client_without_the_key_is_refused(tmp_path):
    for name in ("ours", "theirs"):
        assert cli("keys", tmp_path / name).returncode == 0
    assert (tmp_path / "ours/server.key_secret").stat().st_mode & 0o077 == 0
    assert "already holds" in cli("keys", tmp_path / "ours").stderr
    shutil.copy(tmp_path / "ours/server.key", tmp_path / "theirs")  # which is public
    toml = TOML + 'keys = "ours"'
    with serving(tmp_path, "tcp://127.0.0.1:*", "--metrics", 0, toml=toml) as service:
        for keys in (None, tmp_path / "theirs"):
            with pytest.raises(TimeoutError):
                Client(service.address, keys, timeout=0.5)
        with Client(service.address, tmp_path / "ours", timeout=30) as client:
            assert_feasible(NET, ask(client, 0).precoder)
        assert eventually(lambda: metrics(service)["cobeam_refused_total", "key"]) >= 1


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    return built("client.c", tmp_path_factory.mktemp("c"))


def test_the_c_client_gets_the_controllers_precoder(tmp_path, examples):
    h = gaussian(1, 3, 4, 2, 5).astype(np.complex64)
    controller = cobeam.Controller(NET, 4, 3, None, rx=2, streams=1)
    toml = TOML + "rx = 2\nstreams = 1"
    with serving(tmp_path, f"shm://{tmp_path}/memory", toml=toml) as service:
        for program in examples:
            controller.reset()  # as the service does for each radio
            expected = [controller.step(h) for _ in range(6)][-1].precoder
            got = np.frombuffer(run_example(program, tmp_path, h, 6).stdout, np.complex64)
            np.testing.assert_allclose(got.reshape(expected.shape), expected, atol=1e-6)
        with Client(service.address):
            assert b"busy" in run_example(examples[0], tmp_path, h, 1).stderr
        refused = cli("serve", tmp_path / "network.toml", "--listen", service.address)
        assert refused.returncode == 2 and "another service" in refused.stderr
    assert b"refused" in run_example(examples[0], tmp_path, h, 1).stderr


UNITS = """slot = "250us"
bits = 12
prbs = 2
[[radio_unit]]
address = "02:00:00:00:0a:01"
vlan = 3
mtu = 68
eaxc = [0, 8, 1, 9]
beam_ids = [100, 199]
carrier = 5
full_scale = 16384
[[radio_unit]]
address = "02:00:00:00:0a:02"
"""


def test_the_service_answers_with_the_radio_units_frames(listen, tmp_path, examples):
    first = RadioUnit("02:00:00:00:0a:01", vlan=3, mtu=68, eaxc=[0, 8, 1, 9], beam_ids=[100, 199])
    units = [replace(first, carrier=5, full_scale=16384), RadioUnit("02:00:00:00:0a:02")]
    encoder = Encoder(NET, bits=12, prbs=2, slot=250e-6, units=units)
    controller = cobeam.Controller(NET, 4, 3, None)
    with serving(tmp_path, listen, toml=TOML + UNITS) as service:
        with Client(service.address, spin=False) as client:
            for slot, users in (5, 4), (6, 2):
                client.send(slot, H[:, :users], fronthaul=True)
                answer, is_there = client.receive_fronthaul(30), np.arange(4) < users
                v = controller.step(H * is_there[:, None], is_there).precoder[..., :users]
                assert answer.slot == slot and answer.messages == encoder.labelled(v, slot) != []
            client.send(7, H)
            np.testing.assert_array_equal(client.receive(30).precoder, controller.step(H).precoder)
        if listen.startswith("shm"):
            controller.reset()
            expected = b"".join(encoder.messages(controller.step(H).precoder))
            assert run_example(examples[1], tmp_path, H, 1, "fronthaul").stdout == expected


def test_a_replay_as_the_radio_gives_the_rate_of_one_in_process(listen, tmp_path):
    np.save(tmp_path / "h.npy", gaussian(2, 12, 3, 4, 5).astype(np.complex64))
    source = (
        tmp_path / "h.npy",
        "--antennas",
        "2,3",
        "--power",
        "1,2",
        "--noise",
        0.1,
        "--iterations",
        100,
    )
    with serving(tmp_path, listen) as service:
        remote = cli_json("replay", *source, "--connect", service.address, "--sleep")
        wrong = cli("replay", "--scenario", "small-cell", "--connect", service.address)
    assert remote["sum_rate"] == pytest.approx(cli_json("replay", *source)["sum_rate"], rel=1e-6)
    assert remote["method"] == "service" and remote["latency_us"]["max"] > remote["service_us"] > 0
    assert wrong.returncode == 2 and "the service takes channels of shape (3, 4, 5)" in wrong.stderr


def test_a_killed_peer_is_done_without_and_taken_back(tmp_path):
    def peer(own, other):
        text = 'antennas = 2\npower = 1\nnoise = 0.1\nusers = 2\ndeadline = "20ms"\n'
        text += f'share_on = "ipc://{tmp_path}/{own}"\npeers = ["ipc://{tmp_path}/{other}"]'
        return serving(
            tmp_path, f"ipc://{tmp_path}/radio-{own}", "--metrics", 0, toml=text, name=f"{own}.toml"
        )

    def report_until(clients, service, until):
        for _ in range(100):
            slot = time.monotonic_ns() // 1000
            for client, part in zip(clients, np.split(h, 2, axis=2), strict=False):
                client.send(slot, part)
            precoders = [client.receive(30).precoder for client in clients]
            assert all(np.sum(np.abs(v) ** 2) <= 1 for v in precoders)
            if until(metrics(service)["cobeam_peer_up", f"ipc://{tmp_path}/b"], precoders):
                return True
        return False

    def together(up, precoders):
        return up and true_rates(net, h, np.hstack(precoders)).sum() > 0.97 * best

    net, h = cobeam.Network([2, 2], 1, 0.1, "noncoherent"), gaussian(3, 1, 2, 4)
    best = cobeam.solve(net, h).objective
    with peer("a", "b") as a, Client(a.address) as first:
        for _ in range(2):
            with peer("b", "a") as b, Client(b.address) as second:
                assert report_until([first, second], a, together)
            assert report_until([first], a, lambda up, precoders: not up and precoders[0].any())


PEERS = TOML + 'share_on = "ipc://a"\npeers = ["ipc://b"]\n'


@pytest.mark.parametrize(
    ("text", "words", "message"),
    [
        (None, [], "network.toml: No such file"),
        (TOML.replace("users", "user"), [], "did you mean users?"),
        (TOML.replace("noise = 0.1", ""), [], "lacks noise"),
        (TOML + "version = 2", [], "version must be 1"),
        (TOML + 'peers = ["ipc://x"]', [], "both share_on and peers"),
        (PEERS.replace("ipc://b", "ipc://a"), [], "ipc://a repeats"),
        (PEERS.replace("ipc://b", "127.0.0.1:80"), [], "did you mean tcp://127.0.0.1:80?"),
        (PEERS.replace("ipc://b", "tcp://127.0.0.1:0"), [], "port from 1 to 65535"),
        (PEERS.replace("ipc://a", "shm://a"), [], "share_on must be tcp://HOST:PORT or ipc://PATH"),
        (PEERS.replace("ipc://a", "ipc://network.toml"), [], "is not a socket"),
        (PEERS, ["--method", "rzf"], "must be pricing among peers"),
        (PEERS, ["--threads", 0], "threads must be at least 1"),
        (TOML, ["--users", 3], "--users does not apply"),
        (TOML, ["--option", "threads=2"], "threads is a setting of the service"),
        (TOML, ["--option", "tones=2"], "tones is not an option"),
        (TOML, ["--listen", "shm://a/../b"], "shm://NAME"),
        (TOML, ["--listen", "shm://a", "--keys", "k"], "do not apply to shared memory"),
        (TOML, ["--listen", "127.0.0.1:0"], "did you mean tcp://127.0.0.1:0?"),
        (TOML, ["--listen", "tcp://127.0.0.1"], "a host and a port"),
        (TOML, ["--listen", "tcp://127.0.0.1:70000"], "port from 1 to 65535"),
        (TOML, ["--listen", "tcp://127.0.0.1:80x"], "port from 1 to 65535"),
        (TOML, ["--listen", "tcp://127.0.0.1:TAKEN"], "127.0.0.1:TAKEN: Address already in use"),
        (TOML, ["--listen", "ipc://no/x"], "ipc://no/x: No such file"),
        (TOML, ["--listen", "ipc://x", "--keys", "none"], "readable certificate"),
        (TOML, ["--metrics", "x"], "PORT or HOST:PORT"),
        (TOML, ["--metrics", "TAKEN"], "metrics on 127.0.0.1:TAKEN: Address already in use"),
        (TOML + "bits = 9", [], "bits needs an encoding"),
        (TOML + 'encoding = "oran-1"', [], "lacks slot"),
        (TOML + UNITS.replace("250us", "200us"), [], "for NR to number it"),
        (TOML + UNITS.replace("0, 8, 1, 9", "0, 8"), [], "station 0 has 4 layers"),
        (TOML + UNITS.replace("199", "110"), [], "beam_ids span only 11"),
        (TOML + UNITS.replace("carrier = 5", "carrier = 273"), [], "carrier of 273"),
        (TOML + UNITS.replace("0a:02", "0a"), [], "unit of station 1: address must be six bytes"),
        (TOML + UNITS.replace("vlan = 3", "vlan = 4095"), [], "vlan must be at most"),
        (TOML + UNITS.replace("vlan", "vlan_id"), [], "did you mean vlan?"),
        (TOML + UNITS.rpartition("[[")[0], [], "each of 2 stations"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) and "\n" not in value else "",
)
def test_bad_settings_are_named(tmp_path, monkeypatch, capsys, text, words, message):
    if text is not None:
        (tmp_path / "network.toml").write_text(text)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(SystemExit) as stop:
        port = str(taken.getsockname()[1])
        given = [str(word).replace("TAKEN", port) for word in words]
        monkeypatch.setattr(sys, "argv", ["cobeam", "serve", "network.toml", *given])
        cobeam_cli.main()
    assert stop.value.code == 2 and message.replace("TAKEN", port) in capsys.readouterr().err


def test_the_example_of_radio_units_takes_a_frame_for_each_layer():
    settings = network_file.read(ROOT / "deploy/radio-units.toml")
    # Eight layers of 69 bundles of 12 bytes, in two sections of one labelled frame each.
    assert settings["packer"].largest_payload(settings["shape"]) == 8 * (8 + 36 + 772 + 88)


def test_the_systemd_unit_waits_for_the_network_and_never_gives_up():
    unit = configparser.ConfigParser()
    unit.read(ROOT / "deploy/cobeam.service")
    assert unit["Unit"]["Wants"] == unit["Unit"]["After"] == "network-online.target"
    assert (unit["Unit"]["StartLimitIntervalSec"], unit["Service"]["Restart"]) == ("0", "always")
