"""Factors of a sparse quasi-definite matrix whose pattern is fixed.

| pattern | factor |
| --- | --- |
| stars: a diagonal, or groups that share no column | `Stars`, in closed form |
| a narrow band: trends, splines, many small blocks | `Band`, which pivots |
| one that fills in: crossed effects, scattered entries | `DenseTail` |
| any other | `SparseLDL` |
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import lapack

from qsocp.linalg.dense import QuasiDefinite, Solve
from qsocp.linalg.matrices import EPSILON, sparse_gram, weighted_gram
from qsocp.linalg.ordering import (
    Levels,
    band_order,
    cuthill_mckee,
    envelope,
    inverse_order,
    peel,
    symmetric_graph,
)
from qsocp.model.checks import Bools, Floats, Ints
from qsocp.model.linear import scale_rows
from qsocp.numerics import NUMERICS


class Core(ABC):
    """It is made from the cells of an upper triangle, by columns, with every diagonal cell among them.

    Attributes:
        factor_work: And `solve_work`: about their time, in multiplications of a dense product.
    """

    factor_work = solve_work = 0.0

    @abstractmethod
    def factor(self, values: Floats, is_positive: Bools) -> None:
        """For the cells' values, and the sign that each pivot has."""

    @abstractmethod
    def solve(self, right: Floats) -> Floats: ...

    def eliminate(self, coupling: Floats, precision: type) -> tuple[Floats, Solve]:
        """C' K^-1 C, and the map from x to K^-1 C x."""
        solved = np.array([self.solve(column) for column in np.ascontiguousarray(coupling.T)])
        return solved @ coupling, solved.T.__matmul__


def core_for(rows: Ints, columns: Ints, size: int, reserve: Callable[[float], None]) -> Core:
    """The factor that suits those cells. `reserve` is told its bytes before they are allocated."""
    is_edge = rows != columns
    degrees = np.bincount(np.concatenate([rows[is_edge], columns[is_edge]]), minlength=size)
    if np.all(np.minimum(degrees[rows[is_edge]], degrees[columns[is_edge]]) == 1):
        return Stars(rows, columns, degrees)
    reach = np.arange(size, dtype=float) - rows[np.searchsorted(columns, np.arange(size))]
    if reach.mean() > np.sqrt(size):  # the order as it stands says little
        graph = symmetric_graph(rows[is_edge], columns[is_edge], size)
        reach = envelope(graph, cuthill_mckee(graph)).astype(float)
    entries = min(reach.sum(), (2 * rows.size + reach.max() ** 2) * np.log2(size))  # the latter as for a mesh
    price = NUMERICS.algebra.sparse_price
    scalar_price = price / 8  # QDLDL's, for the square of a column's length
    if reach.mean() > max(size / 8, np.sqrt(size)):  # it may fill in
        levels = peel(graph, reserve)
        sides = np.array([block.size for block in levels.tail], float)
        tail, cubes = sides.sum(), np.sum(sides**3) / 3
        overhead = levels.entries + NUMERICS.algebra.dense_entries * len(levels.sets)
        work = cubes + price * (levels.products + tail**2 / 2 + overhead * 2)
        if work < scalar_price * (levels.products + cubes):
            reserve(24.0 * (tail**2 + 2 * levels.entries))
            return DenseTail(rows, columns, levels, work)
        entries = levels.entries + sides @ sides / 2
    reserve(32.0 * entries)
    return SparseLDL(rows, columns, size, scalar_price * entries**2 / size)


def band_for(rows: Ints, columns: Ints, size: int, reserve: Callable[[float], None]) -> Core | None:
    """None unless the cells lie in a narrow band, once reordered."""
    graph = symmetric_graph(rows, columns, size)
    places = band_order(graph)
    width = envelope(graph, places).max()
    if not 0 < width <= NUMERICS.algebra.narrow_band:
        return None
    reserve(48.0 * size * (width + 1))
    return Band(rows, columns, places)


class Stars(Core):
    """Each edge joins a leaf to a centre. The leaves are eliminated, and then the centres stand alone."""

    def __init__(self, rows: Ints, columns: Ints, degrees: Ints):
        self._diagonal, edges = np.flatnonzero(rows == columns), np.flatnonzero(rows != columns)
        is_first = degrees[rows[edges]] == 1
        self._centres, star = np.unique(np.where(is_first, columns[edges], rows[edges]), return_inverse=True)
        order = np.argsort(star, kind="stable")
        self._edges, self._star = edges[order], star[order]
        self._leaves = np.where(is_first, rows[edges], columns[edges])[order]
        self._starts = np.searchsorted(self._star, np.arange(self._centres.size + 1))
        self._scaled: Any = None
        self.factor_work = self.solve_work = NUMERICS.algebra.sparse_price * rows.size

    def factor(self, values: Floats, is_positive: Bools) -> None:
        diagonal, links = values[self._diagonal], values[self._edges]
        self._shares = links / diagonal[self._leaves]
        pivots = diagonal[self._centres] - self._sums(links * self._shares)
        signs = np.where(is_positive[self._centres], 1.0, -1.0)  # which rounding may not change
        self._pivots = signs * np.maximum(signs * pivots, EPSILON * np.abs(diagonal[self._centres]))
        self._inverse = 1 / diagonal
        self._inverse[self._centres] = 0.0

    def solve(self, right: Floats) -> Floats:
        solution = self._inverse * right
        if self._centres.size:
            centres = (right[self._centres] - self._sums(self._shares * right[self._leaves])) / self._pivots
            solution[self._leaves] -= self._shares * centres[self._star]
            solution[self._centres] = centres
        return solution

    def eliminate(self, coupling: Floats, precision: type) -> tuple[Floats, Solve]:
        gram = weighted_gram(coupling, self._inverse.astype(precision))
        if self._centres.size:
            if self._scaled is None:
                shape = (self._centres.size, len(coupling))
                self._scaled = sp.csr_array((self._shares, self._leaves, self._starts), shape=shape)
            self._scaled.data = self._shares
            reduced = coupling[self._centres] - self._scaled @ coupling
            gram += weighted_gram(reduced, (1 / self._pivots).astype(precision))
        return gram, lambda x: self.solve(coupling @ x)

    def _sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self._starts[:-1]) if values.size else values


class Band(Core):
    """LU with partial pivoting, which keeps its digits on high differences over long chains."""

    def __init__(self, rows: Ints, columns: Ints, places: Ints):
        self._places, self._order = places, inverse_order(places)
        rows, columns = places[rows], places[columns]
        self._width = int(np.abs(rows - columns).max())
        self._height = 3 * self._width + 1  # LAPACK keeps entry (i, j) at [2 width + i - j, j]
        self._slots = [
            2 * self._width + i - j + self._height * j for i, j in ((rows, columns), (columns, rows))
        ]
        self.solve_work = 5 * NUMERICS.algebra.sparse_price * places.size
        self.factor_work = 3 * self.solve_work

    def factor(self, values: Floats, is_positive: Bools) -> None:
        band = np.zeros((self._places.size, self._height))
        for slots in self._slots:
            band.ravel()[slots] = values
        self._lu, self._swaps, failed = lapack.dgbtrf(band.T, self._width, self._width, overwrite_ab=True)
        if failed:
            raise np.linalg.LinAlgError("the matrix is singular")

    def solve(self, right: Floats) -> Floats:
        solution, _ = lapack.dgbtrs(self._lu, self._width, self._width, right[self._order], self._swaps)
        return solution[self._places]


class SparseLDL(Core):
    """QDLDL, ordered once by minimum degree. It never pivots."""

    def __init__(self, rows: Ints, columns: Ints, size: int, work: float):
        starts = np.searchsorted(columns, np.arange(size + 1))
        self._upper = sp.csc_matrix((np.ones(rows.size), rows, starts), shape=(size, size))
        self._solver: Any = None  # it has no types
        self.factor_work = work

    def factor(self, values: Floats, is_positive: Bools) -> None:
        self._upper.data = values
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._upper, upper=True)
                lengths = 2.0 + np.diff(self._solver.factors()[0].indptr)
                self.factor_work = NUMERICS.algebra.sparse_price / 8 * float(lengths @ (lengths + 8))
                self.solve_work = NUMERICS.algebra.sparse_price / 2 * float(lengths.sum())
            else:
                self._solver.update(self._upper, upper=True)  # silent about a zero pivot: refinement shows it
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError(str(error)) from error

    def solve(self, right: Floats) -> Floats:
        return np.asarray(self._solver.solve(right))


class DenseTail(Core):
    """LDL' by levels, each of them diagonal, and a dense factor of what they leave."""

    def __init__(self, rows: Ints, columns: Ints, levels: Levels, work: float):
        self._order = np.concatenate([*levels.sets, *levels.tail])
        self._places = inverse_order(self._order)
        self._starts = [0, *accumulate(nodes.size for nodes in levels.sets)]
        edges = [0, *accumulate(nodes.size for nodes in levels.tail)]
        self._blocks = [slice(*ends) for ends in pairwise(edges)]
        head, side = self._starts[-1], edges[-1]
        first, second = np.sort([self._places[rows], self._places[columns]], axis=0)
        in_head = first < head
        numbers = np.flatnonzero(in_head) + 1.0
        self._head = sp.csr_array((numbers, (first[in_head], second[in_head])), shape=(head, head + side))
        self._head_cells, self._tail_cells = self._head.data.astype(np.intp) - 1, np.flatnonzero(~in_head)
        first, second = first[~in_head] - head, second[~in_head] - head
        self._tail_slots = first * side + second, second * side + first
        self.factor_work = work
        self.solve_work = NUMERICS.algebra.sparse_price * (levels.entries + side**2 / 16)

    def factor(self, values: Floats, is_positive: Bools) -> None:
        self._head.data = values[self._head_cells]
        head, self._levels = self._head, []
        for count in np.diff(self._starts):
            level = head[:count]
            inverse, links = 1 / level.diagonal(), level[:, count:]
            head = head[count:][:, count:]
            if head.shape[0]:
                head = head - links[:, : head.shape[0]].T.tocsr() @ scale_rows(links, inverse)
            self._levels.append((inverse, links, links.T))
        side = self._order.size - self._starts[-1]
        if self._levels:
            to_tail = sp.vstack([links[:, links.shape[1] - side :] for _, links, _ in self._levels], "csr")
            tail = sparse_gram(to_tail, -np.concatenate([inverse for inverse, _, _ in self._levels]))
        else:
            tail = np.zeros((side, side))
        cells, (upper, lower) = values[self._tail_cells], self._tail_slots
        tail.ravel()[upper] += cells
        tail.ravel()[lower] += cells * (upper != lower)
        is_positive = is_positive[self._order[self._starts[-1] :]]
        self._tails = [QuasiDefinite(tail[block, block], is_positive[block]) for block in self._blocks]

    def solve(self, right: Floats) -> Floats:
        x = right[self._order]
        steps = list(zip(self._starts, self._starts[1:], self._levels, strict=False))
        for start, stop, (inverse, _, transposed) in steps:
            x[start:stop] *= inverse
            x[stop:] -= transposed @ x[start:stop]
        on_tail = x[self._starts[-1] :]
        for block, factor in zip(self._blocks, self._tails, strict=True):
            on_tail[block] = factor.solve(on_tail[block])
        for start, stop, (inverse, links, _) in reversed(steps):
            x[start:stop] -= inverse * (links @ x[stop:])
        return x[self._places]
