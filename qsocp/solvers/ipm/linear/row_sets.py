"""The rows of a layout by their role, each split into its columns in the core and in the border."""

from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from qsocp.linalg.matrices import stack_rows, weighted_gram
from qsocp.linalg.operators import Operator, compact_operator
from qsocp.model.checks import Bools, Floats, Ints, Matrix
from qsocp.model.linear import dense, scatter
from qsocp.numerics import NUMERICS
from qsocp.solvers.ipm.linear.fold import Fold
from qsocp.solvers.ipm.linear.layout import Layout


class Eliminable(Protocol):
    """Rows on the border's columns, as the normal equations need them."""

    def apply(self, x: Floats) -> Floats: ...

    def adjoint(self, u: Floats) -> Floats: ...

    def add_gram(self, total: Floats, weights: Floats) -> None: ...

    def pick(self, columns: Ints, rows: Ints) -> Matrix: ...


class SparsePart:
    """Some rows and columns of the sparse entries: an array if it is full enough, else a CSR matrix."""

    def __init__(self, layout: Layout, rows: Bools, columns: Bools):
        row, column, self._values = layout.rows.entries
        self._entries = np.flatnonzero(rows[row] & columns[column])
        self.is_empty = not self._entries.size
        self.changes = bool(np.any(row[self._entries] >= layout.rows.program.offset.size))
        self.shape, rules = (int(rows.sum()), int(columns.sum())), NUMERICS.ipm
        row, column = (
            (np.cumsum(rows) - 1)[row[self._entries]],
            (np.cumsum(columns) - 1)[column[self._entries]],
        )
        self._is_dense = self.shape[0] * self.shape[1] <= max(rules.dense_from * row.size, rules.dense_cells)
        if self._is_dense:
            self._places = row, column
            self.matrix: Matrix = np.zeros(self.shape)
        else:
            self.matrix = sp.csr_array((np.arange(1.0, row.size + 1), (row, column)), shape=self.shape)
            self._entries = self._entries[self.matrix.data.astype(np.intp) - 1]
        self._transposed = self.matrix.T
        self._fill()

    def update(self) -> None:
        if self.changes:
            self._fill()

    def _fill(self) -> None:
        if self._is_dense:
            self.matrix[self._places] = self._values[self._entries]
        else:
            self.matrix.data[:] = self._values[self._entries]  # in place, since the transpose shares it

    def apply(self, x: Floats) -> Floats:
        return self.matrix @ x

    def adjoint(self, u: Matrix) -> Matrix:
        return self._transposed @ u

    def pick(self, columns: Ints, rows: Ints) -> Matrix:
        return self.matrix[rows][:, columns]

    def squares(self, weights: Floats) -> Floats:
        """The diagonal of the Gram matrix."""
        if self._is_dense:
            return weights @ self.matrix**2
        return scatter(
            self.matrix.indices, weights[self._row_of_entries] * self.matrix.data**2, self.shape[1]
        )

    def add_gram(self, total: Floats, weights: Floats) -> None:
        if self._is_dense or self._pairs is None:
            total += weighted_gram(self.matrix, weights)
        elif self.changes:
            left, right, cells = self._pairs
            weighted = weights[self._row_of_entries] * self.matrix.data
            np.add.at(total.reshape(-1), cells, weighted[left] * self.matrix.data[right])
        else:
            cells, products = self._products
            total.reshape(-1)[cells] += products @ weights

    @cached_property
    def _row_of_entries(self) -> Ints:
        return np.repeat(np.arange(self.shape[0]), np.diff(self.matrix.indptr))

    @cached_property
    def _pairs(self) -> tuple[Ints, Ints, Ints] | None:
        """Every two entries of one row, and their cell of the Gram matrix; None if too many."""
        starts, row = self.matrix.indptr.astype(np.intp), self._row_of_entries
        partners = np.diff(starts)[row]
        if partners.sum() > NUMERICS.ipm.most_pairs:
            return None
        left = np.repeat(np.arange(row.size), partners)
        right = np.arange(left.size) - np.repeat(np.cumsum(partners) - partners - starts[row], partners)
        columns = self.matrix.indices.astype(np.intp)
        return left, right, columns[left] * self.shape[1] + columns[right]

    @cached_property
    def _products(self) -> tuple[Ints, Matrix]:
        """The cells that some row fills, and the matrix from the rows' weights to them."""
        assert self._pairs
        left, right, cells = self._pairs
        is_filled = np.zeros(self.shape[1] ** 2, bool)
        is_filled[cells] = True
        starts = np.concatenate([[0], np.cumsum(np.diff(self.matrix.indptr).astype(np.intp) ** 2)])
        arrays = self.matrix.data[left] * self.matrix.data[right], (np.cumsum(is_filled) - 1)[cells], starts
        return np.flatnonzero(is_filled), sp.csc_array(arrays, shape=(int(is_filled.sum()), self.shape[0]))


class SparseRows:
    """The sparse rows of one role.

    Attributes:
        places: Where they stand among the extended rows.
    """

    def __init__(self, layout: Layout, rows: Bools):
        self.places = np.flatnonzero(rows)
        self.core = SparsePart(layout, rows, ~layout.border_columns)
        self.border = SparsePart(layout, rows, layout.border_columns)

    def update(self) -> None:
        self.core.update()
        self.border.update()


class EliminatedRows:
    """Rows with all their entries in the border's columns."""

    def __init__(self, layout: Layout, sparse: Bools):
        rows, self._columns = layout.rows, np.flatnonzero(layout.border_columns)
        self._rows, is_whole = rows, self._columns.size == rows.size
        self._sparse = [SparsePart(layout, sparse, layout.border_columns)] if sparse.any() else []
        self._fixed: list[tuple[Eliminable, slice | Ints]] = [
            (part, np.flatnonzero(sparse)) for part in self._sparse
        ]
        self._fixed += [
            (design.operator if is_whole else design.operator.on_columns(self._columns), design.place)
            for design in rows.designs
            if not layout.border_rows[design.place.start]
        ]
        self._combined = [
            k for k, c in enumerate(rows.dense_combinations) if not layout.border_rows[c.place.start]
        ]

    def current(self) -> list[tuple[Eliminable, slice | Ints]]:
        """Each part as it is now, with its places among the extended rows."""
        for part in self._sparse:
            part.update()
        rows = self._rows
        return self._fixed + [
            (compact_operator(rows.dense_values[k][:, self._columns]), rows.dense_combinations[k].place)
            for k in self._combined
        ]


class BorderRows:
    """The rows that stand in the border, one above another.

    Attributes:
        in_core: Their transpose, on the core's columns.
        in_border: Dense, on the border's columns.
        is_fixed_design: Whether they hold a design, are dense and never change.
        folds: For each composite loss among them, its place, its rows here, and its fold.
    """

    def __init__(self, layout: Layout, sparse: Bools):
        self._rows = rows = layout.rows
        self._core, self._border = (
            np.flatnonzero(~layout.border_columns),
            np.flatnonzero(layout.border_columns),
        )
        self._designs = [design for design in rows.designs if layout.border_rows[design.place.start]]
        self._combined = [
            k for k, c in enumerate(rows.dense_combinations) if layout.border_rows[c.place.start]
        ]
        self._sparse = [SparseRows(layout, sparse)] if sparse.any() else []
        self._fixed = [
            (_on(d.operator, self._core), dense(_on(d.operator, self._border))) for d in self._designs
        ]
        self._shifts = [
            None if d.operator.shifts is None else d.operator.shifts[:, self._border].toarray()
            for d in self._designs
        ]
        places = [np.arange(d.place.start, d.place.start + d.operator.rows) for d in self._designs]
        places += [np.arange(rows.count)[rows.dense_combinations[k].place] for k in self._combined]
        self.places: Ints = np.concatenate(
            [np.zeros(0, np.intp), *places, *(own.places for own in self._sparse)]
        )
        self._changes = bool(self._combined) or any(
            own.core.changes or own.border.changes for own in self._sparse
        )
        if not self._changes:
            self._stack()
        self.is_fixed_design = bool(self._designs) and not self._changes and not sp.issparse(self.in_core)

    def update(self) -> None:
        if self._changes:
            self._stack()
        weights, first = self._rows.weights, 0
        self.weights, self.in_border = weights[self.places], self._unfolded
        self.folds: list[tuple[slice, slice, Fold]] = []
        for design, shifts in zip(self._designs, self._shifts, strict=True):
            own, first = slice(first, first + design.operator.rows), first + design.operator.rows
            if shifts is not None:
                self.folds.append((design.place, own, fold := Fold(shifts, weights[design.place])))
                self.weights[own], self.in_border = fold.weights, self.in_border.copy()
                self.in_border[own] += fold.columns

    def _stack(self) -> None:
        for own in self._sparse:
            own.update()
        combined = [self._rows.dense_values[k] for k in self._combined]
        parts = self._fixed + [(rows[:, self._core], rows[:, self._border]) for rows in combined]
        parts += [(own.core.matrix, dense(own.border.matrix)) for own in self._sparse]
        core = stack_rows([part for part, _ in parts]) if parts else np.zeros((0, self._core.size))
        self.in_core: Matrix = sp.csr_array(core.T) if sp.issparse(core) else core.T
        self.forward: Matrix = self.in_core.T
        self._unfolded: Floats = np.vstack([np.zeros((0, self._border.size)), *(part for _, part in parts)])


def _on(operator: Operator, columns: Ints) -> Matrix:
    return operator.base(columns) if columns.size else np.zeros((operator.rows, 0))
