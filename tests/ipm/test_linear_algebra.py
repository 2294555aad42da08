"""Each layout and each sparse factor is chosen for its structure, and solves the Newton equations."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import qsocp as qs
from qsocp.linalg.cores import DefiniteBand, PivotedBand, SparseLDL, Stars
from qsocp.linalg.dense import Cholesky
from qsocp.linalg.factor import Factor
from qsocp.linalg.ordering import cuthill_mckee, peel, symmetric_graph
from qsocp.linalg.system import System, least_squares
from qsocp.linalg.tail import DenseTail
from qsocp.model.linear import LinearMap
from qsocp.numerics import NUMERICS
from qsocp.solvers.ipm.method import PathFollower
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


def image_under_a_design():
    edges = grid_edges(32)
    return regression(20, 32**2, lambda b: qs.l1(edges @ b), lambda b: cp.norm1(edges @ b))


def crossed_effects():
    """The two sets of effects and the intercept are dependent."""
    rng = np.random.default_rng(0)
    first, second, y = rng.integers(700, size=4000), rng.integers(300, size=4000), rng.normal(size=4000)
    first[:700], second[:300] = np.arange(700), np.arange(300)

    def residual(module):
        return y - module.Variable() - module.Variable(700)[first] - module.Variable(300)[second]

    return qs.Problem(qs.check_loss(residual(qs), 0.3)), cvxpy_loss(residual(cp), 0.3), []


def simplex_blocks():
    """Regressions of unequal heights that share nothing, each with weights on a simplex."""
    rng, b, c = np.random.default_rng(0), qs.Variable(240), cp.Variable(240)
    X = sp.block_diag([rng.normal(size=(rng.integers(20, 70), 8)) for _ in range(30)], format="csr")
    y, sums = rng.normal(size=X.shape[0]), sp.csr_array(sp.kron(sp.eye_array(30), np.ones((1, 8))))
    problem = qs.Problem(qs.check_loss(y - X @ b, 0.3), [b >= 0, sums @ b == 1])
    return problem, cvxpy_loss(y - X @ c, 0.3), [c >= 0, sums @ c == 1]


def sparse_composite():
    rng, b, c = np.random.default_rng(0), qs.Variable(150), cp.Variable(150)
    X, y = sp.random_array((300, 150), density=0.02, rng=rng, format="csr"), rng.normal(size=300)
    return (
        qs.Problem(qs.composite_check_loss(y - X @ b, LEVELS, qs.Variable(3)) + qs.l1(b)),
        sum(cvxpy_loss(y - cp.Variable() - X @ c, level) for level in LEVELS) + cp.norm1(c),
        [],
    )


def track_with_a_speed_limit():
    Y = np.cumsum(np.random.default_rng(0).normal(size=(150, 2)), axis=0)
    G, H = qs.Variable(Y.shape), cp.Variable(Y.shape)
    problem = qs.Problem(qs.check_loss(Y - G, 0.3), [qs.soc(qs.diff(G, axis=0), np.ones(149), axis=1)])
    return problem, cvxpy_loss(Y - H, 0.3), [cp.norm(cp.diff(H, axis=0), 2, axis=1) <= 1]


def design_beside_a_chain():
    """The design's columns are tied to so many others that a solve for each would cost too much."""
    data = sample(150, 60)

    def objective(loss, l1, module):
        b, g = module.Variable(60), module.Variable(400)
        return (
            loss(data.y - data.X @ b, 0.3) + l1(b - g[:60]) + l1(module.diff(g)) + l1(g - np.arange(400) % 3)
        )

    return qs.Problem(objective(qs.check_loss, qs.l1, qs)), objective(cvxpy_loss, cp.norm1, cp), []


# The border's columns and rows, and the core of the quick factor.
LAYOUTS = {
    tall_lasso: (13, 0, type(None)),
    blocks: (0, 0, DenseTail),
    wide_lasso: (1, 30, Stars),
    wide_groups: (1, 30, Stars),
    wide_composite: (3, 30, Stars),
    trend: (0, 0, SparseLDL),
    trend_with_a_long_row: (0, 1, SparseLDL),
    trend_with_covariates: (3, 0, SparseLDL),
    graph: (0, 0, SparseLDL),
    chain_under_a_design: (1, 15, SparseLDL),
    image_under_a_design: (1, 20, SparseLDL),
    crossed_effects: (1, 0, DenseTail),
    simplex_blocks: (0, 0, SparseLDL),
    sparse_composite: (3, 0, DenseTail),
    track_with_a_speed_limit: (0, 0, SparseLDL),
    design_beside_a_chain: (0, 0, SparseLDL),
}
every_layout = pytest.mark.parametrize("model", LAYOUTS)


def assert_solved(model):
    assert_ipm_reaches(*model, options=ALL_COLUMNS)


@every_layout
def test_a_structure_gets_its_layout_and_the_optimum_of_cvxpy(model, monkeypatch):
    factors = calls_of(monkeypatch, Factor, "__init__")
    assert_solved(model())
    factor, layout, _ = factors[0]
    assert (layout.border_columns.sum(), layout.border_rows.sum(), type(factor._core)) == LAYOUTS[model]


@pytest.mark.parametrize(("n", "p"), [(60, 5), (25, 150)], ids=["small", "wide"])
def test_blocks_of_other_shapes_have_the_optimum_of_cvxpy_on_working_sets(n, p):
    assert_ipm_reaches(*blocks(n, p))


def test_blocks_that_nothing_ties_are_separate_fits():
    data, B = sample(150, 40), qs.Variable((40, 3))
    joint = qs.Problem(qs.check_loss(data.y[:, None] - qs.Variable(3) - data.X @ B, LEVELS) + 2 * qs.l1(B))
    separate = [qs.recipes.lasso(data.X, data.y, lambda1=2.0, quantile=level) for level in LEVELS]
    total = sum(problem.solve("clarabel", tol=1e-8).objective for problem in separate)
    assert joint.solve("ipm").objective == pytest.approx(total, rel=1e-6)


@pytest.mark.parametrize("model", [tall_lasso, wide_lasso, wide_composite])
def test_early_steps_in_single_precision_reach_the_optimum_of_cvxpy(model, monkeypatch):
    monkeypatch.setattr(NUMERICS.ipm, "single_from", 0.0)
    factors = calls_of(monkeypatch, Factor, "factor")
    assert_solved(model())
    assert [precision for *_, precision in factors[:3]] == [np.float32] * 3


@pytest.mark.parametrize("beside", ["nothing", "effects", "quantiles", "zeros"])
def test_high_powers_give_the_fit_of_an_orthogonal_basis(beside):
    rng = np.random.default_rng(0)
    t, group = rng.uniform(0, 10, 2000), rng.integers(150, size=2000)
    y = np.sin(t) + rng.normal(size=150)[group] + rng.normal(size=2000)

    def optimum(X):
        b, B = qs.Variable(11), qs.Variable((11, 3))
        if beside == "quantiles":
            problem = qs.Problem(
                qs.check_loss(y[:, None] - X @ B, LEVELS), [qs.diff(X[:300] @ B, axis=1) >= 0]
            )
        else:
            X = sp.csr_array(X * (t > 4)[:, None]) if beside == "zeros" else X
            problem = qs.Problem(
                qs.check_loss(y - X @ b - (qs.Variable(150)[group] if beside == "effects" else 0))
            )
        solution = problem.solve("ipm")
        assert solution.status == "optimal"
        return solution.objective

    legendre = np.polynomial.legendre.legvander(t / 5 - 1, 10)
    assert optimum(np.vander(t, 11)) == pytest.approx(optimum(legendre), rel=2e-6)


def curvature(cone):
    """R, as `Cone` defines it: a diagonal, and terms of rank one on each class."""
    matrix = sp.diags_array(cone.curvature)
    for vector, coefficients in cone.rank_ones():
        vectors = sp.csr_array((vector, (np.arange(vector.size), cone.classes)))
        matrix = matrix + vectors @ sp.diags_array(coefficients) @ vectors.T
    return matrix


def three_steps_along(model):
    with pytest.MonkeyPatch.context() as monkeypatch, pytest.warns(qs.ConvergenceWarning):
        followers = calls_of(monkeypatch, PathFollower, "__init__")
        model()[0].solve("ipm", max_iter=3, options=ALL_COLUMNS)
    return followers[0][1]


@every_layout
@pytest.mark.parametrize("pivoting", [None, "band", "small"])
def test_a_solution_meets_the_equations_as_written_out(model, pivoting):
    program, rng = three_steps_along(model), np.random.default_rng(1)
    A = sp.vstack([block.operator.sparse() for block in program.blocks], format="csr")
    weights = np.concatenate([cone.curvature for cone in program.cones])
    is_equality = np.isinf(weights)
    R = sp.block_diag([curvature(cone) for cone in program.cones], format="csr")[~is_equality][
        :, ~is_equality
    ]
    r, e = rng.normal(size=A.shape[0]) @ A, rng.normal(size=A.shape[0])
    system = System(program.blocks, program.size, rounding=program.rounding, pivoting=pivoting)
    system.factor(
        weights, [t for cone in program.cones for t in cone.rank_ones()], regularization=(1e-8, 1e-8)
    )
    refined = system.refined(r, e, (np.ones(r.size), np.ones(e.size)), 0.0)[:2]
    for (x, u), accuracy in [(system.solve(r, e), 1e-4), (refined, 1e-9)]:
        z = A @ x + e
        misses = [u @ A - r, z[is_equality], u[~is_equality] - R @ z[~is_equality]]
        assert np.abs(np.concatenate(misses)).max() <= accuracy * np.abs(u).max()


@pytest.mark.parametrize("kind", [DefiniteBand, PivotedBand, SparseLDL, DenseTail])
def test_each_factor_solves_a_matrix_of_separate_blocks(kind):
    rng = np.random.default_rng(0)
    links = sp.block_diag([sp.random_array((400, 400), density=0.012, rng=rng) for _ in range(3)])
    links = links + links.T
    is_positive = (rng.random(1200) < 0.6) | (kind is DefiniteBand)
    matrix = sp.csc_array(links + sp.diags_array((1 + links.sum(axis=0)) * np.where(is_positive, 1, -1)))
    upper = sp.triu(matrix, format="csc").tocoo()
    cells = upper.row.astype(np.intp), upper.col.astype(np.intp)
    graph = symmetric_graph(*cells, 1200)
    levels = peel(graph, lambda _: None)
    assert len(levels.sets) > 1 and len(levels.tail) >= 3
    core = kind(*cells, {SparseLDL: 1200, DenseTail: levels}.get(kind, cuthill_mckee(graph)))
    core.factor(upper.data, is_positive, float)
    right = rng.normal(size=1200)
    assert matrix @ core.solve(right) == pytest.approx(right, abs=1e-10)


def test_a_careful_factor_of_a_trend_is_a_band():
    program = three_steps_along(trend)
    assert type(System(program.blocks, program.size)._factor._core) is PivotedBand


@pytest.mark.parametrize("stored", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("shape", [(300, 120), (120, 300)])
def test_least_squares_fit_as_numpy_does_whatever_the_rank(stored, shape):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=shape) * (rng.random(shape) < 0.2)
    matrix[0], matrix[:, 0] = matrix[1], matrix[:, 1]
    right, x, solve = matrix @ rng.normal(size=shape[1]), np.zeros(shape[1]), least_squares(stored(matrix))
    for _ in range(3):
        x += solve(right - matrix @ x)
    assert matrix @ x == pytest.approx(matrix @ np.linalg.lstsq(matrix, right)[0], abs=1e-9)


@pytest.mark.parametrize("order", "CF")
def test_a_matrix_that_rounding_left_indefinite_has_a_cholesky_factor(order):
    root = np.random.default_rng(0).normal(size=(40, 20))
    matrix = root @ root.T - 1e-11 * np.eye(40)
    right = matrix @ np.ones(40)
    assert matrix @ Cholesky(matrix.copy(order)).solve(right) == pytest.approx(right, abs=1e-6)


@pytest.mark.parametrize("order", "CF")
def test_a_product_with_few_columns_is_that_of_numpy(order):
    matrix, x = np.random.default_rng(0).normal(size=(50, 2000)).copy(order), np.zeros(2000)
    x[::97] = -1.5
    linear = LinearMap(2000, matrix, 2.0)
    assert linear.apply(x) == pytest.approx(2 * matrix @ x)
    assert linear.magnitudes(x) == pytest.approx(2 * np.abs(matrix) @ np.abs(x))
