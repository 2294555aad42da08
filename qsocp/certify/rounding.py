"""What the certificate puts down to floating point, and nothing else is forgiven."""

import numpy as np

from qsocp.model.checks import Floats
from qsocp.model.outliers import middle
from qsocp.model.term import Term

EPSILON = float(np.finfo(float).eps)
IN_ARGUMENTS = 4 * EPSILON  # an entry of A x + b is known to this share of the sizes of its terms
IN_SUMS = 32 * EPSILON  # a sum that should be zero, or a constraint's miss, may be this share of them
MOST_CANCELLATION = 1e4  # how far sizes may exceed what is left of them, and still earn forgiveness


def cost_of_rounding(atom: Term, rounding: Floats) -> float:
    """What rows of that size cost. None counts for more than the median, so outliers cannot raise it."""
    if 2 * np.count_nonzero(rounding) <= rounding.size:  # the median is 0, as under most penalties
        return 0.0
    rounding = np.minimum(rounding, middle(rounding))
    at_zero = atom.value(0 * rounding)
    upward = atom.value(rounding)
    downward = atom.value(np.negative(rounding, out=rounding))
    return float(max(abs(upward - at_zero), abs(downward - at_zero)))


def toward_zero(z: Floats, amounts: Floats) -> Floats:
    left = np.abs(z)
    left -= amounts
    return np.copysign(np.maximum(left, 0, out=left), z, out=left)
