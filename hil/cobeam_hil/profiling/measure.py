"""A profiled replay, and a sweep of the deadline."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from cobeam_hil.profiling import mobility
from cobeam_hil.profiling.phases import PhaseRecorder
from cobeam_hil.replay.engine import Report, replay, slot_count
from cobeam_hil.replay.settings import Settings
from cobeam_hil.traces.trace import Trace

# A slot length is held if a smaller fraction of the slots than HELD_MISSES is late, and the rate
# is at least HELD_RATE times the rate without a deadline.
HELD_MISSES, HELD_RATE = 0.01, 0.99
SWEEP_SLOTS = 1000
_UNHURRIED_ITERATIONS = 100
_TAIL = (0, 25, 50, 75, 90, 95, 98, 99, 99.5, 99.8, 99.9, 99.95, 99.99, 100)


def work(
    trace: Trace, settings: Settings, deadlines: Sequence[float], points: Sequence[mobility.Point]
) -> int:
    """How many slots `profile` plays."""
    slots = slot_count(trace, settings)
    swept = sum(slot_count(point.trace, point.settings) for point in points)
    return slots + (len(deadlines) + bool(deadlines)) * min(slots, SWEEP_SLOTS) + swept


def profile(
    trace: Trace,
    settings: Settings,
    deadlines: Sequence[float],
    advance: Callable[[int], bool] = lambda slots: True,
    clock: Any = None,
    points: Sequence[mobility.Point] = (),
) -> tuple[Report, PhaseRecorder]:
    if len(settings.methods) != 1:
        raise ValueError(f"a profile takes one method, got {', '.join(settings.methods)}")
    recorder = PhaseRecorder(settings.radio_for(trace).is_forecast)
    report = replay(trace, replace(settings, profile=True), [recorder], advance, clock)
    total = recorder.histograms["total"]
    report["phases_us"] = {name: h.summary() for name, h in recorder.histograms.items()}
    report["latency_tail_us"] = [[percent, total.percentile(percent)] for percent in _TAIL]
    report |= {"sweep": [], "unhurried_sum_rate": None, "shortest_slot_us": None}
    if deadlines and not report["interrupted"]:
        _sweep(report, trace, settings, sorted(deadlines), advance, clock)
    mobility.sweep(report, points, advance)
    return report, recorder


def _sweep(
    report: Report,
    trace: Trace,
    settings: Settings,
    deadlines: Sequence[float],
    advance: Callable[[int], bool],
    clock: Any,
) -> None:
    """Plays the same slots at each deadline, so that only the time to compute differs."""
    short = replace(
        settings, slots=min(report["slots"], SWEEP_SLOTS), iterations=None, baseline=False
    )
    for deadline in (None, *deadlines):
        chosen = short if deadline else replace(short, iterations=_UNHURRIED_ITERATIONS)
        result = replay(trace, replace(chosen, pace=deadline or 1e-9), (), advance, clock)
        if result["interrupted"]:
            report["interrupted"] = True
            return
        if deadline is None:
            report["unhurried_sum_rate"] = result["sum_rate"]
            report["sweep_slots"] = result["slots"]
            continue
        misses = result["deadline_misses"] / result["slots"]
        held = (
            misses < HELD_MISSES and result["sum_rate"] >= HELD_RATE * report["unhurried_sum_rate"]
        )
        kept = ("slot_us", "sum_rate", "latency_us", "stale_subband_share", "iterations_per_slot")
        report["sweep"].append(
            {key: result[key] for key in kept} | {"miss_share": misses, "held": held}
        )
        if held and report["shortest_slot_us"] is None:
            report["shortest_slot_us"] = result["slot_us"]
