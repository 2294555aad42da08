"""Solvers of the border, [[N, B'], [B, -M]] on its columns and rows, once the core is eliminated."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgetrf, dgetrs

from qsocp.model.checks import Floats, Matrix
from qsocp.numerics import NUMERICS
from qsocp.standard.algebra import Cholesky, Solve

BorderSolve = Callable[[Floats, Floats], tuple[Floats, Floats]]


class TooRough(Exception):
    """A factor has too few digits left, or conjugate gradients cost more than a factor would."""


class Accuracy:
    """What conjugate gradients must reach. Their solver holds this and not the system, which frees a factor
    as soon as its system is replaced."""

    gap, is_predicting = 1.0, False

    def __call__(self) -> float:
        """A predictor is not taken as a step, so it needs fewer digits."""
        rules = NUMERICS.ipm
        needed = float(np.clip(rules.gradient_share * self.gap, *rules.gradient_accuracy))
        return needed * (rules.predictor_slack if self.is_predicting else 1.0)


def by_columns(solve_corner: Solve) -> BorderSolve:
    """For a border without rows."""
    return lambda on_columns, on_rows: (solve_corner(on_columns), on_rows)


def by_rows_first(corner: Floats, side: Floats, solve_rows: Solve) -> BorderSolve:
    """For a definite M: its solver, and a Cholesky factor of N + B' M^-1 B."""
    solved = solve_rows(side)
    factor = Cholesky(corner + side.T @ solved)

    def solve(on_columns: Floats, on_rows: Floats) -> tuple[Floats, Floats]:
        du = solve_rows(on_rows)
        dx = factor.solve(on_columns + du @ side)
        return dx, solved @ dx - du

    return solve


def with_pivoting(corner: Floats, side: Floats, rows: Floats) -> BorderSolve:
    """For any N and M, scaled so that no diagonal entry is above 1."""
    matrix, width = np.block([[corner, side.T], [side, -rows]]), len(corner)
    diagonal = np.arange(len(matrix))
    lift = NUMERICS.ipm.pivoted_lift
    matrix[diagonal, diagonal] *= 1 + lift
    matrix[diagonal[:width], diagonal[:width]] += lift
    scales = 1 / np.sqrt(np.maximum(np.abs(matrix.diagonal()), 1))
    matrix *= scales
    matrix *= scales[:, None]
    factor, pivots, failed = dgetrf(matrix.T, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("the matrix is singular")

    def solve(on_columns: Floats, on_rows: Floats) -> tuple[Floats, Floats]:
        both = scales * dgetrs(factor, pivots, scales * np.concatenate([on_columns, on_rows]))[0]
        return both[:width], both[width:]

    return solve


def rough_inverse(matrix: Matrix, diagonal: Floats) -> Solve:
    """Of a sparse semidefinite matrix plus that diagonal, by a dense factor in single precision.

    Its fill is products of many small entries. Those would be subnormal numbers, which slow the factor
    several times, so every entry is raised by far less than its rounding error.
    """
    scales, entries = 1 / np.sqrt(matrix.diagonal() + diagonal), sp.coo_array(matrix)
    entries.data = (entries.data * scales[entries.row] * scales[entries.col]).astype(np.float32)
    scaled = entries.toarray()
    scaled += NUMERICS.ipm.least_single
    np.fill_diagonal(scaled, 1.0)
    if (factor := Cholesky(scaled, overwrite=True)).has_failed:
        raise TooRough
    return lambda right: scales * factor.solve(scales * right)


def conjugate_gradients(
    multiply: Solve, precondition: Solve, size: int, accuracy: Callable[[], float], most_steps: int
) -> Solve:
    """For a large sparse M."""
    from scipy.sparse.linalg import LinearOperator, cg

    operator, inverse = (LinearOperator((size, size), own, dtype=float) for own in (multiply, precondition))

    def solve_one(right: Floats) -> Floats:
        solution, failed = cg(operator, right, rtol=accuracy(), maxiter=most_steps, M=inverse)
        if failed:
            raise TooRough
        return solution

    def solve(right: Floats) -> Floats:
        """Not recursive: a closure that names itself would keep each factor until the next collection."""
        if right.ndim == 1:
            return solve_one(right)
        return np.array([solve_one(column) for column in right.T]).reshape(right.T.shape).T

    return solve
