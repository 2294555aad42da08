"""Total variation on a grid."""

from typing import Any

import cvxpy as cp
import numpy as np

import qsocp as qs
from problems.catalogue import data
from problems.catalogue.twins import Twins, minimize, pinball


def _anisotropic_tv(B: Any) -> Any:
    """cvxpy's own `tv` is the isotropic one."""
    return cp.sum(cp.abs(cp.diff(B, axis=0))) + cp.sum(cp.abs(cp.diff(B, axis=1)))


def denoise(small: bool) -> Twins:
    """Median denoising of a picture."""
    truth = data.picture(12 if small else 64)
    Y, lam = truth + 0.3 * np.random.default_rng(9).standard_t(2, truth.shape), 0.3 if small else 0.5

    def build_qsocp() -> qs.Problem:
        B = qs.Variable(Y.shape, name="B")
        return qs.Problem(qs.check_loss(Y - B, 0.5) + lam * qs.structure.total_variation(B))

    def build_cvxpy() -> cp.Problem:
        B = cp.Variable(Y.shape, name="B")
        return minimize(pinball(Y - B, 0.5) + lam * _anisotropic_tv(B))

    return Twins(build_qsocp, build_cvxpy)


def scalar_on_image(small: bool) -> Twins:
    """A response to each picture, with a fused lasso on the grid."""
    rng, (n, side) = np.random.default_rng(10), (30, 8) if small else (200, 64)
    X = rng.normal(size=(n, side * side))
    y = X @ data.picture(side).ravel() + rng.standard_t(3, n)

    def build_qsocp() -> qs.Problem:
        a, B = qs.Variable(name="a"), qs.Variable((side, side), name="B")
        penalty = 2 * qs.structure.total_variation(B) + 0.2 * qs.l1(B)
        return qs.Problem(qs.check_loss(y - a - X @ B.ravel(), 0.5) + penalty)

    def build_cvxpy() -> cp.Problem:
        a, B = cp.Variable(name="a"), cp.Variable((side, side), name="B")
        penalty = 2 * _anisotropic_tv(B) + 0.2 * cp.sum(cp.abs(B))
        return minimize(pinball(y - a - X @ B.flatten("C"), 0.5) + penalty)

    return Twins(build_qsocp, build_cvxpy)
