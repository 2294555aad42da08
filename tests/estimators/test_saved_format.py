"""Files and pickles of every version open whole, and a file is measured before it is unpacked."""

import dataclasses
import json
import pickle
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import qsocp as qs
from qsocp.storage.schema import RECORDS, VERSION
from tests.estimators.stored.cases import CASES, TABLE, P, Y, answers
from tests.estimators.test_storage import reloaded

STORED = Path(__file__).with_name("stored")
SINCE = dict.fromkeys(["learned", "interval", "fpca"], 3) | {"additive": 5}


def check(fit, X, version, name):
    expected, own = (
        json.loads((STORED / f"version_{version}/answers.json").read_text())[name],
        answers(fit, X),
    )
    assert own["summary"] == expected["summary"]
    for part in ("predictions", "coef"):
        assert_allclose(own[part], expected[part], atol=1e-12)
    assert repr(fit) == repr(clone(fit))
    if name == "additive":
        return
    assert fit.get_params()["size"] == "auto"
    assert (fit._fitted.digest is None) == (version < 3)
    has_groups = version >= 4 and name == "categories"
    assert np.array_equal(fit._fitted.clusters, np.arange(24) // 3 if has_groups else None)


@pytest.mark.parametrize(
    ("version", "name"),
    [(version, name) for version in range(1, VERSION + 1) for name in CASES if version >= SINCE.get(name, 1)],
)
def test_a_file_of_each_version_opens_whole(version, name):
    check(qs.load(STORED / f"version_{version}/{name}.qsocp"), CASES[name][1], version, name)


def test_pickles_of_the_first_release_answer_and_can_be_saved(tmp_path):
    for name, (fit, X) in pickle.loads((STORED / "version_1/all.pickle").read_bytes()).items():
        check(fit, X[:], 1, name)
        check(reloaded(fit, tmp_path), X, 1, name)


def test_the_schema_lists_every_public_field():
    for record in (own for own in RECORDS.values() if dataclasses.is_dataclass(own.kind)):
        public = {field.name for field in dataclasses.fields(record.kind) if field.name[0] != "_"}
        assert {field.name for field in record.fields} == public


DAYS = pd.date_range("2020", periods=3, freq="40D")


@pytest.mark.parametrize(
    "levels",
    [DAYS.to_period("M"), DAYS.date, DAYS - DAYS[1], DAYS.tz_localize("UTC"), list(map(Decimal, "123"))],
)
def test_any_usual_kind_of_level_is_saved(levels, tmp_path):
    X = pd.DataFrame({"when": pd.Categorical(list(levels) * 8)})
    fit = P(lambda1=0.1).fit(X, Y)
    assert_array_equal(reloaded(fit, tmp_path).predict(X), fit.predict(X))


def test_a_level_that_cannot_be_saved_is_named(tmp_path):
    fit = P(lambda1=1).fit(pd.DataFrame({"odd": [Path("a"), Path("b")] * 12}), Y)
    with pytest.raises(TypeError, match=r"levels\['odd'\]"):
        reloaded(fit, tmp_path)


def test_intervals_are_saved(tmp_path):
    fit = qs.ConformalIntervals(P(lambda1=1), coverage=0.6, random_state=0).fit(TABLE, Y)
    loaded = reloaded(fit, tmp_path)
    assert loaded.score(TABLE, Y) == fit.score(TABLE, Y)
    assert_array_equal(clone(loaded).fit(TABLE, Y).predict(TABLE), fit.predict(TABLE))


def test_the_unpacked_size_is_checked_first(tmp_path, monkeypatch):
    path = tmp_path / "large.qsocp"
    path.write_bytes((STORED / "version_1/scad.qsocp").read_bytes())
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("99.npy", bytes(2_000_000))
    monkeypatch.setattr("qsocp.linalg.memory.available_memory", lambda: 1e6)
    with pytest.raises(ValueError, match=r"about 0\.004\d* GB .* memory_limit"):
        qs.load(path)
    assert qs.load(path, memory_limit=float("inf")).is_local_


def test_the_digest_tells_the_training_data_from_any_other():
    def digest(X, y=Y, weights=None):
        return P(lambda1=1).fit(X, y, weights)._fitted.digest

    X = TABLE[list("abc")].to_numpy()
    assert digest(np.asfortranarray(X), Y, np.ones(24)) == digest(np.ascontiguousarray(X))
    assert len({digest(X), digest(X + 1e-9), digest(X, -Y), digest(X, Y, np.full(24, 2))}) == 4
