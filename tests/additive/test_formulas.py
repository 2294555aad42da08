"""Formulas and tables as users bring them; scikit-learn's checks; and files that run no code."""

import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import QuantileRegressor
from sklearn.utils.estimator_checks import parametrize_with_checks

import qsocp as qs

Additive = qs.AdditiveQuantileRegressor
FORMULA = "y ~ s(x, k=8) + z + group"


@pytest.fixture(scope="module")
def fit(table):
    return Additive(FORMULA).fit(table)


def test_linear_terms_alone_are_plain_quantile_regression(table):
    fit = Additive("y ~ group * z + np.log(x) + I(x^2) - 1", 0.3).fit(table)
    dummies = pd.get_dummies(table["group"]).to_numpy(float)
    z, x = table[["z"]].to_numpy(), table["x"]
    columns = np.column_stack([dummies, z, np.log(x), x**2, dummies[:, 1:] * z])
    expected = QuantileRegressor(quantile=0.3, alpha=0, fit_intercept=False).fit(columns, table["y"])
    assert_allclose(fit.coef_, expected.coef_, atol=1e-5)
    assert fit.coef_.index[[0, 4, -1]].tolist() == ["group[a]", "np.log(x)", "group[T.c]:z"]


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("yield ~ s(Solar.R, k=8) + `a (b) ~ c` + class", ["yield", "Solar.R", "a (b) ~ c", "class"]),
        ("log ~ s(s, k=8) + Q('k k') + C", ["log", "s", "k k", "C"]),
        ("`_1_` ~ s(k, k=8) + .", ["_1_", "k", "größe", "__import__('os')"]),
    ],
)
def test_any_name_of_a_column_is_only_a_name(table, fit, formula, names, tmp_path):
    renamed = table[["y", "x", "z", "group"]].set_axis(names, axis=1)
    qs.save(Additive(formula).fit(renamed), tmp_path / "fit")
    assert_allclose(qs.load(tmp_path / "fit").predict(renamed), fit.predict(table), atol=1e-4)


def test_other_tables_types_and_a_response_apart_give_the_same_fit(table, fit):
    dated = table.assign(x=pd.Timestamp("2020", tz="CET") + pd.to_timedelta(table["x"], unit="D"))
    for rows in (pl.from_pandas(table), table.convert_dtypes(), dated):
        assert_allclose(Additive(FORMULA).fit(rows).predict(rows), fit.predict(table), atol=1e-4)
    apart = Additive(FORMULA.partition("~")[2]).fit(table.drop(columns="y"), table["y"])
    assert_allclose(apart.predict(table[["group", "z", "x"]][:1]), fit.predict(table)[:1])


def test_transforms_and_levels_are_those_of_the_training_rows(table):
    fit = Additive("y ~ poly(x, 2) + s(scale(z), k=5) + bs(x, df=4):C(group, Treatment('b')) + C(subject)")
    with pytest.warns(UserWarning, match="combinations of earlier ones"):
        fit.fit(table.assign(subject=np.arange(300) % 60))
    assert_allclose(fit.predict(table[5:7]), fit.predict(table)[5:7])


def test_a_smooth_of_few_values_passes_near_their_medians(table):
    for count in (2, 3, 5):
        rows = table.assign(x=np.arange(300) % count).assign(y=lambda t: t["x"] ** 2 + 0.1 * t["z"])
        assert_allclose(Additive("y ~ s(x)").fit(rows).predict(rows), rows["x"] ** 2, atol=0.05)


def test_missing_values_are_named_or_dropped(table):
    holed = table.assign(
        x=table["x"].mask(table.index == 4), y=table["y"].mask(table.index == 9), idle=np.nan
    )
    with pytest.raises(ValueError, match=r"column 'x' has 1 missing values .* row 4"):
        Additive(FORMULA).fit(holed)
    fit = Additive(FORMULA, missing="drop").fit(holed)
    expected = Additive(FORMULA).fit(table.drop(index=[4, 9])).predict(table)
    assert_allclose(fit.predict(holed), np.where(table.index == 4, np.nan, expected))
    result = qs.infer(fit, holed)
    assert result.nobs == fit.n_rows_ == 298
    assert_allclose(result.predict(holed).predicted, fit.predict(holed))


def test_an_unseen_level_is_refused_or_is_the_baseline(table, fit):
    with pytest.raises(ValueError, match="group is 'new' in row 0"):
        fit.predict(table.assign(group="new"))
    lenient = Additive(FORMULA, unseen_levels="baseline").fit(table)
    assert_allclose(lenient.predict(table.assign(group="new")), fit.predict(table.assign(group="a")))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ s(groups)", "Did you mean 'group'"),
        ("y ~ s(group)", "needs numbers"),
        ("y ~ s(x, bs='cc')", "period="),
        ("y ~ x + (1 | subject)", r"write re\(subject\)"),
        ("y ~ s(x):group", "by=group"),
        ("y ~ log(z)", r"log\(z\) is nan in row"),
        ("y ~ x + s(x, shape='increasing')", "would undo its shape"),
        ("y ~ s(x, shape='rising')", "must be one of"),
        ("y ~ curve(x)", "FunctionalData"),
        ("y + z ~ x", "one response"),
        ("s(x)", "no left side"),
    ],
)
def test_a_faulty_formula_says_what_to_write(table, formula, message):
    with pytest.raises(ValueError, match=message):
        Additive(formula).fit(table)


@parametrize_with_checks([Additive("s(x0, k=5) + .")])
@pytest.mark.filterwarnings("ignore:the columns")
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_a_fit_with_every_kind_of_term_is_saved_whole_and_without_its_rows(table, tmp_path):
    data = qs.FunctionalData({"trace": np.sin(np.arange(3000.0) ** 2).reshape(300, 10)}, table)
    formula = "y ~ s(x, by=group, k=5) + ti(x, z, k=4) + poly(z, 2) + re(subject, z) + curve(trace)"
    fit = Additive(formula, [0.8, 0.3]).fit(data)
    qs.save(fit, tmp_path / "fit")
    for other in (qs.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert_array_equal(other.predict(data), fit.predict(data))
        assert other.summary() == fit.summary()
        assert other.problem_ is None and other._training is None
    assert fit.problem_ is not None


@pytest.mark.parametrize(
    ("formula", "context"),
    [("y ~ np.sinh(z)", None), ("y ~ s(x.clip(1, 5))", None), ("y ~ log(x)", {"log": np.cbrt})],
)
def test_save_refuses_functions_that_are_not_listed(table, formula, context, tmp_path):
    fit = Additive(formula, context=context).fit(table)
    with pytest.raises(ValueError, match="a saved formula may"):
        qs.save(fit, tmp_path / "fit")
    with pytest.raises(ValueError, match="a saved formula may not"):
        qs.save(fit.set_params(formula="y ~ x", context=None), tmp_path / "fit")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("place", ["option", "term"])
@pytest.mark.parametrize(
    "code", ["open('ran', 'w')", "np.save(_1_, _1_)", "log(_1_.__class__)", "center(_1_, _state=_1_)"]
)
def test_load_checks_a_changed_file_again(fit, place, code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    qs.save(fit, "fit")
    with zipfile.ZipFile("fit") as source, zipfile.ZipFile("changed", "w") as target:
        manifest = json.loads(source.read("manifest.json"))
        if place == "option":
            manifest["options"]["formula"] = (
                f"y ~ {code.replace('_1_.__class__', '(x).real').replace('_1_', 'x')}"
            )
        else:
            manifest["fit"]["additive_fit"]["response"]["quantity"]["code"] = code
        for name in source.namelist():
            target.writestr(name, json.dumps(manifest) if name == "manifest.json" else source.read(name))
    with pytest.raises(ValueError, match="is refused"):
        qs.load("changed")
    assert not (tmp_path / "ran").exists()
