"""Parameters, and formulas in them: constants whose value may change between solves."""

import operator
from collections.abc import Callable, Hashable, Mapping
from functools import cached_property, partial
from itertools import count
from types import MappingProxyType
from typing import Any
from uuid import uuid4

import numpy as np

from qsocp.errors import ModelError
from qsocp.model import notation as nt
from qsocp.model.broadcasting import entrywise, folded
from qsocp.model.checks import Floats, Ints, Matrix, Shape, as_array, as_vector
from qsocp.model.shaped import Shaped
from qsocp.model.symbolic import Symbolic

Values = Mapping[str, Floats]  # variables' values, and perhaps Parameters', under their keys
CURRENT: Values = MappingProxyType({})  # leaves every Parameter at its current value


def new_key(name: str) -> str:
    """An identity that survives pickling, so that a Solution need not hold the model."""
    return f"{name}#{uuid4().hex}"


class Formula(Shaped):
    """`function(*operands)`, of that shape, worked out again whenever its value is asked for."""

    def __init__(
        self, function: Callable[..., Any], operands: tuple[Any, ...], shape: Shape, notation: nt.Notation
    ):
        self._function, self._operands, self.shape, self.notation = function, operands, shape, notation

    @property
    def value(self) -> Any:
        return self.value_at(CURRENT)

    def value_at(self, values: Values) -> Any:
        """With the Parameters that `values` holds at those values."""
        with np.errstate(all="ignore"):  # whoever uses the value refuses NaN and inf by name
            return self._function(*(value_of(operand, values) for operand in self._operands))

    @property
    def parameters(self) -> list["Parameter"]:
        return list(dict.fromkeys(p for operand in self._operands for p in parameters_of(operand)))

    def parts(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        """The function and its operands. A Parameter has none."""
        return self._function, self._operands

    def _picked(self, positions: Ints, notation: nt.Notation) -> "Formula":
        return Formula(np.take, (self, positions), positions.shape, notation)

    def _reshaped(self, shape: Shape, notation: nt.Notation) -> "Formula":
        return Formula(np.reshape, (self, shape), shape, notation)

    def _multiplied(self, matrix: Matrix, columns: int, shape: Shape, notation: nt.Notation) -> "Formula":
        return constant_product(matrix, self, columns)._reshaped(shape, notation)

    def _as_multiplier(self, other: Any, side: int) -> Matrix:
        if isinstance(other, Symbolic):
            raise ModelError(
                f"a Parameter ({self}) may multiply an atom or be added to an expression, "
                f"but only an array may be on the other side of @, and not {other}"
            )
        return super()._as_multiplier(other, side)

    def _combine(self, function: Any, write: Any, other: Any, *, reflected: bool = False) -> Any:
        if isinstance(other, Symbolic) and not isinstance(other, Formula):
            return NotImplemented
        operands = (_as_formula(other), self) if reflected else (self, _as_formula(other))
        return entrywise(partial(_applied, function, write), *operands)

    def __add__(self, other: Any) -> Any:
        return self._combine(np.add, nt.plus, other)

    def __radd__(self, other: Any) -> Any:
        return self._combine(np.add, nt.plus, other, reflected=True)

    def __sub__(self, other: Any) -> Any:
        return self._combine(np.subtract, nt.minus, other)

    def __rsub__(self, other: Any) -> Any:
        return self._combine(np.subtract, nt.minus, other, reflected=True)

    def __mul__(self, other: Any) -> Any:
        return self._combine(np.multiply, nt.times, other)

    def __rmul__(self, other: Any) -> Any:
        return self._combine(np.multiply, nt.times, other, reflected=True)

    def __truediv__(self, other: Any) -> Any:
        return self._combine(np.divide, nt.over, other)

    def __rtruediv__(self, other: Any) -> Any:
        return self._combine(np.divide, nt.over, other, reflected=True)

    def __pow__(self, other: Any) -> Any:
        return self._combine(np.power, nt.power, other)

    def __neg__(self) -> "Formula":
        return entrywise(partial(_applied, np.negative, nt.negated), self)

    def __eq__(self, other: Any) -> Any:
        """Left to the expression, `p == x` would have the dual of `x - p`."""
        from qsocp.model.expression import Expression, as_expression  # whose offsets are formulas

        return as_expression(self) == other if isinstance(other, Expression) else NotImplemented

    __hash__ = object.__hash__


class Parameter(Formula):
    """A number, vector or matrix that may change between solves without a new compilation.

    It may multiply an atom, as lambda does, or be added to an expression, as a bound is.

    Args:
        value: The first value. Later ones, set through `.value`, must have its shape. A single column is
            kept as a vector.
        name: How it prints.
    """

    _numbers = count(1)

    def __init__(self, value: Any, *, name: str | None = None):
        self.name = f"lambda{next(self._numbers)}" if name is None else str(name)
        self.key, self.notation = new_key(self.name), nt.symbol(self.name)
        first, self.unfolded = folded(as_array(value, self.name))
        self.shape = first.shape
        self.value = value

    @property
    def value(self) -> Any:
        """The current value: a float, or a read-only array."""
        return self._value

    @value.setter
    def value(self, value: Any) -> None:
        array = folded(as_array(value, self.name))[0].copy()
        if array.shape != self.shape:
            raise ModelError(f"{self.name} has shape {self.shape}, but the new value has shape {array.shape}")
        array.flags.writeable = False
        self._value: Any = array if self.shape else float(array)

    def value_at(self, values: Values) -> Any:
        return values.get(self.key, self._value)

    @property
    def parameters(self) -> list["Parameter"]:
        return [self]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"key": new_key(state["name"])} | state)  # an early pickle has no key
        if self.shape:
            self._value.flags.writeable = False


class Remembered(Formula):
    """A Formula of very many operands, which is worked out again only after a Parameter has been set."""

    _last: tuple[list[Floats], Floats] | None = None

    @cached_property
    def parameters(self) -> list[Parameter]:  # type: ignore[override]
        return super().parameters

    def value_at(self, values: Values) -> Floats:
        inputs, last = [parameter.value_at(values) for parameter in self.parameters], self._last
        if last is None or not all(map(operator.is_, inputs, last[0])):
            last = self._last = inputs, super().value_at(values)
        return last[1]


def factored(multiplier: float | Formula) -> tuple[float, Hashable]:
    """A scalar as a constant times a form, which is equal for formulas that are written alike."""
    if not parameters_of(multiplier):
        return float(value_of(multiplier)), ()
    if isinstance(multiplier, Formula) and not isinstance(multiplier, Parameter):
        function, operands = multiplier.parts()
        if function in (np.multiply, np.divide):
            (left, above), (right, below) = map(factored, operands)
            if function is np.multiply:
                return left * right, (function, above, below) if above and below else above or below
            if right:
                return left / right, (function, above, below) if below else above
    return 1.0, _form(multiplier)


def _form(constant: object) -> Hashable:
    if isinstance(constant, Parameter):
        return constant.key
    if isinstance(constant, Formula):
        function, operands = constant.parts()
        return function, *map(_form, operands)
    if isinstance(constant, np.ndarray):
        return (constant.shape, constant.item()) if constant.size == 1 else id(constant)
    return constant if isinstance(constant, int | float | tuple) else id(constant)


def as_constant(value: Any, name: str) -> Any:
    """A Formula as it is; anything else as a checked scalar or vector."""
    return value if isinstance(value, Formula) else as_vector(value, name)


def value_of(constant: Any, values: Values = CURRENT) -> Any:
    return constant.value_at(values) if isinstance(constant, Formula) else constant


def parameters_of(constant: Any) -> list[Parameter]:
    return constant.parameters if isinstance(constant, Formula) else []


def notation_of(constant: Any) -> nt.Notation:
    return constant.notation if isinstance(constant, Formula) else nt.data(constant)


def lazily(function: Callable[..., Any], *constants: Any, shape: Shape) -> Any:
    """`function(*constants)` now, or as a Formula of that shape if any of them can change."""
    for constant in constants:
        if isinstance(constant, Formula):
            return Formula(function, constants, shape, constant.notation)
    return function(*constants)


def reshaped(constant: Any, shape: Shape) -> Any:
    return constant if constant.shape == shape else lazily(np.reshape, constant, shape, shape=shape)


def constant_product(matrix: Matrix, constant: Any, columns: int) -> Any:
    """`matrix @ constant.reshape(-1, columns)`, flat."""
    height, width = matrix.shape
    tail = () if columns == 1 else (columns,)
    product = lazily(operator.matmul, matrix, reshaped(constant, (width, *tail)), shape=(height, *tail))
    return reshaped(product, (height * columns,))


def joined(*vectors: Floats) -> Floats:
    return np.concatenate(vectors)


def _as_formula(value: Any) -> Formula:
    if isinstance(value, Formula):
        return value
    array, unfolded = folded(as_array(value, "a constant"))
    formula = Formula(np.asarray, (array,), array.shape, nt.data(array))
    formula.unfolded = unfolded
    return formula


def _applied(
    function: Callable[..., Any], write: Callable[..., nt.Notation], shape: Shape, *operands: Formula
) -> Formula:
    stretched = tuple(operand._stretched(shape) if operand.shape else operand for operand in operands)
    return Formula(function, stretched, shape, write(*(operand.notation for operand in operands)))
