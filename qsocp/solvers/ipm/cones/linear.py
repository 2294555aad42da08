"""Rows that stand alone. Each has a dual in an interval: with two ends, one or none."""

from abc import abstractmethod

import numpy as np

from qsocp.linalg.matrices import EPSILON
from qsocp.model.checks import Floats
from qsocp.numerics import NUMERICS
from qsocp.solvers.ipm.cones.base import Aim, Cone, Step, centred_pair


class Pairs(Cone):
    """Primal `parts` and dual `slacks`, both positive, with parts * slacks = mu on the central path."""

    parts: Floats
    slacks: Floats

    def complementarity(self, step: Step | None = None, primal: float = 0, dual: float = 0) -> float:
        now = np.vdot(self.parts, self.slacks)
        if step is None:
            return float(now)
        parts, slacks = step
        return float(
            now
            + primal * np.vdot(parts, self.slacks)
            + dual * (np.vdot(self.parts, slacks) + primal * np.vdot(parts, slacks))
        )

    def aim(self, mu: float, predictor: Step | None, trust: float) -> Aim:
        if predictor is None:
            self._aim = -self.parts
        else:
            self._aim = predictor[0] * predictor[1]
            self._aim *= -trust
            self._aim += mu
            self._aim /= self.slacks
            self._aim -= self.parts
        return Aim(self._offset())

    def recentred(self, aim: Aim, mu: float, step: Step, primal: float, dual: float) -> Aim:
        low, high = (mu * share for share in NUMERICS.ipm.centred)
        products = (self.parts + primal * step[0]) * (self.slacks + dual * step[1])
        self._aim += np.maximum(np.clip(products, low, high) - products, -high) / self.slacks
        return Aim(self._offset())

    @abstractmethod
    def _offset(self) -> Floats:
        """The aim's offset, given `_aim`: the step in the parts, if the slacks stood still."""

    def closeness(self, step: Step) -> tuple[float, float]:
        return -float((step[0] / self.parts).min()), -float((step[1] / self.slacks).min())

    def move(self, step: Step, primal: float, dual: float) -> None:
        self.parts += primal * step[0]
        self.slacks += dual * step[1]


class Boxes(Pairs):
    """Costs upper * z+ + lower * z-, with z = z+ - z- and u in [-lower, upper]: check losses, l1 and pos.

    `parts` is (z+, z-) and `slacks` is (upper - u, lower + u). With `widths`, the kink is smoothed: z gains a
    third part, which runs from -width to width as u crosses its box.
    """

    def __init__(self, upper: Floats, lower: Floats, widths: Floats | None = None):
        self.bounds = np.array([upper, lower])
        self.size = upper.size
        self.degree = 2 * upper.size
        self._inverse_curvature = None if widths is None else 2 * widths / (upper + lower)
        self.is_quadratic = widths is not None

    def size_at(self, z: Floats) -> Floats:
        return (np.abs(z) * self.bounds.sum(axis=0))[z != 0]

    def start_cold(self, z: Floats, mu: float) -> None:
        """At the middle of each box; or near 0, if that is far from the middle."""
        margin = np.minimum(self.bounds.sum(axis=0) / 2, np.maximum(self.bounds.min(axis=0), 1))
        push = np.maximum(margin - self.bounds, 0)
        self.slacks = self.bounds + push - push[::-1]
        self.parts = np.maximum([z, -z], 0) + mu / self.slacks

    def start_near(self, z: Floats, u: Floats, mu: float) -> None:
        width = self.bounds.sum(axis=0)
        shares = np.clip((self.bounds + np.array([-u, u])) / width, 0, 1)
        if self._inverse_curvature is not None:
            z = z - self._inverse_curvature * width * (shares[1] - 0.5)
        parts, shares = centred_pair(width * np.maximum([z, -z], 0) - shares, mu)
        self.parts = parts / width
        self.slacks = shares * (width / shares.sum(axis=0))

    def linearize(self, z: Floats) -> None:
        self.dual = self.slacks[1] - self.bounds[1]
        self.residual = z - self.parts[0] + self.parts[1]
        self._ratios = self.parts / self.slacks
        inverse_curvature = self._ratios[0] + self._ratios[1]
        if self._inverse_curvature is not None:
            self.residual -= self._inverse_curvature * (self.slacks[1] - self.slacks[0]) / 2
            inverse_curvature += self._inverse_curvature
        self.curvature = 1 / inverse_curvature

    def cost(self) -> float:
        linear = float(np.vdot(self.bounds, self.parts))
        if self._inverse_curvature is None:
            return linear
        inner = self._inverse_curvature * (self.slacks[1] - self.slacks[0]) / 2
        return linear + float(
            inner @ self.dual + self._inverse_curvature @ (self.slacks[0] * self.slacks[1]) / 2
        )

    def _offset(self) -> Floats:
        return self.residual - self._aim[0] + self._aim[1]

    def step(self, dz: Floats | None, du: Floats) -> Step:
        slacks = np.empty_like(self.slacks)
        np.negative(du, out=slacks[0])
        slacks[1] = du
        parts = self._ratios * slacks
        return np.subtract(self._aim, parts, out=parts), slacks


class Hubers(Boxes):
    """Boxes whose z has a third part, width * u / (the slope of u's side): Huber's losses."""

    def __init__(self, upper: Floats, lower: Floats, widths: Floats):
        super().__init__(upper, lower)
        self._by_side = widths / self.bounds
        self.is_quadratic = True

    def _inverse_curvature_at(self, u: Floats) -> Floats:
        return np.where(u > 0, self._by_side[0], self._by_side[1])

    def start_near(self, z: Floats, u: Floats, mu: float) -> None:
        super().start_near(z - self._inverse_curvature_at(u) * u, u, mu)

    def linearize(self, z: Floats) -> None:
        super().linearize(z)
        inverse_curvature = self._inverse_curvature_at(self.dual)
        self.residual -= inverse_curvature * self.dual
        self.curvature = 1 / (self._ratios[0] + self._ratios[1] + inverse_curvature)

    def cost(self) -> float:
        return super().cost() + float(self._inverse_curvature_at(self.dual) @ self.dual**2) / 2


class HalfLines(Pairs):
    """Inequalities z <= 0: `parts` is -z, and `slacks` is the multiplier u."""

    def __init__(self, size: int):
        self.size = self.degree = size

    def size_at(self, z: Floats) -> Floats:
        return z[z > 0]

    def start_cold(self, z: Floats, mu: float) -> None:
        """It may start violated."""
        self.parts = np.maximum(np.abs(z), 1.0)
        self.slacks = mu / np.where(z < 0, self.parts, 1.0)

    def linearize(self, z: Floats) -> None:
        self.dual = self.slacks
        self.residual = z + self.parts
        self.curvature = self.slacks / self.parts

    def _offset(self) -> Floats:
        return self.residual + self._aim

    def step(self, dz: Floats | None, du: Floats) -> Step:
        return self._aim - du / self.curvature, du


class Expectiles(Pairs):
    """Costs a z^2 + b max(w, 0)^2, where w = sign * z is positive on the heavier side.

    Then u = 2 a z + sign * v, with v = 2 b (w + t), and `parts` is t >= 0 and `slacks` is v >= 0.
    """

    is_quadratic = True

    def __init__(self, upper: Floats, lower: Floats):
        self.size = self.degree = upper.size
        self._sign = np.where(upper > lower, 1.0, -1.0)
        self._both = 2 * np.minimum(upper, lower)
        self._inverse_curvature = 1 / np.maximum(2 * np.abs(upper - lower), EPSILON * self._both)

    def size_at(self, z: Floats) -> Floats:
        return ((self._both + 1 / self._inverse_curvature) * z * z)[z != 0]

    def start_cold(self, z: Floats, mu: float) -> None:
        excess, self.parts = centred_pair(self._sign * z, mu * self._inverse_curvature)
        self.slacks = excess / self._inverse_curvature

    def linearize(self, z: Floats) -> None:
        self._z = z
        self.dual = self._both * z + self._sign * self.slacks
        self.residual = z + self._sign * (self.parts - self._inverse_curvature * self.slacks)
        self._extra = 1 / (self._inverse_curvature + self.parts / self.slacks)
        self.curvature = self._both + self._extra

    def cost(self) -> float:
        return float(self._both @ self._z**2 + self._inverse_curvature @ self.slacks**2) / 2

    def _offset(self) -> Floats:
        self._miss = self.residual + self._sign * self._aim
        return self._extra * self._miss / self.curvature

    def step(self, dz: Floats | None, du: Floats) -> Step:
        slacks = self._sign * self._extra * (du + self._both * self._miss) / self.curvature
        return self._aim - slacks * self.parts / self.slacks, slacks


class Lines(Cone):
    """Rows with a free dual and z = u / curvature: squares, or with an infinite curvature equalities."""

    def __init__(self, inverse_curvature: Floats):
        self.size = inverse_curvature.size
        self._inverse_curvature = inverse_curvature
        self.is_quadratic = bool(inverse_curvature.any())
        self.curvature = np.divide(
            1, inverse_curvature, out=np.full(self.size, np.inf), where=inverse_curvature > 0
        )

    def size_at(self, z: Floats) -> Floats:
        counted = (z != 0) & (self._inverse_curvature > 0)
        return z[counted] ** 2 * self.curvature[counted]

    def start_cold(self, z: Floats, mu: float) -> None:
        self.dual = np.zeros(self.size)

    def start_near(self, z: Floats, u: Floats, mu: float) -> None:
        self.dual = u.copy()

    def linearize(self, z: Floats) -> None:
        self.residual = z - self._inverse_curvature * self.dual

    def cost(self) -> float:
        return float(self._inverse_curvature @ self.dual**2) / 2

    def aim(self, mu: float, predictor: Step | None, trust: float) -> Aim:
        return Aim(self.residual)

    def step(self, dz: Floats | None, du: Floats) -> Step:
        return (du,)

    def move(self, step: Step, primal: float, dual: float) -> None:
        self.dual = self.dual + dual * step[0]
