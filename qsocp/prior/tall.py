"""The working model of `evidence`, held as normal equations: for many rows, and for subjects' effects.

The model is y = Z b + U u + noise. Each row of U has entries for one subject only, so U'WU is block
diagonal, and u is eliminated in time that is linear in the number of subjects.
"""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from qsocp.linalg.matrices import weighted_gram
from qsocp.model.checks import Bools, Floats, Ints, Matrix
from qsocp.model.linear import dense, scale_rows

_LOUDEST = 1e11  # a column's variance over the noise's; beyond, rounding decides
_ROUNDING = 1e-13  # of a sum of squares
_LEAST_SLACK = 1e-6
_CHUNK = 2**18  # entries to multiply at a time


def gram_of(matrix: Matrix, weights: Floats) -> Floats:
    """Z'WZ, as an array."""
    if sp.issparse(matrix):
        return dense(matrix.T @ scale_rows(matrix, weights))
    return weighted_gram(matrix, weights)


@dataclass(frozen=True)
class Columns:
    """Z and U. Coefficients are in one vector: b, and then each subject's part of u.

    Attributes:
        subjects: Each row's subject, counted from 0.
        entries: Each row's entries of U. It has no columns if there are no subjects.
    """

    main: Matrix
    subjects: Ints
    entries: Floats

    @cached_property
    def n_subjects(self) -> int:
        return int(self.subjects.max()) + 1

    @cached_property
    def effects(self) -> sp.csr_array:
        """U."""
        n_rows, width = self.entries.shape
        places = self.subjects[:, None] * width + np.arange(width)
        parts = (self.entries.flatten(), places.ravel(), width * np.arange(n_rows + 1))
        return sp.csr_array(parts, shape=(n_rows, self.n_subjects * width))

    def split(self, coef: Floats) -> tuple[Floats, Floats]:
        """b, and u with a row for each subject."""
        size = self.main.shape[1]
        return coef[:size], coef[size:].reshape(self.n_subjects, self.entries.shape[1])

    def times(self, coef: Floats) -> Floats:
        main, effects = self.split(coef)
        return self.main @ main + self.effects @ effects.ravel() if effects.size else self.main @ main

    def by_subject(self, matrix: Matrix, weights: Floats) -> Matrix:
        """U'W times the matrix. It is sparse if that is, as for crossed effects."""
        if not self.entries.size:
            return np.empty((0, matrix.shape[1]))
        product = scale_rows(self.effects, weights).T @ matrix
        return product.tocsr() if sp.issparse(product) else product


def block_diagonal(blocks: Floats) -> sp.csr_array:
    """From square blocks along the first axis."""
    count, width, _ = blocks.shape
    places = np.arange(count * width).reshape(count, 1, width).repeat(width, axis=1)
    parts = (blocks.flatten(), places.ravel(), width * np.arange(count * width + 1))
    return sp.csr_array(parts, shape=(count * width, count * width))


class TallModel:
    """The products of the columns under one set of weights, with a response.

    Attributes:
        weights: Each row's weight, over the square of its noise's scale.
        is_free: Which coefficients have no prior. Their variances are ignored.
        gram: Z'WZ.
        cross: U'WZ.
        blocks: Each subject's block of U'WU.
        squares: Each column's weighted sum of squares.
    """

    def __init__(self, columns: Columns, counts: Floats, scales: Floats, is_free: Bools):
        self.columns = columns
        self.counts = counts
        self.n_rows = float(counts.sum())
        self.weights = counts / scales**2
        self.is_free = is_free
        self.gram = gram_of(columns.main, self.weights)
        self.cross = columns.by_subject(columns.main, self.weights)
        width = columns.entries.shape[1]
        self.blocks = columns.by_subject(columns.entries, self.weights).reshape(
            columns.n_subjects, width, width
        )
        self.squares = np.append(self.gram.diagonal(), self.blocks.diagonal(axis1=1, axis2=2))

    def with_response(self, y: Floats) -> Self:
        other = copy(self)
        other._take_response(y)
        return other

    def freeing(self, is_free: Bools) -> Self:
        other = copy(self)
        other.is_free = is_free
        return other

    def _take_response(self, y: Floats) -> None:
        self.y = y
        self.total = float(self.weights @ y**2)
        self.main_products = (self.weights * y) @ self.columns.main
        self.subject_products = self.columns.by_subject(y[:, None], self.weights)[:, 0]

    def at(self, variances: Floats) -> "TallPosterior":
        return TallPosterior(self, variances)

    def bounded(self, variances: Floats) -> Floats:
        return np.minimum(variances, _LOUDEST / np.maximum(self.squares, 1e-290))


class TallPosterior:
    """The working model at given variances, in units of the noise's. P is the prior's precision.

    Attributes:
        within: Each subject's block of (U'WU + P)^-1.
        eliminated: That times U'WZ: how much each subject's effects fall as b rises.
        coef: The posterior mean.
        noise: The best variance of the noise.
    """

    def __init__(self, model: TallModel, variances: Floats):
        self.variances = variances = np.where(model.is_free, 0.0, variances)
        of_main, of_subjects = model.columns.split(variances)
        size = len(of_main)
        self.within, self.eliminated, schur = model.blocks, model.cross, model.gram
        if of_subjects.size:
            roots = np.sqrt(of_subjects[:, :, None] * of_subjects[:, None, :])
            self._blocks = roots * model.blocks + np.eye(of_subjects.shape[1])
            self.within = roots * np.linalg.inv(self._blocks)
            self.eliminated = block_diagonal(self.within) @ model.cross
            schur = schur - dense(model.cross.T @ self.eliminated)

        # Columns without variance are left out, which keeps the factor small once groups have faded.
        used = np.flatnonzero((of_main > 0) | model.is_free[:size])
        precisions = 1 / np.where(model.is_free[used], np.inf, of_main[used])
        matrix = schur.take(used, axis=0).take(used, axis=1)
        matrix.flat[:: len(used) + 1] += precisions + _ROUNDING * model.squares[used]
        self._factor = np.linalg.cholesky(matrix)
        inverse = lapack.dtrtri(self._factor, lower=True)[0] if len(used) else matrix
        self._used, self._root = used, inverse
        self._take_response(model)

    def _take_response(self, model: TallModel) -> None:
        self.model = model
        of_subjects = model.subject_products
        products = model.main_products - of_subjects @ self.eliminated
        main = np.zeros(len(products))
        main[self._used] = self._root @ products[self._used] @ self._root
        alone = self.within @ of_subjects.reshape(*self.within.shape[:2], 1)
        effects = alone.ravel() - self.eliminated @ main
        self.coef = np.concatenate([main, effects])
        explained = main @ model.main_products + effects @ of_subjects
        self.n = max(model.n_rows - np.count_nonzero(model.is_free), 1.0)
        self.noise = float(max(model.total - explained, _ROUNDING * model.total) / self.n) or 1e-290

    def with_response(self, y: Floats) -> Self:
        other = copy(self)
        vars(other).pop("residuals", None)
        other._take_response(self.model.with_response(y))
        return other

    @property
    def root(self) -> Floats:
        """R, with R R' the covariance of b."""
        root = np.zeros((len(self.model.gram), len(self._used)))
        root[self._used] = self._root.T
        return root

    @cached_property
    def covariance(self) -> Floats:
        """That of b."""
        root = self.root
        return root @ root.T

    @property
    def freedom(self) -> Floats:
        """The share of a degree of freedom that each coefficient with a prior takes."""
        remaining = np.zeros(len(self.variances))
        remaining[self._used] = (self._root**2).sum(axis=0)
        if self.within.size:
            within = self.within.diagonal(axis1=1, axis2=2).ravel()
            remaining[len(self.model.gram) :] = within + self._variances_along(self.eliminated)
        return self._over_variances(np.maximum(self.variances - remaining, 0))

    @property
    def surprise(self) -> Floats:
        """Each coefficient's squared posterior mean, over its prior variance."""
        return self._over_variances(self.coef**2 / self.noise)

    @property
    def log_evidence(self) -> float:
        """But for a constant that no variance changes."""
        of_main = self.model.columns.split(self.variances)[0]
        determinant = 2 * np.log(self._factor.diagonal()).sum() + np.log(of_main[of_main > 0]).sum()
        if self.within.size:
            determinant += np.linalg.slogdet(self._blocks).logabsdet.sum()
        return float(-(determinant + self.n * np.log(self.noise)) / 2)

    @cached_property
    def residuals(self) -> Floats:
        return self.model.y - self.model.columns.times(self.coef)

    @cached_property
    def slack(self) -> Floats:
        """One less the leverage of each row, or of one of its copies."""
        columns = self.model.columns
        if self.within.size:
            main = columns.main - columns.effects @ self.eliminated
            within = np.einsum(
                "ni,nij,nj->n", columns.entries, self.within[columns.subjects], columns.entries
            )
            variances = within + self._variances_along(main)
        else:
            variances = self._variances_along(columns.main)
        return np.maximum(1 - variances * self.model.weights / self.model.counts, _LEAST_SLACK)

    def _variances_along(self, matrix: Matrix) -> Floats:
        """The posterior variance of each entry of `matrix @ b`."""
        step = _CHUNK // max(matrix.shape[1], 1) + 1
        chunks = (matrix[start : start + step] for start in range(0, matrix.shape[0], step))
        return np.concatenate([np.vecdot(dense(chunk), chunk @ self.covariance) for chunk in chunks])

    def _over_variances(self, values: Floats) -> Floats:
        return np.divide(values, self.variances, out=np.zeros(len(values)), where=self.variances > 0)
