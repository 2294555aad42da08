"""What the two estimators share: fitting, predicting and scoring."""

import inspect
from abc import ABC, abstractmethod
from copy import copy
from dataclasses import replace
from functools import cache, partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from qsocp.data.encoding import Unseen
from qsocp.data.sample import Sample, read_held_out, read_sample
from qsocp.estimators.config import Config, read_config
from qsocp.estimators.design import Layout
from qsocp.estimators.doubts import check_overlap
from qsocp.estimators.fitted import Fitted
from qsocp.estimators.fitting import Job, Split, fit_model
from qsocp.estimators.matrices import Design, compact
from qsocp.estimators.model import Model, Structure
from qsocp.estimators.options import Options
from qsocp.estimators.refitting import options_that_choose
from qsocp.estimators.summary import Summary, summarize
from qsocp.functional import FunctionalData
from qsocp.model.checks import Floats, Ints, as_groups
from qsocp.selection.folds import make_folds
from qsocp.selection.scores import check_choice, check_losses, weighted_quantile


class QuantileEstimator(RegressorMixin, BaseEstimator, ABC):
    """A subclass says how its predictors become a design, and what its fit is called."""

    @abstractmethod
    def _settle_auto(self, options: Options) -> None:
        """Say in `options.auto` what "auto" means."""

    @abstractmethod
    def _read(self, X: Any, name: str) -> Any:
        """The training predictors, in the form that the layout takes."""

    @abstractmethod
    def _structure(self, sample: Sample, options: Options, config: Config) -> Structure:
        """The layout, weights and constraints, from the sample and the options that name its columns."""

    @abstractmethod
    def _publish_coefficients(self, fitted: Fitted) -> None:
        """Set the attributes that only this kind of estimator has."""

    def _check_design(self, design: Design, row_weights: Floats, structure: Structure) -> None:
        """Warn of what would mislead tuning."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of an earlier release lacks the options that came later."""
        super().__setstate__(_defaults(type(self)) | state)

    def _options(self) -> Options:
        defaults = _defaults(type(self))
        options = Options({name: getattr(self, name) for name in defaults}, defaults)
        self._settle_auto(options)
        return options

    def _config(self) -> Config:
        return read_config(self._options())

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        validation: Any = None,
        X_val: Any = None,
        y_val: Any = None,
        sample_weight_val: Any = None,
    ) -> Self:
        """Fit the model, tuning the lambdas unless they were given.

        Args:
            X: The predictors.
            y: The response.
            sample_weight: A weight for each row. Integers act as repeated rows.
            groups: A label for each row, such as the patient. Cross-validation keeps a label in one fold,
                the learned penalty lets its rows share noise, and `infer` takes them as its clusters.
            validation: `(X, y)` or `(X, y, sample_weight)` of a validation set to tune on.
            X_val: That set's predictors, given apart so that a Pipeline can transform them.
            y_val: Its response.
            sample_weight_val: Its weights.
        """
        options = self._options()
        config = read_config(options)
        if config.search is None and (validation is not None or X_val is not None):
            raise ValueError("validation has no effect on fit when the lambdas are given")
        sample = read_sample(self._read, X, y, sample_weight, groups=groups)
        job = self._job(sample, options, config, (validation, X_val, y_val, sample_weight_val))
        model = job.model
        rows = job.split.train
        measured = model.structure.layout.measured(sample.X, model.design[: len(sample.y)])
        digest = measured[rows].digest(model.y[rows], model.row_weights[rows])
        clusters = None if sample.groups is None else as_groups(sample.groups[rows], len(model.y[rows]))[0]
        del sample, measured  # they hold a copy of the curves, which the fit no longer needs
        # Nothing is set before this line, so an error or Ctrl-C leaves an earlier fit whole.
        return self._publish(replace(fit_model(*job), digest=digest, clusters=clusters))

    def _job(self, sample: Sample, options: Options, config: Config, validation: tuple = (None,) * 4) -> Job:
        """`validation` has the last four arguments of `fit`."""
        structure = self._structure(sample, options, config)
        layout, unseen, points = structure.layout, self._unseen(), options["non_crossing"]
        if layout.encoding is None or not layout.encoding.levels:
            options.refuse_unused(["unseen_levels"], "without a text or category column")
        held_out = read_held_out(layout.read, "validation", *validation)
        points = points if isinstance(points, bool) else layout.read(points, "non_crossing")
        encode = partial(_encode, sample, held_out, points, unseen)
        (design, points), n_rows = encode(layout), len(sample.y)
        if config.search is not None:
            self._check_design(design[:n_rows], sample.weights, structure)
        y, weights, validation_rows = sample.y, sample.weights, None
        if held_out:
            check_overlap(design[:n_rows], design[n_rows:])
            y, weights = np.append(y, held_out.y), np.append(weights, held_out.weights)
            validation_rows = np.arange(n_rows, len(y))
        split = _split(sample, validation_rows, config)
        model = Model(config.model, structure, design, y, weights, points)
        return Job(model.with_folds([train for train, _ in split.folds], encode), config, split)

    def _publish(self, fitted: Fitted) -> Self:
        self._fitted = fitted
        intercept = fitted.coefficients.intercept
        self.intercept_ = intercept if intercept.ndim else float(intercept)
        self.lambda1_: Any = fitted.lambdas[0]
        self.lambda2_: Any = fitted.lambdas[1]
        self.solution_ = fitted.solution
        self.is_local_ = fitted.is_local
        self.norms_ = fitted.norms
        self.tuning_: Any = tuple(alone.tuning for alone in fitted.alone) or fitted.tuning
        self.pilot_tuning_: Any = tuple(alone.pilot_tuning for alone in fitted.alone) or fitted.pilot_tuning
        self.selected_ = [label for label, norm in self.norms_.items() if norm > 0]
        self._publish_coefficients(fitted)
        return self

    def _unseen(self) -> Unseen:
        check_choice(self.unseen_levels, ("raise", "baseline"), "unseen_levels")
        return self.unseen_levels

    def _expect_levels(self, X: Any) -> None:
        """From now on the levels in X are known to exist, whether or not the fit had rows of them."""
        layout = self._fitted.layout
        if layout.encoding is not None and layout.encoding.levels:
            data = layout.read(X, "X")
            table = data.scalars if isinstance(data, FunctionalData) else data
            if table is not None:
                layout = replace(layout, encoding=layout.encoding.expecting(table))
                self._fitted = replace(self._fitted, layout=layout)

    def predict(self, X: Any) -> Floats:
        """The predicted quantile of each row: shape (n,), or (n, K) in the order of `quantile`."""
        check_is_fitted(self)
        return self._predict(self._fitted.layout.read(X, "X"))

    def _predict(self, predictors: Any) -> Floats:
        fitted = self._fitted
        predictions = fitted.coefficients.predict(fitted.layout.design(predictors, "X", self._unseen()))
        if self.sort_predictions and predictions.ndim == 2:
            predictions[:, np.argsort(fitted.quantiles)] = np.sort(predictions, axis=1)
        return predictions

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """One minus the ratio of the check loss to that of the best constant: 1 is perfect, 0 no better.

        For one quantile this is scikit-learn's `d2_pinball_score`. Several have their losses added.
        """
        check_is_fitted(self)
        fitted = self._fitted
        sample = read_sample(fitted.layout.read, X, y, sample_weight)

        def loss(predictions: Floats) -> float:
            losses = check_losses(sample.y[:, None] - predictions, fitted.quantiles)
            return float(sample.weights @ losses @ fitted.quantile_weights)

        of_fit = loss(self._predict(sample.X).reshape(len(sample.y), -1))
        constant = loss(weighted_quantile(sample.y, fitted.quantiles, sample.weights))
        return 1 - of_fit / constant if constant else float(of_fit == 0)

    def chosen_by(self, criterion: str, *, rule: str | None = None) -> Self:
        """A fitted copy at another choice from the same path. No lambda is added.

        The copy's options are set so that fitting it to the same data and folds makes that choice again.

        Args:
            criterion: Any criterion in `tuning_.table`; or a rule, to apply to the present criterion.
            rule: The rule to apply to that criterion. By default the present one.
        """
        check_is_fitted(self)
        fitted = self._fitted.chosen_by(criterion, rule)
        other = copy(self)._publish(fitted)
        for name, value in options_that_choose(self._fitted, fitted, self._options()).items():
            setattr(other, name, value)
        return other

    def summary(self) -> Summary:
        """The model, how it was tuned, what it selected and the evidence of optimality, as text."""
        check_is_fitted(self)
        return summarize(type(self).__name__, self._fitted)


@cache
def _defaults(kind: type) -> dict[str, object]:
    """The options of whichever of the two estimators this is. A user's subclass may show fewer."""
    ours = next(parent for parent in kind.__mro__ if QuantileEstimator in parent.__bases__)
    return {name: option.default for name, option in inspect.signature(ours).parameters.items()}


def _encode(
    sample: Sample, held_out: Sample | None, points: Any, unseen: Unseen, layout: Layout
) -> tuple[Design, bool | Design]:
    """The design of the training rows and then the validation set; and that of `non_crossing`."""
    design = layout.design(sample.X, "X", unseen)
    if held_out:  # as in a fold, a level that only held-out rows have is no reason to stop
        lenient = "warn" if unseen == "raise" else unseen
        design = design.stacked_on(layout.design(held_out.X, held_out.names.X, lenient))
    return design, points if isinstance(points, bool) else layout.design(points, "non_crossing", unseen)


def _split(sample: Sample, validation: Ints | None, config: Config) -> Split:
    """The rows to fit, and the folds if the search needs any. Rows of weight zero are in none."""
    search = config.search
    folds = []
    if search is not None and config.cross_validates and validation is None:
        folds = make_folds(
            search.cv, sample.y, sample.weights, sample.groups, search.random_state, index=sample.labels
        )
    groups = sample.groups if folds or config.model.penalty == "learned" else None
    return Split(compact(np.flatnonzero(sample.weights)), validation, folds, groups)
