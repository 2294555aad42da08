"""Sandwiches and the bootstrap against asymptotic formulas, and what `infer` refuses."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.linear_model import QuantileRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import qsocp as qs
from qsocp.inference import batch
from qsocp.inference.coordinates import Coordinates, Profiled
from tests.estimators.samples import check_loss

METHODS = ["iid", "nid", "kernel", "bootstrap"]


def table(n=200, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"]).assign(site=rng.choice(list("xyz"), n))
    return X, 1 + 2 * X["a"] + (X["site"] == "z") + rng.normal(size=n)


def plain(quantile=0.5, **options):
    return qs.PenalizedQuantileRegressor(quantile, lambda1=0, **options)


def infer(X, y, method, estimator=None, sample_weight=None, **options):
    fit = (estimator or plain()).fit(X, y, sample_weight)
    count = {"n_bootstrap": 300} if method == "bootstrap" else {}
    return qs.infer(fit, X, y, method=method, sample_weight=sample_weight, random_state=0, **count, **options)


@pytest.mark.parametrize("is_broken", [False, True])
@pytest.mark.parametrize("n_levels", [0, 35])
def test_a_batch_has_scikit_learns_optima_and_a_failed_fit_is_solved_again(is_broken, n_levels, monkeypatch):
    if is_broken:
        monkeypatch.setattr(batch, "_MOST_STEPS", 2)
    else:
        monkeypatch.setattr(batch, "_solve_alone", lambda *args: pytest.fail("the batch gave up"))
    rng = np.random.default_rng(0)
    X, y, weights = (
        rng.normal(size=(60, 3)) * [1, 1e4, 1e-3],
        rng.standard_cauchy(60),
        rng.exponential(size=(5, 60)),
    )
    X = np.c_[X[:, 0], np.arange(60)[:, None] % 40 == np.arange(n_levels), X[:, 1:], np.arange(60) // 4 == 2]
    coordinates = Coordinates.of(X)
    assert isinstance(coordinates, Profiled) == bool(n_levels)
    fits = batch.solve_batch(coordinates, y, np.full(60, 0.8), weights, 1e-9)
    for own, found in zip(weights, fits.coefficients, strict=True):
        expected = QuantileRegressor(quantile=0.8, alpha=0, fit_intercept=False).fit(X, y, own).coef_
        assert own @ check_loss(y - X @ found, 0.8) == pytest.approx(own @ check_loss(y - X @ expected, 0.8))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("levels", [[0.7], [0.25, 0.5, 0.75]], ids=["single", "composite"])
def test_errors_approach_the_asymptotic_ones_with_sampling_weights(method, levels):
    rng, levels = np.random.default_rng(0), np.array(levels)
    X, weights = rng.normal(size=(2000, 1)), rng.uniform(0.1, 3, 2000)
    result = infer(X, X[:, 0] + rng.normal(size=2000), method, plain(levels), weights)
    variance = (np.minimum.outer(levels, levels) - np.outer(levels, levels)).sum()
    expected = (
        np.sqrt(variance * weights @ weights) / weights.sum() / stats.norm.pdf(stats.norm.ppf(levels)).sum()
    )
    assert result.bse.iloc[-1] == pytest.approx(expected, rel=0.2)
    assert len(result.params) == len(levels) + 1


@pytest.mark.parametrize("method", METHODS)
def test_whole_weights_are_repeated_rows(method):
    X, y = table()
    counts = np.random.default_rng(1).integers(0, 4, 200)
    rows = np.repeat(np.arange(200), counts)
    X, y = X[["a", "b"]].to_numpy(), y.to_numpy()
    weighted, repeated = (
        infer(X, y, method, sample_weight=counts, weight_kind="frequency"),
        infer(X[rows], y[rows], method),
    )
    assert weighted.nobs == len(rows)
    assert_allclose(weighted.effective_n, repeated.effective_n)
    assert_allclose(weighted.bse, repeated.bse, rtol=0.2 if method == "bootstrap" else 1e-5)


def test_copies_in_a_cluster_add_nothing():
    X, y = table()
    rows = np.repeat(np.arange(200), 4)
    copied = X.iloc[rows].reset_index(drop=True), y.to_numpy()[rows]
    single = infer(X, y, "bootstrap")
    assert_allclose(
        infer(*copied, "bootstrap", clusters=[f"p{row}" for row in rows]).bse, single.bse, rtol=0.15
    )
    assert (infer(*copied, "bootstrap").bse < 0.7 * single.bse).all()


@pytest.mark.parametrize("method", METHODS)
def test_errors_follow_units_and_ignore_how_wild_an_outlier_is(method):
    X, y = table()
    X, y = X[["a", "b"]].to_numpy(), y.to_numpy()
    errors = infer(X, y, method).bse.to_numpy()
    assert_allclose(infer(X * [1e8, 1e-8], 1e-8 * y, method).bse, errors * [1e-8, 1e-16, 1], rtol=1e-3)
    assert_allclose(infer(sp.csr_array(X), y + 1e9, method).bse, errors, rtol=1e-3)
    mild, wild = (infer(X, np.r_[value, y[1:]], method).bse for value in (1e3, 1e9))
    assert_allclose(wild, mild, rtol=1e-3)


def test_auto_says_what_it_chose_and_the_summary_keeps_names_as_text():
    X, y = table(600)
    X = X.rename(columns={"a": "<b>a</b>", "b": "intercept"})
    fit = plain().fit(X, y)
    result = pickle.loads(pickle.dumps(qs.infer(fit, X, y)))
    assert "nid, since" in result.summary()
    assert "&lt;b&gt;a&lt;/b&gt;" in result.summary()._repr_html_()
    assert result.params.index.is_unique
    assert_array_equal(result.params, np.r_[fit.intercept_, fit.coef_])
    assert "rests on fewer than 100" in qs.infer(plain(0.95).fit(X[:99], y[:99]), X[:99], y[:99]).summary()
    assert "in 30 clusters" in qs.infer(fit, X, y, clusters=np.arange(600) // 20, n_bootstrap=9).summary()


def test_a_pipeline_a_saved_fit_free_columns_and_no_intercept(tmp_path):
    X, y = table()
    expected = infer(X, y, "kernel").bse
    qs.save(plain(unpenalized=["b"], scale=True).fit(X, y), tmp_path / "fit")
    assert_allclose(
        qs.infer(qs.load(tmp_path / "fit"), X[X.columns[::-1]], y, method="kernel").bse, expected, rtol=1e-5
    )
    X = X[["a", "b"]]
    scaled = qs.infer(make_pipeline(StandardScaler(), plain()).fit(X, y), X, y, method="kernel")
    by_hand = infer(X.assign(one=1), y, "kernel", plain(fit_intercept=False))
    assert_allclose(scaled.tvalues.iloc[1:], by_hand.tvalues[["a", "b"]], rtol=1e-5)


def test_what_does_not_hold_is_refused_with_the_reason():
    X, y = table()
    fit, lasso = plain().fit(X, y), qs.PenalizedQuantileRegressor(lambda1=5).fit(X, y)
    for call, message in [
        (lambda: qs.infer(lasso, X, y, method="nid"), "does not hold after a penalty"),
        (lambda: qs.infer(lasso, X, y, method="bootstrap"), "does not hold after a penalty"),
        (lambda: qs.infer(fit, X, y, method="nid", clusters=np.arange(200) // 2), "independent rows"),
        (lambda: qs.infer(fit, X, y, method="ker"), "method must be one of"),
        (lambda: qs.infer(fit, X, y, method="nid", columns=["a"]), "columns has no effect"),
        (lambda: qs.infer(fit, X, y, clusters=np.zeros(200)), "at least two"),
        (lambda: qs.infer(fit, X[:100], y[:100]), "not the data of the fit: 100 rows, where the fit had 200"),
        (lambda: qs.infer(fit, X, y + 1e-9 * (y.index == 7)), "not the data of the fit"),
        (lambda: qs.infer(fit, X.assign(b=-X["b"]), y), "not the data of the fit"),
        (lambda: qs.infer(fit, X, y, sample_weight=np.full(200, 2)), "not the data of the fit"),
        (lambda: infer(X.assign(c=X["a"] - X["b"]), y, "nid"), "'c' is collinear with 'a', 'b', so"),
        (lambda: infer(X.assign(c=3.3), y, "bootstrap"), "'c' is constant"),
        (lambda: infer(X, -y, "nid", plain(positive=True)), "a constraint holds the fit away"),
        (lambda: infer(X[["a", "b"]][:3], y[:3], "nid"), "need more than 3 rows"),
        (lambda: infer(X, 2 * X["a"], "bootstrap"), "passes through every row"),
        (lambda: infer(X, 1.0 * (y > 5), "nid"), "too many ties"),
        (lambda: infer(X, y, "nid").equal_slopes(), "joint=True"),
        (lambda: infer(X, y, "nid").conf_int(95), "alpha must lie strictly between"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.warns(qs.ConvergenceWarning):
        cut = plain(solve_options={"max_iter": 1}, solver="ipm").fit(X, y)
    with pytest.raises(ValueError, match="iteration_limit"):
        qs.infer(cut, X, y)


def test_the_plots_draw_the_intervals_and_the_shares():
    (X, y), levels = table(), [0.75, 0.25, 0.5]
    fit = plain(levels, joint=True).fit(X, y)
    result = qs.infer(fit, X, y, method="kernel")
    separate = [infer(X, y, "kernel", plain(level)) for level in levels]
    for given in (result, separate):
        (ax,) = qs.plots.coefficients(given, ["a"], level=0.8)
        assert_allclose(ax.lines[0].get_xydata(), np.c_[sorted(levels), fit.coef_[[1, 2, 0], 0]], atol=1e-4)
        top = result.conf_int(0.2).xs("a", level=1)[1].max()
        assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(top, rel=1e-4)
    new, response = table(seed=1)
    shares = np.mean(response.to_numpy()[:, None] <= fit.predict(new), axis=0)
    assert_allclose(qs.plots.calibration(fit, new, response).lines[-1].get_ydata(), np.sort(shares))
    with pytest.raises(ValueError, match="at least two quantiles"):
        qs.plots.coefficients(separate[0])
    plt.close("all")
