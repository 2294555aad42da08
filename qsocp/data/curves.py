"""Curves from arrays, frames and scikit-fda's objects, each as an array with a row for each observation."""

from collections.abc import Callable, Hashable, Mapping, Sequence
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
    """New values, with NaN where missing; their grid, or an image's grids; and a frame's names of points."""

    values: Floats
    grid: Floats | tuple[Floats, ...] | None
    points: list[Hashable] | None = None


Sampler = Callable[[Any], Curve]  # one curve, on the grid that the user gave if there is one


def is_fdata(value: object) -> bool:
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
        found = _samplers(value, f"curve {name!r}", is_one=True)
        if len(found) != 1:
            raise ValueError(f"curve {name!r} must have shape (n, N), but holds {len(found)} curves")
        samplers[name] = found[0]
    return samplers


def _from_stack(curves: Any, names: Sequence[Hashable] | None) -> dict[Hashable, Sampler]:
    samplers = _samplers(curves, "curves")
    if names is None:
        names = getattr(curves, "coordinate_names", [None])
        names = range(len(samplers)) if None in names else names
    labels = [name.item() if isinstance(name, np.generic) else name for name in to_pandas(names, "names")]
    if len(set(labels)) != len(labels) or len(labels) != len(samplers):
        raise ValueError(f"names must be {len(samplers)} different names, got {labels}")
    return dict(zip(labels, samplers, strict=True))


def _grids_by_name(grids: Any, names: list[Hashable]) -> dict[Hashable, Any]:
    grids = to_pandas(grids, "grids")
    if isinstance(grids, list | tuple | np.ndarray) and any(own is None or np.ndim(own) for own in grids):
        if len(grids) != len(names):
            raise ValueError(f"grids holds {len(grids)} grids, but there are {len(names)} curves")
        grids = dict(zip(names, grids, strict=True))
    given = dict(grids.items()) if isinstance(grids, Mapping | pd.DataFrame) else dict.fromkeys(names, grids)
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"grids names {unknown[0]!r}, which is not among the curves {names}")
    return {name: _read_grid(grid, name) for name, grid in given.items() if grid is not None}


def _read_grid(grid: Any, name: Hashable) -> Floats | tuple[Floats, ...]:
    read = partial(as_numbers, name=f"the grid of curve {name!r}", counts_times=True)
    return (
        tuple(map(read, grid)) if isinstance(grid, tuple | list) and all(map(np.ndim, grid)) else read(grid)
    )


def _samplers(value: Any, label: str, *, is_one: bool = False) -> list[Sampler]:
    """`is_one` says that the value has one name, so that more axes make it an image."""
    value, own_grid, points = to_pandas(value, label), None, None
    if isinstance(value, pd.Series):  # a column with a curve in each cell
        value = value.array if is_fdata(value.array) else value.tolist()
    if is_fdata(value):
        dimensions = value.dim_domain if lacks_grid(value) else len(value.grid_points)
        if dimensions != 1:
            if lacks_grid(value):
                raise ValueError(f"{label} has a domain of {dimensions} dimensions; use its to_grid()")
            images = np.moveaxis(as_numbers(value.data_matrix, label), -1, 0)
            return [partial(_image, image, tuple(value.grid_points), label) for image in images]
        if lacks_grid(value):
            evaluate = _evaluated if hasattr(value, "basis") else _interpolated
            return [partial(evaluate, value, number, label) for number in range(value.dim_codomain)]
        value, own_grid = np.swapaxes(value.data_matrix, 1, 2), value.grid_points[0]
    elif isinstance(value, pd.DataFrame):
        points = value.columns.tolist()
    stack = as_numbers(value, label, counts_times=True)
    if is_one and own_grid is None and (stack.ndim > 3 or (stack.ndim == 3 and stack.shape[1] > 1)):
        return [partial(_image, stack, None, label)]
    if stack.ndim not in (2, 3) or len(stack) == 0 or stack.shape[-1] < 2:
        advice = "; images go in a mapping, as in {'scan': images}" if stack.ndim > 3 else ""
        raise ValueError(
            f"{label} must have one row for each observation and at least 2 points, "
            f"got shape {stack.shape}{advice}"
        )
    parts = [stack] if stack.ndim == 2 else stack.swapaxes(0, 1)
    return [partial(_copied, part, own_grid, points) for part in parts]


def _copied(values: Floats, own: Floats | None, points: list[Hashable] | None, grid: Any) -> Curve:
    given = own if grid is None else grid
    return Curve(np.array(values, order="C"), np.array(given) if isinstance(given, tuple) else given, points)


def _image(values: Floats, own: tuple[Floats, ...] | None, label: str, grid: Any) -> Curve:
    if values.ndim > 4 or not len(values) or min(values.shape[1:]) < 2:
        raise ValueError(
            f"{label} must have shape (n, N), or be an image with 2 or 3 axes of at least 2 points each; "
            f"got shape {values.shape}"
        )
    grid = own if grid is None else grid
    if grid is not None and not (isinstance(grid, tuple) and len(grid) == values.ndim - 1):
        raise ValueError(f"{label} is an image, so its grid must be a tuple of {values.ndim - 1} grids")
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
    places, values = (
        np.split(part, fdata.start_indices[1:]) for part in (fdata.points[:, 0], fdata.values[:, coordinate])
    )
    if grid is None:
        grid = np.unique(fdata.points)
        if any(len(own) != len(grid) for own in places):
            raise ValueError(
                f"{label} is an FDataIrregular, whose rows have different points. "
                "FunctionalData(curves, grids=grid) interpolates them onto a grid of your choice"
            )
    rows = np.full((len(places), len(grid)), np.nan)
    for row, own, known in zip(rows, places, values, strict=True):
        if (order := np.argsort(own)).size:
            row[:] = np.interp(grid, own[order], known[order])
    return Curve(rows, grid)
