"""Pictures of fits, paths and searches. Each function takes axes, or makes them, and returns them."""

from qsocp.plots.charts import centiles
from qsocp.plots.curves import norms, slopes, wavelet_coefficients
from qsocp.plots.effects import terms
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
