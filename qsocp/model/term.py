"""What atoms and constraints share: a convex function of an affine argument, and what it tells solvers."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from qsocp.errors import ModelError
from qsocp.model.checks import Bools, Floats, Ints, Matrix
from qsocp.model.expression import Expression, Variable, as_expression
from qsocp.model.parameter import Symbolic, Values, new_key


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

    def evaluate(self, values: Values) -> Floats:
        """z, from each variable's value under its key."""
        z = self.argument.evaluate(values)
        return z if self.shifts is None else (z - self.shifts.evaluate(values)[:, None]).ravel()

    # The function

    def value(self, z: Floats) -> float:
        """g(z). A constraint gives 0, and has `violation`."""
        raise NotImplementedError

    def prox(self, v: Floats, step: float) -> Floats:
        """The z that minimizes `step * g(z) + ||z - v||^2 / 2`."""
        raise NotImplementedError

    @property
    def has_prox(self) -> bool:
        return type(self).prox is not Term.prox

    def as_slopes(self) -> Slopes | None:
        """g as slopes on each side of zero, if it is of that form."""
        return None

    def as_penalty(self) -> PenaltyWeights | None:
        """g as a part of the sparse group lasso with ridge, if it is one."""
        return None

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

    def dual_norm(self, u: Floats) -> float | None:
        """The least t with u / t in the dual set. None if shrinking u need not bring it there."""
        return None

    def dual_room(self) -> Floats:
        """How far each entry of the dual can move, relative to the others; 0 where it is fixed."""
        return np.ones(self.size)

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


def unit_columns(vector: Floats, labels: Ints) -> Matrix:
    """The vector cut up by label, each part that is not zero a column of length 1."""
    rows = np.flatnonzero(vector)
    used, columns = np.unique(labels[rows], return_inverse=True)
    entries = vector[rows] / np.bincount(columns, np.abs(vector[rows]))[columns]  # squares might underflow
    entries /= np.sqrt(np.bincount(columns, entries**2))[columns]
    return sp.csc_array((entries, (rows, columns)), shape=(vector.size, used.size))
