"""What follows a step that fails. The faults are planted, so that no processor's rounding decides."""

from itertools import count

import numpy as np
import pytest

import qsocp as qs
from qsocp.linalg.system import System
from qsocp.numerics import NUMERICS
from qsocp.pipeline.checker import Checker
from qsocp.solvers.ipm.method import PathFollower
from qsocp.solvers.ipm.newton import NewtonSystem
from qsocp.solvers.registry import BUILT_IN
from tests.core.support import solve
from tests.ipm.support import calls_of


def trend():
    y, g = np.cumsum(np.random.default_rng(0).normal(size=500)), qs.Variable(500)
    return qs.Problem(qs.check_loss(y - g, 0.3) + 5 * qs.l1(qs.diff(g)))


def breaks_down(dx, du, error, corrections):
    raise np.linalg.LinAlgError("the matrix is singular")


def is_far_off(dx, du, error, corrections):
    return dx + 1, du, 1e9, 1


def plant(monkeypatch, fault, solves):
    original, numbers = System.refined, count()

    def faulty(*arguments):
        return fault(*original(*arguments)) if next(numbers) in solves else original(*arguments)

    monkeypatch.setattr(System, "refined", faulty)


@pytest.mark.parametrize("fault", [breaks_down, is_far_off])
@pytest.mark.parametrize("failures", [1, 2, 3])
def test_a_step_that_fails_is_taken_again_from_the_same_point(monkeypatch, fault, failures):
    plain = solve(trend(), "ipm")
    plant(monkeypatch, fault, range(5, 5 + failures))
    starts = calls_of(monkeypatch, PathFollower, "start_cold")
    recoveries = calls_of(monkeypatch, NewtonSystem, "recover")
    solution = solve(trend(), "ipm")
    assert (solution.status, len(starts), len(recoveries)) == ("optimal", 1, failures)
    assert solution.objective == pytest.approx(plain.objective, rel=1e-6)


def test_a_run_whose_steps_all_fail_is_not_optimal_and_auto_goes_on(monkeypatch):
    plant(monkeypatch, breaks_down, range(3, 10**9))
    with pytest.warns(qs.ConvergenceWarning):
        assert trend().solve("ipm").status == "inaccurate"
    solution = trend().solve()
    assert (solution.status, solution.solver) == ("optimal", "clarabel")


def test_a_run_that_can_go_no_further_is_checked_thoroughly(monkeypatch):
    """Its floor is raised far above rounding, and only a thorough check may pass."""
    is_met = Checker.is_met
    monkeypatch.setattr(NUMERICS.ipm, "finest", 1e-7)
    monkeypatch.setattr(
        Checker, "is_met", lambda checker, *point, thorough=True: thorough and is_met(checker, *point)
    )
    solution = solve(trend(), "ipm")
    assert solution.status == "optimal"
    assert solution.history[-1].gap < 1e-7 <= solution.history[-2].gap


def test_auto_goes_on_when_a_solver_runs_out_of_memory(monkeypatch):
    def exhausted(*_):
        raise MemoryError("Unable to allocate 24 GiB")

    monkeypatch.setattr(type(BUILT_IN["ipm"]), "solve", exhausted)
    solution = trend().solve()
    assert (solution.status, solution.solver) == ("optimal", "clarabel")
    assert "ran out of memory" in solution.attempts[0].outcome
    with pytest.raises(qs.SolverError, match="ipm ran out of memory"):
        trend().solve("ipm")


@pytest.mark.parametrize("level", [0, 300, 1e7])
@pytest.mark.parametrize("size", [400, 3000])
def test_a_convex_fit_to_a_bump_is_flat_though_its_multipliers_outgrow_the_start(size, level):
    bump, g = np.sin(np.linspace(0, np.pi, size)), qs.Variable(size)
    solution = solve(qs.Problem(qs.check_loss(level + bump - g), [qs.diff(g, 2) >= 0]), "ipm")
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(np.abs(bump - np.median(bump)).sum() / 2, rel=1e-6)


def test_a_predictor_is_refined_once_the_factor_has_proved_rough(monkeypatch):
    """Unrefined, its second-order term would be noise, and the gap would stop falling."""
    monkeypatch.setattr(NUMERICS.algebra, "least_share", 1e-7)
    plain, refined = (calls_of(monkeypatch, System, name) for name in ("solve", "refined"))
    solution = solve(trend(), "ipm")
    assert solution.status == "optimal"
    assert len(plain) < solution.iterations < len(refined)


def test_a_trend_that_gains_by_rising_for_ever_is_proved_unbounded():
    """The search for its ray holds first and second differences at zero, which depend on one another."""
    y, g = 43_000 + np.cumsum(np.random.default_rng(0).normal(size=700)), qs.Variable(700)
    objective = qs.check_loss(y - g, 0.75) + 4 * qs.l1(qs.diff(g, 2)) - 0.26 * g.sum()
    with pytest.raises(qs.UnboundedError):
        qs.Problem(objective, [qs.diff(g) <= 1]).solve("ipm")
