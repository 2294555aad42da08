"""Standard errors, tests and bands for a fitted estimator."""

from qsocp.inference.methods import infer

__all__ = ["infer"]
