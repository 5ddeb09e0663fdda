"""The replay's radio over shared memory, against a service that stalls at random."""

import threading
import time
from contextlib import closing, contextmanager

import numpy as np
import pytest

from cobeam.edge import wire
from cobeam.edge.client.connection import Connection
from cobeam.edge.transport.shared_memory import ServiceEnd
from cobeam.edge.wire import Description, Kind
from cobeam.problem import Shape
from cobeam.realtime.slot_loop import Requests
from cobeam.realtime.tracker import Sounding
from cobeam_hil.radio.faults import Faults, FaultyLink
from cobeam_hil.replay import service_player
from radios import Radio
from services import TOML, H, serving

pytestmark = pytest.mark.sanitize
SHAPE, PERIOD = Shape(40, 8, 16), 2e-4  # a precoder is copied in several pieces


def answer_with_slots(file, stopping, changes):
    """Every entry of a precoder is one more than its slot."""
    seen, random = 0, np.random.default_rng(0)
    while not stopping.is_set():
        time.sleep(PERIOD * random.choice([0, 0, 0, 0.5, 6]))
        if (count := file.reports.sent()) == seen:
            continue
        seen, report = count, file.reports.cells[(count - 1) % 4]
        asked = wire.decode(report[: wire.declared_size(report)])
        cell = file.answers.cells[file.answers.sent() % 4]
        wire.precoder_part(cell, SHAPE)[...] = asked.slot + 1
        header = wire.header_for(Kind.PRECODER, SHAPE)
        header._replace(session=asked.session, slot=asked.slot)._replace(**changes).write(cell)
        file.answers.counter[0] += 1


@contextmanager
def radio_at(folder, faults, patient=False, **changes):
    stopping = threading.Event()
    with closing(ServiceEnd(f"shm://{folder}/memory", Description(SHAPE), False)) as end:
        thread = threading.Thread(target=answer_with_slots, args=(end.file, stopping, changes))
        thread.start()
        try:
            with closing(Connection(end.address, spin=False)) as connection:
                yield Radio(connection, SHAPE, round(PERIOD * 1e9), faults, patient)
        finally:
            stopping.set()
            thread.join()


def played(loop, slots, dtype=np.complex64):
    records, applied = loop.run(np.ones((slots, *SHAPE.channel), dtype))
    return records, applied.reshape(slots, -1)


@pytest.mark.parametrize("faults", [Faults(), Faults(jitter=PERIOD)], ids=["compiled", "python"])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_each_slot_applies_the_whole_of_the_newest_precoder_that_had_come(tmp_path, faults, dtype):
    with radio_at(tmp_path, faults) as loop:
        records, applied = map(
            np.concatenate, zip(*(played(loop, 200, dtype) for _ in range(2)), strict=True)
        )
        came_at = np.arange(400) * loop.period + records["finished"]
        for slot, entries in enumerate(applied):
            there = (records["status"] >= 0) & (came_at <= (slot + 1) * loop.period)
            assert (entries == (np.flatnonzero(there) + 1).max(initial=0)).all()


def test_a_patient_radio_applies_the_answer_of_each_slot(tmp_path):
    with radio_at(tmp_path, Faults(), patient=True) as loop:
        assert played(loop, 12)[1][:, -1].tolist() == list(range(1, 13))


@pytest.mark.parametrize("changes", [{"users": 4, "antennas": 32}, {"kind": Kind.FRONTHAUL}])
def test_an_answer_of_another_form_is_not_applied(tmp_path, changes):
    with radio_at(tmp_path, Faults(), **changes) as loop:
        assert not played(loop, 40)[1].any() and loop.misses == 40


def test_answers_to_another_radio_count_as_none(tmp_path, monkeypatch):
    monkeypatch.setattr(service_player, "_ASK_TIMES", 2)
    with radio_at(tmp_path, Faults(), session=1) as loop, pytest.raises(TimeoutError):
        played(loop, 10)


def test_no_sounding_is_lost_when_a_slot_fills_more_cells_than_the_ring_has(tmp_path):
    toml = TOML.replace("subbands = 3", "subbands = 300") + "tones = 2"
    h = np.tile(H, (200, 1, 1))
    arrivals = [[Sounding(3 * slot + n, h, range(4)) for n in range(3)] for slot in range(4)]
    with (
        serving(tmp_path, f"shm://{tmp_path}/memory", toml=toml) as service,
        closing(Connection(service.address, spin=False)) as connection,
    ):
        link, shape = FaultyLink(Faults(), 10**9, 0), Shape(300, 4, 5, tones=2)
        player = service_player.ServicePlayer(
            connection, shape, link, 10**9, has_deadline=False, waits=True, sends_soundings=True
        )
        applied = player.play(Requests(0, arrivals)).precoders
        assert service.stop()["soundings"] == 48
    assert applied.any(axis=(1, 2, 3)).all()
