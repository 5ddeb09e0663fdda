"""The datasets of an HDF5 or NetCDF-4 file."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cobeam.extras import need
from cobeam_hil.traces.formats.arrays import netcdf
from cobeam_hil.traces.formats.request import UnreadRecordingError
from cobeam_hil.traces.formats.stored import Container, Region, Stored
from cobeam_hil.traces.trace import TraceError

_ATTRIBUTES = ("format", "version", "description", "made_from")  # of cobeam's own files
_BARE_DIMENSION = b"This is a netCDF dimension but not a netCDF variable"


def _h5py() -> Any:
    return need("h5py", "traces", "reading HDF5, NetCDF-4 and MAT v7.3")


class File:
    """An open file, which another process opens again."""

    def __init__(self, path: Path) -> None:
        self._path, self._opened = path.absolute(), dict[str, Any]()
        self.root = _h5py().File(self._path, "r", locking=False)

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        return File, (self._path,)

    def dataset(self, name: str) -> Any:
        """The last two stay open, for a channel's two parts, and so keep their cached chunks."""
        if name not in self._opened:
            self._opened = dict(list(self._opened.items())[-1:]) | {name: self.root[name]}
        return self._opened[name]


def has_long_user_block(path: Path) -> bool:
    return bool(_h5py().is_hdf5(path))


def is_dataset(node: Any) -> bool:
    return isinstance(node, _h5py().Dataset) and node.shape is not None


def open_plain(path: Path) -> Container:
    file, arrays = File(path), {}
    is_netcdf = "_NCProperties" in file.root.attrs or path.suffix.lower() in (".nc", ".nc4")

    def add(name: str, node: Any) -> None:
        if not is_dataset(node) or name.startswith("#"):
            return
        if isinstance(role := node.attrs.get("NAME"), bytes) and role.startswith(_BARE_DIMENSION):
            return
        labels = (a.label or (a[0].name.rpartition("/")[2] if len(a) else "") for a in node.dims)
        array = dataset(file, node, tuple(labels))
        arrays[name] = netcdf.unpacked(array, node.attrs, is_netcdf=is_netcdf)

    file.root.visititems(add)
    attributes = {name: file.root.attrs.get(name) for name in _ATTRIBUTES}
    return Container("HDF5", arrays, attributes, links=_links(file, arrays))


def _links(file: File, arrays: dict[str, Stored]) -> dict[str, str]:
    """A walk meets each dataset under one name, and follows no link to another file."""
    found: dict[str, Any] = {}
    file.root.visititems_links(found.__setitem__)
    outside = {n: link for n, link in found.items() if isinstance(link, _h5py().ExternalLink)}
    if outside and not arrays:
        name, link = next(iter(outside.items()))
        raise UnreadRecordingError(
            f"it holds only links to other files, which cobeam does not follow: for {name}, open "
            f"{link.filename} with --key {link.path}"
        )
    others = {name: file.root.get(name) for name in found.keys() - arrays.keys() - outside.keys()}
    datasets = {name: node for name, node in others.items() if is_dataset(node)}
    first_names = {file.root[name]: name for name in arrays} if datasets else {}
    return {name: first_names[node] for name, node in datasets.items() if node in first_names}


def dataset(file: File, node: Any, dimensions: tuple[str, ...] = ()) -> Stored:
    name, shape = node.name, node.shape
    claimed = math.prod(shape) * node.dtype.itemsize
    is_checked = False

    def read(region: Region) -> NDArray[Any]:
        nonlocal is_checked
        node = file.dataset(name)
        if not is_checked:
            _refuse_unreadable(node, claimed)
            is_checked = True
        return np.asarray(node[region])

    return Stored(shape, node.dtype, read, dimensions)


def _refuse_unreadable(node: Any, claimed: int) -> None:
    name, pipeline = node.name.lstrip("/"), node.id.get_create_plist()
    if node.external:
        raise TraceError(f"{name} keeps its data in other files, which cobeam does not open")
    if not node.is_virtual and claimed > (1 << 26) + 10_000 * node.id.get_storage_size():
        raise TraceError(f"{name} claims the absurd shape {node.shape}, and holds no such data")
    for index in range(pipeline.get_nfilters()):
        number, _, _, label = pipeline.get_filter(index)
        if not _h5py().h5z.filter_avail(number):
            raise UnreadRecordingError(
                f"{name} is compressed with the filter {label.decode(errors='replace') or number}, "
                "which this HDF5 lacks: set HDF5_PLUGIN_PATH, or rewrite it where it was made "
                "with h5repack -f GZIP=1 IN OUT"
            )
