"""Named curves and scalar covariates, row by row."""

from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from qsocp.data.curves import read_curves
from qsocp.data.frames import as_frame
from qsocp.data.labels import check_row_order, is_numbering, row_labels
from qsocp.functional.quadrature import Grid, product_quadrature


class FunctionalData:
    """The predictors of a functional regression: named curves on their own grids, and scalar covariates.

    `data[rows]` selects rows by position, so scikit-learn's splitters and searches take it as `X`.

    Args:
        curves: A mapping from names to arrays of shape (n, N), where N may differ between curves; or one
            array of shape (n, m, N) or (n, N). A frame with a column for each point may stand for an array,
            and so may scikit-fda's `FDataGrid`, which brings its grid. An `FDataBasis` is evaluated on
            `grids`, and an `FDataIrregular` is interpolated onto them. In a mapping, an array of shape
            (n, H, W) or (n, H, W, D) is an image. Outside one, (n, 1, H, W) is an image, (n, H, W, D) a
            volume, and (n, m, H, W) with m `names` is m images.
        scalars: Covariates that are never penalized: a pandas, polars or pyarrow table (text and categories
            are encoded by the estimator), a Series, a mapping of columns or an array.
        grids: Where the curves were measured: one grid for all, a mapping from names to grids, or a list
            with one for each curve. An image's is a tuple, with one for each axis. Without one, the
            points lie on equal cells of [0, 1].
        names: Names for the curves of an array. By default 0 to m - 1.
        missing: What to do with NaN in a curve: "raise", or "interpolate" linearly between the nearest
            points of the same row, repeating the first or last known value at the ends.

    Attributes:
        curves: A dict from names to read-only arrays of shape (n, N), or those of images.
        grids: A dict from names to grids, with None where none was given.
        scalars: A pandas DataFrame, or None.
    """

    # What the inputs brought beside their numbers. An early pickle falls back on these values.
    _row_labels: pd.Index | None = None
    _point_names: Mapping[Hashable, list[Hashable]] = MappingProxyType({})
    _interpolated: frozenset[Hashable] = frozenset()

    def __init__(
        self,
        curves: Any,
        scalars: Any = None,
        *,
        grids: Any = None,
        names: Sequence[Hashable] | None = None,
        missing: str = "raise",
    ) -> None:
        if missing not in ("raise", "interpolate"):
            raise ValueError(f"missing must be 'raise' or 'interpolate', got {missing!r}")
        read = read_curves(curves, names, grids)
        self._point_names = {name: curve.points for name, curve in read.items() if curve.points is not None}
        self._interpolated = frozenset(name for name, curve in read.items() if np.isnan(curve.values).any())
        self.curves: dict[Hashable, np.ndarray] = {}
        self.grids: dict[Hashable, Any] = {}
        for name, curve in read.items():
            points, _ = product_quadrature(curve.values.shape[1:], curve.grid, f"the grid of curve {name!r}")
            self.grids[name] = None if curve.grid is None else points
            self.curves[name] = _read_only(_completed(curve.values, points, name, missing))
        self.scalars = None if scalars is None else as_frame(scalars, "scalars")
        self._check_lengths()
        self._row_labels = self._labels_of_rows(curves, scalars)

    def _check_lengths(self) -> None:
        lengths = {f"curve {name!r}": len(values) for name, values in self.curves.items()}
        if self.scalars is not None:
            lengths["scalars"] = len(self.scalars)
        for label, length in lengths.items():
            if length != len(self):
                raise ValueError(f"{label} has {length} rows, but {next(iter(lengths))} has {len(self)}")

    def _labels_of_rows(self, curves: Any, scalars: Any) -> pd.Index | None:
        """The index that the inputs came with, and a warning if they disagree on it."""
        if isinstance(curves, Mapping):
            labels = {f"curve {name!r}": row_labels(values) for name, values in curves.items()}
        else:
            labels = {"curves": row_labels(curves)}
        if self.scalars is not None and row_labels(scalars) is not None:
            labels["scalars"] = self.scalars.index
        check_row_order(labels)
        indexes = [index for index in labels.values() if index is not None]
        return min(indexes, key=is_numbering, default=None)  # real labels come before 0, 1, 2

    @property
    def names(self) -> list[Hashable]:
        """The names of the curves, in order."""
        return list(self.curves)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of curves."""
        return len(self), len(self.curves)

    def __len__(self) -> int:
        return len(next(iter(self.curves.values())))

    def __getitem__(self, rows: Any) -> "FunctionalData":
        if isinstance(rows, tuple) and len(rows) == 2 and rows[1] is Ellipsis:  # as scikit-learn asks
            rows = rows[0]
        if isinstance(rows, str | tuple):
            raise TypeError(f"FunctionalData is indexed by row, got {rows!r}; the curves are in .curves")
        index = np.atleast_1d(np.arange(len(self))[rows])
        subset = copy(self)
        subset.curves = {name: _read_only(values[index]) for name, values in self.curves.items()}
        subset.scalars = None if self.scalars is None else self.scalars.iloc[index]
        subset._row_labels = None if self._row_labels is None else self._row_labels[index]
        return subset

    def __repr__(self) -> str:
        curves = [f"{name!r} ({count_points(values.shape[1:])})" for name, values in self.curves.items()]
        if len(curves) > 6:
            curves = [*curves[:5], f"and {len(curves) - 5} more"]
        scalars = "" if self.scalars is None else f"; scalars {list(self.scalars.columns)}"
        return f"<FunctionalData: {len(self)} rows; curves {', '.join(curves)}{scalars}>"


def count_points(shape: tuple[int, ...]) -> str:
    """The size of a curve or an image in words, such as "24 x 32 points"."""
    return f"{' x '.join(map(str, shape))} points"


def _completed(values: np.ndarray, points: Grid, name: Hashable, missing: str) -> np.ndarray:
    """The curve with its gaps filled in place, or an error that names the first bad point."""
    if isinstance(points, tuple):
        if not np.isfinite(values).all():
            row, *point = np.argwhere(~np.isfinite(values))[0].tolist()
            raise ValueError(
                f"image {name!r} holds {values[row, *point]} in row {row}, point {tuple(point)}. "
                "Images are not interpolated; set the points outside a mask to 0"
            )
        return values
    refused = np.isinf(values) if missing == "interpolate" else ~np.isfinite(values)
    if refused.any():
        row, point = np.argwhere(refused)[0]
        advice = "; missing='interpolate' fills in missing points" if np.isnan(values[row, point]) else ""
        raise ValueError(f"curve {name!r} holds {values[row, point]} in row {row}, point {point}{advice}")
    rising = points * np.sign(points[-1] - points[0])  # np.interp needs a rising grid
    for row in np.flatnonzero(np.isnan(values).any(axis=1)):
        known = ~np.isnan(values[row])
        if not known.any():
            raise ValueError(f"curve {name!r} has no known point in row {row} to interpolate from")
        values[row, ~known] = np.interp(rising[~known], rising[known], values[row, known])
    return values


def _read_only(values: np.ndarray) -> np.ndarray:
    values.flags.writeable = False
    return values
