"""Linear maps that use one design many times, as `X @ B` does, and hold it once."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import scipy.sparse as sp

from qsocp.model.checks import Floats, Ints, Matrix
from qsocp.model.linear import LinearMap, Picks, absolute_adjoint, absolute_product, scatter, selection

Placed = tuple[Ints, int, LinearMap]  # a map's rows in a larger one, its first column there, and the map
_SMALL_DESIGN = 1024  # entries; a loop may add up thousands of these


class BlockMap(LinearMap):
    """`factor * outer((design @ inner(x)[entries]).ravel())`: one design times K blocks of slopes.

    Without `inner` and `outer`, entry `i * K + k` is `factor * design[i] @ x[entries[:, k]]`. Magnitudes are
    those of the terms as they are computed, so they are above |A||x| if terms cancel within A.

    Attributes:
        design: X, of shape (n, p), dense or CSR. It is the user's own array.
        entries: Integers of shape (p, K), which may repeat: what X multiplies.
        inner: None if `entries` are the variable's. Else the map whose rows they are, as in `X @ diff(B)`.
        outer: None, or the map that reorders, repeats, weights or adds up the n K products, as in `B @ W`.
    """

    def __init__(
        self,
        size: int,
        design: Matrix,
        entries: Ints,
        factor: float = 1.0,
        inner: LinearMap | None = None,
        outer: LinearMap | None = None,
    ):
        self.size, self.design, self.entries, self.factor = size, design, entries, factor
        self.inner, self.outer = inner, outer

    @property
    def blocks(self) -> int:
        """K."""
        return self.entries.shape[1]

    @property
    def height(self) -> int:
        return self._outer.height

    @property
    def _inner(self) -> LinearMap:
        return self.inner or LinearMap(self.size)

    @property
    def _outer(self) -> LinearMap:
        return self.outer or LinearMap(self.design.shape[0] * self.blocks)

    @property
    def matrix(self) -> Matrix:  # type: ignore[override]
        width = self._inner.height
        if self.blocks == 1 and not sp.issparse(self.design) and 2 * self.entries.size >= width:
            matrix = self.design @ selection(self.entries.flatten(), width)
        else:
            stored = sp.coo_array(self.design)
            rows = stored.row.astype(np.intp)[:, None] * self.blocks + np.arange(self.blocks)
            places = (rows.ravel(), self.entries[stored.col].ravel())
            matrix = sp.csr_array((stored.data.repeat(self.blocks), places), shape=(self._outer.size, width))
        matrix = matrix if self.inner is None else self.inner.after(matrix).explicit()
        return matrix if self.outer is None else self.outer.explicit() @ matrix

    def apply(self, value: Floats) -> Floats:
        return self.factor * self._outer.apply((self.design @ self._inner.apply(value)[self.entries]).ravel())

    def adjoint(self, u: Floats) -> Floats:
        by_block = self._outer.adjoint(self.factor * u).reshape(self.design.shape[0], self.blocks)
        return self._inner.adjoint(scatter(self.entries, self.design.T @ by_block, self._inner.height))

    def magnitudes(self, value: Floats) -> Floats:
        sizes = self._inner.magnitudes(self.factor * value)[self.entries]
        return self._outer.magnitudes(absolute_product(self.design, sizes).ravel())

    def adjoint_magnitudes(self, u: Floats, columns: Ints) -> Floats:
        sizes = self._outer.adjoint_magnitudes(self.factor * u, np.arange(self._outer.size))
        needed = np.flatnonzero((np.isin(self.entries, columns) | (self.inner is not None)).any(axis=1))
        totals = absolute_adjoint(self.design, sizes.reshape(self.design.shape[0], self.blocks), needed)
        gathered = scatter(self.entries[needed], totals, self._inner.height)
        return self._inner.adjoint_magnitudes(gathered, columns)

    def _rows_scaled(self, factors: Floats) -> LinearMap:
        return self.changed(outer=self._outer.scaled(factors))

    def rows(self, index: Ints) -> LinearMap:
        """Rows of the design and blocks that are no longer used are dropped."""
        outer = self._outer.rows(index)
        if not isinstance(outer, Picks) or index.size == 0:
            return self.changed(outer=outer)
        row, block = np.divmod(outer.index, self.blocks)
        (rows, row), (blocks, block) = _distinct(row), _distinct(block)
        design = self.design
        if _is_range(rows - rows[0], rows.size):  # a view of a dense design
            design = design if rows.size == design.shape[0] else design[rows[0] : rows[-1] + 1]
        else:
            design = design[rows]
        places, count = row * blocks.size + block, rows.size * blocks.size
        left = None if _is_range(places, count) else Picks(count, places)
        return self.changed(design=design, entries=self.entries[:, blocks], outer=left)

    def after(self, left: Matrix) -> LinearMap:
        if self.blocks == 1 and self.outer is None:
            return self.changed(design=left @ self.design)
        if left.shape[0] == 1 and not sp.issparse(left):
            return LinearMap(self.size, self.adjoint(left[0])[None, :])
        return self.changed(outer=self._outer.after(left))

    def slopes(self) -> LinearMap:
        """The map from the variable to what the design multiplies, with the factor."""
        return self._inner.rows(self.entries.ravel()).scaled(self.factor)

    def shares_design(self, other: "BlockMap") -> bool:
        return self.design is other.design and self.outer is None and other.outer is None


class SumMap(LinearMap):
    """The sum of `parts`, as in `B[0] + X @ B[1:]`: BlockMaps, and at most one other map."""

    factor = 1.0

    def __init__(self, parts: Sequence[LinearMap]):
        self.size, self.parts = parts[0].size, tuple(parts)

    @property
    def matrix(self) -> Matrix:  # type: ignore[override]
        return reduce(LinearMap.plus, self.parts).explicit()

    @property
    def height(self) -> int:
        return self.parts[0].height

    def apply(self, value: Floats) -> Floats:
        return np.asarray(sum(part.apply(value) for part in self.parts))

    def adjoint(self, u: Floats) -> Floats:
        return np.asarray(sum(part.adjoint(u) for part in self.parts))

    def magnitudes(self, value: Floats) -> Floats:
        return np.asarray(sum(part.magnitudes(value) for part in self.parts))

    def adjoint_magnitudes(self, u: Floats, columns: Ints) -> Floats:
        return np.asarray(sum(part.adjoint_magnitudes(u, columns) for part in self.parts))

    def scaled(self, factor: Floats | float) -> LinearMap:
        return SumMap([part.scaled(factor) for part in self.parts])

    def rows(self, index: Ints) -> LinearMap:
        return SumMap([part.rows(index) for part in self.parts])

    def after(self, left: Matrix) -> LinearMap:
        return reduce(added, [part.after(left) for part in self.parts])


def product(design: Matrix, linear: LinearMap, blocks: int) -> LinearMap:
    """`design @ Z`, where Z is the map's rows laid out in `blocks` columns."""
    if blocks == 1 and (design.shape[0] == 1 or not isinstance(linear, Picks)):
        return linear.after(design)
    return _block_map(design, linear, blocks)


def _block_map(design: Matrix, linear: LinearMap, blocks: int) -> BlockMap:
    entries = linear.index if isinstance(linear, Picks) else np.arange(linear.height)
    entries = entries.reshape(design.shape[1], blocks)
    if linear.is_identity or isinstance(linear, Picks):
        return BlockMap(linear.size, design, entries, linear.factor)
    return BlockMap(linear.size, design, entries, inner=linear)


def picked(linear: LinearMap, index: Ints) -> LinearMap:
    """Those rows. A design whose rows repeat, as in `(X @ b)[:, None] - alpha`, is held once."""
    if _is_array(linear) and index.size > linear.height > 1:
        linear = _block_map(linear.matrix, LinearMap(linear.size, None, linear.factor), 1)
    return linear.rows(index)


def added(left: LinearMap, right: LinearMap) -> LinearMap:
    """The sum, with no BlockMap written out."""
    parts = list(parts_of(left))
    for new in parts_of(right):
        for place, old in enumerate(parts):
            if (merged := _merged(old, new)) is not None:
                parts[place] = merged
                break
        else:
            parts.append(new)
    return parts[0] if len(parts) == 1 else SumMap(parts)


def summed(maps: Sequence[LinearMap]) -> LinearMap:
    """The sum of many maps. Large designs stay as they are, and the rest are written out in one step."""
    rows = np.arange(maps[0].height)
    kept: list[LinearMap] = []
    small: list[LinearMap] = []
    for linear in maps:
        (small if rows.size == 1 or is_light(linear) else kept).append(linear)
    if len(small) > 2:
        small = [stacked_at([(rows, 0, linear) for linear in small], rows.size, maps[0].size)]
    return reduce(added, kept + small)


def is_light(linear: LinearMap) -> bool:
    """Whether it holds no design that is worth keeping as it is."""
    if isinstance(linear, BlockMap):
        return linear.design.size * linear.blocks <= _SMALL_DESIGN
    if isinstance(linear, SumMap):
        return all(map(is_light, linear.parts))
    return not _is_array(linear) or linear.matrix.size <= _SMALL_DESIGN


def _merged(left: LinearMap, right: LinearMap) -> LinearMap | None:
    if isinstance(left, BlockMap) and isinstance(right, BlockMap):
        if not left.shares_design(right):
            return None
        return _block_map(left.design, added(left.slopes(), right.slopes()), left.blocks)
    return None if isinstance(left, BlockMap) or isinstance(right, BlockMap) else left.plus(right)


def stacked(maps: Sequence[tuple[int, LinearMap]], height: int) -> LinearMap:
    """Each map from its own first row on, in `height` rows that are otherwise zero."""
    kept: list[LinearMap] = []
    written = []
    for first, linear in maps:
        for part in parts_of(linear):
            own = np.arange(first, first + part.height)
            if isinstance(part, BlockMap) and part.design.size * part.blocks > height:
                kept.append(part.changed(outer=part._outer.after(selection(own, height).T.tocsr())))
            else:
                written.append((own, 0, part))
    size = maps[0][1].size
    if len(written) == 1 and not kept and _is_array(part := written[0][2]) and 3 * part.height > 2 * height:
        padded = np.zeros((height, size))
        padded[written[0][0]] = part.matrix
        return LinearMap(size, padded, part.factor)
    return reduce(added, [LinearMap(size, written_out(written, height, size)), *kept] if written else kept)


def stacked_at(maps: Sequence[Placed], height: int, size: int) -> LinearMap:
    """The sum of maps, each in its own rows and from its own first column on, as one matrix."""
    matrix = written_out(maps, height, size)
    return LinearMap(size, matrix.toarray() if 3 * matrix.nnz > 2 * height * size else matrix)


def written_out(maps: Sequence[Placed], height: int, size: int) -> Matrix:
    """Small maps come by the thousand, so no sparse matrix is made for one that has none."""
    rows, columns, entries = [], [], []
    for own, start, linear in maps:
        if isinstance(linear, Picks) or linear.is_identity:
            row, values = own, np.full(own.size, linear.factor)
            column = linear.index if isinstance(linear, Picks) else np.arange(own.size)
        elif sp.issparse(matrix := linear.matrix):
            matrix = matrix.tocsr()
            row, column = own.repeat(matrix.indptr[1:] - matrix.indptr[:-1]), matrix.indices
            values = linear.factor * matrix.data
        else:
            row, column = matrix.nonzero()
            row, values = own[row], linear.factor * matrix[row, column]
        rows.append(row)
        columns.append(column + start)
        entries.append(values)
    places = (np.concatenate(rows), np.concatenate(columns))
    return sp.csr_array((np.concatenate(entries), places), shape=(height, size))


def parts_of(linear: LinearMap) -> Sequence[LinearMap]:
    return linear.parts if isinstance(linear, SumMap) else (linear,)


def _distinct(values: Ints) -> tuple[Ints, Ints]:
    """The distinct values in order of first appearance, and each value's place among them."""
    distinct, firsts, places = np.unique(values, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    return distinct[order], np.argsort(order)[places]


def _is_array(linear: LinearMap) -> bool:
    return type(linear) is LinearMap and isinstance(linear.matrix, np.ndarray)


def _is_range(index: Ints, size: int) -> bool:
    return index.size == size and np.array_equal(index, np.arange(size))
