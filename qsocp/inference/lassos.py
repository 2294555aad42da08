"""The two programs of double selection, in the language. Each gives its support, strongest first."""

from functools import cache

import numpy as np

from qsocp import recipes
from qsocp.inference.batch import solved_or_refused
from qsocp.inference.candidates import Candidates
from qsocp.inference.regression import Loss, Observations
from qsocp.model.atoms import l1, l2
from qsocp.model.checks import Floats, Ints
from qsocp.model.expression import Variable
from qsocp.model.linear import dense, scale_rows
from qsocp.problem import Problem
from qsocp.selection.scores import score_deviation

_GAP = 1e-4  # only the supports are used
_NEAR = 0.75  # of the correlation at which a column enters


def quantile_lasso(
    candidates: Candidates, rows: Observations, loss: Loss, kept: Ints, threshold: float
) -> Ints:
    """What enters beside the columns kept, if each must have a score of that many standard deviations."""
    norms = candidates.norms(rows.squares, is_centred=loss.has_intercept)
    weights = np.where(norms > 0, threshold * score_deviation(loss.levels, loss.shares) * norms, np.inf)
    weights[kept] = 0.0
    problem = recipes.regression(
        candidates.matrix,
        rows.y,
        quantile=loss.levels,
        penalty=lambda theta: l1(theta, weights=weights),
        sample_weight=rows.weights,
        quantile_weights=loss.shares,
        fit_intercept=loss.has_intercept,
    )
    sizes = np.abs(solved_or_refused(problem, _GAP)[problem.coef]) * norms
    sizes[kept] = 0.0
    return _by_size(sizes)


class SquareRootLasso:
    """One candidate on the others: minimize ||d - X g|| + strength ||g||_1, on columns of norm 1."""

    def __init__(self, candidates: Candidates, weights: Floats, has_intercept: bool, strength: float):
        self._candidates, self._has_intercept, self._strength = candidates, has_intercept, strength
        self._roots = np.sqrt(weights / weights.mean())
        self._matrix = scale_rows(candidates.matrix, self._roots)
        self._norms = candidates.norms(self._roots**2, is_centred=has_intercept)
        self.support = cache(self._support)

    def _support(self, target: int, excluded: tuple[int, ...]) -> Ints:
        matrix, norms, is_free = self._matrix, self._norms, self._candidates.is_free
        free = self._candidates.take(np.setdiff1d(np.flatnonzero(is_free), excluded))
        ones = np.ones((len(free), int(self._has_intercept)))
        span = np.linalg.qr(self._roots[:, None] * np.hstack([ones, free])).Q
        column = dense(matrix[:, [target]])[:, 0]
        column = column - span @ (column @ span)
        residuals = column = column / (np.linalg.norm(column) or 1.0)
        is_open = ~is_free & (norms > 0)
        is_open[list(excluded)] = False
        members, sizes = np.zeros(len(norms), bool), np.zeros(len(norms))
        # Most columns are nowhere near entering, so the program holds only those that have come close.
        while (size := np.linalg.norm(residuals)) > _GAP:
            shares = (
                np.abs(residuals @ matrix) * is_open / np.where(is_open, norms * size * self._strength, 1)
            )
            if not (shares[~members] > 1).any():
                break
            members |= shares > _NEAR
            others = dense(matrix[:, np.flatnonzero(members)]) / norms[members]
            others, gamma = others - span @ (span.T @ others), Variable(int(members.sum()))
            problem = Problem(l2(column - others @ gamma) + self._strength * l1(gamma))
            sizes[members] = solved_or_refused(problem, _GAP)[gamma]
            residuals = column - others @ sizes[members]
        return _by_size(np.abs(sizes))


def _by_size(sizes: Floats) -> Ints:
    return np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
