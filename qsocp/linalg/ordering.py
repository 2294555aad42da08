"""Orders in which to eliminate the nodes of a symmetric graph, and what they would cost."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components, reverse_cuthill_mckee

from qsocp.linalg.memory import Reserve
from qsocp.model.checks import Bools, Ints, Matrix
from qsocp.numerics import NUMERICS


def symmetric_graph(first: Ints, second: Ints, size: int) -> Matrix:
    """Those edges both ways, and each node as its own neighbour."""
    nodes = np.arange(size)
    ends = np.concatenate([first, second, nodes]), np.concatenate([second, first, nodes])
    return sp.csr_array((np.ones(ends[0].size, bool), ends), shape=(size, size))


def inverse_order(order: Ints) -> Ints:
    places = np.empty(order.size, np.intp)
    places[order] = np.arange(order.size)
    return places


def upper_cells(rows: Ints, columns: Ints, places: Ints) -> tuple[Ints, Ints]:
    """Those cells in the new order, each in the upper triangle."""
    first = places[rows]
    second = places[columns]
    return np.minimum(first, second), np.maximum(first, second)


def envelope(graph: Matrix, places: Ints) -> Ints:
    """How far back each node reaches in that order. No factor has entries beyond."""
    return places - np.minimum.reduceat(places[graph.indices], graph.indptr[:-1])


def cuthill_mckee(graph: Matrix) -> Ints:
    """Each node's place in the reverse Cuthill-McKee order."""
    return inverse_order(reverse_cuthill_mckee(graph, symmetric_mode=True))


def band_order(graph: Matrix) -> Ints:
    """Each node's place in an order of small bandwidth.

    Reverse Cuthill-McKee may start in the middle of a chain, and it skews chains that run side by side.
    So a search starts again from the far end, and then each node moves toward its neighbours' mean.
    """
    places = cuthill_mckee(graph)
    narrow = NUMERICS.algebra.narrow_band
    if not narrow / 4 < envelope(graph, places).max() <= 4 * narrow:
        return places
    spots = inverse_order(_from_far_ends(graph, places)).astype(float)
    for _ in range(narrow // 2):
        spots = graph @ spots / np.diff(graph.indptr)
    return min(places, inverse_order(np.argsort(spots)), key=lambda order: envelope(graph, order).max())


def _from_far_ends(graph: Matrix, places: Ints) -> Ints:
    """The nodes by connected part, each part breadth first from the node that came first in `places`."""
    _, parts = connected_components(graph, directed=False)
    order = inverse_order(places)
    ends = order[np.unique(parts[order], return_index=True)[1]]
    stored = graph.nnz + ends.size
    arrays = np.ones(stored), np.append(graph.indices, ends), np.append(graph.indptr, stored)
    rooted = sp.csr_array(arrays, shape=(places.size + 1,) * 2)
    found = breadth_first_order(rooted, places.size, return_predecessors=False)[1:]
    return found[np.argsort(parts[found], kind="stable")]


class Levels(NamedTuple):
    """Sets of nodes, no two of a set neighbours when its turn comes, and the tail that they leave.

    Attributes:
        tail: In independent blocks.
        rows: With `columns`, the entries of the factor in the sets' rows.
        products: The multiplications that eliminate the sets.
    """

    sets: list[Ints]
    tail: list[Ints]
    rows: Ints
    columns: Ints
    products: float

    def _sides(self, power: int) -> float:
        return sum(float(block.size) ** power for block in self.tail)

    @property
    def entries(self) -> float:
        return self.rows.size + self._sides(2) / 2

    @property
    def bytes(self) -> float:
        return 24 * self._sides(2) + 80.0 * self.rows.size + 16 * min(self.products, 50 * self._sides(2))

    @property
    def work(self) -> float:
        """Of a factor with a dense tail, in multiplications of a dense product."""
        price = NUMERICS.algebra.sparse_price
        overhead = NUMERICS.algebra.dense_entries / 4
        products = min(price / 2 * self.products, sum(nodes.size for nodes in self.sets) * self._sides(2))
        return (
            self._sides(3) / 3
            + products
            + price * (self.entries + 4 * self.rows.size + overhead * (1 + len(self.sets)))
        )

    @property
    def scalar_work(self) -> float:
        """Of a factor that takes one entry at a time, in an order that needs a quarter of the products."""
        return NUMERICS.algebra.sparse_price / 64 * (self.products + self._sides(3) / 3 + 32 * self.entries)


def peel(graph: Matrix, reserve: Reserve) -> Levels:
    """Eliminate nodes of low degree, a level at a time, while that is cheaper than leaving them dense."""
    rules = NUMERICS.algebra
    rng = np.random.default_rng(0)
    nodes = np.arange(graph.shape[0])
    sets = []
    products = 0.0
    rows = [nodes[:0]]
    columns = [nodes[:0]]
    while nodes.size:
        degrees = np.diff(graph.indptr).astype(float)
        is_cheap = degrees <= min(2 * np.median(degrees), 2 * nodes.size / np.sqrt(rules.sparse_price))
        level = _independent(graph, np.where(is_cheap, degrees + rng.random(nodes.size), np.inf))
        if level.sum() * nodes.size**2 < rules.sparse_price * (graph.nnz / 4 + rules.dense_entries / 2):
            break
        level_products = float(degrees[level] @ degrees[level])
        reserve(16.0 * min(level_products, nodes.size**2))
        products += level_products
        sets.append(nodes[level])
        links = graph[level]
        rows.append(sets[-1].repeat(np.diff(links.indptr)))
        columns.append(nodes[links.indices])
        links = links[:, ~level]
        nodes = nodes[~level]
        graph = graph[~level][:, ~level] + links.T.tocsr() @ links
    _, parts = connected_components(graph, connection="strong")
    parts[np.bincount(parts)[parts] < rules.always_dense / 2] = -1  # too small to stand alone
    tail = [nodes[parts == part] for part in np.unique(parts)]
    return Levels(sets, tail, np.concatenate(rows), np.concatenate(columns), products)


def _independent(graph: Matrix, priorities: np.ndarray) -> Bools:
    """Nodes of finite priority, no two of them neighbours, the lowest first (Luby, 1986)."""
    chosen = np.zeros(priorities.size, bool)
    for _ in range(3):
        lowest = np.minimum.reduceat(priorities[graph.indices], graph.indptr[:-1])
        chosen |= (priorities == lowest) & (priorities < np.inf)
        priorities = np.where(graph @ chosen, np.inf, priorities)
    return chosen
