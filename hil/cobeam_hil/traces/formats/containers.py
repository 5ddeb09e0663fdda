"""The named arrays in each kind of array file."""

import math
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cobeam.extras import need
from cobeam_hil.common.inputs import announce
from cobeam_hil.traces.formats.isolated import call_isolated
from cobeam_hil.traces.formats.numpy_files import OnDemand, npy_array, npz_arrays
from cobeam_hil.traces.formats.stored import Region, Stored, mapped
from cobeam_hil.traces.trace import TraceError


@dataclass(frozen=True)
class Container:
    format: str
    arrays: dict[str, Stored]
    attributes: dict[str, Any] = field(default_factory=dict)


def open_container(path: Path) -> Container:
    announce(path)
    with path.open("rb") as file:
        head = file.read(520)
    if head.startswith(b"\x93NUMPY"):
        return Container("npy", {path.stem: npy_array(path)})
    if head.startswith(b"PK"):
        return Container("npz", npz_arrays(path))
    if head.startswith(b"CDF"):
        return _netcdf(path)
    if head[512:].startswith(b"\x89HDF"):
        return _hdf5(path, matlab=head.startswith(b"MATLAB"))
    if head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI") and b"7.3" not in head[:16]:
        arrays = call_isolated(_load_mat, path)
        return Container("MAT v5", {name: Stored.of(array) for name, array in arrays.items()})
    if path.suffix.lower() in (".npy", ".npz") and not head.startswith(b"\x89HDF"):
        raise TraceError("it does not begin like a NumPy file, and cobeam never loads a pickle")
    return _hdf5(path, matlab=path.suffix.lower() == ".mat")


def _load_mat(path: Path) -> dict[str, NDArray[Any]]:
    """Numeric variables, and the fields of single structs as "struct.field"."""
    from scipy.io import loadmat

    found = {}

    def add(name: str, value: object) -> None:
        if not isinstance(value, np.ndarray):
            return
        if value.dtype.names and value.size == 1:
            for part in value.dtype.names:
                add(f"{name}.{part}", value[part].item())
        elif value.dtype.kind in "iufc":
            found[name] = value

    for name, value in loadmat(path).items():
        if not name.startswith("__"):
            add(name, value)
    return found


def _netcdf(path: Path) -> Container:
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
                arrays[name] = _unpacked(plain, variable._attributes)  # noqa: SLF001
    return Container("NetCDF", arrays)


def _unpacked(array: Stored, attributes: Any) -> Stored:
    """Applies NetCDF's fill value, scale and offset."""
    names = ("_FillValue", "missing_value", "scale_factor", "add_offset")
    given = {name: np.ravel(attributes[name])[0] for name in names if name in attributes}
    if not given or array.dtype.kind not in "iuf":
        return array
    dtype = np.result_type(array.dtype, np.float32)

    def read(region: Region) -> NDArray[Any]:
        raw = array.read(region)
        values = raw.astype(dtype) * given.get("scale_factor", 1) + given.get("add_offset", 0)
        return np.where(np.isin(raw, [given[n] for n in names[:2] if n in given]), np.nan, values)

    return Stored(array.shape, dtype, read, array.dimensions)


def _hdf5(path: Path, matlab: bool) -> Container:
    h5py = need("h5py", "traces", "reading HDF5, NetCDF-4 and MAT v7.3")
    file = h5py.File(path, "r", locking=False)
    arrays = {}

    def add(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.shape is not None and not name.startswith("#"):
            arrays[name] = _unpacked(_dataset(name, node, matlab), node.attrs)

    file.visititems(add)
    attributes = {
        name: file.attrs.get(name) for name in ("format", "version", "description", "made_from")
    }
    return Container("MAT v7.3" if matlab else "HDF5", arrays, attributes)


def _dataset(name: str, node: Any, matlab: bool) -> Stored:
    claimed = math.prod(node.shape) * node.dtype.itemsize

    def read(region: Region) -> NDArray[Any]:
        if node.external:
            raise TraceError(f"{name} keeps its data in other files, which cobeam does not open")
        if not node.is_virtual and claimed > (1 << 26) + 10_000 * node.id.get_storage_size():
            raise TraceError(f"{name} claims the absurd shape {node.shape}, and holds no such data")
        # MATLAB writes column-major, so HDF5 shows its axes reversed.
        return np.asarray(node[region[::-1]].T if matlab else node[region])

    if matlab:
        return Stored(node.shape[::-1], node.dtype, read)
    labels = tuple(
        axis.label or (axis[0].name.rpartition("/")[2] if len(axis) else "") for axis in node.dims
    )
    return Stored(node.shape, node.dtype, read, labels)
