"""What the certificate puts down to floating point, and nothing else is forgiven."""

import numpy as np

from qsocp.model.checks import Floats
from qsocp.model.outliers import middle
from qsocp.model.parameter import Values
from qsocp.model.term import Term

EPSILON = float(np.finfo(float).eps)
IN_ARGUMENTS = 4 * EPSILON  # an entry of A x + b is known to this share of |A||x| + |b|
IN_SUMS = 32 * EPSILON  # a sum that should be zero may be this share of the sizes of its terms
_MOST_CANCELLATION = 1e3  # how far |A||x| may exceed the response and still earn forgiveness


def argument_rounding(term: Term, values: Values) -> Floats:
    """How far each entry of the argument may be from what was computed.

    Huge values that cancel are the solver's doing and not the data's, so they earn no more than modest ones.
    """
    sizes = term.magnitudes(values)
    constants = np.abs(term.constant_part())
    np.minimum(sizes, _MOST_CANCELLATION * constants.max() or np.inf, out=sizes)
    sizes += constants
    sizes *= IN_ARGUMENTS
    return sizes


def cost_of_rounding(atom: Term, rounding: Floats) -> float:
    """What rows of that size cost. None counts for more than the median, so outliers cannot raise it."""
    if 2 * np.count_nonzero(rounding) <= rounding.size:  # the median is 0, as under most penalties
        return 0.0
    step = np.minimum(rounding, middle(rounding))
    at_zero = atom.value(0 * step)
    return max(abs(float(atom.value(sign * step) - at_zero)) for sign in (1, -1))


def toward_zero(z: Floats, amounts: Floats) -> Floats:
    left = np.abs(z)
    left -= amounts
    return np.copysign(np.maximum(left, 0, out=left), z, out=left)
