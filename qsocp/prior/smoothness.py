"""The smooth part of the prior: a variance for each curve, falling as a power of the wavelets' frequency."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qsocp.model.checks import Bools, Floats, Ints
from qsocp.prior.evidence import Posterior, WorkingModel
from qsocp.prior.grams import gram_of
from qsocp.prior.mackay import settle

DECAYS = (4.0, 3.0, 2.0, 1.0, 0.0, -1.5)  # 4 is that of a cubic smoothing spline, and 0 that of ridge
MARGIN = 6.0  # of log evidence, by which a rougher or more intricate prior must be better


@dataclass(frozen=True)
class Bands:
    """The coefficients, sorted into bands: the levels of each curve."""

    curves: Ints
    levels: Ints

    @property
    def n_curves(self) -> int:
        return int(self.curves.max()) + 1

    @cached_property
    def numbers(self) -> Ints:
        """Each coefficient's band, counted by curve and then by level."""
        return np.unique(self.curves * (self.levels.max() + 1) + self.levels, return_inverse=True)[1]

    @cached_property
    def frequencies(self) -> Floats:
        """Each band's middle rank among its curve's coefficients, over that of the curve's first band.

        They are rounded to quarters of an octave, so that curves of unlike lengths have few between them.
        """
        sizes = np.bincount(self.numbers)
        curves = np.bincount(self.numbers, self.curves) // sizes
        first, ends = np.searchsorted(curves, curves), np.cumsum(sizes)
        ranks = ends - (ends - sizes)[first] - (sizes - 1) / 2
        return 2 ** (np.round(4 * np.log2(ranks / ranks[first])) / 4)[self.numbers]

    def plus(self, n_scalars: int) -> "Bands":
        """With more coefficients, each a curve by itself."""
        curves = np.append(self.curves, self.n_curves + np.arange(n_scalars))
        return Bands(curves, np.pad(self.levels, (0, n_scalars)))

    def sizes(self, variances: Floats) -> Floats:
        """Each curve's variance in its first band."""
        return self.by_curve(variances * (self.frequencies == 1)) / self.by_curve(self.frequencies == 1)

    def by_curve(self, values: Floats | Bools) -> Floats:
        return np.bincount(self.curves, values).astype(float)


@dataclass(frozen=True)
class SmoothPrior:
    """Attributes:
    best_gain: The gain at the best decay, which may not be this one.
    """

    variances: Floats
    decay: float
    best_gain: float


def choose_decay(
    model: WorkingModel, bands: Bands, sizes: Floats, decays: tuple[float, ...] = DECAYS
) -> SmoothPrior:
    """The smoothest decay whose evidence is near the best, for curves whose variances have these proportions.

    Curves vary in few directions, so the evidence is often flat across decays whose slopes look quite unlike.
    """
    factors, levels = sizes[bands.curves], np.unique(bands.frequencies)
    grams = np.empty((len(levels), len(model.X), len(model.X)))
    for gram, frequency in zip(grams, levels, strict=True):
        columns = np.flatnonzero((bands.frequencies == frequency) & (factors > 0))
        gram[...] = gram_of(model.X, factors, columns)
    fits = [(*model.best_multiple(np.tensordot(levels**-decay, grams, 1)), decay) for decay in decays]
    best = max(gain for gain, _, _ in fits)
    multiple, decay = next((multiple, decay) for gain, multiple, decay in fits if gain >= best - MARGIN)
    return SmoothPrior(multiple * factors * bands.frequencies**-decay, decay, best)


def even_sizes(model: WorkingModel, bands: Bands) -> Floats:
    """Proportions under which every curve is equally loud."""
    totals = bands.by_curve(model.squares)
    return 1 / np.where(totals > 0, totals, np.inf)


def choose_curves(model: WorkingModel, bands: Bands, variances: Floats) -> Floats:
    """Each curve's own variance, with 0 for those that do not pay their price. One is always left."""
    # From faint variances the price would drop every curve at once.
    variances = variances * max(1.0, model.n / (variances @ model.squares))
    variances = settle(model, bands.curves, variances, steps=5)
    # In degrees of freedom. At 1, a curve that takes one itself needs a z-score of about 2.4 to stay.
    price = max(1.0, np.log(bands.n_curves))
    return settle(model, bands.curves, variances, steps=30, price=price)


def cut_to_lines(model: WorkingModel, bands: Bands, variances: Floats) -> Floats:
    """Leave each curve only its first two functions, or its first, if the evidence is greater for that.

    On an interval those are a line and a constant, which no decay reaches: the cubics share one variance.
    Predictions hardly gain by it, but without it the ends of a constant slope are off by half its size.
    """
    totals = bands.by_curve(variances * (bands.frequencies == 1))[bands.curves]
    places = np.arange(len(variances)) - np.searchsorted(bands.curves, bands.curves)
    cuts = (model.bounded(totals / count * (places < count)) for count in (2, 1))
    best = max([variances, *cuts], key=lambda own: Posterior(model, own).gain)
    return variances if best is variances else settle(model, bands.curves, best, steps=10)
