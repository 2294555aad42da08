"""Tables to numeric matrices, with categories as dummies and columns matched by name."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy.sparse as sp

from qsocp.data.labels import column_order, is_numbering, warn
from qsocp.data.levels import is_categorical, level_codes, read_levels
from qsocp.data.numbers import is_numeric
from qsocp.data.suspects import check_identifier, spelled_like
from qsocp.data.tables import Table, read_table
from qsocp.model.checks import Bools, Floats, Ints, Matrix, as_matrix
from qsocp.model.linear import dense

Unseen = Literal["raise", "warn", "baseline"]  # what a level that the fit never met leads to

_FEW_ENTRIES = 2**19  # a dense matrix of this size costs little, and is the quicker to solve
_SPARSE_SHARE = 1 / 8  # of its entries that are not zero


@dataclass(frozen=True)
class Encoding:
    """What a table looked like at fit time.

    Attributes:
        columns: The columns' names, or their positions if it had none.
        levels: The levels that occur in each categorical column. The first is the baseline, with no dummy.
            It is None, which no row can have, in a column whose dummies stand in for the intercept.
        is_named: Whether the table had names.
        unused: The (column, level) pairs that are known to exist, though no training row had them.
    """

    columns: list[Hashable]
    levels: dict[Hashable, list[Hashable]]
    is_named: bool
    unused: tuple[tuple[Hashable, Hashable], ...] = ()

    @classmethod
    def learn(cls, table: Table, name: str, weights: Floats) -> "Encoding":
        """The encoding of a training table, for a model with an intercept."""
        if not isinstance(table, pd.DataFrame):
            return cls(list(range(table.shape[1])), {}, is_named=False)
        levels = {}
        unused = []
        for label, column in table.items():
            column_name = f"column {label!r} of {name}"
            if is_categorical(column):
                levels[label], absent = read_levels(column, column_name, weights)
                unused += [(label, level) for level in absent]
            else:
                check_identifier(label, column, column_name)
        return cls(table.columns.tolist(), levels, is_named=True, unused=tuple(unused))

    def without_intercept(self, table: Table, penalties: Floats | None = None) -> "Encoding":
        """The same, but one category has a dummy for every level, as in R's `y ~ 0 + site`.

        A constant column of the user's own already is an intercept, and then every baseline stays.

        Args:
            penalties: How heavily each column is penalized. The first category with the least is taken.
        """
        if not self.levels or any(_is_constant(table[label]) for label in self._numeric_columns):
            return self
        penalties = np.zeros(len(self.columns)) if penalties is None else penalties
        by_column = dict(zip(self.columns, penalties, strict=True))
        label = min(self.levels, key=by_column.__getitem__)
        return replace(self, levels=self.levels | {label: [None, *self.levels[label]]})

    @property
    def _numeric_columns(self) -> list[Hashable]:
        return [label for label in self.columns if label not in self.levels]

    @property
    def names(self) -> list[Hashable]:
        """A name for each encoded column."""
        names: list[Hashable] = []
        for label in self.columns:
            if label in self.levels:
                names += [f"{label}[{level}]" for level in self.levels[label][1:]]
            else:
                names.append(label)
        return names

    @property
    def sources(self) -> Ints:
        """The position in `columns` that each encoded column comes from."""
        widths = [len(self.levels[label][1:]) if label in self.levels else 1 for label in self.columns]
        return np.repeat(np.arange(len(widths)), widths)

    def read(self, value: Any, name: str) -> Table:
        """New rows as a table. Only a table with names can hold categories."""
        reasons = (f"column {label!r} is categorical" for label in self.levels)
        return read_table(value, name, needs_names=next(reasons, ""))

    def expecting(self, frame: pd.DataFrame) -> "Encoding":
        """The same, but the other levels in `frame` count as unused and not as unknown."""
        unused = list(self.unused)
        for label, levels in self.levels.items():
            if label in frame.columns:
                others = frame[label][level_codes(levels, frame[label]) < 0]
                unused += [(label, level) for level in others.dropna().unique().tolist()]
        return replace(self, unused=tuple(dict.fromkeys(unused)))

    def encode(self, table: Table, name: str, owner: str, unseen: Unseen) -> Matrix:
        """The table's numbers and dummies: sparse if they came so, or are many and mostly zero."""
        table = self._matched(table, name, owner)
        if not isinstance(table, pd.DataFrame):
            return table
        is_sparse = [_is_sparse(dtype) for dtype in table.dtypes]
        if not self.levels and is_numeric(table):
            if all(is_sparse):
                return as_matrix(table.sparse.to_coo(), name)
            if not any(is_sparse):
                numbers = table.to_numpy(dtype=float, na_value=np.nan)  # often the frame's own memory
                if np.isfinite(numbers).all():
                    return numbers

        # Column by column, so that an error can name its column.
        sources = self.sources
        blocks = (
            self._block(label, column, f"column {given!r} of {name}", unseen)
            for label, (given, column) in zip(self.columns, table.items(), strict=True)
        )
        n_stored = len(table) * is_sparse.count(False)  # a category has at most one entry in a row
        if suits_sparse((len(table), len(sources)), n_stored):
            return sp.hstack([sp.csc_array(block) for block in blocks], format="csr")
        matrix = np.empty((len(table), len(sources)))
        starts = np.searchsorted(sources, range(len(self.columns) + 1))
        for place, block in enumerate(blocks):
            matrix[:, starts[place] : starts[place + 1]] = dense(block)
        return matrix

    def _matched(self, table: Table, name: str, owner: str) -> Table:
        """The fit's columns, in the fit's order. A table with names may have others too."""
        given = table.columns.tolist() if isinstance(table, pd.DataFrame) else None
        if self.is_named and given is not None:
            present = set(given)
            missing = [label for label in self.columns if label not in present]
            if not missing:
                return table if given == self.columns else table.iloc[:, level_codes(given, self.columns)]
            lacks_names = is_numbering(given) or is_numbering(self.columns)
            if len(given) != len(self.columns) or not lacks_names:
                raise ValueError(f"{name} lacks the column {missing[0]!r}, which {owner} was fitted with")
        if table.shape[1] != len(self.columns):
            raise ValueError(
                f"{name} has {table.shape[1]} features, but {owner} is expecting {len(self.columns)} "
                "features as input"
            )
        column_order(self.columns if self.is_named else None, given, name)  # warns that positions decide
        return table

    def _block(self, label: Hashable, column: pd.Series, name: str, unseen: Unseen) -> Matrix:
        """The encoded columns of one column of the table."""
        if _is_sparse(column.dtype) and label not in self.levels and column.dtype.kind in "biuf":
            stored = column.array.sp_values.astype(float)
            if np.isfinite(stored).all():
                rows = column.array.sp_index.indices
                return sp.csc_array((stored, rows, [0, len(rows)]), shape=(len(column), 1))
        why = "missing values (NaN) must be filled in or their rows dropped"
        _refuse(column.isna().to_numpy(), column, name, why)
        if label in self.levels:
            return self._dummies(label, column, name, unseen)
        if column.dtype.kind in "cmM":
            raise ValueError(f"{name} has type {column.dtype}; convert it to real numbers")
        plain = column if column.dtype.kind in "biuf" else column.astype(object)
        values = pd.to_numeric(plain, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        _refuse(~np.isfinite(values), column, name, "a finite number is needed")
        return values[:, None]

    def _dummies(self, label: Hashable, column: pd.Series, name: str, unseen: Unseen) -> Matrix:
        """A sparse column for each level but the baseline."""
        levels = self.levels[label]
        codes = level_codes(levels, column)
        is_new = codes < 0
        if is_new.any():
            self._report_new_levels(label, column, is_new, name, unseen)
            codes[is_new] = 1 if levels[0] is None else 0  # the first level that rows can have
        rows = np.flatnonzero(codes > 0)
        shape = (len(column), len(levels[1:]))
        return sp.csc_array((np.ones(len(rows)), (rows, codes[rows] - 1)), shape=shape)

    def _report_new_levels(
        self, label: Hashable, column: pd.Series, is_new: Bools, name: str, unseen: Unseen
    ) -> None:
        """Raise or warn, as `unseen` asks. A misspelt level is never taken for the baseline in silence."""
        known = [level for level in self.levels[label] if level is not None]
        new = column[is_new].astype(object).unique().tolist()
        misspelt = spelled_like(known, new)
        hint = f". Was {misspelt[0]!r} meant to be {misspelt[1]!r}?" if misspelt else ""
        if unseen == "raise":
            unused = [level for source, level in self.unused if source == label]
            why = f"the levels seen at fit time are {known[:20]}. unseen_levels='baseline' allows others"
            _refuse(is_new & (level_codes(unused, column) < 0), column, name, why + hint)
        if unseen != "baseline" or misspelt:
            warn(
                f"{name} holds {misspelt[0] if misspelt else new[0]!r}, which no training row had. "
                f"It is treated as the baseline, {known[0]!r}{hint}"
            )


def suits_sparse(shape: tuple[int, int], n_stored: int) -> bool:
    """Whether a matrix with so many entries that are not zero is better held as a sparse one."""
    n_entries = shape[0] * shape[1]
    return n_entries > _FEW_ENTRIES and n_stored < _SPARSE_SHARE * n_entries


def _is_sparse(dtype: object) -> bool:
    return isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0


def _is_constant(column: pd.Series) -> bool:
    """Whether every row has the same number, other than zero."""
    distinct = column.dropna().unique()
    return len(distinct) == 1 and distinct[0] != 0


def _refuse(is_bad: Bools, column: pd.Series, name: str, why: str) -> None:
    if is_bad.any():
        row = int(np.argmax(is_bad))
        value = column.iloc[row : row + 1].tolist()[0]  # as Python shows it, and not numpy
        raise ValueError(f"{name} holds {value!r} in row {row}: {why}")
