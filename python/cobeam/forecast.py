"""A channel that is known only up to an error."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cobeam import _core
from cobeam.arrays import ComplexArray, RealArray, as_array, native_complex, non_negative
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
    """

    def __init__(self, h: ArrayLike, error: ArrayLike) -> None:
        self._content: ComplexArray | tuple[_core.Forecast, Shape] = native_complex(
            as_array("h", h)
        )
        self._error = np.ascontiguousarray(non_negative("error", error))

    @property
    def h(self) -> ComplexArray:
        """The expected channel. A tracker's forecast forms it on first use."""
        content = self._content
        if not isinstance(content, tuple):
            return content
        taps, shape = content
        h = np.empty(shape.channel, np.complex64)
        taps.form_channel(h)
        self._content = h
        return h

    @property
    def error(self) -> RealArray:
        """``(users, transmitters)``: the variance of each coefficient's error."""
        return self._error

    def __reduce__(self) -> tuple[Any, ...]:
        return Forecast, (self.h, self.error)


def of_taps(taps: _core.Forecast, shape: Shape) -> Forecast:
    """A forecast whose channel has not been formed yet."""
    forecast = Forecast.__new__(Forecast)
    vars(forecast).update(_content=(taps, shape), _error=taps.error().reshape(shape.users, -1))
    return forecast


def taps_of(forecast: Forecast, shape: Shape) -> _core.Forecast | None:
    """What a driver of this shape can read in place of the channel, unless that has been formed."""
    content = forecast._content  # noqa: SLF001
    if not isinstance(content, tuple):
        return None
    taps, own = content
    return taps if own.tones == shape.tones and own.channel == shape.channel else None


def checked_error(forecast: Forecast, net: Network, users: int) -> RealArray:
    expected = users, len(net.antennas)
    if forecast.error.shape != expected:
        raise ValueError(
            f"the forecast's error must have shape {expected} (users, transmitters), "
            f"got {forecast.error.shape}"
        )
    return forecast.error
