"""Proofs that a model has no optimum."""

import numpy as np

from qsocp.certify.duality import DualPoint
from qsocp.certify.optimality import CONSTRAINT_SHARE, violations
from qsocp.certify.rounding import IN_SUMS, toward_zero
from qsocp.model.constraints import Constraint
from qsocp.model.formulation import Formulation
from qsocp.model.objective import Atom
from qsocp.model.parameter import Values

_MARGIN = 16  # by which a proof must clear what rounding could explain


def proves_infeasible(constraints: Formulation, ray: Values) -> bool:
    """Farkas: with no objective every feasible point costs 0, so a bound above 0 leaves none.

    Args:
        constraints: The model's constraints, with no objective.
        ray: A multiplier for each.
    """
    dual = DualPoint(constraints, ray)
    bound = rounding = 0.0
    for term in constraints.terms:
        u, constants = dual.duals[term.key], term.constant_part()
        bound += float(u @ constants) - dual.conjugate(term, constants, 0.0)
        rounding += IN_SUMS * float(np.abs(u) @ np.abs(constants))
    return dual.is_stationary and bound > _MARGIN * rounding


def proves_unbounded(model: Formulation, start: Values, direction: Values, tol: float) -> bool:
    """Whether `start` is feasible, stays so along `direction`, and the objective falls that way for ever."""
    if not violations(model, start)[1] <= CONSTRAINT_SHARE * tol:  # NaN proves nothing
        return False
    multipliers, slope, rounding = model.multipliers(), 0.0, 0.0
    for term in model.terms:
        noise = IN_SUMS * term.magnitudes(direction)
        image = toward_zero(term.linear_part(direction), noise)
        if isinstance(term, Constraint):
            if not np.all(term.violations(image) <= 2 * term.term_sizes(noise)):
                return False
        elif isinstance(term, Atom) and multipliers[term.key]:
            slope += multipliers[term.key] * term.slope_at_infinity(image)
            if term.degree == 1:
                rounding += multipliers[term.key] * (abs(term.value(noise)) + abs(term.value(-noise)))
    return slope < -_MARGIN * rounding
