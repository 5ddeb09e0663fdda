"""Runs an engine at the pace of a radio."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cobeam import _core
from cobeam.arrays import BoolArray, ComplexArray, RealArray
from cobeam.problem import checked_weights
from cobeam.realtime._slot_clock import SlotClock
from cobeam.realtime.engine import Engine
from cobeam.realtime.link_adaptation import DATA_ELEMENTS, checked_outcomes
from cobeam.realtime.tracker import Sounding, checked_calibration, checked_sounding

STAGES = ("observe", "choosing", "forecast", "precoding", "adaptation", "encoding")
KERNELS = ("forecasting", "intake", "gram", "inverse", "water_filling", "product")
_OUTCOME = ("woke", "finished", "status", "iterations", "stale_subbands")
# One row per slot, in nanoseconds. `woke` and `finished` count from the slot's scheduled start.
RECORD = np.dtype(
    [(name, np.int64) for name in (*_OUTCOME, *STAGES, *KERNELS, "forming", "output")]
)
Records = NDArray[np.void]
SKIPPED, UPLINK, LOST = -1, -2, -3
"""The statuses of slots that have no precoder. The others are indices of `Status`."""


class Requests(NamedTuple):
    """What a radio sends in consecutive slots."""

    first: int
    soundings: Sequence[Sequence[Sounding]]
    """For each slot, those that arrive at its start."""
    channels: ComplexArray | None = None
    """A row for each slot, for an engine that does not forecast."""
    weights: RealArray | None = None
    """Or a scheduler's priorities."""
    queues: RealArray | None = None
    data_elements: int = DATA_ELEMENTS
    """0 for uplink slots, which only take in what arrives."""
    acknowledgements: Sequence[tuple[int, BoolArray]] = ()
    """Earlier slots and which of their blocks were decoded. They arrive with the first slot."""
    calibrations: Sequence[tuple[int, int, ComplexArray]] = ()
    """The slot at whose start each arrives, the slot in which it was measured, and its factors."""


class SlotLoop:
    """Plays a slot every `period` seconds, each with the engine's deadline from its start.

    The clock stands still between calls of `play`, so that reading and scoring cost no slot. A slot
    whose end has gone by before it could start is skipped. An engine without a deadline computes
    every slot instead, and the clock skips ticks.

    Args:
        wait: replaces the clock, for tests. It returns the time once that has reached its argument.
        payload: the bytes that the engine's encoder may write, if it is to run.
    """

    def __init__(
        self,
        engine: Engine,
        period: float,
        *,
        spin: bool = True,
        profile: bool = False,
        wait: Callable[[int], int] | None = None,
        payload: int | None = None,
    ) -> None:
        self._engine, self._profile, self._period = engine, profile, period_of(period)
        self._allowed = engine.settings.allowed
        self._payload = None if payload is None else np.full(payload, 0, np.uint8)
        keeps_pace = self._allowed is not None
        self._clock = SlotClock(self._period, spin=spin, keeps_pace=keeps_pace, wait=wait)
        self.next_slot = 0
        """After an error, the slot in which it was raised."""

    def play(
        self, requests: Requests, precoders: ComplexArray, shortened: RealArray | None = None
    ) -> Records:
        """Fills a row of `precoders` for each slot that is computed.

        `shortened` has the nanoseconds that each slot has less, or infinity if it is lost.
        """
        batch, records = self.prepare(requests, precoders, shortened)
        self.next_slot = requests.first + self._clock.play(batch.capsule())
        batch.rethrow()
        return records

    def prepare(
        self, requests: Requests, precoders: ComplexArray, shortened: RealArray | None = None
    ) -> tuple[_core.SlotBatch, Records]:
        """The slots as the core plays them, and the records that it will fill."""
        shape, records = self._engine.shape, np.zeros(len(precoders), RECORD)
        less = np.zeros(len(records)) if shortened is None else shortened
        allowed = None if self._allowed is None else np.maximum(self._allowed - less, 0)
        batch = _core.SlotBatch(
            self._engine.compiled,
            requests.first,
            None if requests.channels is None else np.ascontiguousarray(requests.channels),
            [[checked_sounding(shape, *one) for one in of_slot] for of_slot in requests.soundings],
            {
                at - requests.first: checked_calibration(shape, slot, factors)
                for at, slot, factors in requests.calibrations
            },
            [(slot, checked_outcomes(decoded)) for slot, decoded in requests.acknowledgements],
            checked_weights(requests.weights, shape.users),
            requests.queues,
            requests.data_elements,
            None if allowed is None else allowed.astype(np.int64).tolist(),
            np.isinf(less).tolist(),
            self._period,
            self._profile,
            precoders,
            records.view(np.int64),
            self._payload,
        )
        return batch, records


def period_of(seconds: float) -> int:
    """A slot's nanoseconds."""
    if (period := round(seconds * 1e9)) < 1:
        raise ValueError(f"slot must be at least a nanosecond, got {seconds}")
    return period


def host_misses(
    slots: int, period: float, spin: bool = True, wait: Callable[[int], int] | None = None
) -> int:
    """How many slots a loop with nothing to do misses, which is the host's fault alone."""
    return SlotClock(period_of(period), spin=spin, keeps_pace=True, wait=wait).idle(slots)


@contextmanager
def pinned(cpu: int | None) -> Iterator[None]:
    """Keeps the calling thread on one CPU, and restores its affinity afterwards."""
    if cpu is None:
        yield
        return
    if not hasattr(os, "sched_setaffinity"):
        raise ValueError("cpu cannot be chosen on this operating system")
    allowed = os.sched_getaffinity(0)
    try:
        os.sched_setaffinity(0, {cpu})
    except (OSError, ValueError, OverflowError):
        raise ValueError(f"cpu must be one of {sorted(allowed)}, got {cpu}") from None
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)
