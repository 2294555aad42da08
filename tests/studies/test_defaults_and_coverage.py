"""The two studies of the estimators run, and measure what they say."""

import numpy as np
import pandas as pd
import pytest
from sklearn.cross_decomposition import PLSRegression

import qsocp as qs
from problems.coverage import __main__ as coverage
from problems.coverage import designs
from problems.defaults import __main__ as defaults
from problems.defaults import data, methods


@pytest.mark.parametrize("family", ["unequal noise", "uneven clusters", "tails", "spectra"])
def test_the_simulated_truth_is_the_quantile(family):
    rng, excess, variance = np.random.default_rng(0), 0.0, 0.0
    for _ in range(150):
        case = designs.FAMILIES[family](rng)
        quantile = case.estimator.quantile
        excess += np.sign(quantile - 0.49) * (float(case.y[0] < case.fitted[0]) - quantile)
        variance += quantile * (1 - quantile)
    assert abs(excess) < 3 * np.sqrt(variance)


def test_the_coverage_study_tabulates_its_families(tmp_path):
    families = ["weights", "lasso, panel", "lasso, confounded", "many restrictions", "spectra"]
    coverage.main(["--families", *families, "--repetitions", "1", "--jobs", "1", "--output", str(tmp_path)])
    table = pd.read_csv(tmp_path / "coverage.csv")
    assert table["family"].tolist() == families
    assert table["covered"].fillna(table["covered if warned"]).mean() > 0.6


def test_the_comparison_runs_on_whichever_data_sets_the_folder_holds(tmp_path, capsys):
    rng, file = np.random.default_rng(0), data.file_of(tmp_path, "wheat")
    nir = rng.normal(size=(48, 45)).cumsum(axis=1)
    file.parent.mkdir()
    np.savez(
        file, nir=nir, wavelength_nm=np.arange(45), moisture=nir.mean(axis=1) + 0.2 * rng.normal(size=48)
    )
    defaults.main(["spectra", str(tmp_path), "--splits", "2", "--jobs", "1", "--output", str(tmp_path)])
    printed, table = capsys.readouterr().out, pd.read_csv(tmp_path / "splits.csv")
    assert "gasoline.npz" in printed
    assert "correlation of the slopes" in printed
    assert set(table["method"]) >= {"default", "PLS", "ridge", "FPCA"}
    assert table["loss"].max() < 0.25  # a constant would have about 1.5
    with pytest.raises(SystemExit, match=r"dti\.npz is missing"):
        defaults.main(["spectra", str(tmp_path), "--data", "dti"])


def test_pls_at_every_size_comes_from_one_fit(monkeypatch):
    rng, seen = np.random.default_rng(0), []
    X, y = qs.FunctionalData(rng.normal(size=(30, 20))), rng.normal(size=30)
    monkeypatch.setattr(methods, "_MOST_COMPONENTS", 1)
    monkeypatch.setattr(methods, "_shifted", lambda predicted, residuals: seen.append(residuals))
    methods.pls(task := methods.Task(X, y, X, 0))
    (train, test), matrix = task.folds()[0], task.matrices()[0]
    expected = PLSRegression(1, scale=False).fit(matrix[train], y[train]).predict(matrix[test])
    assert seen[0][test] == pytest.approx(y[test] - expected)


def test_every_real_data_set_is_read(data_dir):
    sizes = {name: len(data.read(data_dir, name)[1]) for name in data.READERS}
    assert list(sizes.values()) == [60, 35, 72, 100, 129, 100, 215, 268]
