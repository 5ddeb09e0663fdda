"""The variables of a MAT file, with their axes in MATLAB's order.

A struct's fields are named "struct.field". The elements of a cell or struct array are stacked on
new first axes where they have one shape, and are named "cell{1}" and so on where they do not.
"""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cobeam_hil.traces.formats.arrays import hdf5
from cobeam_hil.traces.formats.arrays.isolated import Arrays, call_isolated
from cobeam_hil.traces.formats.stored import Container, Region, Stored
from cobeam_hil.traces.trace import TraceError

Found = dict[str, Stored]  # by what follows the name of the variable
_DEEPEST = 16  # cells within cells; references can also form a circle
_V4_TYPES = {
    1000 * order + 10 * n + kind for order in (0, 1) for n in range(6) for kind in range(3)
}
_OBJECTS, _CELLS = " objects", " cells"  # no variable's name has a space


def old_version(head: bytes) -> str | None:
    if head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI") and b"7.3" not in head[:16]:
        return "v5"
    for order in "<>" if len(head) > 20 else "":
        kind, _, _, is_complex, name_length = np.frombuffer(head[:20], f"{order}u4").tolist()
        if kind in _V4_TYPES and is_complex < 2 and 1 < name_length < 65:
            return "v4"
    return None


def open_old(path: Path, version: str) -> Container:
    loaded = call_isolated(_load, path)
    objects, cells = loaded.pop(_OBJECTS).tolist(), loaded.pop(_CELLS).tolist()
    arrays = {
        name: replace(Stored.of(array), cell_axes=count, is_lone_cell=bool(is_lone))
        for (name, array), (count, is_lone) in zip(loaded.items(), cells, strict=True)
    }
    return Container(f"MAT {version}", arrays, objects=tuple(objects))


def _load(path: Path) -> Arrays:
    from scipy.io import loadmat

    objects: list[str] = []
    found = {
        name + rest: array
        for name, value in loadmat(path).items()
        if not name.startswith("__")
        for rest, array in _in_value(value, objects).items()
    }
    arrays = {name: array.read((slice(None),) * len(array.shape)) for name, array in found.items()}
    arrays[_OBJECTS] = np.array(objects, str)
    arrays[_CELLS] = np.array([(a.cell_axes, a.is_lone_cell) for a in found.values()], int)
    return arrays


def _in_value(value: Any, objects: list[str], is_field: bool = False) -> Found:
    """The arrays in what SciPy has loaded. The classes of other things are added to `objects`."""
    from scipy.io.matlab import MatlabObject, MatlabOpaque
    from scipy.sparse import issparse

    if issparse(value):
        objects.append("sparse")
    elif isinstance(value, MatlabObject):
        objects.append(value.classname)
    elif isinstance(value, MatlabOpaque):
        # The last of its texts is the class.
        texts = [part for part in value.ravel()[0].tolist() if isinstance(part, bytes | str)]
        objects.append(os.fsdecode(texts[-1]) if texts else "object")
    if not isinstance(value, np.ndarray) or isinstance(value, MatlabOpaque) or not value.size:
        return {}
    if value.dtype.kind in "iufc":
        return {"": Stored.of(value)}
    if value.dtype.names:
        return {
            f".{name}{rest}": array
            for name in value.dtype.names
            for rest, array in _in_value(np.asarray(value[name]), objects, is_field=True).items()
        }
    if not value.dtype.hasobject:
        return {}
    elements = [_in_value(element, objects) for element in value.flat]
    return elements[0] if is_field and value.size == 1 else _gathered(value.shape, elements)


def open_hdf5(path: Path) -> Container:
    file, objects = hdf5.File(path), list[str]()
    arrays = {name[1:]: array for name, array in _in_node(file, file.root, objects, 0).items()}
    return Container("MAT v7.3", arrays, objects=tuple(objects))


def _in_node(file: hdf5.File, node: Any, objects: list[str], depth: int) -> Found:
    """Like `_in_value`. A struct is a group, and a cell a dataset of references."""
    if depth > _DEEPEST:
        raise TraceError(f"corrupt, or its cells are nested more than {_DEEPEST} deep")
    kind = os.fsdecode(node.attrs.get("MATLAB_class", ""))
    if "MATLAB_sparse" in node.attrs or node.attrs.get("MATLAB_object_decode", 0):
        objects.append("sparse" if "MATLAB_sparse" in node.attrs else kind)
        return {}
    if isinstance(node, Mapping):
        return {
            f".{name}{rest}": array
            for name, member in node.items()
            if member is not None and not name.startswith("#")
            for rest, array in _in_node(file, member, objects, depth + 1).items()
        }
    if not hdf5.is_dataset(node) or kind == "char" or node.attrs.get("MATLAB_empty", 0):
        return {}
    if node.dtype.metadata and node.dtype.metadata.get("ref"):
        references = np.asarray(node[()]).T
        elements = [
            _in_node(file, file.root[reference], objects, depth + 1) if reference else {}
            for reference in references.flat
        ]
        return _gathered(references.shape, elements)
    return {"": _transposed(hdf5.dataset(file, node))}


def _transposed(array: Stored) -> Stored:
    """MATLAB writes column-major, so HDF5 shows its axes reversed."""
    return Stored(array.shape[::-1], array.dtype, lambda region: array.read(region[::-1]).T)


def _gathered(shape: tuple[int, ...], elements: Sequence[Found]) -> Found:
    """What the elements of a cell or struct array hold. They come with the last index fastest."""
    found: Found = {}
    numbers = np.arange(1, len(elements) + 1).reshape(shape, order="F").ravel().tolist()
    for name in dict.fromkeys(name for element in elements for name in element):
        arrays = [element[name] for element in elements if name in element]
        is_alike = len({array.shape for array in arrays}) == 1 and len(arrays) == len(elements)
        if is_alike and all(a.dtype.kind in "iufc" or _is_pair(a.dtype) for a in arrays):
            found[name] = _stacked(tuple(length for length in shape if length > 1), arrays)
            continue
        for number, element in zip(numbers, elements, strict=True):
            if name in element:
                found[f"{{{number}}}{name}"] = element[name]
    return found


def _is_pair(dtype: np.dtype[Any]) -> bool:
    return dtype.names == ("real", "imag")


def _stacked(shape: tuple[int, ...], arrays: Sequence[Stored]) -> Stored:
    """MATLAB stores an element as real if it has no imaginary part, so their types may differ."""
    if not shape:
        return replace(arrays[0], is_lone_cell=not arrays[0].cell_axes)
    types = {np.result_type(a.dtype[0], "F") if _is_pair(a.dtype) else a.dtype for a in arrays}
    dtype, places = np.result_type(*types), np.arange(math.prod(shape)).reshape(shape)

    def read(region: Region) -> NDArray[Any]:
        wanted = places[region[: len(shape)]]
        parts = [arrays[place].read(region[len(shape) :]) for place in wanted.ravel().tolist()]
        values = [p["real"] + 1j * p["imag"] if _is_pair(p.dtype) else p for p in parts]
        return np.array(values, dtype).reshape(wanted.shape + values[0].shape)

    cell_axes = len(shape) + arrays[0].cell_axes
    return Stored(shape + arrays[0].shape, dtype, read, cell_axes=cell_axes)
