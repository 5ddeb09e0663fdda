"""Several recordings as one network's channel."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cobeam.arrays import ComplexArray, IntArray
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


@dataclass(frozen=True)
class Link:
    """A recording, and the first user and antenna that it gives the channel of."""

    trace: Trace
    user: int
    antenna: int


def compose(source: str, links: Sequence[Link], users: int, antennas: int) -> Trace:
    """Slot k holds slot k of every link, for as long as the shortest lasts."""
    problems: Counter[str] = Counter()
    given, links = links, _aligned(links, problems)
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
    problems["recordings cut to the shortest"] = sum(len(link.trace) > slots for link in links)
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
    provenance = _merged(source, links).counting(problems)
    trace = ReaderTrace(read, slots, whole, dtype, provenance, slot=slot)
    return copy_with(trace, tones=_tones(source, given, users, antennas))


def _tones(source: str, links: Sequence[Link], users: int, antennas: int) -> Tones | None:
    """Those of the finest recording. A coarser one gives its nearest tone for each."""
    known = [tones for link in links if (tones := labels_of(link.trace).tones) is not None]
    if not known:
        return None

    def pick(counts: IntArray) -> Trace:
        picked = [replace(link, trace=pick_tones(link.trace, counts)) for link in links]
        return compose(source, picked, users, antennas)

    counts = np.max([tones.counts for tones in known], axis=0)
    return Tones(counts, pick, any(tones.grouped for tones in known), known[0].width)


def _aligned(links: Sequence[Link], problems: Counter[str]) -> list[Link]:
    """Lines up the stations that logged one user by its frame count, where they all have it."""
    aligned = []
    for link in links:
        counts = [labels_of(other.trace).frames for other in links if other.user == link.user]
        known = [frames for frames in counts if frames is not None]
        own = labels_of(link.trace).frames
        if own is not None and len(known) == len(counts):
            begin, end = max(f[0] for f in known), min(f[-1] for f in known) + 1
            if not 0 < end - begin <= 10 * len(own):
                raise TraceError(
                    f"{link.trace.provenance.source} shares too few frames with the other "
                    "recordings of its user"
                )
            wanted = np.arange(begin, end)
            latest = np.searchsorted(own, wanted, "right") - 1
            problems["missed frames, filled with the one before"] += int(
                (own[latest] < wanted).sum()
            )
            link = replace(link, trace=resample(link.trace, latest))
        aligned.append(link)
    return aligned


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
