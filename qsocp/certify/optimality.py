"""How far a point is from optimal, and the status that this earns."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qsocp.certify.duality import DualPoint
from qsocp.certify.point import Point
from qsocp.certify.rounding import (
    EPSILON,
    IN_ARGUMENTS,
    IN_SUMS,
    MOST_CANCELLATION,
    cost_of_rounding,
    toward_zero,
)
from qsocp.model.checks import Floats
from qsocp.model.formulation import Formulation
from qsocp.model.parameter import Values
from qsocp.model.term import Term


@dataclass(frozen=True, eq=False)
class Certificate:
    """A point and duals in the user's units, with what they prove.

    Attributes:
        gap: How far the objective may be from the optimum, on either side, relative to the objective.
        relative_violation: The largest violation of a constraint, relative to the sizes of its own terms.
        violation: The largest in the user's units, which the check on the written terms fills in.
    """

    values: Values
    duals: Values
    objective: float
    lower_bound: float
    gap: float
    relative_violation: float
    evidence: str
    tol: float
    violation: float = np.nan

    @property
    def is_feasible(self) -> bool:
        return self.relative_violation <= IN_SUMS

    @property
    def error(self) -> float:
        """What is held to the tolerance. A violation beyond rounding is above any."""
        if np.isnan(self.gap + self.relative_violation):
            return np.inf
        if not self.is_feasible:
            return max(self.gap, 2 * self.tol + self.relative_violation)
        return self.gap

    def unless_refuted_by(self, objective: float) -> "Certificate":
        """Without its bound, if a feasible point costs clearly less. Dependent columns can do that."""
        is_refuted = self.lower_bound - objective > self.tol * abs(objective)
        return replace(self, lower_bound=-np.inf, gap=np.inf) if is_refuted else self

    def status(self, stop: str) -> str:
        """ "optimal" if it is proved; otherwise why the solver stopped. The paper's rule never earns more."""
        if self.error <= self.tol and stop != "paper_rule":
            return "optimal"
        return "inaccurate" if stop in ("converged", "stalled") else stop


class Proof(NamedTuple):
    """A bound on the optimum, and the relative gap that goes with it."""

    bound: float = -np.inf
    gap: float = np.inf


def certify(point: Point, dual: DualPoint, tol: float) -> Certificate:
    """The objective, the violations and the gap of a point, against those duals or the objective's floor."""
    bound, gap = _against_duals(point, dual, tol) if dual.is_stationary else Proof()
    if not gap <= tol and not _rules_out_the_floor(bound, point, dual):
        floor = against_floor(point)
        bound = max(floor.bound, bound)
        gap = min(floor.gap, gap)
    bound = max(point.origin.floor, bound)
    return Certificate(
        point.values,
        dual.duals,
        point.objective,
        min(bound, point.objective) if gap < np.inf else bound,
        gap,
        point.relative_violation,
        "residuals" if dual.estimated or point.model.rests_on_conic_forms else "duality_gap",
        tol,
    )


def against_floor(point: Point) -> Proof:
    """No gap is small beside an objective of 0, so an exact fit is forgiven the rounding in its rows."""
    if (floor := point.origin.floor) == -np.inf:
        return Proof()
    return Proof(floor, 0.0 if point.is_exact_fit else relative(point.objective - floor, point.objective))


def _rules_out_the_floor(bound: float, point: Point, dual: DualPoint) -> bool:
    """Whether the bound is above it by more than the data's rounding. Then no point is an exact fit."""
    data = sum(float(dual.sizes[t.key] @ point.origin.constants(t).data) for t in point.model.terms)
    return bound > point.origin.floor + MOST_CANCELLATION * IN_SUMS * data > -np.inf


def _against_duals(point: Point, dual: DualPoint, tol: float) -> Proof:
    """The optimum lies between the Lagrangian and the objective at the precise point, which is feasible.

    The gap is the width of a range that holds those and the objective that is returned, or else the sum of
    the slacks. Stationarity holds only to rounding, so the Lagrangian is taken at its least within
    the step's reach.
    """
    size = sum(abs(m * float(atom.value(z.precise))) for m, atom, z in point.atoms)
    at_point = at_origin = constants = cancelled = 0.0
    slacks = [0.0]
    pulled_in_slacks = [0.0]
    for term in point.model.terms:
        u = dual.duals[term.key]
        z = point.argument(term)
        multiplier = dual.multipliers[term.key]
        conjugate = dual.conjugate(term, z.precise, size)
        at_point += float(u @ z.precise) - conjugate
        at_origin += float(u @ z.constants.at_origin) - conjugate
        cancelled += abs(float(u @ z.constants.at_origin))
        constants += float(np.abs(u) @ np.abs(z.constants.at_origin))
        settled = toward_zero(z.precise, z.rounding) if term.is_constraint else z.precise
        slacks.append(slack(term, multiplier, settled, u, conjugate))
        pulled_in = z.pulled_in(settled)
        pulled_in_slacks.append(
            slacks[-1] if pulled_in is settled else slack(term, multiplier, pulled_in, u, conjugate)
        )
    if min(slacks) < -tol * size:  # no true conjugate allows it, so these duals prove nothing
        return Proof()

    precise = sum(m * float(atom.value(z.precise)) for m, atom, z in point.atoms)
    judged = sum(m * float(atom.value(z.judged)) for m, atom, z in point.atoms)
    least = at_point - dual.drift(point.step)
    width = np.max([np.ptp([least, at_point, at_origin, precise, judged]), np.abs(slacks).sum()])
    gap = relative(width, point.objective)
    if any(z.outlier_threshold < np.inf for _, _, z in point.atoms):
        precise = sum(m * float(atom.value(z.pulled_in(z.precise))) for m, atom, z in point.atoms)
        judged = sum(m * float(atom.value(z.pulled_in(z.judged))) for m, atom, z in point.atoms)
        gap = max(gap, relative(np.abs(pulled_in_slacks).sum() + abs(judged - precise), precise))
    if gap > tol and point.origin.floor < 0:  # an optimum of 0 is forgiven as an exact fit is
        rounding = _worth_of_rounding(point, dual)
        rounding = min(rounding, tol * (size + cancelled))  # or huge duals could buy any allowance
        rounding += sum(m * cost_of_rounding(atom, z.rounding) for m, atom, z in point.atoms)
        gap = 0.0 if abs(precise) <= rounding and width <= rounding else gap
    return Proof(min(least, at_origin - EPSILON * constants), gap)


def _worth_of_rounding(point: Point, dual: DualPoint) -> float:
    """In the rows of the stated terms, at their duals. The constants of a conic form earn nothing."""
    model = point.model
    duals = model.merger.split_duals(dual.duals)
    total = 0.0
    for term in [*model.atoms, *model.constraints]:
        u = duals[term.key]
        total += float(term.dual_sizes(u) @ point.argument(term).rounding)
        for multiplier, atom, _ in model.bounded.get(term.key, []):
            total += u.max() * multiplier * cost_of_rounding(atom, point.argument(atom).rounding)
    return total


def slack(term: Term, multiplier: float, z: Floats, u: Floats, conjugate: float) -> float:
    """g(z) + g*(u) - u'z, beyond its own rounding. By the Fenchel-Young inequality it is not negative.

    A constraint is taken at its nearest feasible z, and adds what its multiplier says the rest is worth.
    """
    if term.is_constraint:
        nearest = term.prox(z, 1.0)
        value = float(np.abs(u) @ np.abs(z - nearest))
        z = nearest
    else:
        value = multiplier * float(term.value(z))
    total = value + conjugate - float(u @ z)
    noise = IN_ARGUMENTS * (abs(value) + float(np.abs(u) @ np.abs(z)))
    return total - min(max(total, -noise), noise)


def relative(difference: float, objective: float) -> float:
    if difference <= 0:
        return 0.0
    return float(difference / abs(objective)) if objective and difference < np.inf else np.inf


def objective_rounding(model: Formulation, values: Values) -> float:
    """What residuals of typical rounding error would cost. An objective below this is an exact fit."""
    return sum(m * cost_of_rounding(atom, z.rounding) for m, atom, z in Point.at(model, values).atoms)
