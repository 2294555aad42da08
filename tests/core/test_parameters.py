"""A changed Parameter is solved for again, without a new compilation."""

import pickle

import numpy as np
import pytest

import qsocp as qs
from qsocp.cone.to_cvxpy import CvxpyModel
from tests.core.support import (
    assert_optimum,
    every_solver,
    general_solvers,
    paper_model,
    paper_reference,
    sample,
    solve,
)

DATA = sample()


@every_solver
def test_a_new_lambda_gives_the_new_optimum(solver):
    lam = qs.Parameter(3.0)
    problem = paper_model(DATA, 0.5 * lam, lam)
    for value in (3.0, 0.2, 0.0, 1e7, 3.0):
        lam.value = value
        assert_optimum(
            solve(problem, solver), paper_reference(DATA, min(value, 1e2) / 2, min(value, 1e2))[0], solver
        )


@general_solvers
def test_a_bound_can_be_a_parameter(solver):
    bound = qs.Parameter(1.0)
    problem = paper_model(DATA, constraints=lambda theta: [theta <= bound])
    for value in (1.0, 0.25):
        bound.value = value
        expected, _ = paper_reference(DATA, constraints=lambda theta, value=value: [theta <= value])
        assert_optimum(solve(problem, solver), expected, solver)


@every_solver
def test_the_response_can_be_a_parameter_and_change_its_units(solver):
    y = qs.Parameter(DATA.y)
    problem = qs.recipes.sparse_group_lasso(DATA.X, y, DATA.groups, lambda1=1.5, lambda2=3.0)
    solve(problem, solver)
    y.value = 1e6 * DATA.y + 1e8
    assert_optimum(solve(problem, solver), 1e6 * paper_reference(DATA)[0], solver)


def test_a_new_lambda_changes_only_the_cost_of_the_compiled_program():
    lam = qs.Parameter(3.0)
    problem = paper_model(DATA, 0.5 * lam, lam)
    before = problem.compile()
    lam.value = 1.0
    after = problem.compile()
    assert after.A is before.A
    np.testing.assert_array_equal(after.b, before.b)
    np.testing.assert_allclose(3 * after.c[after.blocks["z"]], before.c[before.blocks["z"]])


def test_cvxpy_is_handed_one_problem_in_which_only_lambdas_are_parameters(monkeypatch):
    built, build = [], CvxpyModel.__init__
    monkeypatch.setattr(
        CvxpyModel, "__init__", lambda self, *args: (built.append(self), build(self, *args))[1]
    )
    lam = qs.Parameter(3.0)
    problem = paper_model(DATA, 0.5 * lam, lam)
    for value in (3.0, 1.0, 0.3):
        lam.value = value
        solve(problem, "scs")
    (model,) = built
    assert model.problem.is_dpp()
    assert [parameter.size for parameter in model.problem.parameters()] == [1, 1]


def test_a_lambda_that_turns_negative_is_refused_by_name():
    lam = qs.Parameter(1.0, name="strength")
    problem = paper_model(DATA, lam, lam)
    lam.value = -2.0
    with pytest.raises(qs.ModelError, match="strength = -2"):
        problem.solve()


@pytest.mark.parametrize("value", [np.nan, np.inf, [1.0, 2.0], "1", None])
def test_a_bad_value_is_refused_and_the_old_one_kept(value):
    lam = qs.Parameter(1.0, name="strength")
    with pytest.raises(qs.ModelError, match="strength"):
        lam.value = value
    assert lam.value == 1.0


@pytest.mark.parametrize("solver", ["clarabel", "admm", "ipm"])
def test_a_solved_problem_pickles_with_its_parameter(solver):
    lam = qs.Parameter(3.0)
    problem = paper_model(DATA, 0.5 * lam, lam)
    solve(problem, solver)
    copy, copied_lam = pickle.loads(pickle.dumps((problem, lam)))
    copied_lam.value = 1.0
    assert_optimum(solve(copy, solver), paper_reference(DATA, 0.5, 1.0)[0], solver)
