"""What "auto" chooses, and what is particular to ADMM, the paper's ADMM and the interior point method."""

import numpy as np
import pytest

import qsocp as qs
from qsocp.solvers.back_ends.solver import CvxpyBackEnd
from qsocp.solvers.registry import find_solver
from tests.core.support import DECILES, assert_optimum, paper_model, paper_reference, sample, solve
from tests.models.atoms import L1WithoutConicForm

DATA = sample()
OPTIMUM, _ = paper_reference(DATA)


def test_auto_chooses_by_the_model_and_records_it():
    bounded = {"constraints": lambda theta: [qs.soc(theta, 1.0)]}
    for problem, expected in [
        (paper_model(DATA), "ipm"),
        (paper_model(DATA, constraints=lambda theta: [theta >= -1]), "ipm"),
        (paper_model(DATA, **bounded), "ipm"),
        (paper_model(sample(n=200, p=1000), 10, 20, **bounded), "ipm"),
        (qs.recipes.regression(DATA.X, DATA.y, penalty=L1WithoutConicForm), "admm"),
    ]:
        solution = solve(problem)
        assert solution.solver == expected
        assert solution.attempts == ((expected, "certified"),)


def stall(form, settings):
    return qs.solvers.Result(np.zeros(form.size), form.zero_duals(), 1, "stalled")


def refuse(form, settings):
    raise qs.SolverError("out of order")


@pytest.mark.parametrize(("failure", "outcome"), [(stall, "stalled"), (refuse, "out of order")])
def test_auto_falls_back_when_it_cannot_certify(monkeypatch, failure, outcome):
    monkeypatch.setattr(find_solver("ipm"), "solve", failure)
    solution = solve(paper_model(DATA))
    assert_optimum(solution, OPTIMUM, "auto")
    assert [attempt.solver for attempt in solution.attempts] == ["ipm", solution.solver]
    assert outcome in solution.attempts[0].outcome


def test_when_every_solver_fails_auto_says_so_and_has_not_tried_mosek(monkeypatch):
    for name in ("ipm", "admm", "clarabel", "scs", "mosek"):
        monkeypatch.setattr(find_solver(name), "solve", stall)
    with pytest.warns(qs.ConvergenceWarning):
        solution = paper_model(DATA).solve()
    assert solution.status == "inaccurate"
    assert (
        {"ipm", "clarabel", "admm"}
        <= {a.solver for a in solution.attempts}
        <= {"ipm", "clarabel", "admm", "scs"}
    )


def test_admm_shares_nothing_with_the_conic_path(monkeypatch):
    problem = paper_model(DATA, constraints=lambda theta: [theta >= 0, qs.soc(theta, 1.0)])
    monkeypatch.setattr(CvxpyBackEnd, "solve", refuse)
    monkeypatch.setattr("qsocp.cone.program.compile_layout", lambda form: pytest.fail("ADMM compiled"))
    assert solve(problem, "admm").violation < 1e-6


@pytest.mark.parametrize("solver", ["admm", "ipm", "scs"])
def test_a_warm_start_saves_iterations(solver):
    lam = qs.Parameter(3.0)
    problem = paper_model(sample(n=40, p=120), 0.5 * lam, lam)
    earlier = solve(problem, solver)
    lam.value = 2.9999
    warm, cold = solve(problem, solver, warm_start=earlier), solve(problem, solver)
    assert warm.iterations < cold.iterations
    assert warm.objective == pytest.approx(cold.objective, rel=1e-5)


@pytest.mark.parametrize("quantile", [0.3, DECILES], ids=["K=1", "K=9"])
@pytest.mark.parametrize("strength", [0.05, 2.0])
def test_a_working_set_ends_at_the_optimum_of_the_full_problem(strength, quantile):
    data, count = sample(n=30, p=1500, group_size=50), np.size(quantile)
    problem = paper_model(data, count * strength / 2, count * strength, quantile=quantile)
    screened, full = (solve(problem, "ipm", options={"working_set": on}) for on in (True, False))
    assert screened.objective == pytest.approx(full.objective, rel=1e-6)
    assert screened.history[0].objective != full.history[0].objective


def paper_rule(**options):
    with pytest.warns(qs.ConvergenceWarning, match="paper_rule"):
        return paper_model(DATA).solve("admm-paper", options=options)


def test_the_papers_rule_never_earns_the_status_optimal():
    solution = paper_rule(eps_abs=1e-9, eps_rel=1e-9)
    assert solution.status == "paper_rule"
    assert solution.objective == pytest.approx(OPTIMUM, rel=1e-6)


def test_the_papers_scheme_can_stop_on_the_gap():
    assert_optimum(solve(paper_model(DATA), "admm-paper", options={"stop": "gap"}), OPTIMUM, "admm-paper")


@pytest.mark.parametrize(
    "option", [{"eta": 5.0}, {"eta1": 5.0}, {"eps_abs": 0.5}, {"eps_rel": 0.1}, {"inner_iter": 2}], ids=str
)
def test_each_of_the_papers_options_has_an_effect(option):
    assert paper_rule(**option).objective != pytest.approx(paper_rule().objective, rel=1e-7)


@pytest.mark.parametrize(
    ("solver", "option"),
    [
        ("admm-paper", {"eta": 0}),
        ("admm-paper", {"inner_iter": 0.5}),
        ("admm-paper", {"stop": "never"}),
        ("ipm", {"working_set": "no"}),
    ],
    ids=str,
)
def test_a_bad_value_of_an_option_is_refused(solver, option):
    with pytest.raises((qs.ModelError, qs.SolverError), match=next(iter(option))):
        paper_model(DATA).solve(solver, options=option)


def test_a_warm_start_far_up_a_ridge_path_costs_no_more_than_a_cold_one():
    rng, lam = np.random.default_rng(0), qs.Parameter(3000.0)
    X = rng.normal(size=(100, 4))
    problem = qs.recipes.ridge(X * [1, 1, 1, 1e5], 2 * X[:, 0] + X[:, 1] + rng.normal(size=100), lambda2=lam)
    earlier = solve(problem, "ipm")
    lam.value = 0.3
    assert solve(problem, "ipm", warm_start=earlier).iterations <= solve(problem, "ipm").iterations + 2
