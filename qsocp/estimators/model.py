"""An estimator's model in the language, on any subset of its rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from qsocp import recipes
from qsocp.estimators.design import Coefficients, Design
from qsocp.estimators.options import PENALTIES, Strength
from qsocp.model.atoms import group_l2, l1, ridge
from qsocp.model.checks import Floats, Ints
from qsocp.model.constraints import group_norms
from qsocp.selection.reweighting import adaptive_weights, mcp, scad
from qsocp.selection.scores import Response

CONCAVE: dict[str | None, Callable[..., Any]] = {"scad": scad, "mcp": mcp}


@dataclass(frozen=True)
class Weights:
    """The penalty's weights: one for each entry of theta, and one for each group."""

    entries: Floats
    groups: Floats

    def times(self, entries: Floats, groups: Floats) -> "Weights":
        """What is free stays free, and what is held at zero stays held."""

        def product(own: Floats, factors: Floats) -> Floats:
            return own * np.where((own == 0) | np.isinf(own), 1.0, factors)

        return Weights(product(self.entries, entries), product(self.groups, groups))


@dataclass(frozen=True)
class Unpacker:
    """Reads a solution in scaled columns back into the units of the design."""

    scales: Floats
    quantile_shape: tuple[int, ...]
    joint: bool
    has_intercept: bool
    has_covariates: bool

    def __call__(self, solution: Any) -> Coefficients:
        shape = self.quantile_shape if self.joint else ()
        intercept = np.array(solution["alpha"]) if self.has_intercept else np.zeros(self.quantile_shape)
        gamma = (
            np.array(solution["gamma"]).reshape(*shape, -1) if self.has_covariates else np.empty((*shape, 0))
        )
        theta = np.reshape(solution["theta"], (*shape, -1)) / self.scales
        return Coefficients(intercept.reshape(self.quantile_shape), theta, gamma)


@dataclass(frozen=True)
class Pilot:
    """The first fit of an adaptive penalty: its strength, and its coefficients on all the training rows."""

    lambdas: tuple[float, float]
    rows: Ints
    theta: Floats


@dataclass(frozen=True)
class Model:
    """Everything that defines a fit but its rows and its lambdas.

    Scales and adaptive weights are learned from the rows being fitted, so no fold sees its held-out rows.
    """

    design: Design
    response: Response
    quantile_shape: tuple[int, ...]
    penalty: str
    groups: Ints  # of each entry of theta
    weights: Weights
    scale_classes: Ints | None  # columns of one class are scaled together, to a total variance of one
    fit_intercept: bool
    joint: bool
    non_crossing: bool | Design
    constraints: Callable[[Any], list] | None
    solve_options: dict[str, Any]
    reweight: str | None = None
    power: float | None = None
    concavity: float | None = None
    pilot: Pilot | None = None

    @property
    def n_slopes(self) -> int:
        """How many slopes each column has."""
        return self.response.quantiles.size if self.joint else 1

    def build(self, rows: Ints, lam: Any, ratio: float | None = None) -> tuple:
        """The model as `tune` takes it."""
        fit = Fit(self, rows)
        return fit.problem(Strength(lam, ratio).lambdas(self.penalty)), fit.predict

    def size(self, solution: Any) -> float:
        """The non-zero coefficients for each quantile, since the criteria average the loss over quantiles."""
        return np.count_nonzero(solution["theta"]) / self.n_slopes

    def unpacker(self, rows: Ints) -> Unpacker:
        scales = np.ones(self.design.penalized.shape[1])
        if self.scale_classes is not None:
            variances = self.design[rows].variances(self.response.weights[rows])
            totals = np.bincount(self.scale_classes, variances)[self.scale_classes]
            scales = np.sqrt(np.where(totals > 0, totals, 1))
        has_covariates = self.design.covariates.shape[1] > 0
        return Unpacker(scales, self.quantile_shape, self.joint, self.fit_intercept, has_covariates)


class Fit:
    """A model on one set of rows."""

    def __init__(self, model: Model, rows: Ints):
        self.model, self.rows = model, rows
        self.unpack = model.unpacker(rows)
        self.design = model.design[rows].divided_by(self.unpack.scales)
        self._predicted: tuple[Any, Floats] = (None, np.empty(0))

    def predict(self, solution: Any, rows: Ints) -> Floats:
        if self._predicted[0] is not solution:  # one product serves both training and held-out rows
            self._predicted = solution, self.unpack(solution).predict(self.model.design)
        return self._predicted[1][rows]

    def problem(self, lambdas: tuple[Any, Any]) -> Any:
        """The problem at these lambdas, which may be Parameters."""
        model = self.model
        weights = model.weights if model.pilot is None else self._adaptive_weights(model.pilot)
        problem = self._convex_problem(lambdas, weights)
        if model.reweight not in CONCAVE:
            return problem
        options = {} if model.concavity is None else {"concavity": model.concavity}
        return CONCAVE[model.reweight](problem, scale=self._unit_of_the_bend(), **options)

    def _unit_of_the_bend(self) -> float:
        """The response's spread over a group's mean variance, which frees SCAD and MCP from units."""
        variance = self.design.variances(self.model.response.weights[self.rows]).sum() / len(
            self.model.weights.groups
        )
        return self.model.response.spread(self.rows) / (variance or 1.0)

    def _convex_problem(self, lambdas: tuple[Any, Any], weights: Weights) -> Any:
        model, response = self.model, self.model.response
        scales = np.tile(self.unpack.scales, model.n_slopes)
        constrain = model.constraints
        options: dict[str, Any] = {
            "quantile": response.quantiles.reshape(model.quantile_shape),
            "penalty": partial(_penalty, model.penalty, lambdas, model.groups, weights),
            "constraints": None if constrain is None else lambda theta: constrain(theta / scales),
            "covariates": self.design.covariates if self.unpack.has_covariates else None,
            "sample_weight": response.weights[self.rows],
            "quantile_weights": response.quantile_weights if model.quantile_shape else None,
            "fit_intercept": model.fit_intercept,
        }
        if not model.joint:
            return recipes.regression(self.design.penalized, response.y[self.rows], **options)
        points: Any = model.non_crossing
        if isinstance(points, Design):
            points = points.divided_by(self.unpack.scales)
            points = (points.penalized, points.covariates) if self.unpack.has_covariates else points.penalized
        return recipes.joint_regression(
            self.design.penalized, response.y[self.rows], non_crossing=points, **options
        )

    def _adaptive_weights(self, pilot: Pilot) -> Weights:
        model, theta = self.model, pilot.theta
        if not np.array_equal(self.rows, pilot.rows):
            share = model.response.weights[self.rows].sum() / model.response.weights[pilot.rows].sum()
            problem = self._convex_problem(
                (share * pilot.lambdas[0], share * pilot.lambdas[1]), model.weights
            )
            theta = problem.solve(**model.solve_options)["theta"]
        norms = _relative(group_norms(theta, model.groups))
        if model.reweight == "adaptive":
            power = model.power or 1
            return model.weights.times(
                adaptive_weights(_relative(np.abs(theta)), power), adaptive_weights(norms, power)
            )
        # Weights below one would let the strongest groups overfit while lambda holds the weak ones down.
        by_group = np.maximum(adaptive_weights(norms, model.power or 3), 1)
        return model.weights.times(by_group[model.groups], by_group)


def _relative(sizes: Floats) -> Floats:
    """Sizes over the mean of those that are not zero, so that lambda keeps its units."""
    return sizes / (sizes[sizes > 0].mean() if sizes.any() else 1.0)


def _penalty(name: str, lambdas: tuple[Any, Any], groups: Ints, weights: Weights, theta: Any) -> Any:
    has_l1, second = PENALTIES[name]
    terms = [lambdas[0] * l1(theta, weights=weights.entries)] if has_l1 else []
    if second == "group":
        terms.append(lambdas[1] * group_l2(theta, groups, weights=dict(enumerate(weights.groups))))
    elif second == "ridge":
        terms.append(lambdas[1] * ridge(theta, weights=weights.entries))
    return sum(terms)
