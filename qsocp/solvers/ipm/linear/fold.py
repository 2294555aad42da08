"""The K copies of a composite loss as one, so that its design stands in the border once."""

import numpy as np

from qsocp.model.checks import Floats


class Fold:
    """Copies k with weights R_k act as one with weight sum(R), through their weighted mean.

    Attributes:
        columns: What the folded rows gain in the border's columns.
        within: What the spread of the copies about their mean adds to the border's corner.
    """

    def __init__(self, shifts: Floats, weights: Floats):
        self._shifts, self._by_copy = shifts, weights.reshape(len(shifts), -1)
        self.weights = self._by_copy.sum(axis=0)
        self._shares = self._by_copy / self.weights
        self.columns = -self._shares.T @ shifts
        links = self._shares @ self._by_copy.T  # as a graph Laplacian, so that nothing cancels
        np.fill_diagonal(links, 0)
        self.within = shifts.T @ (np.diag(links.sum(axis=1)) - links) @ shifts

    def folded(self, e: Floats) -> tuple[Floats, Floats]:
        """The mean of e, and what its spread adds to the right side of the border's columns."""
        by_copy = e.reshape(self._shares.shape)
        mean = (self._shares * by_copy).sum(axis=0)
        self._deviations = by_copy - mean
        return mean, (self._by_copy * self._deviations).sum(axis=1) @ self._shifts

    def unfolded(self, dx: Floats, total: Floats) -> Floats:
        """Each copy's du, from their sum and from dx in the border's columns."""
        spread = self._deviations - (self._shifts @ dx)[:, None] - self.columns @ dx
        return (self._shares * total + self._by_copy * spread).ravel()
