"""MOSEK, other cvxpy solvers by name, and solvers that a user registers."""

import sys
from copy import deepcopy
from functools import cache, reduce
from operator import getitem

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.solving_chain import SolvingChain

import qsocp as qs
from qsocp.solvers.back_ends import direct_calls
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


def needs(solver):
    if solver.upper() not in cp.installed_solvers():
        pytest.skip(f"{solver} is not installed")


def lasso():
    return qs.recipes.lasso(DATA.X, DATA.y, lambda1=1.0)


@pytest.mark.parametrize("optimizer", ["intpnt_tol", "intpnt_co_tol"])
def test_tol_reaches_both_of_moseks_optimizers(monkeypatch, optimizer):
    mosek, seen = pytest.importorskip("mosek"), []

    def look(task):
        for name in ("rel_gap", "pfeas", "dfeas"):
            seen.append(task.getdouparam(getattr(mosek.dparam, f"{optimizer}_{name}")))
        raise RuntimeError("only looking")

    monkeypatch.setattr(mosek.Task, "optimize", look)
    with pytest.raises(qs.SolverError, match="only looking"):
        lasso().solve("mosek", tol=1e-9)
    assert len(seen) == 3 and max(seen) <= 1e-9


@pytest.mark.parametrize("tol", [1e-4, 1e-6, 3e-9])
def test_cvxopt_meets_tol(tol):
    needs("cvxopt")
    solution = paper_model(DATA).solve("cvxopt", tol=tol)
    assert solution.status == "optimal" and solution.iterations > 0
    assert solution.objective == pytest.approx(paper_reference(DATA)[0], rel=max(tol, 1e-7))


@pytest.mark.parametrize("kktsolver", ["chol", "robust"])
def test_cvxopt_takes_redundant_constraints_and_its_options(kktsolver):
    needs("cvxopt")
    problem = paper_model(DATA, constraints=lambda t: [t[0] == 1, 2 * t[0] == 2, 0 * t[1] <= 1, t[2] >= 1])
    solution = solve(problem, "cvxopt", options={"kktsolver": kktsolver})
    assert solution.objective == pytest.approx(solve(problem, "clarabel").objective, rel=2e-6)


@pytest.mark.parametrize("solver", ["cvxopt", "highs", "scipy", "osqp"])
def test_max_iter_reaches_the_back_end(solver):
    needs(solver)
    with pytest.warns(qs.ConvergenceWarning):
        solution = lasso().solve(solver, max_iter=3)
    assert (solution.status, solution.iterations) == ("iteration_limit", 3)


@pytest.mark.parametrize("solver", ["highs", "scipy", "osqp"])
def test_time_limit_reaches_the_back_end(solver):
    needs(solver)
    with pytest.warns(qs.ConvergenceWarning):
        assert lasso().solve(solver, time_limit=1e-9).status == "time_limit"


@pytest.mark.parametrize(
    ("solver", "path"),
    [
        ("scipy", ["scipy_options", "dual_feasibility_tolerance"]),
        ("glpk", ["glpk", "tol_dj"]),
    ],
)
def test_tol_reaches_the_linear_solvers(monkeypatch, solver, path):
    needs(solver)
    seen, original = [], SolvingChain.solve_via_data

    def look(chain, problem, data, warm_start, verbose, options):
        seen.append(reduce(getitem, path, options))
        return original(chain, problem, data, warm_start, verbose, options)

    monkeypatch.setattr(SolvingChain, "solve_via_data", look)
    assert lasso().solve(solver, tol=1e-9).status == "optimal"
    assert seen[0] <= 1e-9


def test_tol_reaches_highs(monkeypatch):
    highspy, seen = pytest.importorskip("highspy"), []
    run = highspy.Highs.run
    monkeypatch.setattr(highspy.Highs, "run", lambda self: (seen.append(self.getOptions()), run(self))[1])
    assert lasso().solve("highs", tol=1e-9).status == "optimal"
    assert max(seen[0].primal_feasibility_tolerance, seen[0].dual_feasibility_tolerance) <= 1e-9


def test_tol_reaches_osqp():
    needs("osqp")
    rough, fine = (lasso().solve("osqp", tol=tol) for tol in (0.3, 0.01))
    assert rough.iterations < fine.iterations


@pytest.mark.parametrize("solver", ["cvxopt", "highs"])
@pytest.mark.parametrize(
    "constraints", [lambda t: [t[0] == 1, 2 * t[0] == 3], lambda t: [t[0] >= 1, t[0] + t[1] <= 0, t[1] >= 0]]
)
def test_a_back_end_called_directly_reports_infeasibility(solver, constraints):
    needs(solver)
    theta = qs.Variable(DATA.X.shape[1])
    with pytest.raises(qs.InfeasibleError):
        qs.Problem(qs.check_loss(DATA.y - DATA.X @ theta, 0.5) + qs.l1(theta), constraints(theta)).solve(
            solver
        )


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("scipy", {"scipy_options": {"method": "highs-ipm"}}),
        ("highs", {"highs_options": {"solver": "ipm", "dual_feasibility_tolerance": 1e-8}}),
        ("clarabel", {"ignore_dpp": True, "canon_backend": "SCIPY", "verbose": False}),
    ],
)
def test_nested_options_and_cvxpys_own_are_passed_on_and_not_changed(solver, options):
    needs(solver)
    before = deepcopy(options)
    solve(lasso(), solver, options=options)
    assert options == before


def test_scs_starts_from_its_last_solve():
    problem = paper_model(DATA)
    cold = solve(problem, "scs")
    assert solve(problem, "scs", warm_start=cold).iterations < cold.iterations


@pytest.mark.parametrize("name", ["CLARABEL", "SCS"])
def test_a_back_end_runs_without_the_internals_of_cvxpy(name, monkeypatch):
    assert all(map(direct_calls.is_callable, direct_calls._INTERNALS))
    monkeypatch.setitem(direct_calls._INTERNALS, name, ["conic_solvers:renamed"])
    assert not direct_calls.is_callable(name)
    solution = paper_model(DATA).solve(name.lower())
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(paper_model(DATA).solve("ipm").objective, rel=1e-5)
