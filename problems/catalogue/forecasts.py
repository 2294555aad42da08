"""Forecasts: their average, their reconciliation, and refits on rolling windows."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import qsocp as qs
from problems.catalogue import data
from problems.catalogue.twins import Twins, minimize, tilted_l1


def averaging(small: bool) -> Twins:
    """Quantile regression averaging (Nowotarski and Weron 2015): 24 hours, 99 quantiles, simplex weights."""
    rng = np.random.default_rng(4)
    H, D, M, K = (3, 12, 5, 4) if small else (24, 28, 5, 99)
    taus = np.arange(1, K + 1) / (K + 1)
    level = 50 + 10 * rng.normal(size=(H, D))
    y = level + 4 * rng.standard_t(3, (H, D))
    F = level[:, :, None] + rng.normal(size=(H, D, M)) * np.arange(2, 7)

    def build_qsocp() -> qs.Problem:
        a, W = qs.Variable((H, K), name="a"), qs.Variable((H, M, K), name="W")
        loss = qs.check_loss(y[:, :, None] - a[:, None] - F @ W, taus)
        return qs.Problem(loss, [W >= 0, W.sum(axis=1) == 1])

    def build_cvxpy() -> cp.Problem:
        a, W = cp.Variable((H, K), name="a"), cp.Variable((H * M, K), name="W")
        fit = sp.kron(sp.eye(H), np.ones((D, 1))) @ a + sp.block_diag(F) @ W
        simplex = [W >= 0, sp.kron(sp.eye(H), np.ones((1, M))) @ W == 1]
        return minimize(tilted_l1(y.reshape(-1, 1) - fit, taus[None]), simplex)

    return Twins(build_qsocp, build_cvxpy)


def reconciliation(small: bool) -> Twins:
    """Unbiased reconciliation of 25 series in a hierarchy, by the check loss, shrunk towards bottom-up."""
    rng = np.random.default_rng(6)
    T, regions, size = (20, 2, 2) if small else (120, 4, 5)
    m = regions * size
    identity = np.eye(m)
    S = np.vstack([np.ones(m), np.kron(np.eye(regions), np.ones(size)), identity])
    signal = (20 + 3 * rng.normal(size=(T, m))) @ S.T
    Y = signal + rng.standard_t(4, (T, m)) @ S.T
    base = signal + rng.normal(size=signal.shape)
    bottom_up = np.eye(len(S))[-m:]

    def build_qsocp() -> qs.Problem:
        G, d = qs.Variable(bottom_up.shape, name="G"), qs.Variable(m, name="d")
        cost = qs.check_loss(Y - (base @ G.T + d) @ S.T, 0.9) + 2 * qs.l1(G - bottom_up)
        return qs.Problem(cost, [identity == G @ S])

    def build_cvxpy() -> cp.Problem:
        G, d = cp.Variable(bottom_up.shape, name="G"), cp.Variable((1, m), name="d")
        cost = tilted_l1(Y - (base @ G.T + d) @ S.T, 0.9) + 2 * cp.sum(cp.abs(G - bottom_up))
        return minimize(cost, [identity == G @ S])

    return Twins(build_qsocp, build_cvxpy)


class Rolling:
    """A lasso for tomorrow's demand, refitted on 100 rolling windows of 182 days."""

    def __init__(self, small: bool):
        demand = data.table("fpp2", "elecdemand").Demand.to_numpy().reshape(365, 48)
        X = data.standardized(demand[:-1, ::2])
        y = demand[1:, 36]
        self.windows = [(X[start:][:182], y[start:][:182]) for start in range(3 if small else 100)]

    def in_qsocp(self) -> Iterator[qs.Problem]:
        """One problem, whose Parameters move on."""
        a, b = qs.Variable(name="a"), qs.Variable(24, name="b")
        X, y = map(qs.Parameter, self.windows[0])
        problem = qs.Problem(qs.check_loss(y - a - X @ b, 0.9) + 0.5 * qs.l1(b))
        for X.value, y.value in self.windows:
            yield problem

    def in_cvxpy(self) -> Iterator[cp.Problem]:
        """One problem, compiled once, whose Parameters move on."""
        a, b = cp.Variable(name="a"), cp.Variable(24, name="b")
        X, y = cp.Parameter((182, 24)), cp.Parameter(182)
        problem = minimize(tilted_l1(y - a - X @ b, 0.9) + 0.5 * cp.norm1(b))
        for X.value, y.value in self.windows:
            yield problem
