"""The one rule by which every claim is judged. docs/papers.md explains it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cobeam.arrays import RealArray
from cobeam_hil.experiments.outcome import Claim, Draw

TIE = 0.02  # the coarsest tolerance of any solver here, so a smaller difference may be its noise
SLACK = 0.1  # of a figure that a paper measured on other draws
FAR = 2.0  # the factor that "far less time" is taken to mean
RULE = (
    "Schemes are compared by their means over the same draws, and a claim must hold at every "
    "point that it covers. A bound that the paper states must be kept exactly. A figure that it "
    f"measured may be missed by {SLACK:.0%}; for a ratio, by {SLACK:.0%} of its distance from 1. "
    f"Where it gives only words, results within {TIE:.0%} are equal, and 'far' is a factor of "
    f"{FAR:g}. Without data there is no verdict."
)


class Standard(NamedTuple):
    """What a paper says, and the range of our values that agrees with it."""

    paper: str
    low: float = -np.inf
    high: float = np.inf

    def __str__(self) -> str:
        if self.high == np.inf:
            return f"{self.paper} (needs {self.low:.4g} or more)"
        if self.low == -np.inf:
            return f"{self.paper} (needs {self.high:.4g} or less)"
        return f"{self.paper} (needs {self.low:.4g} to {self.high:.4g})"


# Claims in words. Each judges the ratio of the two things that it compares.
MORE = Standard("more", low=1 + TIE)
LESS = Standard("less", high=1 - TIE)
NO_LESS = Standard("about as much", low=1 - TIE)
NO_MORE = Standard("about as much", high=1 + TIE)
FAR_MORE = Standard("far more", low=FAR)


def at_least(bound: float) -> Standard:
    return Standard(f"at least {bound:g}", low=bound)


def at_most(bound: float) -> Standard:
    return Standard(f"at most {bound:g}", high=bound)


def gain_of(figure: float) -> Standard:
    """A measured ratio, of which more is better."""
    return Standard(f"{figure:g}", low=figure - SLACK * abs(figure - 1))


def cost_of(figure: float) -> Standard:
    """A measured amount, of which less is better."""
    return Standard(f"{figure:g}", high=figure * (1 + SLACK))


def near(figure: float) -> Standard:
    """A measured amount, of which neither more nor less is better."""
    return Standard(f"{figure:g}", figure * (1 - SLACK), figure * (1 + SLACK))


def listed(values: ArrayLike) -> str:
    def shown(value: float) -> str:
        return "no data" if np.isnan(value) else f"{value:.{3 if abs(value) < 1 else 4}g}"

    return ", ".join(map(shown, np.ravel(values)))


def judged(what: str, standard: Standard, values: ArrayLike, detail: str = "") -> Claim:
    """`values` has one for each point that the claim covers, and NaN where there is no data."""
    ours = np.ravel(values).astype(float)
    verdict = None
    if ((ours < standard.low) | (ours > standard.high)).any():
        verdict = False
    elif ours.size and not np.isnan(ours).any():
        verdict = True
    return Claim(what, str(standard), listed(ours) + (f" ({detail})" if detail else ""), verdict)


def ratio(above: ArrayLike, below: ArrayLike) -> RealArray:
    """NaN where `below` is not positive, since the quotient then compares nothing."""
    return np.asarray(np.divide(above, np.where(np.greater(below, 0), below, np.nan)))


def paired(draws: Sequence[Draw], *keys: object) -> RealArray:
    """Each key's mean over the draws that have all of them. NaN if there is no such draw."""
    complete = [[draw[key] for key in keys] for draw in draws if all(key in draw for key in keys)]
    return np.asarray(np.mean(complete, axis=0) if complete else np.full(len(keys), np.nan))


def compared(what: str, standard: Standard, above: ArrayLike, below: ArrayLike) -> Claim:
    """Judges a ratio, and shows what it was made of."""
    return judged(what, standard, ratio(above, below), f"{listed(above)} against {listed(below)}")
