"""A model in plain cvxpy atoms and the user's units. cvxpy is imported on first use."""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from qsocp.errors import ModelError
from qsocp.model import atoms
from qsocp.model.blocks import BlockMap, SumMap
from qsocp.model.bounds import Bound
from qsocp.model.checks import Floats, Ints, Shape
from qsocp.model.constraints import Constraint, Equality, Inequality, SecondOrderCones
from qsocp.model.expression import Expression, Variable
from qsocp.model.grouping import members_by_size
from qsocp.model.linear import LinearMap, Picks
from qsocp.model.objective import Atom, Linear, Objective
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
        variables = list(dict.fromkeys(variable for term in terms for variable in term.variables))
        in_multipliers = [p for multiplier, _ in objective.summands for p in parameters_of(multiplier)]
        parameters = list(dict.fromkeys(in_multipliers + [p for term in terms for p in term.parameters]))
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
        if leaf.key not in self.leaves:
            if leaf.key not in self._names:
                self._name([leaf])
            if isinstance(leaf, Variable):
                self.leaves[leaf.key] = self.cp.Variable(leaf.shape, name=self._names[leaf.key])
            else:
                nonneg = leaf.key in self._nonnegative and bool(np.all(leaf.value >= 0))
                self.leaves[leaf.key] = self.cp.Parameter(
                    leaf.shape, name=self._names[leaf.key], value=np.array(leaf.value), nonneg=nonneg
                )
        return self.leaves[leaf.key]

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

    def _computed(self, formula: Formula) -> Cvx:
        """One leaf that follows the Parameters. They are added at no weight, for the problem to list."""
        leaves = {parameter.key: self._leaf(parameter) for parameter in formula.parameters}
        computed = self.cp.CallbackParam(
            lambda: formula.value_at({key: leaf.value for key, leaf in leaves.items()}), formula.shape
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

    def _norms(self, z: Cvx, groups: Ints, order: float) -> Cvx:
        """Each group's norm. Groups of one size are the rows of one matrix."""
        classes = members_by_size(groups)
        norms = [self._row_norms(self._picked(z, members), order) for _, members in classes]
        places = np.argsort(np.concatenate([numbers for numbers, _ in classes]))
        return self._picked(self.cp.hstack(norms) if len(norms) > 1 else norms[0], places)

    def _row_norms(self, rows: Cvx, order: float) -> Cvx:
        cp = self.cp
        if rows.shape[1] == 1:
            return cp.abs(self._flat(rows))
        return cp.norm(rows, 2, axis=1) if order == 2 else cp.max(cp.abs(rows), axis=1)

    # Terms

    def constraint(self, constraint: Constraint) -> Cvx:
        z = self._argument(constraint)
        if isinstance(constraint, Bound):
            return self.total(constraint.objective) <= self.cp.sum(z)
        if isinstance(constraint, SecondOrderCones):
            return self._norms(z[constraint.count :], constraint.groups, 2) <= z[: constraint.count]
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
        # cvxpy must be able to see that a multiplier such as 1 - mix is not negative.
        return (factor if factor.is_nonneg() or cost.is_affine() else self.cp.pos(factor)) * cost

    def atom(self, atom: Any) -> Cvx:
        """By its exact class, since a subclass may be another function."""
        self._add(atom.implied_constraints())
        cp, kind, z = self.cp, type(atom), self._argument(atom)
        if kind is Linear:
            return atom.slope * cp.sum(z)
        if kind is atoms.CheckLoss:
            return cp.sum(cp.maximum(cp.multiply(atom.upper, z), cp.multiply(-atom.lower, z)))
        if kind is atoms.L1:
            return atom.upper @ cp.abs(z)
        if kind is atoms.Pos:
            return atom.upper @ cp.pos(z)
        if kind in (atoms.GroupL2, atoms.GroupMax):
            return atom.weights @ self._norms(z, atom.groups, 2 if kind is atoms.GroupL2 else np.inf)
        if kind is atoms.SortedL1:
            return cp.dotsort(cp.abs(z), atom.weights[: max(np.count_nonzero(atom.weights), 1)])
        if kind is atoms.Ridge:
            return self._squares(z, atom.weights)
        if kind is atoms.QuadForm:
            return cp.quad_form(z, cp.psd_wrap((atom.Q + atom.Q.T) / 2))  # checked when it was written
        if kind is atoms.ExpectileLoss:
            return self._squares(cp.pos(z), atom.upper) + self._squares(cp.neg(z), atom.lower)
        if kind is atoms.SmoothedCheckLoss:
            shares = (atom.upper + atom.lower) * atom.widths / 4
            return shares @ (cp.huber(z / atom.widths) + 1) + (atom.upper - atom.lower) / 2 @ z
        return self._conic(atom, z)

    def _squares(self, z: Cvx, weights: Floats) -> Cvx:
        return self.cp.sum_squares(self.cp.multiply(np.sqrt(weights), z))

    def _conic(self, atom: Atom, z: Cvx) -> Cvx:
        placeholder = Variable(atom.size)
        self.leaves[placeholder.key] = z
        try:
            cost, constraints = atom.conic_form(placeholder)
        except NotImplementedError:
            raise ModelError(f"{atom.name} has no conic_form, so it cannot be written in cvxpy") from None
        self._add(constraints)
        return self.cp.sum(self._expression(cost))

    def _add(self, constraints: Iterable[Constraint]) -> None:
        for constraint in constraints:
            self.added.append(self.constraint(constraint))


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
