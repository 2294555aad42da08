"""A solve forgets the solves before it, and a result remembers its own."""

import cvxpy as cp
import numpy as np
import pytest

import qsocp as qs
from tests.core.support import cvxpy_loss, cvxpy_optimum
from tests.soundness.support import assert_solved, attempt, every_solver, regression, unconverged

X, Y = regression()
NOW = {"y": Y, "cap": 1.5, "radius": 2.0, "lam": 1.0, "weight": 1.0}


def model(part, value):
    given = NOW | {part: value}
    t = qs.Variable(4, name="t")
    loss = qs.check_loss(given["y"] - qs.Variable() - X @ t, 0.3)
    rules = {"cap": [t <= given["cap"]], "radius": [qs.ridge(t) <= given["radius"]]}.get(part, [])
    return qs.Problem(given["weight"] * loss + given["lam"] * qs.l1(t), rules)


def optimum(part):
    t = cp.Variable(4)
    rules = {"cap": [t <= 1.5], "radius": [cp.sum_squares(t) <= 2]}.get(part, [])
    return cvxpy_optimum(cvxpy_loss(Y - cp.Variable() - X @ t, 0.3) + cp.norm1(t), rules)


@every_solver
@pytest.mark.parametrize("factor", [1e-9, 1e9])
@pytest.mark.parametrize("part", NOW)
@unconverged
def test_after_a_jump_the_answer_is_a_fresh_problems(part, factor, solver):
    parameter = qs.Parameter(factor * (10 + NOW[part]))
    problem = model(part, parameter)
    earlier = attempt(problem, solver, max_iter=50)
    parameter.value = NOW[part]
    again = assert_solved(problem, solver, best := optimum(part))
    fresh = attempt(model(part, qs.Parameter(NOW[part])), solver)
    np.testing.assert_allclose(again["t"], fresh["t"], atol=1e-9)
    warm = attempt(problem, solver, warm_start=earlier)
    assert (warm.status, warm.objective) == ("optimal", pytest.approx(best, rel=1e-5))


def test_a_solution_remembers_its_parameters():
    t, cap, target = qs.Variable(2), qs.Parameter(1.0), qs.Parameter(np.array([3.0, 6.0]))
    problem = qs.Problem(qs.ridge(target - t), [t <= cap])
    solution, path = problem.solve(), qs.path(problem, cap, [0.5, 2.0])
    cap.value, target.value = 7.0, np.zeros(2)
    assert (solution[cap], solution[2 * cap + 1]) == (1, 3)
    np.testing.assert_allclose(solution[target - t], [2, 5], atol=1e-6)
    np.testing.assert_allclose(path[cap - t], 0, atol=1e-6)
    np.testing.assert_array_equal(path[cap], [0.5, 2])
    assert (cap.value, *target.value) == (7, 0, 0)


@pytest.mark.parametrize("is_bound", [False, True])
def test_reading_a_tuning_changes_no_parameter(is_bound):
    made = []

    def build(rows, lam):
        made.append(lam)
        a, t = qs.Variable(), qs.Variable(4)
        loss = qs.check_loss(Y[rows] - a - X[rows] @ t)
        problem = qs.Problem(loss, [lam * qs.l1(t) <= 3]) if is_bound else qs.Problem(loss + lam * qs.l1(t))
        return problem, lambda solution, rows: solution[a] + X[rows] @ solution[t]

    tuning = qs.tune(build, Y, criterion=["gic", "aic"], phi=3.0, values=[30, 3, 0.3, 0.1])
    before = [lam.value for lam in made]
    choices = [tuning, tuning.chosen_by("aic")]
    problems = [choice.problem for choice in choices]
    assert is_bound or choices[0].value != choices[1].value
    for choice, problem in zip(choices, problems, strict=True):
        assert [parameter.value for parameter in problem.parameters] == [choice.value]
        assert problem.solve().objective == pytest.approx(choice.solution.objective, rel=2e-6)
    assert [lam.value for lam in made] == before
