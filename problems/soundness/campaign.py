"""Solve one case with each of its solvers, and judge the answers."""

import traceback
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from time import perf_counter
from typing import NamedTuple

import qsocp as qs
from problems.soundness import judge
from problems.soundness.generator import draw_case
from problems.soundness.judge import TOL, Answer
from problems.soundness.model import Case, Truth
from problems.soundness.pricing import explicit, price
from problems.soundness.reference import Witness, improved, reference
from problems.soundness.writing import Written

# Named first-order solvers are stopped by a count, not a clock, so that a run can be repeated.
_MOST_ITERATIONS = {"admm": 1000, "admm-paper": 200, "scs": 2000}


class Solve(NamedTuple):
    solver: str
    cut_at: int | None
    answer: Answer
    seconds: float


class Record(NamedTuple):
    """One solve, judged. `is_tight` says, of an "optimal" answer, whether the reference was as good."""

    seed: int
    truth: Truth
    tags: tuple[str, ...]
    solver: str
    cut_at: int | None
    status: str
    gap: float
    seconds: float
    is_tight: bool | None
    faults: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Trial:
    """A case with its solves. `witness` is the best among `reference` and the answers made feasible."""

    case: Case
    solves: list[Solve]
    records: list[Record]
    reference: Witness | None
    witness: Witness | None


def problem_of(seed: int) -> qs.Problem:
    """The seed's model as a fresh Problem."""
    return Written(draw_case(seed).model).problem


def solve(case: Case, solver: str, max_iter: int | None = None) -> Answer:
    """Solve a fresh Problem, after a solve at its Parameters' earlier values if it has any."""
    max_iter = min(filter(None, [max_iter, _MOST_ITERATIONS.get(solver)]), default=None)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            written = Written(case.model)
            earlier = _solve_earlier(written, solver, max_iter) if written.settings else None
            start = earlier if case.warm_starts else None
            solution = written.problem.solve(solver, tol=TOL, max_iter=max_iter, warm_start=start)
    except qs.InfeasibleError as error:
        return Answer("infeasible", message=str(error))
    except qs.UnboundedError as error:
        return Answer("unbounded", message=str(error))
    except qs.SolverError as error:
        is_refusal = solver != "auto" and "cannot take" in str(error)
        return Answer("refused" if is_refusal else "solver_error", message=str(error))
    except Exception:
        return Answer("traceback", message=traceback.format_exc())
    return Answer(
        solution.status,
        written.point(solution),
        solution.objective,
        solution.lower_bound,
        solution.gap,
        solution.evidence,
        "; ".join(f"{attempt.solver}: {attempt.outcome}" for attempt in solution.attempts),
    )


def run_trial(seed: int, solvers: Sequence[str] | None = None, max_iter: int | None = None) -> Trial:
    """Try "auto" and the seed's own solver, unless `solvers` are given. `max_iter` limits every solve."""
    case = draw_case(seed)
    cut_at: int | None
    plan: list[tuple[str, int | None]] = [(solver, None) for solver in solvers or ("auto", case.solver)]
    if case.cut_short:
        solver, cut_at = case.cut_short
        plan.append((solvers[seed % len(solvers)] if solvers else solver, cut_at))
    solves = []
    for solver, cut_at in plan:
        began = perf_counter()
        solves.append(Solve(solver, cut_at, solve(case, solver, cut_at or max_iter), perf_counter() - began))

    model, independent, witness = explicit(case.model), None, None
    if case.truth == "solvable":
        independent = reference(model)
        points = [(each.solver, each.answer.x) for each in solves if each.answer.x is not None]
        witness = improved(model, independent, points)
    records = []
    for solver, cut_at, answer, seconds in solves:
        found = tuple(judge.faults(model, case.truth, witness.price if witness else None, answer))
        is_tight = None
        if independent and answer.status == "optimal" and answer.x is not None:
            is_tight = judge.is_tight(price(model, answer.x), independent.price)
        outcome = answer.status, answer.gap, seconds, is_tight, found
        records.append(Record(seed, case.truth, case.tags, solver, cut_at, *outcome))
    return Trial(case, solves, records, independent, witness)


def run_seeds(
    seeds: Sequence[int], solvers: Sequence[str] | None = None, max_iter: int | None = None
) -> list[Record]:
    return [record for seed in seeds for record in run_trial(seed, solvers, max_iter).records]


def _solve_earlier(written: Written, solver: str, max_iter: int | None) -> qs.Solution | None:
    """This solve is there for what it leaves behind. Its model need have no optimum, so it is not judged."""
    solution = None
    written.set_parameters(earlier=True)
    with suppress(qs.SolverError):
        solution = written.problem.solve(solver, tol=TOL, max_iter=min(max_iter or 200, 200))
    written.set_parameters(earlier=False)
    return solution
