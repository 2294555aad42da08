"""What atoms with weights share. The weights take up a change of units, and a weight of zero drops a row."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from qsocp.errors import ModelError
from qsocp.model import notation as nt
from qsocp.model.checks import Bools, Floats, Ints, as_entry_weights, as_levels, broadcast_flat
from qsocp.model.constraints import Constraint
from qsocp.model.linear import CHUNK
from qsocp.model.objective import Atom
from qsocp.model.term import joined_weights


class Penalty(Atom):
    """An atom with weights, where a weight of inf holds its entries at zero."""

    held: Bools
    is_nonnegative = True

    def idle_rows(self) -> Bools:
        return self.dual_room() == 0

    def _entry_weights(self, weights: Any) -> Floats:
        given = as_entry_weights(weights, self.argument.shape, "weights", allow_inf=True)
        self.held = np.isinf(given)
        return np.where(self.held, 0.0, given)

    def _write(self, text: str, latex: str, is_weighted: bool) -> nt.Notation:
        return nt.fill(
            text + ",w" * is_weighted, latex.replace(",w", ",w" * is_weighted), self.argument.notation
        )

    def implied_constraints(self) -> list[Constraint]:
        return [self.argument.ravel()[self.held] == 0] if self.held.any() else []

    def joined_attributes(self, terms: Sequence[Self], multipliers: Floats) -> dict[str, object]:
        return {"held": np.concatenate([term.held for term in terms])}


class TwoSided(Atom):
    """A sum over entries, each with the weight `upper` where it is positive and `lower` where negative."""

    is_nonnegative = has_conjugate = True
    upper: Floats
    lower: Floats

    def _set_levels(self, levels: Any, name: str, weights: Any, advice: str = "") -> str:
        """upper = w tau and lower = w (1 - tau), broadcast against the argument. Returns how tau prints."""
        given = as_levels(levels, name)
        tau = broadcast_flat(given, self.argument.shape, name, advice)
        by_row = self._row_weights(weights)
        self.upper, self.lower = _lean(tau * by_row), _lean((1 - tau) * by_row)
        return f"{given.item():g}" if given.size == 1 else "tau"

    def _row_weights(self, weights: Any) -> Floats:
        by_row = as_entry_weights(weights, self.argument.shape, "weights")
        if not by_row.any():
            raise ModelError("weights are all zero, which leaves no rows to fit")
        return by_row

    def _write_loss(self, function: nt.Notation, level: str, is_weighted: bool) -> nt.Notation:
        w, below = "w " * is_weighted, level.replace("tau", r"\tau")
        text, latex = f"sum {w}%s_{level}(%s)", rf"\sum {w}%s_{{{below}}}\left(%s\right)"
        return nt.fill(text, latex, function, self.argument.notation)

    def idle_rows(self) -> Bools:
        return self.dual_room() == 0

    def scale_classes(self) -> Ints:
        return np.arange(self.size)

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


def _lean(weights: Floats) -> Floats:
    """A long vector of equal weights, in the memory of one. On few columns such vectors outweigh the data."""
    is_uniform = weights.size > CHUNK and weights.min() == weights.max()
    return np.broadcast_to(float(weights[0]), weights.size) if is_uniform else weights
