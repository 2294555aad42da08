"""The interior point solvers: what they take, and whether a solve screens rows as well as columns."""

from dataclasses import replace

import numpy as np

from qsocp.errors import SolverError
from qsocp.model.term import Term
from qsocp.solvers.base import Point, Result, Settings, Solver, TakeTheSolversWord
from qsocp.solvers.ipm.rows import sample_size, solve_by_rows
from qsocp.solvers.ipm.run import Run
from qsocp.solvers.solution import Step
from qsocp.standard.form import StandardForm


class InteriorPoint(Solver):
    """Takes check losses with weighted l1, disjoint group-l2 and ridge penalties on the variables."""

    option_names = ("working_set",)
    _takes = (
        "check losses with l1, disjoint group_l2 and ridge on entries of the variables, and no constraints"
    )

    def _accepts(self, term: Term) -> bool:
        return term.is_check_loss

    def objection(self, form: StandardForm) -> str | None:
        for block in form.coupled:
            if not self._accepts(block.term):
                return f"it takes {self._takes}; the model has {block.term}"
        return None if form.losses else "it needs a check loss"

    def solve(self, form: StandardForm, settings: Settings) -> Result:
        screens = settings.options.get("working_set", True)
        if not isinstance(screens, bool | np.bool_):
            raise SolverError(f"the option working_set must be True or False, got {screens!r}")
        history: list[Step] = []
        with np.errstate(all="ignore"):  # a breakdown shows as a gap that is not finite
            if screens and (result := _on_few_rows(form, settings, history)):
                return result
            return Run(form, settings, history, screens=bool(screens)).solve()


class ExactPenaltyInteriorPoint(InteriorPoint):
    """The same method, with l1 norms of any expression and linear constraints as more rows of the loss.

    A constraint's row is so steep that it holds at the optimum, which the certificate then checks.
    The method cannot prove that a model is infeasible: it ends "inaccurate", and "auto" moves on.
    """

    _takes = "check losses, l1 norms, linear constraints, and disjoint group_l2 and ridge on variables"

    def _accepts(self, term: Term) -> bool:
        return term.as_slopes() is not None and term.is_nonnegative


def _on_few_rows(form: StandardForm, settings: Settings, history: list[Step]) -> Result | None:
    """A certified result for a tall problem, or None."""
    if (size := sample_size(form)) is None:
        return None
    stopped: list[Result] = []

    def solve(smaller: StandardForm, is_rough: bool) -> Point | None:
        own = replace(
            settings,
            tol=1e-2 if is_rough else settings.tol / 2,
            start=None,
            stopping_test=TakeTheSolversWord(),
        )
        result = Run(smaller, own, history, screens=True).solve()
        if result.stop in ("iteration_limit", "time_limit"):
            stopped.append(replace(result, duals=form.zero_duals()))
        return (result.x, result.duals) if result.stop == "converged" else None

    if (point := solve_by_rows(form, size, settings.start, solve)) and settings.stopping_test.is_met(*point):
        return Result(*point, len(history), "converged", tuple(history))
    return stopped[0] if stopped else None
