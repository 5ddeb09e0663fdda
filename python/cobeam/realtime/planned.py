"""Drives a method written in Python through the same interface as a compiled one."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from cobeam import _core
from cobeam.arrays import ComplexArray, RealArray
from cobeam.beamforming.iterative import Ascent, Case
from cobeam.driver import Report
from cobeam.network import noise_per_user
from cobeam.problem import describe
from cobeam.realtime.cost import SteadyCost
from cobeam.realtime.planner import Planner, Recipe
from cobeam.scoring import mean_rates, radiated_power
from cobeam.solution import STATUSES, Status

_CAUTION = 1.5  # times the recent cost of an iteration that must remain to start another
_TRIALS = 2  # of the first iteration, of which one may meet a stall
# Slots in the planning loop before the method is tried in a slot again. This doubles each time.
_FIRST_RETRY, _LAST_RETRY = 16, 16_384
_NO_HISTORY = np.empty(0)
_HEADROOM = np.sqrt(1 - 2e-6)  # for rounding to single precision


class PlannedDriver:
    """Every slot gets RZF or the latest plan, whichever is better on its channel.

    If an iteration of the method fits in a slot, it then iterates from there to the deadline.
    Otherwise the planning loop iterates, and hands over a plan whenever it has one.
    """

    def __init__(
        self,
        recipe: Recipe,
        allowed: float | None,
        now: Callable[[], int],
        threads: int,
        limits: tuple[int, float],
        findings: dict[str, Any],
    ) -> None:
        """`allowed` is a slot's nanoseconds, and `limits` the most iterations and the tolerance.

        `findings` is filled in by each step.
        """
        self._net, self._shape = recipe.net, recipe.shape
        self._now, self._allowed, self._findings = now, allowed, findings
        self._method = recipe.prepared()
        self._problem = describe(recipe.net, recipe.shape)
        self._rzf = _core.Driver(self._problem, "rzf", threads=threads)
        self._changes = _core.ChangeDetector(self._problem)
        self._equal = np.ones(recipe.shape.users)
        self._iteration, self._loading = SteadyCost(), SteadyCost()
        self._planner: Planner | None = None
        self._planned_slots, self._retry_after = 0, _FIRST_RETRY
        self._iterations, self._accuracy = 1, 0.0
        if allowed is not None:
            self._time_an_iteration()
            # Even a method that fits may come to need it, and a slot has no time to start it.
            self._planner = Planner(recipe)
        self._iterations, self._accuracy = limits
        self.restart()

    def restart(self) -> None:
        self._rzf.restart()
        self._changes.restart()
        self._method.forget()
        self._plan: ComplexArray | None = None
        if self._planner:
            self._planner.forget()
        self._last = np.zeros(self._shape.precoder, complex)
        self._last_rates = np.zeros(self._shape.users)

    def _start_afresh(self) -> None:
        """The planning loop's last plan may still be sent, but no iteration starts from it."""
        self._method.forget()
        if self._fits():
            self._plan = None
        if self._planner:
            self._planner.start_afresh()

    def _time_an_iteration(self) -> None:
        """On a made-up channel of moderate SNR, so that the first slot knows where to iterate."""
        parts = np.random.default_rng(0).standard_normal((*self._shape.channel, 2))
        noise = noise_per_user(self._net, self._shape.users)[:, None]
        h = parts.view(complex)[..., 0] * np.sqrt(10 * noise / (self._net.power.max() or 1))
        start = h.conj().mT * np.sqrt(self._net.power.max()) / np.abs(h).max()
        for _ in range(_TRIALS):
            self._method.forget()
            self._ascend(h, None, start, None)
        self._iteration.return_to_least()
        self._loading.return_to_least()

    def _fits(self) -> bool:
        needed = _CAUTION * (self._loading.value + self._iteration.value)
        return self._allowed is None or needed <= self._allowed

    def _iterates_in_this_slot(self) -> bool:
        """A method that has become too slow gets ever rarer chances to show that it fits again."""
        if self._fits():
            return True
        self._planned_slots += 1
        if self._planned_slots >= self._retry_after:
            self._planned_slots, self._retry_after = 0, min(2 * self._retry_after, _LAST_RETRY)
            self._iteration.return_to_least()
            self._loading.return_to_least()
        return False

    def _ascend(
        self, h: ComplexArray, weights: RealArray | None, start: ComplexArray, due: int | None
    ) -> Ascent:
        began = self._now()
        case = Case(self._net, h, weights)
        ascent = Ascent(self._method, case, case.starting_point(start), self._accuracy)
        marks = [self._now()]
        self._loading.record(marks[0] - began)

        def has_time() -> bool:
            return due is None or marks[-1] + _CAUTION * self._iteration.value <= due

        for done in itertools.count(1):
            ascent.run(min(done, self._iterations), has_time)
            if len(ascent.history) < done:
                break
            marks.append(self._now())
            self._iteration.record(marks[-1] - marks[-2])
        return ascent

    def step(
        self,
        h: ComplexArray,
        weights: RealArray | None,
        out: ComplexArray,
        due: int | None,
        wants_rates: bool = True,
        error: RealArray | None = None,
    ) -> Report:
        h, out = h.reshape(self._shape.channel), out.reshape(self._last.shape)
        self._findings.clear()
        report = self._rzf.step(h, weights, out, None)._replace(history=_NO_HISTORY)
        worth = self._equal if weights is None else weights
        if len(report.left_out) == self._shape.users:
            return self._repeat_the_last(report, worth, out)
        if report.left_out:
            h, worth = h.copy(), worth.copy()
            h[:, report.left_out] = worth[[*report.left_out]] = 0
        if self._changes.has_settled(h, worth):
            self._start_afresh()

        report = self._improve(report, h, worth, out, due)
        self._last[...], self._last_rates = out, report.rates.copy()
        fallback = STATUSES.index(Status.FALLBACK)
        return report._replace(status=fallback) if report.left_out else report

    def _repeat_the_last(self, rzf: Report, weights: RealArray, out: ComplexArray) -> Report:
        self._last[..., weights == 0] = self._last_rates[weights == 0] = 0
        out[...] = self._last
        power = radiated_power(self._net, self._last)
        return rzf._replace(power=power, rates=self._last_rates.copy())

    def _improve(
        self, rzf: Report, h: ComplexArray, weights: RealArray, out: ComplexArray, due: int | None
    ) -> Report:
        """Replaces RZF in `out` by the plan if that is better, and iterates if there is time."""
        report = rzf._replace(status=STATUSES.index(Status.CUT_SHORT))
        in_slot = self._iterates_in_this_slot()
        if self._planner and not in_slot:
            fresh = self._planner.exchange(h, weights, self._accuracy)
            if fresh is not None:
                self._adopt(fresh, out.dtype)
        if self._plan is not None:
            self._plan[..., weights == 0] = 0
            rates = mean_rates(self._problem, h, self._plan)
            if weights @ rates > weights @ report.rates:
                out[...] = self._plan
                power = radiated_power(self._net, self._plan)
                report = report._replace(rates=rates, power=power, stale_subbands=len(h))
        if not in_slot:
            return report
        ascent = self._ascend(h, weights, out, due)
        out[...] = plan = self._adopt(ascent.precoder, out.dtype)
        self._findings.update(self._method.findings())
        return report._replace(
            status=STATUSES.index(ascent.status),
            stale_subbands=0,
            history=np.array(ascent.history),
            power=radiated_power(self._net, plan),
            rates=mean_rates(self._problem, h, out),
        )

    def _adopt(self, precoder: ComplexArray, dtype: np.dtype[Any]) -> ComplexArray:
        self._plan = np.ascontiguousarray(precoder * _HEADROOM, dtype)
        return self._plan
