"""Tells logs of the Intel 5300 and Atheros CSI tools apart, which share the suffix .dat.

The logger's receive chains are the station's antennas, and the sender's streams the users.
"""

from cobeam_hil.traces.formats import packets
from cobeam_hil.traces.formats.request import Request
from cobeam_hil.traces.formats.wifi import atheros, intel
from cobeam_hil.traces.trace import Trace, TraceError


def read(request: Request) -> Trace:
    request.refuse("axes")
    with packets.contents(request.path) as data:
        found = [intel.scan(data), atheros.scan(data, "little"), atheros.scan(data, "big")]
    best = max(range(3), key=lambda kind: len(found[kind][0]))
    records, problems = found[best]
    if not records:
        raise TraceError(
            "it has no whole record of the Intel 5300 or Atheros CSI tool. cobeam reads no other "
            ".dat files, such as raw IQ samples: estimate the channel, and save it as .npy or .mat"
        )
    records = packets.usual(records, problems, "a log", request.key)
    if best == 0:
        return intel.trace_of(request.path, records, problems, request.rescale)
    if request.rescale:
        raise TraceError("rescale applies only to Intel 5300 logs")
    return atheros.trace_of(request.path, records, problems, "little" if best == 1 else "big")
