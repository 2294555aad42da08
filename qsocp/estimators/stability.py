"""Stability selection for the two estimators."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

from qsocp.data.frames import collected
from qsocp.data.sample import Sample, read_sample
from qsocp.estimators.base import QuantileEstimator
from qsocp.estimators.config import SEARCH_OPTIONS
from qsocp.estimators.fitted import Fitted
from qsocp.estimators.fitting import Job, can_share_a_batch, fit_in_one_batch
from qsocp.estimators.model import Structure
from qsocp.numerics import NUMERICS
from qsocp.selection.stability import Draw, Refit, StabilitySelection, bootstrap

_MOST_AT_ONCE = 12  # samples: enough for wide products, and few enough to leave tasks for the workers


def stability_selection(
    estimator: QuantileEstimator,
    X: Any,
    y: Any,
    *,
    n_bootstrap: int = 100,
    threshold: float = 1e-5,
    sample_weight: Any = None,
    groups: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    random_state: Any = None,
) -> StabilitySelection:
    """Refit on bootstrap samples, and select the curves or groups whose median norm passes a threshold.

    Args:
        estimator: Either of qsocp's estimators; it is not changed. Each sample is tuned by GIC, unless
            the estimator has its own lambdas, `tuning` or `cv`. The learned penalty is learned again from
            each sample, and used at its own strength.
        X: The predictors.
        y: The response.
        n_bootstrap: The number of samples.
        threshold: The paper's by default. It is in the units of the slopes; 0 counts any that is not zero.
        sample_weight: A weight for each row, multiplied by the number of times that the row is drawn.
        groups: A label for each row, such as the patient. Whole groups are then drawn in place of rows.
        n_jobs: The number of joblib workers. The result does not depend on it.
        progress: Whether to show a bar. By default, in a terminal or notebook after two seconds.
        random_state: A seed or a numpy Generator.
    """
    if not isinstance(estimator, QuantileEstimator):
        raise TypeError(f"estimator must be one of qsocp's two quantile regressors, got {estimator!r}")
    sample = read_sample(collected, X, y, sample_weight, groups=groups)
    template = _for_resampling(estimator)
    return bootstrap(
        partial(_refit, template, sample),
        sample.weights,
        sample.units,
        n_samples=n_bootstrap,
        at_once=_samples_at_once(template, sample),
        threshold=threshold,
        n_jobs=n_jobs,
        progress=progress,
        random_state=random_state,
    )


def _for_resampling(estimator: QuantileEstimator) -> QuantileEstimator:
    """An unfitted copy that runs quietly on one core."""
    template = clone(estimator).set_params(n_jobs=1, progress=False)
    config = template._config()
    if (search := config.search) is None or search.criteria is not None:
        return template
    if search.cv is not None or search.rule == "one_se":
        return template.set_params(tuning="cv")
    if config.model.penalty == "learned" and search.lambdas is None and search.phi is None:
        unused = {name: template._options().defaults[name] for name in SEARCH_OPTIONS}
        return template.set_params(penalty="learned", lambda2=1.0, **unused)
    return template.set_params(tuning="gic")


def _samples_at_once(template: QuantileEstimator, sample: Sample) -> int:
    """Each sample in a batch holds its own rows of the design, for the fits that are certified."""
    config = template._config()
    if type(template).fit is not QuantileEstimator.fit or config.search is None or config.cross_validates:
        return 1
    job = template._job(replace(sample, X=template._read(sample.X, "X")), template._options(), config)
    if not can_share_a_batch(job):
        return 1
    room = NUMERICS.ranking.most_bytes[0] // (8 * job.model.design.penalized.size)
    return int(np.clip(room, 1, _MOST_AT_ONCE))


def _refit(template: QuantileEstimator, sample: Sample, draws: Sequence[Draw]) -> list[Refit]:
    fits = _in_one_batch(template, sample, draws) if len(draws) > 1 else {}
    groups = sample.groups if template._config().uses_groups else None
    refits = []
    for number, (weights, seed) in enumerate(draws):
        if (fitted := fits.pop(number, None)) is None:
            estimator = clone(template).set_params(random_state=seed)
            fitted = estimator.fit(sample.X, sample.y, sample_weight=weights, groups=groups)._fitted
        refits.append(Refit(fitted.norms, fitted.layout.slopes(fitted.coefficients), fitted.is_converged))
    return refits


def _in_one_batch(template: QuantileEstimator, sample: Sample, draws: Sequence[Draw]) -> dict[int, Fitted]:
    """The fits of those samples that have the whole data's design. A missing level gives another."""
    sample = replace(sample, X=template._read(sample.X, "X"))
    options = template._options()
    model, config, split = template._job(sample, options, template._config())
    jobs = {}
    for number, (weights, _) in enumerate(draws):
        structure = template._structure(replace(sample, weights=weights), options, config)
        job = Job(replace(model, row_weights=weights), config, replace(split, train=np.flatnonzero(weights)))
        if _levels(structure) == _levels(model.structure) and can_share_a_batch(job):
            jobs[number] = job
    return dict(zip(jobs, fit_in_one_batch(list(jobs.values())), strict=True)) if jobs else {}


def _levels(structure: Structure) -> dict[Hashable, list[Hashable]]:
    encoding = structure.layout.encoding
    return {} if encoding is None else encoding.levels
