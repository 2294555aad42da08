import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import KFold, RepeatedKFold

import qsocp as qs
from tests.estimators.samples import GROUPS, curves, linear

HERE = Path(__file__).parent


def reloaded(model, folder):
    qs.save(model, folder / "model.qsocp")
    return qs.load(folder / "model.qsocp")


def test_a_tuned_fit_comes_back_whole_without_pickle(tuned, tmp_path, monkeypatch):
    for name in ("dump", "dumps", "load", "loads"):
        monkeypatch.setattr(pickle, name, None)
    loaded, (data, _) = reloaded(tuned, tmp_path), curves(seed=1)
    assert_array_equal(loaded.predict(data), tuned.predict(data))
    assert_array_equal(loaded.slopes_["signal"], tuned.slopes_["signal"])
    assert_frame_equal(loaded.tuning_.table, tuned.tuning_.table)
    assert loaded.get_params() == tuned.get_params()
    assert loaded.summary() == tuned.summary()
    assert vars(loaded).keys() == vars(tuned).keys()


@pytest.mark.parametrize(
    "options",
    [
        {"lambdas": np.array([2.0, 9]), "cv": RepeatedKFold(n_splits=2, n_repeats=1, random_state=0)},
        {
            "lambdas": range(2, 4),
            "cv": list(KFold(2).split(range(80))),
            "random_state": np.random.RandomState(0),
        },
        {
            "lambda2": 2,
            "groups": pd.Series(GROUPS),
            "group_weights": {"b": np.inf},
            "random_state": np.random.default_rng(0),
        },
        {"lambda2": np.float32(2), "groups": [(j // 3, "x") for j in range(12)], "unpenalized": {0}},
        {"quantile": (0.4, 0.6), "lambda1": 2, "joint": True, "non_crossing": sp.eye_array(12)},
    ],
)
def test_options_come_back_and_give_the_same_refit(options, tmp_path):
    X, y = linear()
    model = qs.PenalizedQuantileRegressor(**options).fit(X, y)
    loaded = reloaded(model, tmp_path)
    assert loaded.norms_ == model.norms_
    assert_array_equal(clone(loaded).fit(X, y).predict(X), model.predict(X))


def test_categories_and_points_come_back(tmp_path):
    data, y = curves()
    data = qs.FunctionalData(data.curves, data.scalars.assign(age=pd.cut(data.scalars["age"], 2)))
    model = qs.FunctionalQuantileRegressor([0.4, 0.6], lambda2=1, joint=True, non_crossing=data[:3]).fit(
        data, y
    )
    loaded = reloaded(model, tmp_path)
    assert_array_equal(loaded.predict(data), model.predict(data))
    assert_array_equal(loaded.predict(loaded.non_crossing), model.predict(data[:3]))


def test_a_version_1_file_still_loads():
    model = qs.load(HERE / "version_1.qsocp")
    expected = json.loads((HERE / "version_1.json").read_text())
    data = qs.FunctionalData(expected["curves"], expected["scalars"])
    assert_allclose(model.predict(data), expected["predictions"], rtol=1e-10)
    assert_allclose(model.slopes_["signal"], expected["slope"], atol=1e-12)
    assert model.lambda2_ == model.tuning_.value == expected["lambda2"]
    assert model.solution_.status == "optimal"
    assert not model.solution_.parameters


def test_a_version_2_file_loads_with_the_parameters_of_each_solution():
    model = qs.load(HERE / "version_2.qsocp")
    expected = json.loads((HERE / "version_2.json").read_text())
    assert_allclose(model.predict(expected["X"]), expected["predictions"], rtol=1e-10)
    assert list(model.solution_.parameters.values()) == [expected["lambda"]]
    assert [list(s.parameters.values()) for s in model.tuning_.solutions] == [[3.0], [1.0]]


def test_a_file_is_marked_so_that_a_release_without_parameters_refuses_it(tuned, tmp_path):
    loaded = reloaded(tuned, tmp_path)
    with zipfile.ZipFile(tmp_path / "model.qsocp") as archive:
        assert json.loads(archive.read("manifest.json"))["version"] == 5
    assert dict(loaded.solution_.parameters) == dict(tuned.solution_.parameters) != {}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_pickles_of_the_first_release_still_answer():
    kept, X = pickle.loads((HERE / "first_release.pickle").read_bytes()), linear(30, 4)[0][:3]
    for name in ("estimator", "intervals"):
        assert_allclose(kept[name].predict(X), kept["expected"][name], rtol=1e-10)
    for name in ("solution", "path"):
        assert_array_equal(kept[name]["theta"], kept["expected"][name])
    assert qs.Solution.from_dict(kept["solution"].to_dict()).objective == kept["solution"].objective


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    path, content = tmp_path / "model.qsocp", (HERE / "version_1.qsocp").read_bytes()
    for damaged in (b"", content[:-40], content[:200] + b"\0\0" + content[202:], pickle.dumps([1])):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=r"model\.qsocp is damaged"):
            qs.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(
            "manifest.json", json.dumps({"format": "qsocp-estimator", "version": 6, "written_by": "9.0"})
        )
    with pytest.raises(ValueError, match=r"version 6, from the newer qsocp 9\.0"):
        qs.load(path)
    with pytest.raises(FileNotFoundError):
        qs.load(tmp_path / "absent")


def test_a_failed_save_leaves_the_earlier_file(tuned, tmp_path, monkeypatch):
    path = tmp_path / "model.qsocp"
    path.write_text("earlier")

    def full_disk(*args, **options):
        raise OSError("no space left")

    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(OSError, match="no space"):
        qs.save(tuned, path)
    with pytest.raises(NotFittedError):
        qs.save(clone(tuned), path)
    with pytest.raises(TypeError, match=r"save\(estimator, path\)"):
        qs.save(path, tuned)
    own_splitter = type("OwnSplitter", (KFold,), {})(2)
    with pytest.raises(TypeError, match="option cv: a value of type OwnSplitter"):
        qs.save(qs.PenalizedQuantileRegressor(lambdas=[1], cv=own_splitter).fit(*linear()), path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "earlier"


@pytest.mark.parametrize(("shape", "claimed"), [((20,), 5_000_000), ((20, 20), 3000)])
def test_a_basis_that_a_file_only_describes_counts_toward_the_limit(shape, claimed, tmp_path):
    images = np.random.default_rng(0).normal(size=(10, *shape))
    qs.save(qs.FunctionalQuantileRegressor(lambda2=1).fit({"x": images}, np.arange(10)), tmp_path / "good")
    with zipfile.ZipFile(tmp_path / "good") as good, zipfile.ZipFile(tmp_path / "edited", "w") as edited:
        for name in good.namelist():
            edited.writestr(name, good.read(name).replace(b'"n_points": 20', b'"n_points": %d' % claimed))
    assert qs.load(tmp_path / "good", memory_limit=1e6).slopes_["x"].shape == shape
    with pytest.raises(ValueError, match="memory_limit"):
        qs.load(tmp_path / "edited", memory_limit=1e6)
