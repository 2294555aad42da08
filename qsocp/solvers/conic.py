"""Solvers of the explicit cone program: the base class, and the back ends that cvxpy reaches."""

import warnings
from abc import abstractmethod
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse as sp

from qsocp.cone.program import ConeProgram
from qsocp.cone.to_cvxpy import read_cvxpy
from qsocp.errors import InfeasibleError, SolverError, UnboundedError
from qsocp.model.checks import Floats
from qsocp.solvers.base import Result, Settings, Solver, Stop
from qsocp.solvers.finish import finish
from qsocp.standard.design import Design
from qsocp.standard.form import StandardForm

_BYTES_PER_ENTRY = 400  # copies by the compiler, cvxpy and the back end, and the factor's fill


@dataclass(frozen=True, eq=False)
class ConicResult:
    """A back end's answer to `minimize c'x subject to b - A x in the cones`.

    Attributes:
        x: The primal vector.
        y: The dual vector: in the dual cones, with `c + A'y = 0`.
        iterations: The back end's count.
        stop: "converged", "stalled", "iteration_limit" or "time_limit".
    """

    x: Floats
    y: Floats
    iterations: int = 0
    stop: Stop = "converged"


class ConicSolver(Solver):
    """Subclass this, and pass an instance to `register_solver`, to add a solver of (c, A, b, cones)."""

    @abstractmethod
    def solve_cone(self, program: ConeProgram, settings: Settings) -> ConicResult:
        """Solve the program. Raise `InfeasibleError` or `UnboundedError` if it has no optimum."""

    def solve(self, form: StandardForm, settings: Settings) -> Result:
        program = checked_program(form, settings)
        return as_result(program, self.solve_cone(program, settings))


def checked_program(form: StandardForm, settings: Settings) -> ConeProgram:
    designs = [block.operator.matrix for block in form.blocks if isinstance(block.operator, Design)]
    entries = sum(m.nnz if sp.issparse(m) else m.size for m in designs) + 5 * sum(
        b.offset.size for b in form.blocks
    )
    settings.require_memory(_BYTES_PER_ENTRY * entries, "a conic back end")
    return ConeProgram(form)


def as_result(program: ConeProgram, answer: ConicResult) -> Result:
    x, y = np.asarray(answer.x, float), np.asarray(answer.y, float)
    if (y.shape, x.shape) != ((program.A.shape[0],), (program.A.shape[1],)):
        raise SolverError(
            f"A has shape {program.A.shape}, but y has shape {y.shape} and x has shape {x.shape}"
        )
    unknowns, duals, estimate = program.standard_point(x, y)
    return Result(unknowns, duals, answer.iterations, answer.stop, estimate=estimate)


@dataclass(frozen=True)
class Dialect:
    """What a back end calls its limits and tolerances, and the accuracies to ask for in turn."""

    max_iter: str | None = None
    time_limit: str | None = None
    tolerances: tuple[str, ...] = ()
    accuracies: tuple[float, ...] = (1.0,)  # as multiples of tol
    default_max_iter: int | None = None


_DIALECTS = {
    # Clarabel is asked for far more than tol, so that zeros can be told from small numbers.
    "CLARABEL": Dialect(
        "max_iter", "time_limit", ("tol_gap_abs", "tol_gap_rel", "tol_feas"), (1e-4, 1e-7, 1e-2), 200
    ),
    "SCS": Dialect("max_iters", "time_limit_secs", ("eps_abs", "eps_rel"), (1e-1, 1e-2, 1e-3, 1e-5), 100_000),
    "ECOS": Dialect("max_iters", None, ("abstol", "reltol", "feastol"), (1e-4, 1e-2), 200),
    "MOSEK": Dialect(
        "MSK_IPAR_INTPNT_MAX_ITERATIONS",
        "MSK_DPAR_OPTIMIZER_MAX_TIME",
        ("MSK_DPAR_INTPNT_CO_TOL_REL_GAP", "MSK_DPAR_INTPNT_CO_TOL_PFEAS", "MSK_DPAR_INTPNT_CO_TOL_DFEAS"),
        (1e-4, 1e-2),
        400,
    ),
}


class CvxpyBackEnd(Solver):
    """A cone solver, always named to cvxpy: left to choose, cvxpy picks MOSEK even without a licence."""

    option_names = None

    def __init__(self, name: str):
        self.name = name.upper()
        self.dialect = _DIALECTS.get(self.name, Dialect())

    def objection(self, form: StandardForm) -> str | None:
        if self.name == "MOSEK" and find_spec("mosek") is None:
            return "MOSEK is not installed (it comes with the extra qsocp[mosek], and needs a licence)"
        return None

    def solve(self, form: StandardForm, settings: Settings) -> Result:
        """Ask for each accuracy in turn, until the certificate is satisfied."""
        program = checked_program(form, settings)
        model = form.cache["cvxpy"] = program.cvxpy_model(form.cache.get("cvxpy"))
        budget, spent, tried = settings.max_iter or self.dialect.default_max_iter, 0, []
        for attempt, accuracy in enumerate(self.dialect.accuracies):
            options = self._options(settings, accuracy, None if budget is None else budget - spent)
            is_warm = self.name == "SCS" and (attempt > 0 or settings.start is not None)
            answer = self._run(model.problem, program, form, options, is_warm)
            spent += answer.iterations
            result = as_result(program, answer)
            verdict = finish(form, result.x, result.duals, settings.tol, result.estimate)
            tried.append((verdict.error, attempt, replace(result, verdict=verdict)))
            limit = settings.limit_reached(spent, budget or spent + 1)
            if limit or verdict.error <= settings.tol:
                break
        best = min(tried)[2]
        return replace(best, iterations=spent, stop=limit or best.stop)

    def _options(self, settings: Settings, accuracy: float, iterations: int | None) -> dict[str, Any]:
        dialect = self.dialect
        options: dict[str, Any] = dict.fromkeys(dialect.tolerances, max(accuracy * settings.tol, 1e-14))
        seconds = max(settings.seconds_left, 1e-6) if np.isfinite(settings.time_limit) else None
        for ours, theirs, value in (
            ("max_iter", dialect.max_iter, iterations),
            ("time_limit", dialect.time_limit, seconds),
        ):
            if value is not None and theirs is None:
                raise SolverError(
                    f"qsocp does not know what {self.name} calls {ours}: pass its own name in options="
                )
            if value is not None and theirs is not None:
                options[theirs] = value
        if self.name == "MOSEK":
            own = dict(settings.options)
            return {"mosek_params": options | own.pop("mosek_params", {}), "accept_unknown": True, **own}
        return options | dict(settings.options)

    def _run(
        self, problem: Any, program: ConeProgram, form: StandardForm, options: dict[str, Any], is_warm: bool
    ) -> ConicResult:
        import cvxpy as cp
        from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

        if self.name == "CLARABEL" and hasattr(CLARABEL, "ACCEPT_UNKNOWN"):
            options = {"accept_unknown": True, **options}
        nothing = ConicResult(np.zeros(program.A.shape[1]), np.zeros(program.A.shape[0]), 0, "stalled")
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings(
                    "ignore", "Solution may be inaccurate"
                )  # the certificate decides that
                problem.solve(solver=self.name, warm_start=is_warm, **options)
        except Exception as error:  # a missing MOSEK licence is no cvxpy.SolverError
            if isinstance(error, cp.SolverError) and "failed" in str(error):
                return nothing
            raise SolverError(self._explain(error, options)) from error
        iterations = int(problem.solver_stats.num_iters or 0)
        if problem.status == cp.INFEASIBLE and form.is_constrained:
            raise InfeasibleError(
                f"the model is infeasible: {self.name} found that no point meets the constraints"
            )
        if problem.status == cp.UNBOUNDED and not form.is_nonnegative:
            raise UnboundedError(
                f"the model is unbounded: {self.name} found that the objective falls without end"
            )
        if problem.status not in cp.settings.SOLUTION_PRESENT:
            return replace(nothing, iterations=iterations)
        return ConicResult(*read_cvxpy(problem), iterations)

    def _explain(self, error: Exception, options: dict[str, Any]) -> str:
        if self.name == "MOSEK" and "license" in str(error).lower():
            return f"MOSEK is installed but has no valid licence ({error}). solver='clarabel' needs none"
        other = "scs" if self.name == "CLARABEL" else "clarabel"
        return f"{self.name} could not run with {options}: {error} (solver={other!r} takes every model)"
