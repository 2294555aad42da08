"""The problems that are timed, and the one function that scores every answer to them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np
import scipy.sparse as sp
from scipy.interpolate import make_interp_spline

import qsocp as qs
from problems.sugar import read_sugar
from qsocp.datasets import make_simulation

_SUGAR_POINTS = 512


Point = Mapping[str, np.ndarray]  # each variable's value, under its name


class Work(Protocol):
    """What is timed. It is pickled into the process that times it."""

    def miniature(self) -> Self:
        """A tiny problem of the same kind, whose fit makes a contender import what it needs."""

    def objective(self, point: Point) -> float:
        """By one function for every contender."""


def coefficients(intercepts: Any, slopes: Any) -> Point:
    return {"alpha": np.ravel(intercepts), "theta": np.ravel(slopes)}


_CONSTRAINTS = {"nonnegative": lambda theta: [theta >= 0], "cone": lambda theta: [qs.soc(theta, 1.0)]}


@dataclass(frozen=True, eq=False)
class Case:
    """The check loss, summed, with an intercept for each quantile and a penalty of strength `lam`.

    With groups the penalty is the paper's, `lam/2 * l1 + lam * group_l2`, and without them `lam * l1`.
    The variant "nonnegative" constrains the slopes' signs and "cone" their norm; "fused" adds `lam/2 * l1`
    of their differences.
    """

    name: str
    X: Any
    y: np.ndarray
    groups: np.ndarray | None = None
    quantile: float | tuple[float, ...] = 0.5
    lam: float = 0.0
    variant: str = "plain"

    def strengths(self, lam: Any = None) -> tuple[Any, Any]:
        """The multipliers of l1 and of group-l2."""
        lam = self.lam if lam is None else lam
        return (lam, 0.0) if self.groups is None else (0.5 * lam, lam)

    def problem(self, lam: qs.Parameter | None = None) -> qs.recipes.RegressionProblem:
        lambda1, lambda2 = self.strengths(lam)

        def penalty(theta: qs.Variable) -> Any:
            total: Any = lambda1 * qs.l1(theta)
            if self.groups is not None:
                total += lambda2 * qs.group_l2(theta, self.groups)
            if self.variant == "fused":
                total += lambda1 * qs.l1(qs.diff(theta))
            return total

        return qs.recipes.regression(
            self.X,
            self.y,
            quantile=self.quantile,
            penalty=None if lam is None and self.lam == 0 else penalty,
            constraints=_CONSTRAINTS.get(self.variant),
        )

    def at(self, fraction: float, quantile: float | tuple[float, ...] = 0.5) -> "Case":
        """The case at a fraction of the plain variant's lambda_max."""
        lam = qs.Parameter(1.0)
        top = qs.lambda_max(replace(self, quantile=quantile, variant="plain").problem(lam), lam)
        return replace(self, quantile=quantile, lam=fraction * top)

    @staticmethod
    def coefficients(solution: qs.Solution) -> Point:
        return coefficients(solution["alpha"], solution["theta"])

    def miniature(self) -> Self:
        data = np.random.default_rng(0).normal(size=(101, 5))
        groups = None if self.groups is None else np.array([0, 0, 1, 1])
        return replace(self, X=data[:, 1:], y=data[:, 0], groups=groups, lam=float(self.lam > 0))

    def objective(self, point: Point) -> float:
        """In plain numpy, so that it favours no contender."""
        intercepts, slopes = point["alpha"], point["theta"]
        residuals = (self.y - self.X @ slopes)[:, None] - intercepts
        lambda1, lambda2 = self.strengths()
        total = (
            np.sum(residuals * (np.array(self.quantile) - (residuals < 0))) + lambda1 * np.abs(slopes).sum()
        )
        if self.groups is not None:
            total += lambda2 * np.sqrt(np.bincount(self.groups, slopes**2)).sum()
        if self.variant == "fused":
            total += lambda1 * np.abs(np.diff(slopes)).sum()
        return float(total)

    @property
    def dense_bytes(self) -> int:
        return 8 * self.X.shape[0] * self.X.shape[1]


def paper_case(n: int, n_points: int = 256, n_curves: int = 12) -> Case:
    """The paper's simulation without its two scalar covariates, which not every peer can leave unpenalized.

    Curves beyond its twelve come from further samples, and have no effect on the response.
    """
    samples = [make_simulation(n, n_points=n_points, random_state=seed) for seed in range(-(-n_curves // 12))]
    curves = np.concatenate([sample.curves for sample in samples], axis=1)[:, :n_curves]
    basis = qs.WaveletBasis(n_points)
    return Case(f"n={n}, p={n_curves}x{n_points}", basis.design(curves), samples[0].y, basis.groups(n_curves))


def sugar_case(path: Path) -> Case:
    """The ash content of sugar on its seven emission spectra, each resampled to 512 points."""
    data, ash = read_sugar(path)
    spectra, grid = np.stack(list(data.curves.values()), axis=1), next(iter(data.grids.values()))
    curves = make_interp_spline(grid, spectra, k=1, axis=2)(np.linspace(grid[0], grid[-1], _SUGAR_POINTS))
    basis, (n, count, _) = qs.WaveletBasis(_SUGAR_POINTS), curves.shape
    name = f"sugar, n={n}, p={count}x{_SUGAR_POINTS}"
    return Case(name, basis.design(curves), ash.astype(float), basis.groups(count))


def tall_case(n: int, p: int = 50) -> Case:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p))
    return Case(f"n={n}, p={p}", X, 1 + X @ np.linspace(-1, 1, p) + rng.standard_t(3, n))


def sparse_case(n: int, p: int, density: float = 0.002) -> Case:
    """Normal entries at random places; one slope in a hundred is not zero."""
    rng = np.random.default_rng(0)
    rows, columns = np.divmod(rng.choice(n * p, round(density * n * p), replace=False), p)
    places = rows.astype(np.int32), columns.astype(np.int32)  # scikit-learn takes no wider index
    X = sp.csc_array((rng.normal(size=rows.size), places), shape=(n, p))
    slopes = np.where(np.arange(p) % 100 == 0, rng.normal(0, 3, p), 0)
    return Case(f"n={n}, p={p}, {density:.1%} filled", X, 1 + X @ slopes + 0.5 * rng.standard_t(3, n))
