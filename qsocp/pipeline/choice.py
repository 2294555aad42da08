"""The solver that a name stands for, and the order in which "auto" tries them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qsocp.errors import InfeasibleError, SolverError, UnboundedError
from qsocp.numerics import NUMERICS
from qsocp.pipeline.attempts import Job, Outcome
from qsocp.pipeline.checker import badness
from qsocp.solvers.base import Settings
from qsocp.solvers.registry import BUILT_IN, find_solver
from qsocp.solvers.solution import Attempt
from qsocp.standard.form import StandardForm

_ORDER = ("ipm", "clarabel", "admm")  # MOSEK needs a licence, so it is never among them


def solve(job: Job, name: str) -> tuple[Outcome, list[Attempt]]:
    """The answer of the named solver, or of the best that "auto" tried; and how each ended."""
    if isinstance(name, str) and name.lower() == "auto":
        return _auto(job)
    outcome = _named(job, name, job.settings)
    return outcome, [outcome.attempt(job.settings.tol)]


def _named(job: Job, name: str, settings: Settings) -> Outcome:
    solver = find_solver(name)
    if objection := solver.objection(job.form):
        raise SolverError(
            f"solver={name!r} cannot take this model: {objection}. Use solver={_ranked(job.form)[0]!r}"
        )
    if solver.option_names is not None and (unknown := set(settings.options) - set(solver.option_names)):
        raise SolverError(
            f"solver={name!r} has no option {min(unknown)!r}; it has {list(solver.option_names)}"
        )
    settings.report(f"{name.lower()}\n{'iteration':>9} {'seconds':>9} {'objective':>17} {'gap':>9}")
    try:
        outcome = job.run(name.lower(), solver, settings)
    except MemoryError as error:
        raise SolverError(f"{name.lower()} ran out of memory: {error}") from None
    settings.report(": ".join(outcome.attempt(settings.tol)))
    return outcome


def _ranked(form: StandardForm) -> list[str]:
    return [name for name in _ORDER if BUILT_IN[name].objection(form) is None]


def _plan(form: StandardForm, settings: Settings) -> Iterator[tuple[str, Settings]]:
    """Each solver that takes the model. All but the last may use two thirds of the time that is left."""
    names = _ranked(form)
    for name in names:
        for_the_others = (
            0.0 if name == names[-1] else max(settings.seconds_left, 0) * NUMERICS.retries.time_reserved
        )
        yield (
            name,
            replace(
                settings,
                time_limit=settings.time_limit - for_the_others if for_the_others < np.inf else np.inf,
            ),
        )


def _auto(job: Job) -> tuple[Outcome, list[Attempt]]:
    """Try the solvers in turn until one is certified, or a limit of the user's is reached."""
    settings = job.settings
    if settings.options:
        raise SolverError("options belong to one solver: name it, since 'auto' may use any")
    attempts: list[Attempt] = []
    outcomes: list[Outcome] = []
    for name, with_time_share in _plan(job.form, settings):
        is_rounding = bool(outcomes) and all(outcome.is_limited_by_rounding for outcome in outcomes)
        if is_rounding and BUILT_IN[name].is_first_order:
            continue
        try:
            outcomes.append(outcome := _named(job, name, with_time_share))
        except (InfeasibleError, UnboundedError):  # these come with a proof
            raise
        except SolverError as error:
            attempts.append(Attempt(name, str(error)))
            continue
        attempts.append(outcome.attempt(settings.tol))
        is_limited = settings.seconds_left <= 0 or outcome.result.iterations >= (settings.max_iter or np.inf)
        if outcome.certificate.error <= settings.tol or is_limited:
            break
    if not outcomes:
        raise SolverError("no solver could run. " + "; ".join(attempt.outcome for attempt in attempts))
    best = min(outcomes, key=lambda outcome: badness(outcome.certificate, settings.tol))
    if settings.seconds_left <= 0:
        best = replace(best, result=replace(best.result, stop="time_limit"))
    return best, attempts
