"""The numbers that an estimator fits, and how the user's predictors become them."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from qsocp.estimators.encoding import Encoding
from qsocp.functional import FunctionalData, WaveletBasis
from qsocp.model.checks import Bools, Floats, Ints, Matrix


@dataclass(frozen=True)
class Design:
    """The penalized columns, and the covariates that are not penalized."""

    penalized: Matrix
    covariates: Floats

    def __len__(self) -> int:
        return len(self.covariates)

    def __getitem__(self, rows: Ints) -> "Design":
        if len(rows) == len(self) and (rows == np.arange(len(self))).all():
            return self
        return Design(self.penalized[rows], self.covariates[rows])

    def stacked_on(self, other: "Design") -> "Design":
        parts = [self.penalized, other.penalized]
        penalized = sp.vstack(parts, format="csr") if any(map(sp.issparse, parts)) else np.vstack(parts)
        return Design(penalized, np.vstack([self.covariates, other.covariates]))

    def divided_by(self, scales: Floats) -> "Design":
        if (scales == 1).all():
            return self
        if sp.issparse(self.penalized):
            return Design(self.penalized @ sp.diags_array(1 / scales), self.covariates)
        return Design(self.penalized / scales, self.covariates)

    def variances(self, weights: Floats) -> Floats:
        """Each penalized column's weighted variance, with 0 where it is constant but for rounding."""
        matrix, shares = self.penalized, weights / weights.sum()
        means = shares @ matrix
        if sp.issparse(matrix):
            entries = matrix.tocoo()
            by_entry = shares[entries.row]
            stored = np.bincount(entries.col, by_entry * (entries.data - means[entries.col]) ** 2, len(means))
            unstored = 1 - np.bincount(entries.col, by_entry, len(means))
            variances = stored + np.where(unstored > 1e-12, unstored, 0) * means**2
        else:
            centred = matrix - means
            variances = shares @ np.square(centred, out=centred)
        return np.where(variances > 1e-26 * means**2, variances, 0.0)


@dataclass(frozen=True)
class Coefficients:
    """A fit in the units of the design: `theta` is (p,), or (K, p) where each quantile has its own."""

    intercept: Floats
    theta: Floats
    gamma: Floats

    def predict(self, design: Design) -> Floats:
        fitted = design.penalized @ self.theta.T + design.covariates @ self.gamma.T
        return (fitted[:, None] if fitted.ndim == self.intercept.ndim else fitted) + self.intercept


@dataclass(frozen=True)
class TableLayout:
    """Which encoded columns of a table are penalized, and the group of each of those."""

    encoding: Encoding
    is_penalized: Bools
    groups: Ints
    labels: list[Hashable]

    def design(self, X: Any) -> Design:
        matrix = self.encoding.encode(X, "X", "PenalizedQuantileRegressor")
        free = matrix[:, np.flatnonzero(~self.is_penalized)]
        penalized = matrix if self.is_penalized.all() else matrix[:, np.flatnonzero(self.is_penalized)]
        return Design(penalized, free.toarray() if sp.issparse(free) else free)

    @property
    def covariate_names(self) -> list[Hashable]:
        return [
            name
            for name, penalized in zip(self.encoding.names, self.is_penalized, strict=True)
            if not penalized
        ]


@dataclass(frozen=True)
class CurveLayout:
    """The basis of each curve, and the encoding of the scalar covariates."""

    bases: dict[Hashable, WaveletBasis]
    encoding: Encoding | None

    @property
    def labels(self) -> list[Hashable]:
        return list(self.bases)

    @property
    def groups(self) -> Ints:
        return np.repeat(np.arange(len(self.bases)), [basis.n_points for basis in self.bases.values()])

    @property
    def covariate_names(self) -> list[Hashable]:
        return [] if self.encoding is None else self.encoding.names

    def split(self, theta: Any) -> dict[Hashable, Any]:
        """Each curve's part of the last axis of an array or an expression."""
        parts, start = {}, 0
        for name, basis in self.bases.items():
            parts[name] = theta[..., start : start + basis.n_points]
            start += basis.n_points
        return parts

    def design(self, X: Any) -> Design:
        data = as_functional(X)
        blocks = [basis.design(self._curve(data, name)) for name, basis in self.bases.items()]
        if self.encoding is None:
            return Design(np.hstack(blocks), np.empty((len(data), 0)))
        if data.scalars is None:
            raise ValueError(f"the data has no scalars, but the fit used {self.encoding.columns}")
        covariates = self.encoding.encode(data.scalars, "scalars", "FunctionalQuantileRegressor")
        return Design(np.hstack(blocks), covariates.toarray() if sp.issparse(covariates) else covariates)

    def _curve(self, data: FunctionalData, name: Hashable) -> Floats:
        if name not in data.curves:
            raise ValueError(f"the data lacks the curve {name!r}, which the fit used; it has {data.names}")
        basis, values, grid = self.bases[name], data.curves[name], data.grids[name]
        if values.shape[1] != basis.n_points:
            raise ValueError(
                f"curve {name!r} has {values.shape[1]} points, but had {basis.n_points} at fit time"
            )
        if grid is not None and (np.abs(grid - basis.grid) > 1e-3 * basis.weights).any():
            raise ValueError(
                f"curve {name!r} is on another grid than at fit time; interpolate it onto grids_"
            )
        return values


def as_functional(X: Any) -> FunctionalData:
    return X if isinstance(X, FunctionalData) else FunctionalData(X)
