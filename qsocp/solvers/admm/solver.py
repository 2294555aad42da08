"""The tuned ADMM: one loop, adaptive step sizes, and the gap as its stopping rule."""

import numpy as np

from qsocp.model.checks import Floats
from qsocp.numerics import NUMERICS
from qsocp.solvers.admm.splitting import Iterate, Splitting
from qsocp.solvers.base import Result, Settings, Solver, Stop, missing_conic_form, relative_gap
from qsocp.solvers.solution import Step
from qsocp.standard.form import StandardForm


class ADMM(Solver):
    """ADMM with full relaxation, anchored as in Halpern's iteration and restarted.

    Plain ADMM spirals in on the optimum of a nearly linear program. Averaging with an anchor cuts across
    the spiral: w <- (k (w + 2 residual) + anchor) / (k + 1). A restart moves the anchor, and is when
    the step sizes adapt.
    """

    is_first_order = True

    def objection(self, form: StandardForm) -> str | None:
        """It is slow on conic forms, and takes them only where no other solver can."""
        if form.without_prox and not missing_conic_form(form):
            return f"the atom {form.without_prox[0]} has no prox method"
        return None

    def solve(self, form: StandardForm, settings: Settings) -> Result:
        splitting, monitor = Splitting(form, settings), _Monitor(form, settings)
        restarted = splitting.from_point(*(settings.start or (np.zeros(form.size), form.zero_duals())))
        w = anchor = restarted.z + restarted.u / splitting.rho
        sizes: list[float] = []  # of the residuals since the restart
        iteration = 0
        while not (stop := settings.limit_reached(iteration, NUMERICS.admm_steps.max_iter)):
            iteration += 1
            residual = splitting.residual(w)
            sizes.append(float(np.sqrt(residual @ (splitting.rho * residual))))
            if monitor.is_due(iteration) and (
                stop := monitor.stop(iteration, splitting, splitting.iterate(w))
            ):
                break
            if _restart_is_due(sizes, iteration):
                before, restarted = restarted, splitting.iterate(w + residual)
                if not np.isfinite(sizes[-1]):
                    return Result(*splitting.to_point(before), iteration, "stalled", tuple(monitor.history))
                splitting.adapt(before, restarted)
                w = anchor = restarted.z + restarted.u / splitting.rho
                sizes = []
            else:
                w = _anchored(w + 2 * residual, anchor, len(sizes))
        return Result(*splitting.to_point(splitting.iterate(w)), iteration, stop, tuple(monitor.history))


def _anchored(reflected: Floats, anchor: Floats, count: int) -> Floats:
    return reflected + (anchor - reflected) / (count + 1)


def _restart_is_due(sizes: list[float], iteration: int) -> bool:
    """After enough progress, when progress has ended, or after a share of all the iterations."""
    numerics = NUMERICS.admm_steps
    if len(sizes) <= numerics.shortest_run:
        return False
    has_turned = sizes[-2] < sizes[-1] < numerics.necessary_decay * sizes[0]
    is_long = len(sizes) > numerics.longest_run * iteration
    return sizes[-1] < numerics.sufficient_decay * sizes[0] or has_turned or is_long


class _Monitor:
    """Estimates the gap now and then, and asks the stopping test once it is small.

    After the test is first met, a few more iterations sharpen the zeros.
    """

    def __init__(self, form: StandardForm, settings: Settings):
        self._form, self._settings = form, settings
        self.history: list[Step] = []
        self._next_estimate = 1 if settings.start else NUMERICS.admm_stopping.interval
        self._tested, self._last = 0, np.inf

    def is_due(self, iteration: int) -> bool:
        return iteration >= self._next_estimate

    def stop(self, iteration: int, splitting: Splitting, iterate: Iterate) -> Stop | None:
        test, tol, numerics = self._settings.stopping_test, self._settings.tol, NUMERICS.admm_stopping
        self._next_estimate = iteration + max(numerics.interval, int(numerics.interval_share * iteration))
        objective, distance = splitting.progress(iterate)
        gap, sharp = relative_gap(self._form, distance, objective), numerics.sharp * tol
        self.history.append(self._settings.step(self._form, iteration, objective, gap))
        if iteration >= numerics.suspect_after and gap > numerics.suspect_gap:
            test.rule_out_divergence()
        is_settled = not gap > min(sharp, numerics.rounding)
        is_due = gap < numerics.near * tol and iteration >= numerics.spacing * self._tested
        if self._last < np.inf:  # there is a certificate, and only the last point needs another
            is_due = gap <= sharp or iteration >= self._last
        if is_settled or is_due:
            self._tested = iteration
            if test.is_met(*splitting.to_point(iterate), thorough=gap <= sharp):
                self._last = min(self._last, (1 + numerics.extra_share) * iteration + numerics.extra)
        if self._last < np.inf and (min(gap, test.error) <= sharp or iteration >= self._last):
            return "converged"
        return "stalled" if is_settled else None
