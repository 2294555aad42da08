import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import DataConversionWarning
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import d2_pinball_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import qsocp as qs
from tests.estimators.samples import GROUPS, check_loss, linear

Regressor = qs.PenalizedQuantileRegressor


@parametrize_with_checks([Regressor(n_lambdas=4, min_ratio=0.01)])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize("quantile", [0.3, [0.8, 0.2, 0.5]])
@pytest.mark.parametrize(
    ("penalty", "lambda1", "lambda2"),
    [
        ("lasso", 3, 0),
        ("group_lasso", 0, 6),
        ("sparse_group_lasso", 2, 5),
        ("ridge", 0, 2),
        ("elastic_net", 2, 1),
    ],
)
def test_the_objective_is_the_documented_one(quantile, penalty, lambda1, lambda2):
    X, y = linear(40)
    weights = np.random.default_rng(1).uniform(0.5, 2, 40)
    model = Regressor(
        quantile, penalty=penalty, lambda1=lambda1, lambda2=lambda2, groups=GROUPS, unpenalized=[11]
    )
    model.fit(X, y, weights)

    b, a = cp.Variable(12), cp.Variable(np.size(quantile))
    residuals = [(level, y - a[k] - X @ b) for k, level in enumerate(np.atleast_1d(quantile))]
    norms = sum(cp.norm(b[start : min(start + 3, 11)]) for start in range(0, 12, 3))
    objective = sum(weights @ cp.maximum(level * r, (level - 1) * r) for level, r in residuals)
    objective += lambda1 * cp.norm1(b[:11]) + lambda2 * (
        norms if "group" in penalty else cp.sum_squares(b[:11])
    )
    best = cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL")
    b.value, a.value = model.coef_, np.atleast_1d(model.intercept_)
    assert objective.value == pytest.approx(best, rel=2e-6)
    assert_allclose(model.predict(X), np.add.outer(X @ model.coef_, model.intercept_), atol=1e-12)


def test_the_lasso_and_the_score_match_scikit_learn():
    X, y = linear(61)
    ours = Regressor(0.7, lambda1=3.05, fit_intercept=False).fit(X, y)
    theirs = QuantileRegressor(quantile=0.7, alpha=3.05 / 61, fit_intercept=False).fit(X, y)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-4)
    assert ours.intercept_ == 0
    weights = np.arange(61) % 3
    expected = d2_pinball_score(y.repeat(weights), ours.predict(X).repeat(weights), alpha=0.7)
    assert ours.score(X, y, weights) == pytest.approx(expected, rel=1e-3)


def test_one_lambda_gives_the_other_by_the_ratio():
    X, y = linear()
    assert Regressor(lambda2=8, groups=GROUPS).fit(X, y).lambda1_ == 4
    assert Regressor(lambda1=2, ratio=0.25, groups=GROUPS).fit(X, y).lambda2_ == 8


def test_pipeline_search_and_pickle():
    X, y = linear()
    pipeline = make_pipeline(StandardScaler(), Regressor(groups=GROUPS))
    search = GridSearchCV(pipeline, {"penalizedquantileregressor__lambda2": [2, 200]}, cv=2).fit(X, y)
    assert search.best_estimator_[-1].lambda2_ == 2
    assert_array_equal(pickle.loads(pickle.dumps(search)).predict(X), search.predict(X))


def test_weights_free_or_hold_columns_and_groups():
    X, y = linear()
    lasso = Regressor(lambda1=1e3, feature_weights={5: 0}).fit(X, y)
    assert lasso.selected_ == [5]
    assert 0 not in Regressor(lambda1=1, feature_weights=[np.inf] + [1] * 11).fit(X, y).selected_
    grouped = Regressor(penalty="group_lasso", lambda2=1e3, groups=GROUPS, group_weights={"c": 0}).fit(X, y)
    assert grouped.selected_ == ["c"]


def test_quantile_weights_select_the_loss():
    X, y = linear(41)
    both = Regressor([0.2, 0.9], lambda1=1, quantile_weights=[1, 1e-9]).fit(X, y)
    assert_allclose(both.coef_, Regressor(0.2, lambda1=1).fit(X, y).coef_, atol=1e-3)


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
def test_scale_is_a_fit_on_standardized_columns(convert):
    X, y = linear(41)
    X = X * (X > -0.5) * np.geomspace(1e-6, 1e6, 12)
    expected = Regressor(lambda1=3).fit(X / X.std(axis=0), y).coef_
    scaled = Regressor(lambda1=3, scale=True).fit(convert(np.column_stack([X, np.full(41, 0.1)])), y)
    assert_allclose(scaled.coef_[:12] * X.std(axis=0), expected, atol=1e-4)
    assert scaled.coef_[12] == 0


def test_forms_of_input_give_one_fit_and_are_not_changed():
    X, y = linear(41)
    X = np.round(4 * X)
    expected = Regressor(lambda1=5).fit(X, y).coef_
    frozen = np.asfortranarray(X)
    frozen.flags.writeable = False
    forms = [
        X.astype(np.float32),
        X.astype(int),
        frozen,
        X.tolist(),
        sp.coo_matrix(X),
        pd.DataFrame(X).astype("Int64"),
    ]
    for form, response in zip(forms, [y, y.tolist(), pd.Series(y)] * 2, strict=True):
        assert_allclose(Regressor(lambda1=5).fit(form, response).coef_, expected, atol=1e-4)
    with pytest.warns(DataConversionWarning):
        model = Regressor(lambda1=5).fit(X, y[:, None])
    assert model.predict(X[:1]) == pytest.approx(model.predict(X)[:1])


def test_a_sparse_design_stays_sparse(monkeypatch):
    X, y = linear()
    seen, regression = [], qs.recipes.regression
    monkeypatch.setattr(qs.recipes, "regression", lambda X, *a, **k: seen.append(X) or regression(X, *a, **k))
    Regressor(lambdas=[1, 5], cv=2, scale=True, unpenalized=[0]).fit(sp.csc_array(X * (X > 0)), y)
    assert len(seen) == 3
    assert all(map(sp.issparse, seen))


@pytest.fixture
def frame():
    X, y = linear(60)
    table = pd.DataFrame(
        {"dose": pd.array(X[:, 0], dtype="Float64"), "site": list("cab") * 20, "flag": X[:, 5] > 0}
    )
    return table, 2 * X[:, 0] + 5 * (table["site"] == "c") + 0.01 * y


def test_a_frame_is_encoded_and_matched_by_name(frame):
    table, y = frame
    model = Regressor(lambda2=1, groups={"flag": "extra"}, unpenalized="dose").fit(table, y)
    assert model.coef_names_ == ["dose", "site[b]", "site[c]", "flag"]
    assert list(model.feature_names_in_) == ["dose", "site", "flag"]
    assert list(model.norms_) == ["site", "extra"]
    assert_allclose(model.coef_, [2, 0, 5, 0], atol=0.05)
    assert_array_equal(model.predict(table.iloc[:1, ::-1].assign(other=0)), model.predict(table.iloc[:1]))
    assert "site[c]" in model.summary()


def test_a_bad_frame_gets_an_error_that_names_the_column(frame):
    table, y = frame
    model = Regressor(lambda1=1).fit(table, y)
    for changed, message in [
        (table.drop(columns="site"), "lacks the column 'site'"),
        (table.assign(site="z"), "'site' of X holds 'z' in row 0"),
        (table.assign(dose=table["dose"].mask(table.index == 7)), "'dose' of X holds <NA> in row 7"),
        (table.assign(dose="much"), "'dose' of X holds 'much'"),
        (table.to_numpy(), "must be a DataFrame"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.predict(changed)
    with pytest.raises(ValueError, match="'dose' of X is text that holds numbers, and 'n/a'"):
        model.fit(table.assign(dose=["n/a", *map(str, range(59))]), y)
    assert model.score(table, y) > 0.9  # the failed fit left the first one whole


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantile": 50}, "quantile is 50"),
        ({"lambda1": -1}, "lambda1 is -1"),
        ({"lambda1": [1, 2]}, "pass them as lambdas="),
        ({"lambda2": 1}, "pass groups="),
        ({"lambda1": 1, "ratio": 0, "groups": GROUPS}, "give both"),
        ({"lambda1": 1, "cv": 3}, "cv has no effect"),
        ({"lambda1": 1, "lambda2": 1, "groups": GROUPS, "ratio": 2}, "ratio has no effect"),
        ({"ratio": 2}, "ratio has no effect"),
        ({"tuning": "bic", "phi": 0.1}, "phi has no effect"),
        ({"tuning": "bic", "rule": "one_se"}, "needs cross-validation"),
        ({"tuning": "validation"}, "pass validation="),
        ({"tuning": ["aic", "bic"], "reweight": "adaptive"}, "give one criterion"),
        ({"tuning": "best"}, "must be one of"),
        ({"penalty": "l1"}, "must be one of"),
        ({"groups": [1, 2]}, "each of the 12 columns"),
        ({"groups": GROUPS, "group_weights": {"z": 1}}, "label 'z'"),
        ({"group_weights": {0: 1}}, "group_weights has no effect"),
        ({"unpenalized": ["age"]}, "names 'age'"),
        ({"joint": True}, "joint has no effect"),
        ({"quantile": [0.1, 0.9], "non_crossing": True}, "without joint=True"),
        ({"power": 2}, "power has no effect"),
        ({"concavity": 3}, "concavity has no effect"),
        ({"penalty": "ridge", "reweight": "scad"}, "not the penalty 'ridge'"),
    ],
)
def test_options_that_are_wrong_or_idle_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Regressor(**options).fit(*linear())


def test_bad_data_is_named():
    X, y = linear()
    holed = X.copy()
    holed[3, 4] = np.nan
    for arguments, message in [
        ((holed, y), r"X\[3, 4\] is nan"),
        ((X, y[:-1]), "y has 79 entries, but X has 80 rows"),
        ((X, np.r_[y[:-1], np.inf]), r"y\[79\] is inf"),
        ((X, y, -np.arange(80)), r"sample_weight\[1\] is -1"),
        ((X[:0], y[:0]), "no rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            Regressor().fit(*arguments)


def test_solver_options_reach_the_solver():
    X, y = linear()
    assert Regressor(lambda1=1, solver="clarabel").fit(X, y).solution_.solver == "clarabel"
    rough, fine = (Regressor(lambda1=1, solver="admm", tol=tol).fit(X, y).solution_ for tol in (1e-1, 1e-7))
    assert rough.iterations < fine.iterations
    with pytest.warns(qs.ConvergenceWarning):
        model = Regressor(lambdas=[1, 2], tuning="bic", solver="ipm", solve_options={"max_iter": 1}).fit(X, y)
    assert not model.tuning_.table["converged"].any()
    assert "optimal" not in model.summary()


@pytest.mark.parametrize("tuning", ["cv", "gic"])
def test_degenerate_responses_are_tuned(tuning):
    X, y = linear(40)
    model = Regressor(tuning=tuning, n_lambdas=8, random_state=0)
    assert_allclose(model.fit(X, np.full(40, 3.0)).predict(X), 3, atol=1e-6)
    assert_allclose(model.fit(X, 2 * X[:, 1]).coef_, 2 * np.eye(12)[1], atol=1e-5)
    assert model.fit(X, np.round(y / 3)).score(X, np.round(y / 3)) > 0.2


def test_tuning_does_not_depend_on_units_or_on_the_size_of_an_outlier():
    X, y = linear(41)
    y[0] = 1e3

    def coefficients(X, y):
        return Regressor(n_lambdas=8, cv=3, random_state=0).fit(X, y).coef_

    expected = coefficients(X, y)
    assert np.abs(expected[:3]).min() > 0.5
    assert_allclose(coefficients(X * 1e8, y * 1e-8) * 1e16, expected, atol=1e-3)
    assert_allclose(coefficients(X, np.r_[1e9, y[1:]] + 1e9), expected, atol=1e-3)


def test_own_slopes_fan_out_and_share_their_groups():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 2, size=(300, 4))
    y = (0.1 + X[:, 0]) * rng.normal(size=300)
    model = Regressor([0.9, 0.1], penalty="group_lasso", lambda2=8, joint=True).fit(X, y)
    assert model.coef_.shape == (2, 4)
    assert model.coef_[0, 0] > 0.6 > -0.6 > model.coef_[1, 0]
    assert_array_equal(model.coef_[0] == 0, model.coef_[1] == 0)
    assert model.selected_ == [0]
    assert "own slopes" in model.summary()


def test_quantiles_are_kept_from_crossing():
    X, y = linear(30, 6, noise=2)
    far, levels = 4 * linear(20, 6, seed=1)[0], [0.6, 0.4, 0.5]

    def fit(**options):
        return Regressor(levels, lambda1=0.3, joint=True, unpenalized=[5], scale=True, **options).fit(X, y)

    def crossing(model, points):
        return -np.diff(model.predict(points)[:, [1, 2, 0]]).min()

    free, at_data = fit(), fit(non_crossing=True)
    assert min(crossing(free, X), crossing(free, far), crossing(at_data, far)) > 0.01
    assert crossing(at_data, X) < 1e-5
    assert crossing(fit(non_crossing=far), far) < 1e-5
    assert_array_equal(fit(sort_predictions=True).predict(far)[:, [1, 2, 0]], np.sort(free.predict(far)))
    separate = [
        Regressor(q, lambda1=0.3, unpenalized=[5], scale=True).fit(X, y).solution_.objective for q in levels
    ]
    assert free.solution_.objective == pytest.approx(sum(separate), rel=1e-5)


def test_adaptive_weights_are_the_inverse_sizes_of_a_first_fit():
    X, y = linear(61)
    options = {"lambda1": 1, "lambda2": 2, "groups": GROUPS}
    first = Regressor(**options).fit(X, y)
    sizes, norms = np.abs(first.coef_), pd.Series(first.norms_)
    with np.errstate(divide="ignore"):
        by_entry, by_group = sizes[sizes > 0].mean() / sizes, norms[norms > 0].mean() / norms
    capped = np.maximum(by_group**3, 1)
    for reweight, power, entries, groups in [
        ("adaptive", None, by_entry, by_group),
        ("adaptive", 2, by_entry**2, by_group**2),
        ("adaptive_group", None, capped[GROUPS].to_numpy(), capped),
    ]:
        by_hand = Regressor(feature_weights=entries, group_weights=groups, **options).fit(X, y)
        adaptive = Regressor(reweight=reweight, power=power, **options).fit(X, y)
        assert adaptive.solution_.objective == pytest.approx(by_hand.solution_.objective, rel=1e-5)
        assert adaptive.selected_ == ["a"] != first.selected_


@pytest.mark.parametrize("reweight", ["scad", "mcp"])
@pytest.mark.parametrize(
    "options", [{"lambda1": 12}, {"penalty": "group_lasso", "lambda2": 18, "groups": GROUPS}]
)
def test_concave_penalties_reach_the_oracle_fit_and_say_that_they_are_local(reweight, options):
    X, y = linear(201)
    oracle = QuantileRegressor(alpha=0).fit(X[:, :3], y).coef_
    convex, concave = Regressor(**options).fit(X, y), Regressor(reweight=reweight, **options).fit(X, y)
    assert_allclose(concave.coef_, np.r_[oracle, np.zeros(9)], atol=1e-3)
    assert np.abs(convex.coef_[:3] - oracle).max() > 0.03
    assert (concave.is_local_, convex.is_local_) == (True, False)
    assert "local" in concave.summary()
    nearly_convex = Regressor(reweight=reweight, concavity=1e7, **options).fit(X, y)
    assert_allclose(nearly_convex.coef_, convex.coef_, atol=1e-3)


@pytest.mark.parametrize(
    "options", [{"reweight": "scad"}, {"quantile": [0.3, 0.7], "joint": True, "non_crossing": True}]
)
def test_new_models_tune_themselves(options):
    X, y = linear(60, 6)
    model = Regressor(n_lambdas=6, min_ratio=0.02, cv=2, random_state=0, **options).fit(X, y)
    new_X, new_y = linear(500, 6, seed=1)
    assert check_loss(new_y[:, None] - model.predict(new_X).reshape(500, -1), 0.5).mean() < 0.35
