"""The K copies of a composite loss as one, so that its design enters a factor once."""

import numpy as np
import scipy.sparse as sp

from qsocp.linalg.operators import MatrixOperator
from qsocp.model.checks import Floats
from qsocp.model.linear import dense


class Fold:
    """Copies k with weights W_k act as one with weight sum(W), through their weighted mean.

    Attributes:
        operator: The rows of that mean. Its columns for the `intercepts` change with the weights.
        spread: What the copies' spread about their mean adds to the Gram matrix of the intercepts.
    """

    def __init__(self, composite: MatrixOperator):
        self.intercepts = np.unique(composite.shifts.indices)
        self._shifts = composite.shifts[:, self.intercepts].toarray()
        self._unshifted = dense(composite.base(self.intercepts))
        slopes = np.setdiff1d(composite.columns, self.intercepts)
        parts = [composite.base(slopes), np.ones(self._unshifted.shape)]
        if composite.is_dense:
            matrix = np.hstack(parts)
            self._entries = matrix[:, slopes.size :]
        else:
            matrix = sp.hstack([sp.csc_array(part) for part in parts], format="csc")
            self._entries = matrix.data[matrix.indptr[slopes.size] :].reshape(-1, composite.rows).T
        self.operator = MatrixOperator(composite.size, matrix, np.concatenate([slopes, self.intercepts]))

    def weigh(self, weights: Floats) -> None:
        """Move the copies' weights, in place, into the first copy."""
        by_copy = weights.reshape(len(self._shifts), -1)
        self._weights = by_copy.copy()
        by_copy[0] = self._weights.sum(axis=0)
        by_copy[1:] = 0.0
        self._shares = self._weights / by_copy[0]
        self._mean_shifts = self._shares.T @ self._shifts
        self._entries[:] = self._unshifted - self._mean_shifts
        links = self._shares @ self._weights.T  # as a graph Laplacian, so that nothing cancels
        np.fill_diagonal(links, 0)
        self.spread = self._shifts.T @ (np.diag(links.sum(axis=1)) - links) @ self._shifts

    def fold(self, right: Floats, offsets: Floats) -> None:
        """In place: the first copy gets the offsets' mean, and the right side what their spread adds."""
        by_copy = offsets.reshape(self._shares.shape)
        mean = np.einsum("ki,ki->i", self._shares, by_copy)
        self._deviations = by_copy - mean
        by_copy[0] = mean
        right[self.intercepts] += np.einsum("ki,ki->k", self._weights, self._deviations) @ self._shifts

    def unfold(self, x: Floats, duals: Floats) -> None:
        """In place: each copy's dual, from their sum in the first copy."""
        intercepts = x[self.intercepts]
        deviations = self._deviations - (self._shifts @ intercepts)[:, None]
        deviations += self._mean_shifts @ intercepts
        by_copy = duals.reshape(self._shares.shape)
        by_copy[:] = self._shares * by_copy[0] + self._weights * deviations
