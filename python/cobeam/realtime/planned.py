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
from cobeam.realtime.cost import bounded, recent
from cobeam.realtime.planner import Planner, Recipe
from cobeam.scoring import mean_rates, radiated_power
from cobeam.solution import STATUSES, Status

_CAUTION = 1.5  # times the recent cost of an iteration that must remain to start another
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
        allowed: int | None,
        now: Callable[[], int],
        threads: int,
        findings: dict[str, Any],
    ) -> None:
        """`allowed` is the slot in nanoseconds; `findings` is filled in by each step."""
        self._recipe, self._net, self._shape = recipe, recipe.net, recipe.shape
        self._now, self._allowed, self._findings = now, allowed, findings
        self._method = recipe.prepared()
        self._problem = describe(recipe.net, recipe.shape)
        self._rzf = _core.Driver(self._problem, "rzf", threads=threads)
        self._equal = np.ones(recipe.shape.users)
        self._planner: Planner | None = None
        self._cost = self._loading = 0.0  # nanoseconds
        self.set_limits(1, 0)
        self.restart()
        if allowed is not None:
            self._time_an_iteration()
            self._method.forget()
            self._planning_loop()

    def set_limits(
        self,
        max_iterations: int,
        tolerance: float,
        patience: int = 1,
        margin: tuple[float, float] = (0, 0),
    ) -> None:
        self._iterations, self._accuracy, self._margin = max_iterations, tolerance, margin[1]

    def restart(self) -> None:
        self._rzf.restart()
        self._method.forget()
        self._plan: ComplexArray | None = None
        self._last = np.zeros(self._shape.precoder, complex)
        if self._planner:
            self._planner.forget()

    def _time_an_iteration(self) -> None:
        """On a made-up channel of moderate SNR, so that the first slot knows where to iterate."""
        parts = np.random.default_rng(0).standard_normal((*self._shape.channel, 2))
        noise = noise_per_user(self._net, self._shape.users)[:, None]
        h = parts.view(complex)[..., 0] * np.sqrt(10 * noise / (self._net.power.max() or 1))
        self._ascend(h, None, h.conj().mT * np.sqrt(self._net.power.max()) / np.abs(h).max(), None)

    def _planning_loop(self) -> Planner | None:
        """Starts the planning loop, for good, once an iteration no longer fits in a slot."""
        needed = _CAUTION * (self._loading + self._cost) + self._margin
        if self._planner is None and self._allowed is not None and needed > self._allowed:
            self._planner = Planner(self._recipe)
        return self._planner

    def _ascend(
        self, h: ComplexArray, weights: RealArray | None, start: ComplexArray, due: int | None
    ) -> Ascent:
        began = self._now()
        case = Case(self._net, h, weights)
        ascent = Ascent(self._method, case, case.starting_point(start), self._accuracy)
        marks = [self._now()]
        self._loading = bounded(marks[0] - began, self._loading)

        def has_time() -> bool:
            return due is None or marks[-1] + _CAUTION * self._cost + self._margin <= due

        for done in itertools.count(1):
            ascent.run(min(done, self._iterations), has_time)
            if len(ascent.history) < done:
                break
            marks.append(self._now())
            self._cost = recent(marks[-1] - marks[-2], self._cost)
        return ascent

    def step(
        self, h: ComplexArray, weights: RealArray | None, out: ComplexArray, due: int | None
    ) -> Report:
        h, out = h.reshape(self._shape.channel), out.reshape(self._last.shape)
        self._findings.clear()
        rzf = self._rzf.step(h, weights, out, None)
        power, rates = rzf.power, rzf.scored_rates
        if STATUSES[rzf.status] is Status.FALLBACK:
            out[...] = self._last
            power = radiated_power(self._net, self._last)
            return _scored(Status.FALLBACK, self._now(), len(h), _NO_HISTORY, power, rates)
        if rzf.unscored:
            rates = mean_rates(self._problem, h, out)

        worth = self._equal if weights is None else weights
        if planner := self._planning_loop():
            fresh = planner.exchange(h, worth, self._accuracy)
            if fresh is not None:
                self._adopt(fresh, out.dtype)
        status, stale, history = Status.CUT_SHORT, 0, _NO_HISTORY
        if self._plan is not None:
            planned = mean_rates(self._problem, h, self._plan)
            if worth @ planned > worth @ rates:
                out[...], rates, power, stale = self._plan, planned, self._power.copy(), len(h)
        if planner is None:
            ascent = self._ascend(h, weights, out, due)
            out[...] = self._adopt(ascent.precoder, out.dtype)
            rates, power = mean_rates(self._problem, h, out), self._power.copy()
            status, stale, history = ascent.status, 0, np.array(ascent.history)
            self._findings.update(self._method.findings())
        self._last[...] = out
        finished = self._now()
        if due is not None and finished > due:
            status = Status.LATE
        return _scored(status, finished, stale, history, power, rates)

    def _adopt(self, precoder: ComplexArray, dtype: np.dtype[Any]) -> ComplexArray:
        self._plan = np.ascontiguousarray(precoder * _HEADROOM, dtype)
        self._power = radiated_power(self._net, self._plan)
        return self._plan


def _scored(
    status: Status,
    finished: int,
    stale: int,
    history: RealArray,
    power: RealArray,
    rates: RealArray,
) -> Report:
    """The report of a slot whose subbands have all been scored."""
    return Report(
        status=STATUSES.index(status),
        finished=finished,
        stale_subbands=stale,
        history=history,
        power=power,
        scored_rates=rates,
        first_unscored=0,
        unscored=0,
    )
