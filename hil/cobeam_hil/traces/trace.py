"""A sequence of channels, and where it came from.

The members of `Trace` are public. The functions here are how the rest of the project uses one.
"""

import copy
import math
import operator
import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Self, SupportsIndex

import numpy as np

from cobeam import Network
from cobeam.arrays import ComplexArray, IntArray, RealArray
from cobeam.problem import DEFAULT_SLOT as DEFAULT_SLOT
from cobeam.problem import MAX_ENTRIES
from cobeam_hil.traces.radio_model import IDEAL, RadioModel

DEFAULT_SLOTS = 4000  # of a source that has no end
WALL_CLOCK = "wall"
_CHUNK_BYTES = 16 << 20

Origin = Literal["measured", "synthetic", "unknown"]


class TraceError(ValueError):
    """A file cannot be read as a trace; the message names the cause."""


@dataclass(frozen=True)
class Provenance:
    """What a report must say about its data."""

    source: str
    origin: Origin = "unknown"
    simultaneous: bool | None = None
    """Whether the users were recorded together; None if the file does not say."""
    recorded_clock: bool = False
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def noting(self, *notes: str) -> Self:
        return replace(self, notes=(*self.notes, *notes))

    def warning(self, *warnings: str) -> Self:
        """Adds those that it does not have yet."""
        return replace(self, warnings=tuple(dict.fromkeys((*self.warnings, *warnings))))

    def counting(self, problems: Mapping[str, int]) -> Self:
        """Adds a warning for each problem that occurred."""
        found = (f"{problem}: {times}" for problem, times in problems.items() if times)
        return replace(self, warnings=(*self.warnings, *found))


class Tones(NamedTuple):
    """What a source knows of the channel inside each subband."""

    counts: IntArray
    """How many tones of each subband are scored."""
    pick: Callable[[IntArray], "Trace"]
    """Given a count for each subband, the trace with that many evenly spaced rows for it."""
    grouped: bool
    """Whether a subband is a group of recorded tones. If not, every tone has a value."""


class Clock(NamedTuple):
    """When each slot was recorded."""

    seconds: RealArray
    """They never fall."""
    name: str
    """Recordings whose clocks have one name count from one instant."""

    @property
    def is_private(self) -> bool:
        """Whether it is one logger's own, so that its name leaves no doubt."""
        return self.name != WALL_CLOCK


class Labels(NamedTuple):
    """What some sources know besides the channel."""

    stations: tuple[int, ...] | None = None
    """The antennas of each."""
    station_names: tuple[str, ...] = ()
    user_names: tuple[str, ...] = ()
    frames: IntArray | None = None
    """The transmitter's count of each slot, shared by all loggers."""
    clock: Clock | None = None
    tones: Tones | None = None
    bandwidth: float | None = None
    """The hertz that its subbands cover together."""
    radio: RadioModel = IDEAL
    """How the source says that it is sounded."""
    snr: object = None
    """In dB, where the source states its noise by that, so that it holds for other budgets too."""


class Trace(ABC):
    """Channels by slot, read when asked for. ``trace[k]`` is (subbands, users, antennas).

    Users with several antennas add an rx axis after the users. `network` and `slot` (seconds) are
    None where the source does not give them. A trace can be pickled for another process of the
    same installation, which reads the same files.
    """

    _labels = Labels()

    def __init__(
        self,
        slots: int,
        shape: tuple[int, ...],
        dtype: Any,
        provenance: Provenance,
        network: Network | None = None,
        slot: float | None = None,
    ) -> None:
        if slots < 1 or 0 in shape:
            raise TraceError(f"it holds no channel: {slots} slots of shape {shape}")
        if math.prod(shape) > MAX_ENTRIES:
            raise TraceError(
                f"a slot of shape {shape} is past the limit of {MAX_ENTRIES} entries; "
                "the header or the axes are wrong"
            )
        self._slots = slots
        self.shape = shape
        self.dtype = np.dtype(dtype)
        self.provenance = provenance
        self.network = network
        self.slot = slot

    @abstractmethod
    def _read(self, start: int, stop: int) -> ComplexArray:
        """Slots of a range that is inside the trace and not empty."""

    def read(self, start: int, stop: int) -> ComplexArray:
        """Slots `start` up to `stop`, stacked on a new first axis."""
        if not 0 <= start < stop <= len(self):
            raise IndexError(f"slots {start} to {stop} are not in a trace of {len(self)}")
        return np.ascontiguousarray(self._read(start, stop), self.dtype)

    def __len__(self) -> int:
        return self._slots

    def __getitem__(self, slot: int) -> ComplexArray:
        index = operator.index(slot)
        if not -len(self) <= index < len(self):
            raise IndexError(f"slot {slot} is not in a trace of {len(self)}")
        index %= len(self)
        channel: ComplexArray = self.read(index, index + 1)[0]
        return channel

    def __iter__(self) -> Iterator[ComplexArray]:
        return (self[slot] for slot in range(len(self)))

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        if not type(self).__module__.startswith("cobeam_hil."):
            return super().__reduce_ex__(protocol)
        from cobeam_hil.traces.pickling import dumps

        return pickle.loads, (dumps(self, Trace),)

    def __repr__(self) -> str:
        return f"<Trace {self.provenance.source}: {len(self)} slots of {self.shape}>"


def network_of(trace: Trace) -> Network:
    """The trace's network, which it must have."""
    if trace.network is None:
        raise TraceError(f"{trace.provenance.source} does not describe a network")
    return trace.network


def labels_of(trace: Trace) -> Labels:
    return trace._labels  # noqa: SLF001


def copy_with(trace: Trace, **changes: Any) -> Trace:
    """The same channels with another `provenance`, `network`, `slot` or field of `Labels`."""
    labels = {name: changes.pop(name) for name in Labels._fields if name in changes}
    changed = copy.copy(trace)
    vars(changed).update(changes, _labels=labels_of(trace)._replace(**labels))
    return changed


def slots_per_chunk(trace: Trace) -> int:
    """How many slots to read at once."""
    return max(1, _CHUNK_BYTES // (math.prod(trace.shape) * trace.dtype.itemsize))


def read_chunks(trace: Trace, start: int, stop: int) -> Iterator[ComplexArray]:
    """Like `Trace.read`, in pieces of a bounded size."""
    size = slots_per_chunk(trace)
    for first in range(start, stop, size):
        yield trace.read(first, min(stop, first + size))


def read_looped(trace: Trace, start: int, stop: int) -> ComplexArray:
    """Like `Trace.read`, but a range that passes the end starts again from the beginning."""
    parts = []
    while start < stop:
        first = start % len(trace)
        parts.append(trace.read(first, min(len(trace), first + stop - start)))
        start += len(parts[-1])
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


class ReaderTrace(Trace):
    """A trace whose slots come from a function of (start, stop)."""

    def __init__(
        self,
        reader: Callable[[int, int], ComplexArray],
        slots: int,
        shape: tuple[int, ...],
        dtype: Any,
        provenance: Provenance,
        network: Network | None = None,
        slot: float | None = None,
    ) -> None:
        super().__init__(slots, shape, dtype, provenance, network, slot)
        self._reader = reader

    def _read(self, start: int, stop: int) -> ComplexArray:
        return self._reader(start, stop)


def derived(
    source: Trace, shape: tuple[int, ...], change: Callable[[ComplexArray], ComplexArray]
) -> Trace:
    """Keeps what its source knows but the tones, and reads it in pieces that suit its size."""

    def read(start: int, stop: int) -> ComplexArray:
        return np.concatenate([change(part) for part in read_chunks(source, start, stop)])

    trace = ReaderTrace(
        read, len(source), shape, source.dtype, source.provenance, source.network, source.slot
    )
    return copy_with(trace, **labels_of(source)._replace(tones=None)._asdict())


def in_memory(channels: ComplexArray, provenance: Provenance, slot: float | None = None) -> Trace:
    """A trace of an array that has slots on its first axis."""
    return ReaderTrace(
        lambda start, stop: channels[start:stop].copy(),
        len(channels),
        channels.shape[1:],
        channels.dtype,
        provenance,
        slot=slot,
    )
