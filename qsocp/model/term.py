"""What atoms and constraints share: a convex function of an affine argument, and what it tells solvers."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import partial
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from qsocp.errors import ModelError
from qsocp.model.checks import Bools, Floats, Ints, Matrix
from qsocp.model.expression import Expression, Variable, as_expression
from qsocp.model.linear import LinearMap
from qsocp.model.parameter import Formula, Parameter, Values, new_key, parameters_of, value_of
from qsocp.model.symbolic import Symbolic

if TYPE_CHECKING:
    from qsocp.model.constraints import Constraint


class Slopes(NamedTuple):
    """g(z) = sum_i upper_i * max(z_i, 0) + lower_i * max(-z_i, 0). A constraint has an infinite slope."""

    upper: Floats
    lower: Floats


class PenaltyWeights(NamedTuple):
    """g(z) = sum_i l1_i |z_i| + ridge_i z_i^2 + sum_l by_group_l ||z on group l||_2. None is no part."""

    l1: Floats | None = None
    ridge: Floats | None = None
    groups: Ints | None = None
    by_group: Floats | None = None


class Jacobian(NamedTuple):
    """diag(diagonal) + vectors diag(coefficients) vectors', with sparse vectors."""

    diagonal: Floats
    vectors: Matrix
    coefficients: Floats


class Coefficient:
    """An attribute of an atom that may be set to a Formula. It reads as that formula's current value."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, atom: object, owner: type | None = None) -> Floats:
        if atom is None or self._name not in vars(atom):
            raise AttributeError(self._name)
        return value_of(vars(atom)[self._name])

    def __set__(self, atom: object, value: Floats | Formula) -> None:
        vars(atom)[self._name] = value


class Term(Symbolic):
    """A function g(z) of z = `argument`, flattened by rows. A constraint is 0 on its set and inf outside.

    With `shifts`, of K entries, z is K copies of the argument, the k-th less `shifts[k]`.
    That is how a composite loss holds its design once.

    Solvers and the certificate learn what a term is from the methods here, and never from its class.
    """

    shifts: Expression | None = None
    name = "term"
    degree: float | None = None
    is_constraint = False
    is_check_loss = False
    is_built_in = True
    has_conic_form = True
    is_nonnegative = False  # g is known never to fall below zero
    linear_beyond = np.inf  # g is a sum over entries, each linear once |z_i| is above this

    def __init__(self, argument: Any):
        self.argument = as_expression(argument)
        self.key = new_key(self.name)
        self.size = self.argument.size  # of z
        if self.size == 0:
            raise ModelError(f"{self.name} has no rows: {self.argument} is empty")

    @property
    def expressions(self) -> list[Expression]:
        return [self.argument] if self.shifts is None else [self.argument, self.shifts]

    @property
    def variables(self) -> list[Variable]:
        return [variable for expression in self.expressions for variable in expression.maps]

    @property
    def parameters(self) -> list[Parameter]:
        """Those that it holds itself, and not through a derived variable."""
        constants = [expression.offset for expression in self.expressions] + list(self.formulas.values())
        return [parameter for constant in constants for parameter in parameters_of(constant)]

    @property
    def formulas(self) -> dict[str, Formula]:
        """Each `Coefficient` that follows Parameters, under its name."""
        held = vars(self).items() if self.is_built_in else ()
        return {name: value for name, value in held if isinstance(value, Formula)}

    def implied_constraints(self) -> "list[Constraint]":
        """What infinite weights demand."""
        return []

    def whole_argument(self) -> Expression:
        """z as one vector."""
        flat = self.argument.ravel()
        return flat if self.shifts is None else (flat[None, :] - self.shifts.ravel()[:, None]).ravel()

    # The argument z = A x + b, from each variable's value under its key

    def evaluate(self, values: Values) -> Floats:
        """A x + b."""
        if self.shifts is not None or isinstance(z := self.argument.offset, Formula):
            return self.copied([expression.evaluate(values) for expression in self.expressions], -1.0)
        for variable, linear in self.argument.maps.items():  # a loop's terms are many, so this way is short
            z = z + linear.apply(variable.entries_in(values))
        return z if self.argument.maps else self.constant_part()

    def constant_part(self) -> Floats:
        """b."""
        if self.shifts is None and not isinstance(b := self.argument.offset, Formula):
            return b if b.shape else np.full(self.size, b)
        return self.copied([expression.constant() for expression in self.expressions], -1.0)

    def linear_part(self, values: Values) -> Floats:
        """A x."""
        parts = [
            sum((linear.apply(values[v.key]) for v, linear in e.maps.items()), np.zeros(e.size))
            for e in self.expressions
        ]
        return self.copied(parts, -1.0)

    def magnitudes(self, values: Values) -> Floats:
        """|A| |x|."""
        parts = [
            sum((linear.magnitudes(values[v.key]) for v, linear in e.maps.items()), np.zeros(e.size))
            for e in self.expressions
        ]
        return self.copied(parts, 1.0)

    def adjoint_parts(self, u: Floats) -> Iterator[tuple[Variable, LinearMap, Floats]]:
        """A'u in parts: each variable gets `linear.adjoint(vector)`."""
        vectors = [u]
        if self.shifts is not None:
            by_copy = u.reshape(self.shifts.size, -1)
            vectors = [by_copy.sum(axis=0), -by_copy.sum(axis=1)]
        for expression, vector in zip(self.expressions, vectors, strict=True):
            yield from ((variable, linear, vector) for variable, linear in expression.maps.items())

    def copied(self, parts: Sequence[Floats], sign: float) -> Floats:
        """From a vector for each of `expressions` to one for z, in which the shifts have that sign."""
        return parts[0] if self.shifts is None else (parts[0] + sign * parts[1][:, None]).ravel()

    # The function

    def value(self, z: Floats) -> float:
        """g(z). A constraint gives 0, and has `violation`."""
        raise NotImplementedError

    def prox(self, v: Floats, step: float) -> Floats:
        """The z that minimizes `step * g(z) + ||z - v||^2 / 2`."""
        raise NotImplementedError

    def shrinking(self, v: Floats) -> tuple[Callable[[float], Floats], Callable[[float], float]]:
        """`prox` at v as a function of the step, and g there. A term may share work between the steps."""
        return partial(self.prox, v), lambda step: float(self.value(self.prox(v, step)))

    def conic_form(self, z: Expression) -> "tuple[Expression, list[Constraint]]":
        """An affine cost and constraints, in z and new Variables, whose least cost is g(z)."""
        raise NotImplementedError

    @property
    def is_homogeneous(self) -> bool:
        """Whether g(c z) = c g(z) for all c > 0, as for norms and cones."""
        return self.degree == 1 or (self.is_constraint and self.has_conjugate)

    @property
    def has_prox(self) -> bool:
        return type(self).prox is not Term.prox

    def as_slopes(self) -> Slopes | None:
        """g as slopes on each side of zero, if it is of that form."""
        return None

    def as_bounded_slopes(self) -> Slopes | None:
        """For a constraint on (heads, tail): the slopes of the tail, if each head bounds their sum."""
        return None

    def as_smoothed(self) -> tuple[Slopes, Floats] | None:
        """g as slopes whose kinks are rounded off, by parabolas, within those widths of zero."""
        return None

    def as_huber(self) -> tuple[Slopes, Floats] | None:
        """g as a parabola on each side of zero, which reaches these slopes at those widths and keeps them."""
        return None

    def as_squares(self) -> Slopes | None:
        """The weights of max(z, 0)^2 and of max(-z, 0)^2, if g is their sum."""
        weights = self.as_penalty()
        return None if weights is None or weights.ridge is None else Slopes(weights.ridge, weights.ridge)

    def square_root(self) -> Matrix | None:
        """R, if g(z) = ||R z||^2."""
        return None

    def as_penalty(self) -> PenaltyWeights | None:
        """g as a part of the sparse group lasso with ridge, if it is one."""
        return None

    def row_weights(self) -> Floats | None:
        """w with g(z) about sum_i w_i |z_i|^degree, for an atom that has such weights."""
        if slopes := self.as_slopes():
            return (np.abs(slopes.upper) + np.abs(slopes.lower)) / 2
        return weights.ridge if (weights := self.as_penalty()) else None

    # Its conjugate g*(u) = sup_z u'z - g(z). The dual set is where that is finite.

    @property
    def has_conjugate(self) -> bool:
        """Whether the next two methods are exact. Their defaults are, for cones and for a degree of 1."""
        return True

    def project_dual(self, u: Floats) -> Floats:
        """The nearest point of the dual set. Here by Moreau's identity."""
        return u - self.prox(u, 1.0)

    def conjugate(self, u: Floats) -> float:
        """g*(u), for u in the dual set."""
        return 0.0

    def dual_faces(self, normal: Floats) -> Matrix:
        """Orthonormal columns, one a face of the dual set that u is beyond, given u - project_dual(u)."""
        return unit_columns(normal, self.scale_classes())

    def dual_jacobian(self, u: Floats) -> Jacobian:
        """The derivative of `project_dual`: for flat faces N, it is I - N N'."""
        normal = u - self.project_dual(u)
        if self.as_slopes() is not None:
            return Jacobian(1.0 * (normal == 0), np.zeros((self.size, 0)), np.zeros(0))
        faces = self.dual_faces(normal)
        return Jacobian(np.ones(self.size), faces, -np.ones(faces.shape[1]))

    def dual_norm(self, u: Floats) -> float | None:
        """The least t with u / t in the dual set. None if shrinking u need not bring it there."""
        return None

    def with_head_raised(self, u: Floats) -> Floats:
        """For a cone whose faces are not known: u with the least multiplier that puts it in the dual set."""
        return u

    def dual_room(self) -> Floats:
        """How far each entry of the dual can move, relative to the others; 0 where it is fixed."""
        return np.ones(self.size)

    def dual_sizes(self, u: Floats) -> Floats:
        """What rounding in each entry of u is relative to: the largest entry, or less with less room."""
        room, sizes = self.dual_room(), np.abs(u)
        shares = np.divide(sizes, room, out=np.zeros_like(sizes), where=room > 0)
        bounds = np.multiply(room, shares.max(), out=shares)
        return np.clip(bounds, sizes, sizes.max(), out=bounds)

    # Terms of one class as one

    @property
    def can_join(self) -> bool:
        return self.is_built_in and type(self).joined_attributes is not Term.joined_attributes

    def joined(self, terms: Sequence[Self], multipliers: Floats) -> tuple[Self, list[Ints], Floats]:
        """The function sum_k multipliers_k g_k(z_k); and for each z_k, its rows in z and its factor there."""
        ends = list(accumulate((term.size for term in terms), initial=0))
        merged, rows = copy(self), np.arange(ends[-1])
        vars(merged).update(self.joined_attributes(terms, multipliers), size=rows.size)
        return merged, [rows[start:end] for start, end in pairwise(ends)], np.ones(len(terms))

    def joined_attributes(self, terms: Sequence[Self], multipliers: Floats) -> dict[str, object]:
        """What differs from this term's in that function, with the arguments end to end."""
        raise NotImplementedError

    # Changes of units

    def scale_classes(self) -> Ints:
        """Entries of z with one number here must be rescaled by one factor."""
        return np.zeros(self.size, np.intp)

    def rescaled(self, scales: Floats) -> "Term":
        """The term whose function is z -> g(scales * z)."""
        raise NotImplementedError

    def idle_rows(self) -> Bools | None:
        """The entries of z that g ignores, for a term that `restricted` can drop them from."""
        return None

    def restricted(self, kept: Bools) -> "Term":
        """The term on those entries of z, with the others at zero."""
        raise NotImplementedError


def joined_weights(weights: Sequence[Floats], multipliers: Floats) -> Floats:
    """The vectors end to end, each times its multiplier."""
    return np.concatenate(weights) * multipliers.repeat([own.size for own in weights])


def joined_groups(groups: Sequence[Ints], counts: Sequence[int]) -> Ints:
    """The numbers of groups end to end, each vector's raised by the count of the groups before it."""
    return np.concatenate(groups) + (np.cumsum(counts) - counts).repeat([own.size for own in groups])


def unit_columns(vector: Floats, labels: Ints) -> Matrix:
    """The vector cut up by label, each part that is not zero a column of length 1."""
    rows = np.flatnonzero(vector)
    used, columns = np.unique(labels[rows], return_inverse=True)
    entries = vector[rows] / np.bincount(columns, np.abs(vector[rows]))[columns]  # squares might underflow
    entries /= np.sqrt(np.bincount(columns, entries**2))[columns]
    return sp.csc_array((entries, (rows, columns)), shape=(vector.size, used.size))


def project_multiple(term: Term, u: Floats, multiplier: float) -> Floats:
    """`project_dual` for `multiplier * g`. Entries that need not move keep every bit."""
    if multiplier == 0:
        return np.zeros_like(u)
    own = u / multiplier
    projected = term.project_dual(own)
    return np.where(projected == own, u, multiplier * projected)
