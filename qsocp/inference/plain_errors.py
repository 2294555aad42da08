"""The covariance of a fit without a penalty, by whichever of a sandwich and the bootstrap suits it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from qsocp.inference.batch import batch_size
from qsocp.inference.densities import CLASSICAL
from qsocp.inference.doubts import moves_in_steps
from qsocp.inference.estimates import Estimates
from qsocp.inference.regression import Observations, Regression, covariance
from qsocp.inference.support import Reference, Support, satterthwaite, tail_factors
from qsocp.model.checks import Floats
from qsocp.selection.parallel import progress_bar

_ENOUGH = 100  # the count from which on "nid" covers
_BOOTSTRAP_GAP = 1e-7
_MOST_SAMPLES, _FEWEST_SAMPLES = 1000, 200
_WORK = 1e8  # of all the samples; a few seconds


class Fit(NamedTuple):
    """One set of slopes. Its residuals are exactly zero on the fit."""

    regression: Regression
    params: Floats
    residuals: Floats


@dataclass(frozen=True)
class Plan:
    """What the user asked for."""

    method: str
    n_bootstrap: int | None
    rng: np.random.Generator
    progress: bool | None


def as_generator(random_state: Any) -> np.random.Generator:
    is_legacy = isinstance(random_state, np.random.RandomState)
    return np.random.default_rng(random_state.randint(2**31) if is_legacy else random_state)


class Errors(NamedTuple):
    estimates: Estimates
    method: str
    description: str


def plain_errors(fits: Sequence[Fit], plan: Plan) -> Errors:
    regression = fits[0].regression
    supports = _supports(fits)
    reference = Reference.of(supports, regression.rows, len(fits[0].params))
    pairs = zip(fits, supports, strict=True)
    is_coarse = np.concatenate([moves_in_steps(fit.regression, part, fit.residuals) for fit, part in pairs])
    method, reason = plan.method, ""
    if method == "auto":
        method, reason = _suited(reference, plan, is_tied=bool(is_coarse.any()))
    if method != "bootstrap":
        spread, n_behind_densities = sandwich(fits, method)
        if plan.method == "auto" and n_behind_densities < _ENOUGH:
            method, reason = "bootstrap", ", since neighbouring quantiles' fits nearly cross"
    if method == "bootstrap":
        n_samples = plan.n_bootstrap or _affordable(fits)
        spread = bootstrap(fits, n_samples, plan)
        reference = replace(reference, n_draws=n_samples)
        reason = f" of {n_samples} samples{reason}"
    else:
        reference = replace(reference, is_classical=True)
    params = np.concatenate([fit.params for fit in fits])
    return Errors(Estimates(params, spread, reference, is_coarse), method, method + reason)


def _supports(fits: Sequence[Fit]) -> list[Support]:
    """Several sets of slopes share their design, and differ only in their one quantile."""
    first = Support.of(fits[0].regression)
    factors = (tail_factors(fit.regression.loss.levels) for fit in fits[1:])
    return [first, *(replace(first, tails=factor.repeat(first.tails.size)) for factor in factors)]


def _suited(reference: Reference, plan: Plan, *, is_tied: bool) -> tuple[str, str]:
    """The method, and why."""
    if reference.clusters is not None:
        return "bootstrap", ", since the rows come in clusters"
    if plan.n_bootstrap is not None:
        return "bootstrap", ", since n_bootstrap was given"
    if is_tied:
        return "bootstrap", ", since y has ties"
    if reference.of_coefficients.min() < _ENOUGH:
        return "bootstrap", f", since a coefficient rests on fewer than {_ENOUGH} rows"
    if (
        min(reference.repeats.sum() * part.tails.min() / part.tails.size for part in reference.supports)
        < _ENOUGH
    ):
        return "bootstrap", ", since few rows lie beyond the quantile for so many coefficients"
    return "nid", ", since every coefficient rests on enough rows"


def _affordable(fits: Sequence[Fit]) -> int:
    work = sum(fit.regression.coordinates.work for fit in fits)
    return int(np.clip(round(_WORK / work, -2), _FEWEST_SAMPLES, _MOST_SAMPLES))


def sandwich(fits: Sequence[Fit], method: str) -> tuple[Floats, float]:
    """H^-1 J H^-1, with the densities that the method gives each quantile by itself.

    It also gives the fewest rows that H rests on along a coefficient, since a few huge densities inflate H.
    """
    rows = fits[0].regression.rows
    estimates = []
    counts = []
    for regression, params, residuals in fits:
        loss, densities = regression.loss, []
        for place, level in enumerate(loss.levels):
            start = np.append(params[place : place + loss.has_intercept], params[loss.n_intercepts :])
            densities.append(CLASSICAL[method](regression.at(level), start))
        scores = loss.levels[:, None] - (residuals < 0)
        estimates.append(regression.estimate(params, scores, np.array(densities)))
        by_row = np.einsum("kn,knp->np", np.array(densities), estimates[-1].influence ** 2)
        counts.append(satterthwaite(by_row * (rows.weights / rows.counts)[:, None], rows.counts).min())
    return covariance(estimates, rows), float(min(counts))


def bootstrap(fits: Sequence[Fit], n_samples: int, plan: Plan) -> Floats:
    """The covariance of refits in which each row, or each cluster, has a random exponential weight.

    That has the mean and variance of a row's count in a resample (Jin, Ying and Wei, 2001), but is never
    zero, so no sample loses a rare level.
    """
    rows, draws = fits[0].regression.rows, []
    step = batch_size(len(fits[0].regression.design))
    with progress_bar("bootstrap", n_samples, plan.progress) as bar:
        for start in range(0, n_samples, step):
            weights = _random_weights(rows, min(step, n_samples - start), plan.rng)
            draws.append(
                np.hstack([fit.regression.refits(fit.params, weights, _BOOTSTRAP_GAP)[0] for fit in fits])
            )
            bar.update(len(weights))
    return np.atleast_2d(np.cov(np.vstack(draws), rowvar=False))


def _random_weights(rows: Observations, count: int, rng: np.random.Generator) -> Floats:
    if rows.clusters is not None:
        return rows.weights * rng.exponential(size=(count, rows.clusters.max() + 1))[:, rows.clusters]
    return rows.weights / rows.counts * rng.gamma(rows.counts, size=(count, len(rows.y)))  # a sum of so many
