"""Boxes whose costs add up to no more than a head: a check loss or an l1 norm under a bound."""

import numpy as np

from qsocp.linalg.rank_ones import RankOne
from qsocp.model.checks import Bools, Floats, Ints
from qsocp.model.linear import scatter
from qsocp.solvers.ipm.cones.base import HeadsAndTails, Step
from qsocp.solvers.ipm.cones.linear import Pairs


class BoundedBoxes(Pairs):
    """tail = z+ - z- and head = sum(upper z+ + lower z-) + spare, with the duals u and -y.

    `parts` is (z+, z-, spare) and `slacks` is (y upper - u, y lower + u, y), each end to end. With y held,
    the tails are plain boxes. Its step ties them together, which is one term of rank one.
    """

    ranks = 1

    def __init__(self, classes: Ints, is_head: Bools, upper: Floats, lower: Floats):
        self.size = classes.size
        self.classes = classes
        self._rows = HeadsAndTails(is_head)
        self._groups = classes[self._rows.tails]
        self._upper = upper[self._rows.tails]
        self._lower = lower[self._rows.tails]
        self._widths = self._upper + self._lower
        self.degree = self.size + self._groups.size

    def size_at(self, z: Floats) -> Floats:
        tails = z[self._rows.tails]
        return np.abs(tails[tails != 0])

    def start_cold(self, z: Floats, mu: float) -> None:
        """At the middle of boxes whose mean width is 2, whatever the head is."""
        multipliers = 2 * np.bincount(self._groups) / self._sums(self._widths)
        halves = multipliers[self._groups] * self._widths / 2
        tails = z[self._rows.tails]
        self.slacks = np.concatenate([halves, halves, multipliers])
        self.parts = np.maximum(np.concatenate([tails, -tails, 0 * multipliers]), 0) + mu / self.slacks

    def linearize(self, z: Floats) -> None:
        above, below, multipliers = self._split(self.slacks)
        drift = multipliers[self._groups] * self._widths / (above + below)  # 1, but for rounding
        above *= drift
        below *= drift
        self.dual = self._rows.joined(
            -multipliers, (below * self._upper - above * self._lower) / self._widths
        )
        self.residual = z - self._rows_of(self.parts)
        self._ratios = self.parts / self.slacks
        plus, minus, spare = self._split(self._ratios)
        weights = 1 / (plus + minus)
        self.curvature = self._rows.joined(0.0, weights)
        self._tie = RankOne(
            self._rows.joined(-1.0, (plus * self._upper - minus * self._lower) * weights),
            1 / (spare + self._sums(plus * minus * weights * self._widths**2)),
        )

    def rank_ones(self) -> list[RankOne]:
        return [self._tie]

    def _offset(self) -> Floats:
        return self.residual - self._rows_of(self._aim)

    def step(self, dz: Floats | None, du: Floats) -> Step:
        multipliers = -du[self._rows.heads]
        by_row = multipliers[self._groups]
        tails = du[self._rows.tails]
        slacks = np.concatenate([by_row * self._upper - tails, by_row * self._lower + tails, multipliers])
        return self._aim - self._ratios * slacks, slacks

    def _rows_of(self, parts: Floats) -> Floats:
        """The heads and tails that those parts make."""
        plus, minus, spare = self._split(parts)
        return self._rows.joined(self._sums(self._upper * plus + self._lower * minus) + spare, plus - minus)

    def _split(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        count = self._groups.size
        return values[:count], values[count : 2 * count], values[2 * count :]

    def _sums(self, values: Floats) -> Floats:
        return scatter(self._groups, values, self._rows.heads.size)
