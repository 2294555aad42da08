"""The least-squares problem that couples ADMM's blocks, and when to factor it again."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from qsocp.errors import SolverError
from qsocp.linalg.system import RowBlock, System
from qsocp.model.checks import Bools, Floats
from qsocp.numerics import NUMERICS
from qsocp.solvers.base import Settings
from qsocp.standard.form import Block


class LeastSquares:
    """argmin_x w_0 sum_i d_i (x_i - c_i)^2 + sum_j w_j ||A_j x - t_j||^2, for weights w that may change.

    A sparse matrix whose factor would not fit, or would cost too much, gets conjugate gradients.

    Args:
        is_free: The entries whose d is next to nothing.

    Attributes:
        weights: Those in force, w_0 first.
    """

    def __init__(
        self, blocks: Sequence[Block], diagonal: Floats, is_free: Bools, weights: Floats, settings: Settings
    ):
        self._operators = [block.operator for block in blocks]
        self._shape = diagonal
        self._x = np.zeros(diagonal.size)
        self._images = [np.zeros(block.offset.size) for block in blocks]
        self._heights = [image.size for image in self._images]
        reserve = partial(settings.require_memory, solver="admm")
        reserve(8.0 * sum(operator.stored for operator in self._operators) + 320.0 * sum(self._heights))
        may_iterate = not any(operator.is_design for operator in self._operators)
        try:
            rows = [RowBlock(operator) for operator in self._operators]
            system = System(rows, diagonal.size, has_diagonal=~is_free, pivoting=None, reserve=reserve)
        except SolverError:
            if not may_iterate:
                raise
            system = None
        is_dear = may_iterate and system and system.cost > NUMERICS.least_squares.dearest_factor
        self._system = None if is_dear else system
        self._factor(weights)

    def solve(self, targets: Sequence[Floats], centre: Floats) -> tuple[Floats, list[Floats]]:
        """x, and each A_j x. It corrects the last x, so that a factor's error vanishes as x settles."""
        misses = [target - image for target, image in zip(targets, self._images, strict=True)]
        gradient = self._diagonal * (centre - self._x) + self._weighted_adjoint(misses)
        self._x = self._x + self._inverse(gradient)
        self._images = [operator.apply(self._x) for operator in self._operators]
        self._solves += 1
        return self._x, self._images

    def approach(self, wanted: Floats) -> None:
        """Take these weights, if they are far off and the solves have cost as much as a factor will."""
        is_far = np.abs(np.log(wanted / self.weights)).max() > np.log(NUMERICS.least_squares.drift)
        if is_far and (self._system is None or self._solves >= self._system.cost):
            self._factor(wanted)

    def _factor(self, weights: Floats) -> None:
        self.weights = weights
        self._solves = 0
        self._diagonal = weights[0] * self._shape
        if self._system:
            self._inverse = self._system.inverse(weights[1:].repeat(self._heights), self._diagonal)
        else:
            self._inverse = self._by_gradients
            parts = zip(weights[1:] * self._heights, self._operators, strict=True)
            self._jacobi = self._diagonal + sum(weight * A.column_sizes() ** 2 for weight, A in parts)

    def _by_gradients(self, right: Floats) -> Floats:
        def product(x: Floats) -> Floats:
            return self._diagonal * x + self._weighted_adjoint([A.apply(x) for A in self._operators])

        shape = (right.size, right.size)
        normal = LinearOperator(shape, product, dtype=float)
        jacobi = LinearOperator(shape, (1 / self._jacobi).__mul__, dtype=float)
        return np.asarray(cg(normal, right, rtol=NUMERICS.least_squares.cg_tol, maxiter=1000, M=jacobi)[0])

    def _weighted_adjoint(self, images: Sequence[Floats]) -> Floats:
        parts = zip(self.weights[1:], self._operators, images, strict=True)
        return np.asarray(sum(weight * operator.adjoint(image) for weight, operator, image in parts))
