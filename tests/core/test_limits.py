"""A solve that cannot succeed says so: limits, infeasible and unbounded models, memory and bad options."""

import numpy as np
import pytest

import qsocp as qs
from tests.core.support import (
    assert_optimum,
    every_solver,
    general_solvers,
    paper_model,
    paper_reference,
    sample,
    solve,
)
from tests.models.atoms import L1WithoutConicForm

DATA = sample()


@every_solver
@pytest.mark.parametrize(
    ("limit", "status"), [({"max_iter": 2}, "iteration_limit"), ({"time_limit": 1e-9}, "time_limit")]
)
def test_a_limit_gives_a_warning_a_status_and_a_point(limit, status, solver):
    with pytest.warns(qs.ConvergenceWarning, match=status) as caught:
        solution = paper_model(DATA).solve(solver, **limit)
    assert caught[0].filename == __file__
    assert solution.status == status
    assert solution.iterations <= 2
    assert solution.gap > 1e-6
    assert np.isfinite(solution["theta"]).all()
    assert solution.lower_bound < paper_reference(DATA)[0] < solution.objective


@every_solver
def test_limits_that_are_not_reached_change_nothing(solver):
    solution = solve(paper_model(DATA), solver, max_iter=10**5, time_limit=1e4, memory_limit=np.inf)
    assert_optimum(solution, paper_reference(DATA)[0], solver)


@pytest.mark.parametrize("solver", ["clarabel", "scs", "admm", "ipm"])
def test_the_tolerance_sets_the_gap_and_the_work(solver):
    rough, fine = (paper_model(DATA).solve(solver, tol=tol) for tol in (1e-2, 1e-8))
    assert fine.gap <= 1e-8
    assert rough.iterations < fine.iterations


INFEASIBLE = {
    "bounds": lambda t: [t[0] >= 1, t[0] <= 0],
    "equalities": lambda t: [t[0] + t[1] == 1, 2 * t[0] + 2 * t[1] == 3],
    "cone": lambda t: [qs.soc(t, 1.0), t.sum() >= 10],
    "negative radius": lambda t: [qs.soc(t, -1.0)],
    "constant": lambda t: [0 * t[0] >= 1],
}


@general_solvers
@pytest.mark.parametrize("rules", INFEASIBLE)
def test_an_infeasible_model_raises(rules, solver):
    with pytest.raises(qs.InfeasibleError, match="infeasible"):
        paper_model(DATA, constraints=INFEASIBLE[rules]).solve(solver)


@general_solvers
def test_an_infinite_weight_against_a_constraint_is_infeasible(solver):
    problem = paper_model(DATA, weights=np.r_[np.inf, np.ones(11)], constraints=lambda t: [t[0] >= 1])
    with pytest.raises(qs.InfeasibleError):
        problem.solve(solver)


UNBOUNDED = {
    "linear": lambda x: qs.Problem(x.sum()),
    "steeper than l1": lambda x: qs.Problem(qs.l1(x) - 2 * x[0]),
    "open cone": lambda x: qs.Problem(-x[0], [qs.soc(x[1:], x[0])]),
    "steeper than the loss": lambda x: qs.Problem(qs.check_loss(DATA.y - DATA.X @ x) + 100 * x[3], [x <= 5]),
}


@general_solvers
@pytest.mark.parametrize("model", UNBOUNDED)
def test_an_unbounded_model_raises(model, solver):
    with pytest.raises(qs.UnboundedError, match="unbounded"):
        UNBOUNDED[model](qs.Variable(12)).solve(solver)


@every_solver
def test_too_little_memory_is_refused_with_an_estimate_and_a_way_out(solver):
    with pytest.raises(qs.SolverError, match=r"about [\d.e-]+ GB.*memory_limit"):
        paper_model(DATA).solve(solver, memory_limit=1000)


@pytest.mark.parametrize(
    ("solver", "model", "reason"),
    [
        ("admm-paper", {"constraints": lambda t: [t >= 0]}, "takes"),
        ("admm-paper", {"penalty": lambda t: qs.l1(t[1:] - t[:-1])}, "takes"),
        ("ipm", {"penalty": L1WithoutConicForm}, "L1WithoutConicForm has no conic_form"),
    ],
    ids=["constrained", "fused", "no conic form"],
)
def test_a_solver_that_cannot_take_a_model_names_one_that_does(solver, model, reason):
    problem = qs.recipes.regression(DATA.X, DATA.y, **model)
    with pytest.raises(qs.SolverError, match=f"cannot take this model: .*{reason}") as caught:
        problem.solve(solver)
    solve(problem, str(caught.value).split("'")[-2])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"solver": "simplex"}, qs.SolverError, "'simplex'.*clarabel"),
        ({"solver": None}, qs.SolverError, "None"),
        ({"tol": 0}, qs.ModelError, "tol.*0"),
        ({"tol": np.nan}, qs.ModelError, "tol.*nan"),
        ({"tol": 2}, qs.ModelError, "tol.*2"),
        ({"max_iter": 0}, qs.ModelError, "max_iter"),
        ({"max_iter": 2.5}, qs.ModelError, "max_iter"),
        ({"time_limit": -1}, qs.ModelError, "time_limit"),
        ({"memory_limit": "1GB"}, qs.ModelError, "memory_limit"),
        ({"warm_start": True}, qs.ModelError, "warm_start"),
        ({"options": {"eta": 1}}, qs.SolverError, "auto"),
        *(
            ({"solver": name, "options": {"speed": 11}}, qs.SolverError, "speed")
            for name in ("clarabel", "scs", "admm", "admm-paper", "ipm")
        ),
    ],
)
def test_a_bad_argument_is_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        paper_model(DATA).solve(**arguments)


def test_a_warm_start_from_an_unrelated_problem_is_refused():
    with pytest.raises(qs.ModelError, match="shares no variable"):
        paper_model(DATA).solve(warm_start=paper_model(DATA).solve())
