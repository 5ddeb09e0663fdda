"""Checks a channel and weights against a network, and describes both to the compiled core."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cobeam import _core
from cobeam.arrays import (
    ComplexArray,
    RealArray,
    as_array,
    count,
    counted,
    native_complex,
    non_negative,
    require,
)
from cobeam.network import Network, noise_per_user, serving_mask

DEFAULT_SLOT = 500e-6  # seconds, where nothing gives a slot's length
MAX_USERS = 256  # times their antennas
MAX_RX = 16
MAX_SUBBANDS = 4096
MAX_TONES = 64
MAX_ROWS = 1024  # users times their antennas, times the tones of a subband
MAX_ENTRIES = 2**25  # subbands * tones * users * max(users, antennas)
MAX_ITERATIONS = 1_000_000
MAX_THREADS = 64


def middle_tones(tones: int) -> slice:
    """The rows of a channel that hold the middle tone of each subband."""
    return slice(tones // 2, None, tones)


class Shape(NamedTuple):
    """The axes of one slot. Without `rx`, users have one antenna and no axis for it."""

    subbands: int
    users: int
    antennas: int
    rx: int | None = None
    streams: int = 1
    tones: int = 1
    """Of each subband. They lie side by side in the channel, and share the subband's beams."""

    @property
    def channel(self) -> tuple[int, ...]:
        rows = self.subbands * self.tones
        return (rows, self.users, *([self.rx] if self.rx else []), self.antennas)

    @property
    def precoder(self) -> tuple[int, ...]:
        return (self.subbands, self.antennas, self.users, *([self.streams] if self.rx else []))

    def middle_tone(self, h: ComplexArray) -> ComplexArray:
        """The channel of a method that takes one tone for each subband."""
        return np.ascontiguousarray(h[middle_tones(self.tones)])

    def by_stream(self, precoders: ComplexArray) -> ComplexArray:
        """With the axis of streams, also where there is one stream."""
        return precoders if self.rx else precoders[..., None]


def antenna_count(net: Network) -> int:
    if not isinstance(net, Network):
        raise ValueError(f"net must be a cobeam.Network, got {type(net).__name__}")
    return int(net.antennas.sum())


def checked_shape(
    subbands: int,
    users: int,
    antennas: int,
    rx: int | None = None,
    streams: int | None = None,
    tones: int = 1,
    *,
    only_tracked: bool = False,
) -> Shape:
    """By default a user gets as many streams as it, and the network, have antennas.

    A channel that is `only_tracked` needs no matrix of users by users, and so may have more.
    """
    subbands = count("subbands", subbands, most=MAX_SUBBANDS)
    users = count("users", users, most=MAX_USERS)
    rx = None if rx is None else count("rx", rx, most=MAX_RX)
    rows, name = users * (rx or 1), "users x rx" if rx else "users"
    count(name, rows, most=MAX_USERS)
    tones = count("tones", tones, most=MAX_TONES)
    if tones > 1 and not only_tracked:
        count(f"{name} x tones", rows * tones, most=MAX_ROWS)
    width, width_name = (
        (antennas, "antennas") if only_tracked else (max(rows, antennas), f"max({name}, antennas)")
    )
    if subbands * tones * rows * width > MAX_ENTRIES:
        raise ValueError(
            f"subbands{' x tones' * (tones > 1)} x {name} x {width_name} must be at most "
            f"the limit of {MAX_ENTRIES}, got {subbands * tones} x {rows} x {width}"
        )
    streams = min(rx or 1, antennas) if streams is None else count("streams", streams)
    if streams > (rx or 1):
        raise ValueError(
            f"streams must be at most a user's {counted(rx or 1, 'antenna')}, got {streams}"
        )
    return Shape(subbands, users, antennas, rx, streams, tones)


def shape_of(channel: tuple[int, ...], streams: int | None = None, tones: int = 1) -> Shape:
    """From the shape of a channel with three or four axes."""
    rx = channel[2] if len(channel) == 4 else None
    subbands, left_over = divmod(channel[0], count("tones", tones, most=MAX_TONES))
    if left_over:
        raise ValueError(f"h must have {tones} rows for each subband, its tones, got {channel[0]}")
    return checked_shape(subbands, channel[1], channel[-1], rx, streams, tones)


def describe(net: Network, shape: Shape, *, with_phase_error: bool = False) -> _core.Problem:
    return _core.Problem(
        shape.subbands,
        net.antennas.tolist(),
        net.groups.tolist(),
        net.power.tolist(),
        noise_per_user(net, shape.users).tolist(),
        serving_mask(net, shape.users),
        shape.rx or 1,
        shape.streams,
        shape.tones,
        net.phase_error.tolist() if with_phase_error else [],
    )


def checked_channel(
    net: Network, h: ArrayLike, streams: int | None = None, tones: int = 1
) -> tuple[ComplexArray, Shape, bool]:
    """The channel with its axis of subbands, its shape, and whether it came without that axis."""
    array = _channel_array(net, h)
    shape = shape_of((1, *array.shape) if array.ndim == 2 else array.shape, streams, tones)
    return _finite(array).reshape(shape.channel), shape, array.ndim == 2


def checked_pair(
    net: Network, h: ArrayLike, precoder: ArrayLike
) -> tuple[ComplexArray, ComplexArray, Shape]:
    """A channel and a precoder to score on it, with any number of tones for each subband."""
    channel, beams = _channel_array(net, h), as_array("precoder", precoder)
    rows, *rest = (1, *channel.shape) if channel.ndim == 2 else channel.shape
    subbands = len(beams) if beams.ndim == len(rest) + 1 else rows
    if not subbands or rows % subbands:
        subbands = rows
    streams = beams.shape[-1] if len(rest) == 3 and beams.ndim == 4 else None
    shape = shape_of((subbands, *rest), streams)._replace(tones=rows // subbands)
    return (
        _finite(channel).reshape(shape.channel),
        checked_precoder("precoder", beams, shape),
        shape,
    )


def _channel_array(net: Network, h: ArrayLike) -> ComplexArray:
    antennas = antenna_count(net)
    array = as_array("h", h)
    if array.ndim not in (2, 3, 4) or array.shape[-1] != antennas or not array.size:
        raise ValueError(
            f"h must have shape (subbands, users, {antennas}), (users, {antennas}) or (subbands, "
            f"users, rx, {antennas}) for this network's {antennas} antennas, got {array.shape}"
        )
    return array


def _finite(h: ComplexArray) -> ComplexArray:
    require("h", h, np.isfinite(h), "finite")
    return native_complex(h)


def checked_precoder(name: str, precoder: ArrayLike, shape: Shape) -> ComplexArray:
    """With its axis of subbands."""
    array = as_array(name, precoder)
    if shape.precoder not in (array.shape, (1, *array.shape)):
        raise ValueError(f"{name} must have shape {shape.precoder}, got {array.shape}")
    require(name, array, np.isfinite(array), "finite")
    return native_complex(array).reshape(shape.precoder)


def checked_weights(
    weights: ArrayLike | None, users: int, name: str = "weights"
) -> RealArray | None:
    if weights is None:
        return None
    array = non_negative(name, weights)
    if array.shape != (users,):
        raise ValueError(f"{name} must have shape ({users},), one per user, got {array.shape}")
    return array
