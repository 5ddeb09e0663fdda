"""What an experiment is, and what it finds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cobeam.arrays import RealArray

Draw = dict[Any, Any]


class Claim(NamedTuple):
    what: str
    paper: str
    ours: str
    reproduced: bool | None
    """None if it was not put to the test, or the draws gave no data for it."""

    def row(self) -> tuple[str, ...]:
        verdict = "not tested" if self.reproduced is None else "yes" if self.reproduced else "NO"
        return self.what, self.paper, self.ours, verdict


@dataclass
class Panel:
    title: str
    x_label: str
    y_label: str
    log: str = ""  # the axes that are logarithmic: "x", "y" or "xy"
    curves: dict[str, tuple[list[float], list[float]]] = field(default_factory=dict)

    def add(self, name: str, y: ArrayLike, x: ArrayLike | None = None) -> None:
        values = np.asarray(y, float)
        places = np.arange(1.0, len(values) + 1) if x is None else np.asarray(x, float)
        known = ~np.isnan(values)  # a point without data is left out
        self.curves[name] = places[known].tolist(), values[known].tolist()

    def add_distribution(self, name: str, samples: ArrayLike) -> None:
        ordered = np.sort(samples)
        self.add(name, np.arange(1, len(ordered) + 1) / len(ordered), ordered)


Findings = tuple[list[Panel], list[Claim]]


@dataclass(frozen=True)
class Experiment:
    """`draw` runs one seed on its own, and `summarise` turns the draws into plots and claims."""

    title: str
    draws: int
    draw: Callable[[int], Draw]
    summarise: Callable[[Sequence[Draw]], Findings]
    note: str


def mean(draws: Sequence[Draw], key: object) -> RealArray:
    return np.asarray(np.mean([draw[key] for draw in draws], axis=0))


def padded(course: Any, length: int) -> RealArray:
    """Cut to `length`, or held at its last value up to it."""
    return np.pad(course[:length], (0, max(length - len(course), 0)), "edge")
