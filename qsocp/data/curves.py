"""Curves from arrays, frames and scikit-fda's objects, each as an array with a row for each observation."""

from collections.abc import Callable, Hashable, Mapping, Sequence, Sized
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from qsocp.data.frames import to_pandas
from qsocp.data.numbers import as_numbers
from qsocp.model.checks import Floats


@dataclass(frozen=True)
class Curve:
    """One curve or image, for every observation.

    Attributes:
        values: A new array, with NaN where a point is missing.
        grid: The points, or an image's along each axis; None if there are none.
        points: The names of the columns, if the curve came as a frame.
    """

    values: Floats
    grid: Floats | tuple[Floats, ...] | None
    points: list[Hashable] | None = None


Sampler = Callable[[Any], Curve]  # one curve, on the grid that the user gave if there is one


def is_fdata(value: object) -> bool:
    """Whether it is one of scikit-fda's objects, which is told without importing that."""
    return not isinstance(value, pd.DataFrame) and (hasattr(value, "data_matrix") or lacks_grid(value))


def lacks_grid(value: object) -> bool:
    """Whether it is an FDataBasis or an FDataIrregular, which can be evaluated on any grid."""
    return hasattr(value, "dim_codomain") and not hasattr(value, "data_matrix")


def read_curves(curves: Any, names: Sequence[Hashable] | None, grids: Any) -> dict[Hashable, Curve]:
    """Each curve under its name. The arguments are those of `FunctionalData`."""
    samplers = _from_mapping(curves, names) if isinstance(curves, Mapping) else _from_stack(curves, names)
    if not samplers:
        raise ValueError("curves holds no curve")
    given = _grids_by_name(grids, list(samplers))
    return {name: sample(given.get(name)) for name, sample in samplers.items()}


def _from_mapping(
    curves: Mapping[Hashable, Any], names: Sequence[Hashable] | None
) -> dict[Hashable, Sampler]:
    if names is not None:
        raise ValueError("names is for an array of curves; a mapping has its own")
    samplers = {}
    for name, value in curves.items():
        found = _samplers(value, f"curve {name!r}", n_names=1, is_mapped=True)
        if len(found) != 1:
            raise ValueError(f"curve {name!r} must have shape (n, N), but holds {len(found)} curves")
        samplers[name] = found[0]
    return samplers


def _from_stack(curves: Any, names: Sequence[Hashable] | None) -> dict[Hashable, Sampler]:
    samplers = _samplers(curves, "curves", n_names=len(names) if isinstance(names, Sized) else 1)
    if names is None:
        names = getattr(curves, "coordinate_names", [None])
        names = range(len(samplers)) if None in names else names
    labels = [name.item() if isinstance(name, np.generic) else name for name in to_pandas(names, "names")]
    if len(set(labels)) != len(labels) or len(labels) != len(samplers):
        raise ValueError(f"names must be {len(samplers)} different names, got {labels}")
    return dict(zip(labels, samplers, strict=True))


def _grids_by_name(grids: Any, names: list[Hashable]) -> dict[Hashable, Any]:
    """The grids that were given: one for all the curves, a list of them, or a mapping."""
    grids = to_pandas(grids, "grids")
    if isinstance(grids, list | tuple | np.ndarray) and any(grid is None or np.ndim(grid) for grid in grids):
        if isinstance(grids, tuple) and len(names) == 1 < len(grids):  # the axes of the one image
            grids = [grids]
        if len(grids) != len(names):
            raise ValueError(f"grids holds {len(grids)} grids, but there are {len(names)} curves")
        grids = dict(zip(names, grids, strict=True))
    given = dict(grids.items()) if isinstance(grids, Mapping | pd.DataFrame) else dict.fromkeys(names, grids)
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"grids names {unknown[0]!r}, which is not among the curves {names}")
    return {name: _read_grid(grid, name) for name, grid in given.items() if grid is not None}


def _read_grid(grid: Any, name: Hashable) -> Floats | tuple[Floats, ...]:
    read = partial(as_numbers, name=f"the grid of curve {name!r}", counts_times=True)
    has_axes = isinstance(grid, tuple | list) and all(map(np.ndim, grid))
    return tuple(map(read, grid)) if has_axes else read(grid)


def _samplers(value: Any, label: str, *, n_names: int, is_mapped: bool = False) -> list[Sampler]:
    """The curves or images in one object.

    Args:
        n_names: How many names the user gave it, which says what its second axis is.
        is_mapped: Whether it stands under a name in a mapping. Three axes then make it an image.
    """
    value = to_pandas(value, label)
    if isinstance(value, pd.Series):  # a column with a curve in each cell
        value = value.array if is_fdata(value.array) else value.tolist()
    if is_fdata(value):
        return _fdata_samplers(value, label)
    stack = as_numbers(value, label, counts_times=True)
    if stack.ndim > 3 and stack.shape[1] == n_names:
        return [partial(_image, images, None, label) for images in stack.swapaxes(0, 1)]
    if stack.ndim > 3 and stack.shape[-1] == 1:  # one channel, in the last place
        return [partial(_image, stack[..., 0], None, label)]
    if stack.ndim > 3 or (is_mapped and stack.ndim == 3 and stack.shape[1] > 1):
        return [partial(_image, stack, None, label)]
    points = value.columns.tolist() if isinstance(value, pd.DataFrame) else None
    return [partial(_copied, values, None, points) for values in _each_curve(stack, label)]


def _fdata_samplers(fdata: Any, label: str) -> list[Sampler]:
    """A curve or an image for each coordinate of a scikit-fda object."""
    if lacks_grid(fdata):
        if fdata.dim_domain != 1:
            raise ValueError(f"{label} has a domain of {fdata.dim_domain} dimensions; use its to_grid()")
        evaluate = _evaluated if hasattr(fdata, "basis") else _interpolated
        return [partial(evaluate, fdata, coordinate, label) for coordinate in range(fdata.dim_codomain)]
    stack = np.moveaxis(as_numbers(fdata.data_matrix, label), -1, 1)
    if len(fdata.grid_points) > 1:
        return [partial(_image, images, tuple(fdata.grid_points), label) for images in stack.swapaxes(0, 1)]
    return [partial(_copied, values, fdata.grid_points[0], None) for values in _each_curve(stack, label)]


def _each_curve(stack: Floats, label: str) -> list[Floats]:
    """The arrays of shape (n, N) in one of shape (n, N) or (n, m, N)."""
    if stack.ndim not in (2, 3) or len(stack) == 0 or stack.shape[-1] < 2:
        raise ValueError(
            f"{label} must have one row for each observation and at least 2 points, got shape {stack.shape}"
        )
    return [stack] if stack.ndim == 2 else list(stack.swapaxes(0, 1))


def _copied(values: Floats, default_grid: Floats | None, points: list[Hashable] | None, grid: Any) -> Curve:
    grid = default_grid if grid is None else grid
    return Curve(np.array(values, order="C"), np.array(grid) if isinstance(grid, tuple) else grid, points)


def _image(values: Floats, default_grid: tuple[Floats, ...] | None, label: str, grid: Any) -> Curve:
    n_axes = values.ndim - 1
    if n_axes > 3 or not len(values) or min(values.shape[1:]) < 2:
        raise ValueError(
            f"{label} must have shape (n, N), or be an image with 2 or 3 axes of at least 2 points each; "
            f"got shape {values.shape}"
        )
    grid = default_grid if grid is None else grid
    if grid is not None and not (isinstance(grid, tuple) and len(grid) == n_axes):
        raise ValueError(f"{label} is an image, so its grid must be a tuple of {n_axes} grids")
    return Curve(np.array(values, order="C"), grid)


def _evaluated(fdata: Any, coordinate: int, label: str, grid: Floats | None) -> Curve:
    """An FDataBasis, by default on scikit-fda's own fine grid."""
    start, end = fdata.domain_range[0]
    if grid is not None and (grid.min() < start or grid.max() > end):
        raise ValueError(f"{label} is an FDataBasis on [{start:g}, {end:g}], and the grid goes beyond that")
    grid = fdata.to_grid().grid_points[0] if grid is None else grid
    return Curve(np.array(fdata(grid)[:, :, coordinate], order="C"), grid)


def _interpolated(fdata: Any, coordinate: int, label: str, grid: Floats | None) -> Curve:
    """An FDataIrregular: linear within each row, and constant beyond its first and last points."""
    points_by_row = np.split(fdata.points[:, 0], fdata.start_indices[1:])
    values_by_row = np.split(fdata.values[:, coordinate], fdata.start_indices[1:])
    if grid is None:
        grid = np.unique(fdata.points)
        if any(len(points) != len(grid) for points in points_by_row):
            raise ValueError(
                f"{label} is an FDataIrregular, whose rows have different points. "
                "FunctionalData(curves, grids=grid) interpolates them onto a grid of your choice"
            )
    rows = np.full((len(points_by_row), len(grid)), np.nan)
    for row, points, values in zip(rows, points_by_row, values_by_row, strict=True):
        if points.size:
            order = np.argsort(points)
            row[:] = np.interp(grid, points[order], values[order])
    return Curve(rows, grid)
