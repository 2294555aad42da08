"""Panels with crossed effects."""

import cvxpy as cp
import numpy as np
import pandas as pd

import qsocp as qs
from problems.catalogue import data
from problems.catalogue.twins import Twins, minimize, tilted_l1


def two_way(small: bool) -> Twins:
    """Koenker's (2004) shrunken effects, crossed: 1,200 students by their lecturers in InstEval."""
    table = data.table("lme4", "InstEval").query(f"s <= {8 if small else 1200}")
    student = pd.factorize(table.s)[0]
    lecturer = pd.factorize(table.d)[0]
    X = data.dummies(table[["studage", "lectage", "service"]])
    y = table.y.to_numpy(float) + np.random.default_rng(0).uniform(-0.5, 0.5, len(table))

    def build_qsocp() -> qs.Problem:
        c, b = qs.Variable(name="c"), qs.Variable(X.shape[1], name="b")
        s, d = qs.Variable(student.max() + 1, name="s"), qs.Variable(lecturer.max() + 1, name="d")
        loss = qs.check_loss(y - c - X @ b - s[student] - d[lecturer], 0.25)
        return qs.Problem(loss + qs.l1(s) + qs.l1(d))

    def build_cvxpy() -> cp.Problem:
        c, b = cp.Variable(name="c"), cp.Variable(X.shape[1], name="b")
        s, d = cp.Variable(student.max() + 1, name="s"), cp.Variable(lecturer.max() + 1, name="d")
        loss = tilted_l1(y - c - X @ b - s[student] - d[lecturer], 0.25)
        return minimize(loss + cp.norm1(s) + cp.norm1(d))

    return Twins(build_qsocp, build_cvxpy)


def gravity(small: bool) -> Twins:
    """Trade of 40 countries in 12 years: free exporter-year and importer-year effects, shrunken pairs'."""
    rng = np.random.default_rng(1)
    N, T = (6, 3) if small else (40, 12)
    i, j, t = np.nonzero(np.broadcast_to(~np.eye(N, dtype=bool)[:, :, None], (N, N, T)))
    X = np.c_[t >= rng.integers(0, 3 * T, (N, N))[i, j], rng.normal(size=(i.size, 2))]
    effects = rng.normal(size=(N, T))[i, t] + rng.normal(size=(N, T))[j, t] + rng.laplace(size=(N, N))[i, j]
    y = 10 + X @ [0.4, -0.2, 0.1] + effects + 0.5 * rng.standard_t(3, i.size)

    def build_qsocp() -> qs.Problem:
        b, P = qs.Variable(3, name="b"), qs.Variable((N, N), name="P")
        E, M = qs.Variable((N, T), name="E"), qs.Variable((N, T), name="M")
        return qs.Problem(qs.check_loss(y - X @ b - E[i, t] - M[j, t] - P[i, j], 0.5) + 0.5 * qs.l1(P))

    def build_cvxpy() -> cp.Problem:
        b, P = cp.Variable(3, name="b"), cp.Variable((N, N), name="P")
        E, M = cp.Variable((N, T), name="E"), cp.Variable((N, T), name="M")
        return minimize(tilted_l1(y - X @ b - E[i, t] - M[j, t] - P[i, j], 0.5) + 0.5 * cp.sum(cp.abs(P)))

    return Twins(build_qsocp, build_cvxpy)
