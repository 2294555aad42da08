"""The directions in which a slope can be learned: smooth principal components of its curve."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from qsocp.functional.bases import CurveBasis, Wavelets, roughness_levels
from qsocp.functional.quadrature import Grid
from qsocp.model.checks import Floats, Ints
from qsocp.prior.smoothness import Bands

_DECAY = 3.0  # of the variance that a slope is expected to have at each frequency
_RANK = 1e-8  # of the first singular value
_CUTOFFS = (1.0, 1.5, 2.3, 3.5, 6.0, 12.0)  # frequencies, as multiples of the lowest
_BROAD = 3.5  # that of a bump a tenth of the range wide; higher cutoffs are the less likely beforehand
_MARGIN = 1.8  # on the coefficients' deviations, since a slope's energy gathers at its bumps
_MOST_WAVELETS = 256
_JITTER = 1e-6  # few clusters leave a covariance singular


@dataclass(frozen=True)
class Components:
    """Functions in the order of how much a smooth slope could move the response through them.

    A smooth slope has independent wavelet coefficients, whose deviations are some multiple of `sizes`.

    Attributes:
        turns: Orthonormal rows: each component's wavelet coefficients, over `sizes`.
        spreads: The standard deviation of the curves' integrals against each of those.
        centre: The mean of the curves' design.
    """

    basis: CurveBasis
    sizes: Floats
    turns: Floats
    spreads: Floats
    centre: Floats

    @classmethod
    def of(cls, curves: Floats, grid: Grid | None, weights: Floats, most: int) -> "Components":
        basis = Wavelets("interval", None).on(curves.shape[1:], grid)
        sizes = Bands(np.zeros_like(basis.levels), roughness_levels(basis)).frequencies ** (-_DECAY / 2)
        design = basis.design(curves)
        centre = np.average(design, 0, weights)
        weighted = np.sqrt(weights / weights.sum())[:, None] * (design - centre) * sizes
        _, spreads, turns = np.linalg.svd(weighted, full_matrices=False)
        least = max(_RANK * spreads[0], 1e-13 * np.abs(design * sizes).max())
        count = min(np.count_nonzero(spreads > least), most)
        return cls(basis, sizes, turns[:count], spreads[:count], centre)

    def scores(self, curves: Floats) -> Floats:
        """Their integrals against each component. The training rows' are uncorrelated, with variance one."""
        return ((self.basis.design(curves) - self.centre) * self.sizes) @ self.turns.T / self.spreads

    def slope(self, params: Floats, covariance: Floats) -> tuple[Floats, Floats]:
        """The mean and covariance of the slope on `functions`, given estimates of its leading components.

        Its wavelet coefficients are taken as independent and normal, so directions that the curves do not
        show keep the whole of their variance.
        """
        errors = np.sqrt(covariance.diagonal())
        scores = params / errors
        noise = covariance / np.outer(errors, errors) + _JITTER * np.eye(len(params))
        seen = (self.spreads[:, None] * self.turns / self.sizes)[: len(params), self._smoothest] / errors[
            :, None
        ]
        variances = _MARGIN**2 * _variances(self.sizes[self._smoothest] ** (-2 / _DECAY), seen, scores, noise)
        cross = seen * variances
        gain = np.linalg.solve(cross @ seen.T + noise, cross).T
        return gain @ scores, np.diag(variances) - gain @ cross

    @property
    def functions(self) -> Floats:
        """The smoothest wavelets, of shape (k, N) or (k, *image)."""
        return self.basis.slopes(1.0 * (self._smoothest[:, None] == np.arange(self.sizes.size)))[:, 0]

    @property
    def _smoothest(self) -> Ints:
        return np.argsort(-self.sizes, kind="stable")[:_MOST_WAVELETS]


def _variances(frequencies: Floats, seen: Floats, scores: Floats, noise: Floats) -> Floats:
    """Of coefficients c with `scores = seen @ c + noise`. They are level up to some frequency, and then fall.

    That frequency and the level are averaged over by their likelihood. So where the curves cannot tell a
    smooth slope from one with bumps, the bumps are allowed for.
    """
    trials, logarithms = [], []
    for cutoff in _CUTOFFS:
        shape = 1 / (1 + (frequencies / cutoff) ** 8)
        signal = (seen * shape) @ seen.T
        levels = np.geomspace(
            1 / signal.diagonal().max(), 10 * np.max((scores**2 + 1) / signal.diagonal()), 40
        )
        totals = levels[:, None, None] * signal + noise
        deviances = np.linalg.slogdet(totals)[1] + np.linalg.solve(totals, scores) @ scores
        trials.append(np.outer(levels, shape))
        logarithms.append(4 * np.log(min(_BROAD / cutoff, 1.0)) - deviances / 2)
    return softmax(np.concatenate(logarithms)) @ np.vstack(trials)
