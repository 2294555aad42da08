"""The quantiles of an additive fit over its data, as in a growth chart."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, Self

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from sklearn.utils.validation import check_is_fitted

from qsocp.additive.base import Rows, Term
from qsocp.additive.estimator import AdditiveQuantileRegressor
from qsocp.additive.fitted import AdditiveFit
from qsocp.additive.linear import Linear
from qsocp.additive.quantities import as_days, is_categorical
from qsocp.additive.result import AdditiveInference
from qsocp.additive.sample import Cases
from qsocp.additive.smooth import Smooth
from qsocp.model.checks import Floats, as_share
from qsocp.plots.drawing import axes_or_new, plain_text

N_POINTS = 200
_MOST_DOTS = 5000
_TITLE_WIDTH = 36


def centiles(
    fit: Any,
    column: str | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    inference: Any = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The quantiles of an additive fit against one column, over the data, as in a growth chart.

    The other columns are held at their medians or commonest levels. Subjects' effects, curves and terms of
    your own are left out. The points are then adjusted to keep their places among their own quantiles,
    and the axis says so.

    Args:
        fit: A fitted `AdditiveQuantileRegressor`. A loaded one has no data, and needs `inference`.
        column: By default that of the first smooth.
        at: Values for other columns. The level of a category also picks the rows that are shown.
        inference: The result of `infer` for that fit, to give each quantile its band.
        level: The level of those bands, which are pointwise.
        ax: Where to draw.
    """
    ax = axes_or_new(ax)
    Chart.of(fit, inference, level).centiles(column, dict(at or {}), ax)
    return ax


@dataclass(frozen=True)
class Chart:
    """A fit with its data and its bands, where those are at hand."""

    fitted: AdditiveFit
    cases: Cases | None
    inference: AdditiveInference | None
    level: float

    @classmethod
    def of(cls, fit: Any, inference: Any, level: float) -> Self:
        if not isinstance(fit, AdditiveQuantileRegressor):
            raise TypeError(f"fit must be an AdditiveQuantileRegressor, got {type(fit).__name__}")
        check_is_fitted(fit)
        if inference is None:
            return cls(fit._fitted, fit._training, None, as_share(level, "level"))
        identity = attrgetter("digest", "model", "formula")
        if not isinstance(inference, AdditiveInference) or identity(inference._fitted) != identity(
            fit._fitted
        ):
            raise ValueError("inference must be the result of qs.infer for this fit")
        return cls(fit._fitted, inference._cases, inference, as_share(level, "level"))

    @property
    def levels(self) -> Floats:
        return np.ravel(self.fitted.quantiles)

    @property
    def middle(self) -> int:
        return int(np.argmin(np.abs(self.levels - 0.5)))

    @property
    def colours(self) -> list[Any]:
        ranks = np.argsort(np.argsort(self.levels))
        return ["C0"] if ranks.size == 1 else list(plt.get_cmap("viridis")(0.85 * ranks / ranks.max()))

    def _first_smooth(self) -> Smooth | None:
        """Of one variable, if there is one."""
        smooths = (term for term in self.fitted.terms if isinstance(term, Smooth))
        usable = (term for term in smooths if len(term.margins[0].variable.columns) == 1)
        return min(usable, key=lambda term: len(term.margins), default=None)

    def _mark_dates(self, ax: Axes, name: str | None) -> None:
        """matplotlib counts days since 1970 too."""
        if self.cases is not None and name is not None and self.cases.rows.table[name].dtype.kind == "M":
            locator = dates.AutoDateLocator(minticks=3, maxticks=7)
            ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))

    def centiles(self, name: str | None, at: dict[str, Any], ax: Axes) -> None:
        fitted, cases = self.fitted, self.cases
        if cases is None:
            raise ValueError("this fit was loaded, so it has no data: pass inference=qs.infer(fit, table)")
        columns, smooth = fitted.predictors(self._drawn_terms), self._first_smooth()
        if name is None:
            name = next(iter(smooth.margins[0].variable.columns.values() if smooth else columns), None)
        if name is None or {name, *at} - set(columns) or is_categorical(as_days(cases.rows.table[name])):
            raise ValueError(f"column must be numeric, and it and the keys of at must be among {columns}")
        rows, y = _at_levels(cases, at)
        held = {other: _typical(cases.rows.table[other]) for other in columns if other != name} | at
        own = fitted.predict(rows, fitted.terms)
        typical = fitted.predict(replace(rows, table=rows.table.assign(**held)), self._drawn_terms)
        x, step = as_days(rows.table[name]).to_numpy(float), len(y) // _MOST_DOTS + 1
        size = np.clip(3000 / len(y), 3, 14)
        ax.scatter(
            x[::step], _moved(y, own, typical)[::step], size, "0.6", alpha=0.6, linewidths=0, rasterized=True
        )
        self._draw_quantiles(ax, _spanning(rows.table[name]).rename(name), held)

        response = "y" if fitted.response is None else fitted.response.label
        response += "" if np.array_equal(own, typical) else ", adjusted"
        values = [
            f"{other} = {value:.4g}" if isinstance(value, float) else f"{other} = {value}"
            for other, value in held.items()
        ]
        title = textwrap.fill(
            textwrap.shorten(", ".join(values) or "centiles", 2 * _TITLE_WIDTH, placeholder=" ..."),
            _TITLE_WIDTH,
        )
        ax.set(title=plain_text(title), xlabel=plain_text(name), ylabel=plain_text(response))
        self._mark_dates(ax, name)

    @property
    def _drawn_terms(self) -> list[Term]:
        return [term for term in self.fitted.terms if isinstance(term, Linear | Smooth)]

    def _draw_quantiles(self, ax: Axes, grid: pd.Series, held: Mapping[str, Any]) -> None:
        """In one colour, unless there are bands to tell apart."""
        new, x = Rows(grid.to_frame().assign(**held)), as_days(grid).to_numpy(float)
        lines = self.fitted.predict(new, self._drawn_terms).T
        colours = ["C0"] * len(lines) if self.inference is None else self.colours
        for place, line in enumerate(lines):
            ax.plot(x, line, color=colours[place], linewidth=1.8 if place == self.middle else 0.9)
        if self.inference is not None:
            left_out = set(self.fitted.coefficients) - {term.label for term in self._drawn_terms}
            ends = self.inference._predict(new, left_out).conf_int(1 - self.level).to_numpy()
            for band, colour in zip(ends.reshape(len(lines), -1, 2), colours, strict=True):
                ax.fill_between(x, *band.T, color=colour, alpha=0.18, linewidth=0)
        ax.set_xlim(x[0] - 0.02 * np.ptp(x), x[-1] + 0.07 * np.ptp(x))
        self._label_ends(ax, x[-1], lines[:, -1])

    def _label_ends(self, ax: Axes, x: float, ends: Floats) -> None:
        """The middle line and then the outermost, leaving out a label that would touch an earlier one."""
        room = 5.5 * np.ptp(ax.get_ylim()) / (72 * ax.bbox.height / ax.figure.dpi)  # the height of a label
        taken: list[float] = []
        for place in (self.middle, *np.argsort(-np.abs(self.levels - 0.5))):
            if all(abs(ends[place] - other) > room for other in taken):
                taken.append(ends[place])
                label = f"{100 * self.levels[place]:g}"
                ax.annotate(
                    label, (x, ends[place]), (3, 0), textcoords="offset points", va="center", size="x-small"
                )


def _typical(column: pd.Series) -> Any:
    """A value that occurs: the commonest level, or the middle number."""
    return (
        column.mode().iloc[0]
        if is_categorical(as_days(column))
        else column.sort_values().iloc[len(column) // 2]
    )


def _spanning(column: pd.Series) -> pd.Series:
    """Evenly spaced over its range, if it holds numbers; else the values that occur."""
    if column.dtype.kind in "iuf":
        return pd.Series(np.linspace(column.min(), column.max(), N_POINTS))
    return column.drop_duplicates().sort_values(ignore_index=True)


def _at_levels(cases: Cases, at: Mapping[str, Any]) -> tuple[Rows, Floats]:
    """The rows that have those levels of categories, with their response."""
    rows, y = cases.rows, cases.y
    for name, value in at.items():
        if is_categorical(as_days(rows.table[name])):
            if not (is_shown := (rows.table[name] == value).to_numpy(bool)).any():
                raise ValueError(f"no row has {name} = {value!r}")
            rows, y = rows.where(is_shown), y[is_shown]
    return rows, y


def _moved(y: Floats, before: Floats, after: Floats) -> Floats:
    """Each response in the same place among its row's new quantiles as among the old ones.

    Beyond the outer two it keeps its distance from them.
    """
    before, after = np.sort(before, axis=1), np.sort(after, axis=1)
    gaps = np.diff(before)
    passed = np.divide(y[:, None] - before[:, :-1], gaps, out=np.zeros_like(gaps), where=gaps > 0).clip(0, 1)
    beyond = y - np.clip(y, before[:, 0], before[:, -1])
    return after[:, 0] + np.vecdot(passed, np.diff(after)) + beyond
