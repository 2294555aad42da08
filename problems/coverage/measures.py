"""What one design's intervals covered, and the figures of many."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

import qsocp as qs
from problems.coverage.designs import Case

Outcome = dict[str, Any]

_LEVEL = 0.05


@contextmanager
def _recorded() -> Iterator[list]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


def measure(case: Case, rng: np.random.Generator) -> Outcome:
    """A figure is left out where its own call warned."""
    if case.is_by_hand:
        return _measure_by_hand(case, rng)
    fit = case.estimator.fit(case.X, case.y, case.weights, groups=case.groups)
    with _recorded() as caught:
        try:
            result = qs.infer(
                fit, case.X, case.y, sample_weight=case.weights, random_state=rng, **case.options
            )
        except ValueError:
            return {"warned": 1.0, "refused": 1.0}
    slopes = {name: value for name, value in case.truth.items() if np.ndim(value)}
    truth = pd.Series({name: value for name, value in case.truth.items() if name not in slopes})
    outcome = _intervals(result.conf_int(_LEVEL).loc[truth.index], truth.to_numpy(), caught)
    for name, slope in slopes.items():
        lower, upper = result.bands(1 - _LEVEL)[name]
        top = np.abs(slope).argmax()
        outcome["band"] = _share((lower, upper), slope)
        outcome["at its top"] = _share((lower[top], upper[top]), slope[top])
        outcome["whole band"] = float(_share(result.bands(1 - _LEVEL, simultaneous=True)[name], slope) == 1)
        outcome["band's width"] = float(np.mean(upper - lower) / np.abs(slope[top]))
    with _recorded() as caught:
        pvalue = result.curve_pvalues[case.null[0]] if slopes else result.wald_test(case.null).pvalue
    outcome["rejected"] = np.nan if caught else float(pvalue < _LEVEL)
    if case.fitted is not None:
        with _recorded() as caught:
            ends = result.predict(case.X[: len(case.fitted)]).conf_int(_LEVEL)
        outcome["predictions"] = np.nan if caught else _share(ends.to_numpy().T, case.fitted)
    return outcome


def _measure_by_hand(case: Case, rng: np.random.Generator) -> Outcome:
    intercept, slopes = qs.Variable(), qs.Variable(case.X.shape[1])
    loss = qs.check_loss(case.y - intercept - case.X @ slopes, case.estimator.quantile, weights=case.weights)
    with _recorded() as caught:
        result = qs.bootstrap(
            qs.Problem(loss), slopes[list(case.truth)], clusters=case.groups, random_state=rng
        )
    return _intervals(result.conf_int(_LEVEL), np.array(list(case.truth.values())), caught)


def _intervals(ends: pd.DataFrame, truth: np.ndarray, caught: list) -> Outcome:
    lower, upper = ends.to_numpy().T
    width = float(np.prod(upper - lower) ** (1 / len(truth)))
    return {
        "warned": float(bool(caught)),
        "refused": 0.0,
        "covered": _share((lower, upper), truth),
        "width": width,
    }


def _share(ends: Any, truth: Any) -> float:
    return float(np.mean((ends[0] <= truth) & (truth <= ends[1])))


def figures(outcomes: pd.DataFrame) -> pd.DataFrame:
    """For each family, the means of its fits without a warning, and their median widths."""
    by_family = outcomes.groupby("family", sort=False)
    is_warned = outcomes["warned"] > 0
    quiet = outcomes[~is_warned].drop(columns=["warned", "refused"]).groupby("family")
    means = quiet.mean()
    widths = [name for name in means if name.endswith("width")]
    means[widths] = quiet[widths].median()
    table = by_family[["warned", "refused"]].mean().join(means)
    table.insert(0, "fits", by_family.size())
    return table.assign(**{"covered if warned": outcomes[is_warned].groupby("family")["covered"].mean()})
