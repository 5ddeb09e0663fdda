"""One method's passage through a replay."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cobeam import ChannelTracker
from cobeam.arrays import BoolArray, ComplexArray, RealArray
from cobeam.beamforming.methods import look_up
from cobeam.edge.client.connection import Connection
from cobeam.problem import shape_of
from cobeam.realtime.slot_loop import Records, SlotLoop
from cobeam.scoring import link_power
from cobeam.solution import STATUSES
from cobeam_hil.radio.sounder import Knowledge
from cobeam_hil.replay import usage
from cobeam_hil.replay.controllers import Tracking, new_controller, tones_for
from cobeam_hil.replay.radio import RadioLoop
from cobeam_hil.replay.scorer import Rates
from cobeam_hil.replay.settings import Settings
from cobeam_hil.traces.radio_model import RadioModel
from cobeam_hil.traces.trace import Trace, network_of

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
    delivered: RealArray
    """Like `rates`, but on every tone of a recording whose tones are grouped."""


class Transmission(NamedTuple):
    """A batch that is still to be scored."""

    records: Records
    precoders: ComplexArray
    unrounded: ComplexArray


class Run:
    def __init__(
        self,
        method: str,
        trace: Trace,
        slot: float,
        settings: Settings,
        radio: RadioModel,
        tracker: ChannelTracker | None = None,
        clock: Any = None,
        connection: Connection | None = None,
    ) -> None:
        """Without a `tracker`, the method gets the latest estimates.

        `clock` has `now` and `wait`, and replaces the monotonic one in tests.
        """
        self._shape, network = shape_of(trace.shape, settings.streams), network_of(trace)
        self.method, self._network, self._settings, self._radio = method, network, settings, radio
        self._timeless = settings.iterations is not None
        self.tracking = None if tracker is None else Tracking(tracker)
        self.loop: SlotLoop | RadioLoop
        if connection is None:
            self.loop = self._own_loop(slot, clock)
        else:
            self.method = "service"
            self.loop = RadioLoop(
                connection,
                self._shape,
                slot,
                settings.faults,
                settings.seed,
                self._timeless,
                network,
            )
        self._encoder = settings.encoder(network, slot)
        self._unrounded, users = 0.0, self._shape.users
        self.slots = self.scored = 0
        self._rates, self._power = np.zeros(users), np.zeros(len(network.antennas))
        self._delivered, self._recent = np.zeros(users), np.ones(users)
        self._statuses: Counter[str] = Counter()
        self._timeline = usage.Timeline(settings.slots or len(trace))
        self._iterations = self._stale = 0
        # The first two rows carry the last two precoders over from the batch before.
        self._precoders: ComplexArray | None = None
        self._carried = np.array([0, 1])  # the rows that will go there
        self._ready = np.array([-2, -1])  # when those were finished, from the next slot's start

    def _own_loop(self, slot: float, clock: Any) -> SlotLoop:
        settings = self._settings
        limits: dict[str, Any] = {"margin": settings.margin, "clock": clock and clock.now}
        if self._timeless:
            limits["max_iterations"] = settings.iterations
        if settings.bundle and look_up(self.method).python:
            limits["bundle"] = settings.bundle
        if look_up(self.method).selection:
            limits |= settings.selection
        limits |= {"deadline": None if self._timeless else slot, "threads": settings.threads}
        controller = new_controller(
            self._network,
            self._shape,
            self.method,
            self._radio,
            self.tracking is not None,
            **limits,
        )
        wait: Callable[[int], int] | None = clock and clock.wait
        return SlotLoop(controller, slot, spin=settings.spin, profile=settings.profile, wait=wait)

    def transmit(self, known: Knowledge) -> Transmission:
        """Computes against the clock. `count` must follow, with the rates."""
        slots, dtype = len(known.estimates), known.estimates.dtype
        if self._precoders is None:
            precision = np.complex64 if self.tracking else dtype
            self._precoders = np.empty((2 + slots, *self._shape.precoder), precision)
            self._precoders.fill(0)  # so that no slot pays for a page fault
        else:
            self._precoders[:2] = self._precoders[self._carried]
        records = self._compute(known, self._precoders[2 : 2 + slots])
        sent = computed = self._transmitted(self._precoders, records).astype(dtype, copy=False)
        if self._encoder is not None:
            sent = np.array([self._encoder.quantise(precoder) for precoder in sent], dtype)
        return Transmission(records, sent, computed)

    def _compute(self, known: Knowledge, precoders: ComplexArray) -> Records:
        weights = None
        if self._settings.fair_window is not None:
            weights = 1 / np.maximum(self._recent, _LEAST_RATE)
        if (tracking := self.tracking) and isinstance(self.loop, SlotLoop):
            records = self.loop.run_sounded(
                tracking.tracker, tracking.slots, known.arrivals, precoders, weights
            )
            tracking.slots += len(records)
            tracking.observing += int(records["observe"].sum())
            return records
        if self.tracking and isinstance(self.loop, RadioLoop):
            return self.loop.run_sounded(known.arrivals, self._radio.tones, precoders, weights)
        if self._radio.tones > 1 and tones_for(self.method, self._radio, is_forecast=False) == 1:
            known = known.middle_tone(self._radio.tones)
        return self.loop.run(known.estimates, precoders, weights)

    def count(self, transmission: Transmission, scores: Rates) -> Batch:
        (records, sent, computed), (delivered, rates) = transmission, scores
        links = link_power(self._network, self._shape.by_stream(sent))
        self._power += links.sum(axis=(0, 2))
        missed, used = self.loop.missed(records), usage.per_slot(links, rates)
        batch = Batch(
            self.method, self.slots, records, missed, sent, rates, used, computed, delivered
        )
        self._add(batch)
        return batch

    def count_unrounded(self, scores: Rates) -> None:
        self._unrounded += float(np.nansum(scores.grouped))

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
        self._delivered += np.nansum(batch.delivered, axis=0)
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
        delivered = self._delivered / max(self.scored, 1)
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
            "fairness": _jain_index(rates),
            "delivered_sum_rate": float(delivered.sum()),
            "delivered_user_rates": delivered.tolist(),
            "delivered_fairness": _jain_index(delivered),
            "station_power": (self._power / slots).tolist(),
            "deadline_misses": self.loop.misses,
            "latency_us": self.loop.latency.summary(),
            "statuses": {name: self._statuses[name] for name in STATUS_NAMES},
            "iterations_per_slot": self._iterations / slots,
            "stale_subband_share": self._stale / (slots * self._shape.subbands),
            **self._timeline.summary(),
        }


def _jain_index(rates: RealArray) -> float:
    squares = len(rates) * (rates**2).sum()
    return float(rates.sum() ** 2 / squares) if squares else 1.0
