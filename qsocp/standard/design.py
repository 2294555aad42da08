"""A term's linear part, as an operator on the one vector that holds every variable."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from qsocp.model.checks import Bools, Floats, Ints, Matrix
from qsocp.model.expression import Expression, Variable
from qsocp.model.linear import dense, scale_rows

_CHUNK = 2**16  # entries of a matrix to scale at a time, so that the copy stays in cache


@dataclass(frozen=True, eq=False)
class Selection:
    """z = factors * x[index]."""

    size: int
    index: Ints
    factors: Floats

    @property
    def rows(self) -> int:
        return self.index.size

    def apply(self, x: Floats) -> Floats:
        return self.factors * x[self.index]

    def adjoint(self, u: Floats) -> Floats:
        return np.asarray(np.bincount(self.index, self.factors * u, self.size), float)

    def sparse(self) -> Matrix:
        return sp.csr_array(
            (self.factors, self.index, np.arange(self.rows + 1)), shape=(self.rows, self.size)
        )

    def pick(self, columns: Ints, rows: Ints | None = None) -> Matrix:
        return (self.sparse() if rows is None else self.sparse()[rows])[:, columns]

    def gram(self, weights: Floats, columns: Ints) -> Floats:
        return np.diag(np.bincount(self.index, weights * self.factors**2, self.size)[columns])

    @cached_property
    def used(self) -> Bools:
        return np.bincount(self.index, self.factors != 0, self.size) > 0


@dataclass(frozen=True, eq=False)
class Design:
    """z = matrix @ x[columns]; or, with K rows of `shifts`, K copies of that, less shifts @ x."""

    size: int
    matrix: Matrix  # dense, or CSC
    columns: Ints
    shifts: Matrix = None  # CSR, K x size

    @property
    def rows(self) -> int:
        return self.matrix.shape[0]

    @property
    def copies(self) -> int:
        return 1 if self.shifts is None else self.shifts.shape[0]

    @cached_property
    def _transposes(self) -> tuple[Matrix, Matrix]:
        return self.matrix.T, None if self.shifts is None else self.shifts.T

    def apply(self, x: Floats) -> Floats:
        z = self.matrix @ x[self.columns]
        return z if self.shifts is None else (z - (self.shifts @ x)[:, None]).ravel()

    def adjoint(self, u: Floats) -> Floats:
        matrix, shifts = self._transposes
        result = np.zeros(self.size)
        if shifts is not None:
            by_copy = u.reshape(self.copies, self.rows)
            result, u = -(shifts @ by_copy.sum(axis=1)), by_copy.sum(axis=0)
        result[self.columns] += matrix @ u
        return result

    @cached_property
    def _positions(self) -> Ints:
        positions = np.full(self.size, -1)
        positions[self.columns] = np.arange(self.columns.size)
        return positions

    def base(self, columns: Ints, rows: Ints | None = None) -> Matrix:
        """Those columns of x in one copy, without shifts. It may be `matrix` itself: do not write to it."""
        matrix = self.matrix if rows is None else self.matrix[rows]
        if np.array_equal(columns, self.columns):
            return matrix
        positions = self._positions[columns]
        present = positions >= 0
        if sp.issparse(matrix):
            return matrix[:, positions] @ sp.diags_array(present.astype(float), format="csc")
        picked = matrix.take(positions, axis=1)
        picked[:, ~present] = 0
        return picked

    def pick(self, columns: Ints, rows: Ints | None = None) -> Matrix:
        """A submatrix of the whole operator, with the copies written out."""
        if self.shifts is None:
            return self.base(columns, rows)
        copy, row = np.divmod(np.arange(self.copies * self.rows) if rows is None else rows, self.rows)
        base, shifts = self.base(columns, row), self.shifts[:, columns][copy]
        return base - (shifts if sp.issparse(base) else shifts.toarray())

    def sparse(self) -> Matrix:
        return sp.csr_array(self.pick(np.arange(self.size)))

    def gram(self, weights: Floats, columns: Ints) -> Floats:
        """A' diag(weights) A on those columns, without writing out the copies."""
        base, by_copy = self.base(columns), weights.reshape(self.copies, self.rows)
        gram = weighted_gram(base, by_copy.sum(axis=0))
        if self.shifts is not None:
            shifts = self.shifts[:, columns].toarray()
            cross = (base.T @ by_copy.T) @ shifts
            gram += weighted_gram(shifts, by_copy.sum(axis=1)) - cross - cross.T
        return gram

    @cached_property
    def used(self) -> Bools:
        """The entries of x that z depends on."""
        used = np.zeros(self.size, bool)
        used[self.columns] = column_norms(self.matrix) > 0
        return used if self.shifts is None else used | (column_norms(self.shifts) > 0)

    def selection(self) -> Selection | None:
        """The same operator as a Selection, if no row has two entries."""
        if self.shifts is not None or not sp.issparse(self.matrix) or self.matrix.nnz > self.rows:
            return None
        entries = self.matrix.tocoo()
        if np.unique(entries.row).size < entries.nnz:
            return None
        index, factors = np.zeros(self.rows, np.intp), np.zeros(self.rows)
        index[entries.row], factors[entries.row] = self.columns[entries.col], entries.data
        return Selection(self.size, index, factors)


Operator = Design | Selection


def column_norms(matrix: Matrix) -> Floats:
    if sp.issparse(matrix):
        return np.sqrt(matrix.multiply(matrix).sum(axis=0))
    return np.sqrt(np.einsum("ij,ij->j", matrix, matrix))


def weighted_gram(matrix: Matrix, weights: Floats) -> Floats:
    """matrix' diag(weights) matrix, dense, for weights that are not negative."""
    if sp.issparse(matrix):
        return (matrix.T @ scale_rows(matrix, weights)).toarray()
    roots, step = np.sqrt(weights), max(_CHUNK // max(matrix.shape[1], 1), 4 * matrix.shape[1])
    gram = np.zeros((matrix.shape[1],) * 2)
    for first in range(0, len(matrix), step):
        chunk = matrix[first : first + step] * roots[first : first + step, None]
        gram += chunk.T @ chunk
    return gram


def stack_rows(matrices: list[Matrix]) -> Matrix:
    """One above another: sparse unless a tenth of the entries are stored."""
    if len(matrices) == 1:
        return matrices[0]
    if 10 * sum(m.size for m in matrices) < sum(m.shape[0] * m.shape[1] for m in matrices):
        return sp.vstack([sp.csr_array(m) for m in matrices], format="csc")
    return np.vstack([dense(m) for m in matrices])


def assemble(expression: Expression, starts: Mapping[Variable, int], size: int) -> Operator:
    """The expression's matrices side by side, in a new array that scaling may overwrite."""
    pieces, columns, stored = [], [np.zeros(0, np.intp)], 0
    for variable in sorted(expression.maps, key=starts.__getitem__):
        linear, own = expression.maps[variable], np.arange(variable.size)
        if linear.is_identity and len(expression.maps) == 1:
            return Selection(size, starts[variable] + own, np.full(variable.size, linear.factor))
        matrix = linear.changed(factor=1.0).explicit()
        if sp.issparse(matrix):
            own = np.flatnonzero(np.bincount(matrix.tocsr().indices, minlength=variable.size))
            matrix = matrix if own.size == variable.size else matrix[:, own]
        pieces.append((matrix, linear.factor))
        columns.append(starts[variable] + own)
        stored += matrix.size
    used = np.concatenate(columns)
    if used.size == 0:
        return Selection(size, np.zeros(expression.size, np.intp), np.zeros(expression.size))
    if 3 * stored < 2 * expression.size * used.size:  # below two thirds full, sparse is the smaller
        blocks = [factor * sp.csc_array(matrix) for matrix, factor in pieces]
        design = Design(size, sp.hstack(blocks, format="csc"), used)
        return design.selection() or design
    joined, first = np.empty((expression.size, used.size)), 0
    for matrix, factor in pieces:
        np.multiply(dense(matrix), factor, out=joined[:, first : first + matrix.shape[1]])
        first += matrix.shape[1]
    if used.size == 1:
        return Selection(size, np.repeat(used, expression.size), joined[:, 0])
    return Design(size, joined, used)


def as_design(operator: Operator) -> Design:
    if isinstance(operator, Design):
        return operator
    columns = np.unique(operator.index)
    matrix = operator.pick(columns)
    return Design(operator.size, matrix.toarray() if columns.size == 1 else matrix.tocsc(), columns)
