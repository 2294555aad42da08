"""How many rows or clusters an estimate rests on, and the methods, intervals and warnings that follow."""

import contextlib
import io
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import qsocp as qs
from qsocp.inference.levels import Levels
from tests.inference.test_unpenalized import plain, table

pytestmark = pytest.mark.filterwarnings("error")


def infer(X, y, estimator=None, *, groups=None, weights=None, **options):
    fit = (estimator or plain()).fit(X, y, weights, groups=groups)
    return qs.infer(fit, X, y, sample_weight=weights, random_state=0, **options)


@pytest.mark.parametrize("has_clusters", [False, True])
def test_counts_are_satterthwaites_from_the_pseudo_inverse(has_clusters):
    rng = np.random.default_rng(0)
    X, y, weights = rng.normal(size=(300, 2)), rng.normal(size=300), rng.uniform(0.5, 2, 300)
    units = rng.integers(0, 60, 300) if has_clusters else np.arange(300)
    result = infer(X, y, weights=weights, clusters=units if has_clusters else None, n_bootstrap=50)
    pulls = np.linalg.pinv(np.sqrt(weights)[:, None] * np.c_[np.ones(300), X]) * np.sqrt(weights)
    working = ((units[:, None] == units) + np.eye(300)) / 2

    def count(pull):
        parts = np.bincount(units, pull * (working @ pull))
        return parts.sum() ** 2 / np.sum(parts**2)

    counts = np.array([count(pull) for pull in pulls])
    assert_allclose(result.effective_n, counts)
    assert result.wald_test([0, 1, -2]).effective_n == pytest.approx(count(pulls[1] - 2 * pulls[2]))
    assert result.predict([[3, 1]]).effective_n[0] == pytest.approx(count([1, 3, 1] @ pulls))
    freedom = 1 / (1 / np.minimum(counts - 1, result.df_resid) + 1 / 49)
    assert_allclose(result.conf_int()[1] - result.params, stats.t.ppf(0.975, freedom) * result.bse)
    assert_allclose(result.summary().tables[0]["eff. n"], counts, atol=0.05)


def test_one_small_group_among_many_rows_calls_for_the_bootstrap():
    rng = np.random.default_rng(0)
    X, y = np.c_[np.arange(700) < 12, rng.normal(size=700)], rng.normal(size=700)
    result = infer(X, y)
    assert result.method == "bootstrap"
    assert result.effective_n[0] == pytest.approx(12, rel=0.05)
    assert infer(X[:, 1:], y).method == "nid"
    with pytest.warns(UserWarning, match=r"^column 0 rests on only about 12 rows.*method='auto'"):
        infer(X, y, method="nid")


@pytest.mark.parametrize("lambda1", [0, 3])
def test_each_kind_of_weak_design_is_named_and_a_plain_one_is_not(lambda1):
    X, y = table(240)
    X, clusters = X[["a", "b"]], np.arange(240) // 6

    def run(X=X, y=y, quantile=0.5, **options):
        count = {} if lambda1 else {"n_bootstrap": 20}
        return infer(X, y, qs.PenalizedQuantileRegressor(quantile, lambda1=lambda1), **count, **options)

    run(quantile=0.9)
    run(groups=clusters)
    for changes, message in [
        ({"X": X.assign(rare=X.index < 4)}, r"^'rare' rests on only about 4\.\d rows.*Merge rare levels"),
        ({"X": X.assign(b=np.exp(3 * X["b"]))}, "^'b' rests on .* transform a skewed column"),
        ({"quantile": 0.99}, "'a', 'b' rests on .* few rows lie beyond the quantile"),
        ({"X": X.assign(arm=clusters < 3), "groups": clusters}, r"^'arm' rests on only about 3\.\d clusters"),
        ({"X": X.assign(arm=clusters % 2), "groups": np.minimum(clusters, 3)}, "a few large ones outweigh"),
        ({"X": 1 * (X > 0), "y": np.round(y / 2) * 2}, "y has ties.* 'b' moves in steps"),
    ]:
        with pytest.warns(UserWarning, match=message) as caught:
            result = run(**changes)
        assert all(str(warning.message)[1:30] in result.summary() for warning in caught)


def test_fine_rounding_passes_in_a_small_sample_but_not_in_a_large_one():
    rng = np.random.default_rng(0)
    X, y = 1.0 * (rng.random((20_000, 1)) < 0.5), rng.normal(70, 10, 20_000).round()
    infer(X[:100], y[:100], n_bootstrap=20)
    with pytest.warns(UserWarning, match="y has ties"):
        infer(X, y, method="nid")


def test_noise_that_no_residual_shows_gets_no_interval():
    X, y = table()
    with pytest.warns(UserWarning, match="^'lone' rests on one row"):
        result = infer(X.assign(lone=X.index == 5), y, n_bootstrap=20)
    for values in (result.bse, result.pvalues, result.conf_int()[0], result.cov_params()["a"]):
        assert list(values.index[values.isna()]) == ["lone"]
    with pytest.warns(UserWarning, match="no p-value"):
        assert np.isnan(result.wald_test("lone = a").pvalue)
    subjects = X.index // 5
    panel = X[["a", "b"]].assign(subject=pd.Categorical(subjects))
    result = infer(panel, y, plain([0.4, 0.6], joint=True), groups=subjects, n_bootstrap=30)
    assert list(result.bse[0.4].dropna().index) == list(result.equal_slopes(joint=False).index) == ["a", "b"]
    assert "each cluster has a level of its own" in str(result.summary()).lower()


def test_a_tail_that_a_short_panel_cannot_reach_is_warned_of_where_it_biases_a_slope():
    rng, subjects = np.random.default_rng(0), np.repeat(np.arange(200), 3)
    X = pd.DataFrame({"dose": rng.uniform(0, 2, 600), "idle": rng.normal(size=600)})
    X["subject"] = pd.Categorical(subjects)
    noise = rng.normal(size=600)
    infer(X, noise, plain(0.95), groups=subjects, n_bootstrap=10)
    with pytest.warns(UserWarning, match="^the slope of 'dose' is biased"):
        result = infer(X, X["dose"] * noise, plain(0.95), groups=subjects, n_bootstrap=30)
    assert result.conf_int().loc["dose", 1] < stats.norm.ppf(0.95)


def test_a_joint_test_on_even_clusters_is_hotellings():
    rng, clusters = np.random.default_rng(0), np.repeat(np.arange(25), 40)
    X, y = rng.normal(size=(1000, 22)), rng.normal(size=1000)
    result = infer(X, y, qs.PenalizedQuantileRegressor(lambda1=5), groups=clusters)
    names = list(range(15))
    params = result.params[names]
    wald = params @ np.linalg.solve(result.cov_params().loc[names, names], params)
    test = result.wald_test(names)
    assert test.df_denom == pytest.approx(25 - 15, abs=0.5)
    assert test.statistic == pytest.approx(wald * (25 - 15) / (24 * 15), rel=0.03)
    with pytest.warns(UserWarning, match="22 restrictions are too many for these clusters"):
        result.wald_test(list(range(22)))


def test_the_groups_of_a_fit_are_its_clusters_even_after_saving(tmp_path):
    X, y = table()
    patients, weights = np.array([f"patient {row // 4}" for row in range(200)]), 1.0 * (X.index >= 6)
    fit = plain().fit(X, y, weights, groups=patients)
    qs.save(fit, tmp_path / "fit")
    options = {"sample_weight": weights, "n_bootstrap": 20, "random_state": 0}
    ungrouped = plain().fit(X, y, weights)
    expected = qs.infer(ungrouped, X, y, clusters=patients, **options).bse
    for kept in (fit, qs.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert_array_equal(qs.infer(kept, X, y, **options).bse, expected)
    assert b"patient" not in pickle.dumps(fit)
    assert_array_equal(
        qs.infer(fit, X, y, clusters=False, **options).bse, qs.infer(ungrouped, X, y, **options).bse
    )
    with pytest.warns(UserWarning, match="takes the rows as independent"):
        named = qs.infer(fit, X, y, sample_weight=weights, method="nid")
    assert_array_equal(named.bse, qs.infer(ungrouped, X, y, sample_weight=weights, method="nid").bse)
    assert qs.PenalizedQuantileRegressor(tuning="bic", n_lambdas=3).fit(X, y, groups=patients).tuning_


def test_whole_survey_weights_can_be_declared_and_are_otherwise_warned_of():
    X, y = table()
    weights = np.random.default_rng(0).integers(500, 6000, 200)
    expected = infer(X, y, weights=weights / weights.mean(), method="nid")
    declared = infer(X, y, weights=weights, weight_kind="sampling", method="nid")
    assert_allclose(declared.bse, expected.bse, rtol=1e-5)
    assert declared.nobs == 200
    with pytest.warns(UserWarning) as caught:
        infer(X, y, weights=weights, n_bootstrap=20)
    assert re.search(r"about 6\d\.\d times as large.*weight_kind", str(caught[0].message))
    for options, message in [
        ({"weight_kind": "sampling"}, "no effect without sample_weight"),
        ({"weights": weights / 7, "weight_kind": "frequency"}, "needs whole numbers"),
        ({"weights": weights, "weight_kind": "survey"}, "weight_kind must be one of"),
    ]:
        with pytest.raises(ValueError, match=message):
            infer(X, y, **options)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_the_levels_of_a_category_are_found_among_other_dummies(form):
    rng, codes = np.random.default_rng(0), np.arange(120) % 12
    others = rng.random((120, 10)) < 0.3
    dummies = np.insert(codes[:, None] == np.arange(11), 4, False, axis=1)
    levels = Levels.find(form(np.c_[others, dummies, rng.normal(size=120)]))
    assert levels.places.tolist() == [*range(10, 14), *range(15, 22)]
    assert_array_equal(levels.codes, codes)
    assert not Levels.find(form(1.0 * others)).places.size


def test_the_bootstraps_bar_moves():
    X, y = table(2000)
    with contextlib.redirect_stderr(io.StringIO()), pytest.MonkeyPatch.context() as patch:
        steps = []
        patch.setattr("tqdm.std.tqdm.update", lambda bar, count=1: steps.append(count))
        infer(X, y, n_bootstrap=30, progress=True)
    assert sum(steps) == 30 and max(steps) < 10


def test_auto_takes_the_bootstrap_where_a_few_densities_outweigh_the_rest():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 3))
    scales = np.exp(X[:, 1])  # not linear, so the fits at neighbouring quantiles cross
    result = infer(X, X[:, 0] + scales * rng.normal(size=2000))
    assert "nearly cross" in str(result.summary())
    slopes = [plain().fit(X, scales * rng.normal(size=2000)).coef_ for _ in range(60)]
    assert_allclose(result.bse.iloc[1:], np.std(slopes, axis=0), rtol=0.35)


def test_an_intercept_without_an_error_fits_the_debiased_slopes():
    rng = np.random.default_rng(0)
    X = 50 + rng.normal(size=(120, 40))
    y = X[:, 0] + rng.normal(size=120)
    params = qs.infer(qs.PenalizedQuantileRegressor(lambda1=10).fit(X, y), X, y).params.to_numpy()
    assert params[0] + X.mean(axis=0) @ params[1:] == pytest.approx(np.median(y), abs=0.4)
