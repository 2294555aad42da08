"""The least change in x that puts chosen rows at zero and every constraint back in force."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from qsocp.linalg.matrices import EPSILON, column_norms, stack_rows
from qsocp.linalg.system import least_squares
from qsocp.model.checks import Bools, Floats, Ints, Matrix
from qsocp.model.constraints import group_norms
from qsocp.model.linear import dense, scale_rows
from qsocp.model.term import unit_columns
from qsocp.numerics import NUMERICS
from qsocp.standard.form import Block, StandardForm

_REFINEMENTS = 3
_CANCELLED = 1e3  # roundings of a change that may be left in an entry which it should cancel
_ROUNDING = 8 * EPSILON  # of a row's terms: well within what the certificate forgives


class _Equations(NamedTuple):
    rows: Matrix  # of A
    residuals: Floats
    are_constraints: bool


def corrected(
    form: StandardForm, x: Floats, movable: Ints, zero_rows: list[Bools] | None, duals: list[Floats]
) -> Floats:
    """Gauss-Newton steps, until the constraints hold to rounding. In a linear program, a vertex.

    Each takes in the rows that the last one broke, and lets go of those that it could not put at zero.

    Args:
        zero_rows: For each coupled block, the rows to put at zero; None for the constraints alone.
        duals: They say which cones bind.
    """
    wants_zeros = zero_rows is not None
    zero_rows = zero_rows or [np.zeros(u.size, bool) for u in duals]
    targets = [_Target(*parts) for parts in zip(form.coupled, zero_rows, duals, strict=True)]
    last_count, last_miss = 0, np.inf
    for step in range(NUMERICS.zeros.rounds if movable.size else 0):
        is_broken = [target.update(x, lets_go=step > 0) for target in targets]
        if (step or not wants_zeros) and not any(is_broken):
            break
        equations = [equation for target in targets for equation in target.equations(movable)]
        misses = np.abs(np.concatenate([[], *(equation.residuals for equation in equations)]))
        if not misses.any() or (misses.size == last_count and misses.max() > last_miss / 2):
            break
        last_count, last_miss = misses.size, misses.max()
        change = _change(equations)
        # An entry that should be zero is left with noise: of x at first, and then only of the change.
        noise = _ROUNDING * max(8.0 * (step == 0), _CANCELLED * np.abs(change).max())
        x = x.copy()
        x[movable] = np.where(np.abs(x[movable] - change) > noise, x[movable] - change, 0.0)
        if not form.is_constrained:
            break
    return x


class _Target:
    """What one block asks of its argument."""

    def __init__(self, block: Block, zero_rows: Bools, dual: Floats):
        self.block, self.zero_rows, self.outward = block, zero_rows.copy(), dual
        self.is_curved = block.is_constraint and block.term.as_slopes() is None

    def update(self, x: Floats, *, lets_go: bool) -> bool:
        """Choose the rows for a step from x, and say whether a constraint is broken beyond rounding."""
        block = self.block
        self.z = z = block.argument(x)
        breach = z - block.prox(z, 1.0) if block.is_constraint else np.zeros(z.size)
        if self.is_curved:
            return self._update_cones(breach)
        rows = np.flatnonzero(self.zero_rows | (breach != 0))
        if not rows.size or not (lets_go or block.is_constraint):
            return False
        sizes = abs(block.operator.pick(np.arange(x.size), rows)) @ np.abs(x) + np.abs(block.offset[rows])
        is_missed, is_breached = np.abs(z[rows]) > _ROUNDING * sizes, breach[rows] != 0
        self.zero_rows[rows] = is_breached | ~(is_missed & lets_go)
        z[rows] *= is_missed  # chasing rounding in dependent rows would only magnify it
        return bool(np.any(is_missed & is_breached))

    def _update_cones(self, breach: Floats) -> bool:
        z, classes = self.z, self.block.term.scale_classes()
        sizes, lengths = group_norms(z, classes), group_norms(self.outward, classes)
        reach = NUMERICS.zeros.near_boundary * sizes / np.where(lengths > 0, lengths, 1.0)
        pushed = z + reach[classes] * self.outward
        self.nearest = self.block.prox(pushed, 1.0)
        self.zero_rows |= (group_norms(self.nearest, classes) == 0)[classes]
        self.outward = (pushed - self.nearest) * ~self.zero_rows
        return bool(np.any(group_norms(breach * ~self.zero_rows, classes) > _ROUNDING * sizes))

    def equations(self, movable: Ints) -> list[_Equations]:
        """A cone gives its tangent planes."""
        operator, found = self.block.operator, []
        if (rows := np.flatnonzero(self.zero_rows)).size:
            found.append(_Equations(operator.pick(movable, rows), self.z[rows], self.block.is_constraint))
        if self.is_curved and self.outward.any():
            normals = unit_columns(self.outward, self.block.term.scale_classes()).T
            found.append(
                _Equations(normals @ operator.pick(movable), normals @ (self.z - self.nearest), True)
            )
        return found


def _change(equations: list[_Equations]) -> Floats:
    """The shortest change that takes the residuals off. Where not all can go, constraints come first."""
    matrix = stack_rows([equation.rows for equation in equations])
    change = np.zeros(matrix.shape[1])
    if np.prod(matrix.shape) < NUMERICS.algebra.dense_entries:
        matrix = dense(matrix)
    if not sp.issparse(matrix) and min(matrix.shape) > NUMERICS.zeros.largest_dense:
        return change
    residuals = np.concatenate([equation.residuals for equation in equations])
    if any(equation.are_constraints for equation in equations):
        norms = column_norms(matrix.T)
        weights = [np.full(z.size, NUMERICS.zeros.constraint_weight**first) for _, z, first in equations]
        factors = np.divide(np.concatenate(weights), norms, out=np.zeros_like(norms), where=norms > 0)
        matrix, residuals = scale_rows(matrix, factors), factors * residuals
    solve = least_squares(matrix)
    for _ in range(_REFINEMENTS):
        change += solve(residuals - matrix @ change)
    return change
