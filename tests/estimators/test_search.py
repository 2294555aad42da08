"""The search finds the best lambda on the whole range, and says when that is at an end."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import PredefinedSplit

import qsocp as qs
from qsocp.selection.grid import promising
from tests.estimators.samples import GROUPS, builder, linear

Regressor = qs.PenalizedQuantileRegressor
TRUTH = [2.0, -1.5, 1.0]


def tune(X, y, penalty=qs.l1, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return qs.tune(builder(X, y, penalty), y, **options)


@pytest.mark.parametrize(("p", "factor"), [(6, 1e5), (6, 1e8), (150, 1e5)])
def test_a_useless_column_in_large_units_does_not_hide_the_others(p, factor):
    X, y = linear(80, p)
    X[:, 4] *= factor
    assert_allclose(tune(X, y, cv=3, random_state=0).solution["theta"][:3], TRUTH, atol=0.3)


def test_a_weak_column_in_small_units_is_found_among_loud_ones():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 12))
    y = 0.25 * X[:, 0] + rng.normal(size=3000)
    X[:, 1:] *= 1e4
    assert tune(X, y, cv=3, random_state=0).solution["theta"][0] == pytest.approx(0.25, abs=0.08)


@pytest.mark.parametrize("penalty", [qs.l1, qs.ridge])
@pytest.mark.parametrize("seed", range(3))
def test_the_deeper_of_two_minima_is_found(penalty, seed):
    """Three columns matter, fifteen quieter ones do not, and the quietest of all does."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(90, 19))
    y = X[:, :3].sum(axis=1) + X[:, 18] + 0.2 * rng.normal(size=90)
    X *= np.repeat([1, 1e-2, 1e-4], [3, 15, 1])
    options = {"criterion": "validation", "validation": range(50, 90)}
    search = tune(X, y, penalty, **options)
    deep = tune(X, y, penalty, values=np.geomspace(1e3, 1e-13, 65), **options)
    assert search.table["validation"].min() <= 1.03 * deep.table["validation"].min()
    assert search.solution["theta"][18] > 0.8e4


def test_on_spectra_the_search_does_as_well_as_a_deep_grid(data_dir):
    cookie = np.load(data_dir / "cookie" / "cookie.npz")
    rows = np.random.default_rng(0).permutation(72)[18:]
    X, y = qs.WaveletBasis(700).design(cookie["nir"][rows]), cookie["fat"][rows]
    own, deep = (
        Regressor(0.9, penalty="ridge", cv=PredefinedSplit(np.arange(54) % 3), **more).fit(X, y).tuning_.table
        for more in ({}, {"min_ratio": 1e-10, "early_stop": False})
    )
    assert own["cv"].min() < 1.05 * deep["cv"].min()


def test_skipping_lambdas_changes_the_number_of_fits_but_not_the_choice():
    (X, y), held_out = linear(50, 80), linear(200, 80, seed=1)
    short, long = (Regressor(early_stop=stop).fit(X, y, validation=held_out) for stop in (True, False))
    assert len(short.tuning_.table) < 15 and len(long.tuning_.table) >= 30
    assert short.lambda1_ == pytest.approx(long.lambda1_)
    assert short.tuning_.table["lambda"].is_monotonic_decreasing
    assert [solution.status for solution in short.tuning_.solutions] == ["optimal"] * len(short.tuning_.table)


def test_where_every_column_matters_the_search_ends_at_the_unpenalized_fit_without_a_warning():
    X, y = linear(200, 3, noise=0.01)
    search = tune(X, y, n_values=4, min_ratio=0.3, criterion="aic")
    plain = qs.recipes.regression(X, y).solve()
    assert search.table["train"].iloc[-1] == pytest.approx(plain.objective / 200, rel=1e-3)


def test_a_dip_is_promising_if_a_convex_score_could_fall_from_it_to_the_best():
    assert promising(np.array([9, 1, 3, 2.1, 2.2, 1.5, 4, np.inf])) == [1, 5]
    assert promising(np.array([1.0, 2, 3])) == [0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"values": [20, 17, 14]}, "the smallest tried"),
        ({"values": [1e4, 1e3, 1e2], "criterion": "bic"}, "outside the lambdas given"),
        ({"values": [3, 1, 0.3]}, "outside the lambdas given"),
        ({"criterion": "gic", "phi": 1e-6}, "half of the rows"),
        ({"criterion": "gic", "phi": 10}, "empty model"),
    ],
)
def test_a_best_value_at_an_end_is_warned_of(options, words):
    X, y = linear(60, 100, noise=1)
    with pytest.warns(UserWarning, match=words):
        qs.tune(builder(X, y), y, random_state=0, **options)


@pytest.mark.parametrize("options", [{"criterion": "bic"}, {"criterion": "gic"}, {"rule": "one_se"}])
@pytest.mark.parametrize("n_outliers", [1, 20])
def test_outliers_of_any_size_leave_the_choice_sound(options, n_outliers):
    X, y = linear(120, 6)
    fits = [
        tune(X, np.r_[np.full(n_outliers, size), y[n_outliers:]], random_state=0, **options).solution["theta"]
        for size in (1e3, 999_999_999)
    ]
    assert_allclose(fits[0], fits[1], atol=1e-2)
    assert_allclose(fits[1][:3], TRUTH, atol=0.45)


def test_a_rare_large_effect_is_not_taken_for_outliers():
    X, y = linear(100, 6)
    X[:, 5] = np.arange(100) < 4
    assert tune(X, y + 1e3 * X[:, 5], criterion="bic").solution["theta"][5] == pytest.approx(1e3, abs=3)


def test_a_group_is_charged_for_the_rows_that_it_fits_and_not_for_its_coefficients():
    study, basis = qs.datasets.make_simulation(120, n_points=64, snr=20, random_state=0), qs.WaveletBasis(64)
    X, groups = basis.design(study.curves), basis.groups(12)
    options = {"criterion": "bic", "size": ["interpolated", "nonzero"]}
    build = builder(X, study.y, lambda theta: qs.group_l2(theta, groups))
    search = qs.tune(build, study.y, **options)
    assert {0, 2, 3} <= set(groups[search.solution["theta"] != 0])
    assert not search.chosen_by("bic_nonzero").solution["theta"].any()
    default = qs.tune(build, study.y, criterion="bic")
    assert default.value == search.value


@pytest.mark.parametrize(("quantile", "joint"), [(0.37, False), ([0.21, 0.77], False), ([0.21, 0.77], True)])
def test_for_a_lasso_the_rows_on_the_fit_are_its_non_zeros_and_an_intercept(quantile, joint):
    X, y = linear(83, 12)
    recipe = qs.recipes.joint_regression if joint else qs.recipes.regression

    def build(rows, lam):
        problem = recipe(X[rows], y[rows], quantile=quantile, penalty=lambda theta: lam * qs.l1(theta))
        return problem, lambda solution, rows: problem.predict(solution, X[rows])

    options = {"criterion": "bic", "values": [5, 1], "size": ["nonzero", "interpolated"]}
    search = qs.tune(build, y, quantile=quantile, **options)
    counts = [np.count_nonzero(solution["theta"]) / (1 + joint) for solution in search.solutions]
    assert search.table["size"].tolist() == counts
    assert_allclose(search.table["size_interpolated"], np.add(counts, 1))


def test_ties_in_the_response_are_not_degrees_of_freedom():
    X, y = linear(200, 12, noise=2)
    search = tune(X, np.round(y / 4), lambda theta: qs.group_l2(theta, GROUPS), criterion="bic")
    assert search.table["size"].iloc[0] <= 1
    assert search.solution["theta"][:3].all()


def test_any_rule_or_score_of_the_table_can_choose_afterwards():
    X, y = linear(80, 30, noise=1.5)
    search, cautious = (
        tune(X, y, rule=rule, early_stop=False, cv=3, random_state=0) for rule in ("best", "one_se")
    )
    assert search.chosen_by("one_se").value == cautious.value > search.value
    assert search.chosen_by("aic").chosen_by("cv", rule="one_se").value == cautious.value
    assert cautious.chosen_by("best").value == search.value
    for score in ("gic", "aic", "bic"):
        assert cautious.chosen_by(score).index == search.table[score].idxmin()
    with pytest.raises(ValueError, match=r"one of 'gic'.*got 'validation'"):
        search.chosen_by("validation")
    with pytest.raises(ValueError, match="needs the criterion 'cv'"):
        search.chosen_by("bic", rule="one_se")


def test_the_folds_looser_tolerance_hardly_moves_their_scores():
    X, y = linear(100, 60)
    quick, exact = (tune(X, y, cv=3, early_stop=stop, random_state=0).table for stop in (True, False))
    both = pd.merge(quick, exact, on="lambda")
    assert len(both) == len(quick)
    assert_allclose(both["cv_x"], both["cv_y"], rtol=5e-3)


def test_a_wide_composite_fit_that_nears_interpolation_looks_no_further_down(monkeypatch):
    monkeypatch.setattr("qsocp.selection.sweep.Sweep._probe", lambda *args: pytest.fail("a needless solve"))
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 200))
    y = X[:, :20].sum(axis=1)
    fit = qs.PenalizedQuantileRegressor(np.arange(1, 10) / 10, cv=2, random_state=0).fit(X, y)
    assert fit.tuning_.table["train"].iloc[-1] < 0.2 * fit.tuning_.table["train"].iloc[0]
