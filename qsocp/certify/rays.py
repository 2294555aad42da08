"""Proofs that a model has no optimum."""

import numpy as np

from qsocp.certify.duality import DualPoint
from qsocp.certify.point import Origin, Point
from qsocp.certify.rounding import IN_SUMS, toward_zero
from qsocp.model.bounds import Bound
from qsocp.model.checks import Floats
from qsocp.model.constraints import Constraint
from qsocp.model.formulation import Formulation
from qsocp.model.objective import Atom
from qsocp.model.parameter import Values
from qsocp.model.term import Term

_MARGIN = 16  # by which a proof must clear what rounding could explain


def proves_infeasible(model: Formulation, ray: Values) -> bool:
    """Farkas: with no objective every feasible point costs 0, so a bound above 0 leaves none.

    Args:
        ray: A multiplier for each term. Those of the objective's atoms count as zero.
    """
    dual = DualPoint(model, ray, has_objective=False)
    bound = rounding = 0.0
    for term in model.terms:
        u = dual.duals[term.key]
        constants = term.constant_part()
        bound += float(u @ constants) - dual.conjugate(term, constants, 0.0)
        rounding += IN_SUMS * float(np.abs(u) @ np.abs(constants))
    return dual.is_stationary and bound > _MARGIN * rounding


def is_feasible(model: Formulation, values: Values) -> bool:
    """Whether every constraint holds to the rounding of its own terms. NaN does not."""
    return Point(Origin(model, has_objective=False), values).relative_violation <= IN_SUMS


def proves_unbounded(model: Formulation, start: Values, direction: Values) -> bool:
    """Whether `start` is feasible, stays so along `direction`, and the objective falls that way for ever."""
    if not is_feasible(model, start):
        return False
    direction = _without_hidden_entries(model, _with_nested_slopes(model, direction, 0.0))
    direction = _with_nested_slopes(model, direction, 0.0)
    if not all(_stays_feasible(constraint, direction) for constraint in model.constraints):
        return False
    direction = _with_nested_slopes(model, direction, _MARGIN)
    multipliers = model.stated_multipliers()
    slope, rounding = _slope([(multipliers[atom.key], atom) for atom in model.atoms], direction)
    return slope < -_MARGIN * rounding


def _with_nested_slopes(model: Formulation, direction: Values, margin: float) -> Values:
    """With each nested value rising as its atom does in the end, plus so many times the rounding in that."""
    moved = {key: entries.copy() for key, entries in direction.items()}
    for nesting, key, entries in model.nested_places:
        image, noise = _image(nesting.atom, moved)
        blur = np.abs(nesting.slopes_at_infinity(noise)) + np.abs(nesting.slopes_at_infinity(-noise))
        is_linear = nesting.atom.degree in (None, 1)
        moved[key][entries] = nesting.slopes_at_infinity(image) + is_linear * margin * blur
    return moved


def _without_hidden_entries(model: Formulation, direction: Values) -> Values:
    """With zeros for entries that are lost in the rounding of rows which the direction breaks.

    A large move along dependent columns blurs those rows, and a descent could hide in the blur.
    """
    cleaned = dict(direction)
    for constraint in model.constraints:
        if isinstance(constraint, Bound):
            continue
        sizes = constraint.magnitudes(direction)
        if not constraint.violations(constraint.linear_part(direction)).any():
            continue
        reciprocals = np.divide(1, sizes, out=np.zeros(sizes.size), where=sizes > 0)
        for variable, linear, weights in constraint.adjoint_parts(reciprocals):
            entries = direction[variable.key]
            shares = np.abs(entries) * linear.adjoint_magnitudes(weights, np.arange(variable.size))
            is_hidden = (shares > 0) & (shares < _MARGIN * IN_SUMS * sizes.size)
            cleaned[variable.key] = np.where(is_hidden, 0.0, cleaned[variable.key])
    return cleaned


def _stays_feasible(constraint: Constraint, direction: Values) -> bool:
    image, noise = _image(constraint, direction)
    if isinstance(constraint, Bound):  # an atom that cannot fall has had its rounding taken off already
        atoms = constraint.weighted_atoms
        slope, _ = _slope(atoms, direction)
        _, rounding = _slope(
            [(weight, atom) for weight, atom in atoms if not atom.dual_room().any()], direction
        )
        return bool(slope - image[0] <= 2 * (rounding + noise[0]))
    return bool(np.all(constraint.violations(image) <= 2 * constraint.term_sizes(noise)))


def _slope(atoms: list[tuple[float, Atom]], direction: Values) -> tuple[float, float]:
    """How fast the weighted atoms rise in the end, and the rounding in that. No conic form is trusted."""
    slope = rounding = 0.0
    for multiplier, atom in atoms:
        if multiplier:
            image, noise = _image(atom, direction)
            slope += multiplier * atom.slope_at_infinity(image)
            blur = abs(atom.slope_at_infinity(noise)) + abs(atom.slope_at_infinity(-noise))
            rounding += multiplier * blur if blur < np.inf else 0.0
    return slope, rounding


def _image(term: Term, direction: Values) -> tuple[Floats, Floats]:
    """A d, moved toward zero by its rounding; and that rounding."""
    noise = IN_SUMS * term.magnitudes(direction)
    return toward_zero(term.linear_part(direction), noise), noise
