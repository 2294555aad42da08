"""Factors of a sparse quasi-definite matrix whose pattern is fixed."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import lapack

from qsocp.linalg.dense import Solve
from qsocp.linalg.matrices import EPSILON, weighted_gram
from qsocp.linalg.ordering import inverse_order, upper_cells
from qsocp.model.checks import Bools, Floats, Ints
from qsocp.numerics import NUMERICS


class Core(ABC):
    """It is made from the cells of an upper triangle, by columns, with every diagonal cell among them.

    Attributes:
        factor_work: And `solve_work`: about their time, in multiplications of a dense product.
        dense_work: The part of the first that single precision would speed up.
    """

    factor_work = solve_work = dense_work = 0.0

    @abstractmethod
    def factor(self, values: Floats, is_positive: Bools, precision: type) -> None:
        """For the cells' values, the sign that each pivot has, and the precision of dense products."""

    @abstractmethod
    def solve(self, right: Floats) -> Floats: ...

    def eliminate(self, coupling: Floats, precision: type) -> tuple[Floats, Solve]:
        """C' K^-1 C, and the map from x to K^-1 C x."""
        solved = np.array([self.solve(column) for column in np.ascontiguousarray(coupling.T)])
        return solved @ coupling, solved.T.__matmul__


class Stars(Core):
    """Each edge joins a leaf to a centre. The leaves are eliminated, and then the centres stand alone."""

    def __init__(self, rows: Ints, columns: Ints, degrees: Ints):
        self._diagonal = np.flatnonzero(rows == columns)
        edges = np.flatnonzero(rows != columns)
        is_first = degrees[rows[edges]] == 1
        self._centres, star = np.unique(np.where(is_first, columns[edges], rows[edges]), return_inverse=True)
        order = np.argsort(star, kind="stable")
        self._edges = edges[order]
        self._star = star[order]
        self._leaves = np.where(is_first, rows[edges], columns[edges])[order]
        self._starts = np.searchsorted(self._star, np.arange(self._centres.size + 1))
        self._scaled: Any = None
        self.factor_work = self.solve_work = NUMERICS.algebra.sparse_price * rows.size

    def factor(self, values: Floats, is_positive: Bools, precision: type) -> None:
        diagonal = values[self._diagonal]
        links = values[self._edges]
        self._shares = links / diagonal[self._leaves]
        pivots = diagonal[self._centres] - self._sums(links * self._shares)
        signs = np.where(is_positive[self._centres], 1.0, -1.0)  # which rounding may not change
        self._pivots = signs * np.maximum(signs * pivots, EPSILON * np.abs(diagonal[self._centres]))
        self._inverse = 1 / diagonal
        self._inverse[self._centres] = 0.0

    def solve(self, right: Floats) -> Floats:
        solution = self._inverse * right
        if self._centres.size:
            centres = (right[self._centres] - self._sums(self._shares * right[self._leaves])) / self._pivots
            solution[self._leaves] -= self._shares * centres[self._star]
            solution[self._centres] = centres
        return solution

    def eliminate(self, coupling: Floats, precision: type) -> tuple[Floats, Solve]:
        gram = weighted_gram(coupling, self._inverse.astype(precision))
        if self._centres.size:
            if self._scaled is None:
                shape = (self._centres.size, len(coupling))
                self._scaled = sp.csr_array((self._shares, self._leaves, self._starts), shape=shape)
            self._scaled.data = self._shares
            reduced = coupling[self._centres] - self._scaled @ coupling
            gram += weighted_gram(reduced, (1 / self._pivots).astype(precision))
        return gram, lambda x: self.solve(coupling @ x)

    def _sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self._starts[:-1]) if values.size else values


class DefiniteBand(Core):
    """Cholesky's factor, which runs at the speed of dense products once the band is wide."""

    def __init__(self, rows: Ints, columns: Ints, places: Ints):
        self._places = places
        self._order = inverse_order(places)
        first, second = upper_cells(rows, columns, places)
        self._height = int((second - first).max()) + 1
        self._slots = first * self._height + second - first
        self.solve_work = places.size * (5 * NUMERICS.algebra.sparse_price + 20.0 * self._height)
        self.factor_work = self.work(places.size, self._height) - 4 * self.solve_work

    @staticmethod
    def work(size: int, width: float) -> float:
        """Of a factor and four solves."""
        return size * (2 * width**2 + NUMERICS.algebra.sparse_price * (25 + width))

    def factor(self, values: Floats, is_positive: Bools, precision: type) -> None:
        band = np.zeros((self._places.size, self._height))
        band.ravel()[self._slots] = values
        self._factor, failed = lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
        if failed:
            raise np.linalg.LinAlgError("the matrix is not positive definite")

    def solve(self, right: Floats) -> Floats:
        solution, _ = lapack.dpbtrs(self._factor, right[self._order], lower=True, overwrite_b=True)
        return solution[self._places]


class PivotedBand(Core):
    """LU with partial pivoting, which keeps its digits on high differences over long chains.

    [[D, B'], [B, -S]] is scaled to [[a D, B'], [B, -S / a]], with a D and S / a of one size (Bjorck, 1967).
    The pivots then come from B, and a tiny S is not lost beside B D^-1 B'.
    """

    def __init__(self, rows: Ints, columns: Ints, places: Ints):
        self._places = places
        self._order = inverse_order(places)
        self._cells = rows, columns
        rows = places[rows]
        columns = places[columns]
        self._width = int(np.abs(rows - columns).max())
        self._height = 3 * self._width + 1  # LAPACK keeps entry (i, j) at [2 width + i - j, j]
        self._slots = [
            2 * self._width + i - j + self._height * j for i, j in ((rows, columns), (columns, rows))
        ]
        self.solve_work = 5 * NUMERICS.algebra.sparse_price * places.size
        self.factor_work = 3 * self.solve_work

    def factor(self, values: Floats, is_positive: Bools, precision: type) -> None:
        rows, columns = self._cells
        diagonal = np.abs(values[rows == columns])
        balance = diagonal[~is_positive].min(initial=np.inf) / np.median(diagonal[is_positive])
        self._scales = min(balance, 1.0) ** np.where(is_positive, 0.25, -0.25)
        values = values * self._scales[rows] * self._scales[columns]
        band = np.zeros((self._places.size, self._height))
        for slots in self._slots:
            band.ravel()[slots] = values
        self._lu, self._swaps, _ = lapack.dgbtrf(band.T, self._width, self._width, overwrite_ab=True)
        pivots = self._lu[2 * self._width]
        pivots[pivots == 0] = np.inf  # a node that depends on the others exactly is left at zero

    def solve(self, right: Floats) -> Floats:
        scaled = (self._scales * right)[self._order]
        solution, _ = lapack.dgbtrs(self._lu, self._width, self._width, scaled, self._swaps)
        return self._scales * solution[self._places]


class SparseLDL(Core):
    """QDLDL, ordered once by minimum degree. It never pivots."""

    def __init__(self, rows: Ints, columns: Ints, size: int):
        starts = np.searchsorted(columns, np.arange(size + 1))
        identity = 1.0 * (rows == columns)  # any values show what the factor costs
        self._upper = sp.csc_matrix((identity, rows, starts), shape=(size, size))
        self._solver = qdldl.Solver(self._upper, upper=True)
        lengths = 2.0 + np.diff(self._solver.factors()[0].indptr)
        self.factor_work = NUMERICS.algebra.sparse_price / 16 * float(lengths @ (lengths + 16))
        self.solve_work = NUMERICS.algebra.sparse_price / 3 * float(lengths.sum())

    def factor(self, values: Floats, is_positive: Bools, precision: type) -> None:
        self._upper.data = values
        self._solver.update(self._upper, upper=True)  # it is silent about a zero pivot, which refining shows

    def solve(self, right: Floats) -> Floats:
        return np.asarray(self._solver.solve(right))
