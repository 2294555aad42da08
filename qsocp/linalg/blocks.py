"""The operator of `X @ B`: one design, held once, times K blocks of slopes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from qsocp.linalg.matrices import column_norms, widened
from qsocp.linalg.operators import Operator, Selection, as_matrix_operator
from qsocp.model.checks import Bools, Floats, Ints, Matrix
from qsocp.model.linear import absolute_adjoint, scale_rows, selection


@dataclass(frozen=True, eq=False)
class BlockOperator(Operator):
    """z = outer((design @ slopes).ravel()) + rest @ x, where slopes = (inner @ x).reshape(p, K).

    Attributes:
        design: Dense, n x p. Intercepts are a column of ones in it.
        inner: CSR, p K x size.
        outer: Picks and weights the n K products.
        rest: CSR: whatever else the expression holds.
    """

    size: int
    design: Floats
    inner: Matrix
    outer: Selection
    rest: Matrix

    @property
    def blocks(self) -> int:
        """K."""
        return self.inner.shape[0] // self.design.shape[1]

    @property
    def rows(self) -> int:
        return self.outer.rows

    @property
    def stored(self) -> int:
        return self.rows * self.inner.nnz // self.blocks + self.rest.nnz

    @property
    def is_design(self) -> bool:
        return True

    @cached_property
    def used(self) -> Bools:
        return self.column_sizes() > 0

    @cached_property
    def _transposes(self) -> tuple[Matrix, Matrix]:
        return self.inner.T, self.rest.T

    def apply(self, x: Floats) -> Floats:
        z = self.outer.apply((self.design @ (self.inner @ x).reshape(-1, self.blocks)).ravel())
        return z + self.rest @ x if self.rest.nnz else z

    def adjoint(self, u: Floats) -> Floats:
        inner, rest = self._transposes
        total = inner @ (self.design.T @ self.outer.adjoint(u).reshape(-1, self.blocks)).ravel()
        return total + rest @ u if self.rest.nnz else total

    def base(self, columns: Ints, rows: Ints | None = None) -> Matrix:
        picked = slice(None) if rows is None else rows
        row, block = np.divmod(self.outer.index[picked], self.blocks)
        inner = self.inner[:, columns]
        needed = np.flatnonzero(np.diff(inner.indptr).reshape(-1, self.blocks).any(axis=1))
        entries = self.design[np.ix_(row, needed)] * self.outer.factors[picked, None]
        places = needed * self.blocks + block[:, None]
        starts = np.arange(row.size + 1) * needed.size
        products = sp.csr_array((entries.ravel(), places.ravel(), starts), shape=(row.size, inner.shape[0]))
        return products @ inner + self.rest[:, columns][picked] if self.rest.nnz else products @ inner

    def on_columns(self, columns: Ints) -> "BlockOperator":
        inner = self.inner[:, columns]
        needed = np.diff(inner.indptr).reshape(-1, self.blocks).any(axis=1)
        needed[0] = True
        design = self.design if needed.all() else self.design[:, needed]
        return BlockOperator(
            columns.size, design, inner[needed.repeat(self.blocks)], self.outer, self.rest[:, columns]
        )

    def scaled(self, row_scales: Floats | float, units: Floats) -> "BlockOperator":
        outer = self.outer.scaled(row_scales, np.ones(self.outer.size))
        by_column = sp.diags_array(units)
        rest = scale_rows(self.rest, np.broadcast_to(1 / np.asarray(row_scales), self.rows)) @ by_column
        return replace(self, inner=sp.csr_array(self.inner @ by_column), outer=outer, rest=sp.csr_array(rest))

    def widened(self, size: int) -> "BlockOperator":
        return replace(self, size=size, inner=widened(self.inner, size), rest=widened(self.rest, size))

    def restricted(self, kept: Bools) -> "BlockOperator":
        return replace(self, outer=self.outer.restricted(kept), rest=self.rest[kept])

    def _by_block(self, u: Floats) -> Floats:
        return self.outer.adjoint(u).reshape(-1, self.blocks)

    # Sizes are those of the terms as they are computed, whatever cancels among them.

    def adjoint_magnitudes(self, u: Floats, columns: Ints) -> Floats:
        sizes = self.outer.adjoint_magnitudes(u, np.arange(self.outer.size)).reshape(-1, self.blocks)
        by_slope = absolute_adjoint(self.design, sizes, np.arange(self.design.shape[1]))
        return (by_slope.ravel() @ abs(self.inner) + np.abs(u) @ abs(self.rest))[columns]

    def column_sizes(self, weights: Floats | None = None) -> Floats:
        """Each block counts as a loss of its own, whose rows are the design's."""
        weights = np.ones(self.rows) if weights is None else weights
        totals = np.bincount(self.outer.index % self.blocks, weights, self.blocks)
        shares = self._by_block(weights * self.outer.factors) / np.where(totals > 0, totals, 1)
        by_slope = ((self.design**2).T @ shares).ravel()
        return np.hypot(column_norms(self.inner, by_slope), column_norms(self.rest, weights / weights.sum()))

    def row_norms(self, units: Floats) -> Floats:
        by_slope = column_norms(self.inner.T, units**2).reshape(-1, self.blocks) ** 2
        of_design = np.abs(self.outer.apply(np.sqrt(self.design**2 @ by_slope).ravel()))
        return np.hypot(of_design, column_norms(self.rest.T, units**2))


def as_block_operator(operator: Operator) -> BlockOperator:
    """A dense operator without shifts, as one block. It shares the array."""
    design = as_matrix_operator(operator)
    size = design.size
    rows = design.rows
    outer = Selection(rows, np.arange(rows), np.ones(rows))
    return BlockOperator(
        size, design.matrix, selection(design.columns, size), outer, sp.csr_array((rows, size))
    )
