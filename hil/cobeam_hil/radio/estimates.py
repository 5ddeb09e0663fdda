"""What the controller is told about the channel, and how wrong that is."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cobeam import ChannelTracker, Network
from cobeam.arrays import ComplexArray
from cobeam.problem import middle_tones, shape_of
from cobeam.realtime.tracker import Sounding
from cobeam_hil.radio.sounder import Calibration, LatestFactors, LatestSounding, Sounder
from cobeam_hil.traces.radio_model import RadioModel
from cobeam_hil.traces.tones import with_tones_per_subband
from cobeam_hil.traces.trace import Trace, network_of, read_looped

_LEAST_ERROR = 1e-15  # stands for none, so that it has a value in decibels


class Estimates(NamedTuple):
    """Of consecutive slots. The arrays are (slots, subbands * tones, users, ...)."""

    true: ComplexArray
    latest: ComplexArray
    """The latest values that the stations have, and zero before the first."""
    soundings: list[list[Sounding]]
    """Those that arrive at the start of each slot."""
    tones: int
    downlink: ComplexArray
    """The true channel, turned by the stations' clocks."""
    calibrations: Sequence[Calibration] = ()

    def in_slot(self, first: int, row: int) -> "Estimates":
        """Of one of its slots, which begin with `first`."""
        one = slice(row, row + 1)
        arrived = [own for own in self.calibrations if own.arrival == first + row]
        return Estimates(
            self.true[one],
            self.latest[one],
            self.soundings[one],
            self.tones,
            self.downlink[one],
            arrived,
        )

    def with_tones(self, tones: int) -> ComplexArray:
        """The latest values on all tones, or on the middle one."""
        return self.latest if tones == self.tones else self.latest[:, middle_tones(self.tones)]


class Estimator:
    """Soundings if `radio` has them or there is a `pattern` of TDD, or else each slot's channel.

    Args:
        pattern, srs: as for `Sounder`.
        csi: the slots by which each slot's channel is old, and the relative power of its error.
        measures_error: whether to find how wrong the latest sounding and the forecast are.
    """

    def __init__(
        self,
        trace: Trace,
        radio: RadioModel,
        seed: int,
        *,
        pattern: Sequence[bool] | None = None,
        srs: str | None = None,
        csi: tuple[int, float] = (0, 0.0),
        measures_error: bool = True,
    ) -> None:
        self.trace, self._tones = with_tones_per_subband(trace, radio.tones), radio.tones
        """The true channel at the controller's tones."""
        net, shape = network_of(trace), shape_of(trace.shape)
        sizes = shape.users, shape.subbands, radio.tones
        self._random, (self._delay, self._error) = np.random.default_rng([seed, 1]), csi
        self._sounder, self._tracker, self._measures_error = None, None, measures_error
        if radio.is_sounded or pattern:
            self._sounder = Sounder(trace, radio, seed, pattern or (True,), srs)
            self._held = LatestSounding(net, *sizes, shape.rx)
            self._factors = LatestFactors(radio.tones)
        if self._sounder and radio.is_forecast and measures_error:
            # A tracker is deterministic, so one more gives the forecasts without delaying any slot.
            self._tracker = ChannelTracker(net, *sizes, self._sounder.variance or None, rx=shape.rx)
        self._holding, self._forecast = (EstimateError(net, shape.users) for _ in range(2))

    def advance(self, first: int, channels: ComplexArray) -> Estimates:
        """`channels` are those of `self.trace` from slot `first` on."""
        estimates = self._estimates(first, channels)
        if self._sounder is None:
            return Estimates(channels, estimates, [[]] * len(channels), self._tones, channels)
        arrivals, latest = self._sounder.advance(first, estimates), np.empty_like(channels)
        calibrations = self._sounder.calibrations(first, len(channels))
        downlink = self._sounder.downlink(first, channels)
        for row, h in enumerate(downlink):
            for _, slot, factors in (own for own in calibrations if own.arrival == first + row):
                self._factors.factors = factors
                if self._tracker:
                    self._tracker.calibrate(slot, factors)
            for sounding in arrivals[row]:
                self._held.observe(*self._factors.applied(sounding))
                if self._tracker:
                    self._tracker.observe(*sounding)
            latest[row] = held = self._held.h
            if self._measures_error:
                self._holding.add(h, held, held)
            if self._tracker:
                self._forecast.add(h, self._tracker.forecast(first + row).h, held)
        return Estimates(channels, latest, arrivals, self._tones, downlink, calibrations)

    def summary(self) -> dict[str, Any] | None:
        if self._sounder is None:
            return None
        return self._sounder.summary() | {
            "forecast_nmse_db": self._forecast.decibels(),
            "holding_nmse_db": self._holding.decibels(),
        }

    def _estimates(self, first: int, channels: ComplexArray) -> ComplexArray:
        """The channel of some slots ago, plus Gaussian error."""
        estimates = channels
        if self._delay:
            # Until the first report has aged that much, it is the only one.
            wanted = np.maximum(first + np.arange(len(channels)) - self._delay, 0)
            estimates = read_looped(self.trace, wanted[0], wanted[-1] + 1)[wanted - wanted[0]]
        if self._error:
            reals = estimates.view(estimates.real.dtype)
            error = self._random.standard_normal(reals.shape, reals.dtype).view(estimates.dtype)
            with np.errstate(invalid="ignore"):
                strength = (np.abs(estimates) ** 2).mean(axis=1, keepdims=True)
                error *= np.sqrt(strength * (self._error / 2))
                estimates = np.add(error, estimates, out=error)
        return estimates


class EstimateError:
    """Each user's squared error over its channel's power, averaged over the users.

    No precoder needs a user's common phase on a tone and sync group, so the one that fits best is
    taken out: the least |h - exp(j phi) g|^2 is |h|^2 + |g|^2 - 2 |g^H h|.
    """

    def __init__(self, net: Network, users: int) -> None:
        groups = np.repeat(net.groups, net.antennas)
        self._members = groups[:, None] == np.unique(groups)
        self._error, self._power = np.zeros(users), np.zeros(users)

    def add(self, channel: ComplexArray, estimate: ComplexArray, held: ComplexArray) -> None:
        """One slot, on the tones of each user for which `held` has a sounding."""
        if not np.isfinite(channel).all():
            return
        flat = (*channel.shape[:2], -1)
        h, g = channel.reshape(flat).astype(complex), estimate.reshape(flat).astype(complex)
        heard, power = held.reshape(flat).any(axis=-1), np.vecdot(h, h).real
        by_antenna = (g.conj() * h).reshape(*flat, len(self._members)).sum(axis=2)
        agreement = np.abs(by_antenna @ self._members).sum(axis=-1)
        error = power + np.vecdot(g, g).real - 2 * agreement
        self._error += (error * heard).sum(axis=0)
        self._power += (power * heard).sum(axis=0)

    def decibels(self) -> float | None:
        """None if nobody was heard."""
        heard = self._power > 0
        if not heard.any():
            return None
        mean = float(np.mean(self._error[heard] / self._power[heard]))
        return float(10 * np.log10(max(mean, _LEAST_ERROR)))
