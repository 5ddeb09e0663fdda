"""What the readers of packet logs share: mapping, choosing the good records, and the clock."""

import mmap
import tempfile
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cobeam.extras import need
from cobeam_hil.traces.trace import Provenance, TraceError

TRUNCATED = "truncated last records"
CORRUPT = "corrupt records left out"
OTHER_SHAPE = "records left out for another antenna or tone count"
UNREADABLE_TAIL = "bytes left out after a corrupt record"


class Packet(NamedTuple):
    offset: int
    length: int
    shape: Hashable
    seconds: float = 0.0


@contextmanager
def contents(path: Path) -> Iterator[mmap.mmap]:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        yield data


def usual_shape(packets: Sequence[Packet], problems: Counter[str], kind: str) -> list[Packet]:
    """The packets that have the commonest shape."""
    if not packets:
        found = "".join(f"; {problem}: {n}" for problem, n in problems.items() if n)
        raise TraceError(f"corrupt, or not {kind}: it has no whole CSI record{found}")
    shape, _ = Counter(packet.shape for packet in packets).most_common(1)[0]
    kept = [packet for packet in packets if packet.shape == shape]
    problems[OTHER_SHAPE] += len(packets) - len(kept)
    return kept


def usual_step(seconds: ArrayLike) -> float | None:
    """The median time between records, if they have a clock."""
    steps = np.diff(np.asarray(seconds, float))
    steps = steps[(steps > 0) & (steps < 60)]
    return round(float(np.median(steps)), 9) or None if steps.size else None


def captured(path: Path, note: str, step: float | None, problems: Counter[str]) -> Provenance:
    provenance = Provenance(path.name, "measured", True, step is not None, (note,))
    return provenance.counting(problems)


def csiread() -> Any:
    return need("csiread", "traces", "reading Wi-Fi captures")


@contextmanager
def as_file(records: Iterable[bytes]) -> Iterator[str]:
    """A file of records that have been checked: csiread trusts every length that it reads."""
    with tempfile.NamedTemporaryFile() as file:
        file.writelines(records)
        file.flush()
        yield file.name
