"""The timeline in the Trace Event format, which Perfetto and chrome://tracing open."""

from typing import Any

from cobeam_hil.profiling.phases import PhaseRecorder
from cobeam_hil.replay.engine import Report
from cobeam_hil.replay.run import STATUS_NAMES


def trace_events(report: Report, recorder: PhaseRecorder) -> dict[str, Any]:
    """A slice per slot. Kernels alternate within it, so each is drawn once, with its total."""
    timeline = recorder.timeline
    events: list[dict[str, Any]] = [
        {"ph": "M", "name": "thread_name", "pid": 1, "tid": 1, "args": {"name": "slot loop"}}
    ]

    def add(name: str, start: int, length: int, **arguments: object) -> None:
        times = {"ts": start / 1e3, "dur": length / 1e3}
        events.append({"ph": "X", "name": name, "pid": 1, "tid": 1, **times, "args": arguments})

    free = 0  # when the slot before ended
    for slot, code in enumerate(timeline["status"]):
        wake_up = timeline["wake_up"][slot]
        at = max(free, round(slot * report["slot_us"] * 1e3) + wake_up)
        free = at + timeline["compute"][slot]
        details = {
            "slot": slot,
            "wake_up_us": wake_up / 1e3,
            "iterations": timeline["iterations"][slot],
        }
        add(f"slot: {STATUS_NAMES[code]}", at, free - at, **details)
        for phase in recorder.phases[1:]:
            if (length := timeline[phase][slot]) > 0:
                add(phase, at, length)
                at += length
    metadata = {"format_version": report["format_version"], "source": report["trace"]["source"]}
    return {"traceEvents": events, "displayTimeUnit": "ns", "otherData": metadata}
