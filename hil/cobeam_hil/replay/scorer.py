"""What users receive from transmitted precoders, on the true channel."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cobeam.arrays import ComplexArray, IntArray, RealArray
from cobeam.network import with_users
from cobeam.problem import describe, shape_of
from cobeam_hil.radio.clocks import StationClocks
from cobeam_hil.traces.radio_model import RadioModel
from cobeam_hil.traces.tones import every_tone, tone_counts
from cobeam_hil.traces.trace import (
    Trace,
    labels_of,
    network_of,
    read_looped,
    slots_per_chunk,
)


class Beams(NamedTuple):
    """The precoders of consecutive slots."""

    precoders: ComplexArray
    users: IntArray | None = None
    """Whose they are, if not everybody's. There is then one slot."""


class Reception(NamedTuple):
    """Rates are (slots, users) bit/s/Hz; NaN where the true channel is not finite."""

    delivered: RealArray
    """On every tone."""
    grouped: RealArray
    """On a recording's groups of tones, if it has been grouped. If not, the same."""
    sinr: RealArray
    """(slots * tones, the users of the beams), on every tone."""


class Scorer:
    def __init__(self, trace: Trace, radio: RadioModel, streams: int | None, seed: int) -> None:
        self._trace, self.every_tone = trace, every_tone(trace)
        self._network, self._shape = network_of(trace), shape_of(trace.shape, streams)
        self._problem, self._counts = describe(self._network, self._shape), tone_counts(trace)
        tones = labels_of(trace).tones
        self.is_grouped = tones is not None and tones.grouped
        self._top = np.inf if radio.max_rate is None else radio.max_rate * self._shape.streams
        self._clocks = StationClocks(trace, radio, seed)

    def score(
        self,
        first: int,
        sent: Sequence[Beams],
        channels: ComplexArray | None = None,
        every_tone: ComplexArray | None = None,
    ) -> list[Reception]:
        """Each of `sent` covers the same slots from `first` on.

        The trace's own `channels` for those slots, and `every_tone`, may have been read already.
        """
        slots = len(sent[0].precoders)
        if self.every_tone is not self._trace and not self.is_grouped:
            fine = self._on_every_tone(first, sent, every_tone)
            return [Reception(rates, rates, sinr) for rates, sinr in fine]
        if channels is None:
            channels = read_looped(self._trace, first, first + slots)
        channels = self._clocks.downlink(first, channels, np.ones_like(self._counts))
        grouped = [self._received(channels, *beams) for beams in sent]
        fine = self._on_every_tone(first, sent, every_tone) if self.is_grouped else grouped
        return [Reception(f[0], g[0], f[1]) for f, g in zip(fine, grouped, strict=True)]

    def _on_every_tone(
        self, first: int, sent: Sequence[Beams], known: ComplexArray | None
    ) -> list[tuple[RealArray, RealArray]]:
        slots, size = len(sent[0].precoders), slots_per_chunk(self.every_tone)
        parts: list[list[tuple[RealArray, RealArray]]] = [[] for _ in sent]
        for start in range(0, slots, size):
            stop = min(start + size, slots)
            channels = (
                read_looped(self.every_tone, first + start, first + stop)
                if known is None
                else known[start:stop]
            )
            channels = self._clocks.downlink(first + start, channels, self._counts)
            for own, (v, users) in zip(parts, sent, strict=True):
                own.append(self._received(channels, v[start:stop].repeat(self._counts, 1), users))
        return [(np.vstack([p[0] for p in own]), np.vstack([p[1] for p in own])) for own in parts]

    def _received(
        self, channels: ComplexArray, precoders: ComplexArray, users: IntArray | None
    ) -> tuple[RealArray, RealArray]:
        """The rates and the SINR."""
        slots, everybody = len(channels), self._shape.users
        if users is None:
            sinr = self._problem.sinr(channels, precoders)
        elif len(users):
            net = with_users(self._network, everybody, users)
            problem = describe(net, self._shape._replace(users=len(users)))
            sinr = problem.sinr(channels.take(users, axis=2), precoders)
        else:
            sinr = np.zeros((channels.shape[1], 0))
        rates = np.zeros((slots, everybody))
        nats = np.log1p(sinr).reshape(slots, channels.shape[1], sinr.shape[1]).mean(axis=1)
        rates[:, slice(None) if users is None else users] = np.minimum(nats / np.log(2), self._top)
        rates[~np.isfinite(channels).reshape(slots, -1).all(axis=1)] = np.nan
        return rates, sinr
