"""Forecasts in ray-traced streets where users really move, by the reference data's judge."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import cobeam
from cobeam_hil.bench.figure import Figure, Plan
from cobeam_hil.bench.on_air import air_judge
from cobeam_hil.bench.tracker import DELAY, TONES

_CASES = ((30, 10), (60, 10), (10, 40), (3, 80))  # km/h, and slots between soundings
_LEARNING, _SCORED = 28, 4  # periods
_HONEST_DB = -4, 3  # of the true error over the stated


def gains(plan: Plan) -> Iterator[Figure]:
    if plan.data is None or (field := air_judge(plan, "field")) is None:
        return
    honest = []
    for speed, period in _CASES[: plan.size(4, 1)]:
        for street in ("munich", "etoile")[: plan.size(2, 1)]:
            path = plan.data / f"judge/streets/{street}.npz"
            radio = field.Field(path, speed, subbands=plan.size(68, 2))
            net = cobeam.Network(field.ANTENNAS, field.POWER, radio.noise)
            (ours, true, rzf), decibels = _play(radio, net, period, plan.size(_LEARNING, 2))
            case = f"{speed} km/h, every {period * field.SLOT * 1e3:g} ms, {street}"
            yield Figure(f"{case}: over RZF", ours / rzf)
            yield Figure(f"{case}: the true channel over RZF", true / rzf)
            honest += [_HONEST_DB[0] < own < _HONEST_DB[1] for own in decibels]
    yield Figure("users whose true error is -4 to 3 dB from the stated", float(np.mean(honest)))


def _play(radio: Any, net: cobeam.Network, period: int, learning: int) -> tuple[Any, Any]:
    """The rates on the forecast, on the true channel and of RZF; each user's error in decibels."""
    size = radio.users, radio.subbands
    tracker = cobeam.ChannelTracker(net, *size, TONES)
    controller = cobeam.Controller(net, *size, None, tones=TONES, max_iterations=2)
    held = np.zeros((radio.subbands * TONES, radio.users, net.antennas.sum()), complex)
    rates, missed, stated = np.zeros(3), np.zeros(radio.users), np.zeros(radio.users)
    for slot in range(DELAY, (learning + _SCORED) * period):
        users, sounded = radio.sounding(slot - DELAY, period)
        if len(users):
            tracker.observe(slot - DELAY, sounded[:, :, 0], users)
            held[:, users] = sounded[:, :, 0]
        forecast = tracker.forecast(slot)
        beams = controller.step(forecast).precoder
        if slot < learning * period or slot % (3 * period // 10):
            continue
        h = radio.channel(slot, TONES)[:, :, 0].astype(complex)
        best = cobeam.solve(net, h, tones=TONES, starts=1, max_iterations=20).precoder
        rates += [radio.rates(slot, v).sum() for v in (beams, best, radio.rzf(held))]
        guess = forecast.h.astype(complex)  # each tone's phase is free
        power = np.vecdot(h, h).real + np.vecdot(guess, guess).real
        missed += (power - 2 * np.abs(np.vecdot(h, guess))).mean(axis=0)
        stated += forecast.error @ net.antennas
    return rates, 10 * np.log10(missed / stated)
