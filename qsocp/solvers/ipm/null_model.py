"""The fit in which every entry with an l1 or group weight is zero: the answer from lambda_max upward."""

import numpy as np

from qsocp.numerics import NUMERICS
from qsocp.solvers.base import Point
from qsocp.solvers.ipm.method import PathFollower
from qsocp.solvers.ipm.newton import NewtonSystem
from qsocp.solvers.ipm.program import Program
from qsocp.standard.form import StandardForm


def null_point(form: StandardForm) -> Point | None:
    """The optimum over the free entries alone, to near rounding; None if the form is no plain regression."""
    penalty = form.penalty
    if not form.is_regression or np.sum(form.unpenalized) > NUMERICS.null_fit.most_columns:
        return None
    inputs = (penalty.free.tobytes(), *((block.key, block.weight) for block in form.coupled))
    return form.memo.get(_solve, inputs, lambda: _solve(form))


def _solve(form: StandardForm) -> Point | None:
    program = Program(form, np.zeros(0, np.intp))
    rules = NUMERICS.null_fit
    follower = PathFollower(program, NewtonSystem(program))
    with np.errstate(all="ignore"):
        follower.start_cold()
        for _ in range(NUMERICS.ipm.max_iter):
            if not follower.step():
                break
            if follower.gap < rules.gap * max(
                follower.objective, rules.least_objective * form.size_at_origin
            ):
                return program.extend(follower.x, follower.u)
    return None


def has_ties(form: StandardForm, null: Point) -> bool:
    """Whether more rows are fitted exactly than the free entries account for: then duals are many."""
    exact = sum(int(np.sum(np.abs(z) < NUMERICS.null_fit.on_fit)) for z in form.arguments(null[0]))
    return exact > int(np.sum(form.unpenalized))
