"""The delivered rate against the users' speed and against the sounding period."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from cobeam.text import units
from cobeam_hil.replay.engine import Report, replay
from cobeam_hil.replay.settings import Settings
from cobeam_hil.sources.source import Source
from cobeam_hil.traces.trace import DEFAULT_SLOT, Trace

_SPEEDS, _PERIODS = "3km/h,15km/h,30km/h,60km/h,120km/h", "1ms,2.5ms,5ms,10ms,20ms"
_ERRORS = ("forecast_nmse_db", "holding_nmse_db")
_FIGURES = (
    "slots",
    "delivered_sum_rate",
    "rzf_delivered_sum_rate",
    "mbit_s",
    "geometric_mean_mbit_s",
)
_OF_A_SCHEDULER = _FIGURES[3:]
_SLOTS = 600
_ITERATIONS = 2  # in a slot, which has no deadline


class Point(NamedTuple):
    """One replay of a sweep. Its `speed` is None in the sweep of the period."""

    trace: Trace
    settings: Settings
    speed: float | None = None


def untimed(played: Trace, settings: Settings, **radio: float) -> Settings:
    """For a short replay without a deadline, with these changes to the radio."""
    chosen = replace(
        settings,
        slots=min(settings.slots_for(played), len(played), _SLOTS),
        iterations=settings.iterations or _ITERATIONS,
        pace=1e-9,
        radio=settings.radio | radio,
    )
    chosen.radio_for(played)
    return chosen


def plan(
    source: Source, trace: Trace, settings: Settings, speeds: str | None, periods: str | None
) -> list[Point]:
    """From lists as typed. None stands for the default ones, where `trace` has soundings and
    there is no scheduler.

    It refuses now what a replay would refuse later. Periods that round alike are played once.
    """
    is_sounded = not settings.schedule and settings.radio_for(trace).is_sounded
    if speeds is None:
        speeds = _SPEEDS if is_sounded and source.has_speed() else ""
    elif speeds.strip() and not source.has_speed():
        raise ValueError("speeds needs a scenario or a file of paths in which something moves")
    if periods is None:
        periods = _PERIODS if is_sounded else ""

    points = []
    for speed in sorted(parsed("speeds", speeds, "m/s", units.metres_a_second)):
        moving = replace(source, speed=repr(speed)).with_network()
        points.append(Point(moving, untimed(moving, settings), speed))
    slot, seconds = trace.slot or DEFAULT_SLOT, parsed("periods", periods, "s", units.seconds)
    for slots in sorted({max(round(period / slot), 1) for period in seconds}):
        points.append(Point(trace, untimed(trace, settings, sounding_period=slots * slot)))
    return points


def parsed(name: str, typed: str, plain_unit: str, read: Callable[[str, str], float]) -> set[float]:
    return {read(name, part) for part in units.listed(name, typed, plain_unit) if part}


def sweep(report: Report, points: Sequence[Point], advance: Callable[[int], bool]) -> None:
    """Adds `speed_sweep` and `period_sweep` to a profile's report."""
    report |= {"speed_sweep": [], "period_sweep": []}
    for point in () if report["interrupted"] else points:
        result = replay(point.trace, point.settings, (), advance)
        if result["interrupted"]:
            report["interrupted"] = True
            return
        row = {key: result[key] for key in _FIGURES if key in result}
        row |= {f"baseline_{k}": result["baseline"][k] for k in _OF_A_SCHEDULER if k in result}
        row |= {key: (result["sounding"] or {}).get(key) for key in _ERRORS}
        if point.speed is None:
            period = point.settings.radio["sounding_period"]
            report["period_sweep"].append({"period_ms": 1e3 * period} | row)
        else:
            report["speed_sweep"].append({"speed_kmh": 3.6 * point.speed} | row)
