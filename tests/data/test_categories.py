"""Categories: their order, their spelling, their dummies without an intercept, and very many of them."""

import enum
import tracemalloc

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import qsocp as qs
from qsocp.data import encoding
from tests.estimators.test_storage import reloaded

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
P, F = qs.PenalizedQuantileRegressor, qs.FunctionalQuantileRegressor
SIZES = ["small", "medium", "large"]
RNG = np.random.default_rng(0)
SIZE = np.resize(SIZES[::-1], 63)
TABLE = pd.DataFrame({"size": pd.Categorical(SIZE, SIZES, ordered=True), "x": RNG.normal(size=63)})
Y = 10.0 * (TABLE["size"].cat.codes + 1) + TABLE["x"] + 0.1 * RNG.normal(size=63)
ARROW = pa.table(TABLE)
Size = enum.Enum("Size", SIZES)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ARROW.to_pandas(types_mapper=pd.ArrowDtype),
        lambda: dict(ARROW.to_pandas(types_mapper=pd.ArrowDtype)),
        lambda: pa.concat_tables([ARROW[:20], ARROW[20:]]),
        lambda: {"size": ARROW["size"].combine_chunks(), "x": TABLE["x"].to_numpy()},
        lambda: {"size": pl.Series(SIZE, dtype=pl.Enum(SIZES)), "x": TABLE["x"].to_numpy()},
        lambda: dd.from_pandas(TABLE, 3),
        lambda: TABLE.assign(size=[Size[name] for name in SIZE]),
    ],
)
def test_a_category_keeps_its_order(make):
    fit = P(lambda1=0).fit(make(), Y)
    assert_allclose([fit.intercept_, *fit.coef_], [10, 10, 20, 1], atol=0.2)
    scalars = qs.FunctionalData(RNG.normal(size=(63, 4)), make())
    assert_allclose(F(lambda2=1e3).fit(scalars, Y).scalar_coef_, fit.coef_, atol=1e-2)


def test_every_part_of_a_sample_may_be_dasks():
    frame = TABLE.assign(y=Y, weight=np.arange(63) % 3 + 1, fold=np.arange(63) % 2)

    def fit(table):
        model = P(lambdas=[1], cv=table["fold"])
        return model.fit(table[["size", "x"]], table["y"], table["weight"], groups=table["fold"])

    assert_allclose(fit(dd.from_pandas(frame, 2)).coef_, fit(frame).coef_)


def test_without_an_intercept_one_category_has_every_dummy(tmp_path):
    table = TABLE.assign(arm=np.resize(["a", "b"], 63))
    fit = P(lambda1=0, fit_intercept=False, unseen_levels="baseline").fit(table, Y)
    assert fit.coef_names_ == ["size[small]", "size[medium]", "size[large]", "x", "arm[b]"]
    assert_allclose(fit.coef_, [10, 20, 30, 1, 0], atol=0.2)
    assert_allclose(qs.infer(fit, table, Y).params, fit.coef_)
    new = pd.DataFrame({"size": ["small", "huge"], "x": 0.0, "arm": "a"})
    assert_allclose(reloaded(fit, tmp_path).predict(new), fit.coef_[0])

    for frees_arm in [
        {"unpenalized": "arm", "lambda1": 1},
        {"feature_weights": {"arm": 0}, "lambda1": 1},
        {"group_weights": {"arm": 0}, "lambda2": 1, "penalty": "group_lasso"},
    ]:
        assert "arm[a]" in P(fit_intercept=False, **frees_arm).fit(table, Y).coef_names_
    assert "size[small]" not in P(lambda1=1, fit_intercept=False).fit(table.assign(one=1), Y).coef_names_
    curves = F(lambda2=1e3, fit_intercept=False).fit(qs.FunctionalData(RNG.normal(size=(63, 4)), table), Y)
    assert_allclose(curves.scalar_coef_, [10, 20, 30, 1, 0], atol=0.2)


@pytest.mark.parametrize("misspelt", ["large ", " large", "Large", "large\N{NO-BREAK SPACE}", "\ufefflarge"])
def test_levels_that_read_alike_bring_a_warning(misspelt):
    table = TABLE.assign(size=[misspelt, *SIZE[1:]])
    for given in (table, table.astype({"size": "category"})):
        with pytest.warns(UserWarning, match="'size' of X holds both"):
            P(lambda1=1).fit(given, Y)
    with pytest.warns(UserWarning, match="groups holds both"):
        P(lambda1=1).fit(TABLE, Y, groups=table["size"])
    fit = P(lambda1=1).fit(TABLE, Y)
    with pytest.raises(ValueError, match="meant to be 'large'"):
        fit.predict(table)
    with pytest.warns(UserWarning, match="meant to be 'large'"):
        fit.set_params(unseen_levels="baseline").predict(table)


@pytest.mark.parametrize("form", ["penalized", "free", "sparse columns", "sparse matrix", "scalars"])
def test_many_levels_are_never_dense(form):
    n, levels = 10_000, 500
    shop, x = np.arange(n) % levels, RNG.normal(size=n)
    y = x + shop % 7 + RNG.normal(size=n)
    table = pd.DataFrame({"x": x, "shop": pd.Categorical(shop)})
    model, X = {
        "penalized": lambda: (P(lambda1=1), table),
        "free": lambda: (P(lambda1=1, unpenalized="shop"), table),
        "sparse columns": lambda: (P(lambda1=1), pd.get_dummies(table, sparse=True)),
        "sparse matrix": lambda: (
            P(lambda1=1, unpenalized=range(1, levels + 1)),
            sp.hstack([sp.csr_array(x[:, None]), sp.eye_array(levels, format="csr")[shop]]),
        ),
        "scalars": lambda: (F(lambda2=1), qs.FunctionalData(RNG.normal(size=(n, 4)), table)),
    }[form]()
    tracemalloc.start()
    model.fit(X, y).predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.solution_.status == "optimal"
    assert peak < 8 * n * levels / 3


@pytest.mark.parametrize(
    "model",
    [
        P(lambda1=0),
        P(unpenalized="shop", tuning="bic", n_lambdas=3, min_ratio=0.1),
        F(penalty="learned", lambda2=1),
    ],
)
def test_sparse_dummies_give_what_dense_ones_do(model, monkeypatch):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"x": rng.normal(size=450), "shop": pd.Categorical(np.arange(450) % 30)})
    y = table["x"] + rng.normal(size=450)
    X = qs.FunctionalData(rng.normal(size=(450, 4)), table) if isinstance(model, F) else table
    objective = model.fit(X, y).solution_.objective
    options = {"method": "kernel"} if model.lambda1 == 0 else {"random_state": 0}
    errors = qs.infer(model, X, y, **options).bse

    monkeypatch.setattr(encoding, "_FEW_ENTRIES", 0)
    # The fit stands for a stored one, whose digest is that of dense dummies.
    assert_allclose(qs.infer(model, X, y, **options).bse["x"], errors["x"], rtol=0.05)
    assert model.fit(X, y).solution_.objective == pytest.approx(objective, rel=1e-4)
