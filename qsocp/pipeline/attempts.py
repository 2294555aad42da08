"""One solver on one model: the four stages, again in other units if the check fails."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qsocp.certify.cancellation import cancellation
from qsocp.certify.optimality import Certificate
from qsocp.errors import InfeasibleError, ModelError, SolverError, UnboundedError
from qsocp.model.constraints import group_norms
from qsocp.model.formulation import Formulation
from qsocp.model.parameter import Values
from qsocp.numerics import NUMERICS
from qsocp.pipeline.checker import Checker, badness
from qsocp.pipeline.diagnosis import Diagnosis
from qsocp.solvers.base import Result, Settings, Solver
from qsocp.solvers.registry import BUILT_IN
from qsocp.solvers.solution import Attempt, Solution
from qsocp.standard.form import Block, StandardForm
from qsocp.standard.lowering import Lowering


@dataclass(frozen=True, eq=False)
class Outcome:
    """How one solver ended.

    Attributes:
        claim: "infeasible" or "unbounded", if the solver said so and there is no proof.
        breakdown: What went wrong in its arithmetic, if that ended it.
        is_limited_by_rounding: The check failed at a point whose huge values cancel, so that rounding alone
            exceeds the tolerance. More iterations cannot help, and a first-order solver will not get there.
    """

    solver: str
    result: Result
    certificate: Certificate
    claim: str = ""
    breakdown: str = ""
    is_limited_by_rounding: bool = False

    def attempt(self, tol: float) -> Attempt:
        if self.certificate.error <= tol:
            return Attempt(self.solver, "certified")
        ending = f"called the model {self.claim} without proof" if self.claim else self.result.stop
        ending = f"broke down ({self.breakdown})" if self.breakdown else ending
        return Attempt(self.solver, f"{ending}, with a gap of {self.certificate.error:.1e}")

    @property
    def cause(self) -> str:
        """What is known of why the check failed, as sentences to end a warning."""
        causes = {
            f"It called the model {self.claim}, which was not confirmed": self.claim,
            f"Its arithmetic broke down ({self.breakdown})": self.breakdown,
            "Huge values cancel in the fit, so rounding alone exceeds tol: the data are far from 0, or some "
            "columns are dependent almost to rounding. Subtract the data's level, centre a variable before "
            "taking its powers, drop such columns, or penalize them": (self.is_limited_by_rounding),
        }
        return "".join(f". {sentence}" for sentence, applies in causes.items() if applies)


class Job:
    """One call of `Problem.solve`: what all the solvers that it tries have in common."""

    def __init__(self, lowering: Lowering, settings: Settings, warm_start: Solution | None = None):
        self.lowering = lowering
        self.settings = settings
        self.warm_start = warm_start
        self.form = lowering.form(clip=True)
        self.diagnosis = Diagnosis(lowering, settings)
        self._ceiling = np.inf  # the least objective of any run's point that breaks no constraint at all

    def run(self, name: str, solver: Solver, settings: Settings) -> Outcome:
        """Run the solver until it is certified or reaches a limit, or until new units no longer help."""
        first, form = self._for_first_order if solver.is_first_order else (self.lowering, self.form)
        lowering = first
        outcomes = []
        spent = 0  # iterations
        earlier = self.warm_start
        start = None if earlier is None else lowering.point(form, earlier.values, earlier.duals)
        for _ in range(NUMERICS.retries.rounds):
            checker = self._checker(lowering, form)
            max_iter = settings.max_iter and settings.max_iter - spent
            for_this_run = replace(settings, start=start, max_iter=max_iter, stopping_test=checker)
            outcomes.append(outcome := self._solved(name, solver, for_this_run, checker))
            spent = spent + outcome.result.iterations
            start = None
            limit = settings.limit_reached(spent, spent + 1)
            stop = limit or outcome.result.stop
            if outcome.certificate.error <= settings.tol or limit or not _is_stuck(outcome.result, form):
                break
            self.diagnosis.explain_stall(checker, outcome.certificate, outcome.result.duals)
            if not checker.clip_holds:  # the fit came near an outlier that was pulled in
                form = lowering.form()
            elif lowering is first or _has_gained(outcomes):
                if (suited := _in_units_of(lowering.model, self._guess_from(outcome))) is None:
                    break
                lowering = suited
                form = suited.form(clip=True)
            else:
                break

        # The best run's point, with the count of all the runs and the ending of the last.
        best = min(outcomes, key=lambda outcome: badness(outcome.certificate, settings.tol))
        stop = "paper_rule" if outcome.result.stop == "paper_rule" else stop
        best = replace(best, result=replace(best.result, iterations=spent, stop=stop))
        if best.certificate.error <= settings.tol:
            return best
        with np.errstate(all="ignore"):
            uncertain = cancellation(lowering.model, best.certificate.values)
        return replace(best, is_limited_by_rounding=uncertain > settings.tol)

    @cached_property
    def _for_first_order(self) -> tuple[Lowering, StandardForm]:
        """The data's units, unless constraints force the solution far beyond them.

        An interior point method gets there by itself, sooner than the search for a feasible point does.
        """
        is_far = any(_miss(b) > NUMERICS.retries.far for b in self.form.coupled if b.is_constraint)
        if is_far and (suited := _in_units_of(self.lowering.model, self.diagnosis.feasible_point)):
            return suited, suited.form(clip=True)
        return self.lowering, self.form

    def _guess_from(self, outcome: Outcome) -> Values:
        """The point to take the next run's units from."""
        certificate = outcome.certificate
        has_point = outcome.result.x.any() and np.isfinite(certificate.objective)
        guess = certificate.values if has_point else self.diagnosis.feasible_point
        if certificate.objective == 0:  # no size to take units from, but that of rounding
            return {key: value + np.spacing(value) * (value != 0) for key, value in guess.items()}
        return guess

    def check(self, name: str, result: Result) -> Outcome:
        """Check an answer to the form without clipping, which is the one that `compile` shows."""
        _require_finite(name, result)
        return self._checked(name, result, self._checker(self.lowering, self.lowering.form()))

    def _checker(self, lowering: Lowering, form: StandardForm) -> Checker:
        return Checker(lowering, form, self.settings.tol, self.diagnosis.rule_out_divergence)

    def _solved(self, name: str, solver: Solver, settings: Settings, checker: Checker) -> Outcome:
        """A solver that gives no point ends at the best one that it had checked, or else at the origin."""
        form = checker.form
        try:
            result = solver.solve(form, settings)
        except (InfeasibleError, UnboundedError) as error:
            if checker.has_ray:
                raise
            self.diagnosis.rule_out_divergence()
            claim = "infeasible" if isinstance(error, InfeasibleError) else "unbounded"
            return replace(self._checked(name, _at_origin(form), checker), claim=claim)
        except (np.linalg.LinAlgError, ArithmeticError, RuntimeError) as error:
            # SuperLU has no class of its own for a singular matrix.
            if isinstance(error, RuntimeError) and "singular" not in str(error):
                raise
            return replace(
                self._checked(name, _at_origin(form), checker), breakdown=str(error) or type(error).__name__
            )
        if name in BUILT_IN and not _is_finite(result):
            origin = replace(result, x=np.zeros(form.size), duals=form.zero_duals())
            return replace(self._checked(name, origin, checker), breakdown="NaN or inf")
        _require_finite(name, result)  # from a user's solver it is more likely a bug, which should be seen
        return self._checked(name, result, checker)

    def _checked(self, name: str, result: Result, checker: Checker) -> Outcome:
        certificate = checker.final(result.x, result.duals, thorough=result.stop != "time_limit")
        certificate = certificate.unless_refuted_by(self._ceiling)
        if certificate.violation == 0:
            self._ceiling = min(self._ceiling, certificate.objective)
        return Outcome(name, result, certificate)


def _miss(constraint: Block) -> float:
    """How far the origin is from meeting it: in one row, or in the root mean square of a cone's rows."""
    classes = constraint.term.scale_classes()
    misses = group_norms(constraint.offset - constraint.prox(constraint.offset, 1.0), classes)
    return float(np.max(misses / np.sqrt(np.maximum(np.bincount(classes), 1))))


def _is_stuck(result: Result, form: StandardForm) -> bool:
    """Whether other units might help. An interior point method that uses up its own limit has stalled.

    On a large model, though, another such run costs too much for its chances.
    """
    is_short = result.iterations * sum(b.offset.size for b in form.blocks) <= NUMERICS.retries.short_work
    return (is_short and result.stop == "iteration_limit") or result.stop in ("converged", "stalled")


def _is_finite(result: Result) -> bool:
    return all(np.isfinite(vector).all() for vector in (result.x, *result.duals))


def _require_finite(name: str, result: Result) -> None:
    if not _is_finite(result):
        raise SolverError(f"solver={name!r} returned NaN or inf")


def _in_units_of(model: Formulation, guess: Values) -> Lowering | None:
    """The model lowered about the guess; None if that is too wild to take units from."""
    try:
        with np.errstate(all="ignore"):
            lowering = Lowering(model.refreshed(guess), guess)
    except (np.linalg.LinAlgError, ModelError):  # the conic form of a square may overflow
        return None
    return lowering if lowering.is_finite else None


def _has_gained(outcomes: list[Outcome]) -> bool:
    """Whether the last run halved the error. While there is no bound, there is no telling."""
    *earlier, last = (outcome.certificate.error for outcome in outcomes)
    return last <= min(earlier) / 2


def _at_origin(form: StandardForm) -> Result:
    return Result(np.zeros(form.size), form.zero_duals(), 0, "stalled")
