"""Estimates of a few coefficients that selection among the others does not bias.

This is the double selection of Belloni, Chernozhukov and Kato (JASA, 2019). One selection finds the columns
that predict y, and another those that predict the column of interest. It is then fitted with both sets,
without a penalty. A column that both miss is weakly tied to either, so the bias is a product of two small
terms.
"""

from collections.abc import Hashable, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from qsocp.inference.candidates import Candidates
from qsocp.inference.collinearity import independent, refuse_collinear
from qsocp.inference.curvature import measured_errors
from qsocp.inference.densities import location_scale
from qsocp.inference.doubts import moves_in_steps
from qsocp.inference.estimates import Estimates
from qsocp.inference.forward import ForwardSelection
from qsocp.inference.lasso import quantile_lasso
from qsocp.inference.regression import Estimate, Loss, Observations, Regression, Solved, covariance
from qsocp.inference.support import Reference, Support, tail_factors
from qsocp.model.checks import Bools, Floats, Ints

_CENTRE_LEVELS = np.array([0.25, 0.5, 0.75])
_SCREENING = 0.5  # of the threshold: the lasso that proposes columns for a refit to judge
_MOST_SELECTED = 0.25  # of the rows, for each of the two sets
_ROWS_FOR_A_COLUMN, _MOST_UNSELECTED = 10, 100  # in the fit on every column
_WINSORIZED = 0.05  # of the residuals, at each end
_MOST_VOTING, _MOST_MEASURED = 40, 6  # of the targets that are fitted together


class Debiased(NamedTuple):
    """Some coefficients under one loss.

    Attributes:
        n_fitted: The most coefficients in any regression behind them.
    """

    estimate: Estimate
    support: Support
    is_coarse: Bools
    n_fitted: int

    @classmethod
    def withheld(cls, params: Floats, loss: Loss, rows: Observations) -> "Debiased":
        """Those that are to have no intervals."""
        n_rows, count = len(rows.y), len(params)
        influence = np.zeros((loss.levels.size, n_rows, count))
        totals = np.zeros((0 if rows.clusters is None else rows.clusters.max() + 1, count))
        estimate = Estimate(params, loss.levels, influence, totals)
        return cls(estimate, Support.withheld(n_rows, count), np.zeros(count, bool), 0)

    def take(self, places: Ints) -> "Debiased":
        return Debiased(
            self.estimate.take(places), self.support.take(places), self.is_coarse[places], self.n_fitted
        )

    @classmethod
    def joined(cls, parts: Sequence["Debiased"]) -> "Debiased":
        estimates, supports, is_coarse, n_fitted = zip(*parts, strict=True)
        return cls(
            Estimate.joined(estimates), Support.joined(supports), np.concatenate(is_coarse), max(n_fitted)
        )


def together(sets: Sequence[Debiased], rows: Observations) -> Estimates:
    """From each set of slopes."""
    return Estimates(
        np.concatenate([part.estimate.params for part in sets]),
        covariance([part.estimate for part in sets], rows),
        Reference.of([part.support for part in sets], rows, max(part.n_fitted for part in sets)),
        np.concatenate([part.is_coarse for part in sets]),
    )


class _Refit(NamedTuple):
    """A fit without a penalty, with each row's density at it."""

    regression: Regression
    solved: Solved
    densities: Floats


class DoubleSelection:
    """Under one loss. Its thresholds follow from the design, whatever lambdas the user's fit had."""

    def __init__(self, candidates: Candidates, rows: Observations, loss: Loss):
        self._candidates = candidates
        self._rows = rows
        self._loss = loss
        self._free = self._independent(np.flatnonzero(candidates.is_free))
        # The largest of that many standard normal scores stays below this.
        self._threshold = np.sqrt(2 * np.log(max(int(candidates.is_open.sum()), 10)))
        self._most = int(_MOST_SELECTED * (len(rows.y) - len(self._free)))
        self._refit_on = lru_cache(maxsize=2)(lambda *places: self._refit(loss, np.array(places, int)))

    @cached_property
    def predictors(self) -> Ints:
        """The free columns, and those that predict y: at its centre, which is easiest, or at the loss."""
        centre = Loss(_CENTRE_LEVELS, np.ones(3), True) if self._loss.has_intercept else self._loss
        kept = self._proposed(centre, self._free, _SCREENING)
        if len(proposed := kept[~self._candidates.is_free[kept]]):
            regression, solved, densities = self._refit(centre, np.append(self._free, proposed))
            estimate = regression.estimate(solved.params, solved.scores, densities, _last(len(proposed)))
            errors = np.sqrt(covariance([estimate], self._rows).diagonal())
            kept = np.append(self._free, proposed[np.abs(estimate.params) > self._threshold * errors])
        return self._proposed(self._loss, kept, 1.0)

    def intercepts(self) -> Debiased:
        """Any column that a fit lacks biases them, so they get errors only if it can have every column."""
        every = np.flatnonzero(self._candidates.is_free | self._candidates.is_open)
        n_rows = self._rows.n * tail_factors(self._loss.levels).min()
        is_small = len(every) <= min(n_rows / _ROWS_FOR_A_COLUMN, _MOST_UNSELECTED)
        is_whole = is_small and len(every) == len(self._candidates.names) == len(self._independent(every))
        if self._loss.has_intercept and is_whole:
            return self._debiased(self._refit_on(*every), np.arange(self._loss.n_intercepts))
        params = self._refit_on(*self.predictors).solved.params
        return Debiased.withheld(params[: self._loss.n_intercepts], self._loss, self._rows)

    def intercept_shift(self, places: Ints, slopes: Floats) -> float:
        """What keeps the fit at the columns' means, once those columns have their debiased slopes."""
        selected = np.zeros(len(self._candidates.names))
        selected[self.predictors] = self._refit_on(*self.predictors).solved.params[self._loss.n_intercepts :]
        means = np.average(self._candidates.take(places), axis=0, weights=self._rows.weights)
        return float(np.nansum(means * (selected[places] - slopes)))

    def coefficients(self, targets: Ints, *, kin: Ints | None = None) -> Debiased:
        """The targets' estimate, with the other columns as nuisance.

        Args:
            kin: Columns that are no nuisance either, such as the rest of the targets' curve.
        """
        return self._debiased(self._refit_on(*self._nuisance(targets, kin), *targets), _last(len(targets)))

    def _debiased(self, refit: _Refit, places: Ints) -> Debiased:
        regression, solved, densities = refit
        support = Support.of(regression).take(places)
        estimate = regression.estimate(solved.params, solved.scores, densities, places)
        measured = _spaced(np.arange(len(places)), _MOST_MEASURED)
        errors = np.sqrt(covariance([estimate], self._rows).diagonal())
        counts = Reference.of([support], self._rows, len(solved.params)).of_coefficients
        ratio = measured_errors(
            regression, solved, densities, places[measured], errors[measured], counts[measured]
        )
        estimate = estimate.scaled(regression.score_ratio(solved.scores), ratio)
        return Debiased(
            estimate, support, moves_in_steps(regression, support, solved.residuals), len(solved.params)
        )

    def score_step(self, targets: Ints, kin: Ints) -> Estimate:
        """A Newton step on the targets from a fit without them, as a score test takes it."""
        nuisance = self._nuisance(targets, kin)
        smaller, solved, densities = self._refit_on(*nuisance)
        regression = Regression(self._candidates.take(np.append(nuisance, targets)), self._rows, self._loss)
        params = np.append(solved.params, np.zeros(len(targets)))
        estimate = regression.estimate(params, solved.scores, densities, _last(len(targets)))
        step = np.einsum("knp,kn->p", estimate.influence, solved.scores * self._rows.weights)
        return estimate._replace(params=step).scaled(smaller.score_ratio(solved.scores), 1.0)

    def _nuisance(self, targets: Ints, kin: Ints | None) -> Ints:
        excluded = targets if kin is None else np.union1d(targets, kin)
        controls = self.predictors[~np.isin(self.predictors, excluded)]
        votes = [
            self._forward.predictors(int(j), excluded, self._most) for j in _spaced(targets, _MOST_VOTING)
        ]
        ranks = np.concatenate([np.arange(len(found)) for found in votes])
        found = self._candidates.completed(
            np.append(controls, np.concatenate(votes)[np.argsort(ranks, kind="stable")])
        )
        others = pd.unique(found[~np.isin(found, np.append(controls, excluded))])[: self._most]
        nuisance = np.append(controls, others)
        if len(targets) == 1 and kin is None:
            room = self._most - len(others)
            nuisance = np.append(
                nuisance, self._forward.confounders(int(targets[0]), excluded, nuisance, room)
            )
        nuisance = self._independent(nuisance)
        columns = np.append(nuisance, targets)
        refuse_collinear(self._candidates.take(columns), self._names(columns), self._loss.has_intercept)
        return nuisance

    def _refit(self, loss: Loss, places: Ints) -> _Refit:
        regression = Regression(self._candidates.take(places), self._rows, loss)
        solved = regression.solve()
        return _Refit(regression, solved, location_scale(regression, solved.residuals))

    def _proposed(self, loss: Loss, kept: Ints, share: float) -> Ints:
        """Those kept, and what a lasso adds to them at that share of the pivotal lambda."""
        found = quantile_lasso(self._candidates, self._rows, loss, kept, share * self._threshold)
        return self._independent(np.append(kept, found[: self._most]))

    @cached_property
    def _forward(self) -> ForwardSelection:
        """Weighted by each row's density, which is what makes the score orthogonal."""
        _, solved, densities = self._refit_on(*self.predictors)
        weights = self._rows.weights * (self._loss.shares @ densities)
        noise = solved.residuals.mean(axis=0)
        noise = np.clip(noise, *np.quantile(noise, [_WINSORIZED, 1 - _WINSORIZED]))
        return ForwardSelection(self._candidates, self._rows, weights, noise, self._loss.has_intercept)

    def _independent(self, places: Ints) -> Ints:
        return places[independent(self._candidates.take(places), self._loss.has_intercept)]

    def _names(self, places: Ints) -> list[Hashable]:
        return [self._candidates.names[place] for place in places]


def _last(count: int) -> Ints:
    return np.arange(-count, 0)


def _spaced(places: Ints, most: int) -> Ints:
    return places[:: -(-len(places) // most)]
