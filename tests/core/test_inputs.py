"""Awkward data that users bring, from every solver."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import qsocp as qs
from tests.core.support import (
    assert_optimum,
    every_solver,
    paper_model,
    paper_reference,
    reference,
    sample,
    solve,
)

DATA = sample(n=41, p=16, seed=7)
OPTIMUM, THETA = paper_reference(DATA)
SUPPORT = np.abs(THETA) > 1e-6


def assert_same_fit(theta):
    np.testing.assert_array_equal(theta != 0, SUPPORT)
    np.testing.assert_allclose(theta, THETA, atol=5e-3)


def test_the_reference_has_zeros_within_groups_and_a_whole_group_of_them():
    by_group = SUPPORT.reshape(4, 4).sum(axis=1)
    assert 0 in by_group
    assert np.any((by_group > 0) & (by_group < 4))
    assert np.abs(THETA[SUPPORT]).min() > 1e-3


@every_solver
@pytest.mark.parametrize(
    ("y_unit", "x_unit"), [(1, 1), (1e-8, 1), (1e8, 1), (1, 1e-8), (1, 1e8), (1e8, 1e-8)]
)
def test_other_units_give_the_same_fit_and_the_same_exact_zeros(y_unit, x_unit, solver):
    data = replace(DATA, X=x_unit * DATA.X, y=y_unit * DATA.y)
    solution = solve(paper_model(data, 1.5 * x_unit, 3 * x_unit), solver)
    assert_optimum(solution, y_unit * OPTIMUM, solver)
    assert_same_fit(solution["theta"] * x_unit / y_unit)


@every_solver
def test_a_response_shifted_by_1e9_moves_only_the_intercept(solver):
    solution = solve(paper_model(replace(DATA, y=DATA.y + 1e9)), solver)
    assert_same_fit(solution["theta"])
    assert solution["alpha"] - 1e9 == pytest.approx(solve(paper_model(DATA))["alpha"], abs=5e-3)


@every_solver
def test_columns_on_very_different_scales_with_weights_to_match(solver):
    units = np.geomspace(1e-8, 1e8, 16)
    expected, theta = reference(DATA.X, DATA.y, lambda t: 3 * cp.norm1(t))
    solution = solve(qs.recipes.lasso(DATA.X * units, DATA.y, lambda1=3, weights=units), solver)
    assert_optimum(solution, expected, solver)
    np.testing.assert_array_equal(solution["theta"] != 0, np.abs(theta) > 1e-6)


@every_solver
def test_columns_on_very_different_scales_within_one_group(solver):
    data = replace(DATA, X=DATA.X * np.tile([1e-3, 1, 1e3, 30], 4))
    assert_optimum(solve(paper_model(data), solver), paper_reference(data)[0], solver)


EXTRA_COLUMNS = {
    "constant": np.full((41, 1), 7.0),
    "zero": np.zeros((41, 1)),
    "duplicates": DATA.X[:, [0, 0, 1]],
    "all dummies": np.eye(3)[np.arange(41) % 3],
}


@every_solver
@pytest.mark.parametrize("strength", [0.0, 1.0])
@pytest.mark.parametrize("extra", EXTRA_COLUMNS)
def test_a_rank_deficient_design_gets_an_optimal_fit(extra, strength, solver):
    X = np.hstack([DATA.X, EXTRA_COLUMNS[extra]])
    data = replace(DATA, X=X, groups=np.arange(X.shape[1]) // 4)
    solution = solve(paper_model(data, strength, strength), solver)
    assert_optimum(solution, paper_reference(data, strength, strength)[0], solver)


@every_solver
@pytest.mark.parametrize("value", [0.0, 3.7, -1e9])
def test_a_constant_response_is_fitted_by_the_intercept(value, solver):
    solution = solve(paper_model(replace(DATA, y=np.full(41, value))), solver)
    assert not solution["theta"].any()
    assert solution["alpha"] == pytest.approx(value, rel=1e-12, abs=1e-9)
    assert solution.objective == pytest.approx(0, abs=1e-7)


@every_solver
@pytest.mark.parametrize("quantile", [0.5, [0.25, 0.5, 0.75]], ids=["single", "composite"])
@pytest.mark.parametrize("strength", [0.0, 1.0, 30.0])
def test_integers_full_of_ties(strength, quantile, solver):
    data = replace(DATA, X=np.round(DATA.X), y=np.round(DATA.y / 4).astype(int))
    solution = solve(paper_model(data, strength, strength, quantile=quantile), solver)
    assert_optimum(solution, paper_reference(data, strength, strength, quantile=quantile)[0], solver)


@every_solver
@pytest.mark.parametrize("rows", [41, 9, 1])
def test_a_response_that_can_be_fitted_exactly(rows, solver):
    X = DATA.X[:rows]
    y = 2 + X @ np.arange(16.0)
    problem = qs.recipes.regression(X, y)
    solution = solve(problem, solver)
    assert 0 <= solution.lower_bound <= 1e-9
    np.testing.assert_allclose(problem.predict(solution, X), y, atol=1e-4)


@every_solver
@pytest.mark.parametrize("sign", [1, -1])
def test_an_outlier_of_1e9_acts_as_one_of_1e3(sign, solver):
    mild, wild = (replace(DATA, y=np.r_[sign * size, DATA.y[1:]]) for size in (1e3, 1e9))
    theta, expected = solve(paper_model(wild), solver)["theta"], paper_reference(mild)[1]
    np.testing.assert_allclose(theta, expected, atol=5e-3)
    np.testing.assert_array_equal(theta != 0, np.abs(expected) > 1e-5)


@every_solver
def test_a_huge_response_that_a_column_explains_is_no_outlier(solver):
    flag = (np.arange(41) == 0)[:, None] * 1.0
    solution = solve(paper_model(replace(DATA, y=DATA.y + 1e7 * flag[:, 0]), covariates=flag), solver)
    assert_optimum(solution, paper_reference(DATA, covariates=flag)[0], solver)


@every_solver
@pytest.mark.parametrize("quantile", [0.01, 0.99])
def test_extreme_quantiles(quantile, solver):
    solution = solve(paper_model(DATA, 0.05, 0.1, quantile=quantile), solver)
    assert_optimum(solution, paper_reference(DATA, 0.05, 0.1, quantile=quantile)[0], solver)


@every_solver
def test_unsorted_quantiles_come_back_in_the_order_given(solver):
    given, ordered = (
        solve(paper_model(DATA, quantile=q), solver) for q in ([0.9, 0.1, 0.5], [0.1, 0.5, 0.9])
    )
    np.testing.assert_allclose(given["alpha"], ordered["alpha"][[2, 0, 1]], atol=5e-3)
    assert given["alpha"][1] < given["alpha"][2] < given["alpha"][0]


@every_solver
def test_integer_weights_repeat_and_drop_rows(solver):
    weights = np.arange(41) % 4
    repeated = replace(DATA, X=DATA.X.repeat(weights, axis=0), y=DATA.y.repeat(weights))
    dropped_rows_are_wild = replace(DATA, y=np.where(weights == 0, 1e6, DATA.y))
    solution = solve(paper_model(dropped_rows_are_wild, sample_weight=weights), solver)
    assert_optimum(solution, paper_reference(repeated)[0], solver)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


CONTAINERS = {
    "column": lambda X, y: (X, y[:, None]),
    "lists": lambda X, y: (X.tolist(), y.tolist()),
    "pandas": lambda X, y: (pd.DataFrame(X), pd.Series(y, index=np.arange(41)[::-1])),
    "nullable": lambda X, y: (pd.DataFrame(X).astype("Int64"), pd.Series(y).astype("Float64")),
    "float32": lambda X, y: (X.astype(np.float32), y.astype(np.float32)),
    "int8": lambda X, y: (X.astype(np.int8), y.astype(np.int8)),
    "read-only": lambda X, y: (read_only(X), read_only(y)),
    "Fortran": lambda X, y: (np.asfortranarray(X), y),
    "strided": lambda X, y: (X.repeat(2, axis=1)[:, ::2], y.repeat(2)[::2]),
    "csr": lambda X, y: (sp.csr_matrix(X), y),
    "csc": lambda X, y: (sp.csc_array(X), y),
}
WHOLE = replace(DATA, X=np.round(3 * DATA.X), y=np.round(5 * DATA.y))
WHOLE_OPTIMUM, _ = paper_reference(WHOLE)


@every_solver
@pytest.mark.parametrize("container", CONTAINERS)
def test_any_container_gives_the_same_result_and_is_left_unchanged(container, solver):
    X, y = CONTAINERS[container](WHOLE.X.copy(), WHOLE.y.copy())
    assert_optimum(solve(paper_model(replace(WHOLE, X=X, y=y)), solver), WHOLE_OPTIMUM, solver)
    np.testing.assert_array_equal(X.toarray() if sp.issparse(X) else np.array(X, float), WHOLE.X)
    np.testing.assert_array_equal(np.array(y, float).ravel(), WHOLE.y)


def test_a_column_of_text_is_named_in_the_error():
    frame = pd.DataFrame({"age": [1.0, 2.0, 3.0], "sex": ["f", "m", "f"]})
    with pytest.raises(qs.ModelError, match="'sex'"):
        qs.recipes.regression(frame, [1, 2, 3])


def test_a_nan_in_a_sparse_matrix_is_placed():
    with pytest.raises(qs.ModelError, match=r"X\[1, 0\] is nan"):
        qs.recipes.regression(sp.csc_array([[0, 1], [np.nan, 0]]), [1, 2])


@every_solver
@pytest.mark.parametrize("strength", [1.0, 1e8])
def test_ridge_on_columns_of_very_different_scales(strength, solver):
    units = np.geomspace(1e-4, 1e4, 16)
    kept = np.minimum(
        units / np.sqrt(strength), 1
    )  # a change of variables that keeps the reference well scaled
    weights = strength * (kept / units) ** 2
    expected, _ = reference(DATA.X * kept, DATA.y, lambda t: weights @ cp.square(t))
    assert_optimum(
        solve(qs.recipes.ridge(DATA.X * units, DATA.y, lambda2=strength), solver), expected, solver
    )


@pytest.mark.parametrize("quantile", [0.01, 0.5, 0.99])
@pytest.mark.parametrize("columns", [1, 16])
@pytest.mark.parametrize("solver", ["ipm", "admm"])
def test_a_response_far_from_a_fit_through_the_origin(solver, columns, quantile):
    X, options = DATA.X[:, :columns], {"quantile": quantile, "fit_intercept": False}
    solution = solve(qs.recipes.regression(X, DATA.y + 5, **options), solver)
    assert_optimum(solution, reference(X, DATA.y + 5, **options)[0], solver)
