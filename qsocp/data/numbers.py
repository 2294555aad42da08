"""Arrays and columns as floats. What is not a number is named, and never turned into one silently."""

import re
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from qsocp.data.frames import to_pandas
from qsocp.data.labels import warn
from qsocp.errors import ModelError
from qsocp.model.checks import Floats, as_vector

DECIMAL_COMMA = re.compile(r"\d,\d")


def as_numbers(value: Any, name: str, *, counts_times: bool = False) -> Floats:
    """A float array of the same shape, with NaN for what is missing. It may share the user's memory.

    Args:
        counts_times: Whether dates and durations become counts of their unit, with a warning.
    """
    value = value.toarray() if sp.issparse(value) else to_pandas(value, name)
    if isinstance(value, pd.DataFrame):
        return _frame_numbers(value, name, counts_times)
    if isinstance(value, pd.Series | pd.Index) and value.dtype.kind in "biuf":
        return value.to_numpy(dtype=float, na_value=np.nan)
    if np.ma.isMaskedArray(value):
        return np.where(value.mask, np.nan, as_numbers(value.data, name, counts_times=counts_times))
    array = _as_array(value, name)
    if array.dtype.kind == "c":
        raise ModelError(f"Complex data not supported: {name} is complex")
    if array.dtype.kind in "mM":
        return _counts(array, name, counts_times)
    return array.astype(float, copy=False) if array.dtype.kind in "biuf" else _parsed(array, name)


def read_vector(value: Any, name: str) -> Floats:
    """Finite numbers: one, a vector or a column, which stays a column."""
    # Programs rely on pandas' times being counted here, so those are not refused.
    numbers = as_numbers(value, name, counts_times=isinstance(value, pd.Series | pd.DataFrame))
    as_vector(numbers, name)
    return numbers


def is_numeric(frame: pd.DataFrame) -> bool:
    """Whether every column has a type of booleans or real numbers."""
    return all(dtype.kind in "biuf" for dtype in set(frame.dtypes))


def _frame_numbers(frame: pd.DataFrame, name: str, counts_times: bool) -> Floats:
    if is_numeric(frame):
        return frame.to_numpy(dtype=float, na_value=np.nan)
    if counts_times and len(set(frame.dtypes)) == 1 and frame.dtypes.iloc[0].kind in "mM":
        times = np.column_stack([_as_array(column, name) for _, column in frame.items()])
        return _counts(times, name, is_allowed=True)
    return np.column_stack([as_numbers(part, f"column {label!r} of {name}") for label, part in frame.items()])


def _as_array(value: Any, name: str) -> np.ndarray:
    if isinstance(getattr(value, "dtype", None), pd.DatetimeTZDtype):
        value = pd.DatetimeIndex(value).tz_convert(None)
    try:
        return np.asarray(value)
    except ValueError as error:
        raise ModelError(f"{name} must be a rectangular array of real numbers: {error}") from None


def _counts(times: np.ndarray, name: str, is_allowed: bool) -> Floats:
    """Dates or durations as counts of their unit, with a warning; or an error."""
    kind = "dates" if times.dtype.kind == "M" else "durations"
    unit, _ = np.datetime_data(times.dtype)
    advice = "convert them to real numbers in a unit of your choice"
    if not is_allowed:
        raise ModelError(f"{name} holds {kind}, of type {times.dtype}; {advice}")
    warn(f"{name} holds {kind}, which are read as counts of the unit {unit!r}; {advice}")
    return np.where(np.isnat(times), np.nan, times.astype(np.int64))


def _parsed(array: np.ndarray, name: str) -> Floats:
    """Objects and text, one by one, so that the first that is no number can be shown."""
    numbers = np.full(array.shape, np.nan)
    for place in map(tuple, np.argwhere(~np.asarray(pd.isna(array)))):
        item = array[place]
        try:
            if isinstance(item, np.datetime64 | np.timedelta64 | np.complexfloating):  # float() takes these
                raise ValueError(f"its type is {item.dtype}")
            numbers[place] = float(item)
        except (TypeError, ValueError) as error:
            shown = str(item) if isinstance(item, str) else item
            where = f" in row {place[0]}" if place else ""
            has_comma = isinstance(item, str) and DECIMAL_COMMA.search(item)
            hint = "; for decimal commas, read the file with decimal=','" if has_comma else ""
            raise ModelError(f"{name} must hold real numbers, but has {shown!r:.60}{where}{hint}") from error
    return numbers
