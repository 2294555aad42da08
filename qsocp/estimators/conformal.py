"""Prediction intervals from two quantile fits, calibrated on rows that neither has seen."""

import math
from numbers import Real
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.utils import _safe_indexing, check_random_state
from sklearn.utils.validation import check_is_fitted

from qsocp.model.checks import Floats, Ints, as_groups, as_vector


class ConformalIntervals(MetaEstimatorMixin, BaseEstimator):
    """Split conformal quantile regression: intervals that cover a new response with a given probability.

    Two copies of the estimator are fitted, at the quantiles `(1 - coverage) / 2` and `(1 + coverage) / 2`. On
    m calibration rows the scores are `max(lower - y, y - upper)`, and both ends then move out by the
    `ceil((m + 1) * coverage)`-th smallest. If new rows are exchangeable with those, they are covered with
    probability at least `coverage`, however wrong the fits are. That is an average, not a promise for each.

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

    def fit(self, X: Any, y: Any, *, groups: Any = None, calibration: Any = None) -> Self:
        """Fit the two quantiles, and calibrate them.

        Args:
            X: The predictors, as the estimator takes them.
            y: The response.
            groups: A label for each row, such as the patient. Whole labels are set aside and give one score
                each, so the coverage is for a new label. An estimator that cross-validates gets them too.
            calibration: `(X, y)` of a calibration set of your own. All the other rows are then fitted.
        """
        coverage, y = _as_share(self.coverage, "coverage"), _as_response(X, y, "")
        name = _quantile_parameter(self.estimator)
        labels = np.arange(len(y)) if groups is None else as_groups(groups, len(y))[0]
        if calibration is None:
            train, held_out = self._split(labels)
            X = X.tocsr() if sp.issparse(X) else X
            calibration = _safe_indexing(X, held_out), y[held_out]
            X, y, labels = _safe_indexing(X, train), y[train], labels[train]
        elif not isinstance(calibration, tuple | list) or len(calibration) != 2:
            raise ValueError("calibration must be (X, y)")
        elif self.calibration_size != 0.25:
            raise ValueError("calibration_size has no effect when fit is given a calibration set")
        held_X, held_y = calibration[0], _as_response(calibration[0], calibration[1], "the calibration ")
        rank = _rank(len(held_y), coverage)

        options = {"groups": labels} if groups is not None and _cross_validates(self.estimator) else {}
        lower, upper = (
            clone(self.estimator).set_params(**{name: level}).fit(X, y, **options)
            for level in ((1 - coverage) / 2, (1 + coverage) / 2)
        )
        ends = _ends(lower, upper, held_X)
        scores = np.maximum(ends[:, 0] - held_y, held_y - ends[:, 1])
        self.lower_, self.upper_, self._coverage = lower, upper, coverage
        self.margin_, self.n_calibration_ = float(np.sort(scores)[rank - 1]), len(scores)
        return self

    def predict(self, X: Any) -> Floats:
        """Each row's interval: shape (n, 2), with the lower end first."""
        check_is_fitted(self)
        ends = _ends(self.lower_, self.upper_, X)
        margins = np.maximum(self.margin_, (ends[:, 0] - ends[:, 1]) / 2)  # at the least, a single point
        return np.sort(ends + np.outer(margins, [-1, 1]), axis=1)

    def score(self, X: Any, y: Any) -> float:
        """Minus the mean interval score: the width, plus `2 / (1 - coverage)` times any miss."""
        y, (lower, upper) = _as_response(X, y, ""), self.predict(X).T
        misses = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
        return -float(np.mean(upper - lower + 2 / (1 - self._coverage) * misses))

    def _split(self, labels: Ints) -> tuple[Ints, Ints]:
        """The training rows, and one random row of each label that is set aside."""
        rng, count = check_random_state(self.random_state), int(labels.max()) + 1
        n_aside = math.ceil(_as_share(self.calibration_size, "calibration_size") * count)
        if n_aside == count:
            raise ValueError(f"calibration_size={self.calibration_size} leaves no rows to fit")
        is_aside = np.isin(labels, rng.permutation(count)[:n_aside])
        shuffled = rng.permutation(np.flatnonzero(is_aside))
        return np.flatnonzero(~is_aside), shuffled[np.unique(labels[shuffled], return_index=True)[1]]


def _ends(lower: Any, upper: Any, X: Any) -> Floats:
    """The two predictions, sorted, since separate fits may cross."""
    return np.sort(np.column_stack([lower.predict(X), upper.predict(X)]), axis=1)


def _rank(count: int, coverage: float) -> int:
    rank = math.ceil(round((count + 1) * coverage, 9))  # 100 * 0.55 is just above 55 in floating point
    if rank > count:
        needed = math.ceil(round(coverage / (1 - coverage), 6))
        raise ValueError(
            f"coverage={coverage} needs at least {needed} calibration rows (or groups), "
            f"but there are {count}: set more aside, or ask for less coverage"
        )
    return rank


def _quantile_parameter(estimator: Any) -> str:
    parameters = estimator.get_params() if hasattr(estimator, "get_params") else {}
    names = [
        name
        for name, value in parameters.items()
        if name.rpartition("__")[2] == "quantile" and not hasattr(value, "fit")
    ]
    if len(names) != 1:
        raise ValueError(
            f"estimator must have one parameter called 'quantile', but {estimator!r} has {names}"
        )
    return names[0]


def _cross_validates(estimator: Any) -> bool:
    """Whether it is one of this package's estimators and will make folds; if not, it refuses `groups`."""
    is_tuned = all(getattr(estimator, name, 0) is None for name in ("lambda1", "lambda2"))
    return is_tuned and bool({"auto", "cv"} & set(np.atleast_1d(getattr(estimator, "tuning", ()))))


def _as_share(value: Any, name: str) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {value!r}")
    return float(value)


def _as_response(X: Any, y: Any, prefix: str) -> Floats:
    values, n_rows = np.atleast_1d(as_vector(y, f"{prefix}y")), X.shape[0] if hasattr(X, "shape") else len(X)
    if len(values) != n_rows:
        raise ValueError(f"{prefix}y has {len(values)} entries, but {prefix}X has {n_rows} rows")
    if n_rows == 0:
        raise ValueError(f"{prefix}X has no rows")
    return values
