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
from qsocp.model.linear import CHUNK, dense, scale_rows

_LOUDEST = 1e11  # a column's variance over the noise's; beyond, rounding decides
_ROUNDING = 1e-13  # of a sum of squares
_LEAST_SLACK = 1e-6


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
    def members(self) -> sp.csr_array:
        """Sums rows by subject."""
        count = len(self.subjects)
        return sp.csr_array((np.ones(count), (self.subjects, np.arange(count))))

    def split(self, coef: Floats) -> tuple[Floats, Floats]:
        """b, and u with a row for each subject."""
        size = self.main.shape[1]
        return coef[:size], coef[size:].reshape(self.subjects.max() + 1, self.entries.shape[1])

    def times(self, coef: Floats) -> Floats:
        main, effects = self.split(coef)
        return self.main @ main + np.vecdot(self.entries, effects[self.subjects])

    def by_subject(self, matrix: Matrix, weights: Floats) -> Floats:
        """U'W times the matrix, of shape (subjects, entries, its columns)."""
        sums = np.empty((self.subjects.max() + 1, self.entries.shape[1], matrix.shape[1]))
        for place, entries in enumerate(self.entries.T):
            sums[:, place] = dense(self.members @ sp.diags_array(weights * entries) @ matrix)
        return sums


class TallModel:
    """The products of the columns under one set of weights, with a response.

    Attributes:
        weights: Each row's weight, over the square of its noise's scale.
        is_free: Which coefficients have no prior. Their variances are ignored.
        squares: Each column's weighted sum of squares.
    """

    def __init__(self, columns: Columns, counts: Floats, scales: Floats, is_free: Bools):
        self.columns = columns
        self.counts = counts
        self.weights = counts / scales**2
        self.is_free = is_free
        self.gram = gram_of(columns.main, self.weights)
        self.cross = columns.by_subject(columns.main, self.weights)
        self.blocks = columns.by_subject(columns.entries, self.weights)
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
        self.subject_products = self.columns.by_subject(y[:, None], self.weights)[..., 0]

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
            self.eliminated = self.within @ model.cross
            schur = schur - np.tensordot(model.cross, self.eliminated, ((0, 1), (0, 1)))

        # Columns without variance are left out, which keeps the factor small once groups have faded.
        used = np.flatnonzero((of_main > 0) | model.is_free[:size])
        precisions = np.divide(1, of_main[used], out=np.zeros(len(used)), where=of_main[used] > 0)
        matrix = schur[used][:, used]
        matrix.flat[:: len(used) + 1] += precisions + _ROUNDING * model.squares[used]
        self._factor = np.linalg.cholesky(matrix)
        inverse = lapack.dtrtri(self._factor, lower=True)[0] if len(used) else matrix
        self._used, self._root = used, inverse
        self._take_response(model)

    def _take_response(self, model: TallModel) -> None:
        self.model = model
        products, of_subjects = model.main_products, model.subject_products
        if of_subjects.size:
            products = products - np.tensordot(of_subjects, self.eliminated, 2)
        main = np.zeros(len(products))
        main[self._used] = self._root @ products[self._used] @ self._root
        effects = np.vecdot(self.within, of_subjects[:, None, :]) - self.eliminated @ main
        self.coef = np.append(main, effects)
        explained = main @ model.main_products + np.vdot(effects, of_subjects)
        self.n = max(model.counts.sum() - np.count_nonzero(model.is_free), 1.0)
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
        remaining[self._used] = np.einsum("ij,ij->j", self._root, self._root)
        if self.within.size:
            of_subjects = np.vecdot(np.tensordot(self.eliminated, self.covariance, 1), self.eliminated)
            remaining[len(self.model.gram) :] = (of_subjects + self.within.diagonal(axis1=1, axis2=2)).ravel()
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
        spreads = self.spreads(columns.main, columns.subjects, columns.entries)
        return np.maximum(1 - spreads * self.model.weights / self.model.counts, _LEAST_SLACK)

    def spreads(self, main: Matrix, subjects: Ints, entries: Floats) -> Floats:
        """The posterior variance of the fit at those rows."""
        spreads = np.einsum("ni,nij,nj->n", entries, self.within[subjects], entries)
        through = np.tensordot(self.eliminated, self.covariance, 1)
        step = CHUNK // max(main.shape[1], 1) + 1
        for rows in (slice(start, start + step) for start in range(0, len(subjects), step)):
            plain, product = dense(main[rows]), main[rows] @ self.covariance
            for place, own in enumerate(entries[rows].T):
                plain = plain - own[:, None] * self.eliminated[subjects[rows], place]
                product -= own[:, None] * through[subjects[rows], place]
            spreads[rows] += np.vecdot(plain, product)
        return spreads

    def _over_variances(self, values: Floats) -> Floats:
        return np.divide(values, self.variances, out=np.zeros(len(values)), where=self.variances > 0)
