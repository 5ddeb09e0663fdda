"""Simulated soundings, and the latest of them for each user."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cobeam import Forecast, Network
from cobeam.arrays import ComplexArray, IntArray, counted
from cobeam.problem import Shape, shape_of
from cobeam.realtime.tracker import Sounding
from cobeam_hil.radio.clocks import StationClocks
from cobeam_hil.radio.fapi_soundings import FapiSoundings
from cobeam_hil.traces.radio_model import RadioModel
from cobeam_hil.traces.tones import tone_frequencies
from cobeam_hil.traces.trace import DEFAULT_SLOT, Trace, network_of


class Calibration(NamedTuple):
    arrival: int
    """The slot at whose start it arrives."""
    slot: int
    factors: ComplexArray


class LatestFactors:
    """Turns soundings of the uplink into those of the downlink, as a stack does."""

    def __init__(self, tones: int) -> None:
        self._tones = tones
        self.factors: ComplexArray | None = None

    def applied(self, sounding: Sounding) -> Sounding:
        if self.factors is None:
            return sounding
        h = np.asarray(sounding.h)
        rows = self.factors[(sounding.first_subband or 0) * self._tones :][: len(h)]
        with np.errstate(invalid="ignore"):
            return sounding._replace(h=h * np.expand_dims(rows, tuple(range(1, h.ndim - 1))))


class LatestSounding:
    """Holds each user's latest values, which are zero before the first. It can be a predictor."""

    def __init__(
        self, net: Network, users: int, subbands: int, tones: int, rx: int | None = None
    ) -> None:
        self._tones, self._error = tones, np.zeros((users, len(net.antennas)))
        shape = Shape(subbands, users, int(net.antennas.sum()), rx, tones=tones)
        self.h: ComplexArray = np.zeros(shape.channel, np.complex64)

    def observe(
        self, slot: int, h: ArrayLike, users: ArrayLike | None, first_subband: int | None = None
    ) -> IntArray:
        """Returns the users whose sounding was finite, and so was kept."""
        values, start = np.asarray(h), (first_subband or 0) * self._tones
        is_finite = np.isfinite(values).all(axis=(0, *range(2, values.ndim)))
        heard: IntArray = np.asarray(users)[is_finite]
        self.h[start : start + len(values), heard] = values[:, is_finite]
        return heard

    def forecast(self, slot: int) -> Forecast:
        return Forecast(self.h, self._error)


def sounding_variance(trace: Trace, radio: RadioModel) -> float:
    """Of the noise in a sounded value."""
    network = network_of(trace)
    carrier_noise, power = float(network.noise.mean()) * trace.shape[0], float(network.power.mean())
    return radio.sounding_noise * carrier_noise / power if power else 0.0


class Sounder:
    """Sounds each slot's channel in turn. The result does not depend on how slots are batched."""

    def __init__(
        self,
        trace: Trace,
        radio: RadioModel,
        seed: int,
        pattern: Sequence[bool] = (True,),
        srs: str | None = None,
    ) -> None:
        """`pattern` repeats, and says in which slots users can sound. They wait for the next.

        With `srs`, soundings pass through FAPI in that representation.
        """
        (subbands, users), network = trace.shape[:2], network_of(trace)
        if radio.hops > subbands:
            raise ValueError(
                f"hops must be at most the {counted(subbands, 'subband')}, got {radio.hops}"
            )
        slot = trace.slot or DEFAULT_SLOT
        self.period = max(round(radio.sounding_period / slot), 1)
        self.delay = round(radio.sounding_delay / slot)
        """Both in slots."""
        self.variance = sounding_variance(trace, radio)
        self._radio, self._random = radio, np.random.default_rng([seed, 3])
        self._turns = np.arange(users) * self.period // users * radio.stagger
        self._pattern, self._is_due = pattern, np.zeros(users, bool)
        shape = shape_of(trace.shape)._replace(tones=radio.tones)
        self._fapi = None if srs is None else FapiSoundings(network, shape, slot, srs)
        self._hop = np.zeros(users, np.int64)  # that each user sounds next
        self._hop_edges = np.arange(radio.hops + 1) * subbands // radio.hops
        self._counts = np.full(subbands, radio.tones)
        self._frequencies = tone_frequencies(trace, self._counts)
        self.clocks, self._latest = StationClocks(trace, radio, seed), LatestFactors(radio.tones)
        self._calibrate_every = max(round(radio.calibration_period / slot), 1)
        self._under_way: defaultdict[int, list[Sounding]] = defaultdict(list)

    def advance(self, first: int, channels: ComplexArray) -> list[list[Sounding]]:
        """`channels` are the true ones at the sounded tones, from slot `first` on. Returns the
        soundings that arrive at the start of each.
        """
        arrivals = []
        for row, h in enumerate(channels):
            slot = first + row
            self._is_due |= self._turns == slot % self.period
            if self._pattern[slot % len(self._pattern)] and self._is_due.any():
                users = np.flatnonzero(self._is_due)
                self._is_due[:] = False
                uplink = self.clocks.uplink(slot, h, self._counts)
                self._under_way[slot + self.delay] += [
                    self._sound(slot, uplink, users[self._hop[users] == hop], hop)
                    for hop in np.unique(self._hop[users])
                ]
                self._hop[users] = (self._hop[users] + 1) % self._radio.hops
            arrived = self._under_way.pop(slot, [])
            if self._fapi is not None:
                arrived = [one for sounding in arrived for one in self._fapi.deliver(sounding)]
            if not self._radio.follow_clocks and (calibration := self._calibration_at(slot)):
                self._latest.factors = calibration.factors
            arrivals.append(list(map(self._latest.applied, arrived)))
        return arrivals

    def calibrations(self, first: int, slots: int) -> list[Calibration]:
        """Those that the controller is given in these slots. They take as long as a sounding."""
        arrivals = range(first, first + slots) if self._radio.follow_clocks else ()
        return list(filter(None, map(self._calibration_at, arrivals)))

    def downlink(self, first: int, channels: ComplexArray) -> ComplexArray:
        """The same slots' channels as users meet them."""
        return self.clocks.downlink(first, channels, self._counts)

    def summary(self) -> dict[str, Any]:
        return {
            "period_slots": self.period,
            "delay_slots": self.delay,
            "noise_variance": self.variance,
        }

    def _calibration_at(self, arrival: int) -> Calibration | None:
        slot = arrival - self.delay
        if not self._radio.calibration_period or slot < 0 or slot % self._calibrate_every:
            return None
        return Calibration(arrival, slot, self.clocks.calibration(slot, self._counts))

    def _sound(self, slot: int, channel: ComplexArray, users: IntArray, hop: int) -> Sounding:
        radio, random = self._radio, self._random
        lowest, end = self._hop_edges[hop : hop + 2].tolist()
        rows = slice(lowest * radio.tones, end * radio.tones)
        h = channel[rows, users]
        # Each draw is made whether or not it is used, so that one option leaves the others alone.
        jumps = random.random(len(users)) * radio.phase_jumps
        lateness = random.standard_normal(len(users)) * radio.timing_drift
        noise = random.standard_normal((*h.shape, 2), np.float32).view(np.complex64)[..., 0]
        turn = np.exp(2j * np.pi * (jumps - self._frequencies[rows, None] * lateness))
        with np.errstate(invalid="ignore", over="ignore"):  # what is not finite stays so
            h = h * turn.reshape(*turn.shape, *[1] * (h.ndim - 2))
            sounded = np.ascontiguousarray(h + noise * np.sqrt(self.variance / 2), np.complex64)
        return Sounding(slot, sounded, users.tolist(), lowest)
