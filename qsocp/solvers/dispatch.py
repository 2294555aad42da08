"""Solvers by name, the choice that "auto" makes, and the check that follows every solve."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from qsocp.errors import InfeasibleError, SolverError, UnboundedError
from qsocp.solvers.base import Result, Settings
from qsocp.solvers.certificate import Verdict
from qsocp.solvers.finish import finish
from qsocp.solvers.ipm.null_model import prefer_null
from qsocp.solvers.registry import BUILT_IN, find_solver
from qsocp.solvers.solution import Attempt
from qsocp.standard.design import Design, Selection
from qsocp.standard.form import StandardForm

# Where the solvers cross; `python -m problems.benchmark --parts choice` measures it.
_DENSE_SIDE, _MOST_BOUNDS = 2500, 500
_ADMM_FROM = 10_000  # entries in the designs


@dataclass(frozen=True, eq=False)
class Outcome:
    result: Result
    verdict: Verdict
    attempts: tuple[Attempt, ...]
    chosen: int = 0  # which attempt this is


def dispatch(form: StandardForm, name: str, settings: Settings) -> Outcome:
    if isinstance(name, str) and name.lower() == "auto":
        return _auto(form, settings)
    solver = find_solver(name)
    if objection := solver.objection(form):
        raise SolverError(
            f"solver={name!r} cannot take this model: {objection}. Use solver={_ranked(form)[0]!r}"
        )
    if solver.option_names is not None and (unknown := set(settings.options) - set(solver.option_names)):
        raise SolverError(
            f"solver={name!r} has no option {min(unknown)!r}; it has {list(solver.option_names)}"
        )
    return checked(form, name.lower(), solver.solve(form, settings), settings)


def checked(form: StandardForm, name: str, result: Result, settings: Settings) -> Outcome:
    if not all(np.isfinite(vector).all() for vector in (result.x, *result.duals)):
        raise SolverError(f"solver={name!r} returned NaN or inf")
    verdict = result.verdict or finish(form, result.x, result.duals, settings.tol, result.estimate)
    if verdict.error <= settings.tol:
        verdict = prefer_null(form, verdict, settings.tol)
    outcome = (
        "certified" if verdict.error <= settings.tol else f"{result.stop}, with a gap of {verdict.error:.1e}"
    )
    return Outcome(result, verdict, (Attempt(name, outcome),))


def _ranked(form: StandardForm) -> list[str]:
    """The solvers that take the model, fastest first. MOSEK needs a licence, so it is never among them."""
    if form.is_regression:
        names = ["ipm", "clarabel", "admm"]
    else:
        entries = sum(b.operator.matrix.size for b in form.coupled if isinstance(b.operator, Design))
        names = ["admm", "clarabel", "scs"] if entries >= _ADMM_FROM else ["clarabel", "admm", "scs"]
        if _has_few_extra_rows(form):
            names.insert(0, "ipm-penalty")
    return [name for name in names if BUILT_IN[name].objection(form) is None]


def _has_few_extra_rows(form: StandardForm) -> bool:
    """Whether a dense factor is still cheap. Simple bounds cost it a row each, and cost ADMM nothing."""
    rows = sum(block.offset.size for block in form.coupled)
    bounds = sum(b.offset.size for b in form.coupled if b.is_constraint and isinstance(b.operator, Selection))
    free = int(np.sum(form.unpenalized))
    return min(rows, form.size) <= _DENSE_SIDE and free <= _DENSE_SIDE / 2 and bounds <= _MOST_BOUNDS


def _plan(form: StandardForm, settings: Settings) -> Iterator[tuple[str, Settings]]:
    names = _ranked(form)
    for place, name in enumerate(names):
        if name == "admm" and "clarabel" in names[place:] and settings.max_iter is None:
            # ADMM's time is the harder to foresee, so it first gets about what Clarabel would take.
            yield name, replace(settings, max_iter=10_000)
        else:
            yield name, settings


def _auto(form: StandardForm, settings: Settings) -> Outcome:
    """Try the solvers in turn until one is certified, or a limit of the user's is reached."""
    if settings.options:
        raise SolverError("options belong to one solver: name it, since 'auto' may use any")
    attempts: list[Attempt] = []
    outcomes: list[Outcome] = []
    for name, own_settings in _plan(form, settings):
        try:
            outcome = dispatch(form, name, own_settings)
        except (InfeasibleError, UnboundedError):
            raise
        except SolverError as error:
            attempts.append(Attempt(name, str(error)))
            continue
        outcomes.append(replace(outcome, chosen=len(attempts)))
        attempts += outcome.attempts
        is_limited = settings.seconds_left <= 0 or outcome.result.iterations >= (settings.max_iter or np.inf)
        if outcome.verdict.error <= settings.tol or is_limited:
            break
        if not outcome.verdict.clip_holds and outcome.result.stop == "converged":
            return replace(outcomes[-1], attempts=tuple(attempts))
    if not outcomes:
        raise SolverError("no solver could run. " + "; ".join(attempt.outcome for attempt in attempts))
    best = min(outcomes, key=lambda outcome: outcome.verdict.error)
    if settings.seconds_left <= 0:
        best = replace(best, result=replace(best.result, stop="time_limit"))
    return replace(best, attempts=tuple(attempts))
