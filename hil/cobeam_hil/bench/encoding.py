"""The time of rounding and packing a slot's precoder, beside the time of computing it."""

import time
from collections.abc import Iterator

import numpy as np

from cobeam.ran.packer import FORMATS, Packer
from cobeam_hil.bench.figure import Figure, Plan
from cobeam_hil.bench.speed import controller_for, ratio
from cobeam_hil.scenarios import synthesize
from cobeam_hil.traces.trace import network_of

_WARM_UP = 10  # slots


def measure(plan: Plan) -> Iterator[Figure]:
    """On `cell-free` at 9 bits. Stepping and packing take turns, as they do in the service."""
    trace, slots = synthesize("cell-free"), _WARM_UP + plan.size(500, 10)
    for encoding in FORMATS[: plan.size(len(FORMATS), 1)]:
        controller, packer = controller_for(trace), Packer(network_of(trace), encoding)
        marks = []
        for first in range(0, slots, _WARM_UP):
            for slot, h in enumerate(trace.read(first, first + _WARM_UP), first):
                began = time.perf_counter()
                precoder = controller.step(h).precoder
                stepped = time.perf_counter()
                packer.pack(precoder, slot)
                marks.append([began, stepped, time.perf_counter()])
        step, packing = 1e6 * np.diff(marks[_WARM_UP:]).T
        yield Figure(f"{encoding}: packing, median us", float(np.median(packing)))
        yield Figure(f"{encoding}: packing over one iteration", ratio(packing, step))
