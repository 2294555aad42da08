"""Which of the estimators' searches the batched ADMM ranks, and their models in its terms."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import cast

import numpy as np
import scipy.sparse as sp

from qsocp.estimators.config import Config
from qsocp.estimators.model import Model
from qsocp.estimators.penalty import CONCAVE, PENALTIES, Lambdas, along_path
from qsocp.model.checks import Floats, Ints
from qsocp.numerics import NUMERICS
from qsocp.selection.folds import Fold
from qsocp.selection.ranking import Regression
from qsocp.solvers.admm.batch.family import Penalty

_LAMBDAS_TRIED = 16  # by a long search


def can_batch(model: Model, config: Config, folds: Sequence[Fold]) -> bool:
    """Whether the search may be rough, the model suits the batch, and that pays in time and memory."""
    search, X = config.search, model.design.penalized
    if search is None or search.lambdas is not None or not search.early_stop:
        return False
    if config.solve_options["solver"] != "auto" or config.solve_options.keys() - {"solver", "tol"}:
        return False
    if model.config.penalty == "learned" or model.config.reweight in CONCAVE or sp.issparse(X):
        return False
    if model.structure.constrain is not None or model.non_crossing is not False:
        return False
    if folds and model.structure.relearn is not None:
        return False
    if not folds and X.size * model.config.quantiles.size < NUMERICS.ranking.least_entries:
        return False
    entries = len(X) * model.config.quantiles.size + X.shape[1] * model.config.n_slopes
    least, multiple = NUMERICS.ranking.most_bytes
    return 4 * entries * (len(folds) + 1) * _LAMBDAS_TRIED <= max(least, multiple * X.nbytes)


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
