"""The functional estimator's default against the paper's plain estimator, and against PLS.

python -m problems.defaults simulation [--tuning cv]
python -m problems.defaults spectra FOLDER

FOLDER holds tecator/tecator.npz (absorbance, wavelength_nm, fat; from R's fda.usc) and
sugar/sugar.npz (X of shape 268 x 7 x 571, excitation_nm, emission_nm, ash; from R's JOPS).
"""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.cross_decomposition import PLSRegression
from sklearn.model_selection import GridSearchCV, KFold

import qsocp as qs
from qsocp.datasets import make_simulation
from qsocp.selection.parallel import run_tasks

PRESETS = {"default": "adaptive", "plain qSGL": "paper"}
FIRST_SEED = 6000  # no seed from here on had a part in choosing the default


def repetition(seed: int, tuning: str) -> list[dict[str, Any]]:
    """Both estimators on one draw of the paper's model: n = 200, SNR 5, normal noise."""
    rng = np.random.default_rng(seed)
    train, held_out, test = (make_simulation(n, random_state=rng) for n in (200, 200, 2000))
    data = [qs.FunctionalData(sample.curves, sample.scalars) for sample in (train, held_out, test)]
    validation = (data[1], held_out.y) if tuning == "validation" else None
    rows = []
    for name, preset in PRESETS.items():
        model = qs.FunctionalQuantileRegressor(preset=preset, n_jobs=1, progress=False, random_state=seed)
        slopes = np.array(list(model.fit(data[0], train.y, validation=validation).slopes_.values()))
        rows.append(
            {
                "method": name,
                "signal error": np.abs(model.predict(data[2]) - test.signal).mean(),
                "group accuracy": np.mean(slopes.any(axis=1) == train.slopes.any(axis=1)),
                "summed ISE": ((slopes - train.slopes) ** 2).mean(axis=1).sum(),
            }
        )
    return rows


def simulation(repetitions: int, tuning: str, n_jobs: int) -> None:
    tasks = [(FIRST_SEED + number, tuning) for number in range(repetitions)]
    results = run_tasks(repetition, tasks, n_jobs=n_jobs, label="repetitions")
    table = pd.DataFrame([row for rows in results for row in rows]).groupby("method").agg(["mean", "sem"])
    errors = table["signal error", "mean"]
    print(f"{repetitions} repetitions, tuned by {tuning}\n{table.round(3)}")
    print(f"The default's signal error is {1 - errors['default'] / errors['plain qSGL']:.0%} lower.")


def spectra_sets(folder: Path) -> Iterator[tuple[str, Any, np.ndarray, np.ndarray]]:
    """Each data set's name, curves, response and test rows."""
    meat = np.load(folder / "tecator" / "tecator.npz")
    data = qs.FunctionalData(meat["absorbance"], grids=meat["wavelength_nm"])
    yield "Tecator fat", data, meat["fat"], np.arange(len(data)) >= len(data) - 43
    sugar = np.load(folder / "sugar" / "sugar.npz")
    data = qs.FunctionalData(sugar["X"], grids=sugar["emission_nm"], names=sugar["excitation_nm"])
    yield "sugar ash", data, sugar["ash"], np.arange(len(data)) % 4 == 3


def spectra(folder: Path, seed: int) -> None:
    rows = []
    for label, data, y, is_test in spectra_sets(folder):
        models = {
            name: (qs.FunctionalQuantileRegressor(preset=preset, random_state=seed), data)
            for name, preset in PRESETS.items()
        }
        pls = GridSearchCV(
            PLSRegression(scale=False),
            {"n_components": range(1, 26)},
            scoring="neg_mean_absolute_error",
            cv=KFold(5, shuffle=True, random_state=seed),
        )
        for name, (model, X) in (models | {"PLS": (pls, np.hstack(list(data.curves.values())))}).items():
            began, began_cpu = time.perf_counter(), time.process_time()
            model.fit(X[~is_test], y[~is_test])
            seconds = {"seconds": time.perf_counter() - began, "CPU seconds": time.process_time() - began_cpu}
            error = np.abs(model.predict(X[is_test]) - y[is_test]).mean()
            rows.append({"data": label, "method": name, "test MAE": error, **seconds})
    print(pd.DataFrame(rows).round(3).to_string(index=False))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    studies = parser.add_subparsers(dest="study", required=True)
    simulated = studies.add_parser("simulation", help="the paper's simulation at n = 200 and SNR 5")
    simulated.add_argument("--repetitions", type=int, default=30)
    simulated.add_argument("--tuning", choices=["validation", "cv"], default="validation")
    simulated.add_argument("--jobs", type=int, default=-1)
    real = studies.add_parser("spectra", help="the Tecator and sugar spectra")
    real.add_argument("folder", type=Path)
    real.add_argument("--seed", type=int, default=0, help="shuffles the folds")
    options = parser.parse_args(arguments)
    if options.study == "simulation":
        if options.repetitions < 1:
            parser.error("--repetitions must be at least 1")
        simulation(options.repetitions, options.tuning, options.jobs)
    else:
        try:
            spectra(options.folder, options.seed)
        except FileNotFoundError as error:
            parser.error(f"{error.filename} is missing; see --help for what the folder holds")


if __name__ == "__main__":
    main()
