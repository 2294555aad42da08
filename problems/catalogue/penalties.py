"""Linear models with other norms than the lasso's, as penalties and as bounds."""

import cvxpy as cp
import numpy as np
from scipy.stats import norm as gaussian

import qsocp as qs
from problems.catalogue import data
from problems.catalogue.twins import Twins, minimize, pinball, tilted_l1


def slope(small: bool) -> Twins:
    """The sorted l1 norm, with Benjamini and Hochberg's weights."""
    n, p, lam = (30, 20, 1) if small else (200, 200, 4)
    (X, y), weights = data.linear(n, p), lam * gaussian.ppf(1 - 0.1 * np.arange(1, p + 1) / (2 * p))

    def build_qsocp() -> qs.Problem:
        a, b = qs.Variable(name="a"), qs.Variable(p, name="b")
        return qs.Problem(qs.check_loss(y - a - X @ b, 0.5) + qs.sorted_l1(b, weights))

    def build_cvxpy() -> cp.Problem:
        a, b = cp.Variable(name="a"), cp.Variable(p, name="b")
        return minimize(pinball(y - a - X @ b, 0.5) + cp.dotsort(cp.abs(b), weights))

    return Twins(build_qsocp, build_cvxpy)


def group_max(small: bool) -> Twins:
    """The l-infinity penalty on groups of ten."""
    n, p, lam = (30, 40, 12) if small else (200, 500, 50)
    X, y = data.linear(n, p)

    def build_qsocp() -> qs.Problem:
        a, b = qs.Variable(name="a"), qs.Variable(p, name="b")
        return qs.Problem(qs.check_loss(y - a - X @ b, 0.5) + lam * qs.linf(b.reshape(-1, 10), axis=1))

    def build_cvxpy() -> cp.Problem:
        a, b = cp.Variable(name="a"), cp.Variable(p, name="b")
        penalty = cp.sum(cp.max(cp.abs(b.reshape((-1, 10), "C")), axis=1))
        return minimize(pinball(y - a - X @ b, 0.5) + lam * penalty)

    return Twins(build_qsocp, build_cvxpy)


def wasserstein(small: bool) -> Twins:
    """The worst check loss over a Wasserstein ball of distributions."""
    n, p, lam = (60, 10, 2.7) if small else (2000, 50, 90)
    X, y = data.linear(n, p)

    def build_qsocp() -> qs.Problem:
        a, b = qs.Variable(name="a"), qs.Variable(p, name="b")
        return qs.Problem(qs.check_loss(y - a - X @ b, 0.9) + lam * qs.l2(qs.concatenate([b, 1.0])))

    def build_cvxpy() -> cp.Problem:
        a, b = cp.Variable(name="a"), cp.Variable(p, name="b")
        return minimize(pinball(y - a - X @ b, 0.9) + lam * cp.norm(cp.hstack([b, 1.0])))

    return Twins(build_qsocp, build_cvxpy)


def _least_l1(matrix: np.ndarray, wanted: np.ndarray, slack: float) -> Twins:
    def build_qsocp() -> qs.Problem:
        b = qs.Variable(wanted.size, name="b")
        return qs.Problem(qs.l1(b), [qs.linf(matrix @ b - wanted) <= slack])

    def build_cvxpy() -> cp.Problem:
        b = cp.Variable(wanted.size, name="b")
        return minimize(cp.norm1(b), [cp.norm_inf(matrix @ b - wanted) <= slack])

    return Twins(build_qsocp, build_cvxpy)


def dantzig(small: bool) -> Twins:
    """The Dantzig selector."""
    X, y = data.linear(30, 40) if small else data.linear(200, 500)
    return _least_l1(X.T @ X / y.size, X.T @ (y - y.mean()) / y.size, 0.3)


def debias(small: bool) -> Twins:
    """One column of the inverse of a density-weighted Hessian, for a debiased lasso."""
    n, p = (40, 30) if small else (200, 500)
    (X, _), density = data.linear(n, p), np.random.default_rng(11).uniform(0.2, 0.5, n)
    return _least_l1((X.T * density) @ X / n, np.eye(p)[0], 0.1)


def exclusive(small: bool) -> Twins:
    """The exclusive lasso (Campbell and Allen 2017): the squared l1 norm of each of 40 groups of 15."""
    rng = np.random.default_rng(10)
    n, G, k = (25, 4, 3) if small else (200, 40, 15)
    X = rng.normal(size=(n, G * k))
    for j in range(1, G * k):
        X[:, j] = 0.5 * X[:, j - 1] + np.sqrt(0.75) * X[:, j]
    y = X[:, ::k].sum(axis=1) + rng.standard_t(3, n)

    def build_qsocp() -> qs.Problem:
        a, B = qs.Variable(name="a"), qs.Variable((G, k), name="B")
        return qs.Problem(qs.check_loss(y - a - X @ B.ravel(), 0.5) + qs.ridge(qs.l1(B, axis=1).parts))

    def build_cvxpy() -> cp.Problem:
        a, B = cp.Variable(name="a"), cp.Variable((G, k), name="B")
        penalty = cp.sum(cp.square(cp.sum(cp.abs(B), axis=1)))
        return minimize(tilted_l1(y - a - X @ B.flatten("C"), 0.5) + penalty)

    return Twins(build_qsocp, build_cvxpy)
