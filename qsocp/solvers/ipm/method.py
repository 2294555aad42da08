"""Mehrotra's predictor-corrector method on one working set."""

from typing import Any, NamedTuple

import numpy as np

from qsocp.model.checks import Floats
from qsocp.solvers.ipm.boxes import HARD, Boxes
from qsocp.solvers.ipm.cones import Cones
from qsocp.solvers.ipm.newton import Hessian, NewtonSystem
from qsocp.solvers.ipm.subproblem import Subproblem

_TO_BOUNDARY = 0.99


class Direction(NamedTuple):
    x: Floats
    steps: list[Any]  # one for each of `PathFollower.sets`
    primal: float  # the longest steps that stay inside the cones
    dual: float


class PathFollower:
    """A point inside the cones, which `step` moves along the central path.

    The boxes hold the loss's rows and then the entries with an l1 weight; the cones hold the groups.
    """

    def __init__(self, problem: Subproblem, system: NewtonSystem):
        self.problem, self.system, penalty = problem, system, problem.penalty
        self._rows = problem.offset.size
        self._l1 = slice(0, problem.penalized) if penalty.l1.all() else np.flatnonzero(penalty.l1)
        self._grouped = slice(problem.penalized - int(penalty.grouped.sum()), problem.penalized)
        self._metric, self._has_ridge = penalty.metric[self._grouped], bool(penalty.ridge.any())
        weights = penalty.l1[self._l1]
        self.boxes = Boxes(np.concatenate([problem.upper, weights]), np.concatenate([problem.lower, weights]))
        present, groups = np.unique(penalty.groups[self._grouped], return_inverse=True)
        self.cones = Cones(groups, penalty.weights[present]) if present.size else None
        self.sets: list[Any] = [self.boxes] if self.cones is None else [self.boxes, self.cones]
        self._infeasibility = np.inf
        self.degree = sum(part.degree for part in self.sets)

    def start_cold(self) -> None:
        self.x = np.zeros(self.problem.size)
        soft = self.problem.upper != HARD
        mu = (
            float(np.mean((np.abs(self.problem.offset) * (self.problem.upper + self.problem.lower))[soft]))
            or 1.0
        )
        for part, z in zip(self.sets, self._arguments(), strict=True):
            part.start_cold(z, mu)
        self._linearize()

    def start_near(self, x: Floats, d: Floats, overshoot: float) -> None:
        """Near (x, d), and inside the cones in proportion to its gap or to its dual's overshoot."""
        self.x, problem, penalty = x, self.problem, self.problem.penalty
        arguments = self._arguments()
        z = arguments[0][: self._rows]
        objective = np.maximum(problem.upper * z, -problem.lower * z).sum() + penalty.value(
            x[: problem.penalized]
        )
        dual_objective = problem.offset @ d - penalty.ridge @ x[: problem.penalized] ** 2
        distance = max(abs(objective - dual_objective), objective * max(overshoot, 1e-5), 1e-9 * self._rows)
        pull = (
            -self.problem.adjoint(d)[: self.problem.penalized]
            - 2 * penalty.ridge * x[: self.problem.penalized]
        )
        on_l1 = np.clip(pull, -penalty.l1, penalty.l1)
        duals = [np.concatenate([d, on_l1[self._l1]]), (pull - on_l1)[self._grouped] / self._metric]
        for part, z, u in zip(self.sets, arguments, duals, strict=False):
            part.start_near(z, u, 0.3 * distance / self.degree)
        self._linearize()

    def step(self) -> None:
        """Factor once; predict the step to mu = 0; let its success choose mu; correct; move."""
        self.system.factor(self.boxes.curvature[: self._rows], self._hessian())
        predictor = self._direction(0.0, None)
        primal, dual = min(predictor.primal, 1), min(predictor.dual, 1)
        predicted = sum(
            s.complementarity(d, primal, dual) for s, d in zip(self.sets, predictor.steps, strict=True)
        )
        centring = (max(predicted, 0) / self.complementarity) ** 2
        corrector = self._direction(min(centring, 1) * self.complementarity / self.degree, predictor)
        primal, dual = min(_TO_BOUNDARY * corrector.primal, 1), min(_TO_BOUNDARY * corrector.dual, 1)
        self.x = self.x + primal * corrector.x
        for part, step in zip(self.sets, corrector.steps, strict=True):
            part.move(step, primal, dual)
        self._linearize()

    def _arguments(self) -> list[Floats]:
        boxed = np.concatenate([self.problem.fitted(self.x) + self.problem.offset, self.x[self._l1]])
        return [boxed] if self.cones is None else [boxed, self._metric * self.x[self._grouped]]

    def _linearize(self) -> None:
        """The scalings and residuals at this point, and from them the objective and the estimated gap."""
        for part, z in zip(self.sets, self._arguments(), strict=True):
            part.linearize(z)
        problem, dual = self.problem, self.boxes.dual
        self.d, penalized = dual[: self._rows], self.x[: problem.penalized]
        self._stationarity = problem.adjoint(self.d)
        self._stationarity[self._l1] += dual[self._rows :]
        self.objective = sum(part.cost() for part in self.sets)
        if self.cones is not None:
            self._stationarity[self._grouped] += self._metric * self.cones.duals
        if self._has_ridge:
            self._stationarity[: problem.penalized] += 2 * problem.penalty.ridge * penalized
            self.objective += problem.penalty.ridge @ penalized**2
        self.complementarity = sum(part.complementarity() for part in self.sets)
        infeasibility = np.abs(self._stationarity) @ np.abs(self.x) + np.abs(self.boxes.residual) @ np.abs(
            dual
        )
        self.gap = self.complementarity + infeasibility
        # Exact steps always shrink the residuals. If they stand still above mu, rounding has taken over.
        is_late = self.complementarity < min(infeasibility, 1e-3 * self.objective)
        self.is_losing_digits = is_late and infeasibility > 0.9 * self._infeasibility
        self._infeasibility = infeasibility

    def _hessian(self) -> Hessian:
        separable = 2 * self.problem.penalty.ridge
        separable[self._l1] += self.boxes.curvature[self._rows :]
        return Hessian(separable, self.cones, self._metric)

    def _direction(self, mu: float, predictor: Direction | None) -> Direction:
        """The Newton step toward the point of the central path at mu."""
        # After a short predictor its second-order term is far too large, and would jam the step.
        trust = 0.0 if predictor is None else min(1.0, 3 * min(predictor.primal, predictor.dual))
        earlier = [None, None] if predictor is None else predictor.steps
        aim, l1_curvature = self.boxes.aim(mu, earlier[0], trust), self.boxes.curvature[self._rows :]
        right = -self._stationarity
        right[self._l1] -= l1_curvature * aim[self._rows :]
        if self.cones is not None:
            right[self._grouped] -= self._metric * self.cones.aim(mu, earlier[1], trust)
        dx, dd = self.system.solve(right, aim[: self._rows])
        steps: list[Any] = [
            self.boxes.step(np.concatenate([dd, l1_curvature * (dx[self._l1] + aim[self._rows :])]))
        ]
        if self.cones is not None:
            steps.append(self.cones.step(self._metric * dx[self._grouped]))
        closeness = [part.closeness(step) for part, step in zip(self.sets, steps, strict=True)]
        primal, dual = (1 / max(*side, 1e-9) for side in zip(*closeness, strict=True))
        if self._has_ridge:  # it ties x to the duals, so they must move together
            primal = dual = min(primal, dual)
        return Direction(dx, steps, primal, dual)
