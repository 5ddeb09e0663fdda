"""What following the stations' clocks gains, by the reference data's judge, and what it costs."""

import time
from collections.abc import Iterator
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

import cobeam
from cobeam_hil.bench.figure import Figure, Plan
from cobeam_hil.bench.on_air import air_judge
from cobeam_hil.bench.tracker import DELAY, TONES, Radio

_PERIOD, _LEARNING, _SCORED = 40, 15, 10  # slots between soundings and calibrations, and periods
_MAX_RATE = 7.7
_TUNED_ON = 16  # the first users of each street
_RUN = 40  # slots


def rate_and_time(plan: Plan) -> Iterator[Figure]:
    yield from _times(plan)
    if plan.data is None or (field := air_judge(plan, "field")) is None:
        return
    for street in ("munich", "etoile")[: plan.size(2, 1)]:
        rays = _held_out(plan.data / f"judge/streets/{street}.npz")
        radio = field.Field(rays, 3, subbands=plan.size(68, 2), wander=1, skew=5e-9)
        net = cobeam.Network(field.ANTENNAS, field.POWER, radio.noise)
        followed, once, multiplied, apart, rzf = _play(radio, net, plan)
        yield Figure(f"{street}: over multiplied soundings", followed / multiplied)
        yield Figure(f"{street}: over noncoherent", followed / apart)
        yield Figure(f"{street}: over RZF", followed / rzf)
        yield Figure(f"{street}: calibrated once, over noncoherent", once / apart, at_least=0.95)


def _held_out(path: Path) -> BytesIO:
    """A street without the users on whom the clocks' constants were chosen."""
    file = BytesIO()
    with np.load(path) as street:
        np.savez(file, **{name: values[_TUNED_ON:] for name, values in street.items()})
    file.seek(0)
    return file


def _play(radio: Any, net: cobeam.Network, plan: Plan) -> Any:
    """The rates of a tracker that is calibrated in every period, and only once; of coherent and
    noncoherent beams from soundings that are multiplied by the latest factors; and of RZF.
    """
    size, nets = (
        (radio.users, radio.subbands),
        (net, net, net, replace(net, cooperation="noncoherent")),
    )
    trackers = [cobeam.ChannelTracker(own, *size, TONES) for own in nets]
    controllers = [
        cobeam.Controller(own, *size, None, tones=TONES, max_rate=_MAX_RATE, max_iterations=2)
        for own in nets
    ]
    held = np.zeros((radio.subbands * TONES, radio.users, net.antennas.sum()), complex)
    first_scored, rates = plan.size(_LEARNING, 1) * _PERIOD, np.zeros(len(nets) + 1)
    for slot in range(first_scored + plan.size(_SCORED * _PERIOD, 7)):
        if slot % _PERIOD == 0:
            factors = radio.calibration(slot)
            for tracker in trackers[: 1 if slot else 2]:
                tracker.calibrate(slot, factors)
        users, sounded = radio.sounding(slot, _PERIOD)
        if len(users):
            uplink = sounded[:, :, 0]
            held[:, users] = downlink = uplink * factors[:, None]
            for tracker, h in zip(trackers, (uplink, uplink, downlink, downlink), strict=True):
                tracker.observe(slot, h, users)
        if slot < first_scored - _PERIOD:
            continue
        pairs = zip(controllers, trackers, strict=True)
        beams = [own.step(tracker.forecast(slot + DELAY)).precoder for own, tracker in pairs]
        if slot >= first_scored and slot % 7 == 0:
            rates += [radio.rates(slot + DELAY, v).sum() for v in (*beams, radio.rzf(held))]
    return rates


def _times(plan: Plan) -> Iterator[Figure]:
    """Runs of a period take turns: in phase, with a stated error, and with calibrations."""
    size = 16, plan.size(68, 2)
    radio, factors = Radio(*size, _PERIOD), np.ones((size[1] * TONES, 64), np.complex64)
    nets = radio.net, replace(radio.net, phase_error=np.full(16, np.radians(20))), radio.net
    trackers = [cobeam.ChannelTracker(net, *size, TONES) for net in nets]
    controllers = [
        cobeam.Controller(net, *size, None, tones=TONES, max_rate=_MAX_RATE, max_iterations=1)
        for net in nets
    ]
    runs = np.zeros((plan.size(40, 2), len(nets), 2))
    for run, seconds in enumerate(runs):
        slots = range(run * _RUN, (run + 1) * _RUN)
        soundings = [radio.sounding(slot) for slot in slots]
        for tracker, controller, own in zip(trackers, controllers, seconds, strict=True):
            for slot, sounding in zip(slots, soundings, strict=True):
                began = time.perf_counter()
                if tracker is trackers[-1] and slot % _PERIOD == 0:
                    tracker.calibrate(slot, factors)
                if sounding:
                    tracker.observe(slot, *sounding)
                observed = time.perf_counter()
                controller.step(tracker.forecast(slot + DELAY))
                own += observed - began, time.perf_counter() - observed
    later = runs[len(runs) // 2 - 1 :]
    learning, steps = later[..., 0].sum(axis=0), np.median(later[..., 1], axis=0)
    yield Figure("forecast and step in phase, us", 1e6 * steps[0] / _RUN)
    yield Figure("with a stated error, over that", steps[1] / steps[0], at_most=1.25)
    yield Figure("with calibrations, over that", steps[2] / steps[0], at_most=1.25)
    yield Figure("learning with calibrations, over that without", learning[2] / learning[0])
