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
    def slopes_at_zero(self) -> Floats:
        """The slope of h along each axis at zero."""
        return self.l1 + self.weights[self.groups] * self.metric

    @cached_property
    def free(self) -> Bools:
        return (self.slopes_at_zero == 0) & (self.ridge == 0)

    @property
    def has_ridge_alone(self) -> bool:
        """Whether some entry is penalized but is smooth at zero, so that no lambda makes it zero."""
        return bool(np.any((self.slopes_at_zero == 0) & ~self.free))

    def subset(self, index: Ints) -> "SparseGroupPenalty":
        """h on those entries, with the others at zero."""
        return SparseGroupPenalty(
            self.l1[index], self.ridge[index], self.groups[index], self.weights, self.metric[index]
        )

    def norms(self, z: Floats) -> Floats:
        return group_norms(z, self.groups, self.weights.size)

    def value(self, x: Floats) -> float:
        total = float(self.l1 @ np.abs(x) + self.ridge @ (x * x))
        return total + float(self.weights @ self.norms(self.metric * x)) if self.weights.size > 1 else total

    def activated(self, g: Floats, fraction: float = 1.0) -> Bools:
        """The entries that correlations g move off zero, against that fraction of the penalty."""
        excess = np.maximum(np.abs(g) - fraction * self.l1, 0)
        if self.weights.size == 1:
            return excess > 0
        return (excess > 0) & (self.norms(excess / self.metric) > fraction * self.weights)[self.groups]

    def prox(self, v: Floats, steps: Floats) -> Floats:
        """argmin_x h(x) + sum_j (x_j - v_j)^2 / (2 steps_j): soft-threshold, then shrink each group."""
        return self._shrink(soft_threshold(v / steps, self.l1), 1 / steps + 2 * self.ridge)

    def _shrink(self, linear: Floats, curvature: Floats) -> Floats:
        """argmin_x sum_j (a_j x_j^2 / 2 - s_j x_j) + the group norms, for a linear part s and curvature a.

        In a group that survives, x_j = s_j t / (a_j t + w m_j^2), where t = ||m x|| solves
        1 / ||m s / (a t + w m^2)|| = 1. That is concave in t, and linear if a / m^2 is constant.
        """
        if self.weights.size == 1:
            return linear / curvature
        x = np.where(self.grouped, 0.0, linear / curvature)
        alive = self.norms(linear / self.metric) > self.weights
        alive[0] = False
        index = np.flatnonzero(alive[self.groups] & (linear != 0))
        groups = self.groups[index]
        metric = self.metric[index]
        count = self.weights.size
        s = linear[index] / metric
        a = curvature[index] / metric**2
        w = self.weights[groups]
        norm = np.zeros(count)
        denominator = w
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
        size = np.abs(g)
        count = self.weights.size
        gauges = np.full(count, floor)
        beyond = np.flatnonzero(size > floor * self.l1)  # no other entry counts
        sizes = size[beyond]
        groups = self.groups[beyond]
        l1 = self.l1[beyond]
        squared_metric = self.metric[beyond] ** 2
        for _ in range(_NEWTON_STEPS if count > 1 else 0):
            excess = np.maximum(sizes - gauges[groups] * l1, 0)
            norms = np.sqrt(np.bincount(groups, excess**2 / squared_metric, count))
            open_ = norms > gauges * self.weights
            open_[0] = False
            if not open_.any():
                break
            slopes = np.bincount(groups, excess * l1 / squared_metric, count)[open_] / norms[open_]
            rise = (norms - gauges * self.weights)[open_] / (slopes + self.weights[open_])
            gauges[open_] += rise
            if np.all(rise <= accuracy * gauges[open_]):
                break
        alone = np.divide(size, self.l1, out=np.zeros_like(size), where=self.l1 > 0)
        return np.where(self.grouped, gauges[self.groups], np.maximum(alone, floor))

    def dual_norm(self, g: Floats) -> float:
        """The least t >= 1 for which the conjugate is finite at g / t, given that g is 0 on free entries."""
        return float(self.gauges(np.where(self.ridge > 0, 0, g), 1.0).max(initial=1))

    def split(self, g: Floats) -> tuple[Floats, Floats, Floats]:
        """g as a sum of duals for l1, the groups and ridge, with the least conjugate.

        l1 takes what it can, and a group the rest. Where there is ridge the group takes only what it would at
        the maximizer of g'x - h(x), as far as the entries without ridge leave its norm unused.
        """
        beyond_l1 = soft_threshold(g, self.l1)
        has_ridge = self.ridge > 0
        on_l1 = np.maximum(np.minimum(g, self.l1), -self.l1)
        on_groups = beyond_l1 * self.grouped
        if np.any(has_ridge & self.grouped):
            curvature = np.where(has_ridge, 2 * self.ridge, 1e-12 * self.metric**2)
            wanted = (
                has_ridge * self.grouped * (beyond_l1 - 2 * self.ridge * self._shrink(beyond_l1, curvature))
            )
            unused = np.sqrt(
                np.maximum(self.weights**2 - self.norms(on_groups * ~has_ridge / self.metric) ** 2, 0)
            )
            norms = self.norms(wanted / self.metric)
            fitting = np.divide(unused, norms, out=np.ones_like(unused), where=norms > unused)
            on_groups = np.where(has_ridge, wanted * fitting[self.groups], on_groups)
        return on_l1, on_groups, has_ridge * (beyond_l1 - on_groups)
