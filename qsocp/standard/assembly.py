"""An expression's matrices, side by side over the one vector of unknowns."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from qsocp.model.checks import Ints, Matrix
from qsocp.model.expression import Expression, Variable
from qsocp.model.linear import dense
from qsocp.standard.operators import MatrixOperator, Operator, Selection


def assemble(expression: Expression, starts: Mapping[Variable, int], size: int) -> Operator:
    """The operator of an expression, in a new array that scaling may overwrite."""
    pieces, columns, stored = [], [np.zeros(0, np.intp)], 0
    for variable in sorted(expression.maps, key=starts.__getitem__):
        linear, own = expression.maps[variable], np.arange(variable.size)
        if linear.matrix is None and len(expression.maps) == 1:
            return Selection(size, starts[variable] + own, np.full(variable.size, linear.factor))
        matrix = replace(linear, factor=1).explicit()
        if sp.issparse(matrix):
            own = np.flatnonzero(np.bincount(matrix.tocsr().indices, minlength=variable.size))
            matrix = matrix if own.size == variable.size else matrix[:, own]
        pieces.append((matrix, linear.factor))
        columns.append(starts[variable] + own)
        stored += matrix.size
    used = np.concatenate(columns)
    if used.size == 0:
        return Selection(size, np.zeros(expression.size, np.intp), np.zeros(expression.size))
    if 3 * stored < 2 * expression.size * used.size:  # below two thirds full, sparse is the smaller
        joined = sp.hstack([factor * sp.csc_array(matrix) for matrix, factor in pieces], format="csc")
        return _as_selection(joined, used, size) or MatrixOperator(size, joined, used)
    joined, first = np.empty((expression.size, used.size)), 0
    for matrix, factor in pieces:
        np.multiply(dense(matrix), factor, out=joined[:, first : first + matrix.shape[1]])
        first += matrix.shape[1]
    if used.size == 1:
        return Selection(size, np.repeat(used, expression.size), joined[:, 0])
    return MatrixOperator(size, joined, used)


def _as_selection(matrix: Matrix, columns: Ints, size: int) -> Selection | None:
    """The sparse matrix as a Selection, if no row has two entries."""
    rows = matrix.shape[0]
    if matrix.nnz > rows or np.unique((entries := matrix.tocoo()).row).size < matrix.nnz:
        return None
    index, factors = np.zeros(rows, np.intp), np.zeros(rows)
    index[entries.row], factors[entries.row] = columns[entries.col], entries.data
    return Selection(size, index, factors)
