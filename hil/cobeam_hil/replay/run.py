"""One method's course through a replay: what it is asked, and what is transmitted for it."""

import heapq
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cobeam.arrays import BoolArray, ComplexArray, RealArray
from cobeam.problem import shape_of
from cobeam.realtime.slot_loop import UPLINK, Records, Requests, period_of
from cobeam.scoring import link_power
from cobeam.solution import STATUSES, Status
from cobeam_hil.radio.downlink import NOBODY, Downlink
from cobeam_hil.radio.estimates import EstimateError, Estimates
from cobeam_hil.radio.schedule import air_time
from cobeam_hil.replay.feasibility import first_violation
from cobeam_hil.replay.players import Answers, Player
from cobeam_hil.replay.plugins import OwnPredictor, PluginError
from cobeam_hil.replay.scorer import Beams, Reception
from cobeam_hil.replay.settings import Settings
from cobeam_hil.replay.totals import Batch, Totals, usage_of
from cobeam_hil.traces.trace import Trace, network_of

_IN_TIME = [STATUSES.index(Status.CONVERGED), STATUSES.index(Status.CUT_SHORT)]
_LATE = STATUSES.index(Status.LATE)
_LEAST_RATE = 1e-6  # under the average of a proportional-fair weight


@dataclass(frozen=True)
class Entrant:
    """What a replay plays to."""

    name: str
    player: Player
    tones: int | None = None
    """Of each subband, if it is given the latest estimates. Otherwise it is given soundings."""
    outsider: str | None = None
    """What to call it, if its precoders must be checked."""
    predictor: OwnPredictor | None = None
    facts: dict[str, Any] = field(default_factory=dict)
    """For its summary."""
    compiled: str | None = None
    """Its method, if that is compiled and in this process."""
    learning: Callable[[], dict[str, int]] | None = None
    """The counts of its tracker."""
    phase_error: Callable[[], RealArray] | None = None
    """Likewise, if that follows the stations' clocks."""


class Transmission(NamedTuple):
    """Slots that are still to be scored."""

    answers: Answers
    missed: BoolArray
    computed: Beams
    sent: Beams
    """The same after the fronthaul's rounding."""


class Transmitter:
    """Sends in each slot the newest precoder that has come by the slot's end."""

    def __init__(self, shape: tuple[int, ...], period: int | None) -> None:
        """Without a `period`, each comes in its own slot unless it is lost."""
        self._period, self._newest = period, -1
        self._latest: ComplexArray = np.zeros(shape, np.complex64)
        self._coming: list[tuple[int, int, ComplexArray]] = []  # behind its first slot and its own

    def transmitted(self, first: int, records: Records, precoders: ComplexArray) -> ComplexArray:
        is_there, late_by = records["status"] >= 0, np.zeros(len(records), np.int64)
        if self._period:
            late_by = np.maximum(records["finished"] - 1, 0) // self._period
        if is_there.all() and not late_by.any():
            self._newest, self._latest = first + len(records) - 1, precoders[-1].copy()
            return precoders
        sent = np.empty_like(precoders)
        for row, slot in enumerate(range(first, first + len(records))):
            if is_there[row]:
                heapq.heappush(self._coming, (slot + late_by[row], slot, precoders[row].copy()))
            while self._coming and self._coming[0][0] <= slot:
                _, own, precoder = heapq.heappop(self._coming)
                if own > self._newest:
                    self._newest, self._latest = own, precoder
            sent[row] = self._latest
        return sent


class Run:
    def __init__(self, entrant: Entrant, trace: Trace, settings: Settings) -> None:
        self.entrant, self._settings, self._dtype = entrant, settings, trace.dtype
        self._shape, self._network = shape_of(trace.shape, settings.streams), network_of(trace)
        self._period, users = period_of(settings.period_for(trace)), self._shape.users
        self._has_deadline = settings.iterations is None
        self._transmitter = Transmitter(self._shape.precoder, self._period * self._has_deadline)
        self._encoder = settings.encoder(self._network, air_time(trace))
        self._downlink = settings.schedule and Downlink(
            users, settings.schedule, air_time(trace), settings.seed
        )
        self._recent = np.ones(users)  # rates, for fair weights
        self._forecast_error = EstimateError(self._network, users)
        self.totals = Totals(trace, settings)

    def transmit(self, first: int, known: Estimates) -> Transmission:
        """Computes against the clock. `count` must follow, with what the users receive."""
        entrant = self.entrant
        requests = Requests(first, known.soundings, calibrations=known.calibrations)
        if entrant.tones is not None:
            requests = Requests(first, [[]] * len(known.latest), known.with_tones(entrant.tones))
        if self._downlink:
            requests = self._downlink.begin(requests)
        elif self._settings.fair_window:
            requests = requests._replace(weights=1 / np.maximum(self._recent, _LEAST_RATE))
        answers = entrant.player.play(requests)
        records, precoders, users = answers[:3]
        self._check(first, answers)
        if entrant.predictor:
            for slot, h in entrant.predictor.forecasts.items():
                self._forecast_error.add(
                    known.downlink[slot - first], h, known.latest[slot - first]
                )
            entrant.predictor.forecasts.clear()

        is_absent = (records["status"] < 0) & (records["status"] != UPLINK)
        missed = is_absent | ((records["finished"] > self._period) & (records["status"] != UPLINK))
        if self._has_deadline:  # an answer that left in time may still have come late
            records["status"][missed & np.isin(records["status"], _IN_TIME)] = _LATE
        if users is None:
            precoders = self._transmitter.transmitted(first, records, precoders)
        elif (missed if self._has_deadline else is_absent)[0]:  # a grant is good for one slot only
            precoders, users = precoders[..., :0], NOBODY
        sent = computed = Beams(np.ascontiguousarray(precoders, self._dtype), users)
        if self._encoder is not None:
            rounded = [self._encoder.quantise(precoder) for precoder in computed.precoders]
            sent = Beams(np.array(rounded, self._dtype), users)
        return Transmission(answers, missed, computed, sent)

    def _check(self, first: int, answers: Answers) -> None:
        rows, everybody = np.flatnonzero(answers.records["status"] >= 0), self._shape.users
        users = np.arange(everybody) if answers.users is None else answers.users
        if self.entrant.outsider is None or not (len(rows) and len(users)):
            return
        precoders = self._shape.by_stream(answers.precoders[rows])
        if found := first_violation(self._network, precoders, users, everybody):
            hint = "; give it the replay's network" * (self.entrant.name == "service")
            raise PluginError(self.entrant.outsider, found[1] + hint, first + rows[found[0]])

    def count(self, first: int, transmission: Transmission, received: Reception) -> Batch:
        (answers, missed, computed, (sent, users)), rates = transmission, received.grouped
        links = np.zeros((len(sent), len(self._network.antennas), self._shape.users))
        if sent.size:
            columns = slice(None) if users is None else users
            links[..., columns] = link_power(self._network, self._shape.by_stream(sent))
        blocks, waiting = None, None
        if self._downlink and users is not None:
            blocks = self._downlink.transmit(first, users, answers.mcs, received.sinr)
            waiting = self._downlink.waiting
        elif window := self._settings.fair_window:
            for of_slot in rates[np.isfinite(rates).all(axis=1)]:
                self._recent += (of_slot - self._recent) / window
        batch = Batch(
            self.entrant.name,
            first,
            answers.records,
            missed,
            sent,
            computed.precoders,
            users,
            rates,
            received.delivered,
            usage_of(links, rates),
            blocks,
        )
        self.totals.add(batch, links.sum(axis=(0, 2)), waiting)
        if blocks is not None and answers.mcs is None:
            self.entrant.facts["is_given_perfect_rates"] = True
        return batch

    def summary(self) -> dict[str, Any]:
        own = (
            {"forecast_nmse_db": self._forecast_error.decibels()} if self.entrant.predictor else {}
        )
        learning = {"learning": self.entrant.learning()} if self.entrant.learning else {}
        facts = self.entrant.facts | own | learning
        if self.entrant.phase_error:
            facts["phase_error_degrees"] = np.degrees(self.entrant.phase_error()).tolist()
        return {"method": self.entrant.name, **self.totals.summary(), **facts}
