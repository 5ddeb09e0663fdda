"""A channel made of propagation paths, which has a value at every tone and time."""

import copy
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from cobeam import Network
from cobeam.arrays import ComplexArray, IntArray, RealArray, count, quantity
from cobeam.problem import MAX_SUBBANDS
from cobeam.text import units
from cobeam_hil.traces.radio_model import REALISTIC
from cobeam_hil.traces.tones import SUBBAND_WIDTH, tone_places
from cobeam_hil.traces.trace import (
    DEFAULT_SLOT,
    DEFAULT_SLOTS,
    Labels,
    Provenance,
    ReaderTrace,
    Tones,
    Trace,
)

DEFAULT_SUBBANDS = 4  # few enough for one AVX2 core to track and renew in every slot of 500 us
SCORED_TONES = 6  # in a subband
CARRIER_NOISE = 10**-11.5  # watts: 100 MHz at a noise figure of 9 dB
LIGHT_SPEED, CARRIER_FREQUENCY = 299_792_458, 3.5e9
OCCUPIED = 0.98  # of a bandwidth; the rest is its guard bands
_MOST_KEPT_TURNS = 1 << 25  # of paths at tones; more are worked out anew for each read
# Delays are renewed once an *epoch*, and follow to first order in between. From its middle a path
# turns by at most so many radians at the band's edge, which keeps the error below -60 dB.
_EPOCH_RADIANS, _LONGEST_EPOCH = 0.04, 0.04  # the second is in seconds
PRESENT = 0.8  # the part of its cycle for which a path exists


class Lives(NamedTuple):
    """Paths that come and go. Each is back at its start once a cycle. The values are seconds."""

    cycle: RealArray
    middle: RealArray
    """Of one of its lives, which is when it has its given delay and Doppler shift."""
    fade: RealArray
    """For how long it rises at the start of a life, and falls at the end."""


class Paths(NamedTuple):
    """h(t, f) is the sum over paths of gain * exp(2j pi (n(t) * (1 + f / carrier) - delay * f)).

    n(t) is the wavelengths by which the path has shortened, which is doppler * t for a plane wave.
    """

    gain: ComplexArray
    """(users, stations, rx, antennas, paths)."""
    delay: RealArray
    """Seconds. It has the gain's shape, or length 1 on both axes of antennas."""
    doppler: RealArray
    """Hertz, in the shape of the delay."""
    speed: float
    """Of the users, in metres a second, at which the Dopplers hold."""
    span: float = math.inf
    """Seconds for which the paths hold at that speed."""
    nearness: RealArray | None = None
    """In the shape of the delay: 1 over the metres to the path's last scatterer, or 0."""
    lives: Lives | None = None
    """Likewise."""
    carrier: float = CARRIER_FREQUENCY
    """Hertz. If it is infinite, no delay drifts."""


def from_first_arrival(delay: RealArray, gain: ComplexArray) -> RealArray:
    """Delays as a user sees them, whose timing follows its earliest path."""
    present = gain != 0
    if delay.shape != gain.shape:
        present = present.any(axis=(2, 3), keepdims=True)
    first = np.where(present, delay, np.inf).min(axis=(1, 2, 3, 4), keepdims=True)
    return np.where(delay > first, delay - first, 0)


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """Where and when paths are evaluated. None leaves the choice to the paths or the defaults."""

    users: int | None = None
    """The first so many."""
    subbands: int | None = None
    bandwidth: float | None = None
    speed: float | None = None
    slot: float | None = None
    slots: int | None = None

    def carrier(self) -> tuple[int, float]:
        """The number of subbands, and their width in hertz."""
        subbands = self.subbands
        if subbands is not None:
            count("subbands", subbands, most=MAX_SUBBANDS)
        if self.bandwidth is None:
            return subbands or DEFAULT_SUBBANDS, SUBBAND_WIDTH
        occupied = OCCUPIED * quantity("bandwidth", self.bandwidth, positive=True)
        if subbands is not None:
            return subbands, occupied / subbands
        if not 1 <= occupied / SUBBAND_WIDTH <= MAX_SUBBANDS:
            raise ValueError(
                f"bandwidth must hold 1 to {MAX_SUBBANDS} subbands of 1.44 MHz, such as 20MHz, "
                f"unless subbands is given too; got {self.bandwidth:g} Hz"
            )
        return int(occupied / SUBBAND_WIDTH), SUBBAND_WIDTH


def parse_sampling(typed: Mapping[str, Any]) -> Sampling:
    """From what people write, such as 20MHz, 30km/h and 500us."""
    given = {field.name: typed.get(field.name) for field in fields(Sampling)}
    readers: dict[str, Callable[[str, Any], float]] = {
        "bandwidth": units.hertz,
        "speed": units.metres_a_second,
        "slot": units.seconds,
    }
    for name, read in readers.items():
        if given[name] is not None:
            given[name] = read(name, given[name])
    return Sampling(**given)


class PathTrace(Trace):
    """A slot holds the middle of each subband. Stations have 1 W, and are one sync group."""

    def __init__(self, paths: Paths, provenance: Provenance, sampling: Sampling) -> None:
        self._paths, self._source, self._sampling = paths, provenance, sampling
        self.can_move = paths.speed > 0
        users, stations, rx, antennas, _ = paths.gain.shape
        if sampling.users is not None and count("users", sampling.users) > users:
            raise ValueError(f"users must be at most the paths' {users}, got {sampling.users}")
        users, (subbands, width) = sampling.users or users, sampling.carrier()
        speed = paths.speed if sampling.speed is None else quantity("speed", sampling.speed)
        if speed and not self.can_move:
            raise ValueError("speed must be 0, since no path has a Doppler shift to scale")
        scale = speed / paths.speed if self.can_move else 0.0
        slot = DEFAULT_SLOT if sampling.slot is None else sampling.slot
        quantity("slot", slot, positive=True)
        slots = DEFAULT_SLOTS if sampling.slots is None else sampling.slots
        count("slots", slots, most=2**62)
        if slots * slot * scale > paths.span:
            slots = max(round(paths.span / scale / slot), 1)
        note = (
            f"paths {'that come and go' if paths.lives else 'that never change direction'}, "
            f"over {subbands * width / 1e6:.4g} MHz, "
            f"users moving at {3.6 * speed:.3g} km/h"
        )
        super().__init__(
            slots,
            (subbands, users, *([rx] if rx > 1 else []), stations * antennas),
            np.complex64,
            provenance.noting(note),
            Network([antennas] * stations, 1.0, CARRIER_NOISE / subbands),
            slot,
        )
        self._width, self._step = width, slot * scale
        self._users = users
        self._middles = self._at_tones(np.ones(subbands, np.int64))
        self._labels = Labels(
            stations=(antennas,) * stations,
            tones=Tones(np.full(subbands, SCORED_TONES), self._at_tones, False),
            bandwidth=subbands * width,
            radio=REALISTIC,
        )

    def sampled(self, sampling: Sampling) -> "PathTrace":
        """The same paths at other tones and times. What is not given stays as it is."""
        given = {name: value for name, value in vars(sampling).items() if value is not None}
        changed = replace(self._sampling, **given)
        return self if changed == self._sampling else PathTrace(self._paths, self._source, changed)

    def warning(self, *warnings: str) -> "PathTrace":
        """With warnings that stay when it is sampled anew."""
        warned = copy.copy(self)
        vars(warned).update(
            provenance=self.provenance.warning(*warnings), _source=self._source.warning(*warnings)
        )
        return warned

    def _read(self, start: int, stop: int) -> ComplexArray:
        return self._middles.read(start, stop)

    @functools.cached_property
    def _motion(self) -> "_Motion":
        return _Motion(self._paths, self._users)

    def _at_tones(self, counts: IntArray) -> Trace:
        frequencies = (tone_places(counts) - len(counts) / 2) * self._width
        shape = (len(frequencies), *self.shape[1:])
        relative = frequencies / self._paths.carrier
        slopes = (2j * np.pi * relative).astype(np.complex64)
        kept: dict[float, _Epoch] = {}

        def read(start: int, stop: int) -> ComplexArray:
            motion, h = self._motion, np.empty((stop - start, *shape), self.dtype)
            epochs = kept if motion.size * len(frequencies) <= _MOST_KEPT_TURNS else {}
            # A product per slot, so that its rounding does not depend on the range asked for.
            for row, slot in zip(h, range(start, stop), strict=True):
                time = slot * self._step
                middle = motion.middle_of_epoch(time, np.abs(relative).max())
                if (epoch := epochs.get(middle)) is None:
                    epochs.clear()
                    epoch = epochs[middle] = motion.epoch(middle, frequencies)
                flat, drifting = np.split(motion.gains(time, epoch) @ epoch.turns, 2, axis=1)
                by_station = (flat + drifting * slopes).reshape(*motion.antenna_axes, -1)
                row[...] = by_station.transpose(4, 0, 2, 1, 3).reshape(shape)
            return h

        return ReaderTrace(read, len(self), shape, self.dtype, self.provenance)


class _Epoch(NamedTuple):
    origin: RealArray | float
    """The time from which each path's present life counts."""
    shortening: RealArray
    turns: ComplexArray
    """(links, paths, tones), in the epoch's middle."""


class _Motion:
    """The paths of the first users, as (links, paths). A link is all that shares its delays."""

    def __init__(self, paths: Paths, users: int) -> None:
        def by_link(values: RealArray) -> RealArray:
            return values[:users].reshape(-1, values.shape[-1])

        self._delay, self._doppler = by_link(paths.delay), by_link(paths.doppler)
        self._nearness = None if paths.nearness is None else by_link(paths.nearness)
        self._lives = paths.lives and Lives(*map(by_link, paths.lives))
        self._speed, self._carrier = paths.speed, paths.carrier
        self._fastest = float(np.abs(paths.doppler).max())
        gain = paths.gain[:users].astype(np.complex64)
        self._gain = gain.reshape(len(self._delay), -1, gain.shape[-1])
        self.size, self.antenna_axes = self._delay.size, gain.shape[:4]

    def middle_of_epoch(self, time: float, edge: float) -> float:
        """`edge` is the highest frequency, over the carrier's."""
        radians_a_second = 2 * np.pi * self._fastest * edge
        length = 1 / max(radians_a_second / (2 * _EPOCH_RADIANS), 1 / _LONGEST_EPOCH)
        return round(time / length) * length

    def epoch(self, middle: float, frequencies: RealArray) -> _Epoch:
        origin: RealArray | float = 0.0
        if lives := self._lives:
            origin = lives.middle + np.rint((middle - lives.middle) / lives.cycle) * lives.cycle
        shortening = self._shortening(middle - origin)
        delay = self._delay - shortening / self._carrier
        return _Epoch(origin, shortening, _phasors(-delay[..., None] * frequencies))

    def gains(self, time: float, epoch: _Epoch) -> ComplexArray:
        """(links, 2 x antennas, paths): the gains, and the same times how far each has drifted."""
        age = time - epoch.origin
        shortening = self._shortening(age)
        turns = _phasors(shortening)
        if lives := self._lives:
            left = (PRESENT / 2 * lives.cycle - np.abs(age)) / lives.fade
            turns *= np.sin(np.float32(np.pi / 2) * left.clip(0, 1).astype(np.float32)) ** 2
        drift = (shortening - epoch.shortening).astype(np.float32)
        both = np.stack([turns, turns * drift], axis=1)[:, :, None] * self._gain[:, None]
        return both.reshape(len(both), -1, both.shape[-1])

    def _shortening(self, age: RealArray | float) -> RealArray:
        """In wavelengths. After m metres, a scatterer that was r away at the angle a to the user's
        heading is sqrt(r^2 - 2 r m cos(a) + m^2) away.
        """
        straight = self._doppler * age
        if self._nearness is None:
            return straight
        wavelength, travelled = LIGHT_SPEED / self._carrier, self._speed * age
        closer = 2 * straight - self._nearness * travelled**2 / wavelength
        curved: RealArray = closer / (1 + np.sqrt(1 - self._nearness * wavelength * closer))
        return curved


def _phasors(cycles: RealArray) -> ComplexArray:
    """exp(2j pi cycles) in single precision, however many whole cycles there are."""
    angle = (cycles - np.rint(cycles)).astype(np.float32) * np.float32(2 * np.pi)
    result = np.empty(angle.shape, np.complex64)
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result
