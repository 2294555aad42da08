"""Variations on the paper's model: 200 rows, and twelve curves of 256 wavelet coefficients."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import networkx as nx
import numpy as np

import qsocp as qs
from problems.catalogue import data
from problems.catalogue.twins import Twins, minimize, pinball

_Rule = Callable[[Any, qs.WaveletBasis], list[Any]]  # from either side's coefficients to its constraints


def _inputs(small: bool) -> tuple[np.ndarray, np.ndarray, qs.WaveletBasis]:
    return data.curves(30, 16) if small else data.curves(200, 256)


def _constrained(small: bool, ours: _Rule, theirs: _Rule) -> Twins:
    """The sparse group lasso. Theta has a row for each curve."""
    V, y, basis = _inputs(small)

    def build_qsocp() -> qs.Problem:
        a, theta = qs.Variable(name="a"), qs.Variable((12, basis.n_points), name="theta")
        penalty = 0.1 * qs.l1(theta) + 0.2 * qs.group_l2(theta, axis=1)
        return qs.Problem(qs.check_loss(y - a - V @ theta.ravel(), 0.5) + penalty, ours(theta, basis))

    def build_cvxpy() -> cp.Problem:
        a, theta = cp.Variable(name="a"), cp.Variable((12, basis.n_points), name="theta")
        penalty = 0.1 * cp.sum(cp.abs(theta)) + 0.2 * cp.sum(cp.norm(theta, 2, axis=1))
        return minimize(pinball(y - a - V @ theta.flatten("C"), 0.5) + penalty, theirs(theta, basis))

    return Twins(build_qsocp, build_cvxpy)


def paper_plain(small: bool) -> Twins:
    """The paper's sparse group lasso."""
    return _constrained(small, lambda theta, basis: [], lambda theta, basis: [])


def monotone(small: bool) -> Twins:
    """The paper's model, where the first curve's slope increases."""
    return _constrained(
        small,
        lambda theta, basis: qs.shape_constraints(theta[0], basis, "increasing"),
        lambda theta, basis: [cp.diff(basis.synthesis @ theta[0]) >= 0],
    )


def zero_interval(small: bool) -> Twins:
    """The paper's model, where the first curve's slope is zero on [0.5, 1]."""
    return _constrained(
        small,
        lambda theta, basis: qs.shape_constraints(theta[0], basis, ("zero", 0.5, 1.0)),
        lambda theta, basis: [basis.synthesis[basis.n_points // 2 :] @ theta[0] == 0],
    )


def ball(small: bool) -> Twins:
    """The paper's model, in one ball around all the coefficients."""
    radius = 1.0 if small else 10.0  # small enough to bind
    return _constrained(
        small,
        lambda theta, basis: [qs.l2(theta) <= radius],
        lambda theta, basis: [cp.norm(theta, "fro") <= radius],
    )


def least_squares(small: bool) -> Twins:
    """The paper's penalty, with squared errors."""
    V, y, basis = _inputs(small)

    def build_qsocp() -> qs.Problem:
        a, theta = qs.Variable(name="a"), qs.Variable((12, basis.n_points), name="theta")
        penalty = 0.1 * qs.l1(theta) + 0.2 * qs.group_l2(theta, axis=1)
        return qs.Problem(qs.ridge(y - a - V @ theta.ravel()) + penalty)

    def build_cvxpy() -> cp.Problem:
        a, theta = cp.Variable(name="a"), cp.Variable((12, basis.n_points), name="theta")
        penalty = 0.1 * cp.sum(cp.abs(theta)) + 0.2 * cp.sum(cp.norm(theta, 2, axis=1))
        return minimize(cp.sum_squares(y - a - V @ theta.flatten("C")) + penalty)

    return Twins(build_qsocp, build_cvxpy)


def wavelet_tree(small: bool) -> Twins:
    """A wavelet enters only with its ancestors."""
    V, y, basis = _inputs(small)
    tree = qs.structure.wavelet_tree(basis, n_curves=12)

    def build_qsocp() -> qs.Problem:
        a, theta = qs.Variable(name="a"), qs.Variable(V.shape[1], name="theta")
        penalty = 0.05 * qs.structure.tree_groups(theta, tree)
        return qs.Problem(qs.check_loss(y - a - V @ theta, 0.5) + penalty)

    def build_cvxpy() -> cp.Problem:
        a, theta = cp.Variable(name="a"), cp.Variable(V.shape[1], name="theta")
        families = [[node, *nx.descendants(tree, node)] for node in tree]
        by_size = [np.array([f for f in families if len(f) == size]) for size in set(map(len, families))]
        norms = sum(cp.sum(cp.norm(theta[f.ravel()].reshape(f.shape, "C"), 2, axis=1)) for f in by_size)
        return minimize(pinball(y - a - V @ theta, 0.5) + 0.05 * norms)

    return Twins(build_qsocp, build_cvxpy)
