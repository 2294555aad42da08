"""An orthonormal wavelet basis for curves of any length, and the design that it gives."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qsocp.functional.interval import IntervalTransform
from qsocp.functional.periodic import PeriodicTransform
from qsocp.functional.quadrature import quadrature
from qsocp.model.checks import as_count


class WaveletBasis:
    """The discrete wavelet transform that turns curves into a design, and coefficients into slopes.

    With `W` the transform, coefficients `theta` have the slope `inverse(theta) / length`, and
    `design(x) @ theta` is the integral of `x` times that slope. Without a grid the points are the
    midpoints of N equal cells of [0, 1], and the design is `W x / N`. With a grid the integral is
    the trapezoid rule, in the grid's units. Any length works, with no padding and no resampling.

    PyWavelets' wavelets are periodic, and orthonormal point by point. `wavelet="interval"` gives cubic
    spline wavelets that are orthonormal under the grid's weights. They do not join the two ends, and a
    constant, a line and a cubic in the grid's units take one, two and four of them.

    Args:
        n_points: The number N of points in a curve, which is also its number of coefficients.
        wavelet: "interval", or the name of an orthonormal wavelet in PyWavelets.
        level: The number of steps of a periodic transform. By default as many as N allows.
        grid: Where the curves were measured: N strictly increasing or decreasing numbers.

    Attributes:
        levels: Each coefficient's level: 0 for the approximation, then 1 (coarsest) to `level` (finest).
        weights: The quadrature weights: the integral of `f` is `weights @ f`.
        length: The length of the domain, in the grid's units.
    """

    def __init__(
        self, n_points: int, *, wavelet: str = "sym6", level: int | None = None, grid: ArrayLike | None = None
    ) -> None:
        self.n_points = int(as_count(n_points, "n_points", least=2))
        self.wavelet = wavelet
        self.grid, self.weights = quadrature(self.n_points, grid)
        self.has_grid = grid is not None
        self.length = 1.0 if grid is None else float(abs(self.grid[-1] - self.grid[0]))
        self._transform = self._new_transform(level)
        self.level = len(self._transform.ends) - 1
        if level not in (None, self.level):
            raise ValueError(f"wavelets on an interval go as deep as the points allow, so leave out {level=}")
        self.levels = np.repeat(np.arange(self.level + 1), np.diff(self._transform.ends, prepend=0))

    def _new_transform(self, level: int | None) -> IntervalTransform | PeriodicTransform:
        if isinstance(self.wavelet, str) and self.wavelet == "interval":
            return IntervalTransform(self.grid, self.weights)
        return PeriodicTransform(self.n_points, self.wavelet, level)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_transform" not in state:  # an early pickle has none
            self._transform = self._new_transform(self.level)

    def __repr__(self) -> str:
        return f"WaveletBasis({self.n_points}, wavelet={self.wavelet!r}, level={self.level})"

    def transform(self, values: ArrayLike) -> np.ndarray:
        """The orthonormal transform `W x` along the last axis, coarsest coefficients first."""
        return self._transform.forward(self._copy_of(values, "values"))

    def inverse(self, coefficients: ArrayLike) -> np.ndarray:
        """The inverse transform along the last axis."""
        return self._transform.backward(self._copy_of(coefficients, "coefficients"))

    def design(self, curves: ArrayLike) -> np.ndarray:
        """The design of curves: shape (n, N) gives (n, N), and (n, m, N) gives (n, m N), curve by curve."""
        values = self._copy_of(curves, "curves")
        if values.ndim not in (2, 3):
            raise ValueError(f"curves must have shape (n, N) or (n, m, N), got {values.shape}")
        if not np.isfinite(values).all():
            place = tuple(int(index) for index in np.argwhere(~np.isfinite(values))[0])
            raise ValueError(f"curves holds {values[place]} at index {place}")
        values *= self._transform.sampling(self.weights / self.length)
        return self._transform.forward(values).reshape(len(values), int(np.prod(values.shape[1:])))

    def groups(self, n_curves: int) -> np.ndarray:
        """The number of the curve that each column of the design belongs to, for `qs.group_l2`."""
        return np.repeat(np.arange(n_curves), self.n_points)

    def slopes(self, coefficients: ArrayLike) -> np.ndarray:
        """The slopes on the grid: coefficients of shape (..., m N) give shape (..., m, N)."""
        values = np.atleast_1d(np.asarray(coefficients, dtype=float))
        if values.shape[-1] % self.n_points:
            raise ValueError(
                f"coefficients must have a multiple of {self.n_points} entries, got {values.shape}"
            )
        return self.inverse(values.reshape(*values.shape[:-1], -1, self.n_points)) / self.length

    @cached_property
    def synthesis(self) -> np.ndarray:
        """The (N, N) matrix for which `synthesis @ theta` is one curve's slope on the grid."""
        return np.ascontiguousarray(self.inverse(np.eye(self.n_points)).T / self.length)

    @cached_property
    def parents(self) -> np.ndarray:
        """The wavelet tree: each coefficient's parent one level coarser, or -1 for the approximation."""
        parents = np.full(self.n_points, -1)
        counts = np.bincount(self.levels)
        starts = np.cumsum(counts) - counts
        for level in range(1, self.level + 1):
            shifts = self._transform.parents(level, counts[level - 1], counts[level])
            parents[self.levels == level] = starts[level - 1] + shifts
        return parents

    def _copy_of(self, values: ArrayLike, name: str) -> np.ndarray:
        array = np.array(values, dtype=float, order="C")
        if array.shape[-1:] != (self.n_points,):
            raise ValueError(
                f"{name} must have {self.n_points} entries on its last axis, got shape {array.shape}"
            )
        return array
