"""LDL' of a matrix that fills in: levels, each of them diagonal, and a dense factor of what they leave."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from qsocp.linalg.cores import Core
from qsocp.linalg.dense import QuasiDefinite
from qsocp.linalg.grams import pairs_within
from qsocp.linalg.matrices import consecutive_slices, weighted_gram
from qsocp.linalg.ordering import Levels, inverse_order, upper_cells
from qsocp.model.checks import Bools, Floats, Ints, Matrix
from qsocp.numerics import NUMERICS


class _Level(NamedTuple):
    """Its entries; pairs of them, with the head's cells for their products; and its part of L'."""

    span: slice
    left: Ints
    right: Ints
    cells: Ints
    matrix: Matrix
    transposed: Matrix


class DenseTail(Core):
    """The head is the levels' rows of the upper triangle, with their fill, and each begins with its pivot.

    A row takes link_i link_j / pivot from cell (i, j). Those products are listed, except that a row with
    many links into the tail is multiplied there as an array.
    """

    def __init__(self, rows: Ints, columns: Ints, levels: Levels):
        self._order = np.concatenate([*levels.sets, *levels.tail])
        self._places = inverse_order(self._order)
        size = self._order.size
        spans = consecutive_slices(nodes.size for nodes in [*levels.sets, *levels.tail])
        self._levels = spans[: len(levels.sets)]
        self._blocks = spans[len(levels.sets) :]
        self._head = head = sum(nodes.size for nodes in levels.sets)
        sides = np.array([nodes.size for nodes in levels.tail], np.intp)
        self._block_starts = np.concatenate([[0], np.cumsum(sides**2)])
        # Cell (i, j) of the tail stands at row_starts[i] + within[j], with its blocks end to end.
        self._sides = np.concatenate([np.zeros(head, np.intp), sides.repeat(sides)])
        self._within = np.concatenate([np.zeros(head, np.intp), *(np.arange(side) for side in sides)])
        self._row_starts = self._within * self._sides
        self._row_starts[head:] += self._block_starts[:-1].repeat(sides)
        # The head's entries, by rows.
        self._keys = np.sort(self._places[levels.rows] * size + self._places[levels.columns])
        self._rows, self._columns = np.divmod(self._keys, size)
        self._starts = np.searchsorted(self._rows, np.arange(head + 1))
        first, second = upper_cells(rows, columns, self._places)
        self._in_head = first < head
        self._head_slots = np.searchsorted(self._keys, (first * size + second)[self._in_head])
        self._tail_slots = (self._row_starts[first] + self._within[second])[~self._in_head]
        self._entries = np.zeros(self._keys.size)
        self._plans = [self._plan_level(level) for level in self._levels]
        self._plan_tail()
        self.factor_work = levels.work
        self.dense_work = float(np.sum(sides**3.0)) / 3
        self.solve_work = NUMERICS.algebra.sparse_price * (self._keys.size + self._block_starts[-1] / 16)

    def _plan_level(self, level: slice) -> _Level:
        starts = self._starts[level.start : level.stop + 1]
        entries = slice(starts[0], starts[-1])
        rows = self._rows[entries]
        columns = self._columns[entries]
        left, right, _ = pairs_within(starts - starts[0], (columns != rows) & (columns < self._head))
        cells = np.searchsorted(self._keys, columns[left] * self._order.size + columns[right])
        shape = level.stop - level.start, self._order.size
        matrix = sp.csr_array((np.zeros(rows.size), columns, starts - starts[0]), shape=shape)
        return _Level(entries, left, right, cells, matrix, matrix.T)

    def _plan_tail(self) -> None:
        """An array of the long rows for each block, and the products of the short ones."""
        to_tail = np.flatnonzero(self._columns >= self._head)
        rows = self._rows[to_tail]
        columns = self._columns[to_tail]
        lengths = np.bincount(rows, minlength=self._head)
        is_long = NUMERICS.algebra.sparse_price / 2 * lengths[rows] ** 2.0 > self._sides[columns] ** 2
        self._arrays = []
        for block in self._blocks:
            taken = is_long & (block.start <= columns) & (columns < block.stop)
            long, row = np.unique(rows[taken], return_inverse=True)
            array = np.zeros((long.size, block.stop - block.start))
            self._arrays.append(
                (long, array, row * array.shape[1] + self._within[columns[taken]], to_tail[taken])
            )
        self._short = to_tail[~is_long]
        rows = rows[~is_long]
        columns = columns[~is_long]
        left, right, firsts = pairs_within(np.searchsorted(rows, np.arange(self._head + 1)))
        index = np.int32 if max(self._block_starts[-1], left.size) < 2**31 else np.int64
        self._partners = self._short[right]
        slots = self._row_starts.astype(index)[columns][left]
        slots += self._within.astype(index)[columns][right]
        del left, right
        shape = self._block_starts[-1], rows.size
        self._products = sp.csc_array((np.zeros(slots.size), slots, firsts.astype(index)), shape=shape)

    def factor(self, values: Floats, is_positive: Bools, precision: type) -> None:
        entries = self._entries
        self._tails: list[QuasiDefinite] = []
        entries[:] = 0.0
        entries[self._head_slots] = values[self._in_head]
        scaled = np.empty(entries.size)
        for span, left, right, cells, matrix, transposed in self._plans:
            scaled[span] = entries[span] / entries[self._starts[self._rows[span]]]
            np.subtract.at(entries, cells, scaled[span][left] * entries[span][right])
            matrix.data = transposed.data = scaled[span]
        self._pivots = entries[self._starts[:-1]]
        scaled[self._starts[:-1]] = 0.0
        np.take(entries, self._partners, out=self._products.data, mode="clip")
        tail = self._products @ -scaled[self._short]
        tail[self._tail_slots] += values[~self._in_head]
        is_positive = is_positive[self._order]
        for block, start, (long, array, slots, sources) in zip(
            self._blocks, self._block_starts, self._arrays, strict=False
        ):
            matrix = tail[start : start + array.shape[1] ** 2].reshape(-1, array.shape[1])
            if long.size:
                array.ravel()[slots] = entries[sources]
                matrix -= weighted_gram(array, (1 / self._pivots[long]).astype(precision))
            self._tails.append(QuasiDefinite(matrix.astype(precision, copy=False), is_positive[block]))

    def solve(self, right: Floats) -> Floats:
        x = right[self._order]
        for level, plan in zip(self._levels, self._plans, strict=True):
            x -= plan.transposed @ x[level]
        x[: self._head] /= self._pivots
        for block, factor in zip(self._blocks, self._tails, strict=True):
            x[block] = factor.solve(x[block])
        for level, plan in zip(self._levels[::-1], self._plans[::-1], strict=True):
            x[level] -= plan.matrix @ x
        return x[self._places]
