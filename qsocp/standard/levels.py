"""A first origin for data far from zero: whole variables that take up their level."""

import numpy as np

from qsocp.linalg.matrices import EPSILON
from qsocp.model.checks import Floats
from qsocp.model.expression import Variable
from qsocp.model.formulation import Formulation
from qsocp.model.outliers import OUTLYING, middle
from qsocp.model.term import Term


def levels(model: Formulation) -> dict[str, Floats]:
    """A variable starts at one level in all its entries, if that suits one term and harms no other.

    A trend does, and so do a spline's coefficients and a panel's effects; but not a penalized variable.
    """
    origin = {variable.key: np.zeros(variable.size) for variable in model.unknowns}
    holders: dict[Variable, list[Term]] = {}
    bounded = (bounded.atom for atoms in model.bounded.values() for bounded in atoms)
    for term in [*model.atoms, *bounded, *(c for c in model.constraints if c.key not in model.bounded)]:
        for variable in dict.fromkeys(term.variables):
            holders.setdefault(variable, []).append(term)
    for variable, terms in holders.items():
        if variable.size == 1 and len(terms) == 1:  # a plain intercept, which centring finds
            continue
        with_data = [term for term in terms if term.size > 1 and term.constant_part().any()]
        if not with_data:
            continue
        longest = max(with_data, key=lambda term: (not term.is_constraint, term.size))
        slopes = _slopes(longest, variable)
        z = longest.evaluate(origin)
        roots = -z[slopes != 0] / slopes[slopes != 0]
        level = middle(roots)
        if abs(level) > OUTLYING * middle(np.abs(roots - level)):
            moved = origin | {variable.key: np.full(variable.size, level)}
            if all(_is_unharmed(term, origin, moved) for term in terms):
                origin = moved
    return origin


def _slopes(term: Term, variable: Variable) -> Floats:
    """How the argument moves as all the entries of the variable rise by 1."""
    return term.linear_part({v.key: np.full(v.size, float(v is variable)) for v in term.variables})


def _is_unharmed(term: Term, origin: dict[str, Floats], moved: dict[str, Floats]) -> bool:
    """Whether the argument, or a constraint's violation, grows by no more than rounding."""
    arguments = [term.evaluate(origin), term.evaluate(moved)]
    before, after = (np.abs(z - term.prox(z, 1.0) if term.is_constraint else z).sum() for z in arguments)
    return bool(after <= before + OUTLYING * EPSILON * term.magnitudes(moved).sum())
