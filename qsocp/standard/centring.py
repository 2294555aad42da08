"""A loss's free intercept, and the columns centred along it."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from qsocp.linalg.blocks import BlockOperator
from qsocp.linalg.matrices import EPSILON, column_norms
from qsocp.linalg.operators import MatrixOperator, Operator
from qsocp.model.checks import Bools, Floats, Matrix
from qsocp.model.linear import CHUNK, dense, scatter
from qsocp.model.outliers import OUTLYING, middle, typical_size
from qsocp.numerics import NUMERICS

_MOST_DUMMIES = 500  # free columns among which to look for a combination that is constant


class Centred(NamedTuple):
    """A loss about a new origin.

    Attributes:
        shift: The move of the origin that took the median off the response.
        columns: The intercepts' directions, and the means that they took over from the columns: a row each.
    """

    operator: Operator
    response: Floats
    shift: Floats
    columns: list[tuple[Matrix, Matrix]]


def centre(
    operator: Operator, response: Floats, weights: Floats | None, *, free: Bools, shared: Bools
) -> Centred:
    """Centre the response along `free` intercepts; and dense columns too, unless an intercept is `shared`."""
    if isinstance(operator, BlockOperator):
        return _centre_blocks(operator, response, weights, free, shared)
    if isinstance(operator, MatrixOperator):
        return _centre_matrix(operator, response, weights, free, shared)
    return Centred(operator, response, np.zeros(operator.size), [])


def indicator_shift(operator: Operator, response: Floats, free: Bools) -> Floats:
    """The move of the origin by which free columns take up outlying responses, if only those rows have them.

    A missing-value code with its indicator is then no outlier, and its size sets no unit.
    """
    shift = np.zeros(operator.size)
    levels = response - middle(response)
    is_outlying = np.abs(levels) > OUTLYING * typical_size(levels)
    columns = np.flatnonzero(free & operator.used) if is_outlying.any() else np.zeros(0, np.intp)
    if columns.size:
        columns = columns[operator.adjoint_magnitudes((~is_outlying).astype(float), columns) == 0]
    if not columns.size:
        return shift
    matrix = sp.csc_array(operator.pick(columns))[is_outlying]
    levels = levels[is_outlying]
    matrix.eliminate_zeros()
    for column, (start, end) in zip(columns, pairwise(matrix.indptr), strict=True):
        rows = matrix.indices[start:end]
        entries = matrix.data[start:end]
        shift[column] = -middle(levels[rows] / entries)
        levels[rows] += shift[column] * entries
    return shift


def _centre_matrix(
    design: MatrixOperator, response: Floats, weights: Floats | None, free: Bools, shared: Bools
) -> Centred:
    intercept, is_plain = _intercept_direction(design, free)
    if intercept is None:
        return Centred(design, response, np.zeros(design.size), [])
    median = float(np.median(response))
    columns = []
    if is_plain and design.is_dense and not np.any(intercept[shared]):
        means = np.zeros(design.size)
        means[design.columns] = _take_means(design.matrix, intercept[design.columns] != 0, weights)
        design = replace(design)  # a copy forgets which columns were in use
        columns = [(intercept[None], means[None])]
    return Centred(design, response - median, -median * intercept, columns)


def _centre_blocks(
    design: BlockOperator, response: Floats, weights: Floats | None, free: Bools, shared: Bools
) -> Centred:
    """Each block along an intercept of its own: one entry, which a constant column multiplies there alone."""
    matrix = design.design
    count = design.blocks
    shift = np.zeros(design.size)
    uses = np.bincount(design.inner.indices, minlength=design.size) + column_norms(design.rest)
    for column in np.flatnonzero((matrix[0] != 0) & (matrix == matrix[0]).all(axis=0)):
        entries = design.inner[column * count : (column + 1) * count]
        if np.all(np.diff(entries.indptr) == 1) and np.all(
            free[entries.indices] & (uses[entries.indices] == 1)
        ):
            break
    else:
        return Centred(design, response, shift, [])
    row, block = np.divmod(design.outer.index, count)
    steps = 1 / (matrix[0, column] * entries.data)
    factors = design.outer.factors
    levels = np.divide(response, factors, out=np.zeros_like(response), where=factors != 0)
    medians = np.array([np.median(levels[block == k]) if np.any(block == k) else 0.0 for k in range(count)])
    shift[entries.indices] = -medians * steps
    columns = []
    if not shared[entries.indices].any():
        by_row = scatter(row, np.ones(row.size) if weights is None else weights, len(matrix))
        means = _take_means(matrix, np.arange(matrix.shape[1]) == column, by_row)
        intercepts = sp.csr_array((steps, entries.indices, entries.indptr), shape=entries.shape)
        columns = [(intercepts, sp.kron(means[None], sp.eye_array(count), "csr") @ design.inner)]
    return Centred(replace(design), response - factors * medians[block], shift, columns)


def _intercept_direction(design: MatrixOperator, free: Bools) -> tuple[Floats | None, bool]:
    """A direction of free entries that raises every row by 1, and whether it is a plain intercept."""
    direction = np.zeros(design.size)
    if design.shifts is not None:
        is_shift = free & (column_norms(design.shifts) > 0)
        is_shift[design.columns] = False
        if (found := _combination_of_ones(-design.shifts[:, np.flatnonzero(is_shift)])) is not None:
            direction[is_shift] = found
            return direction, True
        free = free & (column_norms(design.shifts) == 0)
    candidates = np.flatnonzero(free[design.columns])
    ends = dense(design.matrix[[0, design.rows // 2, -1]])[:, candidates]
    for position in candidates[(ends[0] != 0) & (ends == ends[0]).all(axis=0)]:
        column = dense(design.matrix[:, [position]]).ravel()
        if np.all(column == column[0]):
            direction[design.columns[position]] = 1 / column[0]
            return direction, True
    if not 0 < candidates.size < min(design.rows, _MOST_DUMMIES):
        return None, False
    if (found := _combination_of_ones(design.base(design.columns[candidates]))) is None:
        return None, False
    direction[design.columns[candidates]] = found  # a full set of dummies, say
    return direction, False


def _take_means(matrix: Floats, is_intercept: Bools, weights: Floats | None) -> Floats:
    """Take each column's weighted mean off it, in place, but for the intercept's. Returns the means."""
    rows = len(matrix)
    shares = np.full(rows, 1 / rows) if weights is None else weights / weights.sum()
    # One row's values go first, so that a constant column becomes exactly 0. Three keep an outlier out.
    probes = np.sort(matrix[[0, rows // 2, -1]], axis=0)
    is_level = np.diff(probes, axis=0).min(axis=0) <= NUMERICS.algebra.nearly_constant * np.abs(probes[1])
    first = np.where(is_intercept, 0.0, probes[1])
    if matrix.size <= CHUNK or np.any(first[is_level]):  # a pass in the cache is not worth saving
        matrix -= first
    else:
        first[:] = 0.0
    rest = np.where(is_intercept, 0.0, shares @ matrix)
    matrix -= rest
    noise = NUMERICS.algebra.rank * EPSILON * np.abs(first + rest)
    for column in np.flatnonzero(np.abs(matrix[[0, -1]]).max(axis=0) < 10 * noise):
        if not np.sqrt(np.mean(matrix[:, column] ** 2)) > noise[column]:  # constant but for rounding
            matrix[:, column] = 0.0
    return first + rest


def _combination_of_ones(matrix: Matrix) -> Floats | None:
    norms = column_norms(matrix)
    norms[norms == 0] = 1
    gram = dense(matrix.T @ matrix) / np.outer(norms, norms)
    found = np.linalg.lstsq(gram, matrix.T @ np.ones(matrix.shape[0]) / norms)[0] / norms
    return found if np.abs(matrix @ found - 1).max() < 1e-10 else None
