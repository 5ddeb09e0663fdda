"""Forecasts of the channel from late and noisy soundings."""

import threading
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cobeam import _core
from cobeam.arrays import ComplexArray, RealArray, as_array, count, native_complex, one_or_each
from cobeam.calibration import checked_factors
from cobeam.forecast import Forecast, TrackedForecast, layout_of
from cobeam.network import Network
from cobeam.problem import Shape, antenna_count, checked_shape, describe
from cobeam.realtime import forks

LARGEST_SLOT = 2**61


class Sounding(NamedTuple):
    """The arguments of `ChannelTracker.observe`."""

    slot: int
    h: ArrayLike
    users: ArrayLike | None = None
    first_subband: int | None = None


class ChannelTracker:
    """Learns how each link changes from its soundings, and forecasts the channel of any slot.

    Slots are whole numbers that count up, and their length does not matter. Threads may share a
    tracker.

    Args:
        net: the network. Only its transmitters' antennas and sync groups are used.
        users, subbands, tones: the channel's shape, fixed for the tracker's life.
        sounding_noise: the variance of a sounded coefficient, in the units of ``|h|^2``: one number
            or one per user. Left out, it is estimated.
        rx: the antennas of each user, if the channel has an axis for them.
        real_time: learn a wide carrier on a second CPU core. `observe` then returns at once, and a
            sounding counts in the forecasts as soon as it has been learnt.
    """

    def __init__(
        self,
        net: Network,
        users: int,
        subbands: int = 1,
        tones: int = 1,
        sounding_noise: ArrayLike | None = None,
        *,
        rx: int | None = None,
        real_time: bool = False,
    ) -> None:
        self._shape = checked_shape(
            subbands, users, antenna_count(net), rx, tones=tones, only_tracked=True
        )
        self._compiled = new_tracker(net, self._shape, sounding_noise, real_time)
        self._layout = layout_of(net, self._shape)
        self._lock = threading.Lock()
        forks.call_in_child(self, ChannelTracker._note_fork)

    def observe(
        self,
        slot: int,
        h: ArrayLike,
        users: ArrayLike | None = None,
        first_subband: int | None = None,
    ) -> tuple[int, ...]:
        """Takes in what some users sounded.

        Args:
            slot: when they were sounded, which may be some slots ago.
            h: ``(subbands * tones, len(users), antennas)``, with an axis of `rx` before the last if
                the tracker has one.
            users: their numbers; all by default.
            first_subband: for a sounding of part of the band, where it starts. `h` then holds as
                many whole subbands as were sounded.

        Returns:
            The users whose sounding was ignored, because it was not finite, was all zero, was no
            newer than their last, or found learning too far behind.
        """
        checked = checked_sounding(self._shape, slot, h, users, first_subband)
        with self._lock:
            return self._compiled.observe(*checked)

    def calibrate(self, slot: int, factors: ArrayLike) -> None:
        """Takes in a reciprocity calibration. From the first on, `observe` takes plain uplink
        estimates, and the tracker follows each station's clock; see docs/clocks.md.

        Args:
            slot: when it was measured. One that is older than the latest is ignored.
            factors: downlink over uplink, ``(antennas,)`` or ``(subbands * tones, antennas)``. If
                any is zero or not finite, all are refused and the last good ones stay.
        """
        checked = checked_calibration(self._shape, slot, factors)
        with self._lock:
            self._compiled.calibrate(*checked)

    def forecast(self, slot: int) -> Forecast:
        """The channel that is expected in `slot`. Later soundings do not change the result.

        Where a user has never been sounded, its channel is zero.
        """
        with self._lock:
            return TrackedForecast(self._compiled.forecast(checked_slot(slot)), self._layout)

    def forget(self, users: ArrayLike | None = None) -> None:
        """Drops what is known of these users, or of all, so that others can take their place."""
        numbers = checked_users(users, self._shape.users)
        with self._lock:
            for user in numbers:
                self._compiled.forget(user)

    @property
    def sounding_noise(self) -> RealArray:
        """Per user, the variance of a sounded coefficient: as given, or as estimated so far."""
        with self._lock:
            return self._compiled.noise()

    @property
    def phase_error(self) -> RealArray:
        """Per transmitter, the radians rms by which the latest forecast may be out of phase."""
        return self._compiled.phase_error()

    @property
    def counts(self) -> dict[str, int]:
        """The soundings that were ``learnt``, those ``set_aside`` as not credible, those
        ``dropped`` because learning was behind, and the ``fits_put_off`` for that reason.
        """
        return self._compiled.counts()

    def _note_fork(self) -> None:
        self._lock = threading.Lock()


def checked_sounding(
    shape: Shape, slot: int, h: ArrayLike, users: ArrayLike | None, first_subband: int | None
) -> tuple[int, ComplexArray, list[int], int, int]:
    """The slot, the array, the users, and the first and the end of the subbands."""
    numbers = checked_users(users, shape.users)
    slot = checked_slot(slot)
    if h is None and not numbers:
        return slot, np.empty(0, np.complex64), numbers, 0, shape.subbands
    array = h if type(h) is np.ndarray and h.dtype.kind == "c" else as_array("h", h)
    given = (1, *array.shape) if array.ndim == 2 else array.shape
    first, subbands = 0, shape.subbands
    if first_subband is not None:
        first = count("first_subband", first_subband, 0, shape.subbands - 1)
        subbands = min(max(given[0] // shape.tones if given else 0, 1), subbands - first)
    expected = (subbands * shape.tones, len(numbers), *shape.channel[2:])
    if given != expected:
        axes = f"subbands * tones, users, {'rx, ' if shape.rx else ''}antennas"
        hint = "; for part of the band, pass first_subband" if given[1:] == expected[1:] else ""
        raise ValueError(
            f"h must have shape {expected} ({axes}), got {array.shape}"
            + (hint if first_subband is None else f", from subband {first} of {shape.subbands}")
        )
    return slot, native_complex(array), numbers, first, first + subbands


def checked_calibration(shape: Shape, slot: int, factors: ArrayLike) -> tuple[int, ComplexArray]:
    rows = shape.subbands * shape.tones
    return checked_slot(slot), checked_factors("factors", factors, rows, shape.antennas)


def checked_users(users: ArrayLike | None, everybody: int) -> list[int]:
    if users is None:
        return list(range(everybody))
    array = users if type(users) is np.ndarray else as_array("users", users, "biuf")
    if array.ndim > 1 or (array.size and array.dtype.kind not in "iu"):
        raise ValueError(f"users must be a list of user numbers, got {users!r}")
    numbers: list[int] = array.reshape(-1).tolist()
    if numbers and not 0 <= min(numbers) <= max(numbers) < everybody:
        raise ValueError(f"users must be from 0 to {everybody - 1}, got {numbers}")
    if len(set(numbers)) < len(numbers):
        raise ValueError(f"users must name each user once, got {numbers}")
    return numbers


def checked_slot(slot: int) -> int:
    plain = type(slot) is int and -LARGEST_SLOT <= slot <= LARGEST_SLOT
    return slot if plain else count("slot", slot, -LARGEST_SLOT, LARGEST_SLOT)


def new_tracker(
    net: Network, shape: Shape, sounding_noise: ArrayLike | None, real_time: bool
) -> _core.Tracker:
    """The compiled tracker, which is also an engine's forecaster."""
    noise: list[float] = []
    if sounding_noise is not None:
        noise = one_or_each("sounding_noise", sounding_noise, shape.users, "users").tolist()
    tracker = _core.Tracker(describe(net, shape), noise, bool(real_time))
    forks.call_in_child(tracker, _core.Tracker.note_fork)
    return tracker
