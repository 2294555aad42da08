import pickle

import numpy as np
import pandas as pd
import pytest
import pywt
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline

import qsocp as qs
from tests.estimators.samples import GRID, SLOPE, curves

Regressor = qs.FunctionalQuantileRegressor


def test_the_default_finds_the_curve_its_slope_and_the_scalars(tuned):
    assert tuned.selected_ == ["signal"]
    assert np.corrcoef(tuned.slopes_["signal"], SLOPE)[0, 1] > 0.9
    assert tuned.norms_["signal"] == pytest.approx(np.sqrt(np.trapezoid(SLOPE**2, GRID)), rel=0.15)
    assert tuned.scalar_coef_.to_dict() == pytest.approx({"age": 0.5, "sex[m]": 2}, abs=0.15)
    assert tuned.score(*curves(seed=1)) > 0.85
    assert all(
        word in tuned.summary() for word in ("Selected 1 of 2 curves", "signal", "sex[m]", "optimal", "cv =")
    )


def test_the_prediction_is_the_integral_on_the_users_grid():
    data, y = curves()
    uneven = np.geomspace(9, 1, 12)
    data = qs.FunctionalData(data.curves, grids={"signal": GRID, "idle": uneven})
    model = Regressor([0.75, 0.25], lambda2=0.05).fit(data, y)
    assert model.selected_ == ["signal", "idle"]
    integral = np.trapezoid(data.curves["signal"] * model.slopes_["signal"], GRID)
    integral -= np.trapezoid(data.curves["idle"] * model.slopes_["idle"], uneven)
    assert_allclose(model.predict(data), integral[:, None] + model.intercept_, atol=1e-9)
    assert model.intercept_[0] > model.intercept_[1]
    assert_array_equal(model.grids_["idle"], uneven)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize(("wavelet", "level"), [("sym6", None), ("db2", 2)])
def test_given_lambdas_mean_the_papers_problem(wavelet, level):
    rng = np.random.default_rng(0)
    stack = rng.normal(size=(40, 3, 16)).cumsum(axis=2)
    y = stack[:, 0, :5].mean(axis=1) + 0.1 * rng.normal(size=40)
    V = np.concatenate(pywt.wavedec(stack, wavelet, "periodization", level or 4), axis=2).reshape(40, 48) / 16
    alpha, theta = qs.Variable(), qs.Variable(48)
    penalty = 0.1 * qs.l1(theta) + 0.2 * qs.group_l2(theta, np.arange(48) // 16)
    expected = qs.Problem(qs.check_loss(y - alpha - V @ theta, 0.5) + penalty).solve()
    model = Regressor(lambda1=0.1, lambda2=0.2, wavelet=wavelet, level=level).fit(stack, y)
    assert model.solution_.objective == pytest.approx(expected.objective, rel=1e-5)
    assert_allclose(model.coef_, expected[theta], atol=5e-3)


def test_the_paper_preset_is_the_plain_fit_at_the_chosen_lambdas():
    data, y = curves()
    plain = Regressor(preset="paper", tuning="gic", n_lambdas=10).fit(data, y)
    refit = Regressor(lambda1=plain.lambda1_, lambda2=plain.lambda2_).fit(data, y)
    assert plain.solution_.objective == pytest.approx(refit.solution_.objective, rel=1e-5)
    assert plain.pilot_tuning_ is None


def test_the_default_does_not_depend_on_the_units_of_curves_or_grids():
    data, y = curves()
    rescaled = {"signal": data.curves["signal"] * 1e-8, "idle": data.curves["idle"] * 1e8}
    other = qs.FunctionalData(rescaled, data.scalars, grids={"signal": GRID * 1e-9})
    first, second = (Regressor(tuning="bic", n_lambdas=10).fit(each, y) for each in (data, other))
    assert_allclose(second.slopes_["signal"] * 1e-17, first.slopes_["signal"], atol=1e-4)
    assert second.selected_ == first.selected_ == ["signal"]


def test_smoothness_drops_the_fine_levels():
    data, y = curves()
    finest = [
        fit.bases_["signal"].levels[fit.wavelet_coef_["signal"] != 0].max()
        for fit in (Regressor(lambda2=0.01, smoothness=power).fit(data, y) for power in (0, 2))
    ]
    assert finest[0] > finest[1]


@pytest.mark.parametrize("joint", [False, True])
def test_shapes_bind_a_named_slope(joint):
    data, y = curves()
    options = {"quantile": [0.3, 0.7], "joint": joint, "lambda2": 0.05, "scale": True}
    free = Regressor(**options).fit(data, y).slopes_["signal"]
    assert free.min() < -0.01
    shaped = Regressor(shapes={"signal": ["nonnegative", ("zero", 400, 430)]}, **options).fit(data, y)
    slope = shaped.slopes_["signal"]
    assert slope.shape == ((2, 21) if joint else (21,))
    assert slope.min() > -1e-6
    assert np.abs(slope[..., GRID <= 430]).max() < 1e-6
    falling = Regressor(shapes={"signal": "decreasing"}, **options).fit(data, y).slopes_["signal"]
    assert np.diff(falling).max() < 1e-6 < 0.01 < np.ptp(falling)


def test_a_shaped_slope_is_tuned():
    model = Regressor(shapes={"signal": "decreasing"}, n_lambdas=6, cv=2, random_state=0).fit(*curves(50))
    assert np.diff(model.slopes_["signal"]).max() < 1e-6
    assert model.score(*curves(seed=1)) > 0.5


def test_search_pipeline_and_pickle():
    data, y = curves()
    grid = {"functionalquantileregressor__lambda2": [0.2, 100]}
    search = GridSearchCV(make_pipeline(Regressor(scale=True)), grid, cv=GroupKFold(2))
    search.fit(data, y, groups=np.arange(80) // 4)
    assert search.best_estimator_[-1].lambda2_ == 0.2
    assert_array_equal(pickle.loads(pickle.dumps(search)).predict(data), search.predict(data))


@pytest.mark.parametrize("point", [0, 5, -1])
def test_a_grid_may_move_by_a_thousandth_of_a_points_weight(point):
    data, y = curves()
    weight = (GRID[1] - GRID[0]) * (1 if point == 5 else 0.5)

    def moved(share):
        grid = GRID.copy()
        grid[point] += share * weight
        return qs.FunctionalData({"signal": data.curves["signal"]}, grids=grid)

    fit = Regressor(lambda2=0.05).fit(moved(0), y)
    assert_array_equal(fit.predict(moved(0.9e-3)), fit.predict(moved(0)))
    with pytest.raises(ValueError, match="another grid"):
        fit.predict(moved(1.1e-3))


def test_new_data_is_matched_by_name_or_refused(tuned):
    data, _ = curves(5, seed=2)
    signal, idle = data.curves.values()
    turned = qs.FunctionalData({"idle": idle, "signal": signal}, data.scalars[["sex", "age"]])
    assert_allclose(tuned.predict(turned[3]), tuned.predict(data)[3:4])
    for changed, message in [
        (qs.FunctionalData({"signal": signal}, data.scalars), "lacks the curve 'idle'"),
        (qs.FunctionalData({"signal": idle, "idle": idle}, data.scalars), "12 points, but had 21"),
        (qs.FunctionalData(data.curves, data.scalars, grids={"signal": GRID + 5}), "another grid"),
        (qs.FunctionalData(data.curves), "no scalars"),
    ]:
        with pytest.raises(ValueError, match=message):
            tuned.predict(changed)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wavelet": "bior2.2"}, "not an orthonormal wavelet"),
        ({"level": 4}, "curve 'idle': level must be an integer from 0 to 3"),
        ({"preset": "best"}, "preset must be one of"),
        ({"shapes": {"other": "increasing"}}, "names 'other'"),
        ({"shapes": {"signal": "wavy"}}, "wavy"),
        ({"smoothness": -1}, "smoothness is -1"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Regressor(**options).fit(*curves())


def test_dti_fits_as_it_comes_with_patients_kept_together(data_dir):
    dti = np.load(data_dir / "dti" / "dti.npz")
    scalars = pd.DataFrame({"sex": dti["sex"]})
    data = qs.FunctionalData({"cca": dti["cca"], "rcst": dti["rcst"]}, scalars, missing="interpolate")
    scored = ~np.isnan(dti["pasat"])
    model = Regressor(n_lambdas=10, random_state=0).fit(
        data[scored], dti["pasat"][scored], groups=dti["id"][scored]
    )
    assert [len(slope) for slope in model.slopes_.values()] == [93, 55]
    assert list(model.scalar_coef_.index) == ["sex[male]"]
    assert "cca" in model.selected_
