"""Each kind of term and of constraint by "ipm", against the same model written in cvxpy."""

import cvxpy as cp
import numpy as np
import pytest

import qsocp as qs
from problems.soundness.user_atoms import GroupMaxWithoutProx
from tests.core.support import cvxpy_groups, cvxpy_loss, cvxpy_optimum, sample
from tests.ipm.support import assert_ipm_reaches
from tests.models.atoms import Deadband

SHAPES = {"tall": sample(n=60, p=12), "wide": sample(n=30, p=120)}
shapes = pytest.mark.parametrize("data", SHAPES.values(), ids=SHAPES)


def fours(b):
    return np.arange(b.size) // 4


def falling(b):
    return np.r_[3.0, 2.0, 2.0, np.ones(b.size - 3)]


def cvxpy_group_max(b):
    return sum(cp.norm_inf(b[first : first + 4]) for first in range(0, b.size, 4))


def cvxpy_smoothed(r, quantile, width):
    return cp.sum((quantile - 0.5) * r + cp.huber(r, width) / (4 * width) + width / 4)


# Each entry is the qsocp side and the cvxpy side.
LOSSES = {
    "check": (lambda r: qs.check_loss(r, 0.2), lambda r: cvxpy_loss(r, 0.2)),
    "one-sided": (lambda r: qs.pos(r) + qs.pos(-r - 1), lambda r: cp.sum(cp.pos(r) + cp.pos(-r - 1))),
    "smoothed": (lambda r: qs.smoothed_check_loss(r, 0.2, 0.7), lambda r: cvxpy_smoothed(r, 0.2, 0.7)),
    "squares": (qs.ridge, cp.sum_squares),
    "expectile": (
        lambda r: qs.expectile_loss(r, 0.2),
        lambda r: 0.2 * cp.sum_squares(cp.pos(r)) + 0.8 * cp.sum_squares(cp.neg(r)),
    ),
    "norm": (lambda r: 5 * qs.l2(r), lambda r: 5 * cp.norm2(r)),
    "largest": (lambda r: 20 * qs.linf(r), lambda r: 20 * cp.norm_inf(r)),
}
PENALTIES = {
    "ridge": (qs.ridge, cp.sum_squares),
    "groups": (lambda b: qs.group_l2(b, fours(b)), lambda b: cvxpy_groups(b, fours(b))),
    "l1, groups and ridge": (
        lambda b: qs.l1(b) + qs.group_l2(b, fours(b)) + qs.ridge(b),
        lambda b: cp.norm1(b) + cvxpy_groups(b, fours(b)) + cp.sum_squares(b),
    ),
    "overlapping groups": (
        lambda b: qs.l2(b[:8]) + qs.l2(b[4:]),
        lambda b: cp.norm2(b[:8]) + cp.norm2(b[4:]),
    ),
    "norm of differences": (lambda b: qs.l2(qs.diff(b)), lambda b: cp.norm2(cp.diff(b))),
    "quadratic form": (
        lambda b: qs.quad_form(b, np.eye(b.size) + 1),
        lambda b: cp.sum_squares(b) + cp.square(cp.sum(b)),
    ),
    "sorted": (
        lambda b: qs.sorted_l1(b, falling(b)),
        lambda b: cp.norm_inf(b) + cp.sum_largest(cp.abs(b), 3) + cp.norm1(b),
    ),
    "largest by group": (lambda b: qs.linf(b, fours(b)), cvxpy_group_max),
}
CONSTRAINTS = {
    "bounds": (lambda b: [b >= -0.1, b <= 0.5],) * 2,
    "order": (lambda b: [b[:-1] <= b[1:]],) * 2,
    "equalities": (lambda b: [b.sum() == -1, b[0] == b[1]],) * 2,
    "dependent equalities": (lambda b: [b[0] + b[1] == 3, 2 * b[0] + 2 * b[1] == 6],) * 2,
    "ball": (lambda b: [qs.soc(b, 1.0)], lambda b: [cp.norm2(b) <= 1]),
    "cone": (lambda b: [qs.soc(b[1:], b[0] / 2)], lambda b: [cp.norm2(b[1:]) <= b[0] / 2]),
}


def residual(data, b, intercept):
    return data.y - intercept - data.X @ b


def unknowns(data):
    """The slopes and the residual, in qsocp and then in cvxpy."""
    b, c = qs.Variable(data.X.shape[1]), cp.Variable(data.X.shape[1])
    return b, residual(data, b, qs.Variable()), c, residual(data, c, cp.Variable())


@shapes
@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_has_the_optimum_of_cvxpy(name, data):
    (ours, theirs), (b, r, c, s) = LOSSES[name], unknowns(data)
    assert_ipm_reaches(qs.Problem(ours(r) + 2 * qs.l1(b)), theirs(s) + 2 * cp.norm1(c))


@shapes
@pytest.mark.parametrize("name", PENALTIES)
def test_a_penalty_has_the_optimum_of_cvxpy(name, data):
    (ours, theirs), (b, r, c, s) = PENALTIES[name], unknowns(data)
    assert_ipm_reaches(qs.Problem(qs.check_loss(r, 0.3) + 2 * ours(b)), cvxpy_loss(s, 0.3) + 2 * theirs(c))


@shapes
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_a_binding_constraint_has_the_optimum_of_cvxpy(name, data):
    (ours, theirs), (b, r, c, s) = CONSTRAINTS[name], unknowns(data)
    objective = cvxpy_loss(s, 0.3) + cp.norm1(c)
    problem = qs.Problem(qs.check_loss(r, 0.3) + qs.l1(b), ours(b))
    solution = assert_ipm_reaches(problem, objective, theirs(c))
    assert solution.violation < 1e-6
    assert solution.objective > 1.0001 * cvxpy_optimum(objective)


@shapes
def test_a_users_loss_is_taken_by_its_conic_form(data):
    b, r, c, s = unknowns(data)
    objective = cp.sum(cp.pos(cp.abs(s) - 0.5)) + 2 * cp.norm1(c)
    assert_ipm_reaches(qs.Problem(Deadband(r) + 2 * qs.l1(b)), objective, evidence="residuals")


@shapes
def test_a_users_penalty_without_a_prox_is_taken_by_its_conic_form(data):
    b, r, c, s = unknowns(data)
    problem = qs.Problem(qs.check_loss(r, 0.3) + 2 * GroupMaxWithoutProx(b, fours(b)))
    assert_ipm_reaches(problem, cvxpy_loss(s, 0.3) + 2 * cvxpy_group_max(c), evidence="residuals")


def test_a_linear_cost_over_a_ball_is_least_opposite_the_cost():
    cost, x = np.array([3.0, -4.0, 12.0]), qs.Variable(3)
    solution = qs.Problem(cost @ x, [qs.soc(x, 2.0)]).solve("ipm")
    assert solution.objective == pytest.approx(-26, rel=1e-6)
    np.testing.assert_allclose(solution[x], -2 * cost / 13, atol=1e-5)
