"""What the pattern of a CSR matrix says of the way to factor it."""

import numpy as np
import scipy.sparse as sp

from qsocp.linalg.ordering import band_order, envelope, symmetric_graph
from qsocp.model.checks import Bools, Matrix
from qsocp.numerics import NUMERICS


def side_work(side: float, other: float) -> float:
    """The multiplications that form and factor an array's Gram matrix on one of its sides."""
    return side**2 * other + side**3 / 3


def are_full(pattern: Matrix) -> Bools:
    """Columns in many rows, or a few in far more than the others; unless those rows are longer still."""
    lengths = np.diff(pattern.indptr)
    lengths = np.where(lengths > 1, lengths, 0)
    by_entry = np.repeat(lengths, np.diff(pattern.indptr))
    counts = np.bincount(pattern.indices, by_entry > 0, pattern.shape[1])
    least = max(NUMERICS.algebra.full_share * np.count_nonzero(lengths), NUMERICS.algebra.short_row)
    stands_out = counts > max(least / 10, NUMERICS.algebra.short_row * np.median(np.append(counts, 1)))
    is_many = (counts > least) | (stands_out & (2 * stands_out.sum() <= NUMERICS.algebra.short_row))
    return np.asarray(is_many & (np.bincount(pattern.indices, by_entry, counts.size) <= counts**2))


def is_better_dense(pattern: Matrix) -> bool:
    """Whether the rows' products cost more to list than those of the whole array cost to form."""
    lengths = np.diff(pattern.indptr).astype(float)
    height = float(np.count_nonzero(lengths))
    width = float(np.count_nonzero(np.bincount(pattern.indices)))
    short = lengths[lengths < NUMERICS.algebra.full_share * width]  # the others would stand in the border
    return bool(width <= height and side_work(width, height) < NUMERICS.algebra.sparse_price * short @ short)


def are_better_eliminated(links: Matrix, is_short: Bools) -> bool:
    """Not if they are stars, nor if their columns would fill in less."""
    counts = np.bincount(links.indices).astype(float)
    lengths = np.diff(links.indptr)
    return bool(counts.max(initial=0) > 1 and np.sum(lengths[is_short] ** 2.0) <= 2 * (counts @ counts))


def is_band(links: Matrix) -> bool:
    narrow = NUMERICS.algebra.narrow_band
    counts = np.bincount(links.indices)
    lengths = np.diff(links.indptr)
    if max(counts.max(), lengths.max()) > 2 * narrow:
        return False
    rows = np.repeat(np.cumsum(lengths > 0) - 1, lengths) + counts.size
    graph = symmetric_graph(links.indices, rows, rows[-1] + 1)
    return bool(envelope(graph, band_order(graph)).max() <= narrow)


def entries_where(pattern: Matrix, is_taken: Bools) -> Matrix:
    if is_taken.all():
        return pattern
    starts = np.concatenate([[0], np.cumsum(is_taken)])[pattern.indptr]
    return sp.csr_array((pattern.data[is_taken], pattern.indices[is_taken], starts), shape=pattern.shape)


def rows_where(pattern: Matrix, is_taken: Bools) -> Matrix:
    """With the other rows left empty."""
    return entries_where(pattern, np.repeat(is_taken, np.diff(pattern.indptr)))
