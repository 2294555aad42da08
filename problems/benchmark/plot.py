"""The catalogue's ratios as one picture."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from problems.benchmark.rows import Row, geometric_mean, shown

_FASTER, _SLOWER, _GREY = "#1f6fb2", "#c8501e", "0.4"
_MARKS = {
    "": ("o", "both finished"),
    ">": (">", "at least: cvxpy was stopped"),
    "<": ("<", "at most: qsocp gave no certified answer"),
}


def plot_ratios(rows: Sequence[Row]) -> Figure:
    """A line for each case, from a tie to its ratio, with the largest at the top."""
    rows = sorted(rows, key=lambda row: np.nan_to_num(row["ratio"]))
    figure = Figure(figsize=(8, 1.7 + 0.2 * len(rows)), layout="constrained")
    ax = figure.subplots()
    ax.axvline(1, color="black", linewidth=0.8)
    for place, row in enumerate(rows):
        ratio, colour = row["ratio"], _FASTER if row["ratio"] >= 1 else _SLOWER
        text, side = shown(ratio, row["bound"]), -1 if ratio < 1 else 1
        if np.isnan(ratio):
            ratio, colour, text = 1, _GREY, "no ratio: " + row["note"].partition(":")[0]
        else:
            ax.plot([1, ratio], [place, place], color=colour, linewidth=1.5, alpha=0.4)
            ax.plot(ratio, place, _MARKS[row["bound"]][0], color=colour)
        ax.annotate(
            text,
            (ratio, place),
            xytext=(7 * side, 0),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center",
            fontsize=8,
            color=colour,
            bbox={"facecolor": "white", "edgecolor": "none", "pad": 0.5},
        )
    bounds = {row["bound"] for row in rows}
    keys = [
        Line2D([], [], marker=marker, color=_GREY, linestyle="", label=meaning)
        for bound, (marker, meaning) in _MARKS.items()
        if bound in bounds
    ]
    if (mean := geometric_mean(rows)).cases:
        label = f"geometric mean of {mean.cases}: {shown(mean.ratio, mean.bound)}"
        keys.append(ax.axvline(mean.ratio, color=_GREY, linestyle="--", linewidth=1, label=label, zorder=1))
    ratios = [1, *(row["ratio"] for row in rows if row["ratio"] > 0)]
    names = [row["problem"] for row in rows]
    ax.set(xscale="log", xlim=(min(ratios) / 2.5, max(ratios) * 3), ylim=(-0.8, len(rows) - 0.2))
    ax.set_yticks(range(len(rows)), names, fontsize=8)
    ax.set_xlabel("CPU time of cvxpy with Clarabel over qsocp's: above 1, qsocp is faster")
    ax.xaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
    ax.grid(axis="x", color="0.9")
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    figure.legend(handles=keys, loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    return figure
