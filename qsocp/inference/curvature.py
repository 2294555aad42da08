"""How a fit answers when a coefficient is moved, measured by refits and with no model of the noise."""

import numpy as np

from qsocp.inference.batch import solve_batch
from qsocp.inference.coordinates import Coordinates
from qsocp.inference.regression import Regression, Solved
from qsocp.model.checks import Floats, Ints

_GAP = 1e-7
_REACH = 1.7  # standard errors, times count^(1/6): near Hall and Sheather's bandwidth at that count


def measured_errors(
    regression: Regression, solved: Solved, densities: Floats, places: Ints, errors: Floats, counts: Floats
) -> float:
    """The errors of the coefficients at those places, as a multiple of what the densities predict.

    The measure is itself off by about a fifth, so where it would narrow the interval it is believed halfway.
    """
    coordinates = regression.coordinates
    inverse = coordinates.transform @ regression.inverse_hessian(densities) @ coordinates.transform[places].T
    distances = _REACH * np.maximum(counts, 1.0) ** (1 / 6) * errors
    ratios = [
        _measured_error(regression, solved, place, column, distance) if distance else 1.0
        for place, column, distance in zip(places, inverse.T, distances, strict=True)
    ]
    ratio = float(np.median(ratios))
    return max(ratio, np.sqrt(ratio))


def _measured_error(
    regression: Regression, solved: Solved, place: int, column: Floats, distance: float
) -> float:
    """One coefficient's, given its column of the inverse Hessian that the densities predict.

    Let v be how the fitted rows move with the coefficient b while the others follow it, and S the rank score
    along v. The error is the deviation of S, over the rate at which S falls with b. To measure both, b is
    held at that distance on either side, and the others are fitted again. That allows for noise of unequal
    sizes, and for the rows that hundreds of other coefficients pass through. Each side has its own rate,
    since a few quiet rows can pin one side and leave the other flat.
    """
    rows, weights = regression.rows, regression.weights
    levels = np.repeat(regression.loss.levels, len(regression.columns))
    repeats = np.tile(rows.counts, regression.loss.levels.size)
    others = np.delete(regression.design, place, axis=1)
    held = Coordinates.of(others)
    predicted = regression.design @ column / column[place]
    residuals = regression.residuals(solved.params).ravel()
    below, above = (
        solve_batch(held, residuals - step * predicted, levels, weights, _GAP)
        for step in (-distance, distance)
    )

    one_row = np.sqrt(np.average((predicted * weights / repeats) ** 2, weights=repeats))
    falls = np.maximum([below.duals[0] @ predicted, -above.duals[0] @ predicted], one_row)
    flatness = np.mean(distance / falls) / column[place]

    measured = predicted + others @ (above.coefficients[0] - below.coefficients[0]) / (2 * distance)
    growth = _score_variance(regression, solved, measured) / _score_variance(regression, solved, predicted)
    # Each row that crosses the fit also jolts the other coefficients, which lengthens v by chance.
    crossings = np.sum((below.duals[0] - above.duals[0]) ** 2 / repeats)
    by_chance = others.shape[1] * crossings * np.average(predicted**2, weights=weights) / falls.sum() ** 2
    return float(flatness * np.sqrt(np.fmax(growth - by_chance, 1.0)))


def _score_variance(regression: Regression, solved: Solved, moves: Floats) -> float:
    """That of the score along those moves of the rows, up to a factor that does not depend on them."""
    rows = regression.rows
    parts = regression.loss.shares[:, None] * moves.reshape(solved.scores.shape)
    if rows.clusters is None:
        return float(np.sum(parts**2 @ rows.squares))
    return float(np.sum(rows.by_unit((parts * solved.scores).sum(axis=0) * rows.weights) ** 2))
