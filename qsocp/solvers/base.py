"""The interface that every solver implements."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, Literal

import numpy as np

from qsocp.errors import SolverError
from qsocp.model.checks import Floats
from qsocp.solvers.certificate import Verdict
from qsocp.solvers.memory import available_memory
from qsocp.solvers.solution import Step
from qsocp.standard.form import StandardForm

Stop = Literal["converged", "stalled", "iteration_limit", "time_limit", "paper_rule"]
Point = tuple[Floats, list[Floats]]  # the unknowns, and a dual for each coupled block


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
    """

    tol: float = 1e-6
    max_iter: int | None = None
    time_limit: float = np.inf
    memory_limit: float | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    start: Point | None = None
    began: float = field(default_factory=perf_counter)

    @property
    def seconds_left(self) -> float:
        """The time that remains; inf without a limit."""
        return self.time_limit - (perf_counter() - self.began)

    def limit_reached(self, iterations: int, default_max_iter: int) -> Stop | None:
        if iterations >= (self.max_iter or default_max_iter):
            return "iteration_limit"
        return "time_limit" if self.seconds_left <= 0 else None

    def step(self, form: StandardForm, iteration: int, objective: float, gap: float) -> Step:
        return Step(
            iteration, perf_counter() - self.began, float(objective * form.objective_unit), float(gap)
        )

    def require_memory(self, needed: float, solver: str) -> None:
        """Refuse, before they are allocated, more bytes than the limit."""
        if self.memory_limit is None and needed < 2**24:  # too little to be worth reading the limits
            return
        limit = available_memory() if self.memory_limit is None else self.memory_limit
        if needed > limit:
            raise SolverError(
                f"{solver} would need about {needed / 1e9:.3g} GB of memory, "
                f"and the limit is {limit / 1e9:.3g} GB. "
                "Pass a larger memory_limit (in bytes, or float('inf')) to try anyway"
            )


@dataclass(frozen=True, eq=False)
class Result:
    """A solver's last point. The certificate, not `stop`, decides whether it is optimal."""

    x: Floats
    duals: list[Floats]
    iterations: int
    stop: Stop
    history: tuple[Step, ...] = ()
    estimate: float | None = None  # of the optimum from below, for atoms that have no proximal map
    verdict: Verdict | None = None  # on this point, if the solver has already asked for one


class Solver(ABC):
    """A method that works on the standard form. For one that takes (c, A, b, cones), see `ConicSolver`.

    Attributes:
        option_names: The keys that `options=` may hold, or None to pass any on.
    """

    option_names: Collection[str] | None = ()

    def objection(self, form: StandardForm) -> str | None:
        """Why this solver cannot take the model, or None if it can."""
        return None

    @abstractmethod
    def solve(self, form: StandardForm, settings: Settings) -> Result:
        """Solve, within the limits in `settings`."""
