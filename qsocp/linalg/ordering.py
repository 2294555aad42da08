"""Orders in which to eliminate the nodes of a symmetric graph, and what they would cost."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components, reverse_cuthill_mckee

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
        entries: Of the factor, in the levels' rows.
        products: The multiplications that eliminate the levels.
    """

    sets: list[Ints]
    tail: list[Ints]
    entries: float
    products: float


def peel(graph: Matrix, reserve: Callable[[float], None]) -> Levels:
    """Eliminate nodes of low degree, a level at a time, while that is cheaper than leaving them dense."""
    price, rng = NUMERICS.algebra.sparse_price, np.random.default_rng(0)
    nodes, sets = np.arange(graph.shape[0]), []
    entries = products = 0.0
    while nodes.size:
        degrees = np.diff(graph.indptr).astype(float)
        is_cheap = degrees <= min(2 * np.median(degrees), 2 * nodes.size / np.sqrt(price))
        level = _independent(graph, np.where(is_cheap, degrees + rng.random(nodes.size), np.inf))
        if level.sum() * nodes.size**2 < price * (graph.nnz + 4 * NUMERICS.algebra.dense_entries):
            break
        level_products = float(degrees[level] @ degrees[level])
        reserve(16.0 * min(level_products, nodes.size**2))
        entries += float(degrees[level].sum())
        products += level_products
        sets.append(nodes[level])
        nodes, remaining = nodes[~level], graph[~level]
        links = remaining[:, level]
        graph = remaining[:, ~level] + links @ links.T
    _, parts = connected_components(graph, directed=False)
    parts[np.bincount(parts)[parts] < NUMERICS.algebra.always_dense / 2] = -1  # too small to stand alone
    return Levels(sets, [nodes[parts == part] for part in np.unique(parts)], entries, products)


def _independent(graph: Matrix, priorities: np.ndarray) -> Bools:
    """Nodes of finite priority, no two of them neighbours, the lowest first (Luby, 1986)."""
    chosen = np.zeros(priorities.size, bool)
    for _ in range(3):
        lowest = np.minimum.reduceat(priorities[graph.indices], graph.indptr[:-1])
        chosen |= (priorities == lowest) & (priorities < np.inf)
        priorities = np.where(graph @ chosen, np.inf, priorities)
    return chosen
