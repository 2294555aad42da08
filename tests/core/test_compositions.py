"""Seeded random models against the same models written directly in cvxpy."""

from functools import cache

import pytest

from tests.core.compositions import Composition
from tests.core.support import assert_optimum, every_solver, general_solvers, solve

composition = cache(Composition)


def check(model, solver):
    solution = solve(model.problem, solver)
    objective, violation = model.evaluate(solution)
    assert_optimum(solution, model.optimum, solver)
    assert solution.objective == pytest.approx(objective, rel=1e-10)
    assert max(violation, solution.violation) <= 1e-5


@general_solvers
@pytest.mark.parametrize("seed", range(25))
def test_atoms_and_constraints_on_any_affine_expressions(seed, solver):
    check(composition(seed), solver)


@every_solver
@pytest.mark.parametrize("seed", range(15))
def test_losses_with_any_mix_of_penalties_on_entries(seed, solver):
    check(composition(seed, regression=True), solver)
