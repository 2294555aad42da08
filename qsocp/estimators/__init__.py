"""scikit-learn estimators, built on the language."""

from qsocp.estimators.functional import FunctionalQuantileRegressor
from qsocp.estimators.penalized import PenalizedQuantileRegressor

__all__ = ["FunctionalQuantileRegressor", "PenalizedQuantileRegressor"]
