"""Second-order cones in Nesterov-Todd scaling: as constraints, and as norms in the objective."""

import numpy as np
import scipy.sparse as sp

from qsocp.linalg.rank_ones import RankOne
from qsocp.model.checks import Bools, Floats, Ints
from qsocp.solvers.ipm.cones.base import Aim, Cone, HeadsAndTails, Step, centred_pair


class _SecondOrder(Cone):
    """s = (heads, tails) and v = (dual_heads, -dual_tails), both inside cones whose tails have `groups`.

    The scaling is W = eta [[w0, w1'], [w1, I + w1 w1' / (1 + w0)]], with W v = W^-1 s. With beta = 1 / eta^2
    and c = 2 w0^2 - 1, W^-2 is beta c m m' for m = (1, -2 w0 w1 / c), plus beta (I - 2 w1 w1' / c) on
    the tail.
    """

    heads: Floats
    tails: Floats
    dual_heads: Floats
    dual_tails: Floats

    def __init__(self, groups: Ints):
        # A cone's share of mu is its size. With a share of 1, among thousands of boxes, it hugs its boundary.
        self.groups = groups
        self.degree = groups.size
        self.shares: Floats = np.bincount(groups).astype(float)
        self._summing = sp.csr_array((np.ones(groups.size), (groups, np.arange(groups.size))))

    def sums(self, values: Floats) -> Floats:
        return self._summing @ values

    def complementarity(self, step: Step | None = None, primal: float = 0, dual: float = 0) -> float:
        if step is None:
            return float(self.dual_heads @ self.heads - self.tails @ self.dual_tails)
        heads = self.heads + primal * step[0]
        tails = self.tails + primal * step[1]
        return float((self.dual_heads + dual * step[2]) @ heads - tails @ (self.dual_tails + dual * step[3]))

    def _scale(self) -> None:
        groups = self.groups
        self._s_det = self.heads**2 - self.sums(self.tails**2)
        self._v_det = self.dual_heads**2 - self.sums(self.dual_tails**2)
        s_root = np.sqrt(self._s_det)
        v_root = np.sqrt(self._v_det)
        s0 = self.heads / s_root
        s1 = self.tails / s_root[groups]
        v0 = self.dual_heads / v_root
        u1 = self.dual_tails / v_root[groups]
        gamma = np.sqrt((1 + s0 * v0 - self.sums(s1 * u1)) / 2)
        self._w0 = (s0 + v0) / (2 * gamma)
        self._w1 = (s1 + u1) / (2 * gamma)[groups]
        self._beta = v_root / s_root
        self._corner = 2 * self._w0**2 - 1
        # The scaled point W v, which is sqrt(s_root * v_root) times a point of determinant 1.
        self._point0 = gamma
        self._point_size = np.sqrt(s_root * v_root)
        total = s0 + v0 + 2 * gamma
        self._point1 = ((gamma + v0) / total)[groups] * s1 - ((gamma + s0) / total)[groups] * u1

    def _aimed(self, mu: float, predictor: Step | None, trust: float) -> tuple[Floats, Floats]:
        """The right side of dv + W^-2 ds = mu / s - v, less the predictor's second-order term."""
        if predictor is None:
            return -self.dual_heads, self.dual_tails
        second0, second1 = self._second_order(predictor)
        centring = mu * self.shares / self._s_det
        head = centring * self.heads - self.dual_heads - trust * second0
        return head, self.dual_tails - centring[self.groups] * self.tails - trust * second1

    def _second_order(self, step: Step) -> tuple[Floats, Floats]:
        """W^-1 (point \\ (W^-1 ds o W dv)), with o the Jordan product and \\ its inverse."""
        groups = self.groups
        a0, a1 = self._rotated(step[0], step[1], -1)
        b0, b1 = self._rotated(step[2], -step[3], 1)
        product0 = a0 * b0 + self.sums(a1 * b1)
        product1 = a0[groups] * b1 + b0[groups] * a1
        quotient0 = self._point0 * product0 - self.sums(self._point1 * product1)
        quotient1 = (product1 - quotient0[groups] * self._point1) / self._point0[groups]
        head, tail = self._rotated(quotient0, quotient1, -1)
        scale = np.sqrt(self._beta) / self._point_size
        return scale * head, scale[groups] * tail

    def _rotated(self, head: Floats, tail: Floats, sign: float) -> tuple[Floats, Floats]:
        """W / eta times (head, tail), or its inverse for a sign of -1."""
        inner = self.sums(self._w1 * tail)
        along = sign * head + inner / (1 + self._w0)
        return self._w0 * head + sign * inner, tail + along[self.groups] * self._w1

    def closeness(self, step: Step) -> tuple[float, float]:
        return (
            self._closeness(self.heads, self.tails, step[0], step[1], self._s_det),
            self._closeness(self.dual_heads, self.dual_tails, step[2], step[3], self._v_det),
        )

    def _closeness(self, heads: Floats, tails: Floats, d0: Floats, d1: Floats, determinant: Floats) -> float:
        """The largest 1/t with a t^2 + 2 b t + determinant = 0, the determinant along the step."""
        a = d0**2 - self.sums(d1 * d1)
        b = heads * d0 - self.sums(tails * d1)
        return float(((np.sqrt(np.maximum(b * b - a * determinant, 0)) - b) / determinant).max())

    def move(self, step: Step, primal: float, dual: float) -> None:
        self.heads = self.heads + primal * step[0]
        self.tails = self.tails + primal * step[1]
        self.dual_heads = self.dual_heads + dual * step[2]
        self.dual_tails = self.dual_tails + dual * step[3]


class Norms(_SecondOrder):
    """Costs weights * ||z's group||. The heads are its own, and their duals are the weights."""

    ranks = 1

    def __init__(self, groups: Ints, weights: Floats):
        super().__init__(groups)
        self.size = groups.size
        self.classes = groups
        self.dual_heads = weights

    def size_at(self, z: Floats) -> Floats:
        return (2 * self.dual_heads * np.sqrt(self.sums(z * z)) / self.shares)[self.groups][z != 0]

    def start_cold(self, z: Floats, mu: float) -> None:
        self.tails = z.copy()
        self.dual_tails = np.zeros_like(z)
        self.heads = np.sqrt(self.sums(z * z)) + mu * self.shares / self.dual_heads

    def start_near(self, z: Floats, u: Floats, mu: float) -> None:
        """Centre each of the two eigenvalues of weights * s - v / weights, as for a box."""
        weights = self.dual_heads
        groups = self.groups
        unit_dual = u / np.maximum(weights, np.sqrt(self.sums(u * u)))[groups]
        head = weights * np.sqrt(self.sums(z * z)) - 1
        tail = weights[groups] * z + unit_dual
        norm = np.sqrt(self.sums(tail * tail))
        direction = tail / np.where(norm > 0, norm, 1)[groups]
        (s_high, s_low), (v_high, v_low) = centred_pair(
            np.array([head + norm, head - norm]), mu * self.shares
        )
        self.heads = (s_high + s_low) / (2 * weights)
        self.tails = direction * ((s_high - s_low) / (2 * weights))[groups]
        self.dual_tails = direction * (weights * (v_low - v_high) / (v_low + v_high))[groups]

    def linearize(self, z: Floats) -> None:
        self._scale()
        self.dual = self.dual_tails
        self.residual = z - self.tails
        self.curvature = self._beta[self.groups]

    def rank_ones(self) -> list[RankOne]:
        return [RankOne(self._w1, -2 * self._beta / self._corner)]

    def cost(self) -> float:
        return float(self.dual_heads @ self.heads)

    def aim(self, mu: float, predictor: Step | None, trust: float) -> Aim:
        """The dual's head is fixed, which eliminates the primal one."""
        self._aim0, tail = self._aimed(mu, predictor, trust)
        return Aim(self.residual, -tail - (2 * self._w0 * self._aim0 / self._corner)[self.groups] * self._w1)

    def step(self, dz: Floats | None, du: Floats) -> Step:
        """The head's step comes from the tail's: taken from the dual's, it cancels badly near the end."""
        assert dz is not None
        tails = dz + self.residual
        heads = (self._aim0 / self._beta + 2 * self._w0 * self.sums(self._w1 * tails)) / self._corner
        return heads, tails, np.zeros(heads.size), du


class SecondOrderConstraints(_SecondOrder):
    """Rows that must lie in cones. `classes` gives each row's cone, and `is_head` marks the bounds."""

    ranks = 2

    def __init__(self, classes: Ints, is_head: Bools):
        self._rows = HeadsAndTails(is_head)
        super().__init__(classes[self._rows.tails])
        self.size = classes.size
        self.classes = classes

    def start_cold(self, z: Floats, mu: float) -> None:
        """On the axis, and as far out as z is. It may start violated."""
        heads = z[self._rows.heads]
        tails = z[self._rows.tails]
        norms = np.sqrt(self.sums(tails**2))
        self.heads = np.maximum(np.abs(heads), np.maximum(2 * norms, np.sqrt(self.shares)))
        self.tails = tails
        self.dual_tails = np.zeros(tails.size)
        self.dual_heads = mu * self.shares / np.where(heads > norms, self.heads, np.sqrt(self.shares))

    def linearize(self, z: Floats) -> None:
        self._scale()
        self.dual = self._rows.joined(-self.dual_heads, self.dual_tails)
        self.residual = z - self._rows.joined(self.heads, self.tails)
        self.curvature = self._rows.joined(0.0, self._beta[self.groups])

    def rank_ones(self) -> list[RankOne]:
        sheared = self._rows.joined(1.0, (-2 * self._w0 / self._corner)[self.groups] * self._w1)
        return [
            RankOne(self._rows.joined(0.0, self._w1), -2 * self._beta / self._corner),
            RankOne(sheared, self._beta * self._corner),
        ]

    def aim(self, mu: float, predictor: Step | None, trust: float) -> Aim:
        return Aim(self.residual, -self._rows.joined(*self._aimed(mu, predictor, trust)))

    def step(self, dz: Floats | None, du: Floats) -> Step:
        assert dz is not None
        ds = dz + self.residual
        return ds[self._rows.heads], ds[self._rows.tails], -du[self._rows.heads], du[self._rows.tails]
