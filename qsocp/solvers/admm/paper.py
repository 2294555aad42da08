"""The paper's nested ADMM and its stopping rule, for comparison."""

import numpy as np

from qsocp.errors import SolverError
from qsocp.model.checks import Floats, as_count, as_positive
from qsocp.numerics import NUMERICS
from qsocp.solvers.admm.least_squares import LeastSquares
from qsocp.solvers.base import Result, Settings, Solver, Stop
from qsocp.solvers.solution import Step
from qsocp.standard.form import StandardForm

_DEFAULTS: dict[str, object] = {
    "eta": 1.0,
    "eta1": 1.0,
    "eps_abs": 1e-4,
    "eps_rel": 1e-2,
    "inner_iter": 20,
    "stop": "paper",
}


class PaperADMM(Solver):
    """An outer ADMM splits theta = theta*, and an inner one, on the residuals, takes its first step.

    It runs in the standard form's units, so eta, eta1 and eps_abs do not depend on the user's. The
    paper's rule looks only at theta and theta*, and can fire far from the optimum: it earns the
    status "paper_rule". With stop="gap" the same iteration runs until the certificate holds.
    """

    option_names = tuple(_DEFAULTS)

    def objection(self, form: StandardForm) -> str | None:
        if not form.is_regression:
            return "the paper's scheme takes only check losses with l1, disjoint group_l2 and ridge"
        return None

    def solve(self, form: StandardForm, settings: Settings) -> Result:
        options = _DEFAULTS | dict(settings.options)
        eta, eta1, eps_abs, eps_rel = (
            as_positive(options[k], k) for k in ("eta", "eta1", "eps_abs", "eps_rel")
        )
        inner_iter = as_count(options["inner_iter"], "inner_iter")
        if options["stop"] not in ("paper", "gap"):
            raise SolverError(f"the option stop must be 'paper' or 'gap', got {options['stop']!r}")
        is_theta = ~form.penalty.free
        inner = _InnerLoop(
            form, np.where(is_theta, eta, NUMERICS.paper_admm.free_share * eta1), eta1, settings
        )
        star = np.zeros(form.size)
        w = np.zeros(form.size)
        if settings.start is not None:
            star, duals = settings.start
            w = is_theta * form.correlations(duals) / eta
            inner.x = star
            inner.z = [u / eta1 for u in duals]
        history: list[Step] = []
        stop: Stop | None = None
        while not stop and not (stop := settings.limit_reached(len(history), NUMERICS.paper_admm.max_iter)):
            theta = inner.run(star - w, inner_iter)
            before = star
            star = form.penalty.prox(theta + w, np.full(form.size, 1 / eta))
            w = w + theta - star
            gap = settings.stopping_test.gap(star, inner.duals)
            objective = form.objective(star, form.arguments(star))
            history.append(settings.step(form, len(history) + 1, objective, gap))
            size = max(np.linalg.norm(theta[is_theta]), np.linalg.norm(star[is_theta]))
            primal_ok = np.linalg.norm(theta - star) <= np.sqrt(is_theta.sum()) * eps_abs + eps_rel * size
            dual_limit = np.sqrt(form.size) * eps_abs + eps_rel * np.linalg.norm(eta * w)
            dual_ok = np.linalg.norm(eta * (star - before)[is_theta]) <= dual_limit
            if options["stop"] == "gap":
                stop = "converged" if gap <= settings.tol else None
            elif primal_ok and dual_ok:
                stop = "paper_rule"
        return Result(star, inner.duals, len(history), stop, tuple(history))


class _InnerLoop:
    """min loss(y - fit) + eta/2 ||theta - centre||^2: a threshold r, a ridge fit, then z += y - fit - r."""

    def __init__(self, form: StandardForm, etas: Floats, eta1: float, settings: Settings):
        self._form = form
        self._eta1 = eta1
        self._ridge = LeastSquares(
            form.coupled, etas, form.penalty.free, np.array([1.0] + [eta1] * len(form.coupled)), settings
        )
        self.x = np.zeros(form.size)
        self.z = form.zero_duals()

    @property
    def duals(self) -> list[Floats]:
        return [self._eta1 * z for z in self.z]

    def run(self, centre: Floats, iterations: int) -> Floats:
        blocks = self._form.coupled
        misfits = self._form.arguments(self.x)
        for _ in range(iterations):
            r = [
                b.prox(misfit + z, 1 / self._eta1)
                for b, misfit, z in zip(blocks, misfits, self.z, strict=True)
            ]
            targets = [r_j - z - b.offset for b, r_j, z in zip(blocks, r, self.z, strict=True)]
            self.x, images = self._ridge.solve(targets, np.where(self._form.penalty.free, self.x, centre))
            misfits = [image + b.offset for b, image in zip(blocks, images, strict=True)]
            self.z = [z + misfit - r_j for z, misfit, r_j in zip(self.z, misfits, r, strict=True)]
        return self.x
