"""A loss's free intercept, and the columns centred along it."""

import numpy as np

from qsocp.model.checks import Bools, Floats, Matrix
from qsocp.model.linear import dense
from qsocp.numerics import NUMERICS
from qsocp.standard.algebra import EPSILON
from qsocp.standard.matrices import column_norms
from qsocp.standard.operators import MatrixOperator

_MOST_DUMMIES = 500  # free columns among which to look for a combination that is constant


def intercept_direction(design: MatrixOperator, free: Bools) -> tuple[Floats | None, bool]:
    """A direction of free entries that raises every row by 1, and whether it is a plain intercept."""
    direction = np.zeros(design.size)
    if design.shifts is not None:
        own = free & (column_norms(design.shifts) > 0)
        own[design.columns] = False
        if (found := _combination_of_ones(-design.shifts[:, np.flatnonzero(own)])) is not None:
            direction[own] = found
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


def centre_columns(design: MatrixOperator, intercept: Floats, weights: Floats | None) -> Floats:
    """Take each column's weighted mean off it, in place, and return the means."""
    matrix, own = design.matrix, intercept[design.columns] != 0
    shares = np.full(design.rows, 1 / design.rows) if weights is None else weights / weights.sum()
    # One row's values go first, so that a constant column becomes exactly 0. Three keep an outlier out.
    first = np.where(own, 0.0, np.sort(matrix[[0, design.rows // 2, -1]], axis=0)[1])
    matrix -= first
    rest = np.where(own, 0.0, shares @ matrix)
    matrix -= rest
    noise = NUMERICS.algebra.rank * EPSILON * np.abs(first + rest)
    ends = np.abs(matrix[[0, -1]]).max(axis=0)
    for column in np.flatnonzero(ends < 10 * noise):  # constant but for rounding
        matrix[:, column] *= np.sqrt(np.mean(matrix[:, column] ** 2)) > noise[column]
    means = np.zeros(design.size)
    means[design.columns] = first + rest
    return means


def _combination_of_ones(matrix: Matrix) -> Floats | None:
    norms = column_norms(matrix)
    norms[norms == 0] = 1
    gram = dense(matrix.T @ matrix) / np.outer(norms, norms)
    found = np.linalg.lstsq(gram, matrix.T @ np.ones(matrix.shape[0]) / norms)[0] / norms
    return found if np.abs(matrix @ found - 1).max() < 1e-10 else None
