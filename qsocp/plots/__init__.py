"""Pictures of fits, paths and searches. Each function takes axes, or makes them, and returns them."""

from qsocp.plots.additive import centiles, terms
from qsocp.plots.curves import norms, slopes, wavelet_coefficients
from qsocp.plots.quantiles import calibration, coefficients
from qsocp.plots.searches import convergence, path, tuning

__all__ = [
    "calibration",
    "centiles",
    "coefficients",
    "convergence",
    "norms",
    "path",
    "slopes",
    "terms",
    "tuning",
    "wavelet_coefficients",
]
