import os
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
import zmq
from prometheus_client.parser import text_string_to_metric_families

import cobeam
from cobeam.edge import Client
from services import NET, TOML, H, parsed, report, serving
from support import ROOT, assert_feasible, cli, cli_json, gaussian, true_rates


@pytest.fixture(params=["tcp", "shm"])
def listen(request, tmp_path):
    return "tcp://127.0.0.1:*" if request.param == "tcp" else f"shm://{tmp_path}/memory"


def ask(client, first, h=H, wait=0.1):
    """The first answer within 100 slots."""
    for slot in range(first, first + 100):
        client.send(slot, h)
        if answer := client.receive(wait):
            return answer
    raise AssertionError("no answer")


def metrics(service):
    families = text_string_to_metric_families(service.page("metrics"))
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def test_a_killed_service_and_a_new_radio_recover(listen, tmp_path):
    best = cobeam.solve(NET, H).objective
    with serving(tmp_path, listen) as first, Client(first.address, spin=False) as client:
        assert client.shape == H.shape
        assert true_rates(NET, H, ask(client, 500).precoder).sum() > 0.97 * best
        first.process.kill()
        first.process.wait()
        client.send(700, H)
        with serving(tmp_path, first.address) as second:
            assert true_rates(NET, H, ask(client, 800).precoder).sum() > 0.97 * best
            with Client(second.address, spin=False) as restarted:
                assert_feasible(NET, ask(restarted, 0).precoder)
            assert second.stop()["answered"] >= 2
            assert second.log[-1]["event"] == "stopped"


def test_metrics_health_refusals_and_a_flood(tmp_path):
    options = "--metrics", 0, "--cpu", 4096, "--lock-memory"
    with (
        serving(tmp_path, "tcp://127.0.0.1:*", *options) as service,
        zmq.Context() as context,
        context.socket(zmq.DEALER) as socket,
    ):
        assert service.log[0]["event"] == "not-pinned"
        socket.linger, socket.rcvtimeo = 0, 30_000
        socket.connect(service.address)
        for message in (
            [report(0)[:-8]],
            [report(0) + bytes(999)],
            [report(0, version=0)],
            [b"a", b"b"],
            [report(1)],
        ):
            socket.send_multipart(message)
        assert parsed(socket.recv())[0]["slot"] == 1
        socket.send(report(2))
        socket.recv()
        before = metrics(service)
        assert [
            before["cobeam_rejected_total", reason]
            for reason in ("truncated", "oversized", "version")
        ] == [2, 1, 1]
        assert before["cobeam_users",] == 4 and before["cobeam_slot_seconds_count",] >= 1

        flood = 30_000  # 18 MB, whose answers nobody reads
        for slot in range(3, flood):
            socket.send(report(slot))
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
    with serving(tmp_path, toml=TOML + 'keys = "ours"') as service:
        for keys in (None, tmp_path / "theirs"):
            with pytest.raises(TimeoutError):
                Client(service.address, keys, timeout=0.5)
        with Client(service.address, tmp_path / "ours", timeout=30) as client:
            assert_feasible(NET, ask(client, 0).precoder)


def test_the_c_client_gets_the_controllers_precoder(tmp_path):
    program = tmp_path / "client"
    flags = "-std=c11", "-O2", "-Wall", "-Wextra", "-Werror", "-pedantic"
    subprocess.run(
        [os.environ.get("CC", "cc"), *flags, ROOT / "deploy/client.c", "-o", program], check=True
    )
    h = gaussian(1, 3, 4, 2, 5).astype(np.complex64)
    with serving(
        tmp_path, f"shm://{tmp_path}/memory", toml=TOML + "rx = 2\nstreams = 1"
    ) as service:
        result = subprocess.run(
            [program, tmp_path / "memory", "6"], input=h.tobytes(), capture_output=True, check=True
        )
        refused = cli("serve", tmp_path / "network.toml", "--listen", service.address)
        assert refused.returncode == 2 and "another service" in refused.stderr
    controller = cobeam.Controller(NET, 4, 3, None, rx=2, streams=1)
    expected = [controller.step(h) for _ in range(6)][-1].precoder
    np.testing.assert_allclose(
        np.frombuffer(result.stdout, np.complex64).reshape(expected.shape), expected, atol=1e-6
    )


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


@pytest.mark.parametrize(
    ("text", "words", "message"),
    [
        (TOML.replace("users", "user"), [], "did you mean users?"),
        (TOML.replace("noise = 0.1", ""), [], "lacks noise"),
        (TOML + "version = 2", [], "version must be 1"),
        (TOML + 'peers = ["ipc://x"]', [], "both share_on and peers"),
        (TOML, ["--users", 3], "--users does not apply"),
        (TOML, ["--listen", "shm://a/../b"], "shm://NAME"),
        (TOML, ["--listen", "ipc://x", "--keys", "none"], "readable certificate"),
        (TOML, ["--metrics", "x"], "PORT or HOST:PORT"),
    ],
)
def test_bad_settings_are_named(tmp_path, text, words, message):
    (tmp_path / "network.toml").write_text(text)
    result = cli("serve", "network.toml", *words, cwd=tmp_path)
    assert result.returncode == 2 and message in result.stderr


def test_a_file_of_something_else_is_not_taken_as_memory(tmp_path):
    (tmp_path / "notes").write_text("precious " * 20)
    result = cli("serve", ROOT / "deploy/network.toml", "--listen", f"shm://{tmp_path}/notes")
    assert result.returncode == 2 and Path(tmp_path / "notes").read_text() == "precious " * 20
