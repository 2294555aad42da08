"""How often 95% bands and intervals hold the truth, and how often an idle term is called significant."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import qsocp as qs

QUANTILES = np.array([0.5, 0.9])
FIRST_SEED = 1000  # no seed from here on had a part in choosing the method


class Draw(NamedTuple):
    """A sample with its truth, which has a column for each quantile.

    Attributes:
        truth: The quantiles at the rows of the table, for a typical subject.
        slopes: The linear coefficients.
    """

    formula: str
    table: pd.DataFrame
    truth: np.ndarray
    slopes: dict[str, np.ndarray]


def _smooths(
    noise: Callable[[np.ndarray, pd.DataFrame], np.ndarray], n: int, rng: np.random.Generator
) -> Draw:
    """`noise` gives the quantile function of each row."""
    table = pd.DataFrame(rng.uniform(size=(n, 3)), columns=["x", "z", "idle"])
    table["treated"] = rng.integers(2, size=n)
    signal = (np.sin(2 * np.pi * table["x"]) + 2 * table["z"] ** 2 + 0.5 * table["treated"]).to_numpy()
    table["y"] = signal + noise(rng.uniform(size=n), table)
    truth = np.column_stack([signal + noise(np.full(n, level), table) for level in QUANTILES])
    return Draw("y ~ s(x) + s(z) + s(idle) + treated", table, truth, {"treated": np.full(2, 0.5)})


def _spreading(levels: np.ndarray, table: pd.DataFrame) -> np.ndarray:
    return (0.2 + table["x"].to_numpy()) * stats.norm.ppf(levels)


def _heavy(levels: np.ndarray, table: pd.DataFrame) -> np.ndarray:
    return 0.4 * stats.t.ppf(levels, 2)


def _changing_skew(levels: np.ndarray, table: pd.DataFrame) -> np.ndarray:
    """From skewed to the left to skewed to the right, which no location and scale describe."""
    skew = 1.4 * (table["x"].to_numpy() - 0.5)
    return 0.5 * np.expm1(skew * stats.norm.ppf(levels)) / skew


def _panel(n_subjects: int, n_visits: int, slope_spread: float, term: str, rng: np.random.Generator) -> Draw:
    """Treatment differs between subjects, and the dose within them."""
    subject = np.repeat(np.arange(n_subjects), n_visits)
    table = pd.DataFrame(rng.uniform(size=(len(subject), 3)), columns=["x", "idle", "dose"])
    table = table.assign(subject=subject, treated=subject % 2, dose=2 * table["dose"] - 1)
    signal = (np.sin(2 * np.pi * table["x"]) + 0.5 * table["treated"] + table["dose"]).to_numpy()
    levels, slopes = rng.normal(size=(2, n_subjects))[:, subject]
    table["y"] = signal + levels + slope_spread * slopes * table["dose"] + 0.5 * rng.normal(size=len(subject))
    truth = signal[:, None] + 0.5 * stats.norm.ppf(QUANTILES)
    return Draw(
        f"y ~ s(x) + s(idle) + treated + dose + {term}",
        table,
        truth,
        {"treated": np.full(2, 0.5), "dose": np.ones(2)},
    )


DESIGNS: dict[str, Callable[[np.random.Generator], Draw]] = {
    "spreading noise, 200 rows": partial(_smooths, _spreading, 200),
    "spreading noise, 1,000 rows": partial(_smooths, _spreading, 1000),
    "t2 noise, 500 rows": partial(_smooths, _heavy, 500),
    "changing skew, 1,000 rows": partial(_smooths, _changing_skew, 1000),
    "100 subjects, 3 visits": partial(_panel, 100, 3, 0.0, "re(subject)"),
    "12 subjects, 20 visits": partial(_panel, 12, 20, 0.0, "re(subject)"),
    "40 subjects with slopes": partial(_panel, 40, 8, 0.7, "re(subject, dose)"),
    "the same, slopes left out": partial(_panel, 40, 8, 0.7, "re(subject)"),
}


def repetition(name: str, seed: int) -> pd.DataFrame:
    """A row for each quantile."""
    draw = DESIGNS[name](np.random.default_rng(seed))
    fit = qs.AdditiveQuantileRegressor(draw.formula, QUANTILES.tolist()).fit(draw.table)
    result: Any = qs.infer(fit, draw.table)
    lower, upper = result.predict(draw.table, exclude=list(fit.subject_effects_)).conf_int().to_numpy().T
    truth, ends = draw.truth.T.ravel(), result.conf_int()
    found = {"bands": ((lower <= truth) & (truth <= upper)).reshape(2, -1).mean(axis=1)}
    for column, slope in draw.slopes.items():
        lower, upper = ends.xs(column, level=1).to_numpy().T
        found[column] = (lower <= slope) & (slope <= upper)
    found["idle p < 0.05"] = result.term_pvalues.xs("s(idle)", level=1).to_numpy() < 0.05
    return pd.DataFrame(found, dtype=float).assign(design=name, tau=QUANTILES)


def report(seeds: Sequence[int], names: Sequence[str] = tuple(DESIGNS)) -> str:
    results = pd.concat([repetition(name, seed) for name in names for seed in seeds])
    table = results.groupby(["design", "tau"], sort=False).mean().unstack(sort=False)
    return f"Shares in {len(seeds)} repetitions\n{table.to_string(float_format='{:.2f}'.format, na_rep='')}"
