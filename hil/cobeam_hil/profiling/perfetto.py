"""The timeline in the Trace Event format, which Perfetto and chrome://tracing open."""

from typing import Any

from cobeam_hil.profiling.phases import PhaseRecorder
from cobeam_hil.replay.engine import Report
from cobeam_hil.replay.totals import STATUS_NAMES


def trace_events(report: Report, recorder: PhaseRecorder) -> dict[str, Any]:
    """Kernels alternate within a slot, so each is drawn once, with its total."""
    events: list[dict[str, Any]] = [
        {"ph": "M", "name": "thread_name", "pid": 1, "tid": 1, "args": {"name": "slot loop"}}
    ]

    def add(name: str, start: int, length: int, **arguments: object) -> None:
        times = {"ts": start / 1e3, "dur": length / 1e3}
        events.append({"ph": "X", "name": name, "pid": 1, "tid": 1, **times, "args": arguments})

    timeline, free = recorder.timeline, 0  # when the slot before ended
    for slot, (status, wake_up) in enumerate(
        zip(timeline["status"], timeline["wake_up"], strict=True)
    ):
        at = max(free, round(slot * report["slot_us"] * 1e3) + wake_up)
        free = at + timeline["compute"][slot]
        details = {
            "slot": slot,
            "wake_up_us": wake_up / 1e3,
            "iterations": timeline["iterations"][slot],
        }
        add(f"slot: {STATUS_NAMES[status]}", at, free - at, **details)
        for phase in recorder.phases[1:]:
            if (taken := timeline[phase][slot]) > 0:
                add(phase, at, taken)
                at += taken
    metadata = {"format_version": report["format_version"], "source": report["trace"]["source"]}
    return {"traceEvents": events, "displayTimeUnit": "ns", "otherData": metadata}
