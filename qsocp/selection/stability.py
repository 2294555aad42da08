"""Stability selection: which curves or groups a fit keeps across bootstrap samples."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qsocp.data.labels import warn
from qsocp.errors import warn_unconverged
from qsocp.model.checks import Floats, Ints, as_count, as_share
from qsocp.selection.parallel import progress_bar, run_tasks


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
        tail = (1 - as_share(level, "level")) / 2
        return {
            name: (np.quantile(slopes, tail, axis=0), np.quantile(slopes, 1 - tail, axis=0))
            for name, slopes in self.slopes.items()
        }

    def __repr__(self) -> str:
        title = (
            f"{len(self.selected)} of {self.norms.shape[1]} selected over {len(self.norms)} bootstrap samples"
        )
        return f"{title}\n{self.table.to_string(max_rows=60, float_format='{:.3g}'.format)}"


class Draw(NamedTuple):
    """One sample: a weight for each row, and a seed for its folds."""

    weights: Floats
    seed: int


class Refit(NamedTuple):
    """What is kept of the fit to one sample."""

    norms: dict[Hashable, float]
    slopes: dict[Hashable, Floats]
    converged: bool


def bootstrap(
    refit: Callable[[Sequence[Draw]], list[Refit]],
    weights: Floats,
    units: Ints,
    *,
    n_samples: int,
    at_once: int,
    threshold: float,
    n_jobs: int | None,
    progress: bool | None,
    random_state: Any,
) -> StabilitySelection:
    """Call `refit` on the samples, so many at once. Rows that share a unit are drawn together."""
    n_samples = as_count(n_samples, "n_bootstrap")
    if not threshold >= 0:
        raise ValueError(f"threshold must not be negative, got {threshold!r}")
    # A sample is a vector of counts. That is less to solve, and keeps a row's copies in one fold.
    rng = np.random.default_rng(random_state)
    drawable = np.unique(units[weights > 0])
    draws = []
    for _ in range(n_samples):
        counts = np.bincount(rng.choice(drawable, len(drawable)), minlength=units.max() + 1)
        draws.append(Draw(weights * counts[units], int(rng.integers(2**32))))
    tasks = [(draws[start : start + at_once],) for start in range(0, n_samples, at_once)]
    with progress_bar("bootstrap", n_samples, progress) as bar:
        parts = run_tasks(
            refit, tasks, n_jobs=n_jobs, progress=False, on_result=lambda fits: bar.update(len(fits))
        )
    fits = [fit for part in parts for fit in part]

    # A sample that misses a column's first level takes another as its baseline, whose coefficient is 0.
    zeros = {name: np.zeros_like(slope) for fit in fits for name, slope in fit.slopes.items()}
    selection = StabilitySelection(
        norms=pd.DataFrame([fit.norms for fit in fits]),
        slopes={name: np.array([fit.slopes.get(name, zero) for fit in fits]) for name, zero in zeros.items()},
        threshold=float(threshold),
        converged=np.array([fit.converged for fit in fits]),
    )
    _warn_of_doubts(selection)
    return selection


def _warn_of_doubts(selection: StabilitySelection) -> None:
    if failed := int((~selection.converged).sum()):  # a worker's own warnings never reach the user
        message = f"{failed} of {len(selection.converged)} bootstrap samples had a fit that did not converge"
        warn_unconverged(message, stacklevel=4)
    medians = selection.norms.median()
    if 0 < medians.max() <= selection.threshold:
        warn(
            f"no median norm passes threshold={selection.threshold:g}, but that of {medians.idxmax()!r} is "
            f"{medians.max():.3g}; in these units pass a smaller threshold, or 0"
        )
