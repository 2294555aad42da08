"""How far a point is from optimal, and the status that this earns."""

from dataclasses import dataclass

import numpy as np

from qsocp.certify.duality import DualPoint
from qsocp.certify.rounding import EPSILON, IN_ARGUMENTS, argument_rounding, cost_of_rounding, toward_zero
from qsocp.model.bounds import Bound
from qsocp.model.checks import Floats
from qsocp.model.constraints import Constraint
from qsocp.model.formulation import Formulation
from qsocp.model.outliers import outlier_threshold
from qsocp.model.parameter import Values
from qsocp.model.term import Term

CONSTRAINT_SHARE = 0.1  # of the tolerance


@dataclass(frozen=True, eq=False)
class Certificate:
    """A point and duals in the user's units, with what they prove.

    Attributes:
        gap: The duality gap beyond rounding, relative to the objective.
        violation: The largest violation of a constraint.
        relative_violation: The largest, relative to the sizes of the constraint's own terms.
    """

    values: Values
    duals: Values
    objective: float
    lower_bound: float
    gap: float
    violation: float
    relative_violation: float
    evidence: str

    @property
    def error(self) -> float:
        """What is held to the tolerance."""
        error = max(self.gap, self.relative_violation / CONSTRAINT_SHARE)
        return np.inf if np.isnan(self.gap + self.relative_violation) else error

    def status(self, tol: float, stop: str) -> str:
        """ "optimal" if it is proved; otherwise why the solver stopped. The paper's rule never earns more."""
        if self.error <= tol and stop != "paper_rule":
            return "optimal"
        return "inaccurate" if stop in ("converged", "stalled") else stop


def certify(values: Values, dual: DualPoint) -> Certificate:
    """The objective, the violations and the gap of a point, against those duals or against a bound of 0."""
    model = dual.model
    point = _Point(model, values)
    bound, gap = (0.0, point.gap_above_zero()) if model.is_nonnegative else (-np.inf, np.inf)
    if dual.is_stationary:
        dual_bound, dual_gap = point.against(dual)
        bound, gap = max(bound, dual_bound), min(gap, dual_gap)
    return Certificate(
        values,
        dual.duals,
        point.objective,
        min(bound, point.objective) if gap < np.inf else bound,
        gap,
        *violations(model, values),
        "residuals" if dual.estimated or model.costs else "duality_gap",
    )


def violations(model: Formulation, values: Values) -> tuple[float, float]:
    """The largest violation of a constraint, and the largest relative to |A||x| + |b| in its own row."""
    absolute, relative = [0.0], [0.0]
    for constraint in model.constraints:
        amounts, sizes = (
            _excess(constraint, values) if isinstance(constraint, Bound) else _breach(constraint, values)
        )
        absolute.append(amounts.max())
        relative.append(np.max(amounts / np.where(sizes > 0, sizes, 1.0)))
    return float(np.max(absolute)), float(np.max(relative))


def _breach(constraint: Constraint, values: Values) -> tuple[Floats, Floats]:
    amounts = constraint.violations(constraint.evaluate(values))
    if not amounts.any():
        return amounts, amounts
    return amounts, constraint.term_sizes(constraint.magnitudes(values) + np.abs(constraint.constant_part()))


def _excess(bound: Bound, values: Values) -> tuple[Floats, Floats]:
    """By how much the atoms exceed their bound, beyond rounding; and the sizes of their values and of it.

    What outliers cost is taken off both sizes, or it would widen the tolerance for all the other rows.
    """
    excess, size, outlying = -bound.evaluate(values), bound.magnitudes(values), 0.0
    for multiplier, atom in bound.weighted_atoms:
        argument = _Argument(atom, values)
        value, kept = (multiplier * float(atom.value(z)) for z in (argument.settled, argument.pulled_in))
        excess = excess + multiplier * argument.least_value(atom)
        size, outlying = size + abs(kept), outlying + (value - kept)
    excess = np.maximum(excess - IN_ARGUMENTS * abs(outlying), 0.0)
    return excess, size + np.abs(bound.constant_part() - outlying)


def objective_rounding(model: Formulation, values: Values) -> float:
    """What residuals of typical rounding error would cost. An objective below this is an exact fit."""
    multipliers = model.stated_multipliers()
    return sum(
        multipliers[atom.key] * cost_of_rounding(atom, argument_rounding(atom, values))
        for atom in model.atoms
    )


class _Argument:
    """A term's argument at a point, in three versions.

    Attributes:
        computed: As it comes out.
        settled: With each entry moved toward zero by its own rounding error.
        pulled_in: Settled, and with outlying residuals pulled in.
    """

    def __init__(self, term: Term, values: Values):
        self.computed, self.rounding = term.evaluate(values), argument_rounding(term, values)
        self.constant = term.constant_part()
        self.settled = self.pulled_in = toward_zero(self.computed, self.rounding)
        threshold = outlier_threshold(term, self.settled)
        self.has_outliers = bool(np.abs(self.settled).max() > threshold)
        if self.has_outliers:
            self.pulled_in = np.clip(self.settled, -threshold, threshold)

    def least_value(self, atom: Term) -> float:
        """With rounding forgiven once: in each entry, or else in their total."""
        in_total = float(atom.value(self.computed)) - cost_of_rounding(atom, self.rounding)
        return min(float(atom.value(self.settled)), in_total)


class _Point:
    def __init__(self, model: Formulation, values: Values):
        self.model, self.multipliers = model, model.stated_multipliers()
        self.arguments = {id(term): _Argument(term, values) for term in model.terms}
        self.arguments |= {
            id(atom): _Argument(atom, values) for atom in model.atoms if atom.key in model.costs
        }
        self.objective = self._objective("computed")

    def _z(self, term: Term, version: str) -> Floats:
        return getattr(self.arguments[id(term)], version)

    def _value(self, atom: Term, z: Floats) -> float:
        return self.multipliers[atom.key] * float(atom.value(z))

    def _objective(self, version: str) -> float:
        return sum(self._value(atom, self._z(atom, version)) for atom in self.model.atoms)

    def gap_above_zero(self) -> float:
        """0 for an exact fit."""
        least = sum(self.multipliers[a.key] * self.arguments[id(a)].least_value(a) for a in self.model.atoms)
        return _relative(least, self.objective)

    def against(self, dual: DualPoint) -> tuple[float, float]:
        """The bound, and the gap: the larger of the model's and that of the model with outliers pulled in.

        Stationarity holds only to rounding, so the Lagrangian is taken at x and at 0, and the lower counts.
        """
        at_point = at_zero = rounding = constants = 0.0
        size = sum(abs(self._value(atom, self._z(atom, "computed"))) for atom in self.model.atoms)
        conjugates = [dual.conjugate(term, self._z(term, "settled"), size) for term in self.model.terms]
        for term, conjugate in zip(self.model.terms, conjugates, strict=True):
            u, argument = dual.duals[term.key], self.arguments[id(term)]
            at_point += float(u @ argument.computed) - conjugate
            at_zero += float(u @ argument.constant) - conjugate
            constants += float(np.abs(u) @ np.abs(argument.constant))
            rounding += float(dual.sizes[term.key] @ argument.rounding)
        drift = max(abs(at_point - at_zero) - rounding, 0.0) + self._conic_forms_error(rounding)
        gap = _relative(self._slack(dual, conjugates, "settled") + drift, self.objective)
        if any(argument.has_outliers for argument in self.arguments.values()):
            slack = self._slack(dual, conjugates, "pulled_in")
            gap = max(gap, _relative(slack, self._objective("pulled_in")))
        return min(at_point, at_zero - EPSILON * constants), gap

    def _slack(self, dual: DualPoint, conjugates: list[float], version: str) -> float:
        """The sum of g(z) + g*(u) - u'z over the terms, none of which is negative, less its own rounding.

        A constraint is taken at its nearest feasible z, and adds what its multiplier says the rest is worth.
        """
        total = 0.0
        for term, conjugate in zip(self.model.terms, conjugates, strict=True):
            u, z = dual.duals[term.key], self._z(term, version)
            if term.is_constraint:
                nearest = term.prox(z, 1.0)
                value, z = float(np.abs(u) @ np.abs(z - nearest)), nearest
            else:
                value = dual.multipliers[term.key] * float(term.value(z))
            noise = IN_ARGUMENTS * (abs(value) + float(np.abs(u) @ np.abs(z)))
            total += max(value + conjugate - float(u @ z) - noise, 0.0)
        return total

    def _conic_forms_error(self, rounding: float) -> float:
        """By how much atoms differ from the conic forms that stood for them."""
        total = 0.0
        for atom in self.model.atoms:
            if cost := self.model.costs.get(atom.key):
                stated, solved = (float(term.value(self._z(term, "settled"))) for term in (atom, cost))
                total += max(self.multipliers[atom.key] * abs(stated - solved) - rounding, 0.0)
        return total


def _relative(difference: float, objective: float) -> float:
    if difference <= 0:
        return 0.0
    return difference / abs(objective) if objective else np.inf
