"""One method's passage through a replay."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cobeam import Controller, Network
from cobeam.arrays import BoolArray, ComplexArray, RealArray
from cobeam.beamforming.methods import look_up
from cobeam.edge.connection import Connection
from cobeam.problem import describe, shape_of
from cobeam.realtime.slot_loop import Records, SlotLoop
from cobeam.scoring import link_power, mean_rates
from cobeam.solution import STATUSES
from cobeam_hil.replay import usage
from cobeam_hil.replay.radio import RadioLoop
from cobeam_hil.replay.settings import Settings

STATUS_NAMES = (*(str(status) for status in STATUSES), "skipped")  # -1 is the last
_LEAST_RATE = 1e-6  # under the average of a proportional-fair weight


@dataclass(frozen=True)
class Batch:
    """What happened in consecutive slots."""

    method: str
    first: int
    records: Records
    missed: BoolArray
    precoders: ComplexArray
    """Those transmitted. Valid until the next batch."""
    rates: RealArray
    """(slots, users); NaN where the true channel is not finite."""
    usage: RealArray
    """(slots, usage.NAMES)."""
    unrounded: ComplexArray
    """The precoders before the fronthaul's encoding."""


class Run:
    def __init__(
        self,
        method: str,
        network: Network,
        shape: tuple[int, ...],
        slot: float,
        settings: Settings,
        slots: int,
        clock: Any = None,
        connection: Connection | None = None,
    ) -> None:
        """`clock` has `now` and `wait`, and replaces the monotonic one in tests."""
        self._shape = shape_of(shape, settings.streams)
        self.method, self._network, self._settings = method, network, settings
        self._timeless, self._problem = (
            settings.iterations is not None,
            describe(network, self._shape),
        )
        self.loop: SlotLoop | RadioLoop
        if connection is None:
            self.loop = self._own_loop(slot, clock)
        else:
            self.method = "service"
            self.loop = RadioLoop(
                connection, self._shape, slot, settings.faults, settings.seed, self._timeless
            )
        self._encoder = settings.encoder(network, slot)
        self._unrounded, users = 0.0, self._shape.users
        self.slots = self.scored = 0
        self._rates, self._power = np.zeros(users), np.zeros(len(network.antennas))
        self._recent = np.ones(users)
        self._statuses: Counter[str] = Counter()
        self._timeline = usage.Timeline(slots)
        self._iterations = self._stale = 0
        # The first two rows carry the last two precoders over from the batch before.
        self._precoders: ComplexArray | None = None
        self._ready = np.array([-2, -1])  # when those were finished, from the next slot's start

    def _own_loop(self, slot: float, clock: Any) -> SlotLoop:
        (subbands, users, _, rx, streams, _), settings = self._shape, self._settings
        limits: dict[str, Any] = {"margin": settings.margin, "clock": clock and clock.now}
        if self._timeless:
            limits["max_iterations"] = settings.iterations
        if settings.bundle and look_up(self.method).python:
            limits["bundle"] = settings.bundle
        if look_up(self.method).selection:
            limits |= settings.selection
        deadline = None if self._timeless else slot
        controller = Controller(
            self._network,
            users,
            subbands,
            deadline,
            self.method,
            settings.threads,
            rx=rx,
            streams=streams,
            **limits,
        )
        wait: Callable[[int], int] | None = clock and clock.wait
        return SlotLoop(controller, slot, spin=settings.spin, profile=settings.profile, wait=wait)

    def advance(self, estimates: ComplexArray, channels: ComplexArray) -> Batch:
        """Computes on `estimates` against the clock, then scores on `channels` off it."""
        slots = len(channels)
        if self._precoders is None:
            self._precoders = np.empty((2 + slots, *self._shape.precoder), channels.dtype)
            self._precoders.fill(0)  # so that no slot pays for a page fault
        else:
            self._precoders[:2] = self._precoders[self._carried]
        weights = None
        if self._settings.fair_window is not None:
            weights = 1 / np.maximum(self._recent, _LEAST_RATE)
        records = self.loop.run(estimates, self._precoders[2 : 2 + slots], weights)
        sent = self._transmitted(self._precoders, records)
        usable = np.isfinite(channels).reshape(slots, -1).all(axis=1)
        rates, computed = mean_rates(self._problem, channels, sent, slots), sent
        if self._encoder is not None:
            self._unrounded += float(rates[usable].sum())
            sent = np.array([self._encoder.quantise(precoder) for precoder in sent], sent.dtype)
            rates = mean_rates(self._problem, channels, sent, slots)
        rates[~usable] = np.nan
        links = link_power(self._network, self._shape.by_stream(sent))
        self._power += links.sum(axis=(0, 2))
        missed, used = self.loop.missed(records), usage.per_slot(links, rates)
        batch = Batch(self.method, self.slots, records, missed, sent, rates, used, computed)
        self._add(batch)
        return batch

    def _transmitted(self, precoders: ComplexArray, records: Records) -> ComplexArray:
        """For each slot, the newest precoder that was finished by its deadline."""
        slots, period = len(records), self.loop.period
        if isinstance(self.loop, RadioLoop):
            self._carried = np.array([slots, slots + 1])
            return precoders[2 : 2 + slots]
        starts = np.arange(slots) * period
        computed = np.flatnonzero(records["status"] >= 0)
        finished = starts + (1 if self._timeless else records["finished"])
        ready = np.concatenate([self._ready, finished[computed]])
        rows = np.concatenate([[0, 1], 2 + computed])
        self._carried, self._ready = rows[-2:], ready[-2:] - slots * period
        sent = rows[np.searchsorted(ready, starts + period, "right") - 1]
        on_time = np.array_equal(sent, 2 + np.arange(slots))
        return precoders[2 : 2 + slots] if on_time else precoders[sent]

    def _add(self, batch: Batch) -> None:
        usable = batch.rates[np.isfinite(batch.rates).all(axis=1)]
        self.slots += len(batch.rates)
        self.scored += len(usable)
        self._rates += usable.sum(axis=0)
        self._timeline.add(batch.first, batch.rates, batch.usage)
        self._statuses.update(STATUS_NAMES[code] for code in batch.records["status"].tolist())
        self._iterations += int(batch.records["iterations"].sum())
        self._stale += int(batch.records["stale_subbands"].sum())
        if window := self._settings.fair_window:
            for rates in usable:
                self._recent += (rates - self._recent) / window

    def summary(self) -> dict[str, Any]:
        slots = max(self.slots, 1)
        rates = self._rates / max(self.scored, 1)
        squares = len(rates) * (rates**2).sum()
        more: dict[str, float] = {}
        if self._encoder is not None:
            whole = more["unquantised_sum_rate"] = self._unrounded / max(self.scored, 1)
            more["quantisation_loss"] = 1 - float(rates.sum()) / whole if whole else 0.0
        if isinstance(self.loop, RadioLoop):
            more["service_us"] = (
                self.loop.service_time / 1e3 / max(slots - self._statuses["skipped"], 1)
            )
        return more | {
            "method": self.method,
            "sum_rate": float(rates.sum()),
            "user_rates": rates.tolist(),
            "fairness": float(rates.sum() ** 2 / squares) if squares else 1.0,
            "station_power": (self._power / slots).tolist(),
            "deadline_misses": self.loop.misses,
            "latency_us": self.loop.latency.summary(),
            "statuses": {name: self._statuses[name] for name in STATUS_NAMES},
            "iterations_per_slot": self._iterations / slots,
            "stale_subband_share": self._stale / (slots * self._shape.subbands),
            **self._timeline.summary(),
        }
