"""Pictures of an additive fit: each term's effect, and the quantiles over the data."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from sklearn.utils.validation import check_is_fitted

from qsocp.additive.base import Rows, Term
from qsocp.additive.curve import Curve
from qsocp.additive.custom import Custom
from qsocp.additive.estimator import AdditiveQuantileRegressor
from qsocp.additive.fitted import AdditiveFit
from qsocp.additive.linear import INTERCEPT, Linear
from qsocp.additive.quantities import as_days, is_categorical
from qsocp.additive.result import AdditiveInference
from qsocp.additive.sample import Cases
from qsocp.additive.smooth import Smooth
from qsocp.additive.subjects import Subjects
from qsocp.model.checks import Floats, Matrix, as_share
from qsocp.model.linear import selection
from qsocp.plots.drawing import GREY, axes_or_new, draw_legend, new_panels, plain_text

_N_POINTS = 200
_SIDE = 40  # of a surface's grid
_MOST_LEVELS = 8  # of a `by` factor, each with panels of its own
_MOST_TICKS = 20
_MOST_DOTS = 5000
_LEVEL = re.compile(r"\[(?:T\.)?(.*?)\](?=:|$)")  # in the name of a coefficient

Panel = Callable[[Axes], object]


def terms(
    fit: Any,
    names: Sequence[str] | None = None,
    *,
    inference: Any = None,
    level: float = 0.95,
    ax: Any = None,
) -> np.ndarray:
    """Each term's effect with its band; and the quantiles over the data, along the first smooth.

    A surface is drawn for the middle quantile, and hatched where its band holds zero. A fit that was
    loaded has no data, so it gets the last panel only with `inference`.

    Args:
        fit: A fitted `AdditiveQuantileRegressor`.
        names: The terms to draw, and "centiles" for that panel. By default all.
        inference: The result of `infer` for that fit. Without it there are no bands.
        level: The level of the bands, which are pointwise.
        ax: One Axes for each panel. A smooth with `by` has one for each of its first eight levels.

    Returns:
        The panels, as a flat array.
    """
    painter = _Painter.of(fit, inference, level)
    panels = painter.panels()
    wanted = list(panels) if names is None else [names] if isinstance(names, str) else list(names)
    if not wanted or any(name not in panels for name in wanted):
        raise ValueError(f"names must pick some of {list(panels)}")
    drawn = [panel for name in wanted for panel in panels[name]]
    axes = new_panels(ax, len(drawn))
    for panel, own in zip(drawn, axes, strict=True):
        panel(own)
    if painter.levels.size > 1 and wanted[0] != "centiles":
        lines = [plt.Line2D([], [], color=colour) for colour in painter.colours]
        draw_legend(
            axes[0],
            [
                (f"{tau:g}", line)
                for tau, line in sorted(zip(painter.levels, lines, strict=True), reverse=True)
            ],
        )
    return axes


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
    your own are left out. Each point is moved by what those changes do to its middle quantile.

    Args:
        fit: A fitted `AdditiveQuantileRegressor`. A loaded one has no data, and needs `inference`.
        column: By default that of the first smooth.
        at: Values for other columns. The level of a category also picks the rows that are shown.
        inference: The result of `infer` for that fit, to give each quantile its band.
        level: The level of those bands, which are pointwise.
        ax: Where to draw.
    """
    ax = axes_or_new(ax)
    _Painter.of(fit, inference, level).centiles(column, dict(at or {}), ax)
    return ax


@dataclass(frozen=True)
class _Painter:
    fitted: AdditiveFit
    cases: Cases | None
    inference: AdditiveInference | None
    level: float

    @classmethod
    def of(cls, fit: Any, inference: Any, level: float) -> "_Painter":
        if not isinstance(fit, AdditiveQuantileRegressor):
            raise TypeError(f"fit must be an AdditiveQuantileRegressor, got {type(fit).__name__}")
        check_is_fitted(fit)
        if inference is None:
            return cls(fit._fitted, fit._training, None, as_share(level, "level"))
        theirs = getattr(inference, "_fitted", None)
        if theirs is None or (theirs.digest, theirs.model, theirs.formula) != (
            fit._fitted.digest,
            fit._fitted.model,
            fit._fitted.formula,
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

    def panels(self) -> dict[str, list[Panel]]:
        found: dict[str, list[Panel]] = {}
        for term in self.fitted.terms[1:]:
            if isinstance(term, Smooth):
                found[term.label] = [
                    partial(self._smooth, term, copy) for copy in range(min(term.n_copies, _MOST_LEVELS))
                ]
            elif isinstance(term, Subjects):
                found[term.label] = [partial(self._subjects, term)]
            elif isinstance(term, Curve):
                found[term.label] = [partial(self._curve, term)]
            elif isinstance(term, Custom):
                found[term.label] = [partial(self._custom, term)]
        owners = dict.fromkeys(self.fitted.owners[place] for place in self.fitted.linear_places)
        found |= {owner: [partial(self._linear, owner)] for owner in owners if owner != INTERCEPT}
        if self.cases is not None and (smooth := self._first_smooth()):
            by = smooth.by.columns.get(smooth.by.code) if smooth.by and smooth.levels else None
            choices = [{by: level} for level in (smooth.levels or [])[:_MOST_LEVELS]] if by else [{}]
            found["centiles"] = [partial(self.centiles, None, at) for at in choices]
        return found

    def _first_smooth(self) -> Smooth | None:
        smooths = (term for term in self.fitted.terms if isinstance(term, Smooth))
        return next((term for term in smooths if len(term.margins[0].variable.columns) == 1), None)

    def _effects(self, term: Term, matrix: Matrix) -> tuple[Floats, Floats | None]:
        """A row for each quantile; and half the width of their bands."""
        effects = (matrix @ self.fitted.coefficients[term.label]).T
        return effects, None if self.inference is None else self.inference._margins(term, matrix, self.level)

    def _lines(self, ax: Axes, x: Any, effects: Floats, margins: Floats | None) -> None:
        for place, colour in enumerate(self.colours):
            ax.plot(x, effects[place], color=colour, linewidth=1.3)
            if margins is not None:
                lower, upper = effects[place] - margins[place], effects[place] + margins[place]
                ax.fill_between(x, lower, upper, color=colour, alpha=0.18, linewidth=0)
        ax.axhline(0, color=GREY, linewidth=0.6, zorder=0)

    def _dots(self, ax: Axes, labels: Sequence[Hashable], effects: Floats, margins: Floats | None) -> None:
        is_named, count = len(labels) <= _MOST_TICKS, self.levels.size
        shifts = 0.5 * (np.argsort(np.argsort(self.levels)) - (count - 1) / 2) / count
        for place, colour in enumerate(self.colours):
            x = np.arange(len(labels)) + shifts[place]
            if margins is not None:
                lower, upper = effects[place] - margins[place], effects[place] + margins[place]
                ax.vlines(x, lower, upper, color=colour, linewidth=1.2 if is_named else 0.5, alpha=0.6)
            ax.plot(x, effects[place], "o", color=colour, markersize=4 if is_named else 1.5)
        ax.axhline(0, color=GREY, linewidth=0.6, zorder=0)
        ax.set_xlim(-0.7, len(labels) - 0.3)
        if is_named:
            is_long = sum(len(str(label)) + 1 for label in labels) > 36
            ax.set_xticks(
                range(len(labels)), list(map(plain_text, labels)), rotation=90 * is_long, fontsize="small"
            )

    def _surface(self, ax: Axes, x: Floats, y: Floats, effects: Floats, margins: Floats | None) -> None:
        values = effects[self.middle].reshape(len(y), len(x))
        limit = np.abs(values).max() or 1.0
        ax.figure.colorbar(ax.contourf(x, y, values, 14, cmap="RdBu_r", vmin=-limit, vmax=limit), ax=ax)
        if margins is not None:
            holds_zero = np.abs(values) < margins[self.middle].reshape(values.shape)
            hatched = ax.contourf(x, y, holds_zero, [0.5, 1.5], colors="none", hatches=["////"])
            hatched.set(edgecolor=GREY, linewidth=0)

    def _smooth(self, term: Smooth, copy: int, ax: Axes) -> None:
        first, *others = term.margins
        x = np.linspace(first.breaks[0], first.breaks[-1], _SIDE if others else _N_POINTS)
        title = term.label + ("" if term.levels is None else f": {term.levels[copy]}")
        if others:
            y = np.linspace(others[0].breaks[0], others[0].breaks[-1], _SIDE)
            places = [part.ravel() for part in np.meshgrid(x, y)]
            places += [np.full(_SIDE**2, np.median(third.breaks)) for third in others[1:]]
            self._surface(ax, x, y, *self._effects(term, term.at(places, copy)))
            title += "".join(f", at {np.median(third.breaks):.3g}" for third in others[1:])
        else:
            self._lines(ax, x, *self._effects(term, term.at([x], copy)))
        label = others[0].variable.label if others else "effect"
        ax.set(title=plain_text(title), xlabel=plain_text(first.variable.label), ylabel=plain_text(label))
        self._mark_dates(ax, first.variable.columns.get(first.variable.code))

    def _mark_dates(self, ax: Axes, name: str | None) -> None:
        """matplotlib counts days since 1970 too."""
        if self.cases is not None and name is not None and self.cases.rows.table[name].dtype.kind == "M":
            locator = dates.AutoDateLocator(maxticks=7)
            ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))

    def _subjects(self, term: Subjects, ax: Axes) -> None:
        coef = self.fitted.coefficients[term.label]
        intercepts = np.arange(0, len(coef), 1 + len(term.slopes))
        order = np.argsort(coef[intercepts, self.middle])
        self._dots(
            ax,
            [term.levels[place] for place in order],
            *self._effects(term, selection(intercepts[order], len(coef))),
        )
        ax.set(
            title=plain_text(term.label),
            xlabel=f"{plain_text(term.subject.label)}, in order",
            ylabel="intercept",
        )

    def _curve(self, term: Curve, ax: Axes) -> None:
        grid, matrix = term.basis.grid, term.slope_rows()
        if isinstance(grid, tuple):  # a volume is cut through its middle
            cut = matrix.reshape(len(grid[0]), len(grid[1]), -1, matrix.shape[1])
            self._surface(
                ax,
                grid[1],
                grid[0],
                *self._effects(term, cut[:, :, cut.shape[2] // 2].reshape(-1, matrix.shape[1])),
            )
        else:
            self._lines(ax, grid, *self._effects(term, matrix))
            ax.set(xlabel="grid", ylabel="slope")
        ax.set(title=plain_text(term.label))

    def _custom(self, term: Custom, ax: Axes) -> None:
        if hasattr(term.term, "grid"):
            rows = Rows.read(term.term.grid(), f"the grid of {term.label}")
            x, drawn = rows.table.iloc[:, 0], self._effects(term, self.fitted.columns_of(term, rows))
            self._dots(ax, x.tolist(), *drawn) if is_categorical(as_days(x)) else self._lines(ax, x, *drawn)
            ax.set(xlabel=plain_text(x.name))
        else:
            places = np.arange(len(self.fitted.coefficients[term.label]))
            self._dots(ax, places.tolist(), *self._effects(term, selection(places, len(places))))
            ax.set(xlabel="coefficient")
        ax.set(title=plain_text(term.label), ylabel="effect")

    def _linear(self, owner: str, ax: Axes) -> None:
        fitted, margins = self.fitted, None
        is_drawn = np.array(fitted.owners)[fitted.linear_places] == owner
        places = np.array(fitted.linear_places)[is_drawn]
        if self.inference is not None:
            widths = np.diff(self.inference.conf_int(1 - self.level).to_numpy())
            margins = widths.reshape(self.levels.size, -1)[:, is_drawn] / 2
        labels = [", ".join(_LEVEL.findall(str(fitted.names[place]))) for place in places]
        self._dots(ax, labels, fitted.coefficients[Linear.label][places].T, margins)
        ax.set(title=plain_text(owner), ylabel="coefficient")

    def centiles(self, name: str | None, at: dict[str, Any], ax: Axes) -> None:
        if self.cases is None:
            raise ValueError("this fit was loaded, so it has no data: pass inference=qs.infer(fit, table)")
        fitted, rows, y = self.fitted, self.cases.rows, self.cases.y
        kept = [term for term in fitted.terms if isinstance(term, Linear | Smooth)]
        columns, smooth = fitted.predictors(kept), self._first_smooth()
        if name is None:
            name = next(iter(smooth.margins[0].variable.columns.values() if smooth else columns), None)
        if name is None or {name, *at} - set(columns) or is_categorical(as_days(rows.table[name])):
            raise ValueError(f"column must be numeric, and it and the keys of at must be among {columns}")
        for other, value in at.items():
            if is_categorical(as_days(rows.table[other])):
                if not (is_shown := (rows.table[other] == value).to_numpy(bool)).any():
                    raise ValueError(f"no row has {other} = {value!r}")
                rows, y = rows.where(is_shown), y[is_shown]
        held = {other: _typical(rows.table[other]) for other in columns if other != name} | at
        moved = replace(rows, table=rows.table.assign(**held))
        y = y + (fitted.predict(moved, kept) - fitted.predict(rows, fitted.terms))[:, self.middle]
        x, step = as_days(rows.table[name]).to_numpy(float), len(y) // _MOST_DOTS + 1
        ax.scatter(
            x[::step],
            y[::step],
            np.clip(3000 / len(y), 3, 14),
            "0.6",
            alpha=0.6,
            linewidths=0,
            rasterized=True,
        )

        grid = _spanning(rows.table[name])
        new, x = pd.DataFrame({name: grid}).assign(**held), as_days(grid).to_numpy(float)
        lines = fitted.predict(Rows(new), kept).T
        for place, (tau, line) in enumerate(zip(self.levels, lines, strict=True)):
            ax.plot(x, line, color="C0", linewidth=1.8 if place == self.middle else 0.9)
            ax.annotate(
                f"{100 * tau:g}",
                (x[-1], line[-1]),
                (3, 0),
                textcoords="offset points",
                va="center",
                size="x-small",
            )
        if self.inference is not None:
            left_out = [term.label for term in fitted.terms if not isinstance(term, Linear | Smooth)]
            ends = self.inference._predict(Rows(new), left_out).conf_int(1 - self.level).to_numpy()
            for band in ends.reshape(self.levels.size, -1, 2):
                ax.fill_between(x, *band.T, color="C0", alpha=0.18, linewidth=0)
        title = ", ".join(f"{other}: {value}" for other, value in at.items()) or "centiles"
        response = "y" if fitted.response is None else fitted.response.label
        ax.set(title=plain_text(title), xlabel=plain_text(name), ylabel=plain_text(response))
        ax.set_xlim(x[0] - 0.02 * np.ptp(x), x[-1] + 0.07 * np.ptp(x))
        self._mark_dates(ax, name)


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
        return pd.Series(np.linspace(column.min(), column.max(), _N_POINTS))
    return column.drop_duplicates().sort_values(ignore_index=True)
