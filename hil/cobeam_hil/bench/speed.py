"""Time per slot. Rivals alternate in short runs, so that they meet the same machine."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

import cobeam
from cobeam.arrays import ComplexArray, RealArray
from cobeam_hil.bench.figure import Figure, Plan
from cobeam_hil.bench.loops import engine_for, loop_for
from cobeam_hil.bench.peers import plain_rzf, rzf_peers
from cobeam_hil.replay.engine import replay
from cobeam_hil.replay.settings import Settings
from cobeam_hil.scenarios import synthesize
from cobeam_hil.traces.trace import Trace, network_of

_RUN = 10  # slots
_TIMES_NUMPY = {"avx512": 10, "avx2": 7}
_HURRY = 0.8
Rival = tuple[Trace, Callable[[ComplexArray], object]]


def controller_for(trace: Trace, threads: int = 1, method: str = "pricing") -> cobeam.Controller:
    """It runs one whole iteration a slot."""
    subbands, users, _ = trace.shape
    return cobeam.Controller(
        network_of(trace), users, subbands, None, method, threads, max_iterations=1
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


def ratio(slower: RealArray, faster: RealArray) -> float:
    """Of two rows of `race`: the median over its runs, between which the host's speed moves."""
    by_run = np.median(np.reshape([slower, faster], (2, -1, _RUN)), axis=2)
    return float(np.median(by_run[0] / by_run[1]))


def fraction_of_converged(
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
    ours, *theirs = race([(trace, step) for step in steps], slots)
    yield Figure("Controller.step, one iteration: median us", float(np.median(ours)))
    for name, taken in zip(peers, theirs, strict=True):
        target = _TIMES_NUMPY.get(cobeam.INSTRUCTION_SET) if peers[name] is plain_rzf else None
        yield Figure(f"{name}: median us", float(np.median(taken)))
        yield Figure(f"times faster than {name}", ratio(taken, ours), at_least=target)
    one, two = race([(trace, controller_for(trace, threads).step) for threads in (1, 2)], slots)
    yield Figure("two threads: times faster than one", ratio(one, two), at_least=1.7)

    fraction = fraction_of_converged(trace, controller_for(trace), slots)
    yield Figure("step: fraction of the converged rate", fraction, at_least=0.99)
    for method in ("rzf", "rzf-power"):
        baseline = controller_for(trace, method=method)
        pair = [(trace, controller_for(trace).step), (trace, baseline.step)]
        ours, taken = race(pair, plan.size(100, 10))
        yield Figure(f"{method}: time over the step's", ratio(taken, ours))
        yield Figure(
            f"{method}: fraction of the converged rate",
            fraction_of_converged(trace, baseline, slots),
        )


def hurried(plan: Plan) -> Iterator[Figure]:
    """Slots of 0.8 of a whole step's time. The host's speed drifts, so the two take turns."""
    trace = synthesize()
    net, (subbands, users, antennas) = network_of(trace), trace.shape
    channels, whole = trace.read(0, 3 * _RUN), controller_for(trace)
    precoders = np.ones((len(channels), subbands, antennas, users), channels.dtype)
    whole_loop = loop_for(engine_for(trace))
    by_step, by_loop = [], []
    for _ in range(plan.size(30, 1)):
        deadline = _HURRY * float(np.median([whole.step(h).elapsed for h in channels]))
        controller = cobeam.Controller(net, users, subbands, deadline)
        by_step += [controller.step(h).stale_subbands for h in channels][_RUN:]

        records = whole_loop(channels, precoders)
        deadline = _HURRY * float(np.median(records["finished"] - records["woke"])) * 1e-9
        records = loop_for(engine_for(trace, deadline))(channels, precoders)[_RUN:]
        by_loop += np.where(records["status"] < 0, subbands, records["stale_subbands"]).tolist()
    for name, stale in (("Controller.step", by_step), ("slot loop, which needs no rates", by_loop)):
        renewed = 1 - float(np.median(stale)) / subbands
        yield Figure(f"{name}: fraction of subbands renewed", renewed, at_least=0.5)


def several_antennas(plan: Plan) -> Iterator[Figure]:
    """The same 16 rows of the channel, as users of one, two and four antennas."""
    trace = synthesize(subbands=plan.size(68, 4))
    net, (subbands, rows, antennas) = network_of(trace), trace.shape

    def step_with(rx: int) -> Callable[[ComplexArray], object]:
        controller = cobeam.Controller(net, rows // rx, subbands, None, rx=rx, max_iterations=1)
        return lambda h: controller.step(h.reshape(subbands, -1, rx, antennas))

    single, *others = race([(trace, step_with(rx)) for rx in (1, 2, 4)], plan.size(500, 10))
    for rx, most, taken in zip((2, 4), (2, 3), others, strict=True):
        name = f"{rows // rx} users of {rx} antennas: time over {rows} of one"
        yield Figure(name, ratio(taken, single), at_most=most)


def default_replay(plan: Plan) -> Iterator[Figure]:
    report = replay(synthesize(), Settings(slots=plan.size(4000, 20)))
    lost = report["host_misses"] / report["host_slots"]
    late = report["deadline_misses"] / report["slots"]
    yield Figure("fraction of slots that an empty loop loses", lost)
    yield Figure("fraction of slots late", late, at_most=max(0.01, lost + 0.005))
    yield Figure("fraction of subbands that kept earlier beams", report["stale_subband_share"])
    gain = report["sum_rate"] / report["rzf_sum_rate"]
    yield Figure("sum rate over untimed RZF's", gain, at_least=1.06)
    for name in ("p50", "p99"):
        yield Figure(f"latency {name}, us", report["latency_us"][name])


def scaling(plan: Plan) -> Iterator[Figure]:
    subbands = plan.size(68, 4)
    traces = [
        synthesize(subbands=subbands),
        synthesize(subbands=10 * subbands),
        synthesize(subbands=subbands, stations=160),
    ]
    traces.append(synthesize(subbands=plan.size(273, 16)))
    times = race([(t, controller_for(t).step) for t in traces], plan.size(200, 10))
    # Linear growth is 10; the larger sizes also leave the cache.
    yield Figure("time at 10 times the subbands", ratio(times[1], times[0]), at_most=12)
    yield Figure("time at 10 times the antennas", ratio(times[2], times[0]), at_most=12)
    yield Figure("time at 273 subbands over 68", ratio(times[3], times[0]), at_most=4.2)


def profiling_overhead(plan: Plan) -> Iterator[Figure]:
    for scenario in ("cell-free", "small-cell"):
        trace = synthesize(scenario)
        engine = engine_for(trace)
        loops = [loop_for(engine, profiled) for profiled in (False, True)]
        channels = trace.read(0, 4)
        precoders = np.zeros((4, *channels[0].mT.shape), channels.dtype)
        ratios = []
        for turn in range(plan.size(1000, 4)):
            taken = [0.0, 0.0]
            for which in (turn % 2, 1 - turn % 2):
                records = loops[which](channels, precoders)[1:]
                taken[which] = (records["finished"] - records["woke"]).sum()
            ratios.append(taken[1] / taken[0])
        yield Figure(f"{scenario}: profiled over plain", float(np.median(ratios)), at_most=1.02)
