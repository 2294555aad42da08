"""The words in which a generated model is written: once in qsocp, and once in plain vectorized cvxpy.

Sums, products with matrices, indexing and comparisons are written alike in both, and need no word.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import qsocp as qs
from problems.catalogue.twins import minimize, tilted_l1

Term = Any  # an expression, an atom or a constraint of either library
Levels = float | np.ndarray


class Qsocp:
    diff = staticmethod(qs.diff)
    l1 = staticmethod(qs.l1)
    l2 = staticmethod(qs.l2)
    ridge = staticmethod(qs.ridge)
    quad_form = staticmethod(qs.quad_form)
    check_loss = staticmethod(qs.check_loss)
    expectile_loss = staticmethod(qs.expectile_loss)
    smoothed_check_loss = staticmethod(qs.smoothed_check_loss)
    huber_loss = staticmethod(qs.huber_loss)
    nuclear = staticmethod(qs.nuclear)
    largest = staticmethod(qs.maximum)
    parameter = staticmethod(qs.Parameter)
    problem = staticmethod(qs.Problem)

    def variable(self, name: str, truth: Levels, nonneg: bool = False) -> Term:
        return qs.Variable(np.shape(truth), name=name, nonneg=nonneg)

    def row_l1s(self, B: Term) -> Term:
        return qs.l1(B, axis=1).parts

    def tail_of_check_losses(self, r: Term, tau: Levels, level: float) -> Term:
        return qs.cvar(qs.check_loss(r, tau).parts, level)

    def stacked_product(self, F: np.ndarray, W: Term) -> Term:
        return (F @ W.reshape(len(F), F.shape[2], -1)).reshape(-1, W.shape[1])

    def times(self, weights: np.ndarray, z: Term) -> Term:
        return weights * z

    def sum(self, z: Term, axis: int | None = None) -> Term:
        return z.sum(axis=axis)

    def reshape(self, z: Term, shape: tuple[int, ...]) -> Term:
        return z.reshape(shape)

    def row_l2(self, B: Term) -> Term:
        return qs.group_l2(B, axis=1)

    def row_linf(self, B: Term) -> Term:
        return qs.linf(B, axis=1)

    def row_cones(self, B: Term, radii: Term) -> Term:
        return qs.soc(B, radii, axis=1)


class Cvxpy:
    diff = staticmethod(cp.diff)
    ridge = staticmethod(cp.sum_squares)
    check_loss = staticmethod(tilted_l1)
    times = staticmethod(cp.multiply)
    sum = staticmethod(cp.sum)
    nuclear = staticmethod(cp.normNuc)
    parameter = staticmethod(np.asarray)  # for one solve, cvxpy's own would only cost it time
    problem = staticmethod(minimize)

    def variable(self, name: str, truth: Levels, nonneg: bool = False) -> Term:
        return cp.Variable(np.shape(truth), name=name, nonneg=nonneg)

    def largest(self, values: Term) -> Term:
        return cp.max(cp.hstack(values) if isinstance(values, list) else values)

    def row_l1s(self, B: Term) -> Term:
        return cp.sum(cp.abs(B), axis=1)

    def tail_of_check_losses(self, r: Term, tau: Levels, level: float) -> Term:
        return cp.cvar(cp.vec(0.5 * cp.abs(r) + cp.multiply(tau - 0.5, r), order="C"), level)

    def stacked_product(self, F: np.ndarray, W: Term) -> Term:
        return sp.block_diag(F, format="csr") @ W

    def huber_loss(self, r: Term, tau: Levels, c: Term) -> Term:
        return cp.sum(cp.multiply(tau, cp.huber(cp.pos(r), c)) + cp.multiply(1 - tau, cp.huber(cp.neg(r), c)))

    def reshape(self, z: Term, shape: tuple[int, ...]) -> Term:
        return cp.reshape(z, shape, order="C")

    def l1(self, z: Term) -> Term:
        return cp.sum(cp.abs(z))

    def l2(self, z: Term) -> Term:
        return cp.norm(z, "fro" if z.ndim == 2 else 2)

    def quad_form(self, z: Term, Q: np.ndarray) -> Term:
        return cp.quad_form(z, cp.psd_wrap(Q))

    def expectile_loss(self, r: Term, tau: Levels) -> Term:
        return cp.sum(cp.multiply(tau, cp.square(cp.pos(r))) + cp.multiply(1 - tau, cp.square(cp.neg(r))))

    def smoothed_check_loss(self, r: Term, tau: Levels, h: Term) -> Term:
        return cp.sum(cp.huber(r, h) / (4 * h) + cp.multiply(tau - 0.5, r)) + r.size * h / 4

    def row_l2(self, B: Term) -> Term:
        return cp.sum(cp.norm(B, 2, axis=1))

    def row_linf(self, B: Term) -> Term:
        return cp.sum(cp.max(cp.abs(B), axis=1))

    def row_cones(self, B: Term, radii: Term) -> Term:
        return cp.norm(B, 2, axis=1) <= radii


class AtTruth(Cvxpy):
    """Each variable holds the value that the data are made from, so every term has a `value`."""

    def variable(self, name: str, truth: Levels, nonneg: bool = False) -> Term:
        return cp.Variable(np.shape(truth), name=name, value=truth, nonneg=nonneg)


Language = Any  # one of the three
