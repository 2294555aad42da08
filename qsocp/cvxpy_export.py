"""A model in plain cvxpy atoms and the user's units. cvxpy is imported on first use."""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from qsocp.errors import ModelError
from qsocp.model.blocks import BlockMap, SumMap
from qsocp.model.bounds import Bound
from qsocp.model.checks import Ints, Shape
from qsocp.model.constraints import Constraint, Equality, Inequality, SecondOrderCones
from qsocp.model.derived import Derived, Product, parameters_behind, unknowns_in, with_inputs
from qsocp.model.expression import Expression, Variable
from qsocp.model.grouping import norms_in_cvxpy
from qsocp.model.linear import LinearMap, Picks, selection
from qsocp.model.nesting import AtomValues, convex_rows
from qsocp.model.objective import Atom, Objective
from qsocp.model.parameter import Formula, Parameter, joined, parameters_of
from qsocp.model.term import Term

Cvx = Any  # an expression, constraint or problem of cvxpy's, or a constant that stands in one
_LONGEST_FORMULA = 100  # operations; cvxpy recurses through them, and through a shared one again


def to_cvxpy(objective: Objective, constraints: list[Constraint]) -> Cvx:
    """The user's constraints come first, one for one; then those of infinite weights and of conic forms."""
    return with_leaves(objective, constraints)[0]


def with_leaves(objective: Objective, constraints: list[Constraint]) -> tuple[Cvx, dict[str, Cvx]]:
    """That problem, and cvxpy's twin of each variable and Parameter under its key."""
    import cvxpy

    writer = _Writer(cvxpy, objective, constraints)
    stated = [writer.constraint(constraint) for constraint in constraints]
    return cvxpy.Problem(cvxpy.Minimize(writer.total(objective)), stated + writer.added), writer.leaves


class _Writer:
    """Every expression is written as a flat vector, in the order of rows, as the language keeps it."""

    def __init__(self, cvxpy: Any, objective: Objective, constraints: list[Constraint]):
        self.cp = cvxpy
        self.added: list[Cvx] = []
        self.leaves: dict[str, Cvx] = {}
        objectives = [objective, *(c.objective for c in constraints if isinstance(c, Bound))]
        self._nonnegative = {p.key for own in objectives for m, _ in own.summands for p in _factors(m)}
        terms: list[Term] = [*(atom for _, atom in objective.summands), *constraints]
        direct = [variable for term in terms for variable in term.variables]
        variables = unknowns_in(direct)
        in_multipliers = [p for multiplier, _ in objective.summands for p in parameters_of(multiplier)]
        in_terms = [p for term in terms for p in term.parameters] + parameters_behind(direct)
        parameters = list(dict.fromkeys(in_multipliers + in_terms))
        self._names: dict[str, str] = {}
        self._taken: set[str] = set()
        self._name([*variables, *parameters])

    def _name(self, leaves: list[Variable | Parameter]) -> None:
        """The first of a name keeps it. Later ones get _2, _3 and so on, unless the user has taken that."""
        given = {leaf.name for leaf in leaves}
        copies: dict[str, int] = {}
        for leaf in leaves:
            name = leaf.name
            while name in self._taken or (name != leaf.name and name in given):
                copies[leaf.name] = copies.get(leaf.name, 1) + 1
                name = f"{leaf.name}_{copies[leaf.name]}"
            self._names[leaf.key] = name
            self._taken.add(name)

    def _leaf(self, leaf: Variable | Parameter) -> Cvx:
        if leaf.key not in self.leaves and isinstance(leaf, Derived):
            for variable in with_inputs([leaf], self.leaves):
                if isinstance(variable, AtomValues | Product):
                    self.leaves[variable.key] = self._derived(variable)
        if leaf.key not in self.leaves:
            if leaf.key not in self._names:
                self._name([leaf])
            if isinstance(leaf, Variable):
                name = self._names[leaf.key]
                self.leaves[leaf.key] = self.cp.Variable(leaf.shape, name=name, nonneg=leaf.nonneg)
            else:
                nonneg = leaf.key in self._nonnegative and bool(np.all(leaf.value >= 0))
                self.leaves[leaf.key] = self.cp.Parameter(
                    leaf.shape, name=self._names[leaf.key], value=np.array(leaf.value), nonneg=nonneg
                )
        return self.leaves[leaf.key]

    def _derived(self, variable: AtomValues | Product) -> Cvx:
        if isinstance(variable, AtomValues):
            return self._parts(variable.atom, variable.numbers, variable.size)
        factor, operand = self._constant(variable.factor), self._expression(variable.operand)
        if variable.is_convex:
            factor = self._signed(factor)
        if variable.columns is None:
            return self.cp.multiply(factor, operand)
        return factor @ self._shaped(operand, (operand.size // variable.columns, variable.columns))

    def _signed(self, factor: Cvx) -> Cvx:
        """cvxpy must be able to see that a factor such as 1 - mix is not negative."""
        return (
            factor
            if not isinstance(factor, self.cp.Expression) or factor.is_nonneg()
            else self.cp.pos(factor)
        )

    def _shaped(self, z: Cvx, shape: Shape) -> Cvx:
        return z if z.shape == shape else self.cp.reshape(z, shape, order="C")

    def _flat(self, z: Cvx) -> Cvx:
        return self._shaped(z, (z.size,))

    def _picked(self, z: Cvx, index: Ints) -> Cvx:
        """A slice where the entries are in a row, which cvxpy handles much faster than a list of them."""
        flat, first = index.ravel(), int(index.flat[0])
        if not np.array_equal(flat, first + np.arange(flat.size)):
            return self._shaped(self._flat(z)[flat], index.shape)
        return self._shaped(
            z if flat.size == z.size else self._flat(z)[first : first + flat.size], index.shape
        )

    # Constants and expressions

    def _constant(self, constant: Any) -> Cvx:
        if isinstance(constant, Parameter):
            return self._leaf(constant)
        if not isinstance(constant, Formula):
            return constant
        if constant.size == 0 or not constant.parameters:
            return constant.value
        if _is_long(constant):
            return self._computed(constant)
        cp, (function, operands) = self.cp, constant.parts()
        twins: dict[Callable[..., Any], Callable[..., Cvx]] = {
            np.add: operator.add,
            np.subtract: operator.sub,
            np.multiply: cp.multiply,
            np.divide: operator.truediv,
            np.negative: operator.neg,
            np.power: self._power,
            np.take: self._picked,
            np.reshape: self._shaped,
            operator.matmul: operator.matmul,
            joined: lambda *parts: cp.hstack([part for part in parts if part.size]),
        }
        return twins[function](*map(self._constant, operands))

    def _computed(self, formula: Formula, nonneg: bool = False) -> Cvx:
        """One leaf that follows the Parameters. They are added at no weight, for the problem to list."""
        leaves = {parameter.key: self._leaf(parameter) for parameter in formula.parameters}
        computed = self.cp.CallbackParam(
            lambda: formula.value_at({key: leaf.value for key, leaf in leaves.items()}),
            formula.shape,
            nonneg=nonneg,
        )
        return computed + 0 * _sum([self.cp.sum(leaf) for leaf in leaves.values()])

    def _power(self, base: Cvx, exponent: Cvx) -> Cvx:
        if isinstance(exponent, self.cp.Expression) or np.ndim(exponent):
            return self.cp.exp(self.cp.multiply(exponent, self.cp.log(base)))
        return self.cp.power(base, float(exponent))

    def _mapped(self, linear: LinearMap, x: Cvx) -> Cvx:
        if isinstance(linear, SumMap):
            return _sum([self._mapped(part, x) for part in linear.parts])
        if isinstance(linear, BlockMap) and linear.design.size and linear.entries.size:
            slopes = self._picked(
                x if linear.inner is None else self._mapped(linear.inner, x), linear.entries
            )
            z = linear.design @ slopes
            z = self._flat(z) if linear.outer is None else self._mapped(linear.outer, z)
        elif isinstance(linear, Picks):
            z = self._picked(x, linear.index)
        else:
            z = self._flat(x) if linear.is_identity else linear.matrix @ self._flat(x)
        return z if linear.factor == 1 else linear.factor * z

    def _expression(self, expression: Expression) -> Cvx:
        parts = [self._mapped(linear, self._leaf(v)) for v, linear in expression.maps.items() if v.size]
        if not parts:
            parts = [self.cp.Constant(np.zeros(expression.size))]
        if isinstance(expression.offset, Formula) or np.any(expression.offset):
            parts.append(self._constant(expression.offset))
        return _sum(parts)

    def _argument(self, term: Term) -> Cvx:
        z = self._expression(term.argument)
        if term.shifts is None:
            return z
        shifts = self._expression(term.shifts)
        return self.cp.hstack([z - shifts[k] for k in range(shifts.size)])

    # Terms

    def constraint(self, constraint: Constraint) -> Cvx:
        z = self._argument(constraint)
        if isinstance(constraint, Bound):
            return self.total(constraint.objective) <= self.cp.sum(z)
        if isinstance(constraint, SecondOrderCones):
            return norms_in_cvxpy(self.cp, z[constraint.count :], constraint.groups) <= z[: constraint.count]
        if isinstance(constraint, Equality):
            return self._shaped(z, constraint.argument.shape) == 0
        if isinstance(constraint, Inequality):
            return self._shaped(z, constraint.argument.shape) <= 0
        raise ModelError(f"{constraint} has no twin in cvxpy")

    def total(self, objective: Objective) -> Cvx:
        objective.multipliers()
        costs = {key: self.atom(atom) for key, atom in {a.key: a for _, a in objective.summands}.items()}
        return _sum([self.weighted(multiplier, costs[atom.key]) for multiplier, atom in objective.summands])

    def weighted(self, multiplier: float | Formula, cost: Cvx) -> Cvx:
        if not isinstance(multiplier, Formula):
            return cost if multiplier == 1 else multiplier * cost
        factor = self._constant(multiplier)
        return (factor if cost.is_affine() else self._signed(factor)) * cost

    def atom(self, atom: Atom) -> Cvx:
        return self.cp.sum(self._summands(atom))

    def _parts(self, atom: Atom, numbers: Ints, count: int) -> Cvx:
        summands = self._summands(atom)
        if count == 1:
            return self.cp.sum(summands)
        return (
            summands if np.array_equal(numbers, np.arange(count)) else selection(numbers, count).T @ summands
        )

    def _summands(self, atom: Atom) -> Cvx:
        """A user's subclass of a built-in atom may be another function, so it has only its conic form."""
        self._add(atom.implied_constraints())
        z = self._argument(atom)
        if not atom.is_built_in:
            return self._conic(atom, z)
        following = atom._with(**{name: self._computed(f, nonneg=True) for name, f in atom.formulas.items()})
        summands = following.summands_in_cvxpy(self.cp, z)
        if not summands.is_convex():  # cvxpy cannot see a sign, so the nested values get variables
            z = self._with_epigraphs(atom.argument, z)
            summands = following.summands_in_cvxpy(self.cp, z)
        return summands

    def _with_epigraphs(self, argument: Expression, z: Cvx) -> Cvx:
        bounds = self.cp.Variable(z.size)
        is_convex = convex_rows(argument)
        self.added.append(z[is_convex] <= bounds[is_convex])
        if not is_convex.all():
            self.added.append(self._expression(_affine_part(argument)[~is_convex]) == bounds[~is_convex])
        return bounds

    def _conic(self, atom: Atom, z: Cvx) -> Cvx:
        placeholder = Variable(atom.size)
        self.leaves[placeholder.key] = z
        try:
            cost, constraints = atom.conic_form(placeholder)
        except NotImplementedError:
            raise ModelError(f"{atom.name} has no conic_form, so it cannot be written in cvxpy") from None
        self._add(constraints)
        return self._expression(cost)

    def _add(self, constraints: Iterable[Constraint]) -> None:
        for constraint in constraints:
            self.added.append(self.constraint(constraint))


def _affine_part(expression: Expression) -> Expression:
    maps = {variable: linear for variable, linear in expression.maps.items() if not variable.is_convex}
    return Expression(maps, expression.offset, (expression.size,), expression.notation)


def _sum(parts: list[Cvx]) -> Cvx:
    """By halves, since each of cvxpy's additions reads all the parts so far."""
    half = len(parts) // 2
    return _sum(parts[:half]) + _sum(parts[half:]) if half else parts[0]


def _is_long(formula: Formula) -> bool:
    waiting = [formula]
    for _ in range(_LONGEST_FORMULA):
        if not isinstance(last := waiting.pop(), Parameter):
            waiting += [part for part in last.parts()[1] if isinstance(part, Formula)]
        if not waiting:
            return False
    return True


def _factors(multiplier: Any) -> list[Parameter]:
    """The Parameters of a multiplier that is a plain product, which a user means to keep positive."""
    if isinstance(multiplier, Parameter) or not isinstance(multiplier, Formula):
        return parameters_of(multiplier)
    function, operands = multiplier.parts()
    is_product = function in (np.multiply, np.divide) and not _is_long(multiplier)
    return [p for operand in operands for p in _factors(operand)] if is_product else []
