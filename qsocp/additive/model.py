"""The additive model in the language, and its solution.

    minimize  sum_k sum_i (w_i / s_i) rho_k(y_i - z_i'pilot_k - z_i'delta_k) + sum_k ridge(delta_k)

Each term's part of delta is one variable, with a column for each quantile, in rising order.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qsocp.additive.custom import Custom
from qsocp.additive.design import Block, Design
from qsocp.model.atoms import check_loss, ridge
from qsocp.model.checks import Floats, Ints, Matrix
from qsocp.model.constraints import Constraint
from qsocp.model.differences import diff
from qsocp.model.expression import Expression, Variable
from qsocp.model.objective import Convex
from qsocp.model.outliers import typical_size
from qsocp.prior.pilot import FREE, Departure, Pilot
from qsocp.problem import Problem
from qsocp.solvers.solution import Solution

_ROUNDING = 1e-8  # of the typical response
_TOUCHING = 1e-9  # of the range of the fit


class Part(NamedTuple):
    """One term in the model: its effect is `columns @ (pilot + variable)`."""

    columns: Matrix
    pilot: Floats
    variable: Variable
    penalties: list[Convex]
    constraints: list[Constraint]


class Model:
    """Without a pilot it is plain quantile regression."""

    def __init__(self, design: Design, quantiles: Floats, pilot: Pilot | None):
        self._design = design
        self._quantiles = quantiles
        self.departures = [] if pilot is None else [pilot.departure(level) for level in quantiles]
        self._y = design.y if pilot is None else pilot.response
        self._weights = design.weights if pilot is None else design.weights / pilot.scales
        self._parts = list(map(self._part, design.blocks, design.spans))

    def _part(self, block: Block, span: slice) -> Part:
        if isinstance(block.term, Custom):
            return self._custom_part(block, block.term, span)
        variable = Variable((block.size, self._quantiles.size), name=block.term.label)
        means, precisions = np.zeros((2, *variable.shape))
        for place, departure in enumerate(self.departures):
            means[:, place] = departure.mean[span]
            precisions[:, place] = departure.precisions[span]
        part = Part(
            block.working,
            means,
            variable,
            [ridge(variable, weights=precisions)] if precisions.any() else [],
            [],
        )
        if (rows := block.term.shape_rows()) is not None:
            part.constraints.append((rows @ block.coordinates.directions) @ (means + variable) >= 0)
        return part

    def _custom_part(self, block: Block, term: Custom, span: slice) -> Part:
        """The user's atoms and constraints act on the coefficients themselves, so they can fuse or vanish."""
        variable = Variable((block.columns.shape[1], self._quantiles.size), name=term.label)
        part = Part(block.columns, np.zeros(variable.shape), variable, [], [])
        is_penalized = block.coordinates.groups != FREE
        for place, departure in enumerate(self.departures):
            part.constraints.extend(term.constraints(variable[:, place]))
            if is_penalized.any():
                part.penalties.append(
                    self._multiplier(term, block, departure, span) * term.penalty(variable[:, place])
                )
        if block.repeated.size and not part.constraints:  # what another term has too is left to that one
            pull = (block.columns @ block.repeated).T * self._design.weights @ block.columns
            part.constraints.append(pull / np.abs(pull).max(axis=1, keepdims=True) @ variable == 0)
        return part

    def _multiplier(self, term: Custom, block: Block, departure: Departure, span: slice) -> float:
        """The loss is the log likelihood times noise / sparsity, and the penalty must match it."""
        posterior, is_penalized = departure.posterior, block.coordinates.groups != FREE
        roots = block.coordinates.directions * np.sqrt(posterior.noise * posterior.variances[span])
        return term.multiplier(roots[:, is_penalized]) * posterior.noise / departure.sparsity

    def _departure(self, rows: Ints | None = None) -> Expression:
        first, *others = (
            (part.columns if rows is None else part.columns[rows]) @ part.variable
            for part in self._parts
            if part.variable.size
        )
        return sum(others, first)

    def solve(self, options: Mapping[str, Any], *, non_crossing: bool) -> tuple[Problem, Solution]:
        """Quantiles seldom cross, so rows are added to that constraint only once they do."""
        pilot, departure = (
            np.sum([part.columns @ part.pilot for part in self._parts], axis=0),
            self._departure(),
        )
        weights = None if (self._weights == 1).all() else self._weights[:, None]
        residuals = self._y[:, None] - pilot
        if self.departures:  # where there is no noise, the learner's rounding is not to be fitted
            residuals[np.abs(residuals) < _ROUNDING * typical_size(self._design.y)] = 0.0
        loss = check_loss(residuals - departure, self._quantiles, weights=weights)
        objective = sum((penalty for part in self._parts for penalty in part.penalties), loss)
        constraints = [constraint for part in self._parts for constraint in part.constraints]
        held = np.empty(0, int)
        while True:
            order = [diff(pilot[held] + self._departure(held), axis=1) >= 0] if held.size else []
            problem = Problem(objective, constraints + order)
            solution = problem.solve(**options)
            fitted = pilot + solution[departure]
            gaps = np.diff(fitted).min(axis=1, initial=np.inf)
            gaps[held] = np.inf
            n_crossing = np.count_nonzero(gaps < -_TOUCHING * np.ptp(fitted))
            if not (non_crossing and n_crossing):
                return problem, solution
            # The rows next in line would cross once these are held, so they are taken along.
            held = np.union1d(held, np.argsort(gaps)[: 2 * (n_crossing + held.size) + 100])

    def coefficients(self, solution: Solution) -> dict[str, Floats]:
        """Each term's own, with a column for each quantile."""
        found = {}
        for block, span, part in zip(self._design.blocks, self._design.spans, self._parts, strict=True):
            values = part.pilot + (solution[part.variable] if part.variable.size else 0)
            directions = block.coordinates.directions
            values = values if isinstance(block.term, Custom) else directions @ values
            found[block.term.label] = values + (directions @ self._design.level[span])[:, None]
        return found


def freedom_by_term(
    design: Design, pilot: Pilot | None, departures: Sequence[Departure]
) -> dict[str, Floats]:
    """Each term's degrees of freedom: in the location, in the scale, and in the departures on average."""
    by_coefficient = np.outer(design.is_free, [1.0, 0.0, 0.0])
    if pilot is not None:
        stages = [[pilot.location], [pilot.log_scale], [departure.posterior for departure in departures]]
        by_coefficient = np.transpose(
            [np.mean([fit.freedom + fit.model.is_free for fit in fits], axis=0) for fits in stages]
        )
    pairs = zip(design.blocks, design.spans, strict=True)
    return {block.term.label: by_coefficient[span].sum(axis=0) for block, span in pairs}
