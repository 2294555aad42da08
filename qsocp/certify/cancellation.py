"""Whether floating point can tell a point's objective as finely as the tolerance asks."""

import numpy as np

from qsocp.certify.rounding import IN_ARGUMENTS, argument_rounding, cost_of_rounding
from qsocp.model.formulation import Formulation
from qsocp.model.parameter import Values


def cancellation(model: Formulation, values: Values) -> float:
    """The share of the objective that is uncertain because |A||x| is far above the response.

    It is the cost of the rounding that the certificate does not forgive. Above the tolerance, it means that
    no solver can certify a point of this size, which columns that are all but dependent can demand.
    """
    multipliers, objective, uncertain = model.stated_multipliers(), 0.0, 0.0
    for atom in model.atoms:
        unforgiven = np.maximum(IN_ARGUMENTS * atom.magnitudes(values) - argument_rounding(atom, values), 0)
        objective += multipliers[atom.key] * abs(float(atom.value(atom.evaluate(values))))
        uncertain += multipliers[atom.key] * cost_of_rounding(atom, unforgiven)
    return uncertain / max(objective, uncertain) if uncertain else 0.0
