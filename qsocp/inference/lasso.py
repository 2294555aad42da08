"""The lasso that finds the columns which predict y, written in the language."""

import numpy as np

from qsocp import recipes
from qsocp.inference.batch import solved_or_refused
from qsocp.inference.candidates import Candidates
from qsocp.inference.regression import Loss, Observations
from qsocp.model.atoms import l1
from qsocp.model.checks import Ints
from qsocp.selection.scores import score_deviation

_GAP = 1e-4  # only the support is used


def quantile_lasso(
    candidates: Candidates, rows: Observations, loss: Loss, kept: Ints, threshold: float
) -> Ints:
    """What enters beside those kept, strongest first, if each needs a score of that many deviations."""
    if not np.delete(candidates.is_open, kept).any():
        return kept[:0]
    norms = candidates.norms(rows.squares, is_centred=loss.has_intercept)
    prices = threshold * score_deviation(loss.levels, loss.shares) * norms
    weights = np.where(candidates.is_open & (norms > 0), prices, np.inf)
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
    return np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
