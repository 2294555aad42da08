"""The Newton system  G dx + A' dd = r,  dd = R (A dx + e),  for the penalty's Hessian G and the loss's R.

G is diagonal plus one rank-one term a group. The K copies of a composite loss fold into one through
the sum of their R. What is left is solved by one Cholesky factor, of the smaller of its two sides.
"""

from itertools import pairwise

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from qsocp.model.checks import Floats
from qsocp.model.linear import dense
from qsocp.solvers.ipm.cones import Cones
from qsocp.solvers.ipm.subproblem import Subproblem
from qsocp.standard.algebra import Cholesky
from qsocp.standard.matrices import weighted_gram


class Hessian:
    """G = diag(diagonal) - q q' on each group, and G^-1 = diag(1 / diagonal) + p p'. Groups come last."""

    def __init__(self, separable: Floats, cones: Cones | None, metric: Floats):
        self.cones, self._separable, self._metric = cones, separable, metric
        self.first = separable.size - metric.size
        self.diagonal = separable.copy()
        self.edges = [] if cones is None else [*(self.first + cones.starts).tolist(), separable.size]
        if cones is not None:
            self.diagonal[self.first :] += cones.beta[cones.groups] * metric**2

    def add_to(self, matrix: Floats) -> None:
        """Add G to the matrix's leading block."""
        entries = np.arange(self.diagonal.size)
        matrix[entries, entries] += self.diagonal
        if self.cones is None:
            return
        q, groups = self._metric * self.cones.hessian_rank_one(), self.cones.groups
        grouped = matrix[self.first : entries.size, self.first : entries.size]
        if self.cones.count > 20:
            grouped -= np.outer(q, q) * (groups[:, None] == groups)
            return
        for start, stop in pairwise(edge - self.first for edge in self.edges):
            grouped[start:stop, start:stop] -= q[start:stop, None] * q[start:stop]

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
        self._cholesky = Cholesky(self._normal(hessian, self.fold.weights))

    def _normal(self, hessian: Hessian, weights: Floats) -> Floats:
        matrix, fold = self.problem.matrix, self.fold
        normal = weighted_gram(matrix, weights)
        hessian.add_to(normal)
        if not fold.within.size:
            return normal
        weighted = fold.columns * weights[:, None]
        cross = matrix.T @ weighted
        return np.block([[normal, cross], [cross.T, fold.within + fold.columns.T @ weighted]])

    def _solve(self, r: Floats, e: Floats) -> tuple[Floats, Floats]:
        weighted = self.fold.weights * e
        dx = self._cholesky.solve(r - self._adjoint(weighted))
        return dx, weighted + self.fold.weights * self._fitted(dx)

    def _adjoint(self, d: Floats) -> Floats:
        return np.concatenate([d @ self.problem.matrix, d @ self.fold.columns])

    def _fitted(self, dx: Floats) -> Floats:
        fitted = self.problem.matrix @ dx[: self.problem.columns]
        return fitted + self.fold.columns @ dx[self.problem.columns :] if self.fold.within.size else fitted


class AugmentedSystem(ColumnSystem):
    """The slow and accurate form, for when the normal equations have lost their digits.

    The rows B with the largest R are kept, and [[G + A' R A, B'], [B, -1/R]] is solved with pivoting.
    """

    def _factor(self, hessian: Hessian) -> None:
        weights = self.fold.weights
        self._kept = np.argsort(weights)[-(self.problem.size + 20) :]
        self._light = weights.copy()
        self._light[self._kept] = 0
        rows = np.hstack([dense(self.problem.matrix[self._kept]), self.fold.columns[self._kept]])
        normal = self._normal(hessian, self._light)
        normal.flat[:: len(normal) + 1] *= 1 + 1e-15
        self._matrix = np.block([[normal, rows.T], [rows, np.diag(-1 / weights[self._kept])]])
        self._scales = 1 / np.sqrt(np.maximum(np.abs(self._matrix.diagonal()), 1))
        self._matrix *= np.outer(self._scales, self._scales)
        self._lu, self._pivots, _ = dgetrf(self._matrix)

    def _solve(self, r: Floats, e: Floats) -> tuple[Floats, Floats]:
        right = self._scales * np.concatenate([r - self._adjoint(self._light * e), -e[self._kept]])
        both = np.zeros(right.size)
        for _ in range(2):  # the second pass refines the first
            both += dgetrs(self._lu, self._pivots, right - self._matrix @ both)[0]
        both *= self._scales
        total = self._light * (e + self._fitted(both[: r.size]))
        total[self._kept] = both[r.size :]
        return both[: r.size], total
