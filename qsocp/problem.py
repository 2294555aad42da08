"""A model tied to a solver."""

from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import replace
from time import perf_counter
from typing import Any, Self

import numpy as np

from qsocp.cone.program import ConeProgram
from qsocp.cone.to_cvxpy import read_cvxpy
from qsocp.cvxpy_export import to_cvxpy
from qsocp.errors import ModelError, warn_unconverged
from qsocp.model.checks import as_count, as_flag, as_positive
from qsocp.model.constraints import Constraint
from qsocp.model.copies import refuse_copies
from qsocp.model.expression import Variable
from qsocp.model.formulation import Formulation
from qsocp.model.notation import space
from qsocp.model.objective import as_objective
from qsocp.model.parameter import Parameter
from qsocp.pipeline import choice
from qsocp.pipeline.attempts import Job, Outcome
from qsocp.solvers.base import Settings
from qsocp.solvers.conic import ConicResult, as_result
from qsocp.solvers.solution import Attempt, Solution
from qsocp.solvers.threads import one_blas_thread
from qsocp.standard.lowering import Lowering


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
        refuse_copies(self._objective, self._constraints)
        self._formulation = Formulation(self._objective, self._constraints)
        self._formulation.check_convexity()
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
        return list(self._formulation.variables)

    @property
    def parameters(self) -> list[Parameter]:
        """The Parameters, in order of first appearance."""
        return list(self._formulation.parameters)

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
        verbose: bool = False,
    ) -> Solution:
        """Solve at the Parameters' current values, and check the answer.

        Args:
            solver: "auto", "ipm", "admm", "admm-paper", "clarabel", "scs", "mosek", a
                registered name, or the name of any other cone solver that cvxpy has.
            tol: The relative gap that earns the status "optimal".
            max_iter: The most iterations.
            time_limit: The most seconds. It is checked between iterations.
            warm_start: An earlier solution in the same variables. Interior point back ends cannot use one.
            memory_limit: The most bytes that a solver may plan to use; by default, what is free.
            options: Settings of the named solver.
            verbose: Whether to print each solver's iterations as they happen.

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
            verbose=as_flag(verbose, "verbose"),
        )
        self._check_warm_start(warm_start)
        with one_blas_thread():
            lowering = self._lowered()
            if warm_start is not None:
                values = lowering.model.merged_values(warm_start.values)
                duals = lowering.model.merger.merged_duals(warm_start.duals)
                warm_start = replace(warm_start, values=values, duals=duals)
            job = Job(lowering, settings, warm_start)
            return self._solution(job, *choice.solve(job, solver))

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
        settings, program = Settings(tol=_checked_tol(tol)), self.compile()
        if hasattr(x, "constraints"):
            x, y = read_cvxpy(x)
        result = as_result(program, ConicResult(x, np.zeros(program.b.size) if y is None else y))
        job = Job(self._lowered(), settings)
        outcome = job.check("external", result)
        return self._solution(job, outcome, [outcome.attempt(settings.tol)])

    def _lowered(self) -> Lowering:
        if self._lowering is None or not self._lowering.is_current():
            self._formulation.check_convexity()
            self._formulation = self._formulation.refreshed()
            self._lowering = Lowering(self._formulation)
        return self._lowering

    def _at(self, parameter: Parameter, value: float) -> Self:
        """A copy with a Parameter of its own in place of that one. It shares the variables and designs."""
        expressions = [
            expression
            for term in self._formulation.written + self._formulation.terms
            for expression in term.expressions
        ]
        designs = [
            array for e in expressions for linear in e.maps.values() for array in vars(linear).values()
        ]
        shared = [*self.variables, *(p for p in self.parameters if p is not parameter), *designs]
        twin, own = deepcopy((self, parameter), {id(part): part for part in shared if part is not None})
        own.value = value
        return twin

    def _check_warm_start(self, warm_start: Any) -> None:
        if warm_start is not None and not isinstance(warm_start, Solution):
            raise ModelError(f"warm_start must be an earlier Solution, got {warm_start!r}")
        if warm_start is not None and not any(
            variable.key in warm_start.values for variable in self.variables
        ):
            raise ModelError("warm_start is the solution of a problem that shares no variable with this one")

    def _solution(self, job: Job, outcome: Outcome, attempts: list[Attempt]) -> Solution:
        settings = job.settings
        certificate, result, model = outcome.certificate, outcome.result, job.lowering.model
        values = model.merger.split_values(certificate.values)
        duals = model.merger.split_duals(certificate.duals)
        solution = Solution(
            status=certificate.status(result.stop),
            objective=float(certificate.objective),
            lower_bound=float(certificate.lower_bound),
            gap=float(certificate.gap),
            evidence=certificate.evidence,
            violation=certificate.violation,
            solver=outcome.solver,
            iterations=result.iterations,
            time=perf_counter() - settings.began,
            history=result.history,
            attempts=tuple(attempts),
            values={v.key: values[v.key].reshape(v.shape) for v in model.variables},
            duals={term.key: duals[term.key] for term in model.written},
            parameters={parameter.key: parameter.value for parameter in model.parameters},
        )
        if solution.status != "optimal":
            breach = f" and a constraint violation of {solution.violation:.1e}" if solution.violation else ""
            warn_unconverged(
                f"{solution.solver} ended with status {solution.status!r}: "
                f"a gap of {solution.gap:.1e}{breach}, against tol={settings.tol:g}{outcome.cause}",
                stacklevel=3,
            )
        return solution

    def __getstate__(self) -> dict[str, Any]:
        """Factors do not pickle, and what is derived is quickly rebuilt."""
        return {
            name: value for name, value in vars(self).items() if name not in ("_formulation", "_lowering")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        Problem.__init__(self, self._objective, self._constraints)

    def __repr__(self) -> str:
        lines = [f"minimize    {self._objective}"]
        lines += [
            f"{'' if i else 'subject to':<12}{constraint}" for i, constraint in enumerate(self._constraints)
        ]
        lines.append(
            "over        " + ", ".join(f"{v} in {space(v.shape, v.nonneg).text}" for v in self.variables)
        )
        if scalars := [parameter for parameter in self.parameters if not parameter.shape]:
            lines.append("with        " + ", ".join(f"{p} = {p.value:g}" for p in scalars))
        return "\n".join(lines)

    def _repr_latex_(self) -> str:
        lines = [rf"\text{{minimize}} & {self._objective.notation.latex}"]
        for place, constraint in enumerate(self._constraints):
            lines.append(("" if place else r"\text{subject to}") + f" & {constraint.notation.latex}")
        spaces = [rf"{v.notation.latex} \in {space(v.shape, v.nonneg).latex}" for v in self.variables]
        lines.append(r"\text{over} & " + r",\ ".join(spaces))
        return r"$$\begin{array}{ll}" + r" \\ ".join(lines) + r"\end{array}$$"


def _checked_tol(tol: Any) -> float:
    if as_positive(tol, "tol") >= 1:
        raise ModelError(f"tol is a relative gap and must be below 1, got {tol!r}")
    return float(tol)
