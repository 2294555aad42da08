"""Estimates of a few coefficients that selection among the others does not bias.

This is the orthogonal score of Belloni, Chernozhukov and Kato (JASA, 2019). One lasso finds the columns that
predict y, and another those that predict the column of interest. The fit on the first set then takes one
Newton step on both. A column that both lassos miss is weakly tied to either, so the bias is a product of two
small terms.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pandas as pd

from qsocp import recipes
from qsocp.errors import SolverError
from qsocp.estimators.matrices import Design
from qsocp.inference.collinearity import independent, refuse_collinear
from qsocp.inference.densities import location_scale
from qsocp.inference.regression import Estimate, Loss, Observations, Regression, covariance
from qsocp.model.atoms import l1, l2
from qsocp.model.checks import Bools, Floats, Ints, Matrix
from qsocp.model.expression import Variable
from qsocp.model.linear import dense, scale_rows
from qsocp.problem import Problem
from qsocp.selection.scores import score_deviation
from qsocp.solvers.solution import Solution

_CENTRE_LEVELS = np.array([0.25, 0.5, 0.75])
_SCREENING = 0.5  # of the threshold: the lasso that proposes columns for a refit to judge
_MOST_SELECTED = 0.25  # of the rows, for each of the two sets
_DENSE = 0.3  # the share of a curve's components that must be selected, up to the last that counts
_SPARE, _SPARE_SHARE = 4, 0.25  # components beyond that one, and as a share of those before
_GAP = 1e-4  # of the lassos, of which only the supports are used


@dataclass(frozen=True)
class Candidates:
    """All the columns, of which the free ones are in every fit.

    Attributes:
        runs: The places of each curve's components, leading ones first.
    """

    matrix: Matrix
    is_free: Bools
    names: Sequence[Hashable]
    runs: Sequence[Ints] = ()

    def take(self, places: Ints) -> Floats:
        return dense(self.matrix[:, places])

    def completed(self, places: Ints) -> Ints:
        """With the leading components of each curve among them: a slope has many too weak to find."""
        return np.concatenate(
            [places, *(leading(run, places) for run in self.runs if np.isin(run, places).any())]
        )


def leading(run: Ints, selected: Ints) -> Ints:
    """The start of a run, to somewhat beyond its selected part. A lone late member is likely chance."""
    is_selected = np.isin(run, selected)
    is_early = np.cumsum(is_selected) >= _DENSE * np.arange(len(run))
    last = np.flatnonzero(is_selected & is_early).max(initial=-1) + 1
    return run[: int((1 + _SPARE_SHARE) * last) + _SPARE]


class DoubleSelection:
    """Under one loss. Its lambdas follow from the design, whatever the user's fit had."""

    def __init__(self, candidates: Candidates, rows: Observations, loss: Loss):
        self._candidates, self._rows, self._loss = candidates, rows, loss
        self._free = np.flatnonzero(candidates.is_free)
        refuse_collinear(candidates.take(self._free), self._names(self._free), loss.has_intercept)
        # The largest of that many standard normal scores stays below this.
        self._threshold = np.sqrt(2 * np.log(max(len(candidates.is_free) - len(self._free), 10)))
        self._most = int(_MOST_SELECTED * len(rows.y))
        self._confounders = cache(self._find_confounders)

    @cached_property
    def predictors(self) -> Ints:
        """The free columns, and those that predict y: at its centre, which is easiest, or at the loss."""
        centre = Loss(_CENTRE_LEVELS, np.ones(3), True)
        kept = self._proposed(centre, self._free, _SCREENING)
        if len(kept) > len(self._free):
            estimate = self._estimate(centre, kept, kept)
            scores = np.abs(estimate.params) / np.sqrt(covariance([estimate], self._rows).diagonal())
            kept = kept[self._candidates.is_free[kept] | (scores[centre.n_intercepts :] > self._threshold)]
        return self._proposed(self._loss, kept, 1.0)

    def intercepts(self) -> Estimate:
        """Those of the fit on the predictors."""
        return self._estimate(self._loss, self.predictors, self.predictors).take(
            np.arange(self._loss.n_intercepts)
        )

    def coefficients(self, targets: Ints, *, kin: Ints | None = None, at_zero: bool = False) -> Estimate:
        """The targets' estimate, with the other columns as nuisance.

        Args:
            kin: Columns that are no nuisance either, such as the rest of the targets' curve.
            at_zero: Whether the step starts from a fit without the targets, as a score test does.
        """
        own = targets if kin is None else np.union1d(targets, kin)
        controls = self.predictors[~np.isin(self.predictors, own)]
        votes = [self._confounders(int(target), tuple(own)) for target in targets]
        ranks = np.concatenate([np.arange(len(found)) for found in votes])
        found = self._candidates.completed(
            np.append(controls, np.concatenate(votes)[np.argsort(ranks, kind="stable")])
        )
        others = pd.unique(found[~np.isin(found, np.append(controls, own))])[: self._most]
        nuisance = self._independent(np.append(controls, others))
        columns = np.append(nuisance, targets)
        refuse_collinear(self._candidates.take(columns), self._names(columns), self._loss.has_intercept)
        estimate = self._estimate(self._loss, controls if at_zero else np.append(controls, targets), columns)
        return estimate.take(np.arange(-len(targets), 0))

    def _estimate(self, loss: Loss, fitted: Ints, columns: Ints) -> Estimate:
        """Fit on some of the columns, and take a Newton step on all of them."""
        first = Regression(self._candidates.take(fitted), self._rows, loss)
        solved, params = first.solve(), np.zeros(loss.n_intercepts + len(columns))
        places = loss.n_intercepts + np.flatnonzero(np.isin(columns, fitted))
        params[np.append(np.arange(loss.n_intercepts), places)] = solved.params
        second = Regression(self._candidates.take(columns), self._rows, loss)
        estimate = second.estimate(params, solved.scores, location_scale(first, solved.residuals))
        # As in least squares, each column that is fitted hides one row's worth of the noise.
        growth = np.sqrt(self._rows.n / max(self._rows.n - len(params), 1))
        stepped = params + estimate.terms.sum(axis=0)
        return Estimate(stepped, loss.levels, growth * estimate.influence, growth * estimate.terms)

    def _proposed(self, loss: Loss, kept: Ints, share: float) -> Ints:
        """Those kept, and what a lasso adds to them at that share of the pivotal lambda."""
        matrix, rows = self._candidates.matrix, self._rows
        deviation = score_deviation(loss.levels, loss.shares)
        spreads = self._spreads(rows.squares)
        weights = np.where(spreads > 0, share * self._threshold * deviation * spreads, np.inf)
        weights[kept] = 0.0
        problem = recipes.regression(
            matrix,
            rows.y,
            quantile=loss.levels,
            penalty=lambda theta: l1(theta, weights=weights),
            sample_weight=rows.weights,
            quantile_weights=loss.shares,
            fit_intercept=loss.has_intercept,
        )
        sizes = np.abs(_solved(problem)[problem.coef]) * spreads
        sizes[kept] = 0.0
        return self._independent(np.append(kept, _by_size(sizes)[: self._most]))

    @cached_property
    def _projection(self) -> tuple[Floats, Matrix, Floats, Floats]:
        """The roots of weight times density; all columns times those, with their norms; the free columns."""
        regression = Regression(self._candidates.take(self.predictors), self._rows, self._loss)
        weights = self._rows.weights * (
            self._loss.shares @ location_scale(regression, regression.solve().residuals)
        )
        roots = np.sqrt(weights / weights.mean())
        return (
            roots,
            scale_rows(self._candidates.matrix, roots),
            self._spreads(roots**2),
            self._candidates.take(self._free),
        )

    def _find_confounders(self, target: int, excluded: tuple[int, ...]) -> Ints:
        """The columns that predict the target, strongest first, by a weighted square-root lasso."""
        roots, matrix, norms, free = self._projection
        fixed = free[:, ~np.isin(self._free, excluded)]
        fixed = np.column_stack([np.ones((len(roots), int(self._loss.has_intercept))), fixed])
        span = np.linalg.qr(roots[:, None] * fixed).Q
        column = dense(matrix[:, [target]])[:, 0]
        column = column - span @ (column @ span)
        is_open = ~self._candidates.is_free & (norms > 0)
        is_open[list(excluded)] = False
        strength, members = self._threshold / np.sqrt(self._rows.n), np.zeros(len(norms), bool)
        residuals, sizes = column, np.zeros(len(norms))
        # Most columns are nowhere near entering, so the program holds only those that have come close.
        while (size := np.linalg.norm(residuals)) > _GAP * np.linalg.norm(column):
            shares = np.abs(residuals @ matrix) * is_open / np.where(is_open, norms * size * strength, 1)
            if not (shares[~members] > 1).any():
                break
            members |= shares > 0.75
            others = dense(matrix[:, np.flatnonzero(members)]) / norms[members]
            others, gamma = others - span @ (span.T @ others), Variable(int(members.sum()))
            unit = column / np.linalg.norm(column)
            sizes[members] = _solved(Problem(l2(unit - others @ gamma) + strength * l1(gamma)))[gamma]
            residuals = column - np.linalg.norm(column) * others @ sizes[members]
        return _by_size(np.abs(sizes))

    def _spreads(self, weights: Floats) -> Floats:
        """Each column's weighted norm, about its mean if there is an intercept."""
        means, variances = Design(self._candidates.matrix, np.empty((len(weights), 0))).moments(weights)
        return np.sqrt(weights.sum() * (variances + (not self._loss.has_intercept) * means**2))

    def _independent(self, places: Ints) -> Ints:
        return places[independent(self._candidates.take(places), self._loss.has_intercept)]

    def _names(self, places: Ints) -> list[Hashable]:
        return [self._candidates.names[place] for place in places]


def _by_size(sizes: Floats) -> Ints:
    return np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]


def _solved(problem: Problem) -> Solution:
    if (solution := problem.solve(tol=_GAP)).status != "optimal":
        raise SolverError(f"a lasso that the debiased estimates need ended as {solution.status!r}")
    return solution
