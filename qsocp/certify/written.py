"""The last check: that what was proved of the terms before the solver is true of the terms as written.

Loops were merged, products with Parameters written out, bounded and nested atoms gave way to conic forms,
and a quadratic form to its factor. None is trusted.
"""

from dataclasses import replace
from weakref import WeakSet

import numpy as np

from qsocp.certify.duality import DualPoint
from qsocp.certify.optimality import Certificate, against_floor, relative
from qsocp.certify.point import Argument, Point
from qsocp.certify.rounding import IN_ARGUMENTS, IN_SUMS, MOST_CANCELLATION
from qsocp.model.bounds import AtomBound
from qsocp.model.checks import Floats
from qsocp.model.constraints import Constraint
from qsocp.model.exact import exact_argument
from qsocp.model.formulation import Formulation
from qsocp.model.objective import Atom, Objective
from qsocp.model.parameter import Values
from qsocp.model.term import Term, project_multiple

_DISAGREEMENT = MOST_CANCELLATION * IN_SUMS  # between two ways to one number, beyond which one is wrong
_HARMLESS = 100 * IN_ARGUMENTS  # of the objective
_probed: WeakSet[Formulation] = WeakSet()


def confirmed(certificate: Certificate, point: Point, dual: DualPoint) -> Certificate:
    """With the objective, the violations and the bound that the user's own terms bear out."""
    model = point.model
    tol = certificate.tol
    values = model.with_nested_values(point.values)
    objective = _exact_objective(point, values)
    lower_bound = certificate.lower_bound
    gap = certificate.gap
    if gap:  # an exact fit has none, and has been forgiven its rounding
        gap += relative(abs(objective - point.objective), objective)
    if model.bounds and lower_bound > point.origin.floor:
        lower_bound = min(lower_bound, _bound_by_conjugates(point, dual, tol))
    bounded = [atom for bound in model.bounds for atom in bound.atoms]
    if not all(_has_its_factor(atom, tol) for atom in model.atoms + bounded):
        lower_bound = -np.inf
    if lower_bound < certificate.lower_bound:
        lower_bound = max(lower_bound, point.origin.floor)
        gap = max(gap, min(relative(objective - lower_bound, objective), against_floor(point).gap))

    violation, share, rounding = violations(model.constraints, point.values)
    if model.nestings:
        violation = _largest_violation([*model.stated, *model.implied], values)
    if model.is_merged:
        written, agrees = _written_value(model, values, {})
        objective = objective if agrees else written
        merged_violation = violation
        violation = _largest_violation(
            model.written_constraints + model.implied, model.merger.split_values(values)
        )
        if not (agrees and violation <= merged_violation + rounding and _is_merged_rightly(point)):
            lower_bound = -np.inf
            gap = np.inf
    return replace(
        certificate,
        objective=objective,
        lower_bound=min(lower_bound, objective) if gap < np.inf else lower_bound,
        gap=gap,
        violation=violation,
        relative_violation=max(certificate.relative_violation, share / 2),  # rounded once more
    )


def _exact_objective(point: Point, values: Values) -> float:
    """At the values that are returned, without cancellation."""
    total = 0.0
    for multiplier, atom, z in point.atoms:
        is_harmless = False
        # Such an atom moves by no more than its argument's errors cost.
        if atom.is_nonnegative and atom.as_slopes() and not point.model.nestings:
            errors = IN_ARGUMENTS * (np.abs(z.constants.at_origin) + z.magnitudes)
            is_harmless = (
                multiplier * (atom.value(errors) + atom.value(-errors)) <= _HARMLESS * point.objective
            )
        total += multiplier * float(atom.value(z.returned if is_harmless else exact_argument(atom, values)))
    return total


# Loops


def _written_value(model: Formulation, values: Values, duals: Values) -> tuple[float, bool]:
    """The objective plus u'z for each constraint with a dual; and whether the merged terms give the same."""
    split_values = model.merger.split_values(values)
    written = _summands(model.written_objective, model.written_constraints + model.written_nestings, duals)
    parts = [weight * _function(term, term.evaluate(split_values), duals) for weight, term in written]
    merged = 0.0
    rounding = _DISAGREEMENT * float(np.abs(parts).sum())
    for weight, term in _summands(model.objective, model.stated + model.nestings, duals):
        z = term.evaluate(values)
        blur = IN_SUMS * (term.magnitudes(values) + np.abs(term.constant_part()))
        value = _function(term, z, duals)
        moves = (blur, -blur, np.copysign(blur, duals[term.key] if term.is_constraint else z))
        merged += weight * value
        rounding += weight * max(abs(_function(term, z + move, duals) - value) for move in moves)
    return sum(parts, 0.0), not abs(sum(parts) - merged) > rounding


def _summands(objective: Objective, constraints: list[Constraint], duals: Values) -> list[tuple[float, Term]]:
    """The terms of a Lagrangian. A bound brings in its atoms, times its multiplier."""
    summands: list[tuple[float, Term]] = list(objective.weighted_atoms)
    for constraint in constraints if duals else ():
        if isinstance(constraint, AtomBound):
            summands += [(duals[constraint.key][0] * m, atom) for m, atom in constraint.weighted_atoms]
        else:
            summands.append((1.0, constraint))
    return summands


def _function(term: Term, z: Floats, duals: Values) -> float:
    return float(duals[term.key] @ z if term.is_constraint else term.value(z))


def _is_merged_rightly(point: Point) -> bool:
    """At a point and duals in general position, once: a term that is too heavy may vanish at the solution."""
    model = point.model
    rng = np.random.default_rng(0)
    probe = {}
    if model not in _probed:
        for key, step in point.step.items():
            sizes = np.where(step != 0, np.abs(step), np.abs(step).max(initial=0) or 1.0)
            probe[key] = point.values[key] + sizes * rng.normal(size=step.size)
        duals = model.merger.split_duals(
            {c.key: rng.uniform(size=c.size) for c in model.stated + model.nestings}
        )
        if _written_value(model, probe, duals)[1]:
            _probed.add(model)
    return model in _probed


def violations(constraints: list[Constraint], values: Values) -> tuple[float, float, float]:
    """The largest violation, the largest relative to its row's |A||x| + |b|, and the most rounding."""
    figures = [np.zeros(3)]
    for constraint in constraints:
        amounts = _violations(constraint, values)
        sizes = constraint.term_sizes(_sizes(constraint, values))
        if isinstance(constraint, AtomBound):
            sizes = sizes + sum(
                m * _largest_parts(constraint, a, values) for m, a in constraint.weighted_atoms
            )
        shares = amounts / np.maximum(sizes, amounts + (amounts == 0))
        figures.append(np.array([amounts.max(), shares.max(), IN_SUMS * sizes.max()]))
    return tuple(np.max(figures, axis=0).tolist())


def _largest_violation(constraints: list[Constraint], values: Values) -> float:
    return float(np.concatenate([[0.0], *(_violations(c, values) for c in constraints)]).max())


def _violations(constraint: Constraint, values: Values) -> Floats:
    z = constraint.evaluate(values)
    if isinstance(constraint, AtomBound):
        parts = (m * constraint.part_values(a, a.evaluate(values)) for m, a in constraint.weighted_atoms)
        return np.maximum(sum(parts) - z, 0)
    return constraint.violations(z)


def _sizes(term: Term, values: Values) -> Floats:
    return term.magnitudes(values) + np.abs(term.constant_part())


def _largest_parts(bound: AtomBound, atom: Atom, values: Values) -> Floats:
    sizes = _sizes(atom, values)
    signs = np.resize([1.0, -1.0], sizes.size)  # a form may charge nothing for a constant
    return np.abs([bound.part_values(atom, sign * sizes) for sign in (1.0, -1.0, signs)]).max(axis=0)


# Bounds and factors


def _bound_by_conjugates(point: Point, dual: DualPoint, tol: float) -> float:
    """The Lagrangian of the stated terms, with its rounding. No conic form is in it.

    A bound sum_k m_k g_k(z_k) <= t with the multiplier y adds sum_k (u_k'z_k - (y m_k g_k)*(u_k)) - y t.
    A nested atom is such a bound, with a y for each part. An atom whose conjugate is not known counts with
    its value.
    """
    model = point.model
    duals = point.model.merger.split_duals(dual.duals)
    parts: list[tuple[Term, Argument, float, Floats | None]] = [
        (atom, z, m, None if atom.key in dual.estimated or not atom.has_prox else duals[atom.key])
        for m, atom, z in point.atoms
    ]
    for constraint in model.constraints:
        u = duals[constraint.key]
        parts.append(
            (constraint, point.argument(constraint), 0.0, -u if isinstance(constraint, AtomBound) else u)
        )
        for bounded in model.bounded.get(constraint.key, []):
            atom = bounded.atom
            multiplier = bounded.multiplier * u[0]
            if isinstance(constraint, AtomBound) and u.size > 1:
                atom = atom.summands_times(u[constraint.part_numbers(atom)])
                multiplier = bounded.multiplier
            parts.append((atom, point.argument(bounded.atom), multiplier, bounded.dual(duals)))
    total = 0.0
    for term, z, multiplier, given in parts:
        if given is None:
            value = multiplier * float(term.value(z.precise))
            total += value + IN_SUMS * abs(value)
            continue
        total += float(
            given @ z.precise + IN_SUMS * np.abs(given) @ (np.abs(z.constants.at_origin) + z.magnitudes)
        )
        if not term.is_constraint:
            inside = project_multiple(term, given, multiplier)
            if np.any(np.abs(given - inside) > max(tol, _DISAGREEMENT) * np.abs(given).max()):
                return -np.inf
            total -= multiplier * term.conjugate(inside / multiplier) if multiplier else 0.0
    return total


def _has_its_factor(atom: Term, tol: float) -> bool:
    """If g(z) = ||R z||^2, then u = 2 R'R z leaves no slack at any z. The value does not come from R."""
    if (root := atom.square_root()) is None or (weights := atom.row_weights()) is None:
        return True
    z = np.random.default_rng(0).normal(size=atom.size) / np.sqrt(np.where(weights > 0, weights, np.inf))
    u = atom.project_dual(2 * ((root @ z) @ root))
    value = atom.value(z)
    misses = (value - float(u @ z) / 2, value - atom.conjugate(u))
    return all(abs(miss) <= max(tol, _DISAGREEMENT) * value for miss in misses)
