"""Standard errors, tests and bands for a fitted estimator, and the bootstrap of a model written by hand."""

from qsocp.inference.methods import infer
from qsocp.inference.resampling import bootstrap

__all__ = ["bootstrap", "infer"]
