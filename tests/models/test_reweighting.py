import pickle

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import qsocp as qs
from tests.models.catalogue import GROUPS, PILOT, RUNS, TRUTH, P, check_loss, optimum, sample

X, y = sample(100)
N = len(y)


def textbook(rule, t, lam):
    """The value and the slope of Fan and Li's SCAD, or Zhang's MCP, which go with the mean loss."""
    if rule == "mcp":
        return np.where(t <= 3 * lam, lam * t - t**2 / 6, 1.5 * lam**2), np.maximum(lam - t / 3, 0)
    middle = (2 * 3.7 * lam * t - t**2 - lam**2) / (2 * 2.7)
    value = np.select([t <= lam, t <= 3.7 * lam], [lam * t, middle], 4.7 * lam**2 / 2)
    return value, np.where(t <= lam, lam, np.maximum(3.7 * lam - t, 0) / 2.7)


def lasso(lam=12.0, X=X, y=y, **options):
    return qs.recipes.lasso(X, y, lambda1=lam, **options)


@pytest.mark.parametrize("solver", ["auto", "clarabel", "scs", "admm"])
@pytest.mark.parametrize("by", ["entry", "group"])
@pytest.mark.parametrize("rule", ["scad", "mcp"])
def test_the_fit_is_stationary_for_the_textbook_penalty(rule, by, solver):
    lam, runs = (0.12, [[j] for j in range(P)]) if by == "entry" else (0.17, RUNS)
    convex = lasso(N * lam) if by == "entry" else qs.recipes.group_lasso(X, y, GROUPS, lambda2=N * lam)
    tol = 1e-5 if solver == "scs" else 1e-6
    solution = getattr(qs, rule)(convex).solve(solver, tol=tol)
    assert (solution.status, solution.evidence, solution.lower_bound) == ("local", "stationarity", -np.inf)

    loss = np.abs(y - convex.predict(solution, X)).sum() / 2
    sizes = np.array([np.linalg.norm(solution["theta"][run]) for run in runs])
    values, slopes = textbook(rule, sizes, lam)
    assert solution.objective == pytest.approx(loss + N * values.sum(), rel=1e-9)
    alpha, theta = cp.Variable(), cp.Variable(P)
    tangent = N * slopes @ cp.hstack([cp.norm2(theta[run]) for run in runs])
    least = optimum(check_loss(y - alpha - X @ theta, 0.5) + tangent)
    assert loss + N * slopes @ sizes == pytest.approx(least, rel=3 * tol)
    objectives = [step.objective for step in solution.history]
    assert len(objectives) > 1 and (np.diff(objectives) < 0).all()


@pytest.mark.parametrize("reweight", [qs.scad, qs.mcp, lambda problem: qs.adaptive(problem, problem.solve())])
def test_reweighting_shrinks_large_coefficients_less(reweight):
    plain, reweighted = (
        problem.solve()["theta"][TRUTH == 2].mean() for problem in (lasso(), reweight(lasso()))
    )
    assert abs(reweighted - 2) < 2 - plain


@pytest.mark.parametrize("rule", [qs.scad, qs.mcp])
def test_paths_and_tuning_give_the_local_solutions(rule):
    lam = qs.Parameter(1.0)
    problem = rule(lasso(lam))
    path = qs.path(problem, lam, n_values=4, min_ratio=0.2)
    assert {solution.status for solution in path} == {"local"}
    assert not path["theta"][0].any() and path["theta"][1].any()
    assert path.objectives[2] == pytest.approx(rule(lasso(path.values[2])).solve().objective, rel=1e-5)

    def build(rows, lam):
        problem = rule(lasso(lam, X[rows], y[rows]))
        return problem, lambda solution, rows: problem.predict(solution, X[rows])

    tuning = qs.tune(build, y, criterion="bic", n_values=8, min_ratio=0.1)
    assert tuning.solution.status == "local" and tuning.table["converged"].all()
    assert tuning.solution["theta"][TRUTH != 0].all() and np.count_nonzero(tuning.solution["theta"]) < P


def test_any_model_can_be_bent_and_keeps_its_lambda_max():
    lam, theta = qs.Parameter(8.0), qs.Variable(P)
    jumps = qs.structure.fused(theta, nx.path_graph(P))
    convex = qs.Problem(qs.check_loss(y - 1 - X @ theta) + lam * jumps + qs.l1(theta), [theta <= 1.9])
    problem = qs.scad(convex, only=[jumps])
    solution = problem.solve()
    bent = N * textbook("scad", np.abs(np.diff(solution[theta])), 8.0 / N)[0].sum()
    expected = np.abs(y - 1 - X @ solution[theta]).sum() / 2 + bent + np.abs(solution[theta]).sum()
    assert solution.objective == pytest.approx(expected, rel=1e-5)
    assert solution[theta].max() == pytest.approx(1.9, abs=1e-5)
    assert qs.lambda_max(problem, lam) == pytest.approx(qs.lambda_max(convex, lam), rel=1e-4)


def test_scale_frees_the_fit_from_units_and_weights_count_as_rows():
    plain = qs.scad(lasso()).solve()
    scaled = qs.scad(lasso(12e-4, 1e-4 * X, 1e8 * y), scale=1e8 / 1e-4**2).solve()
    assert scaled["theta"] / 1e12 == pytest.approx(plain["theta"], abs=1e-4)
    doubled = qs.scad(lasso(24.0, sample_weight=np.full(N, 2))).solve()
    assert doubled.objective == pytest.approx(2 * plain.objective, rel=1e-5)


def test_a_large_concavity_gives_the_lasso_back():
    assert qs.mcp(lasso(), concavity=1e9).solve().objective == pytest.approx(
        lasso().solve().objective, rel=1e-6
    )


def test_free_and_held_entries_stay_so():
    weights = np.array([np.inf, 1, 0, *[1] * (P - 3)])
    for problem in (qs.scad(lasso(weights=weights)), qs.adaptive(lasso(weights=weights), {"theta": PILOT})):
        theta = problem.solve()["theta"]
        assert theta[0] == 0 and theta[2] > 1  # though the pilot is 0 there


@pytest.mark.parametrize(
    ("settings", "limits", "status"),
    [
        ({"max_steps": 1}, {}, "iteration_limit"),
        ({}, {"solver": "admm", "max_iter": 2}, "iteration_limit"),
        ({}, {"solver": "admm", "time_limit": 1e-9}, "time_limit"),
    ],
)
def test_an_unfinished_fit_is_not_called_local(settings, limits, status):
    with pytest.warns(qs.ConvergenceWarning):
        assert qs.scad(lasso(), **settings).solve(**limits).status == status


def test_a_bent_problem_says_what_it_is_and_pickles():
    problem = pickle.loads(pickle.dumps(qs.mcp(lasso())))
    assert "MCP" in str(problem) and "MCP" in problem._repr_latex_()
    assert problem.solve()[problem.coef] == pytest.approx(qs.mcp(lasso()).solve()["theta"])
    with pytest.raises(qs.ModelError, match="not convex"):
        problem.compile()


def test_a_pilot_may_come_from_another_problem():
    pilot, problem = qs.recipes.ridge(X, y, lambda2=1.0).solve(), lasso()
    before = problem.solve().objective
    by_hand = lasso(weights=pilot["theta"] ** -2.0).solve()
    assert qs.adaptive(problem, pilot, power=2).solve().objective == pytest.approx(
        by_hand.objective, rel=2e-6
    )
    assert problem.solve().objective == pytest.approx(before)


def test_an_empty_pilot_gives_the_empty_model():
    assert not qs.adaptive(lasso(), lasso(1e3).solve()).solve()["theta"].any()


def test_what_a_fused_pilot_joins_stays_joined():
    problem = qs.recipes.regression(X, y, penalty=lambda t: 10 * qs.structure.fused(t, nx.path_graph(P)))
    pilot = problem.solve()
    joined = np.abs(np.diff(pilot["theta"])) < 1e-5
    assert joined.any()
    assert np.abs(np.diff(qs.adaptive(problem, pilot).solve()["theta"]))[joined].max() < 1e-6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qs.scad(lasso(), concavity=2), "above 2"),
        (lambda: qs.mcp(lasso(), concavity=1), "above 1"),
        (lambda: qs.mcp(lasso(), scale=0), "scale"),
        (lambda: qs.scad(qs.recipes.ridge(X, y, lambda2=1)), "no l1 or group_l2"),
        (lambda: qs.scad(qs.mcp(lasso())), "already"),
        (lambda: qs.scad(qs.l1(qs.Variable(3))), "whole Problem"),
        (lambda: qs.scad(lasso(), only=[qs.l1(qs.Variable(3))]), "only holds"),
        (lambda: qs.adaptive(lasso(), PILOT), "mapping"),
        (lambda: qs.adaptive(lasso(), {"beta": PILOT}), "no value for the variable 'theta'"),
        (lambda: qs.adaptive(lasso(), {"theta": PILOT[1:]}), "15 entries, but 16"),
        (lambda: qs.adaptive(lasso(), {"theta": PILOT * np.nan}), "NaN"),
        (lambda: qs.adaptive(lasso(), {"theta": PILOT}, power=-1), "power"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(qs.ModelError, match=message):
        call()
