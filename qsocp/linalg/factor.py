"""The matrix [[D + A'WA, B'], [B, -S]] of a layout: its assembly, and its factor.

A is the eliminated rows and B the kept ones. The sparse core is factored first, and the dense border holds
its Schur complement.
"""

from collections.abc import Sequence

import numpy as np

from qsocp.linalg.arrays import DenseRows, FullColumns
from qsocp.linalg.blocks import BlockOperator
from qsocp.linalg.choice import core_for
from qsocp.linalg.cores import Core, PivotedBand
from qsocp.linalg.dense import QuasiDefinite
from qsocp.linalg.grams import Gram, Panels, SharedDesign, ShortRows
from qsocp.linalg.layout import Layout
from qsocp.linalg.matrices import distinct, weighted_gram
from qsocp.linalg.memory import Reserve
from qsocp.linalg.ordering import inverse_order, upper_cells
from qsocp.model.checks import Floats, Ints
from qsocp.model.linear import scatter
from qsocp.numerics import NUMERICS


class Factor:
    """Nodes are numbered with the core's first, and then the border's; columns before rows in each.

    Attributes:
        kept: The kept rows.
        pivots: Whether it is stable with next to no regularization.
        dense_work: The multiplications of its dense products.
    """

    def __init__(self, layout: Layout, reserve: Reserve):
        self._layout = layout
        self.kept = np.flatnonzero(layout.kept_rows)
        in_border = np.concatenate([layout.border_columns, layout.border_rows[self.kept]])
        self._order = np.argsort(in_border, kind="stable")
        self._nodes = inverse_order(self._order)
        self._side = side = int(in_border.sum())
        self._split = split = in_border.size - side
        reserved = 8.0 * (3 * side**2 + 2 * side * split) + self._bytes_for_cells()
        reserve(reserved)
        self._grams = self._planned_grams()
        rows, columns = self._bind_cells()
        self._core_cells = int(np.searchsorted(columns, split))
        self._core: Core | None = None
        cells = rows[: self._core_cells], columns[: self._core_cells]
        if split and layout.is_whole:
            self._core = PivotedBand(*cells, np.arange(split))
        elif split:
            has_rows = bool(np.any(layout.kept_rows & ~layout.border_rows))
            careful = bool(layout.pivoting)
            self._core = core_for(
                *cells, split, lambda more: reserve(reserved + more), has_rows=has_rows, careful=careful
            )
        self._plan_border(rows[self._core_cells :], columns[self._core_cells :] - split)
        self.pivots = isinstance(self._core, PivotedBand) and not side
        self._arrays = [design.matrix for design in self._tall] + ([self._full.matrix] if self._full else [])
        self._arrays.append(self._coupling)
        self._border_work = side**3 / 3 + sum(array.size * array.shape[1] for array in self._arrays)
        self.dense_work = self._border_work + (self._core.dense_work if self._core else 0.0)

    def _bytes_for_cells(self) -> float:
        """At most, while they are sorted."""
        layout = self._layout
        cells = sum((design.stored / design.rows) ** 2 * design.blocks for design, _, _ in layout.shared)
        if layout.sparse:
            cells += float(np.sum(np.diff(layout.short.indptr) ** 2.0)) + 4 * layout.entries.size
        return 40.0 * cells

    def _planned_grams(self) -> list[Gram]:
        layout = self._layout
        grams: list[Gram] = [
            SharedDesign(operator, place)
            for operator, place, _ in layout.shared
            if isinstance(operator, BlockOperator)
        ]
        if layout.sparse and layout.short.nnz:
            grams.append(ShortRows(layout.short, layout.entries, layout.is_changing))
        grams += [Panels(layout.narrow, rows, layout.entries, layout.is_changing) for rows in layout.panels]
        self._full = FullColumns(layout, self._nodes) if layout.sparse and layout.full.nnz else None
        return grams

    def _bind_cells(self) -> tuple[Ints, Ints]:
        """The distinct cells of the upper triangle, by columns. Each source learns where its own stand."""
        layout = self._layout
        nodes = self._nodes
        everything = np.arange(nodes.size)
        if not (layout.sparse or self._grams):  # only the diagonal
            self._cell_count = nodes.size
            self._diagonal = nodes
            return everything, everything
        diagonal = everything, everything
        kept = everything[:0], everything[:0]
        if layout.sparse:
            kept_nodes = layout.size + np.cumsum(layout.kept_rows) - 1
            kept = layout.kept.indices, kept_nodes.repeat(np.diff(layout.kept.indptr))

        def key(rows: Ints, columns: Ints) -> Ints:
            rows, columns = upper_cells(rows, columns, nodes)
            return columns * nodes.size + rows

        def find(rows: Ints, columns: Ints) -> Ints:
            wanted, places = distinct(key(rows, columns))  # a search is far quicker for keys in order
            return np.searchsorted(keys, wanted)[places]

        sources = [diagonal, kept, *(gram.cells for gram in self._grams)]
        keys = np.sort(np.concatenate([key(*cells) for cells in sources]))
        keys = keys[np.diff(keys, prepend=-1) > 0]
        self._cell_count = keys.size
        self._diagonal = find(*diagonal)
        self._kept_slots = find(*kept)
        for gram in self._grams:
            gram.bind(find, keys.size)
            del gram.cells
        columns, rows = np.divmod(keys, max(nodes.size, 1))
        return rows, columns

    def _plan_border(self, rows: Ints, columns: Ints) -> None:
        """Where the remaining cells, and the dense designs, stand in the coupling and in the border."""
        layout = self._layout
        side = self._side
        split = self._split
        is_coupling = rows < split
        self._coupling = np.zeros((split, side))
        self._coupling_cells = self._core_cells + np.flatnonzero(is_coupling)
        self._coupling_slots = rows[is_coupling] * side + columns[is_coupling]
        self._border_cells = self._core_cells + np.flatnonzero(~is_coupling)
        self._border_slots = (rows[~is_coupling] - split) * side + columns[~is_coupling]
        self._tall = [DenseRows(part, self._nodes - split) for part in layout.tall]
        self._wide = [DenseRows(part, self._nodes - split) for part in layout.wide]
        for design in self._wide:
            first = self._nodes[layout.size + np.searchsorted(self.kept, design.place.start)] - split
            design.rows = slice(first, first + len(design.matrix))
            design.couple(self._coupling)

    @property
    def cost(self) -> float:
        """About its time, in solves."""
        layout = self._layout
        price = NUMERICS.algebra.sparse_price
        factor_work = self._border_work + price * (self._cell_count + layout.entries.size)
        solve_work = price / 16 * (self._side**2 + 2 * sum(array.size for array in self._arrays))
        solve_work += price * (layout.entries.size + 4 * layout.count + NUMERICS.algebra.dense_entries / 2)
        if self._core:
            factor_work += self._core.factor_work
            solve_work += self._core.solve_work
        return factor_work / solve_work

    def factor(
        self,
        weights: Floats,
        diagonal: Floats,
        corners: Sequence[tuple[Ints, Floats]],
        share: float,
        precision: type,
    ) -> None:
        """For the weights of all the rows, D, and dense matrices to add on some of the border's columns.

        The diagonal of the normal equations is raised by that share of itself.
        """
        layout = self._layout
        split = self._split
        self._border: QuasiDefinite | None = None  # or two factors would be held at once
        layout.refresh()
        values = self._cell_values(weights, diagonal, share)
        is_positive = np.concatenate([np.ones(layout.size, bool), weights[self.kept] < 0])[self._order]
        if self._core:
            self._core.factor(values[: self._core_cells], is_positive[:split], precision)
        if not self._side:
            return
        border = self._assembled_border(values, weights, precision)
        for columns, corner in corners:
            places = self._nodes[columns] - split
            border[places[:, None], places] += corner
        on_diagonal = border.reshape(-1)[:: self._side + 1]
        on_diagonal *= 1 + share
        on_diagonal[on_diagonal == 0] = 1.0
        if self._core:
            schur, self._through_core = self._core.eliminate(self._coupling, precision)
            border -= schur
        self._border = QuasiDefinite(border.astype(precision, copy=False), is_positive[split:])

    def kept_squares(self, weights: Floats) -> Floats:
        """The diagonal that the kept rows would add to the normal equations."""
        layout = self._layout
        squares = np.zeros(layout.size)
        if layout.sparse:
            by_entry = np.abs(weights).repeat(np.diff(layout.kept.indptr))
            squares += scatter(
                layout.kept.indices, by_entry * layout.entries[layout.kept.data] ** 2, layout.size
            )
        for operator, place, _ in layout.wide:
            sizes = np.abs(weights[place])
            squares += sizes.sum() * operator.column_sizes(sizes) ** 2
        return squares

    def _cell_values(self, weights: Floats, diagonal: Floats, share: float) -> Floats:
        layout = self._layout
        values = np.zeros(self._cell_count)
        for gram in self._grams:
            values += gram.values(weights, layout.entries)
        if layout.sparse:
            values[self._kept_slots] = layout.entries[layout.kept.data]
        diagonal = diagonal + values[self._diagonal[: layout.size]]
        for operator, place, _ in layout.picks:
            assert operator.picks
            diagonal += operator.adjoint(weights[place] * operator.picks.factors)
        diagonal *= 1 + share
        diagonal[(diagonal == 0) & ~layout.border_columns] = 1.0  # a column that no row holds
        values[self._diagonal] = np.concatenate([diagonal, -1 / weights[self.kept]])
        return values

    def _assembled_border(self, values: Floats, weights: Floats, precision: type) -> Floats:
        """Its upper triangle. It also brings the coupling up to date."""
        border = np.zeros((self._side, self._side))
        coupling = self._coupling
        border.ravel()[self._border_slots] = values[self._border_cells]
        if self._full:
            coupling[:, self._full.places] = 0.0
        coupling.ravel()[self._coupling_slots] = values[self._coupling_cells]
        if self._full:
            self._full.add_to(border, coupling, weights, precision)
        for design in self._tall:
            border[design.square] += weighted_gram(
                design.matrix, weights[design.place].astype(precision, copy=False)
            )
        for design in self._wide:
            border[design.places, design.rows] = design.matrix[:, design.in_border].T
            if design.changes:
                design.couple(coupling)
        return border

    def solve(self, on_columns: Floats, on_rows: Floats) -> tuple[Floats, Floats]:
        """The solution on the columns and on the kept rows, for that right side."""
        solution = np.concatenate([on_columns, on_rows])
        split = self._split
        is_mixed = split and self._side
        if is_mixed:
            solution = solution[self._order]
        if self._core:
            solution[:split] = self._core.solve(solution[:split])
        if self._border:
            if split:
                solution[split:] -= solution[:split] @ self._coupling
            solution[split:] = self._border.solve(solution[split:])
        if is_mixed:
            solution[:split] -= self._through_core(solution[split:])
            solution = solution[self._nodes]
        return solution[: on_columns.size], solution[on_columns.size :]
