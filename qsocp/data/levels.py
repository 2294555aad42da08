"""Which columns are categories, and their levels in order."""

from collections.abc import Hashable, Sequence
from enum import Enum

import numpy as np
import pandas as pd

from qsocp.data.suspects import check_levels
from qsocp.model.checks import Floats, Ints

_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")  # of pandas' objects


def is_categorical(column: pd.Series) -> bool:
    """Whether it is a category, text, or objects other than numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    return column.dtype.kind in "OSU" and pd.api.types.infer_dtype(column, skipna=True) not in _NUMBER_KINDS


def level_codes(levels: Sequence[Hashable], values: Sequence[Hashable]) -> Ints:
    """Each value's position among the levels, or -1."""
    return _as_index(levels).get_indexer(_as_index(values))


def read_levels(column: pd.Series, name: str, weights: Floats) -> tuple[list[Hashable], list[Hashable]]:
    """The levels that occur, with the baseline first, and the categories that do not occur."""
    try:
        declared = _in_order(column)
    except (TypeError, NotImplementedError):
        raise ValueError(f"{name} holds lists, arrays or curves; each cell must be one value") from None
    codes = level_codes(declared, column) + 1  # 0 is for missing values, which `Encoding.encode` refuses
    occurs = np.bincount(codes, minlength=len(declared) + 1)[1:] > 0
    has_weight = np.bincount(codes, weights, minlength=len(declared) + 1)[1:] > 0

    # Against a baseline with no weight, the other levels could not be told from the intercept.
    baseline = np.argmax(has_weight) if declared else 0
    order = sorted(np.flatnonzero(occurs), key=lambda code: code != baseline)
    levels = [declared[code] for code in order]
    check_levels(levels, column, name)
    return levels, [declared[code] for code in np.flatnonzero(~occurs)]


def _in_order(column: pd.Series) -> list[Hashable]:
    """A category and the members of an Enum have an order of their own. Anything else is sorted as text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.categories.tolist()
    distinct = set(column.dropna().tolist())
    kinds = {type(level) for level in distinct}
    if len(kinds) == 1 and issubclass(kind := kinds.pop(), Enum) and distinct <= set(kind):
        return [member for member in kind if member in distinct]
    return sorted(distinct, key=str)


def _as_index(values: Sequence[Hashable]) -> pd.Index:
    return pd.Index(values, dtype=object, tupleize_cols=False)
