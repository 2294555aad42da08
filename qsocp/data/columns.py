"""Options that say something of each column, group or quantile: by name if they have names."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from qsocp.data.frames import to_pandas
from qsocp.data.labels import is_numbering, row_labels, warn
from qsocp.data.suspects import check_spellings
from qsocp.model.checks import Bools, Floats, as_weights, as_weights_by_label


def weights_by_column(given: Any, columns: Sequence[Hashable], name: str) -> Floats:
    """A weight for each column, and 1 where a mapping has none. inf is allowed."""
    listed = _by_column(given, columns, name)
    return as_weights([listed.get(column, 1.0) for column in columns], len(columns), name, allow_inf=True)


def labels_by_column(given: Any, columns: Sequence[Hashable], name: str) -> list[Hashable]:
    """Each column's group. One that a mapping leaves out is alone, under its own name if that is free."""
    listed = _by_column(given, columns, name)
    taken = {label for label in listed.values() if isinstance(label, Hashable)}
    check_spellings(sorted(label for label in taken if isinstance(label, str)), name)

    def lone_label(column: Hashable) -> Hashable:
        label = column
        while label in taken or (label != column and label in columns):
            label = f"column {label}"
        if label != column and isinstance(column, str):
            warn(
                f"{name} has a group {column!r}, but does not list the column of that name. "
                f"The column stays alone, as {label!r}; list it if it belongs in the group"
            )
        return label

    return [listed[column] if column in listed else lone_label(column) for column in columns]


def chosen_columns(given: Any, columns: Sequence[Hashable], name: str) -> Bools:
    """A mask, from names, positions, a mask of True and False or of 1 and 0, or a mapping to those."""
    if given is None:
        given = []
    elif np.isscalar(given):
        given = [given]
    entries = _entries(given, columns, name)
    values = list(entries.values() if isinstance(entries, dict) else entries)
    if _is_mask(values, entries, len(columns)):
        listed = _by_column(entries, columns, name)
        return np.array([bool(listed.get(column)) for column in columns])
    places: dict[Hashable, int] = {place: place for place in range(len(columns))}
    places |= {column: place for place, column in enumerate(columns)}  # a name comes before a position
    is_chosen = np.zeros(len(columns), bool)
    for column in given if isinstance(given, Mapping) else values:
        if not isinstance(column, Hashable) or column not in places or isinstance(column, bool | np.bool_):
            raise ValueError(f"{name} names {column!r}, which is not a column of X")
        is_chosen[places[column]] = True
    return is_chosen


def weights_by_group(given: Any, labels: list[Hashable], name: str) -> dict[Hashable, float]:
    """A weight for each label, and 1 where the mapping has none. inf is allowed."""
    entries = _entries(given, labels, name) if np.iterable(given) else given
    keyed = entries if isinstance(entries, dict) else given
    return dict(zip(labels, as_weights_by_label(keyed, labels, name).tolist(), strict=True))


def by_quantile(given: Any, quantiles: Floats, name: str) -> Any:
    """The entries in the order of the quantiles if they are keyed by them, and otherwise as they are."""
    if not isinstance(given, Mapping | pd.Series):
        return given
    levels = np.round(np.atleast_1d(quantiles), 6).tolist()
    keyed = {round(float(key), 6): value for key, value in given.items() if isinstance(key, Real)}
    if set(keyed) == set(levels):
        return [keyed[level] for level in levels]
    if isinstance(given, Mapping) or given.index.dtype.kind == "f":
        raise ValueError(f"{name} is keyed by {list(given.keys())}, but the quantiles are {levels}")
    return given


def _is_mask(values: list[object], entries: dict | list, n_columns: int) -> bool:
    """Whether the values say yes or no of each column, and do not list the columns' positions."""
    if not values or not all(isinstance(value, Real | np.bool_) and value in (0, 1) for value in values):
        return False
    if all(isinstance(value, bool | np.bool_) for value in values):
        return isinstance(entries, dict) or len(values) == n_columns
    # Nobody lists a position twice, or keys positions by name.
    has_names = isinstance(entries, dict) and any(isinstance(key, str) for key in entries)
    return has_names or len(set(values)) < len(values) == n_columns


def _by_column(given: Any, columns: Sequence[Hashable], name: str) -> dict[Hashable, Any]:
    """The entries under their columns, from a sequence of them all or a mapping that may leave some out."""
    entries = {} if given is None else _entries(given, columns, name)
    if isinstance(entries, dict):
        known = set(columns)
        if unknown := [column for column in entries if column not in known]:
            raise ValueError(f"{name} names {unknown[0]!r}, which is not a column of X")
        return entries
    if len(entries) != len(columns):
        raise ValueError(
            f"{name} needs an entry for each of the {len(columns)} columns of X, got {len(entries)} entries"
        )
    return dict(zip(columns, entries, strict=True))


def _entries(given: Any, labels: Sequence[Hashable], name: str) -> dict | list:
    """A dict if the entries have keys, and otherwise a list. A table of one row is keyed by its columns."""
    entries = to_pandas(given, name)
    keys = row_labels(given)
    if isinstance(entries, pd.DataFrame):
        if 1 not in entries.shape:
            raise ValueError(f"{name} must be one row or one column, but has shape {entries.shape}")
        if len(entries) == 1:
            keys = entries.columns
            entries = entries.iloc[0]
        else:
            entries = entries.iloc[:, 0]
    if isinstance(entries, Mapping):
        return dict(entries)
    if isinstance(entries, str) or not np.iterable(entries):
        raise ValueError(f"{name} needs an entry for each of the {len(labels)} columns of X, got {given!r}")
    values = entries.tolist() if hasattr(entries, "tolist") else list(entries)
    # A Series that nobody gave an index is numbered from 0, and means no more than a list.
    if keys is None or (len(keys) == len(labels) and is_numbering(keys) and set(keys) != set(labels)):
        return values
    if keys.has_duplicates:
        raise ValueError(f"{name} has more than one entry for {keys[keys.duplicated()][0]!r}")
    return dict(zip(keys, values, strict=True))
