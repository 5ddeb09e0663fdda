"""The delivered rate against the quality of the stations' clocks, for three kinds of beams."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cobeam.network import combines_coherently
from cobeam.text import units
from cobeam_hil.profiling import mobility
from cobeam_hil.replay.engine import Report, replay
from cobeam_hil.replay.settings import Settings
from cobeam_hil.replay.tables import measure_of
from cobeam_hil.traces.radio_model import FASTEST_WALK
from cobeam_hil.traces.trace import Trace, copy_with, network_of

BEAMS = ("coherent", "noncoherent", "priced")
_CALIBRATION_PERIOD = 20e-3  # seconds, unless one is given


class ClockSweep(NamedTuple):
    field: str
    """Of `RadioModel`. The report's is that with ``_sweep``."""
    name: str
    unit: str
    usual: str
    read: Callable[[str, str], float]


SWEEPS = (
    ClockSweep(
        "phase_walk",
        "phase walk",
        "degrees in 1 s",
        "0,60,200,600",
        partial(units.degrees, most=FASTEST_WALK),
    ),
    ClockSweep("clock_offset", "oscillator offset", "ppb", "1,3,10", units.parts_per_billion),
)


class Point(NamedTuple):
    """One replay of a sweep."""

    trace: Trace
    settings: Settings
    field: str
    beams: str


def plan(trace: Trace, settings: Settings, typed: Sequence[str | None]) -> list[Point]:
    """From a list for each sweep, as typed. None stands for the usual one, where ``pricing``
    forecasts for stations in phase and there is no scheduler.
    """
    net, radio = network_of(trace), settings.radio_for(trace)
    applies = combines_coherently(net, trace.shape[1]) and settings.methods == ("pricing",)
    is_usual = applies and radio.is_forecast and not settings.schedule
    if not (applies and radio.forecast is not False) and any(
        text and text.strip() for text in typed
    ):
        raise ValueError(
            "a sweep of the clocks needs pricing, forecasts, and stations that send in phase"
        )
    exact = replace(net, phase_error=np.zeros_like(net.phase_error))
    networks = exact, replace(exact, cooperation="noncoherent"), net
    points = []
    for sweep, text in zip(SWEEPS, typed, strict=True):
        listed = sweep.usual * is_usual if text is None else text
        for value in sorted(mobility.parsed(f"{sweep.field}s", listed, "", sweep.read)):
            for beams, network in zip(BEAMS, networks, strict=True):
                played = copy_with(trace, network=network)
                clocks = {
                    sweep.field: value,
                    "calibration_period": radio.calibration_period or _CALIBRATION_PERIOD,
                    "follow_clocks": beams == "priced",
                }
                chosen = replace(mobility.untimed(played, settings, **clocks), baseline=False)
                points.append(Point(played, chosen, sweep.field, beams))
    return points


def sweep(report: Report, points: Sequence[Point], advance: Callable[[int], bool]) -> None:
    """Adds the sweeps to a profile's report: a row for each value, with each kind's rate."""
    report |= {f"{own.field}_sweep": [] for own in SWEEPS}
    row: Report = {}
    for trace, settings, field, beams in () if report["interrupted"] else points:
        result = replay(trace, settings, (), advance)
        if result["interrupted"]:
            report["interrupted"] = True
            return
        row[beams] = result[measure_of(result).delivered]
        if len(row) == len(BEAMS):
            report[f"{field}_sweep"].append({field: settings.radio[field]} | row)
            row = {}
