"""Every model by every general solver, down a path, and tuned."""

from functools import cache

import numpy as np
import pytest

import qsocp as qs
from tests.models.catalogue import CASES, LAMBDA, LEVELS, POINTS, sample

X, y = sample()


@cache
def reference(name):
    return CASES[name].reference(X, y, LAMBDA)


@pytest.mark.parametrize("solver", ["clarabel", "scs", "admm", "ipm"])
@pytest.mark.parametrize("name", CASES)
def test_the_optimum_is_that_of_cvxpy(name, solver):
    problem, tol = CASES[name].build(X, y, LAMBDA), 1e-5 if solver == "scs" else 1e-6
    if (name, solver) == ("user atom without prox", "admm"):
        with pytest.raises(qs.SolverError, match=r"no prox.*Use solver='ipm'"):
            problem.solve(solver)
        return
    solution = problem.solve(solver, tol=tol)
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(reference(name), rel=tol)
    assert solution.lower_bound <= reference(name) * (1 + 1e-7)
    assert solution.violation < 10 * tol


@pytest.mark.parametrize("name", [name for name in CASES if name != "user atom without degree"])
def test_a_path_starts_where_the_penalty_vanishes_and_ends_at_the_optimum(name):
    lam = qs.Parameter(1.0)
    problem = CASES[name].build(X, y, lam)
    path = qs.path(problem, lam, n_values=4, min_ratio=0.1)
    assert path.gaps.max() <= 1e-6
    if name not in ("total variation", "fused groups", "fused groups l1"):
        assert not path["theta"][0].any()
    assert path.objectives[0] == pytest.approx(CASES[name].reference(X, y, 2 * path.values[0]), rel=2e-6)
    lam.value = 0.98 * path.values[0]
    assert problem.solve().objective < path.objectives[0] * (1 - 2e-6)
    assert path.objectives[-1] == pytest.approx(CASES[name].reference(X, y, path.values[-1]), rel=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_tuning_scores_the_fits_on_held_out_rows(name):
    case, (X, y) = CASES[name], sample(100)

    def build(rows, lam):
        problem = case.build(X[rows], y[rows], lam)
        return problem, lambda solution, rows: problem.predict(solution, X[rows])

    options = {"criterion": "validation", "validation": np.arange(60, 100), "values": [60, 8, 1]}
    tuning = qs.tune(build, y, quantile=case.quantile, **options)
    assert tuning.value < 60
    assert tuning.solution.objective == pytest.approx(case.reference(X[:60], y[:60], tuning.value), rel=1e-6)
    residuals, tau = y[60:] - tuning.problem.predict(tuning.solution, X[60:]).T, np.c_[case.quantile]
    loss = np.maximum(tau * residuals, (tau - 1) * residuals).mean()
    assert tuning.table["validation"].min() == pytest.approx(loss)


@pytest.mark.parametrize("name", ["total variation", "wavelet tree", "user atom", "user atom without degree"])
def test_cross_validation_finds_its_own_grid(name):
    def build(rows, lam):
        problem = CASES[name].build(X[rows], y[rows], lam)
        return problem, lambda solution, rows: problem.predict(solution, X[rows])

    tuning = qs.tune(build, y, quantile=0.4, cv=2, n_values=6, min_ratio=0.03, random_state=0)
    assert tuning.table["converged"].all()
    assert tuning.table["cv"].min() < 0.8 * tuning.table["cv"].iloc[0]


@pytest.mark.parametrize(
    ("name", "evidence"),
    [
        ("user atom", "duality_gap"),
        ("user atom without prox", "residuals"),
        ("user atom without degree", "residuals"),
    ],
)
def test_the_evidence_depends_on_what_an_atom_declares(name, evidence):
    assert CASES[name].build(X, y, LAMBDA).solve().evidence == evidence


@pytest.mark.parametrize(("name", "points"), [("non-crossing", X), ("non-crossing at points", POINTS)])
def test_quantiles_that_would_cross_do_not(name, points):
    def smallest_step(name):
        problem = CASES[name].build(X, y, LAMBDA)
        return np.diff(problem.predict(problem.solve(), points)[:, np.argsort(LEVELS)]).min()

    assert smallest_step("joint") < -0.01
    assert smallest_step(name) > -1e-6


def test_a_group_enters_all_quantiles_or_none():
    lam = qs.Parameter(1.0)
    problem = CASES["joint"].build(X, y, lam)
    lam.value = 0.5 * qs.lambda_max(problem, lam)
    is_used = problem.solve()[problem.coef].reshape(3, 4, 4).any(axis=2)
    assert (is_used == is_used[0]).all() and is_used.any() and not is_used.all()
