"""Lays a stored array out as slots of (subbands, users, antennas)."""

import math
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from cobeam.arrays import ComplexArray
from cobeam_hil.traces.formats.request import naming_errors
from cobeam_hil.traces.formats.stored import Stored
from cobeam_hil.traces.trace import Provenance, ReaderTrace, Trace, TraceError, copy_with

# Slowest first. Stations and their antennas become one axis.
NAMES = ("slot", "subband", "user", "rx", "station", "antenna")
NATIVE = ("slot", "subband", "user", "antenna")
PART = "complex"  # an axis of the real and the imaginary part
_SYNONYMS = {"time": "slot", "snapshot": "slot", "tone": "subband", "subcarrier": "subband"}
Axes = tuple[str, ...]


def axis_name(word: str) -> str | None:
    """The axis that a label such as "Users" or "tone" means."""
    word = word.strip().lower()
    for spelling in (word, word.removesuffix("s")):
        if (name := _SYNONYMS.get(spelling, spelling)) in NAMES:
            return name
    return None


def parse_axes(text: str, presets: Collection[str] = ()) -> Axes:
    """Names between commas. Where there are `presets`, the text is for an array."""
    if not isinstance(text, str):
        raise TraceError(f'axes must be text such as "slot,user,antenna", got {text!r}')
    names = []
    for word in text.split(","):
        name = PART if presets and word.strip().lower() == PART else axis_name(word)
        if name is None:
            more = f", {PART}, or one of {', '.join(presets)}" if presets else ""
            raise TraceError(f"axes must be from {', '.join(NAMES)}{more}; got {word.strip()!r}")
        if name in names:
            raise TraceError(f"axes names {name} twice")
        names.append(name)
    return tuple(names)


def sizes(axes: Axes, shape: Sequence[int]) -> dict[str, int]:
    """The length of each of NAMES."""
    return {
        name: math.prod(n for a, n in zip(axes, shape, strict=True) if a == name) for name in NAMES
    }


def arrange(path: Path, array: Stored, axes: Axes, provenance: Provenance) -> Trace:
    """The trace of a complex array. `axes` may name extra last axes, which have length 1."""
    stored = list(array.shape)
    if array.rows_present is not None:
        if axes.count("slot") != 1 or axes.index("slot") != array.slowest:
            raise TraceError(f"it is truncated, and holds no whole slot of shape {array.shape}")
        lost = stored[array.slowest] - array.rows_present
        provenance = provenance.counting({"slots lost to a truncated file": lost})
        stored[array.slowest] = array.rows_present
    lengths = stored + [1] * (len(axes) - len(stored))
    size = sizes(axes, lengths)
    rx = (size["rx"],) if size["rx"] != 1 else ()
    shape = (size["subband"], size["user"], *rx, size["station"] * size["antenna"])
    order = sorted(range(len(axes)), key=lambda axis: NAMES.index(axes[axis]))
    timing = [axis for axis in range(len(stored)) if axes[axis] == "slot"]
    run = stored[timing[-1]] if timing else 1

    def read(start: int, stop: int) -> ComplexArray:
        parts = []
        while start < stop:
            outer, inner = divmod(start, run)
            taken = min(stop - start, run - inner)
            region = [slice(0, length) for length in stored]
            if timing:
                region[timing[0]] = slice(outer, outer + 1)
                region[timing[-1]] = slice(inner, inner + taken)
            with naming_errors(path):
                part = array.read(tuple(region))
            part = part.reshape(*part.shape, *lengths[len(stored) :])
            parts.append(part.transpose(order).reshape(taken, *shape))
            start += taken
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    trace = ReaderTrace(read, size["slot"], shape, array.dtype, provenance)
    trace.read(len(trace) - 1, len(trace))  # a file that cannot be read fails now
    if "station" in axes:
        return copy_with(trace, stations=(size["antenna"],) * size["station"])
    return trace
