"""How far each fit of a batch is from its optimum. These gaps steer a search, and award no status."""

import numpy as np

from qsocp.model.checks import Floats
from qsocp.numerics import NUMERICS
from qsocp.solvers.admm.batch.design import SharedDesign, Singles, product
from qsocp.solvers.admm.batch.terms import TINY, Losses, Penalties, clipped, totals

_EPSILON = np.finfo(np.float32).eps


def relative_gaps(
    design: SharedDesign,
    losses: Losses,
    penalties: Penalties,
    primal: tuple[Singles, Singles],
    fits: Singles,
    dual: tuple[Singles, Singles],
) -> Floats:
    """Each fit's duality gap over its objective, from the proxes' points and duals: slopes, then rows.

    `fits` are the rows as those slopes predict them.

    The rows' dual u must have its correlations `X'u` inside the penalty's set. It gets there by shrinking,
    either at once or after the least move toward the slopes' dual. What then lies outside the loss's
    bounds is priced at the present residuals. The design is used as it is, so what its SVD left out shows.
    """
    slopes, rows = primal
    n_slopes = slopes.shape[1]
    copies = rows.shape[1] // n_slopes
    penalty = penalties.values(slopes)
    widths = losses.upper - losses.lower
    # An outlier would inflate the objective. Pulled in, it leaves the optimum where it is.
    limits = _typical_sizes(losses.y - rows) + penalty / totals(widths)
    limits *= NUMERICS.batch.outlying
    residuals = clipped(losses.y - fits, -limits, limits)
    objectives = losses.values(residuals) + penalty

    duals = dual[1] - design.free_part(dual[1], n_slopes)
    summed = duals if copies == 1 else duals.sum(axis=1, keepdims=True)
    correlations = product(summed, design.X)
    rounding = design.rounding * np.linalg.norm(summed, axis=2, keepdims=True)

    def bounds(duals: Singles, correlations: Singles) -> Singles:
        divisors, conjugates = penalties.conjugates(correlations, rounding)
        duals = duals / divisors
        outside = duals - clipped(duals, losses.lower, losses.upper)
        values = totals(duals * residuals - np.abs(outside * residuals))
        return values + totals(correlations * slopes) / divisors - conjugates

    move = design.rows_with(dual[0] - correlations)
    moved = bounds(duals + move / copies, correlations + product(move, design.X))
    distances = np.abs(objectives - np.fmax(bounds(duals, correlations), moved))
    distances += _EPSILON * totals(widths * np.abs(fits))  # the response's own rounding
    return np.nan_to_num((distances / (objectives + TINY)).ravel().astype(float), nan=np.inf, posinf=np.inf)


def _typical_sizes(residuals: Singles) -> Singles:
    """For each fit, the median size of the residuals that are not zero."""
    sizes = np.sort(np.abs(residuals).mean(axis=1, keepdims=True), axis=2)
    middles = (np.sum(sizes == 0, axis=2, keepdims=True) + sizes.shape[2] - 1) // 2
    return np.take_along_axis(sizes, middles, axis=2)
