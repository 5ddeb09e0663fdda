"""The scheduler's throughput on the reference data's rays, beside a conventional scheduler."""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import cobeam
from cobeam.arrays import ComplexArray, IntArray, RealArray
from cobeam.problem import Shape
from cobeam.realtime.link_adaptation import table_of, usual_resource_blocks
from cobeam.realtime.slot_loop import Requests
from cobeam.realtime.tracker import Sounding
from cobeam_hil.bench.figure import Figure, Plan
from cobeam_hil.bench.on_air import air_judge
from cobeam_hil.radio.downlink import NO_BLOCKS, Downlink
from cobeam_hil.radio.link_model import GAP_DB
from cobeam_hil.radio.schedule import Schedule
from cobeam_hil.replay.conventional import Conventional
from cobeam_hil.replay.plugins import PythonScheduler
from cobeam_hil.replay.settings import Plugin
from cobeam_hil.replay.totals import Throughput, geometric_mean

_SPEED, _PERIOD, _DELAY = 15, 10, 4  # km/h, and slots
_SCORED_TONES = 6
# The layers and the limits on correlation with which the conventional scheduler is tried.
_CONVENTIONAL = [(layers, limit) for layers in (16, 12, 8) for limit in (0.1, 0.15, 0.25, 0.4, 0.7)]
_PAIR_SPACING = 2  # slots: a user's partner is where that user was so long ago, which is 4 mm
_SEARCH_ITERATIONS, _SEARCH_WINDOW = 10, 100
_TOP_RATE = table_of("256qam").efficiency[-1]


def throughput(plan: Plan) -> Iterator[Figure]:
    """It needs the reference data, whose channels are ray-traced and whose judge sounds them."""
    if (air := air_judge(plan)) is None or plan.data is None:
        return
    rays = plan.data / "judge/rays/munich.npz"
    yield from _against_conventional(air, air.Air(rays, _SPEED, 64, plan.size(17, 1)), plan)
    pairs, layers = (16, 12) if not plan.quick else (2, 2)
    yield from _against_search(air, air.Air(rays, _SPEED, pairs, plan.size(4, 1)), layers, plan)


def _arrivals(radio: Any, slot: int) -> list[Sounding]:
    if slot < _DELAY:
        return []
    users, h = radio.sounding(slot - _DELAY, _PERIOD)
    return [Sounding(slot - _DELAY, h, users)] if len(users) else []


def _sinr(air: Any, noise: float, h: ComplexArray, users: IntArray, v: ComplexArray) -> RealArray:
    """By the judge, which also checks the budgets."""
    if not air.judge.is_feasible(v, air.ANTENNAS, air.POWER):
        raise ValueError("a precoder is over its budget")
    sinr: RealArray = air.judge.sinr(
        h[:, users], np.repeat(v, _SCORED_TONES, 0), air.ANTENNAS, noise
    )
    return sinr


def _against_conventional(air: Any, radio: Any, plan: Plan) -> Iterator[Figure]:
    """The first fifth of the slots, in which all are still learning, is not counted."""
    net, blocks = (
        cobeam.Network(air.ANTENNAS, air.POWER, radio.noise),
        usual_resource_blocks(radio.subbands),
    )
    shape = Shape(radio.subbands, radio.users, int(air.ANTENNAS.sum()), tones=radio.tones)
    schedule = Schedule(ack_delay=_DELAY * air.SLOT, resource_blocks=blocks)
    settings, slots = _CONVENTIONAL[: plan.size(len(_CONVENTIONAL), 1)], plan.size(2000, 30)
    kinds: list[Callable[..., Any]] = [partial(cobeam.Scheduler, deadline=None)]
    kinds += [lambda _, own=own: Conventional(net, shape, schedule, *own) for own in settings]
    plugins = (Plugin("of the benchmark", kind) for kind in kinds)
    schedulers = [
        PythonScheduler(one, net, shape, schedule.table(), layers=schedule.layers)
        for one in plugins
    ]
    downlinks = [Downlink(radio.users, schedule, air.SLOT, 0) for _ in kinds]
    totals = [Throughput(radio.users, air.SLOT) for _ in kinds]
    for slot in range(slots):
        arrivals, h = _arrivals(radio, slot), radio.channel(slot, _SCORED_TONES)
        for scheduler, downlink, total in zip(schedulers, downlinks, totals, strict=True):
            requests, sent = downlink.begin(Requests(slot, [arrivals])), NO_BLOCKS
            scheduler.take_in(requests)
            users, precoder, mcs = scheduler.checked(scheduler.step(requests))
            if len(users):
                sent = downlink.transmit(
                    slot, users, mcs, _sinr(air, radio.noise, h, users, precoder)
                )
            if slot >= slots // 5:
                total.add(sent, downlink.waiting)
    ours, *theirs = (total.summary() for total in totals)
    for name, key in {
        "the best conventional scheduler's": "geometric_mean_mbit_s",
        "the best with a perfect choice of rate": "perfect_rate_geometric_mean_mbit_s",
    }.items():
        peer = max(found[key] for found in theirs)
        yield Figure(
            f"Munich: geometric mean over {name}", ours["geometric_mean_mbit_s"] / (peer or 1)
        )
    best = max(theirs, key=lambda found: found["geometric_mean_mbit_s"])
    excess = ours["block_errors"] - schedule.target_block_errors
    yield Figure("Munich: the sum over that scheduler's", ours["mbit_s"] / (best["mbit_s"] or 1))
    yield Figure("Munich: block errors less the target", excess, -0.03, 0.03)
    yield Figure("Munich: that scheduler's block errors", best["block_errors"])
    yield Figure("Munich: the longest wait, ms", ours["longest_wait_ms"])


class _GreedySearch:
    """Adds the user who raises the weighted sum rate most, with a solve for each candidate."""

    def __init__(
        self, net: cobeam.Network, users: int, subbands: int, tones: int, layers: int
    ) -> None:
        self.tracker = cobeam.ChannelTracker(net, users, subbands, tones)
        self._controllers = [
            cobeam.Controller(
                net,
                count,
                subbands,
                None,
                tones=tones,
                max_iterations=_SEARCH_ITERATIONS,
                tolerance=0.01,
            )
            for count in range(1, layers + 1)
        ]
        self._mean, self._slots = np.ones(users), 2 * users / layers

    def step(self, slot: int) -> tuple[IntArray, ComplexArray]:
        forecast, weights = self.tracker.forecast(slot), 1 / self._mean
        best: tuple[float, list[int], Any] = (0.0, [], None)
        for controller in self._controllers:
            chosen = best[1]
            for users in ([*chosen, k] for k in range(len(weights)) if k not in chosen):
                controller.reset()
                part = cobeam.Forecast(forecast.h[:, users], forecast.error[users])
                solution = controller.step(part, weights[users])
                if (worth := weights[users] @ _carried(2**solution.rates - 1)) > best[0]:
                    best = float(worth), users, solution.precoder
            if best[1] is chosen:
                break
        return np.array(best[1]), best[2]

    def count(self, rates: RealArray) -> None:
        self._slots = min(self._slots + 1, _SEARCH_WINDOW)
        self._mean += (rates - self._mean) / self._slots


def _carried(sinr: RealArray) -> RealArray:
    """bit/s/Hz with a perfect choice of rate, from the SINR of users or of (tones, users)."""
    rates = np.log2(1 + np.atleast_2d(sinr) / 10 ** (GAP_DB / 10)).mean(axis=0)
    capped: RealArray = np.minimum(rates, _TOP_RATE)
    return capped


def _in_pairs(radio: Any) -> Any:
    """The same radio with a partner close behind each user. The two sound at different times."""
    paired = copy.copy(radio)
    paired.users = 2 * radio.users
    paired.channel = lambda slot, tones: np.stack(
        [radio.channel(slot + _PAIR_SPACING, tones), radio.channel(slot, tones)], axis=2
    ).reshape(radio.subbands * tones, paired.users, -1)
    return paired


def _against_search(air: Any, single: Any, layers: int, plan: Plan) -> Iterator[Figure]:
    """Both follow proportional fairness, and are scored with a perfect choice of rate."""
    radio, (learning, slots) = _in_pairs(single), (10, 14) if plan.quick else (150, 350)
    net, size = cobeam.Network(air.ANTENNAS, air.POWER, radio.noise), (radio.users, radio.subbands)
    scheduler = cobeam.Scheduler(net, *size, layers, radio.tones, deadline=None)
    search, totals = _GreedySearch(net, *size, radio.tones, layers), np.zeros((2, radio.users))
    together = grants = 0
    for slot in range(slots):
        for sounding in _arrivals(radio, slot):
            scheduler.observe(*sounding)
            search.tracker.observe(*sounding)
        if slot < learning:
            continue
        h, grant, rates = (
            radio.channel(slot, _SCORED_TONES),
            scheduler.step(slot),
            np.zeros_like(totals),
        )
        for own, (users, v) in zip(
            rates, [(grant.users, grant.precoder), search.step(slot)], strict=True
        ):
            own[users] = _carried(_sinr(air, radio.noise, h, users, v))
        scheduler.acknowledge(slot, rates[0, grant.users] >= grant.efficiency)
        search.count(rates[1])
        if slot - learning >= (slots - learning) // 4:
            totals += rates
            together += len(grant.users) - len(set(grant.users // 2))
            grants += len(grant.users)
    ours, theirs = map(geometric_mean, totals)
    yield Figure(
        "close pairs: geometric mean over the greedy search's", ours / theirs if theirs else 0, 0.95
    )
    yield Figure("close pairs: the fraction of blocks sent beside a partner", 2 * together / grants)
