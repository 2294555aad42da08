"""The interface that every solver implements."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, Literal, Protocol

import numpy as np

from qsocp.errors import SolverError
from qsocp.linalg.memory import require_memory
from qsocp.model.checks import Floats
from qsocp.numerics import NUMERICS
from qsocp.solvers.solution import Step
from qsocp.standard.form import StandardForm

Stop = Literal["converged", "stalled", "iteration_limit", "time_limit", "paper_rule"]
Point = tuple[Floats, list[Floats]]  # the unknowns, and a dual for each coupled block


class StoppingTest(Protocol):
    """Polishes a solver's point and checks it on the user's model. It costs about an iteration or two."""

    @property
    def error(self) -> float:
        """The gap, or the weighted violation, of the best point so far."""

    def is_met(self, x: Floats, duals: list[Floats], *, thorough: bool = True) -> bool:
        """Whether the solver may stop. Without `thorough`, only the sparsest polish is tried."""

    def gap(self, x: Floats, duals: list[Floats]) -> float:
        """The error of this point, which is not remembered."""

    def rule_out_divergence(self) -> None:
        """Raise if there is a proof that the model is infeasible or unbounded."""

    def rule_out_ray(self, duals: list[Floats]) -> None:
        """Raise if these duals, which have been growing, lead to a proof that the model is infeasible."""


class TakeTheSolversWord:
    """The test for a form that stands for no model of the user's, such as a sample of its rows."""

    error = 0.0

    def is_met(self, x: Floats, duals: list[Floats], *, thorough: bool = True) -> bool:
        return True

    def gap(self, x: Floats, duals: list[Floats]) -> float:
        return 0.0

    def rule_out_divergence(self) -> None:
        return None

    def rule_out_ray(self, duals: list[Floats]) -> None:
        return None


def missing_conic_form(form: StandardForm) -> str | None:
    """The objection of every solver that works on cones."""
    names = [block.term.name for block in form.blocks if not block.term.has_conic_form]
    return f"the atom {names[0]} has no conic_form method" if names else None


def relative_gap(form: StandardForm, difference: float, objective: float) -> float:
    """A solver's own measure, which says when to ask the stopping test. It stays finite for an exact fit."""
    return difference / (abs(objective) + NUMERICS.retries.smallest_objective * form.size_at_origin)


@dataclass(frozen=True)
class Settings:
    """What a solve was asked for.

    Attributes:
        tol: The relative gap to reach.
        max_iter: The most iterations, or None for the solver's own limit.
        time_limit: The most seconds since `began`; see `seconds_left`.
        memory_limit: The most bytes, or None for what the machine or the container has free.
        options: The user's options for this solver.
        start: A warm start.
        stopping_test: Says whether a point is good enough, for a solver that can go on if it is not.
        verbose: Whether to print the iterations.
    """

    tol: float = 1e-6
    max_iter: int | None = None
    time_limit: float = np.inf
    memory_limit: float | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    start: Point | None = None
    began: float = field(default_factory=perf_counter)
    stopping_test: StoppingTest = field(default_factory=TakeTheSolversWord, kw_only=True)
    verbose: bool = field(default=False, kw_only=True)

    @property
    def seconds_left(self) -> float:
        """The time that remains; inf without a limit."""
        return self.time_limit - (perf_counter() - self.began)

    def limit_reached(self, iterations: int, default_max_iter: int) -> Stop | None:
        if iterations >= (self.max_iter or default_max_iter):
            return "iteration_limit"
        return "time_limit" if self.seconds_left <= 0 else None

    def step(self, form: StandardForm, iteration: int, objective: float, gap: float) -> Step:
        """A line of the history, in the user's units. It is printed too, if that was asked for."""
        step = Step(
            iteration, perf_counter() - self.began, float(objective * form.objective_unit), float(gap)
        )
        self.report(f"{step.iteration:>9} {step.time:>9.2f} {step.objective:>17.9g} {step.gap:>9.1e}")
        return step

    def report(self, line: str) -> None:
        if self.verbose:
            print(line, flush=True)

    def require_memory(self, needed: float, solver: str) -> None:
        """Refuse, before they are allocated, more bytes than the limit."""
        try:
            require_memory(needed, self.memory_limit)
        except MemoryError as refusal:
            raise SolverError(
                f"{solver} {refusal}. Pass a larger memory_limit (in bytes, or float('inf')) to try anyway"
            ) from None


@dataclass(frozen=True, eq=False)
class Result:
    """A solver's last point. The certificate, not `stop`, decides whether it is optimal."""

    x: Floats
    duals: list[Floats]
    iterations: int
    stop: Stop
    history: tuple[Step, ...] = ()
    estimate: float | None = None  # accepted and not read, as is the next: no solver's word counts
    verdict: object = None


class Solver(ABC):
    """A method that works on the standard form. For one that takes (c, A, b, cones), see `ConicSolver`.

    Attributes:
        option_names: The keys that `options=` may hold, or None to pass any on.
        is_first_order: Whether it gains digits slowly, and so cannot succeed where rounding stops others.
    """

    option_names: Collection[str] | None = ()
    is_first_order = False

    def objection(self, form: StandardForm) -> str | None:
        """Why this solver cannot take the model, or None if it can."""
        return None

    @abstractmethod
    def solve(self, form: StandardForm, settings: Settings) -> Result:
        """Solve, within the limits in `settings`."""
