"""A small modelling language for penalized quantile regression, with certified solvers."""

from importlib import import_module
from typing import Any

from qsocp.errors import ConvergenceWarning, InfeasibleError, ModelError, SolverError, UnboundedError

__version__ = "0.1.0"

# These need scikit-learn, pandas, networkx or matplotlib, so they load on first use.
_LAZY_NAMES = {
    "FunctionalData": "functional",
    "WaveletBasis": "functional",
    "FunctionalQuantileRegressor": "estimators",
    "PenalizedQuantileRegressor": "estimators",
    "stability_selection": "selection.stability",
    "tune": "selection.tuning",
    "load": "storage",
    "save": "storage",
}
_LAZY_MODULES = ("datasets", "plots")

__all__ = ["ConvergenceWarning", "InfeasibleError", "ModelError", "SolverError", "UnboundedError"]


def __getattr__(name: str) -> Any:
    if name in _LAZY_MODULES:
        return import_module(f"qsocp.{name}")
    if name in _LAZY_NAMES:
        return getattr(import_module(f"qsocp.{_LAZY_NAMES[name]}"), name)
    raise AttributeError(f"module 'qsocp' has no attribute {name!r}")
