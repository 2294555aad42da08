"""The cones that stand for atoms under a bound. Each holds its argument once."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import scipy.sparse as sp

from qsocp.model import notation as nt
from qsocp.model.checks import Floats, Ints
from qsocp.model.constraints import Constraint, NormCones, SecondOrderCones
from qsocp.model.expression import Expression, Variable, as_expression, concatenate
from qsocp.model.linear import scatter
from qsocp.model.term import Jacobian, Slopes, Term, unit_columns

_PRICE_ROUNDING = 128 * np.finfo(float).eps  # covers what the test of stationarity forgives


class Parabolas(SecondOrderCones):
    """The cones ||(2 z, s - 1)|| <= s + 1, which say that each group of z has ||z||^2 <= s."""

    def __init__(self, z: Expression, squares: Expression, groups: Ints):
        tail = concatenate([2 * z, squares - 1], axis=None)
        super().__init__(tail, squares + 1, np.concatenate([groups, np.arange(squares.size)]))

    def conjugate(self, u: Floats) -> float:
        """What rounding may hide. The duals (-h, w, k) price s at p = h - k, and pay h + k for ||w||^2 / p.

        h and k cancel where s is large, so p counts only as far as it exceeds their rounding.
        """
        heads = -u[: self.count]
        tails = u[self.count :].copy()
        lasts = np.argsort(self.groups, kind="stable")[np.cumsum(np.bincount(self.groups)) - 1]
        shifts = tails[lasts]
        tails[lasts] = 0.0
        squares = scatter(self.groups, tails**2, self.count)
        prices = heads - shifts - _PRICE_ROUNDING * heads
        needed = np.divide(squares, prices, out=np.where(squares == 0, 0.0, np.inf), where=prices > 0)
        return float(np.maximum(needed - (heads + shifts), 0).sum())


class SlopeCones(NormCones):
    """The norm is sum_i upper_i max(z_i, 0) + lower_i max(-z_i, 0), and no row has two slopes of zero.

    Its duals are (-y, u), with a multiplier y for each head and -y lower <= u <= y upper.
    """

    name = "slope_cone"

    def __init__(self, tail: Expression, heads: Expression, groups: Ints, slopes: Slopes):
        notation = nt.fill("%s <= %s", r"%s \le %s", tail.notation, heads.notation)
        super().__init__(tail, heads, groups, notation)
        self.upper, self.lower = slopes

    def as_bounded_slopes(self) -> Slopes:
        return Slopes(self.upper, self.lower)

    def conic_form(self, z: Expression) -> tuple[Expression, list[Constraint]]:
        """Half the unknowns of z+ and z-, and no equality."""
        heads = z[: self.count]
        tail = z[self.count :]
        widths = self.upper + self.lower
        sizes = Variable(tail.size, name="magnitudes")
        summing = sp.csr_array((widths, (self.groups, np.arange(tail.size))))
        sides = [tail * (self.upper / widths) <= sizes, tail * (-self.lower / widths) <= sizes]
        return as_expression(0.0), [summing @ sizes <= heads, *sides]

    def stand_ins(self) -> list[Constraint]:
        return self.conic_form(self.argument)[1]

    def tail_norms(self, z: Floats) -> Floats:
        tail = z[self.count :]
        return self._sums(self._slopes_at(tail) * tail)

    def prox(self, v: Floats, step: float) -> Floats:
        return v - self.project_dual(v)

    def project_dual(self, u: Floats) -> Floats:
        multipliers = self._multipliers(u)
        by_row = multipliers[self.groups]
        tail = np.minimum(np.maximum(u[self.count :], -by_row * self.lower), by_row * self.upper)
        return np.concatenate([-multipliers, tail])

    def dual_jacobian(self, u: Floats) -> Jacobian:
        """Entries inside their boxes move freely. The others move with y, along (-1, their slopes)."""
        projected = self.project_dual(u)
        tail = u[self.count :]
        is_inside = tail == projected[self.count :]
        binds = (projected[: self.count] < 0)[self.scale_classes()]
        edge = np.concatenate([-np.ones(self.count), np.where(is_inside, 0.0, self._slopes_at(tail))])
        edges = unit_columns(binds * edge, self.scale_classes())
        return Jacobian(1.0 * (binds & (edge == 0) & (u == projected)), edges, np.ones(edges.shape[1]))

    def dual_sizes(self, u: Floats) -> Floats:
        """As far as each entry could go at that multiplier."""
        multipliers = np.abs(u[: self.count])
        reach = multipliers[self.groups] * np.maximum(self.upper, self.lower)
        return np.maximum(np.abs(u), np.concatenate([multipliers, reach]))

    def joined_attributes(self, terms: Sequence[Self], multipliers: Floats) -> dict[str, object]:
        return super().joined_attributes(terms, multipliers) | {
            "upper": np.concatenate([term.upper for term in terms]),
            "lower": np.concatenate([term.lower for term in terms]),
        }

    def _multipliers(self, v: Floats) -> Floats:
        """For each cone the least y >= 0 with sum_i a_i max(|v_i| - y a_i, 0) <= head + y, for slopes a.

        The left side is convex and piecewise linear, so Newton's method rises to y and ends (Michelot, 1986).
        """
        heads = v[: self.count]
        sizes = np.abs(v[self.count :])
        slopes = np.abs(self._slopes_at(v[self.count :]))
        multipliers = np.maximum(-heads, 0.0)
        while True:
            beyond = np.where(sizes > multipliers[self.groups] * slopes, slopes, 0.0)
            roots = (self._sums(beyond * sizes) - heads) / (1 + self._sums(beyond * beyond))
            if not np.any(roots > multipliers):
                return multipliers
            multipliers = np.fmax(multipliers, roots)

    def _slopes_at(self, tail: Floats) -> Floats:
        return np.where(tail > 0, self.upper, -self.lower)

    def _sums(self, values: Floats) -> Floats:
        return scatter(self.groups, values, self.count)


class Epigraph(Constraint):
    """z = (t, w) with weight * g(w) <= t, for an atom that has only a proximal map."""

    is_built_in = has_conic_form = False

    def __init__(self, atom: Term, argument: Expression):
        self.name, self.atom, self.weight = atom.name, atom, 1.0
        super().__init__(argument, atom.notation)

    @property
    def has_conjugate(self) -> bool:
        return self.atom.degree == 1  # then it is a cone

    def violations(self, z: Floats) -> Floats:
        return np.maximum([self.weight * self.atom.value(z[1:]) - z[0]], 0.0)

    def term_sizes(self, magnitudes: Floats) -> Floats:
        return np.array([magnitudes[0] + self.weight * abs(self.atom.value(magnitudes[1:]))])

    def prox(self, v: Floats, step: float) -> Floats:
        """(t + m, prox(w, m)) for the multiplier m at which that lies on the boundary."""
        from scipy.optimize import brentq

        if not 0 < (most := self.weight * float(self.atom.value(v[1:])) - v[0]) < np.inf:
            return v
        shrunk, value = self.atom.shrinking(v[1:])

        def excess(multiplier: float) -> float:
            return self.weight * value(multiplier * self.weight) - v[0] - multiplier if multiplier else most

        multiplier = most if excess(most) >= 0 else brentq(excess, 0.0, most, xtol=1e-300, disp=False)
        return np.concatenate(
            [[v[0] + multiplier], shrunk(multiplier * self.weight) if multiplier else v[1:]]
        )

    def dual_room(self) -> Floats:
        """A repair leaves the head to `with_head_raised`."""
        return np.r_[0.0, np.ones(self.size - 1)]

    def with_head_raised(self, u: Floats) -> Floats:
        needed = self.atom.dual_norm(u[1:]) if self.has_conjugate else None
        if needed is None or needed / self.weight <= -u[0]:
            return u
        return np.r_[-needed / self.weight * (1 + _PRICE_ROUNDING), u[1:]]

    def scale_classes(self) -> Ints:
        return np.zeros(self.size, np.intp)

    def rescaled(self, scales: Floats) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), atom=self.atom.rescaled(scales[1:]), weight=self.weight / scales[0])
        return twin
