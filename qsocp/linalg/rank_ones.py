"""A curved cone's weights are a diagonal plus terms c v v'. Each is one more row, v'A, of weight c."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from qsocp.linalg.matrices import distinct
from qsocp.linalg.operators import MatrixOperator, Operator
from qsocp.model.checks import Floats, Ints
from qsocp.model.linear import scatter


class RankOne(NamedTuple):
    """For each class of rows, its coefficient times v v', where v is the vector on that class."""

    vector: Floats
    coefficients: Floats


class CombinedRows:
    """The rows v'A, one for each class.

    Attributes:
        operator: Those rows. Its pattern is fixed, and `combine` overwrites its entries.
        source: Where A's rows stand among all the rows.
    """

    def __init__(self, operator: Operator, classes: Ints, source: slice):
        self.source = source
        self._classes = classes
        self.count = int(classes.max()) + 1
        self._by_class = sp.csc_array((np.ones(classes.size), classes, np.arange(classes.size + 1)))
        self._source = operator
        if self.count == 1 or operator.is_dense:
            columns = (
                operator.columns if isinstance(operator, MatrixOperator) else np.flatnonzero(operator.used)
            )
            matrix = np.ones((self.count, columns.size))
        else:
            self._rows, entry_columns, self._values = operator.entries()
            cells = entry_columns.astype(np.int64) * self.count + classes[self._rows]
            cells, self._slots = distinct(cells)
            starts = np.searchsorted(cells, self.count * np.arange(operator.size + 1))
            shape = (self.count, operator.size)
            matrix = sp.csc_array((np.ones(cells.size), cells % self.count, starts), shape=shape)
            columns = np.arange(operator.size)
        self.operator = MatrixOperator(operator.size, matrix, columns)

    def combine(self, vector: Floats) -> None:
        self._by_class.data = vector
        matrix = self.operator.matrix
        if self.count == 1:
            matrix[0] = self._source.adjoint(vector)[self.operator.columns]
        elif self.operator.is_dense:
            matrix[:] = self._by_class @ self._source.base(self.operator.columns)
        else:
            matrix.data[:] = scatter(self._slots, vector[self._rows] * self._values, matrix.nnz)

    def apply(self, z: Floats) -> Floats:
        """v'z for each class, from z on all the rows."""
        return self._by_class @ z[self.source]

    def adjoint(self, duals: Floats) -> Floats:
        """On the source's rows."""
        return self._by_class.data * duals[self._classes]
