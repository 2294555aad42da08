"""How well and how fast the estimators choose lambda, in generated searches with real data among them."""

import argparse
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from sklearn import datasets

import qsocp as qs
from problems import options
from problems.defaults import data as spectra

Data = tuple[str, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Case:
    """An estimator's options, with what its `fit` gets."""

    name: str
    X: np.ndarray
    y: np.ndarray
    options: dict[str, Any]
    fit_options: dict[str, Any]

    @property
    def criterion(self) -> str:
        return "validation" if "validation" in self.fit_options else "cv"

    def fit(self, **changes: Any) -> tuple[Any, float]:
        """The fitted estimator, and its CPU seconds."""
        estimator = qs.PenalizedQuantileRegressor(**(self.options | changes), progress=False)
        start = time.process_time()
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            estimator.fit(self.X, self.y, **self.fit_options)
        return estimator, time.process_time() - start


def _simulated(rng: np.random.Generator) -> Data:
    n, p = [(60, 8), (80, 300), (150, 40), (150, 600), (300, 150), (1000, 20), (3000, 30)][rng.integers(7)]
    correlation = rng.choice([0, 0.5, 0.9])
    X = lfilter([1], [1, -correlation], rng.normal(size=(n, p)))
    columns = rng.choice(["normal", "skewed", "binary", "unequal"], p=[0.55, 0.15, 0.15, 0.15])
    X = {"skewed": np.exp(X / X.std()), "binary": 1.0 * (X.std() < X)}.get(columns, X)
    slopes = np.zeros(p)
    count = min(rng.choice([3, 8, 25]), p)
    slopes[:count] = rng.normal(size=count)
    signal = X @ slopes
    noise = rng.standard_t(rng.choice([1.5, 3, 30]), n) * (1 + rng.integers(2) * np.abs(X[:, 0]) / X.std())
    y = 10 + signal + signal.std() * rng.choice([0.05, 0.3, 1]) * noise
    return f"{columns} {correlation}", X * np.exp(rng.normal(size=p) * (columns == "unequal")), y


def _table(rng: np.random.Generator) -> Data:
    """One of scikit-learn's tables. Those that were made for classes predict one of their columns."""
    name = rng.choice(["diabetes", "wine", "breast_cancer", "digits"])
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    if name != "diabetes":
        column = rng.choice(np.flatnonzero(np.median(X, axis=0) > 0))
        X, y = np.delete(X, column, axis=1), X[:, column]
    return name, X[:600], y[:600]


def _spectra(rng: np.random.Generator, folder: Path) -> Data:
    name = rng.choice([name for name in spectra.READERS if name != "sugar"])
    data, y = spectra.read(folder, name)
    curves = list(data.curves.values())
    if rng.integers(2):
        return f"raw {name}", np.hstack(curves), y
    return f"wavelets of {name}", np.hstack([qs.WaveletBasis(c.shape[1]).design(c) for c in curves]), y


def draw(seed: int, folder: Path | None) -> Case:
    """A fifth are real tables, and a fifth are real curves if there is a folder of them."""
    rng = np.random.default_rng(seed)
    if seed % 5 == 4 and folder is not None:
        name, X, y = _spectra(rng, folder)
    else:
        name, X, y = _table(rng) if seed % 5 == 3 else _simulated(rng)
    penalties = ["lasso", "sparse_group_lasso", "group_lasso", "elastic_net", "ridge"]
    penalty = str(rng.choice(penalties, p=[0.4, 0.25, 0.15, 0.1, 0.1]))
    quantile = [0.5, 0.5, 0.1, 0.25, 0.9, [0.25, 0.5, 0.75]][rng.integers(6)]
    chosen: dict[str, Any] = {"quantile": quantile, "penalty": penalty, "random_state": seed}
    if "group" in penalty:
        chosen["groups"] = np.arange(X.shape[1]) // rng.choice([2, 5])
    switches = {
        "scale": (True, 0.35),
        "unpenalized": ([1], 0.15),
        "reweight": ("adaptive", 0.1),
        "joint": (True, 0.4 * np.iterable(quantile)),
    }
    chosen |= {option: value for option, (value, chance) in switches.items() if rng.random() < chance}
    fit_options: dict[str, Any] = {}
    if rng.random() < 0.2:
        is_held_out = rng.random(len(y)) < 0.3
        fit_options["validation"] = X[is_held_out], y[is_held_out]
        X, y = X[~is_held_out], y[~is_held_out]
    if rng.random() < 0.15:
        fit_options["sample_weight"] = rng.lognormal(0, 0.7, len(y))
    extras = [option for option in (*switches, *fit_options) if option in chosen | fit_options]
    label = ", ".join([f"{name} {len(y)}x{X.shape[1]}", penalty, str(quantile), *extras])
    return Case(label, X, y, chosen, fit_options)


def exact_options(fit: Any) -> dict[str, Any]:
    """What makes a search exact, with the first stage of an adaptive fit held where it was."""
    pilot = fit.pilot_tuning_
    if pilot is None:
        return {"early_stop": False} | ({} if fit.reweight is None else {"reweight": None})
    is_second = fit.penalty != "lasso"
    first = {"lasso": 1.0, "sparse_group_lasso": fit.ratio, "elastic_net": fit.ratio}.get(fit.penalty, 0.0)
    return {"early_stop": False, "pilot_lambdas": (first * pilot.value, is_second * pilot.value)}


def regret(case: Case, fit: Any, exact: pd.DataFrame) -> float:
    """The exact score of the fit's lambda over the best of an exact search's table, less one."""
    scores = exact[case.criterion][np.isclose(exact["lambda"], fit.tuning_.value, rtol=1e-3, atol=0)]
    if scores.empty:  # it lies below the end of that search
        alone, _ = case.fit(**exact_options(fit), lambdas=[fit.tuning_.value])
        scores = alone.tuning_.table[case.criterion]
    return float(scores.iloc[0] / exact[case.criterion].min() - 1)


def compare(case: Case) -> dict[str, Any]:
    """The default search, and the same search with the interior point method alone."""
    row: dict[str, Any] = {"case": case.name}
    tables: dict[str, pd.DataFrame] = {}
    for solver in ("auto", "ipm"):
        fit, row[f"{solver} s"] = case.fit(solver=solver)
        if (key := str(exact_options(fit))) not in tables:
            tables[key] = case.fit(**exact_options(fit))[0].tuning_.table
        row[f"{solver} regret"] = regret(case, fit, tables[key])
    return row


def report(rows: pd.DataFrame) -> str:
    lines = [rows.to_string(float_format="{:.4f}".format)]
    for solver in ("auto", "ipm"):
        regrets = rows[f"{solver} regret"]
        lines.append(
            f"{solver}: within 0.5% of the best in {sum(regrets <= 0.005)} of {len(rows)}, "
            f"within 2% in {sum(regrets <= 0.02)}; at worst {regrets.max():.1%}"
        )
    ratios = rows["ipm s"] / rows["auto s"]
    lines.append(f"auto is {np.exp(np.log(ratios).mean()):.1f} times faster; at least {ratios.min():.2f}")
    return "\n".join(lines)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m problems.searches", description=__doc__)
    parser.add_argument("--first-seed", type=options.seed, default=0, help="(%(default)s)")
    parser.add_argument("--searches", type=options.positive_int, default=100, help="(%(default)s)")
    parser.add_argument("--spectra", type=Path, metavar="FOLDER", help="as for problems.defaults")
    args = parser.parse_args(argv)
    seeds = range(args.first_seed, args.first_seed + args.searches)
    print(report(pd.DataFrame([compare(draw(seed, args.spectra)) for seed in seeds], index=seeds)))


if __name__ == "__main__":
    main()
