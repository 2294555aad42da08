"""How the user's predictors become a design, and coefficients get their names back."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from qsocp.data.curves import lacks_grid
from qsocp.data.encoding import Encoding, Unseen, suits_sparse
from qsocp.data.labels import column_order, is_numbering, warn
from qsocp.data.tables import Table
from qsocp.estimators.matrices import Coefficients, Design
from qsocp.functional.bases import CurveBasis
from qsocp.functional.data import FunctionalData, count_points
from qsocp.functional.quadrature import Grid
from qsocp.model.checks import Bools, Floats, Ints, Matrix
from qsocp.model.constraints import group_norms
from qsocp.model.expression import Expression
from qsocp.model.linear import dense

Sliced = TypeVar("Sliced", np.ndarray, Expression)


@dataclass(frozen=True)
class TableLayout:
    """Which encoded columns of a table are penalized, and the group of each of those."""

    encoding: Encoding
    is_penalized: Bools
    groups: Ints
    labels: list[Hashable]

    def read(self, X: Any, name: str) -> Table:
        return self.encoding.read(X, name)

    def design(self, table: Table, name: str, unseen: Unseen) -> Design:
        """The encoded table, split into its penalized and its free columns."""
        matrix = self.encoding.encode(table, name, "PenalizedQuantileRegressor", unseen)
        penalized = matrix if self.is_penalized.all() else matrix[:, np.flatnonzero(self.is_penalized)]
        covariates = matrix[:, np.flatnonzero(~self.is_penalized)]
        if self.encoding.levels:  # the dummies may all lie in one part, and leave the other full
            penalized = _dense_if_full(penalized)
        return Design(penalized, _dense_if_full(covariates))

    def measured(self, table: Table, design: Design) -> Design:
        """The predictors before any arithmetic, which every machine has alike."""
        return design

    def coef(self, fit: Coefficients) -> Floats:
        """The coefficients of all the encoded columns, in their order."""
        coef = np.empty((*fit.theta.shape[:-1], len(self.is_penalized)))
        coef[..., self.is_penalized] = fit.theta
        coef[..., ~self.is_penalized] = fit.gamma
        return coef

    def slopes(self, fit: Coefficients) -> dict[Hashable, Floats]:
        return dict(zip(self.encoding.names, self.coef(fit).T, strict=True))

    def norms(self, fit: Coefficients) -> Floats:
        """The Euclidean norm of each group, over all the quantiles."""
        return group_norms(np.linalg.norm(np.atleast_2d(fit.theta), axis=0), self.groups)


@dataclass(frozen=True)
class CurveLayout:
    """The basis of each curve, the encoding of the scalars, and the columns of curves that were frames."""

    bases: dict[Hashable, CurveBasis]
    encoding: Encoding | None
    point_names: dict[Hashable, list[Hashable]] | None = None

    @property
    def labels(self) -> list[Hashable]:
        return list(self.bases)

    @property
    def groups(self) -> Ints:
        return np.repeat(np.arange(len(self.bases)), [basis.levels.size for basis in self.bases.values()])

    @property
    def covariate_names(self) -> list[Hashable]:
        return [] if self.encoding is None else self.encoding.names

    def split(self, theta: Sliced) -> dict[Hashable, Sliced]:
        """Each curve's part of the last axis of an array or an expression."""
        parts = {}
        start = 0
        for name, basis in self.bases.items():
            parts[name] = theta[..., start : start + basis.levels.size]
            start += basis.levels.size
        return parts

    def slopes(self, fit: Coefficients) -> dict[Hashable, Floats]:
        """Each curve's slope on its grid, after an axis of quantiles if they have their own."""
        parts = self.split(fit.theta)
        leading = fit.theta.shape[:-1]
        return {
            name: basis.slopes(parts[name]).reshape(*leading, *basis.weights.shape)
            for name, basis in self.bases.items()
        }

    def norms(self, fit: Coefficients) -> Floats:
        """The L2 norm of each curve's slope."""
        slopes = self.slopes(fit)
        return np.sqrt([np.sum(slopes[name] ** 2 * basis.weights) for name, basis in self.bases.items()])

    def read(self, X: Any, name: str) -> FunctionalData:
        """Curves that have no grid of their own are put on the fit's."""
        grids = {
            label: basis.grid
            for label, basis in self.bases.items()
            if basis.has_grid and lacks_grid(X.get(label) if isinstance(X, Mapping) else X)
        }
        return X if isinstance(X, FunctionalData) else FunctionalData(X, grids=grids)

    def design(self, data: FunctionalData, name: str, unseen: Unseen) -> Design:
        """The curves in their bases, and the encoded scalars."""
        curves = _side_by_side([basis.design(self.curve(data, label)) for label, basis in self.bases.items()])
        if len(data.names) > len(self.bases) and is_numbering(data.names):
            warn(f"{name} has {len(data.names)} curves, but the fit had {len(self.bases)}; it uses the first")
        if self.encoding is None:
            return Design(curves, np.empty((len(data), 0)))
        if data.scalars is None:
            raise ValueError(f"the data has no scalars, but the fit used {self.encoding.columns}")
        scalars = self.encoding.read(data.scalars, "scalars")
        covariates = self.encoding.encode(scalars, "scalars", "FunctionalQuantileRegressor", unseen)
        return Design(curves, _dense_if_full(covariates))

    def measured(self, data: FunctionalData, design: Design) -> Design:
        """The curves as they were measured, since their transform rounds differently on each machine."""
        curves = [self.curve(data, name).reshape(len(data), -1) for name in self.bases]
        return Design(_side_by_side(curves), design.covariates)

    def curve(self, data: FunctionalData, name: Hashable) -> Floats:
        """Its values, checked against the fit's grid and in the fit's order."""
        if name not in data.curves:
            raise ValueError(f"the data lacks the curve {name!r}, which the fit used; it has {data.names}")
        basis = self.bases[name]
        values = data.curves[name]
        grid = data.grids[name]
        if values.shape[1:] != (shape := basis.weights.shape):
            before = count_points(shape).removesuffix(" points")
            raise ValueError(
                f"curve {name!r} has {count_points(values.shape[1:])}, but had {before} at fit time"
            )
        order: list[int] | slice = slice(None)
        if self.point_names is not None:  # an early stored fit did not record them
            by_name = column_order(self.point_names.get(name), data._point_names.get(name), f"curve {name!r}")
            order = by_name or order
        if name in data._interpolated and (np.abs(np.diff(np.arange(shape[0])[order])) != 1).any():
            raise ValueError(
                f"curve {name!r} has its columns in another order than at fit time, so its missing points "
                "were interpolated between the wrong neighbours: put the columns in order first"
            )
        if grid is not None and not any(_is_same_grid(points, basis) for points in (grid, grid[order])):
            raise ValueError(
                f"curve {name!r} is on another grid than at fit time; interpolate it onto grids_"
            )
        return values[:, order]


def _dense_if_full(matrix: Matrix) -> Matrix:
    return matrix if sp.issparse(matrix) and suits_sparse(matrix.shape, matrix.nnz) else dense(matrix)


def _side_by_side(blocks: list[Floats]) -> Floats:
    """`np.hstack`, without its copy of a lone block."""
    return blocks[0] if len(blocks) == 1 else np.hstack(blocks)


def _is_same_grid(grid: Grid, basis: CurveBasis) -> bool:
    """Within a thousandth of each point's weight on a curve, and of the spacing along an image's axes."""
    if not isinstance(basis.grid, tuple):
        return bool((np.abs(np.subtract(grid, basis.grid)) <= 1e-3 * basis.weights).all())
    pairs = zip(grid, basis.grid, strict=True)
    return all((np.abs(new - old) <= 1e-3 * np.abs(np.gradient(old))).all() for new, old in pairs)


Layout = TableLayout | CurveLayout
