"""Faults of the transports, with the service on a thread of this process."""

import ctypes
import io
import mmap
import os
import resource
import shutil
import socket
import stat
import sys
import threading
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np
import pytest
import zmq.auth

import cobeam
from cobeam import clock
from cobeam.edge import Client, Encoder
from cobeam.edge.server.logs import Log
from cobeam.edge.server.peers import PeerLink
from cobeam.edge.server.service import Service
from cobeam.edge.server.watch import Watch
from cobeam.edge.transport import memory_file, shared_memory
from cobeam.edge.transport.security import make_keys
from cobeam.edge.transport.shared_memory import ServiceEnd
from cobeam.edge.transport.zeromq import ZeroMq
from cobeam.edge.wire import Description
from cobeam.problem import shape_of
from cobeam.ran.packer import Packer
from cobeam.realtime.engine import EngineSettings
from services import NET, H, ask, eventually, parsed, report
from support import assert_feasible
from wires import report_engine

SHAPE = shape_of(H.shape)


def listen(address, shape=SHAPE, keys=None):
    if address.startswith("shm"):
        return ServiceEnd(address, Description(shape), False)
    return ZeroMq.listening(address, shape, keys, False, False)


@contextmanager
def running(address, shape=SHAPE, keys=None, packer=None, link=None, in_step=None):
    link, log, stop = link or listen(address, shape, keys), io.StringIO(), threading.Event()
    engine = report_engine(shape, EngineSettings(method="mrt"), packer, in_step)
    payload = packer.largest_payload(shape) if packer else 0
    service = Service(
        engine, None, Description(shape), 10**10, link, address.startswith("shm"), payload=payload
    )
    watch = Watch(service.counts, Log(log), [link], service.forget_sessions)

    def loop():
        while not stop.is_set():
            service.serve_until(clock.now() + 10**7)
            watch.look()

    thread = threading.Thread(target=loop)
    thread.start()
    try:
        yield link.address, service.counts, log.getvalue
    finally:
        stop.set()
        thread.join()
        link.close()


@pytest.fixture
def place(tmp_path):
    (tmp_path / "run").mkdir()
    return tmp_path / "run/here"


@pytest.fixture(params=["tcp", "ipc", "shm"])
def address(request, place):
    return "tcp://127.0.0.1:*" if request.param == "tcp" else f"{request.param}://{place}"


class LocklessRadio:
    """As docs/protocol.md has it for a radio that takes no lock, with cells of one page."""

    def __init__(self, path):
        with path.open("r+b") as file:
            self._memory = mmap.mmap(file.fileno(), 0)
        assert len(self._memory) == 9 * 4096
        self._counts = np.frombuffer(self._memory, "<u8", 9, 64)[::8]

    def send(self, slot):
        at, message = 4096 * (1 + int(self._counts[0]) % 4), report(slot)
        self._memory[at : at + len(message)] = message
        self._counts[0] += 1

    def ask(self, slot):
        seen = int(self._counts[1])
        self.send(slot)
        eventually(lambda: self._counts[1] > seen)
        at = 4096 * (5 + seen % 4)
        return parsed(self._memory[at : at + 64 + H.nbytes])[0]["slot"]


def test_a_radio_with_unread_answers_gets_the_newest_and_survives_a_restart(address):
    with ExitStack() as stack:
        with running(address) as (address, counts, _):
            client = stack.enter_context(Client(address, spin=False))
            for count in range(1, 151):
                client.send(count % 140, H)
                eventually(lambda count=count: counts.answered == count)
            # Answers may still be on their way, but none waits behind a full queue.
            assert client.receive().slot in [count % 140 for count in range(100, 151)]
            for slot in range(11, 31):
                client.send(slot, H)
        with running(address):
            assert_feasible(NET, ask(client, 1000).precoder)


def test_no_socket_sends_heartbeats(place):
    with closing(listen(f"ipc://{place}")) as service:
        radio = ZeroMq.connected(service.address, None, False)
        for link in service, radio:
            assert (link._end.socket.heartbeat_ivl, link._end.socket.tcp_keepalive) == (0, 1)
        radio.close()


def test_it_works_with_over_1024_open_files(address):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= limits[1] < 1300:
        pytest.skip("this process may not open so many files")
    with ExitStack() as stack:
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(limits[0], 1300), limits[1]))
        stack.callback(resource.setrlimit, resource.RLIMIT_NOFILE, limits)
        for _ in range(1030):
            stack.callback(os.close, os.open(os.devnull, os.O_RDONLY))
        with running(address) as (address, *_):
            for spin in True, False:
                with Client(address, spin=spin) as client:
                    assert client.receive(0.002) is None and ask(client, 0).precoder.any()


@pytest.fixture
def keys(tmp_path):
    """The second folder knows the first's server, which does not admit its client."""
    for name in "ours", "theirs":
        make_keys(tmp_path / name)
    shutil.copy(tmp_path / "ours/server.key", tmp_path / "theirs")
    return tmp_path / "ours", tmp_path / "theirs"


@pytest.mark.parametrize("address", ["tcp", "ipc"], indirect=True)
def test_a_refused_radio_is_logged_and_recovers_once_it_is_admitted(address, keys):
    ours, theirs = keys
    admitted = Path(shutil.copy(theirs / "client.key", ours / "guest.key"))
    public = zmq.auth.load_certificate(admitted)[0].decode()
    with ExitStack() as stack:
        with running(address, keys=ours) as (address, *_):
            client = stack.enter_context(Client(address, theirs, 30, spin=False))
        admitted.unlink()
        for folder, reason in (ours, "key"), (None, "handshake"):
            with running(address, keys=folder) as (_, counts, log):
                eventually(lambda r=reason, counts=counts: client.send(1, H) or counts.refused[r])
            assert f'"refused", "reason": "{reason}"' in log() and not counts.answered
            assert (public in log()) == (reason == "key")
        shutil.copy(theirs / "client.key", admitted)
        with running(address, keys=ours):
            assert_feasible(NET, ask(client, 2).precoder)


def test_a_peer_recovers_from_a_failed_handshake(place, keys):
    a, b, share = f"ipc://{place}a", f"ipc://{place}b", np.zeros(64, np.uint8)
    with closing(PeerLink(a, [b], SHAPE, keys[1], False)) as own:
        with closing(PeerLink(b, [], SHAPE, keys[0], False)) as other:
            eventually(lambda: "key" in [notice.reason for notice in own.tend() + other.tend()])
        shutil.copy(keys[1] / "client.key", keys[0] / "guest.key")
        with closing(PeerLink(b, [], SHAPE, keys[0], False)) as other:

            def heard():
                own.tend()
                other.publish(share)
                return own.receive(clock.now() + 10**8)

            assert eventually(heard)[0][0] == 0


@pytest.mark.parametrize("address", ["ipc", "shm"], indirect=True)
def test_a_removed_file_is_made_again_and_its_radio_is_still_served(address, place):
    with running(address) as (_, counts, log):
        with Client(address, spin=False) as client:
            place.unlink()
            eventually(lambda: '"recovered"' in log())
            assert ask(client, 0).precoder.any()
        with Client(address, spin=False) as client:
            assert ask(client, 0).precoder.any()
        place.parent.rename(place.parent.with_name("away"))
        assert "was removed" in eventually(lambda: counts.trouble)
        place.parent.mkdir()
        eventually(lambda: counts.trouble is None)
        with Client(address, spin=False) as client:
            assert ask(client, 0).precoder.any()


def test_a_lockless_radio_keeps_its_removed_file_against_a_second_one(place, monkeypatch):
    monkeypatch.setattr(shared_memory, "_GONE_AFTER", 10**15)
    with running(f"shm://{place}") as (address, counts, log):
        old = LocklessRadio(place)
        assert old.ask(1) == 1
        place.unlink()
        eventually(lambda: '"recovered"' in log())
        with Client(address, spin=False) as second:
            second.send(0, H)
            eventually(lambda: counts.refused["second-radio"])
            assert old.ask(2) == 2 and second.receive() is None


def test_a_radio_follows_a_service_that_restarts_in_a_new_file(place):
    address = f"shm://{place}"
    with running(address):
        client = Client(address, spin=False)
    place.unlink()
    with running(address):
        assert ask(client, 0).precoder.any()
    with running(address, SHAPE._replace(subbands=2)), pytest.raises(ValueError, match="shape"):
        ask(client, 1000)
    client.close()


def test_a_second_radio_on_shared_memory_is_refused(place, monkeypatch):
    with running(f"shm://{place}") as (address, *_):
        with Client(address, spin=False) as first:
            with pytest.raises(ValueError, match="another radio"):
                Client(address)
            assert ask(first, 0).precoder.any()
        monkeypatch.setattr(memory_file, "_LISTEN_FOR", 60 * 10**9)
        lockless, stop = LocklessRadio(place), threading.Event()
        slots = iter(range(10**6))
        thread = threading.Thread(
            target=eventually, args=[lambda: lockless.ask(next(slots)) and stop.is_set()]
        )
        thread.start()
        try:
            with pytest.raises(ValueError, match="another radio"):
                Client(address)
        finally:
            stop.set()
            thread.join()


def test_a_stopped_service_is_not_there(address):
    with running(address) as (address, *_):
        pass
    with pytest.raises(TimeoutError, match="no service answers"):
        Client(address, timeout=0.05)


def test_a_live_services_address_is_not_taken_and_a_dead_ones_is(address):
    with running(address) as (address, *_):
        with pytest.raises(ValueError, match=r"another service is using|already in use"):
            listen(address)
        with Client(address, spin=False) as client:
            assert ask(client, 0).precoder.any()
    with running(address), Client(address, spin=False) as client:
        assert ask(client, 0).precoder.any()


@pytest.mark.parametrize("address", ["ipc", "shm"], indirect=True)
@pytest.mark.parametrize(
    "content", [b"precious " * 20, b"x", report(0)], ids=["text", "x", "report"]
)
def test_listening_never_deletes_a_file_or_follows_a_link(address, place, content):
    target = place.with_name("target")
    place.write_bytes(content)
    with pytest.raises(ValueError, match=r"not a socket|not a cobeam service's memory"):
        listen(address)
    place.rename(target)
    place.symlink_to(target)
    with pytest.raises(ValueError, match=r"not a socket|symbolic link"):
        listen(address)
    assert place.read_bytes() == content


@pytest.mark.parametrize("mode", [0o620, 0o606])
def test_memory_that_others_can_write_to_is_not_reused(place, mode):
    listen(f"shm://{place}").close()
    assert stat.S_IMODE(place.stat().st_mode) == 0o600
    place.chmod(mode)
    with pytest.raises(ValueError, match="other users can write"):
        listen(f"shm://{place}")


@pytest.mark.parametrize("address", ["ipc", "shm"], indirect=True)
def test_another_users_address_is_not_reused(address, place, monkeypatch):
    if address.startswith("ipc"):
        with socket.socket(socket.AF_UNIX) as dead:
            dead.bind(str(place))
    else:
        listen(address).close()
    monkeypatch.setattr(os, "geteuid", lambda: place.stat().st_uid + 1)
    with pytest.raises(ValueError, match=r"another user's|of this user"):
        listen(address)


@pytest.mark.parametrize(
    "address", ["127.0.0.1:5757", "tcp://127.0.0.1:70000", "tcp://127.0.0.1:*", "ipc://", None]
)
def test_a_radio_checks_its_address(address):
    with pytest.raises(ValueError, match="address must"):
        Client(address)


def test_shared_memory_grows_for_an_answer_that_a_precoders_cell_cannot_hold(place):
    address, packer = f"shm://{place}", Packer(NET, "oran-1", prbs=64)
    largest, encoder = packer.largest_payload(SHAPE), Encoder(NET, "oran-1", prbs=64)
    link = ServiceEnd(address, Description(SHAPE), False, 64 + largest)
    expected = encoder.labelled(cobeam.solve(NET, H, method="mrt").precoder)
    with running(address, packer=packer, link=link), Client(address) as client:
        for slot in range(5):
            client.send(slot, H, fronthaul=True)
            messages = client.receive_fronthaul(30).messages
            assert [len(m.data) for m in messages] == [len(m.data) for m in expected]
    assert largest > H.nbytes


def test_a_report_that_is_written_over_while_it_is_served_gets_no_answer(place):
    slots = iter([2, 3, 4])

    def overtake(_):
        for slot in slots:
            radio.send(slot)

    with running(f"shm://{place}", in_step=overtake) as (_, counts, _):
        radio = LocklessRadio(place)
        assert radio.ask(1) == 4
        assert counts.of_slots.stale_by == dict.fromkeys(counts.of_slots.stale_by, 0) | {
            "overwritten": 1,
            "superseded": 2,
        }


def test_a_slot_over_shared_memory_needs_no_gil(place):
    """The test holds the GIL all the while, from before the report until the answer is there."""
    link, engine = listen(f"shm://{place}"), report_engine(SHAPE, EngineSettings())
    service = Service(engine, None, Description(SHAPE), 10**10, link, True)
    thread = threading.Thread(target=service.serve_until, args=[2**62])
    thread.start()
    radio, interval = LocklessRadio(place), sys.getswitchinterval()
    try:
        assert radio.ask(0) == 0
        sys.setswitchinterval(1000)
        radio.send(1)
        for _ in range(60_000):
            if service.counts.answered < 2:
                ctypes.PyDLL(None).usleep(1000)
        assert service.counts.answered == 2
    finally:
        sys.setswitchinterval(interval)
        link.ring.stop()
        thread.join()
        link.close()
