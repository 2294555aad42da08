"""Designs that can be fitted, but on which tuning is likely to mislead."""

from collections.abc import Hashable, Sequence

import numpy as np
import scipy.sparse as sp

from qsocp.data.labels import warn
from qsocp.estimators.matrices import Design
from qsocp.model.checks import Floats

_UNEQUAL = 50.0  # a ratio of standard deviations


def check_spreads(design: Design, row_weights: Floats, weights: Floats, names: Sequence[Hashable]) -> None:
    """Warn if the columns' units, more than their effects, will decide which of them enter."""
    means, variances = design.moments(row_weights)
    is_dummy = np.isclose(variances, means * (1 - means), rtol=1e-9, atol=0)
    columns = np.flatnonzero((variances > 0) & ~is_dummy & (weights > 0) & np.isfinite(weights))
    spreads = np.sqrt(variances[columns]) / weights[columns]  # a weight may make up for a column's units
    if not columns.size or spreads.max() < _UNEQUAL * spreads.min():
        return

    def listed(order: np.ndarray) -> str:
        more = f" and {len(order) - 3} more" if len(order) > 3 else ""
        return ", ".join(repr(names[column]) for column in columns[order[:3]]) + more

    order = np.argsort(spreads)
    wide = order[spreads[order] >= _UNEQUAL * spreads.min()][::-1]
    narrow = order[spreads[order] * _UNEQUAL <= spreads.max()]
    warn(
        f"the penalized columns differ in spread by a factor of {spreads.max() / spreads.min():.3g}, so the "
        f"penalty favours the wide ones ({listed(wide)}) over the narrow ones ({listed(narrow)}). "
        "scale=True penalizes them alike"
    )


def check_overlap(train: Design, validation: Design) -> None:
    """Warn if the validation set seems to be in other units, as when it skipped a Pipeline's steps."""
    if sp.issparse(train.penalized) or sp.issparse(validation.penalized):
        return
    is_below = validation.penalized < train.penalized.min(axis=0)
    is_above = validation.penalized > train.penalized.max(axis=0)
    is_outside = (is_below | is_above).mean(axis=0) > 0.9
    if is_outside.mean() > 0.5:
        warn(
            "in most columns the validation set lies outside the range of the training rows. In a Pipeline, "
            "pass X_val and y_val with transform_input=['X_val'], so that it goes through the earlier steps"
        )
