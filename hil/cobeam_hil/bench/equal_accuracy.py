"""Gives a peer the accuracy that cobeam stops at, so that their times can be compared."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

TOLERANCES = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6, 1e-7, 1e-8)


class Turn(NamedTuple):
    """The peer's run on one draw, with cobeam's run just after it."""

    error: float
    """The peer's, which is never negative."""
    slowdown: float
    """The peer's time over cobeam's."""


class Match(NamedTuple):
    tolerance: float
    mean_error: float
    median_slowdown: float


def matched(take_turn: Callable[[int, float], Turn], draws: int, mean_error: float) -> Match:
    """The loosest tolerance, one for all draws, at which the peer's mean error is at most that.

    `take_turn` gets a draw and a tolerance. If no tolerance will do, the result is the tightest.
    """
    for tolerance in TOLERANCES:
        turns: list[Turn] = []
        for draw in range(draws):
            turns.append(take_turn(draw, tolerance))
            too_loose = not sum(turn.error for turn in turns) <= draws * mean_error
            if too_loose and tolerance != TOLERANCES[-1]:
                break
        if not too_loose:
            break
    errors, slowdowns = np.transpose(turns)
    return Match(tolerance, float(errors.mean()), float(np.median(slowdowns)))
