"""Losses without a kink: the expectile loss, and the check loss smoothed near zero."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from qsocp.model import notation as nt
from qsocp.model.atoms.quadratic import squares_form, squares_room
from qsocp.model.atoms.weighted import BoxDual, TwoSided
from qsocp.model.checks import Bools, Floats, as_array, broadcast_flat, refuse_where
from qsocp.model.expression import Expression, Variable
from qsocp.model.objective import Atom, ConicForm
from qsocp.model.term import Slopes


class ExpectileLoss(TwoSided):
    """g(z) = sum_i upper_i * max(z_i, 0)^2 + lower_i * max(-z_i, 0)^2."""

    name, degree = "expectile_loss", 2

    def __init__(self, residual: Any, tau: Any, weights: Any):
        super().__init__(residual)
        level = self._set_levels(tau, "tau", weights)
        w, below, z = "" if weights is None else "w ", level.replace("tau", r"\tau"), self.argument.notation
        text = f"sum {w}|{level} - 1[r < 0]| r^2 (r = %s)"
        latex = rf"\left. \sum {w}\lvert {below} - 1[r \lt 0] \rvert \, r^2 \right|_{{r = %s}}"
        self.notation = nt.fill(text, latex, z)

    def _weights_at(self, z: Floats) -> Floats:
        return np.where(z > 0, self.upper, self.lower)

    def value(self, z: Floats) -> float:
        return float(self._weights_at(z) @ (z * z))

    def conic_form(self, z: Expression) -> ConicForm:
        """One square for each entry, of a magnitude that counts the lighter side for less."""
        sizes, heavier = Variable(z.size, name="magnitudes"), np.maximum(self.upper, self.lower)
        up, down = (np.sqrt(side / np.where(heavier > 0, heavier, 1)) for side in (self.upper, self.lower))
        cost, cones = squares_form(sizes, heavier)
        return cost, [*cones, z * up <= sizes, -z * down <= sizes]

    def prox(self, v: Floats, step: float) -> Floats:
        return v / (1 + 2 * step * self._weights_at(v))

    def as_squares(self) -> Slopes:
        return Slopes(self.upper, self.lower)

    def project_dual(self, u: Floats) -> Floats:
        return np.where(self.upper > 0, u, 0.0)

    def conjugate(self, u: Floats) -> float:
        """sum_i u_i^2 / (4 w_i), with the weight of u_i's side."""
        return float(u @ np.divide(u, 4 * self._weights_at(u), out=np.zeros_like(u), where=self.upper > 0))

    def dual_norm(self, u: Floats) -> float:
        return 0.0

    def dual_room(self) -> Floats:
        return squares_room((self.upper + self.lower) / 2)

    def row_weights(self) -> Floats:
        return (self.upper + self.lower) / 2

    def rescaled(self, scales: Floats) -> Self:
        return self._with(upper=self.upper * scales**2, lower=self.lower * scales**2)


class SmoothedCheckLoss(BoxDual):
    """g(z) = the check loss + sum_i w_i * max(h_i - |z_i|, 0)^2 / (4 h_i), with w = upper + lower.

    Within the width h, its slope is (upper - lower) / 2 + w z / (2 h).
    """

    name = "smoothed_check_loss"

    def __init__(self, residual: Any, quantile: Any, width: Any, weights: Any):
        super().__init__(residual)
        level, given = self._set_levels(quantile, "quantile", weights), as_array(width, "width")
        refuse_where(given <= 0, given, "width", "must be positive")
        self.widths = broadcast_flat(given, self.argument.shape, "width")
        h = f"{given.item():g}" if given.size == 1 else "h"
        self.notation = self._write_loss(
            nt.Notation(f"rho^{h}", rf"\rho^{{{h}}}"), level, weights is not None
        )

    @property
    def linear_beyond(self) -> float:  # type: ignore[override]
        return float(self.widths.max())

    def value(self, z: Floats) -> float:
        inside = np.maximum(self.widths - np.abs(z), 0)
        return (
            self.slope_at_infinity(z)
            + float((self.upper + self.lower) @ (inside * (inside / self.widths))) / 4
        )

    def conic_form(self, z: Expression) -> ConicForm:
        """z = h q + plus - minus. The part h q is charged by the parabola, and q has no units."""
        q, plus, minus = (Variable(z.size, name=name) for name in ("inner", "r+", "r-"))
        curvature = (self.upper + self.lower) * self.widths / 4
        squares, cones = squares_form(q, curvature)
        parabola = squares + q @ ((self.upper - self.lower) * self.widths / 2) + curvature.sum()
        parts = [z == self.widths * q + plus - minus, plus >= 0, minus >= 0]
        return parabola + plus @ self.upper + minus @ self.lower, [*cones, *parts]

    def prox(self, v: Floats, step: float) -> Floats:
        middle, weights = (self.upper - self.lower) / 2, self.upper + self.lower
        inside = (v - step * middle) / (1 + step * weights / (2 * self.widths))
        return np.where(
            np.abs(inside) <= self.widths, inside, v - step * np.where(inside > 0, self.upper, -self.lower)
        )

    def as_smoothed(self) -> tuple[Slopes, Floats]:
        return Slopes(self.upper, self.lower), self.widths

    def conjugate(self, u: Floats) -> float:
        """-sum_i h_i (upper_i - u_i)(u_i + lower_i) / w_i."""
        weights = self.upper + self.lower
        shares = np.divide(u + self.lower, weights, out=np.zeros_like(u), where=weights > 0)
        return float(self.widths @ ((u - self.upper) * shares))

    def row_weights(self) -> Floats:
        return (self.upper + self.lower) / 2

    def rescaled(self, scales: Floats) -> Self:
        return super().rescaled(scales)._with(widths=self.widths / scales)

    def restricted(self, kept: Bools) -> Self:
        return super().restricted(kept)._with(widths=self.widths[kept])

    def joined_attributes(self, terms: Sequence[Self], multipliers: Floats) -> dict[str, object]:
        widths = np.concatenate([term.widths for term in terms])
        return super().joined_attributes(terms, multipliers) | {"widths": widths}


def expectile_loss(residual: Any, tau: Any = 0.5, *, weights: Any = None) -> Atom:
    """The asymmetric sum of squares `sum_i w_i * |tau - 1[r_i < 0]| * r_i^2`, which fits an expectile.

    Args:
        residual: An affine expression.
        tau: The level, strictly between 0 and 1; or levels that broadcast to the residual's shape.
        weights: Sample weights, which broadcast likewise.
    """
    return ExpectileLoss(residual, tau, weights)


def smoothed_check_loss(residual: Any, quantile: Any, width: Any, *, weights: Any = None) -> Atom:
    """The check loss convolved with the uniform density on [-width, width].

    That is `sum_i w_i * (rho(r_i) + max(width - |r_i|, 0)^2 / (4 * width))`. It equals the check loss beyond
    the width, and is `width / 4` at zero.

    Args:
        residual: An affine expression.
        quantile: The level, strictly between 0 and 1; or levels that broadcast to the residual's shape.
        width: Positive, and in the units of the residual. It broadcasts likewise.
        weights: Sample weights, which broadcast likewise.
    """
    return SmoothedCheckLoss(residual, quantile, width, weights)
