"""Models whose optimum or duals are not unique. Work is counted, in factors and plans, and not timed."""

import numpy as np
import pytest
from scipy.spatial import KDTree

import qsocp as qs
from qsocp.linalg.system import System
from qsocp.pipeline.checker import Checker
from qsocp.pipeline.diagnosis import Diagnosis
from qsocp.polish.normal_equations import NormalEquations
from qsocp.polish.projection import DualProjection
from qsocp.solvers.ipm.method import PathFollower
from tests.ipm.support import calls_of


def assert_optimum_of_cvxpy(problem):
    solution = problem.solve("ipm")
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(
        problem.to_cvxpy().solve(solver="CLARABEL"), rel=1e-5, abs=1e-7
    )
    return solution


def worst_of_groups(residuals, count):
    worst = qs.Variable(name="worst")
    groups = np.array_split(np.arange(residuals.size), count)
    return residuals.size * worst, [
        qs.check_loss(residuals[rows], 0.9) / rows.size <= worst for rows in groups
    ]


def frontier(seed):
    """At the edge of the data a hyperplane can tilt without end, at no cost."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(1, 10, (80, 2))
    y = 3 * np.sqrt(X).sum(axis=1) + rng.normal(size=80)
    i = np.arange(80).repeat(12)
    j = KDTree(X).query(X, 13)[1][:, 1:].ravel()
    g, B = qs.Variable(80), qs.Variable((80, 2), name="B")
    cost, bounds = worst_of_groups(y - g, 2)
    return qs.Problem(cost, [g[j] <= g[i] + ((X[j] - X[i]) * B[i]).sum(axis=1), B >= 0, *bounds])


@pytest.mark.parametrize("seed", range(2))
def test_slopes_that_cost_nothing_do_not_drift(seed):
    assert np.abs(assert_optimum_of_cvxpy(frontier(seed))["B"]).max() < 1e4


def test_the_repair_of_the_duals_keeps_its_plan_while_a_cone_changes_faces(monkeypatch):
    steps = calls_of(monkeypatch, NormalEquations, "solver")
    plans = calls_of(monkeypatch, NormalEquations, "_planned")
    assert frontier(0).solve("ipm").status == "optimal"
    assert len(plans) <= 2 * len({id(equations) for equations, _ in steps}) < len(steps)


@pytest.mark.parametrize("seed", range(3))
def test_levels_without_rows_do_not_stall_the_repair(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    units = rng.integers(100, size=900)
    years = rng.integers(12, size=900)
    y = rng.normal(size=103)[units] + rng.standard_t(3, 900)
    a, by_unit, by_year = qs.Variable(), qs.Variable(103), qs.Variable(12)
    cost, bounds = worst_of_groups(y - a - by_unit[units] - by_year[years], 8)
    repairs = calls_of(monkeypatch, DualProjection, "nearest")
    assert_optimum_of_cvxpy(qs.Problem(cost, [by_unit.sum() == 0, by_year.sum() == 0, *bounds]))
    assert len(repairs) == 1


def test_a_budget_that_zero_meets_needs_no_repair(monkeypatch):
    rng = np.random.default_rng(0)
    X, y, b = rng.normal(size=(200, 10)), rng.normal(size=200), qs.Variable(10)
    factors = calls_of(monkeypatch, System, "inverse")
    budget = qs.check_loss(y - qs.Variable() - X @ b, 0.5) <= np.abs(y).sum()
    solution = qs.Problem(qs.l1(b), [budget]).solve("ipm")
    assert (solution.status, solution.objective, solution.dual(budget), factors) == ("optimal", 0, 0, [])


def test_residuals_that_rounding_holds_up_do_not_hide_an_optimum(monkeypatch):
    """The estimated gap is given a floor, above the one at which the stopping test is first asked."""
    y, g = np.cumsum(np.random.default_rng(0).normal(size=300)), qs.Variable(300)
    linearize = PathFollower._linearize

    def with_a_floor(self):
        linearize(self)
        self.gap += 3e-7 * self.objective

    monkeypatch.setattr(PathFollower, "_linearize", with_a_floor)
    endings = calls_of(monkeypatch, Checker, "is_met")
    problem = qs.Problem(qs.check_loss(y - g, 0.3) + 5 * qs.l1(qs.diff(g)))
    held_up = assert_optimum_of_cvxpy(problem).iterations
    monkeypatch.undo()
    assert len(endings) == 1
    assert held_up <= problem.solve("ipm").iterations + 3


def test_no_thorough_check_begins_once_the_time_is_up(monkeypatch):
    asked = []
    check = Checker.check
    monkeypatch.setattr(
        Checker, "check", lambda *given, thorough: asked.append(thorough) or check(*given, thorough=thorough)
    )
    with pytest.warns(qs.ConvergenceWarning):
        assert frontier(0).solve("ipm", time_limit=1e-9).status == "time_limit"
    assert asked == [False]


def test_a_risk_cap_that_is_too_tight_is_proved_so_without_a_search(monkeypatch):
    returns = 0.01 * np.random.default_rng(1).standard_t(4, (200, 10)).cumsum(axis=0)
    weights, peaks = qs.Variable(10), qs.Variable(200)
    drawdowns = peaks - returns @ weights
    rules = [weights >= 0, weights.sum() == 1, drawdowns >= 0, qs.diff(peaks) >= 0]
    problem = qs.Problem(-returns[-1] @ weights, [*rules, qs.cvar(drawdowns, 0.9) <= 0.002])
    peer = problem.to_cvxpy()
    peer.solve(solver="CLARABEL")
    assert peer.status == "infeasible"
    checks = calls_of(monkeypatch, Checker, "check")
    with pytest.raises(qs.InfeasibleError):
        problem.solve("ipm")
    assert checks == []


def test_a_stall_at_a_feasible_point_starts_no_search_for_one(monkeypatch):
    searches = calls_of(monkeypatch, Diagnosis, "_search")
    monkeypatch.setattr(PathFollower, "step", lambda self: False)
    y, g = np.random.default_rng(0).normal(size=50), qs.Variable(50)
    with pytest.warns(qs.ConvergenceWarning):
        qs.Problem(qs.check_loss(y - g, 0.5), [qs.diff(g) >= 0]).solve("ipm")
    assert searches == []
