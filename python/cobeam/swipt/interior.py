"""The subproblem as a cone program on Clarabel. Its variables are the steps from the centre."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from cobeam import _core
from cobeam.arrays import ComplexArray, IntArray, RealArray
from cobeam.conic import ConeProgram, real_form
from cobeam.swipt.problem import Design
from cobeam.swipt.subproblem import Subproblem

# The variables of a column's real and imaginary parts, and an affine function of that column.
_Term = tuple[IntArray, ComplexArray, ComplexArray]


@dataclass
class InteriorPoint:
    histories: list[RealArray] = field(default_factory=list)
    tolerance: float | None = None
    """Clarabel's."""
    solver_time: float = 0.0

    def __call__(self, p: Subproblem, due: int | None) -> Design:
        program = ConeProgram()
        free = np.isfinite(p.slope).T[:, p.head]
        beams = [_Columns(program, p.beams[j], free[j], p.beam_cost) for j in range(len(free))]
        hub_centre = p.hub_beams.reshape(len(p.hub_beams), -1)
        hub = _Columns(program, hub_centre, np.ones(len(hub_centre), bool), p.beam_cost)
        worth = program.variables(-p.weights)
        rates = program.variables(np.zeros(len(worth)), square=p.rate_cost)
        identity = np.eye(len(worth))
        program.add(program.at_most(p.rates), rates, -identity)
        program.add(
            program.at_most(p.rates), np.append(worth, rates), np.hstack([identity, -identity])
        )

        for rows, target, constant, j in zip(*p.access, p.message, strict=True):
            received = [
                beams[i].terms(rows, target * (i == j)) for i in range(min(j, 1), len(beams))
            ]
            _bound(program, [*chain(*received)], constant, worth[[j]], np.ones(1))
        for n, (rows, target, constant) in enumerate(zip(*p.fronthaul, strict=True)):
            own = np.eye(len(p.head))[p.head == n]
            terms = hub.terms(rows, np.kron(np.arange(len(p.share)) == n, target))
            for part, slope in zip(beams, p.slope[n], strict=True):
                terms += part.terms(np.sqrt(slope) * own) if 0 < slope < np.inf else []
            _bound(program, terms, constant - p.share[n] @ p.rates, rates, p.share[n])
            used = [
                part.terms(own)
                for part, slope in zip(beams, p.slope[n], strict=True)
                if slope < np.inf
            ]
            _bound(program, [*chain(*used)], 1)
        _bound(program, hub.terms(np.eye(len(hub_centre), dtype=complex)), 1)
        for gradients, demand in zip(p.energy, p.demand, strict=True):
            row = program.at_most([np.vdot(gradients, p.beams).real - demand])
            for part, gradient in zip(beams, gradients, strict=True):
                for x, column in zip(part.places, gradient[part.free].T, strict=True):
                    program.add(row, x, -np.append(column.real, column.imag)[None])

        seconds = None if due is None else max(due - _core.now(), 0) * 1e-9
        found = program.solve(seconds, self.tolerance)
        self.solver_time += found.seconds
        self.histories.append(np.full(found.iterations, -found.dual_value))
        if found.infeasible:
            return Design(p.beams, p.hub_beams)
        return Design(
            np.array([part.read(found.x) for part in beams]),
            hub.read(found.x).reshape(p.hub_beams.shape),
        )


class _Columns:
    """A complex matrix of variables, with some rows held at their centre."""

    def __init__(
        self, program: ConeProgram, centre: ComplexArray, free: np.ndarray, cost: float
    ) -> None:
        self.centre, self.free = centre, free
        self.places = [program.variables(np.zeros(2 * free.sum()), cost) for _ in centre.T]

    def terms(self, rows: ComplexArray, target: ComplexArray | float = 0) -> list[_Term]:
        """rows @ matrix - target, by column."""
        offsets = (rows @ self.centre - target).T
        return [(x, rows[:, self.free], b) for x, b in zip(self.places, offsets, strict=True)]

    def read(self, x: RealArray) -> ComplexArray:
        steps = x[np.array(self.places, int)].reshape(len(self.places), 2, self.free.sum())
        result = self.centre.copy()
        result[self.free] += (steps[:, 0] + 1j * steps[:, 1]).T
        return result


def _bound(
    program: ConeProgram,
    terms: Sequence[_Term],
    room: float,
    variables: IntArray | None = None,
    slopes: RealArray | None = None,
) -> None:
    """The sum of the terms' squares is at most t = room - slopes @ variables, as the cone
    (t + 1, t - 1, 2 terms).
    """
    offsets = [2 * np.append(offset.real, offset.imag) for _, _, offset in terms]
    rows = program.second_order(np.concatenate([[room + 1, room - 1], *offsets]))
    if variables is not None and slopes is not None:
        program.add(rows[:2], variables, np.array([slopes, slopes]))
    at = 2
    for x, matrix, _ in terms:
        program.add(rows[at : at + 2 * len(matrix)], x, -2 * real_form(matrix))
        at += 2 * len(matrix)
