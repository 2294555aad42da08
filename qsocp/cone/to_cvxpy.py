"""A cone program as a cvxpy problem, and cvxpy's answer as (x, y). cvxpy is imported on first use."""

from collections import Counter
from typing import Any

import numpy as np

from qsocp.cone.compiler import Cones
from qsocp.errors import SolverError
from qsocp.model.checks import Floats, Matrix


class CvxpyModel:
    """Only the multipliers that are Parameters become cvxpy Parameters; the data are constants."""

    def __init__(self, fixed_cost: Floats, varying_costs: list[Floats], A: Matrix, b: Floats, cones: Cones):
        import cvxpy as cp

        x, rows = cp.Variable(A.shape[1], name="x"), A.tocsr()
        self._weights = [cp.Parameter(nonneg=True) for _ in varying_costs]
        cost = fixed_cost @ x + sum(w * (c @ x) for w, c in zip(self._weights, varying_costs, strict=True))
        first = cones.zero + cones.nonnegative
        constraints: list[Any] = []
        if cones.zero:
            constraints.append(rows[: cones.zero] @ x == b[: cones.zero])
        if cones.nonnegative:
            constraints.append(rows[cones.zero : first] @ x <= b[cones.zero : first])
        for size, count in Counter(cones.second_order).items():  # one constraint for all cones of a size
            index = first + np.arange(size * count).reshape(count, size)
            heads, tails = (b[part] - rows[part] @ x for part in (index[:, 0], index[:, 1:].ravel()))
            constraints.append(cp.SOC(heads, cp.reshape(tails, (size - 1, count), order="F"), axis=0))
            first += size * count
        self.problem = cp.Problem(cp.Minimize(cost), constraints)

    def set_weights(self, weights: list[float]) -> None:
        for parameter, weight in zip(self._weights, weights, strict=True):
            parameter.value = weight


def read_cvxpy(problem: Any) -> tuple[Floats, Floats]:
    """The primal and dual vectors of a solved `CvxpyModel.problem`."""
    (x,) = problem.variables()
    if x.value is None:
        raise SolverError(f"the cvxpy problem holds no solution: its status is {problem.status}")
    duals = [np.zeros(0)]
    for constraint in problem.constraints:
        value = constraint.dual_value
        if value is None:
            duals.append(np.zeros(constraint.size))
        elif isinstance(value, list):  # cones: the heads, and the tails as columns
            heads = np.ravel(value[0])
            duals.append(np.vstack([heads, np.reshape(value[1], (-1, heads.size))]).ravel(order="F"))
        else:
            duals.append(np.ravel(value))
    return np.array(x.value, float), np.concatenate(duals)
