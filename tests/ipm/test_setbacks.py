"""A run that meets rounding trouble late keeps the progress that it has made."""

import numpy as np
import pytest

from problems.catalogue import CASES
from qsocp.numerics import NUMERICS
from qsocp.pipeline.checker import Checker
from qsocp.solvers.ipm.linear.effort import Effort
from qsocp.solvers.ipm.linear.system import BorderedSystem
from qsocp.solvers.ipm.method import PathFollower
from tests.core.support import solve
from tests.ipm.support import calls_of


def solved():
    """Its core is factored without pivoting, so its steps are refined."""
    return solve(CASES["denoise"](False).build_qsocp(), "ipm")


def breaks_down(dx, du):
    raise np.linalg.LinAlgError("the matrix is singular")


def is_far_off(dx, du):
    return dx + 1, du


@pytest.mark.parametrize("fault", [breaks_down, is_far_off])
def test_a_late_step_that_fails_is_taken_again_with_pivoting(monkeypatch, fault):
    plain, original, faults = solved(), BorderedSystem._solve, []

    def faulty(system, r, e):
        if system._effort is Effort.ACCURATE or system._accuracy.gap > 1e-4:
            return original(system, r, e)
        faults.append(system)
        return fault(*original(system, r, e))

    monkeypatch.setattr(BorderedSystem, "_solve", faulty)
    solution = solved()
    assert faults
    assert solution.status == "optimal"
    assert solution.iterations == plain.iterations


def test_a_run_that_can_go_no_further_is_checked_thoroughly_before_it_starts_over(monkeypatch):
    is_met, starts = Checker.is_met, calls_of(monkeypatch, PathFollower, "start_cold")
    monkeypatch.setattr(NUMERICS.ipm, "very_close", 0.0)
    monkeypatch.setattr(NUMERICS.ipm, "accurate", 0.0)
    monkeypatch.setattr(
        Checker, "is_met", lambda own, *point, thorough=True: thorough and is_met(own, *point)
    )
    assert solved().status == "optimal"
    assert len(starts) == 1
