"""The batched ADMM reaches the optimum of plain cvxpy, and its gaps do not flatter it."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from qsocp.numerics import NUMERICS
from qsocp.solvers.admm.batch.family import Family, Member, Penalty
from qsocp.solvers.admm.batch.method import Batch


def family(n=40, p=12, quantiles=(0.3,), n_slopes=1, terms="l1", has_intercept=True):
    """Two members that differ in everything they may; the second leaves a quarter of the rows out."""
    rng = np.random.default_rng(0)
    X, covariates = 3 + rng.normal(size=(n, p)) * rng.lognormal(0, 0.5, p), rng.normal(size=(n, 1))
    y = 5 + X[:, :3] @ [2, -1, 1] + covariates[:, 0] + rng.standard_t(3, n)

    def member(is_fitted, shift):
        l1, ridge = (rng.uniform(0.5, 2, (n_slopes, p)) * (name in terms) for name in ("l1", "ridge"))
        l1[:, 4] = ridge[:, 4] = 0
        l1[:, 5] = np.inf
        penalty = Penalty(l1, ridge, rng.uniform(1, 2, 4) * ("group" in terms), rng.uniform(0.9, 1.1, p))
        weights = rng.uniform(0.5, 2, n) * is_fitted
        return Member(weights, np.add(quantiles, shift), rng.uniform(1, 2, len(quantiles)), penalty)

    members = [member(True, 0), member(np.arange(n) % 4 > 0, 0.1)]
    return Family(X, covariates, y, has_intercept, np.arange(p) % 4, members)


def in_cvxpy(family, member, value):
    """The problem, with its variables in the order of an `Estimate`, and the fitted quantiles."""
    penalty, n_quantiles = member.penalty, len(member.quantiles)
    is_held = np.isinf(penalty.l1)
    alpha, theta = cp.Variable(n_quantiles), cp.Variable(penalty.l1.shape)
    gamma = cp.Variable((len(penalty.l1), 1))
    objective, fitted = 0, []
    for k, (level, weight) in enumerate(zip(member.quantiles, member.quantile_weights, strict=True)):
        row = k % len(penalty.l1)
        fit = family.X / penalty.scales @ theta[row] + family.covariates @ gamma[row]
        fitted.append(fit + alpha[k] * family.has_intercept)
        residuals = family.y - fitted[-1]
        objective += weight * member.row_weights @ cp.maximum(level * residuals, (level - 1) * residuals)
    objective += value * cp.sum(cp.multiply(np.where(is_held, 0, penalty.l1), cp.abs(theta)))
    objective += value * cp.sum(cp.multiply(penalty.ridge, cp.square(theta)))
    for group, weight in enumerate(penalty.group):
        objective += value * weight * cp.norm(theta[:, family.groups == group], "fro")
    return cp.Problem(cp.Minimize(objective), [theta[is_held] == 0]), (alpha, gamma, theta), cp.vstack(fitted)


def excess(family, batch, iterate, optimum, problem, variables):
    """By what share of itself the iterate's objective is above the optimum."""
    intercepts, gamma, theta, *_ = batch.estimate(iterate)
    variables[0].value = intercepts.ravel() if family.has_intercept else np.zeros(variables[0].size)
    variables[1].value, variables[2].value = gamma, theta
    return 1 - optimum / problem.objective.value


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n": 20, "p": 40},
        {"terms": "l1 group", "has_intercept": False},
        {"terms": "l1 ridge", "quantiles": (0.2, 0.7)},
        {"terms": "group", "quantiles": (0.2, 0.7), "has_intercept": False},
        {"terms": "l1 group", "quantiles": (0.2, 0.7), "n_slopes": 2},
        {"terms": "ridge", "quantiles": (0.2, 0.7), "n_slopes": 2, "n": 20, "p": 40},
    ],
    ids=str,
)
def test_each_fit_reaches_its_own_optimum_and_its_gap_bounds_the_way(options):
    regressions = family(**options)
    batch = Batch(regressions)
    iterates = [batch.start(0, 3.0), batch.start(1, 1.0)]
    rounds = []
    for _ in range(40):
        batch.advance(iterates)
        rounds.append(list(iterates))
    for place, member in enumerate(regressions.members):
        problem, variables, fitted = in_cvxpy(regressions, member, iterates[place].value)
        optimum = problem.solve(solver="CLARABEL")
        for iterate in (rounds[count][place] for count in (0, 2, 8, -1)):
            reached = excess(regressions, batch, iterate, optimum, problem, variables)
            assert -1e-6 < reached < 1.2 * iterate.gap + 1e-6
        assert iterate.gap < 3e-3
    held_out = np.arange(0, len(regressions.y), 4)[::-1]
    assert_allclose(batch.predictions(iterate, held_out), fitted.value.T[held_out], atol=2e-3)


def run(regressions, value=1.0, rounds=20, member=1):
    batch = Batch(regressions)
    iterates = [batch.start(member, value)]
    for _ in range(rounds):
        batch.advance(iterates)
    return batch.estimate(iterates[0]), iterates[0].gap


def test_a_fit_learns_nothing_from_the_rows_that_it_leaves_out():
    plain = family(terms="l1 ridge")
    factors = np.where(plain.members[1].row_weights > 0, 1, 1.5)
    changed = replace(plain, X=plain.X * factors[:, None], y=plain.y * factors)
    assert_allclose(run(changed, rounds=60)[0].theta, run(plain, rounds=60)[0].theta, atol=5e-3)


def test_units_levels_and_outliers_cost_single_precision_no_digits():
    plain = family(terms="l1 ridge")
    plain = replace(plain, y=np.where(np.arange(40) == 1, 1e3, plain.y))
    codes = np.where(np.arange(40) == 1, 1e14, plain.y)
    far = replace(plain, X=1e7 + plain.X, y=1e9 + codes)
    (expected, _), (estimate, gap) = run(plain), run(far)
    assert gap < 1e-3
    assert_allclose(estimate.theta, expected.theta, atol=1e-3)


def test_the_gap_shows_a_direction_that_single_precision_leaves_out():
    """The response is the difference of two columns that agree to six digits."""
    rng = np.random.default_rng(0)
    common, signal = rng.normal(size=(2, 60))
    X = np.column_stack([common, common + 1e-6 * signal, rng.normal(size=(60, 10))])
    penalty = Penalty(np.ones((1, 12)), np.zeros((1, 12)), np.zeros(12), np.ones(12))
    members = [Member(np.ones(60), np.array([0.5]), np.ones(1), penalty)]
    hidden = Family(X, np.empty((60, 0)), signal, True, np.arange(12), members)
    assert run(hidden, value=1e-7, member=0)[1] > 0.5


def test_chunks_change_nothing_but_rounding(monkeypatch):
    def slopes():
        batch = Batch(family())
        iterates = [batch.start(member, value) for member in (0, 1) for value in (9.0, 3.0, 1.0, 0.3)]
        batch.advance(iterates)
        return [batch.estimate(iterate).theta for iterate in iterates]

    whole = slopes()
    monkeypatch.setattr(NUMERICS.batch, "chunk", (160, 0))
    assert_allclose(slopes(), whole, atol=1e-3)
