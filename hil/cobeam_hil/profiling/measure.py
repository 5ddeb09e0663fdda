"""A profiled replay, and a sweep of the deadline."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from cobeam_hil.profiling import clocks, mobility
from cobeam_hil.profiling.phases import PhaseRecorder
from cobeam_hil.replay.engine import Report, replay
from cobeam_hil.replay.outputs import of_the_first
from cobeam_hil.replay.settings import Settings
from cobeam_hil.replay.tables import measure_of
from cobeam_hil.traces.trace import Trace

# A slot length is held if a smaller fraction of the slots than HELD_MISSES is late, and the rate
# keeps a fraction of what it is without a deadline. For a scheduler that is less, since the blocks
# that are lost differ from run to run by about 1%.
HELD_MISSES, _HELD_RATE, _HELD_THROUGHPUT = 0.01, 0.99, 0.97
SWEEP_SLOTS = 1000
_UNHURRIED_ITERATIONS, _UNHURRIED_SCHEDULER = 100, 8
_OF_A_DEADLINE = (
    *("slot_us", "sum_rate", "mbit_s", "geometric_mean_mbit_s"),
    *("latency_us", "stale_subband_share", "iterations_per_slot"),
)
_TAIL = (0, 25, 50, 75, 90, 95, 98, 99, 99.5, 99.8, 99.9, 99.95, 99.99, 100)


def held_fraction(report: Report) -> float:
    return _HELD_THROUGHPUT if "schedule" in report else _HELD_RATE


def work(
    trace: Trace,
    settings: Settings,
    deadlines: Sequence[float],
    points: Sequence[mobility.Point | clocks.Point],
) -> int:
    """How many slots `profile` plays."""
    slots = settings.slots_for(trace)
    swept = sum(point.settings.slots_for(point.trace) for point in points)
    return slots + (len(deadlines) + bool(deadlines)) * min(slots, SWEEP_SLOTS) + swept


def profile(
    trace: Trace,
    settings: Settings,
    deadlines: Sequence[float],
    advance: Callable[[int], bool] = lambda slots: True,
    clock: Any = None,
    points: Sequence[mobility.Point] = (),
    clock_points: Sequence[clocks.Point] = (),
) -> tuple[Report, PhaseRecorder]:
    if len(settings.methods) != 1:
        raise ValueError(f"a profile takes one method, got {', '.join(map(str, settings.methods))}")
    recorder = PhaseRecorder(settings, settings.radio_for(trace).is_forecast)
    report = replay(
        trace, replace(settings, profile=True), [of_the_first(recorder)], advance, clock
    )
    total = recorder.histograms["total"]
    report["phases_us"] = {name: h.summary() for name, h in recorder.histograms.items()}
    report["latency_tail_us"] = [[percent, total.percentile(percent)] for percent in _TAIL]
    report |= {"sweep": [], f"unhurried_{measure_of(report).key}": None, "shortest_slot_us": None}
    if deadlines and not report["interrupted"]:
        _sweep(report, trace, settings, sorted(deadlines), advance, clock)
    mobility.sweep(report, points, advance)
    clocks.sweep(report, clock_points, advance)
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
    key, most = (
        measure_of(report).key,
        _UNHURRIED_SCHEDULER if settings.schedule else _UNHURRIED_ITERATIONS,
    )
    for deadline in (None, *deadlines):
        chosen = short if deadline else replace(short, iterations=most)
        result = replay(trace, replace(chosen, pace=deadline or 1e-9), (), advance, clock)
        if result["interrupted"]:
            report["interrupted"] = True
            return
        if deadline is None:
            report[f"unhurried_{key}"] = result[key]
            report["sweep_slots"] = result["slots"]
            continue
        misses = result["deadline_misses"] / max(result["downlink_slots"], 1)
        held = (
            misses < HELD_MISSES
            and result[key] >= held_fraction(report) * report[f"unhurried_{key}"]
        )
        report["sweep"].append(
            {k: result[k] for k in _OF_A_DEADLINE if k in result}
            | {"miss_share": misses, "held": held}
        )
        if held and report["shortest_slot_us"] is None:
            report["shortest_slot_us"] = result["slot_us"]
