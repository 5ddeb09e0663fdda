"""The time and memory of observing, forecasting and stepping, on `street` at 100 MHz."""

import time
from collections.abc import Iterator

import numpy as np

import cobeam
from cobeam.arrays import ComplexArray
from cobeam_hil.bench import in_a_process
from cobeam_hil.bench.figure import Figure, Plan
from cobeam_hil.bench.memory import resident
from cobeam_hil.bench.peers import plain_rzf
from cobeam_hil.scenarios import synthesize
from cobeam_hil.traces.tones import with_tones_per_subband
from cobeam_hil.traces.trace import network_of

TONES, DELAY = 2, 4
_SOUNDING_NOISE = 0.2  # over the carrier's noise, for a station of 1 W
_RUN = 10  # slots


class Radio:
    """Half of the users sound at the start of a period, and the others halfway through."""

    def __init__(self, users: int, subbands: int, period: int, speed: float | None = None) -> None:
        trace = synthesize("street", users=users, subbands=subbands, speed=speed)
        self.net, self._trace = network_of(trace), with_tones_per_subband(trace, TONES)
        self._turns, self._period = np.arange(users) % 2 * (period // 2), period
        self._deviation = np.sqrt(_SOUNDING_NOISE * subbands * self.net.noise.mean() / 2)
        self._random = np.random.default_rng(0)

    def sounding(self, slot: int) -> tuple[ComplexArray, list[int]] | None:
        users = np.flatnonzero(self._turns == slot % self._period)
        if not len(users):
            return None
        return np.ascontiguousarray(self.sounding_of_all(slot)[:, users]), users.tolist()

    def sounding_of_all(self, slot: int) -> ComplexArray:
        h = self._trace[slot] * np.exp(2j * np.pi * self._random.random((len(self._turns), 1)))
        noise = self._random.standard_normal((*h.shape, 2)).view(complex)[..., 0]
        return np.asarray(h + self._deviation * noise, np.complex64)


def _race(period: int, plan: Plan) -> Iterator[Figure]:
    """Runs of ten slots take turns with as many of NumPy's RZF, on one tone of each subband.

    The tracker learns in `observe`, so that this work can be timed too.
    """
    users, subbands = 16, plan.size(68, 2)
    radio = Radio(users, subbands, period)
    tracker = cobeam.ChannelTracker(radio.net, users, subbands, TONES)
    controller = cobeam.Controller(radio.net, users, subbands, None, tones=TONES, max_iterations=1)
    one_tone = synthesize("street", subbands=subbands).read(0, _RUN)
    runs = []
    for first in range(0, plan.size(80 * period, 2 * _RUN), _RUN):
        soundings = [radio.sounding(slot) for slot in range(first, first + _RUN)]
        marks = []
        for slot, sounding in enumerate(soundings, first):
            began = time.perf_counter()
            if sounding:
                tracker.observe(slot, *sounding)
            observed = time.perf_counter()
            forecast = tracker.forecast(slot + DELAY)
            forecasted = time.perf_counter()
            controller.step(forecast)
            marks.append([began, observed, forecasted, time.perf_counter()])
        began = time.perf_counter()
        for h in one_tone:
            plain_rzf(radio.net, h)
        peer = (time.perf_counter() - began) / _RUN
        taken = np.diff(marks)
        runs.append([*taken.mean(axis=0), peer])
    learning, forecasts, step, peers = np.transpose(runs[len(runs) // 3 :])
    case = f"a sounding every {period} slots"
    for name, seconds in (("learning", learning), ("forecast", forecasts), ("step", step)):
        yield Figure(f"{case}: {name}, mean us a slot", 1e6 * float(np.median(seconds)))
    for name, seconds in (("learning", learning), ("forecast and step", forecasts + step)):
        yield Figure(f"{case}: {name} over NumPy RZF", float(np.median(seconds / peers)))


def _many_users(users: int) -> tuple[float, float, float]:
    """The MB of a tracker, and the seconds of its learning in a slot and of a forecast."""
    radio, period = Radio(16, 68, 10), 10
    soundings = [np.tile(radio.sounding_of_all(period * n), (users // 16, 1)) for n in range(20)]
    before = resident("VmRSS")
    tracker = cobeam.ChannelTracker(radio.net, users, 68, TONES)
    megabytes, marks = resident("VmRSS") - before, []
    for turn, h in enumerate(soundings):
        began = time.perf_counter()
        tracker.observe(period * turn, h)
        observed = time.perf_counter()
        for ahead in range(DELAY, DELAY + period):
            tracker.forecast(period * turn + ahead)
        marks.append([began, observed, time.perf_counter()])
    learning, forecast = np.diff(marks)[10:].mean(axis=0) / period
    return megabytes, learning, forecast


def time_and_memory(plan: Plan) -> Iterator[Figure]:
    for period in (10, 40)[: plan.size(2, 1)]:
        yield from _race(period, plan)
    if plan.quick:
        return
    few, many = (in_a_process(_many_users, users) for users in (16, 160))
    yield Figure("MB for each user", many[0] / 160, at_most=2)
    for name, less, more in zip(("learning", "a forecast"), few[1:], many[1:], strict=True):
        yield Figure(f"{name} at 10 times the users, over that of 16", more / less, at_most=12)
