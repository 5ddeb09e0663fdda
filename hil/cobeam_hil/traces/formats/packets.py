"""What the readers of packet logs share: mapping, choosing the good records, and the clock."""

import mmap
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cobeam.arrays import ComplexArray, RealArray
from cobeam_hil.traces.formats.request import naming_errors
from cobeam_hil.traces.trace import Clock, Provenance, ReaderTrace, Trace, TraceError, copy_with

TRUNCATED = "truncated last records"
CORRUPT = "corrupt records left out"
WITHOUT_CSI = "records without CSI"
OTHER_SHAPE = "records left out for another antenna or tone count"
OTHER_ANTENNAS = "records left out for coming from other antennas of the card"
OTHER_BAND = "records left out for another frequency or bandwidth"
UNREADABLE_TAIL = "bytes left out after a corrupt record"

_COUNTER_PERIOD = 2**32 * 1e-6  # seconds after which a card's count of microseconds starts again
_MAC_HEADER = 16  # bytes of an 802.11 frame, up to the end of its sender's address
_CONTROL_FRAME = 1
_SENDERS_SHOWN = 8
Bytes = NDArray[np.uint8]


WIFI_SPACING = 312.5e3  # hertz between two tones, and a quarter of that from 802.11ax on
HT_TONES = {20: 56, 40: 114}  # that a channel of so many MHz occupies


class Packet(NamedTuple):
    """Where a record's values are. The records of one trace agree in the fields after `seconds`."""

    offset: int
    length: int
    shape: Any
    seconds: float = 0.0
    sender: str = ""
    """A MAC address, or empty where the record has none."""
    band: Hashable = None
    ports: tuple[int, ...] = ()
    """The antenna that each receive chain was on, where the card switches them."""


@contextmanager
def contents(path: Path) -> Iterator[mmap.mmap]:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        yield data


def payloads(path: Path, records: Sequence[Packet]) -> Bytes:
    """A row for each of these records, which have one length."""
    with naming_errors(path), contents(path) as data:
        joined = b"".join(data[r.offset : r.offset + r.length] for r in records)
        return np.frombuffer(joined, np.uint8).reshape(len(records), records[0].length)


def sender_of(frame: bytes) -> str:
    """The second address of an 802.11 frame. Not every control frame has one."""
    if len(frame) < _MAC_HEADER or frame[0] & 3 or frame[0] >> 2 & 3 == _CONTROL_FRAME:
        return ""
    return frame[10:_MAC_HEADER].hex(":")


def usual(
    records: Sequence[Packet], problems: Counter[str], kind: str, sender: str | None = None
) -> list[Packet]:
    """The records that make one channel: of one sender, band, shape and set of antennas."""
    if not records:
        found = "".join(f"; {problem}: {n}" for problem, n in problems.items() if n)
        raise TraceError(f"it has no whole CSI record, so it is not {kind}, or is damaged{found}")
    kept = _of_one_sender(records, problems, sender)
    traits: dict[str, Callable[[Packet], Hashable]] = {
        OTHER_SHAPE: lambda record: record.shape,
        OTHER_BAND: lambda record: record.band,
        OTHER_ANTENNAS: lambda record: frozenset(record.ports),
    }
    for problem, trait in traits.items():
        commonest, times = Counter(map(trait, kept)).most_common(1)[0]
        problems[problem] += len(kept) - times
        kept = [record for record in kept if trait(record) == commonest]
    return kept


def _of_one_sender(
    records: Sequence[Packet], problems: Counter[str], wanted: str | None
) -> list[Packet]:
    counts = Counter(record.sender for record in records if record.sender)
    listed = ", ".join(f"{name} has {n}" for name, n in counts.most_common(_SENDERS_SHOWN))
    if wanted is not None:
        if not counts:
            raise TraceError("key does not apply to this log, which does not name its senders")
        if (sender := wanted.strip().lower().replace("-", ":")) not in counts:
            raise TraceError(f"key must be a sender ({listed} records), got {wanted!r}")
    elif len(counts) > 1:
        sender, times = counts.most_common(1)[0]
        problem = (
            f"of {len(counts)} senders ({listed} records) only the first is read; choose another "
            "with --key. Records left out"
        )
        problems[problem] += len(records) - times
    if len(counts) <= 1:
        return list(records)
    return [record for record in records if record.sender == sender]


def usual_step(seconds: ArrayLike) -> float | None:
    """The median time between records, if they have a clock."""
    steps = np.diff(np.asarray(seconds, float))
    steps = steps[(steps > 0) & (steps < 60)]
    return round(float(np.median(steps)), 9) or None if steps.size else None


def _running(seconds: RealArray, step: float) -> RealArray | None:
    """Times that never fall. None if the clock was set back, as where two logs were joined."""
    wraps = np.abs(np.diff(seconds) + _COUNTER_PERIOD) < 60
    seconds = seconds + _COUNTER_PERIOD * np.concatenate([[0], np.cumsum(wraps)])
    running = np.maximum.accumulate(seconds)
    return running if (running - seconds <= step).all() else None


def captured(
    path: Path,
    records: Sequence[Packet],
    decode: Callable[[int, int], ComplexArray],
    shape: tuple[int, ...],
    note: str,
    problems: Counter[str],
    clock: str | None = None,
    bandwidth: float | None = None,
) -> Trace:
    """A measured trace with a slot for each record. By default its clock is its own."""
    seconds = np.array([record.seconds for record in records])
    step = usual_step(seconds)
    provenance = Provenance(path.name, "measured", True, step is not None, (note,))
    trace = ReaderTrace(decode, len(records), shape, "F", provenance.counting(problems), slot=step)
    labelled = copy_with(trace, bandwidth=bandwidth)
    if step is None or (running := _running(seconds, step)) is None:
        return labelled
    return copy_with(labelled, clock=Clock(running, clock or str(path.resolve())))
