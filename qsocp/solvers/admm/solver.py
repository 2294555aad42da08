"""The tuned ADMM: one loop, adaptive step sizes, and the gap as its stopping rule."""

import numpy as np

from qsocp.numerics import NUMERICS
from qsocp.solvers.admm.acceleration import Anderson, Halpern
from qsocp.solvers.admm.splitting import Iterate, Splitting
from qsocp.solvers.base import Result, Settings, Solver, Stop, missing_conic_form, relative_gap
from qsocp.solvers.solution import Step
from qsocp.standard.form import StandardForm


class ADMM(Solver):
    """ADMM, accelerated and restarted. The step sizes adapt at each restart."""

    is_first_order = True

    def objection(self, form: StandardForm) -> str | None:
        """It is slow on conic forms, and takes them only where no other solver can."""
        if form.without_prox and not missing_conic_form(form):
            return f"the atom {form.without_prox[0]} has no prox method"
        return None

    def solve(self, form: StandardForm, settings: Settings) -> Result:
        splitting = Splitting(form, settings)
        monitor = _Monitor(form, settings)
        restarted = splitting.from_point(*(settings.start or (np.zeros(form.size), form.zero_duals())))
        w = restarted.z + restarted.u / splitting.rho
        method = Anderson if missing_conic_form(form) else Halpern
        acceleration = method(w, splitting.rho)
        iteration = 0
        while not (stop := settings.limit_reached(iteration, NUMERICS.admm_steps.max_iter)):
            iteration += 1
            residual = splitting.residual(w)
            if monitor.is_due(iteration) and (
                stop := monitor.stop(iteration, splitting, splitting.iterate(w))
            ):
                break
            if (following := acceleration.following(w, residual, iteration)) is not None:
                w = following
                continue
            before = restarted
            restarted = splitting.iterate(w + residual)
            if not np.isfinite(residual @ residual):
                return Result(*splitting.to_point(before), iteration, "stalled", tuple(monitor.history))
            splitting.adapt(before, restarted)
            w = restarted.z + restarted.u / splitting.rho
            acceleration = method(w, splitting.rho)
        return Result(*splitting.to_point(splitting.iterate(w)), iteration, stop, tuple(monitor.history))


class _Monitor:
    """Estimates the gap now and then, and asks the stopping test once it is small.

    After the test is first met, a few more iterations sharpen the zeros.
    """

    def __init__(self, form: StandardForm, settings: Settings):
        self._form = form
        self._settings = settings
        self.history: list[Step] = []
        self._next_estimate = 1 if settings.start else NUMERICS.admm_stopping.interval
        self._tested = 0
        self._last = np.inf

    def is_due(self, iteration: int) -> bool:
        return iteration >= self._next_estimate

    def stop(self, iteration: int, splitting: Splitting, iterate: Iterate) -> Stop | None:
        test = self._settings.stopping_test
        tol = self._settings.tol
        numerics = NUMERICS.admm_stopping
        self._next_estimate = iteration + max(numerics.interval, int(numerics.interval_share * iteration))
        objective, distance = splitting.progress(iterate)
        gap = relative_gap(self._form, distance, objective)
        sharp = numerics.sharp * tol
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
