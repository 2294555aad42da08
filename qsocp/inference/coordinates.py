"""A design of full rank in coordinates that suit its normal equations, X' diag(q) X."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from qsocp.inference.levels import Levels
from qsocp.model.checks import Floats, Matrix
from qsocp.model.linear import dense

_FEWEST_PROFILED = 30  # levels, from which on it pays to eliminate them
_SPARSE = 0.1  # the share of a column's entries that are not zero
_SINGULAR = 1e-14  # of a Gram matrix's diagonal
_ROW_WORK = 25  # a row's share of a step beside its products, in those

Solve = Callable[[Floats], Floats]


class Coordinates(ABC):
    """Vectors are the rows of 2-d arrays, one for each fit of a batch.

    Attributes:
        matrix: `design @ transform`, with columns of norm 1 that are orthogonal where that costs no zeros.
        transform: From coefficients on `matrix` to those on the design.
        work: About how long a step of one fit takes, in products.
    """

    matrix: Matrix
    transform: Floats
    work: float

    @staticmethod
    def of(design: Floats) -> "Coordinates":
        levels = Levels.find(design)
        return Profiled(design, levels) if len(levels.places) >= _FEWEST_PROFILED else Orthonormal(design)

    @abstractmethod
    def solver(self, weights: Floats) -> Solve:
        """For the normal equations under each row of those weights."""

    def times(self, coefficients: Floats) -> Floats:
        return coefficients @ self.matrix.T

    def adjoint(self, duals: Floats) -> Floats:
        return duals @ self.matrix

    def inverse_gram(self, weights: Floats) -> Floats:
        """(X' diag(weights) X)^-1, or `LinAlgError` if that is singular."""
        gram = dense(self.matrix.T @ (weights[:, None] * self.matrix))
        factor = np.linalg.cholesky(gram)
        if not (factor.diagonal() ** 2 > _SINGULAR * gram.diagonal().max()).all():
            raise np.linalg.LinAlgError("the weights leave a direction without rows")
        return scipy.linalg.cho_solve((factor, True), np.eye(len(gram)))


class Orthonormal(Coordinates):
    def __init__(self, design: Floats):
        self.matrix, self.transform = _orthonormal(design)
        self.work = len(design) * (_ROW_WORK + design.shape[1] * (1 + design.shape[1] / 50))

    def solver(self, weights: Floats) -> Solve:
        return partial(_solve_each, (self.matrix.T * weights[:, None, :]) @ self.matrix)


class Profiled(Coordinates):
    """The levels of a category come first. Their block of the Gram matrix is diagonal, and is eliminated."""

    def __init__(self, design: Floats, levels: Levels):
        others = np.setdiff1d(np.arange(design.shape[1]), levels.places)
        is_sparse = np.count_nonzero(design[:, others], axis=0) < _SPARSE * len(design)
        kept = np.append(levels.places, others[is_sparse])
        scaled = sp.csr_array(design[:, kept])
        norms = np.sqrt((scaled**2).sum(axis=0))
        turned, turn = _orthonormal(design[:, others[~is_sparse]])
        self.matrix = sp.hstack([scaled / norms, sp.csr_array(turned)], format="csr")
        order = np.append(kept, others[~is_sparse])
        self.transform = scipy.linalg.block_diag(np.diag(1 / norms), turn)[np.argsort(order)]
        self._n_levels = len(levels.places)
        self._n_sparse = len(kept)
        self._transpose = sp.csr_array(self.matrix.T)
        self._turned = turned
        sparse = self.matrix[:, : len(kept)]
        self._squares = sp.csr_array(sparse[:, : self._n_levels].T ** 2)
        self._sparse_rows = sp.csr_array(sparse.T)
        self._pairs = _pairs(sparse, sparse[:, self._n_levels :])
        self.work = len(design) * (_ROW_WORK + 5 * turned.shape[1]) + len(others) ** 2 * design.shape[1] / 20

    def times(self, coefficients: Floats) -> Floats:
        return np.ascontiguousarray((self.matrix @ coefficients.T).T)

    def adjoint(self, duals: Floats) -> Floats:
        return (self._transpose @ duals.T).T

    def solver(self, weights: Floats) -> Solve:
        count, n_sparse = self._n_levels, self._n_sparse
        size = self.matrix.shape[1]
        panels = np.empty((len(weights), size, size - count))  # the Gram matrices' other columns
        split = n_sparse - count
        for panel, row in zip(panels, weights, strict=True):
            weighted = row[:, None] * self._turned
            panel[:n_sparse, :split] = (self._pairs @ row).reshape(n_sparse, split)
            panel[:n_sparse, split:] = self._sparse_rows @ weighted
            panel[n_sparse:, split:] = self._turned.T @ weighted
            panel[n_sparse:, :split] = panel[count:n_sparse, split:].T
        diagonal = (self._squares @ weights.T).T
        cross = panels[:, :count]
        multipliers = cross / diagonal[..., None]
        schur = panels[:, count:] - cross.mT @ multipliers

        def solve(right: Floats) -> Floats:
            first = right[:, :count]
            second = _solve_each(schur, right[:, count:] - (first[:, None] @ multipliers)[:, 0])
            return np.hstack([first / diagonal - (multipliers @ second[..., None])[..., 0], second])

        return solve


def _orthonormal(columns: Floats) -> tuple[Floats, Floats]:
    """Q and R^-1."""
    basis, triangle = np.linalg.qr(columns)
    return basis, scipy.linalg.solve_triangular(triangle, np.eye(len(triangle)))


def _pairs(left: sp.csr_array, right: sp.csr_array) -> sp.csr_array:
    """The matrix that takes q to `left' diag(q) right`, flattened."""
    entries = left.tocoo()
    partners = right[entries.row].tocoo()
    first = partners.row
    places = entries.col[first].astype(np.int64) * right.shape[1] + partners.col
    shape = (left.shape[1] * right.shape[1], left.shape[0])
    return sp.csr_array((entries.data[first] * partners.data, (places, entries.row[first])), shape=shape)


def _solve_each(matrices: Floats, right: Floats) -> Floats:
    return np.asarray(np.linalg.solve(matrices, right[..., None]), float)[..., 0]
