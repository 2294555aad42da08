"""The penalties that act on the unknowns directly, gathered into one function."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qsocp.model.checks import Bools, Floats, Ints
from qsocp.model.constraints import group_norms

_NEWTON_STEPS = 60  # both iterations below rise monotonically, and take about five


def soft_threshold(v: Floats, amount: Floats | float) -> Floats:
    return v - np.maximum(np.minimum(v, amount), -amount)


@dataclass(frozen=True, eq=False)
class SparseGroupPenalty:
    """h(x) = sum_j l1_j |x_j| + ridge_j x_j^2 + sum_l weights_l ||(metric * x) on group l||_2.

    Group 0 has weight 0 and holds the entries that are in no group. The metric undoes the
    scaling of columns within a group, which the norm is not invariant to.
    """

    l1: Floats
    ridge: Floats
    groups: Ints
    weights: Floats
    metric: Floats

    @cached_property
    def grouped(self) -> Bools:
        return self.groups > 0

    @cached_property
    def kink(self) -> Floats:
        """The slope of h along each axis at zero."""
        return self.l1 + self.weights[self.groups] * self.metric

    @cached_property
    def free(self) -> Bools:
        return (self.kink == 0) & (self.ridge == 0)

    @property
    def has_ridge_alone(self) -> bool:
        """Whether some entry is penalized but has no kink, so that no lambda makes it zero."""
        return bool(np.any((self.kink == 0) & ~self.free))

    def subset(self, index: Ints) -> "SparseGroupPenalty":
        """h on those entries, with the others at zero."""
        return SparseGroupPenalty(
            self.l1[index], self.ridge[index], self.groups[index], self.weights, self.metric[index]
        )

    def norms(self, z: Floats) -> Floats:
        return group_norms(z, self.groups, self.weights.size)

    def value(self, x: Floats) -> float:
        return float(self.l1 @ np.abs(x) + self.ridge @ (x * x) + self.weights @ self.norms(self.metric * x))

    def gradient(self, x: Floats) -> Floats:
        """A subgradient: the gradient, with 0 for each part that has a kink at x."""
        norms = self.norms(self.metric * x)
        pull = (self.weights / np.where(norms > 0, norms, 1))[self.groups]
        return self.l1 * np.sign(x) + (2 * self.ridge + pull * self.metric**2) * x

    def survivors(self, g: Floats, fraction: float = 1.0) -> Bools:
        """The entries that a pull of g moves off zero, against that fraction of the penalty."""
        excess = np.maximum(np.abs(g) - fraction * self.l1, 0)
        return (excess > 0) & (self.norms(excess / self.metric) > fraction * self.weights)[self.groups]

    def prox(self, v: Floats, steps: Floats) -> Floats:
        """argmin_x h(x) + sum_j (x_j - v_j)^2 / (2 steps_j): soft-threshold, then shrink each group."""
        return self._shrink(soft_threshold(v / steps, self.l1), 1 / steps + 2 * self.ridge)

    def _shrink(self, pull: Floats, curvature: Floats) -> Floats:
        """argmin_x sum_j (a_j x_j^2 / 2 - s_j x_j) + the group norms, for pull s and curvature a.

        In a group that survives, x_j = s_j t / (a_j t + w m_j^2), where t = ||m x|| solves
        1 / ||m s / (a t + w m^2)|| = 1. That is concave in t, and linear if a / m^2 is constant.
        """
        if self.weights.size == 1:
            return pull / curvature
        x = np.where(self.grouped, 0.0, pull / curvature)
        alive = self.norms(pull / self.metric) > self.weights
        alive[0] = False
        index = np.flatnonzero(alive[self.groups] & (pull != 0))
        groups, metric, count = self.groups[index], self.metric[index], self.weights.size
        s, a, w = pull[index] / metric, curvature[index] / metric**2, self.weights[groups]
        norm, denominator = np.zeros(count), w
        for _ in range(_NEWTON_STEPS):
            squares = (s / denominator) ** 2
            total = np.bincount(groups, squares, count)[alive]
            miss = np.sqrt(total) - 1
            if not np.any(miss > 1e-14):
                break
            norm[alive] += total * miss / np.bincount(groups, squares * a / denominator, count)[alive]
            denominator = a * norm[groups] + w
        x[index] = s * norm[groups] / (denominator * metric)
        return x

    def gauges(self, g: Floats, floor: float = 0.0, accuracy: float = 1e-13) -> Floats:
        """For each entry, the least t >= floor at which t * h holds it, or its group, at zero against g.

        For a group, t is the root of ||soft(g, t l1) / metric|| = t w, which is convex and falls in t.
        """
        size, count = np.abs(g), self.weights.size
        gauges, squared_metric = np.full(count, floor), self.metric**2
        for _ in range(_NEWTON_STEPS if count > 1 else 0):
            excess = np.maximum(size - gauges[self.groups] * self.l1, 0)
            norms = np.sqrt(np.bincount(self.groups, excess**2 / squared_metric, count))
            open_ = norms > gauges * self.weights
            open_[0] = False
            if not open_.any():
                break
            slopes = np.bincount(self.groups, excess * self.l1 / squared_metric, count)[open_] / norms[open_]
            rise = (norms - gauges * self.weights)[open_] / (slopes + self.weights[open_])
            gauges[open_] += rise
            if np.all(rise <= accuracy * gauges[open_]):
                break
        alone = np.divide(size, self.l1, out=np.zeros_like(size), where=self.l1 > 0)
        return np.where(self.grouped, gauges[self.groups], np.maximum(alone, floor))

    def overshoot(self, g: Floats) -> float:
        """The least t >= 1 for which the conjugate is finite at g / t, given that g is 0 on free entries."""
        return float(self.gauges(np.where(self.ridge > 0, 0, g), 1.0).max(initial=1))

    def conjugate(self, g: Floats) -> float:
        """sup_x g'x - h(x), for a g that does not overshoot: sum_j ridge_j x_j^2 at the maximizer."""
        if not self.ridge.any():
            return 0.0
        curvature = np.where(self.ridge > 0, 2 * self.ridge, 1e-12 * self.metric**2)
        return float(self.ridge @ self._shrink(soft_threshold(g, self.l1), curvature) ** 2)
