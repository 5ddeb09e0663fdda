"""The rates that transmitted precoders give on the true channel."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cobeam.arrays import ComplexArray, RealArray
from cobeam.problem import describe, shape_of
from cobeam.scoring import mean_rates
from cobeam_hil.traces.radio_model import RadioModel
from cobeam_hil.traces.tones import every_tone, tone_counts
from cobeam_hil.traces.trace import (
    DEFAULT_SLOT,
    Trace,
    labels_of,
    network_of,
    read_looped,
    slots_per_chunk,
)

_WANDER_WAVES, _WANDER_HERTZ = 16, (0.5, 5.0)  # a station's phase is a sum of such sinusoids


class Rates(NamedTuple):
    """(slots, users) bit/s/Hz; NaN where the true channel is not finite."""

    delivered: RealArray
    """On every tone."""
    grouped: RealArray
    """On a recording's groups of tones, if it has been grouped. If not, the same."""


class Scorer:
    def __init__(self, trace: Trace, radio: RadioModel, streams: int | None, seed: int) -> None:
        self._trace, self.every_tone = trace, every_tone(trace)
        self._network, shape = network_of(trace), shape_of(trace.shape, streams)
        self._problem, self._counts = describe(self._network, shape), tone_counts(trace)
        tones = labels_of(trace).tones
        self.is_grouped = tones is not None and tones.grouped
        self._top = np.inf if radio.max_rate is None else radio.max_rate * shape.streams
        self._drift = np.radians(radio.phase_drift)
        random = np.random.default_rng([seed, 4])
        waves = (len(self._network.antennas), _WANDER_WAVES)
        self._cycles_a_slot = random.uniform(*_WANDER_HERTZ, waves) * (trace.slot or DEFAULT_SLOT)
        self._cycles_at_start = random.random(waves)

    def score(
        self, first: int, precoders: Sequence[ComplexArray], channels: ComplexArray | None = None
    ) -> list[Rates]:
        """Each of `precoders` covers the same slots from `first` on.

        `channels` are the trace's own for those slots, where they have been read already.
        """
        slots, radiated = len(precoders[0]), [self.drifted(first, v) for v in precoders]
        if self.every_tone is not self._trace and not self.is_grouped:
            return [Rates(rates, rates) for rates in self._on_every_tone(first, radiated)]
        if channels is None:
            channels = read_looped(self._trace, first, first + slots)
        grouped = [self._rates(channels, v) for v in radiated]
        delivered = self._on_every_tone(first, radiated) if self.is_grouped else grouped
        return list(map(Rates, delivered, grouped))

    def station_phases(self, first: int, slots: int) -> RealArray:
        """(slots, stations) radians."""
        cycles = np.arange(first, first + slots)[:, None, None] * self._cycles_a_slot
        waves = np.cos(2 * np.pi * (cycles + self._cycles_at_start))
        phases: RealArray = self._drift * np.sqrt(2 / _WANDER_WAVES) * waves.sum(axis=-1)
        return phases

    def drifted(self, first: int, precoders: ComplexArray) -> ComplexArray:
        """Consecutive slots' precoders as the stations radiate them."""
        if not self._drift:
            return precoders
        phases = np.repeat(self.station_phases(first, len(precoders)), self._network.antennas, 1)
        turns = np.exp(1j * phases).astype(precoders.dtype)
        turned: ComplexArray = precoders * turns.reshape(
            len(turns), 1, -1, *[1] * (precoders.ndim - 3)
        )
        return turned

    def _on_every_tone(self, first: int, precoders: Sequence[ComplexArray]) -> list[RealArray]:
        slots, size = len(precoders[0]), slots_per_chunk(self.every_tone)
        rates = np.empty((len(precoders), slots, self._trace.shape[1]))
        for start in range(0, slots, size):
            part = slice(start, min(start + size, slots))
            channels = read_looped(self.every_tone, first + part.start, first + part.stop)
            for own, v in zip(rates, precoders, strict=True):
                own[part] = self._rates(channels, np.repeat(v[part], self._counts, axis=1))
        return list(rates)

    def _rates(self, channels: ComplexArray, precoders: ComplexArray) -> RealArray:
        slots = len(channels)
        rates = np.minimum(mean_rates(self._problem, channels, precoders, slots), self._top)
        rates[~np.isfinite(channels).reshape(slots, -1).all(axis=1)] = np.nan
        return rates
