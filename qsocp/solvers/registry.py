"""Solvers by name, and the way that registered ones reach worker processes."""

import pickle
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from qsocp.errors import SolverError
from qsocp.solvers.admm.paper import PaperADMM
from qsocp.solvers.admm.solver import ADMM
from qsocp.solvers.back_ends.solver import CvxpyBackEnd
from qsocp.solvers.base import Solver
from qsocp.solvers.ipm.solver import InteriorPoint

BUILT_IN: dict[str, Solver] = {
    **dict.fromkeys(("ipm", "ipm-penalty"), InteriorPoint()),
    "admm": ADMM(),
    "admm-paper": PaperADMM(),
    **{name: CvxpyBackEnd(name) for name in ("clarabel", "scs", "mosek")},
}
_registered: dict[str, Solver] = {}
# What the running task's caller had registered. It lasts for one task, since workers are reused and shared.
_carried: ContextVar[dict[str, "Solver | _Parcel"]] = ContextVar("carried")

_USE_THREADS = "run under joblib.parallel_config(backend='threading')"


def register_solver(name: str, solver: Solver) -> None:
    """Make `problem.solve(solver=name)` and `verify` use a solver of your own. It is checked like any.

    Args:
        name: Any name but a built-in one. Registering it again replaces the solver.
        solver: An instance of a subclass of `qsocp.solvers.ConicSolver` or `qsocp.solvers.Solver`.
    """
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance of qsocp.solvers.Solver, got {solver!r}")
    if name.lower() in (*BUILT_IN, "auto"):
        raise ValueError(f"{name!r} is the name of a built-in solver")
    _registered[name.lower()] = solver
    _carried.get({}).pop(name.lower(), None)


def find_solver(name: str) -> Solver:
    if not isinstance(name, str):
        raise SolverError(f"solver must be a name such as 'clarabel', got {name!r}; see register_solver")
    known = BUILT_IN | _registered | _carried.get({})
    if name.lower() in known:
        found = known[name.lower()]
        return found.solver if isinstance(found, _Parcel) else found
    import cvxpy

    if name.upper() not in cvxpy.installed_solvers():
        choices = ", ".join(dict.fromkeys(["auto", *known, *map(str.lower, cvxpy.installed_solvers())]))
        raise SolverError(
            f"there is no solver {name!r}, or it is not installed. Choose from: {choices}. "
            "A registered solver does not reach processes that scikit-learn or your own code starts: "
            f"give n_jobs to qsocp instead, or {_USE_THREADS}"
        )
    return CvxpyBackEnd(name)


class RegisteredSolvers:
    """The solvers registered now, to be sent along with tasks. Threads get the very same objects."""

    def __init__(self) -> None:
        self._solvers = _registered | _carried.get({})

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        token = _carried.set(dict(self._solvers))
        try:
            return function(*arguments)
        finally:
            _carried.reset(token)

    @cached_property
    def _parcels(self) -> dict[str, "_Parcel"]:
        return {name: _pack(name, solver) for name, solver in self._solvers.items()}

    def __getstate__(self) -> dict[str, Any]:
        return {"_solvers": self._parcels}


@dataclass(frozen=True)
class _Parcel:
    """A solver pickled on its own, so that one that cannot travel fails only the task that uses it."""

    name: str
    class_name: str
    content: bytes | None
    failure: str = ""

    @cached_property
    def solver(self) -> Solver:
        failure = self.failure
        if self.content is not None:
            try:
                return pickle.loads(self.content)
            except Exception as error:
                failure = repr(error)
        local = _registered.get(self.name)
        if local is not None and type(local).__qualname__ == self.class_name:
            return local  # the worker registered it too, on importing its module
        raise SolverError(
            f"the registered solver {self.name!r} could not be sent to a worker process ({failure}). "
            f"Make it picklable, use n_jobs=1, or {_USE_THREADS}"
        )


def _pack(name: str, solver: Solver | _Parcel) -> _Parcel:
    import cloudpickle  # unlike pickle, it can send a class from a script or a notebook

    if isinstance(solver, _Parcel):
        return solver
    try:
        return _Parcel(name, type(solver).__qualname__, cloudpickle.dumps(solver))
    except Exception as error:
        return _Parcel(name, type(solver).__qualname__, None, repr(error))
