"""Seeded samples, and the regression model written directly in cvxpy as the independent reference."""

from dataclasses import dataclass

import clarabel
import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import qsocp as qs

SOLVERS = ("clarabel", "scs", "admm", "ipm", "auto")
GENERAL_SOLVERS = ("clarabel", "scs", "admm", "ipm", "auto")  # those that take every model
DECILES = tuple(np.arange(1, 10) / 10)

every_solver = pytest.mark.parametrize("solver", SOLVERS)
general_solvers = pytest.mark.parametrize("solver", GENERAL_SOLVERS)


@dataclass
class Sample:
    X: np.ndarray
    U: np.ndarray
    y: np.ndarray
    groups: np.ndarray


def sample(n=40, p=12, seed=0, group_size=4):
    """Five true slopes, in the first two groups, with two covariates and heavy-tailed noise."""
    rng = np.random.default_rng(seed)
    X, U = rng.normal(size=(n, p)), rng.normal(size=(n, 2))
    slopes = np.resize([2.0, -1.5, 0.0, 1.0, 0.0, 1.0, -0.7] + [0.0] * p, p)
    y = 1 + X @ slopes + U @ [0.5, -0.5] + 0.5 * rng.standard_t(3, n)
    return Sample(X, U, y, np.arange(p) // group_size)


def paper_model(data, lambda1=1.5, lambda2=3.0, **options):
    return qs.recipes.sparse_group_lasso(
        data.X, data.y, data.groups, lambda1=lambda1, lambda2=lambda2, **options
    )


def tolerance(solver):
    return 1e-5 if solver == "scs" else 1e-6


def solve(problem, solver="auto", **options):
    """A solution that claims to be optimal, with figures that bear the claim out."""
    solution = problem.solve(solver, tol=tolerance(solver), **options)
    assert solution.status == "optimal"
    assert 0 <= solution.gap <= tolerance(solver)
    return solution


def assert_optimum(solution, expected, solver):
    """The objective is the optimum, and a rigorous bound is not above it. 2e-8 is the reference's error."""
    assert solution.objective == pytest.approx(expected, rel=tolerance(solver) + 2e-8, abs=0)
    if solution.evidence == "duality_gap":
        assert solution.lower_bound <= expected + 2e-8 * abs(expected)


def rho(residual, quantile):
    return residual * (quantile - (residual < 0))


def cvxpy_loss(residual, quantile, weights=1.0):
    return cp.sum(cp.multiply(weights, cp.maximum(quantile * residual, (quantile - 1) * residual)))


def cvxpy_groups(z, groups, weights=None):
    groups, weights = np.asarray(groups), weights or {}
    return sum(weights.get(g, 1.0) * cp.norm2(z[np.flatnonzero(groups == g)]) for g in np.unique(groups))


def cvxpy_optimum(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    return problem.value


def reference(
    X,
    y,
    penalty=lambda theta: 0,
    *,
    quantile=0.5,
    constraints=lambda theta: [],
    covariates=None,
    sample_weight=1.0,
    quantile_weights=None,
    fit_intercept=True,
):
    """The optimum and the slopes of `qs.recipes.regression`, from rules written for a cvxpy theta."""
    levels = np.atleast_1d(quantile)
    shares = np.ones(levels.size) if quantile_weights is None else quantile_weights
    theta, alpha = cp.Variable(X.shape[1]), cp.Variable(levels.size)
    fit = X @ theta if covariates is None else X @ theta + covariates @ cp.Variable(covariates.shape[1])
    loss = sum(
        shares[k] * cvxpy_loss(y - fit_intercept * alpha[k] - fit, level, sample_weight)
        for k, level in enumerate(levels)
    )
    return cvxpy_optimum(loss + penalty(theta), constraints(theta)), theta.value


def paper_reference(data, lambda1=1.5, lambda2=3.0, **options):
    def penalty(theta):
        return lambda1 * cp.norm1(theta) + lambda2 * cvxpy_groups(theta, data.groups)

    return reference(data.X, data.y, penalty, **options)


def solve_directly(program):
    cones = [clarabel.ZeroConeT(program.cones.zero), clarabel.NonnegativeConeT(program.cones.nonnegative)]
    cones += [clarabel.SecondOrderConeT(size) for size in program.cones.second_order]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    no_quadratic = sp.csc_matrix((program.c.size, program.c.size))
    answer = clarabel.DefaultSolver(no_quadratic, program.c, program.A, program.b, cones, settings).solve()
    return np.array(answer.x), np.array(answer.z)


class Direct(qs.solvers.ConicSolver):
    """Clarabel without cvxpy; `spoil` stands for a bug."""

    def __init__(self, spoil=lambda x: x):
        self.spoil = spoil

    def solve_cone(self, program, settings):
        x, y = solve_directly(program)
        return qs.solvers.ConicResult(self.spoil(x), y, iterations=7)
