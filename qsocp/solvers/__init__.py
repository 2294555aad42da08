"""The solvers, behind one interface."""

from qsocp.solvers.base import Result, Settings, Solver
from qsocp.solvers.conic import ConicResult, ConicSolver

__all__ = ["ConicResult", "ConicSolver", "Result", "Settings", "Solver"]
