"""Which of the estimators' searches the batched ADMM ranks, and their models in its terms."""

from copy import deepcopy
from dataclasses import replace
from typing import cast

import numpy as np
import scipy.sparse as sp

from qsocp.estimators.config import Config
from qsocp.estimators.matrices import Rows
from qsocp.estimators.model import Model
from qsocp.estimators.penalty import CONCAVE, PENALTIES, Lambdas, along_path
from qsocp.model.checks import Floats, Ints
from qsocp.numerics import NUMERICS
from qsocp.selection.ranking import Regression
from qsocp.solvers.admm.batch.family import Penalty

_LAMBDAS_TRIED = 16  # by a long search


def can_batch(model: Model, config: Config, train: Rows, n_folds: int) -> bool:
    """Whether the search may be rough, the model suits the batch, and that pays."""
    search, X = config.search, model.design.penalized
    if search is None or search.lambdas is not None or not search.early_stop:
        return False
    if config.solve_options["solver"] != "auto" or config.solve_options.keys() - {"solver", "tol"}:
        return False
    if model.config.penalty == "learned" or model.config.reweight in CONCAVE or sp.issparse(X):
        return False
    if sp.issparse(model.design.covariates):
        return False
    if model.structure.constrain is not None or model.non_crossing is not False:
        return False
    return not (n_folds and model.structure.relearn) and _pays(model, len(model.y[train]), n_folds)


def _pays(model: Model, n_rows: int, n_folds: int) -> bool:
    """An iteration reads every column, and the iterates of every fit are kept."""
    rules, config, n_columns = NUMERICS.ranking, model.config, model.design.penalized.shape[1]
    if not n_folds and min(n_rows, n_columns) < rules.least_side:
        return False
    if PENALTIES[config.penalty].has_l1 and n_columns > rules.widest * n_rows:
        return False
    entries = n_rows * config.quantiles.size + n_columns * config.n_slopes
    least, multiple = rules.most_bytes
    return 4 * entries * (n_folds + 1) * _LAMBDAS_TRIED <= max(least, multiple * 8 * n_rows * n_columns)


def detached(model: Model) -> Model:
    """The model on copies of the user's arrays, which may change before its fits are read."""
    copies = {name: deepcopy(getattr(model, name)) for name in ("config", "design", "y", "row_weights")}
    return replace(model, **copies)


def as_regression(model: Model, ratio: float | None = None) -> Regression:
    """What `Model.build` builds."""
    config, design = model.config, model.design
    first, second = cast(Lambdas, along_path(config.penalty, 1.0, ratio))
    has_l1, second_term = PENALTIES[config.penalty]

    def penalty(rows: Ints) -> Penalty:
        (weights,) = model.weights(rows)
        by_entry = weights.by_entry.reshape(config.n_slopes, -1)
        row_weights = model.row_weights * np.bincount(rows, minlength=len(model.y))
        return Penalty(
            l1=_term(has_l1, first, by_entry),
            ridge=_term(second_term == "ridge", second, by_entry),
            group=_term(second_term == "group", second, weights.by_group),
            scales=model.unpacker(design, row_weights).scales,
        )

    groups = model.structure.weights.groups
    return Regression(design.penalized, design.covariates, config.fit_intercept, groups, penalty)


def _term(is_present: bool, multiplier: float, weights: Floats) -> Floats:
    """A weight of inf holds its entry at zero even if the multiplier is 0."""
    if not is_present:
        return np.zeros_like(weights)
    return np.multiply(multiplier, weights, out=np.full(weights.shape, np.inf), where=np.isfinite(weights))
