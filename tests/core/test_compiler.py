"""`compile()` is the paper's SOCP, and can be solved outside the library."""

import cvxpy as cp
import numpy as np
import pytest

import qsocp as qs
from tests.core.compositions import Composition
from tests.core.support import (
    DECILES,
    assert_optimum,
    cvxpy_optimum,
    paper_model,
    paper_reference,
    sample,
    solve_directly,
)

DATA = sample(n=25, p=32, group_size=8)
N, P, GROUPS, GROUP_SIZE = 25, 32, 4, 8
quantiles = pytest.mark.parametrize("quantile", [0.3, DECILES], ids=["K=1", "K=9"])


def literal_optimum(levels, lambda1=1.5, lambda2=3.0):
    """The program as the paper prints it, with its two-sided inequality."""
    plus, minus, z = cp.Variable(P, nonneg=True), cp.Variable(P, nonneg=True), cp.Variable(GROUPS)
    gamma = cp.Variable(2)
    cost, rules = lambda1 * cp.sum(plus + minus) + lambda2 * cp.sum(z), []
    for level in np.atleast_1d(levels):
        above, below = cp.Variable(N, nonneg=True), cp.Variable(N, nonneg=True)
        residual = DATA.y - cp.Variable() - DATA.U @ gamma - DATA.X @ (plus - minus)
        cost += level * cp.sum(above) + (1 - level) * cp.sum(below)
        rules += [-below <= residual, residual <= above]
    for group in range(GROUPS):
        own = DATA.groups == group
        rules.append(cp.SOC(z[group], cp.hstack([plus[own], minus[own]])))
    return cvxpy_optimum(cost, rules)


@quantiles
def test_it_has_the_optimum_of_the_literal_program_and_of_the_plain_form(quantile):
    program = paper_model(DATA, quantile=quantile, covariates=DATA.U).compile()
    optimum = program.objective(solve_directly(program)[0])
    assert optimum == pytest.approx(literal_optimum(quantile), rel=1e-7)
    assert optimum == pytest.approx(paper_reference(DATA, quantile=quantile, covariates=DATA.U)[0], rel=1e-7)


@quantiles
def test_it_has_the_papers_blocks_and_one_cone_of_dimension_2n_plus_1_a_group(quantile):
    program = paper_model(DATA, quantile=quantile).compile()
    sizes = {name: part.stop - part.start for name, part in program.blocks.items()}
    rows = N * np.size(quantile)
    assert {"theta+": P, "theta-": P, "z": GROUPS, "r+": rows, "r-": rows}.items() <= sizes.items()
    assert program.cones.second_order == (2 * GROUP_SIZE + 1,) * GROUPS
    for line in ("theta+", "r-", f"{GROUPS} of dimension {2 * GROUP_SIZE + 1}"):
        assert line in str(program)


def test_the_group_lasso_alone_has_cones_of_dimension_n_plus_1_and_the_lasso_none():
    grouped = qs.recipes.group_lasso(DATA.X, DATA.y, DATA.groups, lambda2=1.0)
    assert grouped.compile().cones.second_order == (GROUP_SIZE + 1,) * GROUPS
    assert qs.recipes.lasso(DATA.X, DATA.y, lambda1=1.0).compile().cones.second_order == ()


def test_the_dense_design_enters_once_for_nine_quantiles():
    data = sample(n=100, p=200)
    assert data.X.size < paper_model(data, quantile=DECILES).compile().A.nnz < 1.5 * data.X.size


@quantiles
@pytest.mark.parametrize("stem", ["theta", "r"])
def test_positive_and_negative_parts_are_complementary(quantile, stem):
    program = paper_model(DATA, *np.size(quantile) * np.array([1.0, 2.0]), quantile=quantile).compile()
    x, _ = solve_directly(program)
    plus, minus = x[program.blocks[f"{stem}+"]], x[program.blocks[f"{stem}-"]]
    assert min(plus.max(), minus.max()) > 1e-2
    assert np.abs(np.minimum(plus, minus)).max() < 1e-6


@pytest.mark.parametrize("seed", range(6))
def test_an_outside_answer_is_mapped_back_and_certified(seed):
    model = Composition(seed)
    solution = model.problem.recover(*solve_directly(model.problem.compile()))
    assert solution.status == "optimal"
    assert_optimum(solution, model.optimum, "clarabel")
    assert model.evaluate(solution)[0] == pytest.approx(model.optimum, rel=1e-6)


def test_the_cvxpy_problem_is_mapped_back_and_certified():
    problem = paper_model(DATA)
    exported = problem.compile().to_cvxpy()
    with pytest.raises(qs.SolverError, match="no solution"):
        problem.recover(exported)
    exported.solve(solver="CLARABEL")
    solution = problem.recover(exported)
    assert solution.status == "optimal"
    assert_optimum(solution, paper_reference(DATA)[0], "clarabel")


def test_an_outside_answer_without_a_dual_is_not_called_optimal():
    problem = paper_model(DATA)
    with pytest.warns(qs.ConvergenceWarning):
        solution = problem.recover(solve_directly(problem.compile())[0])
    assert solution.status != "optimal"
    assert solution.objective == pytest.approx(paper_reference(DATA)[0], rel=1e-6)


def test_an_outside_answer_of_the_wrong_shape_is_refused():
    with pytest.raises(qs.SolverError, match=r"x has shape \(3,\)"):
        paper_model(DATA).recover(np.zeros(3))
