"""An array in a file, of which a part can be read without holding the rest in memory."""

import math
import mmap
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from cobeam_hil.traces.trace import TraceError

Region = tuple[slice, ...]
_WINDOW = 16 << 20  # bytes of a file that are resident at once


@dataclass(frozen=True)
class Stored:
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Region], NDArray[Any]]
    """Takes a slice per axis."""
    dimensions: tuple[str, ...] = ()
    """The axes' names, where the file has them."""
    rows_present: int | None = None
    """How much of the slowest axis a truncated file still holds."""
    slowest: int = 0
    cell_axes: int = 0
    """How many of the first axes are those of a MATLAB cell or struct array."""
    is_lone_cell: bool = False
    """Whether it is the only element of a MATLAB cell array, which then adds no axis."""

    @classmethod
    def of(cls, array: NDArray[Any]) -> "Stored":
        return cls(array.shape, array.dtype, lambda region: array[region].copy())

    def whole(self) -> NDArray[Any]:
        if math.prod(self.shape) * self.dtype.itemsize > 1 << 30:
            raise TraceError(f"an array claims the absurd shape {self.shape}")
        return self.read(tuple(slice(0, length) for length in self.shape))


@dataclass(frozen=True)
class Container:
    format: str
    arrays: dict[str, Stored]
    attributes: dict[str, Any] = field(default_factory=dict)
    objects: tuple[str, ...] = ()
    """The classes of MATLAB variables that are not arrays."""
    links: dict[str, str] = field(default_factory=dict)
    """Further names of the arrays."""


def mapped(
    file: Callable[[], IO[bytes]],
    offset: int,
    shape: tuple[int, ...],
    strides: tuple[int, ...],
    dtype: np.dtype[Any],
) -> Callable[[Region], NDArray[Any]]:
    """Reads through a memory map, giving its pages back as it goes."""

    def read(region: Region) -> NDArray[Any]:
        bounds = [part.indices(length)[:2] for part, length in zip(region, shape, strict=True)]
        size = tuple(stop - start for start, stop in bounds)
        first = offset + sum(start * s for (start, _), s in zip(bounds, strides, strict=True))
        pages = mmap.mmap(file().fileno(), 0, access=mmap.ACCESS_READ)
        view: NDArray[Any] = np.ndarray(size, dtype, pages, first, strides)
        result = np.empty_like(view)
        _copy(view, result, pages)
        return result

    return read


def _copy(source: NDArray[Any], to: NDArray[Any], pages: mmap.mmap) -> None:
    spans = [(length - 1) * step for length, step in zip(source.shape, source.strides, strict=True)]
    if sum(spans) <= _WINDOW:
        to[...] = source
        pages.madvise(mmap.MADV_DONTNEED)
        return
    axis = spans.index(max(spans))
    for part, place in zip(
        np.array_split(source, 2, axis), np.array_split(to, 2, axis), strict=True
    ):
        _copy(part, place, pages)
