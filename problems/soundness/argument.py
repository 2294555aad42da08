"""A term's matrix and offset, written as a user would write them in qsocp."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

import qsocp as qs
from problems.soundness.model import Block, Floats, Term, difference_matrix

Constant = float | Floats | qs.Parameter
Setting = tuple[qs.Parameter, float | Floats, float | Floats]  # with its value, and that in the solve before


@dataclass
class Argument:
    """Writes the rows of one term, and collects the Parameters that it makes."""

    term: Term
    blocks: Sequence[Block]
    variables: Mapping[str, qs.Expression]
    settings: list[Setting] = field(default_factory=list)

    def affine(self, rows: slice = np.s_[:]) -> qs.Expression:
        total = self.constant(rows) if self.term.offset[rows].any() else None
        return self._added(total, self.term.matrix[rows])

    def table(self) -> qs.Expression:
        """With several levels, a matrix that has a column for each: `Y - X @ B - a`."""
        count = len(self.term.levels)
        if count == 1:
            return self.affine()
        total: Any = self._value(self.term.offset.reshape(-1, count), "offset")
        for block in self.blocks:
            part, variable = -self.term.matrix[:, block.columns], self.variables[block.name]
            X = part[::count, ::count]
            if not part.any():
                continue
            if block.shape[-1:] != (count,) or not np.array_equal(part, np.kron(X, np.eye(count))):
                total = total - self._product(part, variable).reshape(-1, count)
            else:
                total = total - (self._stored(X) @ variable if len(block.shape) == 2 else _times(X, variable))
        return cast(qs.Expression, total)

    def linear(self) -> qs.Expression:
        return self._added(None, self.term.matrix)

    def constant(self, rows: slice = np.s_[:], sign: int = 1) -> Constant:
        offset = sign * self.term.offset[rows] + 0.0
        is_scalar = not self.term.is_residual and (offset == offset[0]).all()
        return self._value(float(offset[0]) if is_scalar else offset, "offset")

    def multiplier(self) -> Constant:
        return self._value(self.term.multiplier, "multiplier")

    def level(self) -> Constant:
        return self._value(self.term.levels[0], "level")

    def _value(self, value: float | Floats, part: str) -> Constant:
        jump = self.term.jump
        if jump is None or jump.part != part:
            return value
        self.settings.append((qs.Parameter(value), value, value * jump.factor))
        return self.settings[-1][0]

    def _added(self, total: qs.Expression | Constant | None, matrix: Floats) -> qs.Expression:
        for block in self.blocks:
            part, variable = matrix[:, block.columns], self.variables[block.name]
            if part.max() == part.min() == 0:
                continue
            if total is None:
                total = self._product(part, variable)
            elif part.max() <= 0 or (self.term.is_residual and part.min() < 0):
                total = total - self._product(-part, variable)
            else:
                total = total + self._product(part, variable)
        total = cast(qs.Expression, total)
        # A scalar variable alone, beside a scalar constant, has to be repeated for each row.
        return total if total.size == matrix.shape[0] else qs.concatenate([total] * len(matrix))

    def _product(self, matrix: Floats, variable: qs.Expression) -> qs.Expression:
        """`matrix @ variable`, without the matrix where a user would have none."""
        if sp.issparse(matrix):
            return cast(qs.Expression, matrix @ variable)
        if self.term.jump and self.term.jump.part == "matrix":
            return cast(qs.Expression, self._value(matrix, "matrix") @ variable.ravel())
        if not variable.shape:
            return _times(matrix[:, 0], variable)
        for order, axis in product((1, 2), range(len(variable.shape))):
            if np.array_equal(matrix, difference_matrix(variable.shape, order, axis)):
                return qs.diff(variable, order, axis=axis).ravel()
        if len(variable.shape) == 2:
            count = variable.shape[1]
            if np.array_equal(matrix, np.kron(X := matrix[::count, ::count], np.eye(count))):
                return cast(qs.Expression, self._stored(X) @ variable).ravel()
            return self._product(matrix, variable.ravel())
        if (np.count_nonzero(matrix, axis=1) == 1).all():
            rows, picked = np.nonzero(matrix)
            return _times(matrix[rows, picked], _entries(variable, picked.tolist()))
        if len(matrix) == 1:
            is_sum = (matrix == matrix[0, 0]).all()
            return _times(matrix[0], variable.sum()) if is_sum else variable @ matrix[0]
        return cast(qs.Expression, self._stored(matrix) @ variable)

    def _stored(self, matrix: Floats) -> Any:
        return sp.csr_array(matrix) if self.term.is_sparse else matrix


def _times(factors: Floats, expression: qs.Expression) -> qs.Expression:
    if (factors != (first := factors.flat[0])).any():
        return expression * factors
    return expression if first == 1 else float(first) * expression


def _entries(variable: qs.Expression, picked: list[int]) -> qs.Expression:
    if picked != list(range(picked[0], picked[-1] + 1)):
        return variable[picked]
    return variable if len(picked) == variable.size else variable[picked[0] : picked[-1] + 1]
