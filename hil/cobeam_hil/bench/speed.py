"""Time per slot. Rivals alternate in short runs, so that they meet the same machine."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

import cobeam
from cobeam._arrays import ComplexArray, RealArray
from cobeam.realtime.slot_loop import SlotLoop
from cobeam_hil.bench.figure import Figure, Plan
from cobeam_hil.bench.peers import numpy_rzf, plain_rzf
from cobeam_hil.replay.engine import replay
from cobeam_hil.replay.settings import Settings
from cobeam_hil.scenarios import synthesize
from cobeam_hil.trace import Trace

_RUN = 10  # slots
Rival = tuple[Trace, Callable[[ComplexArray], object]]


def _controller(trace: Trace, iterations: int = 1) -> cobeam.Controller:
    assert trace.network is not None
    subbands, users, _ = trace.shape
    return cobeam.Controller(trace.network, users, subbands, None, max_iterations=iterations)


def _race(rivals: Sequence[Rival], slots: int) -> RealArray:
    """Microseconds, as (rivals, slots). The first run warms up and is left out."""
    times: list[list[float]] = [[] for _ in rivals]
    for first in range(0, slots + _RUN, _RUN):
        for (trace, step), taken in zip(rivals, times, strict=True):
            for h in trace.read(first, first + _RUN):
                began = time.perf_counter()
                step(h)
                taken.append((time.perf_counter() - began) * 1e6)
    return np.array(times)[:, _RUN:]


def against_numpy(plan: Plan) -> Iterator[Figure]:
    trace, slots = synthesize("cell-free"), plan.size(1000, 10)
    net = trace.network
    assert net is not None
    steps: list[Callable[[ComplexArray], object]] = [
        _controller(trace).step,
        partial(plain_rzf, net),
        partial(numpy_rzf, net),
    ]
    ours, *peers = np.median(_race([(trace, step) for step in steps], slots), axis=1)
    yield Figure("Controller.step, one iteration: median us", ours)
    for name, theirs in zip(("plain", "tuned"), peers, strict=True):
        yield Figure(f"{name} NumPy RZF: median us", theirs)
        yield Figure(f"step over {name} NumPy RZF", ours / theirs, at_most=0.25)

    controller, shares = _controller(trace), []
    for slot in range(slots + _RUN):
        h = trace[slot]
        precoder = controller.step(h).precoder
        if slot >= _RUN and slot % _RUN == 0:
            converged = cobeam.solve(net, h, starts=1).objective
            rates = (cobeam.rates(net, h, v).sum() for v in (precoder, numpy_rzf(net, h)))
            shares.append([rate / converged for rate in rates])
    yield Figure(
        "step: mean share of the converged rate", np.mean(shares, axis=0)[0], at_least=0.99
    )
    yield Figure("NumPy RZF: mean share of the converged rate", np.mean(shares, axis=0)[1])


def default_replay(plan: Plan) -> Iterator[Figure]:
    report = replay(synthesize(), Settings(slots=plan.size(4000, 20)))
    yield Figure("share of slots late", report["deadline_misses"] / report["slots"], at_most=0.01)
    yield Figure("share of subbands that kept earlier beams", report["stale_subband_share"])
    yield Figure("sum rate over untimed RZF's", report["sum_rate"] / report["rzf_sum_rate"])
    for name in ("p50", "p99"):
        yield Figure(f"latency {name}, us", report["latency_us"][name])


def scaling(plan: Plan) -> Iterator[Figure]:
    subbands = plan.size(68, 4)
    traces = [
        synthesize(subbands=subbands),
        synthesize(subbands=10 * subbands),
        synthesize(subbands=subbands, stations=160),
    ]
    times = np.median(_race([(t, _controller(t).step) for t in traces], plan.size(200, 10)), axis=1)
    # Linear growth is 10; the larger sizes also leave the cache.
    yield Figure("time at 10 times the subbands", times[1] / times[0], at_most=12)
    yield Figure("time at 10 times the antennas", times[2] / times[0], at_most=12)


def profiling_overhead(plan: Plan) -> Iterator[Figure]:
    for scenario in ("cell-free", "small-cell"):
        trace = synthesize(scenario)
        controller = _controller(trace)
        loops = [SlotLoop(controller, 1e-9, profile=profiled) for profiled in (False, True)]
        channels = trace.read(0, 4)
        precoders = np.zeros((4, *channels[0].mT.shape), channels.dtype)
        ratios = []
        for turn in range(plan.size(1000, 4)):
            taken = [0.0, 0.0]
            for which in (turn % 2, 1 - turn % 2):
                records = loops[which].run(channels, precoders)[1:]
                taken[which] = (records["finished"] - records["woke"]).sum()
            ratios.append(taken[1] / taken[0])
        yield Figure(f"{scenario}: profiled over plain", float(np.median(ratios)), at_most=1.02)
