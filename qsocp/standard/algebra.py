"""Factorizations that stand rank deficiency."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.linalg.blas import dtrsv, strsv
from scipy.linalg.lapack import dpocon, dpotrf, dpotrs, spotrf, spotrs

from qsocp.model.checks import Floats, Matrix
from qsocp.model.linear import dense
from qsocp.numerics import NUMERICS
from qsocp.standard.pattern import Pattern
from qsocp.standard.sparse_factors import sparse_factor

EPSILON = float(np.finfo(float).eps)
Solve = Callable[[Floats], Floats]


class Cholesky:
    """The factor of a positive semidefinite matrix, with its diagonal raised by as little as will do.

    It has the matrix's precision, single or double. Solutions are always double.

    Args:
        overwrite: Whether the factor may take the matrix's place.

    Attributes:
        has_failed: Whether the least raise was not enough.
    """

    def __init__(self, matrix: Floats, *, overwrite: bool = False):
        self._size, self.has_failed = len(matrix), False
        self._is_single = matrix.dtype == np.float32
        lift = max(NUMERICS.algebra.lift, float(np.finfo(np.float32).eps) * self._is_single)
        diagonal = matrix.diagonal().copy()
        diagonal[diagonal <= 0] = 1.0
        self._roots = np.sqrt(diagonal)
        potrf, matrix = (
            spotrf if self._is_single else dpotrf,
            matrix if matrix.flags.f_contiguous else matrix.T,
        )
        while self._size:
            np.fill_diagonal(matrix, diagonal * (1 + lift))
            self._factor, failed = potrf(matrix, lower=True, clean=False, overwrite_a=overwrite)
            if not failed:
                break
            self.has_failed = True
            if overwrite:  # LAPACK has left the upper triangle alone
                for column in range(self._size - 1):
                    matrix[column + 1 :, column] = matrix[column, column + 1 :]
            if (lift := 100 * lift) > 1:
                raise np.linalg.LinAlgError("the matrix is not positive semidefinite")

    def solve(self, right: Floats) -> Floats:
        if not right.size:
            return right
        if right.ndim == 1:  # twice as fast as the routine for many columns
            trsv = strsv if self._is_single else dtrsv
            solution = trsv(self._factor, trsv(self._factor, right, lower=True), lower=True, trans=1)
        elif right.shape[1] == 1:
            return self.solve(right[:, 0])[:, None]
        else:
            solution, _ = (spotrs if self._is_single else dpotrs)(self._factor, right, lower=True)
        return solution.astype(float, copy=False)

    @property
    def least_pivot(self) -> float:
        """The least share of a diagonal entry that elimination left."""
        return float(np.min(self._factor.diagonal() / self._roots) ** 2) if self._size else 1.0

    @property
    def is_well_conditioned(self) -> bool:
        """Whether it keeps at least half of the digits, once scaled to a diagonal of ones."""
        if self._size < 2:
            return True
        reciprocal, _ = dpocon(self._factor / self._roots[:, None], 1.0, uplo="L")
        return bool(reciprocal > NUMERICS.algebra.well_conditioned)


def whitening(matrix: Floats, rounding: Floats) -> Floats:
    """T such that matrix @ T is an orthonormal basis of the matrix's range, less what is only rounding.

    `rounding` is each column's error relative to its size, in epsilons.
    """
    norms = np.linalg.norm(matrix, axis=0) * rounding
    norms[norms == 0] = 1
    if not np.isfinite(norms).all():
        raise np.linalg.LinAlgError("the matrix is not finite")
    triangle = np.linalg.qr(matrix, mode="r") / norms
    try:
        _, singular, rows = scipy.linalg.svd(triangle, full_matrices=False)
    except np.linalg.LinAlgError:  # the quick driver does not always converge
        _, singular, rows = scipy.linalg.svd(triangle, full_matrices=False, lapack_driver="gesvd")
    rank = int(np.sum(singular > NUMERICS.algebra.rank * EPSILON))
    return rows[:rank].T / singular[:rank] / norms[:, None]


def least_squares(matrix: Matrix) -> Solve:
    """From b to the shortest x that brings matrix @ x nearest to b. It may need refining."""
    is_wide = matrix.shape[0] <= matrix.shape[1]
    tall = matrix.T if is_wide else matrix
    if has_sparse_factor(tall):
        solve = sparse_normal_solver(tall, np.ones(tall.shape[0]))
    elif _is_costly(tall):
        solve = Cholesky(_gram(tall), overwrite=True).solve
    elif (factor := Cholesky(_gram(tall))).is_well_conditioned:
        solve = factor.solve
    else:
        return np.linalg.pinv(dense(matrix), rtol=1e3 * EPSILON).__matmul__
    return (lambda right: tall @ solve(right)) if is_wide else (lambda right: solve(right @ tall))


def has_sparse_factor(matrix: Matrix) -> bool:
    """Whether M'M is better factored as a sparse matrix. Long columns, or scattered entries, fill that in."""
    rules, rates, columns = NUMERICS.algebra, NUMERICS.rates, matrix.shape[1]
    is_thin = matrix.size < rules.short_column * columns
    if not sp.issparse(matrix) or columns <= (rules.dense_columns if is_thin else rules.dense_long_columns):
        return False
    if columns > rules.largest_dense or (pattern := Pattern.of(sp.csr_array(matrix))).bandwidth < columns / 8:
        return True
    as_dense = columns**3 / 3 * rates.sparse_factor / rates.dense
    return pattern.elimination_work(as_dense)[0] < as_dense


def sparse_normal_solver(matrix: Matrix, weights: Floats, damping: float = 0.0) -> Solve:
    """Solves (M' diag(weights) M + damping I) x = r, without forming that matrix."""
    matrix = sp.csr_array(matrix)
    size, sizes = matrix.shape[1], np.abs(weights) @ matrix.multiply(matrix)
    is_single = np.diff(matrix.indptr) <= 1
    diagonal = damping + NUMERICS.algebra.lift * sizes + weights[is_single] @ matrix[is_single] ** 2
    kept = matrix[~is_single]
    factor = sparse_factor(Pattern.of(kept))
    factor.factor(np.where(diagonal > 0, diagonal, 1.0), kept.data, 1 / weights[~is_single])
    return lambda right: factor.solve(np.concatenate([right, np.zeros(kept.shape[0])]))[:size]


def _is_costly(tall: Matrix) -> bool:
    return tall.shape[0] * tall.shape[1] ** 2 > 100 * NUMERICS.zeros.cheap


def _gram(tall: Matrix) -> Floats:
    """M'M. A few full columns make a sparse product slower than the dense one."""
    if sp.issparse(tall):
        lengths = np.diff(sp.csr_array(tall).indptr).astype(float)
        if NUMERICS.algebra.sparse_product_price * lengths @ lengths > tall.shape[0] * tall.shape[1] ** 2:
            tall = tall.toarray()
    return dense(tall.T @ tall)
