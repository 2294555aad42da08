"""Losses without a kink: the expectile loss, the check loss smoothed near zero, and Huber's."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from qsocp.model import notation as nt
from qsocp.model.atoms.quadratic import squares_form, squares_room
from qsocp.model.atoms.weighted import BoxDual, TwoSided, option_label
from qsocp.model.checks import Bools, Floats, Shape, as_array, broadcast_flat, refuse_where
from qsocp.model.expression import Expression, Variable
from qsocp.model.objective import Atom, ConicForm
from qsocp.model.parameter import Formula, lazily, varying
from qsocp.model.term import Coefficient, Slopes


class ExpectileLoss(TwoSided):
    """g(z) = sum_i upper_i * max(z_i, 0)^2 + lower_i * max(-z_i, 0)^2."""

    name, degree = "expectile_loss", 2

    def __init__(self, residual: Any, tau: Any, weights: Any, axis: Any):
        super().__init__(residual)
        self._set_axis(axis)
        level = self._set_levels(tau, "tau", weights)
        w = "" if weights is None else "w "
        text = f"sum {w}|%s - 1[r < 0]| r^2 (r = %s)"
        latex = rf"\left. \sum {w}\lvert %s - 1[r \lt 0] \rvert \, r^2 \right|_{{r = %s}}"
        self.notation = nt.fill(text, latex, level, self.argument.notation)

    def _weights_at(self, z: Floats) -> Floats:
        return np.where(z > 0, self.upper, self.lower)

    def value(self, z: Floats) -> float:
        return float(self._weights_at(z) @ (z * z))

    def summand_values(self, z: Floats) -> Floats:
        return self._weights_at(z) * z * z

    def summands_in_cvxpy(self, cp: Any, z: Any) -> Any:
        return cp.multiply(self.upper, cp.square(cp.pos(z))) + cp.multiply(self.lower, cp.square(cp.neg(z)))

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


class Rounded(BoxDual):
    """Linear beyond `widths`, with the slopes -lower and upper, and made of parabolas within them."""

    widths = Coefficient()

    def _set_widths(self, widths: Any, name: str) -> None:
        self.widths = varying(_flat_widths, widths, self.argument.shape, name, shape=(self.size,))

    @property
    def linear_beyond(self) -> float:  # type: ignore[override]
        return float(self.widths.max())

    def value(self, z: Floats) -> float:
        return float(self.summand_values(z).sum())

    def row_weights(self) -> Floats:
        return (self.upper + self.lower) / 2

    def rescaled(self, scales: Floats) -> Self:
        return super().rescaled(scales)._with(widths=self.widths / scales)

    def restricted(self, kept: Bools) -> Self:
        return super().restricted(kept)._with(widths=self.widths[kept])

    def joined_attributes(self, terms: Sequence[Self], multipliers: Floats) -> dict[str, object]:
        widths = np.concatenate([term.widths for term in terms])
        return super().joined_attributes(terms, multipliers) | {"widths": widths}


def _flat_widths(widths: Any, shape: Shape, name: str) -> Floats:
    given = as_array(widths, name)
    refuse_where(given <= 0, given, name, "must be positive")
    return broadcast_flat(given, shape, name)


class SmoothedCheckLoss(Rounded):
    """g(z) = the check loss + sum_i w_i * max(h_i - |z_i|, 0)^2 / (4 h_i), with w = upper + lower.

    Within the width h, its slope is (upper - lower) / 2 + w z / (2 h).
    """

    name, grows_from = "smoothed_check_loss", np.inf  # it is not least at zero

    def __init__(self, residual: Any, quantile: Any, width: Any, weights: Any, axis: Any):
        super().__init__(residual)
        self._set_axis(axis)
        level = self._set_levels(quantile, "quantile", weights)
        self._set_widths(width, "width")
        function = nt.fill("rho^%s", r"\rho^{%s}", option_label(width, "h"))
        self.notation = self._write_loss(function, level, weights is not None)

    def summand_values(self, z: Floats) -> Floats:
        inside = np.maximum(self.widths - np.abs(z), 0)
        rounding = (self.upper + self.lower) * (inside * (inside / self.widths)) / 4
        return np.maximum(self.upper * z, -self.lower * z) + rounding

    def summands_in_cvxpy(self, cp: Any, z: Any) -> Any:
        shares = cp.multiply(self.upper + self.lower, self.widths) / 4
        return cp.multiply(shares, cp.huber(z / self.widths) + 1) + cp.multiply(
            (self.upper - self.lower) / 2, z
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


class HuberLoss(Rounded):
    """g(z) = sum_i s_i z_i^2 / (2 c_i) up to the width c_i, and s_i (|z_i| - c_i / 2) beyond.

    s is the slope of z_i's side: `upper` or `lower`.
    """

    name = "huber_loss"

    def __init__(self, residual: Any, tau: Any, c: Any, weights: Any, axis: Any):
        super().__init__(residual)
        self._set_axis(axis)
        level = self._set_levels(tau, "tau", weights)
        self._set_widths(c, "c")
        given: dict[str, Floats | Formula] = vars(self)
        self.upper = lazily(np.multiply, 2 * given["widths"], given["upper"], shape=(self.size,))
        self.lower = lazily(np.multiply, 2 * given["widths"], given["lower"], shape=(self.size,))
        function = nt.fill("H^%s", "H^{%s}", option_label(c, "c"))
        self.notation = self._write_loss(function, level, weights is not None)

    def _slopes_at(self, z: Floats) -> Floats:
        return np.where(z > 0, self.upper, self.lower)

    def summand_values(self, z: Floats) -> Floats:
        inside = np.minimum(np.abs(z), self.widths)
        return self._slopes_at(z) * (inside / self.widths) * (np.abs(z) - inside / 2)

    def summands_in_cvxpy(self, cp: Any, z: Any) -> Any:
        sides = [(self.upper, cp.pos(z)), (self.lower, cp.neg(z))]
        return sum(
            cp.multiply(cp.multiply(s, self.widths) / 2, cp.huber(side / self.widths)) for s, side in sides
        )

    def conic_form(self, z: Expression) -> ConicForm:
        """z = c (up - down) + plus - minus. Parabolas charge up and down, which have no units."""
        up, down, plus, minus = (Variable(z.size, name=name) for name in ("up", "down", "r+", "r-"))
        above, upper_cones = squares_form(up, self.upper * self.widths / 2)
        below, lower_cones = squares_form(down, self.lower * self.widths / 2)
        parts = [z == self.widths * (up - down) + plus - minus, up >= 0, down >= 0, plus >= 0, minus >= 0]
        return above + below + plus @ self.upper + minus @ self.lower, [*upper_cones, *lower_cones, *parts]

    def prox(self, v: Floats, step: float) -> Floats:
        pulls = step * self._slopes_at(v)
        return np.where(
            np.abs(v) <= self.widths + pulls, v / (1 + pulls / self.widths), v - np.sign(v) * pulls
        )

    def as_huber(self) -> tuple[Slopes, Floats]:
        return Slopes(self.upper, self.lower), self.widths

    def conjugate(self, u: Floats) -> float:
        """sum_i c_i u_i^2 / (2 s_i), with the slope of u_i's side."""
        shares = np.divide(u, self._slopes_at(u), out=np.zeros_like(u), where=self.upper > 0)
        return float(self.widths @ (u * shares)) / 2


def expectile_loss(residual: Any, tau: Any = 0.5, *, weights: Any = None, axis: int | None = None) -> Atom:
    """The asymmetric sum of squares `sum_i w_i * |tau - 1[r_i < 0]| * r_i^2`, which fits an expectile.

    Args:
        residual: An affine expression.
        tau: The level, strictly between 0 and 1; or levels that broadcast to the residual's shape.
        weights: Sample weights, which broadcast likewise.
        axis: Makes `.parts` the sums along this axis, and not the single summands. The atom is the same.
    """
    return ExpectileLoss(residual, tau, weights, axis)


def smoothed_check_loss(
    residual: Any, quantile: Any, width: Any, *, weights: Any = None, axis: int | None = None
) -> Atom:
    """The check loss convolved with the uniform density on [-width, width].

    That is `sum_i w_i * (rho(r_i) + max(width - |r_i|, 0)^2 / (4 * width))`. It equals the check loss beyond
    the width, and is `width / 4` at zero.

    Args:
        residual: An affine expression.
        quantile: The level, strictly between 0 and 1; or levels that broadcast to the residual's shape.
        width: Positive, and in the units of the residual. It broadcasts likewise.
        weights: Sample weights, which broadcast likewise.
        axis: Makes `.parts` the sums along this axis, and not the single summands. The atom is the same.
    """
    return SmoothedCheckLoss(residual, quantile, width, weights, axis)


def huber_loss(residual: Any, tau: Any, c: Any, *, weights: Any = None, axis: int | None = None) -> Atom:
    """The asymmetric Huber loss `sum_i w_i * |tau - 1[r_i < 0]| * H(r_i)`, which fits an M-quantile.

    `H(r)` is `r^2` up to `|r| = c`, and `2 c |r| - c^2` beyond. At tau = 0.5 it is Huber's own loss.

    Args:
        residual: An affine expression.
        tau: The level, strictly between 0 and 1; or levels that broadcast to the residual's shape.
        c: Positive, and in the units of the residual. It broadcasts likewise.
        weights: Sample weights, which broadcast likewise.
        axis: Makes `.parts` the sums along this axis, and not the single summands. The atom is the same.
    """
    return HuberLoss(residual, tau, c, weights, axis)
