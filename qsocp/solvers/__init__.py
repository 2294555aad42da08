"""The solvers, behind one interface, and the certificate that checks them all."""

from qsocp.solvers.base import Result, Settings, Solver
from qsocp.solvers.conic import ConicResult, ConicSolver

__all__ = ["ConicResult", "ConicSolver", "Result", "Settings", "Solver"]
