"""The base class for solvers of the explicit cone program."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from qsocp.cone.program import ConeProgram
from qsocp.errors import SolverError
from qsocp.model.checks import Floats
from qsocp.numerics import NUMERICS
from qsocp.solvers.base import Result, Settings, Solver, Stop, missing_conic_form
from qsocp.standard.form import StandardForm


@dataclass(frozen=True, eq=False)
class ConicResult:
    """A back end's answer to `minimize c'x subject to b - A x in the cones`.

    Attributes:
        x: The primal vector.
        y: The dual vector: in the dual cones, with `c + A'y = 0`.
        iterations: The back end's count.
        stop: "converged", "stalled", "iteration_limit" or "time_limit".
    """

    x: Floats
    y: Floats
    iterations: int = 0
    stop: Stop = "converged"


class ConicSolver(Solver):
    """Subclass this, and pass an instance to `register_solver`, to add a solver of (c, A, b, cones)."""

    @abstractmethod
    def solve_cone(self, program: ConeProgram, settings: Settings) -> ConicResult:
        """Solve the program. Raise `InfeasibleError` or `UnboundedError` if it seems to have no optimum."""

    def objection(self, form: StandardForm) -> str | None:
        return missing_conic_form(form)

    def solve(self, form: StandardForm, settings: Settings) -> Result:
        program = checked_program(form, settings)
        return as_result(program, self.solve_cone(program, settings))


def checked_program(form: StandardForm, settings: Settings) -> ConeProgram:
    entries = sum(
        block.operator.stored + NUMERICS.conic.entries_per_row * block.offset.size for block in form.blocks
    )
    settings.require_memory(NUMERICS.conic.bytes_per_entry * entries, "a conic back end")
    return ConeProgram(form)


def as_result(program: ConeProgram, answer: ConicResult) -> Result:
    x = np.asarray(answer.x, float)
    y = np.asarray(answer.y, float)
    if (y.shape, x.shape) != ((program.A.shape[0],), (program.A.shape[1],)):
        raise SolverError(
            f"A has shape {program.A.shape}, but y has shape {y.shape} and x has shape {x.shape}"
        )
    return Result(*program.standard_point(x, y), answer.iterations, answer.stop)
