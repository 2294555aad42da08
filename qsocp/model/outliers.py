"""Sizes that no outlier moves, and arguments with their outliers pulled in."""

import numpy as np

from qsocp.model.checks import Floats
from qsocp.model.parameter import Values
from qsocp.model.term import Term

OUTLYING = 100.0  # typical sizes


def middle(values: Floats) -> float:
    """The lower median; 0 if there are no values."""
    place = (values.size - 1) // 2
    return float(np.partition(values, place)[place]) if values.size else 0.0


def typical_size(values: Floats) -> float:
    """The median size of the entries that are not zero; 0 if there are none."""
    return middle(np.abs(values[values != 0]))


def outlier_threshold(term: Term, z: Floats) -> float:
    """The size beyond which a residual is an outlier; inf for a term without a response or linear tails.

    Out there the term is linear, so pulling such a response in changes the objective by a constant alone.
    """
    if term.is_constraint or term.linear_beyond == np.inf:
        return np.inf
    response = term.argument.constant()
    spread = typical_size(response - middle(response))
    return OUTLYING * max(spread, middle(np.abs(z)), term.linear_beyond) if spread else np.inf


def size_without_outliers(atom: Term, values: Values) -> float:
    z = atom.evaluate(values)
    limit = outlier_threshold(atom, z)
    return abs(float(atom.value(np.clip(z, -limit, limit))))


def change_in_value(atom: Term, before: Values, after: Values) -> float:
    """g at `after` less g at `before`, with no digits lost to outliers that stay on their side."""
    z, step = atom.evaluate(before), atom.linear_part({key: after[key] - before[key] for key in before})
    limit = outlier_threshold(atom, z) + np.abs(step)
    z = np.clip(z, -limit, limit)
    return float(atom.value(z + step) - atom.value(z))
