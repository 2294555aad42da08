"""The interior point solver: working sets around the path follower, and the certificate on the full problem."""

import os
from typing import Any

import numpy as np

from qsocp.model.atoms import CheckLoss
from qsocp.model.checks import Floats
from qsocp.solvers.base import Point, Result, Settings, Solver, Stop
from qsocp.solvers.certificate import Verdict, lower_bound, relative_gap
from qsocp.solvers.finish import finish, sparse_verdict
from qsocp.solvers.ipm.method import PathFollower
from qsocp.solvers.ipm.newton import ColumnSystem, RowSystem
from qsocp.solvers.ipm.subproblem import Subproblem
from qsocp.solvers.ipm.working_set import WorkingSet
from qsocp.solvers.solution import Step
from qsocp.standard.form import StandardForm

_MAX_ITER = 300
PRICE = float(os.environ.get("PRICE", 0.3))
WARM = float(os.environ.get("WARM", 0.3))
ALLOW = float(os.environ.get("ALLOW", 1))
DEBUG = os.environ.get("DEBUG")


class InteriorPoint(Solver):
    """Takes check losses with weighted l1, disjoint group-l2 and ridge penalties on the variables."""

    option_names = ("working_set",)

    def objection(self, form: StandardForm) -> str | None:
        for block in form.coupled:
            if block.is_constraint:
                return f"it takes no constraints, and the model has {block.term}"
            if not isinstance(block.term, CheckLoss):
                return (
                    "beside check losses it takes only l1, disjoint group_l2 and ridge on entries of the "
                    f"variables, and the model has {block.term}"
                )
        return None if form.coupled else "it needs a check loss"

    def solve(self, form: StandardForm, settings: Settings) -> Result:
        with np.errstate(all="ignore"):  # a breakdown shows as a gap that is not finite
            return _Run(form, settings).solve()


class _Run:
    def __init__(self, form: StandardForm, settings: Settings):
        self.form, self.settings = form, settings
        self.working_set = WorkingSet(form, everything=not settings.options.get("working_set", True))
        self.history: list[Step] = []
        self.point: Point = (np.zeros(form.size), form.zero_duals())
        self.best: Verdict | None = None
        self.is_careful = False  # after a stall: a cold start, and the p x p form

    def solve(self) -> Result:
        start = self.settings.start
        if start is None or not any(u.any() for u in start[1]):
            self.working_set.revise(self.form.pull(_duals_at_origin(self.form)))
            follower = self._follower(None, 0.0)
        else:
            follower = self._follower(
                start, self.working_set.revise(self.form.pull(start[1]), keep=start[0] != 0)
            )
        while True:
            ending = self._follow(follower)
            if not isinstance(ending, str):  # the pull of a dual that wants more columns
                follower = self._follower(self.point, self.working_set.revise(ending))
            elif ending == "stalled" and not self.is_careful:
                self.is_careful = True
                follower = self._follower(None, 0.0)
            else:
                return self._result(ending)  # type: ignore[arg-type]

    def _follower(self, start: Point | None, overshoot: float) -> PathFollower:
        problem = Subproblem(self.form, self.working_set.columns)
        rows, free = problem.matrix.shape[0], problem.size - problem.penalized
        by_rows = problem.penalized > rows > free and not (self.is_careful and problem.size < 4000)
        self.settings.require_memory(
            8.0 * (3 * (rows if by_rows else problem.size) ** 2 + 30 * problem.offset.size), "ipm"
        )
        follower = PathFollower(problem, (RowSystem if by_rows else ColumnSystem)(problem))
        if DEBUG:
            print("set", problem.penalized, "overshoot", overshoot)
        if start is None or self.is_careful:
            follower.start_cold()
        else:
            x, duals = start
            objective = self.form.objective(x, self.form.arguments(x))
            gap = abs(objective - sum(b.offset @ u for b, u in zip(self.form.coupled, duals, strict=True)))
            distance = max(gap, objective * min(overshoot, 1), 1e-5 * objective, 1e-9 * self.form.reference)
            follower.start_near(problem.restrict(x), np.concatenate(duals), WARM * distance)
        return follower

    def _follow(self, follower: PathFollower) -> Stop | Floats:
        """Step until the certificate holds, a limit is reached, or columns outside the set are wanted."""
        form, settings, problem = self.form, self.settings, follower.problem
        price_below, least, idle = (0.0 if self.working_set.is_complete else PRICE), np.inf, 0
        while not (limit := settings.limit_reached(len(self.history), _MAX_ITER)):
            try:
                length = follower.step()
            except np.linalg.LinAlgError:
                return "stalled"
            gap = relative_gap(follower.gap, follower.objective, form.reference)
            if DEBUG:
                print(f"   {gap:.2e} {length:.2f}")
            if not np.isfinite(gap):
                return "stalled"
            self.history.append(settings.step(form, len(self.history) + 1, follower.objective, gap))
            self.point = problem.extend(follower.x), problem.split_duals(follower.d)
            least, idle = (follower.gap, 0) if follower.gap < 0.95 * least else (least, idle + 1)
            is_stuck, is_close = idle >= 12 or gap < 1e-15, gap < 0.1 * settings.tol
            if price_below and (gap < price_below or is_close or is_stuck):
                pull, price_below = form.pull(self.point[1]), gap / 3
                if self.working_set.is_violated(pull, ALLOW * gap):
                    return pull
            if is_close and self._certify():
                return "converged"
            if is_stuck:
                return "stalled"
        return limit

    def _certify(self) -> bool:
        verdict = sparse_verdict(
            self.form, self.point[0], lower_bound(self.form, *self.point), self.settings.tol
        )
        if DEBUG:
            print("   certify", verdict.error)
        if self.best is None or verdict.error < self.best.error:
            self.best, self.best_point = verdict, self.point
        return verdict.error <= self.settings.tol or not verdict.clip_holds

    def _result(self, stop: Stop) -> Result:
        verdict = self.best
        if verdict is None or verdict.error > self.settings.tol:
            points = [self.point] if verdict is None else [self.point, self.best_point]
            verdict = min(
                (finish(self.form, *point, self.settings.tol) for point in points), key=lambda v: v.error
            )
        return Result(
            verdict.x, verdict.bound.duals, len(self.history), stop, tuple(self.history), verdict=verdict
        )


def _duals_at_origin(form: StandardForm) -> list[Floats]:
    """A guess at the dual of the model without penalized columns: the residuals' signs."""
    duals = []
    for block in form.coupled:
        design: Any = block.operator
        upper, lower, z = (
            v.reshape(design.copies, -1) for v in (block.term.upper, block.term.lower, block.offset)
        )
        levels = upper[:, 0] / (upper[:, 0] + lower[:, 0])
        ranks = (levels * (design.rows - 1)).astype(int)
        cuts = np.array([np.partition(row, rank)[rank] for row, rank in zip(z, ranks, strict=True)])
        duals.append(block.weight * np.where(z > cuts[:, None], upper, -lower).ravel())
    return duals
