"""Series that are separated into parts."""

import cvxpy as cp
import numpy as np

import qsocp as qs
from problems.catalogue import data
from problems.catalogue.twins import Twins, minimize, tilted_l1


def seasonal(small: bool) -> Twins:
    """A robust trend and a slowly changing daily season (after RobustSTL), on 12 weeks of demand."""
    y = data.table("forecast", "taylor").x.to_numpy(float)[: 144 if small else None]

    def build_qsocp() -> qs.Problem:
        g, s = qs.Variable(y.size, name="g"), qs.Variable(y.size, name="s")
        penalty = 20 * qs.l1(qs.diff(g, 2)) + qs.l1(s[48:] - s[:-48])
        return qs.Problem(qs.check_loss(y - g - s, 0.5) + penalty, [s.sum() == 0])

    def build_cvxpy() -> cp.Problem:
        g, s = cp.Variable(y.size, name="g"), cp.Variable(y.size, name="s")
        penalty = 20 * cp.norm1(cp.diff(g, 2)) + cp.norm1(s[48:] - s[:-48])
        return minimize(tilted_l1(y - g - s, 0.5) + penalty, [cp.sum(s) == 0])

    return Twins(build_qsocp, build_cvxpy)


def soiling(small: bool) -> Twins:
    """solar-data-tools' separation of ten years of output into soiling, a yearly cycle and degradation."""
    rng = np.random.default_rng(7)
    year = 12 if small else 365
    t = np.arange(10 * year)
    dirt = -0.001 * (t - np.maximum.accumulate(t * (rng.random(t.size) < 0.02)))
    y = 1 + dirt + 0.05 * np.sin(2 * np.pi * t / year) - 1e-5 * t - 0.02 * rng.exponential(size=t.size)
    seen = rng.random(t.size) < 0.9

    def build_qsocp() -> qs.Problem:
        d, s, rate = qs.Variable(t.size, name="d"), qs.Variable(t.size, name="s"), qs.Variable(name="rate")
        loss = qs.check_loss((y - d - s - rate * t)[seen], 0.85)
        penalty = 100 * qs.l2(qs.diff(s, 2)) + 2 * qs.l1(qs.diff(d, 2)) - 0.01 * d.sum()
        return qs.Problem(loss + penalty, [s[year:] == s[:-year], d <= 0])

    def build_cvxpy() -> cp.Problem:
        d, s, rate = cp.Variable(t.size, name="d"), cp.Variable(t.size, name="s"), cp.Variable(name="rate")
        loss = tilted_l1((y - d - s - rate * t)[seen], 0.85)
        penalty = 100 * cp.norm(cp.diff(s, 2)) + 2 * cp.norm1(cp.diff(d, 2)) - 0.01 * cp.sum(d)
        return minimize(loss + penalty, [s[year:] == s[:-year], d <= 0])

    return Twins(build_qsocp, build_cvxpy)
