"""The time and memory that choosing among many users adds to a slot, on `street` at 100 MHz."""

import time
from collections.abc import Iterator

import numpy as np

import cobeam
from cobeam_hil.bench import in_a_process
from cobeam_hil.bench.figure import Figure, Plan
from cobeam_hil.bench.memory import resident
from cobeam_hil.bench.tracker import DELAY, TONES, Radio

_LAYERS, _PERIOD = 16, 10
_WALKING_FAST = 15 / 3.6  # m/s
_MOST_ADDED = {64: 0.25, 256: 0.5}


def _race(users: int, plan: Plan) -> Iterator[Figure]:
    """Takes turns, a period at a time, with a tracker and a controller for the first 16 users.

    Soundings are taken in outside the time of either.
    """
    subbands = plan.size(68, 2)
    radio = Radio(users, subbands, _PERIOD, _WALKING_FAST)
    scheduler = cobeam.Scheduler(radio.net, users, subbands, _LAYERS, TONES, deadline=None)
    tracker = cobeam.ChannelTracker(radio.net, _LAYERS, subbands, TONES)
    controller = cobeam.Controller(
        radio.net, _LAYERS, subbands, None, tones=TONES, max_iterations=1
    )
    runs = []
    for first in range(0, plan.size(600, 2 * _PERIOD), _PERIOD):
        soundings = {slot: radio.sounding(slot) for slot in range(first, first + _PERIOD)}
        ours = choosing = theirs = 0.0
        for slot, sounding in soundings.items():
            if sounding:
                scheduler.observe(slot, *sounding)
            began = time.perf_counter()
            choosing += scheduler.step(slot + DELAY).choosing
            ours += time.perf_counter() - began
        for slot, sounding in soundings.items():
            if sounding:
                h, sounded = sounding
                tracker.observe(slot, h[:, : _LAYERS // 2], sounded[: _LAYERS // 2])
            began = time.perf_counter()
            controller.step(tracker.forecast(slot + DELAY))
            theirs += time.perf_counter() - began
        runs.append([ours / _PERIOD, choosing / _PERIOD, ours / theirs - 1])
    step, chosen, added = np.median(runs[len(runs) // 3 :], axis=0)
    yield Figure(f"16 of {users}: a step, mean us", 1e6 * step)
    yield Figure(f"16 of {users}: choosing, mean us", 1e6 * chosen)
    yield Figure(f"16 of {users}: added to the time of 16 of 16", added, at_most=_MOST_ADDED[users])


def _megabytes(users: int) -> float:
    """The growth of the process. Memory does not depend on the channel, so it is random."""
    net, random = cobeam.Network([4] * 16, 1, 0.01), np.random.default_rng(0)
    h = random.standard_normal((68 * TONES, users, 2 * 64), np.float32).view(np.complex64)
    before = resident("VmRSS")
    scheduler = cobeam.Scheduler(net, users, 68, _LAYERS, TONES, deadline=None)
    for slot in range(8):
        scheduler.observe(slot, h)
        scheduler.step(slot)
    return resident("VmRSS") - before


def time_and_memory(plan: Plan) -> Iterator[Figure]:
    for users in list(_MOST_ADDED)[: plan.size(2, 1)]:
        yield from _race(users, plan)
    if plan.quick:
        return
    few, more, most = (in_a_process(_megabytes, users) for users in (64, 128, 256))
    yield Figure("MB for 64 users", few)
    yield Figure("MB for 256 users", most)
    yield Figure(
        "MB a user from 128 to 256, over that from 64 to 128",
        (most - more) / (more - few) / 2,
        at_most=1.1,
    )
