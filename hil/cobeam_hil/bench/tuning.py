"""The slot path against the hardware's limit, on other networks, and at other sizes."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

import cobeam
from cobeam import processor
from cobeam.problem import shape_of
from cobeam_hil.bench.figure import Figure, Plan
from cobeam_hil.bench.loops import engine_for, loop_for
from cobeam_hil.bench.memory import held, resident
from cobeam_hil.bench.peers import plain_rzf
from cobeam_hil.bench.speed import Rival, controller_for, fraction_of_converged, race
from cobeam_hil.scenarios import synthesize
from cobeam_hil.scenarios.fading import FadingTrace
from cobeam_hil.traces.trace import Trace, copy_with, network_of

NR_SLOTS = (125, 250, 500, 1000)  # microseconds
# Antennas, users and subbands.
SIZES = [
    (8, 4, 1),
    (8, 4, 68),
    (32, 8, 17),
    (32, 8, 273),
    (64, 16, 17),
    (64, 16, 68),
    (64, 16, 273),
    (256, 16, 17),
    (256, 32, 68),
    (1024, 4, 17),
    (1024, 64, 1),
    (1024, 64, 273),
]


def kernels(plan: Plan) -> Iterator[Figure]:
    """Each run of slots is set against a measurement of the peak just after it."""
    trace = synthesize()
    (subbands, users, antennas), channels = trace.shape, trace.read(0, 4)
    # The real multiply-adds that each kernel performs on one subband.
    work = {
        "gram": 2.0 * users**2 * antennas,
        "inverse": 4.0 * users**3,
        "product": 3.0 * users**2 * antennas,
    }
    loop = loop_for(engine_for(trace), profile=True)
    precoders, fractions, peaks = np.zeros((4, subbands, antennas, users), channels.dtype), [], []
    stages, parts = (*work, "intake", "water_filling"), []
    for _ in range(plan.size(300, 10)):
        records = loop(channels, precoders)
        peaks.append(max(processor.multiply_add_rate(), processor.multiply_add_rate()))
        # The profile times the kernels on a sample of the subbands, which divides up `forming`.
        sampled = np.array([records[name].sum() for name in stages])
        if sampled.any():
            seconds = 1e-9 * sampled / sampled.sum() * records["forming"].mean()
            fractions.append(
                subbands * np.array(list(work.values())) / seconds[: len(work)] / peaks[-1]
            )
            parts.append(seconds / (1e-9 * (records["finished"] - records["woke"]).mean()))
    for name, part in zip(stages, np.median(parts, axis=0), strict=True):
        yield Figure(f"{name.replace('_', ' ')}: fraction of the step", part)
    yield Figure("peak, billion multiply-adds a second", float(np.median(peaks)) / 1e9)
    for name, fraction in zip(work, np.median(fractions, axis=0), strict=True):
        yield Figure(f"{name}: fraction of the peak", fraction, at_least=0.5)
    yield Figure(
        "their work at the peak, us", 1e6 * subbands * sum(work.values()) / float(np.median(peaks))
    )

    builds = {}
    for name in processor.instruction_sets():
        with processor.using_instruction_set(name):
            builds[name] = controller_for(trace).step
    times = np.median(race([(trace, step) for step in builds.values()], plan.size(200, 10)), axis=1)
    for (wider, sooner), (name, taken) in pairwise(zip(builds, times, strict=True)):
        limit = 2.5 if name == "avx2" else None
        yield Figure(f"{name} build over {wider}", taken / sooner, at_most=limit)


def varied_networks(trace: Trace) -> Iterator[tuple[str, Trace]]:
    """`cell-free` with each user on its four nearest stations, and with a group per quadrant."""
    assert isinstance(trace, FadingTrace)
    net = network_of(trace)
    nearest = (-trace.gain(np.zeros(1))[0]).argsort(axis=1).argsort(axis=1) < 4
    quadrant = tuple(b // 8 * 2 + b % 4 // 2 for b in range(16))
    yield "user-centric", copy_with(trace, network=replace(net, serving=nearest))
    yield "4 sync groups", copy_with(trace, network=replace(net, cooperation=quadrant))


def networks(plan: Plan) -> Iterator[Figure]:
    trace = synthesize(subbands=plan.size(68, 4))
    net, slots = network_of(trace), plan.size(300, 10)
    for name, varied in varied_networks(trace):
        rivals: list[Rival] = [
            (varied, controller_for(varied).step),
            (trace, partial(plain_rzf, net)),
        ]
        ours, theirs = np.median(race(rivals, slots), axis=1)
        yield Figure(f"{name}: times faster than NumPy RZF", theirs / ours, at_least=1)
        yield Figure(
            f"{name}: fraction of the converged rate",
            fraction_of_converged(varied, controller_for(varied), slots),
            at_least=0.99,
        )


def tracking(plan: Plan) -> Iterator[Figure]:
    for scenario in ("small-cell", "multicell"):
        fractions, times = [], []
        for seed in range(plan.size(8, 1)):
            trace, slots = synthesize(scenario, slot=125e-6, seed=seed), plan.size(2000, 20)
            controller = cobeam.Controller(network_of(trace), trace.shape[1], 1, 125e-6)
            fractions.append(fraction_of_converged(trace, controller, slots, every=50))
            times.append(race([(trace, controller.step)], slots)[0])
        yield Figure(
            f"{scenario}, 125 us: fraction of the converged rate",
            float(np.mean(fractions)),
            at_least=0.99,
        )
        yield Figure(f"{scenario}: median us", float(np.median(times)), at_most=125)
        yield Figure(f"{scenario}: fraction of slots late", float(np.mean(np.array(times) > 125)))


def _size(antennas: int, users: int, subbands: int, micros: float) -> tuple[list[float], float]:
    """The times of steps, and the megabytes that the controller adds."""
    trace = synthesize(stations=antennas // 4, users=users, subbands=subbands)
    channels = [trace[0], trace[1]]
    out = np.ones(shape_of(trace.shape).precoder, np.complex64)
    before, controller, times = held(), controller_for(trace), list[float]()
    while len(times) < 8 or (len(times) < 5000 and sum(times) < micros):
        began = time.perf_counter()
        controller.step(channels[len(times) % 2], out=out)
        times.append((time.perf_counter() - began) * 1e6)
    return times[3:], max(resident("VmRSS") - before, 0)


def sizes(plan: Plan) -> Iterator[Figure]:
    """One whole iteration a slot. A slot is held if the 99th percentile fits in it."""
    for size in SIZES[: plan.size(len(SIZES), 1)]:
        times, megabytes = _size(*size, plan.size(1_500_000, 0))
        name, slowest = " x ".join(map(str, size)), float(np.percentile(times, 99))
        yield Figure(f"{name}: median us", float(np.median(times)))
        yield Figure(f"{name}: 99th percentile us", slowest)
        yield Figure(f"{name}: MB", megabytes)
        yield Figure(
            f"{name}: shortest NR slot, us (0: none)",
            next((s for s in NR_SLOTS if s >= slowest), 0),
        )
