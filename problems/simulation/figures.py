"""The four slopes, and our figures against the paper's."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from problems.simulation.claims import NEAR
from problems.simulation.design import METHODS, Settings
from problems.simulation.store import Record
from problems.simulation.summary import CELL
from qsocp.datasets import make_simulation

_COLOURS = dict(zip(METHODS, ("#0072B2", "#E69F00", "#009E73", "#CC79A7"), strict=True))
_MARKERS = dict(zip(METHODS, "os^D", strict=True))


def draw_slopes(settings: Settings, records: Sequence[Record], path: Path) -> None:
    """The true slopes, and each method's validation-tuned estimate in one cell's first repetition."""
    truth = make_simulation(2, n_points=settings.n_points, level=settings.level, random_state=0)
    first = [record for record in records if "slopes" in record]
    shown = max(first, key=lambda r: (r["snr"] == 5, r["n"], r["noise"] == "normal"), default=None)
    estimates = [record for record in first if shown and all(record[key] == shown[key] for key in CELL)]

    figure = Figure(figsize=(10, 6), layout="constrained")
    for index, ax in enumerate(figure.subplots(2, 2, sharex=True).flat):
        ax.plot(truth.grid, truth.slopes[index], color="black", linewidth=2, label="truth", zorder=3)
        for record in estimates:
            method = record["method"]
            ax.plot(truth.grid, record["slopes"][index], color=_COLOURS[method], linewidth=0.9, label=method)
        ax.set(ylabel=rf"$\beta_{index + 1}(t)$", xlabel="t" if index > 1 else None)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    if shown:
        figure.suptitle(f"One repetition: n = {shown['n']}, SNR {shown['snr']}, {shown['noise']} noise")
    figure.savefig(path, dpi=100)


def draw_comparison(summary: pd.DataFrame, path: Path) -> None:
    """A point for each validation-tuned cell and method. The default is set against the paper's qSGL."""
    gold = summary[summary["tuning"] == "validation"]
    figure = Figure(figsize=(10, 5), layout="constrained")
    for ax, name in zip(figure.subplots(1, 2), ("mise", "mape"), strict=True):
        qsgl = gold[gold["method"] == "qSGL"].set_index(CELL)[f"{name}_paper"]
        for method, part in gold.set_index(CELL).groupby("method", sort=False):
            paper = qsgl.reindex(part.index) if method == "default" else part[f"{name}_paper"]
            label = "default (against the paper's qSGL)" if method == "default" else method
            style = {"color": _COLOURS[method], "fmt": _MARKERS[method], "markersize": 4, "label": label}
            ax.errorbar(paper, part[name], 2 * part[f"{name}_se"].fillna(0), **style)
        values = gold[[name, f"{name}_paper"]]
        ends = np.array([values.min(axis=None) / 1.3, values.max(axis=None) * 1.3])
        ax.fill_between(ends, (1 - NEAR) * ends, (1 + NEAR) * ends, color="0.92", label=f"within {NEAR:.0%}")
        ax.plot(ends, ends, color="0.5", linewidth=0.8)
        ax.set(xlim=ends, ylim=ends, xscale="log", yscale="log", title=name.upper())
        ax.set(xlabel="the paper", ylabel="ours, with two standard errors")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter=FormatStrFormatter("%g"))
            axis.set_minor_formatter(NullFormatter())
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path, dpi=100)
