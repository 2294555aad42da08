"""The folds' held-out losses, pooled into a score with a standard error."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qsocp.model.checks import Floats, Ints
from qsocp.selection.scores import Response, check_losses


class FoldLoss(NamedTuple):
    """The summed loss and weight of a fold's held-out rows, and of those among them that are no outliers."""

    loss: float
    weight: float
    ordinary_loss: float
    ordinary_weight: float
    converged: bool


def fold_loss(
    response: Response, rows: Ints, predictions: Floats, outliers: Ints, is_converged: bool
) -> FoldLoss:
    residuals = response.y[rows, None] - response.as_columns(predictions, rows)
    losses = np.average(
        check_losses(residuals, response.quantiles), axis=1, weights=response.quantile_weights
    )
    weights = response.weights[rows]
    ordinary = np.where(np.isin(rows, outliers), 0.0, weights)
    total, ordinary_total = float(losses @ weights), float(losses @ ordinary)
    return FoldLoss(total, weights.sum(), ordinary_total, ordinary.sum(), is_converged)


def pooled(folds: Sequence[FoldLoss]) -> dict[str, float]:
    """The columns of cross-validation.

    An outlier adds the same to the loss at every lambda. It leaves the best where it is, and so is kept out
    of the standard error, which it would swamp.
    """
    losses, weights, ordinary_losses, ordinary_weights, converged = map(np.array, zip(*folds, strict=True))
    is_used = ordinary_weights > 0
    return {
        "cv": losses.sum() / weights.sum(),
        "cv_se": _standard_error(
            ordinary_losses[is_used] / ordinary_weights[is_used], ordinary_weights[is_used]
        ),
        **{f"fold_{number}": loss for number, loss in enumerate(losses / weights)},
        "converged": bool(converged.all()),
    }


def _standard_error(means: Floats, weights: Floats) -> float:
    if len(means) < 2:
        return np.nan
    variance = np.average((means - np.average(means, weights=weights)) ** 2, weights=weights)
    return float(np.sqrt(variance / (len(means) - 1)))
