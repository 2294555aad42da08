"""The built-in atoms. Each keeps its value, its conic form, its proximal map and its conjugate together.

The standard form drops entries of weight zero through `restricted`, before it asks for anything dual.
"""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from qsocp.errors import ModelError
from qsocp.model import notation as nt
from qsocp.model.checks import Bools, Floats, Ints, as_groups, as_quantiles, as_weights, as_weights_by_label
from qsocp.model.constraints import Constraint, SecondOrderCones, group_norms
from qsocp.model.expression import Expression, Variable, as_expression, concatenate
from qsocp.model.objective import Atom, ConicForm
from qsocp.model.term import PenaltyWeights, Slopes


class PiecewiseLinear(Atom):
    """g(z) = sum_i upper_i * max(z_i, 0) + lower_i * max(-z_i, 0)."""

    degree, is_nonnegative, linear_beyond = 1, True, 0.0
    upper: Floats
    lower: Floats
    stem: str  # names the positive and negative parts in the SOCP

    def value(self, z: Floats) -> float:
        return float(self.upper @ np.maximum(z, 0) - self.lower @ np.minimum(z, 0))

    def conic_form(self, z: Expression) -> ConicForm:
        plus, minus = Variable(z.size, name=f"{self.stem}+"), Variable(z.size, name=f"{self.stem}-")
        return plus @ self.upper + minus @ self.lower, [z == plus - minus, plus >= 0, minus >= 0]

    def prox(self, v: Floats, step: float) -> Floats:
        return v - np.maximum(np.minimum(v, step * self.upper), -step * self.lower)

    def as_slopes(self) -> Slopes:
        return Slopes(self.upper, self.lower)

    def project_dual(self, u: Floats) -> Floats:
        return np.maximum(np.minimum(u, self.upper), -self.lower)

    def dual_norm(self, u: Floats) -> float | None:
        if not self.lower.all():
            return None
        return float(max((u / self.upper).max(), (-u / self.lower).max()))

    def idle_rows(self) -> Bools:
        return self.dual_room() == 0

    def dual_room(self) -> Floats:
        return self.upper + self.lower

    def scale_classes(self) -> Ints:
        return np.arange(self.size)

    def rescaled(self, scales: Floats) -> Self:
        return self._with(upper=self.upper * scales, lower=self.lower * scales)

    def restricted(self, kept: Bools) -> Self:
        return self._with(upper=self.upper[kept], lower=self.lower[kept], size=int(kept.sum()))


class CheckLoss(PiecewiseLinear):
    name, stem, is_check_loss = "check_loss", "r", True

    def __init__(self, residual: Any, levels: Floats, shifts: Any, weights: Any, level_weights: Any):
        super().__init__(residual)
        self.shifts, self.size = shifts, self.size * levels.size
        by_row = as_weights(weights, self.argument.size, "weights")
        by_level = as_weights(level_weights, levels.size, "quantile_weights")
        for name, given in (("weights", by_row), ("quantile_weights", by_level)):
            if not given.any():
                raise ModelError(f"{name} are all zero, which leaves no rows to fit")
        self.upper = np.outer(by_level * levels, by_row).ravel()
        self.lower = np.outer(by_level * (1 - levels), by_row).ravel()
        self.notation = self._write(levels, weights is not None or level_weights is not None)

    def _write(self, levels: Floats, is_weighted: bool) -> nt.Notation:
        w, listed = "w " if is_weighted else "", ", ".join(f"{level:g}" for level in levels)
        if self.shifts is None:
            text, latex = f"sum {w}rho_{listed}(%s)", rf"\sum {w}\rho_{{{listed}}}\left(%s\right)"
            return nt.fill(text, latex, self.argument.notation)
        text = f"sum_{{tau in {listed}}} sum {w}rho_tau(%s - %s_tau)"
        latex = rf"\sum_{{\tau \in \{{{listed}\}}}} \sum {w}\rho_\tau\left(%s - {{%s}}_\tau\right)"
        return nt.fill(text, latex, self.argument.notation, self.shifts.notation.bound(nt.ATOM))


class Penalty(Atom):
    """An atom with weights, where a weight of inf holds its entries at zero."""

    held: Bools
    is_nonnegative = True

    def idle_rows(self) -> Bools:
        return self.dual_room() == 0

    def _entry_weights(self, weights: Any) -> Floats:
        given = as_weights(weights, self.size, "weights", allow_inf=True)
        self.held = np.isinf(given)
        return np.where(self.held, 0.0, given)

    def _write(self, text: str, latex: str, is_weighted: bool) -> nt.Notation:
        return nt.fill(
            text + ",w" * is_weighted, latex.replace(",w", ",w" * is_weighted), self.argument.notation
        )

    def implied_constraints(self) -> list[Constraint]:
        return [concatenate([self.argument])[self.held] == 0] if self.held.any() else []


class L1(PiecewiseLinear, Penalty):
    name = "l1"

    def __init__(self, argument: Any, weights: Any):
        super().__init__(argument)
        self.upper = self.lower = self._entry_weights(weights)
        self.stem = "theta"
        self.notation = self._write("||%s||_1", r"\|%s\|_{1,w}", weights is not None)

    def as_penalty(self) -> PenaltyWeights:
        return PenaltyWeights(l1=self.upper)


class GroupL2(Penalty):
    """g(z) = sum_l weights_l * ||z's group l||_2."""

    name, degree = "group_l2", 1

    def __init__(self, argument: Any, groups: Any, weights: Any):
        super().__init__(argument)
        self.groups, labels = as_groups(groups, self.size)
        given = as_weights_by_label(weights, labels, "weights")
        self.held = np.isinf(given)[self.groups]
        self.weights = np.where(np.isinf(given), 0.0, given)
        w = "" if weights is None else "w_l "
        inside = self.argument.notation.bound(nt.ATOM)
        self.notation = nt.fill(
            f"sum_l {w}||%s_l||_2", rf"\sum_{{l=1}}^{{{len(labels)}}} {w}\|{{%s}}_l\|_2", inside
        )

    def value(self, z: Floats) -> float:
        return float(self.weights @ group_norms(z, self.groups))

    def conic_form(self, z: Expression) -> ConicForm:
        heads = Variable(self.weights.size, name="z")
        return heads @ self.weights, [SecondOrderCones(z, heads, self.groups)]

    def prox(self, v: Floats, step: float) -> Floats:
        norms = group_norms(v, self.groups)
        return v * (np.maximum(norms - step * self.weights, 0) / np.where(norms > 0, norms, 1))[self.groups]

    def as_penalty(self) -> PenaltyWeights:
        return PenaltyWeights(groups=self.groups, by_group=self.weights)

    def project_dual(self, u: Floats) -> Floats:
        norms = group_norms(u, self.groups)
        return (
            u
            * np.divide(self.weights, norms, out=np.ones_like(norms), where=norms > self.weights)[self.groups]
        )

    def dual_norm(self, u: Floats) -> float:
        return float((group_norms(u, self.groups) / self.weights).max())

    def dual_room(self) -> Floats:
        return 2 * self.weights[self.groups]

    def scale_classes(self) -> Ints:
        return self.groups

    def rescaled(self, scales: Floats) -> Self:
        by_group = np.empty(self.weights.size)
        by_group[self.groups] = scales
        return self._with(weights=self.weights * by_group)

    def restricted(self, kept: Bools | Ints) -> Self:
        used, groups = np.unique(self.groups[kept], return_inverse=True)
        return self._with(groups=groups, weights=self.weights[used], size=groups.size)


class Ridge(Penalty):
    """g(z) = sum_i weights_i * z_i^2."""

    name, degree, has_conjugate = "ridge", 2, True

    def __init__(self, argument: Any, weights: Any):
        super().__init__(argument)
        self.weights = self._entry_weights(weights)
        self.notation = self._write("||%s||^2_2", r"\|%s\|^2_{2,w}", weights is not None)

    def value(self, z: Floats) -> float:
        return float(self.weights @ (z * z))

    def conic_form(self, z: Expression) -> ConicForm:
        """a_i z_i^2 <= s_i is the cone ||(2 sqrt(a_i) z_i, s_i - 1)|| <= s_i + 1; s_i costs weights_i / a_i.

        The weights' spread goes half into the cones and half into the costs: either alone stalls Clarabel.
        """
        squares, pairs = Variable(z.size, name="squares"), np.tile(np.arange(z.size), 2)
        a = np.sqrt(np.where(self.weights > 0, self.weights / (self.weights.max() or 1), 1))
        tails = concatenate([2 * np.sqrt(a) * z, squares - 1])
        return squares @ (self.weights / a), [SecondOrderCones(tails, squares + 1, pairs)]

    def prox(self, v: Floats, step: float) -> Floats:
        return v / (1 + 2 * step * self.weights)

    def as_penalty(self) -> PenaltyWeights:
        return PenaltyWeights(ridge=self.weights)

    def project_dual(self, u: Floats) -> Floats:
        return np.where(self.weights > 0, u, 0.0)

    def conjugate(self, u: Floats) -> float:
        """sup_z u'z - g(z) = sum_i u_i^2 / (4 weights_i)."""
        return float(u @ np.divide(u, 4 * self.weights, out=np.zeros_like(u), where=self.weights > 0))

    def dual_norm(self, u: Floats) -> float:
        return 0.0

    def dual_room(self) -> Floats:
        return 2 * np.minimum(self.weights, np.sqrt(self.weights))

    def scale_classes(self) -> Ints:
        return np.arange(self.size)

    def rescaled(self, scales: Floats) -> Self:
        return self._with(weights=self.weights * scales**2)

    def restricted(self, kept: Bools) -> Self:
        return self._with(weights=self.weights[kept], size=int(kept.sum()))


def check_loss(residual: Any, quantile: float = 0.5, *, weights: Any = None) -> Atom:
    """The check loss `sum_i w_i * rho(r_i)`, with `rho(r) = r * (quantile - 1[r < 0])`. A sum, not a mean.

    Args:
        residual: An affine expression, such as `y - alpha - X @ theta`.
        quantile: The level, strictly between 0 and 1.
        weights: A sample weight for each row.
    """
    level = as_quantiles(quantile, "quantile")
    if level.size != 1:
        raise ModelError(f"check_loss takes one quantile, got {level.size}: use composite_check_loss")
    return CheckLoss(residual, np.atleast_1d(level), None, weights, None)


def composite_check_loss(
    residual: Any, quantiles: Any, intercepts: Any, *, weights: Any = None, quantile_weights: Any = None
) -> Atom:
    """The composite loss `sum_k v_k sum_i w_i * rho_k(r_i - intercepts_k)`: one slope, K intercepts.

    Args:
        residual: An affine expression without the intercepts, such as `y - X @ theta`.
        quantiles: The K levels, in any order.
        intercepts: An expression of K entries, usually `Variable(K)`, in the order of `quantiles`.
        weights: A sample weight for each row.
        quantile_weights: A weight for each level.
    """
    levels, shifts = np.atleast_1d(as_quantiles(quantiles, "quantiles")), as_expression(intercepts)
    if shifts.size != levels.size:
        raise ModelError(
            f"there are {levels.size} quantiles, but intercepts ({shifts}) has {shifts.size} entries"
        )
    return CheckLoss(residual, levels, shifts, weights, quantile_weights)


def l1(expression: Any, *, weights: Any = None) -> Atom:
    """The weighted l1 norm `sum_j w_j * |z_j|`.

    Args:
        expression: An affine expression.
        weights: One for each entry. 0 leaves an entry free, and inf holds it at zero.
    """
    return L1(expression, weights)


def group_l2(expression: Any, groups: Any, *, weights: Mapping[Any, float] | None = None) -> Atom:
    """The group norm `sum_l w_l * ||z_l||_2`, with no factor for a group's size.

    Args:
        expression: An affine expression.
        groups: One label for each entry, of any type and in any order.
        weights: Keyed by label, and 1 where left out. 0 leaves a group free, and inf holds it at zero.
    """
    return GroupL2(expression, groups, weights)


def ridge(expression: Any, *, weights: Any = None) -> Atom:
    """The sum of squares `sum_j w_j * z_j^2`, with no factor 1/2.

    Args:
        expression: An affine expression.
        weights: One for each entry. 0 leaves an entry free, and inf holds it at zero.
    """
    return Ridge(expression, weights)
