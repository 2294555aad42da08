"""The Newton system in its n x n form, for more columns than rows."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from qsocp.model.checks import Floats
from qsocp.model.linear import dense
from qsocp.solvers.ipm.newton import Hessian, NewtonSystem
from qsocp.solvers.ipm.subproblem import Subproblem
from qsocp.standard.algebra import Cholesky
from qsocp.standard.form import Memo


class RowSystem(NewtonSystem):
    """(1/R + X G^-1 X') dd = X G^-1 r + F dfree + e, with a Schur complement for free columns F."""

    def __init__(self, problem: Subproblem, memo: Memo):
        super().__init__(problem)
        self._memo = memo
        self._X, self._free = (
            problem.matrix[:, : problem.penalized],
            dense(problem.matrix[:, problem.penalized :]),
        )

    def _factor(self, hessian: Hessian) -> None:
        self._hessian, self._inverse = hessian, 1 / hessian.diagonal
        if hessian.cones is not None:
            self._p = hessian.p()
        self._solve_normal = self._normal_solver(hessian)
        self._F = np.hstack([self._free, self.fold.columns])
        self._solved_F = self._solve_normal(self._F)
        schur, first = self._F.T @ self._solved_F, self._free.shape[1]
        schur[first:, first:] += self.fold.within
        self._schur = Cholesky(schur)

    def _normal_solver(self, hessian: Hessian) -> Callable[[Floats], Floats]:
        normal = self._diagonal_part(hessian)
        if hessian.cones is not None:
            images = self._group_images(hessian)
            normal += dense(images @ images.T)
        normal.flat[:: len(normal) + 1] += 1 / self.fold.weights
        return Cholesky(normal).solve

    def _diagonal_part(self, hessian: Hessian) -> Floats:
        """X diag(1 / diagonal) X'. For the group lasso that is a weighted sum of a few fixed matrices."""
        X, penalty, rows = self._X, self.problem.penalty, self._X.shape[0]
        if sp.issparse(X):
            return (X @ sp.diags_array(self._inverse) @ X.T).toarray()
        is_group_lasso = hessian.cones is not None and not (penalty.l1.any() or penalty.ridge.any())
        if not is_group_lasso or hessian.cones is None or hessian.cones.count * rows > 3 * X.shape[1]:
            half = X * np.sqrt(self._inverse)
            return half @ half.T
        inputs = (self.problem.entries.tobytes(), penalty.metric.tobytes(), *hessian.edges)
        grams = self._memo.get(_group_grams, inputs, lambda: _group_grams(X, penalty.metric, hessian.edges))
        return np.tensordot(1 / hessian.cones.beta, grams, 1)

    def _group_images(self, hessian: Hessian) -> Floats:
        """X p, one column a group."""
        assert hessian.cones is not None
        first, cones = hessian.first, hessian.cones
        if sp.issparse(self._X) or cones.count > 100:
            entries = (np.arange(first, self._inverse.size), cones.groups)
            return self._X @ sp.csc_array((self._p, entries), shape=(self._inverse.size, cones.count))
        return np.array(
            [self._X[:, a:b] @ self._p[a - first : b - first] for a, b in pairwise(hessian.edges)]
        ).T

    def _divided(self, r: Floats) -> Floats:
        """G^-1 r."""
        result, cones, first = self._inverse * r, self._hessian.cones, self._hessian.first
        if cones is not None:
            result[first:] += self._p * cones.sums(self._p * r[first:])[cones.groups]
        return result

    def _solve(self, r: Floats, e: Floats) -> tuple[Floats, Floats]:
        penalized, free = r[: self._inverse.size], r[self._inverse.size :]
        total = self._solve_normal(self._X @ self._divided(penalized) + e)
        dfree = self._schur.solve(free - total @ self._F)
        total += self._solved_F @ dfree
        return np.concatenate([self._divided(penalized - total @ self._X), dfree]), total


def _group_grams(X: Floats, metric: Floats, edges: list[int]) -> Floats:
    halves = (X[:, start:stop] / metric[start:stop] for start, stop in pairwise(edges))
    return np.array([half @ half.T for half in halves])


class TooSlow(Exception):
    """Conjugate gradients have come to cost more than a factor would."""


class IterativeSystem(RowSystem):
    """For a large sparse design: conjugate gradients, which far from the optimum need few steps."""

    def __init__(self, problem: Subproblem, most_steps: int):
        super().__init__(problem, Memo())
        self._most_steps, self._XT, self._squares = most_steps, self._X.T, self._X.multiply(self._X)

    def _normal_solver(self, hessian: Hessian) -> Callable[[Floats], Floats]:
        softness, shape = 1 / self.fold.weights, (self._X.shape[0],) * 2
        diagonal = softness + self._squares @ self._inverse
        normal = LinearOperator(
            shape, lambda d: softness * d + self._X @ self._divided(self._XT @ d), dtype=float
        )
        jacobi = LinearOperator(shape, lambda d: d / diagonal, dtype=float)

        def solve(right: Floats) -> Floats:
            if right.ndim == 2:
                return np.array([solve(column) for column in right.T]).reshape(right.T.shape).T
            solution, failed = cg(normal, right, rtol=1e-5, maxiter=self._most_steps, M=jacobi)
            if failed:
                raise TooSlow
            return solution

        return solve
