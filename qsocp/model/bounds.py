"""Atoms that are bounded above or nested, and the one place where their epigraphs are written."""

from collections.abc import Container, Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp

from qsocp.errors import ModelError
from qsocp.model import notation as nt
from qsocp.model.checks import Floats, Ints
from qsocp.model.cones import Epigraph, Parabolas, SlopeCones
from qsocp.model.constraints import Constraint, group_norms
from qsocp.model.derived import Product, with_inputs
from qsocp.model.expression import Expression, Variable, as_expression, concatenate
from qsocp.model.linear import LinearMap, scatter, selection
from qsocp.model.nesting import AtomValues
from qsocp.model.outliers import middle
from qsocp.model.parameter import Parameter, Values, parameters_of
from qsocp.model.sizes import FAR, steps_that_cost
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


class AtomBound(Constraint):
    """Values of atoms, held at or below its argument. Solvers get the atoms' epigraphs in its place."""

    @property
    def weighted_atoms(self) -> list[tuple[float, "Atom"]]:
        raise NotImplementedError

    @property
    def atoms(self) -> list["Atom"]:
        raise NotImplementedError

    def part_numbers(self, atom: "Atom") -> Ints:
        """For each summand of one of its atoms, the entry of the argument that bounds it."""
        raise NotImplementedError

    @property
    def variables(self) -> list[Variable]:
        return [variable for atom in self.atoms for variable in atom.variables] + super().variables

    def implied_constraints(self) -> list[Constraint]:
        return [implied for atom in self.atoms for implied in atom.implied_constraints()]

    def stand_ins(self) -> list[Constraint]:
        return [plain for constraint in self.written_out()[0] for plain in constraint.stand_ins()]

    def part_values(self, atom: "Atom", z: Floats) -> Floats:
        """What one of its atoms adds to each entry, at that argument and without its multiplier."""
        if self.size == 1:
            return np.array([atom.value(z)], float)
        return scatter(self.part_numbers(atom), atom.summand_values(z), self.size)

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
                cost, form = _epigraph(atom, z, self.part_numbers(atom), self._sizes(atom, multiplier, guess))
                total = total + multiplier * cost.reshape(self.argument.shape)
                constraints += form
        bound = total <= self.argument
        bound.key = self.key
        for constraint in (constraints := [bound, *constraints]):
            maps = dict(constraint.argument.maps)
            for tracer in [variable for variable in maps if variable in traced]:
                traced[tracer].maps.append((constraint.key, maps.pop(tracer)))
            constraint.argument = _with_maps(constraint.argument, maps)
        return constraints, list(traced.values())

    def _sizes(self, atom: "Atom", multiplier: float, guess: Values | None) -> Floats:
        """About how large the atom's parts will be: as at the guess, its limit, or the data's spread."""
        data = atom.constant_part()
        estimates = [self.argument.constant() / multiplier]
        estimates += [self.part_values(atom, z) for z in (data - middle(data), data)]
        if guess is not None:
            estimates.insert(0, self.part_values(atom, atom.evaluate(guess)))
        sizes = next((np.abs(sizes) for sizes in estimates if sizes.any()), np.ones(self.size))
        return np.maximum(sizes, sizes.mean())


class Bound(AtomBound):
    """objective <= limit. Its argument is the limit, and its dual is one multiplier that is not negative."""

    name = "bound"

    def __init__(self, objective: "Objective", limit: Expression):
        if limit.size != 1:
            raise ModelError(
                f"{objective} is a scalar, but its bound {limit} has shape {limit.shape}. "
                "To bound its summands one by one, write .parts"
            )
        self.objective = objective
        super().__init__(
            limit.sum() if limit.shape else limit,
            nt.fill("%s <= %s", r"%s \le %s", objective.notation, limit.notation),
        )

    @property
    def weighted_atoms(self) -> list[tuple[float, "Atom"]]:
        return self.objective.weighted_atoms

    @property
    def atoms(self) -> list["Atom"]:
        return [atom for _, atom in self.objective.summands]

    def part_numbers(self, atom: "Atom") -> Ints:
        return np.zeros(atom.summand_numbers().max() + 1, np.intp)

    @property
    def parameters(self) -> list[Parameter]:
        inside = [p for m, atom in self.objective.summands for p in (*parameters_of(m), *atom.parameters)]
        return inside + super().parameters


class Nesting(AtomBound):
    """What ties the variable for an atom's values to that atom: they are at most the variable.

    It is no constraint on the user's variables, since the certificate sets the variable to those values.
    It has the variable's key.
    """

    name = "nesting"

    def __init__(self, values: AtomValues):
        super().__init__(values.ravel(), values.notation)
        self.key = values.key
        self.atom = values.atom
        self._numbers = values.numbers

    @property
    def weighted_atoms(self) -> list[tuple[float, "Atom"]]:
        return [(1.0, self.atom)]

    @property
    def atoms(self) -> list["Atom"]:
        return [self.atom]

    def part_numbers(self, atom: "Atom") -> Ints:
        return self._numbers

    @property
    def parameters(self) -> list[Parameter]:
        return self.atom.parameters

    def prox(self, v: Floats, step: float) -> Floats:
        return v

    def slopes_at_infinity(self, direction: Floats) -> Floats:
        """How fast each part rises in the end. That of a square is huge, and not inf."""
        size = np.abs(direction).max()
        if self.size == 1 or size == 0:
            return np.full(self.size, min(self.atom.slope_at_infinity(direction), FAR * size))
        rises = self.part_values(self.atom, FAR / size * direction) - self.part_values(
            self.atom, 0 * direction
        )
        return rises * (size / FAR)

    def place(self) -> tuple[str, Ints]:
        """The key of the unknown that holds the values, which may be a pool, and their entries in it."""
        ((variable, linear),) = self.argument.maps.items()
        return variable.key, linear.adjoint(np.ones(self.size)).nonzero()[0]


def definitions(variables: Iterable[Variable], known: Container[str] = ()) -> list[Constraint]:
    """What the variables bring with them: the sign of one that has a sign, and the atoms of nested values.

    Inner values come before those that they are nested in. Variables with known keys bring nothing.
    """
    constraints: list[Constraint] = []
    for variable in with_inputs(variables, known):
        if isinstance(variable, AtomValues):
            constraints.append(Nesting(variable))
        elif variable.nonneg and variable.size:
            constraints.append(variable >= 0)
            constraints[-1].key = variable.key
    return constraints


def _with_maps(expression: Expression, maps: dict[Variable, LinearMap]) -> Expression:
    return Expression(maps, expression.offset, expression.shape, expression.notation)


def _epigraph(atom: "Atom", z: Expression, parts: Ints, sizes: Floats) -> "ConicForm":
    """An affine cost for each part, and constraints under which the least costs are the parts' values.

    Args:
        parts: For each of the atom's summands, the part that it is added to.
        sizes: About how large the parts are.
    """
    if not atom.has_conic_form:
        cost = Variable(name="epigraph")
        return cost, [Epigraph(atom, concatenate([cost, z]))]
    by_row = parts[atom.summand_numbers()]
    if atom.size > 1 and (slopes := atom.as_slopes()):
        return _slopes_epigraph(slopes, z, by_row)
    if (rounded := atom.as_smoothed()) and rounded[0].upper.any():
        return _smoothed_epigraph(*rounded, z, by_row)
    if rounded := atom.as_huber():
        return _huber_epigraph(*rounded, z, by_row, sizes)
    # The cone of a square has a 1 in it, which is only harmless beside numbers of that order.
    if (root := atom.square_root()) is not None and root.shape[0]:
        return _squares_epigraph(root @ z, np.zeros(root.shape[0], np.intp), sizes)
    if sides := atom.as_squares():
        return _two_sided_epigraph(sides, z, by_row, sizes)
    if atom.degree not in (None, 1):
        steps = steps_that_cost(atom, sizes[0] / atom.size)
        steps[np.isinf(steps)] = 1.0
        return checked_conic_form(atom.rescaled(steps), z / steps)
    costs, constraints = atom.summand_forms(z)
    return _added_up(costs, parts, sizes.size), constraints


def _added_up(costs: Expression, parts: Ints, count: int) -> Expression:
    """Each cost added to its part. A part that gets none is 0."""
    if np.array_equal(parts, np.arange(count)):
        return costs
    return sp.csr_array(selection(parts, count).T) @ costs.ravel()


def _squares_epigraph(roots: Expression, parts: Ints, sizes: Floats) -> "ConicForm":
    shares = Variable(sizes.size, name="squares")
    return shares * sizes, [Parabolas(roots / np.sqrt(sizes)[parts], shares, parts)]


def _two_sided_epigraph(weights: Slopes, z: Expression, parts: Ints, sizes: Floats) -> "ConicForm":
    """Of upper max(z, 0)^2 + lower max(-z, 0)^2."""
    if np.array_equal(*weights):
        return _squares_epigraph(z * np.sqrt(weights.upper), parts, sizes)
    roots = Variable(z.size, name="magnitudes")
    costs, cones = _squares_epigraph(roots, parts, sizes)
    return costs, [*cones, z * np.sqrt(weights.upper) <= roots, -z * np.sqrt(weights.lower) <= roots]


def _smoothed_epigraph(slopes: Slopes, widths: Floats, z: Expression, parts: Ints) -> "ConicForm":
    """With w = upper + lower, the least over v of w v^2 / (4 h) + h upper lower / w and the kink's cost.

    The kink is at z = v + h (lower - upper) / w, for the width h.
    """
    count, rows = parts.max() + 1, np.flatnonzero(slopes.upper + slopes.lower)
    upper, lower, widths = slopes.upper[rows], slopes.lower[rows], widths[rows]
    used, parts = np.unique(parts[rows], return_inverse=True)
    weights = upper + lower
    inner = Variable(rows.size, name="inner")
    outer = z[rows] - inner - widths * (lower - upper) / weights
    kinks, on_kinks = _slopes_epigraph(Slopes(upper, lower), outer, parts)
    roots = inner * np.sqrt(weights / (4 * widths))
    squares, on_squares = _squares_epigraph(roots, parts, np.bincount(parts, weights * widths) / 4)
    constants = np.bincount(parts, widths * upper * (lower / weights))
    return _added_up(kinks + squares + constants, used, count), on_kinks + on_squares


def _huber_epigraph(slopes: Slopes, widths: Floats, z: Expression, parts: Ints, sizes: Floats) -> "ConicForm":
    """The least over v of the parabolas at v and the slopes at z - v."""
    count, rows = sizes.size, np.flatnonzero(slopes.upper)
    if not rows.size:
        return as_expression(np.zeros(count)), []
    upper, lower, widths = slopes.upper[rows], slopes.lower[rows], widths[rows]
    used, parts = np.unique(parts[rows], return_inverse=True)
    inner = Variable(rows.size, name="inner")
    kinks, on_kinks = _slopes_epigraph(Slopes(upper, lower), z[rows] - inner, parts)
    sizes = np.minimum(sizes[used], np.bincount(parts, (upper + lower) * widths) / 4)
    curvatures = Slopes(upper / (2 * widths), lower / (2 * widths))
    squares, on_squares = _two_sided_epigraph(curvatures, inner, parts, sizes)
    return _added_up(kinks + squares, used, count), on_kinks + on_squares


def _slopes_epigraph(slopes: Slopes, z: Expression, parts: Ints) -> "ConicForm":
    """A cone for each part, with slopes of length 1 so that its head is as large as its tail is long."""
    count, widths = parts.max() + 1, slopes.upper + slopes.lower
    if not (rows := np.flatnonzero(widths)).size:
        return as_expression(np.zeros(count)), []
    used, cones = np.unique(parts[rows], return_inverse=True)
    lengths = widths.max() * group_norms(widths[rows] / widths.max(), cones)
    heads = Variable(used.size, name="epigraph")
    scaled = Slopes(slopes.upper[rows] / lengths[cones], slopes.lower[rows] / lengths[cones])
    tail = z if rows.size == z.size else z[rows]
    return _added_up(lengths * heads, used, count), [SlopeCones(tail, heads, cones, scaled)]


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
    if not atom.is_built_in:
        variables = [
            *cost.maps,
            *(variable for constraint in constraints for variable in constraint.variables),
        ]
        given = {variable.key for variable in z.maps}
        if any(isinstance(variable, Product) for variable in with_inputs(variables, given)):
            raise ModelError(f"in {atom.name}.conic_form, a Parameter may not multiply a variable")
        constraints = [*constraints, *definitions(variables, given)]
    with_implied = [
        each for constraint in constraints for each in (constraint, *constraint.implied_constraints())
    ]
    return cost, [plain for constraint in with_implied for plain in constraint.stand_ins()]
