"""Evidence of optimality that trusts no solver.

For any duals u_j, weak duality bounds the optimum of h(x) + sum_j g_j(A_j x + b_j) from below by

    D(u) = sum_j (b_j'u_j - g_j*(u_j)) - h*(-sum_j A_j'u_j).

A solver's duals are repaired until every conjugate is finite. Where that cannot be done, the
bound is estimated from the residuals of the optimality conditions, and is labelled so.
"""

from dataclasses import dataclass

import numpy as np

from qsocp.model.atoms import Ridge
from qsocp.model.checks import Bools, Floats
from qsocp.model.objective import Linear
from qsocp.solvers.repair import stationary_duals
from qsocp.standard.form import Block, StandardForm

_ZERO_OBJECTIVE = 1e-7  # of the objective at the origin: below this, a fit counts as exact
_NEARLY_FREE = 1e-4  # a weight so small that a solver's dual residual would rival it


@dataclass(frozen=True, eq=False)
class Bound:
    value: float
    duals: list[Floats]
    pull: Floats
    evidence: str


@dataclass(frozen=True, eq=False)
class Verdict:
    """A point, measured against a bound."""

    x: Floats
    bound: Bound
    objective: float
    gap: float
    violation: float  # relative to the sizes of the constraints' two sides
    unclipped_bound: float
    clip_holds: bool  # every clipped row lies on the side that it was clipped from

    @property
    def error(self) -> float:
        """What is held to the tolerance. Constraints are held to a tenth of it."""
        error = max(self.gap, 10 * self.violation)
        return error if np.isfinite(self.gap + self.violation) else np.inf


def relative_gap(difference: float, objective: float, reference: float) -> float:
    """Relative to the objective; or, for an exact fit, to the objective at the origin."""
    return difference / (abs(objective) if abs(objective) > _ZERO_OBJECTIVE * reference else reference)


def judge(form: StandardForm, x: Floats, bound: Bound) -> Verdict:
    """The gap at x. A violated constraint adds what its multiplier says the violation is worth."""
    arguments = form.arguments(x)
    objective = form.objective(x, arguments)
    worth = violation = clipped_objective = clipped_bound = 0.0
    clip_holds = True
    for block, z, u in zip(form.coupled, arguments, bound.duals, strict=True):
        if block.is_constraint:
            breach = np.abs(z - block.prox(z, 1.0))
            sides = np.abs(block.offset).max() + np.abs(z - block.offset).max()
            worth, violation = (
                worth + breach @ np.abs(u),
                max(violation, breach.max() / np.clip(sides, 1e-2, 1)),
            )
        elif block.excess is not None:
            clip_holds &= bool(np.all((z * np.sign(block.excess))[block.excess != 0] > 1e-2))
            clipped_objective += block.value(block.excess)
            clipped_bound += float(block.excess @ u)
    difference = abs(objective - bound.value) + worth
    gap = relative_gap(difference, objective, form.reference)
    if clipped_objective and clip_holds:
        gap = max(gap, (difference + clipped_objective - clipped_bound) / abs(objective + clipped_objective))
    return Verdict(x, bound, objective, gap, violation, bound.value + clipped_bound, clip_holds)


def lower_bound(form: StandardForm, x: Floats, duals: list[Floats], estimate: float | None = None) -> Bound:
    """The best bound that these duals give. `estimate` serves for atoms without a proximal map."""
    if not all(block.term.has_prox for block in form.coupled):
        return Bound(-np.inf if estimate is None else estimate, duals, form.pull(duals), "residuals")
    bound = None
    if all(_has_known_conjugate(block) for block in form.coupled):
        inside = [_nearest_dual(block, u) for block, u in zip(form.coupled, duals, strict=True)]
        pull, penalty = form.pull(inside), form.penalty
        bound = _rigorous_bound(form, x, inside, pull, form.unpenalized)
        loose = (penalty.kink < _NEARLY_FREE) & (penalty.ridge < _NEARLY_FREE**2) & form.used
        if np.any(loose & ~penalty.free):
            other = _rigorous_bound(form, x, inside, pull, loose)
            bound = max(filter(None, [bound, other]), key=lambda found: found.value, default=None)
    return bound or _estimated_bound(form, x, duals)


def _has_known_conjugate(block: Block) -> bool:
    return block.is_constraint or isinstance(block.term, Ridge) or block.term.degree == 1


def _nearest_dual(block: Block, u: Floats) -> Floats:
    """For a cone or an atom of degree 1, Moreau's identity makes u - prox(u) the projection."""
    return u if isinstance(block.term, Ridge) else u - block.prox(u, 1.0)


def _rigorous_bound(
    form: StandardForm, x: Floats, duals: list[Floats], pull: Floats, loose: Bools
) -> Bound | None:
    """Make the pull a subgradient on the loose entries, then scale all duals into their sets."""
    target = form.penalty.gradient(x) if np.any(loose & ~form.penalty.free) else np.zeros(form.size)
    repaired = stationary_duals(form, duals, pull, loose, target)
    if repaired is None:
        return None
    duals, pull = repaired
    rounding = np.abs(pull - target)[loose] @ np.abs(x[loose])
    pull = np.where(loose, target, pull)
    overshoot = form.penalty.overshoot(pull)
    for block, u in zip(form.coupled, duals, strict=True):
        if not block.is_constraint and block.term.degree == 1 and not _is_linear(block):
            overshoot = max(
                overshoot, (np.inf if (norm := block.term.dual_norm(u)) is None else norm) / block.weight
            )
    if not np.isfinite(overshoot) or (overshoot > 1 + 1e-12 and any(map(_is_linear, form.coupled))):
        return None  # a linear term's dual is a fixed number, which cannot be scaled
    duals, pull = [u / overshoot for u in duals], pull / overshoot
    value = -form.penalty.conjugate(pull) - rounding
    for block, u in zip(form.coupled, duals, strict=True):
        value += block.offset @ u
        if isinstance(block.term, Ridge):
            value -= block.term.conjugate(u) / block.weight
    if value < 0 and form.is_nonnegative:
        return Bound(0.0, duals, pull, "duality_gap")
    return Bound(float(value), duals, pull, "duality_gap")


def _is_linear(block: Block) -> bool:
    return isinstance(block.term, Linear)


def _estimated_bound(form: StandardForm, x: Floats, duals: list[Floats]) -> Bound:
    """D at exact subgradients near u, less what the stationarity residual could hide near x.

    With z' = prox(z + u), the vector u' = z + u - z' is a subgradient at z', so g*(u') = u'z' - g(z').
    """
    value, subgradients = 0.0, []
    for block, z, u in zip(form.coupled, form.arguments(x), duals, strict=True):
        near = block.prox(z + u, 1.0)
        subgradients.append(z + u - near)
        value += float(subgradients[-1] @ (block.offset - near)) + block.value(near)
    pull = form.pull(subgradients)
    near = form.penalty.prox(x + pull, np.ones(form.size))
    residual = np.abs(near - x)
    value += form.penalty.value(near) - float((x + pull - near) @ near)
    value -= residual @ np.abs(x) + residual.max() * max(1.0, np.abs(x).max())
    return Bound(max(value, 0.0) if form.is_nonnegative else value, subgradients, pull, "residuals")
