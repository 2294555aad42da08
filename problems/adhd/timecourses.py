"""Read one scan's time courses, and smooth them to the paper's 64 points."""

from pathlib import Path

import numpy as np
from scipy import fft

from problems.adhd.phenotypes import StudyError
from problems.adhd.regions import ROIS

N_VOLUMES = 172
N_POINTS = 64


def scan_path(site: Path, subject: int, run: int) -> Path:
    """Where the Athena pipeline puts a run's band-pass filtered AAL time courses."""
    return site / f"{subject:07d}" / f"sfnwmrda{subject:07d}_session_1_rest_{run}_aal_TCs.1D"


def read_time_courses(path: Path) -> np.ndarray:
    """The (116, 172) time courses of one scan, matched to the atlas by the codes in its header."""
    lines = path.read_text(encoding="utf-8-sig", errors="replace").splitlines()
    rows = [line for line in lines if line.strip()]
    if len(rows) != 1 + N_VOLUMES:
        raise StudyError(f"{path.name} has {max(len(rows) - 1, 0)} time points, not {N_VOLUMES}")
    header = [name.strip() for name in rows[0].split("\t")]
    if absent := [roi for code, roi in ROIS.items() if f"Mean_{code}" not in header]:
        raise StudyError(f"{path.name} lacks {len(absent)} of the 116 ROIs, {absent[0]} first")
    try:
        columns = [header.index(f"Mean_{code}") for code in ROIS]
        values = np.loadtxt(rows[1:], delimiter="\t", usecols=columns, comments=None)
    except ValueError as error:
        raise StudyError(f"{path.name} is damaged: {error}") from None
    if not np.isfinite(values).all():
        raise StudyError(f"{path.name} holds values that are not finite")
    return values.T


def smooth(curves: np.ndarray) -> np.ndarray:
    """Project (..., T) curves on their 64 slowest cosines, sampled at the middles of 64 equal cells.

    Unlike interpolation this does not fold fast noise into slow signal, and unlike a Fourier series
    it does not join the two ends.
    """
    slowest = fft.dct(curves, norm="forward")[..., :N_POINTS]
    return fft.idct(slowest, norm="forward")
