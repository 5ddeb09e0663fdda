"""A precoder for every slot, by its deadline."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cobeam import _core
from cobeam.arrays import (
    ComplexArray,
    RealArray,
    as_array,
    count,
    native_complex,
)
from cobeam.beamforming.methods import look_up, uses_middle_tone
from cobeam.forecast import Forecast, TrackedForecast, checked_error, layout_of
from cobeam.network import Network
from cobeam.problem import (
    MAX_ITERATIONS,
    Shape,
    antenna_count,
    checked_shape,
    checked_weights,
    describe,
    shape_of,
)
from cobeam.realtime import forks
from cobeam.realtime.engine import Engine, EngineSettings
from cobeam.solution import STATUSES, Solution

_SLOT_FIELDS = (
    "precoder",
    "power",
    "status",
    "iterations",
    "elapsed",
    "history",
    "stale_subbands",
    "left_out",
    "_weights",
    "_rates",
)
_IN_USE = "this controller is in use by another thread; give each its own"
_TYPES = (np.dtype(np.complex64), np.dtype(np.complex128))


class Controller:
    """Tracks a changing channel, starting each slot from what the last one learnt.

    Args:
        net: the network.
        users, subbands: the channel's shape, fixed for the controller's life.
        deadline: seconds from the call of `step` to its return, or None for no limit.
        method: one of `cobeam.METHODS`.
        threads: how many threads divide the subbands. Helpers spin between slots.
        rx: the antennas of each user, if the channel has an axis for them. Left out, it is taken
            from the first channel, which makes that slot slow.
        streams: how many each user gets at most; by default as many as it has antennas.
        tones: how many neighbouring rows of the channel make a subband, and share its beams.
        max_rate: the bit/s/Hz of a layer beyond which ``pricing`` gives it no more.
        max_iterations: the limit for each slot.
        tolerance: the relative change of the objective at which a slot has converged. By default
            a slot also stops when another iteration is not expected to raise the delivered rate.
        margin: seconds kept free before the deadline. By default it adapts to the host's jitter.
        clock: returns integer nanoseconds; replaces the monotonic clock, for tests.
        options: those of the method; see docs/methods.md.
    """

    def __init__(
        self,
        net: Network,
        users: int,
        subbands: int = 1,
        deadline: float | None = 500e-6,
        method: str = "pricing",
        threads: int = 1,
        *,
        rx: int | None = None,
        streams: int | None = None,
        tones: int = 1,
        max_rate: float | None = None,
        max_iterations: int = 100,
        tolerance: float | None = None,
        margin: float | None = None,
        clock: Callable[[], int] | None = None,
        **options: Any,
    ) -> None:
        self._settings = EngineSettings(
            deadline=deadline,
            method=method,
            threads=threads,
            max_rate=max_rate,
            max_iterations=count("max_iterations", max_iterations, most=MAX_ITERATIONS),
            tolerance=tolerance,
            margin=margin,
            clock=clock,
            options=options,
        )
        self._net, self._method, self._now = net, look_up(method), clock or _core.now
        self._busy = threading.Lock()
        self._streams = None if streams is None else count("streams", streams)
        self._rx_is_open = rx is None
        shape = checked_shape(
            subbands, users, antenna_count(net), rx, streams if rx else None, tones
        )
        uses_middle_tone(method, shape.tones)
        self._set_up(shape)
        forks.call_in_child(self, Controller._note_fork)

    def _set_up(self, shape: Shape) -> None:
        self._engine = Engine(self._net, shape, self._settings, reports_rates=True)
        self._shape, self._orphaned = shape, False
        self._channel_shape = shape.channel
        # The forecasts whose anchors the driver can read itself. Streams need an axis of `rx`.
        settled = shape.rx or self._streams in (None, 1)
        reads = self._method.takes_forecasts and settled
        self._readable = layout_of(self._net, shape) if reads else None
        # With every key in place, a solution's copy of it never has to grow.
        fields = dict.fromkeys(_SLOT_FIELDS) | {"_antennas": self._net.antennas}
        self._slot = _core.SlotStep(
            self._engine.compiled,
            shape.channel,
            shape.precoder,
            self._settings.allowed,
            Solution,
            STATUSES,
            fields,
            self._engine.precoding.findings,
        )
        self._plain_step = self._slot.plain_step()
        self._is_ready = not self._rx_is_open  # for the plain step

    def step(
        self,
        h: ArrayLike | Forecast,
        weights: ArrayLike | None = None,
        out: ComplexArray | None = None,
    ) -> Solution:
        """Returns a feasible precoder for one slot's channel.

        Args:
            h: ``(subbands, users, antennas)``, ``(users, antennas)`` for one subband, or
                ``(subbands, users, rx, antennas)``, with a row for each tone of a subband.
                C-contiguous complex64 or complex128 is read in place; anything else is copied.
                Or a `Forecast`, whose error ``pricing`` counts.
            weights: one per user, not negative; all 1 by default.
            out: a C-contiguous complex array to receive the precoder. Without it, the precoder is
                a new array of the channel's precision.
        """
        began = self._now()
        user_weights = None if weights is None else checked_weights(weights, self._shape.users)
        if not self._busy.acquire(False):
            raise RuntimeError(_IN_USE)
        try:
            if self._is_ready and (solution := self._plain_step(h, user_weights, out, began)):
                return solution
            if self._orphaned:
                self._set_up(self._shape)
            if isinstance(h, Forecast):
                return self._step_forecast(h, user_weights, out, began)
            channel, precoder = self._checked_arrays(h, out)
            self._is_ready = True
            return self._slot.step(channel, None, None, user_weights, precoder, began)
        finally:
            self._busy.release()

    def reset(self) -> None:
        """Forgets earlier slots, so that the next one starts cold."""
        if not self._busy.acquire(False):
            raise RuntimeError(_IN_USE)
        try:
            if self._orphaned or not self._method.restartable:
                self._set_up(self._shape)
            self._engine.compiled.restart()
        finally:
            self._busy.release()

    def _step_forecast(
        self, forecast: Forecast, weights: RealArray | None, out: object, began: int
    ) -> Solution:
        if (
            type(forecast) is TrackedForecast
            and forecast.layout == self._readable
            and (anchors := forecast.anchors) is not None
        ):
            self._rx_is_open = False
            precoder = None if out is None else _checked_out(out, None, self._shape.precoder)
            return self._slot.step(
                anchors, forecast.given_error, forecast.given_phase_error, weights, precoder, began
            )
        error = checked_error(forecast, self._net, self._shape.users)
        channel, precoder = self._checked_arrays(forecast.h, out)
        return self._slot.step(channel, error, forecast.phase_error, weights, precoder, began)

    def _note_fork(self) -> None:
        """Threads and the planning loop stay with the parent, so the child must set up its own."""
        if self._engine.has_helpers or self._busy.locked():
            forks.abandon(self._engine)
            self._orphaned, self._is_ready, self._busy = True, False, threading.Lock()

    def _checked_arrays(self, h: ArrayLike, out: object) -> tuple[ComplexArray, ComplexArray]:
        """The channel as the core reads it, and the array for the precoder."""
        channel = self._checked_channel(h)
        flat = channel.ndim == 2
        if out is not None:
            return channel, _checked_out(out, channel, self._shape.precoder[flat:])
        precoder = self._slot.new_precoder(channel.dtype == np.complex128)
        return channel, precoder[0] if flat else precoder

    def _checked_channel(self, h: ArrayLike) -> ComplexArray:
        ready = type(h) is np.ndarray and h.dtype in _TYPES and h.flags.carray
        channel: ComplexArray = h if ready else as_array("h", h)  # type: ignore[assignment]
        if self._rx_is_open:
            self._settle_rx(channel.shape)
        expected = self._channel_shape
        if channel.shape != expected and (channel.ndim != 2 or (1, *channel.shape) != expected):
            rows = "subbands * tones" if self._shape.tones > 1 else "subbands"
            axes = f"{rows}, users, {'rx, ' if self._shape.rx else ''}antennas"
            raise ValueError(f"h must have shape {expected} ({axes}), got {channel.shape}")
        self._rx_is_open = False
        return channel if ready else native_complex(channel)

    def _settle_rx(self, given: tuple[int, ...]) -> None:
        if len(given) == 4 and (*given[:2], given[3]) == self._channel_shape:
            self._set_up(shape_of(given, self._streams, self._shape.tones))
        else:  # which refuses several streams without an axis of `rx`
            shape_of(self._channel_shape, self._streams, self._shape.tones)


def _checked_out(out: object, channel: ComplexArray | None, shape: tuple[int, ...]) -> ComplexArray:
    if not isinstance(out, np.ndarray):
        raise ValueError(f"out must be a NumPy array, got {type(out).__name__}")
    if out.shape != shape or out.dtype not in _TYPES:
        raise ValueError(
            f"out must be complex64 or complex128 of shape {shape}, "
            f"got {out.dtype} of shape {out.shape}"
        )
    if not out.flags.carray:
        raise ValueError("out must be C-contiguous, aligned and writeable")
    if channel is not None and np.may_share_memory(out, channel):
        raise ValueError("out must not overlap h")
    return out


def _complete_rates(
    net: Network, scored: RealArray, h: ComplexArray, precoder: ComplexArray, first: int
) -> RealArray:
    """Adds the subbands that a slot of commit a4886e0 left to be scored on first use.

    Its pickled solutions call this by its module, name and signature, so those must stay.
    """
    shape = shape_of(h.shape)
    beams = precoder.reshape(-1, shape.antennas, shape.users)
    sinr = describe(net, shape).sinr(h, beams[(first + np.arange(len(h))) % len(beams)])
    result: RealArray = scored + np.log1p(sinr).sum(axis=0) / (np.log(2) * len(beams))
    return result
