"""An objective bounded above, and the linear constraints and cones that stand for it."""

from typing import TYPE_CHECKING, Self

import numpy as np

from qsocp.errors import ModelError
from qsocp.model import notation as nt
from qsocp.model.checks import Floats, Ints
from qsocp.model.constraints import Constraint
from qsocp.model.expression import Expression, Variable, as_expression, concatenate
from qsocp.model.parameter import Parameter, Values, parameters_of
from qsocp.model.sizes import steps_that_cost
from qsocp.model.term import Term

if TYPE_CHECKING:
    from qsocp.model.objective import Atom, ConicForm, Objective


class Bound(Constraint):
    """objective <= limit. Its argument is the limit, and its dual is one multiplier that is not negative."""

    name = "bound"

    def __init__(self, objective: "Objective", limit: Expression):
        if limit.size != 1:
            raise ModelError(f"{objective} is a scalar, but its bound {limit} has shape {limit.shape}")
        self.objective = objective
        super().__init__(
            limit.sum() if limit.shape else limit,
            nt.fill("%s <= %s", r"%s \le %s", objective.notation, limit.notation),
        )

    @property
    def weighted_atoms(self) -> list[tuple[float, "Atom"]]:
        atoms = (atom for _, atom in self.objective.summands)
        return list(zip(self.objective.multipliers(), atoms, strict=True))

    @property
    def variables(self) -> list[Variable]:
        return [v for _, atom in self.objective.summands for v in atom.variables] + super().variables

    @property
    def parameters(self) -> list[Parameter]:
        inside = [p for m, atom in self.objective.summands for p in (*parameters_of(m), *atom.parameters)]
        return inside + super().parameters

    def implied_constraints(self) -> list[Constraint]:
        return [implied for _, atom in self.objective.summands for implied in atom.implied_constraints()]

    def stand_ins(self, guess: Values | None = None) -> list[Constraint]:
        """Each atom's conic form, and first of all the bound on the sum of their costs.

        Args:
            guess: A point near the solution. It says how large the squares will be.
        """
        total = as_expression(0.0)
        constraints: list[Constraint] = []
        for multiplier, atom in self.weighted_atoms:
            if multiplier:
                cost, own = _epigraph(atom, self._size_of(atom, multiplier, guess))
                total, constraints = total + multiplier * cost.sum(), constraints + own
        bound = total <= self.argument
        bound.key = self.key
        return [bound, *(own for constraint in constraints for own in constraint.stand_ins())]

    def _size_of(self, atom: "Atom", multiplier: float, guess: Values | None) -> float:
        at_guess = 0.0 if guess is None else abs(atom.value(atom.evaluate(guess)))
        limit = abs(float(self.argument.constant()[0])) / multiplier
        return at_guess or limit or abs(atom.value(atom.constant_part())) or 1.0


def _epigraph(atom: "Atom", size: float) -> "ConicForm":
    """An affine cost and constraints whose least cost is the atom's, where that is about `size`."""
    z = atom.whole_argument()
    if not atom.has_conic_form:
        cost = Variable(name="epigraph")
        return cost, [Epigraph(atom, concatenate([cost, z]))]
    if atom.degree in (None, 1):
        return checked_conic_form(atom, z)
    # The cone of a square has a 1 in it, which is only harmless beside numbers of that order.
    steps = steps_that_cost(atom, size / atom.size)
    steps[np.isinf(steps)] = 1.0
    return checked_conic_form(atom.rescaled(steps), z / steps)


class Epigraph(Constraint):
    """z = (t, w) with weight * g(w) <= t, for an atom that has only a proximal map."""

    is_built_in = has_conic_form = False

    def __init__(self, atom: Term, argument: Expression):
        self.name, self.atom, self.weight = atom.name, atom, 1.0
        super().__init__(argument, atom.notation)

    @property
    def has_conjugate(self) -> bool:
        return self.atom.degree == 1  # then it is a cone

    def violations(self, z: Floats) -> Floats:
        return np.maximum([self.weight * self.atom.value(z[1:]) - z[0]], 0.0)

    def term_sizes(self, magnitudes: Floats) -> Floats:
        return np.array([magnitudes[0] + self.weight * abs(self.atom.value(magnitudes[1:]))])

    def prox(self, v: Floats, step: float) -> Floats:
        """(t + m, prox(w, m)) for the multiplier m at which that lies on the boundary."""
        from scipy.optimize import brentq

        def moved(multiplier: float) -> Floats:
            inside = self.atom.prox(v[1:], multiplier * self.weight) if multiplier else v[1:]
            return np.concatenate([[v[0] + multiplier], inside])

        def excess(multiplier: float) -> float:
            z = moved(multiplier)
            return self.weight * float(self.atom.value(z[1:])) - z[0]

        if not 0 < (most := excess(0.0)) < np.inf:
            return v
        return moved(most if excess(most) >= 0 else brentq(excess, 0.0, most, xtol=1e-300, disp=False))

    def scale_classes(self) -> Ints:
        return np.zeros(self.size, np.intp)

    def rescaled(self, scales: Floats) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), atom=self.atom.rescaled(scales[1:]), weight=self.weight / scales[0])
        return twin


def checked_conic_form(atom: Term, z: Expression) -> "ConicForm":
    """The atom's conic form, with any bounds in it written out."""
    if not atom.has_conic_form:
        raise ModelError(f"{atom.name} has no conic_form, so the model has no cone program. ADMM solves it")
    try:
        cost, constraints = atom.conic_form(z)
        is_valid = isinstance(cost, Expression) and all(isinstance(c, Constraint) for c in constraints)
    except TypeError as error:
        raise ModelError(f"{atom.name}.conic_form must return (cost, constraints): {error}") from error
    if not is_valid or cost.size != 1:
        raise ModelError(f"{atom.name}.conic_form must return an affine scalar and a list of constraints")
    with_implied = [
        own for constraint in constraints for own in (constraint, *constraint.implied_constraints())
    ]
    return cost, [own for constraint in with_implied for own in constraint.stand_ins()]
