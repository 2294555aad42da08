"""The evidence, or marginal likelihood, of a Gaussian working model; and its posterior.

The model is y = F g + X theta + noise, with g free, theta_j ~ N(0, s^2 v_j) and noise ~ N(0, s^2). With F
projected out and s at its best, the log evidence is -(log|C| + n log(y'C^-1 y)) / 2, for C = I + X V X'.
A gain is that log evidence less the one of v = 0.
"""

from copy import copy
from functools import cached_property
from typing import Self

import numpy as np
import scipy.linalg

from qsocp.model.checks import Floats, Ints
from qsocp.prior.grams import gram_of, in_chunks
from qsocp.prior.steps import report_step

_SIGNAL_TO_NOISE = np.geomspace(1e-3, 1e13, 161)  # the largest eigenvalue of X V X'; beyond, rounding decides
_SILENT = 1e-6  # of the noise's variance: a column that carries less is not worth a product
_ROUNDING = 1e-12  # of a column's norm


class WorkingModel:
    """The data in an orthonormal basis of the rows that is free of F, and no larger than X needs.

    Attributes:
        n: The number of rows, less the rank of F.
        squares: Each column's sum of squares.
        rest: The response's sum of squares in the directions that the basis leaves out.
    """

    def __init__(self, X: Floats, free: Floats, y: Floats, weights: Floats):
        report_step()
        self.roots = np.sqrt(weights / weights.mean())
        free = self.roots[:, None] * free
        self.free = scipy.linalg.orth(free / np.maximum(np.sqrt(column_squares(free)), 1e-300))
        self.n = len(X) - self.free.shape[1]
        if X.shape[1] < self.n:
            spanning = np.linalg.qr(np.hstack([self.free, self.roots[:, None] * X]))[0]
        else:
            spanning = np.linalg.qr(self.free, mode="complete")[0]
        self.basis = spanning[:, self.free.shape[1] :]
        self.X = (self.basis.T * self.roots) @ X
        squares_before = np.einsum("i,ij,ij->j", self.roots**2, X, X)
        self.X[:, column_squares(self.X) <= _ROUNDING**2 * squares_before] = 0.0
        self.squares = column_squares(self.X)
        self._take_response(y)

    def _take_response(self, y: Floats) -> None:
        centred = self.roots * y
        centred -= self.free @ (centred @ self.free)
        self.y = centred @ self.basis
        self.outside = centred - self.basis @ self.y
        self.rest = float(self.outside @ self.outside)
        self.has_signal = self.n > 1 and centred @ centred > _ROUNDING**2 * (y @ y) and self.squares.any()

    def with_response(self, y: Floats) -> Self:
        other = copy(self)
        other._take_response(y)
        return other

    def with_columns(self, X: Floats) -> Self:
        """The model with other columns, which are given in its basis."""
        other = copy(self)
        other.X = X
        other.squares = column_squares(X)
        return other

    def at(self, variances: Floats) -> "Posterior":
        return Posterior(self, variances)

    def best_multiple(self, gram: Floats) -> tuple[float, float]:
        """The greatest gain at any multiple of the matrix X V X', and that multiple.

        The gain can have several peaks, so all multiples are tried: one eigendecomposition serves them all.
        """
        report_step()
        spectrum, vectors = np.linalg.eigh(gram)
        if not spectrum[-1] > 0:
            return 0.0, 0.0
        multiples, squares = _SIGNAL_TO_NOISE / spectrum[-1], (self.y @ vectors) ** 2
        diagonal = 1 + np.outer(multiples, np.maximum(spectrum, 0))
        gains = self.gain(np.log(diagonal).sum(axis=1), (squares / diagonal).sum(axis=1))
        return float(gains.max()), float(multiples[gains.argmax()])

    def gain(self, log_determinant: Floats, misfit: Floats) -> Floats:
        """From log|C| and y'C^-1 y within the basis."""
        share = (misfit + self.rest) / (self.y @ self.y + self.rest)
        return -(log_determinant + self.n * np.log(np.maximum(share, 1e-30))) / 2

    def bounded(self, variances: Floats) -> Floats:
        """The variances, scaled down if they would leave less noise than rounding does."""
        return variances / max(1.0, variances @ self.squares / _SIGNAL_TO_NOISE[-1])


class Posterior:
    """The working model at given variances. Below, L is the Cholesky factor of C."""

    def __init__(self, model: WorkingModel, variances: Floats):
        report_step()
        self.model = model
        self.variances = variances
        self._used = np.flatnonzero(variances * model.squares > _SILENT)
        factor = np.linalg.cholesky(gram_of(model.X, variances, self._used) + np.eye(len(model.X)))
        self._log_determinant = 2 * np.log(factor.diagonal()).sum()
        self._whiten = scipy.linalg.lapack.dtrtri(factor, lower=True)[0] if len(factor) else factor

    def with_response(self, y: Floats) -> Self:
        other = copy(self)
        other.model = self.model.with_response(y)
        return other

    @property
    def _white_response(self) -> Floats:
        return self._whiten @ self.model.y

    @property
    def gain(self) -> float:
        y = self._white_response
        return float(self.model.gain(self._log_determinant, np.asarray(y @ y)))

    @property
    def noise(self) -> float:
        """The best s^2."""
        y = self._white_response
        return float(y @ y + self.model.rest) / self.model.n

    @cached_property
    def freedom(self) -> Floats:
        """The share of a degree of freedom that each coefficient takes: v_j x_j'C^-1 x_j."""
        return self.variances * self._precisions(self._used)

    @property
    def surprise(self) -> Floats:
        """Each coefficient's squared posterior mean, over its prior variance s^2 v_j.

        Over any set of coefficients whose variances share a factor, the evidence is greatest where this and
        `freedom` have the same sum. Their ratio is the step toward there (MacKay, 1992).
        """
        surprise = np.zeros(len(self.variances))
        surprise[self._used] = (self.variances * self._correlations**2)[self._used] / self.noise
        return surprise

    def leads(self) -> tuple[Floats, Floats]:
        """For every column, used or not: x'C^-1 x, and the square of its z-score against the residuals."""
        precisions = np.maximum(self._precisions(np.arange(len(self.variances))), 1e-300)
        return precisions, self._correlations**2 / precisions / self.noise

    @property
    def residuals(self) -> Floats:
        """Of the posterior mean, row by row."""
        model = self.model
        return (model.basis @ (self._white_response @ self._whiten) + model.outside) / model.roots

    @cached_property
    def slack(self) -> Floats:
        """The diagonal of I - H, where H maps the response to the fit: one less each row's leverage."""
        model = self.model
        outside = 1 - column_squares(model.free.T) - column_squares(model.basis.T)
        inside = column_squares(self._whiten @ model.basis.T)
        return np.maximum(inside + np.where(outside > 1e-10, outside, 0), 1e-14)

    def held_out(self, clusters: Ints | None = None) -> Floats:
        """Each row's residual from the fit without it, or without its cluster G: (I - H)_GG^-1 r_G."""
        model, residuals = self.model, self.residuals
        held_out = residuals / self.slack
        for label in () if clusters is None else np.flatnonzero(np.bincount(clusters) > 1):
            rows = np.flatnonzero(clusters == label)
            inside, spanned = (
                self._whiten @ model.basis[rows].T,
                np.hstack([model.free[rows], model.basis[rows]]),
            )
            block = inside.T @ inside + np.eye(len(rows)) - spanned @ spanned.T
            inverse = scipy.linalg.pinvh(block, atol=1e-13)
            held_out[rows] = inverse @ (model.roots[rows] * residuals[rows]) / model.roots[rows]
        return held_out

    @property
    def _correlations(self) -> Floats:
        """x'C^-1 y for every column."""
        return self._white_response @ self._whiten @ self.model.X

    def _precisions(self, columns: Ints) -> Floats:
        """x'C^-1 x for those columns, and 0 for the others."""
        X = self.model.X
        precisions = np.zeros(X.shape[1])
        for chunk in in_chunks(columns, len(X)):
            precisions[chunk] = column_squares(self._whiten @ X.take(chunk, axis=1))
        return precisions


def column_squares(matrix: Floats) -> Floats:
    return np.einsum("ij,ij->j", matrix, matrix)
