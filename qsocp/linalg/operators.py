"""A term's linear part, as an operator on the one vector that holds every variable."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import numpy as np
import scipy.sparse as sp

from qsocp.linalg.matrices import column_norms, widened
from qsocp.model.checks import Bools, Floats, Ints, Matrix
from qsocp.model.linear import absolute_adjoint, scale_rows, scatter, selection, times


class Operator(ABC):
    """z = A x. With K rows of `shifts`, z is K copies of a base, the k-th less shifts[k] @ x.

    This is all that solvers know of a term's matrix.
    """

    size: int  # of x
    shifts: Matrix = None  # CSR, K x size

    @property
    @abstractmethod
    def rows(self) -> int:
        """Of one copy."""

    @property
    def copies(self) -> int:
        return 1 if self.shifts is None else self.shifts.shape[0]

    @property
    @abstractmethod
    def stored(self) -> int:
        """The entries that one copy holds when written out."""

    @property
    def is_dense(self) -> bool:
        """Whether `pick` and `base` give arrays, rather than sparse matrices."""
        return False

    @property
    def blocks(self) -> int:
        """How many blocks of slopes share its design."""
        return 1

    @property
    def is_design(self) -> bool:
        """Whether it is built on a dense array."""
        return self.is_dense

    @property
    def picks(self) -> "Selection | None":
        """The operator itself, if each row reads one entry of x."""
        return None

    @property
    @abstractmethod
    def used(self) -> Bools:
        """The entries of x that z depends on."""

    @property
    def spanned(self) -> Bools:
        """The entries that it stores a column for: `used`, and perhaps more, without a pass over the data."""
        return self.used

    @abstractmethod
    def apply(self, x: Floats) -> Floats: ...

    @abstractmethod
    def adjoint(self, u: Floats) -> Floats: ...

    @abstractmethod
    def base(self, columns: Ints, rows: Ints | None = None) -> Matrix:
        """A submatrix of one copy, without shifts. It may be the operator's own array: do not write to it."""

    @abstractmethod
    def scaled(self, row_scales: Floats | float, units: Floats) -> "Operator":
        """diag(1 / row_scales) A diag(units). It may overwrite this operator's array."""

    @abstractmethod
    def restricted(self, kept: Bools) -> "Operator":
        """Those entries of z."""

    def pick(self, columns: Ints, rows: Ints | None = None) -> Matrix:
        """A submatrix of the whole operator, with the copies written out."""
        if self.shifts is None:
            return self.base(columns, rows)
        copy, row = np.divmod(np.arange(self.copies * self.rows) if rows is None else rows, self.rows)
        base = self.base(columns, row)
        shifts = self.shifts[:, columns][copy]
        return base - (shifts if sp.issparse(base) else shifts.toarray())

    @abstractmethod
    def on_columns(self, columns: Ints) -> "Operator":
        """The operator on those entries of x alone, in that order."""

    @abstractmethod
    def widened(self, size: int) -> "Operator":
        """The operator on a longer x, whose new entries it ignores."""

    def sparse(self) -> Matrix:
        return sp.csr_array(self.pick(np.arange(self.size)))

    def entries(self) -> tuple[Ints, Ints, Floats]:
        """The rows, columns and values of an operator without shifts."""
        entries = self.sparse().tocoo()
        return entries.row, entries.col, entries.data

    def adjoint_magnitudes(self, u: Floats, columns: Ints) -> Floats:
        """Those entries of |A|'|u|."""
        by_copy = np.abs(u).reshape(self.copies, self.rows)
        sizes = by_copy.sum(axis=0) if self.copies > 1 else by_copy[0]
        total = absolute_adjoint(self.base(columns), sizes, np.arange(columns.size))
        return total if self.shifts is None else total + (by_copy.sum(axis=1) @ abs(self.shifts))[columns]

    def column_sizes(self, weights: Floats | None = None) -> Floats:
        """Each column's root mean square, with those weights on the rows of one copy."""
        columns = np.flatnonzero(self.used)
        sizes = np.zeros(self.size)
        shares = np.full(self.rows, 1 / self.rows) if weights is None else weights / weights.sum()
        sizes[columns] = column_norms(self.base(columns), shares)
        return sizes if self.shifts is None else sizes + column_norms(self.shifts)

    def row_norms(self, units: Floats) -> Floats:
        """The length of each row of A diag(units)."""
        columns = np.flatnonzero(self.used)
        return column_norms(self.pick(columns).T, units[columns] ** 2)


@dataclass(frozen=True, eq=False)
class Selection(Operator):
    """z = factors * x[index]."""

    size: int
    index: Ints
    factors: Floats

    @property
    def rows(self) -> int:
        return self.index.size

    @property
    def stored(self) -> int:
        return self.rows

    @property
    def picks(self) -> "Selection":
        return self

    @cached_property
    def used(self) -> Bools:
        return np.bincount(self.index, self.factors != 0, self.size) > 0

    def apply(self, x: Floats) -> Floats:
        return self.factors * x[self.index] if self.size else np.zeros(self.rows)

    def adjoint(self, u: Floats) -> Floats:
        return scatter(self.index, self.factors * u, self.size)[: self.size]  # x may be empty

    def base(self, columns: Ints, rows: Ints | None = None) -> Matrix:
        index, factors = (
            (self.index, self.factors) if rows is None else (self.index[rows], self.factors[rows])
        )
        positions = _positions(columns, self.size)[index]
        present = positions >= 0
        starts = np.concatenate([[0], np.cumsum(present)])
        return sp.csr_array((factors[present], positions[present], starts), shape=(index.size, columns.size))

    def scaled(self, row_scales: Floats | float, units: Floats) -> "Selection":
        return replace(self, factors=self.apply(units) / row_scales)

    def on_columns(self, columns: Ints) -> "Selection":
        positions = _positions(columns, self.size)[self.index]
        return Selection(columns.size, np.maximum(positions, 0), self.factors * (positions >= 0))

    def widened(self, size: int) -> "Selection":
        return replace(self, size=size)

    def restricted(self, kept: Bools) -> "Selection":
        return Selection(self.size, self.index[kept], self.factors[kept])

    def entries(self) -> tuple[Ints, Ints, Floats]:
        return np.arange(self.rows), self.index, self.factors

    def adjoint_magnitudes(self, u: Floats, columns: Ints) -> Floats:
        return np.bincount(self.index, np.abs(self.factors * u), self.size)[columns].astype(float)

    def row_norms(self, units: Floats) -> Floats:
        return np.abs(self.apply(units))


@dataclass(frozen=True, eq=False)
class MatrixOperator(Operator):
    """The base is matrix @ x[columns]."""

    size: int
    matrix: Matrix  # dense, or CSC
    columns: Ints
    shifts: Matrix = None

    @property
    def rows(self) -> int:
        return self.matrix.shape[0]

    @property
    def stored(self) -> int:
        return self.matrix.size

    @property
    def is_dense(self) -> bool:
        return not sp.issparse(self.matrix)

    @cached_property
    def used(self) -> Bools:
        used = np.zeros(self.size, bool)
        used[self.columns] = column_norms(self.matrix) > 0
        return used if self.shifts is None else used | (column_norms(self.shifts) > 0)

    @property
    def spanned(self) -> Bools:
        spanned = self._column_positions >= 0
        if self.shifts is not None:
            spanned[self.shifts.indices] = True
        return spanned

    @cached_property
    def _transposes(self) -> tuple[Matrix, Matrix]:
        return self.matrix.T, None if self.shifts is None else self.shifts.T

    @cached_property
    def _is_whole(self) -> bool:
        return np.array_equal(self.columns, np.arange(self.size))

    @cached_property
    def _column_positions(self) -> Ints:
        return _positions(self.columns, self.size)

    def apply(self, x: Floats) -> Floats:
        entries = x if self._is_whole else x[self.columns]
        z = times(self.matrix, entries)
        return z if self.shifts is None else (z - (self.shifts @ x)[:, None]).ravel()

    def adjoint(self, u: Floats) -> Floats:
        matrix, shifts = self._transposes
        if self._is_whole and shifts is None:
            return matrix @ u
        result = np.zeros(self.size)
        if shifts is not None:
            by_copy = u.reshape(self.copies, self.rows)
            result = -(shifts @ by_copy.sum(axis=1))
            u = by_copy.sum(axis=0)
        result[self.columns] += matrix @ u
        return result

    def base(self, columns: Ints, rows: Ints | None = None) -> Matrix:
        if np.array_equal(columns, self.columns):
            return self.matrix if rows is None else self.matrix[rows]
        positions = self._column_positions[columns]
        present = positions >= 0
        if not self.columns.size:
            return np.zeros((self.rows if rows is None else rows.size, columns.size))
        if sp.issparse(self.matrix):
            picked = self.matrix[:, positions]
            picked = picked if present.all() else picked @ sp.diags_array(present.astype(float), format="csc")
            return picked if rows is None else picked[rows]
        if rows is None and positions.size > 1 and present[0] and np.all(np.diff(positions) == 1):
            return self.matrix[:, positions[0] : positions[-1] + 1]
        picked = self.matrix.take(positions, axis=1) if rows is None else self.matrix[np.ix_(rows, positions)]
        if not present.all():
            picked[:, ~present] = 0
        return picked

    def scaled(self, row_scales: Floats | float, units: Floats) -> "MatrixOperator":
        matrix = self.matrix
        shifts = self.shifts
        by_column = units[self.columns]
        if np.ndim(row_scales):
            matrix = scale_rows(matrix, 1 / np.asarray(row_scales))
        else:
            by_column = by_column / row_scales
            shifts = None if shifts is None else shifts @ sp.diags_array(units / row_scales)
        if sp.issparse(matrix):
            matrix = sp.csc_array(matrix @ sp.diags_array(by_column))
        else:
            matrix *= by_column
        return replace(self, matrix=matrix, shifts=shifts)

    def on_columns(self, columns: Ints) -> "MatrixOperator":
        present = np.flatnonzero(self._column_positions[columns] >= 0)
        shifts = None if self.shifts is None else self.shifts[:, columns]
        if self.is_dense and self.rows < present.size == self.columns.size:  # a wide array need not be copied
            return MatrixOperator(
                columns.size, self.matrix, _positions(columns, self.size)[self.columns], shifts
            )
        return MatrixOperator(columns.size, self.base(columns[present]), present, shifts)

    def sparse(self) -> Matrix:
        if self.shifts is not None:
            return sp.csr_array(
                self.pick(np.flatnonzero(self.used)) @ selection(np.flatnonzero(self.used), self.size)
            )
        by_rows = sp.csr_array(self.matrix)
        return sp.csr_array(
            (by_rows.data, self.columns[by_rows.indices], by_rows.indptr), shape=(self.rows, self.size)
        )

    def entries(self) -> tuple[Ints, Ints, Floats]:
        """In the order in which the matrix holds them, zeros too."""
        matrix = self.matrix
        if self.is_dense:
            return (
                np.arange(self.rows).repeat(self.columns.size),
                np.tile(self.columns, self.rows),
                matrix.ravel(),
            )
        entries = matrix.tocoo(copy=False)
        return entries.row, self.columns[entries.col], entries.data

    @cached_property
    def _absolute(self) -> "MatrixOperator":
        return replace(self, matrix=abs(self.matrix))

    def adjoint_magnitudes(self, u: Floats, columns: Ints) -> Floats:
        if self.is_dense or self.shifts is not None:
            return super().adjoint_magnitudes(u, columns)
        return self._absolute.adjoint(np.abs(u))[columns]

    def widened(self, size: int) -> "MatrixOperator":
        return replace(self, size=size, shifts=None if self.shifts is None else widened(self.shifts, size))

    def restricted(self, kept: Bools) -> "MatrixOperator":
        by_copy = kept.reshape(self.copies, self.rows)
        shifts = None if self.shifts is None else self.shifts[by_copy.any(axis=1)]
        return replace(self, matrix=self.matrix[by_copy.any(axis=0)], shifts=shifts)

    def column_sizes(self, weights: Floats | None = None) -> Floats:
        sizes = np.zeros(self.size) if self.shifts is None else column_norms(self.shifts)
        total = self.rows if weights is None else weights.sum()
        sizes[self.columns] += column_norms(self.matrix, weights) / np.sqrt(total)
        return sizes


def compact_operator(matrix: Matrix) -> Operator:
    """The matrix as an operator on all its columns; a Selection if it is sparse with one entry a row."""
    size = matrix.shape[1]
    if sp.issparse(matrix):
        return as_selection(matrix, np.arange(size), size) or MatrixOperator(
            size, sp.csc_array(matrix), np.arange(size)
        )
    return MatrixOperator(size, matrix, np.arange(size))


def stacked(operators: Sequence[Operator]) -> Operator:
    """One above another, if none has shifts. Many small products cost more than one large one."""
    if len(operators) == 1:
        return operators[0]
    rows, columns, values = zip(*(operator.entries() for operator in operators), strict=True)
    size = operators[0].size
    column = np.concatenate(columns)
    value = np.concatenate(values)
    if all(operator.picks for operator in operators):
        return Selection(size, column, value)
    *firsts, height = accumulate((operator.rows for operator in operators), initial=0)
    row = np.concatenate([first + part for first, part in zip(firsts, rows, strict=True)])
    used = np.flatnonzero(np.bincount(column, minlength=size))
    places = row, _positions(used, size)[column]
    if 2 * value.size < height * used.size:
        present = value != 0
        entries = value[present], (row[present], places[1][present])
        return MatrixOperator(size, sp.csc_array(entries, shape=(height, used.size)), used)
    matrix = np.zeros((height, used.size))
    matrix[places] = value
    return MatrixOperator(size, matrix, used)


def as_selection(matrix: Matrix, columns: Ints, size: int) -> Selection | None:
    """The sparse matrix as a Selection, if no row has two entries."""
    rows = matrix.shape[0]
    if matrix.nnz > rows or np.bincount((entries := matrix.tocoo()).row).max(initial=0) > 1:
        return None
    index = np.zeros(rows, np.intp)
    factors = np.zeros(rows)
    index[entries.row] = columns[entries.col]
    factors[entries.row] = entries.data
    return Selection(size, index, factors)


def as_matrix_operator(operator: Operator) -> MatrixOperator:
    if isinstance(operator, MatrixOperator):
        return operator
    columns = np.flatnonzero(operator.used) if operator.used.any() else np.zeros(1, np.intp)
    matrix = sp.csc_array(operator.base(columns))
    return MatrixOperator(operator.size, matrix.toarray() if columns.size == 1 else matrix, columns)


def _positions(columns: Ints, size: int) -> Ints:
    """Where each entry of x stands among those columns; -1 if it is not there."""
    positions = np.full(size, -1)
    positions[columns] = np.arange(columns.size)
    return positions
