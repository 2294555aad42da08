"""Inputs on which a wrong answer looks right in rescaled units. Each has a well-scaled twin in cvxpy."""

from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import qsocp as qs
from qsocp.polish.repair import projected_duals
from tests.core.support import assert_optimum, cvxpy_groups, cvxpy_loss, cvxpy_optimum, rho
from tests.soundness.support import assert_solved, attempt, every_solver, regression, unconverged

X, Y = regression()
MISSING, GROUPS, EPSILON = np.arange(40) < 4, [0, 0, 1, 1], np.finfo(float).eps

# The penalty and the constraints on four slopes, in qsocp and in cvxpy
MODELS = {
    "lasso": (qs.l1, cp.norm1, lambda t: []),
    "signs": (qs.l1, cp.norm1, lambda t: [t >= 0]),
    "budget": (qs.l1, cp.norm1, lambda t: [t[0] + t[1] <= 1.5]),
    "groups": (lambda t: qs.group_l2(t, GROUPS), lambda t: cvxpy_groups(t, GROUPS), lambda t: []),
    "fused": (lambda t: qs.l1(qs.diff(t)), lambda t: cp.norm1(cp.diff(t)), lambda t: []),
}


@every_solver
@pytest.mark.parametrize("stored", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(("growth", "unit"), [(1.002, 1.0), (1.1, 1e6), (1.00001, 1e-6)])
def test_weights_add_up_beside_a_column_that_is_constant_but_for_rounding(growth, unit, stored, solver):
    prices = 100 * growth ** np.arange(41)
    returns, y = (
        np.c_[X[:, :3] / 20, np.diff(prices) / prices[:-1]],
        X[:, :3] @ [0.3, 0.2, 0.1] / 20 + Y / 900,
    )
    assert np.ptp(returns[:, 3]) > 0
    t, twin = qs.Variable(4), cp.Variable(4)
    optimum = cvxpy_optimum(
        cvxpy_loss(100 * (y - returns @ twin) - cp.Variable(), 0.5), [twin >= 0, twin.sum() == 1]
    )
    loss = qs.check_loss(unit * y - qs.Variable() - stored(unit * returns) @ t)
    weights = assert_solved(qs.Problem(loss, [t >= 0, t.sum() == 1]), solver, unit * optimum / 100)[t]
    assert weights.sum() == pytest.approx(1, abs=1e-7)
    assert weights.min() >= 0


def coded(name, code, has_indicator, lam):
    penalty, _, rules = MODELS[name]
    t = qs.Variable(4 + has_indicator, name="t")
    design = np.c_[X, MISSING] if has_indicator else X
    loss = qs.check_loss(np.where(MISSING, code, Y) - qs.Variable(name="a") - design @ t, 0.31)
    return qs.Problem(loss + lam * penalty(t[:4]), rules(t[:4]))


def twin_optimum(name, code, has_indicator, lam):
    """The indicator takes up any code. Without it, a code beyond 100 only adds a constant."""
    _, penalty, rules = MODELS[name]
    t, y = cp.Variable(4), np.where(MISSING, 100 * np.sign(code), Y)
    fit = cp.Variable() + X @ t + has_indicator * MISSING * cp.Variable()
    return cvxpy_optimum(cvxpy_loss(y - fit, 0.31) + lam * penalty(t), rules(t)), t.value


@every_solver
@pytest.mark.parametrize("code", [999_999_999, -1e12, 1e15])
@pytest.mark.parametrize("name", MODELS)
def test_a_missing_value_code_leaves_the_fit_of_the_other_rows(name, code, solver):
    solution = attempt(coded(name, code, False, 2.0), solver)
    assert solution.status == "optimal"
    t, y = solution["t"], np.where(MISSING, 100 * np.sign(code), Y)
    twin = rho(y - solution["a"] - X @ t, 0.31).sum() + 2 * MODELS[name][1](t).value
    assert twin == pytest.approx(twin_optimum(name, code, False, 2.0)[0], rel=1e-5)


@every_solver
@pytest.mark.parametrize("code", [999_999_999, -1e12, 1e15])
@pytest.mark.parametrize("name", MODELS)
def test_an_indicator_takes_up_a_missing_value_code(name, code, solver):
    """Only the coded rows round, each by less than a spacing of the code."""
    optimum = twin_optimum(name, code, True, 2.0)[0]
    rounding = 4 * np.spacing(abs(float(code)))
    solution = assert_solved(coded(name, code, True, 2.0), solver, optimum, rounding=rounding)
    t = solution["t"][:4]
    residuals = np.where(MISSING, 0, Y) - solution["a"] - X @ t
    losses = [rho(residuals - MISSING * slope, 0.31).sum() for slope in residuals[MISSING]]
    assert min(losses) + 2 * MODELS[name][1](t).value == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("has_indicator", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_lambda_max_does_not_depend_on_a_missing_value_code(name, has_indicator):
    lam = qs.Parameter(1.0)
    found = [
        qs.lambda_max(coded(name, code, has_indicator, lam), lam) for code in (100, 999_999_999, 1e12, 1e15)
    ]
    np.testing.assert_allclose(found, found[0], rtol=1e-3)
    sizes = [
        MODELS[name][1](twin_optimum(name, 1, has_indicator, f * found[0])[1]).value for f in (1.002, 0.998)
    ]
    assert sizes[0] < 1e-5 < sizes[1]


@pytest.mark.parametrize(("tuning", "has_indicator"), [("cv", False), ("cv", True), ("bic", True)])
def test_a_larger_code_changes_no_tuned_fit(tuning, has_indicator):
    design, free = (np.c_[X, MISSING], {"unpenalized": [4]}) if has_indicator else (X, {})
    estimator = qs.PenalizedQuantileRegressor(0.31, tuning=tuning, n_lambdas=8, random_state=0, **free)
    small, huge = (
        np.copy(estimator.fit(design, np.where(MISSING, code, Y)).coef_[:4]) for code in (1e4, 1e12)
    )
    assert np.count_nonzero(small) >= 3
    np.testing.assert_allclose(huge, small, atol=1e-4)


@unconverged
@pytest.mark.parametrize("code", [1e9, 1e12])
def test_an_outlier_does_not_loosen_a_bound_on_the_loss(code):
    t, a = qs.Variable(4), qs.Variable()
    rule = qs.l1(np.r_[code, Y[1:]] - a - X @ t) <= code + 40
    solution = qs.Problem(qs.l1(t), [rule]).solve("clarabel", max_iter=200)
    residuals = np.r_[100, Y[1:]] - solution[a] - X @ solution[t]
    assert (solution.status == "optimal") <= (np.abs(residuals).sum() <= 140 + 40 * np.spacing(code))


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_values_whose_squares_are_no_floats_are_refused_only_where_they_are_squared(unit):
    residual, twin = unit * Y - X @ qs.Variable(4), Y - X @ cp.Variable(4)
    for atom in (qs.l2, qs.ridge):
        with pytest.raises(qs.ModelError, match="change their units"):
            qs.Problem(atom(residual)).solve()
    assert_solved(qs.Problem(qs.check_loss(residual)), "auto", unit * cvxpy_optimum(cvxpy_loss(twin, 0.5)))


@every_solver
@pytest.mark.parametrize("floor", [1e6, 1e12])
def test_a_far_bound_is_feasible(floor, solver):
    t, u = qs.Variable(4), cp.Variable(4)
    twin = cvxpy_loss(Y / floor - cp.Variable() - X @ u, 0.5) / floor + cp.sum_squares(u)
    problem = qs.Problem(qs.check_loss(Y - qs.Variable() - X @ t) + qs.ridge(t), [t[0] >= floor])
    assert_solved(problem, solver, floor**2 * cvxpy_optimum(twin, [u[0] >= 1]))


@every_solver
def test_a_loss_with_a_multiplier_of_zero_drops_out(solver):
    t, mix = qs.Variable(4), qs.Parameter(0.0)
    problem = qs.Problem(mix * qs.check_loss(Y - qs.Variable() - X @ t) + (1 - mix) * qs.l1(t))
    assert not assert_solved(problem, solver, 0.0)[t].any()


@every_solver
@pytest.mark.parametrize("outlier", [1e3, 1e7, -1e9])
@pytest.mark.parametrize("form", ["cone", "box", "linear term"])
def test_epigraph_variables_and_linear_terms_get_a_duality_gap(form, outlier, solver):
    if (form, outlier, solver) == ("cone", -1e9, "admm"):
        pytest.xfail("the fit follows the outlier, which ADMM cannot reach in the units of the other rows")
    wide, y = regression(10, 15, seed=1)
    y[0], costs = outlier, np.linspace(-0.4, 0.4, 15)
    t, r, caps, u = qs.Variable(15), qs.Variable(), qs.Variable(15), cp.Variable(15)
    penalty, rules, twin = {
        "cone": (0.5 * r, [qs.soc(t, r)], 0.5 * cp.norm2(u)),
        "box": (0.5 * caps.sum(), [t <= caps, -t <= caps], 0.5 * cp.norm1(u)),
        "linear term": (0.5 * qs.l1(t) + t @ costs, [], 0.5 * cp.norm1(u) + costs @ u),
    }[form]
    optimum = abs(outlier) * cvxpy_optimum(
        cvxpy_loss(y / abs(outlier) - cp.Variable() - wide @ u, 0.5) + twin
    )
    assert_solved(qs.Problem(qs.check_loss(y - qs.Variable() - wide @ t) + penalty, rules), solver, optimum)


@unconverged
@every_solver
@pytest.mark.parametrize("tilt", [0.0, 1.0])
@pytest.mark.parametrize("outlier", [1e4, -1e8])
def test_the_bound_holds_at_an_iteration_limit(outlier, tilt, solver):
    """A wide fit passes through the outlier, so pulling that row in gives another model."""
    wide, y = regression(10, 30)
    y[0], t, point, strength = outlier, qs.Variable(30), cp.Variable(30), 1 / abs(outlier)
    costs = tilt * np.linspace(-0.1, 0.1, 30)
    cvxpy_optimum(cvxpy_loss(strength * y - wide @ point, 0.5) + cp.sum_squares(point) + costs @ point)
    x = point.value / strength
    witness = rho(y - wide @ x, 0.5).sum() + strength * x @ x + costs @ x
    objective = qs.check_loss(y - wide @ t) + strength * qs.ridge(t)
    problem = qs.Problem(objective + t @ costs if tilt else objective)
    for max_iter in (1, 3, 10, 30):
        assert attempt(problem, solver, max_iter=max_iter).lower_bound <= witness + 1e-12 * abs(witness)


def powers_of_years(degree, first=1990):
    rng = np.random.default_rng(degree)
    years = rng.integers(first, 2025, 60).astype(float)
    y = np.sin((years - 2005) / 7) + 0.2 * rng.normal(size=60)
    return years, years[:, None] ** np.arange(degree + 1), y


def exact_loss(design, y, point):
    fits = [sum(Fraction(entry) * Fraction(x) for entry, x in zip(row, point, strict=True)) for row in design]
    return float(sum(abs(Fraction(value) - fit) for value, fit in zip(y, fits, strict=True)) / 2)


@unconverged
@every_solver
@pytest.mark.parametrize("first", [1990, 1900])
@pytest.mark.parametrize("degree", range(2, 8))
def test_raw_powers_of_years_earn_no_wrong_claim(degree, first, solver):
    """The witnesses are the fits of each degree in centred years, written out in raw powers."""
    years, design, y = powers_of_years(degree, first)
    t = qs.Variable(degree)
    solution = attempt(qs.Problem(qs.check_loss(y - qs.Variable() - design[:, 1:] @ t)), solver, max_iter=200)
    centred = np.polynomial.Polynomial([-2 * years.mean() / np.ptp(years), 2 / np.ptp(years)])
    for size in range(2, degree + 2):
        u = cp.Variable(size)
        cvxpy_optimum(cvxpy_loss(y - centred(years)[:, None] ** np.arange(size) @ u, 0.5))
        point = np.polynomial.Polynomial(u.value)(centred).coef
        errors = size * EPSILON / 2 * (design[:, :size] @ np.abs(point))  # what a dot product can lose
        ceiling = exact_loss(design[:, :size], y, point) + errors.sum() / 2
        assert solution.lower_bound <= ceiling
        assert solution.status != "optimal" or solution.objective <= ceiling * (1 + 1e-5)
    if degree <= 3 and solver == "ipm":
        assert solution.status == "optimal"


def test_the_warning_says_when_huge_values_cancel():
    twins = np.c_[X[:, 0], X[:, 0] + 1e-10 * X[:, 1]]
    with pytest.warns(qs.ConvergenceWarning, match="dependent almost to rounding"):
        qs.recipes.regression(twins, X[:, 1] + 1e-4 * Y).solve("ipm")
    with pytest.warns(qs.ConvergenceWarning, match=r"against tol=1e-06$"):
        qs.recipes.regression(X, Y + 1e9).solve("ipm", max_iter=2)


@every_solver
def test_a_composite_loss_with_a_multiplier_of_zero_changes_nothing(solver):
    t, u = qs.Variable(4), cp.Variable(4)
    idle = 0 * qs.composite_check_loss(Y - X @ t, [0.2, 0.7], qs.Variable(2))
    problem = qs.Problem(qs.l2(Y - X @ t) + idle)
    assert_solved(problem, solver, cvxpy_optimum(cp.norm(Y - X @ u)))


def test_a_thorough_repair_may_have_no_columns():
    """Ridge absorbs any correlation, so no column has to be made stationary."""
    t = qs.Variable(4)
    problem = qs.Problem(qs.check_loss(Y - X @ t) + qs.ridge(t), [t >= 0.1])
    form = problem._lowered().form()
    duals = projected_duals(form, np.zeros(4), form.zero_duals(), persist=True)
    assert [u.size for u in duals] == [len(Y), 4, 4]


@pytest.mark.filterwarnings("ignore:.*SCIPY backend")
@pytest.mark.parametrize("seed", range(4))
def test_degenerate_duals_are_certified(seed):
    """In a concave frontier most inequalities that bind have a dual of zero."""
    rng, n = np.random.default_rng(seed), 90
    X = rng.uniform(1, 10, (n, 3))
    y = (X**0.27).prod(axis=1) + 0.4 * rng.normal(size=n)
    a, B = qs.Variable(n), qs.Variable((n, 3))
    fit = a + (X * B).sum(axis=1)
    solution = qs.Problem(qs.check_loss(y - fit, 0.9), [fit <= a[:, None] + B @ X.T, B >= 0]).solve("ipm")
    c, C = cp.Variable(n), cp.Variable((n, 3))
    twin = c + cp.sum(cp.multiply(X, C), axis=1)
    rules = [twin[None, :] <= c[:, None] + C @ X.T, C >= 0]
    assert_optimum(solution, cvxpy_optimum(cvxpy_loss(y - twin, 0.9), rules), "ipm")
