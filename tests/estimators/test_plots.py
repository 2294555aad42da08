import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qsocp as qs
from tests.estimators.samples import GRID, SLOPE, curves, linear


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_slopes_with_a_band_and_the_truth(tuned, stability):
    _, given = plt.subplots()
    (ax,) = qs.plots.slopes(tuned, stability=stability, level=0.8, truth={"signal": SLOPE}, ax=given)
    assert ax is given
    assert_array_equal(ax.lines[1].get_xydata(), np.column_stack([GRID, tuned.slopes_["signal"]]))
    assert_array_equal(ax.lines[2].get_ydata(), SLOPE)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == stability.bands(0.8)["signal"][1].max()
    assert labels(ax) == ["estimate", "80% of refits", "truth"]
    assert [ax.get_title() for ax in qs.plots.slopes(tuned, ["idle", "signal"])] == ["idle", "signal"]
    with pytest.raises(ValueError, match="one Axes for each of the 2"):
        qs.plots.slopes(tuned, ["idle", "signal"], ax=given)


def test_own_slopes_get_a_line_each():
    model = qs.FunctionalQuantileRegressor([0.9, 0.1], joint=True, lambdas=[1, 0.1], tuning="bic").fit(
        *curves()
    )
    assert labels(qs.plots.slopes(model)[0]) == ["quantile 0.9", "quantile 0.1"]
    assert labels(qs.plots.wavelet_coefficients(model, "signal")) == ["quantile 0.9", "quantile 0.1"]
    assert "signal" in labels(qs.plots.path(model))


def test_wavelet_coefficients_stand_on_their_levels(tuned):
    stems = np.array(qs.plots.wavelet_coefficients(tuned).collections[1].get_segments())
    values = tuned.wavelet_coef_["signal"]
    assert_array_equal(stems[:, 0, 1], tuned.bases_["signal"].levels[values != 0])
    assert_allclose(
        (stems[:, 0, 1] - stems[:, 1, 1]) / 0.48, values[values != 0] / np.abs(values).max(), atol=1e-12
    )


def test_path_and_tuning_curve_pass_through_the_fit(tuned):
    index = tuned.tuning_.index
    assert qs.plots.path(tuned).lines[0].get_xydata()[index] == pytest.approx(
        [tuned.lambda2_, tuned.norms_["signal"]]
    )
    scores, marker = qs.plots.tuning(tuned).lines
    assert_array_equal(scores.get_ydata(), tuned.tuning_.table["cv"])
    assert scores.get_xdata()[index] == marker.get_xdata()[0] == tuned.lambda2_
    with pytest.raises(ValueError, match="given its lambdas"):
        qs.plots.tuning(qs.PenalizedQuantileRegressor(lambda1=1).fit(*linear()))


def test_a_path_of_the_language_and_its_convergence():
    X, y = linear()
    theta, lam = qs.Variable(12), qs.Parameter(1.0)
    problem = qs.Problem(qs.check_loss(y - X @ theta, 0.5) + lam * qs.l1(theta))
    path = qs.path(problem, lam, n_values=5)
    assert_array_equal(qs.plots.path(path, theta).lines[0].get_ydata(), path[theta][:, 0])
    solutions = [problem.solve(solver) for solver in ("ipm", "admm")]
    ax = qs.plots.convergence(solutions, against="time")
    assert labels(ax) == ["ipm", "admm"]
    assert_array_equal(ax.lines[1].get_xdata(), [step.time for step in solutions[1].history])
    assert ax.lines[0].get_ydata()[0] > 1e-3


def test_names_stay_text():
    X, y = linear(p=3)
    frame = pd.DataFrame(X, columns=["_hidden", r"$\bad{$", "plain"])
    model = qs.PenalizedQuantileRegressor(tuning="bic", n_lambdas=4)
    ax = qs.plots.path(model.fit(frame, y))
    assert labels(ax) == ["_hidden", r"\$\bad{\$", "plain"]
    result = qs.stability_selection(model, frame, y, n_bootstrap=3, random_state=0)
    boxes = qs.plots.norms(result)
    for drawn in (ax, boxes):
        drawn.figure.canvas.draw()  # raises if a name is read as mathematics
    assert boxes.patches[0].get_path().vertices[:, 1].max() == pytest.approx(
        result.norms["_hidden"].quantile(0.75)
    )
