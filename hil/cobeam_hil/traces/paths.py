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
_MOST_KEPT_TURNS = 1 << 24  # of delays at tones; more are worked out anew for each read


class Paths(NamedTuple):
    """h(t, f) is the sum over paths of gain * exp(2j pi (doppler * t - delay * f))."""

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
            f"paths with a frozen geometry, over {subbands * width / 1e6:.4g} MHz, "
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
        self._chosen = Paths(paths.gain[:users], paths.delay[:users], paths.doppler[:users], speed)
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
    def _taps(self) -> "_Taps":
        return _Taps(self._chosen)

    def _at_tones(self, counts: IntArray) -> Trace:
        frequencies = (tone_places(counts) - len(counts) / 2) * self._width
        shape = (len(frequencies), *self.shape[1:])

        def turns() -> ComplexArray:
            return _phasors(-self._taps.delay[..., None] * frequencies)

        kept: list[ComplexArray] = []

        def read(start: int, stop: int) -> ComplexArray:
            is_small = self._taps.delay.size * len(frequencies) <= _MOST_KEPT_TURNS
            by_tone = kept[0] if kept else turns()
            if is_small and not kept:
                kept.append(by_tone)
            h = np.empty((stop - start, *shape), self.dtype)
            # A product per slot, so that its rounding does not depend on the range asked for.
            for row, slot in zip(h, range(start, stop), strict=True):
                links = self._taps.at(slot * self._step) @ by_tone
                by_station = links.reshape(*self._chosen.gain.shape[:4], -1)
                row[...] = by_station.transpose(4, 0, 2, 1, 3).reshape(shape)
            return h

        return ReaderTrace(read, len(self), shape, self.dtype, self.provenance)


class _Taps:
    """Neighbouring paths of one delay, as in a cluster, are summed before they meet the tones."""

    def __init__(self, paths: Paths) -> None:
        total = paths.delay.shape[-1]
        delay = paths.delay.reshape(-1, total)
        changes = np.flatnonzero((delay[:, 1:] != delay[:, :-1]).any(axis=0)) + 1
        rays = math.gcd(total, *changes.tolist())
        self.delay = delay[:, ::rays]
        """(links, taps)."""
        links, taps = self.delay.shape
        gain = paths.gain.reshape(links, -1, taps, rays).transpose(3, 1, 0, 2)
        self._gain = np.ascontiguousarray(gain, np.complex64)  # (rays, antennas, links, taps)
        self._doppler = np.moveaxis(paths.doppler.reshape(1, links, taps, rays), 3, 0).copy()

    def at(self, time: float) -> ComplexArray:
        """(links, antennas, taps)."""
        turns = _phasors(self._doppler * time)
        total = self._gain[0] * turns[0]
        for gain, turn in zip(self._gain[1:], turns[1:], strict=True):
            total += gain * turn
        return np.ascontiguousarray(total.transpose(1, 0, 2))


def _phasors(cycles: RealArray) -> ComplexArray:
    """exp(2j pi cycles) in single precision, however many whole cycles there are."""
    angle = (cycles - np.rint(cycles)).astype(np.float32) * np.float32(2 * np.pi)
    result = np.empty(angle.shape, np.complex64)
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result
