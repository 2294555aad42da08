"""The prior of the slopes at the centre of the response, and of a quantile's departure from them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.stats import norm

from qsocp.model import outliers
from qsocp.model.checks import Floats, Ints
from qsocp.prior.clusters import SharedNoise
from qsocp.prior.evidence import Posterior, WorkingModel
from qsocp.prior.smoothness import (
    MARGIN,
    Bands,
    SmoothPrior,
    choose_curves,
    choose_decay,
    cut_to_lines,
    even_sizes,
    weigh_curves,
)
from qsocp.prior.spikes import with_spikes

_FIRST_LIMIT = 20.0  # typical distances from the median, before there is a fit to judge outliers by
_HUBER_LIMIT = 3.0  # typical residuals, which is two standard deviations of normal noise
_FAINT = 1e-3  # degrees of freedom: a band that takes fewer is left out
_ROUNDS = 4
_LEAST_MULTIPLE = 1e-12


@dataclass(frozen=True)
class Predictors:
    """The columns that get a prior, with their bands; those that stay free; and what is known of the rows."""

    X: Floats
    bands: Bands
    free: Floats
    weights: Floats
    clusters: Ints | None

    @cached_property
    def _model(self) -> WorkingModel:
        return WorkingModel(self.X, self.free, np.zeros(len(self.X)), self.weights)

    def model(self, y: Floats) -> WorkingModel:
        return self._model.with_response(y)

    def whitened(self, shared: SharedNoise) -> "Predictors":
        return replace(self, X=shared.whitened(self.X), free=shared.whitened(self.free), clusters=None)


@dataclass(frozen=True)
class Prior:
    """The working model, and each coefficient's variance in it: 0 for one that is left out."""

    model: WorkingModel
    variances: Floats

    def at(self, multiple: float) -> Posterior:
        """With the penalty times `multiple`."""
        return Posterior(self.model, self.model.bounded(self.variances / max(multiple, _LEAST_MULTIPLE)))

    def optimism(self, multiple: float, clusters: Ints | None) -> Floats:
        """How much larger each row's residual is when it is held out."""
        posterior = self.at(multiple)
        return posterior.held_out(clusters) - posterior.residuals


@dataclass(frozen=True)
class Centre:
    """Attributes:
    scale: The standard deviation of the working model's noise.
    held_out: Each row's residual when it is left out.
    """

    prior: Prior
    decay: float
    scale: float
    held_out: Floats


def learn_centre(data: Predictors, y: Floats) -> Centre:
    """If the rows of a cluster share noise, the evidence is weighed again with that taken out."""
    y, clusters = y - outliers.middle(y), data.clusters
    prior, decay, tamed = _learn(data, y)
    posterior = prior.at(1)
    shared = None if clusters is None else SharedNoise(clusters, posterior.held_out(clusters))
    if shared is not None and 0 < shared.ratio < np.inf:
        independent, decay, _ = _learn(data.whitened(shared), shared.whitened(tamed))
        prior = Prior(prior.model, independent.variances / shared.inflation(tamed - posterior.residuals))
        posterior = prior.at(1)
    scale = np.sqrt(posterior.noise) if prior.model.n else 0.0
    return Centre(prior, decay, float(scale) or 1.0, posterior.held_out(clusters) + y - tamed)


def _learn(data: Predictors, y: Floats) -> tuple[Prior, float, Floats]:
    """Pull outliers in; choose the decay, then the curves, then the decay again; and look for spikes.

    Returns the prior, its decay, and the response with its outliers pulled in.
    """
    limit = _FIRST_LIMIT * outliers.typical_size(y)
    tamed, bands = np.clip(y, -limit, limit), data.bands
    if not (model := data.model(tamed)).has_signal:
        return Prior(model, np.zeros(data.X.shape[1])), np.nan, tamed
    model, tamed, smooth = _without_outliers(model, bands, y, tamed)
    if bands.n_curves > 1:
        smooth = choose_decay(model, bands, bands.sizes(choose_curves(model, bands, smooth.variances)))
    variances = cut_to_lines(model, bands, weigh_curves(model, bands, smooth.variances, steps=10))
    variances = _without_faint(model, bands, with_spikes(model, bands, variances, smooth.best_gain))
    return Prior(model, variances), smooth.decay, tamed


def _without_outliers(
    model: WorkingModel, bands: Bands, y: Floats, tamed: Floats
) -> tuple[WorkingModel, Floats, SmoothPrior]:
    """Move each response to within a few typical residuals of what the other rows predict (Huber, 1981)."""
    for _ in range(_ROUNDS):
        smooth = choose_decay(model, bands, even_sizes(model, bands))
        posterior = Posterior(model, smooth.variances)
        before, deviations = posterior.noise, 1 / (np.sqrt(posterior.slack) * model.roots)
        for _ in range(5):
            predicted = tamed - posterior.held_out()
            limits = _HUBER_LIMIT * outliers.typical_size((y - predicted) / deviations) * deviations
            trial = posterior.with_response(moved := predicted + np.clip(y - predicted, -limits, limits))
            if trial.model.has_signal:
                posterior, tamed = trial, moved
        model = posterior.model
        if 0.6 < posterior.noise / before < 1 / 0.6:
            break
    return model, tamed, smooth


def _without_faint(model: WorkingModel, bands: Bands, variances: Floats) -> Floats:
    """Zero for all coefficients if they gain nothing; else for those too faint to change the fit."""
    posterior = Posterior(model, variances)
    if posterior.gain <= 0:
        return np.zeros_like(variances)
    sizes = np.bincount(bands.numbers)[bands.numbers]
    is_spike = variances > 2 * _least_in_band(bands, variances)
    of_band = np.bincount(bands.numbers, posterior.freedom * ~is_spike)[bands.numbers]
    return variances * (np.where(is_spike, posterior.freedom * sizes, of_band) > _FAINT)


def _least_in_band(bands: Bands, values: Floats) -> Floats:
    least = np.full(bands.numbers.max() + 1, np.inf)
    np.minimum.at(least, bands.numbers, values)
    return least[bands.numbers]


@dataclass(frozen=True)
class Departure:
    """Attributes:
    sparsity: One over the density of the residuals at the quantile.
    """

    prior: Prior
    sparsity: float


def learn_departure(data: Predictors, centre: Centre, quantile: float) -> Departure | None:
    """The prior of a quantile's slopes less the centre's; None if there is no clear evidence of any.

    Which held-out residuals lie above their quantile is regressed on the predictors. Times the sparsity,
    that regression is one Newton step on the check loss.
    """
    weights, bands = data.weights, data.bands
    width = _bandwidth(len(weights), quantile)
    levels = np.clip(quantile + np.array([-width, 0, width]), 0, 1)
    low, cut, high = np.quantile(centre.held_out, levels, weights=weights, method="inverted_cdf")
    sparsity = (high - low) / (levels[2] - levels[0])
    steps = sparsity * (quantile - (centre.held_out <= cut))
    model, shared = data.model(steps), None if data.clusters is None else SharedNoise(data.clusters, steps)
    if shared is not None and shared.ratio:
        if shared.ratio == np.inf:  # each cluster lies on one side, which leaves no noise to judge by
            return None
        model = data.whitened(shared).model(shared.whitened(steps))
    if not model.has_signal:
        return None
    least_gain = MARGIN / 2 + np.log(bands.n_curves)
    decay = max(np.nan_to_num(centre.decay, nan=4.0), 2.0)  # signs say too little to learn it from
    variances = choose_decay(model, bands, even_sizes(model, bands), (decay,)).variances
    if bands.n_curves > 1:
        variances = weigh_curves(model, bands, choose_curves(model, bands, variances), steps=10)
    if Posterior(model, variances).gain < least_gain:
        return None
    prior = Prior(data.model(steps), _without_faint(model, bands, variances))
    inflation = 1.0 if shared is None else shared.inflation(steps - prior.at(1).residuals)
    return Departure(replace(prior, variances=prior.variances / inflation), float(sparsity))


def _bandwidth(n: int, quantile: float) -> float:
    """Bofinger's (1975), in levels."""
    z = norm.ppf(quantile)
    return float((4.5 * norm.pdf(z) ** 4 / (2 * z**2 + 1) ** 2 / n) ** 0.2)
