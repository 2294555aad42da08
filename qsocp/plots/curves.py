"""Slopes, their wavelet coefficients, and their norms over bootstrap samples."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from sklearn.utils.validation import check_is_fitted

from qsocp.data.curves import is_fdata, lacks_grid, read_curves
from qsocp.data.frames import to_pandas
from qsocp.functional.quadrature import Grid
from qsocp.functional.wavelets import WaveletBasis
from qsocp.model.checks import Floats
from qsocp.plots.drawing import GREY, axes_or_new, draw_legend, new_panels, plain_text
from qsocp.plots.images import draw_image


def slopes(
    estimator: Any,
    curves: Sequence[Hashable] | None = None,
    *,
    stability: Any = None,
    inference: Any = None,
    level: float = 0.9,
    simultaneous: bool = False,
    truth: Any = None,
    ax: Any = None,
) -> np.ndarray:
    """Each slope on its own grid, one panel a curve.

    An image's slope is drawn as an image, and a volume's as a row of slices along its first axis. There
    the truth is drawn as a contour, and the points whose band leaves out zero are dotted.

    Args:
        estimator: A fitted `FunctionalQuantileRegressor`.
        curves: The names to draw. By default those selected, or all if none is.
        stability: The result of `stability_selection`, to shade its pointwise bootstrap bands.
        inference: The result of `infer`, to shade its confidence bands.
        level: The level of the bands.
        simultaneous: Whether a confidence band is to hold the whole slope at once, and not point by point.
        truth: Slopes to draw for comparison: a mapping from names, or one row for each of the fit's curves.
            A frame is matched by its labels, and a scikit-fda object is drawn on its own grid.
        ax: One Axes for each curve drawn.

    Returns:
        The panels, as a flat array.
    """
    if stability is not None and inference is not None:
        raise ValueError("pass the bands of stability or of inference, but not both")
    names = _curve_names(estimator, curves)
    panels, source = new_panels(ax, len(names)), inference or stability
    if simultaneous and inference is None:
        raise ValueError("simultaneous has no effect without inference")
    bands = {} if source is None else source.bands(level, **({"simultaneous": True} if simultaneous else {}))
    if source is not None and not bands.keys() & names:
        raise ValueError(f"there is no band for any of the curves {names}")
    kind = "simultaneous band" if simultaneous else "confidence band"
    band_label = f"{level:.0%} of refits" if inference is None else f"{level:.0%} {kind}"
    truths = {} if truth is None else _by_curve(truth, list(estimator.slopes_))
    legend: dict[str, Any] = {}
    lined = []
    for name, panel in zip(names, panels, strict=True):
        grid, by_quantile = estimator.grids_[name], _by_quantile(estimator, estimator.slopes_[name])
        panel.set_title(_curve_title(name))
        if isinstance(grid, tuple):
            draw_image(panel, grid, by_quantile, truths.get(name), bands.get(name))
            continue
        panel.axhline(0, color=GREY, linewidth=0.6)
        for k, (label, slope) in enumerate(by_quantile):
            (legend[label],) = panel.plot(grid, slope, color=f"C{k}")
            if name in bands:
                lower, upper = (np.atleast_2d(edge)[k] for edge in bands[name])
                band = panel.fill_between(grid, lower, upper, color=f"C{k}", alpha=0.2, linewidth=0)
                legend.setdefault(band_label, band)
        if name in truths:
            (legend["truth"],) = panel.plot(*_line(truths[name], grid), "--", color="black", linewidth=1)
        panel.set(xlabel="grid", ylabel="slope")
        lined.append(panel)
    if len(legend) > 1:
        draw_legend(lined[0], list(legend.items()))
    return panels


def _by_curve(truth: Any, names: list[Hashable]) -> Mapping[Hashable, Any]:
    truth = to_pandas(truth, "truth")
    if isinstance(truth, Mapping):
        return truth
    if isinstance(truth, pd.DataFrame):
        for frame in (truth.T, truth):
            if set(frame.columns) <= set(names):
                return dict(frame.items())
    if is_fdata(truth):
        rows = list(truth.coordinates if truth.dim_codomain > 1 else truth)
        labels = truth.coordinate_names if truth.dim_codomain > 1 else truth.sample_names
        names = list(labels) if set(labels) <= set(names) else names
    else:
        rows = list(np.atleast_2d(truth))
    if len(rows) != len(names):
        raise ValueError(f"truth must have a slope for each of the curves {names}, but has {len(rows)}")
    return dict(zip(names, rows, strict=True))


def _line(slope: Any, grid: Floats) -> tuple[Grid, Floats]:
    if not is_fdata(slope):
        return grid, slope
    (curve,) = read_curves({"truth": slope}, None, grid if lacks_grid(slope) else None).values()
    return grid if curve.grid is None else curve.grid, curve.values[0]


def wavelet_coefficients(estimator: Any, curve: Hashable | None = None, *, ax: Axes | None = None) -> Axes:
    """One slope's non-zero wavelet coefficients, by level and by place on the grid, all on one scale.

    Args:
        estimator: A fitted `FunctionalQuantileRegressor`.
        curve: Its name. By default the one with the largest slope.
        ax: Where to draw.
    """
    names = _curve_names(estimator, None if curve is None else [curve])
    name = max(names, key=estimator.norms_.get)
    basis, coefficients = estimator.bases_[name], estimator.wavelet_coef_[name]
    if not isinstance(basis, WaveletBasis):
        raise ValueError(f"this plot needs a curve in wavelets, but {name!r} has the basis {basis!r}")
    counts = np.bincount(basis.levels)
    shares = np.concatenate([(np.arange(count) + 0.5) / count for count in counts])
    places = np.interp(shares * basis.n_points - 0.5, np.arange(basis.n_points), basis.grid)
    largest = np.abs(coefficients).max() or 1.0
    ax, legend = axes_or_new(ax), []
    ax.hlines(np.arange(len(counts)), basis.grid.min(), basis.grid.max(), color=GREY, linewidth=0.6)
    for k, (label, values) in enumerate(_by_quantile(estimator, coefficients)):
        kept = values != 0
        tips = basis.levels[kept] - 0.48 * values[kept] / largest  # the axis runs downward
        ax.vlines(places[kept], basis.levels[kept], tips, color=f"C{k}")
        legend.append((label, ax.scatter(places[kept], tips, s=6, color=f"C{k}")))
    ax.set_yticks(np.arange(len(counts)), ["smooth", *map(str, range(1, len(counts)))])
    title = f"{_curve_title(name)}: {np.count_nonzero(coefficients)} of {coefficients.size} not zero"
    ax.set(ylim=(len(counts) - 0.4, -0.6), xlabel="grid", ylabel="level, fine to coarse", title=title)
    if len(legend) > 1:
        draw_legend(ax, legend)
    return ax


def norms(stability: Any, *, ax: Axes | None = None) -> Axes:
    """Box plots of each slope's norm over the bootstrap samples, with those selected in colour.

    Args:
        stability: The result of `stability_selection`.
        ax: Where to draw.
    """
    names, selected = list(stability.norms.columns), stability.selected
    ax = axes_or_new(ax, width=min(max(6.4, 0.2 * len(names)), 40))
    boxes = ax.boxplot(
        stability.norms.to_numpy(),
        patch_artist=True,
        flierprops={"markersize": 2},
        medianprops={"color": "black"},
    )
    for name, box in zip(names, boxes["boxes"], strict=True):
        box.set_facecolor("C0" if name in selected else "0.9")
    crowded = len(names) * max(len(str(name)) for name in names) > 60
    ax.set_xticks(np.arange(len(names)) + 1, [plain_text(name) for name in names], rotation=90 * crowded)
    ax.set_ylabel("L2 norm over bootstrap samples")
    return ax


def _curve_names(estimator: Any, curves: Any) -> list[Hashable]:
    check_is_fitted(estimator)
    if not hasattr(estimator, "slopes_"):
        raise TypeError(f"this plot needs a FunctionalQuantileRegressor, got {type(estimator).__name__}")
    if curves is None:
        return estimator.selected_ or list(estimator.slopes_)
    names = [curves] if np.isscalar(curves) else list(curves)
    if not names or any(name not in estimator.slopes_ for name in names):
        raise ValueError(f"curves must be among {list(estimator.slopes_)}, got {names}")
    return names


def _by_quantile(estimator: Any, values: np.ndarray) -> list[tuple[str, np.ndarray]]:
    if not estimator._fitted.unpack.joint:
        return [("estimate", values)]
    return [
        (f"quantile {level:g}", row) for level, row in zip(estimator._fitted.quantiles, values, strict=True)
    ]


def _curve_title(name: Hashable) -> str:
    return f"curve {name}" if isinstance(name, int) else plain_text(name)
