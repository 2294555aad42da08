"""Several solvers on one problem, side by side."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations
from types import MappingProxyType
from typing import Any

import numpy as np

from qsocp.certify.optimality import CONSTRAINT_SHARE, objective_rounding, violations
from qsocp.errors import ModelError, SolverError, quietly
from qsocp.model.formulation import Formulation
from qsocp.problem import Problem
from qsocp.solvers.registry import find_solver
from qsocp.solvers.solution import Solution


@dataclass(frozen=True, eq=False, repr=False)
class Verification:
    """What `verify` found. It prints as a table.

    Attributes:
        solutions: Each solver's solution.
        errors: The message of each solver that returned none.
        complaints: Why the answers cannot be trusted; empty if they can.
    """

    solutions: Mapping[str, Solution]
    errors: Mapping[str, str]
    complaints: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether at least two solvers ran, each is certified and feasible, and their objectives agree."""
        return not self.complaints

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        rows: list[tuple[str, ...]] = [
            ("solver", "status", "objective", "gap", "violation", "nonzeros", "iterations", "seconds")
        ]
        for name, s in self.solutions.items():
            nonzeros = sum(np.count_nonzero(value) for value in s.values.values())
            figures = (
                f"{s.objective:.10g} {s.gap:.1e} {s.violation:.1e} {nonzeros} {s.iterations} {s.time:.3f}"
            )
            rows.append((name, s.status, *figures.split()))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        verdict = ["The solvers agree."] if self.ok else ["The solvers do NOT agree:", *self.complaints]
        return "\n".join(lines + verdict)


def verify(
    problem: Problem, solvers: Sequence[str] | None = None, *, tol: float = 1e-6, **limits: Any
) -> Verification:
    """Solve with several solvers, each from a cold start, and say whether they agree.

    Objectives are compared, not coefficients: a quantile fit is often not unique.

    Args:
        problem: The problem, at its Parameters' current values.
        solvers: Two or more names. By default, those of "clarabel", "scs", "admm" and "ipm"
            that take the model.
        tol: The relative gap that each must reach, and within which their objectives must agree.
        **limits: `max_iter`, `time_limit` or `memory_limit`, for each solve.
    """
    if hasattr(problem, "convex"):
        raise ModelError(
            "verify compares global optima, and a reweighted problem has local ones: pass problem.convex"
        )
    if solvers is None:
        form = problem._lowered().form()
        solvers = [
            name for name in ("clarabel", "scs", "admm", "ipm") if not find_solver(name).objection(form)
        ]
        if len(solvers) == 1:
            raise ModelError(f"verify compares two or more solvers, but only {solvers[0]!r} takes this model")
    if isinstance(solvers, str) or len({name.lower() for name in solvers}) < 2:
        raise ModelError(f"verify compares two or more different solvers, got {solvers!r}")
    solutions, errors = {}, {}
    with quietly():  # it becomes a complaint
        for name in dict.fromkeys(solvers):
            try:
                solutions[name] = problem.solve(name, tol=tol, **limits)
            except SolverError as error:
                errors[name] = str(error)
    complaints = [f"{name} failed: {message}" for name, message in errors.items()]
    complaints += [
        f"{name} ended as {s.status!r}, with a gap of {s.gap:.1e}"
        for name, s in solutions.items()
        if s.status != "optimal"
    ]
    complaints += _disagreements(problem, solutions, tol)
    return Verification(MappingProxyType(solutions), MappingProxyType(errors), tuple(complaints))


def _disagreements(problem: Problem, solutions: Mapping[str, Solution], tol: float) -> Iterator[str]:
    """Only the tolerance, and the rounding of an exact fit, excuse a difference. No solver's gap does."""
    model = Formulation(problem.objective, problem.constraints)
    points = {name: model.merger.merged_values(s.values) for name, s in solutions.items()}
    for name, values in points.items():
        amount, relative = violations(model, values)
        if relative > CONSTRAINT_SHARE * tol:
            yield f"{name} breaks a constraint by {amount:.1e}"
    for (name, own), (other_name, other) in permutations(solutions.items(), 2):
        if own.objective - other.objective > max(
            tol * abs(own.objective), objective_rounding(model, points[name])
        ):
            yield f"{name}'s objective, {own.objective:.10g}, is above {other_name}'s, {other.objective:.10g}"
