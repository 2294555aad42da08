"""Tables and columns of any library, as pandas holds them. narwhals reads all but pandas' own."""

import sys
from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import scipy.sparse as sp
from narwhals.exceptions import DuplicateError

from qsocp.data.labels import has_named_parts, is_dask, row_labels, warn
from qsocp.model.checks import Ints


def collected(value: Any, name: str) -> Any:
    """The same kind of object, in a form whose rows can be counted and taken. A lazy frame is run."""
    if is_dask(value):
        return value.compute()
    if has_named_parts(value) and any(map(is_dask, value.values())):
        return {label: collected(part, name) for label, part in value.items()}
    wrapped = _wrapped(value, name)
    if wrapped is not None:
        return wrapped.to_native()
    return np.asarray(value) if isinstance(value, np.matrix) else value


def count_rows(value: Any) -> int:
    """The number of observations in a table, an array, a list or a mapping of those."""
    if has_named_parts(value):
        return count_rows(next(iter(value.values()), ()))
    return value.shape[0] if hasattr(value, "shape") else len(value)


def take_rows(value: Any, rows: Ints) -> Any:
    """Those rows, by position, in the kind of object that they came in."""
    if has_named_parts(value):
        return {name: take_rows(part, rows) for name, part in value.items()}
    if hasattr(value, "iloc"):
        return value.iloc[rows]
    if (wrapped := _wrapped(value, "X")) is not None:
        return wrapped[rows].to_native()
    if sp.issparse(value):
        return value.tocsr()[rows]
    return value[rows] if hasattr(value, "shape") else [value[row] for row in rows]


def to_pandas(value: Any, name: str) -> Any:
    """A table as a DataFrame and a column as a Series. Anything else comes back as it is.

    The result may have an index that the original lacked, so ask the original for `row_labels`.
    """
    if is_dask(value):
        value = value.compute()
    if isinstance(value, pd.DataFrame | pd.Series):
        return _with_pandas_categories(value, name)
    wrapped = _wrapped(value, name)
    if isinstance(wrapped, nw.Series):
        return _series(wrapped)
    if wrapped is not None:
        return pd.DataFrame({label: _series(wrapped.get_column(label)) for label in wrapped.columns})
    if isinstance(value, np.ndarray):
        return pd.DataFrame(value) if value.dtype.names else collected(value, name)
    if hasattr(value, "columns"):
        return pd.DataFrame({label: np.asarray(value[label]) for label in value.columns})
    return value


def as_frame(value: Any, name: str) -> pd.DataFrame:
    """A new DataFrame, from a table, a column, an array or a mapping of columns."""
    if has_named_parts(value):
        _check_indexes(value, name)
        table = {label: _column(part, name) for label, part in value.items()}
    else:
        table = value.toarray() if sp.issparse(value) else to_pandas(value, name)
    try:
        return pd.DataFrame(table, copy=True).infer_objects()
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a table with one row for each observation: {error}") from error


def _with_pandas_categories(value: pd.DataFrame | pd.Series, name: str) -> pd.DataFrame | pd.Series:
    """pandas can also hold Arrow's dictionaries, which it does not count as categories."""
    if isinstance(value, pd.Series):
        if not _is_arrow_dictionary(value.dtype):
            return value
        levels = to_pandas(sys.modules["pyarrow"].array(value.array), name)
        return pd.Series(levels.array, index=value.index, name=value.name)
    places = [place for place, dtype in enumerate(value.dtypes) if _is_arrow_dictionary(dtype)]
    frame = value.copy(deep=False) if places else value
    for place in places:
        frame.isetitem(place, _with_pandas_categories(value.iloc[:, place], name).array)
    return frame


def _is_arrow_dictionary(dtype: object) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type")


def _column(value: Any, name: str) -> Any:
    """A column that had no index gets none, or pandas would align it with those that have one."""
    column = to_pandas(value, name)
    return column.array if isinstance(column, pd.Series) and row_labels(value) is None else column


def _check_indexes(columns: Mapping[Any, Any], name: str) -> None:
    indexed = [(label, part.index) for label, part in columns.items() if isinstance(part, pd.Series)]
    if others := [label for label, index in indexed if not index.equals(indexed[0][1])]:
        warn(
            f"the Series {indexed[0][0]!r} and {others[0]!r} of {name} have different indexes. They are "
            "aligned by label and sorted, but meet all other data by position: put them in one order"
        )


def _wrapped(value: Any, name: str) -> nw.DataFrame | nw.Series | None:
    """The value as narwhals holds it, if it is a table or a column of a library other than pandas."""
    if isinstance(value, pd.DataFrame | pd.Series | np.ndarray | list | tuple):
        return None
    if arrow := sys.modules.get("pyarrow"):  # narwhals takes its tables and chunked arrays only
        if isinstance(value, arrow.RecordBatch):
            value = arrow.Table.from_batches([value])
        elif isinstance(value, arrow.Array):
            value = arrow.chunked_array([value])
    try:
        wrapped = nw.from_native(value, allow_series=True, pass_through=True)
    except DuplicateError as error:
        raise ValueError(f"{name} has more than one column of a name. {error}") from None
    if isinstance(wrapped, nw.LazyFrame):
        return wrapped.collect()
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.Series) else None


def _series(column: nw.Series) -> pd.Series:
    """The column in pandas. It goes by way of numpy, since the libraries' own `to_pandas` needs pyarrow."""
    name = column.name or None
    if column.dtype not in (nw.Categorical, nw.Enum):
        array = column.to_numpy()
        return pd.Series(array if array.ndim == 1 else list(array), name=name, copy=False)
    values = column.to_list()
    if column.dtype == nw.Categorical and column.implementation.is_polars():
        # polars shares a Categorical's categories among all columns, in the order that it met them.
        levels = sorted(set(values) - {None})
    else:
        levels = column.cat.get_categories().drop_nulls().to_list()
    return pd.Series(pd.Categorical(values, levels), name=name)
