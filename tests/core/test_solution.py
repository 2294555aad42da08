"""Every solver returns the same immutable record."""

import dataclasses
import pickle

import numpy as np
import pytest

import qsocp as qs
from tests.core.support import every_solver, paper_model, sample, solve

DATA = sample()


@every_solver
def test_it_is_complete_and_immutable(solver):
    problem = paper_model(DATA)
    solution = solve(problem, solver)
    assert solution.solver == ("ipm" if solver == "auto" else solver)
    assert solution.iterations > 0
    assert solution.time > 0
    assert solution.violation == 0
    assert isinstance(solution[problem.intercept], float)
    with pytest.raises(dataclasses.FrozenInstanceError):
        solution.status = "optimal"
    with pytest.raises(ValueError, match="read-only"):
        solution["theta"][0] = 1
    with pytest.raises(TypeError):
        solution.values[problem.coef.key] = 0


def test_a_later_solve_leaves_an_earlier_solution_alone():
    lam = qs.Parameter(3.0)
    problem = paper_model(DATA, lam, lam)
    first = problem.solve()
    before = first[problem.coef].copy()
    lam.value = 0.1
    assert not np.allclose(problem.solve(warm_start=first)[problem.coef], before)
    np.testing.assert_array_equal(first[problem.coef], before)


@pytest.mark.parametrize("solver", ["admm", "ipm"])
def test_native_solvers_keep_a_history_in_the_users_units(solver):
    solution = solve(paper_model(dataclasses.replace(DATA, y=1e4 * DATA.y)), solver)
    iterations, times, objectives, gaps = np.array(solution.history).T
    assert np.all(np.diff(iterations) > 0)
    assert np.all(np.diff(times) >= 0)
    assert iterations[-1] <= solution.iterations
    assert objectives[-1] == pytest.approx(solution.objective, rel=1e-5)
    assert gaps[-1] < 1e-2 * gaps[0]


@pytest.mark.parametrize(
    "copy", [lambda s: pickle.loads(pickle.dumps(s)), lambda s: qs.Solution.from_dict(s.to_dict())]
)
def test_a_stored_solution_answers_as_the_original_does(copy):
    problem = paper_model(DATA)
    solution = problem.solve()
    stored = copy(solution)
    np.testing.assert_equal(stored.to_dict(), solution.to_dict())
    np.testing.assert_array_equal(stored[problem.coef], solution["theta"])
    assert not stored["theta"].flags.writeable


def test_it_holds_no_design():
    data = sample(n=100, p=400)
    assert len(pickle.dumps(paper_model(data).solve())) < data.X.nbytes / 10


def test_what_it_does_not_hold_is_refused_by_name():
    first, second = qs.Variable(2, name="x"), qs.Variable(2, name="x")
    solution = qs.Problem(qs.ridge(first - 1) + qs.ridge(second - 2)).solve()
    np.testing.assert_allclose([solution[first], solution[second]], [[1, 1], [2, 2]], atol=1e-2)
    with pytest.raises(KeyError, match="2 variables"):
        solution["x"]
    with pytest.raises(KeyError, match="stranger"):
        solution[qs.Variable(2, name="stranger")]
    with pytest.raises(KeyError, match="not an atom or a constraint"):
        solution.dual(first >= 0)
