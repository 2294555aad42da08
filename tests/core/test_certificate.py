"""The lower bound trusts no solver, and the duals are those of the user's model."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import qsocp as qs
from qsocp.certify.duality import DualPoint
from qsocp.certify.optimality import certify
from qsocp.certify.point import Point
from qsocp.model.formulation import Formulation
from tests.core.compositions import Composition
from tests.core.support import (
    cvxpy_groups,
    cvxpy_loss,
    cvxpy_optimum,
    every_solver,
    general_solvers,
    paper_model,
    sample,
    solve,
    solve_directly,
)

DATA = sample()
unconverged = pytest.mark.filterwarnings("ignore::qsocp.ConvergenceWarning")


def assert_honest(solution, model):
    margin = 1e-7 * abs(model.optimum)
    if solution.evidence == "duality_gap":
        assert solution.lower_bound <= model.optimum + margin
    if solution.status == "optimal":
        assert solution.objective == pytest.approx(model.optimum, rel=1e-6, abs=margin)


@unconverged
@pytest.mark.parametrize("regression", [True, False])
@pytest.mark.parametrize("seed", range(10))
def test_corrupted_answers_never_give_a_bound_above_the_optimum(seed, regression):
    model, rng = Composition(seed, regression=regression), np.random.default_rng(seed)
    x, y = solve_directly(model.problem.compile())
    duals = [factor * y for factor in (1.001, 2, 1e6, -1, 0)]
    duals += [y + size * rng.normal(size=y.size) for size in (1e-4, 1e-2, 1)]
    solutions = [model.problem.recover(point, dual) for dual in duals for point in (x, 0.9 * x)]
    for solution in solutions:
        assert_honest(solution, model)
    if regression:
        assert {solution.evidence for solution in solutions} == {"duality_gap"}


@unconverged
@pytest.mark.parametrize("solver", ["clarabel", "scs", "admm", "ipm"])
@pytest.mark.parametrize("seed", range(4))
def test_a_solve_that_is_cut_short_still_brackets_the_optimum(seed, solver):
    model = Composition(seed, regression=True)
    for max_iter in (1, 3, 7):
        solution = model.problem.solve(solver, max_iter=max_iter)
        assert_honest(solution, model)
        assert solution.objective >= model.optimum * (1 - 1e-7)


@every_solver
def test_the_losss_dual_is_feasible_for_the_papers_dual_and_attains_the_bound(solver):
    levels, theta, gamma = np.array([0.7, 0.2, 0.5]), qs.Variable(12), qs.Variable(2)
    loss = qs.composite_check_loss(DATA.y - DATA.U @ gamma - DATA.X @ theta, levels, qs.Variable(3))
    solution = solve(qs.Problem(loss + 3 * qs.l1(theta) + 6 * qs.group_l2(theta, DATA.groups)), solver)
    d = solution.dual(loss)
    total = d.sum(axis=0)
    assert np.all(np.abs(d - (levels[:, None] - 0.5)) <= 0.5 + 1e-10)
    np.testing.assert_allclose(np.r_[d.sum(axis=1), DATA.U.T @ total], 0, atol=1e-9)
    thresholded = np.maximum(np.abs(DATA.X.T @ total) - 3, 0)
    assert np.linalg.norm(thresholded.reshape(3, 4), axis=1).max() <= 6 + 1e-9
    assert DATA.y @ total == pytest.approx(solution.lower_bound, rel=1e-9)
    assert solution.gap == pytest.approx(1 - solution.lower_bound / solution.objective, abs=1e-10)


@general_solvers
@pytest.mark.parametrize("unit", [1.0, 1e4])
def test_the_multipliers_of_constraints_are_cvxpys(unit, solver):
    def rules(t):
        return [t[:4] >= 0, unit * (t[5] + t[6]) == unit, t[0] / unit <= 0.5 / unit]

    theta, twin = qs.Variable(12), cp.Variable(12)
    ours, theirs = [*rules(theta), qs.soc(theta, 1.2)], [*rules(twin), cp.norm2(twin) <= 1.2]
    cvxpy_optimum(cvxpy_loss(DATA.y - cp.Variable() - DATA.X @ twin, 0.3) + cp.sum_squares(twin), theirs)
    objective = qs.check_loss(DATA.y - qs.Variable() - DATA.X @ theta, 0.3) + qs.ridge(theta)
    solution = solve(qs.Problem(objective, ours), solver)
    found = [*map(solution.dual, ours[:3]), -solution.dual(ours[3])[0]]
    for multiplier, rule in zip(found, theirs, strict=True):
        size = np.abs(rule.dual_value).max()
        assert size > 0.1 / unit
        np.testing.assert_allclose(multiplier, rule.dual_value, atol=1e-2 * size)


@every_solver
def test_the_atoms_duals_are_subgradients_that_balance(solver):
    theta = qs.Variable(12)
    loss = qs.check_loss(DATA.y - qs.Variable() - DATA.X @ theta, 0.4)
    l1, group, ridge = qs.l1(theta), qs.group_l2(theta, DATA.groups), qs.ridge(theta)
    solution = solve(qs.Problem(loss + 1.5 * l1 + 2 * group + 0.3 * ridge), solver)
    slopes = solution[theta]
    balance = sum(solution.dual(atom) for atom in (l1, group, ridge)) - DATA.X.T @ solution.dual(loss)
    np.testing.assert_allclose(balance, 0, atol=1e-2)
    np.testing.assert_allclose(solution.dual(ridge), 0.6 * slopes, atol=1e-2)
    assert np.abs(solution.dual(l1)).max() <= 1.5 + 1e-6
    assert solution.dual(l1) @ slopes == pytest.approx(1.5 * np.abs(slopes).sum(), rel=1e-3)
    norms = cvxpy_groups(slopes, DATA.groups).value
    assert solution.dual(group) @ slopes == pytest.approx(2 * norms, rel=1e-3)


def test_a_cheap_but_infeasible_point_is_not_optimal():
    tight, loose = (paper_model(DATA, constraints=lambda t, b=b: [t <= b]) for b in (1.0, 1.01))
    best, cheap = tight.solve(tol=1e-9), loose.solve(tol=1e-9)
    assert cheap.objective < best.objective
    values = {variable.key: np.ravel(cheap[variable.name]) for variable in tight.variables}
    duals = {key: np.ravel(dual) for key, dual in best.duals.items()}
    model = Formulation(tight.objective, tight.constraints)
    certificate = certify(Point.at(model, values), DualPoint(model, duals), 1e-6)
    assert certificate.relative_violation == pytest.approx(0.01 / 2.01)
    assert certificate.status("converged") == "inaccurate"


def test_a_violation_that_costs_nothing_is_not_optimal():
    t, idle = qs.Variable(), qs.Variable()
    model = Formulation(qs.Problem(qs.l1(t - 1)).objective, [idle <= 1])
    dual = DualPoint(model, {term.key: np.zeros(1) for term in model.terms})
    for value, status in ((1.0, "optimal"), (1 + 1e-13, "inaccurate")):
        certificate = certify(Point.at(model, {t.key: np.ones(1), idle.key: np.full(1, value)}), dual, 1e-6)
        assert (certificate.gap, certificate.status("converged")) == (0, status)


@unconverged
def test_an_outlier_does_not_hide_a_wrong_fit_in_a_relative_gap():
    problem = paper_model(replace(DATA, y=np.r_[1e9, DATA.y[1:]]))
    assert problem.solve("ipm", max_iter=2).status == "iteration_limit"
