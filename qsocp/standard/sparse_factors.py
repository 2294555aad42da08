"""Factors of the quasi-definite matrix [[diag(d), B'], [B, -diag(s)]], for a sparse B of a fixed pattern.

None forms B' diag(1 / s) B: squared differences with huge weights lose too many digits.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from qsocp.model.checks import Floats, Ints, Matrix
from qsocp.model.linear import scale_rows
from qsocp.numerics import NUMERICS
from qsocp.standard.pattern import Pattern, inverse_order


class Factor(Protocol):
    """Vectors have an entry for each of B's columns, and then for each of its rows."""

    pivots: bool  # whether it is stable whatever the diagonal
    dense_side: int = 0  # of a dense factor that would cost as much, where that is known

    def factor(self, diagonal: Floats, entries: Floats, softness: Floats) -> None:
        """Factor for d, B's entries in the order of the pattern, and s."""

    def solve(self, right: Floats) -> Floats:
        """For a vector, or for each column of a matrix."""


def sparse_factor(pattern: Pattern, *, must_pivot: bool = False) -> Factor:
    """Banded if the pattern is narrow once reordered; otherwise general."""
    if pattern.bandwidth <= NUMERICS.algebra.narrow_band * (NUMERICS.algebra.wider_band if must_pivot else 1):
        return BandedLU(pattern)
    return SparseLU(pattern) if must_pivot else SparseLDL(pattern)


class BandedLU(Factor):
    pivots = True

    def __init__(self, pattern: Pattern):
        self._places, self._width = pattern.places, max(pattern.bandwidth, 1)
        self._order = inverse_order(self._places)
        self._height = 3 * self._width + 1  # LAPACK keeps entry (i, j) at [2 width + i - j, j]
        first, second = self._places[pattern.columns], self._places[pattern.shape[1] + pattern.rows]
        self._slots = [
            2 * self._width + i - j + self._height * j for i, j in ((first, second), (second, first))
        ]

    def factor(self, diagonal: Floats, entries: Floats, softness: Floats) -> None:
        band = np.zeros((self._places.size, self._height))
        for slots in self._slots:
            band.ravel()[slots] = entries
        band[:, 2 * self._width] = np.concatenate([_lifted(diagonal), -softness])[self._order]
        self._is_tridiagonal = self._width == 1 and len(band) > 2
        if self._is_tridiagonal:
            *self._lu, failed = lapack.dgttrf(band[:-1, 3], band[:, 2], band[1:, 1])
        else:
            *self._lu, failed = lapack.dgbtrf(band.T, self._width, self._width, overwrite_ab=True)
        if failed:
            raise np.linalg.LinAlgError("the matrix is singular")

    def solve(self, right: Floats) -> Floats:
        if self._is_tridiagonal:
            solution, _ = lapack.dgttrs(*self._lu, right[self._order], overwrite_b=True)
        else:
            band, pivots = self._lu
            solution, _ = lapack.dgbtrs(
                band, self._width, self._width, right[self._order], pivots, overwrite_b=True
            )
        return solution[self._places]


class BandedCholesky(Factor):
    """For d > 0 and s > 0, with B's entries fixed: the columns are eliminated, which leaves s + B D^-1 B'.

    It is several times quicker than `BandedLU`. But it squares B's condition number, so it refuses a tiny s.
    """

    pivots = True

    def __init__(self, pattern: Pattern, entries: Floats):
        height, self._width = pattern.shape
        self._order = np.argsort(pattern.places[self._width :])
        self._places = inverse_order(self._order)
        by_column = sp.csc_array(
            (entries, (self._places[pattern.rows], pattern.columns)), shape=pattern.shape
        )
        self._matrix, self._transposed = sp.csr_array(by_column), by_column.T
        reach = sp.coo_array(abs(self._matrix) @ abs(self._transposed))
        # Row j of the k-th of these, times 1 / d, is the entry (j + k, j).
        self._products = [
            self._matrix[k:].multiply(self._matrix[: height - k]).tocsr()
            for k in range(int((reach.row - reach.col).max(initial=0)) + 1)
        ]

    def factor(self, diagonal: Floats, entries: Floats, softness: Floats) -> None:
        self._inverse = 1 / diagonal
        bands = [products @ self._inverse for products in self._products]
        softness = softness[self._order]
        if np.any(softness < NUMERICS.algebra.least_softness * bands[0]):
            raise np.linalg.LinAlgError("s would be lost in rounding")
        bands[0] += softness
        if len(bands) == 2:
            *self._factor, failed = lapack.dpttrf(*bands, overwrite_d=True, overwrite_e=True)
        else:
            stored = np.zeros((len(bands), softness.size), order="F")
            for row, band in zip(stored, bands, strict=True):
                row[: band.size] = band
            *self._factor, failed = lapack.dpbtrf(stored, lower=True, overwrite_ab=True)
        if failed:
            raise np.linalg.LinAlgError("the matrix is not positive definite")

    def solve(self, right: Floats) -> Floats:
        on_columns = right[: self._width]
        reduced = self._matrix @ (self._inverse * on_columns.T).T - right[self._width :][self._order]
        if len(self._factor) == 2:
            v, _ = lapack.dpttrs(*self._factor, reduced, overwrite_b=True)
        else:
            v, _ = lapack.dpbtrs(*self._factor, reduced, lower=True, overwrite_b=True)
        return np.concatenate([(self._inverse * (on_columns - self._transposed @ v).T).T, v[self._places]])


class _UpperTriangle:
    def __init__(self, pattern: Pattern):
        nodes = np.arange(pattern.size)
        places = (
            np.concatenate([nodes, pattern.columns]),
            np.concatenate([nodes, pattern.shape[1] + pattern.rows]),
        )
        self._matrix = sp.csc_array((np.arange(1.0, places[0].size + 1), places), shape=(pattern.size,) * 2)
        self._sources = self._matrix.data.astype(np.intp) - 1

    def filled(self, diagonal: Floats, entries: Floats, softness: Floats) -> Matrix:
        self._matrix.data = np.concatenate([diagonal, -softness, entries])[self._sources]
        return self._matrix


class SparseLDL(Factor):
    """Ordered once, and never pivoted. So no pivot may be tiny, and a solution may need refining."""

    pivots = False

    def __init__(self, pattern: Pattern):
        self._triangle = _UpperTriangle(pattern)
        self._width = pattern.shape[1]
        self._solver: Any = None  # qdldl's, which has no types
        self._split: tuple[Ints, int] | None = None  # the order, and how many nodes come before the tail

    def factor(self, diagonal: Floats, entries: Floats, softness: Floats) -> None:
        upper = self._triangle.filled(
            np.where(diagonal > 0, diagonal, NUMERICS.algebra.least_pivot), entries, softness
        )
        try:
            self._solve = (
                self._by_columns(upper)
                if self._split is None
                else _with_dense_tail(upper, *self._split, self._width)
            )
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError(str(error)) from error

    def _by_columns(self, upper: Matrix) -> Callable[[Floats], Floats]:
        from qdldl import Solver

        if self._solver is None:
            self._solver = Solver(upper, upper=True)
            triangle, _, order = self._solver.factors()
            counts = np.diff(triangle.indptr).astype(float)
            self.dense_side = int(
                np.cbrt(3 * NUMERICS.rates.dense / NUMERICS.rates.sparse_factor * (counts @ counts)) / 2
            )
            if counts @ counts > NUMERICS.algebra.supernodal_from * counts.sum():
                is_dense = 2 * counts >= np.arange(counts.size)[::-1]
                head, tail = np.split(order, [max(int(np.argmax(is_dense)), 1)])
                self._split = np.concatenate([head, np.sort(tail)]), head.size  # B's columns, then its rows
        else:
            self._solver.update(upper, upper=True)  # it is silent about a zero pivot, which refining shows
        return self._solver.solve

    def solve(self, right: Floats) -> Floats:
        if right.ndim == 1:
            return self._solve(right)
        return np.array([self._solve(column) for column in np.ascontiguousarray(right.T)]).T


def _with_dense_tail(upper: Matrix, order: Ints, head: int, width: int) -> Callable[[Floats], Floats]:
    """For a factor whose last columns are full: SuperLU on the others, and LAPACK on what they leave.

    The factor of [[K11, K12], [0, I]] holds U12 = L^-1 K12, and the tail's matrix is K22 - U12' D^-1 U12.
    """
    from scipy.sparse.linalg import splu

    matrix, size = sp.csr_array(upper + sp.triu(upper, 1).T)[order][:, order], order.size
    first = sp.vstack([matrix[:head], sp.eye_array(size - head, size, k=head)], format="csc")
    sparse = splu(first, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
    rows, triangle, coupling = sparse.perm_r[:head], sparse.U, matrix[head:, :head]
    reach, pivots = sp.csr_array(triangle[:, sparse.perm_c[head:]])[rows], triangle.diagonal()[rows]
    is_long = np.diff(reach.indptr) > NUMERICS.algebra.long_row
    short = reach[~is_long]
    tail = (matrix[head:, head:] - short.T @ scale_rows(short, 1 / pivots[~is_long])).toarray(order="F")
    for sign in (1.0, -1.0):
        if (own := is_long & (sign * pivots > 0)).any():
            part = scale_rows(reach[own], 1 / np.sqrt(sign * pivots[own])).toarray()
            tail = blas.dsyrk(-sign, part.T, 1.0, tail, lower=True, overwrite_c=True)
    solve_tail = _by_two_choleskys(tail, int(np.sum(order[head:] < width))) or _with_pivots(tail)

    def solve(right: Floats) -> Floats:
        on_head, on_tail = np.split(right[order], [head])
        solved = sparse.solve(np.concatenate([on_head, np.zeros(on_tail.size)]))[:head]
        last = solve_tail(on_tail - coupling @ solved)
        return sparse.solve(np.concatenate([on_head, last]))[places]

    places = inverse_order(order)
    return solve


def _by_two_choleskys(lower: Floats, width: int) -> Callable[[Floats], Floats] | None:
    """L diag(I, -I) L', with `width` positive pivots. None if the matrix, as rounded, has no such factor."""
    factor, signs = np.zeros_like(lower), np.where(np.arange(len(lower)) < width, 1.0, -1.0)
    rest, failed = -lower[width:, width:], 0
    if width:
        first, failed = lapack.dpotrf(lower[:width, :width], lower=True, clean=False)
        factor[:width, :width] = first
        if rest.size and not failed:
            side = blas.dtrsm(1.0, first, lower[width:, :width], side=1, lower=True, trans_a=1)
            factor[width:, :width] = side
            rest = blas.dsyrk(1.0, side, 1.0, rest, lower=True, overwrite_c=True)
    if rest.size and not failed:
        factor[width:, width:], failed = lapack.dpotrf(rest, lower=True, clean=False, overwrite_a=True)
    if failed:
        return None
    return lambda right: blas.dtrsv(
        factor, signs * blas.dtrsv(factor, right, lower=True), lower=True, trans=1
    )


def _with_pivots(lower: Floats) -> Callable[[Floats], Floats]:
    work = int(lapack.dsytrf_lwork(len(lower))[0])
    factor, swaps, failed = lapack.dsytrf(lower, lower=True, lwork=work, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("the matrix is singular")
    return lambda right: lapack.dsytrs(factor, swaps, right, lower=True)[0]


class SparseLU(Factor):
    """Its order bounds the fill whatever the pivots. Under a symmetric order they can make it dense."""

    pivots = True

    def __init__(self, pattern: Pattern):
        self._triangle = _UpperTriangle(pattern)

    def factor(self, diagonal: Floats, entries: Floats, softness: Floats) -> None:
        from scipy.sparse.linalg import splu

        upper = self._triangle.filled(_lifted(diagonal), entries, softness)
        try:
            matrix = sp.csc_array(upper + sp.triu(upper, 1).T)
            self._lu = splu(matrix, "COLAMD", NUMERICS.algebra.pivot_threshold)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error

    def solve(self, right: Floats) -> Floats:
        return self._lu.solve(right)


def _lifted(diagonal: Floats) -> Floats:
    """A column that nothing else determines is held where it is."""
    return diagonal + NUMERICS.algebra.lift
