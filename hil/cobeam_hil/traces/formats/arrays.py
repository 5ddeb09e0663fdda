"""Traces from array files: .npy, .npz, MAT, HDF5 and NetCDF."""

from cobeam_hil.traces.formats import native, path_file, techtile
from cobeam_hil.traces.formats.axes import arrange, implied_axes, parse_axes
from cobeam_hil.traces.formats.complex_arrays import find_channel
from cobeam_hil.traces.formats.containers import open_container
from cobeam_hil.traces.formats.request import Request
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
    axes = None if request.axes is None else parse_axes(request.axes)
    label, array = find_channel(container.arrays, request.key, len(axes) if axes else None)
    note = "as given" if axes else "named in the file" if any(array.dimensions) else "by default"
    matlab = container.format.startswith("MAT")
    axes = axes or implied_axes(array, matlab)
    # MATLAB drops last axes of length 1.
    shortened = matlab and len(axes) > len(array.shape)
    if len(axes) != len(array.shape) and not shortened:
        raise TraceError(
            f"axes names {len(axes)} axes ({','.join(axes)}), but {label} has shape {array.shape}"
        )
    how = f"{container.format} array {label}, with axes {','.join(axes)} {note}"
    return arrange(request.path, array, axes, Provenance(request.path.name, notes=(how,)))
