"""The linear part of the SOCP: r+ and r- for the loss, and theta+ and theta- for the l1 norm."""

from typing import Any, NamedTuple

import numpy as np

from qsocp.model.checks import Floats

HARD = 1e5  # the slope that stands in for a constraint; multipliers are far smaller in the standard form


class BoxStep(NamedTuple):
    parts: Floats
    slacks: Floats


def centred_pair(difference: Floats, mu: Any) -> tuple[Floats, Floats]:
    """The positive (a, b) with a - b = difference and a b = mu, without cancellation."""
    larger = (np.abs(difference) + np.sqrt(difference**2 + 4 * mu)) / 2
    return np.where(difference > 0, larger, mu / larger), np.where(difference > 0, mu / larger, larger)


class Boxes:
    """Costs upper * z+ + lower * z-, with z = z+ - z- and a dual u in [-lower, upper].

    `parts` is (z+, z-) and `slacks` is (upper - u, lower + u). The central path has parts * slacks = mu,
    and linearizing it leaves du = curvature * dz + shift.
    """

    def __init__(self, upper: Floats, lower: Floats):
        self.bounds = np.array([upper, lower])
        self.degree = self.bounds.size

    def start_cold(self, z: Floats, mu: float) -> None:
        """At the middle of each box. A constraint starts with a multiplier near 1, and may start violated."""
        margin = np.minimum(self.bounds.sum(axis=0) / 2, np.maximum(self.bounds.min(axis=0), 1))
        push = np.maximum(margin - self.bounds, 0)
        self.slacks = self.bounds + push - push[::-1]
        self.parts = np.maximum([z, -z], 0) * (self.bounds != HARD) + mu / self.slacks

    def start_near(self, z: Floats, u: Floats, mu: float) -> None:
        """At the pairs nearest to (z, u) whose products are about mu."""
        width = self.bounds.sum(axis=0)
        shares = np.clip((self.bounds + np.array([-u, u])) / width, 0, 1)
        parts, shares = centred_pair(width * np.maximum([z, -z], 0) - shares, mu)
        self.parts, self.slacks = parts / width, shares * (width / shares.sum(axis=0))

    @property
    def dual(self) -> Floats:
        return self.slacks[1] - self.bounds[1]

    def cost(self) -> float:
        return float(np.vdot(self.bounds, self.parts))

    def complementarity(self, step: BoxStep | None = None, primal: float = 0, dual: float = 0) -> float:
        """sum(parts * slacks), here or after a step of those lengths."""
        if step is None:
            return float(np.vdot(self.parts, self.slacks))
        return float(np.vdot(self.parts + primal * step.parts, self.slacks + dual * step.slacks))

    def linearize(self, z: Floats) -> None:
        self.residual = z - self.parts[0] + self.parts[1]
        self._ratios = self.parts / self.slacks
        self.curvature = 1 / (self._ratios[0] + self._ratios[1])

    def aim(self, mu: float, predictor: BoxStep | None, trust: float) -> Floats:
        """Aim at parts * slacks = mu, less the predictor's second-order term. Returns shift / curvature."""
        self._aim = -self.parts
        if predictor is not None:
            self._aim += (mu - trust * predictor.parts * predictor.slacks) / self.slacks
        return self.residual - self._aim[0] + self._aim[1]

    def step(self, du: Floats) -> BoxStep:
        slacks = np.empty_like(self.slacks)
        slacks[0], slacks[1] = -du, du
        return BoxStep(self._aim - self._ratios * slacks, slacks)

    def closeness(self, step: BoxStep) -> tuple[float, float]:
        """The reciprocals of the primal and dual step lengths that reach the boundary."""
        return -float((step.parts / self.parts).min()), -float((step.slacks / self.slacks).min())

    def move(self, step: BoxStep, primal: float, dual: float) -> None:
        self.parts += primal * step.parts
        self.slacks += dual * step.slacks
