"""Each of these options has the effect that its help describes."""

import doctest
import inspect
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, PredefinedSplit
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

import qsocp as qs
from tests.estimators.samples import GROUPS, curves, linear
from tests.estimators.test_storage import reloaded

P, F = qs.PenalizedQuantileRegressor, qs.FunctionalQuantileRegressor
X, y = linear(41, noise=1)


@pytest.mark.parametrize("kind", [P, F, qs.ConformalIntervals])
def test_help_shows_every_argument_and_an_example_that_runs(kind):
    arguments = kind.__doc__.partition("Attributes:")[0]
    assert [name for name in inspect.signature(kind).parameters if f" {name}: " not in arguments] == []
    failed, tried = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(kind.__doc__, {}, "", "", 0)
    )
    assert tried and not failed


def test_a_misspelt_name_fails_type_checking(tmp_path):
    (script := tmp_path / "script.py").write_text("import qsocp as qs\nqs.tune\nqs.tunne\n")
    options = ["--config-file=", "--follow-imports=skip", f"--cache-dir={tmp_path}"]
    command = [sys.executable, "-m", "mypy", *options, str(script), qs.__file__]
    report = subprocess.run(command, capture_output=True, text=True).stdout
    assert 'no attribute "tunne"' in report and "Found 1 error" in report


def test_positive_binds_penalized_and_free_columns():
    for free in ([], [1]):
        fit = P(lambda1=2, positive=True, unpenalized=free).fit(X, y)
        costs = np.r_[np.where(np.isin(range(12), free), 0, 2), 0, 0, np.full(82, 0.5)]
        best = linprog(costs, A_eq=np.c_[X, np.ones(41), -np.ones(41), np.eye(41), -np.eye(41)], b_eq=y)
        assert fit.solution_.objective == pytest.approx(best.fun, rel=1e-5)
        assert fit.coef_.min() == fit.coef_[1] == 0
    assert P(lambda1=2, positive=[0]).fit(X, y).coef_[1] < -0.5
    assert P(positive=True, tuning="bic", n_lambdas=5).fit(X, y).coef_.min() == 0


@pytest.mark.parametrize("options", [{"unpenalized": range(12)}, {"groups": GROUPS}])
def test_a_lambda_of_zero_is_the_plain_fit(options):
    assert_allclose(
        P(lambda1=0, **options).fit(X, y).coef_, qs.recipes.regression(X, y).solve()["theta"], atol=1e-3
    )


def test_fold_ids_are_a_predefined_split():
    ids = np.arange(41) % 3
    own, expected = (P(lambdas=[1, 4], cv=cv).fit(X, y).tuning_.table for cv in (ids, PredefinedSplit(ids)))
    assert own.equals(expected)
    assert qs.ConformalIntervals(P(lambdas=[1], cv=ids), random_state=0).fit(X, y).n_calibration_ == 11


def test_a_pipeline_transforms_validation_and_calibration_sets():
    (new_X, new_y), scaler = linear(30, seed=1), StandardScaler().fit(50 + X)
    intervals = qs.ConformalIntervals(P(lambda1=1))
    for model, parts in [(P(lambdas=[1, 9]), ("X_val", "y_val")), (intervals, ("X_cal", "y_cal"))]:
        held_out = dict(zip(parts, (scaler.transform(50 + new_X), new_y), strict=True))
        expected = clone(model).fit(scaler.transform(50 + X), y, **held_out).predict(held_out[parts[0]])
        with sklearn.config_context(enable_metadata_routing=True):
            last = model.set_fit_request(**dict.fromkeys(parts, True))
            pipeline = Pipeline([("scale", StandardScaler()), ("model", last)], transform_input=[parts[0]])
            pipeline.fit(50 + X, y, **held_out | {parts[0]: 50 + new_X})
        assert_allclose(pipeline.predict(50 + new_X), expected)


@pytest.mark.parametrize("routing", [False, True])
def test_intervals_hand_groups_to_a_pipelines_folds(routing):
    pipeline = make_pipeline(StandardScaler(), P(lambdas=[1], cv=GroupKFold(2)))
    with sklearn.config_context(enable_metadata_routing=routing):
        fit = qs.ConformalIntervals(pipeline, coverage=0.7, random_state=0).fit(
            X, y, groups=np.arange(41) // 2
        )
    assert fit.n_calibration_ == 6


def test_weighted_intervals_cover_their_share_of_the_weight():
    (new_X, new_y), weights = linear(60, seed=1, noise=1), 1.0 + np.arange(60) % 4
    model = qs.ConformalIntervals(P(lambda1=1), coverage=0.8)
    model.fit(X, y, sample_weight=weights[:41], X_cal=new_X, y_cal=new_y, sample_weight_cal=weights)
    lower, upper = model.predict(new_X).T
    misses = np.maximum(lower - new_y, new_y - upper)
    assert weights[misses < -1e-9].sum() < 0.8 * (weights.sum() + 4) <= weights[misses < 1e-9].sum()
    assert_allclose(model.upper_.coef_, P(0.9, lambda1=1).fit(X, y, weights[:41]).coef_)


def test_columns_of_very_different_spread_are_named(recwarn):
    loud, options = X * np.r_[1, 1, 1, 1e5, np.ones(8)], {"lambdas": [1], "tuning": "bic"}
    P(**options).fit(np.c_[20 * X, np.arange(41) == 0], y)
    P(scale=True, **options).fit(loud, y)
    P(lambda1=1).fit(loud, y)
    assert not recwarn.list
    with pytest.warns(UserWarning, match=r"wide ones \(3\).*scale=True"):
        P(**options).fit(loud, y)


def test_size_counts_rows_for_groups_but_not_for_the_paper():
    options = {"lambdas": [0.3], "tuning": "bic", "penalty": "group_lasso", "reweight": None, "scale": False}
    paper, default, both = (
        F(**options, **more).fit(*curves(41))
        for more in ({"preset": "paper"}, {}, {"size": ["nonzero", "interpolated"]})
    )
    table = both.tuning_.table
    assert paper.tuning_.table["size"][0] == table["size"][0] == np.count_nonzero(paper.coef_)
    assert default.tuning_.table["size"][0] == table["size_interpolated"][0] < table["size"][0]
    assert "interpolated" in qs.plots.tuning(both.chosen_by("bic_interpolated")).get_ylabel()


@pytest.mark.filterwarnings("ignore:.*is lowest at")
@pytest.mark.parametrize(
    ("options", "choices"),
    [
        ({"cv": 2, "reweight": "adaptive"}, ["one_se", "bic"]),
        (
            {"tuning": "aic", "groups": GROUPS, "size": ["interpolated", "nonzero"]},
            ["bic_nonzero", "aic_nonzero"],
        ),
        ({"tuning": "bic", "groups": GROUPS, "penalty": "group_lasso"}, ["gic"]),
    ],
)
def test_a_refit_makes_the_choice_of_chosen_by(options, choices):
    model = P(n_lambdas=12, random_state=0, **options).fit(X, y)
    for choice in choices:
        other = model.chosen_by(choice)
        refit = clone(other).fit(X, y)
        assert_allclose(refit.coef_, other.coef_, atol=5e-3)
        own, again = (fit.tuning_.table[fit.tuning_.criteria[0]][fit.tuning_.index] for fit in (other, refit))
        assert again == pytest.approx(own, abs=5e-3)


@pytest.mark.parametrize("options", [{"groups": GROUPS}, {"reweight": "adaptive"}, {"reweight": "mcp"}])
def test_own_lambdas_give_each_quantile_its_own_fit(options):
    joint = P([0.7, 0.3], lambda1=[1, 3], joint=True, **options).fit(X, y)
    alone = [P(level, lambda1=value, **options).fit(X, y) for level, value in [(0.7, 1), (0.3, 3)]]
    assert joint.solution_.objective == pytest.approx(sum(fit.solution_.objective for fit in alone), rel=1e-4)


def test_quantiles_are_tuned_alone_and_then_kept_in_order(tmp_path):
    options = {"lambdas": [4, 0.5], "tuning": "aic", "reweight": "adaptive"}
    fit = P([0.4, 0.5], joint=True, non_crossing=True, lambda_per_quantile=True, **options).fit(X, y)
    assert fit.lambda1_.tolist() == [P(level, **options).fit(X, y).lambda1_ for level in (0.4, 0.5)]
    assert fit.solution_.status == "optimal" and np.diff(fit.predict(X)).min() > -1e-6
    assert reloaded(fit, tmp_path).summary() == fit.summary() and "tau=0.5: lambda1" in fit.summary()
    for call in (lambda: fit.chosen_by("bic"), lambda: qs.plots.path(fit)):
        with pytest.raises(ValueError, match=r"tuning_\["):
            call()


def test_an_estimator_adds_one_scaled_copy_to_the_memory_of_its_solve():
    tall, response = linear(100_000, 5)
    peaks = []
    for work in (
        lambda: qs.recipes.lasso(tall, response, lambda1=5).solve(),
        lambda: P(lambda1=5, scale=True).fit(tall, response),
    ):
        tracemalloc.start()
        work()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 1.15 * tall.nbytes


def test_a_tall_fit_takes_under_five_times_its_data():
    tall, response = linear(500_000, 5)
    tracemalloc.start()
    P(lambda1=5, scale=True).fit(tall, response)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * (tall.nbytes + response.nbytes)
