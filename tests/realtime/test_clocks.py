"""Calibrations and the stations' clocks, on a synthetic channel from geometry."""

import threading
import time

import numpy as np
import pytest

import cobeam
from cobeam import ChannelTracker, Controller, Network, Scheduler
from moving import NET, NOISE, Scatterers
from support import gaussian

PERIOD = 20  # slots between a user's soundings, and between calibrations
SKEW = np.array([0, 8e-9, -5e-9])  # seconds


class Site:
    """`phase(slot)` is each station's, which turns the downlink one way and the uplink back."""

    def __init__(self, phase, km_h=0, users=6, subbands=8):
        self.world, self.phase = Scatterers(km_h, users, subbands), phase
        self.hertz = (np.arange(2 * subbands) - subbands + 0.5) * self.world.width / 2
        self.size = users, subbands

    def turns(self, slot):
        return np.exp(1j * (self.phase(slot) - 2 * np.pi * np.outer(self.hertz, SKEW))).repeat(4, 1)

    def downlink(self, slot):
        return self.world.true(slot) * self.turns(slot)[:, None]

    def feed(self, tracker, slot, calibrates=True, hops=1):
        if slot % PERIOD == 0 and calibrates:
            tracker.calibrate(slot, self.turns(slot) ** 2)
        users = np.flatnonzero((slot - 3 * np.arange(self.size[0])) % (PERIOD // hops) == 0)
        if len(users):
            uplink = self.world.sounded(slot)[:, users] / self.turns(slot)[:, None]
            hop, width = slot // (PERIOD // hops) % hops, self.size[1] // hops
            tracker.observe(slot, uplink[2 * hop * width :][: 2 * width], users, hop * width)

    def play(self, slots, calibrates=lambda slot: True, hops=1):
        """For every seventh slot: the rate over the noncoherent one, and the stated degrees."""
        apart = Network(NET.antennas, NET.power, NET.noise, "noncoherent")
        trackers = [ChannelTracker(net, *self.size, 2, NOISE) for net in (NET, apart)]
        controllers = [
            Controller(net, *self.size, None, tones=2, max_rate=7) for net in (NET, apart)
        ]
        gains, degrees = [], []
        for slot in range(slots):
            for tracker in trackers:
                self.feed(tracker, slot, calibrates(slot), hops)
            if slot % 7 == 0:
                pairs = zip(controllers, trackers, strict=True)
                beams = [c.step(t.forecast(slot + 2)).precoder for c, t in pairs]
                ours, theirs = (
                    cobeam.rates(NET, self.downlink(slot + 2), v).clip(0, 7) for v in beams
                )
                gains.append(ours.sum() / theirs.sum())
                degrees.append(np.degrees(trackers[0].phase_error))
        return np.array(gains), np.array(degrees)


def missed_db(true, h):
    """At the best phase for each user and tone."""
    power = (abs(true) ** 2 + abs(h) ** 2).sum()
    return 10 * np.log10((power - 2 * abs((true * h.conj()).sum(axis=2)).sum()) / (power / 2))


def steady(slot):
    """Up to 14 degrees from one calibration to the next, which is 0.6 ppb."""
    return slot * np.array([0.012, -0.008, 0])


@pytest.mark.parametrize("km_h", [0, 3])
def test_a_forecast_is_of_the_downlink_although_offsets_turn_the_uplink_the_other_way(core, km_h):
    site = Site(steady, km_h)
    tracker = ChannelTracker(NET, *site.size, 2, NOISE)
    for slot in range(400):
        site.feed(tracker, slot)
    forecast = tracker.forecast(405)
    held = site.world.true(405) / site.turns(405)[:, None] * site.turns(380)[:, None] ** 2
    true = site.downlink(405)
    assert missed_db(true, forecast.h) < -17 < -9 < missed_db(true, held)
    assert (forecast.phase_error == tracker.phase_error).all()
    assert (np.degrees(forecast.phase_error) < 6).all() and forecast.phase_error.all()


def test_soundings_of_part_of_the_band_are_calibrated_on_their_own_tones():
    gains, _ = Site(steady).play(600, hops=2)
    assert gains[-20:].mean() > 1.2


def test_each_antenna_and_tone_has_its_own_factor_even_for_earlier_soundings():
    h, factors = gaussian(0, 6, 2, 12), np.exp(gaussian(1, 6, 12))
    tracker = ChannelTracker(NET, 2, 3, 2, 1e-8)
    tracker.observe(0, h / factors[:, None])
    assert not tracker.forecast(0).phase_error.any()
    tracker.calibrate(0, factors)
    tracker.observe(1, h / factors[:, None])
    assert missed_db(h, tracker.forecast(1).h) < -30


def test_a_station_that_loses_its_lock_is_named_and_costs_no_more_than_its_coherence():
    jumps = np.zeros((1503, 3))
    jumps[500:800, 1] = np.random.default_rng(0).normal(0.5, 0.4, 300)
    walked = jumps.cumsum(axis=0)
    gains, degrees = Site(lambda slot: steady(slot) + walked[slot]).play(1500)
    before, lost, after = slice(50, 70), slice(80, 114), slice(-20, None)
    assert gains[lost].mean() > 0.95
    assert min(gains[before].mean(), gains[after].mean()) > 1.2
    assert degrees[lost, 1].mean() > 60 > 20 > degrees[lost, ::2].mean()
    assert degrees[after].max() < 30


def test_with_moving_users_an_old_calibration_fades_to_noncoherent_and_a_new_one_mends_it():
    walked = np.random.default_rng(0).normal(0, 0.03, (2403, 3)).cumsum(axis=0)
    site = Site(lambda slot: walked[slot], km_h=3)
    gains, degrees = site.play(2400, lambda slot: not 500 < slot < 1900)
    fresh, old, mended = slice(50, 70), slice(230, 270), slice(-20, None)
    assert degrees[old].mean() > 2 * max(degrees[fresh].mean(), degrees[mended].mean())
    assert gains[old].mean() > 0.85  # three crowded stations are a hard case; see docs/clocks.md
    assert min(gains[fresh].mean(), gains[mended].mean()) > 1.4


@pytest.mark.parametrize("kind", [ChannelTracker, Scheduler])
def test_bad_factors_are_refused_by_name_and_the_last_good_ones_stay(kind):
    options = {"deadline": None} if kind is Scheduler else {}
    tried, spared = (kind(NET, 6, 8, tones=2, **options) for _ in range(2))
    for own in (tried, spared):
        site = Site(steady)
        for slot in range(50):
            site.feed(own, slot)
    good = site.turns(50)
    for bad in (0, np.nan, np.inf, 1e30):
        with pytest.raises(ValueError, match="factors must be finite and not zero"):
            tried.calibrate(50, np.where(np.arange(12) == 7, bad, good))
    for bad in (good[:8], good.T, 1):
        with pytest.raises(ValueError, match=r"factors must have shape \(12,\) .* or \(16, 12\)"):
            tried.calibrate(50, bad)
    tried.calibrate(30, good)  # older than the last
    results = [
        own.step(52).precoder if kind is Scheduler else own.forecast(52).h
        for own in (tried, spared)
    ]
    np.testing.assert_array_equal(*results)
    assert tried.phase_error.all()


@pytest.mark.threads
@pytest.mark.sanitize
def test_a_learner_follows_the_clocks_while_another_thread_reads_them():
    site, done = Site(steady, subbands=48), threading.Event()
    tracker, seen = ChannelTracker(NET, *site.size, 2, NOISE, real_time=True), []

    def read():
        while not done.wait(1e-3):
            seen.append(tracker.phase_error)

    reader = threading.Thread(target=read)
    reader.start()
    for slot in range(200):
        site.feed(tracker, slot)
        tracker.forecast(slot + 2)
        while slot % PERIOD == PERIOD - 1 and (
            sum(tracker.counts[key] for key in ("learnt", "set_aside", "dropped"))
            < 6 * (slot + 1) // PERIOD
        ):
            time.sleep(1e-4)
    done.set()
    reader.join()
    assert np.isfinite(seen).all()
    assert missed_db(site.downlink(202), tracker.forecast(202).h) < -15
