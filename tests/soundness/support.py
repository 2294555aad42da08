"""A small regression, and what the tests of claims share."""

import numpy as np
import pytest

from tests.core.support import tolerance

SOLVERS = ("ipm", "clarabel", "scs", "admm")
every_solver = pytest.mark.parametrize("solver", SOLVERS)
unconverged = pytest.mark.filterwarnings("ignore::qsocp.ConvergenceWarning")


def regression(n=40, p=4, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    return X, 1 + X @ np.resize([1.0, 2, -1, 0, 0, 0], p) + rng.normal(size=n)


def attempt(problem, solver, **options):
    return problem.solve(solver, tol=tolerance(solver), **options)


def assert_solved(problem, solver, optimum, *, rounding=0.0):
    """The optimum is reached and proved. 2e-8 is the reference's error."""
    solution = attempt(problem, solver)
    assert (solution.status, solution.evidence) == ("optimal", "duality_gap")
    assert abs(solution.objective - optimum) <= (tolerance(solver) + 2e-8) * abs(optimum) + rounding
    assert solution.lower_bound <= optimum + 2e-8 * abs(optimum) + rounding
    return solution
