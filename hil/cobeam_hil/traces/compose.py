"""Several recordings as one network's channel."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cobeam.arrays import ComplexArray, IntArray
from cobeam_hil.traces.align import align
from cobeam_hil.traces.reshape import resample
from cobeam_hil.traces.tones import pick_tones
from cobeam_hil.traces.trace import (
    Origin,
    Provenance,
    ReaderTrace,
    Tones,
    Trace,
    TraceError,
    copy_with,
    labels_of,
)

_SAME_PACE = 1.1  # the ratio of two logs' slots up to which each record is taken as a slot


@dataclass(frozen=True)
class Link:
    """A recording, and the first user and antenna that it gives the channel of."""

    trace: Trace
    user: int
    antenna: int


def compose(
    source: str, links: Sequence[Link], users: int, antennas: int, simultaneous: bool = False
) -> Trace:
    """A slot holds the same instant of every link, for as long as the shortest lasts.

    The recordings of a user are of one time. With `simultaneous`, those of all users are.
    """
    problems: Counter[str] = Counter()
    notes: list[str] = []
    given, links = links, _aligned(links, simultaneous, problems, notes)
    first = links[0].trace
    covered = np.zeros((users, antennas), int)
    for link in links:
        shape = link.trace.shape
        if (shape[0], *shape[2:-1]) != (first.shape[0], *first.shape[2:-1]):
            raise TraceError(
                f"{first.provenance.source} has slots of {first.shape} but "
                f"{link.trace.provenance.source} of {shape}; match them with subbands and rx"
            )
        covered[link.user : link.user + shape[1], link.antenna : link.antenna + shape[-1]] += 1
    if covered.max() > 1:
        user, antenna = np.argwhere(covered > 1)[0]
        raise TraceError(f"two recordings give the channel of user {user} and antenna {antenna}")
    problems["user and antenna pairs without a recording, taken as zero"] = int(
        (covered == 0).sum()
    )
    slots = min(len(link.trace) for link in links)
    shortest = min(zip(links, given, strict=True), key=lambda pair: [len(p.trace) for p in pair])[1]
    cut = f"recordings cut to the shortest, the {slots} slots of {shortest.trace.provenance.source}"
    problems[cut] = sum(len(link.trace) > slots for link in links)
    whole = (first.shape[0], users, *first.shape[2:-1], antennas)
    dtype = np.result_type(*(link.trace.dtype for link in links))

    def read(start: int, stop: int) -> ComplexArray:
        h = np.zeros((stop - start, *whole), dtype)
        for link in links:
            part = link.trace.read(start, stop)
            rows = slice(link.user, link.user + part.shape[2])
            h[:, :, rows, ..., link.antenna : link.antenna + part.shape[-1]] = part
        return h

    steps = [link.trace.slot for link in links if link.trace.slot]
    slot = float(np.median(steps)) if len(steps) == len(links) else None
    provenance = _merged(source, links).noting(*dict.fromkeys(notes)).counting(problems)
    trace = ReaderTrace(read, slots, whole, dtype, provenance, slot=slot)
    widths = [width for link in given if (width := labels_of(link.trace).bandwidth)]
    tones = _tones(source, given, users, antennas, simultaneous)
    return copy_with(trace, tones=tones, bandwidth=min(widths, default=None))


def _tones(
    source: str, links: Sequence[Link], users: int, antennas: int, simultaneous: bool
) -> Tones | None:
    """Those of the finest recording. A coarser one gives its nearest tone for each."""
    known = [tones for link in links if (tones := labels_of(link.trace).tones) is not None]
    if not known:
        return None

    def pick(counts: IntArray) -> Trace:
        picked = [replace(link, trace=pick_tones(link.trace, counts)) for link in links]
        return compose(source, picked, users, antennas, simultaneous)

    counts = np.max([tones.counts for tones in known], axis=0)
    return Tones(counts, pick, any(tones.grouped for tones in known))


def _aligned(
    links: Sequence[Link], simultaneous: bool, problems: Counter[str], notes: list[str]
) -> list[Link]:
    traces = [link.trace for link in links]
    clocks = [labels_of(trace).clock for trace in traces]
    # Several senders in one log are of one time too.
    in_one_log = all(c and c.is_private and clocks[0] and c.name == clocks[0].name for c in clocks)
    groups = defaultdict(list)
    for index, link in enumerate(links):
        groups[0 if simultaneous or in_one_log else link.user].append(index)
    for group in groups.values():
        members = [traces[index] for index in group]
        # A frame count is one sender's own.
        if len({links[index].user for index in group}) > 1:
            members = [copy_with(trace, frames=None) for trace in members]
        if len(group) > 1 and (found := align(members, problems)):
            notes.append(found.note)
            for index, trace, slots in zip(group, members, found.slots, strict=True):
                traces[index] = copy_with(resample(trace, slots), slot=found.step or trace.slot)
    traces = _at_one_pace(traces, notes)
    return [replace(link, trace=trace) for link, trace in zip(links, traces, strict=True)]


def _at_one_pace(traces: list[Trace], notes: list[str]) -> list[Trace]:
    """Logs of different packet rates repeat their slots, to last as long as they did."""
    steps = [trace.slot for trace in traces if trace.slot and trace.provenance.recorded_clock]
    if len(steps) < len(traces) or max(steps) <= _SAME_PACE * min(steps):
        return traces
    step = min(steps)
    notes.append(f"slower logs repeat their slots, to keep the fastest one's {step * 1e3:.3g} ms")
    duration = min(len(trace) * own for trace, own in zip(traces, steps, strict=True))
    paced = []
    for trace, own in zip(traces, steps, strict=True):
        if own > _SAME_PACE * step:
            wanted = min(len(trace) * own, 2 * duration) / step  # the rest is cut anyway
            trace = resample(trace, (np.arange(int(wanted)) * step / own).astype(np.int64))
        paced.append(copy_with(trace, slot=step))
    return paced


def _merged(source: str, links: Sequence[Link]) -> Provenance:
    parts = [link.trace.provenance for link in links]
    origins = {part.origin for part in parts}
    origin: Origin = next(iter(origins)) if len(origins) == 1 else "unknown"
    together = {part.simultaneous for part in parts}
    apart = len({link.user for link in links}) > 1
    warnings: Counter[str] = Counter()
    uncounted = []
    for part in parts:
        for warning in part.warnings:
            problem, _, times = warning.rpartition(": ")
            if times.isdecimal():
                warnings[problem] += int(times)
            else:
                uncounted.append(f"in {part.source}, {warning}")
    return Provenance(
        source,
        origin,
        simultaneous=False if False in together else None if apart or None in together else True,
        recorded_clock=all(part.recorded_clock for part in parts),
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        warnings=tuple(dict.fromkeys(uncounted)),
    ).counting(warnings)
