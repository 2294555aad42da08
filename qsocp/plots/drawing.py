"""Axes, legends and labels that the plots share."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

GREY = "0.55"


def axes_or_new(ax: Axes | None, width: float = 6.4) -> Axes:
    return plt.subplots(figsize=(width, 4.2), layout="constrained")[1] if ax is None else ax


def new_panels(ax: Any, count: int) -> np.ndarray:
    if ax is not None:
        if np.size(ax) != count:
            raise ValueError(f"ax must hold one Axes for each of the {count} panels, got {np.size(ax)}")
        return np.ravel(ax)
    columns = min(int(np.ceil(np.sqrt(count))), 4)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(max(6.4, 3.6 * columns), max(3.6, 2.7 * rows)), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, number + 1) for number in range(count)])


def plain_text(label: Any) -> str:
    return str(label).replace("$", r"\$")  # a pair of them would start mathematics


def draw_legend(ax: Axes, entries: list[tuple[Any, Any]]) -> None:
    # The labels go in afterwards, since matplotlib drops any that starts with an underscore.
    legend = ax.legend([handle for _, handle in entries], ["-"] * len(entries), fontsize="small")
    for text, (label, _) in zip(legend.get_texts(), entries, strict=True):
        text.set_text(plain_text(label))
