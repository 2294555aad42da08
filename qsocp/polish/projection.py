"""The nearest duals that are stationary in chosen columns and lie in their sets.

With P the projection on the sets and W the squared scale of each dual, they are u = P(v + W A s) for the s
at which A'u + damping * s = 0. That is the gradient of a convex function of s, which a semismooth Newton
method with an exact line search minimizes.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from qsocp.linalg.matrices import EPSILON
from qsocp.linalg.operators import Operator, compact_operator
from qsocp.model.checks import Bools, Floats, Ints
from qsocp.model.constraints import group_norms
from qsocp.model.linear import dense
from qsocp.model.term import Jacobian
from qsocp.numerics import NUMERICS
from qsocp.polish.normal_equations import NormalEquations
from qsocp.standard.form import Block, StandardForm


class DualProjection:
    """Made once for some blocks and columns, and used for any number of starting points.

    Args:
        confined: For each block, whether its dual must stay in its set. The others move freely.
        scales: How far each dual may move, relative to the others. By default what its term says.
    """

    def __init__(
        self,
        form: StandardForm,
        blocks: Sequence[Block],
        confined: Sequence[bool],
        columns: Ints,
        *,
        scales: list[Floats] | None = None,
        damping: float = 0.0,
    ):
        self._form = form
        self._blocks = blocks
        self._confined = confined
        self._columns = columns
        self._damping = damping
        self._given_scales = scales
        self._operators = [_restricted(block.operator, columns) for block in blocks]

    @cached_property
    def _may_move(self) -> list[Bools | bool]:
        """All but a dual that is alone in some column, such as that of a level without rows. It must be 0.

        Newton's method would only approach that, if other columns depend on this one.
        """
        if self._damping or not any(self._confined):
            return [True] * len(self._blocks)
        counts = [_entries_by_column(operator) for operator in self._operators]
        is_alone = np.sum(counts, axis=0) == 1
        return [
            operator.row_norms(1.0 * is_alone) == 0 if count[is_alone].any() else True
            for operator, count in zip(self._operators, counts, strict=True)
        ]

    @cached_property
    def _weights(self) -> list[Floats]:
        scales = self._given_scales or map(dual_scales, self._blocks)
        return [may_move * scale**2 for may_move, scale in zip(self._may_move, scales, strict=True)]

    @cached_property
    def _system(self) -> NormalEquations:
        rounding = self._form.rounding[self._columns]
        cones = [block.term.scale_classes() if block.is_constraint else None for block in self._blocks]
        return NormalEquations(self._operators, cones, self._weights, rounding, self._damping)

    @property
    def _scales(self) -> list[Floats]:
        return [np.sqrt(weights) for weights in self._weights]

    def nearest(self, start: Sequence[Floats], x: Floats | None = None, *, persist: bool) -> list[Floats]:
        """Stationary duals near `start`, as far as they were found. `x` is the point that they go with.

        The method is quick once it knows which duals lie on faces of their sets. It first guesses few, which
        suits an interior point. In a degenerate model it would then find the others one at a time, so its
        second guess is every face that x points to (Mehrotra and Ye, 1993).

        Args:
            persist: Whether to go on if both guesses fail, at many times their cost.
        """
        rules = NUMERICS.repair
        if not any(self._confined):
            return self.solve(start, rules.patience)[0]
        inside = self._projected(start)
        if not self._residual(inside, np.zeros(self._columns.size)).any():
            return inside
        first = start if x is None else self._pushed_out(start, x, self._least_push(start))
        unprojected, _, left = self.solve(first, rules.patience)
        if x is not None and left > rules.negligible:
            on_faces, _, left_on_faces = self.solve(self._pushed_out(start, x, 1.0), rules.patience)
            if left_on_faces <= rules.negligible:
                return self._projected(on_faces)
        return self._projected(self._in_smaller_scales(unprojected, left) if persist else unprojected)

    def search(self, start: Sequence[Floats]) -> tuple[list[Floats], Floats]:
        """The duals and s, over all of x, from a start that may be far away."""
        unprojected, shift, _ = self.solve(start, NUMERICS.repair.patience_from_afar)
        everywhere = np.zeros(self._form.size)
        everywhere[self._columns] = shift
        return self._projected(unprojected), everywhere

    def solve(self, start: Sequence[Floats], patience: int) -> tuple[list[Floats], Floats, float]:
        """v + W A s, s, and the largest residual that is left. It gives up after so many idle steps."""
        unprojected = [v * may_move for v, may_move in zip(start, self._may_move, strict=True)]
        shift = np.zeros(self._columns.size)
        duals = self._projected(unprojected)
        least = np.inf
        idle = 0
        while True:
            residual = self._residual(duals, shift)
            size = float(np.abs(residual).max(initial=0))
            idle += 1
            if size < least / 2:
                least = size
                idle = 0
            if not NUMERICS.repair.negligible < size < np.inf or idle > patience * any(self._confined):
                return unprojected, shift, size
            step = -self._system.solver(self._jacobians(unprojected))(residual)
            images = [operator.apply(step) for operator in self._operators]
            length = self._step_length(unprojected, duals, step, images, float(step @ residual))
            unprojected = self._moved(unprojected, images, length)
            is_plain = not (any(self._confined) or shift.any())  # one such step is nearly always enough
            duals = unprojected if is_plain else self._flushed(unprojected, duals)
            shift = shift + length * step
            del images  # in a tall model, such vectors are most of the memory

    def _in_smaller_scales(self, unprojected: list[Floats], left: float) -> list[Floats]:
        """Duals of very different sizes stall the method. So it starts again, with no dual's scale above
        its size and the residual that is left.
        """
        before = np.inf
        for _ in range(NUMERICS.repair.restarts):
            if not 0 < left < before / 2:
                break
            before = left
            duals = self._projected(unprojected)
            sizes = [_class_sizes(block, u) + left for block, u in zip(self._blocks, duals, strict=True)]
            scales = [np.minimum(scale, size) for scale, size in zip(self._scales, sizes, strict=True)]
            again = DualProjection(self._form, self._blocks, self._confined, self._columns, scales=scales)
            shares = [
                np.divide(new, old, out=0 * new, where=old > 0)
                for new, old in zip(scales, self._scales, strict=True)
            ]
            start = [u + share * (v - u) for u, v, share in zip(duals, unprojected, shares, strict=True)]
            unprojected, _, left = again.solve(start, NUMERICS.repair.patience)
        return unprojected

    def _least_push(self, duals: Sequence[Floats]) -> float:
        """About as long as the repair will be, which leaves an interior point's duals inside."""
        total = np.sum(
            [operator.adjoint(u) for operator, u in zip(self._operators, duals, strict=True)], axis=0
        )
        return min(NUMERICS.repair.push, np.abs(total).max(initial=0))

    def _pushed_out(self, duals: Sequence[Floats], x: Floats, step: float) -> list[Floats]:
        """At an optimum the argument is normal to the dual set, so a step along it finds the faces."""
        parts = zip(self._blocks, self._confined, self._scales, duals, strict=True)
        return [
            u + step * scale * block.argument(x) if is_confined and block.term.is_homogeneous else u
            for block, is_confined, scale, u in parts
        ]

    def _projected(self, unprojected: Sequence[Floats]) -> list[Floats]:
        parts = zip(self._blocks, self._confined, unprojected, strict=True)
        return [block.project_dual(v) if is_confined else v for block, is_confined, v in parts]

    def _moved(self, unprojected: Sequence[Floats], images: list[Floats], length: float) -> list[Floats]:
        return [
            v + length * w * image for v, w, image in zip(unprojected, self._weights, images, strict=True)
        ]

    def _jacobians(self, unprojected: Sequence[Floats]) -> list[Jacobian | None]:
        parts = zip(self._blocks, self._confined, unprojected, strict=True)
        return [b.term.dual_jacobian(v / b.weight) if is_confined else None for b, is_confined, v in parts]

    def _residual(self, duals: list[Floats], shift: Floats) -> Floats:
        """A'u + damping * s, with 0 wherever it is within rounding."""
        residual = self._damping * shift
        sizes = np.abs(residual)
        columns = np.arange(shift.size)
        for block, operator, u in zip(self._blocks, self._operators, duals, strict=True):
            residual += operator.adjoint(u)
            sizes += operator.adjoint_magnitudes(block.term.dual_sizes(u), columns)
        return residual * (np.abs(residual) > NUMERICS.repair.rounding * EPSILON * sizes)

    def _step_length(
        self, unprojected: list[Floats], duals: list[Floats], step: Floats, images: list[Floats], first: float
    ) -> float:
        """Where the slope along the step, which starts at `first` and never falls, is about zero."""

        def slope(length: float) -> float:
            moved = self._projected(self._moved(unprojected, images, length))
            rise = sum(
                float(image @ (new - old)) for image, new, old in zip(images, moved, duals, strict=True)
            )
            return first + rise + length * self._damping * float(step @ step)

        if not any(self._confined) or not 0 < -0.1 * first < slope(1.0) < np.inf:
            return 1.0
        from scipy.optimize import brentq

        return brentq(slope, 0.0, 1.0, xtol=1e-300, rtol=1e-9, disp=False)

    def _flushed(self, unprojected: list[Floats], before: list[Floats]) -> list[Floats]:
        """Project, with exact zeros for duals that the step nearly cancelled, or that fade below rounding."""
        duals = self._projected(unprojected)
        moves = zip(duals, before, self._scales, strict=True)
        step = max(
            np.max(np.abs(new - old) / np.where(scale > 0, scale, np.inf)) for new, old, scale in moves
        )
        for v, old, scale in zip(unprojected, before, self._scales, strict=True):
            is_vanishing = np.abs(v) < np.minimum(np.abs(old) / 2, EPSILON * scale)
            v[is_vanishing | (np.abs(v) <= NUMERICS.repair.flush * step * scale)] = 0.0
        return self._projected(unprojected)


def _restricted(operator: Operator, columns: Ints) -> Operator:
    """The operator on those columns. A small one is an array, which has the least overhead."""
    if operator.picks or operator.copies * operator.rows * columns.size > NUMERICS.algebra.dense_entries:
        return operator.on_columns(columns)
    return compact_operator(dense(operator.pick(columns)))


def _entries_by_column(operator: Operator) -> Ints:
    """A design that is used several times counts as two."""
    if operator.copies > 1 or operator.blocks > 1 or not operator.size:
        return 2 * operator.used
    return np.asarray((operator.pick(np.arange(operator.size)) != 0).sum(axis=0))


def dual_scales(block: Block) -> Floats:
    """Duals are of order 1, so a wider range than that says nothing and would only cost digits."""
    return np.minimum(block.weight * block.term.dual_room(), 1.0)


def _class_sizes(block: Block, u: Floats) -> Floats:
    classes = block.term.scale_classes()
    return group_norms(block.term.dual_sizes(u), classes)[classes]
