"""The conversions of lambda in docs/migrating.md."""

import shutil
import subprocess

import numpy as np
import pytest
from sklearn.linear_model import QuantileRegressor

import qsocp as qs
from tests.models.catalogue import sample

X, y = sample(61)
N, TAU, L = len(y), 0.3, 0.05
GROUPS = np.repeat([0, 1, 2], [3, 5, 8])
SIZES = dict(enumerate(np.sqrt([3, 5, 8])))
BY_ENTRY, BY_GROUP = np.linspace(0.5, 2, 16), np.array([0.5, 1, 2])


def coefficients(sample_weight=None, **options):
    return qs.PenalizedQuantileRegressor(TAU, tol=1e-8, **options).fit(X, y, sample_weight).coef_


def test_scikit_learn():
    weights = np.linspace(1, 3, N)
    theirs = QuantileRegressor(quantile=TAU, alpha=L).fit(X, y, weights)
    assert coefficients(weights, lambda1=weights.sum() * L) == pytest.approx(theirs.coef_, abs=1e-4)


@pytest.mark.parametrize("name", ["lasso", "ridge", "gl", "sgl", "asgl"])
def test_asgl(name):
    asgl = pytest.importorskip("asgl")
    mixed = {"groups": GROUPS, "lambda1": N * L * 0.2, "lambda2": N * L * 0.8, "group_weights": SIZES}
    ours = {
        "lasso": {"lambda1": N * L},
        "ridge": {"penalty": "ridge", "lambda2": N * L},
        "gl": {"penalty": "group_lasso", "groups": GROUPS, "lambda2": N * L, "group_weights": SIZES},
        "sgl": mixed,
        "asgl": mixed
        | {"feature_weights": BY_ENTRY, "group_weights": {g: SIZES[g] * BY_GROUP[g] for g in SIZES}},
    }[name]
    weights = {"individual_weights": BY_ENTRY, "group_weights": BY_GROUP} if name == "asgl" else {}
    theirs = asgl.Regressor(
        "qr", name, quantile=TAU, lambda1=L, alpha=0.2, tol=0, solver="CLARABEL", **weights
    )
    theirs.fit(X, y, group_index=GROUPS)
    assert coefficients(**ours) == pytest.approx(np.ravel(theirs.coef_), abs=1e-3)


def test_quantreg(tmp_path):
    np.savetxt(tmp_path / "data.txt", np.column_stack([y, X]))
    script = (
        'if (!requireNamespace("quantreg", quietly = TRUE)) quit(status = 77);'
        'd <- read.table("data.txt");'
        f'cat(coef(quantreg::rq(V1 ~ ., tau = {TAU}, data = d, method = "lasso", lambda = 6))[-1])'
    )
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    done = subprocess.run(["Rscript", "-e", script], cwd=tmp_path, capture_output=True, text=True)
    if done.returncode == 77:
        pytest.skip("quantreg is not installed")
    assert done.returncode == 0, done.stderr
    assert coefficients(lambda1=3.0) == pytest.approx(np.array(done.stdout.split(), float), abs=1e-4)
