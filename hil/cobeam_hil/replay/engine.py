"""Feeds a trace to each method in batches. Reading and scoring happen between batches."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from cobeam import INSTRUCTION_SET
from cobeam.arrays import ComplexArray
from cobeam.beamforming.methods import look_up
from cobeam.edge.connection import Connection
from cobeam.realtime.slot_loop import EmptyLoop, pinned
from cobeam_hil.common.wording import NOTABLY_STALE
from cobeam_hil.replay.capacity import capacity
from cobeam_hil.replay.run import Batch, Run
from cobeam_hil.replay.settings import Settings
from cobeam_hil.traces.summary import summarise
from cobeam_hil.traces.trace import (
    DEFAULT_SLOT,
    Trace,
    copy_with,
    network_of,
    read_looped,
    slots_per_chunk,
)

REPORT_VERSION = 1
Report = dict[str, Any]
_BATCH_SECONDS = 0.25  # of air time, so that progress and Ctrl-C are prompt
_HOST_SECONDS = 2  # for which an empty loop takes turns with the methods


def slot_count(trace: Trace, settings: Settings) -> int:
    return settings.slots or len(trace)


def replay(
    trace: Trace,
    settings: Settings,
    observers: Sequence[Callable[[Batch], None]] = (),
    advance: Callable[[int], bool] = lambda slots: True,
    clock: Any = None,
) -> Report:
    """`advance` is told of each batch, and ends the replay by returning false."""
    if settings.connect is None:
        return _replay(trace, settings, observers, advance, clock, None)
    with closing(Connection(settings.connect, settings.keys, spin=settings.spin)) as connection:
        return _replay(trace, settings, observers, advance, clock, connection)


def _replay(
    trace: Trace,
    settings: Settings,
    observers: Sequence[Callable[[Batch], None]],
    advance: Callable[[int], bool],
    clock: Any,
    connection: Connection | None,
) -> Report:
    network, slot = network_of(trace), trace.slot or DEFAULT_SLOT
    total, done = slot_count(trace, settings), 0
    runs = [
        Run(name, network, trace.shape, slot, settings, total, clock, connection)
        for name in settings.methods
    ]
    baseline = None
    if settings.baseline:
        ideal = replace(settings, iterations=1, threads=1, profile=False, encoding=None)
        baseline = Run("rzf", network, trace.shape, 1e-9, ideal, total)
    size = min(slots_per_chunk(trace) // len(runs), math.ceil(_BATCH_SECONDS / slot), 4096)
    # Fair weights depend on the rates just delivered, so those are scored after every slot.
    step = 1 if settings.fair_window else max(size, 1)
    size = max(size, step)
    random = np.random.default_rng([settings.seed, 1])
    # With an injected clock the host plays no part, and without a deadline it loses no slot.
    probes_host = settings.baseline and clock is None and settings.iterations is None
    empty = EmptyLoop(slot, spin=settings.spin)
    with pinned(settings.cpu):
        while done < total:
            stop = min(done + size, total)
            channels = read_looped(trace, done, stop)
            estimates = _estimates(trace, channels, done, settings, random)
            for at in range(0, len(channels), step):
                part = slice(at, at + step)
                for run in runs:
                    batch = run.advance(estimates[part], channels[part])
                    for observe in observers:
                        observe(batch)
                if baseline:
                    baseline.advance(estimates[part], channels[part])
            if probes_host and empty.slots * slot < _HOST_SECONDS:
                empty.run(len(channels))
            done = stop
            if not advance(len(channels)):
                break

    problems = {"slots that are not finite, left out of the rates": done - runs[0].scored}
    provenance = trace.provenance.counting(problems)
    if done > len(trace):
        provenance = provenance.noting(f"the trace's {len(trace)} slots are looped")
    summaries = [run.summary() for run in runs]
    for summary in summaries if probes_host and connection is None else ():
        method = look_up(summary["method"])
        if summary["stale_subband_share"] > NOTABLY_STALE and not method.python:
            name = method.selection.then if method.selection else summary["method"]
            summary |= capacity(network, channels, name, slot, settings.threads, settings.streams)
    return {
        "format_version": REPORT_VERSION,
        "slots": done,
        "slot_us": slot * 1e6,
        **summaries[0],
        "rzf_sum_rate": baseline.summary()["sum_rate"] if baseline else None,
        "host_slots": empty.slots,
        "host_misses": empty.misses,
        "methods": summaries,
        "interrupted": done < total,
        "trace": summarise(copy_with(trace, provenance=provenance)),
        "settings": asdict(settings),
        "instruction_set": INSTRUCTION_SET,
    }


def _estimates(
    trace: Trace,
    channels: ComplexArray,
    first: int,
    settings: Settings,
    random: np.random.Generator,
) -> ComplexArray:
    """What the controller is told: the channel of some slots ago, plus Gaussian error."""
    estimates = channels
    if settings.csi_delay:
        # Until the first report has aged that much, it is the only one.
        wanted = np.maximum(first + np.arange(len(channels)) - settings.csi_delay, 0)
        estimates = read_looped(trace, wanted[0], wanted[-1] + 1)[wanted - wanted[0]]
    if settings.csi_error:
        reals = estimates.view(estimates.real.dtype)
        error = random.standard_normal(reals.shape, reals.dtype).view(estimates.dtype)
        with np.errstate(invalid="ignore"):
            strength = (np.abs(estimates) ** 2).mean(axis=1, keepdims=True)
            error *= np.sqrt(strength * (settings.csi_error / 2))
            estimates = np.add(error, estimates, out=error)
    return estimates
