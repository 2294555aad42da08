"""Functions of one variable: smoothing splines, additive models and trend filtering."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import qsocp as qs
from problems.catalogue import data
from problems.catalogue.twins import Twins, minimize, pinball

SPLINE_QUANTILE = 0.75


def spline_inputs(small: bool, n: int, decimals: int | None) -> tuple[np.ndarray, np.ndarray, float]:
    """x, y and lambda."""
    x, y = data.scatter(n // 100, decimals and 1) if small else data.scatter(n, decimals)
    return x, y, y.size / 1000


def _slope_changes(knots: np.ndarray) -> sp.csr_array:
    """For cvxpy, which has no such penalty."""
    identity = sp.eye_array(knots.size, format="csr")
    slopes = sp.diags_array(1 / np.diff(knots), format="csr") @ (identity[1:] - identity[:-1])
    return slopes[1:] - slopes[:-1]


def spline(small: bool, n: int, decimals: int | None = None) -> Twins:
    """A quantile smoothing spline, with a knot at each distinct x."""
    x, y, lam = spline_inputs(small, n, decimals)
    (knots, at), tau = np.unique(x, return_inverse=True), SPLINE_QUANTILE

    def build_qsocp() -> qs.Problem:
        g = qs.Variable(knots.size, name="g")
        return qs.Problem(qs.check_loss(y - g[at], tau) + lam * qs.structure.derivative_variation(g, knots))

    def build_cvxpy() -> cp.Problem:
        g = cp.Variable(knots.size, name="g")
        return minimize(pinball(y - g[at], tau) + lam * cp.norm1(_slope_changes(knots) @ g))

    return Twins(build_qsocp, build_cvxpy)


def additive(small: bool) -> Twins:
    """A sum of three smoothing splines."""
    rng, (n, decimals) = np.random.default_rng(2), (80, 0) if small else (2000, 2)
    x = rng.uniform(0, 10, (3, n)).round(decimals)
    y = np.sin(x[0]) + 0.05 * (x[1] - 5) ** 2 + np.abs(x[2] - 4) / 3 + 0.4 * rng.standard_t(3, n)
    knots, at = zip(*(np.unique(row, return_inverse=True) for row in x), strict=True)

    def build_qsocp() -> qs.Problem:
        a, g = qs.Variable(name="a"), [qs.Variable(knots[j].size, name=f"g{j}") for j in range(3)]
        loss = qs.check_loss(y - a - sum(g[j][at[j]] for j in range(3)), 0.5)
        roughness = sum(qs.structure.derivative_variation(g[j], knots[j]) for j in range(3))
        return qs.Problem(loss + 2 * roughness, [f.sum() == 0 for f in g])

    def build_cvxpy() -> cp.Problem:
        a, g = cp.Variable(name="a"), [cp.Variable(knots[j].size, name=f"g{j}") for j in range(3)]
        loss = pinball(y - a - sum(g[j][at[j]] for j in range(3)), 0.5)
        roughness = sum(cp.norm1(_slope_changes(knots[j]) @ g[j]) for j in range(3))
        return minimize(loss + 2 * roughness, [f.sum() == 0 for f in g])

    return Twins(build_qsocp, build_cvxpy)


def trend(small: bool, n: int, order: int) -> Twins:
    """Quantile trend filtering: a piecewise polynomial of one order."""
    y = data.series(max(n // 500, 40) if small else n)
    lam = ([1, 3, 10] if small else [5, 200, 5000])[order]

    def build_qsocp() -> qs.Problem:
        g = qs.Variable(y.size, name="g")
        return qs.Problem(qs.check_loss(y - g, 0.1) + lam * qs.l1(qs.diff(g, order + 1)))

    def build_cvxpy() -> cp.Problem:
        g = cp.Variable(y.size, name="g")
        return minimize(pinball(y - g, 0.1) + lam * cp.norm1(cp.diff(g, order + 1)))

    return Twins(build_qsocp, build_cvxpy)


def detrendr(small: bool) -> Twins:
    """Three trends of order 2 that do not cross."""
    n, lam = (60, 10) if small else (10_000, 5000)
    y, taus = data.series(n), np.array([[0.05], [0.1], [0.15]])

    def build_qsocp() -> qs.Problem:
        g = qs.Variable((3, n), name="g")
        cost = qs.check_loss(y - g, taus) + lam * qs.l1(qs.diff(g, 3, axis=1))
        return qs.Problem(cost, [g[:-1] <= g[1:]])

    def build_cvxpy() -> cp.Problem:
        g = cp.Variable((3, n), name="g")
        cost = pinball(y[None] - g, taus) + lam * cp.sum(cp.abs(cp.diff(g, 3, axis=1)))
        return minimize(cost, [g[:-1] <= g[1:]])

    return Twins(build_qsocp, build_cvxpy)
