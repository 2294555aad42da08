"""Each model twice: in the language, and directly in cvxpy."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import cvxpy as cp
import networkx as nx
import numpy as np
import pywt

import qsocp as qs
from problems.soundness.user_atoms import GroupMax, GroupMaxWithoutProx
from qsocp import structure
from tests.models.atoms import Deadband

P = 16
LAMBDA = 2.0
GROUPS = np.repeat(["d", "a", "c", "b"], 4)
RUNS = [slice(start, start + 4) for start in range(0, P, 4)]
BASIS = qs.WaveletBasis(P, wavelet="haar")
LEVELS = [0.6, 0.3, 0.8]
TRUTH = np.array([2, 2, 2, 2, -1, -1.5, 0, 0, *[0] * 8])
PILOT = np.array([2, 1.5, 0, 2, -1, -1.5, 0.1, 0, 0, 0, 0, 0, 0.3, -0.2, 0.1, 0.1])
EDGES = [(0, 1, 2.0), (1, 2, 0.5), (2, 0, 1.0), (3, 9, 3.0), (8, 9, 1.0), (9, 15, 0.2), (5, 4, 1.0)]
REGIONS = [("d", "a", 0.5), ("a", "c", 1.0), ("c", "b", 3.0)]
WINDOWS = [list(range(start, start + 6)) for start in (0, 4, 8, 10)]
POINTS = 3 * np.random.default_rng(1).normal(size=(10, P))
SYNTHESIS = np.column_stack([pywt.waverec(np.split(e, [1, 2, 4, 8]), "haar") for e in np.eye(P)])


def sample(n=60, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, P))
    return X, 1 + X @ TRUTH + rng.standard_t(4, n)


def weighted(edges):
    graph = nx.Graph()
    graph.add_weighted_edges_from(edges)
    return graph


def check_loss(residual, tau):
    return cp.sum(cp.maximum(tau * residual, (tau - 1) * residual))


def optimum(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver="CLARABEL")
    assert problem.status == "optimal"
    return problem.value


@dataclass(frozen=True)
class Case:
    build: Callable  # (X, y, lam, **options) -> problem
    reference: Callable  # (X, y, lam) -> the optimal objective
    quantile: object = 0.4


def single(penalty, direct, constraints=None, direct_constraints=lambda t: [], wrap=lambda problem: problem):
    def build(X, y, lam, **options):
        options = {"quantile": 0.4, "constraints": constraints} | options
        return wrap(qs.recipes.regression(X, y, penalty=lambda t: lam * penalty(t), **options))

    def reference(X, y, lam):
        alpha, theta = cp.Variable(), cp.Variable(P)
        return optimum(
            check_loss(y - alpha - X @ theta, 0.4) + lam * direct(theta), direct_constraints(theta)
        )

    return Case(build, reference)


def joint(non_crossing):
    def build(X, y, lam, **options):
        def penalty(theta):
            return lam * qs.group_l2(theta, np.tile(GROUPS, 3))

        options = {"quantile": LEVELS, "non_crossing": non_crossing} | options
        return qs.recipes.joint_regression(X, y, penalty=penalty, **options)

    def reference(X, y, lam):
        alpha, theta = cp.Variable(3), cp.Variable((3, P))
        loss = sum(check_loss(y - alpha[k] - X @ theta[k], tau) for k, tau in enumerate(LEVELS))
        points = X if non_crossing is True else non_crossing
        fits = [] if non_crossing is False else [alpha[k] + points @ theta[k] for k in (1, 0, 2)]
        penalty = sum(cp.norm(theta[:, run], "fro") for run in RUNS)
        return optimum(loss + lam * penalty, [low <= high for low, high in pairwise(fits)])

    return Case(build, reference, LEVELS)


def shaped(shapes, direct):
    return single(
        qs.l1, cp.norm1, lambda t: qs.shape_constraints(t, BASIS, shapes), lambda t: direct(SYNTHESIS @ t)
    )


def adaptive(penalty, direct, held):
    return single(penalty, direct, None, lambda t: [t[held] == 0], lambda p: qs.adaptive(p, {"theta": PILOT}))


def by_entry(t):
    return cp.norm1(t[PILOT != 0] / PILOT[PILOT != 0])


def by_group(t):
    return sum(cp.norm2(t[run]) / np.linalg.norm(PILOT[run]) for run in RUNS if PILOT[run].any())


def by_region(t, order):
    own = dict(zip("dacb", RUNS, strict=True))
    return sum(w * cp.norm(t[own[a]] - t[own[b]], order) for a, b, w in REGIONS)


def subtree(node):
    """In the Haar tree, 0 is the parent of 1, and j of 2j and 2j + 1."""
    return (
        []
        if node >= P
        else list(range(P))
        if node == 0
        else [node, *subtree(2 * node), *subtree(2 * node + 1)]
    )


def group_max(t):
    return sum(cp.norm_inf(t[run]) for run in RUNS)


CASES = {
    "total variation": single(lambda t: structure.fused(t, nx.path_graph(P)), cp.tv),
    "fused graph": single(
        lambda t: structure.fused(t, weighted(EDGES)) + 0.5 * qs.l1(t),
        lambda t: sum(w * cp.abs(t[a] - t[b]) for a, b, w in EDGES) + 0.5 * cp.norm1(t),
    ),
    "fused groups": single(
        lambda t: structure.fused(t, weighted(REGIONS), groups=GROUPS), lambda t: by_region(t, 2)
    ),
    "fused groups l1": single(
        lambda t: structure.fused(t, weighted(REGIONS), groups=GROUPS, norm="l1"), lambda t: by_region(t, 1)
    ),
    "overlapping": single(
        lambda t: structure.overlapping_groups(t, WINDOWS, weights={2: 3.0}),
        lambda t: sum(w * cp.norm2(t[window]) for w, window in zip([1, 1, 3, 1], WINDOWS, strict=True)),
    ),
    "wavelet tree": single(
        lambda t: structure.tree_groups(t, structure.wavelet_tree(BASIS)),
        lambda t: sum(cp.norm2(t[subtree(node)]) for node in range(P)),
    ),
    "tree of groups": single(
        lambda t: structure.tree_groups(t, nx.DiGraph(["da", "ac", "db"]), groups=GROUPS, weights={"b": 4.0}),
        lambda t: cp.norm2(t) + cp.norm2(t[4:12]) + cp.norm2(t[8:12]) + 4 * cp.norm2(t[12:]),
    ),
    "joint": joint(False),
    "non-crossing": joint(True),
    "non-crossing at points": joint(POINTS),
    "nonnegative": shaped("nonnegative", lambda slope: [slope >= 0]),
    "decreasing": shaped("decreasing", lambda slope: [cp.diff(slope) <= 0]),
    "zero interval": shaped(("zero", 0.25, 0.5), lambda slope: [slope[4:8] == 0]),
    "three shapes": shaped(
        ["nonnegative", "decreasing", ("zero", 0.75, 1)], lambda s: [s >= 0, cp.diff(s) <= 0, s[12:] == 0]
    ),
    "adaptive lasso": adaptive(qs.l1, by_entry, PILOT == 0),
    "adaptive group": adaptive(lambda t: qs.group_l2(t, GROUPS), by_group, RUNS[2]),
    "adaptive sparse group": adaptive(
        lambda t: 0.5 * qs.l1(t) + qs.group_l2(t, GROUPS),
        lambda t: 0.5 * by_entry(t) + by_group(t),
        PILOT == 0,
    ),
    "user atom": single(lambda t: GroupMax(t, GROUPS), group_max),
    "user atom without prox": single(lambda t: GroupMaxWithoutProx(t, GROUPS), group_max),
    "user atom without degree": single(Deadband, lambda t: cp.sum(cp.pos(cp.abs(t) - 0.5))),
}
