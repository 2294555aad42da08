import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import qsocp as qs


def sample(n, rng, p=25):
    X = rng.uniform(size=(n, p))
    return X, 3 * X[:, 0] + (0.1 + 2 * X[:, 1]) * rng.standard_t(3, n)


def intervals(lambda1=0.01, **options):
    return qs.ConformalIntervals(
        qs.PenalizedQuantileRegressor(lambda1=lambda1), **{"random_state": 0} | options
    )


def covered(ends, y):
    return np.mean((ends[:, 0] <= y) & (y <= ends[:, 1]))


X, y = sample(120, np.random.default_rng(0), p=4)


def test_calibration_gives_the_coverage_that_overfitted_quantiles_lack():
    """With 19 scores the coverage is exactly 16/20 on average; its standard error over 100 fits is 0.009."""
    rng, rates = np.random.default_rng(0), []
    for _ in range(100):
        model = intervals(coverage=0.8).fit(*sample(76, rng))
        new_X, new_y = sample(1000, rng)
        plain = np.column_stack([model.lower_.predict(new_X), model.upper_.predict(new_X)])
        rates.append([covered(model.predict(new_X), new_y), covered(plain, new_y)])
    calibrated, plain = np.mean(rates, axis=0)
    assert model.n_calibration_ == 19
    assert calibrated == pytest.approx(0.8, abs=0.027)
    assert plain < 0.6


@pytest.mark.parametrize(("coverage", "count", "rank"), [(0.9, 9, 9), (0.9, 40, 37), (0.55, 99, 55)])
def test_the_margin_is_the_right_order_statistic(coverage, count, rank):
    held_X, held_y = sample(count, np.random.default_rng(1), p=4)
    model = intervals(coverage=coverage).fit(X, y, calibration=(held_X, held_y))
    assert covered(model.predict(held_X) + np.array([-1e-9, 1e-9]), held_y) * count == pytest.approx(rank)
    alone = qs.PenalizedQuantileRegressor((1 + coverage) / 2, lambda1=0.01).fit(X, y)
    assert model.upper_.coef_ == pytest.approx(alone.coef_)


def test_intervals_are_wider_where_the_noise_is():
    model = intervals().fit(*sample(600, np.random.default_rng(0), p=2))
    quiet, noisy = np.diff(model.predict([[0.5, 0.1], [0.5, 0.9]])).ravel()
    assert noisy > 2 * quiet


def test_ends_never_cross():
    model = intervals().fit(X, y, calibration=(X, 3 * X[:, 0]))  # no noise, so the fits are too far apart
    assert model.margin_ < 0
    assert (np.diff(model.predict(np.random.default_rng(0).normal(size=(500, 4)))) >= 0).all()


def test_curves_are_covered():
    train, test = (qs.datasets.make_simulation(n, n_points=16, random_state=n) for n in (400, 2000))
    estimator = qs.FunctionalQuantileRegressor(lambda1=0.01, lambda2=0.02)
    model = qs.ConformalIntervals(estimator, calibration_size=0.5, random_state=0)
    model.fit(qs.FunctionalData(train.curves, train.scalars), train.y)
    ends = model.predict(qs.FunctionalData(test.curves, test.scalars))
    assert model.n_calibration_ == 200
    assert covered(ends, test.y) == pytest.approx(0.9, abs=0.066)  # three standard errors


def test_groups_are_set_aside_whole_and_stay_whole_in_the_folds():
    patients, seen = np.arange(120) // 3, []

    class Spy(qs.PenalizedQuantileRegressor):
        def fit(self, X, y, groups=None):
            seen.append(groups)
            return super().fit(X, y, groups=groups)

    model = qs.ConformalIntervals(Spy(lambdas=[1, 0.1], cv=2), random_state=0).fit(X, y, groups=patients)
    assert model.n_calibration_ == 10
    assert np.unique(seen[0], return_counts=True)[1].tolist() == [3] * 30
    assert intervals().fit(X, y, groups=patients).n_calibration_ == 10


def test_it_is_a_scikit_learn_estimator():
    model = intervals().fit(X, y)
    ends = model.predict(X)
    assert np.array_equal(pickle.loads(pickle.dumps(model)).predict(X), ends)
    assert np.array_equal(clone(model).fit(X, y).predict(X), ends)
    assert not np.array_equal(intervals(random_state=1).fit(X, y).predict(X), ends)
    for table in (pd.DataFrame(X, index=np.arange(120)[::-1]), sp.coo_array(X), X.tolist()):
        assert intervals().fit(table, pd.Series(y)).predict(table) == pytest.approx(ends, abs=1e-3)
    misses = np.abs(y - y.clip(*ends.T))
    assert model.score(X, y) == pytest.approx(-np.mean(np.diff(ends).ravel() + 20 * misses))
    search = GridSearchCV(intervals(), {"estimator__lambda1": [1e3, 0.01]}, cv=2).fit(X, y + 30 * X[:, 2])
    assert search.best_params_ == {"estimator__lambda1": 0.01}
    piped = qs.ConformalIntervals(make_pipeline(StandardScaler(), model.estimator)).fit(X, y)
    assert piped.upper_[-1].quantile == 0.95
    with pytest.raises(NotFittedError):
        intervals().predict(X)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: intervals(coverage=90).fit(X, y), "coverage must lie strictly between 0 and 1, got 90"),
        (lambda: intervals(coverage=0.99).fit(X, y), "at least 99 calibration rows .* there are 30"),
        (lambda: intervals(calibration_size=0.999).fit(X, y), "no rows to fit"),
        (lambda: intervals(calibration_size=0.5).fit(X, y, calibration=(X, y)), "no effect"),
        (lambda: intervals().fit(X, y[1:]), "119 entries, but X has 120 rows"),
        (lambda: intervals().fit(X, y, calibration=(X, y * np.nan)), "calibration y must not hold NaN"),
        (lambda: intervals().fit(X, y, calibration=X), r"\(X, y\)"),
        (lambda: qs.ConformalIntervals(StandardScaler()).fit(X, y), "called 'quantile'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
