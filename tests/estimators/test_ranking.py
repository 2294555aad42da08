"""The batch ranks as exact fits do, gives way where it cannot, and lets no rough fit reach the user."""

import copy
import gc
import pickle
import tracemalloc
import weakref

import joblib
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import qsocp as qs
from qsocp.estimators import fitting, stability
from qsocp.numerics import NUMERICS
from qsocp.selection import tuning
from qsocp.selection.ranking import Ranking
from tests.estimators.samples import GROUPS, check_loss, curves, linear

Regressor = qs.PenalizedQuantileRegressor
pytestmark = pytest.mark.filterwarnings("error", "ignore:.*is lowest at")


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(NUMERICS.ranking, "least_side", 0)


@pytest.fixture
def solves(monkeypatch):
    """The number of rows of each problem that is solved to a tolerance, lambda_max's aside."""
    counts, solve = [], qs.Problem.solve

    def counted(problem, *args, **options):
        if options.get("tol") != 1e-9:
            counts.append(len(problem._model.y))
        return solve(problem, *args, **options)

    monkeypatch.setattr(qs.Problem, "solve", counted)
    return counts


@pytest.mark.parametrize(
    "options",
    [
        {"quantile": 0.8, "scale": True, "groups": GROUPS, "unpenalized": [11]},
        {"quantile": [0.3, 0.6], "quantile_weights": [1, 3], "feature_weights": {0: 0, 4: np.inf}},
        {"quantile": [0.3, 0.6], "joint": True, "groups": GROUPS, "penalty": "group_lasso"},
        {"penalty": "elastic_net", "scale": True, "fit_intercept": False, "ratio": 4},
        {"groups": GROUPS, "reweight": "adaptive", "pilot_lambdas": (1, 2)},
    ],
    ids=lambda options: "-".join(options),
)
def test_the_batch_alone_scores_the_folds_as_separate_fits_do(options, solves, monkeypatch):
    """It is taken far enough for a wrong scale or share of lambda to show."""
    for name, value in {"rough_gap": 2e-5, "fine_gaps": (0, 2e-5), "max_iter": 10_000}.items():
        monkeypatch.setattr(NUMERICS.ranking, name, value)
    (X, y), rng = linear(90, noise=1), np.random.default_rng(1)
    X, weights, folds = X * rng.lognormal(0, 0.5, 12), rng.uniform(0.5, 2, 90), np.arange(90) % 2
    fit = Regressor(cv=folds, n_lambdas=5, **options).fit(X, y, weights)
    assert solves == [90, 45, 45] * ("reweight" in options) + [90]

    table = fit.tuning_.table[1:3]
    exact = Regressor(cv=folds, lambdas=table["lambda"].tolist(), **options).fit(X, y, weights).tuning_.table
    assert_allclose(table.filter(regex="cv$|fold"), exact.filter(regex="cv$|fold"), rtol=2e-3)


def test_the_choice_is_nearly_the_best_of_an_exact_search(solves):
    X, y = linear(100, 150, noise=1.5)
    fit = Regressor(cv=3, random_state=0).fit(X, y)
    assert solves == [100]
    table, row = fit.tuning_._ranked, fit.tuning_.index
    near = table["lambda"][row - 1 : row + 2].tolist()
    exact = Regressor(cv=3, lambdas=near, random_state=0).fit(X, y).tuning_.table["cv"]
    assert exact[1] < 1.005 * exact.min()
    assert table["cv"][row] == pytest.approx(exact[1], rel=0.01)


@pytest.mark.parametrize(
    "options", [{"tuning": "validation"}, {"tuning": "bic", "groups": np.arange(60) // 4}]
)
def test_a_criterion_on_the_fits_themselves_chooses_as_the_interior_point_method_does(options, solves):
    X, y = linear(50, 60)
    held_out = linear(100, 60, seed=1) if options["tuning"] == "validation" else None
    fit = Regressor(**options).fit(X, y, validation=held_out)
    assert len(solves) <= 3
    exact = Regressor(solver="ipm", **options).fit(X, y, validation=held_out)
    assert_allclose(fit.coef_, exact.coef_, atol=1e-4)


def test_stability_selection_certifies_little_more_than_one_fit_a_sample(solves):
    options = {"n_bootstrap": 3, "random_state": 0}
    estimator = qs.FunctionalQuantileRegressor(preset="paper")
    result = qs.stability_selection(estimator, *curves(), **options)
    assert len(solves) <= 9
    exact = qs.stability_selection(estimator.set_params(solver="ipm"), *curves(), **options)
    assert_allclose(result.norms, exact.norms, atol=1e-4)


def test_samples_share_a_batch_unless_they_miss_a_level_and_workers_change_nothing(monkeypatch):
    X, y = linear(60)
    table = pd.DataFrame(X).add_prefix("x").assign(site=["a"] + ["b", "c"] * 29 + ["b"])
    estimator = Regressor(scale=True, tuning="bic", n_lambdas=8)
    sizes, rankings = [], tuning.rankings
    monkeypatch.setattr(tuning, "rankings", lambda tasks: sizes.append(len(tasks)) or rankings(tasks))
    monkeypatch.setattr(stability, "_MOST_AT_ONCE", 4)

    def select(**options):
        return qs.stability_selection(estimator, table, y, n_bootstrap=5, random_state=0, **options).norms

    together = select()
    assert sum(sizes) == 5 and 1 < max(sizes) < 4
    with joblib.parallel_config(backend="threading"):
        pd.testing.assert_frame_equal(select(n_jobs=2), together, check_exact=True)
    estimator.set_params(solver="ipm")
    assert_allclose(together, select(), atol=1e-4)


def test_on_nearly_dependent_columns_the_interior_point_method_takes_over(solves):
    """Smooth spectra, whose tenth component is the signal, at 1e-5 of the first's size."""
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(60, 10))
    X = scores * np.geomspace(1, 1e-5, 10) @ np.cos(np.outer(np.arange(10), np.linspace(0, np.pi, 20)))
    y = scores[:, 0] + scores[:, -1] + 0.05 * rng.normal(size=60)
    fit = Regressor(cv=2, random_state=0).fit(X, y)
    assert 0 < solves.count(30) < 2 * len(fit.tuning_._ranked)
    assert fit.score(X, y) > 0.9


@pytest.mark.parametrize(
    "options",
    [
        {"early_stop": False},
        {"lambdas": [3]},
        {"solver": "ipm"},
        {"solve_options": {"max_iter": 99}},
        {"positive": [0]},
        {},
    ],
    ids=str,
)
def test_other_searches_never_meet_the_batch(options, monkeypatch):
    monkeypatch.setattr(tuning, "rankings", lambda *args: pytest.fail("a batch"))
    X, y = linear(30, 4)
    grid = {} if "lambdas" in options else {"n_lambdas": 3, "min_ratio": 0.01}
    fit = Regressor(tuning="aic", **grid, **options).fit(X if options else sp.csr_array(X), y)
    assert fit.coef_[0] > 1


def test_every_fit_that_is_read_is_certified_and_scored_as_it_is(solves):
    (X, y), (new_X, new_y) = linear(60), linear(50, seed=1)
    fit = Regressor(0.3).fit(X, y, validation=(new_X, new_y))
    before = len(solves)
    assert "validation" in fit.summary() + repr(fit.tuning_)
    assert len(solves) == before < len(fit.tuning_.table) == len(solves)

    table, solutions = fit.tuning_.table, fit.tuning_.solutions
    assert solutions[table["validation"].idxmin()] is fit.solution_
    for solution, row in zip(solutions, table.to_dict("records"), strict=True):
        assert (solution.status, solution.gap) == ("optimal", row["gap"])
        losses = check_loss(y - solution["alpha"] - X @ solution["theta"], 0.3)
        unseen = check_loss(new_y - solution["alpha"] - new_X @ solution["theta"], 0.3)
        assert solution.objective == pytest.approx(
            losses.sum() + row["lambda"] * np.abs(solution["theta"]).sum()
        )
        assert row["train"] == pytest.approx(losses.mean())
        # A rival that would win, if only by rounding, keeps the score that ranked it.
        is_better = solution is not fit.solution_ and unseen.mean() < table["validation"].min() * (1 + 1e-12)
        assert row["validation"] == pytest.approx(unseen.mean(), rel=2e-3 if is_better else 1e-9)
        assert row["size"] == np.count_nonzero(solution["theta"])


def test_another_choice_is_certified_and_made_on_exact_scores(solves):
    fit = Regressor(random_state=0).fit(*linear(80, 30, noise=1.5))
    cautious = fit.chosen_by("one_se")
    assert cautious.lambda1_ > fit.lambda1_ and len(solves) == 2
    by_bic = fit.chosen_by("bic")
    assert by_bic.tuning_.index == fit.tuning_.table["bic"].idxmin()
    assert {cautious.solution_.status, by_bic.solution_.status} == {"optimal"}


def test_a_score_that_misled_the_search_does_not_move_its_choice_later(monkeypatch):
    """The rough fit at the best lambda is spoiled, so the search takes a neighbour."""
    (X, y), held_out = linear(60), linear(50, seed=1)
    best, rough_fit = Regressor().fit(X, y, validation=held_out).lambda1_, Ranking.fit

    def spoiled(ranking, value):
        fit = rough_fit(ranking, value)
        return fit._replace(estimate=fit.estimate._replace(theta=fit.estimate.theta * (value != best)))

    monkeypatch.setattr(Ranking, "fit", spoiled)
    fit = Regressor().fit(X, y, validation=held_out)
    assert best in fit.tuning_.table["lambda"].tolist()
    assert pickle.loads(pickle.dumps(fit)).tuning_.value == fit.lambda1_ != best


def test_later_changes_to_the_arrays_do_not_reach_the_fits():
    X, y = linear(50)
    weights, levels = np.linspace(1, 2, 50), np.array([0.3, 0.6])
    first, second = (Regressor(levels, cv=2, random_state=0).fit(X, y, weights) for _ in range(2))
    expected = first.tuning_.table
    for array in (X, y, weights, levels):
        array *= 0.5
    pd.testing.assert_frame_equal(second.tuning_.table, expected)


@pytest.mark.parametrize("way", ["pickle", "copy", "save"])
def test_what_is_stored_has_every_fit_and_no_data(way, tmp_path, monkeypatch):
    copies, detached = [], fitting.detached

    def watched(model):
        model = detached(model)
        copies.append(weakref.ref(model.design.penalized))
        return model

    monkeypatch.setattr(fitting, "detached", watched)
    X, y = linear(50)
    fit = Regressor(cv=2, random_state=0).fit(X, y)
    assert copies[0]() is not None
    if way == "save":
        qs.save(fit, tmp_path / "fit")
        stored = qs.load(tmp_path / "fit")
    else:
        stored = copy.deepcopy(fit) if way == "copy" else pickle.loads(pickle.dumps(fit))
    gc.collect()
    assert copies[0]() is None
    content = pickle.dumps(stored)
    assert X[7, 3].tobytes() not in content and y[7].tobytes() not in content
    assert {solution.status for solution in stored.tuning_.solutions} == {"optimal"}
    assert_array_equal(stored.tuning_.solution["theta"], fit.coef_)


def test_many_folds_take_a_few_times_the_designs_memory():
    X, y = linear(250, 2000)
    tracemalloc.start()
    try:
        Regressor(cv=10, n_lambdas=8, random_state=0).fit(X, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 7 * X.nbytes


@pytest.mark.parametrize("groups", [None, [0, 0, 1]])
@pytest.mark.parametrize("flaw", ["constant columns", "constant response", "all held at zero", "three rows"])
def test_degenerate_data_are_fitted(flaw, groups):
    X, y = linear(3 if flaw == "three rows" else 20, 3)
    X, y = (0 * X + 2 if flaw == "constant columns" else X), (0 * y + 2 if flaw == "constant response" else y)
    weights = [np.inf] * 3 if flaw == "all held at zero" else None
    fit = Regressor(groups=groups, feature_weights=weights, random_state=0).fit(X, y)
    assert fit.solution_.status == "optimal" and np.isfinite(fit.tuning_.table["cv"]).all()
    assert flaw == "three rows" or not fit.coef_.any()
