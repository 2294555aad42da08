"""Decisions under risk."""

import cvxpy as cp
import numpy as np

import qsocp as qs
from problems.catalogue import data
from problems.catalogue.twins import Twins, minimize, tilted_l1


def fairness(small: bool) -> Twins:
    """A wage quantile in CPS1988: the worst mean loss of eight groups, nearly uncorrelated with ethnicity."""
    table = data.table("AER", "CPS1988").iloc[:: 150 if small else 1]
    columns = table[["education", "experience", "smsa", "region", "parttime"]]
    X = data.dummies(columns.assign(square=table.experience**2))
    y = np.log(table.wage.to_numpy())
    groups = table.groupby(["ethnicity", "region"]).indices.values()
    covariance = data.standardized(table.ethnicity == "afam") @ X / y.size

    def build_qsocp() -> qs.Problem:
        a, b = qs.Variable(name="a"), qs.Variable(X.shape[1], name="b")
        worst = qs.maximum(*(qs.check_loss(y[g] - a - X[g] @ b, 0.25) / g.size for g in groups))
        return qs.Problem(worst, [qs.l1(covariance @ b) <= 0.005])

    def build_cvxpy() -> cp.Problem:
        a, b = cp.Variable(name="a"), cp.Variable(X.shape[1], name="b")
        worst = cp.maximum(*(tilted_l1(y[g] - a - X[g] @ b, 0.25) / g.size for g in groups))
        return minimize(worst, [cp.abs(covariance @ b) <= 0.005])

    return Twins(build_qsocp, build_cvxpy)


def portfolio(small: bool) -> Twins:
    """A CVaR portfolio of 150 assets in 2,000 scenarios, with a return target, caps and limited turnover."""
    rng = np.random.default_rng(12)
    n, p = (60, 25) if small else (2000, 150)
    common = 0.005 * rng.standard_t(4, (n, 5)) @ rng.normal(0.5, 0.5, (5, p))
    R = rng.normal(4e-4, 2e-4, p) + common + 0.01 * rng.standard_t(4, (n, p))
    mean = R.mean(axis=0)

    def build_qsocp() -> qs.Problem:
        w = qs.Variable(p, name="w")
        rules = [w >= 0, w <= 0.05, w.sum() == 1, mean @ w >= mean.mean(), qs.l1(w - 1 / p) <= 0.5]
        return qs.Problem(qs.cvar(-R @ w, 0.95), rules)

    def build_cvxpy() -> cp.Problem:
        w = cp.Variable(p, name="w")
        rules = [w >= 0, w <= 0.05, cp.sum(w) == 1, mean @ w >= mean.mean(), cp.norm1(w - 1 / p) <= 0.5]
        return minimize(cp.cvar(-R @ w, 0.95), rules)

    return Twins(build_qsocp, build_cvxpy)
