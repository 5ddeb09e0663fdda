"""What every report says about its trace."""

from dataclasses import asdict
from typing import Any

from cobeam_hil.traces.formats.arrays.native import network_fields
from cobeam_hil.traces.trace import Trace, labels_of


def summarise(trace: Trace) -> dict[str, Any]:
    """A trace's shape, network and provenance, as JSON holds them."""
    network, users = trace.network, trace.shape[1]
    stations = range(len(network.antennas) if network else 0)
    return {
        **asdict(trace.provenance),
        "slots": len(trace),
        "subbands": trace.shape[0],
        "users": users,
        "rx": trace.shape[2] if len(trace.shape) == 4 else 1,
        "antennas": trace.shape[-1],
        "dtype": str(trace.dtype),
        "slot_us": trace.slot and trace.slot * 1e6,
        "network": network_fields(network),
        "user_names": list(labels_of(trace).user_names or map(str, range(users))),
        "station_names": list(labels_of(trace).station_names or map(str, stations)),
    }
