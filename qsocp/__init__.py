"""A small modelling language for penalized quantile regression, with certified solvers."""

from importlib import import_module
from typing import TYPE_CHECKING

from qsocp import old_modules, recipes, solvers  # noqa: F401
from qsocp.errors import ConvergenceWarning, InfeasibleError, ModelError, SolverError, UnboundedError
from qsocp.model import atoms as _atoms
from qsocp.model.atoms import *  # noqa: F403
from qsocp.model.constraints import Constraint, soc
from qsocp.model.differences import diff
from qsocp.model.expression import Expression, Variable, concatenate
from qsocp.model.objective import Atom
from qsocp.model.parameter import Parameter
from qsocp.problem import Problem
from qsocp.selection.lambda_max import lambda_max
from qsocp.selection.path import Path, path
from qsocp.solvers.registry import register_solver
from qsocp.solvers.solution import Solution
from qsocp.verify import verify

__version__ = "0.3.0"

if TYPE_CHECKING:
    from qsocp import datasets, plots, structure
    from qsocp.additive.custom import AdditiveTerm
    from qsocp.additive.estimator import AdditiveQuantileRegressor
    from qsocp.atom_check import check_atom
    from qsocp.estimators import FunctionalQuantileRegressor, PenalizedQuantileRegressor
    from qsocp.estimators.conformal import ConformalIntervals
    from qsocp.estimators.stability import stability_selection
    from qsocp.functional import Basis, FunctionalData, WaveletBasis
    from qsocp.functional.shape import shape_constraints
    from qsocp.inference import bootstrap, infer
    from qsocp.selection.reweighting import adaptive, mcp, scad
    from qsocp.selection.tuning import tune
    from qsocp.storage import load, save

# These need scikit-learn, pandas, networkx or matplotlib, so they load on first use.
_LAZY_NAMES = {
    "AdditiveQuantileRegressor": "additive.estimator",
    "AdditiveTerm": "additive.custom",
    "Basis": "functional",
    "FunctionalData": "functional",
    "WaveletBasis": "functional",
    "FunctionalQuantileRegressor": "estimators",
    "PenalizedQuantileRegressor": "estimators",
    "ConformalIntervals": "estimators.conformal",
    "bootstrap": "inference",
    "infer": "inference",
    "check_atom": "atom_check",
    "shape_constraints": "functional.shape",
    "adaptive": "selection.reweighting",
    "mcp": "selection.reweighting",
    "scad": "selection.reweighting",
    "stability_selection": "estimators.stability",
    "tune": "selection.tuning",
    "load": "storage",
    "save": "storage",
}
_LAZY_MODULES = ("datasets", "plots", "structure")

__all__ = [
    "AdditiveQuantileRegressor",
    "AdditiveTerm",
    "Atom",
    "Basis",
    "ConformalIntervals",
    "Constraint",
    "ConvergenceWarning",
    "Expression",
    "FunctionalData",
    "FunctionalQuantileRegressor",
    "InfeasibleError",
    "ModelError",
    "Parameter",
    "Path",
    "PenalizedQuantileRegressor",
    "Problem",
    "Solution",
    "SolverError",
    "UnboundedError",
    "Variable",
    "WaveletBasis",
    "adaptive",
    "bootstrap",
    "check_atom",
    "concatenate",
    "datasets",
    "diff",
    "infer",
    "lambda_max",
    "load",
    "mcp",
    "path",
    "plots",
    "recipes",
    "register_solver",
    "save",
    "scad",
    "shape_constraints",
    "soc",
    "solvers",
    "stability_selection",
    "structure",
    "tune",
    "verify",
]
__all__ += _atoms.__all__


def _load(name: str) -> object:
    if name in _LAZY_MODULES:
        return import_module(f"qsocp.{name}")
    if name in _LAZY_NAMES:
        return getattr(import_module(f"qsocp.{_LAZY_NAMES[name]}"), name)
    raise AttributeError(f"module 'qsocp' has no attribute {name!r}")


if not TYPE_CHECKING:  # a type checker that saw this would accept any name, however misspelt
    __getattr__ = _load


def __dir__() -> list[str]:
    return __all__
