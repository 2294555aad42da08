"""MOSEK, other cvxpy solvers by name, and solvers that a user registers."""

import sys
from functools import cache

import cvxpy as cp
import numpy as np
import pytest

import qsocp as qs
from tests.core.support import Direct, assert_optimum, paper_model, paper_reference, reference, sample, solve

DATA = sample()


@cache
def mosek_is_licensed():
    mosek = pytest.importorskip("mosek")
    try:
        cp.Problem(cp.Minimize(cp.norm2(cp.Variable(2) - 1))).solve(solver="MOSEK")
    except mosek.Error:
        return False
    return True


def test_moseks_problem_data_is_built():
    pytest.importorskip("mosek")
    program = paper_model(DATA).compile()
    data, chain, _ = program.to_cvxpy().get_problem_data("MOSEK")
    assert chain.solver.name() == "MOSEK"
    assert sorted(data["A"].shape) == sorted(program.A.shape)
    assert data["A"].nnz == program.A.nnz


def test_a_missing_licence_is_a_clear_error():
    if mosek_is_licensed():
        pytest.skip("MOSEK has a licence here")
    with pytest.raises(qs.SolverError, match=r"(?s)no valid licence.*clarabel"):
        paper_model(DATA).solve("mosek")


def test_a_missing_mosek_is_a_clear_error(monkeypatch):
    monkeypatch.setitem(sys.modules, "mosek", None)
    with pytest.raises(qs.SolverError, match=r"not installed.*qsocp\[mosek\].*solver="):
        paper_model(DATA).solve("mosek")


def test_mosek_solves_where_it_has_a_licence():
    if not mosek_is_licensed():
        pytest.skip("MOSEK has no licence here")
    assert_optimum(solve(paper_model(DATA), "mosek"), paper_reference(DATA)[0], "mosek")


def test_another_cvxpy_solver_is_reached_by_name():
    solution = solve(qs.recipes.lasso(DATA.X, DATA.y, lambda1=1.0), "scipy")
    assert_optimum(solution, reference(DATA.X, DATA.y, cp.norm1)[0], "scipy")


def test_a_cvxpy_solver_without_cones_names_one_that_has_them():
    with pytest.raises(qs.SolverError, match="clarabel"):
        paper_model(DATA).solve("scipy")


def test_options_reach_the_back_end():
    plain = solve(paper_model(DATA), "clarabel")
    assert (
        solve(paper_model(DATA), "clarabel", options={"max_step_fraction": 0.5}).iterations > plain.iterations
    )


def test_a_registered_solver_is_used_and_checked():
    qs.register_solver("Direct", Direct())
    solution = solve(paper_model(DATA), "direct")
    assert (solution.solver, solution.iterations) == ("direct", 7)
    assert_optimum(solution, paper_reference(DATA)[0], "direct")


def test_a_back_ends_word_does_not_make_a_point_optimal():
    qs.register_solver("boastful", Direct(lambda x: 0.5 * x))
    with pytest.warns(qs.ConvergenceWarning, match="boastful"):
        assert paper_model(DATA).solve("boastful").status == "inaccurate"


def test_nan_from_a_back_end_is_an_error():
    qs.register_solver("broken", Direct(lambda x: np.nan * x))
    with pytest.raises(qs.SolverError, match="NaN"):
        paper_model(DATA).solve("broken")


def test_only_a_solver_under_a_free_name_can_be_registered():
    with pytest.raises(ValueError, match="built-in"):
        qs.register_solver("IPM", Direct())
    with pytest.raises(TypeError, match="instance"):
        qs.register_solver("direct", Direct)
