"""The one linear system of the solvers and the polish: D x + A'u = r and u = W (A x + e).

Its factor is that of a regularized matrix, which is quasi-definite whatever A's rank: D is raised, and the
infinite weight of an equality is made finite. That is a step of the proximal method of multipliers from the
current point, so it moves no solution (Friedlander and Orban, 2012). Refinement takes it out of the step.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from qsocp.linalg.dense import Solve, is_small
from qsocp.linalg.factor import Factor
from qsocp.linalg.fold import Fold
from qsocp.linalg.layout import Layout, Part, Pivoting
from qsocp.linalg.matrices import EPSILON, consecutive_slices
from qsocp.linalg.memory import Reserve, require_memory
from qsocp.linalg.operators import MatrixOperator, Operator, as_matrix_operator, compact_operator
from qsocp.linalg.rank_ones import CombinedRows, RankOne
from qsocp.linalg.whitening import whitened, whitening
from qsocp.model.checks import Bools, Floats, Ints, Matrix
from qsocp.model.linear import dense
from qsocp.numerics import NUMERICS

_NO_WEIGHT = 1e-60  # stands for 0, since a kept row has the reciprocal


class RowBlock(NamedTuple):
    """Rows of A. Their W is a diagonal, plus `ranks` terms of rank one for each of the `classes`."""

    operator: Operator
    classes: Ints | None = None
    ranks: int = 0


class System:
    """It is planned once for the blocks' patterns, and factored for any weights.

    Args:
        has_diagonal: The columns on which D is more than regularization.
        rounding: Each column's error in epsilons. With it, and no D, nearly dependent columns are whitened.
    """

    def __init__(
        self,
        blocks: Sequence[RowBlock],
        size: int,
        *,
        has_diagonal: Bools | bool = False,
        rounding: Floats | None = None,
        pivoting: Pivoting = "band",
        reserve: Reserve = require_memory,
    ):
        self._blocks = [block._replace(operator=_as_stored(block)) for block in blocks]
        self._size = size
        self._reserve = reserve
        self._pivoting = pivoting
        self._has_diagonal = has_diagonal
        self._operators = [block.operator for block in self._blocks]
        heights = [operator.copies * operator.rows for operator in self._operators]
        self._places = consecutive_slices(heights)
        self._height = sum(heights)
        self._basis = None if rounding is None else whitening(self._operators, rounding, reserve)
        if self._basis is None:
            self._plan(self._operators)
        else:
            self._plan([whitened(operator, self._basis) for operator in self._operators])

    def _plan(self, operators: Sequence[Operator]) -> None:
        """Fold the composite losses, add the rows of the terms of rank one, and lay them all out."""
        self._folds: list[tuple[Fold, slice]] = []
        self._combined: list[tuple[CombinedRows, slice]] = []
        parts = []
        count = self._height
        border = np.zeros(self._size, bool)
        for block, operator, place in zip(self._blocks, operators, self._places, strict=True):
            if operator.shifts is None:
                parts.append(Part(operator, place))
            else:
                fold = Fold(as_matrix_operator(operator))
                self._folds.append((fold, place))
                first_copy = slice(place.start, place.start + operator.rows)
                parts.append(Part(fold.operator, first_copy, fold.intercepts))
                border[fold.intercepts] = True
            for _ in range(block.ranks):
                assert block.classes is not None
                self._reserve(0.0 if operator.is_dense else 64.0 * operator.stored)
                rows = CombinedRows(operator, block.classes, place)
                self._combined.append((rows, slice(count, count + rows.count)))
                parts.append(Part(rows.operator, slice(count, count + rows.count), rows.operator.columns))
                count += rows.count
        layout = Layout(
            parts, count, border, self._reserve, has_diagonal=self._has_diagonal, pivoting=self._pivoting
        )
        self._factor = Factor(layout, self._reserve)
        self._eliminated = [part for part in parts if not layout.kept_rows[part.place].all()]

    @property
    def cost(self) -> float:
        """About the time of a factor, in solves."""
        return self._factor.cost

    @property
    def dense_work(self) -> float:
        """The multiplications of a factor that single precision would speed up."""
        return self._factor.dense_work

    def factor(
        self,
        weights: Floats,
        rank_ones: Sequence[RankOne] = (),
        *,
        diagonal: Floats | float = 0.0,
        regularization: tuple[Floats | float, Floats | float] | None = None,
        precision: type = float,
        share: float = 0.0,
    ) -> None:
        """For W's diagonal and its terms of rank one, in the blocks' order, and for D.

        Args:
            regularization: What D is raised by; and for rows of infinite weight, the reciprocal of theirs.
                By default D is raised so far that a kept row costs at most two thirds of the digits.
            share: Of itself, by which the diagonal of the normal equations is raised, if not the least.
        """
        self._diagonal = diagonal
        for (rows, _), term in zip(self._combined, rank_ones, strict=True):
            rows.combine(term.vector)
        extended = np.concatenate([weights, *(term.coefficients for term in rank_ones)])
        extended[extended == 0] = _NO_WEIGHT
        self._inverse_weights = 1 / extended
        least_share = NUMERICS.algebra.least_share
        needed = np.sqrt(least_share) if self._factor.pivots else 1.0  # of the regularization
        if regularization and (is_equality := np.isinf(weights)).any():
            np.copyto(extended[: weights.size], 1 / (needed * regularization[1]), where=is_equality)
        for fold, place in self._folds:
            fold.weigh(extended[place])
        raised = (
            regularization[0] if regularization else EPSILON ** (2 / 3) * self._factor.kept_squares(extended)
        )
        corners = [(fold.intercepts, fold.spread) for fold, _ in self._folds]
        regularized = np.zeros(self._size) + diagonal + needed * raised
        self._factor.factor(extended, regularized, corners, share or least_share, precision)
        extended[self._factor.kept] = 0.0
        self._eliminated_weights = extended

    def solve(self, r: Floats, e: Floats) -> tuple[Floats, Floats]:
        """x and u, by the factor alone."""
        x, u = self._solve(r, self._extend(e))
        return x, self._contract(u)

    def inverse(self, weights: Floats, diagonal: Floats | float, rank_ones: Sequence[RankOne] = ()) -> Solve:
        """Factor, and give the map from r to (D + A'WA)^-1 r. That needs no vector as long as the rows.

        Without D, the rounding of r moves x along dependent columns. That move must stay so short that the
        rounding of A x is far below r, or repeated solves would not converge.
        """
        if np.all(diagonal):
            self.factor(weights, rank_ones, diagonal=diagonal, regularization=(0, 0))
        else:
            self.factor(weights, rank_ones, diagonal=diagonal, share=NUMERICS.algebra.singular_share)
        del self._inverse_weights, self._eliminated_weights
        return self._divide

    def _divide(self, r: Floats) -> Floats:
        r = r if self._basis is None else r @ self._basis
        x, _ = self._factor.solve(r, np.zeros(self._factor.kept.size))
        return x if self._basis is None else self._basis @ x

    def refined(
        self, r: Floats, e: Floats, scales: tuple[Floats, Floats], tolerance: float
    ) -> tuple[Floats, Floats, float, int]:
        """x, u, the length of both equations' residuals times the scales, and the corrections made.

        Until the length is within the tolerance, and while it falls, the factor's corrections are combined to
        make it least: the method of generalized conjugate residuals.
        """
        e = self._extend(e)
        x, u = self._solve(r, e)
        right = np.concatenate([r, e])
        scale = np.concatenate([*scales, np.ones(e.size - self._height)])
        residual = scale * (right - self._product(x, u))
        error = float(np.sqrt(residual @ residual))
        earlier: list[tuple[Floats, Floats]] = []
        while error > tolerance and len(earlier) < NUMERICS.algebra.refinements:
            correction = self._solve(*np.split(residual / scale, [x.size]))
            step = np.concatenate(correction)
            image = scale * self._product(*correction)
            for earlier_step, earlier_image in earlier:
                overlap = image @ earlier_image
                step -= overlap * earlier_step
                image -= overlap * earlier_image
            if not 0 < (length := np.sqrt(image @ image)) < np.inf:
                break
            earlier.append((step / length, image / length))
            step *= (residual @ image) / length**2
            trial = x + step[: x.size], u + step[x.size :]
            residual = scale * (right - self._product(*trial))
            before = error
            after = float(np.sqrt(residual @ residual))
            if after < before:
                x, u = trial
                error = after
            if not after < NUMERICS.algebra.refinement_gain * before:
                break
        return x, self._contract(u), error, len(earlier)

    def _product(self, x: Floats, u: Floats) -> Floats:
        """D x + A'u and u / W - A x, with the rows of rank one."""
        on_columns = self._diagonal * x
        duals = self._contract(u)
        for operator, place in zip(self._operators, self._places, strict=True):
            on_columns += operator.adjoint(duals[place])
        images = np.concatenate([x[:0], *(operator.apply(x) for operator in self._operators)])
        return np.concatenate([on_columns, self._inverse_weights * u - self._extend(images)])

    def _extend(self, z: Floats) -> Floats:
        return np.concatenate([z, *(rows.apply(z) for rows, _ in self._combined)]) if self._combined else z

    def _contract(self, u: Floats) -> Floats:
        """The adjoint of `_extend`."""
        duals = u[: self._height].copy() if self._combined else u
        for rows, place in self._combined:
            duals[rows.source] += rows.adjoint(u[place])
        return duals

    def _solve(self, r: Floats, e: Floats) -> tuple[Floats, Floats]:
        """Move the eliminated rows to the right side, solve for the nodes, and recover those rows' u."""
        r = r.copy() if self._basis is None else r @ self._basis
        e = e.copy() if self._folds else e
        for fold, place in self._folds:
            fold.fold(r, e[place])
        weights = self._eliminated_weights
        kept = self._factor.kept
        u = weights * e
        for operator, place, _ in self._eliminated:
            r -= operator.adjoint(u[place])
        x, on_kept = self._factor.solve(r, -e[kept])
        for operator, place, _ in self._eliminated:
            u[place] += weights[place] * operator.apply(x)
        u[kept] = on_kept
        for fold, place in self._folds:
            fold.unfold(x, u[place])
        return (x if self._basis is None else self._basis @ x), u


def least_squares(matrix: Matrix) -> Solve:
    """From b to the shortest x that brings matrix @ x nearest to b. It may need refining."""
    is_wide = matrix.shape[0] <= matrix.shape[1]
    tall = matrix.T if is_wide else matrix
    height, width = tall.shape
    system = System([RowBlock(compact_operator(tall))], width, rounding=np.ones(width))
    system.factor(np.ones(height))
    if is_wide:
        return lambda right: system.solve(right, np.zeros(height))[1]
    return lambda right: system.solve(np.zeros(width), -right)[0]


def _as_stored(block: RowBlock) -> Operator:
    """Small matrices as arrays; and as sparse ones, arrays that are mostly zeros."""
    operator = block.operator
    if operator.shifts is not None and block.ranks:
        return compact_operator(operator.pick(np.arange(operator.size)))
    if operator.picks:
        return operator
    is_narrow = operator.size <= NUMERICS.algebra.always_dense
    if is_narrow and is_small(operator.copies * operator.rows, operator.size):
        if operator.is_dense and operator.shifts is None:
            return operator
        columns = np.flatnonzero(operator.spanned)
        return MatrixOperator(operator.size, dense(operator.pick(columns)), columns)
    if isinstance(operator, MatrixOperator) and operator.is_dense and not is_narrow:
        sample = operator.matrix[:: 1 + operator.rows // 100]
        if np.count_nonzero(sample) < NUMERICS.algebra.full_share / 2 * sample.size:
            return MatrixOperator(
                operator.size, sp.csc_array(operator.matrix), operator.columns, operator.shifts
            )
    return operator
