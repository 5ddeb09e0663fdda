"""The radio against a service that answers after a set time, on a clock that the test moves."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from cobeam import Network, clock
from cobeam.edge import wire
from cobeam.problem import Shape
from cobeam_hil.radio.faults import Faults
from cobeam_hil.replay.feasibility import first_violation
from radios import Radio

SHAPE, PERIOD = Shape(1, 1, 1), 1000


class Echo:
    """Its precoder is the channel, and each answer takes the next of `times`."""

    description, shares_memory, address = wire.Description(SHAPE), False, "here"

    def __init__(self, times):
        self.now, self._times, self._coming = 10**6, iter(times), []

    def stage(self, h, weights):
        return h.copy()

    def script(self, stage, slots, deadline):
        return [SimpleNamespace(h=stage(self, slot), slot=slot, question_at=0) for slot in slots]

    def send_prepared(self, prepared, sent, deadline):
        self.release(prepared.h, prepared.slot, sent, deadline)

    def release(self, staged, slot, sent, deadline):
        header = wire.header_for(wire.Kind.PRECODER, SHAPE, slot=slot)
        message = wire.aligned(header.size)
        wire.precoder_part(message, SHAPE)[...] = staged
        self._coming.append((self.now + next(self._times), header, message))

    def arrived(self, until):
        self.now = self.received_at = max(self.now, min([until] + [at for at, *_ in self._coming]))
        there = [item[1:] for item in self._coming if item[0] <= self.now]
        self._coming = [item for item in self._coming if item[0] > self.now]
        return there


def run_radio(monkeypatch, times, **faults):
    service = Echo(times)
    monkeypatch.setattr(clock, "now", lambda: service.now)
    loop = Radio(service, SHAPE, PERIOD, Faults(**faults))
    channels = np.arange(1, len(times) + 1, dtype=np.complex64).reshape(-1, 1, 1, 1)
    records, applied = loop.run(channels)
    return applied.real.ravel(), records, loop


def test_each_slot_applies_the_newest_precoder_that_came_in_time(monkeypatch):
    applied, records, loop = run_radio(monkeypatch, [1500, 10**9, 300, 2600, 200, 1200])
    assert applied.tolist() == [0, 1, 3, 3, 5, 5]
    assert records["finished"][[0, 2, 3, 4]].tolist() == [1500, 300, 2600, 200]
    assert loop.misses == 4


def test_a_delay_counts_each_way(monkeypatch):
    applied, records, _ = run_radio(monkeypatch, [100] * 5, delay=700e-9)
    assert applied.tolist() == [0, 1, 2, 3, 4]
    assert set(records["finished"][:-1]) == {1500}


@pytest.mark.parametrize(
    ("faults", "share"),
    [({"loss": 0.1}, 0.19), ({"reorder": 0.1}, 0.19), ({"jitter": 900e-9}, 0.5)],
)
def test_faults_cost_their_share_of_slots(monkeypatch, faults, share):
    applied, _, loop = run_radio(monkeypatch, [100] * 2000, **faults)
    assert loop.misses / 2000 == pytest.approx(share, abs=0.03)
    assert (applied != np.arange(1, 2001)).sum() == loop.misses and (np.diff(applied) >= 0).all()


@pytest.mark.parametrize("patient", [False, True])
@pytest.mark.parametrize("answers", [0, 30])
def test_a_service_that_does_not_answer_is_an_error(monkeypatch, patient, answers):
    service = Echo(itertools.chain([100] * answers, itertools.repeat(10**15)))
    monkeypatch.setattr(clock, "now", lambda: service.now)
    loop = Radio(service, SHAPE, PERIOD, waits=patient)
    channels = np.ones((100 if answers else 1, 1, 1, 1), np.complex64)
    with pytest.raises(TimeoutError, match="the service at here does not answer"):
        loop.run(channels)


def test_a_service_that_is_only_slow_misses_its_slots(monkeypatch):
    service = Echo(itertools.repeat(10**7))
    monkeypatch.setattr(clock, "now", lambda: service.now)
    loop = Radio(service, SHAPE, PERIOD)
    _, applied = loop.run(np.ones((60, 1, 1, 1), np.complex64))
    assert loop.misses == 60 and not applied.any()


@pytest.mark.parametrize(
    ("value", "serving", "message"),
    [
        (2.01, None, "a power of 4.0401 W, over its budget of 4 W"),
        (np.nan, None, "not finite"),
        (1, [[False]], "which does not serve it"),
    ],
)
def test_a_precoder_that_the_network_could_not_send_is_found(value, serving, message):
    net, users = Network([1], 4, 1, serving=serving), np.arange(1)
    precoders = np.full((3, 1, 1, 1, 1), 0 if serving else 2, np.complex64)
    assert first_violation(net, precoders, users, 1) is None
    precoders[1:] = value
    row, problem = first_violation(net, precoders, users, 1)
    assert row == 1 and message in problem
