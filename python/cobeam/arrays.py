"""Array types, and checks that name the argument, what was expected and what came."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

ComplexArray = NDArray[np.complexfloating[Any, Any]]
RealArray = NDArray[np.float64]
IntArray = NDArray[np.int64]
BoolArray = NDArray[np.bool_]

_KINDS = {"biufc": "numbers", "biuf": "real numbers", "iuf": "real numbers", "iufc": "numbers"}


def counted(number: Any, noun: str) -> str:
    """As in "1 user" and "16 users"."""
    return f"{number} {noun}" if str(number) == "1" else f"{number} {noun}s"


def as_array(name: str, value: object, kinds: str = "biufc") -> NDArray[Any]:
    """`value` as an array whose dtype is one of `kinds`, without a copy."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} must have no masked entries; fill them first")
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array, got rows that differ") from None
    if array.dtype.kind not in kinds:
        came = repr(value) if array.ndim == 0 else f"dtype {array.dtype}"
        raise ValueError(f"{name} must hold {_KINDS.get(kinds, 'numbers or text')}, got {came}")
    return array


def require(name: str, array: NDArray[Any], holds: BoolArray, expected: str) -> None:
    """Names the first entry for which `holds` is false."""
    if not holds.all():
        index = np.unravel_index(np.argmin(holds), holds.shape)
        where = f" at {name}[{', '.join(map(str, index))}]" if index else ""
        raise ValueError(f"{name} must be {expected}, got {array[index]}{where}")


def non_negative(name: str, value: ArrayLike) -> RealArray:
    """A float64 copy, finite and not negative."""
    array = np.array(as_array(name, value, "biuf"), np.float64)
    require(name, array, (array >= 0) & (array < np.inf), "finite and not negative")
    return array


def native_complex(array: NDArray[Any]) -> ComplexArray:
    """C-contiguous, aligned complex64 or complex128, whichever loses nothing."""
    single = array.dtype.char in "efF"
    converted: ComplexArray = np.ascontiguousarray(array, np.complex64 if single else np.complex128)
    return converted if converted.flags.aligned else converted.copy()


def count(name: str, value: object, least: int = 1, most: int = 2**31 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise ValueError(f"{name} must be a whole number, got {value!r}")
    if not least <= int(value) <= most:
        bound = f"at least {least}" if int(value) < least else f"at most the limit of {most}"
        raise ValueError(f"{name} must be {bound}, got {value}")
    return int(value)


def quantity(name: str, value: object, *, positive: bool = False) -> float:
    """A finite number that is not negative."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 if positive else number >= 0):
            return number
    expected = "positive" if positive else "not negative"
    raise ValueError(f"{name} must be a number that is finite and {expected}, got {value!r}")


def nanoseconds(name: str, seconds: object) -> int:
    return round(min(quantity(name, seconds), 1e9) * 1e9)


def due_after(began: int, time_limit: float | None) -> int | None:
    return None if time_limit is None else began + nanoseconds("time_limit", time_limit)


def one_or_each(name: str, value: ArrayLike, length: int, of: str) -> RealArray:
    """Finite numbers that are not negative, as many as `length`."""
    array = non_negative(name, value)
    if array.shape not in ((), (length,)):
        raise ValueError(
            f"{name} must be one number or one for each of {length} {of}, got shape {array.shape}"
        )
    return np.full(length, array)


def choice(name: str, value: object, known: Collection[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"{name} must be one of {', '.join(known)}, got {value!r}")
    return value
