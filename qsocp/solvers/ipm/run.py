"""Working sets of columns around the path follower, with the certificate on all the columns."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from qsocp.model.checks import Floats
from qsocp.solvers.base import Point, Result, Settings, Stop, relative_gap
from qsocp.solvers.ipm.method import PathFollower
from qsocp.solvers.ipm.newton import AugmentedSystem, ColumnSystem, NewtonSystem
from qsocp.solvers.ipm.newton_rows import IterativeSystem, RowSystem, TooSlow
from qsocp.solvers.ipm.subproblem import Subproblem
from qsocp.solvers.ipm.working_set import WorkingSet
from qsocp.solvers.solution import Step
from qsocp.standard.form import StandardForm

_MAX_ITER = 400
_LARGEST_ACCURATE = 3000  # the side of the augmented system
_PRUNING = 3e-3  # the gap below which the dual is trusted to say which columns can go
_FIRST_PRICING = 0.1  # the gap below which the dual is worth asking about the columns outside the set


class Run:
    def __init__(self, form: StandardForm, settings: Settings, history: list[Step], *, screens: bool):
        self.form, self.settings, self.history = form, settings, history
        self.working_set = WorkingSet(form, everything=not screens)
        self.point: Point = settings.start or (np.zeros(form.size), form.zero_duals())
        self.needs_accuracy = any(b.is_constraint and b.term.dual_norm(b.offset) == 0 for b in form.coupled)
        self.has_stalled = self.has_pruned = self.needs_factor = False

    def solve(self) -> Result:
        overshoot = np.inf
        if any(u.any() for u in self.point[1]):
            self.working_set.add(self.point[0] != 0)
            overshoot = self.working_set.add_pulled(self.form.correlations(self.point[1]))
            if self._start_may_do(overshoot) and self.settings.stopping_test.is_met(
                *self.point, thorough=False
            ):
                return self._result("converged")
        elif not self.working_set.is_complete:
            self.working_set.add_pulled(self.form.correlations(_duals_at_origin(self.form)))
        if overshoot > 1 and not self.working_set.is_complete:
            self.working_set.add_lightly_penalized()
        while True:
            ending = self._follow(self._follower(overshoot))
            if isinstance(ending, float):
                overshoot = ending
            elif ending == "stalled" and not self.has_stalled:
                self.needs_accuracy = self.has_stalled = True
            else:
                return self._result(ending)

    def _start_may_do(self, overshoot: float) -> bool:
        """Once a fit interpolates, a smaller lambda only scales its dual, and there is nothing to do."""
        form, (x, duals) = self.form, self.point
        objective = form.objective(x, form.arguments(x))
        bound = sum(float(b.offset @ u) for b, u in zip(form.coupled, duals, strict=True)) / (
            1 + max(overshoot, 0)
        )
        return relative_gap(form, objective - bound, objective) <= 1e-2

    def _follower(self, overshoot: float) -> PathFollower:
        """Start near the current point, unless its dual is too far from feasible to be of use."""
        problem = Subproblem(self.form, self.working_set.columns)
        follower = PathFollower(problem, self._system(problem))
        if self.has_stalled or overshoot > 1 or self.form.is_constrained:
            follower.start_cold()
        else:
            follower.start_near(problem.restrict(self.point[0]), np.concatenate(self.point[1]), overshoot)
        return follower

    def _system(self, problem: Subproblem) -> NewtonSystem:
        """The smaller of the n x n and p x p forms; or the accurate form, once it is needed."""
        rows, free = problem.matrix.shape[0], problem.size - problem.penalized
        if self.needs_accuracy and problem.size + min(rows, problem.size) <= _LARGEST_ACCURATE:
            return AugmentedSystem(problem)
        by_rows = problem.penalized > rows > free
        side = rows if by_rows else problem.size
        if sp.issparse(problem.matrix) and not self.needs_factor and free < 20 and problem.penalized:
            most_steps = side**3 // (
                400 * (free + 2) * (problem.matrix.nnz + 15_000)
            )  # for the price of a factor
            if most_steps >= 50:
                return IterativeSystem(problem, min(most_steps, 5000))
        self.settings.require_memory(8.0 * (3 * side**2 + 30 * problem.offset.size), "ipm")
        return RowSystem(problem, self.form.memo) if by_rows else ColumnSystem(problem)

    def _follow(self, follower: PathFollower) -> Stop | float:
        """Step until the certificate holds, a limit is reached, or the working set changes.

        In the last case, returns how far the dual overshoots the penalty on the new set.
        """
        form, settings, problem = self.form, self.settings, follower.problem
        price_below = _FIRST_PRICING if self.working_set.can_change else 0.0
        least, idle = np.inf, 0
        while not (limit := settings.limit_reached(len(self.history), _MAX_ITER)):
            try:
                follower.step()
            except TooSlow:
                self.needs_factor = True
                follower.system = self._system(problem)
                continue
            except np.linalg.LinAlgError:
                return "stalled"
            gap = relative_gap(form, follower.gap, follower.objective)
            if not np.isfinite(gap):
                return "stalled"
            self.history.append(settings.step(form, len(self.history) + 1, follower.objective, gap))
            self.point = problem.extend(follower.x), problem.split_duals(follower.d)
            least, idle = (follower.gap, 0) if follower.gap < 0.95 * least else (least, idle + 1)
            is_stuck, is_close = idle >= (8 if gap < 1e-3 else 30) or gap < 1e-15, gap < 0.2 * settings.tol
            if price_below and (gap < price_below or is_close or is_stuck):
                pull, price_below = (
                    form.correlations(self.point[1]),
                    max(gap / 10, _PRUNING * (gap > _PRUNING)),
                )
                if self.working_set.is_violated(pull, gap):
                    return self.working_set.add_pulled(pull)
                if 1e-5 < gap < _PRUNING and not self.has_pruned and not form.is_constrained:
                    self.has_pruned = self.working_set.prune(pull)
                    if self.has_pruned:
                        return 0.0
            if is_close and settings.stopping_test.is_met(*self.point, thorough=gap < 1e-3 * settings.tol):
                return "converged"
            if is_stuck:
                return "stalled"
            if follower.is_losing_digits and not self.needs_accuracy and gap > 1e-2 * settings.tol:
                self.needs_accuracy = True
                follower.system = self._system(problem)
        return limit

    def _result(self, stop: Stop) -> Result:
        return Result(*self.point, len(self.history), stop, tuple(self.history))


def _duals_at_origin(form: StandardForm) -> list[Floats]:
    """A guess at the dual of the model without penalized columns: the residuals' signs."""
    duals = form.zero_duals()
    for block, dual in zip(form.coupled, duals, strict=True):
        if not block.term.is_check_loss:
            continue
        design: Any = block.operator
        upper, lower, z = (
            v.reshape(design.copies, -1) for v in (*(block.term.as_slopes() or ()), block.offset)
        )
        levels = upper[:, 0] / (upper[:, 0] + lower[:, 0])
        ranks = (levels * (design.rows - 1)).astype(int)
        cuts = np.array([np.partition(row, rank)[rank] for row, rank in zip(z, ranks, strict=True)])
        dual[:] = block.weight * np.where(z > cuts[:, None], upper, -lower).ravel()
    return duals
