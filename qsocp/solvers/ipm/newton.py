"""The Newton system  G dx + A' dd = r,  dd = R (A dx + e),  for the penalty's Hessian G and the loss's R.

G is diagonal plus one rank-one term a group. The K copies of a composite loss fold into one through
the sum of their R. What is left is solved by one Cholesky factor, of the smaller of its two sides.
"""

from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from qsocp.model.checks import Floats
from qsocp.model.linear import dense
from qsocp.solvers.algebra import Cholesky
from qsocp.solvers.ipm.cones import Cones
from qsocp.solvers.ipm.subproblem import Subproblem
from qsocp.standard.design import weighted_gram


class Hessian:
    """G = diag(diagonal) - q q' on each group, and G^-1 = diag(1 / diagonal) + p p'. Grouped entries come last."""

    def __init__(self, separable: Floats, cones: Cones | None, metric: Floats):
        self.cones, self._separable, self._metric = cones, separable, metric
        self.first = separable.size - metric.size
        self.diagonal = separable.copy()
        self.edges = [] if cones is None else [*(self.first + cones.starts).tolist(), separable.size]
        if cones is not None:
            self.diagonal[self.first :] += cones.beta[cones.groups] * metric**2

    def q(self) -> Floats:
        assert self.cones is not None
        return self._metric * self.cones.hessian_rank_one()

    def p(self) -> Floats:
        """By Sherman and Morrison, with the denominator written as a sum of positive terms."""
        cones, diagonal = self.cones, self.diagonal[self.first :]
        assert cones is not None
        denominator = (0.5 + cones.sums(cones.w1**2 * self._separable[self.first :] / diagonal)) / cones.beta
        return self._metric * cones.w1 / (diagonal * np.sqrt(denominator)[cones.groups])


class Fold:
    """Copies k with weights R_k act as one with weight sum(R), through their weighted mean."""

    def __init__(self, shifts: Floats | None, curvature: Floats):
        self._shifts = shifts
        if shifts is None:
            self.weights, self.columns, self.within = (
                curvature,
                np.zeros((curvature.size, 0)),
                np.zeros((0, 0)),
            )
            return
        self._curvature = curvature.reshape(len(shifts), -1)
        self.weights = self._curvature.sum(axis=0)
        self._shares = self._curvature / self.weights
        self.columns = -self._shares.T @ shifts
        # The spread of the copies about their mean, as a graph Laplacian so that nothing cancels.
        links = self._shares @ self._curvature.T
        np.fill_diagonal(links, 0)
        self.within = shifts.T @ (np.diag(links.sum(axis=1)) - links) @ shifts

    def right_side(self, r: Floats, e: Floats) -> tuple[Floats, Floats]:
        if self._shifts is None:
            return r, e
        by_copy = e.reshape(self._shares.shape)
        mean = (self._shares * by_copy).sum(axis=0)
        self._deviations = by_copy - mean
        r = r.copy()
        r[r.size - len(self.within) :] += (self._curvature * self._deviations).sum(axis=1) @ self._shifts
        return r, mean

    def unfold(self, dx: Floats, total: Floats) -> Floats:
        if self._shifts is None:
            return total
        intercepts = dx[dx.size - len(self.within) :]
        spread = self._deviations - (self._shifts @ intercepts)[:, None] - self.columns @ intercepts
        return (self._shares * total + self._curvature * spread).ravel()


class NewtonSystem:
    def __init__(self, problem: Subproblem):
        self.problem = problem

    def factor(self, curvature: Floats, hessian: Hessian) -> None:
        self.fold = Fold(self.problem.shifts, curvature)
        self._factor(hessian)

    def solve(self, r: Floats, e: Floats) -> tuple[Floats, Floats]:
        dx, total = self._solve(*self.fold.right_side(r, e))
        return dx, self.fold.unfold(dx, total)

    def _factor(self, hessian: Hessian) -> None:
        raise NotImplementedError

    def _solve(self, r: Floats, e: Floats) -> tuple[Floats, Floats]:
        raise NotImplementedError


class ColumnSystem(NewtonSystem):
    """The p x p form: (G + A' R A) dx = r - A' R e."""

    def _factor(self, hessian: Hessian) -> None:
        matrix, fold = self.problem.matrix, self.fold
        normal = weighted_gram(matrix, fold.weights)
        penalized = np.arange(hessian.diagonal.size)
        normal[penalized, penalized] += hessian.diagonal
        if hessian.cones is not None:
            q, first = hessian.q(), hessian.first
            if len(hessian.edges) > 20:
                same_group = hessian.cones.groups[:, None] == hessian.cones.groups
                normal[first : penalized.size, first : penalized.size] -= np.outer(q, q) * same_group
            else:
                for start, stop in pairwise(hessian.edges):
                    own = q[start - first : stop - first]
                    normal[start:stop, start:stop] -= own[:, None] * own
        if fold.within.size:
            weighted = fold.columns * fold.weights[:, None]
            cross = matrix.T @ weighted
            normal = np.block([[normal, cross], [cross.T, fold.within + fold.columns.T @ weighted]])
        self._cholesky = Cholesky(normal)

    def _solve(self, r: Floats, e: Floats) -> tuple[Floats, Floats]:
        matrix, fold, count = self.problem.matrix, self.fold, self.problem.columns
        weighted = fold.weights * e
        dx = self._cholesky.solve(r - np.concatenate([weighted @ matrix, weighted @ fold.columns]))
        fitted = matrix @ dx[:count]
        if fold.within.size:
            fitted += fold.columns @ dx[count:]
        return dx, weighted + fold.weights * fitted


class RowSystem(NewtonSystem):
    """The n x n form: (1/R + X G^-1 X') dd = X G^-1 r + F dfree + e, with a Schur complement for free columns F."""

    def __init__(self, problem: Subproblem, cache: dict[Any, Any]):
        super().__init__(problem)
        self._cache = cache
        self._X, self._free = (
            problem.matrix[:, : problem.penalized],
            dense(problem.matrix[:, problem.penalized :]),
        )

    def _factor(self, hessian: Hessian) -> None:
        self._hessian, self._inverse = hessian, 1 / hessian.diagonal
        normal = self._diagonal_part(hessian)
        if hessian.cones is not None:
            self._p = hessian.p()
            images = self._group_images(hessian)
            normal += dense(images @ images.T)
        normal.flat[:: len(normal) + 1] += 1 / self.fold.weights
        self._cholesky = Cholesky(normal)
        self._F = np.hstack([self._free, self.fold.columns])
        self._solved_F = self._cholesky.solve(self._F)
        schur, first = self._F.T @ self._solved_F, self._free.shape[1]
        schur[first:, first:] += self.fold.within
        self._schur = Cholesky(schur)

    def _diagonal_part(self, hessian: Hessian) -> Floats:
        """X diag(1 / diagonal) X'. For the group lasso that is a weighted sum of a few fixed matrices."""
        X, penalty, rows = self._X, self.problem.penalty, self._X.shape[0]
        if sp.issparse(X):
            return (X @ sp.diags_array(self._inverse) @ X.T).toarray()
        is_group_lasso = hessian.cones is not None and not (penalty.l1.any() or penalty.ridge.any())
        if not is_group_lasso or hessian.cones is None or hessian.cones.count * rows > 3 * X.shape[1]:
            half = X * np.sqrt(self._inverse)
            return half @ half.T
        key = self.problem.entries.tobytes()
        if self._cache.get("group grams", (None,))[0] != key:  # they serve the rest of a path
            halves = [
                X[:, start:stop] / penalty.metric[start:stop] for start, stop in pairwise(hessian.edges)
            ]
            self._cache["group grams"] = key, np.array([half @ half.T for half in halves])
        return np.tensordot(1 / hessian.cones.beta, self._cache["group grams"][1], 1)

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
        total = self._cholesky.solve(self._X @ self._divided(penalized) + e)
        dfree = self._schur.solve(free - total @ self._F)
        total += self._solved_F @ dfree
        return np.concatenate([self._divided(penalized - total @ self._X), dfree]), total
