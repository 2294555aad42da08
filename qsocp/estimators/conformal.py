"""Prediction intervals from two quantile fits, calibrated on rows that neither has seen."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from qsocp.data.frames import collected
from qsocp.data.sample import Sample, read_held_out, read_sample
from qsocp.estimators.wrapped import expect_levels, fit_copy, quantile_parameter
from qsocp.model.checks import Floats, Ints, as_share
from qsocp.selection.folds import as_seed


class Calibration(NamedTuple):
    """All that fitted intervals know."""

    lower: BaseEstimator
    upper: BaseEstimator
    coverage: float
    margin: float
    n_scores: int


class ConformalIntervals(MetaEstimatorMixin, BaseEstimator):
    """Split conformal quantile regression: intervals that cover a new response with a given probability.

    Two copies of the estimator are fitted, at the quantiles `(1 - coverage) / 2` and `(1 + coverage) / 2`. On
    m calibration rows the scores are `max(lower - y, y - upper)`, and both ends then move out by the
    `ceil((m + 1) * coverage)`-th smallest. If new rows are exchangeable with those, they are covered with
    probability at least `coverage`, however wrong the fits are. That is an average, not a promise for each.

    With weights, the margin is the least score that covers `coverage` of the calibration rows' weight plus
    the largest weight given. The covered share of new rows' weight is then at least `coverage` on average,
    provided that rows are independent, get their weights by one rule, and none weighs more than that largest.

    Args:
        estimator: A `PenalizedQuantileRegressor`, a `FunctionalQuantileRegressor`, or any regressor or
            pipeline with one parameter called `quantile`, which is overwritten.
        coverage: The probability, strictly between 0 and 1.
        calibration_size: The share of the rows that `fit` sets aside, unless it is given a calibration set.
        random_state: The seed of that split.

    Attributes:
        lower_: The fit at the lower quantile.
        upper_: The fit at the upper quantile.
        margin_: How far each end moves out. It is negative if the fits were too far apart.
        n_calibration_: The number m of scores.

    Examples:
        >>> import numpy as np
        >>> import qsocp as qs
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(200, 3))
        >>> y = 2 * X[:, 0] + rng.normal(size=200)
        >>> intervals = qs.ConformalIntervals(qs.PenalizedQuantileRegressor(lambda1=1), random_state=0)
        >>> lower, upper = intervals.fit(X, y).predict([[1, 0, 0]])[0]
        >>> print(lower < 2 < upper, intervals.n_calibration_)
        True 50
    """

    def __init__(
        self,
        estimator: Any,
        *,
        coverage: float = 0.9,
        calibration_size: float = 0.25,
        random_state: Any = None,
    ):
        self.estimator = estimator
        self.coverage = coverage
        self.calibration_size = calibration_size
        self.random_state = random_state

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        sample_weight: Any = None,
        groups: Any = None,
        calibration: Any = None,
        X_cal: Any = None,
        y_cal: Any = None,
        sample_weight_cal: Any = None,
    ) -> Self:
        """Fit the two quantiles, and calibrate them.

        Args:
            X: The predictors, as the estimator takes them.
            y: The response.
            sample_weight: A weight for each row, in the fits and in the calibration of the rows set aside.
            groups: A label for each row, such as the patient. Whole labels are set aside and give one score
                each, so the coverage is for a new label. An estimator that cross-validates gets them too.
            calibration: `(X, y)` or `(X, y, sample_weight)` of a calibration set of your own. All the other
                rows are then fitted.
            X_cal: That set's predictors, given apart so that a Pipeline can transform them.
            y_cal: Its response.
            sample_weight_cal: Its weights. Without them its rows count alike.
        """
        coverage = as_share(self.coverage, "coverage")
        name = quantile_parameter(self.estimator)
        sample = read_sample(collected, X, y, sample_weight, groups=groups)
        given = read_held_out(collected, "calibration", calibration, X_cal, y_cal, sample_weight_cal)
        if given is not None and self.calibration_size != 0.25:
            raise ValueError("calibration_size has no effect when fit is given a calibration set")
        train, aside = self._split(sample) if given is None else (None, np.flatnonzero(given.weights))
        source = given or sample
        held_out = source.take(aside)
        needed = _needed_weight(held_out.weights / source.weights.max(), coverage)

        lower, upper = (
            fit_copy(self.estimator, {name: level}, sample, train, is_weighted=sample_weight is not None)
            for level in ((1 - coverage) / 2, (1 + coverage) / 2)
        )
        for fit in (lower, upper):
            expect_levels(fit, source.X)

        # A score is how far a response lies outside its interval, and the margin is a quantile of those.
        ends = _ends(lower, upper, held_out.X)
        scores = np.maximum(ends[:, 0] - held_out.y, held_out.y - ends[:, 1])
        order = np.argsort(scores)
        rank = np.searchsorted(np.cumsum(held_out.weights[order] / source.weights.max()), needed)
        return self._publish(Calibration(lower, upper, coverage, float(scores[order[rank]]), len(scores)))

    def _publish(self, fitted: Calibration) -> Self:
        self.lower_, self.upper_, self._coverage, self.margin_, self.n_calibration_ = fitted
        return self

    @property
    def _fitted(self) -> Calibration:
        return Calibration(self.lower_, self.upper_, self._coverage, self.margin_, self.n_calibration_)

    def predict(self, X: Any) -> Floats:
        """Each row's interval: shape (n, 2), with the lower end first."""
        check_is_fitted(self)
        ends = _ends(self.lower_, self.upper_, collected(X, "X"))
        margins = np.maximum(self.margin_, (ends[:, 0] - ends[:, 1]) / 2)  # at the least, a single point
        return np.sort(ends + np.outer(margins, [-1, 1]), axis=1)

    def score(self, X: Any, y: Any, *, sample_weight: Any = None) -> float:
        """Minus the mean interval score: the width, plus `2 / (1 - coverage)` times any miss."""
        sample = read_sample(collected, X, y, sample_weight)
        lower, upper = self.predict(sample.X).T
        misses = np.maximum(lower - sample.y, 0) + np.maximum(sample.y - upper, 0)
        return -float(np.average(upper - lower + 2 / (1 - self._coverage) * misses, weights=sample.weights))

    def _split(self, sample: Sample) -> tuple[Ints, Ints]:
        """The training rows, and one random row of each label that is set aside. None has weight zero."""
        rows = np.flatnonzero(sample.weights)
        labels = np.unique(sample.units[rows], return_inverse=True)[1]
        rng = check_random_state(as_seed(self.random_state))
        count = int(labels.max()) + 1
        n_aside = math.ceil(as_share(self.calibration_size, "calibration_size") * count)
        if n_aside == count:
            raise ValueError(f"calibration_size={self.calibration_size} leaves no rows to fit")
        is_aside = np.isin(labels, rng.permutation(count)[:n_aside])
        shuffled = rng.permutation(np.flatnonzero(is_aside))
        _, first_of_each = np.unique(labels[shuffled], return_index=True)
        return rows[~is_aside], rows[shuffled[first_of_each]]


def _ends(lower: BaseEstimator, upper: BaseEstimator, X: Any) -> Floats:
    """The two predictions, sorted, since separate fits may cross."""
    return np.sort(np.column_stack([lower.predict(X), upper.predict(X)]), axis=1)


def _needed_weight(shares: Floats, coverage: float) -> float:
    """How much weight the margin must cover, in units of the largest, which a new row may have."""
    needed = (shares.sum() + 1) * coverage * (1 - 1e-11)  # 100 * 0.55 is just above 55 in floating point
    if needed > shares.sum():
        least = math.ceil(round(coverage / (1 - coverage), 6))
        worth = "" if (shares == 1).all() else f", which weigh as much as {shares.sum():.3g} of the heaviest"
        raise ValueError(
            f"coverage={coverage} needs at least {least} calibration rows (or groups), "
            f"but there are {len(shares)}{worth}: set more aside, or ask for less coverage"
        )
    return needed
