import shutil
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from problems.adhd import synthetic
from problems.adhd.__main__ import main
from problems.adhd.phenotypes import StudyError
from problems.adhd.regions import REGIONS, ROIS, average_regions
from problems.adhd.study import find_site, load_study
from problems.adhd.timecourses import read_time_courses, scan_path, smooth


@pytest.fixture(scope="module")
def small_study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    synthetic.write_study(folder, cohort=dict.fromkeys(synthetic.COHORT, 2))
    return folder


@pytest.fixture
def site(small_study, tmp_path):
    return shutil.copytree(small_study / "NYU", tmp_path / "NYU")


def test_atlas_matches_its_published_labels(data_dir):
    labels = pd.read_csv(data_dir / "aal" / "aal116_labels.csv")
    assert list(ROIS.items()) == list(zip(labels["code"], labels["name"], strict=True))


def test_116_rois_average_into_the_papers_59_regions():
    assert (len(ROIS), len(REGIONS)) == (116, 59)
    means = dict(zip(REGIONS, average_regions(np.array(list(ROIS))[:, None])[:, 0], strict=True))
    assert means["Cingulum R"] == (4002 + 4012 + 4022) / 3
    assert means["SupraMarginal L"] == 6211
    assert means["Vermis"] == 9135


def test_smoothing_keeps_slow_waves_and_removes_fast_ones():
    def wave(k, size):
        return np.cos(np.pi * k * (np.arange(size) + 0.5) / size)

    np.testing.assert_allclose(smooth(3 + wave(50, 172) + wave(100, 172)), 3 + wave(50, 64), atol=1e-12)


def test_every_subject_is_accounted_for(small_study):
    study = load_study(find_site(small_study))
    assert Counter((row["reason"], row["run"]) for row in study.subjects) == {
        ("kept", 1): 4,
        ("kept", 2): 2,
        ("the run that passed has no file", None): 2,
        ("no run passed quality control", None): 2,
        ("missing phenotypes", None): 2,
        ("no time courses", None): 2,
    }
    assert (study.curves.shape, study.covariates.shape) == ((6, 59, 64), (6, 8))
    assert study.covariates["DX"].dtype == "category"
    lenient = load_study(find_site(small_study / "NYU"), allow_questionable_run=True)
    assert Counter(row["reason"] for row in lenient.subjects)["kept with a questionable run"] == 2
    assert len(lenient.response) == 8


def test_curves_belong_to_their_subject_and_run(site):
    study, table = load_study(site), pd.read_csv(site / "NYU_phenotypic.csv", index_col="ScanDir ID")
    kept = [row for row in study.subjects if row["kept"]]
    for row, curves, response in zip(kept, study.curves, study.response, strict=True):
        scan = pd.read_csv(scan_path(site, row["subject"], row["run"]), sep="\t")
        np.testing.assert_allclose(curves[REGIONS.index("Caudate R")], smooth(scan["Mean_7002  "].to_numpy()))
        assert response == table.loc[row["subject"], "ADHD Index"]


def test_scan_columns_are_matched_by_code_and_damage_is_named(site):
    path = next(site.glob("*/sfn*"))
    original, frame = read_time_courses(path), pd.read_csv(path, sep="\t")
    frame.iloc[:, ::-1].to_csv(path, sep="\t", index=False)
    np.testing.assert_allclose(read_time_courses(path), original)
    for damaged, message in [
        (frame[:100], "100 time points, not 172"),
        (frame.drop(columns="Mean_7002  "), "lacks 1 of the 116 ROIs, Caudate_R"),
        (frame.assign(**{"Mean_7002  ": "x"}), "damaged"),
        (frame.assign(**{"Mean_7002  ": np.inf}), "not finite"),
    ]:
        damaged.to_csv(path, sep="\t", index=False)
        with pytest.raises(StudyError, match=message):
            read_time_courses(path)


def test_damaged_and_unlisted_subjects_are_reported(site, tmp_path):
    for path in site.glob("*/sfn*"):
        path.write_text("")
    (site / "0000007").mkdir()
    with pytest.raises(SystemExit, match="only 0 subjects are left"):
        main([str(site), "--output", str(tmp_path / "out")])
    reasons = pd.read_csv(tmp_path / "out" / "subjects.csv")["reason"].value_counts()
    assert (reasons["unreadable time courses"], reasons["not in the phenotype file"]) == (6, 1)


def test_synthetic_data_never_overwrites_a_download(site):
    (site / synthetic.MARKER).unlink()
    before = sorted(site.rglob("*"))
    for folder in (site, site.parent):
        with pytest.raises(SystemExit, match="not an empty folder"):
            main([str(folder), "--synthetic"])
    assert sorted(site.rglob("*")) == before


def test_a_wrong_folder_is_named(tmp_path):
    with pytest.raises(SystemExit, match="holds neither NYU/NYU_phenotypic"):
        main([str(tmp_path)])


def test_the_planted_regions_are_recovered(tmp_path, capsys):
    main(["--synthetic", "--output", str(tmp_path), "--bootstrap", "9", "--method", "qSGL", "--jobs", "1"])
    regions = pd.read_csv(tmp_path / "regions.csv").sort_values("median_norm", ascending=False)
    assert set(regions["curve"][:3]) == set(synthetic.PLANTED)
    assert regions["selected"][:3].all()
    assert regions["selected"].sum() < 15
    assert set(regions["data"]) == {"synthetic"}
    for text in (capsys.readouterr().out, (tmp_path / "report.txt").read_text()):
        assert text.startswith("SYNTHETIC DATA")
        assert "Kept 119 of 222" in text
    assert (tmp_path / "norms.png").read_bytes().startswith(b"\x89PNG")
