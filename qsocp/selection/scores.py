"""The losses and information criteria that fits are compared by."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qsocp.model import outliers
from qsocp.model.checks import Floats, Ints

CRITERIA = ("cv", "validation", "gic", "gic_validation", "aic", "bic")
CONVERGED = ("optimal", "local")  # the statuses of a finished solve; SCAD and MCP end as "local"


def check_choice(value: Any, choices: tuple, name: str) -> None:
    if not isinstance(value, str | bool | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_losses(residuals: Floats, quantiles: Floats) -> Floats:
    """`rho_k(r_ik)` for residuals of shape (n, K)."""
    return residuals * (quantiles - (residuals < 0))


def score_covariance(first: Floats, second: Floats) -> Floats:
    """That of the check loss's slopes at one residual, between two sets of levels: min(s, t) - s t."""
    return np.minimum.outer(first, second) - np.outer(first, second)


def score_deviation(levels: Floats, shares: Floats) -> float:
    """The standard deviation of a composite loss's slope at one residual."""
    return float(np.sqrt(shares @ score_covariance(levels, levels) @ shares))


def weighted_quantile(values: Floats, level: Any, weights: Floats) -> Any:
    """A minimizer of the weighted check loss."""
    own = None if weights.min() == weights.max() else weights  # without weights numpy need not sort
    return np.quantile(values, level, weights=own, method="inverted_cdf")


def typical_size(values: Floats, weights: Floats) -> float:
    """The mean absolute value with its top tenth clipped, so that outliers do not set it; 0 of none."""
    if not values.size:
        return 0.0
    sizes = np.abs(values)
    cap = weighted_quantile(sizes, 0.9, weights)
    return float(np.average(np.minimum(sizes, cap) if cap > 0 else sizes, weights=weights))


def row_counts(weights: Floats) -> Floats:
    """How many rows each stands for: its weight if all are whole numbers, and otherwise 1."""
    return weights if (weights == np.round(weights)).all() else np.ones(len(weights))


def paper_rate(n_rows: float, n_coefficients: int) -> float:
    """The paper's `p_n = log(log n) log(log p) / (10 n)`. Below 3 the double logarithm is not positive."""
    return float(np.log(np.log(max(n_rows, 3))) * np.log(np.log(max(n_coefficients, 3))) / (10 * n_rows))


@dataclass(frozen=True)
class Response:
    """The response, with the weights of its rows and of its quantiles."""

    y: Floats
    weights: Floats
    quantiles: Floats
    quantile_weights: Floats

    def as_columns(self, predictions: Any, rows: Ints) -> Floats:
        """What a user's `predict` gave, with a column for each quantile."""
        predictions = np.asarray(predictions, dtype=float)
        shape = (len(rows), self.quantiles.size)
        if predictions.shape != shape and (predictions.shape, shape[1]) != (shape[:1], 1):
            raise ValueError(
                f"predict returned shape {predictions.shape} for {shape[0]} rows and {shape[1]} quantiles"
            )
        return predictions.reshape(shape)

    def losses(self, residuals: Floats, rows: Ints) -> Floats:
        """The mean check loss of each quantile."""
        return np.average(check_losses(residuals, self.quantiles), axis=0, weights=self.weights[rows])

    def mean(self, by_quantile: Floats) -> float:
        return float(np.average(by_quantile, weights=self.quantile_weights))

    def spread(self, rows: Ints) -> float:
        """The typical distance from the median; positive even for a constant response."""
        y, weights = self.y[rows], self.weights[rows]
        distances = np.abs(y - weighted_quantile(y, 0.5, weights))
        # More than a tenth may be missing-value codes.
        limit = outliers.OUTLYING * outliers.typical_size(distances)
        return typical_size(np.minimum(distances, limit), weights) or abs(y[0]) or 1.0

    def count(self, rows: Ints) -> float:
        """The n of the information criteria."""
        return float(row_counts(self.weights[rows]).sum())
