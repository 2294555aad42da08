"""How the size of the noise differs between rows, by a model that falls back to no difference at all."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from qsocp.inference.collinearity import spanning_basis
from qsocp.inference.levels import Levels
from qsocp.model import outliers
from qsocp.model.checks import Floats, Ints

_FARTHEST = 4.0  # typical residuals: one beyond counts as that many
_STEPS = 8  # each moves a scale by a factor of about e at most


def noise_scales(columns: Floats, residuals: Floats, counts: Floats) -> Floats:
    """`exp(trend + level's effect)` for each row, by Fisher scoring of the residuals' sizes.

    The trend is linear in the columns' normal scores, so that a skewed column does not extrapolate it. The
    levels are those of the largest category. Each part is shrunk by as much as chance would explain. Rows on
    the fit show nothing of their noise, and have no say.
    """
    levels = Levels.find(columns)
    ranks = rankdata(np.delete(columns, levels.places, axis=1), axis=0)
    roots = np.sqrt(counts)
    basis = spanning_basis(ndtri(ranks / (len(ranks) + 1)), roots, has_intercept=True)[:, 1:]
    seen = counts * (residuals != 0)
    trend = effects = np.zeros(len(residuals))
    for _ in range(_STEPS):
        standard = residuals / np.exp(trend + effects)
        sizes = np.abs(standard - outliers.middle(standard))
        sizes = np.minimum(sizes, _FARTHEST * outliers.typical_size(sizes))
        if not (total := seen @ sizes):
            break
        scores = (seen > 0) * (sizes * seen.sum() / total - 1)
        variance = seen @ scores**2 / seen.sum()
        working = trend + scores
        trend = basis @ _shrunk((roots * working) @ basis, variance) / roots
        effects = _level_effects(effects + working - trend, levels.codes, seen, variance)
    return np.exp(trend + effects)


def _shrunk(parts: Floats, variance: float) -> Floats:
    """As by James and Stein, for parts whose noise has that variance."""
    excess = parts @ parts - len(parts) * variance
    return parts * excess / (parts @ parts) if excess > 0 else np.zeros_like(parts)


def _level_effects(values: Floats, codes: Ints, counts: Floats, variance: float) -> Floats:
    """Each row's random effect, with the effects' variance from the moments of the levels' means."""
    sizes = np.bincount(codes, counts)
    totals = np.bincount(codes, counts * (values - np.average(values, weights=counts)))
    is_seen = sizes > 0
    between = (np.sum(totals[is_seen] ** 2 / sizes[is_seen]) - is_seen.sum() * variance) / sizes.sum()
    if not (between > 0 and variance > 0):
        return np.zeros(len(values))
    return (totals / (sizes + variance / between))[codes]
