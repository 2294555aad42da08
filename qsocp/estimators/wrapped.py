"""Fitting a wrapped estimator: one of ours, another regressor, or a Pipeline that ends in one."""

from typing import Any

from sklearn import get_config
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object

from qsocp.data.labels import warn
from qsocp.data.sample import Sample
from qsocp.estimators.base import QuantileEstimator
from qsocp.model.checks import Ints
from qsocp.selection.folds import read_fold_ids


def quantile_parameter(estimator: Any) -> str:
    """The name under which `set_params` reaches the estimator's quantile, however deep it lies."""
    parameters = estimator.get_params() if hasattr(estimator, "get_params") else {}
    names = [
        name
        for name, value in parameters.items()
        if name.rpartition("__")[2] == "quantile" and not hasattr(value, "fit")
    ]
    if len(names) != 1:
        raise ValueError(
            f"estimator must have one parameter called 'quantile', but {estimator!r} has {names}"
        )
    return names[0]


def fit_copy(
    estimator: BaseEstimator,
    changes: dict[str, float],
    sample: Sample,
    rows: Ints | None,
    *,
    is_weighted: bool,
) -> BaseEstimator:
    """A copy with those parameters, fitted to those rows or to all. Its last step gets the metadata."""
    twin = last = clone(estimator).set_params(**changes)
    prefix = ""
    while isinstance(last, Pipeline):
        step_name, last = last.steps[-1]
        prefix += f"{step_name}__"
    if isinstance(last, QuantileEstimator):
        # Fold ids were given for all the rows, and must follow those that are fitted.
        ids = read_fold_ids(last.cv, len(sample.y), sample.labels)
        if ids is not None and rows is not None:
            last.cv = ids[rows]
    train = sample if rows is None else sample.take(rows)
    metadata: dict[str, object] = {"sample_weight": train.weights} if is_weighted else {}
    if train.groups is not None and _takes_groups(last, is_nested=bool(prefix)):
        metadata["groups"] = train.groups
    if get_config()["enable_metadata_routing"]:
        if prefix and metadata and isinstance(last, QuantileEstimator):
            last.set_fit_request(**dict.fromkeys(metadata, True))
        prefix = ""
    return twin.fit(train.X, train.y, **{prefix + name: value for name, value in metadata.items()})


def last_step(fit: BaseEstimator, X: Any) -> tuple[BaseEstimator, Any]:
    """The estimator at the end of any Pipelines, and X as it reaches there."""
    while isinstance(fit, Pipeline):
        if len(fit) > 1:
            X = fit[:-1].transform(X)
        fit = fit[-1]
    return fit, X


def expect_levels(fit: BaseEstimator, X: Any) -> None:
    """Let a fit predict the levels in X that a split kept from its training rows."""
    fit, X = last_step(fit, X)
    if isinstance(fit, QuantileEstimator):
        fit._expect_levels(X)


def _takes_groups(last: BaseEstimator, *, is_nested: bool) -> bool:
    """Whether the last step should be given the rows' groups."""
    cv = getattr(last, "cv", None)
    is_known = type(cv).__module__.startswith("sklearn.")
    needs_them = is_known and bool(get_routing_for_object(cv).consumes("split", ["groups"]))
    if not isinstance(last, QuantileEstimator):
        return needs_them
    if is_nested and is_known and not needs_them:
        warn(f"cv={cv!r} ignores groups, so the folds that tune the pipeline may split them")
        return False
    return last._config().uses_groups
