"""Where each row and column of a system goes.

A row is eliminated into the normal equations A'WA, or kept as a node with -1 / W on the diagonal. A node is
in the sparse core, or in the dense border.

| rows | eliminated | in the border |
| --- | --- | --- |
| a tall dense design | yes | its columns |
| a wide dense design | no | its rows |
| one design for K blocks of slopes, and sparse rows in panels | yes | |
| other sparse rows | if short, unless they form stars or a band | full columns, and long rows |
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from qsocp.linalg.blocks import BlockOperator, as_block_operator
from qsocp.linalg.grams import panel_rows
from qsocp.linalg.memory import Reserve
from qsocp.linalg.operators import MatrixOperator, Operator, as_matrix_operator
from qsocp.linalg.patterns import (
    are_better_eliminated,
    are_full,
    entries_where,
    is_band,
    is_better_dense,
    rows_where,
    side_work,
)
from qsocp.model.checks import Bools, Floats, Ints, Matrix
from qsocp.numerics import NUMERICS

# What keeps its rows and is factored with pivoting, which is slower: a narrow band, or a small system too.
Pivoting = Literal["band", "small"] | None


class Part(NamedTuple):
    """Some rows, where they stand among all, and the columns that are overwritten between factors."""

    operator: Operator
    place: slice
    changing: Ints = np.zeros(0, np.intp)


class Layout:
    """The places of some parts, which have `count` rows in all.

    Args:
        border: Columns that must be in the border.
        has_diagonal: The columns with a weight that is not from the rows.

    Attributes:
        is_whole: Whether every row is kept and every node is in the core.
        picks, tall, wide, shared, sparse: The parts, by how they enter.
        entries: The values of the sparse parts' entries. `is_changing` says which are overwritten.
        short, kept, full: CSR patterns over all the rows, with the numbers of those entries as their data:
            of eliminated rows, of kept rows, and of the eliminated rows' full columns.
        panels: Batches of eliminated rows, in the pattern `narrow`, which lacks the full columns.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        count: int,
        border: Bools,
        reserve: Reserve,
        *,
        has_diagonal: Bools | bool,
        pivoting: Pivoting,
    ):
        self.pivoting = pivoting
        self.size = border.size
        self.count = count
        is_small = border.size + count <= 5 * NUMERICS.algebra.always_dense and not border.any()
        self.is_whole = pivoting == "small" and is_small
        self.border_columns = border | (border.size <= NUMERICS.algebra.always_dense and not self.is_whole)
        self.kept_rows, self.border_rows = np.zeros((2, count), bool)
        self.picks = [part for part in parts if part.operator.picks]
        self.shared = [part for part in parts if _is_shared(part.operator) and not self.is_whole]
        designs = [] if self.is_whole else _designs(parts, self.size)
        taken = {id(part) for part in [*self.picks, *self.shared, *designs]}
        self.sparse = [part for part in parts if id(part) not in taken]
        self.sparse.sort(key=lambda part: not part.changing.size)
        reserve(64.0 * sum(part.operator.stored for part in self.sparse))
        self.entries, self.is_changing, pattern = _stacked(self.sparse, (count, self.size))
        ends = accumulate(part.operator.stored if part.changing.size else 0 for part in self.sparse)
        self._changing = [
            (as_matrix_operator(part.operator), slice(end - part.operator.stored, end))
            for part, end in zip(self.sparse, ends, strict=True)
            if part.changing.size
        ]
        self._choose_sides(designs, pattern)
        self._place_tall_columns(pattern)
        self.panels: list[Ints] = []
        if self.sparse and self.is_whole:
            self._keep_every_row(pattern)
        elif self.sparse:
            self._place_sparse_rows(pattern)
        if self.border_rows.any():
            self._move_lone_columns_to_border(pattern, has_diagonal)

    def _choose_sides(self, designs: list[Part], pattern: Matrix) -> None:
        """The columns of n x p cost n p^2 + p^3 / 3. Its rows cost the converse, and a core solve each.

        Sparse rows that tie the core's columns together may join those rows, and leave it a diagonal.
        """
        loads = np.zeros(self.size)
        for part in designs:
            loads[_columns(part)] += part.operator.rows
        solve = 0.0
        is_tie = np.zeros(self.count, bool)
        if self.sparse and np.bincount(pattern.indices).max(initial=0) > 1:
            solve = NUMERICS.algebra.sparse_price * (pattern.nnz + 4 * self.size)
            is_tie = np.diff(entries_where(pattern, ~self.is_changing[pattern.data]).indptr) > 1
        self.tall = []
        self.wide = []
        ties = float(is_tie.sum())
        for part in designs:
            n = float(loads[_columns(part)].min())
            p = float(np.sum(~self.border_columns[_columns(part)]))
            by_rows = side_work(n, p) + n * solve
            with_ties = side_work(n + ties, self.size) if ties else np.inf
            if side_work(p, n) <= min(by_rows, with_ties):
                self.tall.append(part)
                continue
            self.wide.append(part)
            self.border_rows[part.place] = True
            self.border_rows |= is_tie & (with_ties < by_rows)
        self.kept_rows |= self.border_rows

    def _place_tall_columns(self, pattern: Matrix) -> None:
        """In the border each costs a solve with the core. Beside a large core, they join it instead."""
        is_spanned = self.border_columns.copy()
        for part in self.tall:
            is_spanned[_columns(part)] = True
        width = float(np.sum(is_spanned & ~self.border_columns))
        linked = np.count_nonzero(~is_spanned[pattern.indices]) if self.sparse else 0
        if 4 * linked > width * (1 + width / NUMERICS.algebra.sparse_price):
            self.shared += [part._replace(operator=as_block_operator(part.operator)) for part in self.tall]
            self.tall = []
        for part in self.tall:
            self.border_columns[_columns(part)] = True

    def _keep_every_row(self, pattern: Matrix) -> None:
        self.kept_rows = np.diff(pattern.indptr) > 0
        self.kept = pattern
        self.short = self.full = rows_where(pattern, ~self.kept_rows)

    def _place_sparse_rows(self, pattern: Matrix) -> None:
        rules = NUMERICS.algebra
        unplaced = rows_where(pattern, ~self.border_rows)
        is_full = are_full(unplaced)
        self.narrow = entries_where(unplaced, ~is_full[unplaced.indices])
        self.panels = panel_rows(self.narrow)
        if not self.panels and is_better_dense(self.narrow):
            is_full[self.narrow.indices] = True
            self.narrow = rows_where(self.narrow, np.zeros(self.count, bool))
        self.border_columns |= is_full
        in_panel = np.zeros(self.count, bool)
        for rows in self.panels:
            in_panel[rows[rows >= 0]] = True
        loose = rows_where(self.narrow, ~in_panel)
        in_core = entries_where(loose, ~self.border_columns[loose.indices])
        is_short = np.diff(loose.indptr) <= rules.short_row
        lengths = np.diff(in_core.indptr)
        is_kept = (lengths > 1) | ~is_short
        links = rows_where(in_core, is_kept)
        if np.bincount(links.indices).max(initial=0) > 1:
            is_long = lengths > max(rules.full_share * np.sum(~self.border_columns), rules.always_dense)
            self.border_rows |= is_long
            links = rows_where(links, ~is_long)
            if are_better_eliminated(links, is_short) and not (self.pivoting and is_band(links)):
                is_kept = ~is_short
        self.kept_rows |= is_kept
        self.short = rows_where(loose, ~is_kept)
        self.kept = rows_where(pattern, self.kept_rows)
        self.full = rows_where(entries_where(unplaced, is_full[unplaced.indices]), ~is_kept)

    def _move_lone_columns_to_border(self, pattern: Matrix, has_diagonal: Bools | bool) -> None:
        """In the core, a column that only the border holds would have mere regularization as its pivot."""
        is_only_in_border = ~(self.border_columns | has_diagonal)
        is_only_in_border[rows_where(pattern, ~self.border_rows).indices if self.sparse else []] = False
        for part in [*self.picks, *self.shared]:
            is_only_in_border &= ~part.operator.used
        if is_only_in_border.sum() <= max(self.border_rows.sum(), NUMERICS.algebra.always_dense):
            self.border_columns |= is_only_in_border

    def refresh(self) -> None:
        """Take the entries that the sparse parts have overwritten."""
        for operator, place in self._changing:
            self.entries[place] = operator.matrix.ravel() if operator.is_dense else operator.matrix.data


def _columns(part: Part) -> Ints:
    assert isinstance(part.operator, MatrixOperator)
    return part.operator.columns


def _is_shared(operator: Operator) -> bool:
    if not isinstance(operator, BlockOperator) or operator.rest.nnz:
        return False
    return bool(2 * operator.rows >= operator.inner.nnz)


def _designs(parts: Sequence[Part], size: int) -> list[Part]:
    """The dense parts, but for those that are one of many blocks side by side."""
    arrays = [part for part in parts if part.operator.is_dense and _columns(part).size]
    is_spanned = np.zeros(size, bool)
    for part in arrays:
        is_spanned[_columns(part)] = True
    width = is_spanned.sum()
    least = NUMERICS.algebra.full_share * width * (width > NUMERICS.algebra.always_dense)
    return [part for part in arrays if _columns(part).size >= least]


def _stacked(parts: list[Part], shape: tuple[int, int]) -> tuple[Floats, Bools, Matrix]:
    if not parts:
        return np.zeros(0), np.zeros(0, bool), None
    rows, columns, values = zip(*(part.operator.entries() for part in parts), strict=True)
    is_changing = np.concatenate(
        [np.isin(column, part.changing, kind="table") for part, column in zip(parts, columns, strict=True)]
    )
    places = np.concatenate([part.place.start + row for part, row in zip(parts, rows, strict=True)])
    pattern = sp.csr_array((np.arange(places.size), (places, np.concatenate(columns))), shape=shape)
    return np.concatenate(values), is_changing, pattern
