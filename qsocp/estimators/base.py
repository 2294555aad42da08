"""What the two estimators share: fitting, predicting and scoring."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, column_or_1d

from qsocp.estimators.design import Design
from qsocp.estimators.fitting import Fitted, fit_model
from qsocp.estimators.model import Model, Weights
from qsocp.estimators.options import ADAPTIVE, PENALTIES, REWEIGHTINGS, given_lambdas, refuse_unused
from qsocp.estimators.summary import Summary, summarize
from qsocp.model.checks import (
    Floats,
    Ints,
    as_positive,
    as_quantiles,
    as_vector,
    as_weights,
    as_weights_by_label,
)
from qsocp.selection.scores import Response, check_choice, check_losses, weighted_quantile


class QuantileEstimator(RegressorMixin, BaseEstimator, ABC):
    """A subclass says how its predictors become a design, and what its fit is called."""

    @abstractmethod
    def _learn_layout(self, X: Any) -> Any: ...

    @abstractmethod
    def _penalty(self) -> str: ...

    @abstractmethod
    def _scale_classes(self, layout: Any, is_tuned: bool) -> Ints | None: ...

    @abstractmethod
    def _entry_weights(self, layout: Any, is_tuned: bool) -> Floats: ...

    @abstractmethod
    def _publish_coefficients(self, fitted: Any) -> None: ...

    def _reweight(self, is_tuned: bool) -> str | None:
        return self.reweight

    def _constraints(self, layout: Any, n_slopes: int) -> Callable[[Any], list] | None:
        return None

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, validation: Any = None
    ) -> Self:
        """Fit the model, tuning the lambdas unless they were given.

        Args:
            X: The predictors.
            y: The response.
            sample_weight: A weight for each row. Integers act as repeated rows.
            groups: A label for each row, such as the patient. Cross-validation keeps a label in one fold.
            validation: `(X, y)` or `(X, y, sample_weight)` of a validation set to tune on.
        """
        penalty = self._penalty()
        lambdas = given_lambdas(self, penalty)
        if lambdas and (groups is not None or validation is not None):
            raise ValueError("groups and validation have no effect on fit when the lambdas are given")
        layout = self._learn_layout(X)
        design, y, weights = _checked(layout, X, y, sample_weight)
        held_out = None
        if validation is not None:
            if not isinstance(validation, tuple | list) or len(validation) not in (2, 3):
                raise ValueError("validation must be (X, y) or (X, y, sample_weight)")
            more, more_y, more_weights = _checked(layout, *validation, prefix="the validation ")
            held_out = len(y) + np.arange(len(more_y))
            design, y, weights = (
                design.stacked_on(more),
                np.append(y, more_y),
                np.append(weights, more_weights),
            )
        model = self._model(layout, design, y, weights, penalty, is_tuned=lambdas is None)
        # Nothing is set before this line, so an error or Ctrl-C leaves an earlier fit whole.
        return self._publish(fit_model(self, model, layout, lambdas, groups, held_out))

    def _model(
        self, layout: Any, design: Design, y: Floats, weights: Floats, penalty: str, *, is_tuned: bool
    ) -> Model:
        quantiles = as_quantiles(self.quantile, "quantile")
        reweight = self._reweight(is_tuned)
        self._check_options(quantiles, penalty, reweight)
        quantile_weights = as_weights(self.quantile_weights, quantiles.size, "quantile_weights")
        n_slopes = quantiles.size if self.joint else 1
        at_points = not isinstance(self.non_crossing, bool | np.bool_)
        entries = self._entry_weights(layout, is_tuned)
        by_group = as_weights_by_label(self.group_weights, layout.labels, "group_weights")
        return Model(
            design=design,
            response=Response(y, weights, np.atleast_1d(quantiles), quantile_weights),
            quantile_shape=quantiles.shape,
            penalty=penalty,
            groups=np.tile(layout.groups, n_slopes),
            weights=Weights(np.tile(entries, n_slopes), by_group),
            scale_classes=self._scale_classes(layout, is_tuned),
            fit_intercept=bool(self.fit_intercept),
            joint=bool(self.joint),
            non_crossing=layout.design(self.non_crossing) if at_points else bool(self.non_crossing),
            constraints=self._constraints(layout, n_slopes),
            solve_options={"solver": self.solver, "tol": self.tol, **(self.solve_options or {})},
            reweight=reweight,
            power=None if self.power is None else as_positive(self.power, "power"),
            concavity=self.concavity,
        )

    def _check_options(self, quantiles: Floats, penalty: str, reweight: str | None) -> None:
        check_choice(reweight, REWEIGHTINGS, "reweight")
        for name in ("joint", "fit_intercept", "sort_predictions", "early_stop"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} must be True or False, got {getattr(self, name)!r}")
        if quantiles.size == 1:
            refuse_unused(self, {"quantile_weights": None, "joint": False}, "with one quantile")
        if not self.joint:
            why = "without joint=True: quantiles that share one slope never cross"
            refuse_unused(self, {"non_crossing": False, "sort_predictions": False}, why)
        if PENALTIES[penalty][1] != "group":
            refuse_unused(
                self, {"group_weights": None}, f"on the penalty {penalty!r}, which has no group term"
            )
        if reweight not in ADAPTIVE:
            refuse_unused(self, {"power": None}, "unless reweight is 'adaptive' or 'adaptive_group'")
        if reweight not in ("scad", "mcp"):
            refuse_unused(self, {"concavity": None}, "unless reweight is 'scad' or 'mcp'")
        elif PENALTIES[penalty][1] == "ridge":
            raise ValueError(
                f"reweight={reweight!r} bends the l1 and group norms, not the penalty {penalty!r}"
            )

    def _publish(self, fitted: Fitted) -> Self:
        self._fitted = fitted
        intercept = fitted.coefficients.intercept
        self.intercept_ = intercept if intercept.ndim else float(intercept)
        self.lambda1_, self.lambda2_ = fitted.lambdas
        self.solution_, self.tuning_, self.pilot_tuning_ = fitted.solution, fitted.tuning, fitted.pilot_tuning
        self.is_local_ = fitted.reweight in ("scad", "mcp")
        self._publish_coefficients(fitted)
        self.selected_ = [label for label, norm in self.norms_.items() if norm > 0]
        return self

    def predict(self, X: Any) -> Floats:
        """The predicted quantile of each row: shape (n,), or (n, K) in the order of `quantile`."""
        check_is_fitted(self)
        return self._predict(self._fitted.layout.design(X))

    def _predict(self, design: Design) -> Floats:
        predictions = self._fitted.coefficients.predict(design)
        if self.sort_predictions and predictions.ndim == 2:
            predictions[:, np.argsort(self._fitted.quantiles)] = np.sort(predictions, axis=1)
        return predictions

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """One minus the ratio of the check loss to that of the best constant: 1 is perfect, 0 no better.

        For one quantile this is scikit-learn's `d2_pinball_score`. Several have their losses added.
        """
        check_is_fitted(self)
        design, y, weights = _checked(self._fitted.layout, X, y, sample_weight)
        quantiles = self._fitted.quantiles

        def loss(predictions: Floats) -> float:
            return float(
                weights @ check_losses(y[:, None] - predictions, quantiles) @ self._fitted.quantile_weights
            )

        own, constant = (
            loss(self._predict(design).reshape(len(y), -1)),
            loss(weighted_quantile(y, quantiles, weights)),
        )
        return 1 - own / constant if constant else float(own == 0)

    def chosen_by(self, criterion: str) -> Self:
        """A fitted copy at the choice of another of the criteria in `tuning`. Nothing is solved."""
        check_is_fitted(self)
        other = copy(self)._publish(self._fitted.chosen_by(criterion))
        assert other.tuning_ is not None
        return other.set_params(tuning=list(other.tuning_.criteria))

    def summary(self) -> Summary:
        """The model, how it was tuned, what it selected and the evidence of optimality, as text."""
        check_is_fitted(self)
        return summarize(self)


def _checked(
    layout: Any, X: Any, y: Any, sample_weight: Any = None, *, prefix: str = ""
) -> tuple[Design, Floats, Floats]:
    design = layout.design(X)
    if y is None:
        raise ValueError("the estimator requires y to be passed, but the target y is None")
    if np.iscomplexobj(np.asarray(y)):
        raise ValueError(f"Complex data not supported: {prefix}y is complex")
    values = np.atleast_1d(as_vector(y, f"{prefix}y"))
    if np.asarray(y).ndim == 2:
        column_or_1d(values[:, None], warn=True)  # scikit-learn's convention: accepted, with a warning
    if len(values) != len(design):
        raise ValueError(f"{prefix}y has {len(values)} entries, but {prefix}X has {len(design)} rows")
    weights = as_weights(sample_weight, len(values), f"{prefix}sample_weight")
    if not weights.any():
        raise ValueError(f"{prefix}sample_weight is all zero; at least one weight must be non-zero")
    return design, values, weights
