"""The prior of the slopes at the centre of the response, and of a quantile's departure from them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qsocp.model import outliers
from qsocp.model.checks import Bools, Floats, Ints
from qsocp.prior import noise
from qsocp.prior.clusters import SharedNoise
from qsocp.prior.evidence import Posterior, WorkingModel
from qsocp.prior.grams import gram_of
from qsocp.prior.mackay import settle
from qsocp.prior.smoothness import (
    MARGIN,
    Bands,
    SmoothPrior,
    choose_curves,
    choose_decay,
    cut_to_lines,
    even_sizes,
)
from qsocp.prior.spikes import with_spikes

_FAINT = 1e-3  # degrees of freedom: a band that takes fewer is left out
_ROUNDS = 4
_FEWEST_IN_A_TAIL = 10  # rows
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

    def where(self, is_kept: Bools) -> "Predictors":
        clusters = None if self.clusters is None else self.clusters[is_kept]
        return Predictors(self.X[is_kept], self.bands, self.free[is_kept], self.weights[is_kept], clusters)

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

    def condensed(self) -> "Prior":
        """A prior with the same X V X', and so the same fitted values, on no more columns than rows."""
        X = self.model.X
        if X.shape[1] <= 2 * len(X):  # too little would be saved
            return self
        spectrum, vectors = np.linalg.eigh(gram_of(X, self.variances, np.flatnonzero(self.variances)))
        return Prior(self.model.with_columns(vectors), np.maximum(spectrum, 0))

    def optimism(self, multiple: float, clusters: Ints | None) -> Floats:
        """How much larger each row's residual is when it is held out of the slopes.

        Its pull on the mean is not counted, since a quantile takes the place of that intercept.
        """
        posterior, shares = self.at(multiple), self.model.roots**2 / len(self.model.roots)
        held_out = posterior.held_out(clusters)
        pulls = shares * held_out
        on_mean = pulls if clusters is None else np.bincount(clusters, pulls)[clusters]
        return held_out - on_mean - posterior.residuals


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
    tamed, bands = noise.without_wild_values(y, np.ones(len(y))), data.bands
    if not (model := data.model(tamed)).has_signal:
        return Prior(model, np.zeros(data.X.shape[1])), np.nan, tamed
    model, tamed, smooth = _without_outliers(model, bands, y, tamed)
    if bands.n_curves > 1:
        smooth = choose_decay(model, bands, bands.sizes(choose_curves(model, bands, smooth.variances)))
    variances = cut_to_lines(model, bands, settle(model, bands.curves, smooth.variances, steps=10))
    variances = _without_faint(model, bands, with_spikes(model, bands, variances, smooth.best_gain))
    return Prior(model, variances), smooth.decay, tamed


def _without_outliers(
    model: WorkingModel, bands: Bands, y: Floats, tamed: Floats
) -> tuple[WorkingModel, Floats, SmoothPrior]:
    """Choose the decay and pull outliers in by turns, until the noise stays about as it was."""
    for _ in range(_ROUNDS):
        smooth = choose_decay(model, bands, even_sizes(model, bands))
        posterior = Posterior(model, smooth.variances)
        before = posterior.noise
        trial, moved = noise.pull_in(posterior, y, tamed, 1 / model.roots, np.ones(len(y)), steps=5)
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

    The evidence is sought in which held-out residuals lie above their quantile, and then in the tail's scale.
    """
    steps, sparsity = noise.quantile_steps(centre.held_out, quantile, data.weights, len(data.weights))
    if not sparsity:
        return None
    found = _clear_prior(data, centre, steps)
    if found is not None:
        return Departure(found, sparsity)
    variances = _from_the_tail(data, centre, quantile)
    if variances is None:
        return None
    return Departure(
        Prior(data.model(steps), variances / (quantile * (1 - quantile) * sparsity**2)), sparsity
    )


def _from_the_tail(data: Predictors, centre: Centre, quantile: float) -> Floats | None:
    """The variances of a departure, in the units of y, from how far the residuals of that tail reach.

    The tail starts halfway from the median to the quantile, whose distance from there grows with its scale.
    """
    start, cut = noise.quantiles_of(centre.held_out, np.array([(0.5 + quantile) / 2, quantile]), data.weights)
    excesses = (centre.held_out - start) * np.sign(cut - start)
    if (excesses > 0).sum() < _FEWEST_IN_A_TAIL:
        return None
    tail = data.where(excesses > 0)
    found = _clear_prior(tail, centre, noise.scale_steps(excesses[excesses > 0], tail.weights))
    return None if found is None else found.variances * found.at(1).noise * (cut - start) ** 2


def _clear_prior(data: Predictors, centre: Centre, y: Floats) -> Prior | None:
    """That of a regression of y on the predictors, if it gains enough over none."""
    bands = data.bands
    model, shared = data.model(y), None if data.clusters is None else SharedNoise(data.clusters, y)
    if shared is not None and shared.ratio:
        if shared.ratio == np.inf:  # each cluster has one value, which leaves no noise to judge by
            return None
        model = data.whitened(shared).model(shared.whitened(y))
    if not model.has_signal:
        return None
    least_gain = MARGIN / 2 + np.log(bands.n_curves)
    decay = max(np.nan_to_num(centre.decay, nan=4.0), 2.0)  # y says too little to learn it from
    variances = choose_decay(model, bands, even_sizes(model, bands), (decay,)).variances
    if bands.n_curves > 1:
        variances = settle(model, bands.curves, choose_curves(model, bands, variances), steps=10)
    if Posterior(model, variances).gain < least_gain:
        return None
    prior = Prior(data.model(y), _without_faint(model, bands, variances))
    inflation = 1.0 if shared is None else shared.inflation(y - prior.at(1).residuals)
    return replace(prior, variances=prior.variances / inflation)
