"""NetCDF-3 files, and the conventions for values that NetCDF-4 shares with them."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cobeam_hil.traces.formats.arrays.numpy_files import OnDemand
from cobeam_hil.traces.formats.stored import Container, Region, Stored, mapped

# What the library leaves where nothing was written. Bytes have no such mark.
_DEFAULT_FILL = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_NUMBERS = ("_FillValue", "missing_value", "scale_factor", "add_offset")
_LIMITS = ("valid_range", "valid_min", "valid_max")


def open_classic(path: Path) -> Container:
    from scipy.io import netcdf_file

    arrays = {}
    file = OnDemand.of(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that views of its memory map outlive the file
        with netcdf_file(path, mmap=True) as dataset:
            for name, variable in dataset.variables.items():
                data = whole = variable.data
                while isinstance(whole.base, np.ndarray):
                    whole = whole.base
                offset = data.ctypes.data - whole.ctypes.data
                read = mapped(file, offset, data.shape, data.strides, data.dtype)
                plain = Stored(data.shape, data.dtype, read, variable.dimensions)
                arrays[name] = unpacked(plain, variable._attributes, is_netcdf=True)  # noqa: SLF001
    return Container("NetCDF", arrays)


def unpacked(array: Stored, attributes: Mapping[str, Any], *, is_netcdf: bool) -> Stored:
    """With NaN for what is missing or invalid, and the scale and offset applied."""
    if array.dtype.kind not in "iuf":
        return array
    stated = {name: np.ravel(attributes[name]) for name in _NUMBERS + _LIMITS if name in attributes}
    given = {name: v for name, v in stated.items() if v.size and v.dtype.kind in "iuf"}
    if is_netcdf and (fill := _DEFAULT_FILL.get(array.dtype.str[1:])) is not None:
        given.setdefault("_FillValue", np.array([fill], array.dtype))
    is_unsigned = array.dtype.kind == "i" and attributes.get("_Unsigned") in ("true", b"true")
    if not given and not is_unsigned:
        return array
    marks = [value for name in _NUMBERS[:2] for value in given.get(name, ())]
    lowest = given.get("valid_range", given.get("valid_min", [-np.inf]))[0]
    highest = given.get("valid_range", given.get("valid_max", [np.inf]))[-1]
    scale, offset = given.get("scale_factor", [1])[0], given.get("add_offset", [0])[0]
    dtype = np.result_type(array.dtype, np.float32)

    def read(region: Region) -> NDArray[Any]:
        raw = array.read(region)
        is_missing = np.isin(raw, marks)
        if is_unsigned:
            raw = raw.view(raw.dtype.str.replace("i", "u"))
        is_missing |= (raw < lowest) | (raw > highest)
        return np.asarray(np.where(is_missing, np.nan, raw.astype(dtype)) * scale + offset, dtype)

    return replace(array, dtype=dtype, read=read)
