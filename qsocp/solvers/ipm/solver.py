"""The interior point solver: what it takes, and whether a solve screens rows as well as columns."""

from dataclasses import replace

import numpy as np

from qsocp.errors import SolverError
from qsocp.numerics import NUMERICS
from qsocp.solvers.base import Point, Result, Settings, Solver, TakeTheSolversWord, missing_conic_form
from qsocp.solvers.ipm.rows import sample_size, solve_by_rows
from qsocp.solvers.ipm.run import Run
from qsocp.solvers.solution import Step
from qsocp.standard.form import StandardForm


class InteriorPoint(Solver):
    """Takes every model whose atoms are built in or have a conic form."""

    option_names = ("working_set",)

    def objection(self, form: StandardForm) -> str | None:
        return missing_conic_form(form)

    def solve(self, form: StandardForm, settings: Settings) -> Result:
        screens = settings.options.get("working_set", True)
        if not isinstance(screens, bool | np.bool_):
            raise SolverError(f"the option working_set must be True or False, got {screens!r}")
        history: list[Step] = []
        with np.errstate(all="ignore"):  # a breakdown shows as a gap that is not finite
            if screens and (result := _on_few_rows(form, settings, history)):
                return result
            return Run(form, settings, history, screens=bool(screens)).solve()


def _on_few_rows(form: StandardForm, settings: Settings, history: list[Step]) -> Result | None:
    """A certified result for a tall problem, or None."""
    if (size := sample_size(form)) is None:
        return None
    stopped: list[Result] = []

    def solve(smaller: StandardForm, is_rough: bool) -> Point | None:
        for_few_rows = replace(
            settings,
            tol=NUMERICS.row_screening.rough_gap if is_rough else settings.tol / 2,
            start=None,
            stopping_test=TakeTheSolversWord(),
        )
        result = Run(smaller, for_few_rows, history, screens=True).solve()
        if result.stop in ("iteration_limit", "time_limit"):
            stopped.append(replace(result, duals=form.zero_duals()))
        return (result.x, result.duals) if result.stop == "converged" else None

    if (point := solve_by_rows(form, size, settings.start, solve)) and settings.stopping_test.is_met(*point):
        return Result(*point, len(history), "converged", tuple(history))
    return stopped[0] if stopped else None
