"""A'WA for sparse rows whose pattern is fixed: which cells it fills, and then their values for any W."""

from collections.abc import Callable
from itertools import pairwise
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from qsocp.linalg.blocks import BlockOperator
from qsocp.linalg.matrices import weighted_gram
from qsocp.model.checks import Bools, Floats, Ints, Matrix
from qsocp.model.linear import CHUNK, scatter
from qsocp.numerics import NUMERICS

Find = Callable[[Ints, Ints], Ints]  # from the rows and columns of cells to their places


class Gram(Protocol):
    """Some rows' part of A'WA.

    Attributes:
        cells: The rows and the columns that it fills, in one triangle.
    """

    cells: tuple[Ints, Ints]

    def bind(self, find: Find, count: int) -> None:
        """Learn where its cells stand among the `count` values of the assembled matrix."""

    def values(self, weights: Floats, entries: Floats) -> Floats:
        """Its share of those, for the weights of all the rows and the values of all the sparse entries."""


def pairs_within(starts: Ints, is_paired: Bools | bool = True) -> tuple[Ints, Ints, Ints]:
    """Each of those entries with itself and with the later ones of its run; and where its pairs begin."""
    entries = np.arange(starts[-1])
    partners = (np.repeat(starts[1:], np.diff(starts)) - entries) * is_paired
    firsts = np.concatenate([[0], np.cumsum(partners)])
    left = np.repeat(entries, partners)
    right = np.arange(left.size) - np.repeat(firsts[:-1] - entries, partners)
    return left, right, firsts


class ShortRows(Gram):
    """Every two entries of a row are listed.

    Args:
        pattern: CSR, over all the rows, with each entry's number as its data.
    """

    def __init__(self, pattern: Matrix, entries: Floats, is_changing: Bools):
        self._pattern = pattern
        self._rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
        self._changes = bool(is_changing[pattern.data].any())
        self._entries = entries[pattern.data]
        links = sp.csr_array(
            (np.ones(pattern.nnz, bool), pattern.indices, pattern.indptr), shape=pattern.shape
        )
        filled = sp.triu(links.T.tocsr() @ links, format="coo")
        self.cells = filled.row, filled.col

    def bind(self, find: Find, count: int) -> None:
        """A few rows at a time, so that the pairs take no more room than they must."""
        starts = self._pattern.indptr
        columns = self._pattern.indices
        firsts = np.concatenate([[0], np.cumsum(starts[1:][self._rows] - np.arange(columns.size))])
        index = np.int32 if max(firsts[-1], count) < 2**31 else np.int64
        slots = np.empty(firsts[-1], index)
        products = np.empty(firsts[-1])
        self._partners = np.empty(firsts[-1] * self._changes, index)
        edges = np.searchsorted(firsts[starts], np.arange(0, firsts[-1], CHUNK))
        for top, bottom in pairwise(np.unique([*edges, starts.size - 1])):
            left, right, _ = pairs_within(starts[top : bottom + 1] - starts[top])
            right += starts[top]
            pairs = slice(firsts[starts[top]], firsts[starts[bottom]])
            slots[pairs] = find(columns[starts[top] :][left], columns[right])
            products[pairs] = self._entries[right]
            if self._changes:
                self._partners[pairs] = right
        self._products = sp.csc_array((products, slots, firsts.astype(index)), shape=(count, columns.size))

    def values(self, weights: Floats, entries: Floats) -> Floats:
        if self._changes:
            self._entries = entries[self._pattern.data]
            for first in range(0, self._partners.size, CHUNK):
                pairs = slice(first, first + CHUNK)
                self._entries.take(self._partners[pairs], out=self._products.data[pairs], mode="clip")
        return self._products @ (weights[self._rows] * self._entries)


class Panels(Gram):
    """Sets of rows that have the same columns, as a batch of dense matrices.

    Args:
        rows: Panels by rows. A panel with fewer rows is filled up with -1.
    """

    def __init__(self, pattern: Matrix, rows: Ints, entries: Floats, is_changing: Bools):
        self._rows = rows
        self._is_present = rows >= 0
        starts = pattern.indptr[np.where(self._is_present, rows, rows[:, :1])]
        width = pattern.indptr[rows[0, 0] + 1] - starts[0, 0]
        numbers = pattern.data[starts[:, :, None] + np.arange(width)]
        self._numbers = numbers if is_changing[numbers].any() else None
        self._matrices = entries[numbers]
        columns = pattern.indices[starts[:, :1] + np.arange(width)]
        left, right = np.triu_indices(width)
        self._triangle = left * width + right
        self.cells = columns[:, left].ravel(), columns[:, right].ravel()

    def bind(self, find: Find, count: int) -> None:
        self._slots = find(*self.cells)
        self._count = count

    def values(self, weights: Floats, entries: Floats) -> Floats:
        matrices = self._matrices if self._numbers is None else entries[self._numbers]
        weighted = matrices * (weights[self._rows] * self._is_present)[:, :, None]
        grams = matrices.transpose(0, 2, 1) @ weighted
        return scatter(self._slots, grams.reshape(len(grams), -1).take(self._triangle, axis=1), self._count)


def panel_rows(pattern: Matrix) -> list[Ints]:
    """Batches for `Panels`: sets of one width and about one height, each worth a call of BLAS."""
    lengths = np.diff(pattern.indptr)
    least = NUMERICS.algebra.panel_products
    candidates = np.flatnonzero(lengths > 2)
    if np.sum(lengths[candidates].astype(float) ** 2) < least**2:
        return []
    codes = np.random.default_rng(0).integers(2**63, size=pattern.shape[1], dtype=np.uint64)
    sums = np.concatenate([codes[:1] * 0, np.cumsum(codes[pattern.indices])])  # they wrap around
    signatures = np.diff(sums[pattern.indptr])[candidates]
    order = np.argsort(signatures)
    _, firsts, heights = np.unique(signatures[order], return_index=True, return_counts=True)
    rows = candidates[order]
    widths = lengths[rows[firsts]].astype(np.int64)
    is_panel = (2 * heights >= widths) & (heights * widths**2 >= least)
    kinds = np.where(is_panel, 64 * widths + np.log2(heights).astype(int), -1)
    batches = []
    for kind in np.unique(kinds[is_panel]):
        first = firsts[kinds == kind, None]
        height = heights[kinds == kind, None]
        steps = np.arange(height.max())
        batches.append(np.where(steps < height, rows[first + np.minimum(steps, height - 1)], -1))
    return batches


class SharedDesign(Gram):
    """The K Gram matrices of one design, carried to the columns that its blocks of slopes read."""

    def __init__(self, operator: BlockOperator, place: slice):
        self._operator = operator
        self._place = place
        width = operator.design.shape[1]
        blocks = operator.blocks
        by_block = operator.inner[np.arange(width * blocks).reshape(width, blocks).T.ravel()]
        block, slope = np.divmod(np.repeat(np.arange(width * blocks), np.diff(by_block.indptr)), width)
        left, right, _ = pairs_within(by_block.indptr[::width])
        self.cells = by_block.indices[left], by_block.indices[right]
        self._sources = (block[left] * width + slope[left]) * width + slope[right]
        both_ways = 1 + ((left != right) & (self.cells[0] == self.cells[1]))
        self._factors = both_ways * by_block.data[left] * by_block.data[right]

    def bind(self, find: Find, count: int) -> None:
        self._slots = find(*self.cells)
        self._count = count

    def values(self, weights: Floats, entries: Floats) -> Floats:
        design = self._operator.design
        outer = self._operator.outer
        by_block = outer.adjoint(weights[self._place] * outer.factors).reshape(len(design), -1)
        if design.shape[1] < by_block.shape[1]:  # whichever loop is shorter
            grams = np.stack([by_block.T @ (design * column[:, None]) for column in design.T], axis=1)
        else:
            grams = np.array([weighted_gram(design, block) for block in by_block.T])
        return scatter(self._slots, grams.ravel()[self._sources] * self._factors, self._count)
