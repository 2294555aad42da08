"""How fast the loss rises when a coefficient is moved, measured by refits and with no model of the noise."""

import numpy as np

from qsocp.inference.batch import solve_batch
from qsocp.inference.coordinates import Coordinates
from qsocp.inference.regression import Regression
from qsocp.model.checks import Floats, Ints

_GAP = 1e-7
_REACH = 1.7  # standard errors, times count^(1/6): near Hall and Sheather's bandwidth at that count


def measured_curvature(
    regression: Regression, params: Floats, densities: Floats, places: Ints, errors: Floats, counts: Floats
) -> float:
    """The curvature along the coefficients at those places, as a multiple of what the densities predict.

    Each is held at b + d and at b - d, and the others are fitted again. With S the rank score of its column,
    the curvature is (S(b - d) - S(b + d)) / 2d. So it allows for noise of any unequal sizes, and for
    the rows that hundreds of other coefficients pass through. The measure is itself off by about a fifth, so
    where it would narrow the interval it is believed only halfway.
    """
    coordinates, weights = regression.coordinates, regression.weights
    inverse = coordinates.transform @ regression.inverse_hessian(densities) @ coordinates.transform[places].T
    levels = np.repeat(regression.loss.levels, len(regression.columns))
    residuals = regression.residuals(params).ravel()
    ratios = []
    for place, column, error, count in zip(places, inverse.T, errors, counts, strict=True):
        others = Coordinates.of(np.delete(regression.design, place, axis=1))
        moved = regression.design @ column / column[place]  # with the others following, to first order
        distance = _REACH * max(count, 1.0) ** (1 / 6) * error
        below, above = (
            solve_batch(others, residuals - side * distance * moved, levels, weights, _GAP).duals[0] @ moved
            for side in (-1, 1)
        )
        ratios.append((below - above) / (2 * distance) * column[place] if distance else 1.0)
    ratio = float(np.mean(ratios))
    return min(ratio, np.sqrt(ratio))
