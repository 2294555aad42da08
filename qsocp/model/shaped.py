"""What expressions and Parameters share with arrays: a shape, and ways to rearrange and add up entries."""

from collections.abc import Iterator
from functools import cached_property
from math import prod
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from qsocp.errors import ModelError
from qsocp.model import notation as nt
from qsocp.model.broadcasting import Unfolded, unfold
from qsocp.model.checks import Ints, Matrix, Shape, as_axes, as_matrix
from qsocp.model.linear import selection
from qsocp.model.symbolic import Symbolic


class Shaped(Symbolic):
    """Indexing, reshaping, sums and matrix products as in numpy, on entries that are kept flat, by rows."""

    shape: Shape
    is_constant = False  # it holds Parameters, and no unknown
    unfolded: Unfolded | None = None  # set if this is a vector only because a column counts as one

    def _picked(self, positions: Ints, notation: nt.Notation) -> Any:
        """The entries at those flat positions, in their shape."""
        raise NotImplementedError

    def _reshaped(self, shape: Shape, notation: nt.Notation) -> Any:
        raise NotImplementedError

    def _multiplied(self, matrix: Matrix, columns: int, shape: Shape, notation: nt.Notation) -> Any:
        """`(matrix @ self.reshape(-1, columns)).reshape(shape)`."""
        raise NotImplementedError

    @property
    def size(self) -> int:
        """The number of entries."""
        return prod(self.shape)

    @property
    def ndim(self) -> int:
        """The number of axes: 0 for a scalar, 1 for a vector, 2 for a matrix."""
        return len(self.shape)

    @cached_property
    def _positions(self) -> Ints:
        """Kept, so that picking one entry costs the same however many there are."""
        return np.arange(self.size).reshape(self.shape)

    def _rearranged(self, positions: Ints, notation: nt.Notation) -> Any:
        if positions.size == self.size and np.array_equal(positions.ravel(), self._positions.ravel()):
            return self._reshaped(positions.shape, notation)
        return self._picked(positions, notation)

    def _stretched(self, shape: Shape) -> Any:
        """Broadcast to the shape."""
        if shape == self.shape:
            return self
        return self._rearranged(np.broadcast_to(self._positions, shape), self.notation)

    def _keeping_column(self, result: Any) -> Any:
        """Rows of a column, and a matrix times one, are a column still."""
        if self.unfolded and self.unfolded.is_column and result.ndim == 1:
            result.unfolded = Unfolded((result.size, 1))
        return result

    def __getitem__(self, index: Any) -> Self:
        parts = index if isinstance(index, tuple) else (index,)
        if any(isinstance(part, Symbolic) for part in parts):
            raise ModelError(f"an index of {self} must hold integers or truth values, got {index}")
        if not self.shape and any(part is not None and part is not ... for part in parts):
            raise ModelError(f"{self} is a scalar and has no entries to pick")
        try:
            positions = np.asarray(self._positions[index])
        except IndexError as error:
            kind = f"is a vector of {self.size} entries" if self.ndim == 1 else f"has shape {self.shape}"
            raise _Misindexed(f"{self} {kind}: {error}") from None
        return self._keeping_column(
            self._rearranged(positions, nt.indexed(self.notation, parts, positions.size))
        )

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(self.shape[0] if self.shape else 1))

    def reshape(self, *shape: Any, order: str = "C") -> Self:
        """The same entries in another shape, in which one length may be -1. They are read by rows."""
        if order not in ("C", "F"):
            raise ModelError(f"order must be 'C' or 'F', got {order!r}")
        try:
            positions = self._positions.reshape(*shape, order="C" if order == "C" else "F")
        except (TypeError, ValueError):
            wanted = shape[0] if len(shape) == 1 else shape
            raise ModelError(f"cannot reshape {self}, of shape {self.shape}, into {wanted}") from None
        is_same = positions.shape == self.shape
        return self._rearranged(
            positions, self.notation if is_same else nt.reshaped(self.notation, positions.shape)
        )

    def ravel(self, order: str = "C") -> Self:
        """The entries as one vector, row after row."""
        return self.reshape(self.size, order=order)

    @property
    def T(self) -> Self:
        """The transpose."""
        return self._rearranged(
            self._positions.T, nt.transposed(self.notation) if self.ndim > 1 else self.notation
        )

    def sum(self, axis: Any = None, *, keepdims: bool = False) -> Self:
        """The sum of all the entries, or along an axis."""
        return self._total("sum", axis, keepdims)

    def mean(self, axis: Any = None, *, keepdims: bool = False) -> Self:
        """The mean of all the entries, or along an axis."""
        return self._total("mean", axis, keepdims)

    def _total(self, name: str, axis: Any, keepdims: bool) -> Any:
        axes = as_axes(axis, self.shape, self)
        count = prod(self.shape[a] for a in axes)
        if name == "mean" and count == 0:
            raise ModelError(f"{self}, of shape {self.shape}, has no entries to take the mean of")
        numbers, shape = slice_numbers(self.shape, axes)
        ones = np.ones((1, self.size)) if not shape else sp.csr_array(selection(numbers, prod(shape)).T)
        if keepdims:
            shape = tuple(1 if a in axes else length for a, length in enumerate(self.shape))
        notation = nt.total(name, self.notation, axis, self.ndim)
        return self._multiplied(ones / count if name == "mean" else ones, 1, shape, notation)

    def _as_multiplier(self, other: Any, side: int) -> Matrix:
        """A constant for `other @ self` (side -1) or `self @ other` (side 0), whose inner axis must fit."""
        if isinstance(other, Symbolic) and not getattr(other, "is_constant", False):
            raise ModelError(f"the product of {self} and {other} is not affine, so not convex")
        matrix = unfold(other) if isinstance(other, Shaped) else as_matrix(other, "matrix")
        left, right = (matrix.shape, self.shape or (1,)) if side else (self.shape or (1,), matrix.shape)
        if not matrix.ndim or left[-1] != right[-2:][0] or not _do_broadcast(left[:-2], right[:-2]):
            ours = f"{self}, which has {self.size} entries and shape {self.shape}"
            theirs = f"a matrix of shape {matrix.shape}"
            raise ModelError(
                f"cannot multiply {theirs} by {ours}" if side else f"cannot multiply {ours}, by {theirs}"
            )
        return matrix

    def _left_product(self, matrix: Matrix, notation: nt.Notation) -> Any:
        """`matrix @ self`, where either may be a stack of matrices."""
        if matrix.ndim > 2 and self.ndim > 2:  # each matrix has its own partner
            products = matrix[..., None] * self[..., None, :, :]
            total = products.sum(axis=-2)
            return total._reshaped(total.shape, notation)
        if self.ndim > 2:  # one design serves the columns of all the matrices
            side_by_side = self._moved_axis(-2, 0)
            shape = matrix.shape[:-1] + side_by_side.shape[1:]
            flat = side_by_side.reshape(side_by_side.shape[0], prod(side_by_side.shape[1:]))
            total = flat._left_product(matrix, notation)._reshaped(shape, notation)
            return total if matrix.ndim == 1 else total._moved_axis(0, -2)
        design = matrix.tocsr() if sp.issparse(matrix) else matrix
        if matrix.ndim != 2:
            design = matrix.reshape(prod(matrix.shape[:-1]), matrix.shape[-1])
        return self._multiplied(design, prod(self.shape[1:]), matrix.shape[:-1] + self.shape[1:], notation)

    def _moved_axis(self, source: int, destination: int) -> Any:
        return self._rearranged(np.moveaxis(self._positions, source, destination), self.notation)

    def __rmatmul__(self, other: Any) -> Self:
        matrix = self._as_multiplier(other, -1)
        return self._keeping_column(self._left_product(matrix, nt.times(_data(matrix), self.notation, "@")))

    def __matmul__(self, other: Any) -> Self:
        matrix = self._as_multiplier(other, 0)
        turned = _turned(matrix)
        if self.ndim < 2 and not isinstance(matrix, Shaped):
            return self._left_product(turned, nt.times(_data(turned), self.notation, "@"))
        notation = nt.times(self.notation, _data(matrix), "@")
        product = _turned(self)._left_product(turned, notation)
        return _turned(product) if min(self.ndim, matrix.ndim) > 1 else product


class _Misindexed(ModelError, IndexError):
    """A misshapen use, which is also what Python expects of a bad index."""


def slice_numbers(shape: Shape, axes: tuple[int, ...]) -> tuple[Ints, Shape]:
    """For each entry, the flat place that a sum along `axes` adds it to; and the shape of that sum."""
    kept = tuple(1 if axis in axes else length for axis, length in enumerate(shape))
    numbers = np.broadcast_to(np.arange(prod(kept)).reshape(kept), shape).flatten()
    return numbers, tuple(length for axis, length in enumerate(shape) if axis not in axes)


def _turned(stack: Any) -> Any:
    """With each matrix transposed."""
    if stack.ndim < 2:
        return stack
    if isinstance(stack, Shaped):
        return stack._moved_axis(-1, -2)
    return stack.T if stack.ndim == 2 else stack.swapaxes(-1, -2)


def _do_broadcast(first: Shape, second: Shape) -> bool:
    return all(a == b or 1 in (a, b) for a, b in zip(first[::-1], second[::-1], strict=False))


def _data(matrix: Matrix) -> nt.Notation:
    return matrix.notation if isinstance(matrix, Shaped) else nt.data(matrix, "A" if matrix.ndim > 1 else "a")
