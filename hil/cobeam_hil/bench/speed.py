"""Time per slot. Rivals alternate in short runs, so that they meet the same machine."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

import cobeam
from cobeam.arrays import ComplexArray, RealArray
from cobeam.realtime.slot_loop import SlotLoop
from cobeam_hil.bench.figure import Figure, Plan
from cobeam_hil.bench.peers import plain_rzf, rzf_peers
from cobeam_hil.replay.engine import replay
from cobeam_hil.replay.settings import Settings
from cobeam_hil.scenarios import synthesize
from cobeam_hil.traces.trace import Trace, network_of

_RUN = 10  # slots
Rival = tuple[Trace, Callable[[ComplexArray], object]]


def controller_for(trace: Trace, threads: int = 1) -> cobeam.Controller:
    """It runs one whole iteration a slot."""
    subbands, users, _ = trace.shape
    return cobeam.Controller(
        network_of(trace), users, subbands, None, threads=threads, max_iterations=1
    )


def race(rivals: Sequence[Rival], slots: int) -> RealArray:
    """Microseconds, as (rivals, slots). The first run warms up and is left out."""
    times: list[list[float]] = [[] for _ in rivals]
    for first in range(0, slots + _RUN, _RUN):
        for (trace, step), taken in zip(rivals, times, strict=True):
            for h in trace.read(first, first + _RUN):
                began = time.perf_counter()
                step(h)
                taken.append((time.perf_counter() - began) * 1e6)
    return np.array(times)[:, _RUN:]


def share_of_converged(
    trace: Trace, controller: cobeam.Controller, slots: int, every: int = 30
) -> float:
    """Against `solve` from one start, on some slots of all but the first third."""
    net, ours, converged = network_of(trace), 0.0, 0.0
    for first in range(0, slots, every):
        channels = trace.read(first, first + every)
        precoder = [controller.step(h) for h in channels][-1].precoder
        if first + every > slots // 3:
            ours += cobeam.rates(net, channels[-1], precoder).sum()
            converged += cobeam.solve(net, channels[-1], starts=1, tolerance=1e-5).objective
    return ours / converged


def against_numpy(plan: Plan) -> Iterator[Figure]:
    trace, slots = synthesize("cell-free"), plan.size(1000, 10)
    net, peers = network_of(trace), rzf_peers()
    steps: list[Callable[[ComplexArray], object]] = [controller_for(trace).step]
    steps += [partial(peer, net) for peer in peers.values()]
    ours, *theirs = np.median(race([(trace, step) for step in steps], slots), axis=1)
    yield Figure("Controller.step, one iteration: median us", ours)
    for name, taken in zip(peers, theirs, strict=True):
        yield Figure(f"{name}: median us", taken)
        yield Figure(f"times faster than {name}", taken / ours, at_least=10)
    pair = [(trace, controller_for(trace, threads).step) for threads in (1, 2)]
    one, two = np.median(race(pair, slots), axis=1)
    yield Figure("two threads: times faster than one", one / two, at_least=1.6)

    yield Figure(
        "step: share of the converged rate",
        share_of_converged(trace, controller_for(trace), slots),
        at_least=0.99,
    )
    h = trace[slots]
    rzf = cobeam.rates(net, h, plain_rzf(net, h)).sum() / cobeam.solve(net, h, starts=1).objective
    yield Figure("RZF: share of the converged rate", rzf)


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
    times = np.median(
        race([(t, controller_for(t).step) for t in traces], plan.size(200, 10)), axis=1
    )
    # Linear growth is 10; the larger sizes also leave the cache.
    yield Figure("time at 10 times the subbands", times[1] / times[0], at_most=12)
    yield Figure("time at 10 times the antennas", times[2] / times[0], at_most=12)


def profiling_overhead(plan: Plan) -> Iterator[Figure]:
    for scenario in ("cell-free", "small-cell"):
        trace = synthesize(scenario)
        controller = controller_for(trace)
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
