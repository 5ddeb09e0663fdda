"""The tracker where users really move, and with soundings as they really come."""

import importlib
import sys

import numpy as np
import pytest

from cobeam import ChannelTracker, Controller, Network, Scheduler
from moving import NET, NOISE, Scatterers
from support import data, gaussian

REGULAR = range(0, 281, 10)


def is_honest(true, stated):
    return ((true - stated > -4) & (true - stated < 3)).mean() >= 0.9


@pytest.mark.parametrize(
    ("km_h", "width", "noise"), [(30, 1.44e6, NOISE), (60, 1.44e6, None), (45, 2.88e6, NOISE)]
)
def test_the_drift_of_delays_resolves_aliases(core, km_h, width, noise):
    """At 60 km/h the shifts span two cycles a period, and a wrong alias would miss by 0 dB."""
    world = Scatterers(km_h, users=10, width=width)
    true, stated = world.errors(world.tracker(REGULAR, noise), 280)
    assert (true < -7).all() and is_honest(true, stated)


def test_it_is_never_worse_than_holding_while_it_learns():
    for km_h in (0, 3, 30):
        world = Scatterers(km_h, subbands=17)
        tracker = world.tracker()
        for slot in range(0, 120, 10):
            tracker.observe(slot, held := world.sounded(slot))
            ours = world.missed(tracker.forecast(slot + 8).h, slot + 8)
            assert ours.sum() < 1.05 * world.missed(held, slot + 8).sum() + 0.005


@pytest.mark.parametrize("km_h", [11, 20])
def test_a_canyon_on_a_narrow_carrier_owns_up_to_its_aliases(km_h):
    """Paths come from ahead and from behind, and these two speeds give the same soundings."""
    ends = lambda random, size: random.normal(0, 0.1, size) + np.pi * (np.arange(14) % 2)  # noqa: E731
    world = Scatterers(km_h, users=10, subbands=8, bearings=ends)
    true, stated = world.errors(world.tracker(REGULAR), 280)
    assert -4 < np.median(true - stated) < 3


@pytest.mark.parametrize(
    "slots",
    [
        sorted([*REGULAR, *range(1, 272, 10)]),
        280 - np.cumsum([0, *np.random.default_rng(0).integers(5, 15, 30)])[::-1],
        np.delete(REGULAR, [9, 15, 16, 24]),
    ],
    ids=["pairs", "uneven", "lost"],
)
def test_irregular_soundings_do_about_as_well(core, slots):
    world = Scatterers(12, subbands=34)
    regular, _ = world.errors(world.tracker(REGULAR), 280)
    true, stated = world.errors(world.tracker(slots), 280)
    assert (true < regular + 4).all() and (true < -14).all() and (true < stated + 3).all()


def test_parts_that_are_sounded_together_again_become_one():
    world, plain = Scatterers(12, subbands=32), Scatterers(12, subbands=32)
    tracker = world.tracker()
    for turn in range(16):
        first = 2 * turn
        tracker.observe(turn - 150, world.sounded(turn - 150)[2 * first :][:4], first_subband=first)
    for slot in range(-100, 281, 10):
        tracker.observe(slot, world.sounded(slot))
    assert (
        world.errors(tracker, 280)[0] < plain.errors(plain.tracker(REGULAR), 280)[0] + 1.5
    ).all()


def only_first(change):
    def spoil(tracker, slot, h):
        h[:, 0] = change(h[:, 0])
        tracker.observe(slot, h)

    return spoil


def misdated(ahead):
    def spoil(tracker, slot, h):
        tracker.observe(slot + ahead, h[:, :1], [0])
        tracker.observe(slot, h[:, 1:], [1])

    return spoil


def stray_part(tracker, slot, h):
    tracker.observe(slot - 3, h[:10, :1], [0], 0)
    tracker.observe(slot, h)


BAD = {
    "loud": only_first(lambda h: 1e3 * h),
    "far too loud": only_first(lambda h: 1e15 * h),
    "quiet": only_first(lambda h: 1e-3 * h),
    "drowned": only_first(lambda h: h + 3 * gaussian(1, *h.shape)),
    "interfered": only_first(lambda h: h + 0.6 * gaussian(1, *h.shape)),
    "one station interfered": only_first(
        lambda h: h + np.repeat([3, 0, 0], 4) * gaussian(1, *h.shape)
    ),
    "one station missing": only_first(lambda h: h * np.repeat([0, 1, 1], 4)),
    "six periods ahead": misdated(60),
    "a frame wrap ahead": misdated(20480),
    "a stray part of the band": stray_part,
}


@pytest.mark.sanitize
@pytest.mark.parametrize("kind", BAD)
@pytest.mark.parametrize("when", [0, 250])
def test_a_bad_sounding_soon_passes_and_costs_nobody_else(kind, when):
    def run(spoil):
        world = Scatterers(8, subbands=17)
        tracker = world.tracker()
        for slot in REGULAR:
            h = world.sounded(slot)
            spoil(tracker, slot, h) if spoil and slot == when else tracker.observe(slot, h)
        return world.errors(tracker, 280)[0], tracker.forecast(285).h[:, 1]

    if when == 0 and kind == "a stray part of the band":
        when = 200
    (clean, other), (spoilt, its_other) = run(None), run(BAD[kind])
    assert spoilt[0] < clean[0] + 3
    np.testing.assert_array_equal(its_other, other)


def test_a_loud_sounding_is_set_aside_unless_it_lasts():
    world = Scatterers(3, subbands=8)
    tracker = world.tracker(REGULAR)
    for slot, gain in ((290, 1), (300, 1), (310, 100)):
        tracker.observe(slot, 100 * world.sounded(slot))
        assert (world.missed(tracker.forecast(slot + 1).h / gain, slot + 1) < 0.1).all()
    assert tracker.counts == {"learnt": 60, "set_aside": 4, "dropped": 0, "fits_put_off": 0}


def test_a_station_that_stays_missing_is_unknown_and_not_zero():
    world = Scatterers(12, subbands=17)
    tracker = world.tracker(REGULAR)
    for slot in range(290, 600, 10):
        tracker.observe(slot, world.sounded(slot) * np.repeat([0, 1, 1], 4))
    forecast, power = tracker.forecast(595), (abs(world.true(595)[..., :4]) ** 2).mean(axis=(0, 2))
    assert (abs(forecast.h[..., :4]) ** 2).mean() < 0.01
    assert (forecast.error[:, 0] > power / 2).all() and (forecast.error[:, 1:] < 0.1).all()


def test_a_forecast_does_not_depend_on_which_others_were_asked_for():
    trackers = [Scatterers(30, subbands=17).tracker(REGULAR) for _ in range(2)]
    for slot in (400, 270, 299):
        trackers[0].forecast(slot)
    for slot in (295, 296, 280, 279, 310):
        np.testing.assert_array_equal(*(tracker.forecast(slot).h for tracker in trackers))
        trackers[1].forecast(10**6)


def test_a_scheduler_goes_on_serving_a_user_whose_sounding_was_misdated():
    world, scheduler = Scatterers(3, subbands=4), Scheduler(NET, 2, 4, 2, 2, deadline=None)
    for slot in range(200):
        if slot % 10 == 0:
            scheduler.observe(slot + 20480 * (slot == 100), world.sounded(slot))
        assert len(scheduler.step(slot).users) == 2


@pytest.mark.parametrize(("km_h", "period", "least"), [(30, 10, 1.85), (3, 80, 1.7)])
def test_the_gain_over_rzf_in_a_ray_traced_street(monkeypatch, km_h, period, least):
    monkeypatch.setattr(sys, "path", [str(data("judge/field.py").parent), *sys.path])
    field = importlib.import_module("field")
    radio = field.Field(data("judge/streets/munich.npz"), km_h)
    net = Network(field.ANTENNAS, field.POWER, radio.noise)
    tracker, held = ChannelTracker(net, 16, 68, 2), np.zeros((136, 16, 64), complex)
    controller, rates = Controller(net, 16, 68, None, tones=2, max_iterations=2), []
    for slot in range(4, 29 * period + 4):
        users, h = radio.sounding(slot - 4, period)
        if len(users):
            tracker.observe(slot - 4, h[:, :, 0], users)
            held[:, users] = h[:, :, 0]
        if slot >= 27 * period:
            beams = controller.step(tracker.forecast(slot)).precoder
        if slot >= 28 * period + 4 and slot % (period // 5) == 0:
            rates.append([radio.rates(slot, v).sum() for v in (beams, radio.rzf(held))])
    ours, rzf = np.sum(rates, axis=0)
    assert ours > least * rzf
