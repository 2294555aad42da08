"""Which penalized columns the interior point method works on. The dual says which."""

from typing import Any

import numpy as np

from qsocp.model.checks import Bools, Floats, Ints
from qsocp.standard.form import StandardForm

_NEAR = 0.7  # a column enters once the dual pulls on it with this share of its penalty
_FAINT = 0.45  # and down to this share, for a few spares: a column costs less than a restart
_SPARES = 30


class WorkingSet:
    """A set of columns that is pruned at most once, so that the search for it must end."""

    def __init__(self, form: StandardForm, *, everything: bool):
        self._form, self._penalty = form, form.penalty
        self._eligible = form.used & ~form.penalty.free
        designs: list[Any] = [block.operator for block in form.losses]
        self._rows = sum(design.rows for design in designs)
        self._is_sparse = not any(design.is_dense for design in designs)
        self._batch = max(min(self._rows // 2, 200), 50)
        self._takes_all = everything or self._eligible.sum() <= self._batch
        self._members = self._eligible & (self._takes_all | (form.penalty.slopes_at_zero == 0))

        self._spares = _SPARES
        if form.is_constrained:  # restarts are cold then, so be generous
            self._spares = 10 * _SPARES
            for block in form.coupled:
                self.add(
                    block.operator.used
                    & (block.is_constraint and block.operator.used.sum() <= 3 * self._batch + 250)
                )

    @property
    def columns(self) -> Ints:
        return np.flatnonzero(self._members)

    @property
    def is_complete(self) -> bool:
        return bool(self._members.sum() == self._eligible.sum())

    @property
    def can_change(self) -> bool:
        return not self._takes_all

    def prune(self, pull: Floats) -> bool:
        """Drop the columns that are pulled least, if that makes iterations much cheaper."""
        if self._cost(self._members) < 5e7 or not self._penalty.l1.any():
            return False
        kept = self._members & (self._penalty.activated(pull, 0.85) | (self._penalty.slopes_at_zero == 0))
        if 2 * self._cost(kept) > self._cost(self._members):
            return False
        self._members = kept
        return True

    def _cost(self, members: Bools) -> float:
        """The multiplications in forming and factoring the smaller Newton system."""
        short, long = sorted([self._rows, int(members.sum())])
        return short**2 * (short / 3 + (0 if self._is_sparse else long))

    def is_violated(self, pull: Floats, allowance: float) -> bool:
        """Whether a column outside the set is pulled harder than 1 + allowance times its penalty."""
        return bool(np.any(self._penalty.activated(pull, 1 + allowance) & self._eligible & ~self._members))

    def add(self, columns: Bools) -> None:
        self._members |= columns & self._eligible

    def add_pulled(self, pull: Floats) -> float:
        """Take in the columns that are pulled hardest, at most doubling. Returns the worst overshoot."""
        scores = self._scores(pull)
        outside = np.where(self._members, 0, scores)
        most = min(max(self._batch, int(self._members.sum())), int(np.sum(outside > _NEAR)) + self._spares)
        self.add(_largest(outside, most) & (outside > _FAINT))
        return float(scores.max(initial=0)) - 1

    def add_lightly_penalized(self) -> None:
        """Take in the columns that even a dual of random signs would move: a first dual hides them."""
        blocks: list[Any] = self._form.losses
        variance = sum(b.weight**2 * (b.term.upper @ b.term.lower) * b.operator.copies for b in blocks)
        movable = (
            self._penalty.activated(np.full(self._members.size, 1.3 * np.sqrt(variance))) & self._eligible
        )
        if self._is_sparse and movable.sum() > self._rows / 2:  # more columns then cost next to nothing
            self.add(self._eligible)
        lightness = np.where(movable, 1 / np.maximum(self._penalty.l1, 1e-300), 0)
        self.add(_largest(lightness, min(5 * self._rows, 2500)) & movable)

    def _scores(self, pull: Floats) -> Floats:
        """The multiple of the penalty at which each entry would leave zero."""
        penalty = self._penalty
        alone = np.divide(np.abs(pull), penalty.l1, out=np.full(pull.size, np.inf), where=penalty.l1 > 0)
        return np.minimum(alone, penalty.gauges(pull, floor=_FAINT, accuracy=3e-2)) * self._eligible


def _largest(scores: Floats, count: int) -> Bools:
    """The `count` largest, and any that tie with them: a group's entries enter together."""
    return (
        scores >= np.partition(scores, -count)[-count] if count < scores.size else np.ones(scores.size, bool)
    )
