"""Pictures across quantiles: coefficients with their intervals, and the calibration of predictions."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import stats

from qsocp.data.sample import read_sample
from qsocp.estimators.wrapped import quantile_parameter
from qsocp.inference.result import Inference
from qsocp.model.checks import as_share
from qsocp.plots.drawing import GREY, axes_or_new, draw_legend, new_panels, plain_text

_MOST_PANELS = 40


def coefficients(
    results: Any, names: Sequence[Hashable] | None = None, *, level: float = 0.9, ax: Any = None
) -> np.ndarray:
    """Each coefficient against the quantile, with its pointwise confidence band.

    Args:
        results: The result of `infer` for a fit with `joint=True`, or a sequence of results.
        names: The coefficients to draw. By default all.
        level: The level of the bands.
        ax: One Axes for each coefficient drawn.

    Returns:
        The panels, as a flat array.
    """
    level = as_share(level, "level")
    tables: dict[float, pd.DataFrame] = {}
    for result in results if np.iterable(results) else [results]:
        if not isinstance(result, Inference):
            raise TypeError(f"results must come from qs.infer, got {type(result).__name__}")
        table = result.conf_int(1 - level).assign(estimate=result.params)
        if table.index.nlevels == 1 and result.quantiles.size > 1:
            raise ValueError("a composite fit has one slope for all its quantiles: fit with joint=True")
        tables |= {tau: table.loc[tau] if table.index.nlevels > 1 else table for tau in result.quantiles}
    if len(tables) < 2:
        raise ValueError("this plot needs at least two quantiles: fit several with joint=True")
    levels = sorted(tables)
    known = [
        name for name in tables[levels[0]].index if all(name in table.index for table in tables.values())
    ]
    estimated = [name for name in known if not np.isnan(tables[levels[0]]["estimate"].loc[name])]
    drawn = estimated if names is None else [names] if np.isscalar(names) else list(names)
    if not drawn or any(name not in known for name in drawn) or (names is None and len(drawn) > _MOST_PANELS):
        raise ValueError(f"names must pick some of the {len(known)} coefficients {known!r:.200}")
    panels = new_panels(ax, len(drawn))
    for name, panel in zip(drawn, panels, strict=True):
        lower, upper, estimate = np.transpose([tables[tau].loc[name] for tau in levels])
        band = panel.fill_between(levels, lower, upper, color="C0", alpha=0.2, linewidth=0)
        (line,) = panel.plot(levels, estimate, ".-", color="C0")
        if (lower < 0).any() and (upper > 0).any():
            panel.axhline(0, color=GREY, linewidth=0.6)
        title = f"column {name}" if isinstance(name, int) else plain_text(name)
        title += " (no band)" * bool(np.isnan(lower).all())
        panel.set(title=title, xlabel="quantile", ylabel="coefficient")
    draw_legend(panels[0], [("estimate", line), (f"{level:.0%} confidence band", band)])
    return panels


def calibration(estimators: Any, X: Any, y: Any, *, level: float = 0.9, ax: Axes | None = None) -> Axes:
    """The share of the responses at or below each predicted quantile, against that quantile.

    Use rows that the fits have not seen: on its own rows a quantile regression is calibrated by construction.

    Args:
        estimators: A fitted estimator with one or several quantiles, a Pipeline that ends in one, or a list.
        X: The predictors.
        y: The response.
        level: The chance that a true quantile's share lies in the shaded band, for that many rows.
        ax: Where to draw.
    """
    level = as_share(level, "level")
    response = read_sample(lambda given, _: given, X, y).y
    shares: dict[float, float] = {}
    for estimator in estimators if isinstance(estimators, list | tuple) else [estimators]:
        levels = np.ravel(estimator.get_params()[quantile_parameter(estimator)])
        predicted = np.reshape(estimator.predict(X), (len(response), len(levels)))
        shares |= dict(zip(levels, np.mean(response[:, None] <= predicted, axis=0), strict=True))
    ax, fine, n = axes_or_new(ax, width=4.6), np.linspace(0.002, 0.998, 167), len(response)
    lower, upper = np.divide(stats.binom.interval(level, n, fine), n)
    band = ax.fill_between(fine, lower, upper, color=GREY, alpha=0.25, linewidth=0)
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    (points,) = ax.plot(*np.transpose(sorted(shares.items())), "o-", color="C0", markersize=4, clip_on=False)
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="quantile", ylabel="share of responses below its prediction")
    draw_legend(ax, [("observed", points), (f"{level:.0%} range by chance, n = {n}", band)])
    return ax
