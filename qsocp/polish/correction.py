"""The least change in x that puts chosen rows at zero and every constraint back in force."""

import numpy as np

from qsocp.linalg.matrices import EPSILON, column_norms, stack_rows
from qsocp.linalg.system import least_squares
from qsocp.model.checks import Bools, Floats, Ints, Matrix
from qsocp.model.constraints import group_norms
from qsocp.model.linear import scale_rows
from qsocp.model.term import unit_columns
from qsocp.numerics import NUMERICS
from qsocp.standard.form import Block, StandardForm

_REFINEMENTS = 3
_CANCELLED = 1e3  # roundings of a change that may be left in an entry which it should cancel
_ROUNDING = 8 * EPSILON  # of a row's terms: well within what the certificate forgives


def corrected(
    form: StandardForm, x: Floats, movable: Ints, zero_rows: list[Bools] | None, duals: list[Floats]
) -> Floats:
    """Gauss-Newton steps, until the constraints hold to rounding. In a linear program, a vertex.

    Each takes in the rows that the last one broke, and lets go of those that it could not put at zero.

    Args:
        zero_rows: For each coupled block, the rows to put at zero; None for the constraints alone.
        duals: They say which cones bind.
    """
    if zero_rows is None and not form.is_constrained:
        return x
    rows = zero_rows or [np.zeros(u.size, bool) for u in duals]
    targets = [_Target(*parts) for parts in zip(form.coupled, rows, duals, strict=True)]
    earlier: list[tuple[int, float]] = []  # each step's count of equations, and their largest miss
    for step in range(NUMERICS.zeros.rounds if movable.size else 0):
        is_broken = [target.update(x, lets_go=step > 0) for target in targets]
        if not any(is_broken) and (step or zero_rows is None):
            break
        equations = [equation for target in targets for equation in target.equations(movable)]
        residuals = np.concatenate([[], *(part for _, part in equations)])
        misses = np.abs(residuals)
        if not misses.any() or _is_hopeless(misses, earlier):
            break
        earlier.append((misses.size, misses.max()))
        change = _change(stack_rows([part for part, _ in equations]), residuals)
        # An entry that should be zero is left with noise: of x at first, and then only of the change.
        noise = _ROUNDING * max(8.0 * (step == 0), _CANCELLED * np.abs(change).max())
        x = x.copy()
        x[movable] = np.where(np.abs(x[movable] - change) > noise, x[movable] - change, 0.0)
        if not form.is_constrained:
            break
    return x


def _is_hopeless(misses: Floats, earlier: list[tuple[int, float]]) -> bool:
    """Whether a step on the same equations failed to halve the misses, or three steps each raised them."""
    if earlier and misses.size == earlier[-1][0]:
        return bool(misses.max() > earlier[-1][1] / 2)
    sizes = [size for _, size in earlier[-3:]] + [misses.max()]
    return len(sizes) == 4 and sizes == sorted(sizes)


class _Target:
    """What one block asks of its argument."""

    def __init__(self, block: Block, zero_rows: Bools, dual: Floats):
        self.block = block
        self.zero_rows = zero_rows.copy()
        self.outward = dual
        self.is_curved = block.is_constraint and block.term.as_slopes() is None

    def update(self, x: Floats, *, lets_go: bool) -> bool:
        """Choose the rows for a step from x, and say whether a constraint is broken beyond rounding."""
        block = self.block
        self.z = z = block.argument(x)
        breach = z - block.prox(z, 1.0) if block.is_constraint else np.zeros(z.size)
        if self.is_curved:
            self._update_cones()
            rows = np.flatnonzero(breach)
            return bool(rows.size and self._is_beyond_rounding(breach, rows, x).any())
        rows = np.flatnonzero(self.zero_rows | (breach != 0))
        if not rows.size or not (lets_go or block.is_constraint):
            return False
        is_missed = self._is_beyond_rounding(z, rows, x)
        is_breached = breach[rows] != 0
        self.zero_rows[rows] = is_breached | ~(is_missed & lets_go)
        z[rows] *= is_missed  # chasing rounding in dependent rows would only magnify it
        return bool(np.any(is_missed & is_breached))

    def _is_beyond_rounding(self, misses: Floats, rows: Ints, x: Floats) -> Bools:
        """For those rows; or for their cones, each as a whole."""
        matrix = self.block.operator.pick(np.arange(x.size), rows)
        misses = np.abs(misses[rows])
        sizes = abs(matrix) @ np.abs(x) + np.abs(self.block.offset[rows])
        if self.is_curved:
            classes = self.block.term.scale_classes()[rows]
            misses = group_norms(misses, classes)
            sizes = group_norms(sizes, classes)
        return misses > _ROUNDING * sizes

    def _update_cones(self) -> None:
        """A cone that a short step along its normal would leave is held on its boundary, or at its tip."""
        z = self.z
        classes = self.block.term.scale_classes()
        sizes = group_norms(z, classes)
        lengths = group_norms(self.outward, classes)
        push = NUMERICS.zeros.on_kink * sizes / np.where(lengths > 0, lengths, 1.0)
        pushed = z + push[classes] * self.outward
        self.nearest = self.block.prox(pushed, 1.0)
        self.zero_rows |= (group_norms(self.nearest, classes) == 0)[classes]
        if self.block.term.as_bounded_slopes():  # or on an edge, where some of its rows are zero
            self.zero_rows |= (self.nearest == 0) & (pushed != 0)
        self.outward = (pushed - self.nearest) * ~self.zero_rows

    def equations(self, movable: Ints) -> list[tuple[Matrix, Floats]]:
        """Rows of A and their residuals. A cone gives its tangent planes."""
        operator = self.block.operator
        found = []
        if (rows := np.flatnonzero(self.zero_rows)).size:
            found.append((operator.pick(movable, rows), self.z[rows]))
        if self.is_curved and self.outward.any():
            normals = unit_columns(self.outward, self.block.term.scale_classes()).T
            found.append((normals @ operator.pick(movable), normals @ (self.z - self.nearest)))
        return found


def _change(matrix: Matrix, residuals: Floats) -> Floats:
    """The shortest change that takes the residuals off, or as much as can go with rows of length 1."""
    norms = column_norms(matrix.T)
    factors = np.divide(1.0, norms, out=np.zeros_like(norms), where=norms > 0)
    matrix = scale_rows(matrix, factors)
    residuals = factors * residuals
    solve = least_squares(matrix)
    change = np.zeros(matrix.shape[1])
    for _ in range(_REFINEMENTS):
        change += solve(residuals - matrix @ change)
    return change
