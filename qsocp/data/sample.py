"""Predictors with their response, weights and groups, checked against each other row by row."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from sklearn.utils.validation import column_or_1d

from qsocp.data.frames import count_rows, take_rows, to_pandas
from qsocp.data.labels import check_row_order, is_dask, row_labels
from qsocp.data.numbers import read_vector
from qsocp.data.suspects import check_spellings
from qsocp.model.checks import Floats, Ints, as_groups, as_weights

Predictors = TypeVar("Predictors")


class Names(NamedTuple):
    """What the caller calls the parts of a sample."""

    X: str = "X"
    y: str = "y"
    weights: str = "sample_weight"


@dataclass(frozen=True)
class Sample(Generic[Predictors]):
    """Rows to fit, tune, calibrate or score on.

    Attributes:
        weights: Read-only ones that take no memory, if none were given.
        groups: The user's label for each row, or None.
        labels: The index that the rows came with, or None.
    """

    X: Predictors
    y: Floats
    weights: Floats
    groups: np.ndarray | None
    labels: pd.Index | None
    names: Names

    @property
    def units(self) -> Ints:
        """A number for each row, which the rows of a group share."""
        return np.arange(len(self.y)) if self.groups is None else as_groups(self.groups, len(self.y))[0]

    def take(self, rows: Ints) -> "Sample[Predictors]":
        """Those rows, by position."""
        groups = None if self.groups is None else self.groups[rows]
        labels = None if self.labels is None else self.labels[rows]
        return Sample(take_rows(self.X, rows), self.y[rows], self.weights[rows], groups, labels, self.names)


def read_sample(
    read: Callable[[Any, str], Predictors],
    X: Any,
    y: Any,
    weights: Any = None,
    *,
    groups: Any = None,
    names: Names = Names(),  # noqa: B008
) -> Sample[Predictors]:
    """The parts of a sample, read and checked against each other.

    Args:
        read: Takes X and its name, and gives the predictors in the form that the caller works with.
    """
    # Each is read twice below, for its values and its labels, and Dask would compute it each time.
    X, y, weights, groups = (part.compute() if is_dask(part) else part for part in (X, y, weights, groups))
    predictors = read(X, names.X)
    if y is None:
        raise ValueError("the estimator requires y to be passed, but the target y is None")
    response = np.atleast_1d(read_vector(y, names.y))
    n_rows = count_rows(predictors)
    if response.ndim == 2:
        response = column_or_1d(response, warn=True)  # scikit-learn's convention: accepted, with a warning
    if len(response) != n_rows:
        raise ValueError(f"{names.y} has {len(response)} entries, but {names.X} has {n_rows} rows")
    if n_rows == 0:
        raise ValueError(f"{names.X} has no rows")
    given = {names.X: X, names.y: y, names.weights: weights, "groups": groups}
    labels = {name: row_labels(part) for name, part in given.items()}
    check_row_order(labels)
    return Sample(
        X=predictors,
        y=response,
        weights=_read_weights(weights, n_rows, names.weights),
        groups=None if groups is None else read_labels(groups, n_rows, "groups"),
        labels=next((index for index in labels.values() if index is not None), None),
        names=names,
    )


def read_held_out(
    read: Callable[[Any, str], Predictors], name: str, bundle: Any, X: Any, y: Any, weights: Any
) -> Sample[Predictors] | None:
    """The set called `name`: from one tuple, or from the parts that a Pipeline can transform; or None."""
    names = Names(*(f"{part}_{name[:3]}" for part in Names()))  # X_val, y_cal and so on
    if bundle is None:
        if X is None and y is None and weights is None:
            return None
        if X is None or y is None:
            raise ValueError(f"a {name} set needs both {names.X} and {names.y}")
        return read_sample(read, X, y, weights, names=names)
    if any(part is not None for part in (X, y, weights)):
        raise ValueError(f"give the {name} set as {name}=, or as {names.X} and {names.y}, but not both")
    if not isinstance(bundle, tuple | list) or len(bundle) not in (2, 3):
        raise ValueError(f"{name} must be (X, y) or (X, y, sample_weight)")
    return read_sample(read, *bundle, names=Names(*(f"the {name} {part}" for part in Names())))


def read_labels(value: Any, n_rows: int, name: str) -> np.ndarray:
    """A label for each row, such as its patient or its fold."""
    labels = to_pandas(value, name)
    if getattr(labels, "shape", ())[1:] == (1,):
        labels = labels.iloc[:, 0] if isinstance(labels, pd.DataFrame) else labels[:, 0]
    if isinstance(labels, pd.DataFrame):
        raise ValueError(f"{name} must give one label for each row, but has {labels.shape[1]} columns")
    if isinstance(labels, np.ndarray | pd.Series) and labels.dtype.kind in "iu" and not pd.isna(labels).any():
        labels = np.asarray(labels, dtype=labels.dtype.type)
    _, distinct = as_groups(labels, n_rows, name)
    if any(isinstance(label, str) for label in distinct):
        check_spellings(distinct, name)
    return labels if isinstance(labels, np.ndarray) else np.fromiter(labels, object, n_rows)


def _read_weights(value: Any, n_rows: int, name: str) -> Floats:
    if value is None:
        return np.broadcast_to(1.0, n_rows)
    weights = as_weights(read_vector(value, name), n_rows, name)
    if not weights.any():
        raise ValueError(f"{name} is all zero; at least one weight must be non-zero")
    return weights
