"""Proofs that a model has no optimum, for when ADMM's iterates do not settle."""

import numpy as np

from qsocp.errors import InfeasibleError, UnboundedError
from qsocp.model.checks import Floats
from qsocp.standard.form import StandardForm

_FAR = 1e10  # in the standard form's units, where a solution is of order 1


def refuse_infeasible(form: StandardForm, x: Floats) -> None:
    """Minimize the squared distance from the constraints, and see if what is left refutes them.

    What is left, u = z - projection(z), lies in the polar cones. A feasible x would have u'(A x + b) <= 0,
    which cannot be if b'u > 0 and A'u = 0 (Farkas).
    """
    from scipy.optimize import minimize

    def leftovers(point: Floats) -> list[Floats]:
        arguments = zip(form.coupled, form.arguments(point), strict=True)
        return [z - block.prox(z, 1.0) if block.is_constraint else np.zeros_like(z) for block, z in arguments]

    def distance(point: Floats) -> tuple[float, Floats]:
        left = leftovers(point)
        return sum(float(u @ u) for u in left) / 2, -form.pull(left)

    nearest = minimize(
        distance, x, jac=True, method="L-BFGS-B", options={"ftol": 0, "gtol": 0, "maxiter": 1000}
    ).x
    ray = leftovers(nearest)
    gain, residual = (
        sum(b.offset @ u for b, u in zip(form.coupled, ray, strict=True)),
        np.linalg.norm(form.pull(ray)),
    )
    size = max(np.linalg.norm(u) for u in ray)
    uncancelled = sum(
        abs(b.operator.sparse()).T @ np.abs(u) for b, u in zip(form.coupled, ray, strict=True) if u.any()
    )
    has_cancelled = residual <= 1e-6 * np.linalg.norm(uncancelled)
    if size > 1e-6 and has_cancelled and gain > 1e3 * residual * (1 + np.linalg.norm(nearest)):
        raise InfeasibleError("the model is infeasible: admm found that no point meets the constraints")


def refuse_unbounded(form: StandardForm, before: Floats, x: Floats) -> None:
    """Go very far the way that x has moved: do the constraints hold, and does the objective still fall?"""
    travel = np.linalg.norm(x - before)
    if travel < 1:
        return
    direction = (x - before) / travel
    breaches = [b.term.violation(b.operator.apply(direction)) for b in form.coupled if b.is_constraint]
    far = x + _FAR * direction
    slope = (form.objective(far, form.arguments(far)) - form.objective(x, form.arguments(x))) / _FAR
    if slope < -1e-6 and max(breaches, default=0) < 1e-8 * -slope:
        refuse_infeasible(form, x)
        raise UnboundedError("the model is unbounded: admm found that the objective falls without end")
