"""Runs a method that knows nothing of tones or phase errors on the middle tone of each subband.

Its rates then count both.
"""

from typing import Any

import numpy as np

from cobeam import _core
from cobeam.arrays import ComplexArray, RealArray
from cobeam.driver import Driver, Report
from cobeam.problem import Shape
from cobeam.scoring import mean_rates


class _RatesOnAllTones:
    """Scoring takes longer than such a slot, so it is left to first use, on copies."""

    def __init__(self, problem: _core.Problem, h: ComplexArray, precoder: ComplexArray) -> None:
        self._arguments = problem, h.copy(), precoder.copy()

    def __call__(self) -> RealArray:
        return np.nan_to_num(mean_rates(*self._arguments))

    def __reduce__(self) -> tuple[Any, ...]:
        return np.array, (self(),)


class RescoringDriver:
    def __init__(self, inner: Driver, problem: _core.Problem, shape: Shape) -> None:
        """`problem` and `shape` have all tones, and `inner` has one."""
        self._inner, self._problem, self._shape = inner, problem, shape

    def restart(self) -> None:
        self._inner.restart()

    def step(
        self,
        h: ComplexArray,
        weights: RealArray | None,
        out: ComplexArray,
        due: int | None,
        wants_rates: bool = True,
        error: RealArray | None = None,
    ) -> Report:
        middle = self._shape.middle_tone(h.reshape(self._shape.channel))
        report = self._inner.step(middle, weights, out, due, False)
        if not wants_rates or len(report.left_out) == self._shape.users:
            return report
        rates: Any = _RatesOnAllTones(self._problem, h, out)
        return report._replace(rates=rates)
