"""Group labels, and penalty weights from zero to infinity, from every solver."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import qsocp as qs
from tests.core.support import (
    assert_optimum,
    cvxpy_groups,
    every_solver,
    general_solvers,
    paper_model,
    paper_reference,
    reference,
    sample,
    solve,
)

DATA = sample(n=41, p=16)


@every_solver
def test_interleaved_text_labels_give_the_fit_of_sorted_ones_and_key_the_weights(solver):
    order, names = np.random.default_rng(0).permutation(16), np.array(["z", "b", "m", "a"])
    shuffled = replace(DATA, X=DATA.X[:, order], groups=names[DATA.groups][order].tolist())
    expected, theta = reference(
        DATA.X, DATA.y, lambda t: 1.5 * cp.norm1(t) + 3 * cvxpy_groups(t, DATA.groups, {0: 0.3, 3: 2.0})
    )
    solution = solve(paper_model(shuffled, group_weights={"a": 2.0, "z": 0.3}), solver)
    assert_optimum(solution, expected, solver)
    np.testing.assert_allclose(solution["theta"], theta[order], atol=5e-3)


@every_solver
def test_groups_of_one_are_the_lasso(solver):
    solution = solve(paper_model(replace(DATA, groups=range(16)), 1.0, 2.0), solver)
    expected, theta = reference(DATA.X, DATA.y, lambda t: 3 * cp.norm1(t))
    assert_optimum(solution, expected, solver)
    np.testing.assert_array_equal(solution["theta"] != 0, np.abs(theta) > 1e-6)


@every_solver
def test_an_entry_of_weight_zero_is_a_free_covariate(solver):
    solution = solve(qs.recipes.lasso(DATA.X, DATA.y, lambda1=4, weights=np.arange(16) != 15), solver)
    expected, _ = reference(DATA.X[:, :15], DATA.y, lambda t: 4 * cp.norm1(t), covariates=DATA.X[:, 15:])
    assert_optimum(solution, expected, solver)
    assert solution["theta"][15] != 0


@every_solver
def test_a_group_of_weight_zero_is_free_while_the_others_vanish(solver):
    problem = qs.recipes.group_lasso(DATA.X, DATA.y, DATA.groups, lambda2=100, group_weights={3: 0})
    solution = solve(problem, solver)
    assert_optimum(solution, reference(DATA.X[:, 12:], DATA.y)[0], solver)
    np.testing.assert_array_equal(solution["theta"] != 0, DATA.groups == 3)


@every_solver
@pytest.mark.parametrize("weight", [1e4, 1e12, np.inf])
def test_a_huge_weight_holds_its_entry_or_group_at_zero(weight, solver):
    kept = (np.arange(16) != 0) & (DATA.groups != 1)
    problem = paper_model(DATA, weights=np.r_[weight, np.ones(15)], group_weights={1: weight})
    solution = solve(problem, solver)
    without = replace(DATA, X=DATA.X[:, kept], groups=DATA.groups[kept])
    assert_optimum(solution, paper_reference(without)[0], solver)
    assert not solution["theta"][~kept].any()


@every_solver
@pytest.mark.parametrize("recipe", ["lasso", "ridge"])
def test_all_weights_infinite_leave_the_intercept(recipe, solver):
    strength = {"lambda1" if recipe == "lasso" else "lambda2": 1.0}
    solution = solve(
        getattr(qs.recipes, recipe)(DATA.X, DATA.y, weights=np.full(16, np.inf), **strength), solver
    )
    assert not solution["theta"].any()
    assert solution["alpha"] == pytest.approx(np.median(DATA.y), abs=1e-3)


@general_solvers
def test_an_infinite_weight_on_a_difference_fuses_its_entries(solver):
    weights = np.r_[np.inf, np.ones(14)]
    problem = qs.recipes.regression(DATA.X, DATA.y, penalty=lambda t: qs.l1(t[1:] - t[:-1], weights=weights))
    expected, _ = reference(DATA.X, DATA.y, lambda t: cp.tv(t[1:]), constraints=lambda t: [t[0] == t[1]])
    assert_optimum(solve(problem, solver), expected, solver)


@general_solvers
def test_entries_at_a_sign_constraint_are_exactly_zero(solver):
    _, theta = reference(DATA.X, DATA.y, constraints=lambda t: [t >= 0])
    solution = solve(qs.recipes.regression(DATA.X, DATA.y, constraints=lambda t: [t >= 0]), solver)
    assert 0 < np.sum(theta < 1e-6) < 16
    np.testing.assert_array_equal(solution["theta"] == 0, theta < 1e-6)


@every_solver
@pytest.mark.parametrize("seed", range(4))
def test_a_wide_fit_has_exactly_the_zeros_of_the_optimum(seed, solver):
    data = sample(n=25, p=60, seed=seed, group_size=6)
    _, theta = paper_reference(data, 1.0, 2.0)
    found = solve(paper_model(data, 1.0, 2.0), solver)["theta"]
    assert not found[np.abs(theta) < 1e-7].any()
    assert found[np.abs(theta) > 1e-3].all()
