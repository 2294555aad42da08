"""The iteration of a batch: the splitting of `admm/splitting.py`, in matrix products for all its fits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qsocp.model import outliers
from qsocp.model.checks import Bools, Floats, Ints
from qsocp.numerics import NUMERICS
from qsocp.solvers.admm.batch.design import SharedDesign, Singles, product
from qsocp.solvers.admm.batch.family import Family
from qsocp.solvers.admm.batch.gaps import relative_gaps
from qsocp.solvers.admm.batch.terms import Groups, Losses, Penalties, totals

_HUGE = 1e18  # stands for inf, and has a square in single precision


class State(NamedTuple):
    """ADMM's point `w = z + step * u` for the slopes and for the fitted rows, of one fit or of a stack."""

    slopes: Singles
    rows: Singles
    slope_steps: Singles
    row_steps: Singles


class Iterate(NamedTuple):
    """One member of the family at one lambda, on its way to the optimum.

    Attributes:
        predictions: Those of the rows that it does not fit, (K, rows).
    """

    member: int
    value: float
    state: State
    gap: float = np.inf
    iterations: int = 0
    predictions: Singles = np.empty((0, 0), np.float32)


class Estimate(NamedTuple):
    """An iterate in the user's units.

    Attributes:
        theta: The slopes times their penalty's scales.
        duals: The loss's, (K, n).
        on_fit: Where the fit passes through a row, (K, n). Its coefficients show that only roughly.
        penalty: The penalty's value, lambda included.
    """

    intercepts: Floats
    gamma: Floats
    theta: Floats
    duals: Floats
    on_fit: Bools
    penalty: float


class Batch:
    """A family, in units in which the response, the rows' weights and the columns are about 1."""

    def __init__(self, family: Family):
        self._family = family
        self._design = design = SharedDesign(family)
        first = family.members[0]
        self._level = design.free @ design.free.sum(axis=0) * outliers.middle(family.y)
        self._spread = outliers.typical_size(family.y - self._level) or 1.0
        self._y = _single((family.y - self._level) / self._spread)
        self._weight = first.row_weights.mean() * first.quantile_weights.mean()
        self._n_slopes = len(first.penalty.l1)
        self._labels, starts, of_column = np.unique(
            family.groups[design.columns], return_index=True, return_inverse=True
        )
        self._groups = Groups(starts, of_column)
        self._members = [self._rescaled(member) for member in range(len(family.members))]
        self._has_ridge = any(member.ridge.any() for member in self._members)
        self._has_groups = any(member.group.any() for member in self._members)
        self._is_stretched = any(np.abs(member.stretch - 1).max(initial=0) > 1e-6 for member in self._members)
        self._first_steps = NUMERICS.batch.first_step / len(family.y), NUMERICS.batch.first_step

    @property
    def rank(self) -> int:
        return self._design.rank

    def start(self, member: int, value: float, near: Sequence[Iterate] = ()) -> Iterate:
        """At the mean of some iterates of that member; without any, at the response's quantiles."""
        if near:
            parts = zip(*(iterate.state for iterate in near), strict=True)
            return Iterate(member, value, State(*(np.mean(part, axis=0) for part in parts)))
        ranks = self._family.members[member].quantiles * (len(self._y) - 1)
        levels = np.sort(self._y)[ranks.astype(int)]
        state = State(
            slopes=np.zeros((self._n_slopes, len(self._design.columns)), np.float32),
            rows=np.repeat(levels[:, None], len(self._y), axis=1),
            slope_steps=np.full((1, 1), self._first_steps[0], np.float32),
            row_steps=np.full((self._n_slopes, 1), self._first_steps[1], np.float32),
        )
        return Iterate(member, value, state)

    def advance(self, iterates: list[Iterate]) -> None:
        """Replace each by its iterate a round later, with its gap. Chunks keep the work arrays small."""
        state = iterates[0].state
        least, share = NUMERICS.batch.chunk
        room = max(least, share * self._design.X.size)
        n_chunks = int(len(iterates) * (state.slopes.size + state.rows.size) / room) + 1
        length = -(-len(iterates) // n_chunks)
        with np.errstate(all="ignore"):  # a breakdown shows as a gap that is not finite
            for start in range(0, len(iterates), length):
                iterates[start : start + length] = self._round(iterates[start : start + length])

    def predictions(self, iterate: Iterate, rows: Ints) -> Floats:
        """The quantiles, (rows, K), at some of the rows to which its member gives no weight."""
        unfitted = np.flatnonzero(self._family.members[iterate.member].row_weights == 0)
        predictions = iterate.predictions[:, np.searchsorted(unfitted, rows)].astype(float)
        return (self._level[rows] + self._spread * predictions).T

    def estimate(self, iterate: Iterate, rows: Ints | slice = slice(None)) -> Estimate:
        """With the duals of those rows alone."""
        state = iterate.state
        penalties = self._penalties([iterate])
        slopes = penalties.times(state.slope_steps).prox(state.slopes[None])
        pull = self._losses([iterate]).times(state.row_steps).pull(state.rows)[0]
        fitted = self._level + self._spread * (state.rows + pull).astype(float)
        intercepts, gamma, theta = self._design.coefficients(self._spread * slopes[0].astype(float), fitted)
        return Estimate(
            intercepts=intercepts,
            gamma=gamma,
            theta=theta * self._family.members[iterate.member].penalty.scales,
            duals=self._weight * (pull / state.row_steps)[:, rows].astype(float),
            on_fit=((pull == self._y - state.rows) & (pull != 0))[:, rows],
            penalty=self._weight * self._spread * penalties.values(slopes).item(),
        )

    def _round(self, iterates: list[Iterate]) -> list[Iterate]:
        """Some iterations at fixed step sizes, and then new ones from how far the points and duals moved."""
        losses, penalties = self._losses(iterates), self._penalties(iterates)
        parts = zip(*(iterate.state for iterate in iterates), strict=True)
        slopes, rows, slope_steps, row_steps = map(np.stack, parts)
        stepped_losses, stepped_penalties = losses.times(row_steps), penalties.times(slope_steps)
        ratios, relaxation = row_steps / slope_steps, np.float32(NUMERICS.batch.relaxation)

        def points_and_duals() -> tuple[tuple[Singles, Singles], tuple[Singles, Singles]]:
            shrunk, pull = stepped_penalties.prox(slopes), stepped_losses.pull(rows)
            return (shrunk, rows + pull), ((slopes - shrunk) / slope_steps, pull / row_steps)

        old_primal, old_dual = points_and_duals()
        sums = np.zeros_like(slopes), np.zeros_like(rows)
        for _ in range(NUMERICS.batch.round):
            shrunk = stepped_penalties.prox(slopes)
            shrinkage = shrunk - slopes
            pull = stepped_losses.pull(rows)
            pulled = rows + pull
            shrunk += shrinkage  # each point, reflected in its prox
            pull += pulled
            move, fits = self._design.least_squares(shrunk, pull, ratios)
            move += shrinkage
            move *= relaxation
            slopes += move
            fits -= pulled
            fits *= relaxation
            rows += fits
            np.add(sums[0], slopes, out=sums[0])
            np.add(sums[1], rows, out=sums[1])
        # Late iterates spiral around the optimum, and their mean is nearer to it.
        is_late = np.array([iterate.iterations >= NUMERICS.batch.averaged_from for iterate in iterates])
        slopes[is_late] = sums[0][is_late] / NUMERICS.batch.round
        rows[is_late] = sums[1][is_late] / NUMERICS.batch.round
        primal, dual = points_and_duals()

        fits = self._design.free_part(primal[1], self._n_slopes) + product(primal[0], self._design.X.T)
        gaps = relative_gaps(self._design, losses, penalties, primal, fits, dual)
        is_fitted = losses.upper > 0
        ages = np.array([iterate.iterations for iterate in iterates], np.float32)[:, None, None]
        slope_moves = primal[0] - old_primal[0], dual[0] - old_dual[0]
        row_moves = (primal[1] - old_primal[1]) * is_fitted, dual[1] - old_dual[1]
        slope_steps = _balanced(slope_steps, self._first_steps[0], *slope_moves, ages)
        row_steps = _balanced(row_steps, self._first_steps[1], *row_moves, ages)
        stacks = primal[0] + slope_steps * dual[0], primal[1] - row_steps * dual[1], slope_steps, row_steps
        return [
            iterate._replace(
                state=State(*(stack[place].copy() for stack in stacks)),
                gap=gaps[place],
                iterations=iterate.iterations + NUMERICS.batch.round,
                predictions=fits[place][:, self._family.members[iterate.member].row_weights == 0],
            )
            for place, iterate in enumerate(iterates)
        ]

    def _losses(self, iterates: list[Iterate]) -> Losses:
        members = [self._family.members[iterate.member] for iterate in iterates]
        quantiles = np.array([member.quantiles for member in members], np.float32)[:, :, None]
        by_quantile = np.array([member.quantile_weights / self._weight for member in members])[:, :, None]
        by_row = np.array([member.row_weights for member in members])[:, None]
        weights = (by_quantile * by_row).astype(np.float32)
        return Losses(self._y, (quantiles - 1) * weights, quantiles * weights)

    def _penalties(self, iterates: list[Iterate]) -> Penalties:
        members = [self._members[iterate.member] for iterate in iterates]
        values = np.array([iterate.value for iterate in iterates])[:, None, None]

        def stacked(weights: list[Floats]) -> Singles:
            return _single(values * np.array(weights))

        is_stretched = self._has_groups and self._is_stretched
        return Penalties(
            l1=stacked([member.l1 for member in members]),
            ridge=stacked([member.ridge for member in members]) if self._has_ridge else None,
            group=stacked([member.group for member in members]) if self._has_groups else None,
            stretch=np.array([member.stretch for member in members], np.float32) if is_stretched else None,
            groups=self._groups,
        )

    def _rescaled(self, member: int) -> "_Weights":
        penalty, design, groups = self._family.members[member].penalty, self._design, self._groups
        factors = penalty.scales[design.columns] / design.units
        by_group = np.bincount(groups.of_column, factors) / np.bincount(groups.of_column)
        return _Weights(
            l1=penalty.l1[:, design.columns] * factors / self._weight,
            ridge=penalty.ridge[:, design.columns] * factors**2 * (self._spread / self._weight),
            group=penalty.group[None, self._labels] * by_group / self._weight,
            stretch=factors[None] / by_group[groups.of_column],
        )


class _Weights(NamedTuple):
    """A member's penalty at lambda = 1, in the batch's units."""

    l1: Floats
    ridge: Floats
    group: Floats
    stretch: Floats


def _single(values: Floats) -> Singles:
    return np.clip(values, -_HUGE, _HUGE).astype(np.float32)


def _balanced(steps: Singles, first: float, primal: Singles, dual: Singles, ages: Singles) -> Singles:
    """Each step size, halfway in logarithm to its point's travel over its dual's, if both have moved.

    Near the optimum that ratio is noise, so an older fit follows it less.
    """
    limits = NUMERICS.admm_steps

    def lengths(moves: Singles) -> Singles:
        squares = np.einsum("ijk,ijk->ij", moves, moves)[..., None]
        return np.sqrt(totals(squares) if steps.shape[1] == 1 else squares)

    changes = np.sqrt(lengths(primal) / lengths(dual) / steps)
    changes = np.where(np.isfinite(changes) & (changes > 0), changes, 1)
    changes = np.clip(changes, 1 / limits.most_change, limits.most_change)
    changes **= 1 / (1 + (ages / NUMERICS.batch.settled_from) ** 2)
    return np.clip(steps * changes, first / limits.range, first * limits.range)
