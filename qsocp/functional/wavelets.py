"""An orthonormal wavelet basis for curves of any length, and the design that it gives."""

from functools import cached_property

import numpy as np
import pywt
from numpy.typing import ArrayLike

from qsocp.model.checks import as_count

_MODE = "periodization"  # the only mode of PyWavelets that is orthonormal


class WaveletBasis:
    """The discrete wavelet transform that turns curves into a design, and coefficients into slopes.

    With `W` the orthonormal transform and `w` the quadrature weights scaled to add to one, a curve `x`
    has the design row `W (w x)`, and coefficients `theta` have the slope `W' theta / length`. So
    `design(x) @ theta` is the integral of `x` times the slope. Without a grid the points are the
    midpoints of N equal cells of [0, 1], and the design is `DWT(x) / N`. With a grid the integral is
    the trapezoid rule, in the grid's units.

    Any length works, with no padding and no resampling: a step of the transform that meets an odd
    number of values keeps the last as a coefficient of its own, so `W` stays square and orthonormal.

    Args:
        n_points: The number N of points in a curve, which is also its number of coefficients.
        wavelet: The name of an orthonormal wavelet in PyWavelets.
        level: The number of steps of the transform. By default as many as N allows.
        grid: Where the curves were measured: N strictly increasing or decreasing numbers.

    Attributes:
        levels: Each coefficient's level: 0 for the approximation, then 1 (coarsest) to `level` (finest).
        weights: The quadrature weights: the integral of `f` is `weights @ f`.
        length: The length of the domain, in the grid's units.
    """

    def __init__(
        self, n_points: int, *, wavelet: str = "sym6", level: int | None = None, grid: ArrayLike | None = None
    ) -> None:
        deepest = as_count(n_points, "n_points", least=2).bit_length() - 1
        if level is not None and level not in range(deepest + 1):
            raise ValueError(
                f"level must be an integer from 0 to {deepest} for curves of {n_points} points, got {level!r}"
            )
        _check_orthonormal(wavelet)
        self.n_points = int(n_points)
        self.wavelet = wavelet
        self.level = deepest if level is None else int(level)
        self.grid, self.weights = quadrature(self.n_points, grid)
        self.has_grid = grid is not None
        self.length = 1.0 if grid is None else float(abs(self.grid[-1] - self.grid[0]))
        # Level j ends where the approximation of (level - j) steps would.
        self._ends = np.array([self.n_points >> steps for steps in range(self.level, -1, -1)])
        self.levels = np.repeat(np.arange(self.level + 1), np.diff(self._ends, prepend=0))

    def __repr__(self) -> str:
        return f"WaveletBasis({self.n_points}, wavelet={self.wavelet!r}, level={self.level})"

    def transform(self, values: ArrayLike) -> np.ndarray:
        """The orthonormal transform `W x` along the last axis, coarsest coefficients first."""
        result = self._copy_of(values, "values")
        for size in self._ends[:0:-1]:
            even = size - size % 2
            halves = pywt.dwt(result[..., :even], self.wavelet, mode=_MODE)
            result[..., :even] = np.concatenate(halves, axis=-1)
        return result

    def inverse(self, coefficients: ArrayLike) -> np.ndarray:
        """The inverse transform `W' theta` along the last axis."""
        result = self._copy_of(coefficients, "coefficients")
        for size in self._ends[1:]:
            half = size // 2
            smooth, detail = result[..., :half], result[..., half : 2 * half]
            result[..., : 2 * half] = pywt.idwt(smooth, detail, self.wavelet, mode=_MODE)
        return result

    def design(self, curves: ArrayLike) -> np.ndarray:
        """The design of curves: shape (n, N) gives (n, N), and (n, m, N) gives (n, m N), curve by curve."""
        values = self._copy_of(curves, "curves")
        if values.ndim not in (2, 3):
            raise ValueError(f"curves must have shape (n, N) or (n, m, N), got {values.shape}")
        if not np.isfinite(values).all():
            place = tuple(int(index) for index in np.argwhere(~np.isfinite(values))[0])
            raise ValueError(f"curves holds {values[place]} at index {place}")
        values *= self.weights / self.length
        return self.transform(values).reshape(len(values), int(np.prod(values.shape[1:])))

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
        starts = np.concatenate([[0], self._ends[:-1]])
        parents = np.full(self.n_points, -1)
        for level in range(1, self.level + 1):
            shifts = np.arange(self._ends[level] - starts[level]) // (1 if level == 1 else 2)
            parents[starts[level] : self._ends[level]] = np.minimum(
                starts[level - 1] + shifts, starts[level] - 1
            )
        return parents

    def _copy_of(self, values: ArrayLike, name: str) -> np.ndarray:
        array = np.array(values, dtype=float, order="C")
        if array.shape[-1:] != (self.n_points,):
            raise ValueError(
                f"{name} must have {self.n_points} entries on its last axis, got shape {array.shape}"
            )
        return array


def quadrature(n_points: int, grid: ArrayLike | None, name: str = "grid") -> tuple[np.ndarray, np.ndarray]:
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


def _check_orthonormal(wavelet: str) -> None:
    # PyWavelets flags "dmey" as orthogonal though it is not, so measure the transform itself.
    if isinstance(wavelet, str) and wavelet in pywt.wavelist(kind="discrete"):
        identity = np.eye(2 * pywt.Wavelet(wavelet).dec_len)
        step = np.hstack(pywt.dwt(identity, wavelet, mode=_MODE))
        if np.abs(step @ step.T - identity).max() < 1e-8:
            return
    raise ValueError(
        f"wavelet={wavelet!r} is not an orthonormal wavelet; some that are: "
        "'haar', 'db2' to 'db38', 'sym2' to 'sym20', 'coif1' to 'coif17'"
    )
