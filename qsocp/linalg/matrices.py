"""Small operations that treat dense and sparse matrices alike."""

from collections.abc import Iterable
from itertools import accumulate, pairwise

import numpy as np
import scipy.sparse as sp

from qsocp.model.checks import Floats, Ints, Matrix
from qsocp.model.linear import CHUNK, dense

EPSILON = float(np.finfo(float).eps)


def as_slice(index: Ints) -> slice | Ints:
    """A slice if the index is a run, which saves a copy at each use."""
    is_run = index.size and index[-1] - index[0] == index.size - 1 and np.all(index[1:] > index[:-1])
    return slice(int(index[0]), int(index[-1]) + 1) if is_run else index


def consecutive_slices(sizes: Iterable[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def distinct(keys: Ints) -> tuple[Ints, Ints]:
    """The distinct keys in order, and each key's place among them, as `numpy.unique` gives them.

    A key carries its own index in its low bits, since sorting is several times quicker than `argsort`.
    """
    bits = keys.size.bit_length()
    if not keys.size or int(keys.max()).bit_length() + bits > 62:
        return np.unique(keys, return_inverse=True)
    packed = keys << bits
    packed |= np.arange(keys.size)
    packed.sort()
    ordered = packed >> bits
    is_first = np.concatenate([[True], ordered[1:] != ordered[:-1]])
    packed &= (1 << bits) - 1
    places = np.empty(keys.size, np.intp)
    places[packed] = np.cumsum(is_first) - 1
    return ordered[is_first], places


def column_norms(matrix: Matrix, weights: Floats | None = None) -> Floats:
    """sqrt(sum_i weights_i matrix_ij^2)."""
    if sp.issparse(matrix):
        return np.sqrt((np.ones(matrix.shape[0]) if weights is None else weights) @ matrix.multiply(matrix))
    if weights is None:
        return np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    return np.sqrt(np.einsum("ij,ij,i->j", matrix, matrix, weights))


def weighted_gram(matrix: Floats, weights: Floats) -> Floats:
    """matrix' diag(weights) matrix, of an array. Weights in single precision make it quicker, and rough."""
    if weights.min(initial=0) < 0:
        is_negative = weights < 0
        if is_negative.all():
            return -weighted_gram(matrix, -weights)
        return weighted_gram(matrix, weights * ~is_negative) - weighted_gram(
            matrix[is_negative], -weights[is_negative]
        )
    roots = np.sqrt(weights)
    step = max(CHUNK // max(matrix.shape[1], 1), 4 * matrix.shape[1])

    def of_rows(first: int) -> Floats:
        rows = slice(first, first + step)
        chunk = np.multiply(matrix[rows], roots[rows, None], dtype=roots.dtype)
        return chunk.T @ chunk

    gram = of_rows(0).astype(float, copy=False)
    for first in range(step, len(matrix), step):
        gram += of_rows(first)
    return gram


def stack_rows(matrices: list[Matrix]) -> Matrix:
    """One above another: sparse unless a tenth of the entries are stored."""
    if len(matrices) == 1:
        return matrices[0]
    if 10 * sum(m.size for m in matrices) < sum(m.shape[0] * m.shape[1] for m in matrices):
        return sp.vstack([sp.csr_array(m) for m in matrices], format="csc")
    return np.vstack([dense(m) for m in matrices])


def widened(matrix: Matrix, width: int) -> Matrix:
    """A CSR matrix with columns of zeros added on its right."""
    return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(matrix.shape[0], width))
