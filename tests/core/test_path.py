"""lambda_max and paths."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import qsocp as qs
from tests.core.support import (
    DECILES,
    assert_optimum,
    every_solver,
    paper_model,
    paper_reference,
    reference,
    sample,
    solve,
    tolerance,
)

DATA = sample(n=41, p=16)
TIED = replace(DATA, y=np.round(DATA.y / 4))
WEIGHTS = np.r_[1e4, np.inf, np.linspace(0.5, 2, 14)]
MODELS = {
    "sparse group": lambda lam: paper_model(DATA, lam / 2, lam, covariates=DATA.U),
    "lasso": lambda lam: qs.recipes.lasso(DATA.X, DATA.y, lambda1=lam, quantile=0.1),
    "group": lambda lam: qs.recipes.group_lasso(DATA.X, DATA.y, DATA.groups, lambda2=lam),
    "composite": lambda lam: paper_model(DATA, lam / 2, lam, quantile=DECILES),
    "median between two rows": lambda lam: paper_model(sample(n=40), lam / 2, lam),
    "ties": lambda lam: paper_model(TIED, lam / 2, lam),
    "sample weights": lambda lam: paper_model(DATA, lam, lam, sample_weight=np.arange(41) % 3),
    "adaptive weights": lambda lam: paper_model(DATA, lam, lam, weights=WEIGHTS, group_weights={1: 1e4}),
    "elastic net": lambda lam: qs.recipes.elastic_net(DATA.X, DATA.y, lambda1=lam, lambda2=lam),
    "fixed ridge": lambda lam: qs.recipes.elastic_net(DATA.X, DATA.y, lambda1=lam, lambda2=0.5),
    "fixed l1": lambda lam: paper_model(DATA, 2.0, lam),
    "no intercept": lambda lam: paper_model(DATA, lam, lam, fit_intercept=False),
    "other units": lambda lam: paper_model(replace(DATA, X=1e-8 * DATA.X, y=1e8 * DATA.y), lam, lam),
    "constrained": lambda lam: paper_model(DATA, lam, lam, constraints=lambda t: [t <= 0]),
}


def built(model):
    lam = qs.Parameter(1.0, name="lam")
    return MODELS[model](lam), lam


@pytest.mark.parametrize("model", MODELS)
def test_all_is_zero_at_lambda_max_and_not_just_below(model):
    problem, lam = built(model)
    top = qs.lambda_max(problem, lam)
    assert lam.value == 1.0
    lam.value = top
    null = solve(problem)
    assert not null["theta"].any()
    lam.value = 0.99 * top
    below = problem.solve("clarabel", tol=1e-8)
    assert below["theta"].any()
    assert below.objective < null.lower_bound + 1e-7 * null.objective


@pytest.mark.parametrize("solver", ["clarabel", "scs", "admm", "ipm"])
@pytest.mark.parametrize("model", ["sparse group", "lasso", "ties"])
def test_every_solver_sees_the_first_coefficient_enter(model, solver):
    problem, lam = built(model)
    lam.value = qs.lambda_max(problem, lam)
    assert not solve(problem, solver)["theta"].any()
    lam.value *= 0.99
    assert solve(problem, solver)["theta"].any()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("shape", [(4, 30), (15, 1), (15, 50)])
def test_a_small_lasso_is_zero_at_lambda_max_where_other_fits_tie_with_zero(shape, seed):
    data, lam = sample(*shape, seed=seed), qs.Parameter(1.0)
    problem = qs.recipes.lasso(data.X, data.y, lambda1=lam, quantile=0.1)
    lam.value = qs.lambda_max(problem, lam)
    assert not solve(problem)["theta"].any()


def test_the_lassos_lambda_max_has_its_closed_form_with_the_real_weights():
    signs = np.sign(DATA.y - np.median(DATA.y)) / 2
    lam = qs.Parameter(1.0)
    problem = qs.recipes.lasso(DATA.X, DATA.y, lambda1=lam, weights=WEIGHTS)
    assert qs.lambda_max(problem, lam) == pytest.approx(np.max(np.abs(signs @ DATA.X) / WEIGHTS), rel=1e-6)


def test_with_ties_lambda_max_is_the_least_over_all_null_duals():
    residual, d = TIED.y - np.median(TIED.y), cp.Variable(41)
    rules = [cp.abs(d) <= 0.5, cp.sum(d) == 0, d[residual != 0] == np.sign(residual[residual != 0]) / 2]
    expected = cp.Problem(cp.Minimize(cp.norm_inf(TIED.X.T @ d)), rules).solve(solver="CLARABEL")
    lam = qs.Parameter(1.0)
    assert qs.lambda_max(qs.recipes.lasso(TIED.X, TIED.y, lambda1=lam), lam) == pytest.approx(
        expected, rel=1e-4
    )


def test_a_free_entry_stays_in_the_fit_at_lambda_max():
    lam = qs.Parameter(1.0)
    problem = qs.recipes.lasso(DATA.X, DATA.y, lambda1=lam, weights=np.arange(16) > 0)
    top = qs.lambda_max(problem, lam)
    counts = np.count_nonzero(qs.path(problem, lam, [top, 0.99 * top])["theta"], axis=1)
    assert counts[0] == 1 < counts[1]


def test_a_fused_fit_is_flat_at_lambda_max():
    lam = qs.Parameter(1.0)
    problem = qs.recipes.regression(DATA.X, DATA.y, penalty=lambda t: lam * qs.l1(t[1:] - t[:-1]))
    top = qs.lambda_max(problem, lam)
    flat, stepped = np.ptp(qs.path(problem, lam, [top, 0.99 * top])["theta"], axis=1)
    assert flat < 1e-4 < stepped


def test_ridge_alone_has_no_lambda_max_but_has_a_grid():
    lam = qs.Parameter(1.0)
    problem = qs.recipes.ridge(DATA.X, DATA.y, lambda2=lam)
    with pytest.raises(qs.ModelError, match="no norm"):
        qs.lambda_max(problem, lam)
    sizes = np.linalg.norm(qs.path(problem, lam, n_values=4)["theta"], axis=1)
    assert np.all(np.diff(sizes) > 0)
    assert sizes[0] < 0.02 * sizes[-1]


def test_a_constant_response_has_a_path_of_zeros():
    lam = qs.Parameter(1.0)
    path = qs.path(paper_model(replace(DATA, y=np.ones(41)), lam, lam), lam, n_values=3)
    assert np.all(path.values > 0)
    assert not path["theta"].any()


@every_solver
def test_every_point_of_a_path_is_the_optimum(solver):
    data, lam = sample(n=20, p=60, group_size=10), qs.Parameter(1.0)
    problem = paper_model(data, lam / 2, lam)
    path = qs.path(problem, lam, n_values=5, min_ratio=0.01, solver=solver, tol=tolerance(solver))
    np.testing.assert_allclose(path.values, qs.lambda_max(problem, lam) * np.geomspace(1, 0.01, 5))
    for value, solution in zip(path.values, path, strict=True):
        assert_optimum(solution, paper_reference(data, value / 2, value)[0], solver)
    assert path[problem.coef].shape == (5, 60)
    assert path.gaps.max() <= tolerance(solver)
    assert lam.value == 1.0


def test_screening_loses_nothing_on_a_long_wide_path_and_saves_iterations():
    lam = qs.Parameter(1.0)
    problem = paper_model(sample(n=30, p=600, group_size=30), lam / 2, lam)
    path, cold = qs.path(problem, lam), []
    for lam.value in path.values:
        cold.append(solve(problem, "ipm", options={"working_set": False}))
    np.testing.assert_allclose(path.objectives, [solution.objective for solution in cold], rtol=1e-6)
    assert sum(s.iterations for s in path) < sum(s.iterations for s in cold)


def test_a_path_can_follow_a_bound_in_the_order_given():
    radius = qs.Parameter(1.0)
    problem = qs.recipes.regression(DATA.X, DATA.y, constraints=lambda t: [qs.soc(t, radius)])
    with pytest.raises(qs.ModelError, match="pass values"):
        qs.path(problem, radius)
    expected = [
        reference(DATA.X, DATA.y, constraints=lambda t, r=r: [cp.norm2(t) <= r])[0] for r in (2, 0.1, 1)
    ]
    np.testing.assert_allclose(qs.path(problem, radius, [2, 0.1, 1]).objectives, expected, rtol=1e-6)


def test_stop_ends_a_path_at_the_first_solution_that_meets_it():
    problem, lam = built("lasso")
    path = qs.path(problem, lam, stop=lambda solution: np.count_nonzero(solution["theta"]) > 3)
    counts = np.count_nonzero(path["theta"], axis=1)
    assert counts[:-1].max() <= 3 < counts[-1]
    np.testing.assert_allclose(
        path.values, qs.lambda_max(problem, lam) * np.geomspace(1, 1e-3, 30)[: len(path)]
    )


def test_a_point_that_did_not_converge_shows():
    problem, lam = built("lasso")
    with pytest.warns(qs.ConvergenceWarning):
        path = qs.path(problem, lam, [0.5, 0.1], max_iter=1)
    assert "2 iteration_limit" in str(path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"values": []}, "empty"),
        ({"values": [1, -1]}, "lam = -1"),
        ({"values": [1, np.nan]}, r"values\[1\]"),
        ({"values": [1], "n_values": 5}, "n_values"),
        ({"n_values": 0}, "n_values"),
        ({"min_ratio": 2}, "min_ratio"),
        ({"parameter": qs.Parameter(1.0)}, "not a Parameter of this problem"),
    ],
)
def test_a_bad_path_is_refused_and_the_parameter_kept(options, message):
    problem, lam = built("lasso")
    with pytest.raises(qs.ModelError, match=message):
        qs.path(problem, **{"parameter": lam} | options)
    assert lam.value == 1.0
