"""The conic part of the SOCP: ||theta on group l|| <= z_l, in Nesterov-Todd scaling."""

from typing import NamedTuple

import numpy as np

from qsocp.model.checks import Floats, Ints
from qsocp.solvers.ipm.boxes import centred_pair


class ConeStep(NamedTuple):
    heads: Floats
    tails: Floats
    duals: Floats


class Cones:
    """Costs weights * heads, with s = (heads, tails) and its dual v = (weights, -duals) in the cones.

    The scaling is W = eta * [[w0, w1'], [w1, I + w1 w1' / (1 + w0)]], with W v = W^-1 s. The dual's head
    is fixed, so eliminating the primal head leaves du = H dz + shift, with the diagonal plus rank one
    H = beta * (I - 2 w1 w1' / (1 + 2 ||w1||^2)) and beta = 1 / eta^2. Entries come sorted by group.
    """

    def __init__(self, groups: Ints, weights: Floats):
        self.groups, self.weights, self.count = groups, weights, weights.size
        self.starts = np.searchsorted(groups, np.arange(weights.size))
        # A cone's share of mu is its size. With a share of 1, among thousands of boxes, it hugs its boundary.
        self.shares, self.degree = np.bincount(groups), groups.size

    def sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts)

    def start_cold(self, z: Floats, mu: float) -> None:
        self.tails, self.duals = z.copy(), np.zeros_like(z)
        self.heads = np.sqrt(self.sums(z * z)) + mu * self.shares / self.weights

    def start_near(self, z: Floats, u: Floats, mu: float) -> None:
        """Centre each of the two eigenvalues of weights * s - v / weights, as for a box."""
        weights = self.weights[self.groups]
        unit_dual = u / np.maximum(weights, np.sqrt(self.sums(u * u))[self.groups])
        head, tail = self.weights * np.sqrt(self.sums(z * z)) - 1, weights * z + unit_dual
        norm = np.sqrt(self.sums(tail * tail))
        direction = tail / np.where(norm > 0, norm, 1)[self.groups]
        (s_high, s_low), (v_high, v_low) = centred_pair(
            np.array([head + norm, head - norm]), mu * self.shares
        )
        self.heads = (s_high + s_low) / (2 * self.weights)
        self.tails = direction * ((s_high - s_low) / (2 * self.weights))[self.groups]
        self.duals = direction * (self.weights * (v_low - v_high) / (v_low + v_high))[self.groups]

    def cost(self) -> float:
        return float(self.weights @ self.heads)

    def complementarity(self, step: ConeStep | None = None, primal: float = 0, dual: float = 0) -> float:
        if step is None:
            return self.cost() - float(self.tails @ self.duals)
        tails, duals = self.tails + primal * step.tails, self.duals + dual * step.duals
        return float(self.weights @ (self.heads + primal * step.heads) - tails @ duals)

    def linearize(self, z: Floats) -> None:
        groups = self.groups
        self.residual = z - self.tails
        self._s_det = self.heads**2 - self.sums(self.tails**2)
        self._v_det = self.weights**2 - self.sums(self.duals**2)
        s_root, v_root = np.sqrt(self._s_det), np.sqrt(self._v_det)
        s0, s1 = self.heads / s_root, self.tails / s_root[groups]
        v0, u1 = self.weights / v_root, self.duals / v_root[groups]
        gamma = np.sqrt((1 + s0 * v0 - self.sums(s1 * u1)) / 2)
        self._w0, self.w1 = (s0 + v0) / (2 * gamma), (s1 + u1) / (2 * gamma)[groups]
        self.beta, self._corner = v_root / s_root, 2 * self._w0**2 - 1
        # The scaled point W v, which is sqrt(s_root * v_root) times a point of determinant 1.
        self._point0, self._point_size = gamma, np.sqrt(s_root * v_root)
        total = s0 + v0 + 2 * gamma
        self._point1 = ((gamma + v0) / total)[groups] * s1 - ((gamma + s0) / total)[groups] * u1

    def _rotated(self, head: Floats | float, tail: Floats, sign: float) -> tuple[Floats, Floats]:
        """W / eta times (head, tail), or its inverse for a sign of -1."""
        inner = self.sums(self.w1 * tail)
        return self._w0 * head + sign * inner, tail + (sign * head + inner / (1 + self._w0))[
            self.groups
        ] * self.w1

    def aim(self, mu: float, predictor: ConeStep | None, trust: float) -> Floats:
        """Aim at dv + W^-2 ds = mu / s - v, less the predictor's second-order term. Returns the shift."""
        head, tail = -self.weights, self.duals
        if predictor is not None:
            second0, second1 = self._second_order(predictor)
            centring = mu * self.shares / self._s_det
            head = head + centring * self.heads - trust * second0
            tail = tail - centring[self.groups] * self.tails - trust * second1
        self._aim0 = head
        self._shift = -tail - (2 * self._w0 * head / self._corner)[self.groups] * self.w1
        return self._shift + self._curved(self.residual)

    def _second_order(self, step: ConeStep) -> tuple[Floats, Floats]:
        """W^-1 (point \\ (W^-1 ds o W dv)), with o the Jordan product and \\ its inverse."""
        groups = self.groups
        a0, a1 = self._rotated(step.heads, step.tails, -1)
        b0, b1 = self._rotated(0.0, -step.duals, 1)
        product0, product1 = a0 * b0 + self.sums(a1 * b1), a0[groups] * b1 + b0[groups] * a1
        quotient0 = self._point0 * product0 - self.sums(self._point1 * product1)
        quotient1 = (product1 - quotient0[groups] * self._point1) / self._point0[groups]
        head, tail = self._rotated(quotient0, quotient1, -1)
        scale = np.sqrt(self.beta) / self._point_size
        return scale * head, scale[groups] * tail

    def _curved(self, dz: Floats) -> Floats:
        """H dz."""
        return self.beta[self.groups] * (
            dz - (2 * self.sums(self.w1 * dz) / self._corner)[self.groups] * self.w1
        )

    def hessian_rank_one(self) -> Floats:
        """q, with H = beta I - q q' on each group."""
        return np.sqrt(2 * self.beta / self._corner)[self.groups] * self.w1

    def step(self, dz: Floats) -> ConeStep:
        """The head's step comes from the tail's: taken from the dual's, it cancels badly near the end."""
        tails = dz + self.residual
        heads = (self._aim0 / self.beta + 2 * self._w0 * self.sums(self.w1 * tails)) / self._corner
        return ConeStep(heads, tails, self._curved(tails) + self._shift)

    def closeness(self, step: ConeStep) -> tuple[float, float]:
        """The reciprocals of the primal and dual step lengths that reach the boundary."""
        primal = _closeness(
            step.heads**2 - self.sums(step.tails**2),
            self.heads * step.heads - self.sums(self.tails * step.tails),
            self._s_det,
        )
        return primal, _closeness(-self.sums(step.duals**2), -self.sums(self.duals * step.duals), self._v_det)

    def move(self, step: ConeStep, primal: float, dual: float) -> None:
        self.heads = self.heads + primal * step.heads
        self.tails = self.tails + primal * step.tails
        self.duals = self.duals + dual * step.duals


def _closeness(a: Floats, b: Floats, c: Floats) -> float:
    """The largest 1/t with a t^2 + 2 b t + c = 0, the determinant along the step."""
    return float(((np.sqrt(np.maximum(b * b - a * c, 0)) - b) / c).max())
