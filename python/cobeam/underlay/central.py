"""The covariance problem on Clarabel. Fronthaul limits enter by successive convex bounds."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cobeam.arrays import ComplexArray, RealArray
from cobeam.conic import ConeProgram, hermitian_basis
from cobeam.underlay.problem import Problem


class Central:
    """The variables are each beam's coordinates in a basis of Hermitian matrices."""

    def __init__(self, problem: Problem, tolerance: float | None = None) -> None:
        """`tolerance` is Clarabel's."""
        self._problem, self._tolerance = problem, tolerance
        self._beams = [(int(q), int(i)) for q, i in np.argwhere(problem.allowed)]
        self._basis = {n: hermitian_basis(n) for n in set(problem.antennas.tolist())}
        self.solver_time = 0.0
        self._bound = np.inf

    def bound(self) -> float:
        return self._bound

    def iterates(self, most: int, seconds: float | None) -> Iterator[tuple[int, ComplexArray]]:
        covariances = self._solve(None, seconds)
        yield 1, covariances
        for done in range(2, most + 1 if self._problem.limited else 0):
            start = self._problem.feasible(covariances).covariances
            covariances = self._solve(self._problem.received(start), seconds)
            yield done, covariances

    def _solve(self, around: RealArray | None, seconds: float | None) -> ComplexArray:
        """With `around`, the powers received at a feasible point, it bounds the fronthaul loads."""
        problem, program = self._problem, ConeProgram()
        users, stations = problem.users, len(problem.antennas)
        gains = problem.gram.real.diagonal(axis1=2, axis2=3).sum(axis=2)
        # Beams are scaled to a size near 1, and the objective likewise.
        scale = 1 / np.maximum(np.median(gains, axis=1), 1)
        unit = float((gains * scale[:, None]).max()) or 1.0
        parts = 1 if problem.shared else stations
        leakage = program.at_most(np.full(parts * users * users, 1 / parts)).reshape(
            parts, users, -1
        )
        power = program.at_most(np.ones(stations))
        if around is not None:
            loads, disturbance_rows, slope = self._bound_loads(program, around)
        places = []
        for q, i in self._beams:
            n = problem.antennas[q]
            basis = self._basis[n] * scale[q]
            received = np.einsum("jab,xba->jx", problem.gram[q, :, :n, :n], basis).real
            trace, others = np.einsum("xaa->x", basis).real, problem.others[i]
            x = program.variables((problem.sparsity[q] * trace - received[i]) / unit)
            program.add(leakage[q % parts, i, others], x, received[others])
            program.add(power[[q]], x, trace[None])
            program.semidefinite(x, self._basis[n])
            if problem.sparsity[q] > 0 and n > 1:
                self._penalise(program, x[n:].reshape(-1, 2), problem.sparsity[q] * scale[q] / unit)
            if around is not None:
                program.add(disturbance_rows[others], x, -received[others])
                if loads[q] >= 0:
                    program.add(loads[[q]], x, slope[q, i] * received[[i]])
            places.append(x)
        covariances = np.zeros_like(problem.gram)
        if not places:
            self._bound = 0
            return covariances
        found = program.solve(seconds, self._tolerance)
        self.solver_time += found.seconds
        if around is None and found.solved:
            self._bound = -found.dual_value * unit
        for (q, i), x in zip(self._beams, places, strict=True):
            n = problem.antennas[q]
            covariances[q, i, :n, :n] = np.tensordot(found.x[x], self._basis[n], 1) * scale[q]
        values, vectors = np.linalg.eigh(covariances)
        # An interior point leaves dust on the beams that are off.
        values = np.where(values > 1e-7 * scale[:, None, None], values, 0)
        cleaned: ComplexArray = (vectors * values[..., None, :]) @ vectors.conj().mT
        return cleaned

    @staticmethod
    def _penalise(program: ConeProgram, pairs: Any, cost: float) -> None:
        """Each pair is the real and imaginary part of an entry that appears twice."""
        for pair in pairs:
            size = program.variables([2 * cost])
            program.add(program.second_order(np.zeros(3)), np.append(size, pair), -np.eye(3))

    def _bound_loads(self, program: ConeProgram, around: RealArray) -> tuple[Any, Any, RealArray]:
        """log(1 + S / D) is at most the tangent of log(D + S), less log(D).

        Returns each station's row (-1 for none), each user's row that defines D, and the slopes.
        """
        problem = self._problem
        disturbance = problem.disturbance(around)
        total = disturbance + around.diagonal(axis1=1, axis2=2)
        ratio, logarithm = (program.variables(np.zeros(problem.users)) for _ in range(2))
        disturbance_rows = program.equal(problem.noise)  # D is ratio * disturbance
        program.add(disturbance_rows, ratio, np.diag(disturbance))
        for i in range(problem.users):
            cone = program.exponential([0, 1, 0])
            program.add(cone[[0, 2]], [logarithm[i], ratio[i]], -np.eye(2))
        loads = np.full(len(total), -1)
        for q in np.flatnonzero(np.isfinite(problem.fronthaul) & problem.allowed.any(axis=1)):
            served = problem.allowed[q]
            share = disturbance[served] / total[q, served]
            (loads[q],) = program.at_most([problem.fronthaul[q] + (1 + np.log(share)).sum()])
            program.add(loads[[q]], ratio[served], share[None])
            program.add(loads[[q]], logarithm[served], -np.ones((1, len(share))))
        return loads, disturbance_rows, 1 / total
