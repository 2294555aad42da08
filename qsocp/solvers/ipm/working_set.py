"""Which penalized columns the interior point method works on. Their correlations with the dual say which."""

from functools import cached_property

import numpy as np

from qsocp.model.checks import Bools, Floats, Ints
from qsocp.numerics import NUMERICS
from qsocp.standard.form import Block, StandardForm


class WorkingSet:
    """A set of columns that only grows, so that the search for it must end.

    Only columns that nothing but losses and h hold may stay outside.
    """

    def __init__(self, form: StandardForm, *, everything: bool):
        self._form = form
        self._penalty = form.penalty
        self._rules = NUMERICS.working_set
        self._eligible = form.used & ~form.penalty.free
        self._losses = [block for block in form.coupled if _is_loss(block)]
        self._rows = sum(block.operator.rows for block in self._losses)
        self._is_sparse = not any(block.operator.is_design for block in self._losses)
        self._batch = int(np.clip(self._rows // 2, *self._rules.batch))
        self._fixed = form.penalty.slopes_at_zero == 0
        for block in form.coupled:
            if block not in self._losses:
                self._fixed = self._fixed | block.operator.used
        self._can_change = not everything and np.sum(self._eligible & ~self._fixed) > self._batch
        self._members = self._eligible & (self._fixed | (not self._can_change))

    @property
    def columns(self) -> Ints:
        return np.flatnonzero(self._members)

    def start_from(self, x: Floats, duals: list[Floats]) -> float:
        """Take in what an earlier point uses or nearly uses. Returns its duals' excess over the penalty."""
        self._members |= (x != 0) & self._eligible
        return self._add_entering(self._form.correlations(duals), duals)

    def start(self, *, is_guided: bool, has_dual: bool) -> None:
        """Complete the first set, unless a dual that is nearly feasible has chosen it."""
        if self._can_change and not has_dual:
            self._add(self._shares(self._form.correlations(self._duals_at_origin)), self._rules.near, 1)
        if self._can_change and not is_guided:
            self._add_lightly_penalized()

    def restart_pricing(self) -> None:
        self._price_below = self._rules.pricing

    def reprice(self, duals: list[Floats], gap: float, *, now: bool) -> float | None:
        """Change the set if the duals call for it, and then return their excess over the penalty."""
        rules = self._rules
        if not self._can_change or not (now or gap < self._price_below):
            return None
        correlations = self._form.correlations(duals)
        self._price_below = gap * rules.pricing
        if np.any(self._penalty.activated(correlations, 1 + gap) & self._eligible & ~self._members):
            return self._add_entering(correlations, duals)
        return None

    def _shares(self, correlations: Floats) -> Floats:
        """Each column's correlation, as a share of what its penalty holds at zero."""
        rules = self._rules
        penalty = self._penalty
        alone = np.divide(
            np.abs(correlations), penalty.l1, out=np.full(penalty.l1.size, np.inf), where=penalty.l1 > 0
        )
        gauges = penalty.gauges(correlations, floor=rules.faint, accuracy=rules.accuracy)
        return np.minimum(alone, gauges) * self._eligible

    def _add_entering(self, correlations: Floats, duals: list[Floats]) -> float:
        """Take in the columns that the duals may reach on their way to feasibility. Returns their excess.

        That move changes all correlations by about one amount, which matters most under a light penalty.
        """
        rules = self._rules
        excess = float(self._shares(correlations).max(initial=0)) - 1
        if self._can_change:
            move = np.clip(excess, 0, rules.most_drift) * np.sqrt(sum(float(u @ u) for u in duals))
            drift = move * np.where(self._penalty.grouped, rules.drift_in_groups, 1.0)
            self._add(self._shares(np.abs(correlations) + drift), rules.near_after_drift, rules.growth)
        return excess

    def _add(self, shares: Floats, near: float, growth: int) -> None:
        """Take in the columns with shares above `near`, and some spares: at most `growth` for each member."""
        rules = self._rules
        outside = np.where(self._members, 0, shares)
        spares = rules.spares * (rules.cold_spares if self._form.is_constrained else 1)
        most = min(max(self._batch, growth * int(self._members.sum())), int(np.sum(outside > near)) + spares)
        self._members |= _largest(outside, most) & (outside > rules.faint)

    def _add_lightly_penalized(self) -> None:
        """Take in the columns that even a dual of random signs would move: a first dual hides them."""
        rules = self._rules
        pairs = zip(self._form.coupled, self._duals_at_origin, strict=True)
        noise = np.sqrt(
            sum(block.operator.copies * float(u @ u) / block.operator.blocks for block, u in pairs)
        )
        movable = self._penalty.activated(np.full(self._members.size, rules.noise * noise)) & self._eligible
        if self._is_sparse and movable.sum() > self._rows / 2:  # more columns then cost next to nothing
            self._members |= self._eligible
        lightness = np.where(movable, 1 / np.maximum(self._penalty.l1, 1e-300), 0)
        self._members |= (
            _largest(lightness, min(rules.light_per_row * self._rows, rules.most_light)) & movable
        )

    @cached_property
    def _duals_at_origin(self) -> list[Floats]:
        """A guess at the duals of the model without penalized columns: the losses' slopes at the origin."""
        return [
            _slopes_at_origin(b) if b in self._losses else np.zeros(b.offset.size) for b in self._form.coupled
        ]


def _is_loss(block: Block) -> bool:
    return block.term.is_check_loss or (
        block.operator.is_design and not block.is_constraint and bool(block.offset.any())
    )


def _slopes_at_origin(block: Block) -> Floats:
    """A check loss has its intercepts at its quantiles first."""
    if not block.term.is_check_loss or block.operator.blocks > 1:
        step = NUMERICS.working_set.slope_step
        return (block.offset - block.prox(block.offset, step)) / step
    design = block.operator
    upper, lower, z = (v.reshape(design.copies, -1) for v in (*(block.term.as_slopes() or ()), block.offset))
    ranks = (upper[:, 0] / (upper[:, 0] + lower[:, 0]) * (design.rows - 1)).astype(int)
    cuts = np.array([np.partition(row, rank)[rank] for row, rank in zip(z, ranks, strict=True)])
    return block.weight * np.where(z > cuts[:, None], upper, -lower).ravel()


def _largest(scores: Floats, count: int) -> Bools:
    """The `count` largest, and any that tie with them: a group's entries enter together."""
    return (
        scores >= np.partition(scores, -count)[-count]
        if 0 < count < scores.size
        else np.ones(scores.size, bool)
    )
