"""A quantile regression without a penalty, and how each row moves its coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from qsocp.inference.batch import solve_batch
from qsocp.model import outliers
from qsocp.model.checks import Floats, Ints
from qsocp.selection.scores import score_covariance

_EXACT = 1e-11  # a gap that leaves the residuals at a vertex far below `_ON_FIT`
_ON_FIT = 1e-7  # of the typical residual
_TIED = 1e-9  # of the spread of y
_SINGULAR = 1e-10  # of a column's norm


@dataclass(frozen=True)
class Observations:
    """The rows of positive weight.

    Attributes:
        counts: How many rows each stands for: its weight if all are whole numbers, and otherwise 1.
        clusters: A number for each row's cluster, from 0; or None if the rows are independent.
    """

    y: Floats
    weights: Floats
    counts: Floats
    clusters: Ints | None

    @property
    def n(self) -> int:
        return round(self.counts.sum())

    @property
    def squares(self) -> Floats:
        """What each row's score adds to the variance of their weighted sum, for a variance of one."""
        return self.weights**2 / self.counts

    def freedom(self, n_coefficients: int) -> int:
        """The degrees of freedom of a t statistic."""
        return self.n - n_coefficients if self.clusters is None else int(self.clusters.max())


@dataclass(frozen=True)
class Loss:
    """Quantiles that share their slopes, each with its weight and, if there are any, its intercept."""

    levels: Floats
    shares: Floats
    has_intercept: bool

    @property
    def n_intercepts(self) -> int:
        return self.levels.size * self.has_intercept

    def alone(self, level: float) -> "Loss":
        return Loss(np.array([level]), np.ones(1), self.has_intercept)


class Solved(NamedTuple):
    """Residuals, exactly zero on the fit, and scores `tau - 1[r < 0]`: a row for each quantile."""

    params: Floats
    residuals: Floats
    scores: Floats


class Estimate(NamedTuple):
    """Coefficients whose error is, to first order, the weighted sum of influence times score.

    Attributes:
        influence: Of shape (quantiles, rows, coefficients).
        terms: Each row's part of that sum, at the scores that were seen.
    """

    params: Floats
    levels: Floats
    influence: Floats
    terms: Floats

    def take(self, places: Ints) -> "Estimate":
        return Estimate(self.params[places], self.levels, self.influence[..., places], self.terms[:, places])

    @staticmethod
    def joined(parts: Sequence["Estimate"]) -> "Estimate":
        """Of estimates under one loss."""
        params, levels, influence, terms = zip(*parts, strict=True)
        return Estimate(np.concatenate(params), levels[0], np.concatenate(influence, -1), np.hstack(terms))


class Regression:
    """The intercepts come first among its coefficients."""

    def __init__(self, columns: Floats, rows: Observations, loss: Loss):
        self.columns, self.rows, self.loss = columns, rows, loss

    @cached_property
    def design(self) -> Floats:
        """The rows once for each quantile."""
        count, n = self.loss.levels.size, len(self.columns)
        intercepts = np.repeat(np.eye(count)[:, : self.loss.n_intercepts], n, axis=0)
        return np.hstack([intercepts, np.tile(self.columns, (count, 1))])

    def residuals(self, params: Floats) -> Floats:
        return self.rows.y - (self.design @ params).reshape(self.loss.levels.size, -1)

    def refits(self, start: Floats, row_weights: Floats, tol: float) -> tuple[Floats, Floats]:
        """The coefficients and scores under each row of those weights. `start` should be near them."""
        weights: Floats = np.hstack([share * np.atleast_2d(row_weights) for share in self.loss.shares])
        levels = np.repeat(self.loss.levels, len(self.columns))
        steps, duals = solve_batch(self.design, self.residuals(start).ravel(), levels, weights, tol)
        return start + steps, duals / weights

    def solve(self, start: Floats | None = None) -> Solved:
        if start is None:
            start = np.zeros(self.design.shape[1])
            start[: self.loss.n_intercepts] = outliers.middle(self.rows.y)
        (params,), scores = self.refits(start, self.rows.weights, _EXACT)
        residuals = self.residuals(params)
        residuals[np.abs(residuals) <= self.resolution(residuals)] = 0.0
        return Solved(params, residuals, scores.reshape(residuals.shape))

    def resolution(self, residuals: Floats) -> float:
        """Below this, a residual or a change in the fit is rounding."""
        y = self.rows.y
        # Where y is mostly ties, the residuals of a solve are its own error, and only y's spread is left.
        rounding = max(
            16 * np.finfo(float).eps * outliers.typical_size(y),
            _TIED * outliers.typical_size(y - outliers.middle(y)),
        )
        return max(_ON_FIT * float(np.quantile(np.abs(residuals), 0.75)), rounding)

    def estimate(self, params: Floats, scores: Floats, densities: Floats) -> Estimate:
        """With H = sum_k s_k Z_k' W F_k Z_k, the influence at quantile k is s_k Z_k H^-1."""
        shares, count = self.loss.shares[:, None], self.loss.levels.size
        weighted = np.sqrt(shares * self.rows.weights * densities).reshape(-1, 1) * self.design
        triangle = np.asarray(np.linalg.qr(weighted, mode="r"))
        if not (np.abs(triangle.diagonal()) > _SINGULAR * np.linalg.norm(weighted, axis=0)).all():
            raise ValueError(
                "the density of y at the quantile cannot be estimated in every direction: too few rows lie "
                "near the fit, or y has too many ties. Without a penalty, use method='bootstrap'"
            )
        inverse = scipy.linalg.solve_triangular(triangle, np.eye(len(triangle)))
        influence = (self.design @ inverse @ inverse.T).reshape(count, len(self.columns), -1) * shares[
            ..., None
        ]
        terms = np.einsum("knp,kn->np", influence, scores * self.rows.weights)
        return Estimate(params, self.loss.levels, influence, terms)


def covariance(estimates: Sequence[Estimate], rows: Observations) -> Floats:
    """Of all their coefficients. Independent rows' scores have a known covariance; clusters' is measured."""
    if rows.clusters is not None:
        members = sp.csr_array((np.ones(len(rows.y)), (rows.clusters, np.arange(len(rows.y)))))
        totals = members @ np.hstack([own.terms for own in estimates])
        return totals.T @ totals * len(totals) / (len(totals) - 1)

    def block(first: Estimate, second: Estimate) -> Floats:
        mixed = np.tensordot(score_covariance(first.levels, second.levels), second.influence, 1)
        return np.tensordot(first.influence, mixed * rows.squares[:, None], ((0, 1), (0, 1)))

    return np.block([[block(first, second) for second in estimates] for first in estimates])
