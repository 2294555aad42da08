"""Solve one case with each of its solvers, and judge the answers."""

import traceback
import warnings
from collections.abc import Sequence
from contextlib import suppress
from time import process_time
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
_MOST_IF_LONG, _MOST_IF_LONG_TWIN = 1000, 200
TWINS = ("", "rescaled", "permuted", "looped", "named", "copied", "pickled", "warm", "shifted")


class Solve(NamedTuple):
    """`is_tight` says, of an "optimal" answer, whether the reference was as good."""

    seed: int
    truth: Truth
    tags: tuple[str, ...]
    solver: str
    twin: str
    cut_at: int | None
    answer: Answer
    seconds: float
    is_tight: bool | None = None
    faults: Sequence[str] = ()


class Trial(NamedTuple):
    case: Case
    solves: list[Solve]
    reference: Witness | None


def solve(case: Case, solver: str, max_iter: int | None = None, twin: str = "") -> Answer:
    """Solve a fresh Problem, after a solve at its Parameters' earlier values if it has any."""
    if_long = (_MOST_IF_LONG_TWIN if twin else _MOST_IF_LONG) if case.at_level_zero else None
    max_iter = min(filter(None, [max_iter, _MOST_ITERATIONS.get(solver), if_long]), default=None)
    try:
        with warnings.catch_warnings(action="ignore"):
            written = Written(case.model, twin)
            is_second = written.settings or twin in ("copied", "pickled", "warm")
            earlier = _solve_earlier(written, solver, max_iter) if is_second else None
            start = earlier if case.warm_starts or twin == "warm" else None
            written = written.copied()
            solution = written.problem.solve(solver, tol=TOL, max_iter=max_iter, warm_start=start)
            x, duals = written.point(solution), written.duals(solution)
    except qs.InfeasibleError as error:
        return Answer("infeasible", str(error))
    except qs.UnboundedError as error:
        return Answer("unbounded", str(error))
    except qs.SolverError as error:
        is_refusal = solver != "auto" and "cannot take" in str(error)
        return Answer("refused" if is_refusal else "solver_error", str(error))
    except Exception:
        return Answer("traceback", traceback.format_exc())
    tried = "; ".join(f"{attempt.solver}: {attempt.outcome}" for attempt in solution.attempts)
    claims = solution.objective / written.unit, solution.lower_bound / written.unit, solution.evidence
    return Answer(solution.status, tried, x, duals, *claims)


def run_trial(seed: int, solvers: Sequence[str] | None = None, max_iter: int | None = None) -> Trial:
    """Try "auto", and the seed's solver on a twin; or each of `solvers`. `max_iter` limits every solve."""
    case = draw_case(seed)
    twins = TWINS[1:] if case.at_level_zero else TWINS[:-1]
    plan: list[tuple[str, str, int | None]] = [(solver, "", None) for solver in solvers or ["auto"]]
    if not solvers:
        plan.append((case.solver, twins[seed // 10 % len(twins)], None))
    if case.cut_short:
        plan.append((solvers[seed % len(solvers)] if solvers else case.cut_short[0], "", case.cut_short[1]))
    solves = []
    for solver, twin, cut_at in plan:
        began = process_time()
        answer = solve(case, solver, cut_at or max_iter, twin)
        seconds = process_time() - began
        solves.append(Solve(seed, case.truth, case.tags, solver, twin, cut_at, answer, seconds))

    model, independent, witness = explicit(case.model), None, None
    answers = [each.answer for each in solves]
    if case.truth == "solvable":  # a reference solver, too, goes wrong at a high level
        independent = reference(case.at_level_zero or model)
        points = [answer.x - model.levels for answer in answers if answer.x.size]
        witness = improved(case.at_level_zero or model, independent, points).price
    for place, answer in enumerate(answers):
        solves[place] = solves[place]._replace(
            faults=judge.faults(model, case.truth, witness, answer, answers)
        )
        if independent and answer.status == "optimal":
            is_tight = judge.is_tight(price(model, answer.x), independent.price)
            solves[place] = solves[place]._replace(is_tight=is_tight)
    return Trial(case, solves, independent)


def _solve_earlier(written: Written, solver: str, max_iter: int | None) -> qs.Solution | None:
    """This solve is there for what it leaves behind. Its model need have no optimum, so it is not judged."""
    solution = None
    problem = qs.Problem(written.problem.objective) if written.twin == "warm" else written.problem
    written.set_parameters(earlier=True)
    with suppress(qs.SolverError):
        solution = problem.solve(solver, tol=TOL, max_iter=min(max_iter or 200, 200))
    written.set_parameters(earlier=False)
    return solution
