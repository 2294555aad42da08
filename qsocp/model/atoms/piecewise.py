"""Atoms with one kink in each entry: check losses, the l1 norm and the positive part."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from qsocp.errors import ModelError
from qsocp.model import notation as nt
from qsocp.model.atoms.weighted import BoxDual, Penalty, row_weights
from qsocp.model.checks import Floats, Shape, as_entry_weights, as_quantiles, as_weights
from qsocp.model.expression import Expression, Variable, as_expression
from qsocp.model.objective import Atom, ConicForm
from qsocp.model.parameter import Formula, varying
from qsocp.model.term import PenaltyWeights, Slopes


class PiecewiseLinear(BoxDual):
    """g(z) = sum_i upper_i * max(z_i, 0) + lower_i * max(-z_i, 0)."""

    degree, linear_beyond = 1, 0.0
    stem: str  # names the positive and negative parts in the SOCP

    def value(self, z: Floats) -> float:
        return self.slope_at_infinity(z)

    def summand_values(self, z: Floats) -> Floats:
        return np.maximum(self.upper * z, -self.lower * z)

    def conic_form(self, z: Expression) -> ConicForm:
        plus, minus = Variable(z.size, name=f"{self.stem}+"), Variable(z.size, name=f"{self.stem}-")
        return plus @ self.upper + minus @ self.lower, [z == plus - minus, plus >= 0, minus >= 0]

    def prox(self, v: Floats, step: float) -> Floats:
        return v - np.maximum(np.minimum(v, step * self.upper), -step * self.lower)

    def as_slopes(self) -> Slopes:
        return Slopes(self.upper, self.lower)


class CheckLoss(PiecewiseLinear):
    """Without `shifts`, levels broadcast against the residual. With them, each level has a copy of it."""

    name, stem, is_check_loss = "check_loss", "r", True

    def __init__(self, residual: Any, levels: Any, shifts: Any, weights: Any, level_weights: Any, axis: Any):
        super().__init__(residual)
        if shifts is None:
            self._set_axis(axis)
            advice = ". For one slope at several quantiles, use composite_check_loss"
            level = self._set_levels(levels, "quantile", weights, advice)
            self.notation = self._write_loss(nt.symbol("rho"), level, weights is not None)
            return
        self.shifts, self.size = shifts, self.size * levels.size
        self._set_axis(axis)
        options = (weights, level_weights, self.argument.shape)
        self.upper = varying(_composite_side, levels, *options, shape=(self.size,))
        self.lower = varying(_composite_side, 1 - levels, *options, shape=(self.size,))
        w = "" if weights is None and level_weights is None else "w "
        if isinstance(levels, Formula):
            listed = levels.notation
        else:
            numbers = ", ".join(f"{level:g}" for level in levels)
            listed = nt.Notation(numbers, numbers)
        text = f"sum_{{tau in %s}} sum {w}rho_tau(%s - %s_tau)"
        latex = rf"\sum_{{\tau \in \{{%s\}}}} \sum {w}\rho_\tau\left(%s - {{%s}}_\tau\right)"
        self.notation = nt.fill(text, latex, listed, self.argument.notation, shifts.notation.bound(nt.ATOM))

    def summands_in_cvxpy(self, cp: Any, z: Any) -> Any:
        """As one maximum, which takes one unknown for each row. Its sign is then lost to cvxpy."""
        return cp.maximum(cp.multiply(self.upper, z), cp.multiply(-self.lower, z))


def _composite_side(shares: Floats, weights: Any, level_weights: Any, shape: Shape) -> Floats:
    by_row = row_weights(weights, shape)
    by_level = as_weights(level_weights, shares.size, "quantile_weights")
    if not by_level.any():
        raise ModelError("quantile_weights are all zero, which leaves no rows to fit")
    return np.outer(by_level * shares, by_row).ravel()


def _composite_levels(quantiles: Any, count: int, intercepts: str) -> Floats:
    levels = np.atleast_1d(as_quantiles(quantiles, "quantiles"))
    if levels.size != count:
        raise ModelError(
            f"there are {levels.size} quantiles, but intercepts ({intercepts}) has {count} entries"
        )
    return levels


class L1(PiecewiseLinear, Penalty):
    name = "l1"

    def __init__(self, argument: Any, weights: Any, axis: Any):
        super().__init__(argument)
        self._set_axis(axis)
        self.upper = self.lower = self._entry_weights(weights)
        self.stem = "theta"
        self.notation = self._write("||%s||_1", r"\|%s\|_{1,w}", weights is not None)

    def summands_in_cvxpy(self, cp: Any, z: Any) -> Any:
        return cp.multiply(self.upper, cp.abs(z))

    def as_penalty(self) -> PenaltyWeights:
        return PenaltyWeights(l1=self.upper)

    def joined_attributes(self, terms: Sequence[Self], multipliers: Floats) -> dict[str, object]:
        held = Penalty.joined_attributes(self, terms, multipliers)
        return super().joined_attributes(terms, multipliers) | held


class Pos(PiecewiseLinear):
    name, grows_from = "pos", -np.inf

    def __init__(self, argument: Any, weights: Any, axis: Any):
        super().__init__(argument)
        self._set_axis(axis)
        self.upper = varying(as_entry_weights, weights, self.argument.shape, "weights", shape=(self.size,))
        self.lower = np.zeros(self.size)
        w = "" if weights is None else "w "
        self.notation = nt.fill(f"sum {w}(%s)_+", rf"\sum {w}\left(%s\right)_+", self.argument.notation)

    def summands_in_cvxpy(self, cp: Any, z: Any) -> Any:
        return cp.multiply(self.upper, cp.pos(z))

    def conic_form(self, z: Expression) -> ConicForm:
        excess = Variable(z.size, name="excess")
        return excess @ self.upper, [z <= excess, excess >= 0]


def check_loss(residual: Any, quantile: Any = 0.5, *, weights: Any = None, axis: int | None = None) -> Atom:
    """The check loss `sum_i w_i * rho(r_i)`, with `rho(r) = r * (quantile - 1[r < 0])`. A sum, not a mean.

    Args:
        residual: An affine expression, such as `y - alpha - X @ theta` or `Y - X @ B`.
        quantile: The level, strictly between 0 and 1; or levels that broadcast to the residual's shape,
            such as one for each column.
        weights: Sample weights, which broadcast likewise: `w[:, None]` for the rows of a matrix.
        axis: Makes `.parts` the sums along this axis, and not the single summands. The atom is the same.
    """
    return CheckLoss(residual, quantile, None, weights, None, axis)


def composite_check_loss(
    residual: Any,
    quantiles: Any,
    intercepts: Any,
    *,
    weights: Any = None,
    quantile_weights: Any = None,
    axis: int | None = None,
) -> Atom:
    """The composite loss `sum_k v_k sum_i w_i * rho_k(r_i - intercepts_k)`: one slope, K intercepts.

    Args:
        residual: An affine expression without the intercepts, such as `y - X @ theta`.
        quantiles: The K levels, in any order.
        intercepts: An expression of K entries, usually `Variable(K)`, in the order of `quantiles`.
        weights: A sample weight for each row.
        quantile_weights: A weight for each level.
        axis: Makes `.parts` the sums along this axis of the summands, which have a row for each quantile.
    """
    shifts = as_expression(intercepts)
    levels = varying(_composite_levels, quantiles, shifts.size, str(shifts), shape=(shifts.size,))
    return CheckLoss(as_expression(residual), levels, shifts, weights, quantile_weights, axis)


def l1(expression: Any, *, weights: Any = None, axis: int | None = None) -> Atom:
    """The weighted l1 norm `sum_j w_j * |z_j|`.

    Args:
        expression: An affine expression.
        weights: They broadcast to its shape. 0 leaves an entry free, and inf holds it at zero.
        axis: Makes `.parts` the sums along this axis, and not the single summands. The atom is the same.
    """
    return L1(expression, weights, axis)


def pos(expression: Any, *, weights: Any = None, axis: int | None = None) -> Atom:
    """The sum of the positive parts, `sum_j w_j * max(z_j, 0)`.

    Args:
        expression: An affine expression.
        weights: They broadcast to its shape. 0 leaves an entry free.
        axis: Makes `.parts` the sums along this axis, and not the single summands. The atom is the same.
    """
    return Pos(expression, weights, axis)
