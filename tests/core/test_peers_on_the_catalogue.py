"""ADMM and the conic back ends on models of every structure."""

import numpy as np
import pytest
import scipy.sparse as sp

import qsocp as qs
from problems.catalogue import CASES, WITH_OWN_ATOM
from qsocp.linalg.blocks import BlockOperator
from qsocp.solvers import least_squares
from qsocp.solvers.base import Settings
from qsocp.solvers.normal_equations import ColumnSystem, RowSystem, SparseSystem, System

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("name", CASES)
def test_admm_and_clarabel_certify_the_same_optimum(name):
    problem = CASES[name](True).build_qsocp()
    solutions = [
        problem.solve(solver) for solver in ["admm", "clarabel"][: 1 if name in WITH_OWN_ATOM else 2]
    ]
    assert {solution.status for solution in solutions} == {"optimal"}
    assert solutions[0].objective == pytest.approx(solutions[-1].objective, rel=2e-6)


@pytest.mark.parametrize("name", ["spline_2k", "spline_2k_rounded", "trend1_1k"])
def test_clarabel_takes_heavy_penalties_on_differences(name):
    problem = CASES[name](False).build_qsocp()
    assert problem.compile().c.max() < 10
    assert problem.solve("clarabel").status == "optimal"


def test_a_compiled_program_follows_a_parameter_over_many_decades():
    y, g, lam = np.cumsum(RNG.normal(size=200)), qs.Variable(200), qs.Parameter(1.0)
    problem = qs.Problem(qs.check_loss(y - g) + lam * qs.l1(qs.diff(g, 2)))
    first = problem.compile()
    lam.value = 1.01
    assert problem.compile().A is first.A
    for lam.value in (1e4, 0.0, 3.0):
        assert problem.solve("clarabel").status == "optimal"


def system_of(problem):
    form = problem._lowered().form()
    return least_squares._choose_system(form.coupled, np.ones(form.size), Settings())


@pytest.mark.parametrize("name", ["spline_2k", "additive", "trend2_10k", "denoise", "panel", "bondell_9"])
def test_sparse_models_get_a_sparse_factor(name):
    assert type(system_of(CASES[name](False).build_qsocp())) is SparseSystem


def composite(n, p):
    b = qs.Variable(p)
    loss = qs.composite_check_loss(
        RNG.normal(size=n) - RNG.normal(size=(n, p)) @ b, [0.2, 0.7], qs.Variable(2)
    )
    return qs.Problem(loss + qs.l1(qs.diff(b)), [b.sum() == 1, b >= -1])


def joint(n, p):
    B = qs.Variable((p, 3))
    loss = qs.check_loss(RNG.normal(size=(n, 3)) - qs.Variable(3) - RNG.normal(size=(n, p)) @ B)
    return qs.Problem(loss + qs.l1(B), [B <= 1])


def scattered(n, p):
    b = qs.Variable(p)
    return qs.Problem(qs.check_loss(RNG.normal(size=n) - sp.random_array((n, p), density=0.2, rng=RNG) @ b))


@pytest.mark.parametrize(
    ("model", "n", "p", "kind"),
    [
        (composite, 40, 90, RowSystem),
        (composite, 90, 40, ColumnSystem),
        (composite, 20, 90, SparseSystem),
        (joint, 40, 90, RowSystem),
        (joint, 90, 40, SparseSystem),
        (scattered, 100, 300, RowSystem),
        (scattered, 300, 100, ColumnSystem),
    ],
)
def test_each_system_solves_the_least_squares_problem(model, n, p, kind):
    system = system_of(model(n, p))
    assert type(system) is kind
    matrices = [np.eye(system.diagonal.size), *(A.sparse().toarray() for A in system.operators)]
    for ratio in (1.0, 7.0):
        system.factor(RNG.uniform(0.1, 10, len(matrices)))
        roots = np.sqrt(system.weights * np.where(system.is_main, ratio, 1))
        targets = [RNG.normal(size=len(matrix)) for matrix in matrices]
        left, right = (np.concatenate(list(map(np.multiply, roots, own))) for own in (matrices, targets))
        x, images = system.solve(targets[1:], targets[0], ratio)
        np.testing.assert_allclose(x, np.linalg.lstsq(left, right)[0], atol=1e-8)
        np.testing.assert_allclose(np.concatenate(images), np.vstack(matrices[1:]) @ x, atol=1e-8)


def test_the_blocks_of_a_tall_design_are_not_written_out(monkeypatch):
    problem = joint(90, 40)
    problem._lowered()
    monkeypatch.setattr(BlockOperator, "base", lambda *_: pytest.fail("written out"))
    system_of(problem).factor(np.ones(3))


def test_a_dense_factor_waits_until_the_solves_have_paid_for_it(monkeypatch):
    form, factors, factor = composite(90, 60)._lowered().form(), [], System.factor
    monkeypatch.setattr(System, "factor", lambda *given: factors.append(factor(*given)))
    weights = np.ones(1 + len(form.coupled))
    solver = least_squares.LeastSquares(form.coupled, np.ones(form.size), weights, Settings())
    solver.approach(10.0 ** np.arange(weights.size))
    assert len(factors) == 1
    for _ in range(form.size):
        solver.solve(form.zero_duals(), np.zeros(form.size))
    solver.approach(10.0 ** np.arange(weights.size))
    assert len(factors) == 2


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_admm_solves_a_linear_program_with_a_direction_that_nothing_determines(scale):
    rng = np.random.default_rng(1)
    A, x, t = rng.normal(size=(60, 10)), qs.Variable(10), qs.Variable(2)
    costs = -rng.uniform(size=60) @ A
    problem = qs.Problem(scale * (costs @ x + t.sum()), [A @ x <= 1, t.sum() >= x[0] / 100])
    assert problem.solve("admm").objective == pytest.approx(problem.solve("clarabel").objective, rel=2e-6)


@pytest.mark.parametrize(("solver", "word"), [("clarabel", "Clarabel"), ("scs", "SCS"), ("admm", "20")])
def test_verbose_reaches_the_solver(capfd, solver, word):
    CASES["root_lasso"](True).build_qsocp().solve(solver, verbose=True)
    assert word in capfd.readouterr().out
