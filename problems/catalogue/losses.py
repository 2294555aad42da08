"""Linear models with other losses than the check loss."""

from typing import Any

import cvxpy as cp
import numpy as np

import qsocp as qs
from problems.catalogue import data
from problems.catalogue.twins import Twins, minimize


def expectile(small: bool) -> Twins:
    """The expectile loss, with a group lasso on groups of ten."""
    n, p, lam = (30, 40, 30) if small else (200, 500, 60)
    X, y = data.linear(n, p)

    def build_qsocp() -> qs.Problem:
        a, b = qs.Variable(name="a"), qs.Variable(p, name="b")
        loss = qs.expectile_loss(y - a - X @ b, 0.8)
        return qs.Problem(loss + lam * qs.group_l2(b.reshape(-1, 10), axis=1))

    def build_cvxpy() -> cp.Problem:
        a, b = cp.Variable(name="a"), cp.Variable(p, name="b")
        r = y - a - X @ b
        loss = 0.8 * cp.sum_squares(cp.pos(r)) + 0.2 * cp.sum_squares(cp.neg(r))
        return minimize(loss + lam * cp.sum(cp.norm(b.reshape((-1, 10), "C"), 2, axis=1)))

    return Twins(build_qsocp, build_cvxpy)


def smoothed(small: bool) -> Twins:
    """The check loss smoothed by a uniform kernel, with a group lasso on groups of ten."""
    n, p, lam = (30, 40, 4) if small else (200, 500, 15)
    X, y = data.linear(n, p)

    def build_qsocp() -> qs.Problem:
        a, b = qs.Variable(name="a"), qs.Variable(p, name="b")
        loss = qs.smoothed_check_loss(y - a - X @ b, 0.8, 0.5)
        return qs.Problem(loss + lam * qs.group_l2(b.reshape(-1, 10), axis=1))

    def build_cvxpy() -> cp.Problem:
        a, b = cp.Variable(name="a"), cp.Variable(p, name="b")
        r = y - a - X @ b
        loss = cp.sum(cp.huber(r, 0.5) / 2 + 0.3 * r) + n / 8  # type: ignore[arg-type]
        return minimize(loss + lam * cp.sum(cp.norm(b.reshape((-1, 10), "C"), 2, axis=1)))

    return Twins(build_qsocp, build_cvxpy)


def cvar(small: bool) -> Twins:
    """The mean of the largest tenth of the absolute residuals, with a lasso."""
    n, p = (100, 10) if small else (2000, 50)
    X, y = data.linear(n, p)

    def build_qsocp() -> qs.Problem:
        a, b = qs.Variable(name="a"), qs.Variable(p, name="b")
        largest_tenth = np.where(np.arange(n) < n / 10, 10 / n, 0)
        return qs.Problem(qs.sorted_l1(y - a - X @ b, largest_tenth) + 0.05 * qs.l1(b))

    def build_cvxpy() -> cp.Problem:
        a, b = cp.Variable(name="a"), cp.Variable(p, name="b")
        return minimize(cp.cvar(cp.abs(y - a - X @ b), 0.9) + 0.05 * cp.norm1(b))

    return Twins(build_qsocp, build_cvxpy)


def root_lasso(small: bool) -> Twins:
    """The square-root lasso."""
    n, p, lam = (30, 40, 1.2) if small else (200, 1000, 2.5)
    X, y = data.linear(n, p)

    def build_qsocp() -> qs.Problem:
        a, b = qs.Variable(name="a"), qs.Variable(p, name="b")
        return qs.Problem(qs.l2(y - a - X @ b) + lam * qs.l1(b))

    def build_cvxpy() -> cp.Problem:
        a, b = cp.Variable(name="a"), cp.Variable(p, name="b")
        return minimize(cp.norm(y - a - X @ b) + lam * cp.norm1(b))

    return Twins(build_qsocp, build_cvxpy)


def m_quantile(small: bool) -> Twins:
    """Breckling and Chambers' M-quantile (an asymmetric Huber loss) with an elastic net, on Ames sales."""
    ames = data.table("modeldata", "ames")
    rows = slice(None, None, 50 if small else 1)
    X = data.standardized(ames.select_dtypes("number").drop(columns=["rownames", "Sale_Price"]))[rows]
    y = np.log(ames.Sale_Price.to_numpy(float))[rows]
    tau = 0.8
    c: Any = 0.15  # cvxpy declares it an int

    def build_qsocp() -> qs.Problem:
        a, b = qs.Variable(name="a"), qs.Variable(X.shape[1], name="b")
        return qs.Problem(qs.huber_loss(y - a - X @ b, tau, c) + 2 * qs.l1(b) + qs.ridge(b))

    def build_cvxpy() -> cp.Problem:
        a, b = cp.Variable(name="a"), cp.Variable(X.shape[1], name="b")
        r = y - a - X @ b
        loss = cp.sum(tau * cp.huber(cp.pos(r), c) + (1 - tau) * cp.huber(cp.neg(r), c))
        return minimize(loss + 2 * cp.norm1(b) + cp.sum_squares(b))

    return Twins(build_qsocp, build_cvxpy)
