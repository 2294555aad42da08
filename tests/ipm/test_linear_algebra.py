"""Each layout and each sparse factor is chosen for its structure, and solves the Newton equations."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import qdldl
import scipy.sparse as sp
from scipy.linalg import lapack

import qsocp as qs
from qsocp.model.linear import LinearMap
from qsocp.numerics import NUMERICS
from qsocp.solvers.ipm.linear import group_grams
from qsocp.solvers.ipm.linear.effort import Effort, Shortcut
from qsocp.solvers.ipm.linear.extended import ExtendedRows
from qsocp.solvers.ipm.linear.layout import quickest_layout
from qsocp.solvers.ipm.linear.system import BorderedSystem
from qsocp.solvers.ipm.program import Program
from qsocp.standard.algebra import Cholesky
from qsocp.standard.sparse_factors import BandedCholesky, BandedLU, SparseLDL, SparseLU
from tests.core.support import cvxpy_groups, cvxpy_loss, sample
from tests.ipm.support import assert_ipm_reaches, calls_of

pytestmark = pytest.mark.filterwarnings("ignore:.*SCIPY backend")

ALL_COLUMNS = {"working_set": False}
LEVELS = np.array([0.2, 0.5, 0.9])


# Each model is a Problem, and its objective and constraints in cvxpy.
def regression(n, p, ours, theirs):
    data, b, c = sample(n, p), qs.Variable(p), cp.Variable(p)
    return (
        qs.Problem(qs.check_loss(data.y - qs.Variable() - data.X @ b, 0.3) + ours(b)),
        cvxpy_loss(data.y - cp.Variable() - data.X @ c, 0.3) + theirs(c),
        [],
    )


def tall_lasso():
    return regression(200, 12, qs.l1, cp.norm1)


def wide_lasso():
    return regression(30, 500, qs.l1, cp.norm1)


def wide_groups():
    groups = np.arange(500) // 20
    return regression(30, 500, lambda b: qs.group_l2(b, groups), lambda b: cvxpy_groups(b, groups))


def wide_composite():
    data, b, c = sample(30, 500), qs.Variable(500), cp.Variable(500)
    return (
        qs.Problem(qs.composite_check_loss(data.y - data.X @ b, LEVELS, qs.Variable(3)) + 3 * qs.l1(b)),
        sum(cvxpy_loss(data.y - cp.Variable() - data.X @ c, level) for level in LEVELS) + 3 * cp.norm1(c),
        [],
    )


def blocks(n=150, p=40):
    """A column of slopes for each level, with the rows of slopes as groups."""
    data, B, C = sample(n, p), qs.Variable((p, 3)), cp.Variable((p, 3))
    loss = qs.check_loss(data.y[:, None] - qs.Variable(3) - data.X @ B, LEVELS)
    losses = (cvxpy_loss(data.y - cp.Variable() - data.X @ C[:, k], LEVELS[k]) for k in range(3))
    return qs.Problem(loss + 2 * qs.group_l2(B, axis=1)), sum(losses) + 2 * cp.sum(cp.norm(C, 2, axis=1)), []


def trend(rules=lambda g: []):
    y, g, h = np.cumsum(np.random.default_rng(0).normal(size=500)), qs.Variable(500), cp.Variable(500)
    return (
        qs.Problem(qs.check_loss(y - g, 0.3) + 5 * qs.l1(qs.diff(g, 2)), rules(g)),
        cvxpy_loss(y - h, 0.3) + 5 * cp.norm1(cp.diff(h, 2)),
        rules(h),
    )


def trend_with_a_long_row():
    return trend(lambda g: [g.sum() == 0])


def trend_with_covariates():
    data, g, h = sample(500, 3), qs.Variable(500), cp.Variable(500)
    return (
        qs.Problem(qs.check_loss(data.y - g - data.X @ qs.Variable(3)) + 5 * qs.l1(qs.diff(g))),
        cvxpy_loss(data.y - h - data.X @ cp.Variable(3), 0.5) + 5 * cp.norm1(cp.diff(h)),
        [],
    )


def grid_edges(side):
    steps, same = sp.csr_array(np.diff(np.eye(side), axis=0)), sp.eye_array(side)
    return sp.vstack([sp.kron(steps, same), sp.kron(same, steps)], format="csr")


def graph():
    edges, g, h = grid_edges(24), qs.Variable(24**2), cp.Variable(24**2)
    y = np.arange(24**2) // 200 + np.random.default_rng(0).normal(size=24**2)
    return (
        qs.Problem(qs.check_loss(y - g) + 0.3 * qs.l1(edges @ g)),
        cvxpy_loss(y - h, 0.5) + 0.3 * cp.norm1(edges @ h),
        [],
    )


def chain_under_a_design():
    return regression(15, 800, lambda b: qs.l1(qs.diff(b)), lambda b: cp.norm1(cp.diff(b)))


def image_under_a_short_design():
    """So few rows are quicker in the core than in a border."""
    edges = grid_edges(32)
    return regression(20, 32**2, lambda b: qs.l1(edges @ b), lambda b: cp.norm1(edges @ b))


# The border's columns and rows, and whether the core holds rows of a penalty.
LAYOUTS = {
    tall_lasso: (13, 0, False),
    blocks: (123, 0, False),
    wide_lasso: (1, 30, False),
    wide_groups: (1, 30, True),
    wide_composite: (3, 30, False),
    trend: (0, 0, True),
    trend_with_a_long_row: (0, 1, True),
    trend_with_covariates: (3, 0, True),
    graph: (0, 0, True),
    chain_under_a_design: (1, 15, True),
    image_under_a_short_design: (0, 0, True),
}
every_layout = pytest.mark.parametrize("model", LAYOUTS)


def assert_solved(model):
    assert_ipm_reaches(*model, options=ALL_COLUMNS)


@every_layout
def test_a_structure_gets_its_layout_and_the_optimum_of_cvxpy(model, monkeypatch):
    systems = calls_of(monkeypatch, BorderedSystem, "__init__")
    assert_solved(model())
    _, layout, _ = systems[0]
    assert (layout.border_columns.sum(), layout.border_height, layout.kept_rows.any()) == LAYOUTS[model]


@pytest.mark.parametrize(("n", "p"), [(60, 5), (25, 150)], ids=["small", "wide"])
def test_blocks_of_other_shapes_have_the_optimum_of_cvxpy_on_working_sets(n, p):
    assert_ipm_reaches(*blocks(n, p))


def test_blocks_that_nothing_ties_are_separate_fits():
    data, B = sample(150, 40), qs.Variable((40, 3))
    joint = qs.Problem(qs.check_loss(data.y[:, None] - qs.Variable(3) - data.X @ B, LEVELS) + 2 * qs.l1(B))
    separate = [qs.recipes.lasso(data.X, data.y, lambda1=2.0, quantile=level) for level in LEVELS]
    total = sum(problem.solve("clarabel", tol=1e-8).objective for problem in separate)
    assert joint.solve("ipm").objective == pytest.approx(total, rel=1e-6)


def factors_used(monkeypatch, model):
    kinds = BandedCholesky, BandedLU, SparseLDL, SparseLU
    calls = {kind: calls_of(monkeypatch, kind, "factor") for kind in kinds}
    assert_solved(model)
    return {kind for kind, own in calls.items() if own}


def test_a_trend_is_factored_as_a_band(monkeypatch):
    bands = calls_of(monkeypatch, lapack, "dpbtrf")
    assert factors_used(monkeypatch, trend()) <= {BandedCholesky, BandedLU}
    assert len(bands) > 5


def test_a_band_gets_pivots_once_its_square_would_lose_digits(monkeypatch):
    monkeypatch.setattr(NUMERICS.algebra, "least_softness", 1e-6)
    bands = calls_of(monkeypatch, lapack, "dgbtrf")
    assert factors_used(monkeypatch, trend()) == {BandedCholesky, BandedLU}
    assert len(bands) > 3


@pytest.mark.parametrize("model", [tall_lasso, wide_lasso, wide_composite, blocks])
def test_early_steps_in_single_precision_reach_the_optimum_of_cvxpy(model, monkeypatch):
    monkeypatch.setattr(NUMERICS.ipm, "single_from", 0.0)
    was_rough, factor = [], BorderedSystem.factor
    monkeypatch.setattr(
        BorderedSystem,
        "factor",
        lambda self: (factor(self), was_rough.append(self.shortcut is Shortcut.SINGLE)),
    )
    assert_solved(model())
    assert was_rough[:3] == [True] * 3
    assert not was_rough[-1]


def test_a_graph_is_ordered_once_and_factored_by_qdldl(monkeypatch):
    updates = calls_of(monkeypatch, qdldl.Solver, "update")
    assert factors_used(monkeypatch, graph()) == {SparseLDL}
    assert updates


@pytest.mark.parametrize("routine", ["dpotrf", "dsytrf"])
def test_a_factor_that_fills_in_gets_a_dense_tail(routine, monkeypatch):
    monkeypatch.setattr(NUMERICS.algebra, "supernodal_from", 1.0)
    if routine == "dsytrf":  # as when rounding has left the tail without a Cholesky factor
        monkeypatch.setattr(lapack, "dpotrf", lambda matrix, **_: (matrix, 1))
    factors = calls_of(monkeypatch, lapack, routine)
    assert factors_used(monkeypatch, graph()) == {SparseLDL}
    assert len(factors) > 3


def test_an_inaccurate_factor_gives_way_to_superlu_with_pivoting(monkeypatch):
    monkeypatch.setattr(NUMERICS.ipm, "unrefined", 0.0)
    monkeypatch.setattr(NUMERICS.algebra, "wider_band", 1)
    assert factors_used(monkeypatch, graph()) == {SparseLDL, SparseLU}


def dense_curvature(cone):
    """R, as `Cone` defines it: a diagonal, and terms of rank one on each class."""
    matrix = np.diag(cone.curvature)
    for vector, coefficients in cone.rank_ones():
        is_same_class = cone.classes[:, None] == cone.classes
        matrix += is_same_class * np.outer(coefficients[cone.classes] * vector, vector)
    return matrix


@cache
def newton_equations(model):
    """A layout three steps along the path, right sides r and e, and dx and du by a dense solve."""
    with pytest.MonkeyPatch.context() as monkeypatch, pytest.warns(qs.ConvergenceWarning):
        systems = calls_of(monkeypatch, BorderedSystem, "__init__")
        model()[0].solve("ipm", max_iter=3, options=ALL_COLUMNS)
    layout, rng = systems[0][1], np.random.default_rng(1)
    program = layout.rows.program
    A = np.column_stack([program.apply(unit) for unit in np.eye(program.size)])
    R = sp.block_diag([sp.csr_array(dense_curvature(cone)) for cone in program.cones], format="csr")
    r, e = rng.normal(size=program.size), rng.normal(size=len(A))
    # An equality has an infinite R, so it stays a row of the system, with A dx + e = 0.
    exact = layout.rows.is_equality[: len(A)]
    weighted = R[~exact][:, ~exact] @ np.column_stack([A[~exact], e[~exact]])
    normal, count = A[~exact].T @ weighted, exact.sum()
    matrix = np.block([[normal[:, :-1], A[exact].T], [A[exact], np.zeros((count, count))]])
    dx, multipliers = np.split(np.linalg.solve(matrix, np.r_[r - normal[:, -1], -e[exact]]), [program.size])
    du = np.empty(len(A))
    du[exact], du[~exact] = multipliers, weighted @ np.r_[dx, 1]
    return layout, r, e, dx, du


@every_layout
@pytest.mark.parametrize("effort", [Effort.PLAIN, Effort.ACCURATE], ids=["plain", "accurate"])
@pytest.mark.parametrize("refine", [False, True], ids=["unrefined", "refined"])
def test_the_bordered_solution_is_that_of_a_dense_solve(model, effort, refine):
    layout, r, e, *expected = newton_equations(model)
    system = BorderedSystem(layout, effort)
    system.factor()
    for found, own in zip(system.solve(r, e, refine=refine), expected, strict=True):
        assert np.abs(found - own).max() <= (1e-8 if refine else 1e-4) * np.abs(own).max()


@every_layout
def test_a_rough_solution_keeps_four_digits(model):
    layout, r, e, *expected = newton_equations(model)
    system = BorderedSystem(layout, Effort.ROUGH)
    system.factor()
    for found, own in zip(system.solve(r, e, refine=False), expected, strict=True):
        assert np.abs(found - own).max() <= 1e-4 * np.abs(own).max()


def test_a_large_scattered_design_stands_in_the_border():
    """Its sparse factor would be dense, which an estimate against the slow dense layout alone overlooks."""
    rng = np.random.default_rng(0)
    X = sp.csr_array((rng.normal(size=200_000), rng.integers([[5000], [20_000]], size=(2, 200_000))))
    form = qs.recipes.lasso(X, rng.normal(size=5000), lambda1=0.1)._lowered().form()
    program = Program(form, np.flatnonzero(form.used & ~form.penalty.free))
    assert quickest_layout(ExtendedRows(program)).border_height == 5000


def test_conjugate_gradients_with_a_single_precision_factor_reach_the_optimum_of_cvxpy(monkeypatch):
    monkeypatch.setattr(NUMERICS.ipm, "step_price", 1)
    monkeypatch.setattr(NUMERICS.ipm, "most_steps", 3)
    monkeypatch.setattr(NUMERICS.rates, "sparse_factor", 1e3)
    rng, c = np.random.default_rng(0), cp.Variable(1200)
    X, y = sp.random_array((300, 1200), density=0.03, rng=rng, format="csr"), rng.normal(size=300)
    factors = calls_of(monkeypatch, BorderedSystem, "_iterative_solver")
    objective = cvxpy_loss(y - cp.Variable() - X @ c, 0.5) + 0.2 * cp.norm1(c)
    assert_solved((qs.recipes.lasso(X, y, lambda1=0.2), objective, []))
    assert sum(call[0].shortcut is Shortcut.FACTORED_CG for call in factors) > 3


def test_a_path_of_group_lassos_forms_its_gram_matrices_once(monkeypatch):
    data, groups, lam, c = sample(30, 500), np.arange(500) // 50, qs.Parameter(1.0), cp.Variable(500)
    problem = qs.recipes.group_lasso(data.X, data.y, groups, lambda2=lam)
    made = calls_of(monkeypatch, group_grams.GroupGrams, "__init__")
    for lam.value in (8.0, 3.0):
        objective = cvxpy_loss(data.y - cp.Variable() - data.X @ c, 0.5) + lam.value * cvxpy_groups(c, groups)
        assert_solved((problem, objective, []))
    assert len(made) == 1


@pytest.mark.parametrize("order", "CF")
def test_a_factor_in_place_starts_again_from_the_same_matrix(order):
    root = np.random.default_rng(0).normal(size=(40, 20))
    matrix = root @ root.T - 1e-11 * np.eye(40)
    factor, right = Cholesky(matrix.copy(order), overwrite=True), matrix @ np.ones(40)
    assert factor.has_failed
    assert matrix @ factor.solve(right) == pytest.approx(right, abs=1e-6)


@pytest.mark.parametrize("order", "CF")
def test_a_product_with_few_columns_is_that_of_numpy(order):
    matrix, x = np.random.default_rng(0).normal(size=(50, 2000)).copy(order), np.zeros(2000)
    x[::97] = -1.5
    linear = LinearMap(2000, matrix, 2.0)
    assert linear.apply(x) == pytest.approx(2 * matrix @ x)
    assert linear.magnitudes(x) == pytest.approx(2 * np.abs(matrix) @ np.abs(x))
