"""Learning on a second CPU core, and threads that share a tracker."""

import os
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from cobeam import Scheduler
from moving import NET, Scatterers

needs_two = pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two CPU cores")


def threads():
    return {task.name for task in Path("/proc/self/task").iterdir()}


def wait_for(tracker, soundings):
    while sum(tracker.counts[key] for key in ("learnt", "set_aside", "dropped")) < soundings:
        time.sleep(1e-4)


def settled_error(world, tracker, slot):
    """The learner counts a sounding just before it hands the forecast over."""
    for _ in range(1000):
        if ((missed := world.missed(tracker.forecast(slot).h, slot)) < 0.05).all():
            break
        time.sleep(1e-3)
    return missed


@needs_two
@pytest.mark.threads
@pytest.mark.sanitize
def test_a_learner_gives_good_forecasts_while_slots_go_on():
    world, before = Scatterers(12, subbands=48), threads()
    tracker = world.tracker(real_time=True)
    assert threads() - before
    for turn, slot in enumerate(range(0, 151, 10), 1):
        assert tracker.observe(slot, world.sounded(slot)) == ()
        for ahead in range(4, 14):
            assert tracker.forecast(slot + ahead).h.any()
        wait_for(tracker, 2 * turn)
    assert (settled_error(world, tracker, 163) < 0.05).all()
    tracker.forget([0])
    assert not tracker.forecast(163).h[:, 0].any()


@needs_two
@pytest.mark.threads
def test_every_sounding_of_a_flood_is_learnt_or_reported():
    world = Scatterers(0, subbands=68)
    tracker, h, refused = world.tracker(real_time=True), world.sounded(0), 0
    for slot in range(300):
        refused += len(tracker.observe(slot, h))
        tracker.forecast(slot)
    wait_for(tracker, 600)
    counts = tracker.counts
    assert counts["dropped"] == refused and counts["learnt"] + counts["set_aside"] + refused == 600
    assert (settled_error(world, tracker, 300) < 0.05).all()


@pytest.mark.threads
def test_soundings_with_no_slot_between_them_are_never_dropped():
    tracker = Scatterers(12, subbands=48).tracker(range(0, 200, 10), real_time=True)
    wait_for(tracker, 40)
    assert tracker.counts["learnt"] == 40


def test_on_one_core_the_caller_learns_and_fits_less_often():
    world, allowed, before = Scatterers(12, subbands=48), os.sched_getaffinity(0), threads()
    os.sched_setaffinity(0, {min(allowed)})
    try:
        tracker = world.tracker(range(0, 281, 10), real_time=True)
    finally:
        os.sched_setaffinity(0, allowed)
    assert not threads() - before
    assert tracker.counts["learnt"] == 58 and tracker.counts["fits_put_off"] > 20
    assert (world.errors(tracker, 280)[0] < -14).all()


@needs_two
@pytest.mark.parametrize(("options", "has_learner"), [({}, True), ({"deadline": None}, False)])
def test_a_scheduler_has_a_learner_under_a_deadline(options, has_learner):
    before = threads()
    scheduler = Scheduler(NET, 2, 48, 2, 2, **options)
    assert bool(threads() - before) == has_learner
    scheduler.observe(0, Scatterers(3, subbands=48).sounded(0))
    assert len(scheduler.step(4).users) and scheduler.counts["learnt"] == 2


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_goes_on_without_the_learner():
    world = Scatterers(12, subbands=48)
    tracker = world.tracker(range(0, 150, 10), real_time=True)
    if (child := os.fork()) == 0:
        try:
            for slot in range(150, 300, 10):
                tracker.observe(slot, world.sounded(slot))
            is_good = (world.missed(tracker.forecast(295).h, 295) < 0.05).all()
            del tracker
            os._exit(0 if is_good else 1)
        finally:
            os._exit(2)
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.threads
def test_threads_that_share_a_tracker_see_whole_forecasts():
    world = Scatterers(30, subbands=17)
    soundings = [(slot, world.sounded(slot)) for slot in range(0, 120, 10)]
    alone, moments = world.tracker(), {bytes(world.tracker().forecast(115).h)}
    for sounding in soundings:
        alone.observe(*sounding)
        moments.add(bytes(alone.forecast(115).h))
    shared = world.tracker()
    writer = threading.Thread(target=lambda: [shared.observe(*one) for one in soundings])
    writer.start()
    while writer.is_alive():
        assert bytes(shared.forecast(115).h) in moments
    np.testing.assert_array_equal(shared.forecast(115).h, alone.forecast(115).h)
