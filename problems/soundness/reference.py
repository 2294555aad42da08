"""Witnesses: feasible points, which bound the optimum from above whatever the solver that found them."""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from problems.soundness import units
from problems.soundness.kinds import ATOMS, CONSTRAINTS
from problems.soundness.model import Floats, Model, Term
from problems.soundness.pricing import ROUNDING, Price, argument, excess, price, violation

_ACCURACY = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
_MOST_SOLVES = 6
# A twin is accurate relative to the objective at its centre. Beyond this ratio it is centred again.
_RECENTRE = 30
# If more of the objective than this is lost in making a point feasible, another twin is tried.
_LOSS = 1e-8


class Witness(NamedTuple):
    x: Floats
    price: Price
    source: str


def in_cvxpy(model: Model) -> tuple[Any, Any]:
    """The cvxpy Problem, and its one Variable."""
    x = cp.Variable(model.anchor.size)

    def total(atoms: Iterable[Term]) -> Any:
        return sum(t.multiplier * ATOMS[t.kind].cvxpy(t, t.matrix @ x + t.offset) for t in atoms)

    constraints = [
        CONSTRAINTS[t.kind].cvxpy(t, t.matrix @ x + t.offset - total(t.parts)) for t in model.constraints
    ]
    return cp.Problem(cp.Minimize(total(model.atoms)), constraints), x


def reference(model: Model) -> Witness:
    """The best witness that owes nothing to qsocp, for a solvable model in explicit form."""
    anchor = Witness(model.anchor, price(model, model.anchor), "construction")
    best = improved(model, anchor, [("origin", np.zeros(model.anchor.size))])
    by_cost = 1.0
    for _ in range(_MOST_SOLVES):
        before = best.price
        if before.size <= before.rounding and not any(term.kind == "linear" for term in model.atoms):
            break
        twin, step = units.twin(model, best.x, by_cost=by_cost)
        u = _solve(twin)
        x = best.x + step * u
        best = improved(model, best, [("cvxpy", x)])
        if not before.size / _RECENTRE <= best.price.size <= before.size * _RECENTRE:
            continue
        loss = abs(best.price.objective - price(model, x).objective) - before.rounding
        if (loss <= _LOSS * before.size and np.abs(u).max() <= _RECENTRE) or by_cost == 0:
            break
        by_cost -= 0.5
    return best


def improved(model: Model, best: Witness, points: Iterable[tuple[str, Floats]]) -> Witness:
    """The best of a witness and of some named points, once they are made feasible."""
    for source, point in points:
        x = made_feasible(model, point, units.steps(model, best.price.size or 1.0))
        if x is not None and (priced := price(model, x)).ceiling < best.price.ceiling:
            best = Witness(x, priced, source)
    return best


def made_feasible(model: Model, x: Floats, step: Floats) -> Floats | None:
    """A point near x that meets each inequality outright and each equality to rounding, or None."""
    if not np.isfinite(x).all():
        return None
    inequalities = [term for term in model.constraints if term.kind != "=="]
    x = _on_equalities(model, _within_bounds(model, x), step)
    for margin in (1.01, 2, 10, 1e3, 1e6):
        broken = [(term, over) for term in inequalities if (over := excess(term, x)).max() > 0]
        if not broken:
            return x if violation(model, x) <= ROUNDING else None
        # By convexity this share of the way to the anchor is enough, but for rounding.
        share = max(
            float((over[over > 0] / (over - excess(term, model.anchor).clip(max=0))[over > 0]).max())
            for term, over in broken
        )
        x = x + min(margin * max(share, ROUNDING), 1) * (model.anchor - x)
        x = _on_equalities(model, x, step)
    return None


def _within_bounds(model: Model, x: Floats) -> Floats:
    """Simple bounds are met entry by entry, which costs less than a move of every entry."""
    x = x.copy()
    for term in model.constraints:
        if term.kind in ("<=", ">="):
            for row in np.flatnonzero((np.count_nonzero(term.matrix, axis=1) == 1) & (excess(term, x) > 0)):
                column = np.flatnonzero(term.matrix[row])[0]
                bound = -term.offset[row] / term.matrix[row, column]
                x[column] = bound + np.copysign(ROUNDING * bound, model.anchor[column] - bound)
    return x


def _on_equalities(model: Model, x: Floats, step: Floats) -> Floats:
    equalities = [term for term in model.constraints if term.kind == "=="]
    if not equalities:
        return x
    matrix, x = np.vstack([term.matrix for term in equalities]), x.copy()
    # A row that leaves one unknown fixes it. Least squares would miss an exact zero.
    free = np.ones(x.size, bool)
    while (lone := np.count_nonzero(matrix * free, axis=1) == 1).any():
        free &= ~matrix[lone].any(axis=0)
    x[~free] = model.anchor[~free]
    # Entries move in proportion to their size, so that those on a bound of zero stay there.
    step = np.minimum(step, np.abs(x) + ROUNDING * model.sizes) * free
    norms = np.linalg.norm(matrix * step, axis=1)
    norms[norms == 0] = 1
    inverse = np.linalg.pinv(matrix * step / norms[:, None])
    for _ in range(3):
        residuals = np.concatenate([argument(term, x) for term in equalities]).astype(float)
        x -= step * (inverse @ (residuals / norms))
    return x


def _solve(twin: Model) -> Floats:
    """NaN if the solver fails. An inaccurate point is still of use."""
    problem, u = in_cvxpy(twin)
    with warnings.catch_warnings(), suppress(cp.SolverError):
        warnings.simplefilter("ignore")
        problem.solve(cp.CLARABEL, accept_unknown=True, **_ACCURACY)
    return np.full(u.size, np.nan) if u.value is None else u.value
