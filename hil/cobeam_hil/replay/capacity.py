"""What this host needs to renew every subband in every slot."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from cobeam.beamforming.methods import look_up
from cobeam.problem import MAX_THREADS
from cobeam.realtime.slot_loop import UPLINK
from cobeam_hil.radio.faults import Faults
from cobeam_hil.replay.entrants import Entrants
from cobeam_hil.replay.playback import Playback
from cobeam_hil.replay.run import Run
from cobeam_hil.replay.settings import Settings
from cobeam_hil.traces.trace import Trace

_SHORTEST_NR_SLOT = 125e-6  # the others are its doublings
_ROOM = 1.15  # times an iteration's usual time, that a slot needs to hold it reliably
_SLOTS, _TIMED_SLOTS = 48, 24  # the first ones start cold, and have users who are not sounded yet


def capacity(trace: Trace, settings: Settings, method: str) -> dict[str, Any]:
    """Times slots of one whole iteration, and finds a slot and a thread count that hold one.

    The count is None if none on this host does.
    """
    selection, slot = look_up(method).selection, settings.period_for(trace)
    method = selection.then if selection else method
    plain = replace(settings, methods=(method,), options={}, selection={}, faults=Faults())

    def seconds_on(threads: int) -> float:
        timed, times = replace(plain, slots=_SLOTS, iterations=1, threads=threads, pace=1e-9), []
        run = Run(Entrants(trace, timed).method(method, learns_apart=True), trace, timed)
        for batch in Playback(trace, timed, measures_error=False).batches([run]):
            records = batch.records[batch.records["status"] != UPLINK]
            times += (records["finished"] - records["woke"]).tolist()
        return float(np.median(times[-_TIMED_SLOTS:])) * 1e-9

    threads = settings.threads
    taken = seconds_on(threads)
    doublings = max(np.ceil(np.log2(_ROOM * taken / _SHORTEST_NR_SLOT)), 0)
    enough = threads if _ROOM * taken <= slot else None
    # No count is tried that would fall short even if the work were shared perfectly.
    count = max(int(np.ceil(threads * _ROOM * taken / slot)), threads + 1)
    while enough is None and count <= min(_processors(), MAX_THREADS):
        enough = count if _ROOM * seconds_on(count) <= slot else None
        count *= 2
    return {
        "renewal_us": taken * 1e6,
        "sufficient_slot_us": float(_SHORTEST_NR_SLOT * 1e6 * 2**doublings),
        "sufficient_threads": enough,
    }


def _processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
