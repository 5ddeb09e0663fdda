"""A channel that is known only up to an error."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cobeam import _core
from cobeam.arrays import (
    ComplexArray,
    RealArray,
    as_array,
    native_complex,
    non_negative,
    one_or_each,
)
from cobeam.network import Network
from cobeam.problem import Shape


class Forecast:
    """The channel that is expected in a slot, and how far the true one may be from it.

    `ChannelTracker.forecast` makes one, and so can a predictor of your own. `Controller.step` and
    `solve` take it in place of a channel.

    Args:
        h: the expected channel, shaped like any other.
        error: ``(users, transmitters)``, the variance of each coefficient's error, in the units of
            ``|h|^2``.
        phase_error: radians rms by which each transmitter may be out of phase with `h`, beyond the
            network's own `phase_error`; one number serves for all.
    """

    def __init__(self, h: ArrayLike, error: ArrayLike, phase_error: ArrayLike = 0.0) -> None:
        self._h = native_complex(as_array("h", h))
        self._error = np.ascontiguousarray(non_negative("error", error))
        transmitters = self._error.shape[-1] if self._error.ndim else 1
        self._phase_error = one_or_each("phase_error", phase_error, transmitters, "transmitters")

    @property
    def h(self) -> ComplexArray:
        """The expected channel."""
        return self._h

    @property
    def error(self) -> RealArray:
        """``(users, transmitters)``: the variance of each coefficient's error."""
        return self._error

    @property
    def phase_error(self) -> RealArray:
        """``(transmitters,)``: radians rms. A tracker's is 0 until it has been calibrated."""
        return self._phase_error

    def __reduce__(self) -> tuple[Any, ...]:
        return Forecast, (self.h, self.error, self.phase_error)


class Layout(NamedTuple):
    """What must agree between a tracker and a controller that reads its anchors."""

    channel: tuple[int, ...]
    tones: int
    transmitters: int


def layout_of(net: Network, shape: Shape) -> Layout:
    return Layout(shape.channel, shape.tones, len(net.antennas))


class TrackedForecast(Forecast):
    """A tracker's forecast. Until its channel is asked for, it is only the users' anchors."""

    given_error: RealArray | None = None
    """The array that `error` has given out, which its holder may have changed."""
    given_phase_error: RealArray | None = None

    def __init__(self, anchors: _core.Forecast, layout: Layout) -> None:
        self.anchors: _core.Forecast | None = anchors
        self.layout = layout

    @property
    def h(self) -> ComplexArray:
        if (anchors := self.anchors) is not None:
            h = np.empty(self.layout.channel, np.complex64)
            anchors.form_channel(h)
            self._h, self._error, self._phase_error = h, self.error, self.phase_error
            self.anchors = None
        return self._h

    @property
    def error(self) -> RealArray:
        if self.given_error is None and (anchors := self.anchors) is not None:
            self.given_error = self._error = anchors.error().reshape(-1, self.layout.transmitters)
        return self._error

    @property
    def phase_error(self) -> RealArray:
        if self.given_phase_error is None and (anchors := self.anchors) is not None:
            known = anchors.phase_error()
            self._phase_error = known if known.size else np.zeros(self.layout.transmitters)
            self.given_phase_error = self._phase_error
        return self._phase_error


def checked_error(forecast: Forecast, net: Network, users: int) -> RealArray:
    expected = users, len(net.antennas)
    if forecast.error.shape != expected:
        raise ValueError(
            f"the forecast's error must have shape {expected} (users, transmitters), "
            f"got {forecast.error.shape}"
        )
    return forecast.error
