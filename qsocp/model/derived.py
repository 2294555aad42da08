"""Values that follow from other unknowns, and stand in an expression as variables of their own.

All the arithmetic of expressions then serves them too. There are two kinds: a product with a Parameter, here,
which is written out before each solve; and the values of an atom, in `nesting`, which get an epigraph.
"""

from collections import ChainMap
from collections.abc import Container, Iterable, Iterator

import numpy as np

from qsocp.model import notation as nt
from qsocp.model.checks import Floats, as_array, refuse_where
from qsocp.model.expression import Expression, Variable
from qsocp.model.linear import LinearMap, Picks
from qsocp.model.parameter import CURRENT, Formula, Parameter, Values, parameters_of


class Derived(Variable):
    """A function of other variables. The user never sees it, and a Solution does not hold it."""

    def __init__(self, shape: tuple[int, ...], notation: nt.Notation):
        super().__init__(shape, name="derived")
        self.notation = notation

    @property
    def inputs(self) -> list[Variable]:
        """The variables that it is a function of."""
        raise NotImplementedError

    @property
    def parameters(self) -> list[Parameter]:
        """Those that it holds itself, and not through its inputs."""
        raise NotImplementedError

    def computed(self, values: Values) -> Floats:
        """Its entries, from those of its inputs."""
        raise NotImplementedError

    def entries_in(self, values: Values) -> Floats:
        found: dict[str, Floats] = {}
        known = ChainMap(found, values)  # type: ignore[arg-type]
        for variable in with_inputs([self], values):
            if isinstance(variable, Derived):
                found[variable.key] = variable.computed(known)
        return known[self.key]


def with_inputs(variables: Iterable[Variable], known: Container[str] = ()) -> Iterator[Variable]:
    """Each variable once, after all that it is derived from. Those with known keys are passed over.

    A loop may nest values thousands deep, so this does not recurse.
    """
    seen: set[Variable] = set()
    waiting = [(variable, False) for variable in reversed(list(variables))]
    while waiting:
        variable, is_ready = waiting.pop()
        if is_ready:
            yield variable
        elif variable not in seen and variable.key not in known:
            seen.add(variable)
            waiting.append((variable, True))
            if isinstance(variable, Derived):
                waiting += [(source, False) for source in reversed(variable.inputs)]


def unknowns_in(variables: Iterable[Variable]) -> list[Variable]:
    """The user's variables among these and behind them."""
    return [variable for variable in with_inputs(variables) if not isinstance(variable, Derived)]


def parameters_behind(variables: Iterable[Variable]) -> list[Parameter]:
    return [p for source in with_inputs(variables) if isinstance(source, Derived) for p in source.parameters]


class Product(Derived):
    """`factor * operand` entry by entry; or, with `columns`, `factor @ operand.reshape(-1, columns)`."""

    def __init__(
        self,
        factor: Formula,
        operand: Expression,
        columns: int | None,
        shape: tuple[int, ...],
        notation: nt.Notation,
    ):
        super().__init__(shape, notation)
        self.factor = factor
        self.operand = operand
        self.columns = columns
        self.is_convex = operand.is_convex
        self.factor_at(CURRENT)

    @property
    def inputs(self) -> list[Variable]:
        return list(self.operand.maps)

    @property
    def parameters(self) -> list[Parameter]:
        return self.factor.parameters + parameters_of(self.operand.offset)

    def factor_at(self, values: Values) -> Floats:
        """Its value, which must be finite, and must leave a convex operand convex."""
        factor = as_array(self.factor.value_at(values), f"the factor in {self}")
        if self.is_convex:
            rule = f"must not be negative, or {self} is not convex"
            refuse_where(factor < 0, factor, str(self.factor), rule)
        return factor

    def computed(self, values: Values) -> Floats:
        factor = self.factor_at(values)
        entries = self.operand.evaluate(values)
        if self.columns is None:
            return factor * entries
        return (factor @ entries.reshape(-1, self.columns)).ravel()

    def written_out(self, operand: Expression) -> Expression:
        """The product with the factor as a constant, given the operand without products."""
        if self.columns is None:
            return operand._scaled(self.factor_at(CURRENT), self.notation)
        return operand._multiplied(self.factor_at(CURRENT), self.columns, self.shape, self.notation)


class Products:
    """The products among some variables, written out at the Parameters' current values.

    Args:
        variables: Each after those that it is derived from.
    """

    def __init__(self, variables: Iterable[Variable]):
        self._written: dict[Variable, Expression] = {}
        for variable in variables:
            if isinstance(variable, Product):
                self._written[variable] = variable.written_out(self.substituted(variable.operand))

    def __bool__(self) -> bool:
        return bool(self._written)

    def substituted(self, expression: Expression) -> Expression:
        """The same function, with no product in it."""
        maps = expression.maps
        if not any(variable in self._written for variable in maps):
            return expression
        others = {variable: linear for variable, linear in maps.items() if variable not in self._written}
        total = Expression(others, expression.offset, (expression.size,), expression.notation)
        for variable, linear in maps.items():
            if variable in self._written:
                total = total + _mapped(linear, self._written[variable])
        return total._reshaped(expression.shape, expression.notation)


def _mapped(linear: LinearMap, operand: Expression) -> Expression:
    """The map applied to an expression's entries, as a vector. A design in the expression is not copied."""
    notation = operand.notation
    if linear.is_identity:
        return operand._reshaped((operand.size,), notation)._scaled(np.float64(linear.factor), notation)
    if isinstance(linear, Picks):
        return operand._picked(linear.index, notation)._scaled(np.float64(linear.factor), notation)
    return operand._multiplied(linear.explicit(), 1, (linear.height,), notation)
