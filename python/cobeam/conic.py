"""Builds a cone program row by row, and solves it with Clarabel."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cobeam.arrays import ComplexArray, IntArray, RealArray
from cobeam.extras import need


class Found(NamedTuple):
    x: RealArray
    solved: bool
    infeasible: bool
    value: float
    dual_value: float
    iterations: int
    seconds: float
    """In the solver, with its own set-up."""


def real_form(h: ComplexArray) -> RealArray:
    """The real matrix that acts on (re v, im v) as `h` acts on v."""
    top, bottom = np.hstack([h.real, -h.imag]), np.hstack([h.imag, h.real])
    return np.vstack([top, bottom])


def from_real_form(x: RealArray) -> ComplexArray:
    return x[: len(x) // 2] + 1j * x[len(x) // 2 :]


def hermitian_basis(n: int) -> ComplexArray:
    """(n^2, n, n): the diagonal, then the real and imaginary part of each entry above it."""
    basis = np.zeros((n * n, n, n), complex)
    basis[range(n), range(n), range(n)] = 1
    for place, (row, column) in enumerate(zip(*np.triu_indices(n, 1), strict=True)):
        basis[n + 2 * place : n + 2 * place + 2, row, column] = 1, 1j
        basis[n + 2 * place : n + 2 * place + 2, column, row] = 1, -1j
    return basis


class ConeProgram:
    """Minimises c x + sum(d x^2), with b - A x in a product of cones.

    Each method that names a cone takes its b, and returns the numbers of its rows of A.
    """

    def __init__(self) -> None:
        self._clarabel = need("clarabel", "solvers", "an interior-point method")
        self._costs: list[RealArray] = []
        self._squares: list[RealArray] = []
        self._sides: list[RealArray] = []
        self._cones: list[Any] = []
        self._entries: list[tuple[IntArray, IntArray, RealArray]] = []
        self._rows = self._columns = 0

    def variables(self, costs: ArrayLike, square: float = 0) -> IntArray:
        self._costs.append(np.asarray(costs, float))
        self._squares.append(np.full(len(self._costs[-1]), 2.0 * square))
        self._columns += len(self._costs[-1])
        return np.arange(self._columns - len(self._costs[-1]), self._columns)

    def add(self, rows: ArrayLike, columns: ArrayLike, block: RealArray) -> None:
        """Adds a dense block to A."""
        row, column = np.nonzero(block)
        self._entries.append(
            (np.asarray(rows)[row], np.asarray(columns)[column], block[row, column])
        )

    def _cone(self, kind: str, side: ArrayLike, *size: int) -> IntArray:
        self._sides.append(np.asarray(side, float))
        self._cones.append(getattr(self._clarabel, kind)(*size))
        self._rows += len(self._sides[-1])
        return np.arange(self._rows - len(self._sides[-1]), self._rows)

    def equal(self, side: ArrayLike) -> IntArray:
        return self._cone("ZeroConeT", side, np.size(side))

    def at_most(self, side: ArrayLike) -> IntArray:
        return self._cone("NonnegativeConeT", side, np.size(side))

    def second_order(self, side: ArrayLike) -> IntArray:
        """The first entry is at least the norm of the rest."""
        return self._cone("SecondOrderConeT", side, np.size(side))

    def exponential(self, side: ArrayLike) -> IntArray:
        """(x, y, z) with y exp(x / y) <= z."""
        return self._cone("ExponentialConeT", side)

    def semidefinite(self, x: IntArray, basis: ComplexArray) -> None:
        """Keeps the sum of x times the Hermitian basis positive semidefinite."""
        real = np.block([[basis.real, -basis.imag], [basis.imag, basis.real]])
        column, row = np.tril_indices(real.shape[-1])
        packed = real[:, row, column] * np.where(row == column, 1, np.sqrt(2))
        self.add(self._cone("PSDTriangleConeT", np.zeros(len(row)), real.shape[-1]), x, -packed.T)

    def solve(self, seconds: float | None = None, tolerance: float | None = None) -> Found:
        """`tolerance` replaces Clarabel's 1e-8 for the duality gap and the residuals."""
        from scipy import sparse

        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        settings = self._clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.time_limit = np.inf if seconds is None else seconds
        if tolerance is not None:
            settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
        result = self._clarabel.DefaultSolver(
            sparse.diags(np.concatenate(self._squares), format="csc"),
            np.concatenate(self._costs),
            sparse.csc_matrix((values, (rows, columns)), (self._rows, self._columns)),
            np.concatenate(self._sides),
            self._cones,
            settings,
        ).solve()
        status = str(result.status)
        return Found(
            np.nan_to_num(result.x, posinf=0, neginf=0),
            status.endswith("Solved"),
            status.endswith("PrimalInfeasible"),
            result.obj_val,
            result.obj_val_dual,
            result.iterations,
            result.solve_time,
        )
