"""The least change in x that puts chosen rows at zero and every constraint back in force."""

import numpy as np
import scipy.sparse as sp

from qsocp.linalg.matrices import column_norms, stack_rows
from qsocp.model.checks import Bools, Floats, Ints, Matrix
from qsocp.model.constraints import group_norms
from qsocp.model.linear import dense, scale_rows
from qsocp.model.term import unit_columns
from qsocp.numerics import NUMERICS
from qsocp.standard.algebra import EPSILON, least_squares
from qsocp.standard.form import Block, StandardForm

_REFINEMENTS = 3


def corrected(
    form: StandardForm, x: Floats, movable: Ints, zero_rows: list[Bools], duals: list[Floats]
) -> Floats:
    """Gauss-Newton steps, each with the constraints that the last one broke. In a linear program, a vertex.

    Args:
        zero_rows: For each coupled block, the rows to put at zero.
        duals: They say which cones bind.
    """
    targets = [_Target(*parts) for parts in zip(form.coupled, zero_rows, duals, strict=True)]
    for attempt in range(NUMERICS.zeros.rounds if movable.size else 0):
        arguments = form.arguments(x)
        is_broken = [target.update(z) for target, z in zip(targets, arguments, strict=True)]
        equations = [e for t, z in zip(targets, arguments, strict=True) for e in t.equations(z, movable)]
        if not equations or (attempt and not any(is_broken)):
            break
        x = _stepped(x, movable, equations)
        if not form.is_constrained:
            break
    return x


class _Target:
    """What one block asks of its argument."""

    def __init__(self, block: Block, zero_rows: Bools, dual: Floats):
        self.block, self.zero_rows, self.outward = block, zero_rows.copy(), dual
        self.is_curved = block.is_constraint and block.term.as_slopes() is None

    def update(self, z: Floats) -> bool:
        """Take in the constraints that z breaks, and say whether there are any that are new."""
        if not self.block.is_constraint:
            return False
        breach = z - self.block.prox(z, 1.0)
        if not self.is_curved:
            is_new = bool(np.any((breach != 0) & ~self.zero_rows))
            self.zero_rows |= breach != 0
            return is_new
        classes = self.block.term.scale_classes()
        sizes, lengths = group_norms(z, classes), group_norms(self.outward, classes)
        reach = NUMERICS.zeros.near_boundary * sizes / np.where(lengths > 0, lengths, 1.0)
        pushed = z + reach[classes] * self.outward
        self.nearest = self.block.prox(pushed, 1.0)
        self.zero_rows |= (group_norms(self.nearest, classes) == 0)[classes]
        self.outward = (pushed - self.nearest) * ~self.zero_rows
        return bool(np.any(group_norms(breach * ~self.zero_rows, classes) > 4 * EPSILON * sizes))

    def equations(self, z: Floats, movable: Ints) -> list[tuple[Matrix, Floats, bool]]:
        """Rows of A, their residuals, and whether they are constraints. A cone gives its tangent planes."""
        operator, found = self.block.operator, []
        if (rows := np.flatnonzero(self.zero_rows)).size:
            found.append((operator.pick(movable, rows), z[rows], self.block.is_constraint))
        if self.is_curved and self.outward.any():
            normals = unit_columns(self.outward, self.block.term.scale_classes()).T
            found.append((normals @ operator.pick(movable), normals @ (z - self.nearest), True))
        return found


def _stepped(x: Floats, movable: Ints, equations: list[tuple[Matrix, Floats, bool]]) -> Floats:
    matrix = stack_rows([rows for rows, _, _ in equations])
    if np.prod(matrix.shape) < NUMERICS.algebra.dense_entries:
        matrix = dense(matrix)
    if not sp.issparse(matrix) and min(matrix.shape) > NUMERICS.zeros.largest_dense:
        return x
    residuals = np.concatenate([z for _, z, _ in equations])
    if any(is_constraint for _, _, is_constraint in equations):
        norms = column_norms(matrix.T)
        weights = [np.full(z.size, NUMERICS.zeros.constraint_weight**first) for _, z, first in equations]
        factors = np.divide(np.concatenate(weights), norms, out=np.zeros_like(norms), where=norms > 0)
        matrix, residuals = scale_rows(matrix, factors), factors * residuals
    solve, change = least_squares(matrix), np.zeros(movable.size)
    for _ in range(_REFINEMENTS):
        change += solve(residuals - matrix @ change)
    moved = x[movable] - change
    moved[np.abs(moved) <= NUMERICS.zeros.noise * max(1.0, np.abs(change).max())] = 0.0
    x = x.copy()
    x[movable] = moved
    return x
