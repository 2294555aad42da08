"""What each kind of term finds, and what the whole fit promises."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.stats import norm

import qsocp as qs

Additive = qs.AdditiveQuantileRegressor
GRID = pd.DataFrame({"x": np.linspace(0, 1, 101)})


def sample(n, signal, noise=0.2, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.uniform(size=n), "z": rng.uniform(size=n), "g": rng.choice(["a", "b"], n)})
    return rows.assign(y=signal(rows) + (noise(rows) if callable(noise) else noise) * rng.normal(size=n))


def test_the_solution_is_the_optimum_that_cvxpy_finds(table):
    fit = Additive("y ~ s(x, k=8) + s(z, shape='convex', k=6) + group + re(subject)", [0.2, 0.7]).fit(table)
    assert fit.solution_.status == "optimal"
    assert fit.solution_.objective == pytest.approx(fit.problem_.to_cvxpy().solve(cp.CLARABEL), rel=1e-5)
    assert "s(x)" in str(fit.problem_) and str(fit.problem_).splitlines()[0] in fit.summary()


def test_quantiles_follow_noise_that_changes_and_come_in_the_order_given():
    rows, levels = sample(1500, lambda t: np.sin(6 * t.x), lambda t: 0.1 + 0.6 * t.x**2), [0.9, 0.1, 0.5]
    x = GRID[["x"]].to_numpy()
    truth = np.sin(6 * x) + (0.1 + 0.6 * x**2) * norm.ppf(levels)
    assert np.abs(Additive("y ~ s(x)", levels).fit(rows).predict(GRID) - truth).mean(axis=0).max() < 0.05


def test_a_tail_departs_where_no_location_and_scale_describe_it():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=4000)
    rows = {"x": x, "y": rng.normal(size=4000) + 8 * (rng.uniform(size=4000) < 0.2 * np.sin(np.pi * x) ** 4)}
    low, high = Additive("y ~ s(x)", [0.1, 0.9]).fit(rows).predict({"x": [0.05, 0.5]}).T
    assert np.abs(low + 1.2).max() < 0.3
    assert_allclose(high, [1.28, 8.0], atol=1.0)


def test_a_line_costs_about_one_degree_of_freedom_and_a_wave_many():
    fit = Additive("y ~ s(x) + s(z)").fit(sample(500, lambda t: np.sin(15 * t.x) + t.z))
    assert fit.edf_["s(z)"] < 3 < 9 < fit.edf_["s(x)"]


@pytest.mark.parametrize(
    ("term", "signal"),
    [
        ("s(x, by=g)", lambda t: np.where(t.g == "a", np.sin(6 * t.x), 2 + t.x)),
        ("s(x, by=z)", lambda t: 2 * np.cos(5 * t.x) * t.z),
        ("te(x, z)", lambda t: np.sin(4 * t.x * t.z)),
        ("s(x) + s(z) + ti(x, z, period=(1, None))", lambda t: np.sin(2 * np.pi * t.x) * t.z),
    ],
)
def test_a_term_finds_its_kind_of_signal(term, signal):
    new = sample(500, signal, 0.0, seed=1)
    assert np.abs(Additive(f"y ~ {term}").fit(sample(600, signal)).predict(new) - new["y"]).mean() < 0.05


def test_a_periodic_smooth_repeats_and_another_goes_on_straight():
    rows = sample(200, lambda t: np.sin(2 * np.pi * t.x))
    periodic = Additive("y ~ s(x, period=1)").fit(rows)
    assert_allclose(periodic.predict(GRID - 3), periodic.predict(GRID), atol=1e-9)
    beyond = Additive("y ~ s(x)").fit(rows).predict({"x": rows["x"].max() + np.array([-1e-6, 0, 1, 2])})
    assert_allclose(np.diff(beyond) / [1e-6, 1, 1], beyond[3] - beyond[2], rtol=1e-3)


@pytest.mark.parametrize(
    ("shape", "order", "sign"),
    [("increasing", 1, 1), ("decreasing", 1, -1), ("convex", 2, 1), ("concave", 2, -1)],
)
def test_every_quantile_has_its_shape_everywhere_though_the_data_do_not(shape, order, sign):
    rows = sample(200, lambda t: np.sin(9 * t.x), lambda t: 0.1 + t.x)
    fit = Additive(f"y ~ s(x, shape={shape!r})", [0.1, 0.9]).fit(rows)
    assert (
        sign * np.diff(fit.predict_terms(3 * GRID - 1).xs("s(x)", axis=1, level=1), order, axis=0)
    ).min() > -1e-6
    assert_allclose(np.mean(rows[["y"]].to_numpy() < fit.predict(rows), axis=0), [0.1, 0.9], atol=0.06)


def test_quantiles_that_would_cross_are_held_in_order_at_the_rows_and_sorted_beyond():
    rows = sample(60, lambda t: t.x).assign(site=lambda t: np.arange(60) % 15)
    formula, levels = "y ~ s(x) + z * g + C(site)", [0.45, 0.5, 0.55]
    assert np.diff(Additive(formula, levels, non_crossing=False).fit(rows).predict(rows)).min() < -0.01
    fit = Additive(formula, levels).fit(rows)
    sums = fit.predict_terms(rows).T.groupby(level=0).sum().T
    assert np.diff(sums).min() > -1e-7
    assert np.diff(fit.predict(rows.assign(z=50.0))).min() >= 0


def test_units_a_level_and_one_wild_response_change_nothing(table):
    def predicted(rows):
        return Additive("y ~ s(x) + z + re(subject)", 0.8).fit(rows).predict(rows)

    plain = predicted(table)
    moved = table.assign(y=1e-3 * table["y"] + 1e6, x=1e4 * table["x"] + 1.6e9, z=1e-8 * table["z"])
    assert_allclose(1e3 * (predicted(moved) - 1e6), plain, atol=2e-3)
    mild, wild = (predicted(table.assign(y=np.r_[value, table["y"][1:]])) for value in (1e3, 1e9))
    assert_allclose(wild, mild, atol=2e-3)
    assert np.abs(wild - plain).mean() < 0.05  # a fifth of the noise


def test_whole_weights_are_repeated_rows_and_others_are_proportions(table):
    model, counts = Additive("y ~ s(x) + z", 0.7), np.arange(300) % 3
    repeated = model.fit(table.iloc[np.repeat(np.arange(300), counts)]).predict(table)
    assert_allclose(model.fit(table.assign(w=counts), sample_weight="w").predict(table), repeated, atol=2e-3)
    small, large = (
        model.fit(table, sample_weight=unit * (counts + 0.1)).predict(table) for unit in (0.01, 77.7)
    )
    assert_allclose(small, large, atol=2e-3)
    with pytest.warns(UserWarning, match="survey weights"):
        model.fit(table, sample_weight=100 * counts)


@pytest.mark.parametrize("y", ["7 + 0 * x", "2 * x + z", "x > 3"])
def test_responses_without_noise_are_fitted(table, y):
    rows = table.assign(y=1.0 * table.eval(y))
    assert np.median(np.abs(Additive("y ~ s(x) + z", 0.7).fit(rows).predict(rows) - rows["y"])) < 0.02


def test_thousands_of_subjects_stay_sparse_and_a_new_one_gets_zero():
    rng = np.random.default_rng(0)
    subject, time = np.arange(8000) // 4, rng.uniform(0, 2, 8000)
    effects = rng.normal(size=(2000, 2)) @ [[1, 0.6], [0, 0.4]]
    rows = {
        "id": subject,
        "t": time,
        "y": effects[subject, 0] + effects[subject, 1] * time + 0.3 * rng.normal(size=8000),
    }
    fit = Additive("y ~ t + re(id, t)").fit(rows)
    assert sp.issparse(fit._fitted.terms[1].columns(fit._training.rows))
    assert np.abs(fit.subject_effects_["re(id, t)"].to_numpy() - effects).mean() < 0.22
    new = {"id": [-1], "t": [1.0]}
    assert fit.predict(new) == pytest.approx(fit.intercept_ + fit.coef_["t"])
    assert fit.predict({"t": [1.0]}, exclude="re(id, t)") == pytest.approx(fit.predict(new))


def test_a_tail_covers_new_rows_of_subjects_who_had_few():
    rng = np.random.default_rng(0)
    subject = np.tile(np.arange(400), 13)
    rows = pd.DataFrame({"id": subject, "y": rng.normal(size=400)[subject] + rng.normal(size=5200)})
    fit = Additive("y ~ re(id)", 0.9).fit(rows[:1200])
    assert 0.88 < np.mean(rows["y"][1200:] < fit.predict(rows[1200:])) < 0.92


def test_a_curve_gets_its_slope_beside_a_smooth():
    rng = np.random.default_rng(0)
    grid, curves = np.linspace(400, 700, 50), rng.normal(size=(250, 50)).cumsum(axis=1)
    slope = np.sin((grid - 400) / 60) / 200
    rows = sample(250, lambda t: np.sin(6 * t.x) + np.trapezoid(curves * slope, grid), 0.1)
    data = qs.FunctionalData({"near infrared": curves}, rows, grids=grid)
    fit = Additive("y ~ s(x) + curve(`near infrared`)").fit(data)
    assert np.abs(fit.slopes_["near infrared"] - slope).mean() < 0.1 * np.abs(slope).mean()
    result = qs.infer(fit, data)
    lower, upper = result.bands(0.95)["near infrared"]
    assert np.mean((lower < slope) & (slope < upper)) > 0.85
    assert result.curve_pvalues.iloc[0] < 1e-6


class Fused:
    def fit(self, table):
        self.count = table["step"].max() + 1

    def columns(self, table):
        return sp.eye_array(self.count, format="csr")[table["step"].to_numpy()]

    def penalty(self, coef):
        return qs.structure.fused(coef, nx.path_graph(self.count))


class Capped(Fused):
    def penalty(self, coef):
        return 1e6 * qs.ridge(qs.diff(coef))

    def constraints(self, coef):
        return [coef >= 0, coef <= 0.5]


def test_a_term_of_ones_own_is_tuned_whatever_the_units_and_keeps_its_constraints():
    rows = sample(400, lambda t: 1.0 * (t.x > 0.5)).assign(step=lambda t: (40 * t.x).astype(int))
    term = Fused()
    fit = Additive("y ~ steps", terms={"steps": term}).fit(rows)
    coef = fit.term_coef_["steps"]
    assert not hasattr(term, "count") and fit.terms_["steps"].count == 40
    assert np.sum(np.abs(np.diff(coef)) < 1e-6) > 10
    assert np.abs(fit.predict(rows) - (rows["x"] > 0.5)).mean() < 0.06
    larger = Additive("I(1000 * y) ~ steps", terms={"steps": term}).fit(rows)
    assert_allclose(larger.term_coef_["steps"] / 1000, coef, atol=1e-3)
    capped = Additive("y ~ steps", terms={"steps": Capped()}).fit(rows).term_coef_["steps"]
    assert_allclose([capped.min(), capped.max()], [0, 0.5], atol=1e-4)
