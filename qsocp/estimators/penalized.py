"""Penalized quantile regression on a matrix or a table."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from qsocp.estimators.base import QuantileEstimator
from qsocp.estimators.design import TableLayout
from qsocp.estimators.encoding import Encoding
from qsocp.estimators.options import refuse_unused
from qsocp.model.checks import Bools, Floats, Ints, as_groups, as_weights
from qsocp.model.constraints import group_norms
from qsocp.selection.scores import check_choice


class PenalizedQuantileRegressor(QuantileEstimator):
    """Quantile regression with a lasso, group lasso, sparse group lasso, ridge or elastic net penalty.

    It minimizes `sum_k sum_i w_i rho_k(y_i - a_k - x_i'b) + lambda1 ||b||_1 + lambda2 sum_l ||b_l||_2`,
    with `||b||^2` as the last term for ridge and elastic net. The loss is a sum, and nothing is rescaled
    unless asked. With no lambda given it tunes itself. `X` is an array, a sparse matrix or a DataFrame,
    whose text and category columns become dummies. An option that would have no effect is refused.

    Args:
        quantile: A level, or a sequence of them for composite regression: one slope, K intercepts.
        penalty: "lasso", "group_lasso", "sparse_group_lasso", "ridge" or "elastic_net".
            "auto" is the sparse group lasso if there are `groups`, and the lasso if not.
        lambda1: The multiplier of the l1 norm.
        lambda2: The multiplier of the group norms, or of the sum of squares.
        ratio: lambda1/lambda2 when tuning, or when only one of them is given. Several values tune over both.
        groups: A label for each column of `X`, or a mapping from columns to labels. A column without
            one, with its dummies, is a group of its own.
        unpenalized: The names or positions of columns to leave out of the penalty.
        feature_weights: Each column's weight in the l1 and ridge terms: a sequence, or a mapping from
            columns. 0 leaves it free, and inf holds it at zero.
        group_weights: A mapping from labels to weights in the group term.
        scale: Whether to penalize as if each column had unit variance. `coef_` stays in the units of `X`.
        reweight: "adaptive" fits twice, the second time with each entry and group weighted by
            `(mean size / its size)^power` from the first. "adaptive_group" gives both terms the group's
            weight, and none below 1. "scad" and "mcp" bend each term into that penalty, for a local solution.
        power: That power: by default 1 for "adaptive" and 3 for "adaptive_group".
        concavity: SCAD's `a` (3.7 by default) or MCP's `gamma` (3).
        quantile_weights: A weight for each quantile's loss.
        joint: Whether each quantile has slopes of its own. Groups are shared across quantiles.
        non_crossing: With `joint`, True keeps the quantiles in order at the training rows. Predictors in
            the form of `X` keep them in order at those points.
        sort_predictions: With `joint`, whether `predict` sorts quantiles that cross.
        fit_intercept: Whether to fit an intercept, which is never penalized.
        tuning: "cv", "validation", "gic", "gic_validation", "aic" or "bic", as in `tune`. "auto" uses the
            validation set if `fit` gets one, and cross-validation if not. Of several, the first decides,
            and `chosen_by` gives the others' fits.
        cv: A number of shuffled folds (5 by default), a scikit-learn splitter, or (train, test) pairs.
        rule: "best", "one_se" or "one_percent", as in `tune`. "auto" is "best", but "one_percent" for the
            second fit of "adaptive_group".
        phi: The GIC's price of a coefficient. By default the paper's for the penalty.
        lambdas: The values to try in place of the default grid: of lambda1 for the lasso, else of lambda2.
        n_lambdas: The number of points in the default grid, before it grows.
        min_ratio: The ratio of that grid's last lambda to its first.
        early_stop: Whether to leave the grid once the fits are plainly overfitting.
        solver: As in `Problem.solve`.
        tol: The relative duality gap of each fit.
        solve_options: Other arguments of `Problem.solve`, such as `{"time_limit": 10}`.
        n_jobs: The number of joblib workers for the folds.
        progress: Whether to show a bar. By default, in a terminal or notebook after two seconds.
        random_state: The seed that shuffles the folds.

    Attributes:
        coef_: The coefficients of all encoded columns: (p,), or (K, p) with `joint`.
        coef_names_: The name of each. A dummy is called "column[level]".
        intercept_: A number, or one for each quantile.
        norms_: A dict from each group's label to the Euclidean norm of its coefficients.
        selected_: The labels of the groups that are not zero.
        lambda1_: The lambda1 of the fit.
        lambda2_: The lambda2 of the fit.
        solution_: The `Solution`, with its gap. Its "theta" is in scaled units if `scale` is set.
        tuning_: The `Tuning`, with the table of scores; None if the lambdas were given.
        pilot_tuning_: That of an adaptive penalty's first fit.
        is_local_: Whether the fit is a local solution of a problem that is not convex.
    """

    def __init__(
        self,
        quantile: float | Sequence[float] = 0.5,
        *,
        penalty: str = "auto",
        lambda1: float | None = None,
        lambda2: float | None = None,
        ratio: float | Sequence[float] = 0.5,
        groups: Any = None,
        unpenalized: Any = None,
        feature_weights: Any = None,
        group_weights: Any = None,
        scale: bool = False,
        reweight: str | None = None,
        power: float | None = None,
        concavity: float | None = None,
        quantile_weights: Any = None,
        joint: bool = False,
        non_crossing: Any = False,
        sort_predictions: bool = False,
        fit_intercept: bool = True,
        tuning: str | Sequence[str] = "auto",
        cv: Any = None,
        rule: str = "auto",
        phi: float | None = None,
        lambdas: Any = None,
        n_lambdas: int = 30,
        min_ratio: float = 1e-3,
        early_stop: bool = True,
        solver: str = "auto",
        tol: float = 1e-6,
        solve_options: dict[str, Any] | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        random_state: Any = None,
    ):
        self.quantile = quantile
        self.penalty = penalty
        self.lambda1 = lambda1
        self.lambda2 = lambda2
        self.ratio = ratio
        self.groups = groups
        self.unpenalized = unpenalized
        self.feature_weights = feature_weights
        self.group_weights = group_weights
        self.scale = scale
        self.reweight = reweight
        self.power = power
        self.concavity = concavity
        self.quantile_weights = quantile_weights
        self.joint = joint
        self.non_crossing = non_crossing
        self.sort_predictions = sort_predictions
        self.fit_intercept = fit_intercept
        self.tuning = tuning
        self.cv = cv
        self.rule = rule
        self.phi = phi
        self.lambdas = lambdas
        self.n_lambdas = n_lambdas
        self.min_ratio = min_ratio
        self.early_stop = early_stop
        self.solver = solver
        self.tol = tol
        self.solve_options = solve_options
        self.n_jobs = n_jobs
        self.progress = progress
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _penalty(self) -> str:
        if self.penalty != "auto":
            return self.penalty
        return "lasso" if self.groups is None else "sparse_group_lasso"

    def _learn_layout(self, X: Any) -> TableLayout:
        encoding = Encoding.learn(X, "X")
        is_penalized = ~self._free_columns(encoding.columns)[encoding.sources]
        if not is_penalized.any():
            raise ValueError("no column is left to penalize; for a plain quantile regression set lambda1=0")
        labels = _by_column(self.groups, encoding.columns, encoding.columns, "groups")
        penalized_labels = [labels[source] for source in encoding.sources[is_penalized]]
        return TableLayout(encoding, is_penalized, *as_groups(penalized_labels, len(penalized_labels)))

    def _free_columns(self, columns: list[Hashable]) -> Bools:
        given = [] if self.unpenalized is None else self.unpenalized
        given = [given] if np.isscalar(given) else list(given)
        if len(given) == len(columns) and np.asarray(given).dtype == bool:
            return np.array(given)
        places: dict[Hashable, int] = {i: i for i in range(len(columns))}
        places |= {label: i for i, label in enumerate(columns)}  # a name comes before a position
        is_free = np.zeros(len(columns), bool)
        for column in given:
            if column not in places or isinstance(column, bool | np.bool_):
                raise ValueError(f"unpenalized names {column!r}, which is not a column of X")
            is_free[places[column]] = True
        return is_free

    def _entry_weights(self, layout: TableLayout, is_tuned: bool) -> Floats:
        if self._penalty() == "group_lasso":
            refuse_unused(self, {"feature_weights": None}, "on the group lasso; use group_weights")
        columns = layout.encoding.columns
        given = _by_column(self.feature_weights, columns, [1.0] * len(columns), "feature_weights")
        weights = as_weights(given, len(columns), "feature_weights", allow_inf=True)
        return weights[layout.encoding.sources[layout.is_penalized]]

    def _scale_classes(self, layout: TableLayout, is_tuned: bool) -> Ints | None:
        check_choice(self.scale, (True, False), "scale")
        return np.arange(len(layout.groups)) if self.scale else None

    def _publish_coefficients(self, fitted: Any) -> None:
        layout, fit = fitted.layout, fitted.coefficients
        self.coef_ = np.empty((*fit.theta.shape[:-1], len(layout.is_penalized)))
        self.coef_[..., layout.is_penalized], self.coef_[..., ~layout.is_penalized] = fit.theta, fit.gamma
        self.coef_names_ = layout.encoding.names
        norms = group_norms(np.linalg.norm(np.atleast_2d(fit.theta), axis=0), layout.groups)
        self.norms_ = dict(zip(layout.labels, norms.tolist(), strict=True))
        columns = layout.encoding.columns
        self.n_features_in_ = len(columns)
        if all(isinstance(column, str) for column in columns):
            self.feature_names_in_ = np.array(columns, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_


def _by_column(given: Any, columns: list[Hashable], defaults: list, name: str) -> list:
    """One value for each column, from a sequence or from a mapping that may leave some out."""
    if given is None:
        return defaults
    # A Series is keyed by its index, unless that only numbers its entries.
    if hasattr(given, "items") and not (
        hasattr(given, "iloc") and list(given.index) == list(range(len(columns)))
    ):
        by_column = dict(zip(columns, defaults, strict=True))
        if unknown := [column for column, _ in given.items() if column not in by_column]:
            raise ValueError(f"{name} names {unknown[0]!r}, which is not a column of X")
        return list((by_column | dict(given.items())).values())
    if isinstance(given, str) or not hasattr(given, "__len__") or len(given) != len(columns):
        found = f"{len(given)} entries" if hasattr(given, "__len__") else repr(given)
        raise ValueError(f"{name} needs an entry for each of the {len(columns)} columns of X, got {found}")
    return given.tolist() if hasattr(given, "tolist") else list(given)
