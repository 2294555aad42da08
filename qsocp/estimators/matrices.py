"""The numbers that an estimator fits, and its coefficients on them."""

import hashlib
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from qsocp.linalg.matrices import as_slice
from qsocp.model.checks import Floats, Ints, Matrix
from qsocp.model.linear import CHUNK

Rows = Ints | slice


def compact(rows: Rows) -> Rows:
    """A slice if the rows are consecutive, since that takes them without a copy."""
    return rows if isinstance(rows, slice) else as_slice(rows)


def rows_key(rows: Rows) -> Hashable:
    own = compact(rows)
    return (own.start, own.stop) if isinstance(own, slice) else hashlib.sha256(own.tobytes()).digest()


def _chunks(array: Floats) -> Iterator[slice]:
    step = CHUNK // max(array[:1].size, 1) + 1
    return (slice(start, start + step) for start in range(0, len(array), step))


@dataclass(frozen=True)
class Design:
    """The penalized columns, and the covariates that are not penalized."""

    penalized: Matrix
    covariates: Floats

    def __len__(self) -> int:
        return len(self.covariates)

    def __getitem__(self, rows: Rows) -> "Design":
        rows = compact(rows)
        if isinstance(rows, slice) and rows == slice(0, len(self)):
            return self
        return Design(self.penalized[rows], self.covariates[rows])

    def stacked_on(self, other: "Design") -> "Design":
        parts = [self.penalized, other.penalized]
        penalized = sp.vstack(parts, format="csr") if any(map(sp.issparse, parts)) else np.vstack(parts)
        return Design(penalized, np.vstack([self.covariates, other.covariates]))

    def divided_by(self, scales: Floats) -> "Design":
        if (scales == 1).all():
            return self
        if sp.issparse(self.penalized):
            return Design(self.penalized @ sp.diags_array(1 / scales), self.covariates)
        return Design(self.penalized / scales, self.covariates)

    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        """Each penalized column's weighted mean and variance, which is 0 if it varies by rounding alone."""
        matrix, shares = self.penalized, weights / weights.sum()
        means = shares @ matrix
        if sp.issparse(matrix):
            entries = matrix.tocoo()
            by_entry = shares[entries.row]
            stored = np.bincount(entries.col, by_entry * (entries.data - means[entries.col]) ** 2, len(means))
            unstored = 1 - np.bincount(entries.col, by_entry, len(means))
            variances = stored + np.where(unstored > 1e-12, unstored, 0) * means**2
        else:
            variances = sum(shares[rows] @ (matrix[rows] - means) ** 2 for rows in _chunks(matrix))
        return means, np.where(variances > 1e-26 * means**2, variances, 0.0)

    def digest(self, y: Floats, weights: Floats) -> str:
        """A fingerprint of these rows, whatever their layout in memory. A sparse matrix has its own."""
        matrix, fingerprint = self.penalized, hashlib.sha256(repr(self.penalized.shape).encode())
        parts = (matrix.indptr, matrix.indices, matrix.data) if sp.issparse(matrix) else (matrix,)
        for array in (*parts, self.covariates, y, weights):
            for rows in _chunks(array):
                fingerprint.update(np.asarray(array[rows] + 0.0, "<f8").tobytes())  # -0.0 becomes 0.0
        return fingerprint.hexdigest()[:32]


@dataclass(frozen=True)
class Coefficients:
    """A fit in the units of the design: `theta` is (p,), or (K, p) where each quantile has its own."""

    intercept: Floats
    theta: Floats
    gamma: Floats

    def predict(self, design: Design) -> Floats:
        fitted = design.penalized @ self.theta.T + design.covariates @ self.gamma.T
        return (fitted[:, None] if fitted.ndim == self.intercept.ndim else fitted) + self.intercept
