"""Paths and scores against lambda, and a solver's progress."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter, MaxNLocator
from sklearn.utils.validation import check_is_fitted

from qsocp.estimators.design import CurveLayout
from qsocp.estimators.fitted import Fitted
from qsocp.plots.drawing import GREY, axes_or_new, draw_legend
from qsocp.selection.result import Tuning
from qsocp.solvers.solution import Solution

_MOST_LABELS = 12
_SCORE_NAMES = {
    "cv": "cross-validated check loss",
    "validation": "validation check loss",
    "gic": "GIC",
    "gic_validation": "GIC on the validation set",
    "aic": "AIC",
    "bic": "BIC",
}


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
    ax, legend = axes_or_new(ax), []
    for rank, column in enumerate(shown):
        (line,) = ax.plot(
            lambdas, heights[:, column], color=f"C{rank % 10}", linestyle="-" if rank < 10 else ":"
        )
        if labels is not None and rank < _MOST_LABELS:
            legend.append((labels[column], line))
    _lambda_axis(ax, lambdas, chosen).set_ylabel(ylabel)
    if legend:
        draw_legend(ax, legend)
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
    criterion, ax, legend = search.criteria[0], axes_or_new(ax), []
    for _, rows in search.table[np.isfinite(search.table[criterion])].groupby("setting"):
        (line,) = ax.plot(rows["lambda"], rows[criterion], ".-")
        if criterion == "cv":
            lower, upper = rows["cv"] - rows["cv_se"], rows["cv"] + rows["cv_se"]
            ax.fill_between(rows["lambda"], lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
        legend.append((", ".join(f"{name} = {rows[name].iloc[0]}" for name in search.setting_names), line))
    _lambda_axis(ax, search.table["lambda"], search.value).set_ylabel(_score_name(criterion))
    if len(legend) > 1:
        draw_legend(ax, legend)
    return ax


def _score_name(criterion: str) -> str:
    stem, _, size = criterion.rpartition("_")
    return _SCORE_NAMES.get(criterion) or f"{_SCORE_NAMES[stem]}, {size} size"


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
    ax, legend = axes_or_new(ax), []
    for label, solution in labelled:
        gaps = np.maximum([step.gap for step in solution.history], np.finfo(float).eps)
        (line,) = ax.semilogy([getattr(step, against) for step in solution.history], gaps, ".-", markersize=4)
        legend.append((label, line))
    ax.set(xlabel="seconds" if against == "time" else "iteration", ylabel="relative duality gap")
    if against == "iteration":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    draw_legend(ax, legend)
    return ax


def _search(source: Any) -> Tuning:
    if hasattr(source, "criteria"):
        return source
    check_is_fitted(source)
    if source.tuning_ is None:
        raise ValueError("the estimator was given its lambdas, so it has no path or scores to plot")
    if isinstance(source.tuning_, tuple):
        raise ValueError("each quantile was tuned alone: plot one of their searches, as estimator.tuning_[0]")
    return source.tuning_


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
        ax.axvline(chosen, color=GREY, linestyle="--", linewidth=1)
    return ax
