"""Pictures of fits, paths and searches. Each function takes axes, or makes them, and returns them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter, MaxNLocator
from sklearn.utils.validation import check_is_fitted

from qsocp.data.curves import is_fdata, lacks_grid, read_curves
from qsocp.data.frames import to_pandas
from qsocp.estimators.design import CurveLayout
from qsocp.estimators.fitted import Fitted
from qsocp.model.checks import Floats
from qsocp.selection.result import Tuning
from qsocp.solvers.solution import Solution

__all__ = ["convergence", "norms", "path", "slopes", "tuning", "wavelet_coefficients"]

_GREY = "0.55"
_MOST_LABELS = 12
_SCORE_NAMES = {
    "cv": "cross-validated check loss",
    "validation": "validation check loss",
    "gic": "GIC",
    "gic_validation": "GIC on the validation set",
    "aic": "AIC",
    "bic": "BIC",
}


def slopes(
    estimator: Any,
    curves: Sequence[Hashable] | None = None,
    *,
    stability: Any = None,
    level: float = 0.9,
    truth: Any = None,
    ax: Any = None,
) -> np.ndarray:
    """Each slope on its own grid, one panel a curve.

    Args:
        estimator: A fitted `FunctionalQuantileRegressor`.
        curves: The names to draw. By default those selected, or all if none is.
        stability: The result of `stability_selection`, to shade its pointwise bootstrap bands.
        level: The share of the bootstrap fits that a band holds.
        truth: Slopes to draw for comparison: a mapping from names, or one row for each of the fit's curves.
            A frame is matched by its labels, and a scikit-fda object is drawn on its own grid.
        ax: One Axes for each curve drawn.

    Returns:
        The panels, as a flat array.
    """
    names = _curve_names(estimator, curves)
    panels = _panels(ax, len(names))
    bands = {} if stability is None else stability.bands(level)
    truths = {} if truth is None else _by_curve(truth, list(estimator.slopes_))
    legend: dict[str, Any] = {}
    for name, panel in zip(names, panels, strict=True):
        grid = estimator.grids_[name]
        panel.axhline(0, color=_GREY, linewidth=0.6)
        for k, (label, slope) in enumerate(_by_quantile(estimator, estimator.slopes_[name])):
            (legend[label],) = panel.plot(grid, slope, color=f"C{k}")
            if stability is not None:
                lower, upper = (np.atleast_2d(edge)[k] for edge in bands[name])
                band = panel.fill_between(grid, lower, upper, color=f"C{k}", alpha=0.2, linewidth=0)
                legend.setdefault(f"{level:.0%} of refits", band)
        if name in truths:
            (legend["truth"],) = panel.plot(*_line(truths[name], grid), "--", color="black", linewidth=1)
        panel.set(title=_curve_title(name), xlabel="grid", ylabel="slope")
    if len(legend) > 1:
        _legend(panels[0], list(legend.items()))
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


def _line(slope: Any, grid: Floats) -> tuple[Floats, Floats]:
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
    counts = np.bincount(basis.levels)
    shares = np.concatenate([(np.arange(count) + 0.5) / count for count in counts])
    places = np.interp(shares * basis.n_points - 0.5, np.arange(basis.n_points), basis.grid)
    largest = np.abs(coefficients).max() or 1.0
    ax, legend = _axes(ax), []
    ax.hlines(np.arange(len(counts)), basis.grid.min(), basis.grid.max(), color=_GREY, linewidth=0.6)
    for k, (label, values) in enumerate(_by_quantile(estimator, coefficients)):
        kept = values != 0
        tips = basis.levels[kept] - 0.48 * values[kept] / largest  # the axis runs downward
        ax.vlines(places[kept], basis.levels[kept], tips, color=f"C{k}")
        legend.append((label, ax.scatter(places[kept], tips, s=6, color=f"C{k}")))
    ax.set_yticks(np.arange(len(counts)), ["smooth", *map(str, range(1, len(counts)))])
    title = f"{_curve_title(name)}: {np.count_nonzero(coefficients)} of {coefficients.size} not zero"
    ax.set(ylim=(len(counts) - 0.4, -0.6), xlabel="grid", ylabel="level, fine to coarse", title=title)
    if len(legend) > 1:
        _legend(ax, legend)
    return ax


def path(source: Any, expression: Any = None, *, ax: Axes | None = None) -> Axes:
    """Coefficients against lambda.

    Args:
        source: A tuned estimator, drawn as one norm a curve or group (one line a coefficient if it has no
            groups), or the result of `qs.path` or `qs.tune`.
        expression: For those two, the variable or expression to draw. By default the one named "theta".
        ax: Where to draw.
    """
    key = "theta" if expression is None else expression
    labels, ylabel, chosen = None, "coefficient", None
    if hasattr(source, "values") and hasattr(source, "solutions"):
        lambdas, heights = source.values, source[key]
    else:
        search = _search(source)
        rows = search.table[search.table["setting"] == search.table["setting"].iloc[search.index]]
        lambdas, chosen, solutions = rows["lambda"], search.value, [search.solutions[i] for i in rows.index]
        if source is search:
            heights = np.array([solution[key] for solution in solutions])
        elif expression is not None:
            raise ValueError("expression has no effect on an estimator's path")
        else:
            heights, labels, ylabel = _estimator_path(source._fitted, solutions)
    heights = np.reshape(heights, (len(lambdas), -1))
    shown = np.flatnonzero(heights.any(axis=0))
    shown = shown[np.argsort(-np.abs(heights[:, shown]).sum(axis=0), kind="stable")]
    ax, legend = _axes(ax), []
    for rank, column in enumerate(shown):
        (line,) = ax.plot(
            lambdas, heights[:, column], color=f"C{rank % 10}", linestyle="-" if rank < 10 else ":"
        )
        if labels is not None and rank < _MOST_LABELS:
            legend.append((labels[column], line))
    _lambda_axis(ax, lambdas, chosen).set_ylabel(ylabel)
    if legend:
        _legend(ax, legend)
    return ax


def _estimator_path(fitted: Fitted, solutions: list[Solution]) -> tuple[np.ndarray, list, str]:
    layout, fits = fitted.layout, [fitted.unpack(solution) for solution in solutions]
    if fits[0].theta.size == len(layout.labels):
        return np.array([fit.theta for fit in fits]), layout.labels, "coefficient"
    ylabel = "L2 norm of the slope" if isinstance(layout, CurveLayout) else "norm of the group"
    return np.array([layout.norms(fit) for fit in fits]), layout.labels, ylabel


def tuning(source: Any, *, ax: Axes | None = None) -> Axes:
    """The deciding score against lambda, with one standard error for cross-validation, and the choice.

    Args:
        source: A tuned estimator, or the result of `qs.tune`.
        ax: Where to draw.
    """
    search = _search(source)
    criterion, ax, legend = search.criteria[0], _axes(ax), []
    for _, rows in search.table[np.isfinite(search.table[criterion])].groupby("setting"):
        (line,) = ax.plot(rows["lambda"], rows[criterion], ".-")
        if criterion == "cv":
            lower, upper = rows["cv"] - rows["cv_se"], rows["cv"] + rows["cv_se"]
            ax.fill_between(rows["lambda"], lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
        legend.append((", ".join(f"{name} = {rows[name].iloc[0]}" for name in search.setting_names), line))
    _lambda_axis(ax, search.table["lambda"], search.value).set_ylabel(_score_name(criterion))
    if len(legend) > 1:
        _legend(ax, legend)
    return ax


def _score_name(criterion: str) -> str:
    stem, _, size = criterion.rpartition("_")
    return _SCORE_NAMES.get(criterion) or f"{_SCORE_NAMES[stem]}, {size} size"


def norms(stability: Any, *, ax: Axes | None = None) -> Axes:
    """Box plots of each slope's norm over the bootstrap samples, with those selected in colour.

    Args:
        stability: The result of `stability_selection`.
        ax: Where to draw.
    """
    names, selected = list(stability.norms.columns), stability.selected
    ax = _axes(ax, width=min(max(6.4, 0.2 * len(names)), 40))
    boxes = ax.boxplot(
        stability.norms.to_numpy(),
        patch_artist=True,
        flierprops={"markersize": 2},
        medianprops={"color": "black"},
    )
    for name, box in zip(names, boxes["boxes"], strict=True):
        box.set_facecolor("C0" if name in selected else "0.9")
    crowded = len(names) * max(len(str(name)) for name in names) > 60
    ax.set_xticks(np.arange(len(names)) + 1, [_text(name) for name in names], rotation=90 * crowded)
    ax.set_ylabel("L2 norm over bootstrap samples")
    return ax


def convergence(solutions: Any, *, against: str = "iteration", ax: Axes | None = None) -> Axes:
    """The relative duality gap as a solve went on.

    Args:
        solutions: A `Solution`, a sequence of them, or a mapping from labels to them.
        against: "iteration" or "time".
        ax: Where to draw.
    """
    if against not in ("iteration", "time"):
        raise ValueError(f"against must be 'iteration' or 'time', got {against!r}")
    if hasattr(solutions, "history"):
        solutions = [solutions]
    labelled = (
        list(solutions.items()) if isinstance(solutions, Mapping) else [(s.solver, s) for s in solutions]
    )
    if silent := [label for label, solution in labelled if not solution.history]:
        raise ValueError(
            f"the solution from {silent[0]!r} has no history; the solvers 'ipm' and 'admm' keep one"
        )
    ax, legend = _axes(ax), []
    for label, solution in labelled:
        gaps = np.maximum([step.gap for step in solution.history], np.finfo(float).eps)
        (line,) = ax.semilogy([getattr(step, against) for step in solution.history], gaps, ".-", markersize=4)
        legend.append((label, line))
    ax.set(xlabel="seconds" if against == "time" else "iteration", ylabel="relative duality gap")
    if against == "iteration":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    _legend(ax, legend)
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
    if values.ndim == 1:
        return [("estimate", values)]
    return [
        (f"quantile {level:g}", row) for level, row in zip(estimator._fitted.quantiles, values, strict=True)
    ]


def _search(source: Any) -> Tuning:
    if hasattr(source, "criteria"):
        return source
    check_is_fitted(source)
    if source.tuning_ is None:
        raise ValueError("the estimator was given its lambdas, so it has no path or scores to plot")
    if isinstance(source.tuning_, tuple):
        raise ValueError("each quantile was tuned alone: plot one of their searches, as estimator.tuning_[0]")
    return source.tuning_


def _axes(ax: Axes | None, width: float = 6.4) -> Axes:
    return plt.subplots(figsize=(width, 4.2), layout="constrained")[1] if ax is None else ax


def _panels(ax: Any, count: int) -> np.ndarray:
    if ax is not None:
        if np.size(ax) != count:
            raise ValueError(f"ax must hold one Axes for each of the {count} curves drawn, got {np.size(ax)}")
        return np.ravel(ax)
    columns = min(int(np.ceil(np.sqrt(count))), 4)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(max(6.4, 3.6 * columns), max(3.6, 2.7 * rows)), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, number + 1) for number in range(count)])


class _PlainLogLabels(LogFormatter):
    """0.6 in place of 6 x 10^-1, which overlaps its neighbours on a short range."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""


def _lambda_axis(ax: Axes, lambdas: Any, chosen: float | None) -> Axes:
    """Lambda falls to the right, as the model grows."""
    lambdas = np.asarray(lambdas)
    if (lambdas > 0).all():
        ax.set_xscale("log")
        ax.xaxis.set(major_formatter=_PlainLogLabels(), minor_formatter=_PlainLogLabels())
    elif lambdas.any():
        ax.set_xscale("symlog", linthresh=lambdas[lambdas > 0].min())
    ax.xaxis.set_inverted(True)
    ax.set_xlabel("lambda" if chosen is None else "lambda (dashed: chosen)")
    if chosen is not None:
        ax.axvline(chosen, color=_GREY, linestyle="--", linewidth=1)
    return ax


def _text(label: Any) -> str:
    return str(label).replace("$", r"\$")  # a pair of them would start mathematics


def _curve_title(name: Hashable) -> str:
    return f"curve {name}" if isinstance(name, int) else _text(name)


def _legend(ax: Axes, entries: list[tuple[Any, Any]]) -> None:
    # The labels go in afterwards, since matplotlib drops any that starts with an underscore.
    legend = ax.legend([handle for _, handle in entries], ["-"] * len(entries), fontsize="small")
    for text, (label, _) in zip(legend.get_texts(), entries, strict=True):
        text.set_text(_text(label))
