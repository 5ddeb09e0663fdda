"""The scheduler on synthetic channels that stand still, scored in plain NumPy."""

import dataclasses
import itertools
import multiprocessing

import numpy as np
import pytest

import cobeam
from cobeam import Network, Scheduler, Status
from cobeam.realtime.link_adaptation import table_of
from support import FakeClock, assert_feasible, gaussian, true_rates

NET = Network([4] * 3, 1, 1e-2)


def channel(users, subbands=4, seed=0, spread_db=10):
    gains = 10 ** (-spread_db * np.random.default_rng(seed).random((users, 3)) / 20)
    return (gaussian(seed, subbands, users, 12) * np.repeat(gains, 4, axis=1)).astype(np.complex64)


def part_of(net, users):
    noise = net.noise[users] if net.noise.ndim else net.noise
    serving = None if net.serving is None else net.serving[users]
    return dataclasses.replace(net, noise=noise, serving=serving)


class Cell:
    """Everybody is sounded in every tenth slot. A block is decoded up to Shannon's bound."""

    def __init__(self, h, layers, net=NET, tones=1, **options):
        self.h, self.net, self.layers, self.tones, self.slot = h, net, layers, tones, 0
        options = {"deadline": None, "sounding_noise": 0} | options
        self.scheduler = Scheduler(net, h.shape[1], len(h) // tones, layers, tones, **options)
        self.present = np.arange(h.shape[1])

    def step(self, **request):
        """The grant, and what its users could have decoded."""
        if self.slot % 10 == 0:
            self.scheduler.observe(self.slot, self.h[:, self.present], self.present)
        grant, rates = self.scheduler.step(self.slot, **request), np.zeros(0)
        assert len(set(grant.users)) == len(grant.users) <= self.layers
        assert grant.precoder.shape == (len(self.h) // self.tones, 12, len(grant.users))
        if len(grant.users):
            net = part_of(self.net, grant.users)
            assert_feasible(net, grant.precoder)
            rates = true_rates(net, self.h[:, grant.users], grant.precoder.repeat(self.tones, 0))
        self.scheduler.acknowledge(self.slot, grant.efficiency <= rates)
        self.slot += 1
        return grant, rates

    def play(self, slots, **request):
        """As (slots, users): who had a layer, what it could carry, and what arrived."""
        had, could, got = np.zeros((3, slots, self.h.shape[1]))
        for row in range(slots):
            grant, rates = self.step(**request)
            had[row, grant.users], could[row, grant.users] = 1, rates
            got[row, grant.users] = grant.efficiency * (grant.efficiency <= rates)
        return had, could, got


def longest_wait(had):
    return max(np.diff(np.flatnonzero(np.r_[1, own, 1])).max() for own in had.T)


def geometric_mean(values):
    return np.exp(np.log(values).mean())


NETWORKS = {
    "coherent": NET,
    "noncoherent": Network([4] * 3, [1, 2, 0.5], 1e-2, "noncoherent"),
    "cells": Network([4] * 3, 1, 1e-2, "noncoherent", np.arange(20) % 3),
    "user-centric": Network([4] * 3, 1, 1e-2, "coherent", np.arange(20)[:, None] % 3 != [0, 1, 2]),
    "a station off": Network([4] * 3, [1, 0, 1], np.geomspace(1e-3, 1e-1, 20)),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_everybody_is_served_within_the_budgets_at_the_sinr_that_is_stated(core, name):
    cell = Cell(channel(20), 5, NETWORKS[name])
    first, rates = cell.step()  # before any acknowledgement
    assert np.log2(1 + 10 ** (first.sinr_db / 10)) == pytest.approx(rates, rel=0.05)
    had, _, got = cell.play(80)
    assert got.sum(axis=0).all()
    assert longest_wait(had) < 40


@pytest.mark.parametrize(
    ("users", "layers", "tones"), [(1, 1, 1), (3, 16, 2), (70, 6, 3), (40, 19, 1)]
)
def test_odd_sizes_are_served(core, users, layers, tones):
    h = channel(users, 3).repeat(tones, 0) + 0.01 * channel(users, 3 * tones, 1)
    assert Cell(h, layers, tones=tones).play(60)[2].sum(axis=0).all()


def test_one_layer_is_shared_in_equal_times_whatever_the_gains():
    """On a channel that stands still, that is what maximises the sum of log rates."""
    h = channel(6, spread_db=0) * np.geomspace(0.05, 1, 6, dtype=np.float32)[:, None]
    had, *_ = Cell(h, 1).play(1500)
    assert had[500:].mean(axis=0) == pytest.approx(1 / 6, abs=0.015)


def test_shares_follow_the_priorities():
    priorities = np.array([4, 2, 1, 1, 0])
    had, *_ = Cell(channel(5), 1).play(1200, priorities=priorities)
    assert had[400:].mean(axis=0) == pytest.approx(priorities / 8, abs=0.02)
    assert not had[:, 4].any()


def test_a_weak_user_of_low_priority_does_not_starve_and_one_out_of_reach_costs_nothing():
    h = channel(30)
    h[:, 0] *= 0.04
    h[:, 1] *= 1e-4
    had, _, got = Cell(h, 4).play(1500, priorities=[0.05] + [1] * 29)
    assert got[500:, 0].any() and not had[:, 1].any()
    assert had[500:].sum(axis=1).mean() > 3.9


def test_users_who_would_ruin_each_other_are_not_paired():
    h = channel(8).repeat(2, axis=1) + 0.01 * channel(16, seed=1)
    had, *_ = Cell(h, 10).play(200)
    assert not (had[:, ::2] * had[:, 1::2]).any()
    assert had.mean(axis=0) == pytest.approx(0.5, abs=0.1)


def test_it_comes_near_the_fairest_mixture_of_all_sets_of_users():
    """The bound solves every set once for equal weights, and CVXPY then mixes them in time."""
    import cvxpy as cp

    h = channel(4).repeat(2, axis=1) + 0.1 * channel(8, seed=1)
    net, sets = dataclasses.replace(NET, noise=0.1), []
    for users in (s for size in (1, 2, 3) for s in itertools.combinations(range(8), size)):
        sets.append(np.zeros(8))
        sets[-1][list(users)] = cobeam.solve(net, h[:, users]).rates
    shares = cp.Variable(len(sets), nonneg=True)
    best = cp.Problem(cp.Maximize(cp.sum(cp.log(shares @ np.array(sets)))), [cp.sum(shares) == 1])
    _, could, _ = Cell(h, 3, net).play(600)
    assert geometric_mean(could[200:].mean(axis=0)) > 0.97 * np.exp(best.solve() / 8)


def test_one_iteration_nearly_meets_many_although_the_users_change():
    """Noise matters here, so it shows whether the power prices suit each new set."""
    h, net = channel(36, 8, spread_db=30), dataclasses.replace(NET, noise=3e-3)
    few, many = (
        geometric_mean(Cell(h, 4, net, max_iterations=n).play(400)[1][100:].mean(axis=0))
        for n in (1, 20)
    )
    assert few > 0.95 * many


@pytest.mark.parametrize("table", ["64qam", "256qam"])
def test_a_grant_follows_its_table_and_its_queue(table):
    cell, known = Cell(channel(6), 3, mcs_table=table, resource_blocks=50), table_of(table)
    queues = np.array([0, 300, 0, 5000, np.inf, 0])
    for elements in (144, 96) * 5:
        grant, _ = cell.step(queues=queues, data_elements=elements)
        assert sorted(grant.users) == [1, 3, 4]
        assert grant.efficiency.tolist() == known.efficiency[grant.mcs].tolist()
        for user, mcs, bits in zip(grant.users, grant.mcs, grant.block_bits, strict=True):
            assert bits == known.block_bits(mcs, 50, elements)
            assert user == 4 or bits >= queues[user]
            assert mcs == 0 or known.block_bits(mcs - 1, 50, elements) < queues[user]
    assert cell.step(queues=np.zeros(6))[0].users.size == 0


def test_a_user_who_was_idle_gets_a_layer_soon_but_not_the_slots_that_it_missed():
    cell = Cell(channel(8), 1)
    cell.play(200)
    cell.play(1000, queues=[0] + [np.inf] * 7)
    had, *_ = cell.play(100)
    assert had[:3, 0].any() and had[:, 0].mean() < 0.3


def test_block_errors_meet_the_target():
    had, _, got = Cell(channel(20), 8, dataclasses.replace(NET, noise=0.05)).play(1000)
    assert 1 - (got[300:] > 0).sum() / had[300:].sum() == pytest.approx(0.1, abs=0.02)


def test_users_join_and_leave_without_a_restart(core):
    cell = Cell(channel(12), 3)
    assert cell.scheduler.step(-1).users.size == 0
    cell.present = np.arange(6)
    assert cell.play(50)[0].any(axis=0).tolist() == [True] * 6 + [False] * 6
    cell.scheduler.forget([0, 1, 2])
    cell.present = np.arange(3, 12)
    had, _, got = cell.play(50)
    assert got.any(axis=0).tolist() == [False] * 3 + [True] * 9
    assert longest_wait(had[:, 3:]) < 20


def test_a_user_who_falls_silent_is_dropped_and_returns():
    cell = Cell(channel(6), 3)
    cell.play(50)
    cell.present = np.arange(1, 6)
    assert not cell.play(400)[0][300:, 0].any()
    cell.present = np.arange(6)
    assert cell.play(20)[2][:, 0].any()


def test_a_new_user_does_not_inherit_the_acknowledgements_of_the_one_before():
    def schemes(acknowledges):
        scheduler, h = Scheduler(NET, 1, 4, deadline=None), 0.1 * channel(1)
        scheduler.observe(0, h)
        scheduler.step(0)
        scheduler.forget()
        scheduler.observe(1, h)
        if acknowledges:
            scheduler.acknowledge(0, [False])
        return scheduler.step(1).sinr_db

    assert schemes(True) == schemes(False)


def test_answers_may_come_one_user_at_a_time():
    def sinr_after(*answers):
        scheduler = Scheduler(NET, 2, 4, deadline=None)
        scheduler.observe(0, 0.1 * channel(2))
        scheduler.step(0)
        for decoded in answers:
            scheduler.acknowledge(0, decoded)
        return scheduler.step(1).sinr_db.tolist()

    whole = sinr_after([False, True])
    assert sinr_after([False, None], [None, True], [True, False]) == whole != sinr_after()


@pytest.mark.parametrize("threads", [1, 2])
def test_without_a_deadline_every_run_is_the_same(threads):
    first, second = (Cell(channel(20, 12), 5, threads=n).play(40) for n in (1, threads))
    np.testing.assert_allclose(first, second, rtol=0 if threads == 1 else 1e-4)


def test_a_hurried_scheduler_holds_its_users_and_sends_nobody_else_s_beams(core):
    h, clock = channel(20, 256), FakeClock(tick=10_000)
    cell = Cell(h, 4, deadline=1.7e-4, margin=0, clock=clock.now, max_iterations=1)
    cell.play(5)
    before, stale, changes = set(), [], 0
    for _ in range(60):
        grant, rates = cell.step()
        stale.append(grant.stale_subbands)
        if new := [i for i, user in enumerate(grant.users) if before and user not in before]:
            changes += 1
            silent = ~grant.precoder[:, :, new].any(axis=1)
            assert (silent.sum(axis=0) >= grant.stale_subbands - 128 * (len(before) < 4)).all()
        before = set(grant.users)
        assert rates.all()
    assert np.median(stale) > 64 and 2 < changes < 30


def test_a_grant_that_misses_the_deadline_says_so():
    clock = FakeClock(tick=10**6)
    grant, _ = Cell(channel(6), 3, deadline=1e-3, clock=clock.now).step()
    assert (
        grant.status is Status.LATE and grant.elapsed > 1e-3 and 0 < grant.choosing < grant.elapsed
    )


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_units_do_not_matter(core, scale):
    plain = Cell(channel(10), 3).play(30)[1].sum()
    net = dataclasses.replace(NET, noise=1e-2 * scale**2)
    scaled = (
        Cell(channel(10) * np.float32(scale), 3, net).play(30, priorities=[1e300] * 10)[1].sum()
    )
    assert scaled == pytest.approx(plain, rel=0.03)


def test_a_sounding_that_is_not_finite_harms_nobody(core):
    scheduler, h = Scheduler(NET, 4, 4, deadline=None), channel(4)
    h[0, 2, 0] = np.nan
    assert scheduler.observe(0, h) == (2,)
    assert sorted(scheduler.step(1).users) == [0, 1, 3]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_it_works_in_a_forked_child():
    cell = Cell(channel(10, 40), 3, threads=2)
    cell.play(3)
    child = multiprocessing.get_context("fork").Process(target=cell.play, args=[3])
    child.start()
    child.join(120)
    assert child.exitcode == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.acknowledge(7, [True]), "slot 7 has no grant"),
        (lambda s: s.acknowledge(0, [True]), "each of the 2 users of slot 0"),
        (lambda s: s.acknowledge(0, [2, 0]), "True, False or None"),
        (lambda s: s.acknowledge(0, True), "a bool for each user"),
        (lambda s: s.step(0.5), "slot must be a whole number"),
        (lambda s: s.step(1, queues=[1, 2]), r"queues must have shape \(4,\)"),
        (lambda s: s.step(1, queues=[1, np.nan, 1, 1]), r"queues\[1\]"),
        (lambda s: s.step(1, priorities=[1, -1, 1, 1]), r"priorities\[1\]"),
        (lambda s: s.step(1, data_elements=200), "data_elements"),
        (lambda s: s.forget([4]), "users must be from 0 to 3"),
        (lambda _: Scheduler(NET, 4, layers=0), "layers"),
        (lambda _: Scheduler(NET, 4, mcs_table="1024qam"), "64qam, 256qam"),
        (lambda _: Scheduler(NET, 4, target_block_errors=10), "such as 0.1"),
        (lambda _: Scheduler(NET, 4, resource_blocks=400), "resource_blocks"),
        (lambda _: Scheduler(Network([4], 0, 1), 4), "has power"),
    ],
)
def test_bad_input_is_named(call, message):
    cell = Cell(channel(4), 2)
    cell.step()
    with pytest.raises(ValueError, match=message):
        call(cell.scheduler)
    assert len(cell.step()[0].users) == 2


@pytest.mark.parametrize(("users", "hit"), [(8, range(8)), (48, range(48)), (8, [0])])
def test_throughput_is_back_within_200_slots_of_a_burst_of_lost_blocks(users, hit):
    cell = Cell(channel(users), 4)
    steady = cell.play(600)[2][300:].sum(axis=1).mean()
    for slot in range(600, 700):
        if slot % 10 == 0:
            cell.scheduler.observe(slot, cell.h)
        cell.scheduler.acknowledge(slot, ~np.isin(cell.scheduler.step(slot).users, hit))
    cell.slot = 700
    after = cell.play(200)[2][100:]
    assert after.sum(axis=1).mean() > 0.9 * steady and after.any(axis=0).all()
