"""The losses and penalties of some fits, in a batch's units. The first axis of an array runs over fits."""

from dataclasses import dataclass

import numpy as np

from qsocp.model.checks import Ints
from qsocp.solvers.admm.batch.design import Singles

TINY = np.float32(1e-30)  # keeps 0 / 0 at 0


def totals(values: Singles) -> Singles:
    return values.sum(axis=(1, 2), keepdims=True)


def clipped(values: Singles, lower: Singles, upper: Singles) -> Singles:
    """`np.clip`, which is several times slower with arrays for bounds."""
    result = np.maximum(values, lower)
    return np.minimum(result, upper, out=result)


@dataclass(frozen=True)
class Losses:
    """`sum max(lower * r, upper * r)` at `r = y - fits`. A dual lies between `lower` and `upper`."""

    y: Singles
    lower: Singles
    upper: Singles

    def times(self, steps: Singles) -> "Losses":
        return Losses(self.y, self.lower * steps, self.upper * steps)

    def pull(self, points: Singles) -> Singles:
        """What the prox adds to the points. The response enters by a clip, so no outlier costs digits."""
        return clipped(self.y - points, self.lower, self.upper)

    def values(self, residuals: Singles) -> Singles:
        return totals(np.maximum(self.lower * residuals, self.upper * residuals))


@dataclass(frozen=True)
class Groups:
    """Runs of columns. A group takes in every set of slopes."""

    starts: Ints
    of_column: Ints

    def sums(self, values: Singles) -> Singles:
        by_column = values if values.shape[1] == 1 else values.sum(axis=1, keepdims=True)
        return np.add.reduceat(by_column, self.starts, axis=2)

    def norms(self, values: Singles) -> Singles:
        return np.sqrt(self.sums(values * values))

    def spread(self, values: Singles) -> Singles:
        return values.take(self.of_column, axis=2)


@dataclass(frozen=True)
class Penalties:
    """`sum l1 |b|`, plus `sum ridge b^2` or `sum_g group_g ||stretch * b_g||`. None is an absent part."""

    l1: Singles
    ridge: Singles | None
    group: Singles | None
    stretch: Singles | None
    groups: Groups

    def times(self, steps: Singles) -> "Penalties":
        ridge = None if self.ridge is None else self.ridge * steps
        group = None if self.group is None else self.group * steps
        return Penalties(self.l1 * steps, ridge, group, self.stretch, self.groups)

    def prox(self, points: Singles) -> Singles:
        slopes = points - clipped(points, -self.l1, self.l1)
        if self.ridge is not None:
            slopes /= 1 + 2 * self.ridge
        if self.group is not None:
            slopes *= self._kept_shares(slopes, self.group)
        return slopes

    def _kept_shares(self, slopes: Singles, group: Singles) -> Singles:
        """With a stretch d, the prox keeps `N / (N + group d^2)`, where N is its own stretched norm.

        So `||d slopes / (N + group d^2)|| = 1`. The first N is exact for a constant d, and a Newton step on
        the reciprocal of that norm, which is nearly linear, mends it.
        """
        groups, stretch = self.groups, self.stretch
        norms = groups.norms(slopes if stretch is None else slopes / stretch)
        shares = np.maximum(norms - group, 0) / (norms + TINY)
        if stretch is None:
            return groups.spread(shares)
        stretched = slopes * stretch
        thresholds = groups.spread(group) * stretch**2 + TINY
        kept = shares * groups.norms(stretched)
        divisors = groups.spread(kept) + thresholds
        squares = (stretched / divisors) ** 2
        sums = groups.sums(squares)
        kept += (np.sqrt(sums) - 1) * sums / (groups.sums(squares / divisors) + TINY)
        kept = groups.spread(np.maximum(kept, 0))
        return kept / (kept + thresholds)

    def values(self, slopes: Singles) -> Singles:
        values = totals(self.l1 * np.abs(slopes))
        if self.ridge is not None:
            values += totals(self.ridge * slopes**2)
        if self.group is not None:
            values += totals(
                self.group * self.groups.norms(slopes if self.stretch is None else slopes * self.stretch)
            )
        return values

    def conjugates(self, correlations: Singles, rounding: Singles) -> tuple[Singles, Singles]:
        """The divisor that brings the correlations into the conjugate's domain, and its value there."""
        room = self.l1 + rounding
        beyond = np.maximum(np.abs(correlations) - room, 0)
        zeros = np.zeros((len(beyond), 1, 1), np.float32)
        if self.ridge is not None:
            return np.ones_like(zeros), totals(beyond * beyond / (4 * self.ridge + TINY))
        if self.group is None:
            excess = beyond / (room + TINY)
        else:  # a Newton step from 1, toward the divisor at which the group's norm meets its weight
            if self.stretch is not None:
                beyond, room = beyond / self.stretch, room / self.stretch
            norms = self.groups.norms(beyond)
            rates = self.group + self.groups.sums(room * beyond) / (norms + TINY)
            excess = (norms - self.group) / (rates + TINY)
        return np.ones_like(zeros) + excess.max(axis=(1, 2), keepdims=True, initial=0), zeros
