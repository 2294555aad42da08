"""The bias of a tail's slopes beside many levels that have few rows each.

Each level's effect passes through one of its rows, so with 4 rows the fit at 0.9 is that at 0.8. That moves
only the effects, unless the size of the noise depends on a column: its slope is then too near the median's.
"""

import numpy as np
from scipy import stats

from qsocp.inference.doubts import listed
from qsocp.inference.levels import Levels, indicators
from qsocp.inference.study import Study
from qsocp.model.checks import Ints
from qsocp.model.linear import dense

_FEWEST_BEYOND = 1.5  # rows of the typical level
_NEAREST = 0.2  # to the median, where the bias vanishes
_FALSE_ALARMS = 0.01


def doubts_of_short_panels(study: Study, places: Ints) -> list[str]:
    """Of the columns at those places, by a test that the sizes of the residuals grow along each."""
    quantiles = study.fitted.quantiles
    farthest = int(np.argmax(np.abs(quantiles - 0.5)))
    quantile = quantiles[farthest]
    if abs(quantile - 0.5) < _NEAREST or not (levels := Levels.find(study.matrix)).places.size:
        return []
    n_each = np.median(np.bincount(levels.codes, study.rows.counts))
    places = np.setdiff1d(places, levels.places)
    if n_each * min(quantile, 1 - quantile) >= _FEWEST_BEYOND or not places.size:
        return []
    fitted = study.fitted.coefficients.predict(study.design).reshape(len(levels.codes), -1)[:, farthest]
    sizes = np.abs(levels.within((study.rows.y - fitted)[:, None], has_intercept=True))
    columns = dense(study.matrix[:, places])
    varying = levels.within(columns, has_intercept=True)
    varying *= np.ptp(varying, axis=0) > 1e-9 * np.ptp(columns, axis=0)
    totals = indicators(levels.codes) @ (varying * stats.rankdata(sizes, axis=0))
    critical = stats.norm.isf(_FALSE_ALARMS / 2 / len(places))
    is_biased = np.abs(totals.sum(axis=0)) > critical * np.linalg.norm(totals, axis=0)
    if not is_biased.any():
        return []
    return [
        f"the slope of {listed([study.names[place] for place in places], is_biased)} is biased towards the "
        f"median's: the size of the noise depends on it, and {n_each:g} rows for each level of a category "
        f"are too few to reach the quantile {quantile:g}. Take one nearer the median, or drop the category"
    ]
