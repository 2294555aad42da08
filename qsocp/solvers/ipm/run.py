"""Working sets of columns around the path follower, with the stopping test on all the columns."""

from enum import Enum, auto
from functools import partial

import numpy as np

from qsocp.numerics import NUMERICS
from qsocp.solvers.base import Point, Result, Settings, Stop, relative_gap
from qsocp.solvers.ipm.method import PathFollower
from qsocp.solvers.ipm.newton import NewtonSystem
from qsocp.solvers.ipm.program import Program
from qsocp.solvers.ipm.working_set import WorkingSet
from qsocp.solvers.solution import Step
from qsocp.standard.form import StandardForm


class Ending(Enum):
    """How a walk along one central path ends."""

    CONVERGED = auto()
    STALLED = auto()
    AT_A_LIMIT = auto()
    NEW_COLUMNS = auto()


class Run:
    """One solve, which starts a new path whenever the working set grows.

    Attributes:
        excess: By what share the point's duals exceed the penalty; inf if it is no place to start.
    """

    def __init__(self, form: StandardForm, settings: Settings, history: list[Step], *, screens: bool):
        self.form = form
        self.settings = settings
        self.history = history
        self.working_set = WorkingSet(form, everything=not screens)
        self.point: Point = settings.start or (np.zeros(form.size), form.zero_duals())
        self.excess = np.inf
        self._objective = self._distance = np.inf
        self._tested_at = np.inf  # the gap at which the stopping test last failed
        self._was_thorough = False

    def solve(self) -> Result:
        if any(u.any() for u in self.point[1]):
            self._measure()
            self.excess = self.working_set.start_from(*self.point)
            if self._start_may_do() and self.settings.stopping_test.is_met(*self.point, thorough=False):
                return self._result("converged")
        self.working_set.start(
            is_guided=self.excess <= NUMERICS.ipm.most_warm_excess, has_dual=self.excess < np.inf
        )
        while (ending := self._follow(self._follower())) is Ending.NEW_COLUMNS:
            self._measure()
        return self._result(self._stop(ending))

    def _measure(self) -> None:
        """The objective at the point, and its distance from what the duals' linear part says."""
        form = self.form
        x, duals = self.point
        arguments = form.arguments(x)
        objective = form.objective(x, arguments)
        blocks = list(zip(form.coupled, duals, strict=True))
        bound = sum(float(block.offset @ u) for block, u in blocks)
        if (ridge := form.penalty.ridge).any():  # it takes up any correlation, at a price
            taken = form.penalty.split(form.correlations(duals))[2]
            bound -= float(np.sum(taken[ridge > 0] ** 2 / (4 * ridge[ridge > 0])))
        conjugates = sum(b.weight * b.term.conjugate(u / b.weight) for b, u in blocks if b.term.has_conjugate)
        self._objective = objective
        self._distance = objective - (bound - conjugates)

    def _start_may_do(self) -> bool:
        """Once a fit interpolates, a smaller lambda only scales its dual, and there is nothing to do."""
        objective = self._objective
        distance = self._distance
        distance += (objective - distance) * max(self.excess, 0) / (1 + max(self.excess, 0))
        return (
            relative_gap(self.form, abs(distance), objective)
            <= NUMERICS.ipm.worth_testing * self.settings.tol
        )

    def _follower(self) -> PathFollower:
        """Start near the current point, unless its dual is too far from feasible to be of use."""
        program = Program(self.form, self.working_set.columns)
        reserve = partial(self.settings.require_memory, solver="ipm")
        follower = PathFollower(program, NewtonSystem(program, reserve))
        rules = NUMERICS.ipm
        most = rules.most_restart_excess if self.history else rules.most_warm_excess
        is_far = self._distance > rules.most_warm_distance * abs(self._objective)
        if self.excess > most or is_far or not program.can_start_warm:
            follower.start_cold()
            return follower
        x, duals = self.point
        excess = min(max(self.excess, 0), rules.most_warm_excess)
        least = abs(self._objective) * max(excess, rules.least_warm_gap)
        feasible = x, [u / (1 + excess) for u in duals]
        follower.start_near(
            *program.restrict(feasible), max(abs(self._distance), least, 1e-9 * follower.degree)
        )
        return follower

    def _follow(self, follower: PathFollower) -> Ending:
        """Step until the stopping test is met, a limit is reached, or the working set changes."""
        form = self.form
        settings = self.settings
        limits = NUMERICS.ipm
        least_gap = np.inf
        idle_steps = 0  # in a row that did not cut the gap
        self._tested_at = np.inf
        self._was_thorough = False
        self.working_set.restart_pricing()
        while not settings.limit_reached(len(self.history), limits.max_iter):
            if not follower.step():
                return Ending.STALLED
            gap = relative_gap(form, follower.gap, follower.objective)
            self.history.append(settings.step(form, len(self.history) + 1, follower.objective, gap))
            self.point = follower.program.extend(follower.x, follower.u)

            # A path is given longer to make progress early on, when short steps are usual.
            idle_steps += 1
            if follower.gap < limits.progress * least_gap:
                least_gap = follower.gap
                idle_steps = 0
            patience = limits.late_patience if gap < limits.late else limits.patience
            # Once rounding holds the residuals up, only the complementarity still falls.
            reducible = gap
            if idle_steps and gap < limits.late and follower.degree:
                reducible = relative_gap(form, follower.complementarity, follower.objective)
            is_stuck = idle_steps >= patience or reducible < limits.finest
            is_close = reducible < limits.close * settings.tol

            # Columns outside the working set may undo any ending, so they are priced first.
            if (excess := self.working_set.reprice(self.point[1], gap, now=is_close or is_stuck)) is not None:
                self.excess = excess
                return Ending.NEW_COLUMNS
            is_at_floor = is_stuck or follower.system.is_inexact
            if is_close and self._passes_test(follower, gap, is_at_floor):
                return Ending.CONVERGED
            if is_stuck:
                return Ending.STALLED
            if gap > settings.tol and follower.is_jammed:
                settings.stopping_test.rule_out_ray(self.point[1])  # a new path would discard these
                follower.start_beyond()
                least_gap = np.inf
        return Ending.AT_A_LIMIT

    def _passes_test(self, follower: PathFollower, gap: float, is_at_floor: bool) -> bool:
        """Ask again once the gap has fallen. If rounding keeps it from falling, ask once thoroughly."""
        limits = NUMERICS.ipm
        settings = self.settings
        if gap >= limits.between_tests * self._tested_at and (self._was_thorough or not is_at_floor):
            return False
        self._tested_at = gap
        self._was_thorough = is_at_floor or gap < limits.close**2 * settings.tol
        self.point = follower.program.extend(*follower.feasible_point())
        return settings.stopping_test.is_met(*self.point, thorough=self._was_thorough)

    def _stop(self, ending: Ending) -> Stop:
        limit = self.settings.limit_reached(len(self.history), NUMERICS.ipm.max_iter)
        return "converged" if ending is Ending.CONVERGED else limit or "stalled"

    def _result(self, stop: Stop) -> Result:
        return Result(*self.point, len(self.history), stop, tuple(self.history))
