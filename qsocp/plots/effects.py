"""Each term's effect in an additive fit, with its band."""

import re
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from scipy.spatial import KDTree

from qsocp.additive.base import Rows, Term
from qsocp.additive.curve import Curve
from qsocp.additive.custom import Custom
from qsocp.additive.linear import INTERCEPT, Linear
from qsocp.additive.quantities import as_days, is_categorical
from qsocp.additive.smooth import Smooth
from qsocp.additive.subjects import Subjects
from qsocp.model.checks import Bools, Floats, Matrix
from qsocp.model.linear import selection
from qsocp.plots.charts import N_POINTS, Chart
from qsocp.plots.drawing import GREY, draw_legend, new_panels, plain_text

_SIDE = 40  # of a surface's grid
_MOST_LEVELS = 8  # of a `by` factor, each with panels of its own
_MOST_TICKS = 20
_FAR = 0.1  # of the ranges of a surface's variables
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

    A surface is drawn for the middle quantile. It is hatched where its band holds zero, and blank far from
    the rows. A fit that was loaded has no data, so it gets the last panel only with `inference`.

    Args:
        fit: A fitted `AdditiveQuantileRegressor`.
        names: The terms to draw, and "centiles" for that panel. By default all.
        inference: The result of `infer` for that fit. Without it there are no bands.
        level: The level of the bands, which are pointwise.
        ax: One Axes for each panel. A smooth with `by` has one for each of its first eight levels,
            and `re` one for its intercepts and each slope.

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
    owners = np.repeat(wanted, [len(panels[name]) for name in wanted])
    for term in painter.fitted.terms:
        if isinstance(term, Smooth) and len(term.margins) == 1:  # its levels are to be compared
            for panel in axes[owners == term.label][1:]:
                panel.sharey(axes[owners == term.label][0])
                panel.autoscale(axis="y")
    with_lines = [own for own, owner in zip(axes, owners, strict=True) if own.lines and owner != "centiles"]
    if painter.levels.size > 1 and with_lines:
        order = np.argsort(-painter.levels)
        lines = [
            (f"{painter.levels[place]:g}", plt.Line2D([], [], color=painter.colours[place]))
            for place in order
        ]
        draw_legend(with_lines[0], lines)
    return axes


class _Painter(Chart):
    """The panels of one fit."""

    def panels(self) -> dict[str, list[Panel]]:
        found: dict[str, list[Panel]] = {}
        for term in self.fitted.terms[1:]:
            if isinstance(term, Smooth):
                found[term.label] = [
                    partial(self._smooth, term, copy) for copy in range(min(term.n_copies, _MOST_LEVELS))
                ]
            elif isinstance(term, Subjects):
                found[term.label] = [
                    partial(self._subjects, term, place) for place in range(1 + len(term.slopes))
                ]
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

    def _effects(self, term: Term, matrix: Matrix) -> tuple[Floats, Floats | None]:
        """A row for each quantile; and half the width of their bands."""
        effects = (matrix @ self.fitted.coefficients[term.label]).T
        return effects, None if self.inference is None else self.inference._margins(term, matrix, self.level)

    def _lines(self, ax: Axes, x: Any, effects: Floats, margins: Floats | None) -> None:
        for place, colour in enumerate(self.colours):
            ax.plot(x, effects[place], color=colour, linewidth=1.3, zorder=2 + (place == self.middle))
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
            texts = [plain_text(label) for label in labels]
            is_long = (max(map(len, texts)) + 1) * len(texts) > 32
            turned: dict[str, Any] = (
                {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if is_long else {}
            )
            ax.set_xticks(range(len(texts)), texts, fontsize="x-small" if is_long else "small", **turned)

    def _surface(
        self,
        ax: Axes,
        x: Floats,
        y: Floats,
        effects: Floats,
        margins: Floats | None,
        is_far: Bools | bool = False,
    ) -> None:
        values = np.ma.array(effects[self.middle], mask=is_far).reshape(len(y), len(x))
        limit = np.abs(values).max() or 1.0
        filled = ax.contourf(x, y, values, 14, cmap="RdBu_r", vmin=-limit, vmax=limit)
        ax.figure.colorbar(filled, ax=ax, label=f"effect at {self.levels[self.middle]:g}")
        if margins is not None:
            holds_zero = np.abs(values) < margins[self.middle].reshape(values.shape)
            hatched = ax.contourf(x, y, holds_zero, [0.5, 1.5], colors="none", hatches=["////"])
            hatched.set(edgecolor=GREY, linewidth=0)

    def _smooth(self, term: Smooth, copy: int, ax: Axes) -> None:
        first, *others = term.margins
        x = np.linspace(first.breaks[0], first.breaks[-1], _SIDE if others else N_POINTS)
        title = term.label + ("" if term.levels is None else f": {term.levels[copy]}")
        if others:
            y = np.linspace(others[0].breaks[0], others[0].breaks[-1], _SIDE)
            places = [part.ravel() for part in np.meshgrid(x, y)]
            places += [np.full(_SIDE**2, np.median(third.breaks)) for third in others[1:]]
            self._surface(ax, x, y, *self._effects(term, term.at(places, copy)), self._is_far(term, places))
            title += "".join(f", at {np.median(third.breaks):.3g}" for third in others[1:])
        else:
            self._lines(ax, x, *self._effects(term, term.at([x], copy)))
        label = others[0].variable.label if others else "effect"
        ax.set(title=plain_text(title), xlabel=plain_text(first.variable.label), ylabel=plain_text(label))
        self._mark_dates(ax, first.variable.columns.get(first.variable.code))

    def _is_far(self, term: Smooth, places: Sequence[Floats]) -> Bools | bool:
        """Which points of a surface have no row near them, so that it is only extrapolated there."""
        if self.cases is None:
            return False
        rows = np.column_stack(
            [margin.variable.numbers(self.cases.rows.table) for margin in term.margins[:2]]
        )
        ranges = np.ptp(rows, axis=0)
        return KDTree(rows / ranges).query(np.column_stack(places[:2]) / ranges)[0] > _FAR

    def _subjects(self, term: Subjects, place: int, ax: Axes) -> None:
        coef = self.fitted.coefficients[term.label]
        entries = np.arange(place, len(coef), 1 + len(term.slopes))
        order = np.argsort(coef[entries, self.middle])
        drawn = self._effects(term, selection(entries[order], len(coef)))
        self._dots(ax, [term.levels[number] for number in order], *drawn)
        label = f"slope on {term.slopes[place - 1].label}" if place else "intercept"
        ax.set(
            title=plain_text(term.label),
            xlabel=plain_text(f"{term.subject.label}, in order"),
            ylabel=plain_text(label),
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
