"""The option `basis`, and images as predictors."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import skfda
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.decomposition import PCA
from sklearn.model_selection import KFold

import qsocp as qs
from tests.estimators.samples import GRID, SLOPE, curves

Regressor = qs.FunctionalQuantileRegressor


class Given:
    """Returns what it was made with, and notes the rows that it sees."""

    def __init__(self, result):
        self.result, self.seen = result, []

    def functions(self, grid, curves):
        self.seen.append(curves)
        return self.result


SINES = np.sin(np.pi * np.outer(GRID - 400, [1, 2, 3]) / 300)


@pytest.mark.parametrize(
    ("options", "wavelet"),
    [
        ({}, "interval"),
        ({"tuning": "bic"}, "interval"),
        ({"penalty": "learned", "lambda2": 1}, "interval"),
        ({"lambda2": 1, "basis": "interval"}, "interval"),
        ({"preset": "paper"}, "sym6"),
        ({"lambda2": 1}, "sym6"),
        ({"lambdas": [1, 0.1]}, "sym6"),
        ({"wavelet": "sym6"}, "sym6"),
        ({"level": 2}, "sym6"),
        ({"basis": "periodic"}, "sym6"),
        ({"basis": qs.WaveletBasis(8, wavelet="haar")}, "haar"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*is lowest at")
def test_which_wavelets_the_options_mean(options, wavelet):
    fit = Regressor(**options, **({} if {"lambda2", "tuning"} & set(options) else {"cv": 2})).fit(*curves(40))
    assert fit.bases_["signal"].wavelet == wavelet


def test_a_users_basis_gives_the_regression_on_its_integrals():
    data, y = curves()
    data = qs.FunctionalData({"signal": data.curves["signal"]}, grids=GRID)
    fit = Regressor(penalty="lasso", lambda1=3, basis=Given(SINES)).fit(data, y)
    integrals = np.trapezoid(data.curves["signal"][:, :, None] * SINES, GRID, axis=1)
    expected = qs.PenalizedQuantileRegressor(lambda1=3).fit(integrals, y)
    assert_allclose(fit.predict(data), expected.predict(integrals), atol=1e-4)
    assert_allclose(fit.slopes_["signal"], SINES @ expected.coef_, atol=1e-6)


@pytest.mark.parametrize("penalty", ["auto", "sparse_group_lasso"])
def test_a_basis_learns_from_each_folds_training_rows_alone(penalty):
    (data, y), basis, folds = curves(60), Given((SINES, [0, 1, 1])), KFold(3)
    fit = Regressor(basis={"signal": basis}, penalty=penalty, cv=folds).fit(data[:60], y)
    expected = [slice(None), *(train for train, _ in folds.split(y))]
    for seen, rows in zip(basis.seen, expected, strict=True):
        assert_array_equal(seen, data.curves["signal"][rows])
    assert fit.bases_["idle"].wavelet == "interval"
    assert np.corrcoef(fit.slopes_["signal"], SLOPE)[0, 1] > 0.95


@pytest.mark.parametrize("options", [{}, {"penalty": "lasso"}, {"shapes": {"signal": "nonnegative"}}])
@pytest.mark.filterwarnings("ignore:.*is lowest at")
def test_a_folds_score_is_that_of_a_fit_to_the_fold_with_its_own_components(options):
    data, y = curves(24)  # a fold has fewer components than the whole sample
    train, test = np.arange(16), np.arange(16, 24)
    plain = {"scale": False, "smoothness": 0, "reweight": None} if options else {"penalty": "learned"}
    fit = Regressor(
        basis="fpca", cv=[(train, test)], lambdas=[0.6], early_stop=False, **options, **plain
    ).fit(data, y)
    value = {"lambda1" if "penalty" in options else "lambda2": 0.4 if options else 0.6}
    alone = Regressor(basis="fpca", **value, **options, **plain).fit(data[train], y[train])
    assert alone.coef_.size < fit.coef_.size
    expected = np.abs(y[test] - alone.predict(data[test])).mean() / 2
    assert fit.tuning_.table["cv"][0] == pytest.approx(expected, rel=1e-3)


def test_principal_components_are_scikit_learns():
    values = curves()[0].curves["signal"]
    ours = Regressor(basis="fpca", lambda2=1).fit(values, values[:, 0]).bases_[0].synthesis
    roots = np.sqrt(np.r_[0.5, np.ones(19), 0.5] / 21)  # of the trapezoid rule
    assert_allclose(np.abs(ours[:, :4].T) * roots, np.abs(PCA(4).fit(values * roots).components_), atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"basis": "fourier"}, "basis must be 'interval', 'periodic', 'fpca'"),
        ({"basis": Given}, "basis must be"),
        ({"basis": {"other": "fpca"}}, "basis names 'other'"),
        ({"basis": "interval", "wavelet": "haar"}, "wavelet has no effect unless"),
        ({"basis": Given(SINES)}, r"curve 'idle': the basis must have shape \(12, k\)"),
        ({"basis": {"signal": Given(SINES * np.nan)}}, "curve 'signal'.*nan"),
        ({"basis": {"signal": Given((SINES, [0, -1, 2]))}}, "3 whole numbers from 0"),
    ],
)
def test_bad_bases_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Regressor(**options).fit(*curves(30))


def scans(shape, n=150, seed=0):
    """A smooth blob is the slope of "scan", and "noise" has none."""
    rng, grids = (
        np.random.default_rng(seed),
        tuple(np.linspace(0, 2 + axis, size) for axis, size in enumerate(shape)),
    )
    slope = np.exp(-sum((own / own.max() - 0.3) ** 2 for own in np.meshgrid(*grids, indexing="ij")) / 0.15)
    images = rng.normal(size=(n, *shape))
    signal = images * slope
    for grid in reversed(grids):
        signal = np.trapezoid(signal, grid)
    data = qs.FunctionalData({"scan": images, "noise": rng.normal(size=(n, 10))}, grids={"scan": grids})
    return data, signal + 0.2 * signal.std() * rng.normal(size=n), slope, signal


@pytest.mark.parametrize("shape", [(14, 19), (7, 8, 6)])
def test_an_images_slope_is_found_drawn_and_saved(shape, tmp_path):
    data, y, slope, signal = scans(shape)
    fit = Regressor(random_state=0).fit(data, y)
    assert np.linalg.norm(fit.slopes_["scan"] - slope) < 0.35 * np.linalg.norm(slope)
    assert np.abs(fit.predict(data) - signal).mean() < 0.15 * signal.std()
    (ax,) = qs.plots.slopes(fit, ["scan"], truth={"scan": slope})
    drawn = ax.collections[0].get_array()
    assert_array_equal(
        drawn if len(shape) == 2 else drawn[:, :6], fit.slopes_["scan"][() if len(shape) == 2 else 0]
    )
    plt.close("all")
    qs.save(fit, tmp_path / "fit")
    assert_array_equal(qs.load(tmp_path / "fit").predict(data), fit.predict(data))


def test_images_come_from_scikit_fda_too_and_take_any_basis():
    data, y, *_ = scans((6, 9), 40)
    given = skfda.FDataGrid(data.curves["scan"], data.grids["scan"])
    for basis in ("periodic", "fpca"):
        ours, theirs = (Regressor([0.3, 0.7], joint=True, lambda2=0.1, basis=basis) for _ in range(2))
        ours.fit(qs.FunctionalData({0: data.curves["scan"]}, grids={0: data.grids["scan"]}), y)
        assert ours.slopes_[0].shape == (2, 6, 9)
        assert_array_equal(theirs.fit(given, y).slopes_[0], ours.slopes_[0])


def test_bad_images_are_refused():
    data, y, *_ = scans((6, 9), 30)
    images, fit = data.curves["scan"], Regressor(lambda2=1).fit(data, y)
    shifted = {"scan": (data.grids["scan"][0] + 1, data.grids["scan"][1])}
    for call, message in [
        (lambda: qs.FunctionalData(images[..., None, None] * np.ones((2, 2))), "2 or 3 axes"),
        (lambda: qs.FunctionalData({"scan": images}, grids=np.arange(9)), "a tuple of 2 grids"),
        (
            lambda: qs.FunctionalData({"scan": images * np.nan}, missing="interpolate"),
            r"row 0, point \(0, 0\)",
        ),
        (lambda: fit.predict(data.curves | {"scan": images.swapaxes(1, 2)}), "9 x 6 points, but had 6 x 9"),
        (lambda: fit.predict(qs.FunctionalData(data.curves, grids=shifted)), "another grid"),
        (lambda: Regressor(lambda2=1, shapes={"scan": "increasing"}).fit(data, y), "not for images"),
        (lambda: qs.plots.wavelet_coefficients(fit, "scan"), "needs a curve in wavelets"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
