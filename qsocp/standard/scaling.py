"""The change of variables that makes a solve independent of the user's units."""

from collections.abc import Callable, Mapping

import numpy as np

from qsocp.model.checks import Bools, Floats, Matrix
from qsocp.model.outliers import size_without_outliers, typical_size
from qsocp.model.parameter import Values
from qsocp.model.sizes import charge, steps_that_cost
from qsocp.standard import units as rules
from qsocp.standard.centring import centre, indicator_shift
from qsocp.standard.drafts import Draft, Drafts, has_response

_HEAVIEST = 100  # the largest scaled penalty weight, for each row of the losses
_CANCELLED = 1e-14  # a value this much smaller than the shifts that made it is zero
_BROKEN = 1e-9  # a violation, relative to the sizes of its terms, that says a row was out of scale


class Scaling:
    """user's x = origin + units * x - sum over losses of intercept * (means' (units * x)).

    Moving along a loss's free `intercept` centres the response (the origin) and the columns (the means).
    `units` then gives each column a root mean square of 1 against a response of typical size 1. Given a
    `guess` at the solution, sizes come from that point instead. The origin starts at `level`.
    The constructor rewrites the drafts.

    Attributes:
        rounding: For each column, its rounding error relative to its size, in epsilons. Centring raises it.
        indicated: The part of the origin by which free indicators take up outlying responses.
        suited: For each multiplier that the units depend on, the range in which they stay the same.
    """

    def __init__(
        self,
        drafts: Drafts,
        multipliers: Mapping[str, float],
        split: Callable[[Floats], Values],
        level: Floats,
        guess: Floats | None = None,
    ):
        self._drafts = drafts.all
        self._multipliers = multipliers
        self._split = split
        self.origin = level
        self.rounding = np.ones(drafts.is_fixed.size)
        self.units = np.where(drafts.is_fixed, 0.0, np.nan)  # NaN until some term gives an entry its unit
        self.indicated = np.zeros(drafts.is_fixed.size)
        self._centrings: list[tuple[Matrix, Matrix]] = []
        self._penalized = drafts.is_fixed | self._used_by([draft for draft in drafts.all if draft.is_direct])
        self._atoms = [
            draft
            for draft in drafts.all
            if not draft.term.is_constraint and multipliers[draft.source.key] > 0
        ]
        self.suited: dict[str, tuple[float, float]] = {}
        self.losses = self._find_losses()
        self._others = [draft for draft in drafts.all if draft not in self.losses]

        # The losses come first: they set the origin, and the units of their columns.
        price = 0.0 if guess is None else self._price_of_a_row(guess)
        if guess is not None:
            self.origin = np.where(self._penalized, 0.0, guess)
        bounded = [] if self.losses or guess is not None else drafts.bounded_losses()
        for loss in self.losses or bounded:
            self._scale_loss(loss, price)

        # The other unknowns take their units from the rows that tie them to those.
        offsets = self._offsets(self._others)
        if guess is None:
            rules.spread_units(self.units, self._others, offsets)
        else:
            self._fit_units_to(guess, price, offsets)

        # A unit must not be far larger than a constraint, a penalty or a bound lets its unknown be.
        for draft in self._others:
            if draft.term.is_constraint:
                rules.limit_by_constraint(self.units, draft, offsets[draft.source.key])
        self.objective_unit = price or self._price(self.losses[:1])
        if (self.objective_unit or bounded) and guess is None:
            self._shrink_under_heavy_penalties()
        allowances = rules.allowances(self._others, drafts.is_auxiliary, offsets)
        rules.limit_by_allowances(self.units, self._others, allowances)

        # With the columns settled, the rows and the objective can be scaled.
        for draft in self._others:
            draft.row_scales = rules.row_scales(draft, self.units, offsets[draft.source.key], allowances)
        if not self.objective_unit:
            self._depend_on([draft for draft in drafts.all if not draft.term.is_constraint])
            self.objective_unit = self._price(self._atoms) or 1.0
        for draft in drafts.all:
            draft.term = draft.term.rescaled(np.broadcast_to(draft.row_scales, draft.term.size))
            draft.operator = draft.operator.scaled(draft.row_scales, self.units)

    def to_user(self, x: Floats) -> Floats:
        moved = self.units * x
        shift = self.origin - self._taken_over(moved)
        total = shift + moved
        total[np.abs(total) <= _CANCELLED * np.abs(shift)] = 0.0
        return total

    def direction_to_user(self, direction: Floats) -> Floats:
        moved = self.units * direction
        return moved - self._taken_over(moved)

    def from_user(self, user_x: Floats) -> Floats:
        moved = user_x - self.origin
        moved = moved + self._taken_over(moved)
        return np.divide(moved, self.units, out=np.zeros_like(moved), where=self.units > 0)

    def _taken_over(self, moved: Floats) -> Floats | float:
        return sum((means @ moved) @ intercepts for intercepts, means in self._centrings)

    def _find_losses(self) -> list[Draft]:
        """The terms that hold the response: the check losses, or else the first atom with a constant part."""
        checks = [draft for draft in self._drafts if draft.term.is_check_loss]
        self._depend_on(checks)
        if losses := [draft for draft in checks if draft in self._atoms]:
            return losses
        with_response = [draft for draft in self._drafts if has_response(draft.source)]
        self._depend_on(with_response)
        return [draft for draft in with_response if draft in self._atoms][:1]

    def _scale_loss(self, loss: Draft, price: float) -> None:
        response = loss.argument(self._split(self.origin))
        weights = _uneven_weights(loss)
        free = ~(self._penalized | self._used_by(self._others))
        if (shift := indicator_shift(loss.operator, response, free)).any():
            self.origin = self.origin + shift
            self.indicated = self.indicated + shift
            response = loss.argument(self._split(self.origin))
        others = self._used_by([draft for draft in self._drafts if draft is not loss and not draft.is_direct])
        centred = centre(loss.operator, response, weights, free=~self._penalized, shared=others)
        loss.operator = centred.operator
        response = centred.response
        self.origin = self.origin + centred.shift
        self._centrings += centred.columns
        loss.row_scales = typical_size(response)
        if price:
            steps = steps_that_cost(loss.term, price / self._multipliers[loss.source.key])
            loss.row_scales = max(loss.row_scales, steps.size / float(np.sum(1 / steps)))
        loss.row_scales = loss.row_scales or float(np.abs(loss.source.constant_part()).max()) or 1.0
        sizes = loss.operator.column_sizes(weights)
        new = np.isnan(self.units) & (sizes > 0)
        sized = new if self.losses else sizes > 0  # of losses in bounds, none comes first
        self.units[sized] = np.fmin(self.units[sized], loss.row_scales / sizes[sized])
        self.rounding[new] += sum(abs(means).sum(axis=0)[new] for _, means in self._centrings) / sizes[new]

    def _price_of_a_row(self, guess: Floats) -> float:
        """The size of the objective at the guess, without its outliers, for each row of the largest atom."""
        values = self._split(guess)
        total = sum(
            self._multipliers[draft.source.key] * size_without_outliers(draft.source, values)
            for draft in self._atoms
        )
        return total / max((draft.term.size for draft in self.losses or self._atoms), default=1)

    def _fit_units_to(self, guess: Floats, price: float, offsets: Mapping[str, Floats]) -> None:
        """A unit step costs about one row's price, and is no larger than the terms of a constraint.

        An entry that does not start from the guess must be able to reach it.
        """
        limits = np.nan_to_num(self.units, nan=np.inf)
        values = self._split(guess)
        for draft in self._others:
            if price and draft in self._atoms:
                unweighted_price = price / self._multipliers[draft.source.key]
                rules.limit_units(limits, draft, steps_that_cost(draft.term, _HEAVIEST * unweighted_price))
        distances = np.abs(guess - self.origin)
        self.units = np.where(np.isinf(limits), np.nan, np.maximum(limits, distances))
        rules.spread_units(self.units, self._others, offsets)
        for draft in self._others:
            if draft.term.is_constraint:
                z = draft.argument(values)
                constants = np.abs(draft.source.constant_part())
                sizes = draft.source.magnitudes(values) + constants
                is_broken = np.abs(z - draft.term.prox(z, 1.0)) > _BROKEN * sizes
                rules.limit_units(self.units, draft, sizes * (is_broken | (constants > 0)))
        self.units = np.maximum(self.units, distances)

    def _shrink_under_heavy_penalties(self) -> None:
        """A tiny column has a huge unit, and so a huge weight, which would swamp the other costs."""
        limit = _HEAVIEST * sum(loss.term.size for loss in self.losses) * self.objective_unit
        for draft in self._others:
            if draft.term.as_penalty() and draft.term.row_weights() is not None:
                multiplier = self._multipliers[draft.source.key]
                if heaviest := rules.limit_by_penalty(self.units, draft, multiplier, limit):
                    self.suited.setdefault(draft.source.key, (0.0, limit / heaviest))
                    self._depend_on([draft] if multiplier * heaviest > limit else [])

    def _price(self, atoms: list[Draft]) -> float:
        """The geometric mean of what those atoms charge for a row's unit step; 0 if they charge nothing."""
        prices = [
            self._multipliers[draft.source.key] * charge(draft.term, draft.row_scales) for draft in atoms
        ]
        logs = [np.log(price) for price in prices if 0 < price < np.inf]
        return float(np.exp(np.mean(logs))) if logs else 0.0

    def _offsets(self, drafts: list[Draft]) -> dict[str, Floats]:
        origin = self._split(self.origin)
        return {
            draft.source.key: np.zeros(draft.term.size) if draft.is_direct else draft.argument(origin)
            for draft in drafts
        }

    def _depend_on(self, drafts: list[Draft]) -> None:
        self.suited |= {draft.source.key: (self._multipliers[draft.source.key],) * 2 for draft in drafts}

    def _used_by(self, drafts: list[Draft]) -> Bools:
        return np.any([np.zeros(self.origin.size, bool), *(draft.operator.used for draft in drafts)], axis=0)


def _uneven_weights(loss: Draft) -> Floats | None:
    """The weight of each row of one copy, unless they are all the same."""
    weights = loss.term.row_weights()
    if weights is None:
        return None
    by_row = weights.reshape(loss.operator.copies, -1).sum(axis=0)
    return by_row if np.ptp(by_row) > 1e-9 * by_row.max() else None
