"""Runs a controller at the pace of a radio."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cobeam.arrays import ComplexArray, RealArray
from cobeam.problem import checked_weights
from cobeam.realtime._slot_clock import FIELDS, SlotClock
from cobeam.realtime._slot_clock import KERNELS as KERNELS
from cobeam.realtime.controller import Controller, claim, parts_of
from cobeam.realtime.latency import LatencyHistogram
from cobeam.realtime.tracker import ChannelTracker, feeding
from cobeam.realtime.tracker import Sounding as Sounding

# One row per slot. `woke` and `finished` are nanoseconds after the slot's scheduled start, and
# `status` is -1 for a skipped slot. `observe` and `forecast` are the tracker's nanoseconds.
RECORD = np.dtype([(name, np.int64) for name in FIELDS])
Records = NDArray[np.void]


class Tally:
    """The latencies and misses of slots of `period` seconds."""

    def __init__(self, period: float) -> None:
        self.period = round(period * 1e9)
        if self.period < 1:
            raise ValueError(f"slot must be at least a nanosecond, got {period}")
        self.latency = LatencyHistogram()
        self.misses = 0

    def count(self, records: Records, timed: NDArray[np.bool_] | slice = slice(None)) -> None:
        self.latency.record(records["finished"][timed])
        self.misses += int(self.missed(records).sum())

    def missed(self, records: Records) -> NDArray[np.bool_]:
        """Which slots were late or skipped."""
        return (records["finished"] > self.period) | (records["status"] < 0)


class SlotLoop(Tally):
    """Steps a controller every `period` seconds, with the end of the slot as its deadline.

    The clock stands still between calls of `run`, so that reading and scoring cost no slot. A slot
    whose end has gone by before it could start is skipped. A controller without a deadline
    computes every slot instead, and the clock skips ticks.

    `wait` replaces the clock, for tests: it returns the time once that has reached its argument.
    """

    def __init__(
        self,
        controller: Controller,
        period: float,
        *,
        spin: bool = True,
        profile: bool = False,
        wait: Callable[[int], int] | None = None,
    ) -> None:
        super().__init__(period)
        driver, self._shape, allowed, self._takes_forecasts, self._busy = parts_of(controller)
        self._clock = SlotClock(
            driver, self.period, spin=spin, enforce=allowed is not None, profile=profile, wait=wait
        )

    def run(
        self, channels: ComplexArray, precoders: ComplexArray, weights: RealArray | None = None
    ) -> Records:
        """Fills `precoders` from `channels`, a slot per row. Skipped rows are left as they were."""
        shape = self._shape
        if (
            channels.shape[1:] != shape.channel
            or precoders.shape != (len(channels), *shape.precoder)
            or channels.dtype != precoders.dtype
            or channels.dtype not in (np.complex64, np.complex128)
            or not precoders.flags.carray
        ):
            raise ValueError("channels and precoders must fit the controller and each other")
        return self._run(channels, precoders, weights)

    def run_sounded(
        self,
        tracker: ChannelTracker,
        first_slot: int,
        arrivals: Sequence[Sequence[Sounding]],
        precoders: ComplexArray,
        weights: RealArray | None = None,
    ) -> Records:
        """Fills `precoders` from forecasts, a slot per row.

        Slot `first_slot + i` starts by observing `arrivals[i]`, even if it is then skipped.
        """
        shape = self._shape
        if (
            precoders.shape != (len(arrivals), *shape.precoder)
            or precoders.dtype != np.complex64
            or not precoders.flags.carray
        ):
            raise ValueError("precoders must be complex64, and fit the controller and the arrivals")
        channel = np.zeros((1, *((1,) if self._takes_forecasts else shape.channel)), np.complex64)
        with feeding(tracker, shape, first_slot, arrivals) as feed:
            form = None if self._takes_forecasts else partial(feed.form_channel, channel)
            return self._run(channel, precoders, weights, feed.capsule(), form)

    def _run(
        self,
        channels: ComplexArray,
        precoders: ComplexArray,
        weights: RealArray | None,
        feed: object = None,
        form: Callable[[], None] | None = None,
    ) -> Records:
        weights = checked_weights(weights, self._shape.users)
        columns = np.zeros((len(precoders), len(FIELDS)), np.int64)
        is_double = channels.dtype == np.complex128
        claim(self._busy)
        try:
            self._clock.run(
                _rows(channels), is_double, weights, _rows(precoders), columns, feed, form
            )
        finally:
            self._busy.release()
        records = columns.view(RECORD)[:, 0]
        self.count(records)
        return records


class EmptyLoop(Tally):
    """Keeps the same pace with nothing to do, so that its misses are the host's alone."""

    def __init__(
        self, period: float, *, spin: bool = True, wait: Callable[[int], int] | None = None
    ) -> None:
        super().__init__(period)
        self._clock = SlotClock(
            None, self.period, spin=spin, enforce=True, profile=False, wait=wait
        )
        self.slots = 0

    def run(self, slots: int) -> None:
        nothing = np.zeros((slots, 1), np.uint8)
        columns = np.zeros((slots, len(FIELDS)), np.int64)
        self._clock.run(nothing, False, None, nothing, columns)
        self.count(columns.view(RECORD)[:, 0])
        self.slots += slots


def _rows(array: NDArray[Any]) -> NDArray[np.uint8]:
    return np.ascontiguousarray(array).reshape(len(array), -1).view(np.uint8)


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
