"""The timeline in the Trace Event format, which Perfetto and chrome://tracing open."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from cobeam_hil.profiling.phases import PhaseRecorder
from cobeam_hil.replay.engine import Report
from cobeam_hil.replay.run import STATUS_NAMES


class Slice(NamedTuple):
    """One slot. Times are nanoseconds."""

    status: str
    phases: dict[str, int]
    length: int
    wake_up: int = 0
    details: dict[str, Any] | None = None


def slices_of(recorder: PhaseRecorder) -> Iterator[Slice]:
    """Kernels alternate within a slot, so each is drawn once, with its total."""
    timeline = recorder.timeline
    for slot, (code, wake_up) in enumerate(
        zip(timeline["status"], timeline["wake_up"], strict=True)
    ):
        phases = {phase: timeline[phase][slot] for phase in recorder.phases[1:]}
        details = {"wake_up_us": wake_up / 1e3, "iterations": timeline["iterations"][slot]}
        yield Slice(STATUS_NAMES[code], phases, timeline["compute"][slot], wake_up, details)


def trace_events(report: Report, slots: Iterable[Slice]) -> dict[str, Any]:
    events: list[dict[str, Any]] = [
        {"ph": "M", "name": "thread_name", "pid": 1, "tid": 1, "args": {"name": "slot loop"}}
    ]

    def add(name: str, start: int, length: int, **arguments: object) -> None:
        times = {"ts": start / 1e3, "dur": length / 1e3}
        events.append({"ph": "X", "name": name, "pid": 1, "tid": 1, **times, "args": arguments})

    free = 0  # when the slot before ended
    for slot, (status, phases, length, wake_up, details) in enumerate(slots):
        at = max(free, round(slot * report["slot_us"] * 1e3) + wake_up)
        free = at + length
        add(f"slot: {status}", at, length, slot=slot, **details or {})
        for phase, taken in phases.items():
            if taken > 0:
                add(phase, at, taken)
                at += taken
    metadata = {"format_version": report["format_version"], "source": report["trace"]["source"]}
    return {"traceEvents": events, "displayTimeUnit": "ns", "otherData": metadata}
