"""The covariance of a fit without a penalty: by a sandwich, or by the bootstrap."""

from collections.abc import Sequence

import numpy as np

from qsocp.inference.densities import CLASSICAL
from qsocp.inference.regression import Observations, Regression, covariance
from qsocp.model.checks import Floats
from qsocp.selection.parallel import progress_bar

_BOOTSTRAP_GAP = 1e-7
_DRAWN_AT_ONCE = 1_000_000  # weights

Fit = tuple[Regression, Floats]  # with its coefficients; one for each set of slopes


def sandwich(fits: Sequence[Fit], method: str) -> Floats:
    """H^-1 J H^-1, with the densities that the method gives each quantile by itself."""
    estimates = []
    for regression, params in fits:
        loss, densities = regression.loss, []
        for place, level in enumerate(loss.levels):
            alone = Regression(regression.columns, regression.rows, loss.alone(level))
            start = np.append(params[place : place + loss.has_intercept], params[loss.n_intercepts :])
            densities.append(CLASSICAL[method](alone, start))
        scores = loss.levels[:, None] - (regression.residuals(params) < 0)
        estimates.append(regression.estimate(params, scores, np.array(densities)))
    return covariance(estimates, fits[0][0].rows)


def bootstrap(fits: Sequence[Fit], n_samples: int, rng: np.random.Generator, progress: bool | None) -> Floats:
    """The covariance of refits in which each row, or each cluster, has a random exponential weight.

    That has the mean and variance of a row's count in a resample (Jin, Ying and Wei, 2001), but is never
    zero, so no sample loses a rare level.
    """
    rows, draws = fits[0][0].rows, []
    step = _DRAWN_AT_ONCE // len(rows.y) + 1
    with progress_bar("bootstrap", n_samples, progress) as bar:
        for start in range(0, n_samples, step):
            weights = _random_weights(rows, min(step, n_samples - start), rng)
            draws.append(np.hstack([own.refits(params, weights, _BOOTSTRAP_GAP)[0] for own, params in fits]))
            bar.update(len(weights))
    return np.atleast_2d(np.cov(np.vstack(draws), rowvar=False))


def _random_weights(rows: Observations, count: int, rng: np.random.Generator) -> Floats:
    if rows.clusters is not None:
        return rows.weights * rng.exponential(size=(count, rows.clusters.max() + 1))[:, rows.clusters]
    return rows.weights / rows.counts * rng.gamma(rows.counts, size=(count, len(rows.y)))  # a sum of so many
