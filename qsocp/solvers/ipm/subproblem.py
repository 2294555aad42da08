"""The regression on a working set of columns, laid out for the interior point method."""

from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from qsocp.model.checks import Floats, Ints, Matrix
from qsocp.model.linear import dense
from qsocp.solvers.ipm.boxes import HARD
from qsocp.standard.algebra import Cholesky, whitening
from qsocp.standard.form import Block, StandardForm
from qsocp.standard.matrices import stack_rows, weighted_gram

_MOST_TO_WHITEN = 1200


class Subproblem:
    """x = (penalized entries, sorted by group; free entries; a composite loss's intercepts).

    The loss's rows are K copies of `matrix @ x`, the k-th less `shifts[k] @ intercepts`, plus `offset`.
    """

    def __init__(self, form: StandardForm, penalized: Ints):
        self._form, blocks = form, form.coupled
        self.upper, self.lower = np.concatenate([_slopes(block) for block in blocks], axis=1)
        self.offset = np.concatenate([block.offset for block in blocks])
        self._edges = [0, *accumulate(block.offset.size for block in blocks)]
        self.entries = penalized[np.argsort(form.penalty.groups[penalized], kind="stable")]
        self.penalty = form.penalty.subset(self.entries)
        self.shifts, self._intercepts = _foldable_shifts(form)
        free = form.unpenalized
        free[self._intercepts] = False
        self._free = np.flatnonzero(free)
        self._basis = self._free_basis()
        if self._basis is None:
            self.matrix = self._columns(np.concatenate([self.entries, self._free]))
        else:
            parts = [self._columns(self.entries), self._columns(self._free) @ self._basis]
            self.matrix = (
                sp.hstack([parts[0], sp.csc_array(parts[1])], "csc")
                if sp.issparse(parts[0])
                else np.hstack(parts)
            )
        self._transpose = self.matrix.T
        self.penalized, self.columns = penalized.size, self.matrix.shape[1]
        self.size = self.columns + self._intercepts.size

    def _columns(self, columns: Ints) -> Matrix:
        designs: list[Any] = [block.operator for block in self._form.coupled]
        matrix = stack_rows([d.pick(columns) if self.shifts is None else d.base(columns) for d in designs])
        is_tiny = sp.issparse(matrix) and np.prod(matrix.shape) < 20_000  # scipy's overhead would dominate
        return matrix.toarray() if is_tiny else matrix

    def _free_basis(self) -> Floats | None:
        """Free columns that are dependent, or nearly, are replaced by an orthonormal basis of their span."""
        if self._free.size < 2:
            return None
        inputs = (self._free.tobytes(), *(block.key for block in self._form.coupled))
        return self._form.memo.get(
            _basis_if_needed,
            inputs,
            lambda: _basis_if_needed(self._columns(self._free), self._form.rounding[self._free]),
        )

    def fitted(self, x: Floats) -> Floats:
        base = self.matrix @ x[: self.columns]
        return base if self.shifts is None else (base - (self.shifts @ x[self.columns :])[:, None]).ravel()

    def adjoint(self, d: Floats) -> Floats:
        if self.shifts is None:
            return self._transpose @ d
        by_copy = d.reshape(len(self.shifts), -1)
        return np.concatenate([self._transpose @ by_copy.sum(axis=0), -by_copy.sum(axis=1) @ self.shifts])

    def restrict(self, x: Floats) -> Floats:
        free = x[self._free] if self._basis is None else np.linalg.lstsq(self._basis, x[self._free])[0]
        return np.concatenate([x[self.entries], free, x[self._intercepts]])

    def extend(self, x: Floats) -> Floats:
        full, free = np.zeros(self._form.size), x[self.penalized : self.columns]
        full[self.entries], full[self._intercepts] = x[: self.penalized], x[self.columns :]
        full[self._free] = free if self._basis is None else self._basis @ free
        return full

    def split_duals(self, d: Floats) -> list[Floats]:
        return [d[start:stop] for start, stop in pairwise(self._edges)]


def _basis_if_needed(matrix: Matrix, rounding: Floats) -> Floats | None:
    rows, count = matrix.shape
    if min(rows, count) > _MOST_TO_WHITEN or (sp.issparse(matrix) and rows * count >= 1e6):
        return None
    if count <= rows and Cholesky(weighted_gram(matrix, np.ones(rows))).is_well_conditioned:
        return None
    return np.sqrt(rows) * whitening(dense(matrix), rounding)


def _slopes(block: Block) -> Floats:
    """The cost of z above and below zero. A linear constraint is an exact penalty, as steep as HARD."""
    return np.nan_to_num(block.weight * np.array(block.term.as_slopes()), posinf=HARD)


def _foldable_shifts(form: StandardForm) -> tuple[Floats | None, Ints]:
    """A lone composite loss, whose intercepts are free and do nothing else, need not be copied K times."""
    design: Any = form.coupled[0].operator
    if len(form.coupled) == 1 and design.shifts is not None:
        intercepts = np.unique(design.shifts.indices)
        if form.penalty.free[intercepts].all() and not dense(design.base(intercepts)).any():
            return design.shifts[:, intercepts].toarray(), intercepts
    return None, np.zeros(0, np.intp)
