"""Feeds a trace to each method in batches. Reading and scoring happen between batches."""

import itertools
import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import asdict, replace
from typing import Any

from cobeam import INSTRUCTION_SET
from cobeam.arrays import ComplexArray
from cobeam.beamforming.methods import look_up
from cobeam.edge.client.connection import Connection
from cobeam.realtime.slot_loop import EmptyLoop, pinned
from cobeam_hil.common.wording import NOTABLY_STALE
from cobeam_hil.radio.sounder import Knowledge
from cobeam_hil.replay.capacity import capacity
from cobeam_hil.replay.feed import Feed
from cobeam_hil.replay.run import Batch, Run
from cobeam_hil.replay.scorer import Scorer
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
    feed = Feed(trace, settings.radio_for(trace), settings)
    if settings.connect is None:
        return _replay(trace, feed, settings, observers, advance, clock, None)
    with closing(Connection(settings.connect, settings.keys, spin=settings.spin)) as connection:
        return _replay(trace, feed, settings, observers, advance, clock, connection)


def _replay(
    trace: Trace,
    feed: Feed,
    settings: Settings,
    observers: Sequence[Callable[[Batch], None]],
    advance: Callable[[int], bool],
    clock: Any,
    connection: Connection | None,
) -> Report:
    network, slot, radio = (
        network_of(trace),
        settings.pace or trace.slot or DEFAULT_SLOT,
        feed.radio,
    )
    total, done = slot_count(trace, settings), 0
    runs = [
        Run(name, trace, slot, settings, radio, feed.new_tracker(), clock, connection)
        for name in settings.methods
    ]
    baselines = []
    if settings.baseline:
        untimed = replace(settings, iterations=1, threads=1, profile=False, encoding=None)
        baselines.append(Run("rzf", trace, 1e-9, untimed, radio))
    scorer = Scorer(trace, radio, settings.streams, settings.seed)
    size = min(slots_per_chunk(feed.trace) // len(runs), math.ceil(_BATCH_SECONDS / slot), 4096)
    # Fair weights depend on the rates just delivered, so those are scored after every slot.
    step = 1 if settings.fair_window else max(size, 1)
    size = max(size, step)
    # With an injected clock the host plays no part, and without a deadline it loses no slot.
    probes_host = settings.baseline and clock is None and settings.iterations is None
    empty = EmptyLoop(slot, spin=settings.spin)
    with pinned(settings.cpu):
        while done < total:
            stop = min(done + size, total)
            channels = read_looped(feed.trace, done, stop)
            known = feed.advance(done, channels)
            for at in range(0, len(channels), step):
                part = slice(at, at + step)
                own = channels[part] if feed.trace is trace else None
                batches = _play([*runs, *baselines], scorer, done + at, known.during(part), own)
                for batch, observe in itertools.product(batches[: len(runs)], observers):
                    observe(batch)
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
    for run, summary in zip(runs, summaries, strict=True):
        method = look_up(run.method) if probes_host and connection is None else None
        if method and not method.python and summary["stale_subband_share"] > NOTABLY_STALE:
            name = method.selection.then if method.selection else run.method
            summary |= capacity(
                network,
                channels,
                name,
                slot,
                settings.threads,
                settings.streams,
                radio,
                run.tracking,
            )
    rzf = baselines[0].summary() if baselines else {}
    return {
        "format_version": REPORT_VERSION,
        "slots": done,
        "slot_us": slot * 1e6,
        **summaries[0],
        "rzf_sum_rate": rzf.get("sum_rate"),
        "rzf_delivered_sum_rate": rzf.get("delivered_sum_rate"),
        "scored_tones": scorer.every_tone.shape[0],
        "grouped": scorer.is_grouped,
        "air": asdict(radio) | {"forecast": radio.is_forecast},
        "sounding": feed.summary(),
        "host_slots": empty.slots,
        "host_misses": empty.misses,
        "methods": summaries,
        "interrupted": done < total,
        "trace": summarise(copy_with(trace, provenance=provenance)),
        "settings": asdict(settings),
        "instruction_set": INSTRUCTION_SET,
    }


def _play(
    runs: Sequence[Run],
    scorer: Scorer,
    first: int,
    known: Knowledge,
    channels: ComplexArray | None,
) -> list[Batch]:
    """Each run computes against the clock. Then all are scored, on one reading of the channel."""
    sent = [run.transmit(known) for run in runs]
    scores = scorer.score(first, [own.precoders for own in sent], channels)
    for run, own in zip(runs, sent, strict=True):
        if own.unrounded is not own.precoders:
            run.count_unrounded(*scorer.score(first, [own.unrounded], channels))
    return [run.count(own, rates) for run, own, rates in zip(runs, sent, scores, strict=True)]
