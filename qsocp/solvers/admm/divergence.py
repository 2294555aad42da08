"""When a model has no optimum, ADMM's iterates run off along a ray that proves it."""

import numpy as np

from qsocp.errors import InfeasibleError, UnboundedError
from qsocp.solvers.base import Point
from qsocp.standard.form import StandardForm

_FAR = 1e8  # in the standard form's units, where a solution is of order 1


def refuse_divergence(form: StandardForm, before: Point, after: Point) -> None:
    if form.is_constrained and _proves_infeasible(form, before, after):
        raise InfeasibleError("the model is infeasible: admm found that no point meets the constraints")
    if not form.is_nonnegative and _proves_unbounded(form, before, after):
        raise UnboundedError("the model is unbounded: admm found that the objective falls without end")


def _proves_infeasible(form: StandardForm, before: Point, after: Point) -> bool:
    """Farkas: for u in the polar cones, a feasible x has u'(A x + b) <= 0, so ||x|| >= b'u / ||A'u||."""
    ray = []
    for block, old, new in zip(form.coupled, before[1], after[1], strict=True):
        ray.append(new - old - block.prox(new - old, 1.0) if block.is_constraint else np.zeros_like(new))
    gain = sum(block.offset @ u for block, u in zip(form.coupled, ray, strict=True))
    size = max(np.linalg.norm(u) for u in ray)
    return bool(gain > 1e-6 * size and gain > _FAR * np.linalg.norm(form.pull(ray)))


def _proves_unbounded(form: StandardForm, before: Point, after: Point) -> bool:
    """x is far out, and going on the same way keeps the constraints and lowers the objective."""
    x, travel = after[0], np.linalg.norm(after[0] - before[0])
    if travel < 1e-3 * _FAR:
        return False
    direction = (x - before[0]) / travel
    breaches = [b.term.violation(b.operator.apply(direction)) for b in form.coupled if b.is_constraint]
    farther = x + 1e4 * travel * direction
    slope = (form.objective(farther, form.arguments(farther)) - form.objective(x, form.arguments(x))) / (
        1e4 * travel
    )
    return bool(slope < -1e-6 and max(breaches, default=0) < 1e-7 * -slope)
