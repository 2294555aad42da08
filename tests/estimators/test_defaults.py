"""What programs rely on in each default: its kind of model, its basis, and the types of its attributes."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import cross_val_score

import qsocp as qs
from qsocp.selection.result import Tuning
from tests.estimators.test_storage import reloaded

P, F = qs.PenalizedQuantileRegressor, qs.FunctionalQuantileRegressor
RNG = np.random.default_rng(0)
CURVES = RNG.normal(size=(50, 2, 8))
Y = CURVES[:, 0].sum(axis=1) + 0.3 * RNG.normal(size=50)
NONE = type(None)
SHARED = {
    "coef_": np.ndarray,
    "intercept_": float,
    "is_local_": bool,
    "lambda1_": float,
    "lambda2_": float,
    "norms_": dict,
    "pilot_tuning_": NONE,
    "selected_": list,
    "solution_": qs.Solution,
    "tuning_": Tuning,
}
OF_TABLES = SHARED | {"coef_names_": list, "n_features_in_": int}
OF_CURVES = SHARED | dict.fromkeys(["bases_", "grids_", "slopes_", "wavelet_coef_"], dict)
OF_CURVES["scalar_coef_"] = pd.Series
ADAPTIVE = OF_CURVES | {"pilot_tuning_": Tuning}
QUICK = {"cv": 2, "random_state": 0, "n_lambdas": 4, "min_ratio": 0.05}


@pytest.mark.parametrize(
    ("model", "penalty", "wavelet", "ratio", "types"),
    [
        (P(**QUICK), "lasso", None, None, OF_TABLES),
        (P(groups=[0] * 4 + [1] * 4, **QUICK), "sparse group lasso", None, 0.5, OF_TABLES),
        (F(**QUICK), "learned", "interval", 0, OF_CURVES),
        (F(ratio=0.5, **QUICK), "sparse group lasso, adaptive by group", "interval", 0.5, ADAPTIVE),
        (F(tuning="bic", n_lambdas=8), "sparse group lasso, adaptive by group", "interval", 0.5, ADAPTIVE),
        (F(preset="paper", **QUICK), "sparse group lasso", "sym6", 0.5, OF_CURVES),
        (F(lambda2=1), "sparse group lasso", "sym6", None, OF_CURVES | {"tuning_": NONE}),
    ],
)
def test_a_default_keeps_its_model_and_its_types(model, penalty, wavelet, ratio, types):
    fit = clone(model).fit(CURVES if wavelet else CURVES[:, 0], Y)
    attributes = {name: value for name, value in vars(fit).items() if name.endswith("_")}
    assert attributes.keys() == types.keys()
    assert [name for name, kind in types.items() if not isinstance(attributes[name], kind)] == []
    assert f"penalty    {penalty}\n" in fit.summary().replace(", on scaled predictors", "")
    assert wavelet is None or fit.bases_[0].wavelet == wavelet
    assert ratio is None or fit.tuning_.setting["ratio"] == ratio
    assert np.shape(fit.solution_["alpha"]) == ((5,) if penalty == "learned" else ())
    assert isinstance(fit.ratio, float) and fit.ratio == 0.5


def penalty_of(model):
    return clone(model)._config().model.penalty


def test_a_ratio_stays_given_or_left_out_when_it_is_stored(tmp_path):
    for options, penalty in [({}, "learned"), ({"ratio": 0.5}, "sparse_group_lasso")]:
        fit = F(lambda2=1, **options).fit(CURVES, Y).set_params(lambda2=None)
        assert penalty_of(pickle.loads(pickle.dumps(fit))) == penalty
        assert penalty_of(reloaded(fit, tmp_path)) == penalty
    assert penalty_of(F(penalty="learned", ratio=0.5)) == "learned"


def test_a_default_that_was_stored_with_a_plain_ratio_stays_learned():
    stored = qs.load(Path(__file__).parent / "stored" / "version_3" / "learned.qsocp")
    assert penalty_of(stored.set_params(penalty="auto", lambda2=None)) == "learned"
    unpickled = F.__new__(F)
    unpickled.__setstate__(F(ratio=0.5).get_params())
    assert penalty_of(unpickled) == "learned"


def test_scikit_learn_splits_images_in_every_form():
    images = RNG.normal(size=(40, 4, 5))
    y = images.mean(axis=(1, 2))
    forms = [qs.FunctionalData({"scan": images}), images[:, None], images[..., None]]
    scores = [cross_val_score(F(lambda2=0.01), X, y, cv=2, error_score="raise") for X in forms]
    assert np.ptp(scores, axis=0).max() == 0 < np.min(scores)
    stack = np.stack([images, images], axis=1)
    assert qs.FunctionalData(stack).curves[0].shape == (40, 2, 4, 5)
    assert qs.FunctionalData(stack, names=["t1", "t2"]).curves["t2"].shape == (40, 4, 5)
