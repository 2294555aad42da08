"""The methods that only large or ill-conditioned problems reach, each against plain cvxpy or HiGHS."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import qsocp as qs
from qsocp.linalg import choice
from qsocp.numerics import NUMERICS
from qsocp.solvers.admm import least_squares
from qsocp.solvers.base import Settings


def spy(monkeypatch, owner, name):
    """The values that a function returns from now on."""
    returned, original = [], getattr(owner, name)

    def recording(*args, **options):
        returned.append(original(*args, **options))
        return returned[-1]

    monkeypatch.setattr(owner, name, recording)
    return returned


def lasso_optimum(X, y, tau, lam, weights=1.0):
    """The dual linear program, by HiGHS."""
    X, ones = sp.csr_array(X), np.ones(len(y))
    bounds = np.column_stack([(tau - 1) * weights * ones, tau * weights * ones])
    limits = np.full(2 * X.shape[1], lam)
    return -linprog(-y, sp.vstack([X.T, -X.T]), limits, ones[None], [0], bounds, method="highs-ipm").fun


def assert_matches(solution, optimum):
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(optimum, rel=1e-6)
    assert solution.lower_bound <= optimum * (1 + 1e-8)


@pytest.mark.parametrize("oddity", ["none", "rare dummy", "ties", "weights", "outlier"])
@pytest.mark.parametrize("tau", [0.5, 0.02])
def test_a_tall_fit_on_few_rows_is_the_fit_on_all(monkeypatch, oddity, tau):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(9000, 4))
    if oddity == "rare dummy":
        X[:, 3] = np.arange(9000) < 3
    y = X @ [1, -2, 0, 30] + (1 + np.abs(X[:, 0])) * rng.standard_t(2, 9000)
    y = np.round(y / 3) if oddity == "ties" else y
    y[0] += 1e4 * (oddity == "outlier")
    weights = rng.integers(1, 9, 9000) if oddity == "weights" else np.ones(9000)
    row_counts, report = [], Settings.step

    def counting(self, form, *figures):
        row_counts.append(sum(block.offset.size for block in form.coupled))
        return report(self, form, *figures)

    monkeypatch.setattr(Settings, "step", counting)
    solution = qs.recipes.lasso(X, y, lambda1=0.01, quantile=tau, sample_weight=weights).solve("ipm")
    assert_matches(solution, lasso_optimum(X, y, tau, 0.01, weights))
    # Each step of the history was taken on a part of the rows, so the answer came from no fit on all.
    assert len(row_counts) >= len(solution.history) > 0
    assert max(row_counts) < 9000
    assert np.median(row_counts) < 3000


def test_a_tall_fit_stops_at_its_iteration_limit():
    rng = np.random.default_rng(1)
    with pytest.warns(qs.ConvergenceWarning):
        solution = qs.recipes.regression(rng.normal(size=(9000, 4)), rng.normal(size=9000)).solve(
            "ipm", max_iter=3
        )
    assert (solution.status, solution.iterations) == ("iteration_limit", 3)


def sparse_data(n, p, density):
    rng = np.random.default_rng(3)
    X = sp.csr_array(sp.random(n, p, density, random_state=rng, data_rvs=lambda size: rng.normal(size=size)))
    return X, X[:, :20] @ np.full(20, 3.0) + rng.normal(size=n)


def test_a_wide_sparse_fit_is_factored_on_its_rows(monkeypatch):
    X, y = sparse_data(1000, 4000, 0.004)
    peelings = spy(monkeypatch, choice, "peel")
    assert_matches(qs.recipes.lasso(X, y, lambda1=0.3).solve("ipm"), lasso_optimum(X, y, 0.5, 0.3))
    assert 0 < max(block.size for levels in peelings for block in levels.tail) <= 1100


def test_admm_with_conjugate_gradients_reaches_the_optimum(monkeypatch):
    X, y = sparse_data(60, 30, 0.2)
    monkeypatch.setattr(NUMERICS.least_squares, "dearest_factor", 0.0)
    solves = spy(monkeypatch, least_squares, "cg")
    assert_matches(qs.recipes.lasso(X, y, lambda1=2.0).solve("admm"), lasso_optimum(X, y, 0.5, 2.0))
    assert solves


def test_nearly_collinear_spectra_are_certified():
    rng = np.random.default_rng(4)
    X = np.cumsum(np.cumsum(np.cumsum(rng.normal(size=(120, 60)), axis=1), axis=1), axis=1)
    y = X[:, 20] / 100 + rng.normal(size=120)
    assert_matches(qs.recipes.lasso(X, y, lambda1=0.01).solve("ipm"), lasso_optimum(X, y, 0.5, 0.01))


RULES = {
    "bounds": lambda t: [t[:20] >= 0, t[20:] <= 0.1],
    "equalities": lambda t: [t[0] + t[1] == 1, t[2:5] == t[5:8]],
    "repeated": lambda t: [t[0] - t[1] == 1, 2 * t[0] - 2 * t[1] == 2, t[0] - t[1] <= 1],
    "monotone": lambda t: [t[1:] >= t[:-1]],
    "none": lambda t: [],
}


@pytest.mark.parametrize("rules", RULES)
@pytest.mark.parametrize("levels", [[0.3], [0.1, 0.5, 0.9]])
@pytest.mark.parametrize(("n", "p"), [(25, 90), (80, 30)])
def test_the_interior_point_method_meets_linear_constraints(rules, levels, n, p):
    rng = np.random.default_rng(5)
    X = rng.normal(size=(n, p))
    y = X[:, :5].sum(axis=1) - X[:, 7] + rng.normal(size=n)
    t, a = cp.Variable(p), cp.Variable(len(levels))
    residuals = [y - a[k] - X @ t for k in range(len(levels))]
    loss = sum(cp.sum(cp.maximum(tau * r, (tau - 1) * r)) for tau, r in zip(levels, residuals, strict=True))
    groups = sum(cp.norm(t[first : first + 5]) for first in range(0, p, 5))
    optimum = cp.Problem(cp.Minimize(loss + cp.norm1(cp.diff(t)) + groups), RULES[rules](t)).solve("CLARABEL")

    def penalty(theta):
        return qs.l1(theta[1:] - theta[:-1]) + qs.group_l2(theta, np.arange(p) // 5)

    problem = qs.recipes.regression(X, y, quantile=levels, penalty=penalty, constraints=RULES[rules])
    solution = problem.solve("ipm-penalty")
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(optimum, rel=1e-6)
    assert solution.violation < 1e-7


def test_the_interior_point_method_does_not_pass_an_infeasible_model_for_solved():
    rng = np.random.default_rng(6)
    X, y = rng.normal(size=(20, 3)), rng.normal(size=20)
    problem = qs.recipes.regression(X, y, constraints=lambda t: [t >= 1, t.sum() <= 0])
    with pytest.raises(qs.InfeasibleError):
        problem.solve("ipm-penalty")
