"""The fit in which every entry with an l1 or group weight is zero: the answer from lambda_max upward."""

import numpy as np

from qsocp.solvers.base import Point
from qsocp.solvers.ipm.method import PathFollower
from qsocp.solvers.ipm.newton import ColumnSystem
from qsocp.solvers.ipm.subproblem import Subproblem
from qsocp.standard.form import StandardForm


def null_point(form: StandardForm) -> Point | None:
    """The optimum over the free entries alone, to near rounding; None if the form is no plain regression."""
    penalty = form.penalty
    if not form.is_regression or np.sum(form.unpenalized) > 1000:
        return None
    inputs = (penalty.free.tobytes(), *((block.key, block.weight) for block in form.coupled))
    return form.memo.get(_solve, inputs, lambda: _solve(form))


def _solve(form: StandardForm) -> Point | None:
    problem = Subproblem(form, np.zeros(0, np.intp))
    follower = PathFollower(problem, ColumnSystem(problem))
    with np.errstate(all="ignore"):
        follower.start_cold()
        for _ in range(100):
            follower.step()
            if not np.isfinite(follower.gap):
                break
            if follower.gap < 1e-11 * max(follower.objective, 1e-2 * form.size_at_origin):
                return problem.extend(follower.x), problem.split_duals(follower.d)
    return None


def has_ties(form: StandardForm, null: Point) -> bool:
    """Whether more rows are fitted exactly than the free entries account for: then duals are many."""
    exact = sum(int(np.sum(np.abs(z) < 1e-7)) for z in form.arguments(null[0]))
    return exact > int(np.sum(form.unpenalized))
