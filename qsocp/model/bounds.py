"""An objective bounded above, and the linear constraints and cones that stand for it."""

from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from qsocp.errors import ModelError
from qsocp.model import notation as nt
from qsocp.model.checks import Floats, Ints
from qsocp.model.cones import Parabolas, SlopeCones
from qsocp.model.constraints import Constraint
from qsocp.model.expression import Expression, Variable, as_expression, concatenate
from qsocp.model.linear import LinearMap
from qsocp.model.parameter import Parameter, Values, parameters_of
from qsocp.model.sizes import steps_that_cost
from qsocp.model.term import Slopes, Term

if TYPE_CHECKING:
    from qsocp.model.objective import Atom, ConicForm, Objective


class BoundedAtom(NamedTuple):
    """An atom under a bound, with the map by which its argument enters each constraint of its conic form."""

    multiplier: float
    atom: "Atom"
    maps: list[tuple[str, LinearMap]]

    @property
    def has_conjugate(self) -> bool:
        return self.atom.has_prox and self.atom.has_conjugate

    def dual(self, duals: Values) -> Floats | None:
        """From the duals of those constraints; None if no conjugate could judge it."""
        parts = (linear.adjoint(duals[key]) for key, linear in self.maps)
        return sum(parts, np.zeros(self.atom.size)) if self.has_conjugate else None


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
        return self.objective.weighted_atoms

    @property
    def variables(self) -> list[Variable]:
        return [v for _, atom in self.objective.summands for v in atom.variables] + super().variables

    @property
    def parameters(self) -> list[Parameter]:
        inside = [p for m, atom in self.objective.summands for p in (*parameters_of(m), *atom.parameters)]
        return inside + super().parameters

    def implied_constraints(self) -> list[Constraint]:
        return [implied for _, atom in self.objective.summands for implied in atom.implied_constraints()]

    def stand_ins(self) -> list[Constraint]:
        return [plain for constraint in self.written_out()[0] for plain in constraint.stand_ins()]

    def written_out(self, guess: Values | None = None) -> tuple[list[Constraint], list[BoundedAtom]]:
        """Each atom's conic form, and first of all the bound on the sum of their costs; and the atoms.

        A variable of its own is added to each atom's argument, and taken out of the forms again. Its matrices
        there say how the atom's dual follows from theirs.

        Args:
            guess: A point near the solution. It says how large the squares will be.
        """
        total = as_expression(0.0)
        constraints: list[Constraint] = []
        traced: dict[Variable, BoundedAtom] = {}
        for multiplier, atom in self.weighted_atoms:
            if multiplier:
                tracer = Variable(atom.size, name="tracer")
                traced[tracer] = BoundedAtom(multiplier, atom, [])
                z = _with_maps(whole := atom.whole_argument(), {**whole.maps, **tracer.maps})
                cost, form = _epigraph(atom, z, self._size_of(atom, multiplier, guess))
                total = total + multiplier * cost.sum()
                constraints += form
        bound = total <= self.argument
        bound.key = self.key
        for constraint in (constraints := [bound, *constraints]):
            maps = dict(constraint.argument.maps)
            for tracer in [variable for variable in maps if variable in traced]:
                traced[tracer].maps.append((constraint.key, maps.pop(tracer)))
            constraint.argument = _with_maps(constraint.argument, maps)
        return constraints, list(traced.values())

    def _size_of(self, atom: "Atom", multiplier: float, guess: Values | None) -> float:
        at_guess = 0.0 if guess is None else abs(atom.value(atom.evaluate(guess)))
        limit = abs(float(self.argument.constant()[0])) / multiplier
        return at_guess or limit or abs(atom.value(atom.constant_part())) or 1.0


def _with_maps(expression: Expression, maps: dict[Variable, LinearMap]) -> Expression:
    return Expression(maps, expression.offset, expression.shape, expression.notation)


def _epigraph(atom: "Atom", z: Expression, size: float) -> "ConicForm":
    """An affine cost and constraints whose least cost is the atom's, where that is about `size`."""
    if not atom.has_conic_form:
        cost = Variable(name="epigraph")
        return cost, [Epigraph(atom, concatenate([cost, z]))]
    if atom.size > 1 and (slopes := atom.as_slopes()):
        return _slopes_epigraph(slopes, z)
    if (rounded := atom.as_smoothed()) and rounded[0].upper.any():
        return _smoothed_epigraph(*rounded, z)
    if atom.degree in (None, 1):
        return checked_conic_form(atom, z)
    # The cone of a square has a 1 in it, which is only harmless beside numbers of that order.
    if (roots := _roots(atom, z)) is not None:
        return _squares_epigraph(roots, size)
    steps = steps_that_cost(atom, size / atom.size)
    steps[np.isinf(steps)] = 1.0
    return checked_conic_form(atom.rescaled(steps), z / steps)


def _roots(atom: "Atom", z: Expression) -> Expression | None:
    """What the atom is the squared length of, if it is a plain sum of squares."""
    if (root := atom.square_root()) is not None:
        return root @ z if root.shape[0] else None
    sides = atom.as_squares()
    return z * np.sqrt(sides.upper) if sides and np.array_equal(*sides) else None


def _squares_epigraph(roots: Expression, size: float) -> "ConicForm":
    share = Variable(name="squares")
    return size * share, [Parabolas(roots / np.sqrt(size), share, np.zeros(roots.size, np.intp))]


def _smoothed_epigraph(slopes: Slopes, widths: Floats, z: Expression) -> "ConicForm":
    """With w = upper + lower, the least over v of w v^2 / (4 h) + h upper lower / w and the kink's cost.

    The kink is at z = v + h (lower - upper) / w, for the width h.
    """
    rows = np.flatnonzero(slopes.upper + slopes.lower)
    upper, lower, widths = slopes.upper[rows], slopes.lower[rows], widths[rows]
    weights = upper + lower
    inner = Variable(rows.size, name="inner")
    outer = z[rows] - inner - widths * (lower - upper) / weights
    kinks, on_kinks = _slopes_epigraph(Slopes(upper, lower), outer)
    roots = inner * np.sqrt(weights / (4 * widths))
    squares, on_squares = _squares_epigraph(roots, float(weights @ widths) / 4)
    return kinks + squares + widths @ (upper * (lower / weights)), on_kinks + on_squares


def _slopes_epigraph(slopes: Slopes, z: Expression) -> "ConicForm":
    """One cone, with slopes of length 1 so that its head is as large as its tail is long."""
    widths = slopes.upper + slopes.lower
    if not (rows := np.flatnonzero(widths)).size:
        return as_expression(0.0), []
    length = widths.max() * np.linalg.norm(widths / widths.max())
    head = Variable(name="epigraph")
    scaled = Slopes(slopes.upper[rows] / length, slopes.lower[rows] / length)
    tail = z if rows.size == z.size else z[rows]
    return length * head, [SlopeCones(tail, head, np.zeros(rows.size, np.intp), scaled)]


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
