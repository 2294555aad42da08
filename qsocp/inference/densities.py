"""Estimates of each row's density at its quantile, on which every standard error but the bootstrap's rests.

The first three follow Koenker, Quantile Regression (2005), section 3.4, with quantreg's constants.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from qsocp.inference.regression import Loss, Observations, Regression
from qsocp.inference.scales import noise_scales
from qsocp.model.checks import Floats

_MOST_REPEATS = 20_000_000
_TIES = "y has too many ties, or too few rows lie off the fit, to estimate its density at the quantile {:g}"


def bandwidth(level: float, n: int) -> float:
    """Hall and Sheather's, for 95% intervals: n^(-1/3) z^(2/3) (1.5 phi(q)^2 / (2 q^2 + 1))^(1/3)."""
    q = ndtri(level)
    return float((ndtri(0.975) ** 2 * 1.5 * _normal_density(q) ** 2 / (2 * q**2 + 1) / n) ** (1 / 3))


def _inside(level: float, n: int) -> float:
    """The bandwidth, halved until it leaves (0, 1) on neither side."""
    width = bandwidth(level, n)
    while width >= min(level, 1 - level):
        width /= 2
    return width


def _normal_density(z: Floats) -> Floats:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def _repeated(values: Floats, rows: Observations) -> Floats:
    if rows.n > max(_MOST_REPEATS, len(values)):
        raise ValueError(f"the weights stand for {rows.n} rows, too many for this method; use method='nid'")
    return np.repeat(values, rows.counts.astype(int))


def iid(regression: Regression, start: Floats) -> Floats:
    """One density for all rows: the inverse slope of the residuals nearest the fit, against their ranks."""
    (level,), rows, size = regression.loss.levels, regression.rows, len(start)
    residuals = _repeated(regression.solve(start).residuals[0], rows)
    count = max(size + 1, int(np.ceil(rows.n * bandwidth(level, rows.n)))) + 1
    off_fit = residuals[residuals != 0]
    nearest = np.sort(off_fit[np.argsort(np.abs(off_fit))[:count]])
    if len(nearest) < 3 or nearest[0] == nearest[-1]:
        raise ValueError(_TIES.format(level))
    ones, ranks = np.ones(len(nearest)), np.arange(len(nearest))[:, None] / (rows.n - size)
    line = Regression(ranks, Observations(nearest, ones, ones, None), Loss(np.array([0.5]), np.ones(1), True))
    if not (sparsity := line.solve().params[1]) > 1e-6 * np.ptp(nearest):
        raise ValueError(_TIES.format(level))
    return np.full(len(rows.y), 1 / sparsity)


def nid(regression: Regression, start: Floats) -> Floats:
    """2 h over the distance between the fits at tau + h and tau - h; 0 where those touch or cross."""
    (level,), rows = regression.loss.levels, regression.rows
    width = _inside(level, rows.n)
    below, above = (regression.at(side).solve(start).residuals[0] for side in (level - width, level + width))
    distances = below - above
    return np.divide(
        2 * width, distances, out=np.zeros(len(below)), where=distances > regression.resolution(below)
    )


def kernel(regression: Regression, start: Floats) -> Floats:
    """Powell's: a normal kernel of each residual."""
    (level,), rows = regression.loss.levels, regression.rows
    residuals, width = regression.solve(start).residuals[0], _inside(level, rows.n)
    sample = _repeated(residuals, rows)
    spread = min(sample.std(ddof=1), np.ptp(np.quantile(sample, [0.25, 0.75])) / 1.34)
    if not (window := (ndtri(level + width) - ndtri(level - width)) * spread) > 0:
        raise ValueError(_TIES.format(level))
    return _normal_density(residuals / window) / window


CLASSICAL: dict[str, Callable[[Regression, Floats], Floats]] = {"iid": iid, "nid": nid, "kernel": kernel}


def location_scale(regression: Regression, residuals: Floats) -> Floats:
    """For noise of one shape, whose scale depends on the columns. It stays steady where those are many.

    The rows on the fit are left out, since they make the residuals look denser than the noise is.
    """
    rows, densities = regression.rows, np.empty_like(residuals)
    scales = noise_scales(regression.columns, residuals.mean(axis=0), rows.counts)
    for row, level, values in zip(densities, regression.loss.levels, residuals, strict=True):
        width, is_off = _inside(level, rows.n), values != 0
        order = np.argsort(standard := (values / scales)[is_off])
        weights = rows.weights[is_off][order]
        ranks = (np.cumsum(weights) - weights / 2) / weights.sum()
        if len(order) < 3:
            raise ValueError(_TIES.format(level))
        low, high = np.interp([level - width, level + width], ranks, standard[order])
        if not high > low:
            raise ValueError(_TIES.format(level))
        row[:] = 2 * width / (high - low) / scales
    return densities
