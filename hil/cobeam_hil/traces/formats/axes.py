"""Lays a stored array out as slots of (subbands, users, antennas)."""

import math
from pathlib import Path

import numpy as np

from cobeam.arrays import ComplexArray
from cobeam_hil.traces.formats.request import naming_errors
from cobeam_hil.traces.formats.stored import Stored
from cobeam_hil.traces.trace import Provenance, ReaderTrace, Trace, TraceError, copy_with

# Slowest first. Stations and their antennas become one axis.
NAMES = ("slot", "subband", "user", "rx", "station", "antenna")
NATIVE = ("slot", "subband", "user", "antenna")
_PRESETS = {
    "sionna": "slot,user,rx,station,antenna,slot,subband",  # batch first, then time
    "quadriga": "rx,antenna,subband,slot",
}
_SYNONYMS = {"time": "slot", "snapshot": "slot", "tone": "subband", "subcarrier": "subband"}
_GUESSES = {
    1: ["antenna"],
    2: ["user,antenna", "slot,antenna", "antenna,slot"],
    3: ["slot,user,antenna", "subband,user,antenna", "slot,subband,antenna"],
    4: [",".join(NATIVE), "quadriga"],
    5: ["slot,subband,user,rx,antenna"],
    7: ["sionna"],
}


def axis_name(word: str) -> str | None:
    """The axis that a label such as "Users" or "tone" means."""
    word = word.strip().lower()
    for spelling in (word, word.removesuffix("s")):
        if (name := _SYNONYMS.get(spelling, spelling)) in NAMES:
            return name
    return None


def parse_axes(text: str) -> tuple[str, ...]:
    if not isinstance(text, str):
        raise TraceError(f'axes must be text such as "slot,user,antenna", got {text!r}')
    names = []
    for word in _PRESETS.get(text.strip().lower(), text).split(","):
        name = axis_name(word)
        if name is None:
            raise TraceError(
                f"axes must be from {', '.join(NAMES)}, or one of {', '.join(_PRESETS)}; "
                f"got {word.strip()!r}"
            )
        if name in names and text.strip().lower() not in _PRESETS:
            raise TraceError(f"axes names {name} twice")
        names.append(name)
    return tuple(names)


def implied_axes(array: Stored, matlab: bool) -> tuple[str, ...]:
    """The axes that the file names, or the native four. Anything else is ambiguous."""
    named = [axis_name(label) for label in array.dimensions]
    if named and None not in named and len(set(named)) == len(named):
        return tuple(filter(None, named))
    if len(array.shape) == 4 and not any(named):
        slots, _, users, antennas = array.shape
        # MATLAB code has other habits, so there the native order must at least be plausible.
        if not matlab or (slots > 1 and antennas >= users):
            return NATIVE
    guesses = _GUESSES.get(len(array.shape), [",".join(NATIVE)])
    raise TraceError(
        f"the axes of shape {array.shape} are ambiguous: pass "
        + " or ".join(f"--axes {guess}" for guess in guesses)
        + f", or another order of {', '.join(NAMES)}"
    )


def arrange(path: Path, array: Stored, axes: tuple[str, ...], provenance: Provenance) -> Trace:
    """The trace of a complex array. `axes` may name extra last axes, which have length 1."""
    stored = list(array.shape)
    if array.rows_present is not None:
        if axes.count("slot") != 1 or axes.index("slot") != array.slowest:
            raise TraceError(f"it is truncated, and holds no whole slot of shape {array.shape}")
        lost = stored[array.slowest] - array.rows_present
        provenance = provenance.counting({"slots lost to a truncated file": lost})
        stored[array.slowest] = array.rows_present
    lengths = stored + [1] * (len(axes) - len(stored))
    size = {
        name: math.prod(n for a, n in zip(axes, lengths, strict=True) if a == name)
        for name in NAMES
    }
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
