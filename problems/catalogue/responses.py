"""Many responses, with a matrix of coefficients."""

import cvxpy as cp
import numpy as np

import qsocp as qs
from problems.catalogue import data
from problems.catalogue.twins import Twins, minimize, pinball, tilted_l1


def row_groups(small: bool) -> Twins:
    """A predictor enters for all the responses or for none."""
    n, p, q, lam = (30, 12, 3, 4) if small else (300, 200, 5, 22)
    X, Y = data.responses(n, p, q)

    def build_qsocp() -> qs.Problem:
        a, B = qs.Variable(q, name="a"), qs.Variable((p, q), name="B")
        return qs.Problem(qs.check_loss(Y - a - X @ B, 0.5) + lam * qs.group_l2(B, axis=1))

    def build_cvxpy() -> cp.Problem:
        a, B = cp.Variable((1, q), name="a"), cp.Variable((p, q), name="B")
        return minimize(pinball(Y - a - X @ B, 0.5) + lam * cp.sum(cp.norm(B, 2, axis=1)))

    return Twins(build_qsocp, build_cvxpy)


def low_rank(small: bool, n: int, p: int, q: int) -> Twins:
    """Coefficients of low rank, by the nuclear norm."""
    n, p, q, lam = (n // 5, 8, 3, 5) if small else (n, p, q, 40)
    X, Y = data.responses(n, p, q)

    def build_qsocp() -> qs.Problem:
        a, B = qs.Variable(q, name="a"), qs.Variable((p, q), name="B")
        return qs.Problem(qs.check_loss(Y - a - X @ B, 0.5) + lam * qs.nuclear(B))

    def build_cvxpy() -> cp.Problem:
        a, B = cp.Variable((1, q), name="a"), cp.Variable((p, q), name="B")
        return minimize(pinball(Y - a - X @ B, 0.5) + lam * cp.normNuc(B))

    return Twins(build_qsocp, build_cvxpy)


def spatial(small: bool) -> Twins:
    """The geometric quantile of three responses, in the direction u."""
    X, Y = data.responses(40 if small else 2000, 10, 3)
    X, u = np.c_[np.ones(len(X)), X], np.array([0.5, 0.3, -0.2])

    def build_qsocp() -> qs.Problem:
        R = Y - X @ qs.Variable((11, 3), name="B")
        return qs.Problem(qs.group_l2(R, axis=1) + (R @ u).sum())

    def build_cvxpy() -> cp.Problem:
        R = Y - X @ cp.Variable((11, 3), name="B")
        return minimize(cp.sum(cp.norm(R, 2, axis=1) + R @ u))

    return Twins(build_qsocp, build_cvxpy)


def completion(small: bool) -> Twins:
    """Quantile completion of a 30 by 25 matrix of low rank, with 60% seen, and row and column effects."""
    rng = np.random.default_rng(15)
    m, n, lam = (8, 6, 0.8) if small else (30, 25, 2)
    Y = rng.normal(size=(m, 2)) @ rng.normal(size=(2, n)) + 0.3 * rng.standard_t(2, (m, n))
    i, j = np.nonzero(rng.random((m, n)) < 0.6)

    def build_qsocp() -> qs.Problem:
        L, a, b = qs.Variable((m, n), name="L"), qs.Variable(m, name="a"), qs.Variable(n, name="b")
        return qs.Problem(qs.check_loss(Y[i, j] - L[i, j] - a[i] - b[j], 0.75) + lam * qs.nuclear(L))

    def build_cvxpy() -> cp.Problem:
        L, a, b = cp.Variable((m, n), name="L"), cp.Variable(m, name="a"), cp.Variable(n, name="b")
        return minimize(tilted_l1(Y[i, j] - L[i, j] - a[i] - b[j], 0.75) + lam * cp.normNuc(L))

    return Twins(build_qsocp, build_cvxpy)
