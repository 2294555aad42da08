"""The penalty "learned": a composite quantile fit under a ridge whose weights come from the data.

    minimize  sum_k rho_k(y - a_k - U g - X theta) + lambda c sum_j theta_j^2 / v_j

The variances v are those of `qsocp.prior`. A quantile whose slopes clearly differ from the centre's gets a
loss of its own as well, with a departure `delta` under a ridge of the same kind.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qsocp import recipes
from qsocp.estimators.matrices import Coefficients, Design, Rows, compact, rows_key
from qsocp.estimators.model import Model
from qsocp.estimators.priors import Priors
from qsocp.estimators.unpacking import CalibratedUnpacker, multiple_of
from qsocp.model.atoms import check_loss, ridge
from qsocp.model.checks import Floats, Ints, Matrix
from qsocp.model.constraints import Constraint
from qsocp.model.differences import diff
from qsocp.model.expression import Expression, Variable, concatenate
from qsocp.model.objective import Objective
from qsocp.model.parameter import Formula, Parameter
from qsocp.problem import Problem
from qsocp.selection.criteria import Predict
from qsocp.selection.scores import score_deviation
from qsocp.solvers.solution import Solution

CENTRE_LEVELS = (0.1, 0.3, 0.5, 0.7, 0.9)


@dataclass(frozen=True)
class LearnedModel:
    """A model with the priors of each set of rows that it will be fitted to, the whole training set first."""

    model: Model
    priors: Mapping[Hashable, Priors]

    def fit(self, rows: Rows, share: float = 1.0) -> "LearnedFit":
        """The model on one of those sets."""
        priors = self.priors[rows_key(rows)]
        model = self.model.on(rows)
        if priors.design is not None:
            model = replace(model, design=priors.design)
        return LearnedFit(model, rows, priors, share)

    def build(self, rows: Ints, lam: Parameter, ratio: float | None = None) -> tuple[Problem, Predict]:
        """The model as `tune` takes it. There is no l1 term for `ratio` to weigh."""
        # `tune` lowers a fold's lambda with its share of the rows, which the fold's prior has done already.
        weights = self.model.row_weights
        is_fold = rows_key(rows) != next(iter(self.priors))
        fit = self.fit(rows, float(weights[rows].sum() / weights.sum()) if is_fold else 1.0)
        return fit.problem(lam), fit.predict


class LearnedFit:
    """The model on one set of rows. A lambda of `share` gives the penalty its own strength."""

    def __init__(self, model: Model, rows: Rows, priors: Priors, share: float):
        rows = compact(rows)
        self._model = model
        self._priors = priors
        self._share = share
        self._design = model.design[rows].with_dense_covariates()
        self._y = model.y[rows]
        self._weights = model.row_weights[rows]
        self._quantiles = model.response.quantiles

    def problem(self, lam: Parameter) -> Problem:
        """The composite fit of the centre, with a loss of its own for each quantile that departs."""
        config = self._model.config
        design = self._design
        centre = self._priors.centre
        levels = config.quantiles if config.is_composite else np.array(CENTRE_LEVELS)
        shares = config.quantile_weights if config.is_composite else np.ones(len(CENTRE_LEVELS))
        strength = lam * (self._priors.rows.weights.mean() / self._share)
        precisions = _precisions(centre.variances, score_deviation(levels, shares) / (2 * centre.scale))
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
        terms, constraints = self._departing_quantiles(problem, strength)
        return Problem(sum(terms, problem.objective), constraints)

    def _departing_quantiles(
        self, centre: recipes.RegressionProblem, strength: Formula
    ) -> tuple[list[Objective], list[Constraint]]:
        """The loss of each quantile that departs, and its ridge. To be kept in order, all need a loss."""
        departures = self._priors.departures
        points = self._model.non_crossing
        places = list(departures) if points is False else np.argsort(self._quantiles).tolist()
        intercepts = {place: Variable(name=f"alpha_{place}") for place in places}
        deltas = {
            place: Variable(departure.variances.size, name=f"delta_{place}")
            for place, departure in departures.items()
        }

        def fitted(design: Design, place: int) -> Expression:
            n_columns = design.penalized.shape[1]
            total = intercepts[place] + _product(design.penalized, centre.coef, self._priors.centre.variances)
            if place in deltas:
                total = total + _product(design.penalized, deltas[place], departures[place].variances)
            if centre.covariate_coef is not None:
                total = total + design.covariates @ centre.covariate_coef
                if place in deltas:
                    total = total + design.covariates @ deltas[place][n_columns:]
            return total

        shares = self._model.config.quantile_weights
        terms = []
        for place in places:
            residuals = self._y - fitted(self._design, place)
            terms.append(shares[place] * check_loss(residuals, self._quantiles[place], weights=self._weights))
        for place, departure in departures.items():
            precisions = _precisions(departure.variances, shares[place] / (2 * departure.scale))
            terms.append(strength * ridge(deltas[place], weights=precisions))
        if points is False:
            return terms, []
        where = self._design if points is True else points
        stacked = concatenate([fitted(where, place) for place in places]).reshape(len(places), -1)
        return terms, [diff(stacked, axis=0) >= 0]

    def predict(self, solution: Solution, rows: Ints) -> Floats:
        """The calibrated quantiles at any of the model's rows."""
        return self.unpacker([solution])(solution).predict(self._model.design)[rows]

    def size(self, solution: Solution) -> float:
        """The degrees of freedom of the working model."""
        ridges = [self._priors.centre, *self._priors.departures.values()]
        centre, *others = (part.working.at(multiple_of(solution)).freedom.sum() for part in ridges)
        return float(centre + sum(others) / self._quantiles.size)

    def unpacker(self, solutions: Sequence[Solution]) -> CalibratedUnpacker:
        """What reads these solutions' coefficients, with intercepts calibrated for each."""
        config = self._model.config
        plain = CalibratedUnpacker(
            quantile_shape=config.quantiles.shape,
            joint=config.joint,
            has_covariates=self._design.covariates.size > 0,
            departures=list(self._priors.departures),
            multiples=np.array([multiple_of(solution) for solution in solutions]),
            intercepts=np.zeros((len(solutions), self._quantiles.size)),
        )
        for row, solution in zip(plain.intercepts, solutions, strict=True):
            row[:] = self._intercepts(plain(solution), solution)
        return plain

    def _intercepts(self, slopes: Coefficients, solution: Solution) -> Floats:
        """Each quantile of the residuals that the rows would have if they were held out."""
        residuals = self._y[:, None] - slopes.predict(self._design).reshape(len(self._y), -1)
        multiple = multiple_of(solution) / self._share
        departures = self._priors.departures
        residuals += self._priors.optimism(self._priors.centre, multiple)[:, None]
        for place, departure in departures.items():
            residuals[:, place] += self._priors.optimism(departure, multiple)
        pairs = zip(residuals.T, self._quantiles, strict=True)
        intercepts = np.array([_covering_quantile(column, tau, self._weights) for column, tau in pairs])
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


def _product(X: Matrix, coefficients: Expression, variances: Floats) -> Expression:
    """X times the first coefficients. The solver copies each product, so it gets only the columns in use."""
    used = np.flatnonzero(variances[: X.shape[1]])
    if 0 < len(used) < X.shape[1] / 4:
        return X[:, used] @ coefficients[used]
    return X @ coefficients[: X.shape[1]]


def _precisions(variances: Floats, factor: float) -> Floats:
    """`factor / v`, which is inf, and holds the coefficient at zero, where v is 0."""
    return np.divide(factor, variances, out=np.full(variances.size, np.inf), where=variances > 0)
