"""The quantile of held-out residuals that becomes an intercept."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from qsocp.model.checks import Floats
from qsocp.selection.scores import weighted_quantile

_SMOOTHING, _REACH = 1.0, 6.0  # a kernel's width in median deviations, at n = 1; how far it reaches in widths


def smoothed_quantile(values: Floats, level: float, weights: Floats) -> float:
    """The quantile of the values plus a little normal noise, which is steadier than any one of them."""
    plain = float(weighted_quantile(values, level, weights))
    spread = weighted_quantile(np.abs(values - weighted_quantile(values, 0.5, weights)), 0.5, weights)
    if not (width := _SMOOTHING * spread * len(values) ** (-1 / 3)) > 0:
        return plain
    offsets = (values - plain) / width

    def excess(shift: float) -> float:
        return float(np.average(ndtr(shift - offsets), weights=weights)) - level

    if not excess(-_REACH) < 0 < excess(_REACH):  # a gap among the values, all of which is a quantile
        return plain
    return plain + width * brentq(excess, -_REACH, _REACH)
