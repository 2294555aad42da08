"""From a download to the analysis sample: quality control, regions and covariates."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from problems.adhd.phenotypes import COVARIATES, QUALITY, RESPONSE, StudyError, read_phenotypes
from problems.adhd.regions import average_regions
from problems.adhd.timecourses import read_time_courses, scan_path, smooth

SITE = "NYU"
PHENOTYPE_FILE = "NYU_phenotypic.csv"
DIAGNOSES = {0: "typical", 1: "combined", 2: "hyperactive", 3: "inattentive"}


@dataclass(frozen=True, eq=False)
class Study:
    """The subjects kept, in id order, and what became of everyone.

    Attributes:
        curves: Smoothed regional time courses, (n, 59, 64).
        covariates: The 8 scalar covariates by subject id, with the diagnosis as a category.
        response: The ADHD index, (n,).
        subjects: One row for each subject met: id, whether kept, the run used, the reason, details.
    """

    curves: np.ndarray
    covariates: pd.DataFrame
    response: np.ndarray
    subjects: list[dict[str, object]]


class _Dropped(Exception):
    """Carries a reason, shared by many subjects, and this subject's details."""


def find_site(folder: Path) -> Path:
    """The folder that holds the phenotype file: `folder` itself or its NYU subfolder."""
    if not folder.is_dir():
        raise StudyError(f"{folder} is not a folder")
    for site in (folder / SITE, folder):
        if (site / PHENOTYPE_FILE).is_file():
            return site
    raise StudyError(f"{folder} holds neither {SITE}/{PHENOTYPE_FILE} nor {PHENOTYPE_FILE}")


def load_study(site: Path, *, allow_questionable_run: bool = False) -> Study:
    """Keep each subject with the response, all 8 covariates and a readable run that passed QC.

    Args:
        site: The folder of the phenotype file and the subjects' folders.
        allow_questionable_run: Where the run that passed has no file, use the other run.
    """
    phenotypes = read_phenotypes(site / PHENOTYPE_FILE)
    scanned = {int(folder.name) for folder in site.iterdir() if folder.is_dir() and folder.name.isdecimal()}
    curves: dict[int, np.ndarray] = {}
    subjects: list[dict[str, object]] = []
    for subject in sorted(scanned.union(phenotypes.index)):
        row = {"subject": subject, "kept": False, "run": None}
        try:
            if subject not in phenotypes.index:
                raise _Dropped("not in the phenotype file", "")
            record = phenotypes.loc[subject]
            run, time_courses = _usable_run(site, subject, record, allow_questionable_run)
        except _Dropped as dropped:
            reason, details = dropped.args
            subjects.append({**row, "reason": reason, "details": details})
            continue
        curves[subject] = smooth(average_regions(time_courses))
        reason = "kept" if record[QUALITY[run]] == 1 else "kept with a questionable run"
        subjects.append({**row, "kept": True, "run": run, "reason": reason})

    kept = phenotypes.loc[list(curves)]
    covariates = kept[list(COVARIATES)].assign(DX=kept["DX"].map(DIAGNOSES).astype("category"))
    return Study(np.array(list(curves.values())), covariates, kept[RESPONSE].to_numpy(), subjects)


def _usable_run(
    site: Path, subject: int, record: pd.Series, allow_questionable_run: bool
) -> tuple[int, np.ndarray]:
    on_disk = [run for run in QUALITY if scan_path(site, subject, run).is_file()]
    passed = [run for run, column in QUALITY.items() if record[column] == 1]
    if not on_disk:
        raise _Dropped("no time courses", f"no {scan_path(site, subject, 1).name}")
    if missing := [column for column in (RESPONSE, *COVARIATES) if np.isnan(record[column])]:
        raise _Dropped("missing phenotypes", ", ".join(missing))
    if not passed:
        raise _Dropped("no run passed quality control", "")
    runs = [run for run in passed if run in on_disk] or (on_disk if allow_questionable_run else [])
    if not runs:
        raise _Dropped("the run that passed has no file", f"run {passed[0]}")
    faults = []
    for run in runs:
        try:
            return run, read_time_courses(scan_path(site, subject, run))
        except (StudyError, OSError) as error:
            faults.append(str(error))
    raise _Dropped("unreadable time courses", "; ".join(faults))
