"""The tracker on synthetic sums of paths, whose true channel is known in every slot."""

import pickle

import numpy as np
import pytest

from cobeam import ChannelTracker, Controller, Forecast, Network
from cobeam.problem import Shape
from cobeam.realtime.engine import Engine, EngineSettings
from cobeam.realtime.slot_loop import Requests, SlotLoop
from cobeam.realtime.tracker import Sounding
from support import FakeClock, assert_feasible, gaussian

NET = Network([4, 4, 3, 8, 2], 1, 1e-3)
USERS, SUBBANDS, TONES, PERIOD, NOISE = 3, 20, 2, 10, 1e-4


class Paths:
    """Each link has a few paths, with Doppler shifts of up to `greatest` cycles a slot."""

    def __init__(self, greatest=0.015, seed=0, rx=None, net=NET, paths=3):
        random = np.random.default_rng(seed)
        self.random, self.net, self.rx = random, net, rx
        links = (USERS, len(net.antennas), paths)
        spread = lambda x: np.repeat(x, net.antennas, axis=1)  # noqa: E731
        self.doppler = spread(greatest * random.uniform(-1, 1, links))
        tones = np.arange(SUBBANDS * TONES)[:, None, None, None]
        self.turn = np.exp(-2j * np.pi * tones * spread(random.uniform(0, 0.05, links)))
        self.gain = gaussian(seed, rx or 1, *self.doppler.shape) / np.sqrt(paths)

    def true(self, slot):
        spin = np.exp(2j * np.pi * self.doppler * slot)
        h = np.einsum("rkmp,fkmp->fkrm", self.gain * spin, self.turn)
        return h if self.rx else h[:, :, 0]

    def sounded(self, slot, noise=NOISE, drift=0):
        """With a phase jump, and a slope of up to `drift` radians a tone, for each sync group."""
        h = self.true(slot)
        jump, slope = self.random.uniform(-1, 1, (2, USERS, len(self.net.antennas)))
        angle = np.pi * jump + drift * slope * np.arange(len(h))[:, None, None]
        turn = np.exp(1j * angle[..., np.repeat(self.net.groups, self.net.antennas)])
        error = np.sqrt(noise) * gaussian(self.random.integers(2**32), *h.shape)
        return h * (turn[:, :, None] if self.rx else turn) + error

    def missed(self, h, slot):
        """Each user's mean squared error, at the best phase for each tone and sync group."""
        true, total = self.true(slot).reshape(len(h), USERS, -1, h.shape[-1]), 0
        h, group = h.reshape(true.shape), np.repeat(self.net.groups, self.net.antennas)
        for g in set(group):
            a, b = true[..., group == g], h[..., group == g]
            turn = np.exp(1j * np.angle((a * b.conj()).sum(axis=(2, 3), keepdims=True)))
            total += (abs(a - b * turn) ** 2).sum(axis=(0, 2, 3))
        return total / (true.size / USERS)


def tracker_for(paths, noise=NOISE):
    return ChannelTracker(paths.net, USERS, SUBBANDS, TONES, noise, rx=paths.rx)


def trained(paths, slots=range(0, 201, PERIOD), noise=NOISE, **sounding):
    tracker = tracker_for(paths, noise)
    for slot in slots:
        assert tracker.observe(slot, paths.sounded(slot, **sounding)) == ()
    return tracker


GROUPED = Network(NET.antennas, 1, 1e-3, [0, 0, 1, 1, 0])


@pytest.mark.parametrize(
    ("paths", "options"),
    [
        ({}, {}),
        ({}, {"noise": None}),
        ({}, {"drift": 1.0}),
        ({"rx": 2}, {"drift": 0.3}),
        ({"net": GROUPED}, {"drift": 0.3}),
    ],
)
def test_it_forecasts_far_better_than_holding_and_knows_by_how_much(core, paths, options):
    paths = Paths(**paths)
    tracker = trained(paths, **options)
    for slot in (204, 210, 213):
        forecast = tracker.forecast(slot)
        missed = paths.missed(forecast.h, slot)
        assert (missed < 0.1 * paths.missed(paths.true(200), slot)).all()
        said = forecast.error @ paths.net.antennas / paths.net.antennas.sum()
        assert 1 / 4 < np.median(said / missed) < 4
    np.testing.assert_allclose(tracker.sounding_noise, NOISE, rtol=0.5)


@pytest.mark.parametrize("noise", [NOISE, None])
def test_a_static_channel_is_averaged(noise):
    paths = Paths(0)
    assert (paths.missed(trained(paths, noise=noise).forecast(207).h, 207) < 0.4 * NOISE).all()


def test_a_static_channel_without_noise_is_kept_to_70_db():
    paths, tracker = Paths(0), tracker_for(Paths(0), None)
    for slot in range(0, 200, PERIOD):
        tracker.observe(slot, paths.sounded(slot, noise=0))
    assert (paths.missed(tracker.forecast(197).h, 197) < 1e-7).all()


@pytest.mark.parametrize(
    "slots",
    [
        np.delete(np.arange(0, 301, 10), [5, 17, 18, 27]),
        300 - np.cumsum([0, *np.random.default_rng(0).integers(4, 14, 40)])[::-1],
        [*range(0, 160, 40), *range(160, 301, 5)],
        [*range(0, 60, 2), *range(60, 301, 12)],
    ],
    ids=["missed", "irregular", "quicker", "slower"],
)
def test_soundings_need_not_be_regular(slots):
    paths = Paths()
    missed = paths.missed(trained(paths, slots).forecast(306).h, 306)
    assert (missed < 0.15 * paths.missed(paths.true(300), 306)).all()


def test_soundings_may_hop_over_the_band(core):
    paths, tracker = Paths(0.005), tracker_for(Paths())
    edges = [0, 7, 8, 20]
    for turn in range(61):
        first, end = edges[turn % 3 : turn % 3 + 2]
        h = paths.sounded(10 * turn, drift=0.2)[TONES * first : TONES * end]
        tracker.observe(10 * turn, h, first_subband=first)
        if turn == 0:
            assert not tracker.forecast(1).h[TONES * end :].any()
    assert (paths.missed(tracker.forecast(605).h, 605) < 0.005).all()
    tracker.observe(610, paths.sounded(610, drift=0.2))
    assert (paths.missed(tracker.forecast(612).h, 612) < 0.005).all()


def test_a_user_is_usable_from_its_first_sounding():
    paths, tracker = Paths(0), tracker_for(Paths(), None)
    assert not tracker.forecast(0).h.any()
    tracker.observe(3, paths.sounded(3)[:, [2]], [2])
    forecast = tracker.forecast(7)
    assert paths.missed(forecast.h, 7)[2] < 0.01
    rates = Controller(NET, USERS, SUBBANDS, None, tones=TONES).step(forecast).rates
    assert rates[2] > 5
    assert not rates[:2].any()


@pytest.mark.parametrize("greatest", [0, 0.015])
def test_an_unheard_user_fades_into_error(greatest):
    paths = Paths(greatest)
    tracker, power = trained(paths), np.mean(abs(paths.true(0)) ** 2)
    left = [np.mean(abs(tracker.forecast(slot).h) ** 2) for slot in (210, 310, 500, 10**15)]
    assert left[0] > 0.8 * power > 2 * left[1] > 1e4 * left[2] >= left[3] == 0
    assert tracker.forecast(500).error.mean() == pytest.approx(power, rel=0.35)


@pytest.mark.parametrize(("slot", "gain"), [(210, 1), (210, 1e-3), (900, 1)])
def test_another_user_in_the_same_place_is_usable_at_once(slot, gain):
    tracker, other = trained(Paths(), noise=None), Paths(0, seed=5)
    tracker.observe(slot, gain * other.sounded(slot))
    assert (other.missed(tracker.forecast(slot + 4).h / gain, slot + 4) < 0.02).all()


def test_a_forgotten_user_starts_anew_at_any_slot():
    paths = Paths()
    tracker, fresh, h = trained(paths), tracker_for(paths), paths.sounded(0)
    tracker.forget([1])
    assert not tracker.forecast(200).h[:, 1].any()
    assert tracker.observe(0, h) == (0, 2)
    fresh.observe(0, h)
    np.testing.assert_array_equal(tracker.forecast(0).h[:, 1], fresh.forecast(0).h[:, 1])


@pytest.mark.parametrize("fault", [np.nan, np.inf, 1e300, "zero", "repeated", "old"])
def test_a_useless_sounding_changes_nothing(core, fault):
    paths = Paths()
    clean, spoilt, h = trained(Paths()), trained(paths), paths.sounded(210)
    clean.observe(210, h[:, [0, 2]], [0, 2])
    if fault in ("repeated", "old"):
        spoilt.observe(210, h[:, [2, 0]], [2, 0])
        assert spoilt.observe(200 if fault == "repeated" else 35, h) == (0, 1, 2)
    else:
        h[(slice(None), 1) if fault == "zero" else (-1, 1, -1)] = 0 if fault == "zero" else fault
        assert spoilt.observe(210, h) == (1,)
    np.testing.assert_array_equal(spoilt.forecast(215).h, clean.forecast(215).h)
    np.testing.assert_array_equal(spoilt.forecast(215).error, clean.forecast(215).error)


@pytest.mark.parametrize("scale", [1e-18, 1e15])
def test_units_and_dead_links_do_not_matter(core, scale):
    results, live = [], np.repeat([1, 0, 1, 1e-4, 1], NET.antennas)
    for unit in (1, scale):
        paths, tracker = Paths(), tracker_for(Paths(), None)
        for slot in range(0, 100, PERIOD):
            tracker.observe(slot, unit * live * paths.sounded(slot))
        forecast = tracker.forecast(95)
        results.append((abs(forecast.h.astype(complex)) / unit, forecast.error / unit**2))
    np.testing.assert_allclose(results[1][0], results[0][0], atol=0.02)
    np.testing.assert_allclose(results[1][1].sum(axis=1), results[0][1].sum(axis=1), rtol=0.5)
    assert not results[0][0][..., live == 0].any()


@pytest.mark.parametrize("shape", [(1, 1, [1]), (2, 1, [1, 1, 1]), (1, 3, [17])])
def test_any_sequence_of_soundings_leaves_a_finite_forecast(core, shape):
    subbands, tones, antennas = shape
    net, random = Network(antennas, 1, 1, "noncoherent"), np.random.default_rng(0)
    tracker, slot = ChannelTracker(net, 2, subbands, tones), 0
    for turn in range(300):
        slot += int(random.choice([-3, 0, 1, 5, 5, 5, 5, 7, 400]))
        h = gaussian(turn // 9, subbands * tones, 2, sum(antennas))
        h *= random.choice([0, 1e-9, 1, 1, 1, 1, 1, 1, 1, 1e9], h.shape[1:] if turn > 150 else 1)
        tracker.observe(slot, h)
        forecast = tracker.forecast(slot + 3)
        assert np.isfinite(forecast.h).all()
        assert (forecast.error >= 0).all()
        assert np.isfinite(forecast.error).all()


@pytest.mark.parametrize(
    ("net", "rx", "threads"), [(NET, None, 1), (GROUPED, None, 2), (NET, 2, 1)]
)
def test_a_step_gives_the_same_whether_or_not_the_channel_is_formed(core, net, rx, threads):
    tracker, solutions = trained(Paths(rx=rx, net=net)), []
    for formed in (False, True):
        controller = Controller(
            net, USERS, SUBBANDS, None, threads=threads, rx=rx, tones=TONES, max_iterations=2
        )
        for slot in (204, 205):
            forecast = tracker.forecast(slot)
            solution = controller.step(Forecast(forecast.h, forecast.error) if formed else forecast)
        assert_feasible(net, solution.precoder)
        solutions.append(solution)
    np.testing.assert_array_equal(solutions[0].precoder, solutions[1].precoder)
    np.testing.assert_array_equal(solutions[0].rates, solutions[1].rates)


def test_later_soundings_do_not_change_a_forecast():
    paths = Paths()
    tracker = trained(paths)
    expected, kept = tracker.forecast(205).h, [tracker.forecast(205) for _ in range(9)]
    for turn, forecast in enumerate(kept):
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(forecast)).h, expected)
        tracker.observe(210 + 10 * turn, paths.sounded(210 + 10 * turn))


@pytest.mark.filterwarnings("ignore:rzf uses only the middle tone")
@pytest.mark.parametrize("method", ["pricing", "rzf"])
def test_the_paced_loop_does_what_a_loop_in_python_does(method):
    paths, clock = Paths(), FakeClock(tick=10)
    arrivals = [
        [
            Sounding(slot - 2, paths.sounded(slot - 2)[:, [k]], [k])
            for k in range(USERS)
            if slot % 5 == k
        ]
        for slot in range(100, 130)
    ]
    controller = lambda: Controller(  # noqa: E731
        NET, USERS, SUBBANDS, None, method, tones=TONES, max_iterations=1, clock=clock.now
    )
    precoders = np.zeros((30, SUBBANDS, 21, USERS), np.complex64)
    settings = EngineSettings(deadline=None, method=method, max_iterations=1, clock=clock.now)
    shape = Shape(SUBBANDS, USERS, 21, tones=TONES)
    engine = Engine(NET, shape, settings, tracker_for(paths)._compiled)
    records = SlotLoop(engine, 1e-3, wait=clock.wait).play(Requests(100, arrivals), precoders)
    assert (records["iterations"] == 1).all()
    tracker, ours = tracker_for(paths), controller()
    for slot, (arrived, precoder) in enumerate(zip(arrivals, precoders, strict=True), 100):
        for sounding in arrived:
            tracker.observe(*sounding)
        np.testing.assert_array_equal(precoder, ours.step(tracker.forecast(slot)).precoder)
    assert precoders[-1].any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0.5, np.ones((40, 3, 21))), "slot must be a whole number"),
        ((0, np.ones((40, 2, 21))), r"shape \(40, 3, 21\)"),
        ((0, np.ones((4, 3, 21))), "pass first_subband"),
        ((0, np.ones((4, 3, 21)), None, 19), "from subband 19 of 20"),
        ((0, np.ones((3, 3, 21)), None, 0), r"subbands \* tones"),
        ((0, np.ones((40, 1, 21)), [3]), "from 0 to 2"),
        ((0, np.ones((40, 2, 21)), [1, 1]), "each user once"),
        ((0, np.ones((40, 1, 21)), [0.5]), "list of user numbers"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        tracker_for(Paths()).observe(*arguments)


def test_a_slot_in_which_nobody_sounds_is_allowed():
    assert tracker_for(Paths()).observe(0, None, np.array([], int)) == ()
