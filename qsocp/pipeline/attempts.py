"""One solver on one model: the four stages, again in other units if the check fails."""

from dataclasses import dataclass, replace

import numpy as np

from qsocp.certify.optimality import Certificate
from qsocp.errors import InfeasibleError, SolverError, UnboundedError
from qsocp.numerics import NUMERICS
from qsocp.pipeline.checker import Checker, badness
from qsocp.pipeline.diagnosis import Diagnosis
from qsocp.solvers.base import Result, Settings, Solver
from qsocp.solvers.solution import Attempt, Solution
from qsocp.standard.form import StandardForm
from qsocp.standard.lowering import Lowering


@dataclass(frozen=True, eq=False)
class Outcome:
    """How one solver ended."""

    solver: str
    result: Result
    certificate: Certificate
    claim: str = ""  # "infeasible" or "unbounded", if the solver said so and there is no proof

    def attempt(self, tol: float) -> Attempt:
        if self.certificate.error <= tol:
            return Attempt(self.solver, "certified")
        ending = f"called the model {self.claim} without proof" if self.claim else self.result.stop
        return Attempt(self.solver, f"{ending}, with a gap of {self.certificate.error:.1e}")


class Job:
    """One call of `Problem.solve`: what all the solvers that it tries have in common."""

    def __init__(self, lowering: Lowering, settings: Settings, warm_start: Solution | None = None):
        self.lowering, self.settings, self.warm_start = lowering, settings, warm_start
        self.form = lowering.form(clip=True)
        self.diagnosis = Diagnosis(lowering, settings.tol)

    def run(self, name: str, solver: Solver, settings: Settings) -> Outcome:
        """Run the solver until it is certified or reaches a limit, or until new units no longer help."""
        lowering, form, outcomes, spent = self.lowering, self.form, [], 0
        earlier = self.warm_start
        start = None if earlier is None else lowering.point(form, earlier.values, earlier.duals)
        for _ in range(NUMERICS.retries.rounds):
            checker = self._checker(lowering, form)
            max_iter = settings.max_iter and settings.max_iter - spent
            own = replace(settings, start=start, max_iter=max_iter, stopping_test=checker)
            outcomes.append(outcome := self._checked(name, *_solved(solver, form, own), checker))
            spent, start = spent + outcome.result.iterations, None
            stop = settings.limit_reached(spent, spent + 1) or outcome.result.stop
            if outcome.certificate.error <= settings.tol or stop not in ("converged", "stalled"):
                break
            self.diagnosis.rule_out_divergence()
            if not checker.clip_holds:
                form = lowering.form()
            elif lowering is self.lowering or _has_gained(outcomes):
                has_point = outcome.result.x.any() and np.isfinite(outcome.certificate.objective)
                guess = outcome.certificate.values if has_point else self.diagnosis.feasible_point
                lowering = Lowering(lowering.model.refreshed(guess), guess)
                form = lowering.form(clip=True)
            else:
                break
        best = min(outcomes, key=lambda outcome: badness(outcome.certificate, settings.tol))
        stop = "paper_rule" if outcome.result.stop == "paper_rule" else stop
        return replace(best, result=replace(best.result, iterations=spent, stop=stop))

    def check(self, name: str, result: Result) -> Outcome:
        """Check an answer to the form without clipping, which is the one that `compile` shows."""
        return self._checked(name, result, "", self._checker(self.lowering, self.lowering.form()))

    def _checker(self, lowering: Lowering, form: StandardForm) -> Checker:
        return Checker(lowering, form, self.settings.tol, self.diagnosis.rule_out_divergence)

    def _checked(self, name: str, result: Result, claim: str, checker: Checker) -> Outcome:
        if not all(np.isfinite(vector).all() for vector in (result.x, *result.duals)):
            raise SolverError(f"solver={name!r} returned NaN or inf")
        if claim:
            self.diagnosis.rule_out_divergence()
        certificate = checker.final(result.x, result.duals)
        if certificate.error <= checker.tol and certificate.relative_violation > NUMERICS.retries.feasible:
            self.diagnosis.rule_out_divergence()  # a small contradiction can hide in the tolerance
        return Outcome(name, result, certificate, claim)


def _solved(solver: Solver, form: StandardForm, settings: Settings) -> tuple[Result, str]:
    """The solver's result; or the origin, with its claim that there is no optimum."""
    try:
        return solver.solve(form, settings), ""
    except (InfeasibleError, UnboundedError) as error:
        claim = "infeasible" if isinstance(error, InfeasibleError) else "unbounded"
        return Result(np.zeros(form.size), form.zero_duals(), 0, "stalled"), claim


def _has_gained(outcomes: list[Outcome]) -> bool:
    """Whether the last run cut the error. While there is no bound, there is no telling."""
    *earlier, last = (outcome.certificate.error for outcome in outcomes)
    return last <= NUMERICS.retries.progress * min(earlier)
