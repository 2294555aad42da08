"""The interior point solver: working sets around the path follower, and the certificate on the full problem."""

from typing import Any

import numpy as np

from qsocp.errors import SolverError
from qsocp.model.atoms import CheckLoss
from qsocp.model.checks import Floats
from qsocp.solvers.base import Point, Result, Settings, Solver, Stop
from qsocp.solvers.certificate import Verdict, judge, lower_bound, relative_gap
from qsocp.solvers.finish import finish, sparse_verdict
from qsocp.solvers.ipm.method import PathFollower
from qsocp.solvers.ipm.newton import ColumnSystem, RowSystem
from qsocp.solvers.ipm.subproblem import Subproblem
from qsocp.solvers.ipm.working_set import WorkingSet
from qsocp.solvers.solution import Step
from qsocp.standard.form import StandardForm

_MAX_ITER = 400
_FIRST_PRICING = 0.1  # the gap below which the dual is worth asking about the columns outside the set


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
        screens = settings.options.get("working_set", True)
        if not isinstance(screens, bool | np.bool_):
            raise SolverError(f"the option working_set must be True or False, got {screens!r}")
        with np.errstate(all="ignore"):  # a breakdown shows as a gap that is not finite
            return _Run(form, settings, WorkingSet(form, everything=not screens)).solve()


class _Run:
    def __init__(self, form: StandardForm, settings: Settings, working_set: WorkingSet):
        self.form, self.settings, self.working_set = form, settings, working_set
        self.history: list[Step] = []
        self.point: Point = settings.start or (np.zeros(form.size), form.zero_duals())
        self.best: Verdict | None = None
        self.is_careful = False  # after a stall: cold starts, and the p x p form

    def solve(self) -> Result:
        overshoot = np.inf
        if any(u.any() for u in self.point[1]):
            # Once a fit interpolates, a smaller lambda only scales its dual, and there is nothing to do.
            bound = lower_bound(self.form, *self.point)
            if self._record(judge(self.form, self.point[0], bound)):
                return self._result("converged")
            self.working_set.add(self.point[0] != 0)
            overshoot = self.working_set.add_pulled(self.form.pull(self.point[1]))
        elif not self.working_set.is_complete:
            self.working_set.add_pulled(self.form.pull(_duals_at_origin(self.form)))
        if overshoot > 1 and not self.working_set.is_complete:
            self.working_set.add_lightly_penalized()
        while True:
            ending = self._follow(self._follower(overshoot))
            if isinstance(ending, np.ndarray):  # the pull of a dual that wants more columns
                overshoot = self.working_set.add_pulled(ending)
            elif ending == "stalled" and not self.is_careful:
                self.is_careful = True
            else:
                return self._result(ending)

    def _follower(self, overshoot: float) -> PathFollower:
        """Start near the current point, unless its dual is too far from feasible to be of use."""
        problem = Subproblem(self.form, self.working_set.columns)
        rows, free = problem.matrix.shape[0], problem.size - problem.penalized
        by_rows = problem.penalized > rows > free and not (self.is_careful and problem.size < 2000)
        side = rows if by_rows else problem.size
        self.settings.require_memory(8.0 * (3 * side**2 + 30 * problem.offset.size), "ipm")
        follower = PathFollower(
            problem, RowSystem(problem, self.form.cache) if by_rows else ColumnSystem(problem)
        )
        if self.is_careful or overshoot > 1:
            follower.start_cold()
        else:
            follower.start_near(problem.restrict(self.point[0]), np.concatenate(self.point[1]), overshoot)
        return follower

    def _follow(self, follower: PathFollower) -> Stop | Floats:
        """Step until the certificate holds, a limit is reached, or columns outside the set are wanted."""
        form, settings, problem = self.form, self.settings, follower.problem
        price_below = 0.0 if self.working_set.is_complete else _FIRST_PRICING
        least, idle = np.inf, 0
        while not (limit := settings.limit_reached(len(self.history), _MAX_ITER)):
            try:
                follower.step()
            except np.linalg.LinAlgError:
                return "stalled"
            gap = relative_gap(follower.gap, follower.objective, form.reference)
            if not np.isfinite(gap):
                return "stalled"
            self.history.append(settings.step(form, len(self.history) + 1, follower.objective, gap))
            self.point = problem.extend(follower.x), problem.split_duals(follower.d)
            least, idle = (follower.gap, 0) if follower.gap < 0.95 * least else (least, idle + 1)
            is_stuck, is_close = idle >= 12 or gap < 1e-15, gap < 0.2 * settings.tol
            if price_below and (gap < price_below or is_close or is_stuck):
                pull, price_below = form.pull(self.point[1]), gap / 10
                if self.working_set.is_violated(pull, gap):
                    return pull
            if is_close and self._record(
                sparse_verdict(form, self.point[0], lower_bound(form, *self.point), settings.tol)
            ):
                return "converged"
            if is_stuck:
                return "stalled"
        return limit

    def _record(self, verdict: Verdict) -> bool:
        """Keep the best verdict, and say whether this one ends the solve."""
        if self.best is None or verdict.error < self.best.error:
            self.best = verdict
        return verdict.error <= self.settings.tol

    def _result(self, stop: Stop) -> Result:
        if stop != "converged":
            self._record(finish(self.form, *self.point, self.settings.tol))
        best = self.best
        assert best is not None
        return Result(best.x, best.bound.duals, len(self.history), stop, tuple(self.history), verdict=best)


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
