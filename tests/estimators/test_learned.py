"""The learned penalty: its working model against dense formulas, and what its fits promise."""

import re

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats
from sklearn.base import clone

import qsocp as qs
from qsocp.estimators import priors
from qsocp.estimators.learned import CENTRE_LEVELS
from qsocp.prior.evidence import Posterior, WorkingModel
from qsocp.prior.learning import Prior
from tests.estimators.samples import curves

Regressor = qs.FunctionalQuantileRegressor
T = (np.arange(93) + 0.5) / 93


def learned(quantile=0.5, **options):
    return Regressor(quantile, penalty="learned", lambda2=1, **options)


def walks(n, seed=0, size=93):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, size)).cumsum(axis=1) / 10 + rng.normal(size=(n, 1)), rng


@pytest.mark.parametrize("p", [6, 40])
def test_the_working_model_agrees_with_dense_formulas_and_with_refits(p):
    rng = np.random.default_rng(0)
    X, free, y = rng.normal(size=(24, p)), np.c_[np.ones(24), rng.normal(size=24)], rng.normal(size=24)
    weights, variances, clusters = rng.uniform(0.5, 2, 24), rng.uniform(0.01, 1, p), np.arange(24) // 3
    weights /= weights.mean()
    posterior, roots = Posterior(WorkingModel(X, free, y, weights), variances), np.sqrt(weights)
    contrasts = linalg.null_space((roots[:, None] * free).T).T * roots

    def evidence(own):
        covariance = np.eye(22) + contrasts @ X * own @ X.T @ contrasts.T
        noise = y @ contrasts.T @ np.linalg.solve(covariance, contrasts @ y) / 22
        return stats.multivariate_normal(cov=noise * covariance).logpdf(contrasts @ y)

    def residuals(kept):
        Z = np.c_[free, X]
        gram = Z.T * (weights * kept) @ Z + np.diag(np.r_[0, 0, 1 / variances])
        return y - Z @ np.linalg.solve(gram, Z.T @ (weights * kept * y))

    assert posterior.gain == pytest.approx(evidence(variances) - evidence(0 * variances))
    assert_allclose(posterior.held_out(), [residuals(np.arange(24) != i)[i] for i in range(24)])
    assert_allclose(posterior.held_out(clusters), [residuals(clusters != clusters[i])[i] for i in range(24)])


def test_the_fit_is_the_optimum_of_a_weighted_ridge_in_plain_cvxpy(monkeypatch):
    problems, solve = [], qs.Problem.solve
    monkeypatch.setattr(
        qs.Problem, "solve", lambda self, **options: problems.append(self) or solve(self, **options)
    )
    X, rng = walks(60, size=20)
    y = X[:, :10].mean(axis=1) + 0.2 * rng.normal(size=60)
    fit = learned().fit(X, y)
    (problem,), kept = problems, fit.coef_ != 0
    multiplier, ridge = problem.objective.summands[-1]
    theta, design = cp.Variable(kept.sum()), fit.bases_[0].design(X)[:, kept]
    residuals = [y - cp.Variable() - design @ theta for _ in CENTRE_LEVELS]
    loss = sum(
        cp.sum(cp.maximum(tau * r, (tau - 1) * r)) for tau, r in zip(CENTRE_LEVELS, residuals, strict=True)
    )
    penalty = multiplier.value * ridge.weights[kept] @ theta**2
    assert fit.solution_.status == "optimal"
    assert fit.solution_.objective == pytest.approx(
        cp.Problem(cp.Minimize(loss + penalty)).solve("CLARABEL"), rel=1e-6
    )
    assert_array_equal(fit.solution_["theta"], fit.coef_)


@pytest.mark.parametrize("options", [{}, {"tuning": "bic", "rule": "one_percent"}])
def test_a_constant_slope_keeps_its_ends(options):
    X, rng = walks(150)
    fit = Regressor(random_state=0, **options).fit(X, X.mean(axis=1) + 0.3 * rng.normal(size=150))
    assert np.abs(fit.slopes_[0][[0, -1]] - 1).max() < 0.5


def test_it_is_smooth_for_a_smooth_slope_and_sparse_for_a_peak():
    rng = np.random.default_rng(0)
    X, noise = rng.normal(size=(120, 93)), 0.3 * rng.normal(size=120)
    smooth = learned().fit(X, X @ np.sin(4 * T) / 7 + noise).slopes_[0] / 93
    assert np.abs(smooth - np.sin(4 * T) / 7).max() < 0.04
    peak = learned().fit(X, X[:, 40] + noise).slopes_[0] / 93
    assert np.linalg.norm(peak - np.eye(93)[40]) < 0.25


def test_idle_curves_are_exactly_zero_and_pure_noise_gives_a_constant():
    data, y = curves()
    fit = learned().fit(data, y)
    assert fit.selected_ == ["signal"]
    assert not fit.slopes_["idle"].any()
    X, rng = walks(200)
    assert learned().fit(X, rng.normal(size=200)).predict(X).std() < 0.15


def test_units_and_one_wild_response_change_nothing():
    data, y = curves()
    fit = learned(0.8).fit(data, y)
    rescaled = qs.FunctionalData(
        {"signal": data.curves["signal"] * 1e-8, "idle": data.curves["idle"] * 1e8},
        data.scalars,
        grids=data.grids,
    )
    assert_allclose(
        (learned(0.8).fit(rescaled, 1e6 * y + 1e9).predict(rescaled) - 1e9) / 1e6,
        fit.predict(data),
        atol=0.01,
    )
    mild, wild = (learned(0.8).fit(data, np.r_[value, y[1:]]).predict(data) for value in (1e3, 1e9))
    assert_allclose(wild, mild, atol=0.01)
    assert np.abs(wild - fit.predict(data)).mean() < 0.1


def test_a_tail_is_calibrated_where_the_fit_itself_would_cover_too_little():
    shares = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(600, 50))
        y = X @ rng.normal(size=50) + rng.normal(size=600)
        fit = learned(0.9).fit(X[:100], y[:100])
        below = y[100:] - fit.predict(X[100:]) + fit.intercept_
        shares.append([np.mean(below <= own) for own in (fit.intercept_, fit.solution_["alpha"][-1])])
    calibrated, as_solved = np.mean(shares, axis=0)
    assert as_solved < 0.8 < 0.86 < calibrated < 0.94


def spreading(n=600):
    """The noise grows with the curve's mean and in one group, so each quantile has slopes of its own."""
    X, rng = walks(n, size=24)
    level, group = np.tanh(X.mean(axis=1)), rng.integers(2, size=n)
    X += (level - X.mean(axis=1))[:, None]
    y = 2 * level + (1.1 + level + group) * rng.normal(size=n)
    return qs.FunctionalData(X, pd.DataFrame({"group": group})), y


def test_a_quantile_departs_from_the_centre_when_the_data_say_so():
    fit = learned([0.9, 0.5, 0.1], joint=True).fit(*spreading())
    shifts = stats.norm.ppf([0.9, 0.5, 0.1])
    assert_allclose(fit.slopes_[0].mean(axis=1), 2 + shifts, atol=0.45)
    assert_allclose(fit.scalar_coef_["group"], shifts, atol=0.45)
    assert learned(0.9).fit(*spreading()).slopes_[0].mean() == pytest.approx(2 + shifts[0], abs=0.45)


def test_departing_quantiles_can_be_kept_in_order_and_saved(tmp_path):
    data, y = spreading(300)
    far = qs.FunctionalData(4 * data.curves[0][:40], data.scalars[:40])
    assert np.diff(learned([0.1, 0.5, 0.9], joint=True).fit(data, y).predict(far)).min() < -0.1
    fit = Regressor([0.1, 0.5, 0.9], joint=True, non_crossing=far, cv=2, random_state=0).fit(data, y)
    assert np.diff(fit.predict(far)).min() > -1e-5
    qs.save(fit, tmp_path / "fit")
    assert_array_equal(
        qs.load(tmp_path / "fit").chosen_by("best").predict(far), fit.chosen_by("best").predict(far)
    )


def test_repeated_visits_are_held_out_together():
    rng = np.random.default_rng(0)
    patient = np.arange(150) // 5
    X, y = rng.normal(size=(30, 40))[patient], rng.normal(size=30)[patient] + 0.05 * rng.normal(size=150)
    fit = Regressor([0.1, 0.9], joint=True, random_state=0).fit(X, y, groups=patient)
    assert np.diff(fit.intercept_) > 1.5
    assert learned().fit(X, y, groups=patient).coef_ == pytest.approx(fit.coef_[0], abs=1e-3)
    new = rng.normal(size=(200, 40))
    assert fit.predict(new)[:, 0].std() < 0.5 < learned().fit(X, y).predict(new).std()


@pytest.mark.parametrize("n", [3, 5, 40])
@pytest.mark.parametrize("case", ["constant y", "no noise", "constant curves", "two values"])
@pytest.mark.filterwarnings("ignore:.*is lowest at")
def test_degenerate_data_are_fitted(case, n):
    X, _ = walks(n, size=9)
    y = {"constant y": np.full(n, 7.0), "two values": 1.0 * (X[:, 0] > 0)}.get(case, X.mean(axis=1))
    fit = Regressor(0.7, random_state=0).fit(np.ones_like(X) if case == "constant curves" else X, y)
    assert fit.solution_.status == "optimal"
    assert np.isfinite(fit.predict(X)).all()
    if case == "constant y" or (case, n) == ("no noise", 40):
        assert_allclose(fit.predict(X), y, atol=1e-4)


def test_the_search_checks_multiples_around_one_and_any_of_them_can_be_refitted(tuned):
    assert_allclose(tuned.tuning_.table["lambda"], 10 ** np.linspace(1.5, -1.5, 5))
    assert tuned.tuning_.table["size"].is_monotonic_increasing
    assert (tuned.lambda1_, tuned.lambda2_, tuned.tuning_.rule) == (0, 1, "near_one")
    data, y = curves()
    assert_allclose(learned().fit(data, y).predict(data), tuned.predict(data), atol=1e-3)
    other = tuned.chosen_by("aic", rule="best")
    assert_allclose(clone(other).fit(data, y).predict(data), other.predict(data), atol=1e-3)


@pytest.mark.parametrize(
    "options", [{"scale": True}, {"ratio": 2}, {"fit_intercept": False}, {"shapes": {"signal": "increasing"}}]
)
@pytest.mark.filterwarnings("ignore:.*is lowest at")
def test_options_of_a_penalty_by_hand_turn_it_off_or_are_refused(options):
    assert "sparse group lasso" in Regressor(cv=2, n_lambdas=5, **options).fit(*curves(40)).summary()
    with pytest.raises(ValueError, match="has no effect on the learned penalty"):
        Regressor(penalty="learned", **options).fit(*curves(40))


def test_a_table_has_no_learned_penalty():
    with pytest.raises(ValueError, match="penalty must be one of"):
        qs.PenalizedQuantileRegressor(penalty="learned").fit(np.eye(9), np.arange(9))


def test_copies_of_rows_are_no_evidence_that_the_noise_is_small():
    rng = np.random.default_rng(0)
    X, y, counts = rng.normal(size=(40, 60)), rng.normal(size=40), 1 + np.arange(40) % 2
    rows, new = rng.permutation(np.repeat(np.arange(40), counts)), rng.normal(size=(200, 60))
    copied = learned().fit(X[rows], y[rows])
    assert copied.predict(new).std() < 0.5
    assert_allclose(copied.coef_, learned().fit(X, y, sample_weight=counts).coef_, atol=1e-2)


def test_replicate_curves_with_one_response_predict_as_their_means_do():
    X, rng = walks(260, size=30)
    y, sample = X[:, :15].mean(axis=1) + 0.2 * rng.normal(size=260), np.arange(180) // 3
    scans = X[sample] + 0.3 * rng.normal(size=(180, 30))
    grouped = learned().fit(scans, y[sample], groups=sample)
    averaged = learned().fit(scans.reshape(60, 3, 30).mean(axis=1), y[:60])
    errors = [np.abs(fit.predict(X[60:]) - y[60:]).mean() for fit in (grouped, averaged)]
    assert errors[0] < 1.15 * errors[1]


def test_a_low_quantile_of_positive_costs_is_positive_and_covers():
    shares = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(3200, 30)).cumsum(axis=1), 1000 * rng.lognormal(0, 2, 3200)
        predicted = learned(0.05).fit(X[:200], y[:200]).predict(X[200:])
        assert np.median(predicted) > 0
        shares.append(np.mean(y[200:] < predicted))
    assert 0.025 < np.mean(shares) < 0.075


def test_a_curve_that_stretches_only_the_tail_is_found():
    found = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X, noise = rng.normal(size=(300, 3, 32)).cumsum(axis=2), rng.normal(size=300)
        centre, tail = X[:, 0] @ np.sin(2 * np.pi * np.linspace(0, 1, 32)), X[:, 1].mean(axis=1)
        stretch = np.maximum(3 + 1.4 * tail / tail.std(), 0)
        y = 2 * centre / centre.std() + 0.5 * noise + stretch * np.maximum(noise - 0.67, 0)
        found.append(1 in learned(0.9).fit(X, y).selected_)
    assert np.mean(found) >= 0.5


@pytest.mark.parametrize("options", [{}, {"quantile": [0.1, 0.9], "joint": True, "non_crossing": True}])
def test_folds_on_few_columns_score_as_on_all(options, monkeypatch):
    rng = np.random.default_rng(0)
    X, scalar = 100 + rng.normal(size=(120, 400)).cumsum(axis=1), rng.uniform(size=120)
    y = X[:, :100].mean(axis=1) + 10 * scalar**3 * rng.normal(size=120)
    data, sets, narrowed = qs.FunctionalData(X, scalar), [], priors._on_few_columns
    model = Regressor(penalty="learned", lambdas=[3, 1], cv=2, random_state=0, rule="near_one", **options)
    monkeypatch.setattr(priors, "_on_few_columns", lambda *parts: sets.append(narrowed(*parts)) or sets[-1])
    scores = model.fit(data, y).tuning_.table["cv"]
    assert all(fold.design is not None for fold in sets)
    assert not options or any(fold.departures for fold in sets)

    monkeypatch.setattr(priors, "_on_few_columns", lambda whole, *_: whole)
    monkeypatch.setattr(Prior, "condensed", lambda whole: whole)
    assert_allclose(model.fit(data, y).tuning_.table["cv"], scores, rtol=1e-3)


def test_learning_shows_progress_from_its_start_and_checks_memory_first(capsys):
    X, _ = walks(40, size=20)
    learned().set_params(progress=True).fit(X, X[:, 0])
    shown = capsys.readouterr().err
    assert shown.lstrip().startswith("learning the penalty: 0 steps")
    assert int(re.findall(r"(\d+) steps \[", shown)[-1]) > 10
    with pytest.raises(qs.SolverError, match=r"learning the penalty of 40 rows.*GB.*memory_limit"):
        Regressor(progress=True, solve_options={"memory_limit": 1e4}).fit(X, X[:, 0])
    assert not capsys.readouterr().err
