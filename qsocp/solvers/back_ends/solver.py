"""The back ends that cvxpy reaches."""

from dataclasses import replace
from importlib.util import find_spec

import numpy as np

from qsocp.cone.program import ConeProgram
from qsocp.errors import InfeasibleError, SolverError, UnboundedError
from qsocp.numerics import NUMERICS
from qsocp.solvers.back_ends.cvxpy_calls import solve_with
from qsocp.solvers.back_ends.dialects import DIALECTS, Dialect
from qsocp.solvers.back_ends.direct_calls import Fields
from qsocp.solvers.base import Result, Settings, Solver, missing_conic_form
from qsocp.solvers.conic import ConicResult, as_result, checked_program
from qsocp.standard.form import StandardForm


class CvxpyBackEnd(Solver):
    """A cone solver, always named to cvxpy: left to choose, cvxpy picks MOSEK even without a licence."""

    option_names = None

    def __init__(self, name: str):
        self.name = name.upper()
        self.dialect = DIALECTS.get(self.name, Dialect())
        self.is_first_order = self.name in ("SCS", "OSQP")

    def objection(self, form: StandardForm) -> str | None:
        if self.name == "MOSEK" and find_spec("mosek") is None:
            return "MOSEK is not installed (it comes with the extra qsocp[mosek], and needs a licence)"
        return missing_conic_form(form)

    def solve(self, form: StandardForm, settings: Settings) -> Result:
        """Ask for each accuracy in turn, until the stopping test is met."""
        program = checked_program(form, settings)
        budget = settings.max_iter or NUMERICS.conic.max_iter.get(self.name)
        spent = 0
        for attempt, accuracy in enumerate(NUMERICS.conic.accuracies.get(self.name, (1.0,))):
            options = self._options(settings, accuracy, None if budget is None else budget - spent)
            if self.name == "CLARABEL" and attempt == 0 and _has_heavy_rows(program):
                options.setdefault("static_regularization_constant", NUMERICS.conic.heavy_regularization)
            is_warm = self.name == "SCS" and (attempt > 0 or settings.start is not None)
            result = as_result(program, self._run(program, options, is_warm))
            spent += result.iterations
            limit = settings.limit_reached(spent, budget or spent + 1)
            if settings.stopping_test.is_met(result.x, result.duals) or limit:
                break
        return replace(result, iterations=spent, stop=limit or result.stop)

    def _options(self, settings: Settings, accuracy: float, iterations: int | None) -> Fields:
        dialect = self.dialect
        options: Fields = dict.fromkeys(dialect.tolerances, max(accuracy * settings.tol, dialect.finest))
        seconds = (
            max(settings.seconds_left, NUMERICS.conic.least_seconds)
            if np.isfinite(settings.time_limit)
            else None
        )
        for ours, theirs, value in (
            ("max_iter", dialect.max_iter, iterations),
            ("time_limit", dialect.time_limit, seconds),
        ):
            if value is not None and not theirs:
                raise SolverError(
                    f"qsocp does not know what {self.name} calls {ours}: pass its own name in options="
                )
            if value is not None:
                options |= dict.fromkeys(theirs, value)
        users_options = dict(settings.options)
        if dialect.nest is not None:
            options = {dialect.nest: options | users_options.pop(dialect.nest, {})}
        if self.name == "MOSEK":
            options["accept_unknown"] = True
        if settings.verbose:
            options["verbose"] = True
        return options | users_options

    def _run(self, program: ConeProgram, options: Fields, is_warm: bool) -> ConicResult:
        import cvxpy as cp

        nothing = ConicResult(np.zeros(program.A.shape[1]), np.zeros(program.A.shape[0]), 0, "stalled")
        try:
            status, iterations, point = solve_with(self.name, program, options, is_warm)
        except Exception as error:  # a missing MOSEK licence is no cvxpy.SolverError
            if isinstance(error, cp.SolverError) and "failed" in str(error):
                return nothing
            raise SolverError(self._explain(error, options)) from error
        if status == cp.INFEASIBLE:
            raise InfeasibleError(f"{self.name} found no point that meets the constraints")
        if status == cp.UNBOUNDED:
            raise UnboundedError(f"{self.name} found no lower bound")
        return ConicResult(*point, iterations) if point else replace(nothing, iterations=iterations)

    def _explain(self, error: Exception, options: Fields) -> str:
        if self.name == "MOSEK" and "license" in str(error).lower():
            return f"MOSEK is installed but has no valid licence ({error}). solver='clarabel' needs none"
        other = "scs" if self.name == "CLARABEL" else "clarabel"
        return f"{self.name} could not run with {options}: {error} (try solver={other!r})"


def _has_heavy_rows(program: ConeProgram) -> bool:
    return bool(np.abs(program.A.data).max(initial=0) > NUMERICS.conic.heavy_entry)
