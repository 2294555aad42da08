"""Where a sparse matrix has entries, and what that says of its factor: a bandwidth, or the fill."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from qsocp.model.checks import Ints, Matrix
from qsocp.numerics import NUMERICS


class Pattern:
    """Where B has entries. The nodes of its graph are B's columns, and then its rows."""

    def __init__(self, rows: Ints, columns: Ints, shape: tuple[int, int]):
        self.rows, self.columns, self.shape, self.size = rows, columns, shape, sum(shape)

    @classmethod
    def of(cls, matrix: Matrix) -> "Pattern":
        """The pattern of a CSR matrix, in the order of its data."""
        return cls(
            np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)), matrix.indices, matrix.shape
        )

    @cached_property
    def is_disjoint(self) -> bool:
        """Whether no column is in two rows."""
        return bool(np.bincount(self.columns).max(initial=0) <= 1)

    @cached_property
    def graph(self) -> Matrix:
        ends = np.array([self.columns, self.shape[1] + self.rows])
        return sp.csr_array(
            (np.ones(ends.size, bool), (ends.ravel(), ends[::-1].ravel())), shape=(self.size,) * 2
        )

    @cached_property
    def places(self) -> Ints:
        """Each node's place in an order of small bandwidth.

        Reverse Cuthill-McKee may start in the middle of a chain, and it skews chains that run side by side.
        So a search starts again from the far end, and then each node moves toward its neighbours' mean.
        """
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        places = inverse_order(reverse_cuthill_mckee(self.graph, symmetric_mode=True))
        rules = NUMERICS.algebra
        if not rules.narrow_band / 4 < self._width_in(places) <= rules.narrow_band * rules.wider_band / 2:
            return places
        spots, counts = (
            inverse_order(self._from_far_ends(places)).astype(float),
            np.diff(self.graph.indptr) + 1,
        )
        for _ in range(rules.smoothing_sweeps):
            spots = (spots + self.graph @ spots) / counts
        return min(places, inverse_order(np.argsort(spots)), key=self._width_in)

    def _from_far_ends(self, places: Ints) -> Ints:
        """The nodes by connected part, each part breadth first from the node that came first in `places`."""
        from scipy.sparse.csgraph import breadth_first_order, connected_components

        _, parts = connected_components(self.graph, directed=False)
        order, graph = inverse_order(places), self.graph
        ends = order[np.unique(parts[order], return_index=True)[1]]
        arrays = (
            np.ones(graph.nnz + ends.size),
            np.append(graph.indices, ends),
            np.append(graph.indptr, graph.nnz + ends.size),
        )
        rooted = sp.csr_array(arrays, shape=(self.size + 1,) * 2)
        found = breadth_first_order(rooted, self.size, return_predecessors=False)[1:]
        return found[np.argsort(parts[found], kind="stable")]

    @cached_property
    def bandwidth(self) -> int:
        return self._width_in(self.places)

    def _width_in(self, places: Ints) -> int:
        return int(np.abs(places[self.columns] - places[self.shape[1] + self.rows]).max(initial=0))

    def elimination_work(self, most: float) -> tuple[float, float]:
        """About the multiplications and the entries of a sparse factor; inf once the first exceed `most`.

        Nodes of low degree, no two of them neighbours, are eliminated together, until the rest is dense.
        """
        graph, work, entries, rng = self.graph, 0.0, 0.0, np.random.default_rng(0)
        while (size := graph.shape[0]) > NUMERICS.algebra.dense_columns and graph.nnz < size**2 / 10:
            graph = sp.csr_array(graph + sp.eye_array(size, dtype=bool))
            degrees = np.diff(graph.indptr).astype(float)
            if work + np.mean(degrees) ** 2 * size > most:
                return np.inf, np.inf
            if work + size**3 / 30 < most / 10:  # even a tenth of a dense rest would be cheap
                return work + size**3 / 30, entries + graph.nnz
            priority = degrees + rng.random(size)
            is_least = priority == np.minimum.reduceat(priority[graph.indices], graph.indptr[:-1])
            gone = is_least & (degrees <= 2 * np.median(degrees))
            work, entries = work + float(np.sum(degrees[gone] ** 2)), entries + float(degrees[gone].sum())
            left = graph[~gone]
            graph = left[:, ~gone] + left[:, gone] @ left[:, gone].T
        return work + size**3 / 3, entries + size**2 / 2


def inverse_order(order: Ints) -> Ints:
    places = np.empty(order.size, np.intp)
    places[order] = np.arange(order.size)
    return places
