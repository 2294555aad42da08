"""The change of variables that makes a solve independent of the user's units."""

from collections.abc import Callable, Mapping

import numpy as np

from qsocp.model.checks import Bools, Floats, Matrix
from qsocp.model.outliers import size_without_outliers, typical_size
from qsocp.model.parameter import Values
from qsocp.model.sizes import charge, steps_that_cost
from qsocp.standard import units as rules
from qsocp.standard.centring import centre, indicator_shift
from qsocp.standard.pieces import Piece, Pieces, has_response

_HEAVIEST = 100  # the largest scaled penalty weight, for each row of the losses
_CANCELLED = 1e-14  # a value this much smaller than the shifts that made it is zero
_BROKEN = 1e-9  # a violation, relative to the sizes of its terms, that says a row was out of scale


class Scaling:
    """user's x = origin + units * x - sum over losses of intercept * (means' (units * x)).

    Moving along a loss's free `intercept` centres the response (the origin) and the columns (the means).
    `units` then gives each column a root mean square of 1 against a response of typical size 1. Given a
    `guess` at the solution, sizes come from that point instead. The origin starts at `level`.
    The constructor rewrites the pieces.

    Attributes:
        rounding: For each column, its rounding error relative to its size, in epsilons. Centring raises it.
        indicated: The part of the origin by which free indicators take up outlying responses.
        suited: For each multiplier that the units depend on, the range in which they stay the same.
    """

    def __init__(
        self,
        pieces: Pieces,
        multipliers: Mapping[str, float],
        split: Callable[[Floats], Values],
        level: Floats,
        guess: Floats | None = None,
    ):
        self._pieces, self._multipliers, self._split = pieces.all, multipliers, split
        self.origin, self.rounding = level, np.ones(pieces.held.size)
        self.units = np.where(pieces.held, 0.0, np.nan)  # NaN until some term gives an entry its unit
        self.indicated = np.zeros(pieces.held.size)
        self._centrings: list[tuple[Matrix, Matrix]] = []
        self._penalized = pieces.held | self._used_by([piece for piece in pieces.all if piece.is_direct])
        self._atoms = [p for p in pieces.all if not p.term.is_constraint and multipliers[p.source.key] > 0]
        self.suited: dict[str, tuple[float, float]] = {}
        self.losses = self._find_losses()
        self._others = [piece for piece in pieces.all if piece not in self.losses]
        price = 0.0 if guess is None else self._price_of_a_row(guess)
        if guess is not None:
            self.origin = np.where(self._penalized, 0.0, guess)
        bounded = [] if self.losses or guess is not None else pieces.bounded_losses()
        for loss in self.losses or bounded:
            self._scale_loss(loss, price)
        offsets = self._offsets(self._others)
        if guess is None:
            rules.spread_units(self.units, self._others, offsets)
        else:
            self._fit_units_to(guess, price, offsets)
        for piece in self._others:
            if piece.term.is_constraint:
                rules.limit_by_constraint(self.units, piece, offsets[piece.source.key])
        self.objective_unit = price or self._price(self.losses[:1])
        if (self.objective_unit or bounded) and guess is None:
            self._shrink_under_heavy_penalties()
        allowances = rules.allowances(self._others, pieces.is_auxiliary, offsets)
        rules.limit_by_allowances(self.units, self._others, allowances)
        for piece in self._others:
            piece.row_scales = rules.row_scales(piece, self.units, offsets[piece.source.key], allowances)
        if not self.objective_unit:
            self._depend_on([piece for piece in pieces.all if not piece.term.is_constraint])
            self.objective_unit = self._price(self._atoms) or 1.0
        for piece in pieces.all:
            piece.term = piece.term.rescaled(np.broadcast_to(piece.row_scales, piece.term.size))
            piece.operator = piece.operator.scaled(piece.row_scales, self.units)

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

    def _find_losses(self) -> list[Piece]:
        """The terms that hold the response: the check losses, or else the first atom with a constant part."""
        checks = [piece for piece in self._pieces if piece.term.is_check_loss]
        self._depend_on(checks)
        if losses := [piece for piece in checks if piece in self._atoms]:
            return losses
        with_response = [piece for piece in self._pieces if has_response(piece.source)]
        self._depend_on(with_response)
        return [piece for piece in with_response if piece in self._atoms][:1]

    def _scale_loss(self, loss: Piece, price: float) -> None:
        response, weights = loss.argument(self._split(self.origin)), _uneven_weights(loss)
        free = ~(self._penalized | self._used_by(self._others))
        if (shift := indicator_shift(loss.operator, response, free)).any():
            self.origin, self.indicated = self.origin + shift, self.indicated + shift
            response = loss.argument(self._split(self.origin))
        others = self._used_by([p for p in self._pieces if p is not loss and not p.is_direct])
        centred = centre(loss.operator, response, weights, free=~self._penalized, shared=others)
        loss.operator, response, self.origin = centred.operator, centred.response, self.origin + centred.shift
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
            self._multipliers[p.source.key] * size_without_outliers(p.source, values) for p in self._atoms
        )
        return total / max((piece.term.size for piece in self.losses or self._atoms), default=1)

    def _fit_units_to(self, guess: Floats, price: float, offsets: Mapping[str, Floats]) -> None:
        """A unit step costs about one row's price, and is no larger than the terms of a constraint.

        An entry that does not start from the guess must be able to reach it.
        """
        limits, values = np.nan_to_num(self.units, nan=np.inf), self._split(guess)
        for piece in self._others:
            if price and piece in self._atoms:
                own_price = price / self._multipliers[piece.source.key]
                rules.limit_units(limits, piece, steps_that_cost(piece.term, _HEAVIEST * own_price))
        distances = np.abs(guess - self.origin)
        self.units = np.where(np.isinf(limits), np.nan, np.maximum(limits, distances))
        rules.spread_units(self.units, self._others, offsets)
        for piece in self._others:
            if piece.term.is_constraint:
                z, constants = piece.argument(values), np.abs(piece.source.constant_part())
                sizes = piece.source.magnitudes(values) + constants
                is_broken = np.abs(z - piece.term.prox(z, 1.0)) > _BROKEN * sizes
                rules.limit_units(self.units, piece, sizes * (is_broken | (constants > 0)))
        self.units = np.maximum(self.units, distances)

    def _shrink_under_heavy_penalties(self) -> None:
        """A tiny column has a huge unit, and so a huge weight, which would swamp the other costs."""
        limit = _HEAVIEST * sum(loss.term.size for loss in self.losses) * self.objective_unit
        for piece in self._others:
            if piece.term.as_penalty() and piece.term.row_weights() is not None:
                multiplier = self._multipliers[piece.source.key]
                if heaviest := rules.limit_by_penalty(self.units, piece, multiplier, limit):
                    self.suited.setdefault(piece.source.key, (0.0, limit / heaviest))
                    self._depend_on([piece] if multiplier * heaviest > limit else [])

    def _price(self, atoms: list[Piece]) -> float:
        """The geometric mean of what those atoms charge for a row's unit step; 0 if they charge nothing."""
        prices = [self._multipliers[p.source.key] * charge(p.term, p.row_scales) for p in atoms]
        logs = [np.log(price) for price in prices if 0 < price < np.inf]
        return float(np.exp(np.mean(logs))) if logs else 0.0

    def _offsets(self, pieces: list[Piece]) -> dict[str, Floats]:
        origin = self._split(self.origin)
        return {p.source.key: np.zeros(p.term.size) if p.is_direct else p.argument(origin) for p in pieces}

    def _depend_on(self, pieces: list[Piece]) -> None:
        self.suited |= {p.source.key: (self._multipliers[p.source.key],) * 2 for p in pieces}

    def _used_by(self, pieces: list[Piece]) -> Bools:
        return np.any([np.zeros(self.origin.size, bool), *(piece.operator.used for piece in pieces)], axis=0)


def _uneven_weights(loss: Piece) -> Floats | None:
    """The weight of each row of one copy, unless they are all the same."""
    weights = loss.term.row_weights()
    if weights is None:
        return None
    by_row = weights.reshape(loss.operator.copies, -1).sum(axis=0)
    return by_row if np.ptp(by_row) > 1e-9 * by_row.max() else None
