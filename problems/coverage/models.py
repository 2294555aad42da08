"""The simulated data, each with the true coefficients of its quantile."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.signal import lfilter

import qsocp as qs

NOISES = ("normal", "t3", "heteroscedastic")
GRID = np.linspace(0, 1, 64)
SLOPES: dict[Hashable, np.ndarray] = {
    "strong": 4 * np.exp(-(((GRID - 0.4) / 0.15) ** 2)) + 2 * GRID,
    "weak": 1.5 * np.sin(2 * np.pi * GRID),
    "tied": 0 * GRID,  # its curve has a correlation of 0.5 with the strong one
    "idle": 0 * GRID,
}
_CORRELATION, _SCALE_SLOPE = 0.5, 0.4
_CLUSTER_SIZE = 4


class Cell(NamedTuple):
    noise: str
    quantile: float


class Draw(NamedTuple):
    X: np.ndarray | qs.FunctionalData
    y: np.ndarray
    truth: np.ndarray  # of the columns or scalars
    clusters: np.ndarray | None = None


def _columns(shocks: np.ndarray) -> np.ndarray:
    """Uniform with variance one, and autoregressive from column to column."""
    shocks = shocks * np.where(np.arange(shocks.shape[1]), np.sqrt(1 - _CORRELATION**2), 1)
    return np.sqrt(12) * (stats.norm.cdf(lfilter([1], [1, -_CORRELATION], shocks)) - 0.5)


def _response(
    X: np.ndarray, slopes: np.ndarray, shocks: np.ndarray, cell: Cell
) -> tuple[np.ndarray, np.ndarray]:
    """Heteroscedastic noise is normal times 1 + 0.4 x, for the first column x, which shifts x's slope."""
    errors = stats.t.ppf(stats.norm.cdf(shocks), 3) if cell.noise == "t3" else shocks
    growth, truth = _SCALE_SLOPE * (cell.noise == "heteroscedastic"), slopes.copy()
    truth[0] += growth * stats.norm.ppf(cell.quantile)
    return 1 + X @ slopes + (1 + growth * X[:, 0]) * errors, truth


def few_columns(rng: np.random.Generator, cell: Cell, n: int, *, is_clustered: bool = False) -> Draw:
    """Slopes of 1, 0.4, 0 and 0. A cluster shares half the variance of each column and of the noise."""
    shocks, clusters = rng.normal(size=(n, 5)), np.arange(n) // _CLUSTER_SIZE
    if is_clustered:
        shocks = (shocks + rng.normal(size=(n, 5))[clusters]) / np.sqrt(2)
    X = _columns(shocks[:, :4])
    y, truth = _response(X, np.array([1, 0.4, 0, 0]), shocks[:, 4], cell)
    return Draw(X, y, truth, clusters if is_clustered else None)


def many_columns(rng: np.random.Generator, cell: Cell) -> Draw:
    """200 rows and 500 columns. The first five have slopes of 1, and column 10 has 0.4."""
    X, slopes = _columns(rng.normal(size=(200, 500))), np.zeros(500)
    slopes[:5], slopes[10] = 1, 0.4
    return Draw(X, *_response(X, slopes, rng.normal(size=200), cell))


def curves(rng: np.random.Generator, cell: Cell) -> Draw:
    """200 rows of four Brownian motions from a random start, and two scalars with slopes of 1 and 0.

    Both scalars are correlated with the strong curve.
    """
    steps = rng.normal(size=(len(SLOPES), 200, GRID.size)) * 3 / np.sqrt(GRID.size)
    steps[..., 0] = rng.normal(size=steps.shape[:2])
    paths = dict(zip(SLOPES, steps.cumsum(axis=2), strict=True))
    paths["tied"] = _CORRELATION * paths["strong"] + np.sqrt(1 - _CORRELATION**2) * paths["tied"]
    shocks = rng.normal(size=(200, 2))
    shocks[:, 0] = (shocks[:, 0] + paths["strong"][:, 0]) / np.sqrt(2)
    scalars = _columns(shocks)
    y, truth = _response(scalars, np.array([1.0, 0]), rng.normal(size=200), cell)
    y += sum(np.trapezoid(paths[name] * slope, GRID) for name, slope in SLOPES.items())
    return Draw(qs.FunctionalData(paths, scalars, grids=GRID), y, truth)
