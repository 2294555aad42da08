"""Mehrotra's predictor-corrector method, over any list of cones."""

from typing import NamedTuple

import numpy as np

from qsocp.linalg.matrices import EPSILON
from qsocp.model.checks import Floats
from qsocp.numerics import NUMERICS
from qsocp.solvers.ipm.cones.base import Aim, Step
from qsocp.solvers.ipm.newton import NewtonSystem
from qsocp.solvers.ipm.program import Program


class Direction(NamedTuple):
    x: Floats
    steps: list[Step]  # one for each cone
    primal: float  # the longest steps that stay inside the cones
    dual: float

    @property
    def length(self) -> float:
        return min(self.primal, self.dual)

    @property
    def travel(self) -> float:
        return min(self.primal, 1) + min(self.dual, 1)


class PathFollower:
    """A point inside the cones, which `step` moves along the central path.

    Attributes:
        gap: The complementarity, and what the residuals could be worth.
    """

    def __init__(self, program: Program, system: NewtonSystem):
        self.program = program
        self.system = system
        self.cones = program.cones
        self._least_mu = 0.0
        self._least_unmet = 0.0  # since a cold start
        self._is_warm = False
        self.degree = sum(cone.degree for cone in self.cones)

    def start_cold(self, least_mu: float = 0.0) -> None:
        """At the origin, with a mu of what a row costs there, and multipliers that can bear a linear cost."""
        self.x = np.zeros(self.program.size)
        self._least_unmet = np.inf
        self._least_mu = least_mu
        arguments = self._arguments()
        sizes = np.concatenate(
            [np.zeros(0), *(c.size_at(z) for c, z in zip(self.cones, arguments, strict=True))]
        )
        mu = max(float(sizes.mean()), NUMERICS.ipm.least_first_mu) if sizes.size else 1.0
        mu = max(mu, least_mu, np.abs(self.program.cost).max(initial=0))
        for cone, z in zip(self.cones, arguments, strict=True):
            cone.start_cold(z, mu)
        self._linearize()

    def start_beyond(self) -> None:
        """After a jam: cold, with multipliers far above any so far."""
        self.start_cold(max(float(np.abs(self.u).max()), self._least_mu) / NUMERICS.ipm.late)

    def start_near(self, x: Floats, u: Floats, distance: float) -> None:
        """Near (x, u), and inside the cones in proportion to how far that is from optimal."""
        self.x = x
        self._is_warm = True
        mu = distance / max(self.degree, 1)
        for cone, z, span in zip(self.cones, self._arguments(), self.program.spans, strict=True):
            cone.start_near(z, u[span], mu)
        self._linearize()

    def step(self) -> bool:
        """Whether a step could be taken, at a second or later try if need be."""
        while True:
            try:
                self._step()
            except np.linalg.LinAlgError:
                if not self.system.recover():
                    return False
            else:
                return bool(np.isfinite(self.gap))

    def _step(self) -> None:
        """One factor serves the predictor, the corrector and any further corrections."""
        self.system.factor(self.x, self.u, self.gap, self.complementarity / max(self.degree, 1))

        # How far a step toward mu = 0 gets says how much centring is needed.
        predictor = self._direction([cone.aim(0.0, None, 0.0) for cone in self.cones], 0.0, refine=False)
        mu = self._next_mu(predictor)

        # After a short predictor its second-order term is far too large, and would jam the step.
        trust = min(1.0, NUMERICS.ipm.trust * predictor.length)
        aims = [cone.aim(mu, step, trust) for cone, step in zip(self.cones, predictor.steps, strict=True)]
        corrector = self._recentred(self._direction(aims, mu), aims, mu)

        # The point must stay strictly inside the cones.
        primal = min(NUMERICS.ipm.to_boundary * corrector.primal, 1)
        dual = min(NUMERICS.ipm.to_boundary * corrector.dual, 1)
        self._length = min(primal, dual)
        self.x = self.x + primal * corrector.x
        for cone, step in zip(self.cones, corrector.steps, strict=True):
            cone.move(step, primal, dual)
        self._linearize()

    @property
    def is_jammed(self) -> bool:
        """Whether steps are short since mu has fallen before the constraints were met.

        What they miss by is then worth ever more, as their multipliers grow. That lasts: a start that breaks
        constraints must lie beyond the solution. Misses that are only rounding are no such sign.
        """
        rules = NUMERICS.ipm
        if not (
            self._length < rules.short_step / 2 and self._unmet > max(1.0, rules.jam * self._least_unmet)
        ):
            return False
        rounding = NUMERICS.algebra.rank * EPSILON * np.abs(self.x).max(initial=1)
        is_broken = any(np.abs(cone.residual).max() > rounding for cone in self.cones)
        was_never_feasible = self._least_unmet > rules.late**2
        may_grow = self._least_mu < NUMERICS.ipm.late / EPSILON
        return bool(is_broken and was_never_feasible and may_grow)

    def feasible_point(self) -> tuple[Floats, Floats]:
        """x and u without their residuals, by the last factor. That often leaves the polish nothing to do."""
        misses = np.concatenate([np.zeros(0), *(cone.residual for cone in self.cones)])
        dx, du = self.system.correction(-self._stationarity, misses)
        return self.x + dx, self.u + du

    def _next_mu(self, predictor: Direction) -> float:
        """mu times the square of the share of the complementarity that the predictor would leave."""
        if not self.degree:
            return 0.0
        primal = min(predictor.primal, 1)
        dual = min(predictor.dual, 1)
        left = sum(
            c.complementarity(step, primal, dual) for c, step in zip(self.cones, predictor.steps, strict=True)
        )
        return min(max(left, 0) / self.complementarity, 1) ** 2 * self.complementarity / self.degree

    def _recentred(self, direction: Direction, aims: list[Aim], mu: float) -> Direction:
        """Lengthen a short step by aiming the products that block it back toward mu (Gondzio, 1996)."""
        rules = NUMERICS.ipm
        for _ in range(self.system.spare_solves):
            if direction.length >= rules.short_step:
                break
            lengths = [min(length + rules.lengthening, 1) for length in (direction.primal, direction.dual)]
            parts = zip(self.cones, aims, direction.steps, strict=True)
            aims = [cone.recentred(aim, mu, step, *lengths) for cone, aim, step in parts]
            trial = self._direction(aims, mu)
            if not trial.travel > direction.travel + rules.lengthening / 10:
                break
            direction = trial
        return direction

    def _direction(self, aims: list[Aim], mu: float, *, refine: bool = True) -> Direction:
        """The Newton step toward those aims, which are at mu.

        From a cold start, the duals' residual falls only as fast as mu does. What is left of it is a small
        cost on each slack, without which the barrier pushes x without end along a direction that is free.
        """
        program = self.program
        kept = mu * self.degree / self.complementarity if mu and not self._is_warm else 0.0
        right = (kept - 1) * self._stationarity
        for operator, aim in zip(program.operators, aims, strict=True):
            if aim.shift is not None:
                right -= operator.adjoint(aim.shift)
        offsets = (
            aims[0].offset if len(aims) == 1 else np.concatenate([np.zeros(0), *(aim.offset for aim in aims)])
        )
        dx, du = self.system.solve(right, offsets, refine=refine)
        steps = [
            cone.step(None, du[span])
            if aim.shift is None
            else cone.step(operator.apply(dx), du[span] + aim.shift)
            for cone, operator, span, aim in zip(
                self.cones, program.operators, program.spans, aims, strict=True
            )
        ]
        closeness = [
            (1e-9, 1e-9),
            *(cone.closeness(step) for cone, step in zip(self.cones, steps, strict=True)),
        ]
        primal, dual = (1 / max(side) for side in zip(*closeness, strict=True))
        if any(cone.is_quadratic for cone in self.cones):  # unequal steps would break stationarity
            primal = dual = min(primal, dual)
        return Direction(dx, steps, primal, dual)

    def _arguments(self) -> list[Floats]:
        z = self.program.apply(self.x) + self.program.offset
        return [z[span] for span in self.program.spans]

    def _linearize(self) -> None:
        """The scalings and residuals at this point, and from them the objective and the estimated gap."""
        program = self.program
        cones = self.cones
        for cone, z in zip(cones, self._arguments(), strict=True):
            cone.linearize(z)
        self.u = (
            cones[0].dual.copy()
            if len(cones) == 1
            else np.concatenate([np.zeros(0), *(c.dual for c in cones)])
        )
        self._stationarity = program.cost + program.adjoint(self.u)
        self.objective = float(program.cost @ self.x) + program.constant + sum(cone.cost() for cone in cones)
        self.complementarity = sum(cone.complementarity() for cone in cones)
        unmet = sum(_worth(cone.residual, cone.dual) for cone in cones)
        self.gap = self.complementarity + unmet + _worth(self._stationarity, self.x)
        self._unmet = unmet / self.complementarity if self.complementarity > 0 else 0.0
        self._least_unmet = min(self._least_unmet, self._unmet)


def _worth(residual: Floats, partner: Floats) -> float:
    """What a residual could change the objective by. Its partner may yet grow from 0 to about 1."""
    sizes = np.abs(residual)
    return float(sizes @ np.abs(partner) + sizes.max(initial=0))
