"""What this host needs to renew every subband in every slot."""

import os
from typing import Any

import numpy as np

from cobeam import Network
from cobeam.arrays import ComplexArray
from cobeam.problem import MAX_THREADS, middle_tones, shape_of
from cobeam.realtime.slot_loop import Records, SlotLoop
from cobeam_hil.replay.controllers import Tracking, new_controller, tones_for
from cobeam_hil.traces.radio_model import IDEAL, RadioModel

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
    radio: RadioModel = IDEAL,
    tracking: Tracking | None = None,
) -> dict[str, Any]:
    """Times whole iterations on these channels, and finds a slot and a thread count that hold one.

    The count is None if none on this host does. With `tracking`, the iterations are on its
    forecasts, and its mean time to observe is added.
    """
    shape = shape_of(channels.shape[1:], streams, radio.tones)
    channels = channels[:_TIMED_SLOTS]
    if tones_for(method, radio, tracking is not None) == 1:
        channels = channels[:, middle_tones(radio.tones)]
    dtype = np.complex64 if tracking else channels.dtype
    precoders = np.ones((len(channels), *shape.precoder), dtype)

    def play(loop: SlotLoop, slots: int) -> Records:
        if tracking is None:
            return loop.run(channels[:slots], precoders[:slots])
        return loop.run_sounded(tracking.tracker, tracking.slots, [[]] * slots, precoders[:slots])

    def seconds_on(count: int) -> float:
        limits = {"deadline": None, "threads": count, "max_iterations": 1}
        controller = new_controller(network, shape, method, radio, tracking is not None, **limits)
        loop = SlotLoop(controller, 1e-9)
        play(loop, 1)  # the cold start
        records = play(loop, len(channels))
        observing = tracking.observing / tracking.slots if tracking else 0
        return float(np.median(records["finished"] - records["woke"]) + observing) * 1e-9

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
