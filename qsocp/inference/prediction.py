"""The fitted quantile at new rows, with intervals."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from qsocp.data.encoding import Unseen
from qsocp.data.labels import row_labels, warn
from qsocp.estimators.design import CurveLayout, Layout
from qsocp.inference import doubts
from qsocp.inference.collinearity import independent
from qsocp.inference.components import Components
from qsocp.inference.estimates import Estimates, critical_values
from qsocp.inference.plain_errors import Fit, Plan, plain_errors
from qsocp.inference.regression import Loss, Observations, Regression
from qsocp.inference.study import ordered_columns
from qsocp.model.checks import Bools, Floats, Matrix, as_share
from qsocp.model.linear import dense
from qsocp.solvers.threads import one_blas_thread

_ROWS_FOR_A_COLUMN = 3


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """The fitted quantile at new rows. Each attribute is a Series, by (quantile, row) if there are several.

    Attributes:
        predicted: The estimates.
        bse: Their standard errors.
        effective_n: How many rows or clusters each rests on.
    """

    predicted: pd.Series
    bse: pd.Series
    effective_n: pd.Series
    _freedom: Floats

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for the true quantile, and not for a new response: the ends are in columns 0 and 1."""
        margins = critical_values(1 - as_share(alpha, "alpha"), self._freedom) * self.bse.to_numpy()
        values = self.predicted.to_numpy()
        return pd.DataFrame({0: values - margins, 1: values + margins}, self.predicted.index)

    def __repr__(self) -> str:
        ends = self.conf_int().to_numpy().T
        columns = {"predicted": self.predicted.to_numpy(), "std err": self.bse.to_numpy()}
        return repr(pd.DataFrame(columns | {"[0.025": ends[0], "0.975]": ends[1]}, self.predicted.index))


@dataclass(frozen=True)
class PlainModel:
    """A regression without a penalty, as it was estimated."""

    estimates: Estimates
    components: None = None
    is_kept: slice = field(default_factory=lambda: slice(None))


@dataclass(frozen=True)
class FullModel:
    """A regression on all the columns, which no selection biases. It is fitted when it is first needed.

    Attributes:
        columns: Those of a table; or the scalars and then each curve's leading components. None if they
            are too many.
        components: For each curve, its components and how many of them lead.
    """

    columns: Matrix | None
    rows: Observations
    losses: Sequence[Loss]
    plan: Plan
    components: Mapping[Hashable, tuple[Components, int]] | None

    @staticmethod
    def fits_in(n_rows: int, n_columns: int) -> bool:
        return n_rows >= _ROWS_FOR_A_COLUMN * n_columns

    @cached_property
    def is_kept(self) -> Bools:
        if self.columns is None:
            raise ValueError(
                f"after a penalty, an interval for a prediction needs {_ROWS_FOR_A_COLUMN} rows for each "
                "column or component, since any that selection leaves out would bias it. For the range of a "
                "new response, use qs.ConformalIntervals"
            )
        return independent(dense(self.columns), self.losses[0].has_intercept)

    @cached_property
    def estimates(self) -> Estimates:
        places = np.flatnonzero(self.is_kept)
        assert self.columns is not None
        columns, fits = dense(self.columns[:, places]), []
        for loss in self.losses:
            regression = Regression(columns, self.rows, loss)
            solved = regression.solve()
            fits.append(Fit(regression, solved.params, solved.residuals))
        return plain_errors(fits, self.plan).estimates


@dataclass(frozen=True)
class Predictor:
    """From the user's new rows to contrasts of a model's coefficients.

    Attributes:
        steps: The transformers before the estimator, in order.
    """

    steps: Sequence[Pipeline]
    layout: Layout
    unseen: Unseen
    losses: Sequence[Loss]
    model: PlainModel | FullModel

    def __call__(self, new: Any) -> Prediction:
        labels = row_labels(new)
        with one_blas_thread():
            columns = self._columns(new)
            estimates = self.model.estimates
            parts = [self._at(estimates, columns, number) for number in range(len(self._levels))]
        predicted, errors, counts = (np.concatenate(part) for part in zip(*parts, strict=True))
        index = pd.RangeIndex(len(columns)) if labels is None else labels
        if len(self._levels) > 1:
            index = pd.MultiIndex.from_product(
                [self._levels, index.to_flat_index()], names=["quantile", None]
            )
        rows = index.tolist()
        found = doubts.of_counts(rows, counts, estimates.reference, are_rows=True)
        if estimates.is_coarse.any():
            found.append(doubts.of_ties("the fitted quantile"))
        for doubt in found:
            warn(doubt)
        freedom = estimates.reference.freedom(counts)
        errors = np.where(np.isnan(freedom), np.nan, errors)
        return Prediction(
            pd.Series(predicted, index), pd.Series(errors, index), pd.Series(counts, index), freedom
        )

    @property
    def _levels(self) -> Floats:
        return np.concatenate([loss.levels for loss in self.losses])

    def _columns(self, new: Any) -> Floats:
        for step in self.steps:
            new = step.transform(new)
        layout, model = self.layout, self.model
        is_kept = model.is_kept
        data = layout.read(new, "new")
        design = layout.design(data, "new", self.unseen)
        if model.components is None:
            return dense(ordered_columns(layout, design))[:, is_kept]
        assert isinstance(layout, CurveLayout)
        scores = [
            components.scores(layout.curve(data, name))[:, :size]
            for name, (components, size) in model.components.items()
        ]
        return np.hstack([dense(design.covariates), *scores])[:, is_kept]

    def _at(self, estimates: Estimates, columns: Floats, number: int) -> tuple[Floats, Floats, Floats]:
        """The values, errors and counts at the quantile of that number."""
        loss = self.losses[0]
        which_set, which_level = divmod(number, loss.levels.size)
        intercepts = np.eye(loss.levels.size)[which_level, : loss.n_intercepts]
        contrasts = np.hstack([np.tile(intercepts, (len(columns), 1)), columns])
        entries = slice(which_set * contrasts.shape[1], (which_set + 1) * contrasts.shape[1])
        variances = np.vecdot(contrasts @ estimates.covariance[entries, entries], contrasts)
        counts = estimates.reference.of_set(which_set).counts(contrasts)
        return contrasts @ estimates.params[entries], np.sqrt(variances.clip(0)), counts
