"""A precoder for every slot, by its deadline."""

import math
import threading
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cobeam import _core
from cobeam.arrays import (
    ComplexArray,
    RealArray,
    as_array,
    count,
    nanoseconds,
    native_complex,
    quantity,
)
from cobeam.beamforming.methods import driver_arguments, look_up
from cobeam.driver import Driver, RestartableDriver
from cobeam.network import Network
from cobeam.problem import (
    MAX_ITERATIONS,
    MAX_THREADS,
    Shape,
    antenna_count,
    checked_shape,
    checked_weights,
    describe,
    shape_of,
)
from cobeam.solution import STATUSES, Solution, Status

# The margin adapts between these nanoseconds, but takes no more than this share of the deadline.
_LEAST_MARGIN, _MOST_MARGIN, _MARGIN_SHARE = 5e3, 250e3, 0.25
_TOLERANCE = 1e-4
_FALLBACK = Status.FALLBACK  # a member of an enum is slow to look up
_TYPES = (np.dtype(np.complex64), np.dtype(np.complex128))


class Controller:
    """Tracks a changing channel, starting each slot from what the last one learnt.

    Args:
        net: the network.
        users, subbands: the channel's shape, fixed for the controller's life.
        deadline: seconds from the call of `step` to its return, or None for no limit.
        method: one of `cobeam.METHODS`.
        threads: how many threads share the subbands. Helpers spin between slots.
        rx: the antennas of each user, if the channel has an axis for them. Left out, it is taken
            from the first channel, which makes that slot slow.
        streams: how many each user gets at most; by default as many as it has antennas.
        max_iterations: the limit for each slot.
        tolerance: the relative change of the objective at which a slot has converged.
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
        max_iterations: int = 100,
        tolerance: float | None = None,
        margin: float | None = None,
        clock: Callable[[], int] | None = None,
        **options: Any,
    ) -> None:
        in_python = look_up(method).python
        unlimited = deadline is None or deadline == math.inf
        self._allowed = None if unlimited else nanoseconds("deadline", deadline)
        most = min(
            _MOST_MARGIN, _MARGIN_SHARE * (math.inf if self._allowed is None else self._allowed)
        )
        margins = min(_LEAST_MARGIN, most), most
        if margin is not None:
            margins = (nanoseconds("margin", margin),) * 2
        max_iterations = count("max_iterations", max_iterations, most=MAX_ITERATIONS)
        default = look_up(method).tolerance if in_python else _TOLERANCE
        tolerance = default if tolerance is None else quantity("tolerance", tolerance)
        if clock is not None and not callable(clock):
            raise ValueError(f"clock must be a function that returns nanoseconds, got {clock!r}")
        self._net, self._method, self._options = net, method, options
        self._threads = count("threads", threads, most=MAX_THREADS)
        self._limits = max_iterations, tolerance, 1, margins
        self._clock, self._now = clock, clock or _core.now
        self._busy = threading.Lock()
        self._streams = None if streams is None else count("streams", streams)
        self._rx_is_open = rx is None
        self._set_up(
            checked_shape(subbands, users, antenna_count(net), rx, streams if rx else None)
        )

    def _set_up(self, shape: Shape) -> None:
        problem, options = describe(self._net, shape), dict(self._options)
        findings: dict[str, Any] = {}  # further fields of the last solution
        self._driver: RestartableDriver
        if look_up(self._method).python:
            from cobeam.realtime import planned, planner

            bundle = options.pop("bundle", None)
            recipe = planner.Recipe(self._method, self._net, shape, bundle, options)
            self._driver = planned.PlannedDriver(
                recipe, self._allowed, self._now, self._threads, findings
            )
        else:
            options = driver_arguments(self._method, self._net, options)
            self._driver = _core.Driver(
                problem, self._method, threads=self._threads, clock=self._clock, **options
            )
        self._driver.set_limits(*self._limits)
        self._problem, self._shape, self._findings = problem, shape, findings
        self._channel_shape = shape.channel
        self._precoders = {t.itemsize: _core.Pool(shape.precoder, t) for t in _TYPES}
        self._channels = {t.itemsize: _core.Pool(shape.channel, t) for t in _TYPES}
        self._wrap_up = 0  # nanoseconds from the core's return to the return of `step`
        # Those of the last good slot.
        self._rates: RealArray | Callable[[], RealArray] = np.zeros(shape.users)

    def step(
        self, h: ArrayLike, weights: ArrayLike | None = None, out: ComplexArray | None = None
    ) -> Solution:
        """Returns a feasible precoder for one slot's channel.

        Args:
            h: ``(subbands, users, antennas)``, ``(users, antennas)`` for one subband, or
                ``(subbands, users, rx, antennas)``.
                C-contiguous complex64 or complex128 is read in place; anything else is copied.
            weights: one per user, not negative; all 1 by default.
            out: a C-contiguous complex array to receive the precoder. Without it, the precoder is
                a new array of the channel's precision.
        """
        began = self._now()
        channel = self._checked(h)
        user_weights = None if weights is None else checked_weights(weights, self._shape.users)
        if out is None:
            precoder = self._precoders[channel.itemsize].take()
            precoder = precoder if channel.ndim > 2 else precoder[0]
        else:
            precoder = _checked_out(out, channel, self._shape.precoder[channel.ndim == 2 :])
        due = None if self._allowed is None else began + self._allowed - self._wrap_up

        claim(self._busy)
        try:
            report = self._driver.step(channel, user_weights, precoder, due)
        finally:
            self._busy.release()

        status, history = STATUSES[report.status], report.history
        usable = status is not _FALLBACK
        if usable:
            self._rates = scored = report.scored_rates
            if unscored := report.unscored:
                first = report.first_unscored
                kept = self._keep(channel, first, unscored)
                self._rates = partial(_complete_rates, self._net, scored, kept, precoder, first)
        ended = self._now()
        taken = ended - report.finished
        self._wrap_up += (min(taken, 2 * self._wrap_up + 5000) - self._wrap_up) // 8
        if usable and self._allowed is not None:
            if ended - began > self._allowed:
                status = Status.LATE
            elif status is Status.LATE:
                status = Status.CUT_SHORT
        # The frozen constructor sets each field by a call, which a slot would notice.
        solution = object.__new__(Solution)
        vars(solution).update(
            self._findings,
            precoder=precoder,
            power=report.power,
            status=status,
            iterations=len(history),
            elapsed=(ended - began) * 1e-9,
            history=history,
            stale_subbands=report.stale_subbands,
            _antennas=self._net.antennas,
            _weights=user_weights,
            _rates=self._rates,
        )
        return solution

    def reset(self) -> None:
        """Forgets earlier slots, so that the next one starts cold."""
        claim(self._busy)
        try:
            if not look_up(self._method).restartable:
                self._set_up(self._shape)
            self._driver.restart()
            self._rates = np.zeros(self._shape.users)
        finally:
            self._busy.release()

    def _checked(self, h: ArrayLike) -> ComplexArray:
        ready = type(h) is np.ndarray and h.dtype in _TYPES and h.flags.carray
        channel: ComplexArray = h if ready else as_array("h", h)  # type: ignore[assignment]
        if self._rx_is_open:
            self._settle_rx(channel.shape)
        expected = self._channel_shape
        if channel.shape != expected and (channel.ndim != 2 or (1, *channel.shape) != expected):
            axes = (
                "subbands, users, rx, antennas" if self._shape.rx else "subbands, users, antennas"
            )
            raise ValueError(f"h must have shape {expected} ({axes}), got {channel.shape}")
        self._rx_is_open = False
        return channel if ready else native_complex(channel)

    def _settle_rx(self, given: tuple[int, ...]) -> None:
        if len(given) == 4 and (*given[:2], given[3]) == self._channel_shape:
            claim(self._busy)
            try:
                self._set_up(shape_of(given, self._streams))
            finally:
                self._busy.release()
        else:
            shape_of(self._channel_shape, self._streams)

    def _keep(self, channel: ComplexArray, first: int, count: int) -> ComplexArray:
        """Copies a cyclic range of subbands: the caller may overwrite them once `step` returns."""
        kept = self._channels[channel.itemsize].take()[:count]
        if channel.ndim == 2:
            kept[0] = channel
        else:
            head = min(count, len(channel) - first)
            kept[:head] = channel[first : first + head]
            kept[head:] = channel[: count - head]
        return kept


class Parts(NamedTuple):
    """What a loop needs to step a controller's driver itself, without making solutions.

    They hold until the controller is reset or takes `rx` from its first channel.
    """

    driver: Driver
    shape: Shape
    has_deadline: bool
    busy: threading.Lock
    """To `claim` while the driver runs."""


def parts_of(controller: Controller) -> Parts:
    driver, shape = controller._driver, controller._shape  # noqa: SLF001
    return Parts(driver, shape, controller._allowed is not None, controller._busy)  # noqa: SLF001


def claim(busy: threading.Lock) -> None:
    """Takes a controller's lock, which the caller must release."""
    if not busy.acquire(blocking=False):
        raise RuntimeError("this controller is in use by another thread; give each its own")


def _checked_out(out: object, channel: ComplexArray, shape: tuple[int, ...]) -> ComplexArray:
    if not isinstance(out, np.ndarray):
        raise ValueError(f"out must be a NumPy array, got {type(out).__name__}")
    if out.shape != shape or out.dtype not in _TYPES:
        raise ValueError(
            f"out must be complex64 or complex128 of shape {shape}, "
            f"got {out.dtype} of shape {out.shape}"
        )
    if not out.flags.carray:
        raise ValueError("out must be C-contiguous, aligned and writeable")
    if np.may_share_memory(out, channel):
        raise ValueError("out must not overlap h")
    return out


def _complete_rates(
    net: Network, scored: RealArray, h: ComplexArray, precoder: ComplexArray, first: int
) -> RealArray:
    """Adds the subbands that the slot had no time to score.

    Pickled solutions call it by this module, name and signature, so those must stay.
    """
    shape = shape_of(h.shape)
    beams = precoder.reshape(-1, shape.antennas, shape.users)
    sinr = describe(net, shape).sinr(h, beams[(first + np.arange(len(h))) % len(beams)])
    result: RealArray = scored + np.log1p(sinr).sum(axis=0) / (np.log(2) * len(beams))
    return result
