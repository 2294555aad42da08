"""Several quantiles, fitted together."""

import cvxpy as cp
import numpy as np

import qsocp as qs
from problems.catalogue import data
from problems.catalogue.twins import Twins, minimize, pinball


def _inputs(small: bool, K: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    X, y = data.heteroscedastic(40, 3) if small else data.heteroscedastic(1000, 20)
    return X, y, np.arange(1, K + 1) / (K + 1)


def panel(small: bool) -> Twins:
    """Penalized fixed effects for subjects of ten visits, shared by three quantiles."""
    rng, m = np.random.default_rng(4), 8 if small else 2000
    who = np.repeat(np.arange(m), 10)
    X = np.c_[np.ones(who.size), rng.normal(size=(who.size, 5))]
    y = X.sum(axis=1) + rng.normal(size=m)[who] + (1 + 0.2 * np.abs(X[:, 1])) * rng.standard_t(3, who.size)
    taus, w = [0.25, 0.5, 0.75], [0.25, 0.5, 0.25]

    def build_qsocp() -> qs.Problem:
        a, B = qs.Variable(m, name="a"), qs.Variable((6, 3), name="B")
        loss = qs.check_loss((y - a[who])[:, None] - X @ B, taus, weights=w)
        return qs.Problem(loss + 0.5 * qs.l1(a))

    def build_cvxpy() -> cp.Problem:
        a, B = cp.Variable(m, name="a"), cp.Variable((6, 3), name="B")
        loss = sum(w[k] * pinball(y - a[who] - X @ B[:, k], taus[k]) for k in range(3))
        return minimize(loss + 0.5 * cp.norm1(a))

    return Twins(build_qsocp, build_cvxpy)


def bondell(small: bool, K: int) -> Twins:
    """Quantiles that cross nowhere on the unit cube."""
    X, y, taus = _inputs(small, K)

    def build_qsocp() -> qs.Problem:
        a, B = qs.Variable(K, name="a"), qs.Variable((X.shape[1], K), name="B")
        loss = qs.check_loss(y[:, None] - a - X @ B, taus)
        return qs.Problem(loss, [qs.pos(-qs.diff(B, axis=1), axis=0).parts <= qs.diff(a)])

    def build_cvxpy() -> cp.Problem:
        a, B = cp.Variable(K, name="a"), cp.Variable((X.shape[1], K), name="B")
        loss = sum(pinball(y - a[k] - X @ B[:, k], tau) for k, tau in enumerate(taus))
        return minimize(loss, [cp.sum(cp.neg(cp.diff(B, axis=1)), axis=0) <= cp.diff(a)])

    return Twins(build_qsocp, build_cvxpy)


def noncrossing_recipe(small: bool) -> Twins:
    """The recipe for nine quantiles that are in order at the rows of X."""
    X, y, taus = _inputs(small, 9)

    def build_qsocp() -> qs.Problem:
        return qs.recipes.joint_regression(X, y, quantile=taus, non_crossing=True)

    def build_cvxpy() -> cp.Problem:
        a, B = cp.Variable(9, name="alpha"), cp.Variable((9, X.shape[1]), name="theta")
        fits = [a[k] + X @ B[k] for k in range(9)]
        loss = sum(pinball(y - fits[k], tau) for k, tau in enumerate(taus))
        return minimize(loss, [fits[k] <= fits[k + 1] for k in range(8)])

    return Twins(build_qsocp, build_cvxpy)


def interquantile(small: bool) -> Twins:
    """A lasso, and fusion of the slopes of neighbouring quantiles."""
    X, y, taus = _inputs(small, 9)
    lam, fusion = (0.3, 0.5) if small else (3, 5)

    def build_qsocp() -> qs.Problem:
        a, B = qs.Variable(9, name="a"), qs.Variable((X.shape[1], 9), name="B")
        loss = qs.check_loss(y[:, None] - a - X @ B, taus)
        return qs.Problem(loss + lam * qs.l1(B) + fusion * qs.l1(qs.diff(B, axis=1)))

    def build_cvxpy() -> cp.Problem:
        a, B = cp.Variable(9, name="a"), cp.Variable((X.shape[1], 9), name="B")
        loss = sum(pinball(y - a[k] - X @ B[:, k], tau) for k, tau in enumerate(taus))
        return minimize(loss + lam * cp.sum(cp.abs(B)) + fusion * cp.sum(cp.abs(cp.diff(B, axis=1))))

    return Twins(build_qsocp, build_cvxpy)


def superquantile(small: bool) -> Twins:
    """Superquantile regression, by ten levels above 0.75."""
    n, p = (60, 10) if small else (1000, 20)
    (X, y), taus = data.linear(n, p), 0.75 + 0.025 * (np.arange(10) + 0.5)

    def build_qsocp() -> qs.Problem:
        r = y - X @ qs.Variable(p, name="b")
        return qs.Problem(sum(qs.cvar(r, tau) for tau in taus) / 10 - r.mean())

    def build_cvxpy() -> cp.Problem:
        b = cp.Variable(p, name="b")
        return minimize(sum(cp.cvar(y - X @ b, tau) for tau in taus) / 10 - cp.mean(y - X @ b))

    return Twins(build_qsocp, build_cvxpy)
