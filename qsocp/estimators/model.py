"""An estimator's model in the language, on any subset of its rows."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from qsocp import recipes
from qsocp.estimators.config import ModelConfig
from qsocp.estimators.design import Layout
from qsocp.estimators.matrices import Design, Rows, compact, rows_key
from qsocp.estimators.penalty import CONCAVE, Multipliers, Weights, along_path
from qsocp.estimators.unpacking import Unpacker
from qsocp.model.checks import Floats, Ints
from qsocp.model.constraints import Constraint
from qsocp.model.expression import Expression, Variable
from qsocp.model.parameter import Parameter
from qsocp.problem import Problem
from qsocp.selection.criteria import Predict
from qsocp.selection.reweighting import mcp, scad
from qsocp.selection.scores import Response
from qsocp.solvers.solution import Solution

Constrain = Callable[[Expression, Expression | None], list[Constraint]]


@dataclass(frozen=True)
class Structure:
    """What an estimator makes of its own options, once it has seen the predictors.

    Attributes:
        weights: The penalty's, for one slope.
        scale_classes: Columns of one class are scaled together, to a total variance of one.
        constrain: Takes theta and gamma in the units of the design, with a row for each slope.
        relearn: If the layout was learned from the rows, gives the structure that other rows would have.
    """

    layout: Layout
    weights: Weights
    scale_classes: Ints | None
    constrain: Constrain | None
    relearn: Callable[[Rows], "Structure"] | None = None


Encode = Callable[[Layout], tuple[Design, bool | Design]]  # all the rows, and where quantiles may not cross


@dataclass(frozen=True)
class Model:
    """Everything that defines a fit but its rows and its lambdas.

    Bases, scales and adaptive weights are learned from the rows being fitted, so no fold sees its held-out
    rows.
    """

    config: ModelConfig
    structure: Structure
    design: Design
    y: Floats
    row_weights: Floats
    non_crossing: bool | Design
    _adapted: Mapping[Hashable, Sequence[Weights]] = field(default_factory=dict)
    _relearned: Mapping[Hashable, Structure] = field(default_factory=dict)
    _encode: Encode | None = None

    @property
    def response(self) -> Response:
        quantiles = np.atleast_1d(self.config.quantiles)
        return Response(self.y, self.row_weights, quantiles, self.config.quantile_weights)

    def build(self, rows: Ints, lam: Parameter, ratio: float | None = None) -> tuple[Problem, Predict]:
        """The model as `tune` takes it."""
        fit = Fit(self, rows)
        return fit.problem([along_path(self.config.penalty, lam, ratio)]), fit.predict

    def with_folds(self, trains: Sequence[Rows], encode: Encode) -> "Model":
        """The model with the layout that each of these sets of rows learns, if a layout is learned."""
        if (relearn := self.structure.relearn) is None:
            return self
        return replace(self, _relearned={rows_key(rows): relearn(rows) for rows in trains}, _encode=encode)

    def on(self, rows: Rows) -> "Model":
        """The model in the layout of a fit to these rows."""
        if self._encode is None or (structure := self._relearned.get(rows_key(rows))) is None:
            return self
        design, points = self._encode(structure.layout)
        points = False if self.non_crossing is False else points
        return replace(self, structure=structure, design=design, non_crossing=points, _encode=None)

    def alone(self, quantile: float) -> "Model":
        """The model of one of the quantiles, without the others."""
        config = replace(
            self.config,
            quantiles=np.array(quantile),
            quantile_weights=np.ones(1),
            joint=False,
            own_penalties=False,
        )
        return replace(self, config=config, non_crossing=False)

    def weights(self, rows: Rows) -> Sequence[Weights]:
        """Those of each penalty, in a fit to these rows."""
        if self._adapted:
            return self._adapted[rows_key(rows)]
        count = self.config.n_penalties
        structure = self._relearned.get(rows_key(rows), self.structure)
        return [structure.weights.tiled(self.config.n_slopes // count)] * count

    def with_weights(self, rows: Sequence[Rows], weights: Sequence[Sequence[Weights]]) -> "Model":
        """The model with other weights for each of these sets of rows. It can be fitted to no others."""
        return replace(self, _adapted=dict(zip(map(rows_key, rows), weights, strict=True)))

    def unpacker(self, design: Design, row_weights: Floats) -> Unpacker:
        """The scales of the columns on these rows, and the way back from a solution in them."""
        config = self.config
        classes = self.structure.scale_classes
        scales = np.ones(design.penalized.shape[1])
        if classes is not None:
            totals = np.bincount(classes, design.moments(row_weights)[1])[classes]
            scales = np.sqrt(np.where(totals > 0, totals, 1))
        has_covariates = design.covariates.shape[1] > 0
        return Unpacker(scales, config.quantiles.shape, config.joint, config.fit_intercept, has_covariates)


class Fit:
    """A model on one set of rows."""

    def __init__(self, model: Model, rows: Rows):
        self.model = model = model.on(rows)
        self.rows = rows
        rows = compact(rows)
        design = model.design[rows]
        self._y = model.y[rows]
        self._row_weights = model.row_weights[rows]
        self.unpack = model.unpacker(design, self._row_weights)
        self._design = design.divided_by(self.unpack.scales)

    def predict(self, solution: Solution, rows: Ints) -> Floats:
        # A product with every row costs less than a copy of some.
        return self.unpack(solution).predict(self.model.design)[rows]

    def problem(self, lambdas: Sequence[Multipliers]) -> Problem:
        """The problem with a pair of lambdas for each penalty. They may be Parameters."""
        config = self.model.config
        problem = self._convex_problem(lambdas)
        if config.reweight not in CONCAVE:
            return problem
        bend = scad if config.reweight == "scad" else mcp
        scale = self._unit_of_the_bend()
        if config.concavity is None:
            return bend(problem, scale=scale)
        return bend(problem, scale=scale, concavity=config.concavity)

    def _unit_of_the_bend(self) -> float:
        """The response's spread over a group's mean variance, which frees SCAD and MCP from units."""
        model = self.model
        variance = self._design.moments(self._row_weights)[1].sum() / len(model.structure.weights.by_group)
        # The knot is divided by the weight of all the losses, and a quantile's own penalty faces only one.
        n_losses = model.config.quantile_weights.sum() if model.config.own_penalties else 1.0
        return n_losses * model.response.spread(np.arange(len(model.y))[self.rows]) / (variance or 1.0)

    def _convex_problem(self, lambdas: Sequence[Multipliers]) -> Problem:
        config = self.model.config
        weights = self.model.weights(self.rows)

        def penalty(theta: Variable) -> object:
            parts = [theta] if len(weights) == 1 else list(theta.reshape(len(weights), -1))
            terms = []
            for part_weights, pair, part in zip(weights, lambdas, parts, strict=True):
                terms += part_weights.terms(config.penalty, pair, part)
            return sum(terms)

        regression = self._joint_regression if config.joint else recipes.regression
        problem = regression(
            self._design.penalized,
            self._y,
            quantile=config.quantiles,
            penalty=penalty,
            covariates=self._design.covariates if self.unpack.has_covariates else None,
            sample_weight=None if (self._row_weights == 1).all() else self._row_weights,
            quantile_weights=config.quantile_weights if config.quantiles.ndim else None,
            fit_intercept=config.fit_intercept,
        )
        if (constrain := self.model.structure.constrain) is None:
            return problem
        # Constraints are stated in the units of the design, and not in the scaled ones.
        theta = problem.coef.reshape(config.n_slopes, -1) / self.unpack.scales
        gamma = (
            None if problem.covariate_coef is None else problem.covariate_coef.reshape(config.n_slopes, -1)
        )
        return problem._subject_to(constrain(theta, gamma))

    @property
    def _joint_regression(self) -> Callable[..., recipes.RegressionProblem]:
        points = self.model.non_crossing
        if not isinstance(points, Design):
            return partial(recipes.joint_regression, non_crossing=points)
        scaled = points.divided_by(self.unpack.scales)
        covariates = scaled.covariates if self.unpack.has_covariates else None
        return partial(recipes.joint_regression, non_crossing=(scaled.penalized, covariates))
