"""Data far from zero: a shift that changes no optimum changes no claim."""

from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.interpolate import BSpline

import qsocp as qs
from qsocp.certify.duality import DualPoint
from qsocp.certify.optimality import certify
from qsocp.certify.point import Origin, Point
from qsocp.certify.rays import is_feasible
from qsocp.model.exact import exact_argument
from qsocp.model.formulation import Formulation
from qsocp.standard.levels import levels
from tests.core.support import cvxpy_loss, cvxpy_optimum
from tests.soundness.support import regression

N = 120
T = np.linspace(0, 1, N)
# On a grid of 2^-20, so that adding a level of up to 1e9 rounds nothing
CURVE = np.round(2**20 * (np.sin(np.pi * T) + 0.1 * np.random.default_rng(0).normal(size=N))) / 2**20
BASIS = BSpline.design_matrix(T, np.r_[0, 0, 0, np.linspace(0, 1, 8), 1, 1, 1], 3)


def shaped(name, y, library):
    """The objective and the constraints, in qsocp or in cvxpy."""
    g, r, c = library.Variable(N), library.Variable(), library.Variable(10)
    loss, l1, ridge = (
        (qs.check_loss, qs.l1, qs.ridge)
        if library is qs
        else (lambda z: cvxpy_loss(z, 0.5), cp.norm1, cp.sum_squares)
    )
    diff = library.diff
    return {
        "increasing": (ridge(y - g), [diff(g) >= 0]),
        "concave": (loss(y - g), [diff(g, 2) <= 0]),
        "third differences": (loss(y - g), [diff(g, 3) >= 0]),
        "smoother": (loss(y - g) + 1600 * ridge(diff(g, 2)), []),
        "minimax": (r, [y - g <= r, g - y <= r, diff(g) >= 0]),
        "frontier": (l1(g - y), [g >= y, diff(g, 2) <= 0]),
        "bounded loss": (l1(diff(g)), [loss(y - g) <= 8]),
        "spline": (loss(y - BASIS @ c), [diff(c) >= 0]),
    }[name]


@pytest.mark.parametrize(
    "name",
    [
        "increasing",
        "concave",
        "third differences",
        "smoother",
        "minimax",
        "frontier",
        "bounded loss",
        "spline",
    ],
)
def test_a_shifted_model_is_certified_at_the_same_optimum(name):
    optimum = cvxpy_optimum(*shaped(name, CURVE, cp))
    for level in (1.0, 300.0, -1e5, 1e8):
        solution = qs.Problem(*shaped(name, level + CURVE, qs)).solve()
        assert solution.status == "optimal"
        assert solution.objective == pytest.approx(optimum, rel=1.1e-6)
        assert solution.lower_bound <= optimum * (1 + 1e-7)


def test_the_level_comes_from_the_loss_where_a_constraint_has_more_rows():
    g = qs.Variable(N)
    loss = qs.check_loss(1e8 + CURVE[::2] - g[::2])
    model = Formulation(qs.Problem(loss).objective, [qs.diff(g) <= 0.1])
    assert levels(model)[g.key] == pytest.approx(np.full(N, 1e8), abs=2)


def test_the_lower_bound_pays_for_what_is_left_of_the_duals_forces():
    X = np.array([[1.0, 0.0], [0.0, 1.0], [1e12, -1e12]])
    y = np.array([1.0, 3.0, 0.0])
    b = qs.Variable(2)
    loss = qs.ridge(y - X @ b)  # its least value is 2, at b = (2, 2)
    model = Formulation(qs.Problem(loss).objective, [])
    duals = DualPoint(model, {loss.key: np.array([-2.0, 2.0 + 1e-3, 2e-12])})
    assert duals.is_stationary  # the last row's size hides a force of 1e-3
    assert certify(Point.at(model, {b.key: np.full(2, 1.5)}), duals, 1e-6).lower_bound <= 2


def test_a_huge_step_does_not_hide_that_two_constraints_contradict_each_other():
    t = qs.Variable(2)
    model = Formulation(qs.Problem(qs.l1(t[0] - t[1])).objective, [t[0] - t[1] <= 7, t[0] - t[1] >= 25])
    assert not is_feasible(model, {t.key: np.full(2, 1e21)})


def test_a_huge_step_is_no_exact_fit_where_the_duals_prove_more():
    t = qs.Variable(3)
    cost, rule = qs.l1(t[0] - t[1] + t[2]), t[2] >= 25
    tie = t[0] == t[1]
    model = Formulation(qs.Problem(cost).objective, [rule, tie])
    duals = DualPoint(model, {cost.key: np.ones(1), rule.key: np.ones(1), tie.key: -np.ones(1)})
    point = Point(Origin(model, {t.key: np.array([1e21, 1e21, 0])}), {t.key: np.array([1e21, 1e21, 1e3])})
    assert point.is_exact_fit  # 1,000 is within the rounding of such terms, but the optimum is 25
    assert certify(point, duals, 1e-6).status("converged") == "inaccurate"


def convex_fit(y):
    g = qs.Variable(y.size)
    return qs.Problem(qs.check_loss(y - g), [qs.diff(g, 2) >= 0]), g


def test_the_best_convex_fit_to_a_bump_is_flat():
    bump = np.sin(np.linspace(0, np.pi, 400))
    solution = convex_fit(300 + bump)[0].solve()
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(np.abs(bump - np.median(bump)).sum() / 2, rel=1e-6)


@pytest.mark.parametrize("knows_level", [False, True])
@pytest.mark.parametrize(("level", "trend"), [(300, 0), (1e9, 0), (0, 1e9)])
def test_a_bump_is_not_its_own_convex_fit_from_any_origin(level, trend, knows_level):
    """At 1e9, each second difference is below the rounding of its terms."""
    t = np.linspace(0, 1, 4000)
    y = level + trend * t + np.sin(np.pi * t)
    problem, g = convex_fit(y)
    model, origin = problem._formulation, np.full(y.size, knows_level * np.median(y))
    point = Point(Origin(model, {g.key: origin}), {g.key: y - origin})
    dual = DualPoint(model, {term.key: np.zeros(term.size) for term in model.terms})
    assert certify(point, dual, 1e-6).status("converged") == "inaccurate"


def test_a_warm_start_that_breaks_a_constraint_is_not_taken_for_the_answer():
    g = qs.Variable(N)
    objective = qs.check_loss(1e6 + CURVE - g) + 1e4 * qs.ridge(qs.diff(g, 2))
    problem = qs.Problem(objective, [qs.diff(g, 2) >= 0])
    warm = problem.solve(warm_start=qs.Problem(objective).solve())
    twin = cp.Variable(N)
    smoother = cvxpy_loss(CURVE - twin, 0.5) + 1e4 * cp.sum_squares(cp.diff(twin, 2))
    assert warm.objective == pytest.approx(cvxpy_optimum(smoother, [cp.diff(twin, 2) >= 0]), rel=1.1e-6)


def test_the_status_says_when_floats_cannot_hold_the_answer():
    """The straight pieces of a trend near 1e9 round to crooked ones, which the penalty charges for."""
    g = qs.Variable(N)
    with pytest.warns(qs.ConvergenceWarning, match="far from 0"):
        far = qs.Problem(qs.check_loss(1e9 + CURVE - g) + 100 * qs.l1(qs.diff(g, 2))).solve("ipm")
    near = qs.Problem(qs.check_loss(CURVE - g) + 100 * qs.l1(qs.diff(g, 2))).solve()
    assert far.lower_bound <= near.objective < far.objective * (1 - 1e-6)
    assert far.objective - near.objective <= far.gap * far.objective


@pytest.mark.parametrize("level", [0.0, 1e3, 1e9])
def test_an_exact_fit_on_the_boundary_of_a_long_constraint_is_optimal(level):
    solution = convex_fit(level + np.abs(T - 0.3))[0].solve()
    assert solution.status == "optimal"
    assert solution.objective <= 4 * N * np.spacing(level + 1)


@pytest.mark.parametrize("solver", ["ipm", "clarabel", "admm"])
@pytest.mark.parametrize("cost", [lambda t: 0, lambda t: -3.5, lambda t: 0 * t.sum(), lambda t: 0 * qs.l1(t)])
def test_any_feasible_point_is_optimal_for_a_constant_objective(cost, solver):
    (X, _), t = regression(), qs.Variable(4)
    y = X[:, 0] + np.random.default_rng(0).uniform(-1, 1, size=40)
    solution = qs.Problem(cost(t), [y - X @ t <= 1.05, y - X @ t >= -1.05]).solve(solver)
    assert (solution.status, solution.lower_bound) == ("optimal", solution.objective)
    assert np.abs(y - X @ solution[t]).max() <= 1.05 + 1e-13


def test_constraints_alone_may_pool_their_variables_in_another_way():
    """Under large designs the variables stay apart, and in the search for a feasible point they do not."""
    (X, y), slopes = regression(420, 10), [qs.Variable(10) for _ in range(21)]
    loss = sum(qs.check_loss(y - X @ b) for b in slopes)
    far = qs.Problem(loss, [b.sum() == 1e4 for b in slopes]).solve()
    twin = cp.Variable(10)
    optimum = 21 * cvxpy_optimum(cvxpy_loss(y - X @ twin, 0.5), [cp.sum(twin) == 1e4])
    assert far.objective == pytest.approx(optimum, rel=1.1e-6)
    with pytest.raises(qs.InfeasibleError):
        qs.Problem(loss, [b >= 0 for b in slopes] + [slopes[0].sum() <= -1]).solve()


@pytest.mark.parametrize("stored", [np.asarray, sp.csr_array])
def test_an_argument_is_exact_however_much_cancels(stored):
    rng, t, a = np.random.default_rng(0), qs.Variable(5), qs.Variable(2)
    X, x, shifts = rng.normal(size=(7, 5)), 1e12 * rng.normal(size=5), np.array([1e9, 1e9 + 0.1])
    y = 0.3 * (X @ x) + 1e9
    loss = qs.composite_check_loss(y - 0.3 * (stored(X) @ t), [0.2, 0.7], a)
    fits = [Fraction(0.3) * sum(Fraction(p) * Fraction(q) for p, q in zip(row, x, strict=True)) for row in X]
    exact = [float(Fraction(b) - fit - Fraction(s)) for s in shifts for b, fit in zip(y, fits, strict=True)]
    np.testing.assert_allclose(exact_argument(loss, {t.key: x, a.key: shifts}), exact, rtol=1e-12, atol=1e-17)


def test_the_rounding_of_a_heavy_penalty_does_not_excuse_the_loss():
    """At this level the penalty's rounding is worth more than the whole objective. The fit is not exact."""
    noise, g = np.random.default_rng(0).normal(size=200).round(3), qs.Variable(200)
    model = qs.Problem(qs.ridge(1e8 + noise - g) + 1e7 * qs.l1(qs.diff(g, 3)))._lowered().model
    assert not Point.at(model, {g.key: np.full(200, 1e8)}).is_exact_fit


def test_a_model_whose_rows_read_no_unknown_is_solved():
    t = qs.Variable(3)
    problem = qs.Problem(qs.ridge(1 - 0 * t[[0, 1]]) + qs.l1(t), [qs.soc(0 * t, 1.0), 0 * t[0] <= 1])
    assert problem.solve("ipm").objective == pytest.approx(2.0)
