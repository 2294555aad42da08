"""The directions in which a slope can be learned: smooth principal components of its curve."""

from dataclasses import dataclass

import numpy as np

from qsocp.functional.bases import Wavelets, roughness_levels
from qsocp.functional.quadrature import Grid
from qsocp.model.checks import Floats
from qsocp.prior.smoothness import Bands

_DECAY = 3.0  # of the variance that a slope is expected to have at each frequency
_RANK = 1e-8  # of the first singular value


@dataclass(frozen=True)
class Components:
    """Functions in the order of how much a smooth slope could move the response through them.

    Attributes:
        scores: Each centred curve's integral against each function. They are uncorrelated, with variance one.
        functions: Of shape (k, N), or (k, *image).
    """

    scores: Floats
    functions: Floats

    @classmethod
    def of(cls, curves: Floats, grid: Grid | None, weights: Floats, most: int) -> "Components":
        basis = Wavelets("interval", None).on(curves.shape[1:], grid)
        sizes = Bands(np.zeros_like(basis.levels), roughness_levels(basis)).frequencies ** (-_DECAY / 2)
        design = basis.design(curves) * sizes
        centred = design - np.average(design, 0, weights)
        _, spreads, turns = np.linalg.svd(
            np.sqrt(weights / weights.sum())[:, None] * centred, full_matrices=False
        )
        count = min(np.count_nonzero(spreads > max(_RANK * spreads[0], 1e-13 * np.abs(design).max())), most)
        coefficients = turns[:count] / spreads[:count, None]
        functions = basis.slopes(coefficients * sizes)[:, 0] if count else np.empty((0, *curves.shape[1:]))
        return cls(centred @ coefficients.T, functions)
