"""The two layouts of KU Leuven's Techtile recordings: one rover under ceiling antennas."""

import numpy as np

from cobeam_hil.traces.formats.arrays.complex_arrays import find_channel
from cobeam_hil.traces.formats.request import Request
from cobeam_hil.traces.formats.stored import Container
from cobeam_hil.traces.trace import Provenance, Trace, TraceError, copy_with, in_memory

PAIRED_ROUTE = "combined_phase_data"


def is_rover_survey(container: Container) -> bool:
    real = container.arrays.get("csi_real")
    return real is not None and real.dimensions == ("experiment_id", "cycle_id", "hostname")


def read_rover_survey(request: Request, container: Container) -> Trace:
    """One experiment, since the antennas' phase offsets differ between them."""
    _, csi = find_channel(container.arrays, "csi_real,csi_imag", 3)
    names = _texts(container, "experiment_id") or [str(n) for n in range(csi.shape[0])]
    name = names[0] if request.key is None else request.key
    if name not in names:
        raise TraceError(f"key must be an experiment ({', '.join(names)}), got {name!r}")
    stops = csi.whole()[names.index(name)]
    recorded = np.isfinite(stops)
    working = recorded.any(axis=0)
    complete = recorded[:, working].all(axis=1)
    visited = np.flatnonzero(recorded.any(axis=1))
    if not visited.size:
        raise TraceError(f"experiment {name} has no stops")
    provenance = _measured(request, f"experiment {name} of {', '.join(names)} (choose with --key)")
    problems = {
        "stops left out for missing antennas": int((~complete[visited]).sum()),
        "antennas left out for having no data": int((~working).sum()),
    }
    route = stops[complete][:, working]
    hosts = _texts(container, "hostname")
    trace = in_memory(route[:, None, None], provenance.counting(problems))
    return copy_with(trace, station_names=tuple(hosts[i] for i in np.flatnonzero(working) if hosts))


def is_paired_route(container: Container) -> bool:
    array = container.arrays.get(PAIRED_ROUTE)
    return array is not None and array.dtype.kind == "c" and array.shape[2:] == (2,)


def read_paired_route(request: Request, container: Container) -> Trace:
    """Each row pairs a stop with its mirror from the route's far end; this undoes that."""
    request.refuse("key")
    pairs = container.arrays[PAIRED_ROUTE].whole()
    route = np.concatenate([pairs[:, :, 0], pairs[::-1, :, 1]]).astype(complex)
    complete = np.isfinite(route).all(axis=1)
    provenance = _measured(request, "one route, restored from its paired halves").counting(
        {"stops left out for missing antennas": int((~complete).sum())}
    )
    return in_memory(route[complete][:, None, None], provenance)


def _measured(request: Request, what: str) -> Provenance:
    return Provenance(request.path.name, "measured", notes=(f"Techtile (KU Leuven), {what}",))


def _texts(container: Container, name: str) -> list[str]:
    """A NetCDF-3 character matrix or a NetCDF-4 string vector."""
    if name not in container.arrays:
        return []
    rows = container.arrays[name].whole()
    texts = (row.tobytes() if rows.ndim == 2 else row for row in rows)
    return [
        t.decode(errors="replace").rstrip("\0") if isinstance(t, bytes) else str(t) for t in texts
    ]
