"""Finds the channel among a file's arrays, however its complex values are stored."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cobeam_hil.traces.formats.arrays import layouts
from cobeam_hil.traces.formats.arrays.axes import NATIVE, PART
from cobeam_hil.traces.formats.request import UnreadRecordingError
from cobeam_hil.traces.formats.stored import Container, Region, Stored
from cobeam_hil.traces.trace import TraceError

PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"), ("real", "imaginary"))
_PART_DIMENSIONS = (PART, "part", "parts", *map("".join, PART_NAMES))


class Channel(NamedTuple):
    label: str
    """Where it was found."""
    array: Stored
    warnings: tuple[str, ...] = ()


def find_channel(
    arrays: dict[str, Stored], key: str | None, rank: int | None
) -> tuple[str, Stored]:
    """A description and the complex array. `rank` is its number of axes, if that is known."""
    return as_complex(arrays, find_key(Container("", arrays), key, rank), rank)[:2]


def find_key(container: Container, key: str | None, rank: int | None) -> str:
    """The name of the array that is meant, or the names of two with a comma between."""
    arrays = container.arrays
    if key is None:
        return _only_candidate(container, rank)
    if key in arrays:
        return key
    names = [name.strip().lstrip("/") for name in key.split(",")]
    if container.format.startswith("MAT"):
        names = [name.replace("/", ".").replace("{:}", "").replace("(:)", "") for name in names]
    names = [container.links.get(name, name) for name in names]
    if len(names) <= 2 and all(name in arrays for name in names):
        return ",".join(names)
    # The common stem of two arrays, such as "csi" for csi_real and csi_imag.
    pairs = [p for p in _pairs(arrays) if all(n.startswith(names[0]) for n in p.split(","))]
    if len(names) == 1 == len(pairs):
        return pairs[0]
    cells = {name: array for name, array in arrays.items() if name.startswith(key + "{")}
    raise TraceError(
        _uneven(cells) if cells else f"there is no array {key!r}; it holds {_contents(container)}"
    )


def passed_over(container: Container, key: str) -> list[str]:
    """Complex cell arrays, which lose to a plain array where the user names neither."""
    cells = {name: array for name, array in container.arrays.items() if array.cell_axes}
    return [name for name in _complex_keys(cells) if name != key]


def as_complex(
    arrays: dict[str, Stored], key: str, rank: int | None, part: int | None = None
) -> Channel:
    """`part` is the axis of the real and imaginary parts, if the user has named one."""
    if part is not None and (key not in arrays or not is_real(arrays[key])):
        raise TraceError(f"axes names {PART}, but {key} is not one array of real numbers")
    if key not in arrays:
        real, imaginary = key.split(",")
        return Channel(f"{real} + j {imaginary}", _from_two(arrays[real], arrays[imaginary]))
    array = arrays[key]
    if array.dtype.hasobject:
        raise UnreadRecordingError(
            f"{key} holds Python objects (a pickle), which cobeam never loads: if you trust it, "
            "load it in Python, and save the channel as one array of numbers"
        )
    if fields := _fields(array):
        joined = replace(
            array,
            dtype=_complex_type(array.dtype[0]),
            read=lambda at: _join(*map(array.read(at).__getitem__, fields)),
        )
        return Channel(f"{key} (real and imaginary fields)", joined)
    if array.dtype.kind == "c":
        return Channel(key, replace(array, dtype=_complex_type(array.dtype)))
    if not is_real(array):
        raise TraceError(f"{key} must hold numbers, got {array.dtype}")
    return _from_real(key, array, rank, part)


def is_real(array: Stored) -> bool:
    return array.dtype.kind in "iuf"


def _from_real(key: str, array: Stored, rank: int | None, part: int | None) -> Channel:
    shape, last = array.shape, len(array.shape) - 1
    pairs = [axis for axis, length in enumerate(shape) if length == 2 and last > 0]
    if part is not None and part not in pairs:
        raise TraceError(f"axis {part + 1} of {key} must have length 2 to be {PART}, in {shape}")
    if part is None and rank != len(shape):
        part = _named_part(array)
    warnings: tuple[str, ...] = ()
    if part is None and pairs and (len(shape) != rank if rank else len(shape) != len(NATIVE)):
        if pairs[-1] == last or (rank == last and len(pairs) == 1):
            part = pairs[-1]
        elif rank == last:
            raise TraceError(
                f"several axes of {key}, {shape}, could be the real and imaginary parts: put the "
                f"name {PART} in --axes at the right one"
            )
        if part is not None and len(pairs) > 1:
            warnings = (
                f"the last axis of {key}, {shape}, is taken as the real and imaginary parts; if "
                f"they are another, put the name {PART} in --axes at that one",
            )
    if part is not None:
        place = "last axis" if part == last else f"axis {part + 1}"
        return Channel(f"{key} ({place} real and imaginary)", _from_pair(array, part), warnings)
    if rank is None:
        options = layouts.advice(_from_pair(array, pairs[-1]) if pairs else array)
        raise UnreadRecordingError(
            f"{key} of shape {shape} is real, so its layout is ambiguous: pass "
            + (options or "--axes")
            + (", which leaves out the axis of real and imaginary parts" if pairs else "")
        )
    return Channel(f"{key} (real values)", replace(array, dtype=_complex_type(array.dtype)))


def _named_part(array: Stored) -> int | None:
    for axis, label in enumerate(array.dimensions):
        if re.sub("[^a-z]", "", label.lower()) in _PART_DIMENSIONS and array.shape[axis] == 2:
            return axis
    return None


def may_hold_channel(arrays: dict[str, Stored]) -> bool:
    """Whether some array is complex, or is a table of numbers that could be made so."""
    return bool(_pairs(arrays)) or any(
        array.dtype.kind == "c" or _fields(array) or sum(n > 1 for n in array.shape) > 1
        for array in arrays.values()
    )


def _listing(arrays: dict[str, Stored]) -> str:
    shown = [f"{name} {array.shape} {array.dtype}" for name, array in list(arrays.items())[:20]]
    return ", ".join(shown + ["..."] * (len(arrays) > 20)) or "no arrays"


def _contents(container: Container) -> str:
    if not container.objects:
        return _listing(container.arrays)
    classes = sorted(set(container.objects))
    example = "c.fr(bandwidth, tones)" if "qd_channel" in classes else "full(H) or a property"
    return (
        f"{_listing(container.arrays)}, and MATLAB objects ({', '.join(classes)}), which cobeam "
        f"does not read: save a plain array, such as {example}"
    )


def _uneven(cells: dict[str, Stored]) -> str:
    return (
        f"the cells differ in shape or are partly empty: {_listing(cells)}. Pad them with zeros "
        "to one shape, or choose one with --key"
    )


def _only_candidate(container: Container, rank: int | None) -> str:
    """Plain variables come before the contents of cells."""
    arrays = container.arrays
    plain = {name: a for name, a in arrays.items() if not a.cell_axes and "{" not in name}
    found = _complex_keys(plain) or _complex_keys(arrays)
    if not found and len(lone := plain or arrays) == 1:
        ((name, array),) = lone.items()
        if max(array.shape, default=0) > 1 or not container.objects:
            return name
    if not found:
        real = {n: a for n, a in arrays.items() if is_real(a) and len(a.shape) > (rank or 2)}
        found = [name for name, array in real.items() if array.shape[-1] == 2]
        if rank and not found:
            found = [n for n, a in real.items() if 2 in a.shape and len(a.shape) == rank + 1]
    if len(found) == 1:
        return found[0]
    if found and all("{" in name for name in found):
        raise UnreadRecordingError(_uneven({name: arrays[name] for name in found}))
    if found:
        options = " or ".join(f"--key {name}" for name in found[:20])
        raise UnreadRecordingError(f"several arrays could be the channel: pass {options}")
    raise TraceError(
        f"no complex array: pass --key NAME or --key REAL,IMAG; it holds {_contents(container)}"
    )


def _complex_keys(arrays: dict[str, Stored]) -> list[str]:
    several = {name: a for name, a in arrays.items() if max(a.shape, default=0) > 1}
    whole = [name for name, a in several.items() if a.dtype.kind == "c" or _fields(a)]
    return whole + _pairs(several)


def _pairs(arrays: dict[str, Stored]) -> list[str]:
    """Keys for arrays such as h_re and h_im."""
    by_lower = {name.lower(): name for name in arrays}
    found = []
    for name, array in arrays.items():
        for real, imaginary in PART_NAMES:
            twin = re.sub(f"{real}$|(?<![a-z]){real}(?![a-z])", imaginary, name.lower())
            other = by_lower.get(twin, name)
            if other != name and array.dtype.kind in "iuf" and arrays[other].shape == array.shape:
                found.append(f"{name},{other}")
    return found


def _fields(array: Stored) -> tuple[str, str] | None:
    names = {name.lower(): name for name in array.dtype.names or ()}
    for real, imaginary in PART_NAMES:
        if names.keys() == {real, imaginary}:
            return names[real], names[imaginary]
    return None


def _complex_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype(np.complex64 if dtype.char in "bBhHefF" else np.complex128)


def _join(real: NDArray[Any], imaginary: NDArray[Any]) -> NDArray[Any]:
    joined = np.empty_like(real, _complex_type(np.result_type(real, imaginary)))
    joined.real, joined.imag = real, imaginary
    return joined


def _from_two(real: Stored, imaginary: Stored) -> Stored:
    if real.shape != imaginary.shape or {real.dtype.kind, imaginary.dtype.kind} - set("iuf"):
        raise TraceError(
            f"the two parts must be real and of one shape, got {real.dtype} {real.shape} "
            f"and {imaginary.dtype} {imaginary.shape}"
        )
    dtype = _complex_type(np.result_type(real.dtype, imaginary.dtype))
    return replace(real, dtype=dtype, read=lambda at: _join(real.read(at), imaginary.read(at)))


def _from_pair(array: Stored, axis: int) -> Stored:
    def read(region: Region) -> NDArray[Any]:
        pairs = array.read((*region[:axis], slice(0, 2), *region[axis:]))
        return _join(*np.moveaxis(pairs, axis, 0))

    if array.rows_present is not None and array.slowest == axis:
        raise TraceError("it is truncated, and has lost the imaginary parts")
    return replace(
        array,
        shape=array.shape[:axis] + array.shape[axis + 1 :],
        dtype=_complex_type(array.dtype),
        read=read,
        dimensions=array.dimensions[:axis] + array.dimensions[axis + 1 :],
        slowest=array.slowest - (axis < array.slowest),
        cell_axes=array.cell_axes - (axis < array.cell_axes),
    )
