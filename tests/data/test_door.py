"""What people bring is read rightly, or named in a warning or an error."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import skfda
from numpy.testing import assert_allclose

import qsocp as qs
from tests.estimators.samples import linear
from tests.estimators.test_storage import reloaded

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
P, F = qs.PenalizedQuantileRegressor, qs.FunctionalQuantileRegressor
X, y = linear(41, 4)
FRAME, CURVE = pd.DataFrame(X, columns=list("abcd")), linear(41, 12)[0]
POINTS = pd.DataFrame(CURVE, columns=[f"w{i}" for i in range(12)])
SIZES, DAYS = ["small", "medium", "large"], pd.date_range("2020", periods=41)
SIZE = np.resize(SIZES, 41)
MIXED = FRAME.assign(size=pd.Categorical(SIZE, ["unused", *SIZES]))
POLARS = pl.from_pandas(FRAME).with_columns(size=pl.Series(SIZE, dtype=pl.Enum(["unused", *SIZES])))
COMMAS = [f"{value:.2f}".replace(".", ",") for value in y]


def turned(values):
    return pd.Series(values)[::-1]


@pytest.mark.parametrize("table", [MIXED, POLARS, POLARS.lazy(), pa.table(MIXED), pa.record_batch(MIXED)])
def test_every_library_gives_the_fit_of_dummies_made_by_hand(table):
    dummies = np.column_stack([X, SIZE == "medium", SIZE == "large"])
    expected, fit = P(lambda1=1).fit(dummies, y), P(lambda1=1).fit(table, pa.array(y))
    assert fit.coef_names_[4:] == ["size[medium]", "size[large]"]
    assert_allclose(fit.predict(POLARS[:, ::-1]), expected.predict(dummies), atol=1e-5)
    assert qs.ConformalIntervals(P(lambda1=1), random_state=0).fit(table, y).predict(table).shape == (41, 2)


def test_scalars_and_points_are_matched_by_name():
    fit = F(lambda2=0.1).fit(data := qs.FunctionalData(POINTS, POLARS), y)
    other = qs.FunctionalData(pl.from_pandas(POINTS[sorted(POINTS)]), pa.table(MIXED.iloc[:, ::-1]))
    assert_allclose(fit.predict(other), fit.predict(data))
    with pytest.raises(ValueError, match="wrong neighbours"):
        fit.predict(qs.FunctionalData(POINTS.mask(POINTS > 2)[sorted(POINTS)], MIXED, missing="interpolate"))
    problem = qs.recipes.lasso(FRAME, y, lambda1=1)
    solution = problem.solve()
    assert_allclose(problem.predict(solution, FRAME.iloc[:, ::-1]), solution["alpha"] + X @ solution["theta"])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: P(lambda1=1).fit(FRAME, turned(y)), "index of y"),
        (lambda: P(lambda1=1).fit(X, pd.Series(y), turned(y**2)), "index of sample_weight"),
        (lambda: P(lambdas=[1], cv=2).fit(FRAME, y, groups=turned(SIZE)), "index of groups"),
        (lambda: P(lambdas=[1], cv=turned(SIZE)).fit(FRAME, y), "index of cv"),
        (lambda: P(lambdas=[1]).fit(FRAME, y, X_val=FRAME, y_val=turned(y)), "index of y_val"),
        (lambda: P(lambda1=1).fit(FRAME, y).score(FRAME, turned(y)), "index of y"),
        (lambda: F(lambda2=1).fit(qs.FunctionalData(CURVE, FRAME), turned(y)), "index of y"),
        (lambda: qs.FunctionalData({"u": POINTS, "v": POINTS[::-1]}), "index of curve 'v'"),
        (lambda: qs.FunctionalData(X, {"a": turned(y), "b": pd.Series(y)}), "different indexes"),
        (lambda: qs.ConformalIntervals(P(lambda1=1)).fit(FRAME, turned(y)), "index of y"),
        (lambda: qs.stability_selection(P(lambda1=1), FRAME, turned(y), n_bootstrap=1), "index of y"),
        (lambda: qs.recipes.regression(FRAME, turned(y)), "index of y"),
        (lambda: P(lambda1=1).fit(FRAME, y).predict(X), "no column names"),
        (lambda: P(lambda1=1).fit(X, y).predict(FRAME), "the fit's had none"),
        (lambda: F(lambda2=1).fit(POINTS[sorted(POINTS)], y), "'w2' follows 'w11'"),
        (lambda: F(lambda2=1).fit(POINTS.assign(id=range(41)), y), "'id' of curve"),
        (lambda: P(lambda1=1).fit(FRAME.assign(when=DAYS.date), y), "'when'.*dates"),
        (lambda: P(lambda1=1).fit(FRAME.assign(when=DAYS.to_period()), y), "'when'.*dates"),
        (lambda: P(lambda1=1).fit(FRAME.assign(mass=COMMAS), y), "'mass'.*commas"),
        (lambda: P(lambda1=1).fit(FRAME.assign(who=[f"p{i}" for i in range(41)]), y), "'who'.*identifies"),
        (lambda: P(lambda1=1).fit(FRAME.assign(patient_id=range(41)), y), "'patient_id'.*an id"),
        (lambda: P(lambda1=1).fit(X, pd.Series(DAYS - DAYS[0])), "y holds durations"),
        (lambda: P(lambdas=[1]).fit(X, y, validation=(50 + X, y)), "X_val"),
    ],
)
def test_what_is_doubtful_works_with_a_warning_at_the_users_line(call, words):
    with pytest.warns(UserWarning, match=words) as caught:
        call()
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: P().fit(X, COMMAS), "y must hold real numbers.*decimal"),
        (lambda: P().fit(X, pl.Series(DAYS)), "y holds dates"),
        (lambda: P().fit(pl.from_pandas(FRAME.assign(when=DAYS)), y), "'when' of X has type"),
        (lambda: F().fit(POINTS.assign(when=DAYS), y), "'when' of curves holds dates"),
        (lambda: F().fit(POINTS.assign(w3=COMMAS), y), "'w3' of curves.*decimal"),
        (lambda: P().fit(X, y, X_val=X), "both X_val and y_val"),
        (lambda: P(cv=[0, 1]).fit(X, y), "cv has 2 labels"),
        (lambda: P(unseen_levels="baseline").fit(X, y), "no effect"),
    ],
)
def test_what_cannot_be_read_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize(
    "mask",
    [
        [0, 0, 0, 1],
        pd.Series([True, False, False, False], list("dcba")),
        {"d": True, "a": False},
        pl.Series(["d"]),
    ],
)
def test_a_mask_frees_its_own_column(mask):
    assert np.flatnonzero(P(unpenalized=mask, lambda1=1e4).fit(FRAME, y).coef_).tolist() == [3]


def test_options_are_matched_by_name_and_may_be_numpys():
    weights = pl.DataFrame({"d": [0.0], "c": [1.0], "b": [1.0], "a": [1.0]})
    assert P(lambda1=1e4, feature_weights=weights, scale=np.True_).fit(FRAME, y).selected_ == ["d"]
    assert list(P(groups={2: 0, 3: 0}, lambda2=1).fit(X, y).norms_) == ["column 0", 1, 0]
    assert_allclose(F(lambda2=1).fit(CURVE.view(np.matrix), y).coef_, F(lambda2=1).fit(CURVE, y).coef_)


def test_unseen_and_rare_levels():
    fit, new = P(lambda1=1).fit(MIXED, y), MIXED.assign(size="huge")
    with pytest.raises(ValueError, match=r"'huge'.*unseen_levels"):
        fit.predict(new)
    with pytest.warns(UserWarning, match="no training row"):
        baseline = fit.predict(MIXED.assign(size="unused"))
    assert_allclose(baseline, fit.predict(MIXED.assign(size="small")))
    assert_allclose(fit.set_params(unseen_levels="baseline").predict(new), baseline)
    rare = FRAME.assign(site=["a", *"bc" * 20])
    dropped = P(lambda1=1).fit(rare[1:], y[1:]).predict(rare[1:])
    assert_allclose(P(lambda1=1).fit(rare, y, np.arange(41) > 0).predict(rare[1:]), dropped, atol=1e-3)
    assert P(lambdas=[1], cv=2, unpenalized="site", random_state=0).fit(rare, y).tuning_.table["cv"][0] < 1
    assert "site[c]" in qs.stability_selection(P(lambda1=1), rare, y, n_bootstrap=6, random_state=0).slopes
    with pytest.warns(UserWarning, match="no training row"):
        for seed in range(6):
            qs.ConformalIntervals(P(lambda1=1), random_state=seed).fit(rare, y).predict(rare)


def test_scikit_fda(tmp_path):
    grid = np.linspace(1, 3, 12)
    gridded = skfda.FDataGrid(CURVE, grid)
    fit = F([0.2, 0.8], lambda2=0.1, joint=True, non_crossing=gridded[:3]).fit(gridded, y)
    smooth = skfda.FDataBasis(skfda.representation.basis.BSplineBasis((1, 3), n_basis=6), CURVE[:, :6])
    assert_allclose(reloaded(fit, tmp_path).predict(smooth), fit.predict(smooth(grid)[..., 0]))
    holed = np.where(np.eye(41, 12, 1, dtype=bool), np.nan, CURVE)
    irregular = skfda.FDataIrregular.from_fdatagrid(skfda.FDataGrid(holed, grid))
    assert_allclose(fit.predict(irregular), fit.predict(qs.FunctionalData(holed, missing="interpolate")))
    with pytest.raises(ValueError, match=r"FDataIrregular.*grids="):
        F().fit(irregular, y)
    assert_allclose(qs.plots.slopes(fit, truth=gridded[0])[0].lines[-1].get_ydata(), CURVE[0])
    assert qs.ConformalIntervals(F(lambda2=1), random_state=0).fit(gridded, y).n_calibration_ == 11
