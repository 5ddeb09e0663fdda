"""Traces from array files: .npy, .npz, MAT, HDF5 and NetCDF."""

from dataclasses import replace
from typing import Any

from cobeam.arrays import counted
from cobeam_hil.traces.formats import foreign
from cobeam_hil.traces.formats.arrays import layouts, native, path_file, techtile
from cobeam_hil.traces.formats.arrays.axes import PART, Axes, arrange
from cobeam_hil.traces.formats.arrays.complex_arrays import (
    Channel,
    as_complex,
    find_key,
    is_real,
    passed_over,
)
from cobeam_hil.traces.formats.arrays.containers import open_container
from cobeam_hil.traces.formats.request import Request
from cobeam_hil.traces.formats.stored import Container, Stored
from cobeam_hil.traces.trace import Provenance, Trace, TraceError


def read(request: Request) -> Trace:
    container = open_container(request.path)
    if request.axes is None:
        if native.recognises(container):
            return native.read(request, container)
        if request.key is None and path_file.recognises(container):
            return path_file.read(request, container)
        if techtile.is_rover_survey(container):
            return techtile.read_rover_survey(request, container)
        if techtile.is_paired_route(container):
            return techtile.read_paired_route(request, container)
        if request.key is None or foreign.is_raw(request.key):
            foreign.refuse_contents(container)
    orders = [] if request.axes is None else layouts.orders_of(request.axes)
    key = find_key(container, request.key, min(map(_rank, orders), default=None))
    if orders:
        (label, array, warnings), axes = _as_given(container, key, _fitting(container, key, orders))
        reason = "as given"
    else:
        label, array, warnings = as_complex(container.arrays, key, None)
        axes, reason, is_sure = layouts.guess(container, label, array)
        warnings += () if is_sure else (layouts.doubt(array, axes),)
    if request.key is None and (others := passed_over(container, key)):
        options = " or ".join(f"--key {name}" for name in others)
        warnings += (f"{key} is taken as the channel; for that in the cells, pass {options}",)
    if foreign.is_raw(key):
        warnings += (f"{key} holds {foreign.RAW_IQ}",)
    how = f"{container.format} array {label}, with axes {','.join(axes)} {reason}"
    provenance = Provenance(request.path.name, notes=(how,), warnings=warnings)
    return arrange(request.path, array, axes, provenance)


def _rank(axes: Axes) -> int:
    return len(axes) - axes.count(PART)


def _fitting(container: Container, key: str, orders: list[Axes]) -> Axes:
    """Of a preset's orders, that for this array."""
    if len(orders) == 1:
        return orders[0]
    array = container.arrays.get(key) or as_complex(container.arrays, key, None).array
    rank = len(array.shape) - (is_real(array) and 2 in array.shape)
    return layouts.order_for(orders, rank, array.cell_axes) or orders[0]


def _as_given(container: Container, key: str, given: Axes) -> tuple[Channel, Axes]:
    """The array, and its axes without that of the parts."""
    is_matlab = container.format.startswith("MAT")
    axes = tuple(name for name in given if name != PART)
    part = given.index(PART) if PART in given else None
    channel = as_complex(container.arrays, key, len(axes), part)
    array = channel.array
    if array.cell_axes == 1 and "user" not in axes and len(axes) < len(array.shape):
        is_one_short = len(axes) in (len(array.shape) - 1, _long_axes(array) - 1)
        axes = ("user", *axes) if is_one_short else axes
    if array.is_lone_cell and axes[0] == "user" and len(axes) > len(array.shape):
        axes = axes[1:]
    if is_matlab and len(array.shape) > len(axes) == _long_axes(array):
        array = _squeezed(array)
    if len(axes) < len(array.shape) or (len(axes) > len(array.shape) and not is_matlab):
        options = layouts.advice(array)
        raise TraceError(
            f"axes has {counted(len(axes), 'name')} ({','.join(axes)}), but {channel.label} has "
            f"shape {array.shape}" + (f"; try {options}" if options else "")
        )
    return channel._replace(array=array), axes


def _long_axes(array: Stored) -> int:
    return sum(length > 1 for length in array.shape)


def _squeezed(array: Stored) -> Stored:
    """MATLAB has no vectors, only matrices with an axis of length 1."""
    is_long = [length > 1 for length in array.shape]

    def read(region: tuple[slice, ...]) -> Any:
        parts = iter(region)
        values = array.read(tuple(next(parts) if long else slice(0, 1) for long in is_long))
        return values[tuple(slice(None) if long else 0 for long in is_long)]

    return replace(array, shape=tuple(length for length in array.shape if length > 1), read=read)
