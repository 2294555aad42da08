"""Whether floating point can tell a point's objective as finely as the tolerance asks."""

import numpy as np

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
    blurred = _with_nested_rounding(model, values)
    for atom in model.atoms:
        value = float(atom.value(atom.evaluate(values)))
        objective += multipliers[atom.key] * abs(value)
        uncertain += multipliers[atom.key] * abs(float(atom.value(atom.evaluate(blurred))) - value)
        uncertain += multipliers[atom.key] * cost_of_rounding(atom, EPSILON * atom.magnitudes(values))
    return uncertain / max(objective, uncertain) if uncertain else 0.0


def _with_nested_rounding(model: Formulation, values: Values) -> Values:
    """With each nested value as its atom gives it, once the rows are moved outward by their rounding."""
    blurred = {key: entries.copy() for key, entries in values.items()}
    for nesting, key, entries in model.nested_places:
        z = nesting.atom.evaluate(blurred)
        moved = z + np.copysign(EPSILON * nesting.atom.magnitudes(values), z)
        blurred[key][entries] = nesting.part_values(nesting.atom, moved)
    return blurred
