"""Every recipe, from every solver, against the model written directly in cvxpy."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest

import qsocp as qs
from tests.core.support import (
    DECILES,
    GENERAL_SOLVERS,
    SOLVERS,
    assert_optimum,
    cvxpy_groups,
    cvxpy_loss,
    cvxpy_optimum,
    every_solver,
    general_solvers,
    paper_model,
    paper_reference,
    reference,
    rho,
    sample,
    solve,
)

SHAPES = {"wide": sample(n=18, p=32, seed=1), "tall": sample(n=45, p=8, seed=2)}
STRENGTHS = {  # of l1, group-l2 and ridge
    "lasso": (1.0, 0, 0),
    "group_lasso": (0, 2.0, 0),
    "ridge": (0, 0, 0.7),
    "elastic_net": (1.0, 0, 0.7),
    "sparse_group_lasso": (0.6, 1.2, 0),
}
DATA = sample()


@cache
def case(recipe, shape, count, is_constrained):
    data, options = SHAPES[shape], {"quantile": 0.3 if count == 1 else DECILES}
    options["covariates"] = data.U
    l1, group, ridge = (count * strength for strength in STRENGTHS[recipe])

    def rules(ball):
        return lambda t: [t[:4] >= 0, t[4] + t[5] == 0.5, ball(t, 1.2)] if is_constrained else []

    def penalty(t):
        return l1 * cp.norm1(t) + group * cvxpy_groups(t, data.groups) + ridge * cp.sum_squares(t)

    given = {"lambda1": l1, "lambda2": group or ridge, "groups": data.groups if group else 0}
    given = {name: value for name, value in given.items() if np.any(value)}
    problem = getattr(qs.recipes, recipe)(data.X, data.y, constraints=rules(qs.soc), **given, **options)
    expected, _ = reference(
        data.X, data.y, penalty, constraints=rules(lambda t, r: cp.norm2(t) <= r), **options
    )
    return problem, expected


@pytest.mark.parametrize(
    ("is_constrained", "solver"), [(False, s) for s in SOLVERS] + [(True, s) for s in GENERAL_SOLVERS]
)
@pytest.mark.parametrize("count", [1, 9])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("recipe", STRENGTHS)
def test_a_recipe_has_the_optimum_of_its_cvxpy_model(recipe, shape, count, is_constrained, solver):
    problem, expected = case(recipe, shape, count, is_constrained)
    solution = solve(problem, solver)
    assert_optimum(solution, expected, solver)
    assert solution.evidence == "duality_gap"
    assert solution.violation <= 1e-5


@every_solver
@pytest.mark.parametrize(
    "options",
    [
        {"fit_intercept": False},
        {"fit_intercept": False, "quantile": [0.2, 0.6]},
        {"quantile": [0.2, 0.6, 0.9], "quantile_weights": [3.0, 0.0, 0.5]},
        {"quantile": [0.4]},
        {"quantile": [0.5, 0.5]},
        {"sample_weight": np.linspace(0.01, 5, 40)},
    ],
    ids=lambda options: "+".join(options),
)
def test_an_option_means_what_it_says(options, solver):
    assert_optimum(solve(paper_model(DATA, **options), solver), paper_reference(DATA, **options)[0], solver)


@pytest.mark.parametrize("quantile", [0.3, [0.8, 0.3]])
def test_predictions_give_the_loss_that_was_minimized(quantile):
    problem = qs.recipes.regression(DATA.X, DATA.y, quantile=quantile, covariates=DATA.U)
    solution = solve(problem)
    fitted = problem.predict(solution, DATA.X, DATA.U)
    assert fitted.shape == (40, *np.shape(quantile))
    assert rho((DATA.y - fitted.T).T, np.array(quantile)).sum() == pytest.approx(solution.objective)
    np.testing.assert_allclose(problem.predict(solution, DATA.X[:1], DATA.U[:1]), fitted[:1])
    with pytest.raises(qs.ModelError, match="covariates"):
        problem.predict(solution, DATA.X)


@every_solver
def test_joint_quantiles_with_the_lasso_are_the_separate_fits(solver):
    levels = [0.8, 0.2, 0.5]
    problem = qs.recipes.joint_regression(DATA.X, DATA.y, quantile=levels, penalty=qs.l1)
    separate = [reference(DATA.X, DATA.y, cp.norm1, quantile=level) for level in levels]
    solution = solve(problem, solver)
    assert_optimum(solution, sum(optimum for optimum, _ in separate), solver)
    np.testing.assert_allclose(solution["theta"].reshape(3, -1), [theta for _, theta in separate], atol=2e-3)


@general_solvers
def test_joint_quantiles_can_share_groups_and_be_kept_from_crossing(solver):
    levels, groups = [0.55, 0.4, 0.5], np.tile(DATA.groups, 3)
    theta, alpha = cp.Variable(36), cp.Variable(3)
    fits = [alpha[k] + DATA.X @ theta[12 * k : 12 * k + 12] for k in range(3)]
    objective = sum(cvxpy_loss(DATA.y - fit, tau) for fit, tau in zip(fits, levels, strict=True))
    objective += 0.5 * cvxpy_groups(theta, groups)
    expected = cvxpy_optimum(objective, [fits[1] <= fits[2], fits[2] <= fits[0]])
    assert expected > cvxpy_optimum(objective) * (1 + 1e-4)
    problem = qs.recipes.joint_regression(
        DATA.X, DATA.y, quantile=levels, penalty=lambda t: 0.5 * qs.group_l2(t, groups), non_crossing=True
    )
    solution = solve(problem, solver)
    assert_optimum(solution, expected, solver)
    assert np.diff(problem.predict(solution, DATA.X)[:, [1, 2, 0]]).min() > -1e-5


def spoiled(array, place, value):
    array = array.copy()
    array[place] = value
    return array


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"quantile": 50}, "quantile is 50"),
        ({"quantile": [0.5, 0]}, r"quantile\[1\] is 0"),
        ({"quantile": []}, "quantile is empty"),
        ({"lambda1": -1.5}, "lambda1 is -1.5"),
        ({"lambda1": np.inf}, "lambda1 is inf"),
        ({"X": spoiled(DATA.X, (7, 2), np.nan)}, r"X\[7, 2\] is nan"),
        ({"y": spoiled(DATA.y, 5, -np.inf)}, r"y\[5\] is -inf"),
        ({"y": np.ma.masked_array(DATA.y, np.arange(40) == 5)}, r"y\[5\]"),
        ({"y": DATA.U}, r"y .*\(40, 2\)"),
        ({"y": DATA.y[:-1]}, "40 rows, but y has 39"),
        ({"covariates": DATA.U[:3]}, "40 rows, but covariates has 3"),
        ({"sample_weight": spoiled(np.ones(40), 9, -1)}, r"sample_weight\[9\] is -1"),
        ({"sample_weight": np.ones(4)}, "sample_weight has 4 entries, but 40"),
        ({"quantile_weights": [1.0]}, "quantile_weights"),
        ({"X": DATA.X[:0], "y": DATA.y[:0]}, "no rows"),
    ],
)
def test_an_error_names_the_argument_the_value_and_the_place(change, message):
    with pytest.raises(qs.ModelError, match=message):
        qs.recipes.lasso(**{"X": DATA.X, "y": DATA.y, "lambda1": 1.0} | change)
