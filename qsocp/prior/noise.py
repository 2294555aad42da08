"""Responses for a Gaussian working model, which make it resist outliers, or learn a scale or a quantile."""

from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np
from scipy.special import ndtri

from qsocp.model.checks import Floats

_FIRST_LIMIT = 20.0  # typical sizes, beyond which a value is an outlier under any model
_HUBER_LIMIT = 3.0  # typical residuals, which is two standard deviations of normal noise
_BEND = 4.0  # typical residuals, from which on the scale feels a residual by its logarithm
_FARTHEST = 2.0  # times that: a residual counts for no more


class LinearFit(Protocol):
    """A posterior, as a linear map from the response to the fit."""

    @property
    def residuals(self) -> Floats:
        """Of the posterior mean, row by row."""

    @property
    def slack(self) -> Floats:
        """One less each row's leverage."""

    def with_response(self, y: Floats) -> Self:
        """The same map, applied to another response."""


Fit = TypeVar("Fit", bound=LinearFit)


def quantiles_of(values: Floats, levels: Floats | float, weights: Floats) -> Floats:
    """Minimizers of the weighted check loss."""
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    return values[order[np.searchsorted(totals, np.multiply(levels, totals[-1] * (1 - 1e-10)))]]


def typical_size(values: Floats, weights: Floats) -> float:
    """The weighted median size of the entries that are not zero; 0 if there are none."""
    is_kept = values != 0
    return float(quantiles_of(np.abs(values[is_kept]), 0.5, weights[is_kept])) if is_kept.any() else 0.0


def without_wild_values(y: Floats, weights: Floats) -> Floats:
    """Clipped around the median, before there is a fit to judge outliers by."""
    middle = quantiles_of(y, 0.5, weights)
    limit = _FIRST_LIMIT * typical_size(y - middle, weights)
    return np.clip(y, middle - limit, middle + limit)


def pull_in(
    fit: Fit, y: Floats, winsorized: Floats, scales: Floats, weights: Floats, steps: int
) -> tuple[Fit, Floats]:
    """Move each response to within a few typical residuals of what the other rows predict (Huber, 1981).

    `fit` is that of `winsorized`. Both are returned anew.
    """
    deviations = scales / np.sqrt(fit.slack)
    for _ in range(steps):
        predicted = winsorized - fit.residuals / fit.slack
        limits = _HUBER_LIMIT * typical_size((y - predicted) / deviations, weights) * deviations
        winsorized = predicted + np.clip(y - predicted, -limits, limits)
        fit = fit.with_response(winsorized)
    return fit, winsorized


def scale_steps(standardized: Floats, weights: Floats) -> Floats:
    """Each row's Newton step on its log scale, given its residual over that scale.

    The score is log(1 + t), where t is the residual in units of a few typical ones. That is nearly as
    efficient as t itself under normal noise, and stands heavy tails.
    """
    if not (typical := typical_size(standardized, weights)):
        return np.zeros(len(standardized))
    sizes = np.minimum(np.abs(standardized) / typical / _BEND, _FARTHEST)
    scores = np.log1p(sizes)
    return (scores - weights @ scores / weights.sum()) / (weights @ (sizes / (1 + sizes)) / weights.sum())


class QuantileSteps(NamedTuple):
    """A response whose regression is one Newton step on the check loss.

    Attributes:
        sparsity: One over the density of the residuals at the quantile.
    """

    steps: Floats
    sparsity: float


def quantile_steps(residuals: Floats, quantile: float, weights: Floats, n_rows: float) -> QuantileSteps:
    """From which residuals lie above their quantile. The density has Bofinger's (1975) bandwidth."""
    z = ndtri(quantile)
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    width = (4.5 * density**4 / (2 * z**2 + 1) ** 2 / n_rows) ** 0.2
    levels = np.clip(quantile + np.array([-width, 0, width]), 0, 1)
    low, cut, high = quantiles_of(residuals, levels, weights)
    sparsity = float((high - low) / (levels[2] - levels[0]))
    return QuantileSteps(sparsity * (quantile - (residuals <= cut)), sparsity)
