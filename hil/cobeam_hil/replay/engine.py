"""The replay: methods and their baseline on the same slots, and the report of that."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from typing import Any

from cobeam import INSTRUCTION_SET
from cobeam.edge.client.connection import Connection
from cobeam.realtime.slot_loop import host_misses, pinned
from cobeam_hil.radio.link_model import FALL_DB, GAP_DB
from cobeam_hil.replay.baselines import PERFECT, RZF, baseline_runs, summary_of
from cobeam_hil.replay.capacity import capacity
from cobeam_hil.replay.entrants import Entrants
from cobeam_hil.replay.playback import Advance, Playback
from cobeam_hil.replay.run import Run
from cobeam_hil.replay.settings import Settings
from cobeam_hil.replay.totals import Batch
from cobeam_hil.replay.wording import NOTABLY_STALE
from cobeam_hil.traces.summary import summarise
from cobeam_hil.traces.trace import Trace, copy_with, labels_of

REPORT_VERSION = 1
Report = dict[str, Any]
Observer = Callable[[Batch], None]
_UNKNOWN_WIDTH = (
    "it does not say how wide its carrier is, so the Mbit/s are for an assumed width; state the "
    "real one with --bandwidth or --resource-blocks"
)
_HOST_SECONDS = 2  # for which an empty loop takes turns with the methods


def replay(
    trace: Trace,
    settings: Settings,
    observers: Sequence[Observer] = (),
    advance: Advance = lambda slots: True,
    clock: Any = None,
) -> Report:
    """`clock` has `now` and `wait`, and replaces the monotonic one in tests."""
    if settings.schedule:
        if not (settings.schedule.resource_blocks or labels_of(trace).bandwidth):
            trace = copy_with(trace, provenance=trace.provenance.warning(_UNKNOWN_WIDTH))
        max_rate = settings.radio_for(trace).max_rate
        settings = replace(
            settings, schedule=settings.schedule.on(trace, max_rate, settings.fair_window)
        )
    playback, period = Playback(trace, settings), settings.period_for(trace)
    # With an injected clock the host plays no part, and without a deadline it loses no slot.
    probes_host = settings.baseline and clock is None and settings.iterations is None
    host = {"host_slots": 0, "host_misses": 0}

    def between_batches(slots: int) -> bool:
        if probes_host and host["host_slots"] * period < _HOST_SECONDS:
            host["host_slots"] += slots
            host["host_misses"] += host_misses(slots, period, settings.spin)
        return advance(slots)

    with ExitStack() as stack:
        connection = None
        if settings.connect:
            connection = Connection(settings.connect, settings.keys, spin=settings.spin)
            stack.enter_context(closing(connection))
        runs = [
            Run(own, trace, settings)
            for own in Entrants(trace, settings, clock).compared(connection)
        ]
        baselines = baseline_runs(trace, settings, advance) if settings.baseline else []
        stack.enter_context(pinned(settings.cpu))
        for batch in playback.batches([*runs, *baselines], between_batches):
            for observe in observers if batch.method not in (RZF, PERFECT) else ():
                observe(batch)

    summaries = [run.summary() for run in runs]
    for run, summary in zip(runs, summaries, strict=True):
        if probes_host and run.entrant.compiled and summary["stale_subband_share"] > NOTABLY_STALE:
            summary |= capacity(trace, settings, run.entrant.compiled)
    baseline = summary_of(baselines) if baselines else None
    return _report(trace, settings, playback, runs[0], summaries, baseline) | host


def _report(
    trace: Trace,
    settings: Settings,
    playback: Playback,
    first: Run,
    summaries: list[Report],
    baseline: Report | None,
) -> Report:
    done, radio = first.totals.slots, playback.radio
    problems = {"slots that are not finite, left out of the rates": done - first.totals.scored}
    provenance = trace.provenance.counting(problems)
    if done > len(trace):
        provenance = provenance.noting(f"the trace's {len(trace)} slots are looped")
    if sounding := playback.estimator.summary():
        for summary in summaries:
            summary.setdefault("forecast_nmse_db", sounding["forecast_nmse_db"])
        sounding["forecast_nmse_db"] = (
            summaries[0]["forecast_nmse_db"] if radio.is_forecast else None
        )
    report = {
        "format_version": REPORT_VERSION,
        "slots": done,
        "slot_us": settings.period_for(trace) * 1e6,
        **summaries[0],
        "methods": summaries,
        "baseline": baseline,
        "scored_tones": playback.scorer.every_tone.shape[0],
        "grouped": playback.scorer.is_grouped,
        "air": asdict(radio) | {"forecast": radio.is_forecast},
        "sounding": sounding,
        "interrupted": done < settings.slots_for(trace),
        "trace": summarise(copy_with(trace, provenance=provenance)),
        "settings": settings.as_json(),
        "instruction_set": INSTRUCTION_SET,
    }
    if settings.schedule:
        link_model = {"gap_db": GAP_DB, "fall_db": FALL_DB}
        return report | {"schedule": settings.schedule.as_json(trace), "link_model": link_model}
    return report | {
        f"rzf_{key}": baseline and baseline[key] for key in ("sum_rate", "delivered_sum_rate")
    }
