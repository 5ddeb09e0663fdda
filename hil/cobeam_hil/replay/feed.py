"""What the controller is told about the channel, and how wrong that is."""

from typing import Any

import numpy as np

from cobeam import ChannelTracker
from cobeam.arrays import ComplexArray, IntArray
from cobeam.problem import shape_of
from cobeam_hil.radio.sounder import Knowledge, Sounder
from cobeam_hil.replay.settings import Settings
from cobeam_hil.traces.radio_model import RadioModel
from cobeam_hil.traces.tones import with_tones_per_subband
from cobeam_hil.traces.trace import Trace, network_of, read_looped

_LEAST_ERROR = 1e-15  # stands for none, so that it has a value in decibels


class Feed:
    """Soundings if `radio` has them, or else an estimate of every slot."""

    def __init__(self, trace: Trace, radio: RadioModel, settings: Settings) -> None:
        self.trace = with_tones_per_subband(trace, radio.tones)
        """The true channel at the controller's tones."""
        self._network, self._shape = network_of(trace), shape_of(trace.shape)
        self.radio, self._settings = radio, settings
        self._random = np.random.default_rng([settings.seed, 1])
        self._sounder = (
            Sounder(trace, radio, settings.seed, srs=settings.srs) if radio.is_sounded else None
        )
        # A tracker is deterministic, so one more gives the forecasts without delaying any slot.
        self._tracker = self.new_tracker()
        groups = np.repeat(self._network.groups, self._network.antennas)
        self._holding, self._forecast = (EstimateError(self._shape.users, groups) for _ in range(2))

    def new_tracker(self) -> ChannelTracker | None:
        """One for these soundings, if they are to be forecast."""
        if self._sounder is None or not self.radio.is_forecast:
            return None
        return ChannelTracker(
            self._network,
            self._shape.users,
            self._shape.subbands,
            tones=self.radio.tones,
            sounding_noise=self._sounder.variance or None,
            rx=self._shape.rx,
        )

    def advance(self, first: int, channels: ComplexArray) -> Knowledge:
        """`channels` are those of `self.trace` from slot `first` on."""
        if self._sounder is None:
            return Knowledge(self._estimates(first, channels), [])
        known = self._sounder.advance(first, channels)
        for row, (h, held) in enumerate(zip(channels, known.estimates, strict=True)):
            self._holding.add(h, held, held)
            if self._tracker is not None:
                for slot, sounded, users, first_subband in known.arrivals[row]:
                    self._tracker.observe(slot, sounded, users, first_subband=first_subband)
                self._forecast.add(h, self._tracker.forecast(first + row).h, held)
        return known

    def summary(self) -> dict[str, Any] | None:
        if self._sounder is None:
            return None
        return self._sounder.summary() | {
            "forecast_nmse_db": self._forecast.decibels(),
            "holding_nmse_db": self._holding.decibels(),
        }

    def _estimates(self, first: int, channels: ComplexArray) -> ComplexArray:
        """The channel of some slots ago, plus Gaussian error."""
        estimates, settings = channels, self._settings
        if settings.csi_delay:
            # Until the first report has aged that much, it is the only one.
            wanted = np.maximum(first + np.arange(len(channels)) - settings.csi_delay, 0)
            estimates = read_looped(self.trace, wanted[0], wanted[-1] + 1)[wanted - wanted[0]]
        if settings.csi_error:
            reals = estimates.view(estimates.real.dtype)
            error = self._random.standard_normal(reals.shape, reals.dtype).view(estimates.dtype)
            with np.errstate(invalid="ignore"):
                strength = (np.abs(estimates) ** 2).mean(axis=1, keepdims=True)
                error *= np.sqrt(strength * (settings.csi_error / 2))
                estimates = np.add(error, estimates, out=error)
        return estimates


class EstimateError:
    """Each user's squared error over its channel's power, averaged over the users.

    No precoder needs a user's common phase on a tone and sync group, so the one that fits best is
    taken out: the least |h - exp(j phi) g|^2 is |h|^2 + |g|^2 - 2 |g^H h|.
    """

    def __init__(self, users: int, groups: IntArray) -> None:
        """`groups` has each antenna's sync group."""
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
