"""Named curves and scalar covariates, row by row."""

from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np

from qsocp.functional.wavelets import quadrature


class FunctionalData:
    """The predictors of a functional regression: named curves on their own grids, and scalar covariates.

    `data[rows]` selects rows by position, so scikit-learn's splitters and searches take it as `X`.

    Args:
        curves: A mapping from names to arrays of shape (n, N), where N may differ between curves; or one
            array of shape (n, m, N) or (n, N). A scikit-fda `FDataGrid` may stand for an array, and
            brings its grid.
        scalars: Covariates that are never penalized: a DataFrame (text and categories are encoded by the
            estimator), a Series, a mapping of columns or an array.
        grids: Where the curves were measured: one grid for all, or a mapping from names to grids.
            A curve without one lies on equal cells of [0, 1].
        names: Names for the curves of an array. By default 0 to m - 1.
        missing: What to do with NaN in a curve: "raise", or "interpolate" linearly between the nearest
            points of the same row, repeating the first or last known value at the ends.

    Attributes:
        curves: A dict from names to read-only arrays of shape (n, N).
        grids: A dict from names to grids, with None where none was given.
        scalars: A DataFrame, or None.
    """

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
        arrays, own_grids = _named_curves(curves, names)
        given = grids if isinstance(grids, Mapping) else dict.fromkeys(arrays, grids)
        if unknown := [name for name in given if name not in arrays]:
            raise ValueError(f"grids names {unknown[0]!r}, which is not among the curves {list(arrays)}")

        self.curves: dict[Hashable, np.ndarray] = {}
        self.grids: dict[Hashable, np.ndarray | None] = {}
        for name, values in arrays.items():
            grid = own_grids.get(name) if given.get(name) is None else given[name]
            points, _ = quadrature(values.shape[1], grid, f"the grid of curve {name!r}")
            self.grids[name] = None if grid is None else points
            self.curves[name] = _read_only(_completed(values, points, name, missing))
        self.scalars = None if scalars is None else _as_frame(scalars)

        lengths = {f"curve {name!r}": len(values) for name, values in self.curves.items()}
        if self.scalars is not None:
            lengths["scalars"] = len(self.scalars)
        for label, length in lengths.items():
            if length != len(self):
                raise ValueError(f"{label} has {length} rows, but {next(iter(lengths))} has {len(self)}")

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
        return subset

    def __repr__(self) -> str:
        curves = [f"{name!r} ({values.shape[1]} points)" for name, values in self.curves.items()]
        if len(curves) > 6:
            curves = [*curves[:5], f"and {len(curves) - 5} more"]
        scalars = "" if self.scalars is None else f"; scalars {list(self.scalars.columns)}"
        return f"<FunctionalData: {len(self)} rows; curves {', '.join(curves)}{scalars}>"


def _named_curves(curves: Any, names: Sequence[Hashable] | None) -> tuple[dict, dict]:
    """Each curve as an (n, N) array by name, and the grids that came with them."""
    arrays, grids = {}, {}
    if isinstance(curves, Mapping):
        if names is not None:
            raise ValueError("names is for an array of curves; a mapping has its own")
        for name, value in curves.items():
            stack, grids[name] = _as_stack(value, f"curve {name!r}")
            if stack.shape[1] != 1:
                raise ValueError(f"curve {name!r} must have shape (n, N), got {stack.shape}")
            arrays[name] = stack[:, 0]
    else:
        stack, grid = _as_stack(curves, "curves")
        if names is None:
            names = getattr(curves, "coordinate_names", [None])
            names = range(stack.shape[1]) if None in names else names
        labels = [name.item() if isinstance(name, np.generic) else name for name in names]
        if len(set(labels)) != len(labels) or len(labels) != stack.shape[1]:
            raise ValueError(f"names must be {stack.shape[1]} different names, got {labels}")
        arrays, grids = dict(zip(labels, stack.swapaxes(0, 1), strict=True)), dict.fromkeys(labels, grid)
    if not arrays:
        raise ValueError("curves holds no curve")
    return arrays, grids


def _as_stack(value: Any, label: str) -> tuple[np.ndarray, Any]:
    """A new float array of shape (n, m, N), and the grid if `value` is an FDataGrid."""
    grid = None
    if hasattr(value, "data_matrix") and hasattr(value, "grid_points"):
        if len(value.grid_points) != 1:
            raise ValueError(f"{label} has a domain of {len(value.grid_points)} dimensions; curves have one")
        value, grid = np.swapaxes(value.data_matrix, 1, 2), value.grid_points[0]
    try:
        if hasattr(value, "iloc"):
            value = value.to_numpy(dtype=float, na_value=np.nan)
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        stack: np.ndarray = np.ma.array(value, dtype=float, copy=True).filled(np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{label} must be a rectangular array of real numbers: {error}") from error
    if stack.ndim not in (2, 3) or len(stack) == 0 or stack.shape[-1] < 2:
        raise ValueError(
            f"{label} must have one row for each observation and at least 2 points, got shape {stack.shape}"
        )
    return (stack[:, None] if stack.ndim == 2 else stack), grid


def _completed(values: np.ndarray, points: np.ndarray, name: Hashable, missing: str) -> np.ndarray:
    """The curve with its gaps filled in place, or an error that names the first bad point."""
    refused = np.isinf(values) if missing == "interpolate" else ~np.isfinite(values)
    if refused.any():
        row, point = np.argwhere(refused)[0]
        advice = "; missing='interpolate' fills in missing points" if np.isnan(values[row, point]) else ""
        raise ValueError(f"curve {name!r} holds {values[row, point]} in row {row}, point {point}{advice}")
    rising = points * np.sign(points[-1] - points[0])
    for row in np.flatnonzero(np.isnan(values).any(axis=1)):
        known = ~np.isnan(values[row])
        if not known.any():
            raise ValueError(f"curve {name!r} has no known point in row {row} to interpolate from")
        values[row, ~known] = np.interp(rising[~known], rising[known], values[row, known])
    return values


def _read_only(values: np.ndarray) -> np.ndarray:
    values.flags.writeable = False
    return values


def _as_frame(scalars: Any) -> Any:
    import pandas as pd  # here, so that the wavelet basis alone does not pay for it

    try:
        return pd.DataFrame(scalars, copy=True).infer_objects()
    except (TypeError, ValueError) as error:
        raise ValueError(f"scalars must be a table with one row for each observation: {error}") from error
