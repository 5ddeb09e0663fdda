"""The named arrays in each kind of array file."""

from pathlib import Path

from cobeam.text.inputs import announce
from cobeam_hil.traces.formats import foreign
from cobeam_hil.traces.formats.arrays import hdf5, matlab, netcdf
from cobeam_hil.traces.formats.arrays.numpy_files import npy_array, npz_arrays
from cobeam_hil.traces.formats.stored import Container
from cobeam_hil.traces.trace import TraceError

_HDF5 = b"\x89HDF"
_USER_BLOCKS = (0, 512, 1024, 2048)  # bytes that may come before HDF5's signature


class NoContainerError(TraceError):
    """The file is of none of these kinds, as opposed to being a damaged one."""


def open_container(path: Path) -> Container:
    announce(path)
    with path.open("rb") as file:
        head = file.read(foreign.HEAD_BYTES)
    foreign.refuse_known(path, head)
    is_mat = head.startswith(b"MATLAB") or path.suffix.lower() == ".mat"
    if head.startswith(b"\x93NUMPY"):
        return Container("npy", {path.stem: npy_array(path)})
    if head.startswith(b"PK"):
        return Container("npz", npz_arrays(path))
    if head.startswith(b"CDF"):
        return netcdf.open_classic(path)
    if any(head.startswith(_HDF5, start) for start in _USER_BLOCKS):
        return matlab.open_hdf5(path) if is_mat else hdf5.open_plain(path)
    if is_mat and (version := matlab.old_version(head)):
        return matlab.open_old(path, version)
    if head.startswith(b"MATLAB"):
        raise TraceError("corrupt or truncated: only the beginning of a MAT file's header is there")
    if path.suffix.lower() in (".npy", ".npz"):
        raise NoContainerError(
            "it does not begin like a NumPy file, and cobeam never loads a pickle"
        )
    if hdf5.has_long_user_block(path):
        return hdf5.open_plain(path)
    raise NoContainerError("whatever its name says, it is not a MAT, HDF5 or NetCDF file")
