"""Functions of several variables: kernels, concave frontiers, tensor splines and networks."""

import cvxpy as cp
import numpy as np
from scipy.spatial import KDTree

import qsocp as qs
from problems.catalogue import data
from problems.catalogue.twins import Twins, minimize, pinball, tilted_l1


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


def tensor_spline(small: bool) -> Twins:
    """A 30 by 30 P-spline surface for demand, over time of day and temperature."""
    table = data.table("fpp2", "elecdemand").iloc[:: 101 if small else 1]
    k = 6 if small else 30
    X = data.row_products(
        data.bsplines(table.index.to_numpy() % 48, k), data.bsplines(table.Temperature.to_numpy(), k)
    )
    y = table.Demand.to_numpy()

    def build_qsocp() -> qs.Problem:
        C = qs.Variable((k, k), name="C")
        penalty = qs.ridge(qs.diff(C, 2, axis=0)) + qs.ridge(qs.diff(C, 2, axis=1))
        return qs.Problem(qs.check_loss(y - X @ C.ravel(), 0.9) + penalty)

    def build_cvxpy() -> cp.Problem:
        C = cp.Variable((k, k), name="C")
        penalty = cp.sum_squares(cp.diff(C, 2, axis=0)) + cp.sum_squares(cp.diff(C, 2, axis=1))
        return minimize(tilted_l1(y - X @ C.flatten("C"), 0.9) + penalty)

    return Twins(build_qsocp, build_cvxpy)


def network_lasso(small: bool) -> Twins:
    """Hallac, Leskovec and Boyd (2015): each Ames house has its own slopes, fused with five neighbours'."""
    ames = (
        data.table("modeldata", "ames")
        .drop_duplicates(["Longitude", "Latitude"])
        .iloc[:: 100 if small else 1]
    )
    kilometres = np.c_[ames.Longitude * 82.6, ames.Latitude * 111.1]
    features = data.standardized(np.c_[np.log(ames.Gr_Liv_Area), np.log(ames.Lot_Area), ames.Year_Built])
    y = np.log(ames.Sale_Price.to_numpy(float))
    X = np.c_[np.ones(y.size), features]
    near = KDTree(kilometres).query(kilometres, 6)[1][:, 1:]
    i, j = np.unique(np.sort(np.c_[np.arange(y.size).repeat(5), near.ravel()]), axis=0).T

    def build_qsocp() -> qs.Problem:
        B = qs.Variable(X.shape, name="B")
        loss = qs.check_loss(y - (X * B).sum(axis=1), 0.5)
        return qs.Problem(loss + 0.5 * qs.group_l2(B[i] - B[j], axis=1) + 0.1 * qs.ridge(B[:, 1:]))

    def build_cvxpy() -> cp.Problem:
        B = cp.Variable(X.shape, name="B")
        loss = tilted_l1(y - cp.sum(cp.multiply(X, B), axis=1), 0.5)
        return minimize(loss + 0.5 * cp.sum(cp.norm(B[i] - B[j], 2, axis=1)) + 0.1 * cp.sum_squares(B[:, 1:]))

    return Twins(build_qsocp, build_cvxpy)
