"""The tuned ADMM: one loop, one factorization, adaptive step sizes, and the gap as its stopping rule."""

from dataclasses import replace

import numpy as np

from qsocp.model.checks import Floats
from qsocp.solvers.admm.divergence import refuse_infeasible, refuse_unbounded
from qsocp.solvers.admm.splitting import Splitting
from qsocp.solvers.base import Point, Result, Settings, Solver, Stop
from qsocp.solvers.certificate import Verdict, judge, lower_bound
from qsocp.solvers.finish import finish, sparse_verdict
from qsocp.solvers.least_squares import memory_needed
from qsocp.solvers.solution import Step
from qsocp.standard.form import StandardForm

_MAX_ITER = 200_000


class ADMM(Solver):
    """ADMM with full relaxation, anchored as in Halpern's iteration and restarted.

    Plain ADMM spirals in on the optimum of a nearly linear program. Averaging with an anchor cuts across
    the spiral: w <- (k (w + 2 residual) + anchor) / (k + 1). A restart moves the anchor, and is when
    the step sizes adapt.
    """

    def objection(self, form: StandardForm) -> str | None:
        for block in form.coupled:
            if not block.term.has_prox:
                return f"the atom {block.term.name} has no prox method"
        return None

    def solve(self, form: StandardForm, settings: Settings) -> Result:
        settings.require_memory(memory_needed(form.coupled, form.size), "admm")
        splitting, monitor = Splitting(form), _Monitor(form, settings)
        restarted = splitting.from_point(*(settings.start or (np.zeros(form.size), form.zero_duals())))
        w = anchor = restarted.z + restarted.u / splitting.rho
        sizes: list[float] = []  # of the residuals since the restart
        iteration = 0
        while not (limit := settings.limit_reached(iteration, _MAX_ITER)):
            iteration += 1
            residual = splitting.residual(w)
            sizes.append(float(np.sqrt(residual @ (splitting.rho * residual))))
            if monitor.is_due(iteration) and monitor.is_done(
                iteration, splitting.to_point(splitting.iterate(w))
            ):
                break
            if _restart_is_due(sizes, iteration):
                before, restarted = restarted, splitting.iterate(w + residual)
                if not form.is_nonnegative:
                    refuse_unbounded(form, before.z[: form.size], restarted.z[: form.size])
                splitting.adapt(before, restarted)
                w = anchor = restarted.z + restarted.u / splitting.rho
                sizes = []
            else:
                w = _anchored(w + 2 * residual, anchor, len(sizes))
        return monitor.result(iteration, limit or "converged", splitting.to_point(splitting.iterate(w)))


def _anchored(reflected: Floats, anchor: Floats, count: int) -> Floats:
    return reflected + (anchor - reflected) / (count + 1)


def _restart_is_due(sizes: list[float], iteration: int) -> bool:
    """After enough progress, when progress has ended, or after a fifth of all the iterations."""
    if len(sizes) <= 10:
        return False
    has_turned = sizes[-2] < sizes[-1] < 0.6 * sizes[0]
    return sizes[-1] < 0.2 * sizes[0] or has_turned or len(sizes) > 0.2 * iteration


class _Monitor:
    """Checks the gap now and then. Once it is met, a few more iterations sharpen the zeros."""

    def __init__(self, form: StandardForm, settings: Settings):
        self._form, self._settings = form, settings
        self._history: list[Step] = []
        self._certified: Verdict | None = None
        self._next_suspicion = 300
        self._next_check, self._next_correction, self._last = (1 if settings.start else 20), 0.0, np.inf

    def is_due(self, iteration: int) -> bool:
        return iteration >= self._next_check

    def is_done(self, iteration: int, point: Point) -> bool:
        form, tol = self._form, self._settings.tol
        self._next_check = iteration + max(20, iteration // 30)
        bound = lower_bound(form, *point)
        verdict = judge(form, point[0], bound)
        self._history.append(self._settings.step(form, iteration, verdict.objective, verdict.gap))
        if iteration >= self._next_suspicion and verdict.violation > 1e-4:
            self._next_suspicion = 8 * iteration
            refuse_infeasible(form, point[0])
        if verdict.error <= tol or (verdict.error < 1e3 * tol and iteration >= self._next_correction):
            self._next_correction = 1.2 * iteration
            sparse = sparse_verdict(form, point[0], bound, tol)
            if sparse.error > tol and verdict.error <= 1e-2 * tol:
                sparse = finish(form, *point, tol)
            if sparse.error <= (tol if self._certified is None else self._certified.error):
                self._certified, self._last = sparse, min(self._last, 1.3 * iteration + 100)
                self._history[-1] = self._settings.step(form, iteration, sparse.objective, sparse.gap)
        return self._certified is not None and (
            self._certified.error <= 1e-2 * tol or iteration >= self._last
        )

    def result(self, iterations: int, stop: Stop, point: Point) -> Result:
        result = Result(*point, iterations, stop, tuple(self._history))
        return (
            result if self._certified is None else replace(result, stop="converged", verdict=self._certified)
        )
