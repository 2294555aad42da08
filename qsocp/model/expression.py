"""Variables and affine expressions. They have numpy's shapes, and keep their entries flat, by rows."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from itertools import accumulate, count
from typing import TYPE_CHECKING, Any, NoReturn, Self, cast

import numpy as np
import scipy.sparse as sp

from qsocp.errors import ModelError
from qsocp.model import notation as nt
from qsocp.model.blocks import added, is_light, picked, product, stacked, summed
from qsocp.model.broadcasting import entrywise, folded, unfold
from qsocp.model.checks import Floats, Ints, Matrix, Shape, as_array, as_axis, as_flag, as_shape, refuse_where
from qsocp.model.linear import LinearMap
from qsocp.model.parameter import (
    CURRENT,
    Formula,
    Values,
    constant_product,
    joined,
    lazily,
    new_key,
    reshaped,
    value_of,
)
from qsocp.model.shaped import Shaped
from qsocp.model.symbolic import Symbolic

if TYPE_CHECKING:
    from qsocp.model.constraints import Constraint

_LONG_SUM = 20  # additions, after which a sum is taken to be written in a loop


class Expression(Shaped):
    """A sum of matrices times variables, plus a constant.

    Expressions are made from a `Variable` with `+`, `-`, `*`, `/`, `@`, indexing and the methods below, which
    all follow numpy. They become constraints with `<=`, `>=` and `==`.

    Attributes:
        shape: `()` for a scalar, `(n,)` for a vector, `(n, K)` for a matrix.
    """

    _additions = 0  # that made it

    def __new__(cls, *arguments: object, **options: object) -> Self:
        """Python turns `a == b` round if b's class derives from a's, which would negate the dual."""
        return cast(Self, object.__new__(_Affine if cls is Expression else cls))

    def __init__(
        self, maps: Mapping["Variable", LinearMap], offset: Any, shape: Shape, notation: nt.Notation
    ):
        # The offset is an array or a Formula: a scalar for all the entries, or a flat vector.
        self._maps, self.offset, self.shape, self.notation = maps, offset, shape, notation

    @property
    def maps(self) -> Mapping["Variable", LinearMap]:
        return self._maps

    @property
    def is_convex(self) -> bool:  # type: ignore[override]
        return any(variable.is_convex for variable in self.maps)

    def constant(self, values: Values = CURRENT) -> Floats:
        """The constant part, flat, with the Parameters at `values`, or else at their current ones."""
        constant = value_of(self.offset, values)
        if isinstance(self.offset, Formula):
            as_array(constant, str(self.offset))
        return np.broadcast_to(constant, self.size)

    def evaluate(self, values: Values) -> Floats:
        """The entries, flat, from each variable's value under its key."""
        total = np.array(self.constant(values))
        for variable, linear in self.maps.items():
            total += linear.apply(variable.entries_in(values))
        return total

    def _full_offset(self) -> Any:
        if self.offset.shape:
            return self.offset
        return lazily(np.take, self.offset, np.zeros(self.size, np.intp), shape=(self.size,))

    def _picked(self, positions: Ints, notation: nt.Notation) -> "Expression":
        index, offset = positions.ravel(), self.offset
        maps = {variable: picked(linear, index) for variable, linear in self.maps.items()}
        offset = lazily(np.take, offset, index, shape=index.shape) if offset.shape else offset
        return Expression(maps, offset, positions.shape, notation)

    def _reshaped(self, shape: Shape, notation: nt.Notation) -> "Expression":
        return Expression(self.maps, self.offset, shape, notation)

    def _multiplied(self, matrix: Matrix, columns: int, shape: Shape, notation: nt.Notation) -> "Expression":
        if isinstance(matrix, Formula) and self.maps:
            return self._times_parameter(matrix, columns, shape, notation)
        maps = {variable: product(matrix, linear, columns) for variable, linear in self.maps.items()}
        is_zero = not isinstance(self.offset, Formula) and not np.any(self.offset)
        offset = np.zeros(()) if is_zero else constant_product(matrix, self._full_offset(), columns)
        return Expression(maps, offset, shape, notation)

    def _scaled(self, factor: Any, notation: nt.Notation) -> "Expression":
        if isinstance(factor, Formula) and self.maps:
            return self._times_parameter(factor, None, self.shape, notation)
        maps = {variable: linear.scaled(factor) for variable, linear in self.maps.items()}
        offset = lazily(np.multiply, factor, self.offset, shape=np.shape(factor) or self.offset.shape)
        multiple = Expression(maps, offset, self.shape, notation)
        multiple._additions = 0 if np.ndim(factor) else self._additions
        return multiple

    def _times_parameter(
        self, factor: Formula, columns: int | None, shape: Shape, notation: nt.Notation
    ) -> "Expression":
        from qsocp.model.derived import Product  # which is a Variable

        return Product(factor, self, columns, shape, notation)._reshaped(shape, notation)

    def _refuse_unknown_factor(self, other: Any) -> None:
        if isinstance(other, Symbolic) and not isinstance(other, Formula):
            raise ModelError(f"the product or ratio of {self} and {other} is not affine, so not convex")

    def _as_factor(self, other: Any) -> "Expression":
        for part in other if isinstance(other, list | tuple) else [other]:
            self._refuse_unknown_factor(part)
        # For some of these types * is the matrix product, and a sparse one would become dense.
        if (sp.issparse(other) or isinstance(other, np.matrix)) and other.shape[1:] not in ((), (1,)):
            raise ModelError(f"* multiplies entry by entry; write matrix @ {self} for a matrix product")
        return as_expression(other)

    def __add__(self, other: Any) -> Any:
        return NotImplemented if _is_term(other) else entrywise(_plus, self, as_expression(other))

    def __radd__(self, other: Any) -> Any:
        return entrywise(_plus, as_expression(other), self)

    def __sub__(self, other: Any) -> Any:
        return NotImplemented if _is_term(other) else entrywise(_minus, self, as_expression(other))

    def __rsub__(self, other: Any) -> Any:
        return entrywise(_minus, as_expression(other), self)

    def __mul__(self, other: Any) -> "Expression":
        advice = ". * multiplies entry by entry; write @ for a matrix product"
        return entrywise(_times, self._as_factor(other), self, advice=advice)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Expression":
        divisor = self._as_factor(other)
        entries = divisor.constant().reshape(divisor.shape)
        refuse_where(entries == 0, entries, "divisor", "must not be zero")
        return entrywise(_over, self, divisor)

    def __neg__(self) -> "Expression":
        return entrywise(_negated, self)

    def __pos__(self) -> "Expression":
        return self

    def __le__(self, other: Any) -> "Constraint":
        return _compare(self, "<=", other)

    def __ge__(self, other: Any) -> "Constraint":
        return _compare(self, ">=", other)

    def __eq__(self, other: Any) -> "Constraint":  # type: ignore[override]
        return _compare(self, "==", other)

    def __lt__(self, other: Any) -> NoReturn:
        raise ModelError("a strict inequality has no optimum on its boundary: write <= or >=")

    __gt__ = __lt__

    def __ne__(self, other: Any) -> NoReturn:
        raise ModelError("!= is not a convex constraint")

    def __abs__(self) -> NoReturn:
        raise ModelError(f"abs({self}) is not affine: write l1({self}) for their sum, or l1({self}).parts")

    def __pow__(self, other: Any) -> NoReturn:
        raise ModelError(f"a power of {self} is not affine: write ridge({self}) for the sum of squares")

    def __rtruediv__(self, other: Any) -> NoReturn:
        raise ModelError(f"dividing by {self} is not affine, so not convex")

    __hash__ = object.__hash__


class _Affine(Expression):
    """The class of a plain expression. No other derives from it."""


class Variable(Expression):
    """An unknown scalar, vector or matrix.

    Args:
        size: The number of entries of a vector, or a shape such as `(p, K)`; none for a scalar.
        name: How it prints, and a key under which a `Solution` finds it.
        nonneg: Whether every problem that holds it has the constraint that no entry is negative.
    """

    _numbers = count(1)
    nonneg = is_convex = False

    def __init__(
        self, size: int | tuple[int, ...] | None = None, *, name: str | None = None, nonneg: bool = False
    ):
        self.nonneg = as_flag(nonneg, "nonneg")
        self.name = f"x{next(self._numbers)}" if name is None else str(name)
        self.key = new_key(self.name)
        shape = () if size is None else as_shape(size, "a Variable's size", least=0)
        super().__init__({}, np.zeros(()), shape, nt.symbol(self.name))

    @property
    def maps(self) -> Mapping["Variable", LinearMap]:
        return {self: LinearMap(self.size)}

    def entries_in(self, values: Values) -> Floats:
        """Its value among those, flat."""
        return np.ravel(values[self.key])


class _LongSum(Expression):
    """A sum of multiples of expressions, added up only when it is used, so that n parts take n steps."""

    _additions = _LONG_SUM
    _is_waiting = False  # as a part of a longer sum
    _result: Expression | None = None

    def __init__(self, parts: list[tuple[float, Expression]], notation: nt.Notation):
        self._parts, self.shape, self.notation = parts, parts[0][1].shape, notation
        for _, part in parts:
            if isinstance(part, _LongSum):
                if part._is_waiting:  # a running total that is used at each step is added up only once
                    part._added_up()
                part._is_waiting = True

    @property
    def maps(self) -> Mapping[Variable, LinearMap]:
        return self._added_up().maps

    @property
    def offset(self) -> Formula | Floats:  # type: ignore[override]
        return self._added_up().offset

    def _scaled(self, factor: Any, notation: nt.Notation) -> Expression:
        if isinstance(factor, Formula) or np.ndim(factor):
            return super()._scaled(factor, notation)
        return _LongSum([(factor, self)], notation)

    def _leaves(self) -> Iterator[Expression]:
        waiting = self._parts[::-1]
        while waiting:
            factor, part = waiting.pop()
            if isinstance(part, _LongSum) and part._result is None:
                waiting += [(factor * inner, piece) for inner, piece in part._parts[::-1]]
            else:
                yield part if factor == 1 else Expression._scaled(part, factor, part.notation)

    def _added_up(self) -> Expression:
        if self._result is not None:
            return self._result
        parts = list(self._leaves())
        by_variable: dict[Variable, list[LinearMap]] = {}
        for part in parts:
            for variable, linear in part.maps.items():
                by_variable.setdefault(variable, []).append(linear)
        maps = {variable: summed(linears) for variable, linears in by_variable.items()}
        offset = _balanced_sum([part.offset for part in parts])
        self._result = Expression(maps, offset, self.shape, self.notation)
        self._parts = [(1.0, self._result)]  # frees the earlier totals
        return self._result

    def __reduce__(self) -> tuple[object, ...]:
        """A long chain of parts would exhaust the stack."""
        return Expression, (self.maps, self.offset, self.shape, self.notation), {"unfolded": self.unfolded}


def as_expression(value: Any) -> Expression:
    """Lift numbers, arrays, Series and Parameters to expressions."""
    if isinstance(value, Expression):
        return value
    if _is_term(value):
        raise ModelError(
            f"{value} is not affine, as it must be here. A convex value may be added up, bounded above, "
            "and put inside an atom that grows with it"
        )
    if isinstance(value, list | tuple) and any(isinstance(part, Symbolic) for part in value):
        return listed([as_expression(part) for part in value])
    constant: Formula | Floats
    if isinstance(value, Formula):
        constant, unfolded, notation = value, value.unfolded, value.notation
    else:
        label = getattr(value, "name", None)
        label = label if isinstance(label, str) else ""
        constant, unfolded = folded(as_array(value, label or "constant"))
        notation = nt.data(constant, label or ("B" if constant.ndim > 1 else "b"))
    offset = reshaped(constant, (constant.size,)) if constant.shape else constant
    expression = Expression({}, offset, constant.shape, notation)
    expression.unfolded = unfolded
    return expression


def concatenate(parts: Iterable[Any], axis: int | None = 0) -> Expression:
    """Join expressions and constants along an axis, as numpy does. Among vectors, a scalar is one entry.

    Args:
        parts: Their shapes must agree along every other axis. With an atom or its parts among them, the
            result is an array of convex values.
        axis: For matrices, 0 puts them one above another and 1 side by side. None flattens each first.
    """
    given = list(parts)
    if any(_is_term(part) and part.is_convex for part in given):
        from qsocp.model.parts import concatenated  # which are made of expressions

        return cast(Expression, concatenated(given, axis))
    pieces = [as_expression(part) for part in given]
    if not pieces:
        raise ModelError("concatenate needs at least one expression")
    if axis is None or (axis in (0, -1) and all(piece.ndim < 2 for piece in pieces)):
        return _end_to_end(pieces, "; ")
    pieces = [unfold(piece) for piece in pieces]
    first = pieces[0]
    along = as_axis(axis, max((piece.shape for piece in pieces), key=len), first)
    for piece in pieces:
        others = [[n for a, n in enumerate(p.shape) if a != along] for p in (first, piece)]
        if piece.ndim != first.ndim or others[0] != others[1]:
            raise ModelError(
                f"cannot join along axis {axis}: {first} has shape {first.shape}, "
                f"but {piece} has shape {piece.shape}"
            )
    flat = _end_to_end(pieces, ", " if along else "; ")
    starts = accumulate((piece.size for piece in pieces), initial=0)
    places = [start + piece._positions for piece, start in zip(pieces, starts, strict=False)]
    return flat._rearranged(np.concatenate(places, along), flat.notation)


def _end_to_end(pieces: list[Expression], separator: str) -> Expression:
    by_variable: dict[Variable, list[tuple[int, LinearMap]]] = {}
    height = 0
    for piece in pieces:
        for variable, linear in piece.maps.items():
            by_variable.setdefault(variable, []).append((height, linear))
        height += piece.size
    maps = {variable: stacked(own, height) for variable, own in by_variable.items()}
    offset = lazily(joined, *(piece._full_offset() for piece in pieces), shape=(height,))
    slots = "[" + separator.join(["%s"] * len(pieces)) + "]"
    return Expression(maps, offset, (height,), nt.fill(slots, slots, *(piece.notation for piece in pieces)))


def listed(pieces: list[Expression]) -> Expression:
    """A list of scalars and vectors is one vector. numpy would stack matrices, so they are not guessed at."""
    for piece in pieces:
        if piece.ndim > 1:
            raise ModelError(f"a list holds {piece}, of shape {piece.shape}: join matrices with concatenate")
    return _end_to_end(pieces, "; ")


def _sum(sign: float, shape: Shape, left: Shaped, right: Shaped) -> Expression:
    first, second = (as_expression(operand)._stretched(shape) for operand in (left, right))
    function, write = (np.add, nt.plus) if sign > 0 else (np.subtract, nt.minus)
    notation = write(left.notation, right.notation)
    shorter, longer = (second, first) if first._additions >= second._additions else (first, second)
    # A large design is added at once: that costs no more than its size, and frees it.
    if longer._additions >= _LONG_SUM and (shorter.size == 1 or all(map(is_light, shorter.maps.values()))):
        return _LongSum([(1.0, first), (sign, second)], notation)
    maps = dict(first.maps)
    for variable, linear in second.maps.items():
        signed = linear if sign > 0 else linear.scaled(sign)
        maps[variable] = added(maps[variable], signed) if variable in maps else signed
    offset = lazily(function, first.offset, second.offset, shape=first.offset.shape or second.offset.shape)
    total = Expression(maps, offset, shape, notation)
    total._additions = longer._additions + 1
    return total


def _balanced_sum(offsets: list[Formula | Floats]) -> Formula | Floats:
    """By halves, so that a Formula is not as deep as the sum is long."""
    if len(offsets) == 1:
        return offsets[0]
    left, right = _balanced_sum(offsets[: len(offsets) // 2]), _balanced_sum(offsets[len(offsets) // 2 :])
    return lazily(np.add, left, right, shape=left.shape or right.shape)


_plus, _minus = partial(_sum, 1.0), partial(_sum, -1.0)


def _times(shape: Shape, factor: Expression, operand: Shaped) -> Expression:
    notation = nt.times(factor.notation, operand.notation)
    return as_expression(operand)._stretched(shape)._scaled(factor._stretched(shape).offset, notation)


def _over(shape: Shape, operand: Shaped, divisor: Expression) -> Expression:
    notation = nt.over(operand.notation, divisor.notation)
    return as_expression(operand)._stretched(shape)._scaled(1 / divisor._stretched(shape).offset, notation)


def _negated(shape: Shape, operand: Shaped) -> Expression:
    return as_expression(operand)._scaled(-1.0, nt.negated(operand.notation))


def _is_term(value: Any) -> bool:
    return isinstance(value, Symbolic) and not isinstance(value, Expression | Formula)


def _compare(left: Expression, relation: str, right: Any) -> "Constraint":
    from qsocp.model.constraints import compare  # constraints are made of expressions

    return NotImplemented if _is_term(right) else compare(left, relation, as_expression(right))
