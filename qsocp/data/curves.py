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
    """New values of shape (n, N), with NaN where missing; their grid; and a frame's names for the points."""

    values: Floats
    grid: Floats | None
    points: list[Hashable] | None = None


Sampler = Callable[[Floats | None], Curve]  # one curve, on the grid that the user gave if there is one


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
        found = _samplers(value, f"curve {name!r}")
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


def _grids_by_name(grids: Any, names: list[Hashable]) -> dict[Hashable, Floats]:
    grids = to_pandas(grids, "grids")
    if isinstance(grids, list | tuple | np.ndarray) and any(own is None or np.ndim(own) for own in grids):
        if len(grids) != len(names):
            raise ValueError(f"grids holds {len(grids)} grids, but there are {len(names)} curves")
        grids = dict(zip(names, grids, strict=True))
    given = dict(grids.items()) if isinstance(grids, Mapping | pd.DataFrame) else dict.fromkeys(names, grids)
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"grids names {unknown[0]!r}, which is not among the curves {names}")
    return {
        name: as_numbers(grid, f"the grid of curve {name!r}", counts_times=True)
        for name, grid in given.items()
        if grid is not None
    }


def _samplers(value: Any, label: str) -> list[Sampler]:
    value, own_grid, points = to_pandas(value, label), None, None
    if isinstance(value, pd.Series):  # a column with a curve in each cell
        value = value.array if is_fdata(value.array) else value.tolist()
    if is_fdata(value):
        dimensions = value.dim_domain if lacks_grid(value) else len(value.grid_points)
        if dimensions != 1:
            raise ValueError(f"{label} has a domain of {dimensions} dimensions; curves have one")
        if lacks_grid(value):
            evaluate = _evaluated if hasattr(value, "basis") else _interpolated
            return [partial(evaluate, value, number, label) for number in range(value.dim_codomain)]
        value, own_grid = np.swapaxes(value.data_matrix, 1, 2), value.grid_points[0]
    elif isinstance(value, pd.DataFrame):
        points = value.columns.tolist()
    stack = as_numbers(value, label, counts_times=True)
    if stack.ndim not in (2, 3) or len(stack) == 0 or stack.shape[-1] < 2:
        raise ValueError(
            f"{label} must have one row for each observation and at least 2 points, got shape {stack.shape}"
        )
    parts = [stack] if stack.ndim == 2 else stack.swapaxes(0, 1)
    return [partial(_copied, part, own_grid, points) for part in parts]


def _copied(values: Floats, own: Floats | None, points: list[Hashable] | None, grid: Floats | None) -> Curve:
    return Curve(np.array(values, order="C"), own if grid is None else grid, points)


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
