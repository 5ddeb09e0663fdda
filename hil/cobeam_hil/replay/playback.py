"""Plays a trace's slots to some runs in turn. Reading and scoring stop the clock."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

from cobeam.arrays import ComplexArray
from cobeam_hil.radio.estimates import Estimates, Estimator
from cobeam_hil.replay.run import Run
from cobeam_hil.replay.scorer import Scorer
from cobeam_hil.replay.settings import Settings
from cobeam_hil.replay.totals import Batch
from cobeam_hil.traces.trace import Trace, read_looped, slots_per_chunk

Advance = Callable[[int], bool]
"""Is told of the slots that have been played, and ends the replay by returning false."""
# So many are read at once, at most, so that progress and Ctrl-C are prompt.
_BATCH_SECONDS, _BATCH_SLOTS, _CLOSED_LOOP_SLOTS = 0.25, 4096, 50


class Playback:
    """A trace as a radio reports it, and as its users receive what is sent."""

    def __init__(self, trace: Trace, settings: Settings, measures_error: bool = True) -> None:
        self._trace, self._settings, self.radio = trace, settings, settings.radio_for(trace)
        self.estimator = Estimator(
            trace,
            self.radio,
            settings.seed,
            pattern=settings.schedule.sounding_slots() if settings.schedule else None,
            srs=settings.srs,
            csi=(settings.csi_delay, settings.csi_error),
            measures_error=measures_error,
        )
        self.scorer = Scorer(trace, self.radio, settings.streams, settings.seed)

    def batches(
        self, runs: Sequence[Run], advance: Advance = lambda slots: True
    ) -> Iterator[Batch]:
        settings, sampled = self._settings, self.estimator.trace
        total, period = settings.slots_for(self._trace), settings.period_for(self._trace)
        # Fair weights, queues and acknowledgements depend on what the last slot delivered.
        is_closed_loop = settings.fair_window or settings.schedule
        size = min(slots_per_chunk(sampled) // len(runs), _BATCH_SLOTS)
        if is_closed_loop:
            size = min(slots_per_chunk(self.scorer.every_tone), _CLOSED_LOOP_SLOTS)
        size = max(min(size, math.ceil(_BATCH_SECONDS / period)), 1)
        for start in range(0, total, size):
            stop = min(start + size, total)
            known = self.estimator.advance(start, read_looped(sampled, start, stop))
            yield from (
                self._one_by_one(runs, start, known)
                if is_closed_loop
                else self._step(runs, start, known)
            )
            if not advance(stop - start):
                return

    def _one_by_one(self, runs: Sequence[Run], first: int, known: Estimates) -> Iterator[Batch]:
        """A run has its slots in a row, with nothing read between them, to spare its caches."""
        slots, fine = len(known.true), known.true
        if self.scorer.every_tone is not self.estimator.trace:
            fine = read_looped(self.scorer.every_tone, first, first + slots)
        for run, row in itertools.product(runs, range(slots)):
            yield from self._step(
                [run], first + row, known.in_slot(first, row), fine[row : row + 1]
            )

    def _step(
        self,
        runs: Sequence[Run],
        first: int,
        known: Estimates,
        every_tone: ComplexArray | None = None,
    ) -> list[Batch]:
        """Each run computes against the clock. All are then scored on one reading of the trace."""
        sent = [run.transmit(first, known) for run in runs]
        rounded = [i for i, own in enumerate(sent) if own.sent is not own.computed]
        beams = [own.sent for own in sent] + [sent[i].computed for i in rounded]
        own_channels = known.true if self.estimator.trace is self._trace else None
        received = self.scorer.score(first, beams, own_channels, every_tone)
        for i, unrounded in zip(rounded, received[len(runs) :], strict=True):
            runs[i].totals.add_unrounded(unrounded.grouped)
        return [run.count(first, sent[i], received[i]) for i, run in enumerate(runs)]
