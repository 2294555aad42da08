"""Estimates of a few coefficients that selection among the others does not bias.

This is the orthogonal score of Belloni, Chernozhukov and Kato (JASA, 2019). One lasso finds the columns that
predict y, and another those that predict the column of interest. The fit on the first set then takes one
Newton step on both. A column that both lassos miss is weakly tied to either, so the bias is a product of two
small terms.
"""

from collections.abc import Hashable
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from qsocp.inference.candidates import Candidates
from qsocp.inference.collinearity import independent, refuse_collinear
from qsocp.inference.densities import location_scale
from qsocp.inference.lassos import SquareRootLasso, quantile_lasso
from qsocp.inference.regression import Estimate, Loss, Observations, Regression, Solved, covariance
from qsocp.model.checks import Floats, Ints

_CENTRE_LEVELS = np.array([0.25, 0.5, 0.75])
_SCREENING = 0.5  # of the threshold: the lasso that proposes columns for a refit to judge
_MOST_SELECTED = 0.25  # of the rows, for each of the two sets


class _Refit(NamedTuple):
    """A fit without a penalty to the columns at `places`, with each row's density at it."""

    loss: Loss
    places: Ints
    solved: Solved
    densities: Floats


class DoubleSelection:
    """Under one loss. Its lambdas follow from the design, whatever the user's fit had."""

    def __init__(self, candidates: Candidates, rows: Observations, loss: Loss):
        self._candidates, self._rows, self._loss = candidates, rows, loss
        self._free = np.flatnonzero(candidates.is_free)
        refuse_collinear(candidates.take(self._free), self._names(self._free), loss.has_intercept)
        # The largest of that many standard normal scores stays below this.
        self._threshold = np.sqrt(2 * np.log(max(len(candidates.is_free) - len(self._free), 10)))
        self._most = int(_MOST_SELECTED * len(rows.y))
        self._refit_on = lru_cache(maxsize=2)(lambda *places: self._refit(loss, np.array(places, int)))

    @cached_property
    def predictors(self) -> Ints:
        """The free columns, and those that predict y: at its centre, which is easiest, or at the loss."""
        centre = Loss(_CENTRE_LEVELS, np.ones(3), True) if self._loss.has_intercept else self._loss
        kept = self._proposed(centre, self._free, _SCREENING)
        if len(kept) > len(self._free):
            estimate = self._estimate(self._refit(centre, kept), kept)
            scores = np.abs(estimate.params) / np.sqrt(covariance([estimate], self._rows).diagonal())
            kept = kept[self._candidates.is_free[kept] | (scores[centre.n_intercepts :] > self._threshold)]
        return self._proposed(self._loss, kept, 1.0)

    def intercepts(self) -> Estimate:
        """Those of the fit on the predictors."""
        estimate = self._estimate(self._refit_on(*self.predictors), self.predictors)
        return estimate.take(np.arange(self._loss.n_intercepts))

    def coefficients(self, targets: Ints, *, kin: Ints | None = None, at_zero: bool = False) -> Estimate:
        """The targets' estimate, with the other columns as nuisance.

        Args:
            kin: Columns that are no nuisance either, such as the rest of the targets' curve.
            at_zero: Whether the step starts from a fit without the targets, as a score test does.
        """
        own = targets if kin is None else np.union1d(targets, kin)
        controls = self.predictors[~np.isin(self.predictors, own)]
        votes = [self._second_lasso.support(int(target), tuple(own)) for target in targets]
        ranks = np.concatenate([np.arange(len(found)) for found in votes])
        found = self._candidates.completed(
            np.append(controls, np.concatenate(votes)[np.argsort(ranks, kind="stable")])
        )
        others = pd.unique(found[~np.isin(found, np.append(controls, own))])[: self._most]
        nuisance = self._independent(np.append(controls, others))
        columns = np.append(nuisance, targets)
        refuse_collinear(self._candidates.take(columns), self._names(columns), self._loss.has_intercept)
        refit = self._refit_on(*controls) if at_zero else self._refit_on(*controls, *targets)
        return self._estimate(refit, columns).take(np.arange(-len(targets), 0))

    def _refit(self, loss: Loss, places: Ints) -> _Refit:
        regression = Regression(self._candidates.take(places), self._rows, loss)
        solved = regression.solve()
        return _Refit(loss, places, solved, location_scale(regression, solved.residuals))

    def _estimate(self, refit: _Refit, columns: Ints) -> Estimate:
        """From a fit on some of the columns, take a Newton step on all of them."""
        loss, params = refit.loss, np.zeros(refit.loss.n_intercepts + len(columns))
        places = loss.n_intercepts + np.flatnonzero(np.isin(columns, refit.places))
        params[np.append(np.arange(loss.n_intercepts), places)] = refit.solved.params
        regression = Regression(self._candidates.take(columns), self._rows, loss)
        estimate = regression.estimate(params, refit.solved.scores, refit.densities)
        # As in least squares, each column that is fitted hides one row's worth of the noise.
        growth = np.sqrt(self._rows.n / max(self._rows.n - len(params), 1))
        stepped = params + estimate.terms.sum(axis=0)
        return Estimate(stepped, loss.levels, growth * estimate.influence, growth * estimate.terms)

    def _proposed(self, loss: Loss, kept: Ints, share: float) -> Ints:
        """Those kept, and what a lasso adds to them at that share of the pivotal lambda."""
        found = quantile_lasso(self._candidates, self._rows, loss, kept, share * self._threshold)
        return self._independent(np.append(kept, found[: self._most]))

    @cached_property
    def _second_lasso(self) -> SquareRootLasso:
        """Weighted by each row's density, which is what makes the score orthogonal."""
        rows, loss = self._rows, self._loss
        weights = rows.weights * (loss.shares @ self._refit_on(*self.predictors).densities)
        return SquareRootLasso(
            self._candidates, weights, loss.has_intercept, self._threshold / np.sqrt(rows.n)
        )

    def _independent(self, places: Ints) -> Ints:
        return places[independent(self._candidates.take(places), self._loss.has_intercept)]

    def _names(self, places: Ints) -> list[Hashable]:
        return [self._candidates.names[place] for place in places]
