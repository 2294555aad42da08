"""Which rows and columns of the Newton system are factored as a sparse core, and which as a dense border.

| structure | core | border |
| --- | --- | --- |
| few columns, or K blocks of them | nothing | every column |
| a wide design under penalties on entries | the penalized columns | the design's rows, and intercepts |
| trends, graphs, panels | everything sparse | a few long rows and full columns |
| an image or a tree under a design | the penalty's rows and columns | the design's rows |

Each layout has an estimate of its time, and the quickest is taken.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qsocp.model.checks import Bools
from qsocp.numerics import NUMERICS
from qsocp.solvers.ipm.linear.extended import ExtendedRows
from qsocp.standard.pattern import Pattern


@dataclass(frozen=True, eq=False)
class Layout:
    """A row is kept in the core, or stands in the border, or else is eliminated.

    Only a row with at most one entry in the core is eliminated, so no difference is ever squared there.

    Attributes:
        border_columns: Over the columns.
        kept_rows: Over the extended rows, as is `border_rows`.
    """

    rows: ExtendedRows
    border_columns: Bools
    kept_rows: Bools
    border_rows: Bools

    @cached_property
    def kept_entries(self) -> Bools:
        row, column, _ = self.rows.entries
        return self.kept_rows[row] & ~self.border_columns[column]

    @cached_property
    def pattern(self) -> Pattern:
        row, column, _ = self.rows.entries
        row_numbers, column_numbers = np.cumsum(self.kept_rows) - 1, np.cumsum(~self.border_columns) - 1
        shape = int(self.kept_rows.sum()), int(np.sum(~self.border_columns))
        return Pattern(row_numbers[row[self.kept_entries]], column_numbers[column[self.kept_entries]], shape)

    @cached_property
    def has_simple_core(self) -> bool:
        """A diagonal with no zeros, and rows that share no column: that has an inverse in closed form."""
        return self.pattern.is_disjoint and self._has_full_diagonal

    @cached_property
    def has_definite_band(self) -> bool:
        """Whether the core is a narrow band of fixed rows, with positive weights on rows and columns."""
        rows = self.rows
        is_fixed = not (rows.is_equality | (np.arange(rows.count) >= rows.program.offset.size))[
            self.kept_rows
        ].any()
        return is_fixed and self._has_full_diagonal and self.pattern.bandwidth <= NUMERICS.algebra.narrow_band

    @cached_property
    def _has_full_diagonal(self) -> bool:
        row, column, _ = self.rows.entries
        is_held = self.rows.has_curvature | self.border_columns
        is_held[column[~(self.kept_rows | self.border_rows | self.rows.is_idle)[row]]] = True
        return bool(is_held.all())

    @cached_property
    def has_full_coupling(self) -> bool:
        """Whether the core's entries in the border's columns are best held as an array."""
        row, column, _ = self.rows.entries
        entries = np.sum(self.border_columns[column] & ~self.border_rows[row])
        cells = self.pattern.size * self.border_columns.sum()
        return bool(cells <= max(NUMERICS.ipm.dense_from * entries, NUMERICS.algebra.dense_entries))

    @cached_property
    def border_height(self) -> int:
        """The copies of a composite loss count once."""
        copies = [d.operator for d in self.rows.designs if self.border_rows[d.place.start]]
        return int(self.border_rows.sum()) - sum((design.copies - 1) * design.rows for design in copies)

    @property
    def suits_single_precision(self) -> bool:
        """Whether dense Gram matrices are most of the work, and a Cholesky factor will show their errors."""
        rows, height = self.rows, self.border_height
        work = sum(design.operator.gram_work for design in rows.designs if design.operator.is_design)
        is_definite = not rows.is_equality.any() and not rows.is_idle.any()
        has_one_side = not height or all(self.border_rows[design.place.start] for design in rows.designs)
        return is_definite and has_one_side and self.has_simple_core and work > NUMERICS.ipm.single_from

    @property
    def bytes_needed(self) -> float:
        width = int(self.border_columns.sum())
        solved = width + self.border_height * (not self.has_simple_core)
        return 8.0 * (
            3 * (width + self.border_height) ** 2 + 3 * solved * self.pattern.size + 30 * self.rows.count
        )

    def seconds(self, most: float) -> float:
        """For one factorization. The estimate may be rough once it is above `most`."""
        rates, rows, core = NUMERICS.rates, self.rows, self.pattern.size
        width, height = int(self.border_columns.sum()), self.border_height
        row, column, _ = rows.entries
        coupled = 0 if self.has_simple_core and not self.has_full_coupling else core
        flops = (width + height) ** 3 / 3 + 2 * coupled * width * (width + height) + height * width**2
        pairs = np.sum(np.bincount(row, self.border_columns[column] & ~self.border_rows[row]) ** 2)
        for design in rows.designs:
            if not self.border_rows[design.place.start]:
                flops += design.operator.gram_work
        is_sparse = not any(d.operator.is_design for d in rows.designs if self.border_rows[d.place.start])
        if is_sparse and self.has_simple_core:
            pairs += np.sum(np.bincount(column, self.border_rows[row] & ~self.border_columns[column]) ** 2)
        else:
            flops += height**2 * self.pattern.shape[1] * (1 if self.has_simple_core else 2)
        dense = flops / rates.dense + min(pairs / rates.sparse_product, row.size * width / rates.dense * 10)
        dense += (
            (width + height) ** 2 / rates.memory
            + coupled * width / rates.memory
            + rates.overhead * (core > 0)
        )
        return dense + (
            0.0 if self.has_simple_core or dense > most else self._core_seconds(width + height, most)
        )

    @property
    def is_quicker_without_border(self) -> bool:
        """Whether a solve with the core for each node of the border costs more than taking them all in."""
        if self.has_simple_core:
            return False
        rows, side = self.rows, int(self.border_columns.sum()) + self.border_height
        row, column, _ = rows.entries
        entries = np.sum(self.border_columns[column] | self.border_rows[row])
        entries += sum(design.operator.copies * design.operator.stored for design in rows.designs)
        is_banded = self.pattern.bandwidth <= NUMERICS.algebra.narrow_band
        return bool(
            side > NUMERICS.ipm.few_solves * is_banded
            and entries < NUMERICS.ipm.solve_price * (self.pattern.size + self.pattern.rows.size)
        )

    def _core_seconds(self, solves: int, most: float) -> float:
        rates, size, band = NUMERICS.rates, self.pattern.size, self.pattern.bandwidth + 2

        def seconds(work: float, entries: float) -> float:
            return work / rates.sparse_factor + (solves + 4) * 2 * (entries + 4 * size) / rates.sparse_solve

        bound = seconds(size * band**2, size * band)
        if bound < most / 2 or band <= NUMERICS.algebra.narrow_band or most < rates.worth_estimating:
            return bound
        return min(bound, seconds(*self.pattern.elimination_work(most * rates.sparse_factor)))


def dense_layout(rows: ExtendedRows) -> Layout:
    return _completed(rows, np.ones(rows.size, bool), np.zeros(rows.count, bool))


def quickest_layout(rows: ExtendedRows) -> Layout:
    best = dense_layout(rows)
    if rows.size <= NUMERICS.ipm.always_dense:
        return best
    if (least := best.seconds(np.inf)) <= NUMERICS.rates.overhead:
        return best
    # A sparse factor's estimate is only as careful as the time to beat demands, so simple cores go first.
    for layout in sorted(_candidates(rows), key=lambda own: (not own.has_simple_core, own.seconds(0.0))):
        if (seconds := layout.seconds(least)) < least:
            best, least = layout, seconds
    if best.is_quicker_without_border:
        rows = ExtendedRows(rows.program, all_sparse=True)
        row, _, _ = rows.entries
        kept = np.isin(np.arange(rows.count), row) & ~rows.is_idle
        return Layout(rows, np.zeros(rows.size, bool), kept, np.zeros(rows.count, bool))
    return best


def _candidates(rows: ExtendedRows) -> list[Layout]:
    row, column, _ = rows.entries
    in_designs, design_rows, intercepts = (
        np.zeros(rows.size, bool),
        np.zeros(rows.count, bool),
        np.zeros(rows.size, bool),
    )
    for design in rows.designs:
        design_rows[design.place] = True
        in_designs |= design.operator.spanned
        if design.operator.shifts is not None:
            intercepts[design.operator.shifts.indices] = True
    for combination in rows.dense_combinations:
        design_rows[combination.place] = True
    sparse_rows = np.zeros(rows.count, bool)
    sparse_rows[row[row < rows.program.offset.size]] = True
    full = intercepts | _are_few_and_long(np.bincount(column, minlength=rows.size), int(sparse_rows.sum()))
    found = [_completed(rows, full, design_rows)] if rows.designs else []
    if sparse_rows.any():
        found.append(_completed(rows, intercepts, design_rows | sparse_rows))
    if not np.all(full | in_designs):
        found.append(_completed(rows, full | in_designs, np.zeros(rows.count, bool)))
    return found


def _completed(rows: ExtendedRows, border_columns: Bools, border_rows: Bools) -> Layout:
    """The layout with at least this border. Equalities, long rows and unheld columns join it."""
    row, column, _ = rows.entries
    in_core = ~border_columns[column] & ~(border_rows | rows.is_idle)[row]
    lengths = np.bincount(row[in_core], minlength=rows.count)
    kept = (lengths > 1) | ((lengths == 1) & rows.is_equality)
    if np.bincount(column[in_core & kept[row]]).max(initial=0) > 1:
        long = _are_few_and_long(lengths, int(np.sum(~border_columns)))
        kept, border_rows = kept & ~long, border_rows | long
    is_alone = rows.is_equality & (lengths == 0)
    is_alone[rows.pick_places] = False
    is_held = rows.has_curvature.copy()
    is_held[column[in_core & ~border_rows[row]]] = True
    return Layout(rows, border_columns | ~is_held, kept, border_rows | is_alone)


def _are_few_and_long(lengths: np.ndarray, others: int) -> Bools:
    """Rows or columns with so many entries that they would fill a sparse factor or widen a band."""
    long = lengths > max(NUMERICS.ipm.long_from, NUMERICS.ipm.long_factor * np.sqrt(others))
    return long & (long.sum() <= NUMERICS.ipm.most_long)
