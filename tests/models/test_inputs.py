"""Awkward data, for the models with structure, constraints or a user's atom."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import qsocp as qs
from tests.models.catalogue import CASES, LAMBDA, sample

NAMES = ["fused graph", "wavelet tree", "non-crossing", "three shapes", "adaptive sparse group", "user atom"]
SOLVERS = ["clarabel", "scs", "admm"]
X, y = sample(40)
each_model = pytest.mark.parametrize("name", NAMES)


def solve(name, X=X, y=y, lam=LAMBDA, solver="auto", **options):
    return CASES[name].build(X, y, lam, **options).solve(solver, tol=1e-5 if solver == "scs" else 1e-6)


@each_model
@pytest.mark.parametrize("solver", SOLVERS)
def test_units_do_not_matter(name, solver):
    plain = solve(name, solver=solver)
    for by_y, by_X, shift in [(1e-8, 1e8, 0), (1e8, 1e-8, 0), (1, 1, 1e9)]:
        scaled = solve(name, by_X * X, by_y * y + shift, by_X * LAMBDA, solver)
        assert scaled.objective / by_y == pytest.approx(plain.objective, rel=1e-5)
        assert scaled["theta"] * by_X / by_y == pytest.approx(plain["theta"], abs=0.02)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "name", ["fused graph", "overlapping", "wavelet tree", "joint", "non-crossing", "user atom"]
)
def test_zeros_of_the_optimum_are_exact(name, solver):
    lam = qs.Parameter(1.0)
    problem = CASES[name].build(X, y, lam)
    lam.value = 0.6 * qs.lambda_max(problem, lam)
    is_zero = np.abs(problem.solve("clarabel", tol=1e-8)["theta"]) < 1e-5
    assert is_zero.any() and not is_zero.all()
    theta = problem.solve(solver, tol=1e-5 if solver == "scs" else 1e-6)["theta"]
    assert ((theta == 0) == is_zero).all()


@each_model
@pytest.mark.parametrize("solver", ["clarabel", "admm"])
def test_degenerate_data_is_fitted(name, solver):
    repeated = np.column_stack([X[:, :13], X[:, 0], np.ones(len(y)), 1e3 * X[:, 15]])
    tied = np.round(y / 3)
    found = solve(name, repeated, tied, solver=solver)
    assert found.objective == pytest.approx(CASES[name].reference(repeated, tied, LAMBDA), rel=1e-6)
    constant = solve(name, y=np.full(len(y), 7.0), solver=solver)
    assert constant.objective == pytest.approx(0, abs=1e-6) and constant.gap <= 1e-6


@each_model
def test_the_size_of_an_outlier_does_not_matter(name):
    near, far = (solve(name, y=np.append(size, y[1:]))["theta"] for size in (1e3, 1e9))
    assert far == pytest.approx(near, abs=0.01)


@each_model
def test_integer_weights_are_repeated_rows(name):
    counts = np.arange(len(y)) % 3
    repeated = solve(name, X.repeat(counts, axis=0), y.repeat(counts))
    assert solve(name, sample_weight=counts).objective == pytest.approx(repeated.objective, rel=2e-6)


@each_model
def test_containers_do_not_matter(name):
    frozen = np.asfortranarray(X)
    frozen.flags.writeable = False
    plain = solve(name).objective
    for table, response in [(sp.csc_array(X), pd.Series(y)), (frozen, y[:, None].tolist())]:
        assert solve(name, table, response).objective == pytest.approx(plain, rel=2e-6)


@each_model
def test_extreme_quantiles_are_fitted(name):
    quantile = [0.99, 0.01, 0.5] if name == "non-crossing" else 0.99
    problem = CASES[name].build(X, y, 0.05, quantile=quantile)
    assert qs.verify(problem, ["clarabel", "admm"]).ok


@each_model
def test_a_limit_is_reported(name):
    with pytest.warns(qs.ConvergenceWarning):
        assert CASES[name].build(X, y, LAMBDA).solve("admm", max_iter=3).status == "iteration_limit"


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_shape_that_cannot_be_met_is_infeasible(solver):
    problem = CASES["nonnegative"].build(X, y, LAMBDA)
    with pytest.raises(qs.InfeasibleError):
        qs.Problem(problem.objective, [*problem.constraints, problem.coef[0] <= -1]).solve(solver)


@pytest.mark.parametrize("name", ["fused graph", "wavelet tree", "non-crossing", "user atom"])
def test_the_native_interior_point_method_solves_a_model_or_names_a_solver_that_does(name):
    try:
        objective = solve(name, solver="ipm").objective
    except qs.SolverError as error:
        objective = solve(name, solver=str(error).split("solver=")[-1].strip("'")).objective
    assert objective == pytest.approx(CASES[name].reference(X, y, LAMBDA), rel=1e-6)
