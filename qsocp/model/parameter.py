"""Parameters, and formulas in them: constants whose value may change between solves."""

import operator
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from copy import copy
from functools import partial
from hashlib import blake2b
from itertools import count
from types import MappingProxyType
from typing import Any
from uuid import uuid4

import numpy as np

from qsocp.errors import ModelError
from qsocp.model import notation as nt
from qsocp.model.broadcasting import entrywise, folded, unfold
from qsocp.model.checks import Floats, Ints, Matrix, Shape, as_array, as_vector
from qsocp.model.shaped import Shaped
from qsocp.model.symbolic import Symbolic

Values = Mapping[str, Floats]  # variables' values, and perhaps Parameters', under their keys
CURRENT: Values = MappingProxyType({})  # leaves every Parameter at its current value
_FEW = 16  # Parameters, whose list is handed on from each formula to the next


def new_key(name: str) -> str:
    """An identity that survives pickling, so that a Solution need not hold the model."""
    return f"{name}#{uuid4().hex}"


class Formula(Shaped):
    """`function(*operands)`, of that shape. Its value is kept until a Parameter is set.

    A loop makes formulas that are thousands deep and share their operands, so nothing here recurses,
    and no operand is visited twice.
    """

    is_constant = True
    _settings = object()  # replaced whenever any Parameter is set
    _kept: tuple[object, Any] = (None, None)  # the settings, and the value at them
    _parameters: tuple["Parameter", ...] | None = None  # None until they are listed
    _factored: tuple[float, str] | None = None
    _depth = 0
    _shortcut: "Formula | None" = None

    def __init__(
        self, function: Callable[..., Any], operands: tuple[Any, ...], shape: Shape, notation: nt.Notation
    ):
        formulas = [operand for operand in operands if isinstance(operand, Formula)]
        if formulas:
            self._follow(max(formulas, key=lambda formula: formula._depth))
        self._function, self._operands, self.shape, self.notation = function, operands, shape, notation
        listed = [formula._parameters for formula in formulas]
        if all(some is not None and len(some) <= _FEW for some in listed):
            self._parameters = tuple(dict.fromkeys(p for some in listed for p in some or ()))

    def _follow(self, operand: "Formula") -> None:
        """Point far down the chain, as in a skew-binary list.

        pickle and deepcopy recurse. They meet the shortcut before the operands, and so nest only log n deep.
        """
        near = operand._shortcut or operand
        far = near._shortcut or near
        is_even = operand._depth - near._depth == near._depth - far._depth
        self._shortcut, self._depth = far if is_even else operand, operand._depth + 1

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_kept", "_factored")}

    def steps(self, is_done: Callable[["Formula"], bool]) -> Iterator["Formula"]:
        """Each formula in this one, once and after its operands, except for those done and all below them."""
        seen: set[Formula] = set()
        waiting = [(self, False)]
        while waiting:
            formula, is_ready = waiting.pop()
            if is_ready:
                yield formula
            elif formula not in seen and not is_done(formula):
                seen.add(formula)
                waiting.append((formula, True))
                waiting += [(part, False) for part in formula._operands[::-1] if isinstance(part, Formula)]

    @property
    def value(self) -> Any:
        return copy(self.value_at(CURRENT))

    def value_at(self, values: Values) -> Any:
        """With the Parameters that `values` holds at those values."""
        if values and any(p.key in values and np.any(values[p.key] != p.value) for p in self.parameters):
            found: dict[Formula, Any] = {}
            for step in self.steps(lambda formula: False):
                found[step] = step._worked_out(values, found.__getitem__)
            return found[self]
        settings = Formula._settings
        if self._kept[0] is not settings:
            for step in self.steps(lambda formula: formula._kept[0] is settings):
                step._kept = settings, step._worked_out(CURRENT, lambda formula: formula._kept[1])
        return self._kept[1]

    def _worked_out(self, values: Values, known: Callable[["Formula"], Any]) -> Any:
        operands = [known(part) if isinstance(part, Formula) else part for part in self._operands]
        with np.errstate(all="ignore"):  # whoever uses the value refuses NaN and inf by name
            return self._function(*operands)

    @property
    def parameters(self) -> list["Parameter"]:
        if self._parameters is None:
            found: dict[Parameter, None] = {}

            def is_listed(formula: Formula) -> bool:
                found.update(dict.fromkeys(formula._parameters or ()))
                return formula._parameters is not None

            deque(self.steps(is_listed), maxlen=0)
            self._parameters = tuple(found)
        return list(self._parameters)

    def parts(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        """The function and its operands. A Parameter has none."""
        return self._function, self._operands

    def _picked(self, positions: Ints, notation: nt.Notation) -> "Formula":
        return Formula(np.take, (self, positions), positions.shape, notation)

    def _reshaped(self, shape: Shape, notation: nt.Notation) -> "Formula":
        return Formula(np.reshape, (self, shape), shape, notation)

    def _multiplied(self, matrix: Matrix, columns: int, shape: Shape, notation: nt.Notation) -> "Formula":
        return constant_product(matrix, self, columns)._reshaped(shape, notation)

    def __matmul__(self, other: Any) -> Any:
        is_unknown = isinstance(other, Symbolic) and not isinstance(other, Formula)
        return NotImplemented if is_unknown else super().__matmul__(other)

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
    """A number, vector or matrix that may change between solves.

    It may multiply an atom, as lambda does; be added to an expression, as a bound is; multiply one, as a
    design does; and be an atom's quantile or its weights.

    Args:
        value: The first value. Later ones, set through `.value`, must have its shape. A single column is
            kept as a vector.
        name: How it prints.
    """

    _numbers = count(1)
    _operands = ()

    def __init__(self, value: Any, *, name: str | None = None):
        self.name = f"lambda{next(self._numbers)}" if name is None else str(name)
        self.key, self.notation = new_key(self.name), nt.symbol(self.name)
        first, self.unfolded = folded(as_array(value, self.name))
        self.shape = first.shape
        self._value = self._checked(value)

    @property
    def value(self) -> Any:
        """The current value: a float, or a read-only array."""
        return self._value

    @value.setter
    def value(self, value: Any) -> None:
        self._value = self._checked(value)
        Formula._settings = object()

    def _checked(self, value: Any) -> Any:
        array = folded(as_array(value, self.name))[0].copy()
        if array.shape != self.shape:
            raise ModelError(f"{self.name} has shape {self.shape}, but the new value has shape {array.shape}")
        array.flags.writeable = False
        return array if self.shape else float(array)

    def value_at(self, values: Values) -> Any:
        return values.get(self.key, self._value)

    def _worked_out(self, values: Values, known: Callable[[Formula], Any]) -> Any:
        return self.value_at(values)

    @property
    def _parameters(self) -> tuple["Parameter", ...]:  # type: ignore[override]
        return (self,)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"key": new_key(state["name"])} | state)  # an early pickle has no key
        if self.shape:
            self._value.flags.writeable = False


def factored(multiplier: float | Formula) -> tuple[float, str]:
    """A scalar as a constant times a form, which is equal for formulas that are written alike."""
    if not isinstance(multiplier, Formula):
        return float(multiplier), ""
    if multiplier._factored is not None:
        return multiplier._factored
    for step in multiplier.steps(lambda formula: formula._factored is not None):
        step._factored = _factored_step(step)
    return factored(multiplier)


def _factored_step(formula: Formula) -> tuple[float, str]:
    """Given the operands'. A form is a digest, so that a deep formula's is no longer than another's."""
    if isinstance(formula, Parameter):
        return 1.0, formula.key
    function, operands = formula.parts()
    if function is np.asarray and not formula.shape:
        return float(operands[0]), ""
    constant, parts = 1.0, [_described(operand) for operand in operands]
    if function in (np.multiply, np.divide) and not formula.shape:
        (left, above), (right, below) = map(factored, operands)
        if function is np.multiply or right:
            constant, parts = left * right if function is np.multiply else left / right, [above, below]
            if not below or (function is np.multiply and not above):
                return constant, above or below
    return constant, blake2b(repr((id(function), parts)).encode()).hexdigest()


def _described(operand: object) -> object:
    if isinstance(operand, Formula):
        return factored(operand)
    if isinstance(operand, np.ndarray | np.generic) and operand.size == 1:
        return operand.shape, operand.item()
    return operand if isinstance(operand, int | float | tuple) else f"at {id(operand)}"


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


def varying(function: Callable[..., Any], *options: Any, shape: Shape) -> Any:
    """`lazily`, for a function that checks a user's options: those of now are checked at once."""
    result = lazily(function, *map(_as_option, options), shape=shape)
    value_of(result)
    return result


def _as_option(option: Any) -> Any:
    """A column of a Parameter stays one, and a list that holds Parameters is one vector."""
    if isinstance(option, list | tuple) and any(isinstance(entry, Formula) for entry in option):
        entries = [_as_formula(entry).ravel() for entry in option]
        return lazily(joined, *entries, shape=(sum(entry.size for entry in entries),))
    return unfold(option) if isinstance(option, Formula) else option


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
