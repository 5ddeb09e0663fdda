"""Finds the channel among a file's arrays, however its complex values are stored."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cobeam_hil.traces.formats.stored import Region, Stored
from cobeam_hil.traces.trace import TraceError

PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"), ("real", "imaginary"))


def find_channel(
    arrays: dict[str, Stored], key: str | None, rank: int | None
) -> tuple[str, Stored]:
    """A description and the complex array. `rank` is its number of axes, if that is known."""
    if key is None:
        key = _only_candidate(arrays, rank)
    if key not in arrays and "/" in key:
        key = ",".join(name.strip().lstrip("/") for name in key.split(","))
    if key not in arrays:
        # The common stem of two arrays, such as "csi" for csi_real and csi_imag.
        pairs = [p for p in _pairs(arrays) if all(n.startswith(key) for n in p.split(","))]
        key = pairs[0] if len(pairs) == 1 else key
    names = [key] if key in arrays else [name.strip() for name in key.split(",")]
    if len(names) > 2 or not all(name in arrays for name in names):
        raise TraceError(f"there is no array {key!r}; it holds {listing(arrays)}")
    if len(names) == 2:
        return f"{names[0]} + j {names[1]}", _from_two(*(arrays[name] for name in names))
    array = arrays[key]
    if array.dtype.hasobject:
        raise TraceError(f"{key} holds Python objects (a pickle), which cobeam never loads")
    if fields := _fields(array):
        dtype = _complex_type(array.dtype[0])
        return f"{key} (real and imaginary fields)", replace(
            array, dtype=dtype, read=lambda at: _join(*map(array.read(at).__getitem__, fields))
        )
    if array.dtype.kind not in "iufc":
        raise TraceError(f"{key} must hold numbers, got {array.dtype}")
    if _has_pair(array) and len(array.shape) != (rank or 0) and (rank or len(array.shape) != 4):
        return f"{key} (last axis real and imaginary)", _from_pair(array)
    if array.dtype.kind != "c" and rank is None:
        raise TraceError(
            f"{key} of shape {array.shape} is real, so its layout is ambiguous: pass --axes, "
            "leaving out a last axis of real and imaginary parts, as in --axes slot,user,antenna"
        )
    label = key if array.dtype.kind == "c" else f"{key} (real values)"
    return label, replace(array, dtype=_complex_type(array.dtype))


def may_hold_channel(arrays: dict[str, Stored]) -> bool:
    """Whether some array is complex, or is a table of numbers that could be made so."""
    return bool(_pairs(arrays)) or any(
        array.dtype.kind == "c" or _fields(array) or sum(n > 1 for n in array.shape) > 1
        for array in arrays.values()
    )


def listing(arrays: dict[str, Stored]) -> str:
    shown = [f"{name} {array.shape} {array.dtype}" for name, array in list(arrays.items())[:20]]
    return ", ".join(shown + ["..."] * (len(arrays) > 20)) or "no arrays"


def _only_candidate(arrays: dict[str, Stored], rank: int | None) -> str:
    if len(arrays) == 1:
        return next(iter(arrays))
    several = {name: a for name, a in arrays.items() if max(a.shape, default=0) > 1}
    found = [name for name, a in several.items() if a.dtype.kind == "c" or _fields(a)]
    found += _pairs(several)
    if not found:
        found = [n for n, a in several.items() if _has_pair(a) and len(a.shape) > (rank or 2)]
    if len(found) == 1:
        return found[0]
    if found:
        options = " or ".join(f"--key {name}" for name in found[:20])
        raise TraceError(f"several arrays could be the channel: pass {options}")
    raise TraceError(
        f"no complex array: pass --key NAME or --key REAL,IMAG; it holds {listing(arrays)}"
    )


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


def _has_pair(array: Stored) -> bool:
    return array.dtype.kind in "iuf" and len(array.shape) > 1 and array.shape[-1] == 2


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


def _from_pair(array: Stored) -> Stored:
    def read(region: Region) -> NDArray[Any]:
        pairs = array.read((*region, slice(0, 2)))
        return _join(pairs[..., 0], pairs[..., 1])

    return replace(
        array,
        shape=array.shape[:-1],
        dtype=_complex_type(array.dtype),
        read=read,
        dimensions=array.dimensions[:-1],
    )
