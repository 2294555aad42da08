"""Every way to write a hypothesis, and predictions with their intervals."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import qsocp as qs
from tests.estimators.samples import curves
from tests.inference.test_unpenalized import infer, plain, table

X, Y = table(600)
X["age"] = pd.cut(np.random.default_rng(1).uniform(20, 60, 600), [20, 30, 40, 60])
RESULT = infer(X, Y, "nid")
EYE = np.eye(7)
_, A, B, SITE_Y, SITE_Z, THIRTIES, OLDER = EYE
LABELLED = pd.DataFrame({"b": [-1, 1], "a": [1, 0]}, ["gap", "b alone"])


@pytest.mark.parametrize(
    ("given", "matrix", "values"),
    [
        ("site", [SITE_Y, SITE_Z], 0),
        (["site[y]", "site[z]"], [SITE_Y, SITE_Z], 0),
        ("site[y] = 0, site[z] = site[y]", [SITE_Y, SITE_Z], 0),
        ({"site": [0, 1]}, [SITE_Y, SITE_Z], [0, 1]),
        ({"a + b": 2}, [A + B], 2),
        ("a - b = 2", [A - B], 2),
        ("(a + 3 * b) / 2 - 1 == -1e-2", [A + 3 * B], 1.98),
        ("a / -2 = -1 - -b * -2", [A - 4 * B], 2),
        ("a = 2, 2 * a = 4", [A], 2),
        ("age[(30, 40]] = age[(40, 60]], `b`", [THIRTIES - OLDER, B], 0),
        ("site - age = 0.5", [SITE_Y - THIRTIES, SITE_Z - OLDER], 0.5),
        (list(B), [B], 0),
        ((A, 2), [A], 2),
        (pd.Series({"b": 1.0, "site[y]": -2.0}), [B - 2 * SITE_Y], 0),
        (pd.Series(B), [B], 0),
        ((pd.Series({"b": -1.0, "a": 1.0}), 2), [A - B], 2),
        ((LABELLED, pd.Series({"b alone": 0, "gap": 2})), [A - B, B], [2, 0]),
    ],
)
def test_a_hypothesis_is_the_test_of_its_matrix(given, matrix, values):
    matrix = np.array(matrix)
    gaps = matrix @ RESULT.params - values
    wald = gaps @ np.linalg.solve(matrix @ RESULT.cov_params().to_numpy() @ matrix.T, gaps)
    assert RESULT.wald_test(given).statistic == pytest.approx(wald / len(matrix))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("c", "'c' is not among"),
        ("a = ab", "'ab' is not among"),
        ("site[w] = 1", r"'site\[w\]' is not among"),
        (pd.Series({"c": 1}), "'c' is not among"),
        (pd.Series({"site": 1}), "stands for 2"),
        (np.eye(4), "each of the 7"),
        ((EYE[:3], [1, 2]), "each of the 3"),
        ("a = 1, a = 2", "contradict"),
        ("a * b = 1", "not a list of linear equations"),
        ("a > 0", "not a list of linear equations"),
        ("a = b = 0", "chain"),
        ("a = site", "'site' has 2 coefficients"),
        ("1 = 2", "names no coefficient"),
        ([], "no restriction"),
    ],
)
def test_a_bad_hypothesis_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        RESULT.wald_test(given)


def test_tests_agree_with_intervals_and_reach_quantiles_and_numbered_columns():
    result = infer(X[["a", "b"]].to_numpy(), Y, "bootstrap", plain([0.25, 0.75], joint=True))
    assert result.wald_test([(0.25, 1)]).pvalue == pytest.approx(result.pvalues[0.25, 1])
    assert result.wald_test({(0.75, 0): result.conf_int(0.1).loc[(0.75, 0), 1]}).pvalue == pytest.approx(0.1)
    assert result.wald_test("1[0.25] = 1[0.75]").pvalue == pytest.approx(
        result.equal_slopes(joint=False)["pvalue"][1]
    )
    assert result.wald_test("`1` = 0").pvalue == pytest.approx(result.wald_test(1).pvalue)


@pytest.mark.parametrize("options", [{}, {"quantile": [0.7, 0.3]}, {"quantile": [0.7, 0.3], "joint": True}])
def test_a_prediction_is_the_intercept_of_columns_centred_there(options):
    columns = X[["a", "b"]]
    new = pd.DataFrame({"b": [1.0, 0.0], "a": [-2.0, 0.5]}, ["first", "second"])
    pipeline = make_pipeline(StandardScaler(), plain(**options)).fit(columns, Y)
    result = qs.infer(pipeline, columns, Y, method="kernel")
    expected = pipeline.predict(new[["a", "b"]])
    pipeline.fit(columns + 1, Y)
    prediction = pickle.loads(pickle.dumps(result)).predict(new[["a", "b"]])
    assert_allclose(prediction.predicted, expected.T.ravel())
    centred = infer(columns - new.loc["first"], Y, "kernel", plain(**options)).conf_int()
    intercepts = centred[["intercept" in str(name) for name in centred.index]]
    assert_allclose(prediction.conf_int().iloc[::2], intercepts, atol=1e-4)
    assert "second" in repr(prediction)


def test_after_a_penalty_predictions_come_from_a_refit_on_every_column():
    lasso = qs.PenalizedQuantileRegressor(lambda1=50)
    found = qs.infer(lasso.fit(X, Y), X, Y, columns=["a"], random_state=0).predict(X[:4])
    expected = RESULT.predict(X[:4])
    assert_allclose(found.predicted, expected.predicted, atol=1e-3)
    assert_allclose(found.bse, expected.bse, rtol=0.35)
    wide = np.random.default_rng(0).normal(size=(40, 30))
    with pytest.raises(ValueError, match="needs 3 rows for each column"):
        qs.infer(lasso.fit(wide, Y[:40]), wide, Y[:40], columns=[0]).predict(wide)


def test_predictions_from_curves_follow_the_response():
    data, y = curves()
    fit = qs.FunctionalQuantileRegressor(lambda2=5).fit(data, y)
    predicted = qs.infer(fit, data, y, columns=["age"], random_state=0).predict(data).predicted
    assert np.abs(y - predicted).mean() <= np.abs(y - fit.predict(data)).mean()
    assert np.mean(y < predicted - 1e-4) < 0.5 < np.mean(y < predicted + 1e-4)


def test_a_result_that_the_last_release_pickled_still_answers():
    result, expected = pickle.loads(Path(__file__).with_name("second_release.pickle").read_bytes())
    assert_allclose(result.conf_int(), expected["ends"])
    assert_allclose(result.bands()["u"], expected["band"])
    assert result.wald_test("site").pvalue == pytest.approx(expected["pvalue"])
    assert "debiased" in result.summary()
