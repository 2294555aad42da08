"""Dense factors that stand rank deficiency."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from qsocp.linalg.matrices import as_slice
from qsocp.model.checks import Bools, Floats
from qsocp.numerics import NUMERICS

Solve = Callable[[Floats], Floats]


class Cholesky:
    """L L' of a positive semidefinite matrix, in its precision, with its diagonal raised if it must be.

    It reads the upper triangle.
    """

    def __init__(self, matrix: Floats):
        (potrf,) = get_lapack_funcs(("potrf",), (matrix,))
        self._trsv, self._trsm = get_blas_funcs(("trsv", "trsm"), (matrix,))
        self._diagonal = matrix.diagonal().copy()
        self._factor, failed = potrf(matrix.T, lower=True, clean=False)
        share = float(np.finfo(matrix.dtype).eps)
        while failed:
            share *= 100
            if share > 1 or not np.isfinite(self._diagonal).all():
                raise np.linalg.LinAlgError("the matrix is not positive semidefinite")
            self._factor[:] = matrix.T
            np.fill_diagonal(self._factor, np.where(self._diagonal > 0, self._diagonal * (1 + share), 1.0))
            self._factor, failed = potrf(self._factor, lower=True, clean=False, overwrite_a=True)

    def forward(self, right: Floats) -> Floats:
        """L^-1 times a vector or a matrix."""
        if right.ndim == 1:
            return self._trsv(self._factor, right, lower=True)
        return self._trsm(1.0, self._factor, right, lower=True)

    def backward(self, right: Floats) -> Floats:
        """L'^-1 times a vector."""
        return self._trsv(self._factor, right, lower=True, trans=1)

    def solve(self, right: Floats) -> Floats:
        return self.backward(self.forward(right))

    @property
    def is_well_conditioned(self) -> bool:
        """Whether it keeps at least half of the digits, once scaled to a diagonal of ones."""
        (pocon,) = get_lapack_funcs(("pocon",), (self._factor,))
        reciprocal, _ = pocon(self._factor / np.sqrt(np.abs(self._diagonal))[:, None], 1.0, uplo="L")
        return bool(reciprocal > np.sqrt(np.finfo(self._factor.dtype).eps))


class QuasiDefinite:
    """Solves with a symmetric [[N, B'], [B, -M]], by Cholesky factors of M and of N + B' M^-1 B.

    It reads the upper triangle.

    Args:
        is_positive: Which of its rows are N's.
    """

    def __init__(self, matrix: Floats, is_positive: Bools):
        self._negative: Cholesky | None = None
        self._positive: Cholesky | None = None
        if is_positive.all():
            self._positive = Cholesky(matrix)
            return
        self._first = first = as_slice(np.flatnonzero(~is_positive))
        self._second = second = as_slice(np.flatnonzero(is_positive))
        negative_rows = matrix[first]
        self._negative = Cholesky(-negative_rows[:, first])
        if is_positive.any():
            positive_rows = matrix[second]
            places = np.arange(is_positive.size)
            is_upper = places[first, None] < places[second]
            side = np.where(is_upper, negative_rows[:, second], positive_rows[:, first].T)
            self._side = self._negative.forward(side)
            self._positive = Cholesky(positive_rows[:, second] + self._side.T @ self._side)

    def solve(self, right: Floats) -> Floats:
        if not self._negative:
            return self._positive.solve(right).astype(float, copy=False) if self._positive else right
        solution = np.empty(right.size)
        half_solved = -self._negative.forward(right[self._first])
        if self._positive:
            solution[self._second] = self._positive.solve(right[self._second] - half_solved @ self._side)
            half_solved = half_solved + self._side @ solution[self._second]
        solution[self._first] = self._negative.backward(half_solved)
        return solution


def is_small(rows: int, columns: int) -> bool:
    """Whether a sparse matrix of that shape would cost more in overhead than it saves."""
    return rows * columns <= NUMERICS.algebra.dense_entries
