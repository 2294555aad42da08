"""A model tied to a solver."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from qsocp.cone.program import ConeProgram
from qsocp.cone.to_cvxpy import read_cvxpy
from qsocp.cvxpy_export import to_cvxpy
from qsocp.errors import ConvergenceWarning, ModelError
from qsocp.model.checks import as_count, as_positive
from qsocp.model.constraints import Constraint
from qsocp.model.expression import Variable
from qsocp.model.notation import space
from qsocp.model.objective import as_objective
from qsocp.model.parameter import Parameter, parameters_of
from qsocp.solvers.base import Settings
from qsocp.solvers.certificate import relative_gap
from qsocp.solvers.conic import ConicResult, as_result
from qsocp.solvers.dispatch import Outcome, checked, dispatch
from qsocp.solvers.solution import Solution
from qsocp.solvers.threads import one_blas_thread
from qsocp.standard.form import StandardForm
from qsocp.standard.lowering import Lowering, distinct_terms

# A response this many typical sizes out is pulled in to there. The check loss sees only the sign of
# a residual, so the fit is the same as long as it stays on that side; if it does not, the next is tried.
_CLIPS = (100.0, 1e5, np.inf)


class Problem:
    """Minimize a sum of atoms subject to constraints.

    The problem keeps the arrays that it was given, without copying: do not change them afterwards.

    Args:
        objective: Atoms, with multipliers that are not negative, and affine scalars, added up.
        constraints: Made by `<=`, `>=`, `==` and `soc`.
    """

    def __init__(self, objective: Any, constraints: Iterable[Constraint] | None = None):
        self._objective = as_objective(objective)
        self._constraints = [constraints] if isinstance(constraints, Constraint) else list(constraints or ())
        for place, constraint in enumerate(self._constraints):
            if not isinstance(constraint, Constraint):
                raise ModelError(f"constraints[{place}] is {constraint!r}, not a constraint on an expression")
        self._terms = distinct_terms(self._objective, self._constraints)
        if not sum(variable.size for variable in self.variables):
            raise ModelError("the problem has no variables")
        self._lowering: Lowering | None = None

    @property
    def objective(self) -> Any:
        """What is minimized. More atoms can be added to it, to make another problem."""
        return self._objective

    @property
    def constraints(self) -> list[Constraint]:
        """The constraints, as a new list."""
        return list(self._constraints)

    @property
    def variables(self) -> list[Variable]:
        """The variables, in order of first appearance."""
        return list(dict.fromkeys(variable for term in self._terms for variable in term.variables))

    @property
    def parameters(self) -> list[Parameter]:
        """The Parameters, in order of first appearance."""
        constants = [multiplier for multiplier, _ in self._objective.summands]
        constants += [expression.offset for term in self._terms for expression in term.expressions]
        return list(dict.fromkeys(p for constant in constants for p in parameters_of(constant)))

    def solve(
        self,
        solver: str = "auto",
        *,
        tol: float = 1e-6,
        max_iter: int | None = None,
        time_limit: float | None = None,
        warm_start: Solution | None = None,
        memory_limit: float | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> Solution:
        """Solve at the Parameters' current values, and check the answer.

        Args:
            solver: "auto", "ipm", "ipm-penalty", "admm", "admm-paper", "clarabel", "scs", "mosek", a
                registered name, or the name of any other cone solver that cvxpy has.
            tol: The relative gap that earns the status "optimal".
            max_iter: The most iterations.
            time_limit: The most seconds. It is checked between iterations.
            warm_start: An earlier solution in the same variables. Interior point back ends cannot use one.
            memory_limit: The most bytes that a solver may plan to use; by default, what is free.
            options: Settings of the named solver.

        Raises:
            InfeasibleError: No point meets the constraints.
            UnboundedError: The objective has no lower bound.
            SolverError: The solver is missing, cannot take the model, or would need too much memory.

        Warns:
            ConvergenceWarning: The status is not "optimal".
        """
        settings = Settings(
            tol=_checked_tol(tol),
            max_iter=None if max_iter is None else as_count(max_iter, "max_iter"),
            time_limit=np.inf if time_limit is None else as_positive(time_limit, "time_limit"),
            memory_limit=None if memory_limit is None else as_positive(memory_limit, "memory_limit"),
            options=dict(options or {}),
        )
        self._check_warm_start(warm_start)
        with one_blas_thread():
            lowering = self._lowered()
            for clip in _CLIPS:
                form = lowering.form(clip=clip)
                start = lowering.point(form, warm_start.values, warm_start.duals) if warm_start else None
                outcome = dispatch(form, solver, replace(settings, start=start))
                if outcome.verdict.clip_holds or outcome.result.stop in ("iteration_limit", "time_limit"):
                    break
            return self._solution(form, outcome, settings)

    def compile(self) -> ConeProgram:
        """The paper's explicit second-order cone program, at the Parameters' current values."""
        return ConeProgram(self._lowered().form())

    def to_cvxpy(self) -> Any:
        """The model as a `cvxpy.Problem` in plain atoms and your units; `.var_dict` has your variables."""
        return to_cvxpy(self._objective, self._constraints)

    def recover(self, x: Any, y: Any = None, *, tol: float = 1e-6) -> Solution:
        """Map an answer to `compile()`'s program back to the variables, and check it.

        Args:
            x: The primal vector; or the problem from `compile().to_cvxpy()`, once solved.
            y: The dual vector, with `c + A'y = 0`. Without one there is no evidence of optimality.
            tol: The relative gap that earns the status "optimal".
        """
        settings, form = Settings(tol=_checked_tol(tol)), self._lowered().form()
        program = ConeProgram(form)
        if hasattr(x, "constraints"):
            x, y = read_cvxpy(x)
        result = as_result(program, ConicResult(x, np.zeros(program.b.size) if y is None else y))
        return self._solution(form, checked(form, "external", result, settings), settings)

    def _lowered(self) -> Lowering:
        if self._lowering is None or self._lowering.is_stale():
            self._lowering = Lowering(self._objective, self._constraints, self.variables)
        return self._lowering

    def _check_warm_start(self, warm_start: Any) -> None:
        if warm_start is not None and not isinstance(warm_start, Solution):
            raise ModelError(f"warm_start must be an earlier Solution, got {warm_start!r}")
        if warm_start is not None and not any(
            variable.key in warm_start.values for variable in self.variables
        ):
            raise ModelError("warm_start is the solution of a problem that shares no variable with this one")

    def _solution(self, form: StandardForm, outcome: Outcome, settings: Settings) -> Solution:
        """Everything in the user's units, with the objective and the violation taken from the user's data."""
        assert self._lowering is not None
        verdict, result, unit = outcome.verdict, outcome.result, form.objective_unit
        values, multipliers = self._lowering.values(verdict.x), self._lowering.multipliers()
        objective = rounding = violation = 0.0
        for term in self._terms:
            z = term.evaluate(values)
            if isinstance(term, Constraint):
                violation = max(violation, term.violation(z))
            else:
                atom: Any = term
                objective += multipliers[term.key] * float(atom.value(z))
                if atom.degree == 1 and np.any(constant := atom.argument.constant()):
                    sizes = np.resize(np.abs(constant), z.size)
                    rounding += (
                        np.finfo(float).eps
                        * multipliers[term.key]
                        * abs(atom.value(sizes) + atom.value(-sizes))
                    )
        bound = unit * verdict.unclipped_bound
        gap = relative_gap(max(abs(objective - bound) - rounding, 0.0), objective, unit * form.reference)
        is_optimal = max(gap, verdict.error) <= settings.tol and result.stop != "paper_rule"
        failure = "inaccurate" if result.stop in ("converged", "stalled") else result.stop
        solution = Solution(
            status="optimal" if is_optimal else failure,
            objective=objective,
            lower_bound=float(bound),
            gap=float(gap),
            evidence=verdict.bound.evidence,
            violation=violation,
            solver=outcome.attempts[outcome.chosen].solver,
            iterations=result.iterations,
            time=perf_counter() - settings.began,
            history=result.history,
            attempts=outcome.attempts,
            values={v.key: values[v.key].reshape(v.shape) for v in self.variables},
            duals=self._lowering.duals(form, verdict.x, verdict.bound.duals, verdict.bound.pull),
        )
        if not is_optimal:
            breach = f" and a constraint violation of {violation:.1e}" if violation else ""
            reached = f"a gap of {max(gap, verdict.gap):.1e}{breach}"
            message = f"{solution.solver} ended with status {failure!r}: {reached}"
            warnings.warn(f"{message}, against tol={settings.tol:g}", ConvergenceWarning, stacklevel=3)
        return solution

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lowering": None}  # factors do not pickle, and are quickly rebuilt

    def __repr__(self) -> str:
        lines = [f"minimize    {self._objective}"]
        lines += [
            f"{'' if i else 'subject to':<12}{constraint}" for i, constraint in enumerate(self._constraints)
        ]
        lines.append("over        " + ", ".join(f"{v} in {space(v.shape).text}" for v in self.variables))
        if scalars := [parameter for parameter in self.parameters if not parameter.shape]:
            lines.append("with        " + ", ".join(f"{p} = {p.value:g}" for p in scalars))
        return "\n".join(lines)

    def _repr_latex_(self) -> str:
        lines = [rf"\text{{minimize}} & {self._objective.notation.latex}"]
        for place, constraint in enumerate(self._constraints):
            lines.append(("" if place else r"\text{subject to}") + f" & {constraint.notation.latex}")
        spaces = [rf"{v.notation.latex} \in {space(v.shape).latex}" for v in self.variables]
        lines.append(r"\text{over} & " + r",\ ".join(spaces))
        return r"$$\begin{array}{ll}" + r" \\ ".join(lines) + r"\end{array}$$"


def _checked_tol(tol: Any) -> float:
    if as_positive(tol, "tol") >= 1:
        raise ModelError(f"tol is a relative gap and must be below 1, got {tol!r}")
    return float(tol)
