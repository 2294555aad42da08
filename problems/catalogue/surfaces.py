"""Functions of several variables: kernels and concave frontiers."""

import cvxpy as cp
import numpy as np

import qsocp as qs
from problems.catalogue import data
from problems.catalogue.twins import Twins, minimize, pinball


def kernel(small: bool) -> Twins:
    """Kernel quantile regression, in the coefficients of the Gram matrix."""
    gram, y = data.gaussian_kernel(40 if small else 500)

    def build_qsocp() -> qs.Problem:
        b, c = qs.Variable(name="b"), qs.Variable(y.size, name="c")
        return qs.Problem(qs.check_loss(y - b - gram @ c, 0.9) + 0.25 * qs.quad_form(c, gram))

    def build_cvxpy() -> cp.Problem:
        b, c = cp.Variable(name="b"), cp.Variable(y.size, name="c")
        return minimize(pinball(y - b - gram @ c, 0.9) + 0.25 * cp.quad_form(c, cp.psd_wrap(gram)))

    return Twins(build_qsocp, build_cvxpy)


def kernel_features(small: bool) -> Twins:
    """The same optimum as a ridge regression on a square root of the Gram matrix."""
    gram, y = data.gaussian_kernel(40 if small else 500)

    def features() -> np.ndarray:
        values, vectors = np.linalg.eigh(gram)
        return vectors * np.sqrt(values.clip(0))

    def build_qsocp() -> qs.Problem:
        b, w = qs.Variable(name="b"), qs.Variable(y.size, name="w")
        return qs.Problem(qs.check_loss(y - b - features() @ w, 0.9) + 0.25 * qs.ridge(w))

    def build_cvxpy() -> cp.Problem:
        b, w = cp.Variable(name="b"), cp.Variable(y.size, name="w")
        return minimize(pinball(y - b - features() @ w, 0.9) + 0.25 * cp.sum_squares(w))

    return Twins(build_qsocp, build_cvxpy)


def concave(small: bool) -> Twins:
    """A concave, increasing frontier: a hyperplane for each firm, and an inequality for each pair."""
    rng, n = np.random.default_rng(7), 15 if small else 150
    X = rng.uniform(1, 10, (n, 3))
    y = (X**0.27).prod(axis=1) + 0.4 * rng.normal(size=n)

    def build_qsocp() -> qs.Problem:
        a, B = qs.Variable(n, name="a"), qs.Variable((n, 3), name="B")
        fit = a + (X * B).sum(axis=1)
        return qs.Problem(qs.check_loss(y - fit, 0.9), [fit <= a[:, None] + B @ X.T, B >= 0])

    def build_cvxpy() -> cp.Problem:
        a, B = cp.Variable(n, name="a"), cp.Variable((n, 3), name="B")
        fit = a + cp.sum(cp.multiply(X, B), axis=1)
        return minimize(pinball(y - fit, 0.9), [fit[None, :] <= a[:, None] + B @ X.T, B >= 0])

    return Twins(build_qsocp, build_cvxpy)
