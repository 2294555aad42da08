"""ADMM and the conic back ends on models of every structure."""

import numpy as np
import pytest
import scipy.sparse as sp

import qsocp as qs
from problems.catalogue import CASES, WITHOUT_CONES
from qsocp.linalg.blocks import BlockOperator
from qsocp.linalg.system import System
from qsocp.solvers.admm import least_squares
from qsocp.solvers.base import Settings

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("name", CASES)
def test_admm_and_clarabel_certify_the_same_optimum(name):
    problem = CASES[name](True).build_qsocp()
    solutions = [
        problem.solve(solver) for solver in ["admm", "clarabel"][: 1 if name in WITHOUT_CONES else 2]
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


def step_of(problem, weights=1.0):
    form = problem._lowered().form()
    weights = np.resize(weights, 1 + len(form.coupled))
    return form, least_squares.LeastSquares(
        form.coupled, np.ones(form.size), form.penalty.free, weights, Settings()
    )


@pytest.mark.parametrize("name", ["spline_2k", "additive", "trend2_10k", "denoise", "panel", "bondell_9"])
def test_sparse_models_get_a_sparse_factor(name):
    _, step = step_of(CASES[name](False).build_qsocp())
    assert step._system._factor._side < 20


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


@pytest.mark.parametrize("model", [composite, joint, scattered])
@pytest.mark.parametrize(("n", "p"), [(40, 300), (300, 40), (150, 120)])
def test_the_least_squares_step_is_that_of_numpy(model, n, p):
    form, step = step_of(model(n, p), RNG.uniform(0.1, 10, 10))
    matrices = [np.eye(form.size), *(block.operator.sparse().toarray() for block in form.coupled)]
    for _ in range(2):
        targets = [RNG.normal(size=len(matrix)) for matrix in matrices]
        left, right = (
            np.concatenate(list(map(np.multiply, step.weights**0.5, s))) for s in (matrices, targets)
        )
        x, images = step.solve(targets[1:], targets[0])
        np.testing.assert_allclose(x, np.linalg.lstsq(left, right)[0], atol=1e-8)
        np.testing.assert_allclose(np.concatenate(images), np.vstack(matrices[1:]) @ x, atol=1e-8)


def test_the_blocks_of_a_tall_design_are_not_written_out(monkeypatch):
    problem = joint(90, 40)
    problem._lowered()
    monkeypatch.setattr(BlockOperator, "base", lambda *_: pytest.fail("written out"))
    step_of(problem)


def test_a_dense_factor_waits_until_the_solves_have_paid_for_it(monkeypatch):
    form, factors, factor = composite(90, 60)._lowered().form(), [], System.factor
    monkeypatch.setattr(System, "factor", lambda *given, **named: factors.append(factor(*given, **named)))
    monkeypatch.setattr(System, "cost", 20.0)
    weights = np.ones(1 + len(form.coupled))
    solver = least_squares.LeastSquares(
        form.coupled, np.ones(form.size), form.penalty.free, weights, Settings()
    )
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
