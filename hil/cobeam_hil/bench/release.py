"""The time and memory of a step beside another installation's, such as an earlier release's."""

import os
import pickle
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

from cobeam_hil.bench.figure import Figure, Plan
from cobeam_hil.bench.tuning import SIZES, varied_networks
from cobeam_hil.scenarios import synthesize
from cobeam_hil.traces.trace import Trace, network_of

_ONE_ITERATION = {"deadline": None, "max_iterations": 1}
_MOST_SLOWDOWN = 1.1
_RESIDENT_GRAIN = 0.3  # megabytes by which the allocator alone moves the resident size
_RUN = 10  # slots


def _cases(plan: Plan) -> Iterator[tuple[str, Trace, dict[str, Any], int]]:
    """With the controller's options, and how many different slots it sees."""
    for antennas, users, subbands in SIZES[: plan.size(len(SIZES), 1)]:
        trace = synthesize(stations=antennas // 4, users=users, subbands=subbands)
        yield f"{antennas} x {users} x {subbands}", trace, _ONE_ITERATION, 2
    if plan.quick:
        return
    for name, trace in varied_networks(synthesize()):
        yield name, trace, _ONE_ITERATION, 12
    for scenario in ("small-cell", "multicell"):
        trace = synthesize(scenario, slot=125e-6)
        yield f"{scenario}, one iteration", trace, _ONE_ITERATION, 400
        yield f"{scenario}, 125 us", trace, {"deadline": 125e-6}, 400


def _ask(peer: subprocess.Popen[bytes], request: object) -> None:
    assert peer.stdin is not None
    pickle.dump(request, peer.stdin)
    peer.stdin.flush()


def _take_turns(
    pythons: tuple[str, str], job: tuple[Any, ...], seconds: float
) -> tuple[float, float, float]:
    """The median ratio of the first's time to the second's, and the megabytes of each."""
    script = Path(__file__).with_name("stepping_peer.py")
    apart = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    with ExitStack() as stack:
        peers = [
            stack.enter_context(
                subprocess.Popen(
                    [python, "-P", script],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=None if python == sys.executable else apart,
                )
            )
            for python in pythons
        ]
        for peer in peers:
            if hasattr(os, "sched_setaffinity"):  # the cores of a shared host differ in speed
                os.sched_setaffinity(peer.pid, {min(os.sched_getaffinity(0))})
            _ask(peer, job)
        ratios, spent, run = list[float](), 0.0, 3
        while len(ratios) < 4 or (spent < seconds and len(ratios) < 300):
            answers = []
            for peer in peers:
                _ask(peer, run)
                assert peer.stdout is not None
                answers.append(pickle.load(peer.stdout))
            (ours, our_memory), (theirs, their_memory) = answers
            ratios.append(float(np.median(ours) / np.median(theirs)))
            spent += sum(ours) + sum(theirs)
            run = _RUN if _RUN * max(theirs) < seconds else 1
        for peer in peers:
            _ask(peer, 0)
    return float(np.median(ratios[1:])), our_memory, their_memory


def against(plan: Plan) -> Iterator[Figure]:
    """With no other installation named, this one is set against itself, which shows the noise."""
    pythons = sys.executable, str(plan.against or sys.executable)
    for name, trace, options, slots in _cases(plan):
        subbands, users, _ = trace.shape
        sized = options | {"users": users, "subbands": subbands}
        # Earlier releases take no phase error, which is the last field.
        job = astuple(network_of(trace))[:-1], sized, trace.read(0, slots)
        try:
            ratio, ours, theirs = _take_turns(pythons, job, plan.size(3, 0))
        except (EOFError, OSError) as error:
            raise ValueError(f"{pythons[1]} must be a Python that can import cobeam") from error
        yield Figure(f"{name}: an iteration's time over the other's", ratio, at_most=_MOST_SLOWDOWN)
        yield Figure(f"{name}: MB more than the other", ours - theirs, at_most=_RESIDENT_GRAIN)
