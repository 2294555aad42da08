"""Penalized quantile regression on a matrix or a table."""

from collections.abc import Sequence
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from sklearn.utils import Tags

from qsocp.data.columns import chosen_columns, labels_by_column, weights_by_column, weights_by_group
from qsocp.data.encoding import Encoding
from qsocp.data.sample import Sample
from qsocp.data.tables import Table, read_table
from qsocp.estimators.base import QuantileEstimator
from qsocp.estimators.config import Config
from qsocp.estimators.design import TableLayout
from qsocp.estimators.doubts import check_spreads
from qsocp.estimators.fitted import Fitted
from qsocp.estimators.matrices import Design
from qsocp.estimators.model import Constrain, Structure
from qsocp.estimators.options import Options
from qsocp.estimators.penalty import PENALTIES, Weights
from qsocp.model.checks import Bools, Floats, Ints, as_groups
from qsocp.model.constraints import Constraint
from qsocp.model.expression import Expression


class PenalizedQuantileRegressor(QuantileEstimator):
    """Quantile regression with a lasso, group lasso, sparse group lasso, ridge or elastic net penalty.

    It minimizes `sum_k sum_i w_i rho_k(y_i - a_k - x_i'b) + lambda1 ||b||_1 + lambda2 sum_l ||b_l||_2`,
    with `||b||^2` as the last term for ridge and elastic net. The loss is a sum, and nothing is rescaled
    unless asked. With no lambda given it tunes itself. `X` is an array, a sparse matrix, or a pandas,
    polars or pyarrow table, whose text and category columns become dummies. An option that would have no
    effect is refused.

    Args:
        quantile: A level, or a sequence of them for composite regression: one slope, K intercepts.
        penalty: "lasso", "group_lasso", "sparse_group_lasso", "ridge" or "elastic_net".
            "auto" is the sparse group lasso if there are `groups`, and the lasso if not.
        lambda1: The multiplier of the l1 norm. With `joint`, it may have a value for each quantile.
        lambda2: The multiplier of the group norms, or of the sum of squares; likewise.
        ratio: lambda1/lambda2 when tuning, or when only one of them is given. Several values tune over both.
        groups: A label for each column of `X`, or a mapping from columns to labels. A column without
            one, with its dummies, is a group of its own.
        unpenalized: The columns to leave out of the penalty: names, positions or a mask.
        positive: Whether no coefficient may be negative; or, as for `unpenalized`, the columns that may not.
        feature_weights: Each column's weight in the l1 and ridge terms: a sequence, or a mapping from
            columns. 0 leaves it free, and inf holds it at zero.
        group_weights: A mapping from labels to weights in the group term.
        scale: Whether to penalize as if each column had unit variance. `coef_` stays in the units of `X`.
        reweight: "adaptive" fits twice, the second time with each entry and group weighted by
            `(mean size / its size)^power` from the first. "adaptive_group" gives both terms the group's
            weight, and none below 1. "scad" and "mcp" bend each term into that penalty, for a local solution.
        power: That power: by default 1 for "adaptive" and 3 for "adaptive_group".
        pilot_lambdas: (lambda1, lambda2) of that first fit. By default it is tuned, or given, as the second.
        concavity: SCAD's `a` (3.7 by default) or MCP's `gamma` (3).
        quantile_weights: A weight for each quantile's loss.
        joint: Whether each quantile has slopes of its own. A group enters for all of them or none,
            unless they have their own lambdas: then each has its own group norms too.
        lambda_per_quantile: With `joint`, whether each quantile is tuned alone before the joint fit.
        non_crossing: With `joint`, True keeps the quantiles in order at the training rows. Predictors in
            the form of `X` keep them in order at those points.
        sort_predictions: With `joint`, whether `predict` sorts quantiles that cross.
        fit_intercept: Whether to fit an intercept, which is never penalized. Without one, a category has
            a dummy for every level.
        unseen_levels: What a category that the fit never met leads to: "raise" for an error, or "baseline" to
            treat it as the column's first level.
        tuning: "cv", "validation", "gic", "gic_validation", "aic" or "bic", as in `tune`. "auto" uses the
            validation set if `fit` gets one, and cross-validation if not. Of several, the first decides,
            and `chosen_by` gives the others' fits.
        cv: A number of shuffled folds (5 by default), a fold id for each row, a scikit-learn splitter, or
            (train, test) pairs.
        rule: "best", "one_se" or "one_percent", as in `tune`. "auto" is "best", but "one_percent" for the
            second fit of "adaptive_group".
        phi: The GIC's price of a coefficient. By default the paper's for the penalty.
        size: What the criteria count: "nonzero" coefficients, "interpolated" rows (those that a fit passes
            through), or a list of both, of which the first decides. "auto" is "nonzero" for the lasso, and
            "interpolated" for any other penalty.
        lambdas: The values to try in place of the default grid: of lambda1 for the lasso, else of lambda2.
        n_lambdas: With `min_ratio`, the spacing of the default grid: it has this many points down to there.
        min_ratio: A ratio to lambda_max. The grid goes on below it.
        early_stop: Whether the search may skip lambdas that cannot be the best, and rank by rough fits.
        solver: As in `Problem.solve`.
        tol: The relative duality gap of each fit.
        solve_options: Other arguments of `Problem.solve`, such as `{"time_limit": 10}`.
        n_jobs: The number of joblib workers for folds that are not solved in one batch.
        progress: Whether to show a bar. By default, in a terminal or notebook after two seconds.
        random_state: The seed that shuffles the folds.

    Attributes:
        coef_: The coefficients of all encoded columns: (p,), or (K, p) with `joint`.
        coef_names_: The name of each. A dummy is called "column[level]".
        intercept_: A number, or one for each quantile.
        norms_: A dict from each group's label to the Euclidean norm of its coefficients.
        selected_: The labels of the groups that are not zero.
        lambda1_: The lambda1 of the fit: a number, or an array if each quantile has its own.
        lambda2_: The lambda2 of the fit, likewise.
        solution_: The `Solution`, with its gap. Its "theta" is in scaled units if `scale` is set.
        tuning_: The `Tuning`, with the table of scores; None if the lambdas were given.
            With `lambda_per_quantile`, a tuple with one for each quantile.
        pilot_tuning_: That of an adaptive penalty's first fit.
        is_local_: Whether the fit is a local solution of a problem that is not convex.

    Examples:
        >>> import numpy as np
        >>> import pandas as pd
        >>> import qsocp as qs
        >>> rng = np.random.default_rng(0)
        >>> X = pd.DataFrame(rng.normal(size=(100, 3)), columns=["age", "dose", "height"])
        >>> y = 2 * X["dose"] + 0.1 * rng.normal(size=100)
        >>> model = qs.PenalizedQuantileRegressor(quantile=0.5, lambda1=15).fit(X, y)
        >>> print(model.selected_, model.coef_.round())
        ['dose'] [0. 2. 0.]
    """

    def __init__(
        self,
        quantile: float | Sequence[float] = 0.5,
        *,
        penalty: str = "auto",
        lambda1: float | Sequence[float] | None = None,
        lambda2: float | Sequence[float] | None = None,
        ratio: float | Sequence[float] = 0.5,
        groups: Any = None,
        unpenalized: Any = None,
        positive: Any = False,
        feature_weights: Any = None,
        group_weights: Any = None,
        scale: bool = False,
        reweight: str | None = None,
        power: float | None = None,
        pilot_lambdas: Sequence[float] | None = None,
        concavity: float | None = None,
        quantile_weights: Any = None,
        joint: bool = False,
        lambda_per_quantile: bool = False,
        non_crossing: Any = False,
        sort_predictions: bool = False,
        fit_intercept: bool = True,
        unseen_levels: str = "raise",
        tuning: str | Sequence[str] = "auto",
        cv: Any = None,
        rule: str = "auto",
        phi: float | None = None,
        size: str | Sequence[str] = "auto",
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
        self.positive = positive
        self.feature_weights = feature_weights
        self.group_weights = group_weights
        self.scale = scale
        self.reweight = reweight
        self.power = power
        self.pilot_lambdas = pilot_lambdas
        self.concavity = concavity
        self.quantile_weights = quantile_weights
        self.joint = joint
        self.lambda_per_quantile = lambda_per_quantile
        self.non_crossing = non_crossing
        self.sort_predictions = sort_predictions
        self.fit_intercept = fit_intercept
        self.unseen_levels = unseen_levels
        self.tuning = tuning
        self.cv = cv
        self.rule = rule
        self.phi = phi
        self.size = size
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

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _settle_auto(self, options: Options) -> None:
        options.auto["penalty"] = "lasso" if options["groups"] is None else "sparse_group_lasso"
        options.choice("penalty", [name for name in PENALTIES if name != "learned"])

    def _read(self, X: Any, name: str) -> Table:
        return read_table(X, name)

    def _structure(self, sample: Sample, options: Options, config: Config) -> Structure:
        encoding = Encoding.learn(sample.X, "X", sample.weights)
        structure = _structure_of(encoding, options, config)
        if config.model.fit_intercept or not encoding.levels:
            return structure
        # One category stands in for the intercept, so it should be the one that is shrunk least.
        penalties = _penalty_by_column(structure, config.model.penalty)
        return _structure_of(encoding.without_intercept(sample.X, penalties), options, config)

    def _check_design(self, design: Design, row_weights: Floats, structure: Structure) -> None:
        layout = structure.layout
        assert isinstance(layout, TableLayout)
        if structure.scale_classes is None:
            names = list(compress(layout.encoding.names, layout.is_penalized))
            check_spreads(design, row_weights, structure.weights.by_entry, names)

    def _publish_coefficients(self, fitted: Fitted) -> None:
        layout = fitted.layout
        assert isinstance(layout, TableLayout)
        self.coef_ = layout.coef(fitted.coefficients)
        self.coef_names_ = layout.encoding.names
        columns = layout.encoding.columns
        self.n_features_in_ = len(columns)
        if all(isinstance(column, str) for column in columns):
            self.feature_names_in_ = np.array(columns, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_


def _structure_of(encoding: Encoding, options: Options, config: Config) -> Structure:
    """The layout, weights and constraints that the options give to these encoded columns."""
    columns = encoding.columns
    is_free = chosen_columns(options["unpenalized"], columns, "unpenalized")
    is_penalized = _penalized_columns(is_free[encoding.sources], config)
    sources = encoding.sources[is_penalized]
    labels = labels_by_column(options["groups"], columns, "groups")
    groups, group_labels = as_groups([labels[source] for source in sources], len(sources))
    layout = TableLayout(encoding, is_penalized, groups, group_labels)

    if config.model.penalty == "group_lasso":
        options.refuse_unused(["feature_weights"], "on the group lasso; use group_weights")
    by_column = weights_by_column(options["feature_weights"], columns, "feature_weights")
    # A column with one level in these rows has no dummy, but may still be given a weight.
    no_dummy = [labels[place] for place in np.setdiff1d(range(len(columns)), encoding.sources)]
    by_label = weights_by_group(options["group_weights"], group_labels + no_dummy, "group_weights")
    weights = Weights(by_column[sources], np.array([by_label[label] for label in group_labels]), groups)

    scale_classes = np.arange(len(sources)) if options.flag("scale") else None
    return Structure(layout, weights, scale_classes, _sign_constraints(layout, options["positive"]))


def _penalty_by_column(structure: Structure, penalty: str) -> Floats:
    """The sum of each column's weights in the terms of the penalty; 0 for one that is left out of it."""
    layout = structure.layout
    assert isinstance(layout, TableLayout)
    weights = structure.weights
    by_entry = np.zeros(len(weights.groups))
    if penalty != "group_lasso":
        by_entry += weights.by_entry
    if PENALTIES[penalty].second == "group":
        by_entry += weights.by_group[weights.groups]
    sources = layout.encoding.sources
    by_column = np.ones(len(layout.encoding.columns))
    by_column[sources] = 0
    by_column[sources[layout.is_penalized]] = by_entry
    return by_column


def _penalized_columns(is_free: Bools, config: Config) -> Bools:
    """The encoded columns that go into theta, which may not be empty."""
    is_penalized = ~is_free
    if is_penalized.any():
        return is_penalized
    if config.lambdas is None or np.any(config.lambdas) or not is_penalized.size:
        raise ValueError("no column is left to penalize; for a plain quantile regression set lambda1=0")
    return ~is_penalized  # a penalty of zero leaves them all free


def _sign_constraints(layout: TableLayout, positive: Any) -> Constrain | None:
    if positive is False:
        return None
    columns = layout.encoding.columns
    given = [positive] * len(columns) if isinstance(positive, bool) else positive
    is_bound = chosen_columns(given, columns, "positive")[layout.encoding.sources]
    in_theta = np.flatnonzero(is_bound[layout.is_penalized])
    in_gamma = np.flatnonzero(is_bound[~layout.is_penalized])
    return partial(_not_negative, [in_theta, in_gamma]) if is_bound.any() else None


def _not_negative(places: list[Ints], theta: Expression, gamma: Expression | None) -> list[Constraint]:
    pairs = zip((theta, gamma), places, strict=True)
    return [slopes[:, columns] >= 0 for slopes, columns in pairs if slopes is not None and columns.size]
