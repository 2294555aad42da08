"""A positive semidefinite matrix, checked and factored: its square root, null space and pseudo-inverse."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu, spsolve_triangular

from qsocp.errors import ModelError
from qsocp.model.checks import Floats, Ints, Matrix
from qsocp.model.compensated import CompensatedMatrix
from qsocp.model.linear import dense, scale_rows, selection

_EPSILON = np.finfo(float).eps
_ASYMMETRY = 1e-8  # as a computed inverse has. It is harmless, since z'Qz sees only the symmetric part
_NULL = 4 * _EPSILON  # eigenvalues below this share of the largest, for each term of a row, count as zero
_NEGATIVE = 100  # times that, below zero, is more than rounding
_DENSE_UP_TO = 200  # rows; eigenvectors cost next to nothing up to here
_REFINEMENTS = 8


class _Factors(NamedTuple):
    """C = root'root. On the range of C, u'C^+u = ||triangle^-1 u[pivots]||^2."""

    root: Matrix
    null: Floats
    triangle: Matrix = None  # None if the root's rows are orthogonal
    pivots: Ints | None = None


class Semidefinite:
    """Q = root'root. Rank is judged with the diagonal scaled to 1, so that it does not depend on units.

    Attributes:
        root: Of shape (rank, p). It is sparse if Q is large and sparse, with a small null space.
    """

    def __init__(self, matrix: Matrix, name: str):
        _refuse_asymmetry(matrix, name)
        diagonal = matrix.diagonal()
        self._used = np.flatnonzero(diagonal > 0)
        self._unused = np.flatnonzero(diagonal <= 0)
        symmetric = (matrix + matrix.T) / 2
        largest = diagonal.max(initial=0)
        stray = abs(symmetric[self._unused]).max() if self._unused.size else 0.0
        block = symmetric[self._used][:, self._used]
        # A diagonal entry that is itself rounding is no unit, so one unit for all is tried next.
        for units in (diagonal[self._used], np.full(self._used.size, largest)):
            self._units = np.sqrt(units)
            factors = _factor(block, self._units)
            if factors is not None:
                break
        if factors is None or stray > _NEGATIVE * _NULL * largest:
            raise ModelError(
                f"{name} must be positive semidefinite, or the atom is not convex, "
                "but it has a negative eigenvalue beyond rounding"
            )
        self._factors, self._place = factors, selection(self._used.copy(), diagonal.size)
        self.root = factors.root @ scale_rows(self._place, self._units)

    def null_space(self, scales: Floats) -> Matrix:
        """Orthonormal sparse columns that span the null space of diag(scales) Q diag(scales)."""
        basis = np.linalg.qr(self._factors.null / (self._units * scales[self._used])[:, None]).Q
        unused = selection(self._unused.copy(), scales.size).T
        return sp.hstack([self._place.T @ sp.csr_array(basis), unused], format="csc")

    def solve(self, u: Floats) -> tuple[Floats, float]:
        """A w with Q w = u, and u'w as a sum of squares, for u in the range of Q."""
        root, _, triangle, pivots = self._factors
        balanced = u[self._used] / self._units
        if triangle is None:
            squares = (root**2).sum(axis=1)
            halfway = root @ balanced / squares
            solution = (halfway / squares) @ root
        else:
            halfway = spsolve_triangular(triangle, balanced[pivots])
            solution = np.zeros(balanced.size)
            solution[pivots] = spsolve_triangular(triangle.T, halfway, lower=False)
        return (solution / self._units) @ self._place, float(halfway @ halfway)

    def resolvent(self, scales: Floats) -> Callable[[Floats, float], Floats]:
        """(v, t) -> (I + t diag(scales) Q diag(scales))^-1 v."""
        root = scale_rows(self.root.T, scales).T
        if not sp.issparse(root):
            # One orthogonal basis for range and null space, or their mismatch would enter every result.
            _, sizes, vectors = np.linalg.svd(root[:, self._used])
            squares, place = np.pad(sizes**2, (0, self._used.size - sizes.size)), self._place

            def solve(v: Floats, t: float) -> Floats:
                own = place @ v
                return (v - own @ place) + ((vectors @ own / (1 + t * squares)) @ vectors) @ place

            return solve
        gram = root.T @ root

        @lru_cache(maxsize=1)
        def factor(t: float) -> Any:
            # At a huge t, the identity would be lost in rounding beside a singular Q.
            return _pivoted(t * gram + sp.diags_array(np.maximum(t * _NULL * gram.diagonal(), 1)))

        return lambda v, t: factor(t).solve(v)


def _refuse_asymmetry(matrix: Matrix, name: str) -> None:
    differences = abs(matrix - matrix.T)
    if matrix.shape[0] and differences.max() > _ASYMMETRY * abs(matrix).max():
        i, j = divmod(int(differences.argmax()), matrix.shape[0])
        raise ModelError(
            f"{name} must be symmetric, but {name}[{i}, {j}] is {matrix[i, j]:.9g} "
            f"and {name}[{j}, {i}] is {matrix[j, i]:.9g}"
        )


def _factor(given: Matrix, units: Floats) -> _Factors | None:
    """Of the matrix with its rows and columns divided by the units. None if it is not semidefinite."""
    matrix, size = scale_rows(scale_rows(given, 1 / units).T, 1 / units), units.size
    refined = partial(_refined_null_space, given, units[:, None])
    if sp.issparse(matrix) and size > _DENSE_UP_TO:
        matrix = sp.csr_array(matrix)
        tolerance = _NULL * np.diff(matrix.indptr).max() * abs(matrix).sum(axis=1).max()
        if _cholesky(matrix + _NEGATIVE * tolerance * sp.eye_array(size)) is None:
            return None
        if (factors := _sparse_factors(matrix, tolerance, refined)) is not None:
            return factors
    values, vectors = np.linalg.eigh(dense(matrix))
    tolerance = _NULL * size * values.max(initial=0)
    if values.min(initial=0) < -_NEGATIVE * tolerance:
        return None
    # A kernel's least eigenvalues matter until they are rounding itself.
    kept = values > _NULL * values.max(initial=0)
    values, vectors, null = values[kept], vectors[:, kept], vectors[:, ~kept]
    if 0 < null.shape[1] <= size / 2:  # more would cost several times the eigenvectors
        null = refined(null, lambda image: vectors @ (vectors.T @ image / values[:, None]))
        null, vectors = np.hsplit(np.linalg.qr(np.hstack([null, vectors])).Q, [null.shape[1]])
    return _Factors((vectors * np.sqrt(values)).T, null)


def _refined_null_space(
    given: Matrix, units: Floats, null: Floats, solve: Callable[[Floats], Floats]
) -> Floats:
    """Computed null vectors are off by rounding times the condition number, which a level in z multiplies.

    Iterative refinement, with residuals from the matrix as it was given, leaves rounding alone.
    """
    matrix, last = CompensatedMatrix(given), np.inf
    for _ in range(_REFINEMENTS):
        step = solve(matrix.times(null / units) / units)
        length = np.abs(step).max()
        if length >= last / 2:
            break
        null, last = null - step, length
    return null


def _sparse_factors(matrix: Matrix, tolerance: float, refined: Callable[..., Floats]) -> _Factors | None:
    """Without one row and column for each null vector, the rest has a Cholesky factor L.

    The root is L' applied to z less the null vector that agrees with z on the rows left out.
    """
    size = matrix.shape[0]
    if (null := _sparse_null_space(matrix, tolerance)) is None:
        return None
    left_out = scipy.linalg.qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]]
    rest = np.setdiff1d(np.arange(size), left_out)
    if (cholesky := _cholesky(matrix[rest][:, rest])) is None:
        return None
    triangle, pivots = cholesky[0], rest[cholesky[1]]

    def solve(image: Floats) -> Floats:
        step = np.zeros_like(image)
        step[pivots] = spsolve_triangular(
            triangle.T, spsolve_triangular(triangle, image[pivots]), lower=False
        )
        return step

    if left_out.size:
        null = np.linalg.solve(null[left_out].T, null.T).T
        null[left_out] = np.eye(left_out.size)
        null = refined(null, solve)
    agreeing = sp.csr_array(null[pivots])
    root = triangle.T @ (selection(pivots.copy(), size) - agreeing @ selection(left_out.copy(), size))
    return _Factors(sp.csr_array(root), null, triangle, pivots)


def _sparse_null_space(matrix: Matrix, tolerance: float) -> Floats | None:
    """By inverse iteration on ever more vectors, until some are not null. None if that takes too many."""
    size, count, rng = matrix.shape[0], 4, np.random.default_rng(0)
    factor = _pivoted(matrix + tolerance * sp.eye_array(size))
    while count <= size / 4:
        basis = rng.normal(size=(size, count))
        for _ in range(6):
            basis = np.linalg.qr(factor.solve(basis)).Q
        values, vectors = np.linalg.eigh(basis.T @ (matrix @ basis))
        if values[-1] > _NEGATIVE * tolerance:
            return basis @ vectors[:, values <= tolerance]
        count *= 4
    return None


def _pivoted(matrix: Matrix) -> Any:
    """An LU factorization that pivots on the diagonal, in an order that keeps it sparse."""
    return splu(sp.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def _cholesky(matrix: Matrix) -> tuple[Matrix, Ints] | None:
    """L and an order, with matrix[order][:, order] = L L'. None if the matrix is not positive definite."""
    try:
        factor = _pivoted(matrix)
    except RuntimeError:  # a pivot of exactly zero
        return None
    pivots = factor.U.diagonal()
    if pivots.min() <= 0 or not np.array_equal(factor.perm_r, factor.perm_c):
        return None
    return sp.csr_array(factor.L @ sp.diags_array(np.sqrt(pivots))), np.argsort(factor.perm_c)
