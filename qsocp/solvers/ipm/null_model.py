"""The fit in which every entry with an l1 or group weight is zero: the answer from lambda_max upward."""

import numpy as np

from qsocp.solvers.base import Point
from qsocp.solvers.certificate import Verdict, judge, lower_bound
from qsocp.solvers.ipm.method import PathFollower
from qsocp.solvers.ipm.newton import ColumnSystem
from qsocp.solvers.ipm.subproblem import Subproblem
from qsocp.standard.form import StandardForm


def null_point(form: StandardForm) -> Point | None:
    """The optimum over the free entries alone, to near rounding; None if the form is no plain regression."""
    penalty = form.penalty
    if not form.is_regression or np.sum(form.unpenalized) > 1000:
        return None
    losses = [(block.weight, block.offset) for block in form.coupled]
    kept = form.cache.get("null point")
    if kept is None or not np.array_equal(kept[0], penalty.free) or not _are_same(kept[1], losses):
        kept = form.cache["null point"] = (penalty.free, losses, _solve(form))
    return kept[2]


def _are_same(first: list, second: list) -> bool:
    return len(first) == len(second) and all(
        a[0] == b[0] and np.array_equal(a[1], b[1]) for a, b in zip(first, second, strict=True)
    )


def _solve(form: StandardForm) -> Point | None:
    problem = Subproblem(form, np.zeros(0, np.intp))
    follower = PathFollower(problem, ColumnSystem(problem))
    with np.errstate(all="ignore"):
        follower.start_cold()
        for _ in range(100):
            follower.step()
            if not np.isfinite(follower.gap):
                break
            if follower.gap < 1e-11 * max(follower.objective, 1e-2 * form.reference):
                return problem.extend(follower.x), problem.split_duals(follower.d)
    return None


def has_ties(form: StandardForm, null: Point) -> bool:
    """Whether more rows are fitted exactly than the free entries account for: then duals are many."""
    exact = sum(int(np.sum(np.abs(z) < 1e-7)) for z in form.arguments(null[0]))
    return exact > int(np.sum(form.unpenalized))


def prefer_null(form: StandardForm, verdict: Verdict, tol: float) -> Verdict:
    """At lambda_max a segment of fits is optimal, and solvers stop anywhere on it. Take its zero end."""
    penalty = form.penalty
    if not verdict.x[~penalty.free].any() or penalty.has_ridge_alone:
        return verdict
    if not form.is_regression or not _null_is_plausible(form, verdict) or not (null := null_point(form)):
        return verdict
    if form.objective(null[0], form.arguments(null[0])) > verdict.objective * (1 + tol):
        return verdict
    own = judge(form, null[0], lower_bound(form, *null))
    if own.error <= min(tol, 1e-9):
        return own
    borrowed = judge(form, null[0], verdict.bound)
    is_as_good = borrowed.objective <= verdict.objective * (1 + 1e-10) and borrowed.error <= tol
    return borrowed if is_as_good and has_ties(form, null) else verdict


def _null_is_plausible(form: StandardForm, verdict: Verdict) -> bool:
    """Whether to spend a solve on the null model. With few rows, the segment can be long."""
    if "null point" in form.cache or sum(block.operator.rows for block in form.coupled) <= 50:
        return True
    stripped = np.where(form.penalty.free, verdict.x, 0.0)
    return form.objective(stripped, form.arguments(stripped)) <= 1.15 * verdict.objective
