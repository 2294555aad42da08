"""Write a made-up study in the layout of the ADHD-200 download, with its oddities and planted regions."""

import contextlib
import shutil
from pathlib import Path

import numpy as np
from scipy import fft

from problems.adhd.phenotypes import COVARIATES, RESPONSE, StudyError
from problems.adhd.regions import REGIONS, ROIS, average_regions, region_of
from problems.adhd.study import PHENOTYPE_FILE, SITE
from problems.adhd.timecourses import N_VOLUMES, scan_path

MARKER = "SYNTHETIC.txt"
# Each planted slope is a Mexican hat: its centre in the scan, and its sign.
PLANTED = {"Frontal R": (0.25, 1.0), "Caudate L": (0.5, -1.0), "Vermis": (0.75, 1.0)}

# How many subjects have each fate. The first three are kept.
COHORT = {
    "two runs": 97,
    "run 1 only": 15,
    "passes on run 2 only": 7,
    "passes on run 2, which has no file": 1,
    "fails quality control": 20,
    "missing phenotype": 76,
    "header-only file": 6,
}

# fmt: off
_COLUMNS = (
    "ScanDir ID", "Site", "Gender", "Age", "Handedness", "DX", "Secondary Dx ", "ADHD Measure", "ADHD Index",
    "Inattentive", "Hyper/Impulsive", "IQ Measure", "Verbal IQ", "Performance IQ", "Full2 IQ", "Full4 IQ",
    "Med Status", "QC_Rest_1", "QC_Rest_2", "QC_Rest_3", "QC_Rest_4", "QC_Anatomical_1", "QC_Anatomical_2",
)
# fmt: on
_SCAN_HEADER = "\t".join(["File", "Sub-brick", *(f"Mean_{code}  " for code in ROIS)]) + "\n"
_REGION_OF_ROI = [REGIONS.index(region_of(roi)) for roi in ROIS.values()]
_PASS_BAND = np.arange(6, 56)  # cosines of about 0.009 to 0.08 Hz, at one volume in 2 s
_AMPLITUDES = (8 / _PASS_BAND) ** 2  # slow waves carry most of the power
_HAT_WIDTH = 0.065
_POINTS_PER_REGION = 6.0  # about the standard deviation that one planted region adds to the index


def write_study(folder: Path, *, seed: int = 0, cohort: dict[str, int] = COHORT) -> None:
    """Write the study into `folder`, which must be new, empty, or hold an earlier synthetic study."""
    site = folder / SITE
    if (site / MARKER).is_file():
        shutil.rmtree(site)
    elif folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise StudyError(
            f"{folder} is not an empty folder: a synthetic study is never written among other files"
        )
    site.mkdir(parents=True)
    (site / MARKER).write_text(
        f"SYNTHETIC DATA (seed {seed}): nothing here is a finding about ADHD. "
        f"Planted regions: {', '.join(PLANTED)}.\n"
    )

    rng = np.random.default_rng(seed)
    fates = rng.permutation([fate for fate, count in cohort.items() for _ in range(count)])
    ids = rng.choice(np.r_[10001:10400, 1000000:9999999:25000], size=len(fates), replace=False)
    records = [_write_subject(rng, site, int(id_), fate) for id_, fate in zip(ids, fates, strict=True)]
    lines = [",".join(f'"{column}"' for column in _COLUMNS)]
    lines += [",".join(str(record.get(column, "N/A")) for column in _COLUMNS) for record in records]
    (site / PHENOTYPE_FILE).write_text("\n".join(lines) + "\n")


def _write_subject(rng: np.random.Generator, site: Path, subject: int, fate: str) -> dict[str, object]:
    """Write one subject's scans and return the row of the phenotype table."""
    scans = {run: _draw_scan(rng) for run in (1, 2)}
    good_run = 2 if fate.startswith("passes on run 2") else 1
    record = _draw_phenotypes(rng, scans[good_run])
    record |= {"ScanDir ID": subject, "QC_Rest_1": int(good_run == 1), "QC_Rest_2": 1}

    folder = scan_path(site, subject, 1).parent
    folder.mkdir()
    if fate == "run 1 only":
        record["QC_Rest_2"] = "N/A"
        del scans[2]
    elif fate == "passes on run 2, which has no file":
        del scans[2]
    elif fate == "fails quality control":
        record["QC_Rest_1"] = record["QC_Rest_2"] = 0
    elif fate == "missing phenotype":
        record[rng.choice([RESPONSE, *COVARIATES])] = rng.choice(["-999", "N/A", ""])
    elif fate == "header-only file":
        scans = {}
        with contextlib.suppress(OSError):  # Windows allows no * in a name
            (folder / "s*rest*_aal_TCs.1D").write_text(_SCAN_HEADER)

    for run, scan in scans.items():
        _write_scan(scan_path(site, subject, run), scan)
    if fate == "run 1 only":  # the unfiltered twin, which the reader must pass over
        path = scan_path(site, subject, 1)
        _write_scan(
            path.with_name(path.name.replace("sfn", "sn")), scans[1] + rng.normal(size=scans[1].shape)
        )
    return record


def _draw_scan(rng: np.random.Generator) -> np.ndarray:
    """(116, 172) band-limited time courses: part the whole brain's, part the region's, part the ROI's."""

    def waves(count: int) -> np.ndarray:
        spectrum = np.zeros((count, N_VOLUMES))
        spectrum[:, _PASS_BAND] = _AMPLITUDES * rng.standard_normal((count, _PASS_BAND.size))
        return fft.idct(spectrum, norm="ortho")

    return 0.4 * waves(1) + waves(len(REGIONS))[_REGION_OF_ROI] + 0.4 * waves(len(ROIS))


def _draw_phenotypes(rng: np.random.Generator, scan: np.ndarray) -> dict[str, object]:
    t = np.linspace(0, 1, N_VOLUMES)
    regions = dict(zip(REGIONS, average_regions(scan), strict=True))
    effect = 0.0
    for region, (centre, sign) in PLANTED.items():
        offset = (t - centre) / _HAT_WIDTH
        slope = (1 - offset**2) * np.exp(-(offset**2) / 2)  # zero mean, so it lies in the pass band
        effect += sign * _POINTS_PER_REGION * regions[region] @ slope / np.linalg.norm(slope)

    diagnosis = rng.choice(4, p=[0.45, 0.33, 0.02, 0.2])
    age = rng.uniform(7, 18)
    verbal, performance = rng.normal(108, 13, size=2)
    index = 50 + 20 * (diagnosis > 0) - 0.3 * (age - 12) + effect + 1.5 * rng.standard_t(3)
    return {
        "Site": 5,
        "Gender": rng.integers(2),
        "Age": round(age, 2),
        "Handedness": round(rng.uniform(-1, 1), 2),
        "DX": diagnosis,
        "Secondary Dx ": rng.choice(["", "ODD", '"Anxiety, simple phobia"']),
        "ADHD Measure": 2,
        "ADHD Index": round(index),
        "IQ Measure": 2,
        "Verbal IQ": round(verbal),
        "Performance IQ": round(performance),
        "Full4 IQ": round((verbal + performance) / 2 + rng.normal(0, 2)),
        "Med Status": 1 + int(diagnosis > 0 and rng.random() < 0.5),
        "QC_Anatomical_1": 1,
    }


def _write_scan(path: Path, scan: np.ndarray) -> None:
    image = path.name.replace("_aal_TCs.1D", ".nii.gz")
    numbers = "\t".join(["%.6f"] * len(ROIS))
    rows = (f"{image}\t{volume}[?]\t{numbers % tuple(row)}\n" for volume, row in enumerate(scan.T.tolist()))
    path.write_text(_SCAN_HEADER + "".join(rows))
