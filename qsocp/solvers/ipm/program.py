"""The form on a working set of columns, as a linear cost and a list of cones."""

from collections.abc import Callable, Hashable
from functools import reduce
from itertools import accumulate, pairwise

import numpy as np

from qsocp.linalg.operators import MatrixOperator, Operator
from qsocp.model.checks import Floats, Ints
from qsocp.model.linear import dense
from qsocp.numerics import NUMERICS
from qsocp.solvers.base import Point
from qsocp.solvers.ipm.cones.base import Cone
from qsocp.solvers.ipm.rows_of_terms import Rewritten, Rows, native_rows, penalty_rows
from qsocp.standard.algebra import Cholesky, whitening
from qsocp.standard.form import Block, Kept, StandardForm


class Program:
    """Minimize cost'x + constant + what each cone charges for its rows of z = A x + b.

    x holds the penalized entries, sorted by group; the free ones; and the unknowns of conic forms.

    Attributes:
        parts: The rows, in the order of z. `slices` says where each stands.
        cones: Each with `spans`, where its rows stand, and `members`, the numbers of its parts.
    """

    def __init__(self, form: StandardForm, penalized: Ints):
        self._form = form
        self._penalized = penalized[np.argsort(form.penalty.groups[penalized], kind="stable")]
        self._dependent, self._basis = _free_basis(form)
        free = form.unpenalized
        free[self._dependent] = False
        self._plain = np.concatenate([self._penalized, np.flatnonzero(free)])
        self._own = self._plain.size + (0 if self._basis is None else self._basis.shape[1])
        self._rewritten = {b.key: Rewritten(b) for b in form.coupled if not _is_native(b)}
        self.size = self._own + sum(rewritten.extra for rewritten in self._rewritten.values())
        self.cost, self.constant = np.zeros(self.size), 0.0
        self._rows_of: dict[str, list[Rows]] = {}
        first = self._own
        for block in form.coupled:
            self._rows_of[block.key] = self._rows(block, first)
            first += self._rewritten[block.key].extra if block.key in self._rewritten else 0
        self._penalty = form.penalty.subset(self._penalized)
        self._penalty_rows = list(penalty_rows(self._penalty, self.size))
        self._gather([rows for own in self._rows_of.values() for rows in own] + self._penalty_rows)

    def _rows(self, block: Block, first: int) -> list[Rows]:
        operator = self._restricted(block.operator)
        if _is_linear(block):
            slopes = _slope(block)
            self.cost, self.constant = (
                self.cost + operator.adjoint(slopes),
                self.constant + float(slopes @ block.offset),
            )
            return []
        if block.key not in self._rewritten:
            return [rows for rows in [native_rows(block.term, block.weight, operator, block.offset)] if rows]
        found, cost, constant = self._rewritten[block.key].rows(operator, first)
        self.cost, self.constant = self.cost + cost, self.constant + constant
        return found

    def _restricted(self, operator: Operator) -> Operator:
        if self._basis is None or not operator.used[self._dependent].any():
            return operator.on_columns(self._plain).widened(self.size)
        plain = operator.on_columns(self._plain)
        matrix = np.hstack([dense(operator.base(self._plain)), operator.base(self._dependent) @ self._basis])
        shifts = plain.widened(self.size).shifts
        return MatrixOperator(self.size, matrix, np.arange(self._own), shifts)

    def _gather(self, parts: list[Rows]) -> None:
        """One cone for all the rows of a kind. Curved ones on a design stay apart, since they are dense."""
        by_kind: dict[object, list[Rows]] = {}
        for rows in parts:
            is_apart = rows.classes is not None and not rows.operator.picks
            by_kind.setdefault((rows.kind, id(rows) * is_apart), []).append(rows)
        self.parts = [rows for own in by_kind.values() for rows in own]
        edges = [0, *accumulate(rows.offset.size for rows in self.parts)]
        self.slices = [slice(*ends) for ends in pairwise(edges)]
        self.members = [range(*ends) for ends in pairwise([0, *accumulate(map(len, by_kind.values()))])]
        self.spans = [slice(edges[own.start], edges[own.stop]) for own in self.members]
        self.cones = [_cone(own) for own in by_kind.values()]
        self.offset = np.concatenate([np.zeros(0), *(rows.offset for rows in self.parts)])
        self._places = {id(rows): place for rows, place in zip(self.parts, self.slices, strict=True)}

    def kept(self, kind: Callable[..., Kept], inputs: Hashable, make: Callable[[], Kept]) -> Kept:
        """Work on these rows and columns that no lambda enters, and that later solves may therefore use."""
        if self._rewritten:
            return make()
        own = (self._plain.tobytes(), *(block.key for block in self._form.coupled), inputs)
        return self._form.memo.get(kind, own, make)

    def apply(self, x: Floats) -> Floats:
        return np.concatenate([np.zeros(0), *(rows.operator.apply(x) for rows in self.parts)])

    def apply_to(self, cone: int, x: Floats) -> Floats:
        products = [self.parts[part].operator.apply(x) for part in self.members[cone]]
        return products[0] if len(products) == 1 else np.concatenate(products)

    def adjoint(self, u: Floats) -> Floats:
        total = np.zeros(self.size)
        for rows, place in zip(self.parts, self.slices, strict=True):
            total += rows.operator.adjoint(u[place])
        return total

    def adjoint_of(self, cone: int, u: Floats) -> Floats:
        first = self.spans[cone].start
        places = ((self.parts[part], self.slices[part]) for part in self.members[cone])
        return reduce(
            np.add, (r.operator.adjoint(u[own.start - first : own.stop - first]) for r, own in places)
        )

    @property
    def can_start_warm(self) -> bool:
        return not (self._rewritten or self._form.is_constrained)

    def restrict(self, point: Point) -> tuple[Floats, Floats]:
        """x and the duals of all the rows, from a point of the form."""
        x, duals = point
        own = x[self._plain]
        if self._basis is not None:
            own = np.concatenate([own, np.linalg.lstsq(self._basis, x[self._dependent])[0]])
        u = np.zeros(self.offset.size)
        for block, dual in zip(self._form.coupled, duals, strict=True):
            for rows in self._rows_of[block.key]:
                u[self._places[id(rows)]] = dual
        shares = self._penalty.split(-(self.cost + self.adjoint(u))[: self._penalized.size])
        present = (self._penalty.l1.any(), self._penalty.grouped.any(), self._penalty.ridge.any())
        for rows, share in zip(
            self._penalty_rows, (s for s, is_in in zip(shares, present, strict=True) if is_in), strict=True
        ):
            picks = rows.operator.picks
            assert picks
            u[self._places[id(rows)]] = share[picks.index] / picks.factors
        return own, u

    def extend(self, x: Floats, u: Floats) -> Point:
        """The point of the form."""
        full, duals = np.zeros(self._form.size), []
        full[self._plain] = x[: self._plain.size]
        if self._basis is not None:
            full[self._dependent] = self._basis @ x[self._plain.size : self._own]
        for block in self._form.coupled:
            own = [u[self._places[id(rows)]] for rows in self._rows_of[block.key]]
            if block.key in self._rewritten:
                duals.append(self._rewritten[block.key].dual(own))
            else:
                duals.append(own[0] if own else _slope(block))
        return full, duals


def _cone(parts: list[Rows]) -> Cone:
    data = [np.concatenate(arrays) for arrays in zip(*(rows.data for rows in parts), strict=True)]
    classes = [rows.classes for rows in parts if rows.classes is not None]
    if classes:
        firsts = accumulate((own.max() + 1 for own in classes), initial=0)
        data.insert(0, np.concatenate([own + first for own, first in zip(classes, firsts, strict=False)]))
    return parts[0].kind(*data)


def _is_linear(block: Block) -> bool:
    return block.term.size == 1 and not block.term.dual_room().any()


def _slope(block: Block) -> Floats:
    return block.project_dual(np.zeros(1))


def _is_native(block: Block) -> bool:
    term = block.term
    return bool(
        term.is_constraint or term.as_slopes() or term.as_penalty() or term.as_squares() or term.as_smoothed()
    )


def _free_basis(form: StandardForm) -> tuple[Ints, Floats | None]:
    """Free columns that are dependent, or nearly, and an orthonormal basis of their span to use instead."""
    free = form.unpenalized
    for block in form.coupled:
        if block.operator.picks and block.operator.used.sum() > 1 and block.term.square_root() is None:
            free &= ~block.operator.used
        elif block.operator.shifts is not None:
            free[block.operator.shifts.indices] = False
    columns = np.flatnonzero(free)
    inputs = (columns.tobytes(), *(block.key for block in form.coupled))
    basis = (
        None
        if columns.size < 2
        else form.memo.get(_basis_if_needed, inputs, lambda: _basis_if_needed(form, columns))
    )
    return columns[:0] if basis is None else columns, basis


def _basis_if_needed(form: StandardForm, columns: Ints) -> Floats | None:
    operators = [block.operator for block in form.coupled if block.operator.used[columns].any()]
    rows, limits = sum(operator.copies * operator.rows for operator in operators), NUMERICS.ipm
    written_out = sum(operator.rows * form.size for operator in operators if not operator.is_dense)
    if min(rows, columns.size) > limits.most_to_whiten or written_out > limits.most_entries_to_whiten:
        return None
    if columns.size <= rows:
        grams = [operator.gram(np.ones(operator.copies * operator.rows), columns) for operator in operators]
        if Cholesky(np.sum(grams, axis=0)).is_well_conditioned:
            return None
    matrix = np.vstack([dense(operator.base(columns)) for operator in operators])
    return np.sqrt(len(matrix)) * whitening(matrix, form.rounding[columns])
