import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from problems.simulation import claims
from problems.simulation.__main__ import main
from problems.simulation.design import (
    METHODS,
    PAPER_PENALTIES,
    SIZES,
    SNRS,
    Settings,
    Unit,
    draw_samples,
    list_units,
)
from problems.simulation.fitting import as_data, make_estimator, score
from problems.simulation.summary import CRITERIA, ISES, paper_figures, summarize
from qsocp.datasets import NOISES

ROOT = Path(__file__).parents[2]
SMALL = Settings(n_points=16, level=3, n_lambdas=6)
PART = ["--n-points=16", "--level=3", "--n-lambdas=6", "--n=40", "--snr=5", "--noise=t3"]


def run(folder, *flags):
    main([*PART, "--jobs=1", f"--output={folder}", *flags])
    return (folder / "summary.csv").read_text()


def test_the_design_has_the_papers_7200_fits_in_balanced_order():
    units = list_units(100, SIZES, SNRS, NOISES, list(PAPER_PENALTIES))
    assert len(set(units)) == 7200
    assert {unit.repetition for unit in units[:72]} == {0}


def test_samples_are_independent_and_shared_by_methods():
    unit = Unit(0, 30, 5, "normal", "qL")
    samples = draw_samples(SMALL, unit)
    assert [len(sample.y) for sample in samples] == [30] * 12
    assert len({sample.signal[0] for sample in samples}) == 12
    assert len({(sample.y - sample.signal)[0] for sample in samples}) == 12
    assert (draw_samples(SMALL, unit._replace(method="qGL"))[0].y == samples[0].y).all()
    assert draw_samples(replace(SMALL, noise_level="text"), unit)[0].sigma == pytest.approx(
        4 * samples[0].sigma
    )
    for other in (
        draw_samples(SMALL, unit._replace(repetition=1)),
        draw_samples(replace(SMALL, seed=1), unit),
        draw_samples(replace(SMALL, curve_range="curve"), unit),
    ):
        assert (other[0].y != samples[0].y).all()


@pytest.mark.parametrize(("method", "quantiles"), [("qSGL", 1), ("qSGL", 9), ("default", 1)])
def test_scores_follow_from_the_estimators_predictions_and_coefficients(method, quantiles):
    settings = replace(SMALL, quantiles=quantiles, level=4)
    train, tuning, *test = draw_samples(settings, Unit(0, 50, 5, "normal", method))
    fit = make_estimator(settings, method).fit(
        as_data(train), train.y, validation=(as_data(tuning), tuning.y)
    )
    scores = score(fit, test)
    medians = [fit.predict(as_data(sample)).reshape(50, quantiles)[:, quantiles // 2] for sample in test]
    assert scores["mape"] == pytest.approx(4 * np.mean(np.abs(np.array([s.y for s in test]) - medians)))
    truth = fit.bases_[0].transform(train.slopes) if method == "default" else train.coefficients
    assert scores["mise"] == pytest.approx(np.sum((fit.coef_ - truth.ravel()) ** 2) / 16)  # Parseval
    assert scores["ga"] == pytest.approx(1 - len(set(fit.selected_) ^ {0, 1, 2, 3}) / 12)
    assert scores["va"] == np.mean((fit.coef_ == 0) == (np.abs(truth.ravel()) < 1e-8))


def test_the_papers_figures_are_keyed_by_distribution():
    paper = paper_figures()
    assert paper.loc[(5, 200, "normal", "qSGL", "validation"), "mise"] == 1.449
    assert paper.loc[(10, 400, "cauchy", "qGL", "gic"), "ise4"] == 0.312
    # MISE is a sum over twelve slopes, so it is at least the first four's, but for rounding.
    assert (paper["mise"] - paper[ISES].sum(axis=1)).min() > -0.0025


def test_summary_gives_means_standard_errors_and_claims():
    def record(method, value, status="optimal"):
        scores = dict.fromkeys(CRITERIA + ISES, value) | {"status": status}
        return Unit(0, 200, 5, "normal", method)._asdict() | {"scores": {"validation": scores, "gic": scores}}

    summary = summarize(
        [record("qL", 1.0), record("qGL", 9.0), record("qSGL", 1.0), record("qSGL", 2.0, "limit")]
    )
    first = summary.iloc[0]
    assert (first["method"], first["repetitions"], first["uncertified"]) == ("qSGL", 2, 1)
    assert (first["mise"], first["mise_se"], first["mise_paper"]) == pytest.approx((1.5, 0.5, 1.449))
    assert claims.check_claims(summary)[0] == {
        "claim": "qSGL has the lowest MISE",
        "paper": "1 of 1",
        "ours": "0 of 1",
    }
    assert [row["MISE within 25%"] for row in claims.agreement(summary)[:3]] == ["1 of 1", "0 of 1", "0 of 1"]


def test_a_killed_run_resumes_to_the_same_table(tmp_path, capsys):
    folder, flags = tmp_path / "killed", ["--repetitions=3"]
    command = [sys.executable, "-m", "problems.simulation", *PART, "--jobs=1", f"--output={folder}"]
    with subprocess.Popen([*command, "--repetitions=1000"], cwd=ROOT) as process:
        while len(list(folder.glob("units/*/*.json"))) < 3 and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    cut_short, kept, *_ = sorted(folder.glob("units/*/*-000.json"))
    cut_short.write_text('{"repetition": 0, "n"')
    written = kept.stat().st_mtime_ns

    assert run(folder, *flags) == run(tmp_path / "whole", *flags)
    assert kept.stat().st_mtime_ns == written
    assert tuple(pd.read_csv(folder / "summary.csv")["method"].unique()) == METHODS
    assert "Ran 12 tuned fits" in capsys.readouterr().out
    assert all((folder / name).stat().st_size for name in ("report.txt", "slopes.png", "comparison.png"))

    with pytest.raises(SystemExit, match="started with seed = 0, not 1; quantiles = 1, not 9"):
        run(folder, "--seed=1", "--quantiles=9")
    with pytest.raises(SystemExit, match="no results for this part"):
        run(folder, "--report-only", "--noise=cauchy")
    (folder / "settings.json").unlink()
    with pytest.raises(SystemExit, match="holds results but no settings"):
        run(folder)


@pytest.mark.parametrize("flag", ["--quantiles=2", "--repetitions=0", "--level=9", "--seed=-1", "--n=3"])
def test_bad_flags_are_refused_before_anything_is_written(tmp_path, flag):
    with pytest.raises(SystemExit, match="2"):
        main([f"--output={tmp_path / 'out'}", flag])
    assert not (tmp_path / "out").exists()
