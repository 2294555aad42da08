"""Regression data, with the hardships that lie in X and y."""

from dataclasses import dataclass, replace

import numpy as np

from problems.soundness.model import Floats
from problems.soundness.units import orders

IN_DATA = (
    "scale_of_y",
    "scale_of_columns",
    "shift_of_y",
    "outliers_in_y",
    "missing_code",
    "missing_code_with_indicator",
    "outliers_in_X",
    "ties",
    "duplicate_columns",
    "constant_column",
    "nearly_constant_column",
    "nearly_collinear",
    "exact_fit",
)
_MISSING = 999_999_999.0


@dataclass(frozen=True, eq=False)
class Data:
    """`y` is about `intercept + X @ slopes`.

    Attributes:
        unit: The size of the noise in y.
        slope_units: The slopes that move the fit by that much.
        indicator: The columns that mark the missing responses, if there are any.
        responses: With K of them, the slopes are a p x K matrix, and y and the slopes are flattened by rows.
    """

    X: Floats
    y: Floats
    intercept: float
    slopes: Floats
    unit: float
    slope_units: Floats
    is_sparse: bool
    indicator: slice | None
    responses: int = 1

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the slopes."""
        size, count = self.slopes.size, self.responses
        return (size,) if count == 1 else (size // count, count)


def draw_data(rng: np.random.Generator, tags: set[str]) -> Data:
    n, p = int(rng.integers(8, 61)), int(rng.integers(2, 9 if rng.random() < 0.5 else 31))
    if rng.random() < 0.15:
        n, p = int(rng.integers(8, 16)), int(rng.integers(16, 31))
    is_sparse = bool(rng.random() < 0.15)
    X = _design(rng, tags, n, p, is_sparse)
    slopes = rng.normal(size=p) * 2 * (rng.random(p) < 0.6)
    intercept, noise = float(rng.normal() * 2), rng.standard_t(3, n)
    if "ties" in tags:
        slopes, intercept, noise = slopes.round(), round(intercept), noise.round()
    if "exact_fit" in tags:
        slopes, noise = slopes * (rng.random() < 0.8), np.zeros(n)
    missing, indicator = rng.choice(n, rng.integers(1, 5), replace=False), None
    if "missing_code_with_indicator" in tags:
        indicator = p - 1
        X[:, indicator], slopes[indicator] = np.isin(np.arange(n), missing), 0
    if "shift_of_y" in tags:
        intercept += rng.choice([-1, 1]) * 10 ** rng.uniform(3, 10)
    y = intercept + X @ slopes + noise

    if "outliers_in_X" in tags:
        for row in rng.choice(n, rng.integers(1, 4)):
            X[row, rng.integers(p) if rng.random() < 0.7 else slice(None)] *= 10 ** rng.uniform(2, 9)
    if "outliers_in_y" in tags:
        rows = rng.choice(n, rng.integers(1, 4), replace=False)
        y[rows] += rng.choice([-1, 1], rows.size) * 10 ** rng.uniform(3, 9, rows.size)
    unit = float(orders(rng, 1)[0]) if "scale_of_y" in tags else 1.0
    columns = orders(rng, p) if "scale_of_columns" in tags else np.ones(p)
    X, y, intercept, slopes = X * columns, y * unit, intercept * unit, slopes * unit / columns
    if tags & {"missing_code", "missing_code_with_indicator"}:
        y[missing] = _MISSING
    if indicator is not None:
        slopes[indicator] = (_MISSING - intercept) / columns[indicator]
    data = Data(X, y, intercept, slopes, unit, unit / columns, is_sparse, None)
    count = int(rng.integers(2, 4)) if p <= 8 and rng.random() < 0.3 else 1
    return _repeated(data, count, has_indicator=indicator is not None)


def _repeated(data: Data, count: int, *, has_indicator: bool) -> Data:
    """The response `count` times over, as for joint quantiles."""
    return replace(
        data,
        X=np.kron(data.X, np.eye(count)).astype(float),
        y=np.repeat(data.y, count),
        slopes=np.repeat(data.slopes, count),
        slope_units=np.repeat(data.slope_units, count),
        indicator=slice(data.X.shape[1] * count - count, data.X.shape[1] * count) if has_indicator else None,
        responses=count,
    )


def _design(rng: np.random.Generator, tags: set[str], n: int, p: int, is_sparse: bool) -> Floats:
    X = rng.normal(size=(n, p)) + rng.normal(size=p) * (rng.random() < 0.3)
    if "ties" in tags:
        X = X.round()
        X[n // 2 :: 2] = X[0]
    if is_sparse:
        X *= rng.random((n, p)) < 0.35
    X[-1, 0] = X[-1, 0] or 1.0  # the design is never all zeros
    if "nearly_collinear" in tags:
        first, second = rng.choice(p, 2, replace=False)
        if rng.random() < 0.25:
            years, degree = rng.integers(1990, 2025, n) / 2000, min(p, int(rng.integers(2, 7)))
            X[:, :degree] = years[:, None] ** np.arange(1, degree + 1)
        else:
            X[:, second] = X[:, first] + 10 ** rng.uniform(-13, -3) * rng.normal(size=n)
    if "duplicate_columns" in tags:
        X[:, rng.integers(1, p, 2)] = X[:, :1]
    if "constant_column" in tags:
        X[:, rng.integers(1, p)] = rng.choice([0, 1, 0.1, -7])
    if "nearly_constant_column" in tags:
        prices = 100 * rng.choice([1.002, 1.1, 1.5]) ** np.arange(n + 1)
        X[:, rng.integers(p)] = np.diff(prices) / prices[:-1]
    return X
