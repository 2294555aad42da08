"""Models with matrices and with every atom reach the optimum of cvxpy written by hand, with a duality gap."""

import numpy as np
import pytest

import qsocp as qs
from tests.core.support import assert_optimum, general_solvers, solve
from tests.language.models import MODELS, REGRESSIONS, TAUS, Data, optimum, problem

DATA = Data(0)


@general_solvers
@pytest.mark.parametrize("name", MODELS)
def test_a_model_is_solved_with_a_duality_gap(name, solver):
    data = Data(list(MODELS).index(name))
    solution = solve(problem(name, data, 2.0), solver)
    assert_optimum(solution, optimum(name, data, 2.0), solver)
    assert solution.evidence == "duality_gap"


@pytest.mark.parametrize("name", [name for name in MODELS if name != "pos"])
def test_a_default_path_is_optimal_all_along(name):
    lam = qs.Parameter(1.0)
    path = qs.path(problem(name, DATA, lam), lam, n_values=3, min_ratio=0.01)
    for value, solution in zip(path.values, path, strict=True):
        assert solution.objective == pytest.approx(optimum(name, DATA, value), rel=2e-6)


@pytest.mark.parametrize("name", REGRESSIONS)
def test_a_model_can_be_tuned(name):
    def build(rows, lam):
        return problem(name, DATA[rows], lam), lambda fit, new: fit["a"] + DATA.X[new] @ fit["b"]

    tuning = qs.tune(build, DATA.y, quantile=0.3, cv=2, values=[4.0, 1.0], random_state=0)
    assert tuning.solution.objective == pytest.approx(optimum(name, DATA, tuning.value), rel=2e-6)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("solver", ["clarabel", "admm"])
@pytest.mark.parametrize(
    ("loss", "degree"),
    [
        (lambda r, unit: qs.expectile_loss(r, 0.8), 2),
        (lambda r, unit: qs.smoothed_check_loss(r, 0.8, 0.5 * unit), 1),
        (lambda r, unit: qs.quad_form(r, np.eye(30) + 0.1), 2),
        (lambda r, unit: qs.sorted_l1(r, np.linspace(2, 1, 30)), 1),
    ],
)
def test_a_loss_is_free_of_units(loss, degree, solver, unit):
    b = qs.Variable(6)
    plain, scaled = (solve(qs.Problem(loss(u * DATA.y - DATA.X @ b, u)), solver) for u in (1, unit))
    assert scaled.objective == pytest.approx(unit**degree * plain.objective, rel=2e-6, abs=0)


@general_solvers
def test_joint_quantiles_take_columns_far_from_zero(solver):
    near, far = (
        qs.recipes.joint_regression(DATA.X + s, DATA.y, quantile=TAUS, penalty=qs.l1) for s in (0, 1e8)
    )
    assert solve(far, solver, max_iter=20_000).objective == pytest.approx(solve(near).objective, rel=2e-5)


def test_the_fast_solver_takes_l2_and_a_matrix_of_slopes():
    for name in ("l2", "responses"):
        assert_optimum(solve(problem(name, DATA, 2.0), "ipm"), optimum(name, DATA, 2.0), "ipm")


def test_values_and_duals_come_back_in_their_shapes():
    B, Y = qs.Variable((6, 3), name="B"), qs.Parameter(np.zeros((30, 3)))
    loss, penalty, floor = qs.check_loss(Y - DATA.X @ B, TAUS), qs.l1(B.T), B >= -0.1
    model = qs.Problem(loss + penalty, [floor])
    Y.value = DATA.Y
    solution = solve(model, "clarabel")
    np.testing.assert_allclose(solution[DATA.X @ B], DATA.X @ solution["B"])
    stationarity = -DATA.X.T @ solution.dual(loss) + solution.dual(penalty).T - solution.dual(floor)
    np.testing.assert_allclose(stationarity, np.zeros((6, 3)), atol=1e-5)
    assert solve(model, "admm", warm_start=solution)[B].shape == (6, 3)


def test_a_matrix_can_be_reweighted():
    model = problem("responses", DATA, 2.0)
    pilot = solve(model)
    assert solve(qs.adaptive(model, pilot))["B"].shape == (6, 3)
    assert qs.scad(model).solve().objective < pilot.objective
