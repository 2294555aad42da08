"""A quantile regression without a penalty, and how each row moves its coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qsocp.inference.batch import solve_batch
from qsocp.inference.coordinates import Coordinates
from qsocp.inference.levels import indicators
from qsocp.model import outliers
from qsocp.model.checks import Floats, Ints, Matrix
from qsocp.model.linear import scale_rows
from qsocp.selection.scores import score_covariance, score_deviation

_EXACT = 1e-11  # a gap that leaves the residuals at a vertex far below `_ON_FIT`
_ON_FIT = 1e-7  # of the typical residual
_TIED = 1e-9  # of the spread of y
_LEAST_SEEN = 0.1  # the share of a cluster's noise that its residuals are taken to show


@dataclass(frozen=True)
class Observations:
    """The rows of positive weight.

    Attributes:
        counts: How many rows each stands for: its weight if those are frequencies, and otherwise 1.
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

    def by_unit(self, values: Matrix) -> Matrix:
        """Their sums over each cluster; or without clusters, the rows as they are."""
        return values if self.clusters is None else indicators(self.clusters) @ values

    def freedom(self, n_coefficients: int) -> int:
        """The most degrees of freedom that a t statistic can have."""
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
        totals: Each cluster's part of that sum, at the scores that were seen.
    """

    params: Floats
    levels: Floats
    influence: Floats
    totals: Floats

    def take(self, places: Ints) -> "Estimate":
        return Estimate(self.params[places], self.levels, self.influence[..., places], self.totals[:, places])

    def scaled(self, of_rows: float, of_all: float) -> "Estimate":
        """With errors larger by `of_all`; and by `of_rows` too, where the rows are independent."""
        return self._replace(influence=of_rows * of_all * self.influence, totals=of_all * self.totals)

    @staticmethod
    def joined(parts: Sequence["Estimate"]) -> "Estimate":
        """Of estimates under one loss."""
        params, levels, influence, totals = zip(*parts, strict=True)
        return Estimate(np.concatenate(params), levels[0], np.concatenate(influence, -1), np.hstack(totals))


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

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates.of(self.design)

    @property
    def weights(self) -> Floats:
        """Of the design's rows."""
        return np.outer(self.loss.shares, self.rows.weights).ravel()

    def at(self, level: float) -> "Regression":
        """At one quantile. It shares the design where it can."""
        other = Regression(self.columns, self.rows, self.loss.alone(level))
        if self.loss.levels.size == 1:
            other.design, other.coordinates = self.design, self.coordinates
        return other

    def residuals(self, params: Floats) -> Floats:
        return self.rows.y - (self.design @ params).reshape(self.loss.levels.size, -1)

    def refits(self, start: Floats, row_weights: Floats, tol: float) -> tuple[Floats, Floats]:
        """The coefficients and scores under each row of those weights. `start` should be near them."""
        weights: Floats = np.hstack([share * np.atleast_2d(row_weights) for share in self.loss.shares])
        levels = np.repeat(self.loss.levels, len(self.columns))
        steps, duals = solve_batch(self.coordinates, self.residuals(start).ravel(), levels, weights, tol)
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

    def inverse_hessian(self, densities: Floats) -> Floats:
        """H^-1 in the coordinates, with H = sum_k s_k Z_k' W F_k Z_k."""
        try:
            return self.coordinates.inverse_gram(self.weights * densities.ravel())
        except np.linalg.LinAlgError:
            raise ValueError(
                "the density of y at the quantile cannot be estimated in every direction: too few rows lie "
                "near the fit, or y has too many ties. Without a penalty, use method='bootstrap'"
            ) from None

    def estimate(
        self, params: Floats, scores: Floats, densities: Floats, places: Ints | slice = slice(None)
    ) -> Estimate:
        """Of the coefficients at those places. The influence at quantile k is s_k Z_k H^-1."""
        loss, rows, coordinates = self.loss, self.rows, self.coordinates
        inverse = self.inverse_hessian(densities)
        pulls = coordinates.matrix @ (inverse @ coordinates.transform[places].T)
        influence = pulls.reshape(loss.levels.size, len(rows.y), -1) * loss.shares[:, None, None]
        totals = np.empty((0, pulls.shape[1]))
        if rows.clusters is not None:
            totals = rows.by_unit(np.einsum("knp,kn->np", influence, scores * rows.weights))
            totals /= np.sqrt(self._seen(pulls, self.weights * densities.ravel(), inverse))
        return Estimate(params[places], loss.levels, influence, totals)

    def _seen(self, pulls: Floats, weights: Floats, inverse: Floats) -> Floats:
        """The share of each cluster's noise, along each column of `pulls`, that the fit does not absorb.

        It is 1 - a'Pa / a'a, with P the cluster's block of the hat matrix, as in Bell and McCaffrey (2002).
        """
        assert self.rows.clusters is not None
        members = indicators(np.tile(self.rows.clusters, self.loss.levels.size))
        seen = np.empty((members.shape[0], pulls.shape[1]))
        for shares, pull in zip(seen.T, pulls.T, strict=True):
            along = scale_rows(members.T, weights * pull).T @ self.coordinates.matrix
            absorbed = np.ravel((along * (along @ inverse)).sum(axis=1))
            whole = members @ (weights * pull**2)
            shares[:] = 1 - absorbed / np.where(whole > 0, whole, 1.0)
        return np.maximum(seen, _LEAST_SEEN)

    def score_ratio(self, scores: Floats) -> float:
        """The spread of a fit's rank scores over that of the noise's, allowing for what was fitted."""
        loss, rows = self.loss, self.rows
        variance = np.average((loss.shares @ scores) ** 2, weights=rows.counts)
        growth = rows.n / max(rows.n - self.design.shape[1], 1)
        return float(np.sqrt(variance * growth)) / score_deviation(loss.levels, loss.shares)


def covariance(estimates: Sequence[Estimate], rows: Observations) -> Floats:
    """Of all their coefficients. Independent rows' scores have a known covariance; clusters' is measured."""
    if rows.clusters is not None:
        totals = np.hstack([estimate.totals for estimate in estimates])
        return totals.T @ totals

    def block(first: Estimate, second: Estimate) -> Floats:
        mixed = np.tensordot(score_covariance(first.levels, second.levels), second.influence, 1)
        return np.tensordot(first.influence, mixed * rows.squares[:, None], ((0, 1), (0, 1)))

    return np.block([[block(first, second) for second in estimates] for first in estimates])
