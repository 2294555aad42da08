"""The points of a grid, and the weights that turn a sum over them into an integral."""

from functools import reduce
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from qsocp.model.checks import Floats

Grid = Floats | tuple[Floats, ...]  # a curve's, or one for each axis of an image
Axis = TypeVar("Axis", bound=Floats | None)


def quadrature(n_points: int, grid: ArrayLike | None, name: str = "grid") -> tuple[Floats, Floats]:
    """Points and weights: the trapezoid rule on a grid, or the midpoint rule on [0, 1] without one."""
    if grid is None:
        return (np.arange(n_points) + 0.5) / n_points, np.full(n_points, 1 / n_points)
    points = np.array(grid, dtype=float)
    if points.shape != (n_points,):
        raise ValueError(f"{name} must have {n_points} points, as the curves do, got shape {points.shape}")
    if not np.isfinite(points).all():
        place = int(np.argmin(np.isfinite(points)))
        raise ValueError(f"{name} holds {points[place]} at index {place}")
    steps = np.diff(points) * np.sign(points[-1] - points[0])
    if (steps <= 0).any():
        place = int(np.argmax(steps <= 0)) + 1
        raise ValueError(
            f"{name} must be strictly increasing or decreasing, "
            f"but {points[place]} at index {place} follows {points[place - 1]}"
        )
    return points, (np.append(steps, 0) + np.append(0, steps)) / 2


def product_quadrature(shape: tuple[int, ...], grid: Grid | None, name: str = "grid") -> tuple[Grid, Floats]:
    """`quadrature` along each axis of a curve or an image. The weights have its shape."""
    axes = zip(shape, along_axes(grid, len(shape)), strict=True)
    rules = [quadrature(size, axis_grid, name) for size, axis_grid in axes]
    points, weights = zip(*rules, strict=True)
    return (points if len(shape) > 1 else points[0]), reduce(np.multiply.outer, weights)


def along_axes(grid: Axis | tuple[Axis, ...], n_axes: int) -> tuple[Axis, ...]:
    """A grid for each axis: those of an image, or the same for all."""
    return grid if isinstance(grid, tuple) else (grid,) * n_axes
