"""The matrix by which a variable enters an expression, kept as the user gave it."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from qsocp.model.checks import Floats, Ints, Matrix

CHUNK = 2**16  # entries of a matrix to copy at a time, so that the copy stays in cache
_FEW = 16  # picking one column in so many costs about as much as a product with them all


def selection(index: Ints, size: int) -> Matrix:
    """The sparse matrix that picks `index` out of `size` entries."""
    return sp.csr_array((np.ones(index.size), index, np.arange(index.size + 1)), shape=(index.size, size))


def scale_rows(matrix: Matrix, factors: Floats) -> Matrix:
    if not sp.issparse(matrix):
        return factors[:, None] * matrix
    if matrix.format != "csr":
        return sp.diags_array(factors) @ matrix
    entries = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sp.csr_array((entries, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)


def dense(matrix: Matrix) -> Floats:
    return matrix.toarray() if sp.issparse(matrix) else matrix


def times(matrix: Matrix, x: Floats) -> Floats:
    """matrix @ x. Of a wide array only the columns that x uses are read, if they are few."""
    if isinstance(matrix, np.ndarray) and matrix.size > CHUNK and _FEW * np.count_nonzero(x) < x.size:
        used = np.flatnonzero(x)
        return _columns(matrix, used) @ x[used]
    return matrix @ x


def _columns(matrix: Matrix, columns: Ints) -> Matrix:
    """`take` is several times quicker than indexing, but would first copy an array that is not in C order."""
    is_by_rows = isinstance(matrix, np.ndarray) and matrix.flags.c_contiguous
    return matrix.take(columns, axis=1) if is_by_rows else matrix[:, columns]


def _absolute_rows(matrix: Matrix, columns: Ints) -> Iterator[tuple[slice, Matrix]]:
    """|matrix| on those columns, a few rows at a time."""
    height = max(matrix.shape[0], 1)
    step = height if sp.issparse(matrix) else CHUNK // max(columns.size, 1) + 1
    is_whole = np.array_equal(columns, np.arange(matrix.shape[1]))
    for first in range(0, height, step):
        part = matrix if step >= height else matrix[first : first + step]
        yield slice(first, first + step), abs(part if is_whole else _columns(part, columns))


def absolute_product(matrix: Matrix, sizes: Floats) -> Floats:
    """|matrix| @ sizes, for a vector or a matrix of sizes, without a copy of the whole matrix."""
    used = np.flatnonzero(sizes if sizes.ndim == 1 else sizes.any(axis=1))
    if 2 * used.size > len(sizes):
        used = np.arange(len(sizes))
    return np.concatenate([part @ sizes[used] for _, part in _absolute_rows(matrix, used)])


def absolute_adjoint(matrix: Matrix, sizes: Floats, columns: Ints) -> Floats:
    """|matrix[:, columns]|' @ sizes, likewise."""
    return np.asarray(sum(part.T @ sizes[rows] for rows, part in _absolute_rows(matrix, columns)))


def scatter(index: Ints, values: Floats, size: int) -> Floats:
    """The adjoint of picking `index` out of `size` entries."""
    return np.asarray(np.bincount(index.ravel(), values.ravel(), size), float)


class LinearMap:
    """`factor * matrix`, from a variable's entries to an expression's, both flattened by rows.

    The factor stands apart so that `y - X @ theta` copies nothing. A subclass holds something smaller than
    its `matrix`, and writes that out each time it is read. No map is changed once it is made.

    Attributes:
        size: The number of entries of the variable.
        matrix: Dense, sparse, or None for the identity.
    """

    def __init__(self, size: int, matrix: Matrix = None, factor: float = 1.0):
        self.size, self.matrix, self.factor = size, matrix, factor

    @property
    def is_identity(self) -> bool:
        """But for the factor."""
        return type(self) is LinearMap and self.matrix is None

    @property
    def height(self) -> int:
        """The number of entries of the expression."""
        return self.size if self.matrix is None else self.matrix.shape[0]

    def apply(self, value: Floats) -> Floats:
        return self.factor * (value if self.matrix is None else times(self.matrix, value))

    def adjoint(self, u: Floats) -> Floats:
        return self.factor * (u if self.matrix is None else u @ self.matrix)

    def magnitudes(self, value: Floats) -> Floats:
        """|A| |x|: for each entry of A x, the sum of the sizes of its terms."""
        sizes = np.abs(self.factor * value)
        return sizes if self.matrix is None else absolute_product(self.matrix, sizes)

    def adjoint_magnitudes(self, u: Floats, columns: Ints) -> Floats:
        """Those entries of |A|' |u|."""
        sizes = np.abs(self.factor * u)
        return sizes[columns] if self.matrix is None else absolute_adjoint(self.matrix, sizes, columns)

    def explicit(self) -> Matrix:
        matrix = selection(np.arange(self.size), self.size) if self.is_identity else self.matrix
        return matrix if self.factor == 1 else self.factor * matrix

    def sparse(self) -> Matrix:
        return sp.csr_array(self.explicit())

    def changed(self, **changes: Any) -> Self:
        """A map with these attributes, which shares the rest."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), **changes)
        return twin

    def scaled(self, factor: Any) -> "LinearMap":
        """Times a number, or a number for each row."""
        if np.ndim(factor) == 0:
            return self.changed(factor=self.factor * float(factor))
        return self._rows_scaled(factor)

    def _rows_scaled(self, factors: Floats) -> "LinearMap":
        return LinearMap(self.size, scale_rows(self.explicit(), factors))

    def rows(self, index: Ints) -> "LinearMap":
        if self.matrix is None:
            return Picks(self.size, index, self.factor)
        return LinearMap(self.size, self.matrix[index], self.factor)

    def after(self, left: Matrix) -> "LinearMap":
        """`left @ self`."""
        if self.is_identity:
            return LinearMap(self.size, left, self.factor)
        matrix = self.matrix
        # Against a few entries of a long variable, a dense product would be mostly columns of zeros.
        if sp.issparse(matrix) and matrix.nnz < self.size / 2:
            left = sp.csr_array(left)
        return LinearMap(self.size, left @ matrix, self.factor)

    def plus(self, other: "LinearMap") -> "LinearMap":
        """The sum, as one matrix."""
        if type(self) is type(other) is LinearMap and self.matrix is other.matrix:
            return LinearMap(self.size, self.matrix, self.factor + other.factor)
        return LinearMap(self.size, self.explicit() + other.explicit())


class Picks(LinearMap):
    """`factor * x[index]`. It costs nothing to make, which matters to a model that is written in a loop."""

    def __init__(self, size: int, index: Ints, factor: float = 1.0):
        self.size, self.index, self.factor = size, index, factor

    @property
    def matrix(self) -> Matrix:  # type: ignore[override]
        return selection(self.index.copy(), self.size)  # scipy may sort or trim its indices in place

    @property
    def height(self) -> int:
        return self.index.size

    def apply(self, value: Floats) -> Floats:
        return self.factor * value[self.index]

    def adjoint(self, u: Floats) -> Floats:
        return scatter(self.index, self.factor * u, self.size)

    def magnitudes(self, value: Floats) -> Floats:
        return np.abs(self.apply(value))

    def adjoint_magnitudes(self, u: Floats, columns: Ints) -> Floats:
        return abs(self.factor) * scatter(self.index, np.abs(u), self.size)[columns]

    def rows(self, index: Ints) -> LinearMap:
        return Picks(self.size, self.index[index], self.factor)

    def plus(self, other: LinearMap) -> LinearMap:
        if not isinstance(other, Picks) or (self.index == other.index).any():
            return super().plus(other)
        columns, entries = np.empty((self.height, 2), np.intp), np.empty((self.height, 2))
        columns[:, 0], columns[:, 1], entries[:] = self.index, other.index, (self.factor, other.factor)
        starts = np.arange(0, columns.size + 1, 2)
        matrix = sp.csr_array((entries.ravel(), columns.ravel(), starts), shape=(self.height, self.size))
        matrix.sort_indices()
        return LinearMap(self.size, matrix)
