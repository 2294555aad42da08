"""What atoms and constraints share: a convex function of an affine argument."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qsocp.errors import ModelError
from qsocp.model.checks import Floats, Ints
from qsocp.model.expression import Expression, Variable, as_expression, new_key
from qsocp.model.parameter import Symbolic


class Term(Symbolic):
    """A function g(z) of z = `argument`.

    With `shifts`, of K entries, z is K copies of the argument, the k-th less `shifts[k]`.
    That is how a composite loss holds its design once.
    """

    shifts: Expression | None = None
    name = "term"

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

    def evaluate(self, values: Mapping[str, Floats]) -> Floats:
        """z, from each variable's value under its key."""
        z = self.argument.evaluate(values)
        return z if self.shifts is None else (z - self.shifts.evaluate(values)[:, None]).ravel()

    def prox(self, v: Floats, step: float) -> Floats:
        """The z that minimizes `step * g(z) + ||z - v||^2 / 2`."""
        raise NotImplementedError

    @property
    def has_prox(self) -> bool:
        return type(self).prox is not Term.prox

    def scale_classes(self) -> Ints:
        """Entries of z with one number here must be rescaled by one factor."""
        return np.zeros(self.size, np.intp)

    def rescaled(self, scales: Floats) -> "Term":
        """The term whose function is z -> g(scales * z)."""
        raise NotImplementedError

    def dual_room(self) -> Floats:
        """How far each entry of the dual can move, relative to the others; 0 where it is fixed."""
        return np.ones(self.size)
