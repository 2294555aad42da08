"""Each block of the form as rows of the method's cones, by what its term says it is."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from qsocp.linalg.operators import Operator, Selection, compact_operator
from qsocp.model.bounds import checked_conic_form
from qsocp.model.checks import Floats, Ints, Matrix
from qsocp.model.expression import Expression, Variable
from qsocp.model.term import Term
from qsocp.solvers.ipm.cones.base import Cone
from qsocp.solvers.ipm.cones.bounded import BoundedBoxes
from qsocp.solvers.ipm.cones.curved import Norms, SecondOrderConstraints
from qsocp.solvers.ipm.cones.linear import Boxes, Expectiles, HalfLines, Hubers, Lines
from qsocp.standard.form import Block
from qsocp.standard.penalty import SparseGroupPenalty

Kind = Callable[..., Cone]  # makes a cone from the data of its rows, each joined end to end


@dataclass(frozen=True, eq=False)
class Rows:
    """z = operator @ x + offset, in a cone of that kind.

    Attributes:
        data: What the kind needs to know, one entry a row in each array.
        classes: For a curved cone, each row's class, counted from 0.
    """

    kind: Kind
    operator: Operator
    offset: Floats
    data: tuple[np.ndarray, ...]
    classes: Ints | None = None


def inequalities(rows: Floats) -> Cone:
    return HalfLines(rows.size)


def equalities(rows: Floats) -> Cone:
    return Lines(np.zeros(rows.size))


def squares(weights: Floats) -> Cone:
    return Lines(1 / (2 * weights))


def smoothed(upper: Floats, lower: Floats, widths: Floats) -> Cone:
    return Boxes(upper, lower, widths)


def norms(classes: Ints, weights: Floats) -> Cone:
    by_class = np.empty(classes.max() + 1)
    by_class[classes] = weights
    return Norms(classes, by_class)


def native_rows(term: Term, weight: float, operator: Operator, offset: Floats) -> Rows | None:
    """The rows of a term that is one of the cones as it stands; None for any other, and for a linear one."""
    if slopes := term.as_slopes():
        if term.is_constraint:
            return Rows(
                equalities if np.isinf(slopes.lower).all() else inequalities, operator, offset, (offset,)
            )
        return Rows(Boxes, operator, offset, (weight * slopes.upper, weight * slopes.lower))
    if rounded := term.as_smoothed():
        return Rows(
            smoothed, operator, offset, (weight * rounded[0].upper, weight * rounded[0].lower, rounded[1])
        )
    if rounded := term.as_huber():
        return Rows(
            Hubers, operator, offset, (weight * rounded[0].upper, weight * rounded[0].lower, rounded[1])
        )
    if sides := term.as_squares():
        if np.array_equal(*sides):
            return Rows(squares, operator, offset, (weight * sides.upper,))
        return Rows(Expectiles, operator, offset, (weight * sides.upper, weight * sides.lower))
    if (weights := term.as_penalty()) and weights.by_group is not None:
        return Rows(norms, operator, offset, (weight * weights.by_group[weights.groups],), weights.groups)
    if not term.is_constraint:
        return None
    classes = term.scale_classes()
    is_head = np.arange(term.size) <= classes.max()
    if slopes := term.as_bounded_slopes():
        by_row = (np.concatenate([np.zeros(is_head.sum()), side]) for side in slopes)
        return Rows(BoundedBoxes, operator, offset, (is_head, *by_row), classes)
    return Rows(SecondOrderConstraints, operator, offset, (is_head,), classes)


def penalty_rows(penalty: SparseGroupPenalty, size: int) -> Iterator[Rows]:
    """h on the first entries of x: l1, the groups and ridge, as far as it has them."""
    for kind, factors, weights in (
        (Boxes, np.ones(penalty.l1.size), penalty.l1),
        (norms, penalty.metric, penalty.weights[penalty.groups]),
        (squares, np.ones(penalty.l1.size), penalty.ridge),
    ):
        if (index := np.flatnonzero(weights)).size:
            classes = np.unique(penalty.groups[index], return_inverse=True)[1] if kind is norms else None
            data = (weights[index],) * (2 if kind is Boxes else 1)
            yield Rows(kind, Selection(size, index, factors[index]), np.zeros(index.size), data, classes)


class Rewritten:
    """A block that is none of the cones, as rows that are, in new unknowns if need be.

    Attributes:
        extra: How many new unknowns it has.
    """

    def __init__(self, block: Block):
        self._block = block
        self._root = block.term.square_root()
        self.extra = 0
        self._is_linked = False
        if self._root is None:
            self._z = Variable(block.offset.size)
            self._cost, self._constraints = checked_conic_form(block.term, self._z)
            expressions = [self._cost, *(constraint.argument for constraint in self._constraints)]
            self._variables = list(dict.fromkeys(v for e in expressions for v in e.maps if v is not self._z))
            # A wide design enters once, through unknowns for its argument, however often the form uses that.
            design = block.operator
            uses = sum(self._on(c.argument, self._z).nnz for c in self._constraints)
            is_light = design.shifts is None and design.rows > design.used.sum() and uses <= 2 * design.rows
            self._is_linked = (design.is_design or design.shifts is not None) and not is_light
            self.extra = sum(variable.size for variable in self._variables) + self._is_linked * self._z.size

    def rows(self, operator: Operator, first: int) -> tuple[list[Rows], Floats, float]:
        """Its rows, with its new unknowns from `first` on, and its linear cost: a vector and a constant."""
        block = self._block
        size = operator.size
        if self._root is not None:
            weights = np.full(self._root.shape[0], block.weight)
            matrix = self._root @ (operator.pick(np.arange(size)) if operator.is_dense else operator.sparse())
            squared = Rows(squares, compact_operator(matrix), self._root @ block.offset, (weights,))
            return [squared] if weights.size else [], np.zeros(size), 0.0
        argument = operator.sparse()
        offset = block.offset
        link = []
        if self._is_linked:
            stand_in = Selection(
                size, first + self.extra - self._z.size + np.arange(self._z.size), np.ones(self._z.size)
            )
            matrix = argument - stand_in.sparse()
            linked = compact_operator(matrix.toarray() if 2 * matrix.nnz > np.prod(matrix.shape) else matrix)
            link = [Rows(equalities, linked, offset, (offset,))]
            argument = stand_in.sparse()
            offset = 0 * offset

        def written(expression: Expression) -> tuple[Matrix, Floats]:
            on_z = self._on(expression, self._z)
            on_new_unknowns = sp.hstack(
                [sp.csr_array((expression.size, first)), *(self._on(expression, v) for v in self._variables)],
                "csr",
            )
            on_new_unknowns.resize(expression.size, size)
            return on_new_unknowns + on_z @ argument, expression.constant() + on_z @ offset

        found = []
        for constraint in self._constraints:
            matrix, constant = written(constraint.argument)
            found.append(native_rows(constraint, 1.0, compact_operator(matrix), constant))
        cost, constant = written(self._cost)
        return (
            link + [rows for rows in found if rows],
            block.weight * cost.toarray().ravel(),
            block.weight * float(constant[0]),
        )

    def dual(self, duals: list[Floats]) -> Floats:
        """The block's dual, from those of its rows."""
        if self._root is not None:
            return duals[0] @ self._root if duals else np.zeros(self._block.offset.size)
        if self._is_linked:
            return duals[0]
        total = self._block.weight * self._on(self._cost, self._z).toarray().ravel()
        return total + sum(
            u @ self._on(c.argument, self._z) for c, u in zip(self._constraints, duals, strict=True)
        )

    @staticmethod
    def _on(expression: Expression, variable: Variable) -> Matrix:
        linear = expression.maps.get(variable)
        return sp.csr_array((expression.size, variable.size)) if linear is None else linear.sparse()
