"""Parts and nested atoms, against numpy and against the same models written in cvxpy."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import huber

import qsocp as qs
from qsocp.model.parts import lifted
from tests.core.support import rho
from tests.language.support import assert_same

pytestmark = pytest.mark.filterwarnings("ignore:.*SCIPY backend")
RNG = np.random.default_rng(0)
X, Y, POINT = RNG.normal(size=(24, 4)), RNG.standard_t(3, (24, 3)), RNG.normal(size=(4, 3))
Y += X @ POINT
TAUS, ROWS = np.array([0.2, 0.5, 0.8]), np.array([[1.0], [0.0], [2.0], [0.5]])
MEANS = np.eye(3)[:, [0] * 4 + [1] * 8 + [2] * 12] / [[4], [8], [12]]

SUMMANDS = {
    "check_loss": (lambda z, **axis: qs.check_loss(z, TAUS, **axis), rho(POINT, TAUS)),
    "l1": (lambda z, **axis: qs.l1(z, weights=ROWS, **axis), ROWS * np.abs(POINT)),
    "pos": (qs.pos, POINT.clip(0)),
    "ridge": (qs.ridge, POINT**2),
    "expectile": (lambda z, **axis: qs.expectile_loss(z, 0.3, **axis), np.abs(POINT) * rho(POINT, 0.3)),
    "huber": (lambda z, **axis: qs.huber_loss(z, 0.5, 0.4, **axis), huber(0.4, POINT)),
    "smoothed": (
        lambda z, **axis: qs.smoothed_check_loss(z, 0.5, 0.4, **axis),
        huber(0.4, POINT) / 0.8 + 0.1,
    ),
}


@pytest.mark.parametrize("name", SUMMANDS)
def test_parts_are_the_summands_along_an_axis_and_the_atom_is_their_sum(name):
    (write, summands), B = SUMMANDS[name], qs.Variable((4, 3))
    assert_same(lifted(write(B).parts), summands, {B: POINT})
    for axis in (0, 1, -1):
        assert_same(lifted(write(B, axis=axis).parts), summands.sum(axis), {B: POINT})
        assert_same(lifted(write(B, axis=axis)), summands.sum(), {B: POINT})


def test_grouped_and_composite_atoms_have_a_part_for_each_group():
    B, a = qs.Variable((4, 3)), qs.Variable(3)
    point = {B: POINT, a: TAUS}
    by_label = [np.linalg.norm(POINT[:, ::2]), np.linalg.norm(POINT[:, 1])]
    assert_same(lifted(qs.group_l2(B, ["b", "a", "b"]).parts), by_label, point)
    assert_same(lifted((2 * qs.linf(B, axis=1)).parts), 2 * np.abs(POINT).max(axis=1), point)
    assert_same(lifted(qs.sorted_l1(B, [1, 0, 0], axis=1).parts), np.abs(POINT).max(axis=1), point)
    composite = qs.composite_check_loss(B[:, 0], TAUS, a, axis=1)
    assert_same(lifted(composite.parts), rho(POINT[:, :1] - TAUS, TAUS).sum(axis=0), point)
    assert_same(lifted(qs.maximum(B, 0.1, a)), np.maximum(np.maximum(POINT, 0.1), TAUS), point)
    assert_same(lifted(qs.maximum(B, axis=0)), POINT.max(axis=0), point)


OPERATIONS = {
    "one": lambda p: p[2, 1],
    "a row": lambda p: p[2],
    "repeats": lambda p: p[[0, 0, 3]],
    "a mask": lambda p: p[POINT > 0].mean(),
    "sums": lambda p: np.sum(p.T, axis=1),
    "weights": lambda p: (ROWS * p / TAUS).sum(),
    "products": lambda p: np.abs(X) @ p @ TAUS,
    "a sparse product": lambda p: sp.csr_array([[0, 2.0, 0, 1], [0, 0, 0, 0], [3, 0, 0, 0]]) @ p,
    "with others": lambda p: (1 + p[0] + p[1] - TAUS).sum(),
    "joined": lambda p: np.concatenate([p[:1], 2 * p[2:]]),
    "a loop": lambda p: sum(row for row in p),
}


@pytest.mark.parametrize("name", OPERATIONS)
@pytest.mark.parametrize("atom", ["l1", "huber"])
def test_parts_follow_numpy_alone_and_inside_an_atom(atom, name):
    (write, summands), B = SUMMANDS[atom], qs.Variable((4, 3))
    ours, expected = OPERATIONS[name](write(B).parts), OPERATIONS[name](summands)
    assert_same(lifted(ours), expected, {B: POINT})
    assert_same(lifted(qs.pos(ours).parts), expected, {B: POINT})


def test_sums_of_parts_take_no_more_cones_than_they_must():
    losses = qs.check_loss(Y[:, 0] - X @ qs.Variable(4)).parts
    assert qs.Problem(losses[:10].mean())._formulation.nestings == []
    assert [nesting.size for nesting in qs.Problem(qs.maximum(MEANS @ losses))._formulation.nestings] == [3]


def pinball(r, tau):
    return cp.multiply(tau, cp.pos(r)) + cp.multiply(1 - tau, cp.neg(r))


def l1(r):
    return cp.sum(cp.abs(r))


# Each side's objective and constraints, from the residuals R and the slopes B.
MODELS = {
    "worst quantile": (
        lambda R, B: [qs.maximum(qs.check_loss(R, TAUS, axis=0).parts / TAUS)],
        lambda R, B: [cp.max(cp.sum(pinball(R, TAUS[None]), axis=0) / TAUS)],
    ),
    "worst of uneven groups": (
        lambda R, B: [qs.maximum(MEANS @ qs.huber_loss(R, 0.7, 0.5, axis=1).parts) + 0.1 * qs.l1(B)],
        lambda R, B: [
            cp.max(MEANS @ cp.sum(0.7 * cp.huber(cp.pos(R), 0.5) + 0.3 * cp.huber(cp.neg(R), 0.5), axis=1))
            + 0.1 * l1(B)
        ],
    ),
    "worst of a loop": (
        lambda R, B: [qs.maximum([qs.l1(r) + 0.1 * qs.ridge(B) for r in R])],
        lambda R, B: [cp.max(cp.sum(cp.abs(R), axis=1)) + 0.1 * cp.sum_squares(B)],
    ),
    "exclusive": (
        lambda R, B: [qs.l1(R) + qs.ridge(qs.l1(B, axis=1).parts)],
        lambda R, B: [l1(R) + cp.sum_squares(cp.sum(cp.abs(B), axis=1))],
    ),
    "three deep": (
        lambda R, B: [qs.l1(R) + 3 * qs.ridge(qs.pos(qs.group_l2(B, axis=1).parts - 0.5))],
        lambda R, B: [l1(R) + 3 * cp.square(cp.sum(cp.pos(cp.norm(B, axis=1) - 0.5)))],
    ),
    "a tail of losses under a bound": (
        lambda R, B: [qs.l2(B), qs.cvar(qs.expectile_loss(R, 0.5).parts, 0.8) <= 4.5],
        lambda R, B: [cp.norm(B, "fro"), cp.cvar(cp.square(R).flatten("C") / 2, 0.8) <= 4.5],
    ),
    "robust rows": (
        lambda R, B: [qs.l1(R), B[0] + qs.l2(B[1:]) <= [0.5, 1, 2]],
        lambda R, B: [l1(R), B[0] + cp.norm(B[1:], "fro") <= np.array([0.5, 1, 2])],
    ),
    "a norm of affine and convex entries": (
        lambda R, B: [qs.l1(R) + 9 * qs.l2([B[0, 0], qs.linf(B[1:])])],
        lambda R, B: [l1(R) + 9 * cp.norm(cp.hstack([cp.abs(B[0, 0]), cp.max(cp.abs(B[1:]))]))],
    ),
    "a loss of norms": (
        lambda R, B: [qs.check_loss(qs.group_l2(R, axis=1).parts, 0.3) + qs.maximum(B, 0, -2 * B - 1).sum()],
        lambda R, B: [0.3 * cp.sum(cp.norm(R, axis=1)) + cp.sum(cp.maximum(B, 0, -2 * B - 1))],
    ),
}


def ours(name, level=0.0, unit=1.0):
    a, B = qs.Variable(3, name="a"), qs.Variable((4, 3), name="B")
    objective, *constraints = MODELS[name][0](unit * Y + level - a - X @ B, B)
    return qs.Problem(objective, constraints)


@pytest.mark.parametrize("name", MODELS)
def test_the_optimum_and_the_export_are_cvxpys(name):
    a, B = cp.Variable((1, 3)), cp.Variable((4, 3))
    objective, *constraints = MODELS[name][1](Y - a - X @ B, B)
    optimum = pytest.approx(cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL"), rel=2e-6)
    problem = pickle.loads(pickle.dumps(ours(name)))
    solution = problem.solve("ipm")
    assert (solution.status, solution.evidence, solution.objective) == ("optimal", "duality_gap", optimum)
    assert len(solution.values) == len(problem.variables) == 2
    a.value, B.value = solution["a"][None], solution["B"]
    assert solution.objective == pytest.approx(objective.value, rel=1e-12)
    assert problem.to_cvxpy().solve("CLARABEL") == optimum


def test_every_solver_agrees():
    assert qs.verify(ours("exclusive"), ["ipm", "admm", "clarabel", "to_cvxpy"])


@pytest.mark.parametrize(("level", "unit"), [(1e8, 1.0), (0.0, 1e-9), (0.0, 1e9)])
def test_the_level_and_the_units_of_the_data_do_not_matter(level, unit):
    solution = ours("worst quantile", level, unit).solve()
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(unit * ours("worst quantile").solve().objective, rel=2e-6)


def test_bounds_on_parts_have_cvxpys_duals():
    B, C, caps = qs.Variable((4, 3)), cp.Variable((4, 3)), np.array([0.3, 0.5, 50, 0.2])
    rule, twin = caps >= qs.l1(B, axis=1).parts, cp.sum(cp.abs(C), axis=1) <= caps
    solution = qs.Problem(qs.ridge(Y - X @ B), [rule]).solve(tol=1e-9)
    cp.Problem(cp.Minimize(cp.sum_squares(Y - X @ C)), [twin]).solve("CLARABEL")
    np.testing.assert_allclose(solution.dual(rule), twin.dual_value, rtol=1e-3, atol=1e-5)
    assert np.all(np.abs(solution[B]).sum(axis=1) <= caps * (1 + 1e-14))


def test_an_exact_fit_no_feasible_point_and_no_least_value_are_told_apart():
    b = qs.Variable(4)
    assert qs.Problem(qs.maximum(qs.l1(X @ POINT[:, 0] - X @ b).parts)).solve().status == "optimal"
    with pytest.raises(qs.InfeasibleError):
        qs.Problem(qs.l1(b), [qs.l1(b).parts <= 1, b.sum() >= 5]).solve()
    with pytest.raises(qs.UnboundedError):
        qs.Problem(qs.maximum(qs.l1(b).parts) - b.sum()).solve()


def test_a_path_starts_where_a_nested_penalty_vanishes():
    B, lam = qs.Variable((4, 3)), qs.Parameter(1.0)
    problem = qs.Problem(qs.check_loss(Y - X @ B) + lam * qs.maximum(qs.l1(B, axis=1).parts))
    path = qs.path(problem, lam, n_values=2, min_ratio=0.95)
    assert np.abs(path[B][0]).max() < 1e-5 < 1e-3 < np.abs(path[B][1]).max()


def test_a_copy_has_parameters_of_its_own():
    b, radius = qs.Variable(4), qs.Parameter(0.0)
    problem = qs.Problem(qs.l1(Y[:, 0] - X @ b) + 50 * qs.pos(qs.l2(b) - radius))
    twin = copy.deepcopy(problem)
    radius.value = 9.0
    assert np.abs(twin.solve()[b]).max() < 1e-6 < 0.1 < np.abs(problem.solve()[b]).max()


def test_a_conic_form_of_your_own_may_use_parts_and_signs():
    class RowMax(qs.Atom):
        def value(self, z):
            return max(np.abs(z.reshape(4, 3)).sum(axis=1).max() - 1, 0)

        def conic_form(self, z):
            t = qs.Variable(nonneg=True)
            return t, [qs.l1(z.reshape(4, 3), axis=1).parts <= 1 + t]

    B = qs.Variable((4, 3))
    built_in = qs.Problem(qs.l1(Y - X @ B) + 99 * qs.pos(qs.maximum(qs.l1(B, axis=1).parts) - 1)).solve()
    mine = qs.Problem(qs.l1(Y - X @ B) + 99 * RowMax(B)).solve()
    assert mine.objective == pytest.approx(built_in.objective, rel=2e-6)


def test_the_formula_prints_as_it_is_nested():
    B = qs.Variable((4, 3), name="B")
    problem = qs.Problem(qs.maximum(qs.l2(B), 1) + qs.ridge(qs.l1(B, axis=1).parts), [qs.pos(B).parts <= 2])
    assert str(problem).splitlines() == [
        "minimize    maximum(||B||_2, 1) + ||parts(||B||_1, axis=1)||^2_2",
        "subject to  parts(sum (B)_+) <= 2",
        "over        B in R^(4 x 3)",
    ]
    hinges = (qs.maximum(B, 0)[0] - qs.Variable(3, name="w", nonneg=True)).mean()
    printed = "minimize    2 * mean(maximum(B, 0)[0] - w)\nover        B in R^(4 x 3), w in R_+^3"
    assert str(copy.deepcopy(qs.Problem(2 * hinges))) == printed


@pytest.mark.parametrize(
    ("write", "reason"),
    [
        (lambda b, p: qs.ridge(qs.l1(b) - 1), "may be negative"),
        (lambda b, p: qs.l1(p + b), "may be negative"),
        (lambda b, p: qs.l2(qs.maximum(b, -1)), "may be negative"),
        (lambda b, p: qs.check_loss(1 - qs.maximum(b, 0)), "cannot be negated"),
        (lambda b, p: qs.smoothed_check_loss(p, 0.2, 1), "not known to grow"),
        (lambda b, p: qs.nuclear(p.reshape(2, 2)), "not known to grow"),
        (lambda b, p: qs.quad_form(p, X.T @ X), "not known to grow"),
        (lambda b, p: qs.diff(p), "not affine"),
        (lambda b, p: qs.soc(p, 1), "not affine"),
        (lambda b, p: X @ p, "must not be negative"),
        (lambda b, p: p / -2, "must not be negative"),
        (lambda b, p: qs.Parameter(-1.0) * p, "must not be negative"),
        (lambda b, p: -(qs.Parameter(np.ones(4)) @ p), "negative"),
        (lambda b, p: p - p, "only what is affine"),
        (lambda b, p: p * b, "not convex"),
        (lambda b, p: b @ p, "not convex"),
        (lambda b, p: p >= 1, "lower bound"),
        (lambda b, p: b <= p, "lower bound"),
        (lambda b, p: p == b, "write <="),
        (lambda b, p: p <= qs.l2(b), "must be affine"),
        (lambda b, p: qs.Problem(p), r"\.sum\(\)"),
        (lambda b, p: qs.l1(b) <= b, r"\.parts"),
        (lambda b, p: qs.pos(b) + b, r"\.parts"),
        (lambda b, p: qs.l1(b, axis=1), "axis cannot be 1"),
        (lambda b, p: qs.maximum(b, b[1:]), "do not broadcast"),
        (lambda b, p: qs.cvar(b, 1), "below 1"),
        (lambda b, p: qs.huber_loss(b, 0.5, 0), "must be positive"),
        (lambda b, p: qs.nuclear(b), "takes a matrix"),
    ],
)
def test_what_need_not_be_convex_is_refused_with_the_reason(write, reason):
    b = qs.Variable(4)
    with pytest.raises(qs.ModelError, match=reason):
        write(b, qs.l1(b).parts)


@pytest.mark.parametrize("write", [lambda p, c: qs.ridge(p + c), lambda p, c: qs.maximum(c * p)])
def test_a_parameter_that_turns_negative_is_refused_at_the_next_solve(write):
    c = qs.Parameter(1.0)
    problem = qs.Problem(write(qs.l1(qs.Variable(4) - 1).parts, c))
    c.value = -1.0
    with pytest.raises(qs.ModelError, match="negative"):
        problem.solve()


def test_the_bootstrap_does_not_leave_a_nested_loss_out():
    b = qs.Variable(4)
    loss = qs.check_loss(Y[:, 0] - X @ b)
    with pytest.raises(ValueError, match="inside an atom"):
        qs.bootstrap(qs.Problem(loss + qs.maximum(loss.parts)), b)
