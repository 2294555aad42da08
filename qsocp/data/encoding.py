"""Tables to numeric matrices, with categories as dummies and columns matched by name."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from qsocp.data.labels import column_order, is_numbering, warn
from qsocp.data.numbers import is_numeric
from qsocp.data.suspects import check_identifier, check_levels
from qsocp.data.tables import Table, read_table
from qsocp.model.checks import Bools, Floats, Ints, Matrix, as_matrix

Unseen = Literal["raise", "warn", "baseline"]  # what a level that the fit never met leads to


@dataclass(frozen=True)
class Encoding:
    """What a table looked like at fit time.

    Attributes:
        columns: The columns' names, or their positions if it had none.
        levels: The levels that occur in each categorical column. The first is the baseline, with no dummy.
        is_named: Whether the table had names.
        unused: The (column, level) pairs that are known to exist, though no training row had them.
    """

    columns: list[Hashable]
    levels: dict[Hashable, list[Hashable]]
    is_named: bool
    unused: tuple[tuple[Hashable, Hashable], ...] = ()

    @classmethod
    def learn(cls, table: Table, name: str, weights: Floats) -> "Encoding":
        if not isinstance(table, pd.DataFrame):
            return cls(list(range(table.shape[1])), {}, is_named=False)
        levels, unused = {}, []
        for label, column in table.items():
            if not _is_categorical(column):
                check_identifier(label, column, f"column {label!r} of {name}")
                continue
            levels[label], absent = _levels(column, f"column {label!r} of {name}", weights)
            unused += [(label, level) for level in absent]
        return cls(table.columns.tolist(), levels, is_named=True, unused=tuple(unused))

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

    def read(self, value: Any, name: str) -> Table:
        reasons = (f"column {label!r} is categorical" for label in self.levels)
        return read_table(value, name, needs_names=next(reasons, ""))

    def expecting(self, frame: pd.DataFrame) -> "Encoding":
        """The same, but the other levels in `frame` count as unused and not as unknown."""
        others = [
            (label, level)
            for label, levels in self.levels.items()
            if label in frame.columns
            for level in frame[label][_codes(levels, frame[label]) < 0].dropna().unique().tolist()
        ]
        return replace(self, unused=tuple(dict.fromkeys([*self.unused, *others])))

    def encode(self, table: Table, name: str, owner: str, unseen: Unseen) -> Matrix:
        table = self._matched(table, name, owner)
        if not isinstance(table, pd.DataFrame):
            return table
        if not self.levels and is_numeric(table):
            if all(isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0 for dtype in table.dtypes):
                return as_matrix(table.sparse.to_coo(), name)
            if np.isfinite(whole := table.to_numpy(dtype=float, na_value=np.nan)).all():
                return whole  # often the frame's own memory
        sources = self.sources
        matrix, ends = (
            np.empty((len(table), len(sources))),
            np.searchsorted(sources, range(table.shape[1] + 1)),
        )
        for place, (label, column) in enumerate(table.items()):
            block = self._block(self.columns[place], column, f"column {label!r} of {name}", unseen)
            matrix[:, ends[place] : ends[place + 1]] = block
        return matrix

    def _matched(self, table: Table, name: str, owner: str) -> Table:
        """The fit's columns, in the fit's order. A table with names may have others too."""
        given = table.columns.tolist() if isinstance(table, pd.DataFrame) else None
        if self.is_named and given is not None:
            present = set(given)
            if not (missing := [label for label in self.columns if label not in present]):
                return table if given == self.columns else table.iloc[:, _codes(given, self.columns)]
            if len(given) != len(self.columns) or not (is_numbering(given) or is_numbering(self.columns)):
                raise ValueError(f"{name} lacks the column {missing[0]!r}, which {owner} was fitted with")
        if table.shape[1] != len(self.columns):
            raise ValueError(
                f"{name} has {table.shape[1]} features, but {owner} is expecting {len(self.columns)} "
                "features as input"
            )
        column_order(self.columns if self.is_named else None, given, name)
        return table

    def _block(self, label: Hashable, column: pd.Series, name: str, unseen: Unseen) -> Floats | Bools:
        missing = "missing values (NaN) must be filled in or their rows dropped"
        _refuse(column.isna().to_numpy(), column, name, missing)
        if label in self.levels:
            return self._dummies(label, column, name, unseen)
        if column.dtype.kind in "cmM":
            raise ValueError(f"{name} has type {column.dtype}; convert it to real numbers")
        plain = column if column.dtype.kind in "biuf" else column.astype(object)
        values = pd.to_numeric(plain, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        _refuse(~np.isfinite(values), column, name, "a finite number is needed")
        return values[:, None]

    def _dummies(self, label: Hashable, column: pd.Series, name: str, unseen: Unseen) -> Bools:
        levels = self.levels[label]
        codes = _codes(levels, column)
        if unseen != "baseline" and (is_new := codes < 0).any():
            if unseen == "raise":
                unused = [level for own, level in self.unused if own == label]
                why = f"the levels seen at fit time are {levels[:20]}. unseen_levels='baseline' allows others"
                _refuse(is_new & (_codes(unused, column) < 0), column, name, why)
            warn(
                f"{name} holds {column[is_new].tolist()[0]!r}, which no training row had. "
                f"It is treated as the baseline, {levels[0]!r}"
            )
        return codes[:, None] == np.arange(1, len(levels))


def _refuse(bad: Bools, column: pd.Series, name: str, why: str) -> None:
    if bad.any():
        row = int(np.argmax(bad))
        raise ValueError(f"{name} holds {column.iloc[row : row + 1].tolist()[0]!r} in row {row}: {why}")


def _codes(levels: Sequence[Hashable], values: Sequence[Hashable]) -> Ints:
    """Each value's position among the levels, or -1."""
    known, own = (pd.Index(part, dtype=object, tupleize_cols=False) for part in (levels, values))
    return known.get_indexer(own)


def _is_categorical(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    numbers = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
    return column.dtype.kind in "OSU" and pd.api.types.infer_dtype(column, skipna=True) not in numbers


def _levels(column: pd.Series, name: str, weights: Floats) -> tuple[list[Hashable], list[Hashable]]:
    """The levels that occur, with the baseline first, and the categories that do not occur."""
    try:
        declared = (
            column.cat.categories.tolist()
            if isinstance(column.dtype, pd.CategoricalDtype)
            else sorted(set(column.dropna().tolist()), key=str)
        )
    except (TypeError, NotImplementedError):
        raise ValueError(f"{name} holds lists, arrays or curves; each cell must be one value") from None
    codes = _codes(declared, column) + 1  # 0 is for missing values, which `encode` refuses
    occurs, has_weight = (np.bincount(codes, own, len(declared) + 1)[1:] > 0 for own in (None, weights))
    # Against a baseline with no weight, the other levels could not be told from the intercept.
    order = sorted(np.flatnonzero(occurs), key=lambda code: code != np.argmax(has_weight))
    levels = [declared[code] for code in order]
    check_levels(levels, column, name)
    return levels, [declared[code] for code in np.flatnonzero(~occurs)]
