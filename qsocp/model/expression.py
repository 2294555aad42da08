"""Variables and affine expressions. An expression is a scalar or a vector."""

import operator
import sys
from collections.abc import Iterable, Iterator, Mapping
from itertools import count
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import scipy.sparse as sp

from qsocp.errors import ModelError
from qsocp.model import notation as nt
from qsocp.model.checks import Floats, as_count, as_matrix, as_vector, refuse_where
from qsocp.model.linear import LinearMap
from qsocp.model.parameter import (
    CURRENT,
    Formula,
    Symbolic,
    Values,
    as_constant,
    lazily,
    new_key,
    notation_of,
    value_of,
)

if TYPE_CHECKING:
    from qsocp.model.constraints import Constraint


class Expression(Symbolic):
    """A sum of matrices times variables, plus a constant.

    Expressions are made from a `Variable` with `+`, `-`, `*`, `/`, `@`, indexing and `.sum()`,
    and become constraints with `<=`, `>=` and `==`.
    """

    def __init__(
        self, maps: Mapping["Variable", LinearMap], offset: Any, shape: tuple[int, ...], notation: nt.Notation
    ):
        self._maps, self.offset, self.shape, self.notation = maps, offset, shape, notation

    @property
    def maps(self) -> Mapping["Variable", LinearMap]:
        return self._maps

    @property
    def size(self) -> int:
        """The number of entries."""
        return self.shape[0] if self.shape else 1

    def constant(self, values: Values = CURRENT) -> Floats:
        """The constant part, with the Parameters at `values`, or else at their current ones."""
        constant = value_of(self.offset, values)
        if isinstance(self.offset, Formula):
            as_vector(constant, str(self.offset))
        return np.broadcast_to(constant, self.size)

    def evaluate(self, values: Values) -> Floats:
        """The entries, from each variable's value under its key."""
        total = np.array(self.constant(values))
        for variable, linear in self.maps.items():
            total += linear.apply(values[variable.key])
        return total

    def _broadcast(self, shape: tuple[int, ...]) -> Mapping["Variable", LinearMap]:
        if self.shape == shape:
            return self.maps
        return {variable: linear.rows(np.zeros(shape, np.intp)) for variable, linear in self.maps.items()}

    def _common_shape(self, other: "Expression") -> tuple[int, ...]:
        if self.shape and other.shape and self.shape != other.shape:
            raise ModelError(f"lengths differ: {self} has {self.size} entries, but {other} has {other.size}")
        return self.shape or other.shape

    def _add(self, other: "Expression", sign: float) -> "Expression":
        shape = self._common_shape(other)
        maps = dict(self._broadcast(shape))
        for variable, linear in other._broadcast(shape).items():
            signed = linear.scaled(sign)
            maps[variable] = maps[variable].plus(signed) if variable in maps else signed
        function, write = (np.add, nt.plus) if sign > 0 else (np.subtract, nt.minus)
        offset = lazily(function, self.offset, other.offset)
        return Expression(maps, offset, shape, write(self.notation, other.notation))

    def __add__(self, other: Any) -> Any:
        return NotImplemented if _is_term(other) else self._add(as_expression(other), 1)

    def __radd__(self, other: Any) -> Any:
        return as_expression(other)._add(self, 1)

    def __sub__(self, other: Any) -> Any:
        return NotImplemented if _is_term(other) else self._add(as_expression(other), -1)

    def __rsub__(self, other: Any) -> Any:
        return as_expression(other)._add(self, -1)

    def _scaled(self, factor: Any, shape: tuple[int, ...], notation: nt.Notation) -> "Expression":
        maps = {variable: linear.scaled(factor) for variable, linear in self._broadcast(shape).items()}
        return Expression(maps, lazily(np.multiply, factor, self.offset), shape, notation)

    def _as_factor(self, other: Any) -> "Expression":
        if isinstance(other, Formula):
            raise ModelError(
                f"a Parameter ({other}) may multiply an atom or be added to an expression, "
                f"but may not multiply or divide {self}: write lam * l1(x), not l1(lam * x)"
            )
        if isinstance(other, Symbolic):
            raise ModelError(f"the product or ratio of {self} and {other} is not affine, so not convex")
        if np.ndim(other) == 2 and np.shape(other)[1] != 1:
            raise ModelError(f"* multiplies entry by entry; write matrix @ {self} for a matrix product")
        return as_expression(other)

    def __mul__(self, other: Any) -> "Expression":
        factor = self._as_factor(other)
        return self._scaled(
            factor.offset, self._common_shape(factor), nt.times(factor.notation, self.notation)
        )

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Expression":
        divisor = self._as_factor(other)
        refuse_where(divisor.offset == 0, divisor.offset, "divisor", "must not be zero")
        notation = nt.over(self.notation, divisor.notation)
        return self._scaled(1 / divisor.offset, self._common_shape(divisor), notation)

    def __neg__(self) -> "Expression":
        return self._scaled(-1.0, self.shape, nt.negated(self.notation))

    def __pos__(self) -> "Expression":
        return self

    def _as_multiplier(self, other: Any) -> Any:
        if isinstance(other, Symbolic):
            self._as_factor(other)
        return as_matrix(other, "matrix")

    def __rmatmul__(self, other: Any) -> "Expression":
        matrix = self._as_multiplier(other)
        if matrix.ndim not in (1, 2) or matrix.shape[-1] != self.size:
            raise ModelError(
                f"cannot multiply a matrix of shape {matrix.shape} by {self}, which has {self.size} entries"
            )
        notation = nt.times(nt.data(matrix, "A" if matrix.ndim == 2 else "a"), self.notation, "@")
        return self._transformed(matrix, notation)

    def __matmul__(self, other: Any) -> "Expression":
        transposed = self._as_multiplier(other).T
        return self.__rmatmul__(transposed)

    def _transformed(self, matrix: Any, notation: nt.Notation) -> "Expression":
        left = matrix if matrix.ndim == 2 else matrix[None, :]
        maps = {variable: linear.after(left) for variable, linear in self.maps.items()}
        is_zero = not isinstance(self.offset, Formula) and not np.any(self.offset)
        offset = np.zeros(()) if is_zero else lazily(operator.matmul, matrix, self._full_offset())
        return Expression(maps, offset, matrix.shape[:-1], notation)

    def _full_offset(self) -> Any:
        return lazily(np.broadcast_to, self.offset, self.size)

    def __getitem__(self, index: Any) -> "Expression":
        if not self.shape:
            raise ModelError(f"{self} is a scalar and has no entries to pick")
        try:
            picked = np.arange(self.size)[index]
        except IndexError as error:
            raise IndexError(f"{self} is a vector of {self.size} entries: {error}") from None
        if picked.ndim > 1:
            raise ModelError(f"an expression is a scalar or a vector, but the index has shape {picked.shape}")
        maps = {variable: linear.rows(np.atleast_1d(picked)) for variable, linear in self.maps.items()}
        offset = lazily(np.take, self._full_offset(), picked)
        return Expression(maps, offset, picked.shape, nt.indexed(self.notation, index, picked.size))

    def __iter__(self) -> Iterator["Expression"]:
        return (self[i] for i in range(self.size))

    def sum(self) -> "Expression":
        """The sum of the entries."""
        return self._transformed(
            np.ones(self.size), nt.fill("sum(%s)", r"\mathbf{1}^\top (%s)", self.notation)
        )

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
        raise ModelError(f"abs({self}) is not affine: write l1({self}) for the sum of absolute values")

    def __pow__(self, other: Any) -> NoReturn:
        raise ModelError(f"a power of {self} is not affine: write ridge({self}) for the sum of squares")

    def __rtruediv__(self, other: Any) -> NoReturn:
        raise ModelError(f"dividing by {self} is not affine, so not convex")

    __hash__ = object.__hash__

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        """A box, which tells scipy to hand `@` over. pandas never does, and would fail obscurely."""
        caller = sys._getframe(1)
        if caller.f_code.co_name == "dot" and caller.f_globals["__name__"].startswith("pandas"):
            raise ModelError(f"pandas cannot multiply by an expression: write frame.to_numpy() @ {self}")
        box = np.empty((), object)
        box[()] = self
        return box


class Variable(Expression):
    """An unknown scalar or vector.

    Args:
        size: The number of entries; none for a scalar.
        name: How it prints, and a key under which a `Solution` finds it.
    """

    _numbers = count(1)

    def __init__(self, size: int | None = None, *, name: str | None = None):
        self.name = f"x{next(self._numbers)}" if name is None else str(name)
        self.key = new_key(self.name)
        shape = () if size is None else (as_count(size, "a Variable's size", least=0),)
        super().__init__({}, np.zeros(()), shape, nt.symbol(self.name))

    @property
    def maps(self) -> Mapping["Variable", LinearMap]:
        return {self: LinearMap(self.size)}


def as_expression(value: Any) -> Expression:
    """Lift numbers, arrays, Series and Parameters to expressions."""
    if isinstance(value, Expression):
        return value
    if _is_term(value):
        raise ModelError(f"{value} is not affine: atoms take affine expressions, and cannot be nested")
    if isinstance(value, list | tuple) and any(isinstance(part, Symbolic) for part in value):
        return concatenate(value)
    label = getattr(value, "name", None)
    label = label if isinstance(label, str) else None
    constant = as_constant(value, label or "constant")
    is_named_data = label and constant.shape and not isinstance(constant, Formula)
    notation = nt.data(constant, str(label)) if is_named_data else notation_of(constant)
    return Expression({}, constant, constant.shape, notation)


def concatenate(parts: Iterable[Any]) -> Expression:
    """Join expressions and constants, end to end, into one vector."""
    pieces = [as_expression(part) for part in parts]
    if not pieces:
        raise ModelError("concatenate needs at least one expression")
    maps = {}
    for variable in dict.fromkeys(variable for piece in pieces for variable in piece.maps):
        blocks = [
            piece.maps[variable].sparse()
            if variable in piece.maps
            else sp.csr_array((piece.size, variable.size))
            for piece in pieces
        ]
        maps[variable] = LinearMap(variable.size, sp.vstack(blocks, format="csr"))
    offset = lazily(_join, *(piece._full_offset() for piece in pieces))
    slots = "; ".join(["%s"] * len(pieces))
    notation = nt.fill(f"[{slots}]", f"[{slots}]", *(piece.notation for piece in pieces))
    return Expression(maps, offset, (sum(piece.size for piece in pieces),), notation)


def _join(*vectors: Floats) -> Floats:
    return np.concatenate(vectors)


def _is_term(value: Any) -> bool:
    return isinstance(value, Symbolic) and not isinstance(value, Expression | Formula)


def _compare(left: Expression, relation: str, right: Any) -> "Constraint":
    from qsocp.model.constraints import compare  # constraints are made of expressions

    return NotImplemented if _is_term(right) else compare(left, relation, as_expression(right))
