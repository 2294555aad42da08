"""A curve's slope with its uncertainty, and bands around it."""

import numpy as np
from scipy import stats

from qsocp.inference.estimates import critical_values
from qsocp.model.checks import Floats

_N_DRAWS = 4000
_AT_ONCE = 500  # points


def band(slope: Floats, factors: Floats, freedom: float, level: float, *, simultaneous: bool) -> Floats:
    """The lower and upper edge. The slope's error is the sum of the factors, with standard normal weights."""
    errors = np.linalg.norm(factors, axis=0)
    if simultaneous:
        critical = _largest_score(factors[:, errors > 0] / errors[errors > 0], freedom, level)
    else:
        critical = float(critical_values(level, freedom))
    return np.array([slope - critical * errors, slope + critical * errors])


def _largest_score(factors: Floats, freedom: float, level: float) -> float:
    """That quantile of the largest |t| over the points, from draws that are the same at every call."""
    if not freedom > 0:
        return np.nan
    draws = np.random.default_rng(0).normal(size=(_N_DRAWS, len(factors)))
    largest = np.zeros(_N_DRAWS)
    for start in range(0, factors.shape[1], _AT_ONCE):
        largest = np.maximum(largest, np.abs(draws @ factors[:, start : start + _AT_ONCE]).max(axis=1))
    deviations = np.sqrt(stats.chi2.ppf((np.arange(_N_DRAWS) + 0.5) / _N_DRAWS, freedom) / freedom)
    return max(float(np.quantile(largest / deviations, level)), float(critical_values(level, freedom)))
