"""The slope of an image or a volume."""

import numpy as np
from matplotlib.axes import Axes

from qsocp.model.checks import Floats

_MOST_SLICES = 6


def draw_image(
    ax: Axes,
    grids: tuple[Floats, ...],
    by_quantile: list[tuple[str, Floats]],
    truth: Floats | None,
    band: tuple[Floats, Floats] | None,
) -> None:
    """One image lies on its grids. Several are tiled: a row for each quantile, a column for each slice."""
    labels, slopes = [label for label, _ in by_quantile], np.array([slope for _, slope in by_quantile])
    if truth is not None and np.shape(truth) != slopes.shape[1:]:
        raise ValueError(f"truth must have the image's shape {slopes.shape[1:]}, got {np.shape(truth)}")
    depth = len(grids[0]) if len(grids) == 3 else 1
    count = min(depth, _MOST_SLICES)
    shown = (2 * np.arange(count) + 1) * depth // (2 * count)
    height, width = slopes.shape[-2:]

    def tiled(values: np.ndarray) -> Floats:
        tiles = np.broadcast_to(values, slopes.shape).reshape(len(slopes), depth, height, width)[:, shown]
        spaced = np.pad(tiles.astype(float), [(0, 0), (0, 0), (0, 1), (0, 1)], constant_values=np.nan)
        return np.block([list(row) for row in spaced])[:-1, :-1]

    picture, reach = tiled(slopes), np.abs(slopes).max() or 1.0
    rows, columns = grids if picture.shape == slopes.shape[1:] else map(np.arange, picture.shape)
    mesh = ax.pcolormesh(columns, rows, picture, cmap="RdBu_r", vmin=-reach, vmax=reach, shading="nearest")
    ax.yaxis.set_inverted(bool(rows[-1] > rows[0]))  # the first row on top, as an array prints
    if picture.shape != slopes.shape[1:]:
        places = [f"{place:.3g}" for place in grids[0][shown]] if depth > 1 else []
        ax.set_xticks((np.arange(len(places)) + 0.5) * (width + 1) - 1, places)
        labels = labels if len(labels) > 1 else []
        ax.set_yticks((np.arange(len(labels)) + 0.5) * (height + 1) - 1, labels)
        ax.set(xlabel="slices along the first axis" if places else "", aspect="equal")
    if truth is not None and np.any(truth):
        half = np.abs(truth).max() / 2
        ax.contour(
            columns,
            rows,
            np.abs(tiled(np.asarray(truth))),
            [half],
            colors="black",
            linestyles="--",
            linewidths=1,
        )
    if band is not None:
        down, across = np.nonzero(tiled((band[0] > 0) | (band[1] < 0)) == 1)
        ax.scatter(columns[across], rows[down], s=1.5, color="black", linewidths=0)
    ax.figure.colorbar(mesh, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label="slope")
