"""Several solvers on one problem, side by side."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import permutations, product
from math import isclose
from time import perf_counter
from types import MappingProxyType
from typing import Any

import numpy as np

from qsocp.certify.optimality import objective_rounding
from qsocp.certify.written import violations
from qsocp.cvxpy_export import with_leaves
from qsocp.errors import ModelError, SolverError, quietly
from qsocp.model.checks import as_count, as_positive
from qsocp.model.formulation import Formulation
from qsocp.problem import Problem
from qsocp.solvers.back_ends.interrupts import abandon_on_interrupt
from qsocp.solvers.registry import find_solver
from qsocp.solvers.solution import Solution

_EXPORTED = "to_cvxpy"
_EXPORTED_SHARE = 0.01  # of the tolerance, which Clarabel is asked for there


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
            that take the model. The name "to_cvxpy" stands for `problem.to_cvxpy()`, solved by Clarabel.
            It shares no rewriting of the model with the others, and its status is cvxpy's word.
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
                solve = partial(_solve_exported, problem) if name.lower() == _EXPORTED else problem.solve
                solutions[name] = solve(name, tol=tol, **limits)
            except SolverError as error:
                errors[name] = str(error)
    complaints = [f"{name} failed: {message}" for name, message in errors.items()]
    complaints += [
        f"{name} ended as {s.status!r}" + ("" if np.isnan(s.gap) else f", with a gap of {s.gap:.1e}")
        for name, s in solutions.items()
        if s.status != "optimal"
    ]
    exported = {name: s for name, s in solutions.items() if name.lower() == _EXPORTED}
    certified = {name: s for name, s in solutions.items() if name not in exported}
    complaints += _disagreements(problem, certified, tol)
    complaints += [
        f"{name}'s objective, {s.objective:.10g}, is not that of {_EXPORTED}, {peer.objective:.10g}"
        for peer, (name, s) in product(exported.values(), certified.items())
        if not isclose(s.objective, peer.objective, rel_tol=tol, abs_tol=_EXPORTED_SHARE * tol)
    ]
    return Verification(MappingProxyType(solutions), MappingProxyType(errors), tuple(complaints))


def _solve_exported(
    problem: Problem,
    name: str,
    *,
    tol: float,
    max_iter: int | None = None,
    time_limit: float | None = None,
    **_: object,
) -> Solution:
    """Every figure is cvxpy's. Its `solve` is taken step by step, since that would warn and hide Ctrl-C."""
    import cvxpy

    began, accuracy = perf_counter(), _EXPORTED_SHARE * as_positive(tol, "tol")
    options: dict[str, float] = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), accuracy)
    if max_iter is not None:
        options["max_iter"] = as_count(max_iter, "max_iter")
    if time_limit is not None:
        options["time_limit"] = as_positive(time_limit, "time_limit")
    try:
        twin, leaves = with_leaves(problem.objective, problem.constraints)
        data, chain, inverse = twin.get_problem_data("CLARABEL", ignore_dpp=True, solver_opts=options)
        raw = abandon_on_interrupt(partial(chain.solve_via_data, twin, data, solver_opts=options))
    except (ModelError, cvxpy.SolverError, cvxpy.error.DCPError) as error:
        raise SolverError(str(error)) from error
    answer = chain.invert(raw, inverse)
    if answer.status not in cvxpy.settings.SOLUTION_PRESENT:
        raise SolverError(f"cvxpy ended as {answer.status!r}")
    twin.unpack(answer)
    return Solution(
        status="optimal" if answer.status == cvxpy.OPTIMAL else "inaccurate",
        objective=float(twin.objective.value),
        lower_bound=-np.inf,
        gap=np.nan,
        evidence="residuals",
        violation=max((float(np.max(c.violation())) for c in twin.constraints), default=0.0),
        solver=name,
        iterations=raw.iterations,
        time=perf_counter() - began,
        history=(),
        attempts=(),
        values={v.key: leaves[v.key].value if v.size else np.zeros(v.shape) for v in problem.variables},
        duals={},
        parameters={parameter.key: parameter.value for parameter in problem.parameters},
    )


def _disagreements(problem: Problem, solutions: Mapping[str, Solution], tol: float) -> Iterator[str]:
    """Only the tolerance, and the rounding of an exact fit, excuse a difference. No solver's gap does."""
    model = Formulation(problem.objective, problem.constraints)
    points = {name: model.merged_values(s.values) for name, s in solutions.items()}
    for name, values in points.items():
        amount, share, _ = violations(model.constraints, values)
        if share > tol:
            yield f"{name} breaks a constraint by {amount:.1e}"
    for (name, own), (other_name, other) in permutations(solutions.items(), 2):
        if own.objective - other.objective > max(
            tol * abs(own.objective), objective_rounding(model, points[name])
        ):
            yield f"{name}'s objective, {own.objective:.10g}, is above {other_name}'s, {other.objective:.10g}"
