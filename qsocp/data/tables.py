"""A table of predictors: a DataFrame if it has names, and otherwise a checked matrix."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_array

from qsocp.data.curves import is_fdata
from qsocp.data.frames import as_frame, to_pandas
from qsocp.data.labels import has_named_parts
from qsocp.data.numbers import as_numbers
from qsocp.errors import ModelError
from qsocp.model.checks import Matrix, as_matrix

Table = Matrix  # or a DataFrame


def read_table(value: Any, name: str, *, needs_names: str = "") -> Table:
    """`needs_names` is the reason, if there is one, why an array will not do."""
    table = as_frame(value, name) if has_named_parts(value) else to_pandas(value, name)
    if isinstance(table, pd.DataFrame):
        return _checked_frame(table, name)
    if is_fdata(table) or hasattr(table, "curves"):
        raise ValueError(f"{name} is a {type(table).__name__}; curves go to FunctionalQuantileRegressor")
    if needs_names:
        raise ValueError(f"{name} must be a DataFrame: {needs_names}")
    return _checked_matrix(table, name)


def _checked_frame(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    if frame.columns.has_duplicates:
        raise ValueError(f"{name} has more than one column {frame.columns[frame.columns.duplicated()][0]!r}")
    if 0 in frame.shape:
        raise ValueError(f"{name} needs at least one row and one column, but has shape {frame.shape}")
    return frame


def _checked_matrix(value: Any, name: str) -> Matrix:
    if np.ma.isMaskedArray(value):
        value = as_matrix(value, name)
    # scikit-learn's checks of shape come first, since its users know their messages.
    matrix = check_array(
        value, accept_sparse="csr", dtype=None, ensure_all_finite=False, ensure_min_samples=0, input_name=name
    )
    if matrix.shape[0] == 0:
        raise ValueError(f"{name} has no rows: its shape is {matrix.shape}")
    try:
        return as_matrix(matrix if matrix.dtype.kind in "biuf" else as_numbers(matrix, name), name)
    except ModelError as error:
        if isinstance(error.__cause__, TypeError):  # neither a number nor text: scikit-learn's convention
            raise TypeError(f"{error} ({error.__cause__})") from None
        raise
