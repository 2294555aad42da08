"""The penalty "learned": a composite quantile fit under a ridge whose weights come from the data.

    minimize  sum_k rho_k(y - a_k - U g - X theta) + lambda c sum_j theta_j^2 / v_j

The variances v are those of `qsocp.prior`. A quantile whose slopes clearly differ from the centre's gets a
loss of its own as well, with a departure `delta` under a ridge of the same kind.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qsocp import recipes
from qsocp.estimators.design import CurveLayout
from qsocp.estimators.matrices import Coefficients, Design, Rows, compact, rows_key
from qsocp.estimators.model import Model
from qsocp.estimators.unpacking import CalibratedUnpacker, multiple_of
from qsocp.functional.bases import roughness_levels
from qsocp.model.atoms import check_loss, ridge
from qsocp.model.checks import Floats, Ints
from qsocp.model.constraints import Constraint
from qsocp.model.differences import diff
from qsocp.model.expression import Expression, Variable, concatenate
from qsocp.model.objective import Objective
from qsocp.model.parameter import Formula, Parameter
from qsocp.prior.clusters import DistinctRows
from qsocp.prior.learning import Centre, Departure, Predictors, Prior, learn_centre, learn_departure
from qsocp.prior.smoothness import Bands
from qsocp.problem import Problem
from qsocp.selection.criteria import Predict
from qsocp.selection.scores import score_deviation
from qsocp.solvers.solution import Solution
from qsocp.solvers.threads import one_blas_thread

CENTRE_LEVELS = (0.1, 0.3, 0.5, 0.7, 0.9)


@dataclass(frozen=True)
class Priors:
    """What one set of rows says of the slopes. `departures` is keyed by the place of a quantile."""

    rows: DistinctRows
    centre: Centre
    departures: Mapping[int, Departure]

    def optimism(self, prior: Prior, multiple: float) -> Floats:
        return prior.optimism(multiple, self.rows.clusters)[self.rows.places]


def learn_priors(model: Model, rows: Rows, clusters: Ints | None) -> Priors:
    model, own = model.on(rows), compact(rows)
    design = model.design[own].with_dense_covariates()
    y, layout = model.y[own], model.structure.layout
    distinct = DistinctRows.of(
        _all_columns(design), y, model.row_weights[own], None if clusters is None else clusters[own]
    )
    design, y = design[distinct.firsts], y[distinct.firsts]
    assert isinstance(layout, CurveLayout)
    levels = np.concatenate([roughness_levels(basis) for basis in layout.bases.values()])
    ones, count = np.ones((len(design), 1)), design.covariates.shape[1]
    free = np.hstack([ones, design.covariates])
    data = Predictors(
        design.penalized, Bands(layout.groups, levels), free, distinct.weights, distinct.clusters
    )
    with one_blas_thread():
        centre = learn_centre(data, y)
        if model.config.is_composite:
            return Priors(distinct, centre, {})
        if count:  # a scalar's departure is shrunk like a curve's: the centre already has it free
            data = replace(data, X=_all_columns(design), bands=data.bands.plus(count), free=ones)
        found = [learn_departure(data, centre, tau) for tau in model.response.quantiles]
    return Priors(distinct, centre, {place: departure for place, departure in enumerate(found) if departure})


@dataclass(frozen=True)
class LearnedModel:
    """A model with the priors of each set of rows that it will be fitted to, the whole training set first."""

    model: Model
    priors: Mapping[Hashable, Priors]

    def fit(self, rows: Rows, share: float = 1.0) -> "LearnedFit":
        return LearnedFit(self.model.on(rows), rows, self.priors[rows_key(rows)], share)

    def build(self, rows: Ints, lam: Parameter, ratio: float | None = None) -> tuple[Problem, Predict]:
        """As `tune` takes it. It lowers a fold's lambda with its rows, which their own prior has done too."""
        weights, is_fold = self.model.row_weights, rows_key(rows) != next(iter(self.priors))
        fit = self.fit(rows, float(weights[rows].sum() / weights.sum()) if is_fold else 1.0)
        return fit.problem(lam), fit.predict


class LearnedFit:
    """The model on one set of rows. A lambda of `share` gives the penalty its own strength."""

    def __init__(self, model: Model, rows: Rows, priors: Priors, share: float):
        self._model, self._priors, self._share, own = model, priors, share, compact(rows)
        self._design = model.design[own].with_dense_covariates()
        self._y, self._weights = model.y[own], model.row_weights[own]
        self._quantiles = model.response.quantiles

    def problem(self, lam: Parameter) -> Problem:
        config, design, centre = self._model.config, self._design, self._priors.centre
        levels, shares = np.array(CENTRE_LEVELS), np.ones(len(CENTRE_LEVELS))
        if config.is_composite:
            levels, shares = config.quantiles, config.quantile_weights
        strength = lam * (self._priors.rows.weights.mean() / self._share)
        precisions = _precisions(centre.prior.variances, score_deviation(levels, shares) / (2 * centre.scale))
        problem = recipes.regression(
            design.penalized,
            self._y,
            quantile=levels,
            penalty=lambda theta: strength * ridge(theta, weights=precisions),
            covariates=design.covariates if design.covariates.size else None,
            sample_weight=None if (self._weights == 1).all() else self._weights,
            quantile_weights=shares,
        )
        if not self._priors.departures:
            return problem
        terms, constraints = self._own_quantiles(problem, strength)
        return Problem(sum(terms, problem.objective), constraints)

    def _own_quantiles(
        self, centre: recipes.RegressionProblem, strength: Formula
    ) -> tuple[list[Objective], list[Constraint]]:
        """The loss of each quantile that departs, and its ridge. To be kept in order, all need a loss."""
        departures, points = self._priors.departures, self._model.non_crossing
        places = list(departures) if points is False else np.argsort(self._quantiles).tolist()
        intercepts = {place: Variable(name=f"alpha_{place}") for place in places}
        deltas = {
            place: Variable(own.prior.variances.size, name=f"delta_{place}")
            for place, own in departures.items()
        }

        def fitted(design: Design, place: int) -> Expression:
            total = intercepts[place] + design.penalized @ centre.coef
            if centre.covariate_coef is not None:
                total = total + design.covariates @ centre.covariate_coef
            return total + _all_columns(design) @ deltas[place] if place in deltas else total

        shares, terms = self._model.config.quantile_weights, []
        for place in places:
            residuals = self._y - fitted(self._design, place)
            terms.append(shares[place] * check_loss(residuals, self._quantiles[place], weights=self._weights))
        for place, own in departures.items():
            precisions = _precisions(own.prior.variances, shares[place] / (2 * own.sparsity))
            terms.append(strength * ridge(deltas[place], weights=precisions))
        if points is False:
            return terms, []
        where = self._design if points is True else points
        stacked = concatenate([fitted(where, place) for place in places]).reshape(len(places), -1)
        return terms, [diff(stacked, axis=0) >= 0]

    def predict(self, solution: Solution, rows: Ints) -> Floats:
        return self.unpacker([solution])(solution).predict(self._model.design)[rows]

    def size(self, solution: Solution) -> float:
        """The degrees of freedom of the working model."""
        priors = [self._priors.centre.prior, *(own.prior for own in self._priors.departures.values())]
        centre, *others = (prior.at(multiple_of(solution)).freedom.sum() for prior in priors)
        return float(centre + sum(others) / self._quantiles.size)

    def unpacker(self, solutions: Sequence[Solution]) -> CalibratedUnpacker:
        config, multiples = self._model.config, np.array([multiple_of(own) for own in solutions])
        plain = CalibratedUnpacker(
            quantile_shape=config.quantiles.shape,
            joint=config.joint,
            has_covariates=self._design.covariates.size > 0,
            departures=list(self._priors.departures),
            multiples=multiples,
            intercepts=np.zeros((len(solutions), self._quantiles.size)),
        )
        for row, solution in zip(plain.intercepts, solutions, strict=True):
            row[:] = self._intercepts(plain(solution), solution)
        return plain

    def _intercepts(self, slopes: Coefficients, solution: Solution) -> Floats:
        """Each quantile of the residuals that the rows would have if they were held out."""
        residuals = self._y[:, None] - slopes.predict(self._design).reshape(len(self._y), -1)
        multiple, departures = multiple_of(solution) / self._share, self._priors.departures
        residuals += self._priors.optimism(self._priors.centre.prior, multiple)[:, None]
        for place, departure in departures.items():
            residuals[:, place] += self._priors.optimism(departure.prior, multiple)
        pairs = zip(residuals.T, self._quantiles, strict=True)
        intercepts = np.array([_covering_quantile(own, tau, self._weights) for own, tau in pairs])
        if departures and self._model.non_crossing is not False:
            order = np.argsort(self._quantiles)
            solved = np.array([solution[f"alpha_{place}"] for place in order])
            intercepts[order] = solved + np.sort(intercepts[order] - solved)  # rising shifts keep the order
        return intercepts


def _covering_quantile(values: Floats, level: float, weights: Floats) -> float:
    """The value that a new one falls below with that chance: the k-th of n stands at k / (n + 1)."""
    order = np.argsort(values)
    shares = weights[order] / weights.mean()
    ranks = np.cumsum(shares) - (shares - 1) / 2
    return float(np.interp(level * (len(values) + 1), ranks, values[order]))


def _all_columns(design: Design) -> Floats:
    return np.hstack([design.penalized, design.covariates])


def _precisions(variances: Floats, factor: float) -> Floats:
    """`factor / v`, which is inf, and holds the coefficient at zero, where v is 0."""
    return np.divide(factor, variances, out=np.full(variances.size, np.inf), where=variances > 0)
