from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.linear_model import QuantileRegressor
from sklearn.model_selection import GroupKFold, KFold

import qsocp as qs
from qsocp.estimators.model import Fit
from qsocp.selection.folds import make_folds
from qsocp.selection.parallel import run_tasks
from tests.estimators.samples import GROUPS, builder, check_loss, curves, linear

Regressor = qs.PenalizedQuantileRegressor


def test_cross_validation_matches_a_loop_over_scikit_learn_with_weights():
    X, y = linear(60, 6)
    weights = np.random.default_rng(1).uniform(0.5, 2, 60) * (np.arange(60) % 7 > 0)
    model = Regressor(0.3, lambdas=[1, 9, 3], cv=KFold(3)).fit(X, y, weights)
    table = model.tuning_.table
    assert table["lambda"].tolist() == [9, 3, 1]
    for value, score in zip(table["lambda"], table["cv"], strict=True):
        losses = np.empty(60)
        for train, test in KFold(3).split(X):
            peer = QuantileRegressor(quantile=0.3, alpha=value / weights.sum())
            losses[test] = check_loss(
                y[test] - peer.fit(X[train], y[train], weights[train]).predict(X[test]), 0.3
            )
        assert score == pytest.approx(np.average(losses, weights=weights), rel=1e-3)
    assert model.lambda1_ == table["lambda"][table["cv"].idxmin()]


@pytest.mark.parametrize(("penalty", "factor"), [("sparse_group_lasso", 5), ("lasso", 5), ("group_lasso", 1)])
def test_one_path_gives_every_criterion_by_its_formula(penalty, factor):
    (X, y), (new_X, new_y), levels = linear(), linear(50, seed=1), np.array([0.25, 0.75])
    criteria = ["validation", "gic", "gic_validation", "aic", "bic"]
    model = Regressor(levels, penalty=penalty, groups=GROUPS, tuning=criteria, n_lambdas=10)
    model.fit(X, y, validation=(new_X, new_y))
    phi = factor * np.log(np.log(80)) * np.log(np.log(12)) / 800
    for criterion in criteria:
        fit = model.chosen_by(criterion)
        train = check_loss(y[:, None] - fit.predict(X), levels).mean(axis=0)
        held_out = check_loss(new_y[:, None] - fit.predict(new_X), levels).mean(axis=0)
        on_fit = np.sum(np.abs(y[:, None] - fit.predict(X)) < 1e-4)  # one for each intercept among them
        size = np.count_nonzero(fit.coef_) if penalty == "lasso" else on_fit - 1
        expected = {
            "validation": held_out.mean(),
            "gic": np.log(train).mean() + phi * size,
            "gic_validation": np.log(held_out).mean() + phi * size,
            "aic": np.log(train).mean() + size / 80,
            "bic": np.log(train).mean() + size * np.log(80) / 160,
        }
        assert model.tuning_.table[criterion].min() == pytest.approx(expected[criterion])
    assert model.tuning_.criteria[0] == "validation"
    with pytest.raises(ValueError, match="got 'cv'"):
        model.chosen_by("cv")


def test_phi_prices_coefficients_and_the_criteria_stop_short_of_interpolation():
    X, y = linear(40, 100)
    cheap, dear = (Regressor(tuning="gic", phi=phi, n_lambdas=15).fit(X, y) for phi in (1e-6, 10))
    assert 3 < np.count_nonzero(cheap.coef_) <= 20
    assert np.isinf(cheap.tuning_.table["gic"].iloc[-1])
    assert dear.selected_ == []


def test_integer_weights_are_repeated_rows_for_the_criteria():
    X, y = linear(41)
    counts = np.random.default_rng(0).integers(0, 4, 41)
    model = Regressor(tuning="bic", lambdas=[20, 10, 6])
    weighted = model.fit(X, y, counts).tuning_.table
    repeated = model.fit(X.repeat(counts, axis=0), y.repeat(counts)).tuning_.table
    assert_allclose(weighted[["bic", "gic", "size"]], repeated[["bic", "gic", "size"]], atol=1e-4)


def test_the_one_standard_error_rule():
    X, y = linear(noise=1)
    model = Regressor(rule="one_se", n_lambdas=15, random_state=0).fit(X, y)
    table = model.tuning_.table
    folds = table.filter(like="fold_")
    assert_allclose(table["cv_se"], folds.std(axis=1) / np.sqrt(5))
    best = table.loc[table["cv"].idxmin()]
    assert model.lambda1_ == table["lambda"][table["cv"] <= best["cv"] + best["cv_se"]].max() > best["lambda"]


def test_the_one_percent_rule_takes_the_near_end_of_a_flat_valley():
    tuned = qs.FunctionalQuantileRegressor(penalty="sparse_group_lasso", cv=2, random_state=0).fit(*curves())
    assert (tuned.pilot_tuning_.rule, tuned.tuning_.rule) == ("best", "one_percent")

    def choice(criterion, scores):
        table = pd.DataFrame({"setting": 0, criterion: scores})
        return replace(tuned.tuning_, table=table, criteria=(criterion,)).index

    valley = np.array([4, 1.025, 1.015, 1.009, 1.002, 1, 1.1])
    assert choice("cv", valley) == choice("gic", np.log(valley)) == 3
    assert choice("cv", valley + 1e9) == 1  # an outlier does not make the empty model near enough


def test_both_lambdas_are_tuned_over_ratios():
    model = Regressor(groups=GROUPS, ratio=[5, 0.1], tuning="bic", n_lambdas=8).fit(*linear())
    table = model.tuning_.table
    assert set(table["ratio"]) == {0.1, 5}
    best = table.loc[table["bic"].idxmin()]
    assert (model.lambda1_, model.lambda2_) == (best["ratio"] * best["lambda"], best["lambda"])


def test_ridge_is_tuned_from_a_nearly_empty_fit_to_its_best():
    (X, y), held_out = linear(40, 30, noise=2), linear(200, 30, seed=1, noise=2)
    model = Regressor(penalty="ridge", n_lambdas=10).fit(X, y, validation=held_out)
    by_hand = Regressor(penalty="ridge", lambdas=np.geomspace(1e-3, 1e5, 20)).fit(X, y, validation=held_out)
    assert np.abs(model.tuning_.solutions[0]["theta"]).max() < 0.01
    assert model.score(*held_out) == pytest.approx(by_hand.score(*held_out), abs=0.01)


def test_any_model_of_the_language_is_tuned():
    rng = np.random.default_rng(0)
    X, truth = rng.normal(size=(50, 20)), np.repeat([0.0, 1.0], 10)
    y = X @ truth + 0.3 * rng.normal(size=50)
    build = builder(X, y, lambda theta, lag: qs.l1(theta[lag:] - theta[:-lag]))
    search = qs.tune(
        build, y, criterion="bic", size="interpolated", settings=[{"lag": 9}, {"lag": 1}], n_values=10
    )
    assert search.setting == {"lag": 1}
    assert_allclose(search.solution["theta"], truth, atol=0.15)
    assert search.problem.solve().objective == pytest.approx(search.solution.objective, rel=1e-5)
    counted = qs.tune(builder(X, y), y, criterion="aic", values=[1e3], size=lambda solution: 7)
    assert counted.table["size"].tolist() == [7]


def test_groups_stay_in_one_fold_and_rows_of_no_weight_in_none():
    y, weights, patients = np.zeros(30), np.arange(30) % 10 * 1.0, np.repeat(list("abcdefghij"), 3)
    for cv in (3, GroupKFold(3)):
        folds = make_folds(cv, y, weights, patients, 0)
        assert all(not set(patients[train]) & set(patients[test]) for train, test in folds)
        assert_array_equal(np.sort(np.concatenate([test for _, test in folds])), np.flatnonzero(weights))
    with pytest.raises(ValueError, match="splits one of the groups"):
        make_folds([(np.arange(4), np.arange(4, 30))], y, weights, patients, 0)
    with pytest.raises(ValueError, match="trains on row 3 and holds it out"):
        make_folds([(np.arange(4), np.arange(3, 30))], y, weights, None, 0)


@pytest.mark.parametrize("options", [{"reweight": None, "lambdas": [1, 0.1]}, {"lambdas": [0.1]}])
def test_held_out_rows_do_not_touch_a_folds_scales_or_adaptive_weights(options, monkeypatch):
    data, y = curves(60)
    train, test, fits, predict = np.arange(40), np.arange(40, 60), [], Fit.predict

    def spy(fit, solution, rows):
        if len(fit.rows) == 40:
            fits[-1].append(fit.unpack(solution).theta)
        return predict(fit, solution, rows)

    monkeypatch.setattr(Fit, "predict", spy)
    factor = np.where(np.arange(60) < 40, 1, 7.0)
    changed = qs.FunctionalData(
        data.curves | {"idle": data.curves["idle"] * factor[:, None]}, data.scalars, grids=data.grids
    )
    for arguments in [(data, y), (changed, y * factor)]:
        fits.append([])
        qs.FunctionalQuantileRegressor(cv=[(train, test)], **options).fit(*arguments)
    assert len(fits[0]) == 2 and np.any(fits[0][1])
    assert_allclose(fits[0], fits[1], atol=1e-12)


def test_the_seed_decides_the_result_and_the_workers_do_not(capsys):
    X, y = linear(50)

    def table(seed, **options):
        return Regressor(n_lambdas=5, cv=3, random_state=seed, **options).fit(X, y).tuning_.table

    alone = table(0)
    assert capsys.readouterr().err == ""
    assert_frame_equal(table(0, n_jobs=2, progress=True), alone, check_exact=True)
    assert "tuning" in capsys.readouterr().err
    assert not table(1).equals(alone)


def test_ctrl_c_cancels_the_tasks_that_are_left():
    started = []

    def task(number):
        started.append(number)
        if number == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_tasks(task, [(number,) for number in range(10)], n_jobs=1)
    assert started == [0, 1, 2, 3]


def test_a_wrong_build_is_explained():
    X, y = linear()
    with pytest.raises(TypeError, match=r"build must return \(problem, predict\)"):
        qs.tune(lambda rows, lam: builder(X, y)(rows, lam)[0], y)
    with pytest.raises(ValueError, match=r"predict returned shape \(80,\) for 80 rows and 2 quantiles"):
        qs.tune(builder(X, y), y, quantile=[0.2, 0.8])
