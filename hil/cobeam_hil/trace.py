"""A sequence of channels, and where it came from."""

import copy
import operator
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from cobeam import Network
from cobeam._arrays import ComplexArray

Origin = Literal["measured", "synthetic", "unknown"]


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
        return replace(self, warnings=(*self.warnings, *warnings))


class Trace(ABC):
    """Channels by slot, read when asked for. ``trace[k]`` is (subbands, users, antennas).

    `network` and `slot` (seconds) are None where the source does not give them.
    """

    def __init__(
        self,
        slots: int,
        shape: tuple[int, ...],
        dtype: Any,
        provenance: Provenance,
        network: Network | None = None,
        slot: float | None = None,
    ) -> None:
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

    def __repr__(self) -> str:
        return f"<Trace {self.provenance.source}: {len(self)} slots of {self.shape}>"

    def _with(self, **attributes: object) -> Self:
        changed = copy.copy(self)
        vars(changed).update(attributes)
        return changed

    def _looped(self, start: int, stop: int) -> ComplexArray:
        """Like `read`, but a range that passes the end starts again from the beginning."""
        parts = []
        while start < stop:
            first = start % len(self)
            parts.append(self.read(first, min(len(self), first + stop - start)))
            start += len(parts[-1])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


class ArrayTrace(Trace):
    """Channels that are already in memory, with slots on the first axis."""

    def __init__(self, channels: ComplexArray, provenance: Provenance, **known: Any) -> None:
        super().__init__(len(channels), channels.shape[1:], channels.dtype, provenance, **known)
        self._channels = channels

    def _read(self, start: int, stop: int) -> ComplexArray:
        return self._channels[start:stop].copy()
