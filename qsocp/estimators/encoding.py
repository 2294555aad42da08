"""Tables to numeric matrices, with categories as dummies and columns matched by name."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_array

from qsocp.model.checks import Ints, Matrix, as_matrix


@dataclass(frozen=True)
class Encoding:
    """What a table looked like at fit time.

    Attributes:
        columns: The columns' names, or their positions if it had none.
        levels: The levels of each categorical column. The first is the baseline, and has no dummy.
        is_named: Whether the table had names.
    """

    columns: list[Hashable]
    levels: dict[Hashable, list]
    is_named: bool

    @classmethod
    def learn(cls, table: Any, name: str) -> "Encoding":
        frame = _as_frame(table, name)
        if frame is None:
            return cls(list(range(_as_array(table, name).shape[1])), {}, is_named=False)
        levels = {}
        for label, column in frame.items():
            if isinstance(column.dtype, pd.CategoricalDtype):
                levels[label] = column.cat.categories.tolist()
            elif column.dtype.kind in "OSU" and not _holds_numbers(column):
                levels[label] = _text_levels(column, f"column {label!r} of {name}")
        return cls(frame.columns.tolist(), levels, is_named=True)

    @property
    def names(self) -> list[Hashable]:
        """A name for each encoded column."""
        names: list[Hashable] = []
        for label in self.columns:
            names += (
                [f"{label}[{level}]" for level in self.levels[label][1:]] if label in self.levels else [label]
            )
        return names

    @property
    def sources(self) -> Ints:
        """The position in `columns` that each encoded column comes from."""
        widths = [len(self.levels[label][1:]) if label in self.levels else 1 for label in self.columns]
        return np.repeat(np.arange(len(widths)), widths)

    def encode(self, table: Any, name: str, owner: str) -> Matrix:
        frame = _as_frame(table, name)
        if frame is None or not self.is_named:
            if self.levels:
                raise ValueError(
                    f"{name} must be a DataFrame: column {next(iter(self.levels))!r} is categorical"
                )
            matrix = _as_array(table, name)
            if matrix.shape[1] != len(self.columns):
                raise ValueError(
                    f"{name} has {matrix.shape[1]} features, but {owner} is expecting {len(self.columns)} "
                    "features as input"
                )
            return matrix
        if missing := [label for label in self.columns if label not in frame.columns]:
            raise ValueError(f"{name} lacks the column {missing[0]!r}, which {owner} was fitted with")
        if not self.levels and all(
            isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0 for dtype in frame.dtypes
        ):
            return as_matrix(frame[self.columns].sparse.to_coo(), name)
        return np.column_stack([self._block(frame[label], label, name) for label in self.columns])

    def _block(self, column: pd.Series, label: Hashable, name: str) -> np.ndarray:
        def refuse(bad: Any, why: str) -> None:
            if bad.any():
                row = int(np.argmax(bad))
                value = column.iloc[row : row + 1].tolist()[0]
                raise ValueError(f"column {label!r} of {name} holds {value!r} in row {row}: {why}")

        refuse(column.isna().to_numpy(), "missing values (NaN) must be filled in or their rows dropped")
        if label in self.levels:
            codes = pd.Index(self.levels[label], dtype=object).get_indexer(column.astype(object))
            refuse(codes < 0, f"the levels seen at fit time are {self.levels[label][:20]}")
            return (codes[:, None] == np.arange(1, len(self.levels[label]))).astype(float)
        if column.dtype.kind in "cmM":
            raise ValueError(
                f"column {label!r} of {name} has type {column.dtype}; convert it to real numbers"
            )
        values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        refuse(~np.isfinite(values), "a finite number is needed")
        return values


def _holds_numbers(column: pd.Series) -> bool:
    kinds = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
    return pd.api.types.infer_dtype(column, skipna=True) in kinds


def _text_levels(column: pd.Series, label: str) -> list:
    levels = sorted(column.dropna().unique().tolist(), key=str)
    # One stray "n/a" makes a column of measurements text, which would become a dummy for each value.
    is_number = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").notna().to_numpy()
    if is_number.sum() > max(10, len(levels) / 2):
        stray = "" if is_number.all() else f", and {levels[int(np.argmin(is_number))]!r}"
        raise ValueError(
            f"{label} is text that holds numbers{stray}; convert it to numbers, or to a category"
        )
    return levels


def _as_frame(table: Any, name: str) -> pd.DataFrame | None:
    if not hasattr(table, "columns"):
        return None
    if not isinstance(table, pd.DataFrame):  # polars and the like
        table = pd.DataFrame({label: np.asarray(table[label]) for label in table.columns})
    if table.columns.has_duplicates:
        raise ValueError(f"{name} has more than one column {table.columns[table.columns.duplicated()][0]!r}")
    if 0 in table.shape:
        raise ValueError(f"{name} needs at least one row and one column, but has shape {table.shape}")
    return table


def _as_array(table: Any, name: str) -> Matrix:
    if np.ma.isMaskedArray(table):
        table = as_matrix(table, name)
    checked = check_array(
        table, accept_sparse="csr", ensure_all_finite=False, ensure_min_samples=0, input_name=name
    )
    if checked.shape[0] == 0:
        raise ValueError(f"{name} has no rows: its shape is {checked.shape}")
    return as_matrix(checked, name)
