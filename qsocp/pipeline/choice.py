"""The solver that a name stands for, and the order in which "auto" tries them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qsocp.errors import InfeasibleError, SolverError, UnboundedError
from qsocp.pipeline.attempts import Job, Outcome
from qsocp.pipeline.checker import badness
from qsocp.solvers.base import Settings
from qsocp.solvers.registry import BUILT_IN, find_solver
from qsocp.solvers.solution import Attempt
from qsocp.standard.form import StandardForm

# Where the solvers cross; `python -m problems.benchmark --parts choice` measures it.
_DENSE_SIDE, _MOST_BOUNDS = 2500, 500
_ADMM_FROM = 10_000  # entries in the designs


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
    return job.run(name.lower(), solver, settings)


def _ranked(form: StandardForm) -> list[str]:
    """The solvers that take the model, fastest first. MOSEK needs a licence, so it is never among them."""
    if form.is_regression:
        names = ["ipm", "clarabel", "admm"]
    else:
        entries = sum(block.operator.stored for block in form.coupled if not block.operator.picks)
        names = ["admm", "clarabel", "scs"] if entries >= _ADMM_FROM else ["clarabel", "admm", "scs"]
        if _has_few_extra_rows(form):
            names.insert(0, "ipm-penalty")
    return [name for name in names if BUILT_IN[name].objection(form) is None]


def _has_few_extra_rows(form: StandardForm) -> bool:
    """Whether a dense factor is still cheap. Simple bounds cost it a row each, and cost ADMM nothing."""
    rows = sum(block.offset.size for block in form.coupled)
    bounds = sum(b.offset.size for b in form.coupled if b.is_constraint and b.operator.picks)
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


def _auto(job: Job) -> tuple[Outcome, list[Attempt]]:
    """Try the solvers in turn until one is certified, or a limit of the user's is reached."""
    settings = job.settings
    if settings.options:
        raise SolverError("options belong to one solver: name it, since 'auto' may use any")
    attempts: list[Attempt] = []
    outcomes: list[Outcome] = []
    for name, own_settings in _plan(job.form, settings):
        try:
            outcomes.append(outcome := _named(job, name, own_settings))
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
