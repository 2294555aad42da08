"""Arrays of convex values, as `.parts` gives them."""

from collections.abc import Iterable
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp

from qsocp.errors import ModelError
from qsocp.model import notation as nt
from qsocp.model.checks import Floats, Ints, Matrix, Shape, refuse_where
from qsocp.model.constraints import Constraint, compare
from qsocp.model.derived import Product
from qsocp.model.expression import Expression, as_expression, concatenate, listed
from qsocp.model.nesting import AtomValues, compacted
from qsocp.model.objective import Atom, Convex, Linear, Objective
from qsocp.model.parameter import Formula
from qsocp.model.shaped import Shaped
from qsocp.model.symbolic import Symbolic

_CONCAVE = "must not be negative, or the result is not convex"


class Parts(Shaped):
    """A vector or a matrix of convex values, such as `l1(B, axis=1).parts`.

    It is indexed, reshaped, summed and added to as an `Expression` is, and multiplied with `*` or `@` by
    constants that are not negative. One entry, or the sum of them all, is a term for an objective.
    `parts <= t` bounds each entry, and has a dual for each. It may stand inside an atom that grows with it.

    Attributes:
        shape: As in numpy.
    """

    is_convex = True

    def __init__(self, lifted: Expression):
        self.lifted = lifted
        self.shape = lifted.shape
        self.notation = lifted.notation

    @property
    def parts(self) -> "Parts":
        """Itself."""
        return self

    def _picked(self, positions: Ints, notation: nt.Notation) -> Any:
        return convex(self.lifted._picked(positions, notation))

    def _reshaped(self, shape: Shape, notation: nt.Notation) -> Any:
        return convex(self.lifted._reshaped(shape, notation))

    def _multiplied(self, matrix: Matrix, columns: int, shape: Shape, notation: nt.Notation) -> Any:
        return convex(self._times(matrix)._multiplied(matrix, columns, shape, notation))

    def _times(self, factor: Any) -> Expression:
        """What that factor may multiply. A Parameter's sign is checked by its product, at each solve."""
        if isinstance(factor, Formula):
            return compacted(self.lifted)
        if isinstance(factor, Symbolic):
            raise ModelError(f"the product or ratio of {self} and {factor} is not convex")
        if sp.issparse(factor):
            refuse_where(factor.data.min(initial=0) < 0, factor.min(), f"the factor of {self}", _CONCAVE)
        else:
            entries = np.asarray(as_expression(factor).offset)
            refuse_where(
                entries.min(initial=0) < 0, entries.min(initial=0), f"the factor of {self}", _CONCAVE
            )
        return self.lifted

    def __add__(self, other: Any) -> Any:
        return convex(self.lifted + _beside(other, self))

    def __radd__(self, other: Any) -> Any:
        if isinstance(other, int | float) and other == 0:  # so that sum() works
            return self
        return convex(_beside(other, self) + self.lifted)

    def __sub__(self, other: Any) -> Any:
        if (subtracted := lifted(other)).is_convex:
            raise ModelError(f"{self} - {other} is not convex: only what is affine can be subtracted")
        return convex(self.lifted - subtracted)

    def __neg__(self) -> NoReturn:
        raise ModelError(f"{self} is convex, so it cannot be negated or subtracted")

    def __rsub__(self, other: Any) -> NoReturn:
        self.__neg__()

    def __mul__(self, other: Any) -> Any:
        return convex(self._times(other) * other)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Any:
        return convex(self._times(other) / other)

    def __rtruediv__(self, other: Any) -> NoReturn:
        raise ModelError(f"dividing by {self} is not convex")

    def __le__(self, other: Any) -> Constraint:
        if (limit := lifted(other)).is_convex:
            raise ModelError(f"{self} <= {other} is not a convex constraint: the bound must be affine")
        return compare(compacted(self.lifted), "<=", limit)

    def __ge__(self, other: Any) -> NoReturn:
        raise ModelError(f"a lower bound on {self} is not a convex constraint")

    def __eq__(self, other: Any) -> NoReturn:
        raise ModelError(f"{self} == {other} is not a convex constraint: write <=")

    def __lt__(self, other: Any) -> NoReturn:
        raise ModelError("a strict inequality has no optimum on its boundary: write <=")

    def __pow__(self, other: Any) -> NoReturn:
        raise ModelError(f"powers are not in the language: write ridge({self}) for the sum of the squares")

    def __abs__(self) -> NoReturn:
        raise ModelError(f"abs is not in the language: write l1({self}).parts")

    __gt__ = __ge__
    __hash__ = object.__hash__


def lifted(value: Any) -> Expression:
    """Anything affine or convex, as an expression in the variables and the values of atoms."""
    if isinstance(value, Parts):
        return value.lifted
    if isinstance(value, Linear):
        return value.argument.reshape(())
    if isinstance(value, Atom):
        numbers = np.zeros(value.summand_numbers().max() + 1, np.intp)
        return AtomValues(value, numbers, (), value.notation)
    if isinstance(value, Objective):
        first, *others = (multiplier * lifted(atom) for multiplier, atom in value.summands)
        return sum(others, first)._reshaped((), value.notation)
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1:
        value = list(value)
    if isinstance(value, list | tuple) and any(isinstance(part, Symbolic) for part in value):
        return listed([lifted(part) for part in value])
    return as_expression(value)


def convex(expression: Expression) -> Any:
    """The inverse of `lifted`: parts, an objective if it is a scalar, or itself if it is affine."""
    if not expression.is_convex:
        return expression
    if expression.shape:
        return Parts(expression)
    return Objective(_summands(expression), expression.notation)


def _summands(scalar: Expression) -> list[tuple[float | Formula, Atom]]:
    """A weighted sum of parts is the atom with other weights, and needs no epigraph."""
    summands: list[tuple[float | Formula, Atom]] = []
    rest = dict(scalar.maps)
    for variable, linear in scalar.maps.items():
        weights = linear.adjoint(np.ones(1))
        if isinstance(variable, AtomValues):
            summands.append(_weighted(variable, weights))
        elif isinstance(variable, Product) and variable.is_convex and not variable.factor.shape:
            inner = _summands(variable.operand.ravel() @ weights)
            summands += [(variable.factor * multiplier, atom) for multiplier, atom in inner]
        else:
            continue
        del rest[variable]
    if rest or isinstance(scalar.offset, Formula) or np.any(scalar.offset):
        notation = nt.called("affine part", scalar.notation) if summands else scalar.notation
        summands.append((1.0, Linear(Expression(rest, scalar.offset, (), notation))))
    return summands


def _weighted(values: AtomValues, weights: Floats) -> tuple[float, Atom]:
    if weights.min() == weights.max():
        return float(weights[0]), values.atom
    notation = nt.times(nt.data(weights, "w"), values.notation, "@")
    return 1.0, values.atom.selected(weights[values.numbers])._with(notation=notation)


def _beside(other: Any, array: Shaped) -> Expression:
    """What is added to an array. A sum whose parts would fit the array was more likely meant as those."""
    for _, atom in other.summands if isinstance(other, Convex) else ():
        if array.size > 1 and atom.part_numbers()[1] == array.shape:
            raise ModelError(
                f"{atom} is one number, the sum of {array.size} parts, and {array} has as many entries. "
                "To pair them, write .parts. To add the sum to each entry, write concatenate([the sum])"
            )
    return lifted(other)


def broadcast_sum(scalar: Convex, array: Any) -> Any:
    """A convex number added to each entry of an array."""
    entries = lifted(array)
    return convex(_beside(scalar, entries) + entries)


def parts_of(value: Convex) -> Any:
    """An atom's summands; or the parts of a sum of atoms, if they are of one shape."""
    if isinstance(value, Atom):
        numbers, shape = value.part_numbers()
        if not shape:
            return value
        options = [] if value.parts_axis is None else [f"axis={value.parts_axis}"]
        return Parts(AtomValues(value, numbers, shape, nt.called("parts", value.notation, *options)))
    if len(shapes := {atom.part_numbers()[1] for _, atom in value.summands}) > 1:
        raise ModelError(f"the terms of {value} have parts of the shapes {sorted(shapes)}: take each one's")
    return sum(multiplier * parts_of(atom) for multiplier, atom in value.summands)


def concatenated(values: Iterable[Any], axis: int | None) -> Any:
    """`concatenate`, for values of which some are convex."""
    return convex(concatenate([lifted(value) for value in values], axis))
