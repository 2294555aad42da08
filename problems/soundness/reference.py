"""Witnesses: feasible points, which bound the optimum from above whatever the solver that found them."""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from problems.soundness import units
from problems.soundness.model import Floats, Model
from problems.soundness.pricing import ROUNDING, Price, argument, excess, price, violation
from problems.soundness.writing import Written

_ACCURACY = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
_MOST_SOLVES = 6
_RECENTRE = 30  # a solve is accurate only within this ratio of the objective at its centre
_LOSS = 1e-8  # if making a point feasible loses more of the objective, another scaling is tried


class Witness(NamedTuple):
    x: Floats
    price: Price


def in_cvxpy(model: Model) -> Any:
    """An atom that has only a prox gives way to its like with a conic form."""
    conic = model.mapped(lambda term: replace(term, kind=term.kind.removesuffix("_by_prox"), jump=None))
    return Written(conic).problem.to_cvxpy()


def reference(model: Model) -> Witness:
    """The best witness that owes nothing to qsocp's solvers, for a solvable model in explicit form."""
    best = improved(model, Witness(model.anchor, price(model, model.anchor)), [np.zeros(model.anchor.size)])
    if sp.issparse(model.atoms[0].matrix):  # a long model at level 0 is well scaled already
        x, floor = _solve(model)
        best = improved(model, best, [x])
        return Witness(best.x, best.price._replace(floor=floor))
    by_cost = 1.0
    for _ in range(_MOST_SOLVES):
        before = best.price
        if before.size <= before.rounding and not any(term.kind == "linear" for term in model.atoms):
            break
        scaled, step = units.well_scaled(model, best.x, by_cost=by_cost)
        u, _ = _solve(scaled)
        x = best.x + step * u
        best = improved(model, best, [x])
        if not before.size / _RECENTRE <= best.price.size <= before.size * _RECENTRE:
            continue
        loss = abs(best.price.objective - price(model, x).objective) - before.rounding
        if (loss <= _LOSS * before.size and np.abs(u).max() <= _RECENTRE) or by_cost == 0:
            break
        by_cost -= 0.5
    return best


def improved(model: Model, best: Witness, points: Iterable[Floats]) -> Witness:
    """The best of a witness and of some points, once they are made feasible."""
    for point in points:
        x = made_feasible(model, point)
        if x is not None and (priced := price(model, x)).ceiling < best.price.ceiling:
            best = Witness(x, priced._replace(floor=best.price.floor))
    return best


def made_feasible(model: Model, x: Floats) -> Floats | None:
    """A point near x that meets each inequality outright and each equality to rounding, or None."""
    if not np.isfinite(x).all():
        return None
    inequalities = [term for term in model.constraints if term.kind != "=="]
    x = x.copy()
    for term in (term for term in inequalities if term.kind in ("<=", ">=")):  # simple bounds, entry by entry
        rows = ((term.matrix != 0).sum(axis=1) == 1) & (excess(term, x) > 0)
        columns = ((term.matrix != 0) @ np.arange(x.size))[rows]
        limits = -term.offset[rows] / term.matrix.sum(axis=1)[rows]
        x[columns] = limits + np.copysign(ROUNDING * limits, model.anchor[columns] - limits)
    for margin in (1.01, 2, 10, 1e3, 1e6):
        x = _on_equalities(model, x)
        broken = [(term, over) for term in inequalities if (over := excess(term, x)).max() > 0]
        if not broken:
            return x if violation(model, x) <= ROUNDING else None
        # By convexity this share of the way to the anchor is enough, but for rounding.
        share = max(
            float((over[over > 0] / (over - excess(term, model.anchor).clip(max=0))[over > 0]).max())
            for term, over in broken
        )
        x = x + min(margin * max(share, ROUNDING), 1) * (model.anchor - x)
    return None


def _on_equalities(model: Model, x: Floats) -> Floats:
    equalities = [term for term in model.constraints if term.kind == "=="]
    if not equalities:
        return x
    matrix, x = sp.vstack([sp.csr_array(term.matrix) for term in equalities]).toarray(), x.copy()
    # A row that leaves one unknown fixes it. Least squares would miss an exact zero.
    free = np.ones(x.size, bool)
    while (lone := np.count_nonzero(matrix * free, axis=1) == 1).any():
        free &= ~matrix[lone].any(axis=0)
    x[~free] = model.anchor[~free]
    # Entries move in proportion to their size, so that those on a bound of zero stay there.
    step = (np.abs(x) + ROUNDING * model.sizes) * free
    norms = np.linalg.norm(matrix * step, axis=1)
    norms[norms == 0] = 1
    inverse = np.linalg.pinv(matrix * step / norms[:, None])
    for _ in range(3):
        residuals = np.concatenate([argument(term, x) for term in equalities]).astype(float)
        x -= step * (inverse @ (residuals / norms))
    return x


def _solve(model: Model) -> tuple[Floats, float]:
    """A point, which is NaN if the solver fails and still of use if inaccurate; and the optimum, or -inf."""
    x = np.zeros(model.anchor.size)
    with warnings.catch_warnings(action="ignore"), suppress(cp.SolverError):
        problem = in_cvxpy(model)
        problem.solve(cp.CLARABEL, accept_unknown=True, **_ACCURACY)
    for block in model.blocks:
        if block.name in problem.var_dict:
            x[block.columns] = np.ravel(np.array(problem.var_dict[block.name].value, float))
    return x, problem.value if problem.status == "optimal" else -np.inf
