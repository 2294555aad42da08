"""Eight public data sets of curves, each a file NAME/NAME.npz under one folder."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

import qsocp as qs

Arrays = Mapping[str, np.ndarray]
DataSet = tuple[qs.FunctionalData, np.ndarray]


def _one_curve(curve: str, grid: str, response: str) -> Callable[[Arrays], DataSet]:
    return lambda file: (qs.FunctionalData({curve: file[curve]}, grids=file[grid]), file[response])


def _fuel(file: Arrays) -> DataSet:
    curves, grids = ({name: file[name + suffix] for name in ("nir", "uvvis")} for suffix in ("", "_nm"))
    return qs.FunctionalData(curves, grids=grids), file["heatan"]


def _dti(file: Arrays) -> DataSet:
    """Each patient's first visit, so that the rows are independent."""
    rows = (file["visit"] == 1) & ~np.isnan(file["pasat"])
    curves = {name: file[name][rows] for name in ("cca", "rcst")}
    return qs.FunctionalData(curves, missing="interpolate"), file["pasat"][rows]


def _sugar(file: Arrays) -> DataSet:
    names = file["excitation_nm"].tolist()
    return qs.FunctionalData(file["X"], grids=file["emission_nm"], names=names), file["ash"]


READERS = {
    "gasoline": _one_curve("nir", "wavelength_nm", "octane"),
    "weather": _one_curve("temperature", "day", "log_precip"),
    "cookie": _one_curve("nir", "wavelength_nm", "fat"),
    "wheat": _one_curve("nir", "wavelength_nm", "moisture"),
    "fuel": _fuel,
    "dti": _dti,
    "tecator": _one_curve("absorbance", "wavelength_nm", "fat"),
    "sugar": _sugar,
}


def file_of(folder: Path, name: str) -> Path:
    return folder / name / f"{name}.npz"


def read(folder: Path, name: str) -> DataSet:
    with np.load(file_of(folder, name)) as file:
        data, y = READERS[name](file)
    return data, y.astype(float)
