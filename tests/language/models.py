"""Seeded models, each in the language and by hand in cvxpy. `lam` multiplies the penalty."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import qsocp as qs
from tests.core.support import cvxpy_optimum

TAUS = np.array([0.2, 0.5, 0.9])


class Data:
    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.X = rng.normal(size=(30, 6))
        self.Y = 1 + self.X[:, :2] @ rng.normal(2, 1, (2, 3)) + rng.standard_t(3, (30, 3))
        self.y, self.w = self.Y[:, 0], rng.uniform(0.5, 2, 30) * (np.arange(30) % 7 > 0)
        self.root = rng.normal(size=(4, 6))
        self.knots = np.cumsum(rng.uniform(0.1, 1, 30))

    def __getitem__(self, rows):
        part = Data(0)
        vars(part).update(vars(self), **{name: getattr(self, name)[rows] for name in ("X", "Y", "y", "w")})
        return part


def pinball(r, tau, weights=1.0):
    tau, weights = np.broadcast_to(tau, r.shape), np.broadcast_to(weights, r.shape)
    return cp.sum(cp.multiply(weights, cp.maximum(cp.multiply(tau, r), cp.multiply(tau - 1, r))))


def check(r, d):
    return qs.check_loss(r, 0.3)


def by_hand(r, d):
    return pinball(r, 0.3)


LABELS, FALLING = [0, 1, 0, 2, 2, 2], np.array([3, 2.5, 2, 1, 0.5, 0.2])
CHAIN = sp.csr_array(np.diff(np.eye(6), axis=0))

# A penalty on the slopes, under a check loss.
PENALTIES = {
    "l2": (lambda b, d: qs.l2(b), lambda b, d: cp.norm(b)),
    "linf": (lambda b, d: qs.linf(b), lambda b, d: cp.norm_inf(b)),
    "linf by label": (
        lambda b, d: qs.linf(b, LABELS, weights={1: 0, 2: 2}),
        lambda b, d: cp.norm_inf(b[[0, 2]]) + 2 * cp.norm_inf(b[3:]),
    ),
    "pos": (lambda b, d: qs.pos(b), lambda b, d: cp.sum(cp.pos(b))),
    "slope": (lambda b, d: qs.sorted_l1(b, FALLING), lambda b, d: cp.dotsort(cp.abs(b), FALLING)),
    "k largest": (
        lambda b, d: qs.sorted_l1(b, [1, 1, 0, 0, 0, 0]),
        lambda b, d: cp.sum_largest(cp.abs(b), 2),
    ),
    "definite form": (
        lambda b, d: qs.quad_form(b, d.root.T @ d.root + np.eye(6)),
        lambda b, d: cp.sum_squares(d.root @ b) + cp.sum_squares(b),
    ),
    "singular form": (
        lambda b, d: qs.quad_form(b, d.root.T @ d.root),
        lambda b, d: cp.sum_squares(d.root @ b),
    ),
    "sparse form": (lambda b, d: qs.quad_form(b, CHAIN.T @ CHAIN), lambda b, d: cp.sum_squares(cp.diff(b))),
    "trend": (lambda b, d: qs.l1(qs.diff(b, 2)), lambda b, d: cp.norm1(cp.diff(b, 2))),
}
# A loss of the residuals, with a lasso.
LOSSES = {
    "expectile": (
        lambda r, d: qs.expectile_loss(r, 0.8, weights=d.w),
        lambda r, d: d.w @ (0.8 * cp.square(cp.pos(r)) + 0.2 * cp.square(cp.neg(r))),
    ),
    "smoothed": (
        lambda r, d: qs.smoothed_check_loss(r, 0.8, 0.5, weights=d.w),
        lambda r, d: d.w @ (cp.huber(r, 0.5) / 2 + 0.3 * r + 0.125),
    ),
    "root lasso": (lambda r, d: 4 * qs.l2(r), lambda r, d: 4 * cp.norm(r)),
    "minimax": (lambda r, d: 9 * qs.linf(r), lambda r, d: 9 * cp.norm_inf(r)),
    "cvar": (
        lambda r, d: qs.sorted_l1(r, 2.0 * (np.arange(r.size) < 5)),
        lambda r, d: 2 * cp.sum_largest(cp.abs(r), 5),
    ),
}
LASSO = (lambda b, d: qs.l1(b), lambda b, d: cp.norm1(b))
REGRESSIONS = {name: ((check, by_hand), pair) for name, pair in PENALTIES.items()}
REGRESSIONS |= {name: (pair, LASSO) for name, pair in LOSSES.items()}


def regression(name):
    loss, penalty = REGRESSIONS[name]

    def write(library, d, lam):
        side = library is cp
        a, b = library.Variable(name="a"), library.Variable(6, name="b")
        return loss[side](d.y - a - d.X @ b, d) + lam * penalty[side](b, d), []

    return write


def responses(library, d, lam):
    a, B = library.Variable(3, name="a"), library.Variable((6, 3), name="B")
    if library is qs:
        return qs.check_loss(d.Y - a - d.X @ B) + lam * qs.group_l2(B, axis=1), []
    return pinball(d.Y - a[None, :] - d.X @ B, 0.5) + lam * cp.sum(cp.norm(B, 2, axis=1)), []


def non_crossing(library, d, lam):
    a, B = library.Variable(3, name="a"), library.Variable((6, 3), name="B")
    if library is qs:
        loss = qs.check_loss(d.y[:, None] - a - d.X @ B, TAUS, weights=d.w[:, None])
        return loss + lam * qs.l1(B), [qs.diff(a) + d.X @ qs.diff(B, axis=1) >= 0]
    fit = a[None, :] + d.X @ B
    return pinball(d.y[:, None] - fit, TAUS, d.w[:, None]) + lam * cp.sum(cp.abs(B)), [
        fit[:, :-1] <= fit[:, 1:]
    ]


def idle_column(library, d, lam):
    """Intercepts in the first row of a sparse design's slopes, and a response of weight zero."""
    B, shares = library.Variable((7, 3), name="B"), np.array([1, 0, 2])
    if library is qs:
        loss = qs.check_loss(d.Y - B[0] - sp.csr_array(d.X) @ B[1:], TAUS, weights=shares)
        return loss + lam * qs.ridge(B, weights=np.arange(7)[:, None]), [qs.soc(B[1:], [1, 2, 9], axis=0)]
    loss = pinball(d.Y - B[:1] - d.X @ B[1:], TAUS, shares)
    return loss + lam * cp.sum(np.arange(7) @ cp.square(B)), [cp.norm(B[1:], 2, axis=0) <= [1, 2, 9]]


def spatial(library, d, lam):
    B, u = library.Variable((3, 6), name="B"), np.array([0.5, 0.3, -0.2])
    R = d.Y - d.X @ B.T
    if library is qs:
        return qs.group_l2(R, axis=1) + (R @ u).sum() + lam * qs.linf(B, axis=0), []
    return cp.sum(cp.norm(R, 2, axis=1) + R @ u) + lam * cp.sum(cp.max(cp.abs(B), axis=0)), []


def frontier(library, d, lam):
    X, y = np.abs(d.X[:10, :2]), d.y[:10]
    a, B = library.Variable(10, name="a"), library.Variable((10, 2), name="B")
    if library is qs:
        fit = a + (X * B).sum(axis=1)
        return qs.check_loss(y - fit, 0.9) + lam / 50 * qs.l1(B), [fit <= a[:, None] + B @ X.T, B >= 0]
    fit = a + cp.sum(cp.multiply(X, B), axis=1)
    return pinball(y - fit, 0.9) + lam / 50 * cp.sum(B), [fit[None, :] <= a[:, None] + B @ X.T, B >= 0]


def spline(library, d, lam):
    g = library.Variable(30, name="g")
    if library is qs:
        return qs.check_loss(d.y - g, 0.7) + lam / 9 * qs.structure.derivative_variation(g, d.knots), []
    return pinball(d.y - g, 0.7) + lam / 9 * cp.norm1(cp.diff(cp.diff(g) / np.diff(d.knots))), []


def image(library, d, lam):
    Z, picture = library.Variable((5, 6), name="Z"), d.y.reshape(5, 6)
    if library is qs:
        return qs.check_loss(picture - Z) + lam / 9 * qs.structure.total_variation(Z, isotropic=True), []
    edges = cp.norm1(cp.diff(Z[-1])) + cp.norm1(cp.diff(Z[:, -1]))
    return pinball(picture - Z, 0.5) + lam / 9 * (cp.tv(Z) + edges), []


MODELS = {name: regression(name) for name in REGRESSIONS}
MODELS |= {f.__name__: f for f in (responses, non_crossing, idle_column, spatial, frontier, spline, image)}


def problem(name, data, lam):
    return qs.Problem(*MODELS[name](qs, data, lam))


def optimum(name, data, lam):
    return cvxpy_optimum(*MODELS[name](cp, data, lam))
