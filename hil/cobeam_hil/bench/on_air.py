"""The rate that users get from late and noisy soundings, by the reference data's judge."""

import dataclasses
import importlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

import cobeam
from cobeam_hil.bench.figure import Figure, Plan
from cobeam_hil.traces.formats import load_trace
from cobeam_hil.traces.trace import network_of

_DELAY = 4  # slots from a sounding to its first use
_RAY_FILES = ("umi", "munich")
_LEARNING, _SCORED = 14, 10  # periods
# km/h, slots between soundings, and the gain over RZF to reach.
_TARGETS = ((3, 10, 1.3), (30, 5, 1.7), (30, 10, 1.4))
_STILL = 1e-6  # km/h, since the judge divides by the speed
_HARD_CASES = {
    "120 km/h, every 5 ms": (120, 10),
    "3 km/h, every 40 ms": (3, 80),
    "30 km/h, every 40 ms": (30, 80),
    "static, every 5 ms": (_STILL, 10),
}
_LEAST_OF_HOLDING = 0.98


class _Rates(NamedTuple):
    forecasting: float
    holding: float
    rzf: float


def gains(plan: Plan) -> Iterator[Figure]:
    """It needs the reference data, whose channels come from Sionna, and runs the judge in it."""
    if plan.data is None:
        return
    if (air := air_judge(plan)) is not None:
        yield from _on_rays(air, plan.data / "judge", plan)
    if (folder := plan.data / "traces/wsr-moving-robot").exists():
        yield from _on_recording(folder, plan)


def air_judge(plan: Plan, name: str = "air") -> Any:
    """The reference data's module, or None without it."""
    if plan.data is None or not (plan.data / f"judge/{name}.py").exists():
        return None
    with patch.object(sys, "path", [str(plan.data / "judge"), *sys.path]):
        return importlib.import_module(name)


def _on_rays(air: Any, folder: Path, plan: Plan) -> Iterator[Figure]:
    def on_both_files(speed: float, period: int) -> list[_Rates]:
        radios = (
            air.Air(folder / f"rays/{name}.npz", speed, subbands=plan.size(17, 1))
            for name in _RAY_FILES
        )
        return [_play(air, radio, period, plan) for radio in radios]

    for speed, period, target in _TARGETS[: plan.size(3, 1)]:
        case = f"{speed} km/h, every {period * air.SLOT * 1e3:g} ms"
        over_rzf = [rates.forecasting / rates.rzf for rates in on_both_files(speed, period)]
        for name, gain in zip(_RAY_FILES, over_rzf, strict=True):
            yield Figure(f"{case}, {name}: over RZF", gain)
        yield Figure(f"{case}: mean over RZF", float(np.mean(over_rzf)), at_least=target)
    for case, setting in list(_HARD_CASES.items())[: plan.size(4, 0)]:
        least = min(rates.forecasting / rates.holding for rates in on_both_files(*setting))
        yield Figure(f"{case}: over holding, the worse file", least, at_least=_LEAST_OF_HOLDING)


def _controllers(
    net: cobeam.Network, users: int, subbands: int, tones: int
) -> list[cobeam.Controller]:
    """One for forecasts and one for held soundings, with one iteration a slot."""
    return [
        cobeam.Controller(net, users, subbands, None, tones=tones, max_iterations=1)
        for _ in range(2)
    ]


def _play(air: Any, radio: Any, period: int, plan: Plan) -> _Rates:
    """Scores the last part of a run no longer than the rays hold, at every age of a sounding."""
    net = cobeam.Network(air.ANTENNAS, air.POWER, radio.noise)
    size = radio.users, radio.subbands, radio.tones
    tracker, (forecasting, holding) = cobeam.ChannelTracker(net, *size), _controllers(net, *size)
    held = np.zeros((radio.subbands * radio.tones, radio.users, air.ANTENNAS.sum()), np.complex64)
    slots = int(min(plan.size(_LEARNING + _SCORED, 3) * period, radio.slots))
    first_scored, totals = slots * _LEARNING // (_LEARNING + _SCORED), np.zeros(3)
    for slot in range(_DELAY, slots):
        users, h = radio.sounding(slot - _DELAY, period)
        if len(users):
            tracker.observe(slot - _DELAY, h, users)
            held[:, users] = h
        precoders = [forecasting.step(tracker.forecast(slot)).precoder, holding.step(held).precoder]
        if slot >= first_scored and slot % (period // 10 + 1) == 0:
            totals += [radio.rates(slot, v).sum() for v in (*precoders, radio.rzf(held))]
    return _Rates(*totals)


def _on_recording(folder: Path, plan: Plan) -> Iterator[Figure]:
    """Each sounding is a recorded packet, with its own phase and timing, and is one packet late."""
    trace = load_trace(folder)
    channels, (subbands, users, _) = trace.read(0, plan.size(1500, 30)), trace.shape
    recorded = network_of(trace)
    quiet = dataclasses.replace(recorded, noise=recorded.noise / 100)
    for name, net in (("its noise", recorded), ("20 dB less noise", quiet)):
        for period in (1, 5):
            tracker, totals = cobeam.ChannelTracker(net, users, subbands), np.zeros(2)
            forecasting, holding = _controllers(net, users, subbands, 1)
            for slot in range(1, len(channels)):
                sounded = (slot - 1) // period * period
                if sounded == slot - 1:
                    tracker.observe(sounded, channels[sounded])
                solutions = (
                    forecasting.step(tracker.forecast(slot)),
                    holding.step(channels[sounded]),
                )
                totals += [cobeam.rates(net, channels[slot], s.precoder).sum() for s in solutions]
            yield Figure(
                f"WSR (measured, users apart), {name}, every {period} packets: over holding",
                totals[0] / totals[1],
                at_least=_LEAST_OF_HOLDING,
            )
