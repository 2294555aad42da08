"""Stability selection: which curves or groups a fit keeps across bootstrap samples."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from qsocp.errors import warn_unconverged
from qsocp.model.checks import Floats, as_count, as_groups, as_vector, as_weights
from qsocp.selection.parallel import run_tasks
from qsocp.selection.scores import CONVERGED


@dataclass(frozen=True, eq=False)
class StabilitySelection:
    """The fits to the bootstrap samples.

    Attributes:
        norms: The L2 norm of each slope or group (columns) in each sample (rows).
        slopes: A dict from each curve's name to its slope in each sample, (B, N) or (B, K, N).
            For a `PenalizedQuantileRegressor`, from each coefficient's name to its values.
        threshold: The norm above which a slope counts as selected.
        converged: Whether every fit behind each sample's result converged.
    """

    norms: pd.DataFrame
    slopes: dict[Hashable, Floats]
    threshold: float
    converged: np.ndarray

    @property
    def frequencies(self) -> pd.Series:
        """The share of samples in which each norm is above the threshold."""
        return (self.norms > self.threshold).mean().rename("frequency")

    @property
    def selected(self) -> list[Hashable]:
        """The names whose median norm is above the threshold."""
        return self.norms.columns[self.norms.median() > self.threshold].tolist()

    @property
    def table(self) -> pd.DataFrame:
        """Each name's median norm, frequency and whether it is selected; the most stable first."""
        medians = self.norms.median()
        table = pd.DataFrame(
            {"median_norm": medians, "frequency": self.frequencies, "selected": medians > self.threshold}
        )
        return table.sort_values(["frequency", "median_norm"], ascending=False)

    def bands(self, level: float = 0.9) -> dict[Hashable, tuple[Floats, Floats]]:
        """Each slope's pointwise (lower, upper) percentiles, which hold `level` of the bootstrap fits.

        They show how the penalized fit varies. They are not confidence bands: the penalty shrinks every
        fit toward zero, so they need not cover the true slope at that rate.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must lie strictly between 0 and 1, got {level!r}")
        tail = (1 - level) / 2
        return {
            name: (np.quantile(slopes, tail, axis=0), np.quantile(slopes, 1 - tail, axis=0))
            for name, slopes in self.slopes.items()
        }

    def __repr__(self) -> str:
        title = (
            f"{len(self.selected)} of {self.norms.shape[1]} selected over {len(self.norms)} bootstrap samples"
        )
        return f"{title}\n{self.table.to_string(max_rows=60, float_format='{:.3g}'.format)}"


def stability_selection(
    estimator: Any,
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
            the estimator has its own lambdas, `tuning` or `cv`.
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
    n_bootstrap = as_count(n_bootstrap, "n_bootstrap")
    if not threshold >= 0:
        raise ValueError(f"threshold must not be negative, got {threshold!r}")
    y = np.atleast_1d(as_vector(y, "y"))
    weights = as_weights(sample_weight, len(y), "sample_weight")
    if not weights.any():
        raise ValueError("sample_weight is all zero, or y is empty, which leaves no rows to draw")
    units = np.arange(len(y)) if groups is None else as_groups(groups, len(y))[0]
    drawable = np.unique(units[weights > 0])
    template, uses_folds = _for_resampling(estimator)

    # A sample is a vector of counts. That is less to solve, and keeps a row's copies in one fold.
    rng, tasks = np.random.default_rng(random_state), []
    for _ in range(n_bootstrap):
        counts = np.bincount(rng.choice(drawable, len(drawable)), minlength=units.max() + 1)
        options = {"sample_weight": weights * counts[units], "groups": groups if uses_folds else None}
        tasks.append((template, X, y, options, int(rng.integers(2**32))))
    results = run_tasks(_fit_sample, tasks, n_jobs=n_jobs, progress=progress, label="bootstrap")

    norms, slopes, converged = zip(*results, strict=True)
    stacked = {name: np.array([sample[name] for sample in slopes]) for name in slopes[0]}
    selection = StabilitySelection(pd.DataFrame(list(norms)), stacked, float(threshold), np.array(converged))
    _warn_of_doubts(selection)
    return selection


def _for_resampling(estimator: Any) -> tuple[Any, bool]:
    """An unfitted copy that runs quietly on one core, and whether it cross-validates."""
    if not hasattr(estimator, "chosen_by") or not hasattr(estimator, "get_params"):
        raise TypeError(f"estimator must be one of qsocp's two quantile regressors, got {estimator!r}")
    template = clone(estimator).set_params(n_jobs=1, progress=False)
    if template.tuning == "auto" and template.lambda1 is None and template.lambda2 is None:
        template.set_params(tuning="gic" if template.cv is None and template.rule != "one_se" else "cv")
    return template, "cv" in np.atleast_1d(template.tuning)


def _fit_sample(
    template: Any, X: Any, y: Floats, options: dict[str, Any], seed: int
) -> tuple[dict, dict, bool]:
    fit = clone(template).set_params(random_state=seed).fit(X, y, **options)
    slopes = fit.slopes_ if hasattr(fit, "slopes_") else dict(zip(fit.coef_names_, fit.coef_.T, strict=True))
    tunings = [tuning for tuning in (fit.pilot_tuning_, fit.tuning_) if tuning is not None]
    converged = fit.solution_.status in CONVERGED and all(
        tuning.table["converged"].all() for tuning in tunings
    )
    return fit.norms_, slopes, converged


def _warn_of_doubts(selection: StabilitySelection) -> None:
    if failed := int((~selection.converged).sum()):  # a worker's own warnings never reach the user
        message = f"{failed} of {len(selection.converged)} bootstrap samples had a fit that did not converge"
        warn_unconverged(message, stacklevel=3)
    medians = selection.norms.median()
    if 0 < medians.max() <= selection.threshold:
        warnings.warn(
            f"no median norm passes threshold={selection.threshold:g}, but that of {medians.idxmax()!r} is "
            f"{medians.max():.3g}; in these units pass a smaller threshold, or 0",
            stacklevel=3,
        )
