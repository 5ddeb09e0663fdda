"""Plays a trace to the scheduler and to its baseline, slot by slot.

Each slot depends on the acknowledgements of earlier ones, so scoring runs between any two slots,
while the clock stands still.
"""

import dataclasses
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from cobeam import INSTRUCTION_SET, Scheduler
from cobeam.arrays import ComplexArray, IntArray, RealArray
from cobeam.edge import Client
from cobeam.problem import Shape, describe, shape_of
from cobeam.realtime.link_adaptation import GAP_DB
from cobeam.realtime.slot_loop import pinned
from cobeam_hil.radio.link_model import FALL_DB
from cobeam_hil.radio.sounder import Sounder
from cobeam_hil.replay.engine import REPORT_VERSION, Report, slot_count
from cobeam_hil.replay.radio import Faults
from cobeam_hil.replay.scheduled.passage import Outcome, Passage, Planner
from cobeam_hil.replay.scheduled.remote import RemoteScheduler
from cobeam_hil.replay.scheduled.round_robin import RoundRobin, network_for
from cobeam_hil.replay.scheduled.schedule import Schedule, air_time
from cobeam_hil.replay.scheduled.totals import Totals
from cobeam_hil.replay.scorer import Scorer
from cobeam_hil.replay.settings import Settings
from cobeam_hil.traces.radio_model import RadioModel
from cobeam_hil.traces.summary import summarise
from cobeam_hil.traces.tones import tone_counts, with_tones_per_subband
from cobeam_hil.traces.trace import (
    DEFAULT_SLOT,
    Trace,
    copy_with,
    network_of,
    read_looped,
    slots_per_chunk,
)

Observer = Callable[[str, Outcome], None]
"""Is given a scheduler's name and each of its slots."""
BASELINE = "round-robin"
_MOST_SLOTS_AT_ONCE = 50  # so that progress and Ctrl-C are prompt


def check(trace: Trace, settings: Settings) -> RadioModel:
    """Refuses what cannot go with a scheduler, and returns how the trace is sounded."""
    radio = settings.radio_for(trace, is_scheduled=True)
    if len(trace.shape) > 3:
        raise ValueError("the scheduler serves users of one antenna; keep one with --rx 0")
    clashes = {
        "--method other than pricing": settings.methods != ("pricing",),
        "--fair, since it is fair by itself": settings.fair_window,
        "--csi-delay or --csi-error; use --sounding-delay and --sounding-noise": settings.csi_delay
        or settings.csi_error,
        "--no-forecast": radio.forecast is False,
        "--max-rate; use --mcs-table": "max_rate" in settings.radio,
        "--loss, --delay, --jitter or --reorder": settings.faults != Faults(),
        "--streams": settings.streams not in (None, 1),
    }
    for option, is_given in clashes.items():
        if is_given:
            raise ValueError(f"the scheduler takes no {option}")
    return radio


class _TrueChannel:
    """The SINR of a grant as it is radiated."""

    def __init__(self, trace: Trace, radio: RadioModel, settings: Settings) -> None:
        self._net, self._shape = network_of(trace), shape_of(trace.shape)
        self._scorer, self._counts = Scorer(trace, radio, None, settings.seed), tone_counts(trace)
        self._encoder = settings.encoder(self._net, air_time(trace))
        self.every_tone = self._scorer.every_tone

    def sinr(
        self, slot: int, h: ComplexArray, users: IntArray, precoder: ComplexArray
    ) -> RealArray:
        """(tones, users), from the channel on every tone."""
        sent = precoder if self._encoder is None else self._encoder.quantise(precoder)
        radiated = np.repeat(self._scorer.drifted(slot, sent[None])[0], self._counts, axis=0)
        net = network_for(self._net, self._shape.users, users)
        problem = describe(net, self._shape._replace(users=len(users)))
        return problem.sinr(np.ascontiguousarray(h[:, users]), radiated)


def _deadline(trace: Trace, settings: Settings) -> float | None:
    return None if settings.iterations else settings.pace or trace.slot or DEFAULT_SLOT


def _scheduler(
    trace: Trace,
    shape: Shape,
    settings: Settings,
    schedule: Schedule,
    sounding_noise: float | None,
    clock: Any,
) -> Planner:
    limits: dict[str, Any] = {"deadline": _deadline(trace, settings)}
    if settings.iterations is not None:
        limits["max_iterations"] = settings.iterations
    return Scheduler(
        network_of(trace),
        shape.users,
        shape.subbands,
        schedule.layers,
        shape.tones,
        sounding_noise=sounding_noise,
        mcs_table=schedule.mcs_table,
        target_block_errors=schedule.target_block_errors,
        resource_blocks=schedule.blocks_of(trace),
        threads=settings.threads,
        margin=settings.margin,
        clock=clock,
        **limits,
    )


def replay(
    trace: Trace,
    settings: Settings,
    schedule: Schedule,
    observers: Sequence[Observer] = (),
    advance: Callable[[int], bool] = lambda slots: True,
    clock: Callable[[], int] | None = None,
) -> Report:
    """`advance` is told of each batch of slots, and ends the replay by returning false."""
    radio, net, total = check(trace, settings), network_of(trace), slot_count(trace, settings)
    shape, blocks = shape_of(trace.shape)._replace(tones=radio.tones), schedule.blocks_of(trace)
    sounded, truth = (
        with_tones_per_subband(trace, radio.tones),
        _TrueChannel(trace, radio, settings),
    )
    sounder = Sounder(trace, radio, settings.seed, schedule.sounding_slots(), settings.srs)
    size, done, unscored = min(slots_per_chunk(truth.every_tone), _MOST_SLOTS_AT_ONCE), 0, 0
    with ExitStack() as stack:
        planners: dict[str, Planner] = {}
        if settings.connect is None:
            planners["scheduler"] = _scheduler(
                trace, shape, settings, schedule, sounder.variance or None, clock
            )
        else:
            client = stack.enter_context(
                Client(settings.connect, settings.keys, spin=settings.spin)
            )
            planners["service"] = RemoteScheduler(
                client, net, shape, schedule, blocks, _deadline(trace, settings)
            )
        if settings.baseline:
            planners[BASELINE] = RoundRobin(net, shape, schedule, blocks)
        passages = {
            name: Passage(planner, shape.users, schedule, blocks, air_time(trace), settings.seed)
            for name, planner in planners.items()
        }
        totals = {name: Totals(shape.users, total, air_time(trace)) for name in planners}
        stack.enter_context(pinned(settings.cpu))
        while done < total:
            first, done = done, min(done + size, total)
            arrivals = sounder.advance(first, read_looped(sounded, first, done)).arrivals
            channels = read_looped(truth.every_tone, first, done)
            unscored += int((~np.isfinite(channels).all(axis=(1, 2, 3))).sum())
            for name, passage in passages.items():
                for slot, (arrived, h) in enumerate(zip(arrivals, channels, strict=True), first):
                    outcome = passage.play(slot, arrived, partial(truth.sinr, slot, h))
                    totals[name].add(outcome)
                    for observe in observers:
                        observe(name, outcome)
            if not advance(done - first):
                break

    provenance = trace.provenance.counting({"slots whose channel is not finite": unscored})
    if done > len(trace):
        provenance = provenance.noting(f"the trace's {len(trace)} slots are looped")
    name, ours = next(iter(totals.items()))
    return {
        "format_version": REPORT_VERSION,
        "slots": done,
        "slot_us": 1e6 * (settings.pace or trace.slot or DEFAULT_SLOT),
        "method": name,
        **ours.throughput(),
        **ours.timing(shape.subbands),
        "baseline": totals[BASELINE].throughput() if settings.baseline else None,
        "schedule": dataclasses.asdict(schedule)
        | {"resource_blocks": blocks, "air_time_us": 1e6 * air_time(trace)},
        "link_model": {"gap_db": GAP_DB, "fall_db": FALL_DB},
        "scored_tones": truth.every_tone.shape[0],
        "air": dataclasses.asdict(radio),
        "sounding": sounder.summary(),
        "interrupted": done < total,
        "trace": summarise(copy_with(trace, provenance=provenance)),
        "settings": dataclasses.asdict(settings),
        "instruction_set": INSTRUCTION_SET,
    }
