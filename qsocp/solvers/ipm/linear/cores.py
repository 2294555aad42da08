"""The sparse core of the Newton system, and what it adds to the rows of the border."""

from functools import cached_property
from itertools import pairwise
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from qsocp.linalg.matrices import as_slice, weighted_gram
from qsocp.model.checks import Floats, Matrix
from qsocp.model.linear import dense, scale_rows
from qsocp.numerics import NUMERICS
from qsocp.solvers.ipm.linear.group_grams import GroupGrams
from qsocp.standard.algebra import EPSILON
from qsocp.standard.pattern import Pattern
from qsocp.standard.sparse_factors import Factor


class Core(Factor, Protocol):
    def congruence(self, transposed: Matrix, precision: type) -> Floats:
        """A G^-1 A', given A', where G is what the core comes to on its columns."""


class FactoredCore(Core):
    def __init__(self, factor: Factor, size: int):
        self._factor, self._size = factor, size
        self.pivots = self._factor.pivots

    def factor(self, diagonal: Floats, entries: Floats, softness: Floats) -> None:
        self._factor.factor(diagonal, entries, softness)
        self.dense_side = self._factor.dense_side

    def solve(self, right: Floats) -> Floats:
        return self._factor.solve(right)

    def congruence(self, transposed: Matrix, precision: type) -> Floats:
        right = np.zeros((self._size, transposed.shape[1]), order="F")
        right[: transposed.shape[0]] = dense(transposed)
        return transposed.T @ self.solve(right)[: transposed.shape[0]]


class SimpleCore(Core):
    """Rows B that share no column: G^-1 = D^-1 - D^-1 B' M^-1 B D^-1, with the diagonal M = s + B D^-1 B'.

    Attributes:
        group_grams: Of the matrix that `congruence` will be given, if they are worth having.
    """

    pivots = True

    def __init__(self, pattern: Pattern):
        order = np.argsort(pattern.rows, kind="stable")
        self._order, self._rows, self._columns = order, pattern.rows[order], pattern.columns[order]
        self._held = as_slice(self._columns)
        self._height, self._width = pattern.shape
        starts = np.searchsorted(self._rows, np.arange(self._height + 1))
        self._starts = starts
        self.group_grams: GroupGrams | None = None
        self._copied: tuple[Matrix, Matrix] = (None, None)

    def factor(self, diagonal: Floats, entries: Floats, softness: Floats) -> None:
        self.inverse, self._entries = 1 / diagonal, entries[self._order]
        self._shares = self._entries * self.inverse[self._held]  # the entries of B D^-1
        middle = softness + self._row_sums(self._entries * self._shares)
        # A cone's row has a negative weight, and then so has M, unless rounding says otherwise.
        self._middle = np.where(softness < 0, np.minimum(middle, EPSILON * softness), middle)

    def solve(self, right: Matrix) -> Matrix:
        if sp.issparse(right):
            return self._solve_sparse(right)
        on_columns, on_rows = right[: self._width], right[self._width :]
        x = (self.inverse * on_columns.T).T
        if not self._height:
            return x
        if right.ndim == 1:
            images = self._row_sums(self._shares * on_columns[self._held])
        else:
            images = self._images(on_columns)
        v = ((images - on_rows).T / self._middle).T
        x[self._held] -= (self._shares * v[self._rows].T).T
        return np.concatenate([x, v])

    def _row_sums(self, values: Floats) -> Floats:
        """A row is kept in the core only for the entries that it has there, so none is empty."""
        return np.add.reduceat(values, self._starts[:-1]) if self._height else np.zeros(0)

    @cached_property
    def _pattern(self) -> Matrix:
        return sp.csr_array((self._shares, self._columns, self._starts), shape=(self._height, self._width))

    @property
    def _scaled(self) -> Matrix:
        """B D^-1."""
        self._pattern.data = self._shares
        return self._pattern

    def _solve_sparse(self, right: Matrix) -> Matrix:
        on_columns, on_rows = right[: self._width], right[self._width :]
        x = scale_rows(on_columns, self.inverse)
        if not self._height:
            return x
        v = scale_rows(self._scaled @ on_columns - on_rows, 1 / self._middle)
        return sp.vstack([x - self._scaled.T @ v, v], format="csr")

    def congruence(self, transposed: Matrix, precision: type) -> Floats:
        total = self._diagonal_part(transposed, precision)
        if self._height:
            total += weighted_gram(self._images(transposed), (-1 / self._middle).astype(precision))
        return total

    def sparse_congruence(self, transposed: Matrix) -> Matrix:
        """As `congruence`, for a sparse matrix whose result stays sparse."""
        total = transposed.T @ scale_rows(transposed, self.inverse)
        if self._height:
            images = self._images(transposed)
            total = total - images.T @ scale_rows(images, 1 / self._middle)
        return total

    def _images(self, matrix: Matrix) -> Matrix:
        """B D^-1 times the matrix. A few groups that each are a run of columns go through BLAS."""
        if sp.issparse(matrix) or not self.runs:
            return self._scaled @ self._by_rows(matrix)
        return np.array([self._shares[entries] @ matrix[columns] for entries, columns in self.runs])

    def _by_rows(self, matrix: Matrix) -> Matrix:
        """SciPy would copy a transposed array for every product, so its copy is kept."""
        if sp.issparse(matrix) or matrix.flags.c_contiguous:
            return matrix
        if self._copied[0] is not matrix:
            self._copied = matrix, np.ascontiguousarray(matrix)
        return self._copied[1]

    @cached_property
    def runs(self) -> list[tuple[slice, slice]]:
        """Each row's entries and columns; none unless the rows are long, and follow one another."""
        columns = self._columns
        if columns.size < NUMERICS.ipm.long_run * self._height or np.any(np.diff(columns) != 1):
            return []
        return [(slice(a, b), slice(a + columns[0], b + columns[0])) for a, b in pairwise(self._starts)]

    def _diagonal_part(self, transposed: Matrix, precision: type) -> Floats:
        if self.group_grams and (total := self.group_grams.weighted(self.inverse)) is not None:
            return total
        return weighted_gram(transposed, self.inverse.astype(precision))
