"""What this host needs to renew every subband in every slot."""

import os
from typing import Any

import numpy as np

from cobeam import Controller, Network
from cobeam.arrays import ComplexArray
from cobeam.problem import MAX_THREADS, shape_of
from cobeam.realtime.slot_loop import SlotLoop

_SHORTEST_NR_SLOT = 125e-6  # the others are its doublings
_ROOM = 1.15  # times an iteration's usual time, that a slot needs to hold it reliably
_TIMED_SLOTS = 24


def capacity(
    network: Network,
    channels: ComplexArray,
    method: str,
    slot: float,
    threads: int,
    streams: int | None,
) -> dict[str, Any]:
    """Times whole iterations on these channels, and finds a slot and a thread count that hold one.

    The count is None if none on this host does.
    """
    shape = shape_of(channels.shape[1:], streams)
    channels = channels[:_TIMED_SLOTS]
    precoders = np.ones((len(channels), *shape.precoder), channels.dtype)

    def seconds_on(count: int) -> float:
        sizes = {"rx": shape.rx, "streams": shape.streams, "max_iterations": 1}
        controller = Controller(network, shape.users, shape.subbands, None, method, count, **sizes)  # type: ignore[arg-type]
        loop = SlotLoop(controller, 1e-9)
        loop.run(channels[:1], precoders[:1])  # the cold start
        records = loop.run(channels, precoders)
        return float(np.median(records["finished"] - records["woke"])) * 1e-9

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
