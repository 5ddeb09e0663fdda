"""Successive convex approximation: first to choose the association, then with it fixed."""

from dataclasses import dataclass, field, replace

import numpy as np

from cobeam import _core
from cobeam.arrays import BoolArray, ComplexArray, RealArray
from cobeam.swipt.problem import HEADROOM, Design, Problem, best_rates
from cobeam.swipt.start import MARGIN, meet_demands
from cobeam.swipt.subproblem import Inner, Minorants, Subproblem, minorants

_BEAM_COST, _RATE_COST = 0.01, 0.02  # nats per squared step, with the largest weight as 1
_FLOOR = 1e-3  # of a message's strongest link: the power at which a link counts as half on
_REWEIGHTINGS = 25
# The bounds allow steps of about 1 / SNR, so the SNR is capped at first and then let rise.
_FIRST_CAP, _CAP_GROWTH = 30.0, 1.4


@dataclass
class OuterLoop:
    """Holds the best design so far that meets the original constraints."""

    problem: Problem
    inner: Inner
    best: Design
    tolerance: float
    max_iterations: int
    due: int | None
    hub_is_fixed: bool = False
    history: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.value = float(self.problem.weights @ self.problem.rates(self.best))
        self._cap = _FIRST_CAP
        self._peaks = [
            (np.abs(h) ** 2).sum(axis=(1, 2))
            for h in (self.problem.channels, self.problem.fronthaul)
        ]

    def may_go_on(self) -> bool:
        return len(self.history) < self.max_iterations and (
            self.due is None or _core.now() < self.due
        )

    def associate(self, design: Design) -> tuple[Design, BoolArray]:
        """Counts each link by its power over its last power, and then rounds that."""
        problem, self._cap = self.problem, _FIRST_CAP
        for _ in range(_REWEIGHTINGS):
            if not self.may_go_on():
                break
            design = self._step(design, problem.allowed, reweight=True)
            self._offer(self._rounded(design))
        rounded = self._rounded(design)
        return rounded, problem.link_powers(rounded.beams) > 0

    def refine(self, design: Design, association: BoolArray, anneal: bool = True) -> bool:
        """Iterates on a fixed association. Says whether it converged."""
        self._cap = self._cap if anneal else np.inf
        before, last, pace, still = design, -np.inf, 0, 0
        while self.may_go_on():
            capped = self._cap < max(peaks.max(initial=0) for peaks in self._peaks)
            # A bound is valid wherever it touches, so it may touch ahead of the design.
            ahead = self._feasible(
                Design(
                    *(
                        x + pace / (pace + 3) * (x - old)
                        for x, old in zip(design, before, strict=True)
                    )
                ),
                association,
            )
            found = self._step(ahead or design, association, reweight=False)
            value = self._offer(found)
            if value < last and not capped:
                still, pace = still + (pace == 0), 0
            else:
                still = still + 1 if value <= last * (1 + self.tolerance) and not capped else 0
                before, design, last, pace = design, found, value, 0 if capped else pace + 1
            if still >= 3:
                return True
        return False

    def _offer(self, design: Design) -> float:
        value = float(self.problem.weights @ self.problem.rates(design))
        if value > self.value:
            self.best, self.value = design, value
        self.history.append(self.value)
        return value

    def _shares(self, beams: ComplexArray) -> tuple[RealArray, RealArray]:
        """Each link's power, and the weight that turns it into nearly 0 or 1."""
        powers = self.problem.link_powers(beams)
        return powers, 1 / (powers + _FLOOR * powers.max(axis=0) + 1e-30)

    def _rounded(self, design: Design) -> Design:
        powers, weights = self._shares(design.beams)
        for threshold in (0.5, 0.01):
            association = powers * weights > threshold
            if (beams := meet_demands(self.problem, design.beams, association)) is not None:
                idle = (association.sum(axis=1) == 0) & (not self.hub_is_fixed)
                return Design(beams, np.where(idle[:, None], 0, design.hub_beams))
        return design

    def _feasible(self, design: Design, association: BoolArray) -> Design | None:
        if not all(np.isfinite(part).all() for part in design):
            return None
        beams = meet_demands(self.problem, design.beams, association)
        norm = np.sqrt(max(np.vdot(design.hub_beams, design.hub_beams).real / HEADROOM, 1))
        return None if beams is None else Design(beams, design.hub_beams / norm)

    def _step(self, design: Design, association: BoolArray, reweight: bool) -> Design:
        subproblem = self._subproblem(design, association, reweight)
        self._cap *= _CAP_GROWTH
        return self._feasible(self.inner(subproblem, self.due), association) or design

    def _subproblem(self, design: Design, association: BoolArray, reweight: bool) -> Subproblem:
        access, links = (
            np.sqrt((self._cap / np.maximum(peaks, 1e-200)).clip(max=1))[:, None, None]
            for peaks in self._peaks
        )
        problem = replace(
            self.problem,
            channels=self.problem.channels * access,
            fronthaul=self.problem.fronthaul * links,
        )
        reception, carried = problem.access(design.beams), problem.links(design.hub_beams)
        fronthaul = minorants(problem.fronthaul, carried)
        if self.hub_is_fixed:
            fronthaul = Minorants(0 * fronthaul.rows, 0 * fronthaul.target, carried.nats)
        share, weights = association.astype(float), np.zeros(association.shape)
        if reweight:
            powers, weights = self._shares(design.beams)
            share = powers * weights
        rates = best_rates(
            problem.weights, problem.access_rates(reception.nats), share, carried.nats
        )
        # A load is weight * power * rate, linearised in both.
        fronthaul = fronthaul._replace(
            constant=fronthaul.constant + reweight * (share @ rates) + 1e-9
        )
        received = problem.received(design.beams)
        return Subproblem(
            minorants(problem.channels, reception),
            fronthaul,
            problem.message,
            problem.head,
            problem.weights,
            share,
            np.where(association, weights * rates, np.inf),
            problem.energy_gradients(design.beams),
            received + np.minimum(received, 1 + MARGIN),
            *design,
            rates,
            _BEAM_COST,
            _RATE_COST,
        )
