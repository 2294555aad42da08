"""The parts of a layout that are held as arrays, and where they stand in the dense border."""

import numpy as np
import scipy.sparse as sp

from qsocp.linalg.layout import Layout, Part
from qsocp.linalg.matrices import as_slice, weighted_gram
from qsocp.linalg.operators import MatrixOperator
from qsocp.model.checks import Floats, Ints


class DenseRows:
    """A dense part, with the `places` of its columns that are `in_border`. The core's places are negative."""

    rows: slice  # in the border, if it is wide

    def __init__(self, part: Part, places: Ints):
        assert isinstance(part.operator, MatrixOperator)
        self.matrix = part.operator.matrix
        self.place = part.place
        self.changes = bool(np.any(places[part.changing] < 0))  # in the core
        places = places[part.operator.columns]
        self.in_border, self._in_core = (as_slice(np.flatnonzero(side)) for side in (places >= 0, places < 0))
        self.places = as_slice(places[self.in_border])
        self._core_places = places[self._in_core]
        self.square = _square(self.places)

    def couple(self, coupling: Floats) -> None:
        coupling[self._core_places, self.rows] = self.matrix[:, self._in_core].T


class FullColumns:
    """The eliminated sparse rows are [X, Z], with X the dense array of their full columns: X'WX and Z'WX."""

    def __init__(self, layout: Layout, nodes: Ints):
        full = layout.full
        self._entries = layout.entries
        lengths = np.diff(full.indptr)
        self._rows = np.flatnonzero(lengths)
        is_full = np.bincount(full.indices, minlength=layout.size) > 0
        self._split = nodes.size - int(layout.border_columns.sum() + layout.border_rows.sum())
        places = nodes[: layout.size][is_full] - self._split
        self.places = as_slice(places)
        self.matrix = np.zeros((self._rows.size, places.size))
        slots = np.repeat(np.arange(self._rows.size) * places.size, lengths[self._rows])
        slots += (np.cumsum(is_full) - 1)[full.indices]
        self.matrix.ravel()[slots] = self._entries[full.data]
        is_changing = layout.is_changing[full.data]
        self._changing = slots[is_changing], full.data[is_changing]
        others = layout.narrow[self._rows]
        self._numbers = others.data
        self._other_rows = np.repeat(self._rows, np.diff(others.indptr))
        arrays = np.ones(others.nnz), nodes[others.indices], others.indptr
        self._others = sp.csc_array(arrays, shape=(nodes.size, self._rows.size))

    def add_to(self, border: Floats, coupling: Floats, weights: Floats, precision: type) -> None:
        self.matrix.ravel()[self._changing[0]] = self._entries[self._changing[1]]
        self._others.data = self._entries[self._numbers] * weights[self._other_rows]
        cross = self._others @ self.matrix
        coupling[:, self.places] += cross[: self._split]
        border[:, self.places] += cross[self._split :]
        border[self.places] += cross[self._split :].T
        border[_square(self.places)] += weighted_gram(self.matrix, weights[self._rows].astype(precision))


def _square(places: slice | Ints) -> tuple[slice | Ints, slice | Ints]:
    """The index of those rows and those columns."""
    return (places if isinstance(places, slice) else places[:, None]), places
