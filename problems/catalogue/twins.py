"""One model written twice, and the helpers that a user of cvxpy would write for it."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

import qsocp as qs


class Twins(NamedTuple):
    """Each builder returns an unsolved problem on the same arrays, with the same names for its variables."""

    build_qsocp: Callable[[], qs.Problem]
    build_cvxpy: Callable[[], cp.Problem]


class Price(NamedTuple):
    objective: float
    violation: float


def price(judge: cp.Problem, point: qs.Solution | Mapping[str, np.ndarray]) -> Price:
    """cvxpy's own objective and largest violation at a point that has a value for each variable's name."""
    for variable in judge.variables():
        variable.value = np.reshape(point[variable.name()], variable.shape)
    violation = max((float(np.max(constraint.violation())) for constraint in judge.constraints), default=0.0)
    return Price(float(np.asarray(judge.objective.value)), violation)


def pinball(r: Any, tau: float | np.ndarray) -> Any:
    return cp.sum(cp.maximum(cp.multiply(tau, r), cp.multiply(tau - 1, r)))


def tilted_l1(r: Any, tau: float | np.ndarray) -> Any:
    """The same loss, in the other form that is common."""
    return cp.sum(0.5 * cp.abs(r) + cp.multiply(tau - 0.5, r))


def minimize(objective: Any, constraints: Iterable[Any] = ()) -> cp.Problem:
    return cp.Problem(cp.Minimize(objective), list(constraints))
