"""The matrix by which a variable enters an expression, kept as the user gave it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from qsocp.model.checks import Floats, Ints, Matrix

CHUNK = 2**16  # entries of a matrix to copy at a time, so that the copy stays in cache


def selection(index: Ints, size: int) -> Matrix:
    """The sparse matrix that picks `index` out of `size` entries."""
    return sp.csr_array((np.ones(index.size), index, np.arange(index.size + 1)), shape=(index.size, size))


def scale_rows(matrix: Matrix, factors: Floats) -> Matrix:
    return sp.diags_array(factors) @ matrix if sp.issparse(matrix) else factors[:, None] * matrix


def dense(matrix: Matrix) -> Floats:
    return matrix.toarray() if sp.issparse(matrix) else matrix


def _absolute_rows(matrix: Matrix, columns: Ints) -> Iterator[tuple[slice, Matrix]]:
    """|matrix| on those columns, a few rows at a time."""
    step = matrix.shape[0] if sp.issparse(matrix) else CHUNK // max(columns.size, 1) + 1
    for first in range(0, matrix.shape[0], step):
        part = matrix if step >= matrix.shape[0] else matrix[first : first + step]
        yield slice(first, first + step), abs(part if columns.size == matrix.shape[1] else part[:, columns])


@dataclass(frozen=True, eq=False)
class LinearMap:
    """`factor * matrix`. The factor stands apart so that `y - X @ theta` copies nothing."""

    size: int  # of the variable
    matrix: Matrix = None  # dense, sparse, or None for the identity
    factor: float = 1.0

    def apply(self, value: Floats) -> Floats:
        return self.factor * (value if self.matrix is None else self.matrix @ value)

    def adjoint(self, u: Floats) -> Floats:
        return self.factor * (u if self.matrix is None else u @ self.matrix)

    def magnitudes(self, value: Floats) -> Floats:
        """|A| |x|: for each entry of A x, the sum of the sizes of its terms."""
        sizes = np.abs(self.factor * value)
        if self.matrix is None:
            return sizes
        used = np.flatnonzero(sizes)
        return np.concatenate([part @ sizes[used] for _, part in _absolute_rows(self.matrix, used)])

    def adjoint_magnitudes(self, u: Floats, columns: Ints) -> Floats:
        """Those entries of |A|' |u|."""
        sizes = np.abs(self.factor * u)
        if self.matrix is None:
            return sizes[columns]
        return np.sum([sizes[rows] @ part for rows, part in _absolute_rows(self.matrix, columns)], axis=0)

    def explicit(self) -> Matrix:
        matrix = selection(np.arange(self.size), self.size) if self.matrix is None else self.matrix
        return matrix if self.factor == 1 else self.factor * matrix

    def sparse(self) -> Matrix:
        return sp.csr_array(self.explicit())

    def scaled(self, factor: Any) -> "LinearMap":
        if np.ndim(factor) == 0:
            return LinearMap(self.size, self.matrix, self.factor * float(factor))
        return LinearMap(self.size, scale_rows(self.explicit(), factor))

    def rows(self, index: Ints) -> "LinearMap":
        if self.matrix is None:
            return LinearMap(self.size, selection(index, self.size), self.factor)
        return LinearMap(self.size, self.matrix[index], self.factor)

    def after(self, left: Matrix) -> "LinearMap":
        """`left @ self`."""
        if self.matrix is None:
            return LinearMap(self.size, left, self.factor)
        # X @ theta[:10] of a long theta would be mostly columns of zeros.
        if sp.issparse(self.matrix) and self.matrix.nnz < self.size / 2:
            left = sp.csr_array(left)
        return LinearMap(self.size, left @ self.matrix, self.factor)

    def plus(self, other: "LinearMap") -> "LinearMap":
        if self.matrix is other.matrix:
            return LinearMap(self.size, self.matrix, self.factor + other.factor)
        return LinearMap(self.size, self.explicit() + other.explicit())
