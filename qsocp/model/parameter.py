"""Parameters, and formulas in them: constants whose value may change between solves."""

import operator
from collections.abc import Callable, Mapping
from itertools import count
from types import MappingProxyType
from typing import Any
from uuid import uuid4

import numpy as np

from qsocp.errors import ModelError
from qsocp.model import notation as nt
from qsocp.model.checks import Floats, as_matrix, as_vector

Values = Mapping[str, Floats]  # variables' values, and perhaps Parameters', under their keys
CURRENT: Values = MappingProxyType({})  # leaves every Parameter at its current value


def new_key(name: str) -> str:
    """An identity that survives pickling, so that a Solution need not hold the model."""
    return f"{name}#{uuid4().hex}"


class Symbolic(nt.Printable):
    """Makes numpy and pandas hand their operators over, so `array @ x` and `series - x` work."""

    __array_ufunc__ = None
    __array_priority__ = 100
    __pandas_priority__ = 5000


class Formula(Symbolic):
    """`function(*operands)`, worked out again whenever its value is asked for."""

    def __init__(self, function: Callable[..., Any], operands: tuple[Any, ...], notation: nt.Notation):
        self._function, self._operands, self.notation = function, operands, notation
        self.shape: tuple[int, ...] = np.shape(self.value)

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

    def _combine(self, function: Any, write: Any, other: Any, *, reflected: bool = False) -> Any:
        if isinstance(other, Symbolic) and not isinstance(other, Formula):
            return NotImplemented
        other = as_constant(other, "a constant")
        operands = (other, self) if reflected else (self, other)
        if self.shape and other.shape and self.shape != other.shape:
            raise ModelError(
                f"{self} has {self.shape[0]} entries, but the other operand has {other.shape[0]}"
            )
        return Formula(function, operands, write(*map(notation_of, operands)))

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
        return self._combine(np.power, lambda a, b: nt.fill("%s^%s", "%s^{%s}", a.bound(nt.ATOM), b), other)

    def __neg__(self) -> "Formula":
        return Formula(np.negative, (self,), nt.negated(self.notation))

    def __rmatmul__(self, other: Any) -> "Formula":
        matrix = as_matrix(other, "the matrix")
        if matrix.shape[-1:] != self.shape:
            raise ModelError(
                f"cannot multiply a matrix of shape {matrix.shape} by {self}, of shape {self.shape}"
            )
        return Formula(operator.matmul, (matrix, self), nt.times(nt.data(matrix, "A"), self.notation, "@"))


class Parameter(Formula):
    """A number or vector that may change between solves without a new compilation.

    It may multiply an atom, as lambda does, or be added to an expression, as a bound is.

    Args:
        value: The first value. Later ones, set through `.value`, must have its shape.
        name: How it prints.
    """

    _numbers = count(1)

    def __init__(self, value: Any, *, name: str | None = None):
        self.name = f"lambda{next(self._numbers)}" if name is None else str(name)
        self.key, self.notation = new_key(self.name), nt.symbol(self.name)
        self.shape = as_vector(value, self.name).shape
        self.value = value

    @property
    def value(self) -> Any:
        """The current value: a float, or a read-only vector."""
        return self._value

    @value.setter
    def value(self, value: Any) -> None:
        array = as_vector(value, self.name).copy()
        if array.shape != self.shape:
            raise ModelError(f"{self.name} has shape {self.shape}, but the new value has shape {array.shape}")
        array.flags.writeable = False
        self._value = array if self.shape else float(array)

    def value_at(self, values: Values) -> Any:
        return values.get(self.key, self._value)

    @property
    def parameters(self) -> list["Parameter"]:
        return [self]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"key": new_key(state["name"])} | state)  # an early pickle has no key


def as_constant(value: Any, name: str) -> Any:
    """A Formula as it is; anything else as a checked scalar or vector."""
    return value if isinstance(value, Formula) else as_vector(value, name)


def value_of(constant: Any, values: Values = CURRENT) -> Any:
    return constant.value_at(values) if isinstance(constant, Formula) else constant


def parameters_of(constant: Any) -> list[Parameter]:
    return constant.parameters if isinstance(constant, Formula) else []


def notation_of(constant: Any) -> nt.Notation:
    return constant.notation if isinstance(constant, Formula) else nt.data(constant)


def lazily(function: Callable[..., Any], *constants: Any) -> Any:
    """`function(*constants)` now, or as a Formula if any of them can change."""
    formulas = [c for c in constants if isinstance(c, Formula)]
    return Formula(function, constants, formulas[0].notation) if formulas else function(*constants)
