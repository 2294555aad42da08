"""The design of a batch: rescaled, in single precision, and factored once for all fits and step sizes."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh
from scipy.linalg.blas import dgemm

from qsocp.model.checks import Floats, Ints
from qsocp.numerics import NUMERICS
from qsocp.solvers.admm.batch.family import Family

Singles = NDArray[np.float32]

_PANEL = 4  # the rows that a kernel of BLAS multiplies at once


class SharedDesign:
    """The fits `Q a + X b`, where Q spans the free columns and `X = U diag(s) V'` is orthogonal to it.

    Attributes:
        columns: Those of the user's that X holds, sorted by group. The others are free, or zero in every fit.
        units: b over the user's slopes.
        free: Q.
        rounding: What is forgiven of each correlation with a unit vector: nothing, if the SVD left any out.
        rank: That of Q and X together.
    """

    def __init__(self, family: Family):
        slopes = _least_slopes_at_zero(family)
        self._family = family
        self._unpenalized = np.flatnonzero(slopes == 0)
        intercept = np.ones((len(family.y), int(family.has_intercept)))
        free, self._from_free = _orthonormal(
            np.hstack([intercept, family.covariates, family.X[:, self._unpenalized]])
        )
        columns = np.flatnonzero((slopes > 0) & np.isfinite(slopes))
        self.columns = columns[np.argsort(family.groups[columns], kind="stable")]
        X = family.X.take(self.columns, axis=1)
        self._free_part = free.T @ X
        if self._free_part.size:  # X -= free @ part, with no array of that size beside it
            X = dgemm(-1.0, self._free_part.T, free.T, 1.0, X.T, overwrite_c=True).T
        squares = np.einsum("ij,ij->j", X, X)
        self.units = _units(family, self.columns, squares, slopes[self.columns])
        X /= self.units
        self.free = free
        self.X = X.astype(np.float32)
        values, vectors, is_whole = _short_side(X if len(X) < X.shape[1] else X.T)
        del X
        self._values = values
        if len(self.X) < self.X.shape[1]:
            left, self._right = vectors, self.X.T @ (vectors / values)
        else:
            left, self._right = self.X @ (vectors / values), vectors
        self.rounding = (is_whole * NUMERICS.batch.rounding * np.sqrt(squares) / self.units).astype(
            np.float32
        )
        self._left = np.hstack([free.astype(np.float32), left])
        self.rank = self._left.shape[1]

    def least_squares(self, slopes: Singles, rows: Singles, ratios: Singles) -> tuple[Singles, Singles]:
        """Minimize `ratio ||b - slopes||^2 + sum_k ||fit_k - rows_k||^2`, for `b - slopes` and the fits."""
        n_free = self.free.shape[1]
        copies = rows.shape[1] // slopes.shape[1]
        targets = rows if copies == 1 else rows.mean(axis=1, keepdims=True)
        coordinates = product(targets, self._left)
        start = product(slopes, self._right)
        move = coordinates[..., n_free:] - start * self._values
        move *= self._values / (ratios / copies + self._values**2)
        coordinates[..., n_free:] = (start + move) * self._values
        fits = product(coordinates, self._left.T)
        if copies > 1:
            fits = fits + self._offsets(rows)
        return product(move, self._right.T), fits

    def free_part(self, rows: Singles, n_slopes: int) -> Singles:
        """The projection on the fits without slopes."""
        free = self._left[:, : self.free.shape[1]]
        if rows.shape[1] == n_slopes:
            return product(product(rows, free), free.T)
        return product(product(rows.mean(axis=1, keepdims=True), free), free.T) + self._offsets(rows)

    def rows_with(self, correlations: Singles) -> Singles:
        """The shortest u whose `X'u` comes nearest to those correlations."""
        left = self._left[:, self.free.shape[1] :]
        return product(product(correlations, self._right) / self._values, left.T)

    def coefficients(self, slopes: Floats, fits: Floats) -> tuple[Floats, Floats, Floats]:
        """One fit's intercepts, covariates' coefficients and slopes, on the user's columns."""
        family = self._family
        theta = np.zeros((len(slopes), family.X.shape[1]))
        theta[:, self.columns] = slopes / self.units
        free = (fits @ self.free - theta[:, self.columns] @ self._free_part.T) @ self._from_free.T
        ends = np.cumsum([family.has_intercept, family.covariates.shape[1]])
        intercepts = free[:, : ends[0]]
        shared = free if len(free) == len(slopes) else free.mean(axis=0, keepdims=True)
        theta[:, self._unpenalized] = shared[:, ends[1] :]
        if len(free) > len(slopes) and family.has_intercept:
            intercepts = shared[0, 0] + fits.mean(axis=1) - fits.mean()
        return intercepts, shared[:, ends[0] : ends[1]], theta

    def _offsets(self, rows: Singles) -> Singles:
        """How the intercepts of quantiles that share their slopes differ from their mean."""
        means = rows.mean(axis=2, keepdims=True) * np.float32(self._family.has_intercept)
        return means - means.mean(axis=1, keepdims=True)


def product(stack: Singles, matrix: Singles) -> Singles:
    """`stack @ matrix`, in whole panels: BLAS takes longer for six rows than for eight.

    A product of matrices first copies its factor, which less than a panel does not repay.
    """
    n_fits, n_sets, length = stack.shape
    count = n_fits * n_sets
    rows = stack.reshape(count, length)
    if count < _PANEL:
        return (rows[:, None] @ matrix).reshape(n_fits, n_sets, matrix.shape[1])
    if count % _PANEL:
        rows = np.concatenate([rows, np.zeros((-count % _PANEL, length), np.float32)])
    return (rows @ matrix)[:count].reshape(n_fits, n_sets, matrix.shape[1])


def _least_slopes_at_zero(family: Family) -> Floats:
    """About how hard each column is penalized by the member that does so least."""
    least = np.full(family.X.shape[1], np.inf)
    for member in family.members:
        penalty = member.penalty
        slopes = (penalty.l1 + np.sqrt(penalty.ridge)).min(axis=0) + penalty.group[family.groups]
        least = np.minimum(least, slopes * penalty.scales)
    return least


def _units(family: Family, columns: Ints, squares: Floats, slopes: Floats) -> Floats:
    """Halfway, in logarithm, between equal columns and equal penalties. The mean square is then 1.

    A step size should be the size of a dual, which goes with the penalty, over that of a slope, which goes
    with one over the column. A group keeps its proportions, so that its norm stays round.
    """
    penalty = family.members[0].penalty
    scales = penalty.scales[columns]
    classes = family.groups[columns] if penalty.group.any() else np.arange(len(columns))

    def class_means(values: Floats) -> Floats:
        return np.bincount(classes, values)[classes] / np.bincount(classes)[classes]

    spreads = np.sqrt(class_means(squares / scales**2))
    units = scales * np.sqrt(spreads * np.exp(class_means(np.log(slopes / scales))))
    units[units == 0] = np.inf  # a constant column
    size = np.sqrt(np.sum(squares / units**2) / max(len(family.y) * len(columns), 1))
    return np.where(np.isfinite(units), units * size, 1.0)


def _orthonormal(columns: Floats) -> tuple[Floats, Floats]:
    """A basis of their span, and the matrix that takes its coordinates to the columns' coefficients."""
    norms = np.linalg.norm(columns, axis=0)
    norms[norms == 0] = 1
    left, values, right = np.linalg.svd(columns / norms, full_matrices=False)
    is_kept = values > max(columns.shape) * np.finfo(float).eps
    return left[:, is_kept], right[is_kept].T / values[is_kept] / norms[:, None]


def _short_side(wide: Floats) -> tuple[Singles, Singles, bool]:
    """The singular values that single precision can hold, their left vectors, and whether the rest are 0."""
    squares, vectors = eigh(wide @ wide.T, overwrite_a=True, check_finite=False, driver="evd")
    values = np.sqrt(np.maximum(squares, 0))
    largest = values.max(initial=0)
    is_kept = values > NUMERICS.batch.least_singular_value * largest
    is_whole = np.linalg.norm(vectors[:, ~is_kept].T @ wide) <= NUMERICS.batch.dependent * largest
    return (
        values[is_kept].astype(np.float32),
        np.ascontiguousarray(vectors[:, is_kept], np.float32),
        bool(is_whole),
    )
