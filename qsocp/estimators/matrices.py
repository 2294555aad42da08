"""The numbers that an estimator fits, and its coefficients on them."""

import hashlib
import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from qsocp.linalg.matrices import as_slice
from qsocp.linalg.memory import require_memory
from qsocp.model.checks import Floats, Ints, Matrix
from qsocp.model.linear import CHUNK, dense

Rows = Ints | slice


def compact(rows: Rows) -> Rows:
    """A slice if the rows are consecutive, since that takes them without a copy."""
    return rows if isinstance(rows, slice) else as_slice(rows)


def rows_key(rows: Rows) -> Hashable:
    """A key that equal sets of rows share."""
    rows = compact(rows)
    return (rows.start, rows.stop) if isinstance(rows, slice) else hashlib.sha256(rows.tobytes()).digest()


def _chunks(array: Matrix) -> Iterator[slice]:
    """Runs of rows that are small enough to copy."""
    step = CHUNK // max(math.prod(array.shape[1:]), 1) + 1
    return (slice(start, start + step) for start in range(0, array.shape[0], step))


def _stacked(top: Matrix, bottom: Matrix) -> Matrix:
    """One above the other, sparse if the top is, so that its rows keep their digest."""
    if sp.issparse(top):
        return sp.vstack([top, sp.csr_array(bottom)], format="csr")
    return np.vstack([top, dense(bottom)])


def _stored_arrays(matrix: Matrix) -> list[np.ndarray]:
    return [matrix.indptr, matrix.indices, matrix.data] if sp.issparse(matrix) else [matrix]


@dataclass(frozen=True)
class Design:
    """The penalized columns, and the covariates that are not penalized. Either may be sparse."""

    penalized: Matrix
    covariates: Matrix

    def __len__(self) -> int:
        return self.covariates.shape[0]

    def __getitem__(self, rows: Rows) -> "Design":
        rows = compact(rows)
        if isinstance(rows, slice) and rows == slice(0, len(self)):
            return self
        return Design(self.penalized[rows], self.covariates[rows])

    def stacked_on(self, other: "Design") -> "Design":
        """These rows, and then the other's."""
        return Design(_stacked(self.penalized, other.penalized), _stacked(self.covariates, other.covariates))

    def with_dense_covariates(self) -> "Design":
        """The same, for a method that needs them dense. It is refused if they do not fit in memory."""
        if not sp.issparse(self.covariates):
            return self
        try:
            require_memory(8 * math.prod(self.covariates.shape))
        except MemoryError as error:
            raise MemoryError(f"the {self.covariates.shape[1]} columns of the scalars {error}") from None
        return Design(self.penalized, self.covariates.toarray())

    def divided_by(self, scales: Floats) -> "Design":
        """The same, with each penalized column divided by its scale."""
        if (scales == 1).all():
            return self
        if sp.issparse(self.penalized):
            return Design(self.penalized @ sp.diags_array(1 / scales), self.covariates)
        return Design(self.penalized / scales, self.covariates)

    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        """Each penalized column's weighted mean and variance, which is 0 if it varies by rounding alone."""
        matrix = self.penalized
        shares = weights / weights.sum()
        means = shares @ matrix
        if sp.issparse(matrix):
            # The stored entries deviate one by one, and the zeros of a column all by its mean.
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
        return self._digest([*_stored_arrays(self.penalized), *_stored_arrays(self.covariates), y, weights])

    def has_digest(self, digest: str, y: Floats, weights: Floats) -> bool:
        """Whether these are the rows behind a digest. A stored fit may have held dense what is now sparse."""
        if digest == self.digest(y, weights):
            return True
        rest = [self.covariates, y, weights]
        if sp.issparse(self.covariates) and digest == self._digest([*_stored_arrays(self.penalized), *rest]):
            return True
        return sp.issparse(self.penalized) and digest == self._digest([self.penalized, *rest])

    def _digest(self, arrays: list[Matrix]) -> str:
        fingerprint = hashlib.sha256(repr(self.penalized.shape).encode())
        for array in arrays:
            for rows in _chunks(array):
                fingerprint.update(np.asarray(dense(array[rows]) + 0.0, "<f8").tobytes())  # -0.0 becomes 0.0
        return fingerprint.hexdigest()[:32]


@dataclass(frozen=True)
class Coefficients:
    """A fit in the units of the design: `theta` is (p,), or (K, p) where each quantile has its own."""

    intercept: Floats
    theta: Floats
    gamma: Floats

    def predict(self, design: Design) -> Floats:
        """Shape (n,), or (n, K) for several quantiles."""
        fitted = design.penalized @ self.theta.T + design.covariates @ self.gamma.T
        return (fitted[:, None] if fitted.ndim == self.intercept.ndim else fitted) + self.intercept
