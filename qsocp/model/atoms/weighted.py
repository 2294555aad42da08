"""What atoms with weights share. The weights take up a change of units, and a weight of zero drops a row.

The standard form drops those rows through `restricted`, before it asks for anything dual.
"""

from collections.abc import Sequence
from functools import partial
from math import prod
from typing import Any, Self

import numpy as np

from qsocp.errors import ModelError
from qsocp.model import notation as nt
from qsocp.model.checks import (
    Bools,
    Floats,
    Ints,
    Shape,
    as_array,
    as_axes,
    as_entry_weights,
    as_levels,
    broadcast_flat,
)
from qsocp.model.constraints import Constraint
from qsocp.model.linear import CHUNK
from qsocp.model.objective import Atom
from qsocp.model.parameter import Formula, lazily, value_of, varying
from qsocp.model.shaped import slice_numbers
from qsocp.model.term import Coefficient, joined_weights


class Penalty(Atom):
    """An atom with weights, where a weight of inf holds its entries at zero."""

    held: Bools
    is_nonnegative, grows_from = True, 0.0

    def idle_rows(self) -> Bools:
        return self.dual_room() == 0

    def _entry_weights(self, weights: Any) -> Floats | Formula:
        finite, self.held = penalty_weights(weights, self.argument.shape)
        return finite

    def selected(self, factors: Floats) -> Self:
        chosen = super().selected(factors)
        chosen.held = self.held[(factors > 0)[self.summand_numbers()]]
        return chosen

    def _write(self, text: str, latex: str, is_weighted: bool) -> nt.Notation:
        return nt.fill(
            text + ",w" * is_weighted, latex.replace(",w", ",w" * is_weighted), self.argument.notation
        )

    def implied_constraints(self) -> list[Constraint]:
        return [self.argument.ravel()[self.held] == 0] if self.held.any() else []

    def joined_attributes(self, terms: Sequence[Self], multipliers: Floats) -> dict[str, object]:
        return {"held": np.concatenate([term.held for term in terms])}


def penalty_weights(weights: Any, shape: Shape) -> tuple[Floats | Formula, Bools]:
    """Flat weights with 0 in place of inf, and where that was. A Parameter holds no inf."""
    given = varying(
        partial(as_entry_weights, allow_inf=True), weights, shape, "weights", shape=(prod(shape),)
    )
    is_infinite = np.isinf(value_of(given))
    return np.where(is_infinite, 0.0, value_of(given)) if is_infinite.any() else given, is_infinite


class Entrywise(Atom):
    """A sum over the entries of z. Its parts are those summands, or their sums along an axis."""

    @property
    def _entries_shape(self) -> Shape:
        return self.argument.shape if self.shifts is None else (self.shifts.size, *self.argument.shape)

    def _set_axis(self, axis: Any) -> None:
        if axis is not None:
            as_axes(axis, self._entries_shape, self.argument)
            self.parts_axis = axis

    def summand_numbers(self) -> Ints:
        return np.arange(self.size)

    def part_numbers(self) -> tuple[Ints, Shape]:
        shape = self._entries_shape
        return slice_numbers(shape, () if self.parts_axis is None else as_axes(self.parts_axis, shape, self))

    def scale_classes(self) -> Ints:
        return np.arange(self.size)


class TwoSided(Entrywise):
    """A sum over entries, each with the weight `upper` where it is positive and `lower` where negative."""

    is_nonnegative = has_conjugate = True
    grows_from = 0.0
    upper = Coefficient()
    lower = Coefficient()

    def _set_levels(self, levels: Any, name: str, weights: Any, advice: str = "") -> nt.Notation:
        """upper = w tau and lower = w (1 - tau), broadcast against the argument. Returns how tau prints."""
        shape, flat = self.argument.shape, (self.size,)
        tau = varying(_flat_levels, levels, shape, name, advice, shape=flat)
        by_row = varying(row_weights, weights, shape, shape=flat)
        self.upper = lazily(_lean_product, tau, by_row, shape=flat)
        self.lower = lazily(_lean_product, 1 - tau, by_row, shape=flat)
        return option_label(levels, "tau")

    def _write_loss(self, function: nt.Notation, level: nt.Notation, is_weighted: bool) -> nt.Notation:
        w = "w " * is_weighted
        text, latex = f"sum {w}%s_%s(%s)", rf"\sum {w}%s_{{%s}}\left(%s\right)"
        return nt.fill(text, latex, function, level, self.argument.notation)

    def idle_rows(self) -> Bools:
        return self.dual_room() == 0

    def summands_times(self, factors: Floats) -> Self:
        return self._with(upper=self.upper * factors, lower=self.lower * factors)

    def restricted(self, kept: Bools) -> Self:
        return self._with(upper=self.upper[kept], lower=self.lower[kept], size=int(kept.sum()))

    def joined_attributes(self, terms: Sequence[Self], multipliers: Floats) -> dict[str, object]:
        return {
            "upper": joined_weights([term.upper for term in terms], multipliers),
            "lower": joined_weights([term.lower for term in terms], multipliers),
        }


class BoxDual(TwoSided):
    """Far from zero its slopes are -lower and upper, so its dual set is the box between them."""

    def slope_at_infinity(self, direction: Floats) -> float:
        return float(self.upper @ np.maximum(direction, 0) - self.lower @ np.minimum(direction, 0))

    def project_dual(self, u: Floats) -> Floats:
        return np.maximum(np.minimum(u, self.upper), -self.lower)

    def dual_norm(self, u: Floats) -> float | None:
        if not self.lower.all():
            return None
        return float(max((u / self.upper).max(), (-u / self.lower).max()))

    def dual_room(self) -> Floats:
        return self.upper + self.lower

    def rescaled(self, scales: Floats) -> Self:
        return self._with(upper=_lean(self.upper * scales), lower=_lean(self.lower * scales))


def row_weights(weights: Any, shape: Shape) -> Floats:
    by_row = as_entry_weights(weights, shape, "weights")
    if not by_row.any():
        raise ModelError("weights are all zero, which leaves no rows to fit")
    return by_row


def _flat_levels(levels: Any, shape: Shape, name: str, advice: str) -> Floats:
    return broadcast_flat(as_levels(levels, name), shape, name, advice)


def _lean_product(shares: Floats, weights: Floats) -> Floats:
    return _lean(shares * weights)


def option_label(option: Any, letter: str) -> nt.Notation:
    """How a level or a width prints: as the number or the Parameter that it is, or else as a letter."""
    if isinstance(option, Formula):
        return option.notation.bound(nt.ATOM)
    is_listed = isinstance(option, list | tuple) and any(isinstance(entry, Formula) for entry in option)
    if is_listed or np.size(option) != 1:
        return nt.symbol(letter)
    return nt.data(as_array(option, letter).item())


def _lean(weights: Floats) -> Floats:
    """A long vector of equal weights, in the memory of one. On few columns such vectors outweigh the data."""
    is_uniform = weights.size > CHUNK and weights.min() == weights.max()
    return np.broadcast_to(float(weights[0]), weights.size) if is_uniform else weights
