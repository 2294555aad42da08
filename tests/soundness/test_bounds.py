"""`objective <= affine`, against cvxpy written by hand."""

import cvxpy as cp
import numpy as np
import pytest

import qsocp as qs
from problems.soundness.campaign import run_trial
from tests.core.support import cvxpy_groups, cvxpy_loss, cvxpy_optimum
from tests.soundness.support import assert_solved, every_solver, regression

X, Y = regression(p=6)
GROUPS, RANKS, ROOT = [0, 0, 1, 1, 2, 2], np.linspace(1, 0, 6), np.diff(np.eye(6), axis=0)

# The left side in qsocp and in cvxpy, and its degree
SIDES = {
    "l1": (qs.l1, cp.norm1, 1),
    "l2": (qs.l2, cp.norm2, 1),
    "linf": (qs.linf, cp.norm_inf, 1),
    "pos": (qs.pos, lambda t: cp.sum(cp.pos(t)), 1),
    "groups": (lambda t: qs.group_l2(t, GROUPS), lambda t: cvxpy_groups(t, GROUPS), 1),
    "sorted_l1": (lambda t: qs.sorted_l1(t, RANKS), lambda t: cp.dotsort(cp.abs(t), RANKS), 1),
    "sum": (
        lambda t: qs.l1(t) + 0.5 * qs.l2(t) - t[0] / 4,
        lambda t: cp.norm1(t) + cp.norm2(t) / 2 - t[0] / 4,
        1,
    ),
    "ridge": (qs.ridge, cp.sum_squares, 2),
    "quad_form": (lambda t: qs.quad_form(t, ROOT.T @ ROOT), lambda t: cp.sum_squares(ROOT @ t), 2),
}


def loss(t, unit=1.0):
    return qs.check_loss(unit * Y - qs.Variable() - X @ t, 0.3)


def twin_loss(t):
    return cvxpy_loss(Y - cp.Variable() - X @ t, 0.3)


@every_solver
@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("name", SIDES)
def test_the_optimum_and_the_multiplier_are_cvxpys_in_any_units(name, unit, solver):
    (ours, theirs, degree), t, u = SIDES[name], qs.Variable(6), cp.Variable(6)
    rule, twin = ours(t) <= 1.2 * unit**degree, theirs(u) <= 1.2
    optimum = cvxpy_optimum(twin_loss(u), [twin])
    solution = assert_solved(qs.Problem(loss(t, unit), [rule]), solver, unit * optimum)
    assert solution.dual(rule) * unit ** (degree - 1) == pytest.approx(np.sum(twin.dual_value), rel=1e-2)
    assert theirs(solution[t] / unit).value <= 1.2 * (1 + 2e-6)


@every_solver
@pytest.mark.parametrize("radius", [0.0, 1.2, 2.5])
@pytest.mark.parametrize("name", ["l1", "groups"])
def test_a_ball_gives_exact_zeros(name, radius, solver):
    (ours, theirs, _), t, u = SIDES[name], qs.Variable(6), cp.Variable(6)
    optimum = cvxpy_optimum(twin_loss(u), [theirs(u) <= radius])
    slopes = assert_solved(qs.Problem(loss(t), [ours(t) <= radius]), solver, optimum)[t]
    assert radius > 2 or np.any(np.abs(u.value) < 1e-6)
    np.testing.assert_array_equal(slopes == 0, np.abs(u.value) < 1e-6)


@every_solver
@pytest.mark.parametrize("name", ["l1", "sorted_l1", "ridge"])
def test_a_variable_above_an_atom_is_a_penalty(name, solver):
    (ours, theirs, _), t, r, u = SIDES[name], qs.Variable(6), qs.Variable(), cp.Variable(6)
    rule = r >= ours(t)
    optimum = cvxpy_optimum(twin_loss(u) + 2 * theirs(u))
    assert assert_solved(qs.Problem(loss(t) + 2 * r, [rule]), solver, optimum).dual(rule) == pytest.approx(2)


@pytest.mark.parametrize("name", ["l1", "ridge"])
@pytest.mark.parametrize("role", ["bound", "bound on the left", "multiplier"])
def test_a_path_over_a_parameter_in_a_bound(role, name):
    (ours, theirs, _), t, u, size = SIDES[name], qs.Variable(6), cp.Variable(6), qs.Parameter(1.0)
    rule = {
        "bound": ours(t) <= size,
        "bound on the left": size >= ours(t),
        "multiplier": ours(t) / size <= 1,
    }[role]
    values = [0.01, 0.5, 3.0, 1e4]
    path = qs.path(qs.Problem(loss(t), [rule]), size, values)
    expected = [cvxpy_optimum(twin_loss(u), [theirs(u) <= value]) for value in values]
    np.testing.assert_allclose(path.objectives, expected, rtol=1.1e-6)
    assert path[-1].dual(rule) == pytest.approx(0, abs=1e-6)


@every_solver
def test_an_infinite_weight_in_a_bound_holds_its_entry(solver):
    t, u = qs.Variable(6), cp.Variable(6)
    optimum = cvxpy_optimum(twin_loss(u), [cp.norm1(u[2:]) <= 1, u[1] == 0])
    problem = qs.Problem(loss(t), [qs.l1(t, weights=[0, np.inf, 1, 1, 1, 1]) <= 1])
    assert assert_solved(problem, solver, optimum)[t][1] == 0


@every_solver
def test_a_composite_loss_can_be_bounded(solver):
    t, u, a = qs.Variable(6), cp.Variable(6), cp.Variable(2)
    twin = cvxpy_loss(Y - a[0] - X @ u, 0.2) + cvxpy_loss(Y - a[1] - X @ u, 0.7) <= 35
    rule = qs.composite_check_loss(Y - X @ t, [0.2, 0.7], qs.Variable(2)) <= 35
    assert_solved(qs.Problem(qs.l1(t), [rule]), solver, cvxpy_optimum(cp.norm1(u), [twin]))


@every_solver
def test_the_rows_of_a_matrix_can_be_bounded(solver):
    B, U, a, taus = qs.Variable((6, 2)), cp.Variable((6, 2)), cp.Variable(2), [0.2, 0.7]
    twin = sum(cvxpy_loss(Y - a[k] - X @ U[:, k], tau) for k, tau in enumerate(taus))
    optimum = cvxpy_optimum(twin, [cp.sum(cp.norm(U, 2, axis=1)) <= 3])
    objective = qs.check_loss(Y[:, None] - qs.Variable(2) - X @ B, taus)
    assert_solved(qs.Problem(objective, [qs.group_l2(B, axis=1) <= 3]), solver, optimum)


@pytest.mark.parametrize("name", SIDES)
def test_a_bound_is_exported_as_one_constraint(name):
    (ours, theirs, _), t, u = SIDES[name], qs.Variable(6), cp.Variable(6)
    exported, twin = qs.Problem(loss(t), [ours(t) <= qs.Parameter(1.2)]).to_cvxpy(), theirs(u) <= 1.2
    assert exported.solve("CLARABEL") == pytest.approx(cvxpy_optimum(twin_loss(u), [twin]), rel=1e-6)
    (rule,) = exported.constraints
    assert np.sum(rule.dual_value) == pytest.approx(np.sum(twin.dual_value), rel=1e-3)


@every_solver
@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("name", ["l1", "l2", "ridge"])
def test_a_bound_that_cannot_hold_is_proved_infeasible(name, unit, solver):
    (ours, _, degree), t = SIDES[name], qs.Variable(6)
    for rules in ([ours(t) <= -(unit**degree)], [ours(t) <= unit**degree, t.sum() >= 3 * unit]):
        with pytest.raises(qs.InfeasibleError):
            assert_solved(qs.Problem(loss(t, unit), rules), solver, np.nan)


def test_a_bound_prints_as_written_and_adds_no_variable():
    t, r = qs.Variable(6, name="t"), qs.Variable(name="r")
    problem = qs.Problem(r, [qs.l1(t) + 2 * qs.l2(t) <= r + 1])
    assert "subject to  ||t||_1 + 2 * ||t||_2 <= r + 1\n" in str(problem)
    assert r"\le r + 1" in problem._repr_latex_()
    assert {variable.name for variable in problem.variables} == {"t", "r"}


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda t: qs.l1(t) >= 1, "not a convex"),
        (lambda t: qs.l1(t) == 1, "write <="),
        (lambda t: qs.l1(t) <= qs.l2(t), "must be affine"),
        (lambda t: qs.l1(t) <= t, r"shape \(6,\)"),
        (lambda t: qs.l1(t) <= np.nan, "(?i)nan"),
    ],
)
def test_a_bad_bound_is_refused_where_it_is_written(write, message):
    with pytest.raises(qs.ModelError, match=message):
        write(qs.Variable(6))


def test_a_square_that_vanishes_at_a_guess_gives_no_false_bound():
    """Written out about equal entries, the square's cone has duals that cancel to rounding."""
    trial = run_trial(7103, ["auto"], 200)
    assert trial.solves[0].answer.lower_bound <= trial.reference.price.objective


def test_a_loss_that_charges_nothing_for_a_unit_step_leaves_the_units_positive():
    (solve,) = [own for own in run_trial(102672, ["scs"]).solves if own.cut_at is None]
    assert solve.answer.status == "optimal", solve.answer.message
