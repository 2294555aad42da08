"""Whether floating point can tell a point's objective as finely as the tolerance asks."""

from qsocp.certify.rounding import EPSILON, cost_of_rounding
from qsocp.model.formulation import Formulation
from qsocp.model.parameter import Values


def cancellation(model: Formulation, values: Values) -> float:
    """The share of the objective that rounding the values to floats leaves uncertain.

    Above the tolerance, no solver can be sure to certify a point of this size. Data far from zero can demand
    such a point, and so can columns that are all but dependent.
    """
    multipliers = model.stated_multipliers()
    objective = 0.0
    uncertain = 0.0
    for atom in model.atoms:
        objective += multipliers[atom.key] * abs(float(atom.value(atom.evaluate(values))))
        uncertain += multipliers[atom.key] * cost_of_rounding(atom, EPSILON * atom.magnitudes(values))
    return uncertain / max(objective, uncertain) if uncertain else 0.0
