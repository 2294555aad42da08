"""The form on a working set of columns, as a linear cost and a list of cones."""

from itertools import accumulate

import numpy as np

from qsocp.linalg.dense import is_small
from qsocp.linalg.matrices import consecutive_slices
from qsocp.linalg.operators import Operator, stacked
from qsocp.linalg.system import RowBlock
from qsocp.model.checks import Floats, Ints
from qsocp.solvers.base import Point
from qsocp.solvers.ipm.cones.base import Cone
from qsocp.solvers.ipm.rows_of_terms import Rewritten, Rows, native_rows, penalty_rows
from qsocp.standard.form import Block, StandardForm


class Program:
    """Minimize cost'x + constant + what each cone charges for its rows of z = A x + b.

    x holds the penalized entries, sorted by group; the free ones; and the unknowns of conic forms.

    Attributes:
        blocks: The rows, in the order of z. A curved cone has one block.
        cones: Each with `spans`, where its rows stand, and `operators`, its first block's.
        rounding: Each column's error relative to its size, in epsilons.
    """

    def __init__(self, form: StandardForm, penalized: Ints):
        self._form = form
        self._penalized = penalized[np.argsort(form.penalty.groups[penalized], kind="stable")]
        self._columns = np.concatenate([self._penalized, np.flatnonzero(form.unpenalized)])
        self._rewritten = {b.key: Rewritten(b) for b in form.coupled if not _is_native(b)}
        self.size = self._columns.size + sum(rewritten.extra for rewritten in self._rewritten.values())
        self.rounding = np.ones(self.size)
        self.rounding[: self._columns.size] = form.rounding[self._columns]
        self.cost = np.zeros(self.size)
        self.constant = 0.0
        self._rows_of: dict[str, list[Rows]] = {}
        first = self._columns.size
        for block in form.coupled:
            self._rows_of[block.key] = self._rows(block, first)
            first += self._rewritten[block.key].extra if block.key in self._rewritten else 0
        self._penalty = form.penalty.subset(self._penalized)
        self._penalty_rows = list(penalty_rows(self._penalty, self.size))
        self._gather([rows for of_block in self._rows_of.values() for rows in of_block] + self._penalty_rows)

    def _rows(self, block: Block, first: int) -> list[Rows]:
        operator = block.operator.on_columns(self._columns).widened(self.size)
        if _is_linear(block):
            slopes = _slope(block)
            self.cost = self.cost + operator.adjoint(slopes)
            self.constant = self.constant + float(slopes @ block.offset)
            return []
        if block.key not in self._rewritten:
            return [rows for rows in [native_rows(block.term, block.weight, operator, block.offset)] if rows]
        found, cost, constant = self._rewritten[block.key].rows(operator, first)
        self.cost = self.cost + cost
        self.constant = self.constant + constant
        return found

    def _gather(self, parts: list[Rows]) -> None:
        """One cone for the rows of a kind, and one block for those of a cone that are stored alike."""
        by_cone: dict[object, dict[object, list[Rows]]] = {}
        for rows in parts:
            storage = _storage(rows.operator)
            key = rows.kind if rows.classes is None else (rows.kind, storage)
            by_cone.setdefault(key, {}).setdefault(storage, []).append(rows)
        self.cones: list[Cone] = []
        self.blocks: list[RowBlock] = []
        self.operators: list[Operator] = []
        ordered: list[Rows] = []
        for by_storage in by_cone.values():
            members = [rows for alike in by_storage.values() for rows in alike]
            operators = [stacked([rows.operator for rows in alike]) for alike in by_storage.values()]
            self.cones.append(cone := _cone(members))
            self.blocks += [RowBlock(operator, cone.classes, cone.ranks) for operator in operators]
            self.operators.append(operators[0])
            ordered += members
        self.offset = np.concatenate([np.zeros(0), *(rows.offset for rows in ordered)])
        self.spans = consecutive_slices([cone.size for cone in self.cones])
        self._slices = consecutive_slices(
            [block.operator.copies * block.operator.rows for block in self.blocks]
        )
        self._places = dict(
            zip(ordered, consecutive_slices([rows.offset.size for rows in ordered]), strict=True)
        )

    def apply(self, x: Floats) -> Floats:
        return np.concatenate([np.zeros(0), *(block.operator.apply(x) for block in self.blocks)])

    def adjoint(self, u: Floats) -> Floats:
        total = np.zeros(self.size)
        for block, place in zip(self.blocks, self._slices, strict=True):
            total += block.operator.adjoint(u[place])
        return total

    @property
    def can_start_warm(self) -> bool:
        return not (self._rewritten or self._form.is_constrained)

    def restrict(self, point: Point) -> tuple[Floats, Floats]:
        """x and the duals of all the rows, from a point of the form."""
        x, duals = point
        u = np.zeros(self.offset.size)
        for block, dual in zip(self._form.coupled, duals, strict=True):
            for rows in self._rows_of[block.key]:
                u[self._places[rows]] = dual
        shares = self._penalty.split(-(self.cost + self.adjoint(u))[: self._penalized.size])
        present = (self._penalty.l1.any(), self._penalty.grouped.any(), self._penalty.ridge.any())
        for rows, share in zip(
            self._penalty_rows, (s for s, is_in in zip(shares, present, strict=True) if is_in), strict=True
        ):
            picks = rows.operator.picks
            assert picks
            u[self._places[rows]] = share[picks.index] / picks.factors
        return x[self._columns], u

    def extend(self, x: Floats, u: Floats) -> Point:
        """The point of the form."""
        full = np.zeros(self._form.size)
        duals = []
        full[self._columns] = x[: self._columns.size]
        for block in self._form.coupled:
            of_rows = [u[self._places[rows]] for rows in self._rows_of[block.key]]
            if block.key in self._rewritten:
                duals.append(self._rewritten[block.key].dual(of_rows))
            else:
                duals.append(of_rows[0] if of_rows else _slope(block))
        return full, duals


def _storage(operator: Operator) -> object:
    """Equal for operators that are best stacked. A large design stays as it is."""
    if operator.picks:
        return "picks"
    is_design = operator.is_design and not (operator.is_dense and is_small(operator.stored, 1))
    return operator if is_design or operator.shifts is not None else "matrices"


def _cone(parts: list[Rows]) -> Cone:
    data = [np.concatenate(arrays) for arrays in zip(*(rows.data for rows in parts), strict=True)]
    classes = [rows.classes for rows in parts if rows.classes is not None]
    if classes:
        firsts = accumulate((numbers.max() + 1 for numbers in classes), initial=0)
        data.insert(
            0, np.concatenate([numbers + first for numbers, first in zip(classes, firsts, strict=False)])
        )
    return parts[0].kind(*data)


def _is_linear(block: Block) -> bool:
    return block.term.size == 1 and not block.term.dual_room().any()


def _slope(block: Block) -> Floats:
    return block.project_dual(np.zeros(1))


def _is_native(block: Block) -> bool:
    term = block.term
    is_rounded = term.as_smoothed() or term.as_huber()
    return bool(
        term.is_constraint or term.as_slopes() or term.as_penalty() or term.as_squares() or is_rounded
    )
