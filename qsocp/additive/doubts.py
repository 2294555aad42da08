"""The reasons to doubt an additive fit's bands and tests, in words."""

import numpy as np

from qsocp.additive.design import Design
from qsocp.additive.fitted import AdditiveFit
from qsocp.additive.smooth import Smooth
from qsocp.model.checks import Floats, Ints
from qsocp.prior.pilot import Pilot

_FEWEST_BEYOND = 5.0  # rows
_MOST_TIED = 0.2  # of the rows, at one value of y
_BETWEEN = 0.8  # the share of an effect's variance between clusters, from which on it is theirs
_SOAKED = 0.1  # degrees of freedom for each cluster


def of_tails(levels: Floats, n_rows: int) -> list[str]:
    beyond = n_rows * np.minimum(levels, 1 - levels)
    return [
        f"only about {count:.2g} rows lie beyond the quantile {level:g}, so its errors and bands are rough, "
        "and it probably lies too near the median. Take a quantile nearer to that"
        for level, count in zip(levels, beyond, strict=True)
        if count < _FEWEST_BEYOND
    ]


def of_ties(levels: Floats, y: Floats, weights: Floats) -> list[str]:
    values, places = np.unique(y, return_inverse=True)
    shares = np.bincount(places, weights) / weights.sum()
    tied = np.searchsorted(np.cumsum(shares), levels)
    return [
        f"y is {values[place]:g} in {shares[place]:.0%} of the rows, and the quantile {level:g} lies among "
        "those. Where it stays at that value, its errors and p-values mean little"
        for level, place in zip(levels, tied, strict=True)
        if shares[place] > _MOST_TIED
    ]


def soaking_terms(fitted: AdditiveFit, design: Design, pilot: Pilot, clusters: Ints | None) -> list[str]:
    """The smooths that may have fitted the clusters' own effects, which no residual then shows."""
    if clusters is None or (design.panel and len(design.panel.levels) == clusters.max() + 1):
        return []
    sizes, labels = np.bincount(clusters), []
    for block, span in zip(design.blocks, design.spans, strict=True):
        label = block.term.label
        if isinstance(block.term, Smooth) and fitted.freedom[label][0] > max(2, _SOAKED * len(sizes)):
            effect = block.working @ pilot.location.coef[span]
            if (np.bincount(clusters, effect) / sizes)[clusters].var() > _BETWEEN * effect.var():
                labels.append(label)
    return labels


def of_soaking(label: str) -> str:
    return (
        f"{label} hardly varies within the clusters, and may have fitted their own effects. So it has no "
        "p-value, and the errors of all that differs between clusters may be far too small. Add a term "
        "re(...) for the clusters, or make this one linear"
    )
