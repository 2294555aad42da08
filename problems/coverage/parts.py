"""One repetition of each part of the study. It yields, for each method, what was covered or rejected."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

import qsocp as qs
from problems.coverage import models
from problems.coverage.models import Cell

Outcome = tuple[str, dict[str, float]]

_LEVEL, _BAND = 0.05, 0.9
_N_BOOTSTRAP = 200
_OTHER_QUANTILE = 0.25


def _intervals(ends: pd.DataFrame, truth: np.ndarray, columns: Sequence[int]) -> dict[str, float]:
    lower, upper = ends.loc[list(columns)].to_numpy().T
    own = truth[list(columns)]
    is_covered = (lower <= own) & (own <= upper)
    covered = {"non-zero": is_covered[own != 0].mean(), "zero": is_covered[own == 0].mean()}
    return covered | {"width": np.mean(upper - lower)}


def unpenalized(
    rng: np.random.Generator, cell: Cell, n: int, methods: Sequence[str], **kind: bool
) -> Iterator[Outcome]:
    """The null is that the two zero slopes are zero, and the power is for the slope of 0.4."""
    X, y, truth, clusters = models.few_columns(rng, cell, n, **kind)
    fit = qs.PenalizedQuantileRegressor([cell.quantile, _OTHER_QUANTILE], lambda1=0, joint=True).fit(X, y)
    for method in methods:
        count = _N_BOOTSTRAP if method == "bootstrap" else None
        result = qs.infer(fit, X, y, method=method, clusters=clusters, n_bootstrap=count, random_state=rng)
        size = result.wald_test([(cell.quantile, 2), (cell.quantile, 3)]).pvalue < _LEVEL
        slopes = "equal slopes: power" if cell.noise == "heteroscedastic" else "equal slopes: size"
        tests = {"size": size, "power": result.pvalues[cell.quantile, 1] < _LEVEL}
        tests[slopes] = result.equal_slopes().pvalue < _LEVEL
        yield method, _intervals(result.conf_int().loc[cell.quantile], truth, range(4)) | tests


def debiased(rng: np.random.Generator, cell: Cell) -> Iterator[Outcome]:
    """Three non-zero slopes, and three zeros, of which two lie beside them and make the null."""
    X, y, truth, _ = models.many_columns(rng, cell)
    columns = [0, 2, 10, 5, 11, 250]
    result = qs.infer(
        qs.PenalizedQuantileRegressor(cell.quantile, lambda1=15).fit(X, y), X, y, columns=columns
    )
    tests = {"size": result.wald_test([5, 11]).pvalue < _LEVEL, "power": result.pvalues[10] < _LEVEL}
    yield "debiased", _intervals(result.conf_int(), truth, columns) | tests


def curves(rng: np.random.Generator, cell: Cell) -> Iterator[Outcome]:
    """The null is that the tied curve adds nothing, and the power is for the weak one."""
    X, y, truth, _ = models.curves(rng, cell)
    fit = qs.FunctionalQuantileRegressor(cell.quantile, lambda2=5).fit(X, y)  # the lambda plays no part
    result = qs.infer(fit, X, y, columns=[0, 1, "strong", "weak", "tied"])
    yield "scalars", _intervals(result.conf_int(), truth, range(2))
    bands, pvalues = result.bands(_BAND), result.curve_pvalues
    covered = {
        name: np.mean((low <= models.SLOPES[name]) & (models.SLOPES[name] <= high))
        for name, (low, high) in bands.items()
    }
    width = np.mean([high - low for low, high in bands.values()])
    figures = {"non-zero": (covered["strong"] + covered["weak"]) / 2, "zero": covered["tied"], "width": width}
    yield "90% bands", figures | {"size": pvalues["tied"] < _LEVEL, "power": pvalues["weak"] < _LEVEL}


PARTS: dict[str, Callable[[np.random.Generator, Cell], Iterator[Outcome]]] = {
    "n200": partial(unpenalized, n=200, methods=("iid", "nid", "kernel", "bootstrap")),
    "n1000": partial(unpenalized, n=1000, methods=("iid", "nid", "kernel")),
    "clusters": partial(unpenalized, n=200, methods=("bootstrap",), is_clustered=True),
    "debiased": debiased,
    "curves": curves,
}
