import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import qsocp as qs
from tests.estimators.samples import GROUPS, SLOPE, linear

Regressor = qs.PenalizedQuantileRegressor


def test_the_true_curve_is_the_stable_one(stability):
    assert stability.selected == ["signal"]
    assert stability.frequencies["signal"] == 1 > stability.frequencies["idle"]
    assert stability.table.index.tolist() == ["signal", "idle"]
    assert "1 of 2 selected over 8" in repr(stability)
    lower, upper = stability.bands(0.5)["signal"]
    assert_allclose([lower, upper], np.percentile(stability.slopes["signal"], [25, 75], axis=0))
    assert (upper > lower).all()
    assert np.corrcoef(lower + upper, SLOPE)[0, 1] > 0.9
    with pytest.raises(ValueError, match="got 90"):
        stability.bands(90)


def test_a_sample_is_a_gic_fit_to_rows_drawn_with_replacement():
    X, y = linear()
    estimator = Regressor(groups=GROUPS, lambdas=[20, 10, 5, 2])
    result = qs.stability_selection(estimator, X, y, n_bootstrap=1, random_state=3)
    rows = np.random.default_rng(3).choice(80, 80)
    by_hand = estimator.set_params(tuning="gic").fit(X[rows], y[rows])
    assert result.norms.iloc[0].to_dict() == pytest.approx(by_hand.norms_, abs=1e-3)


def test_workers_do_not_change_the_result(capsys):
    def norms(**options):
        return qs.stability_selection(Regressor(lambda1=3), *linear(), n_bootstrap=4, **options).norms

    assert_frame_equal(
        norms(random_state=0), norms(random_state=0, n_jobs=2, progress=True), check_exact=True
    )
    assert "4/4" in capsys.readouterr().err
    assert not norms(random_state=0).equals(norms(random_state=1))


def test_whole_groups_are_drawn_and_weights_multiply(monkeypatch):
    seen, fit = [], Regressor.fit
    monkeypatch.setattr(
        Regressor, "fit", lambda *args, **kw: seen.append(kw["sample_weight"]) or fit(*args, **kw)
    )
    options = {"groups": np.arange(80) // 2, "sample_weight": np.tile([1, 3], 40), "random_state": 0}
    qs.stability_selection(Regressor(lambdas=[3, 9], cv=2), *linear(), n_bootstrap=2, **options)
    assert len(seen) == 2
    for weights in seen:
        assert weights[::2].sum() == 40
        assert (weights[1::2] == 3 * weights[::2]).all()


def test_doubts_are_reported():
    X, y = linear()
    with pytest.warns(UserWarning, match="smaller threshold"):
        assert (
            qs.stability_selection(Regressor(lambda1=15), X, y * 1e-8, n_bootstrap=3, random_state=0).selected
            == []
        )
    exact = qs.stability_selection(
        Regressor(lambda1=15), X, y * 1e-8, n_bootstrap=3, threshold=0, random_state=0
    )
    assert {0, 1} <= set(exact.selected) <= {0, 1, 2}
    hurried = Regressor(lambda1=1, solver="ipm", solve_options={"max_iter": 1})
    with pytest.warns(qs.ConvergenceWarning) as caught:
        qs.stability_selection(hurried, X, y, n_bootstrap=2, random_state=0)
    assert "2 of 2 bootstrap samples" in str(caught[-1].message)
