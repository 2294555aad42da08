"""An expression in a table's columns, such as `log(income)`, and which of those are safe to load.

formulaic evaluates Python. No name of a column and no text ever reaches it: each stands in the code as an
alias, such as `_3_`. Code is safe if it holds only those, numbers, arithmetic and the functions listed here.
"""

import ast
import difflib
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from qsocp.data.numbers import as_numbers
from qsocp.model.checks import Floats, Ints

ALIAS = re.compile(r"\b_\d+_\b")
_NUMPY = (
    "abs ceil clip cos exp floor log log10 log1p log2 maximum minimum pi power round sin sqrt square "
    "tan tanh where"
)
_FORMULAIC = "C I bs cc center cr poly scale standardize Diff Helmert Poly Sum Treatment"
_NAMES = {
    **{name: getattr(np, name) for name in _NUMPY.split()},
    **{name: TRANSFORMS[name] for name in _FORMULAIC.split()},
    "factor": TRANSFORMS["C"],
}
_SAFE = {
    *_NAMES,
    *(f"np.{name}" for name in _NUMPY.split()),
    *(f"contr.{name}" for name in ("diff", "helmert", "poly", "sum", "treatment")),
}
_SAFE_SYNTAX = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Call)
_OPERATORS = (ast.operator, ast.unaryop, ast.cmpop, ast.Load)


class UnsafeFormula(ValueError):
    """A formula with code that no saved file may hold."""


def first_unsafe(node: ast.AST, allowed: Sequence[str] = ()) -> str | None:
    """The first part of the code that is not on the fixed list, nor among those further names."""
    if isinstance(node, ast.Name | ast.Attribute):
        name = ast.unparse(node)
        return None if name in _SAFE or name in allowed or ALIAS.fullmatch(name) else name
    if isinstance(node, ast.Constant):
        is_safe = isinstance(node.value, int | float | None)
    elif isinstance(node, ast.keyword):
        is_safe = node.arg is not None and not node.arg.startswith("_")
    else:
        is_safe = isinstance(node, _SAFE_SYNTAX + _OPERATORS)
    if not is_safe:
        return ast.unparse(node)
    return next(filter(None, (first_unsafe(part, allowed) for part in ast.iter_child_nodes(node))), None)


@dataclass(frozen=True)
class Quantity:
    """Values for each row of a table.

    Attributes:
        label: As the user wrote it.
        columns: The column that each alias stands for.
        texts: The text that each other alias stands for.
        state: What transforms such as `center` learned from the training rows.
        context: The user's own functions and constants that the code names.
    """

    label: str
    code: str
    columns: dict[str, str]
    texts: dict[str, str]
    state: dict[str, Any] = field(default_factory=dict)
    context: Mapping[str, Any] = field(default_factory=dict)

    def check_safe(self) -> None:
        unsafe = next(iter(self.context), None) or first_unsafe(ast.parse(self.code, mode="eval").body)
        if unsafe is not None or "#" in self.code:  # formulaic would read a comment, which ast drops
            raise UnsafeFormula(f"{self.label} uses a function or a name that a saved formula may not")

    def values(self, table: pd.DataFrame) -> Any:
        """A column, or what formulaic's transforms give."""
        if self.code in self.columns:
            return self._column(self.code, table)
        known = {alias: self._column(alias, table) for alias in self.columns}
        try:
            with np.errstate(all="ignore"):  # what is not finite is refused later, with its row
                names = {**TRANSFORMS, **_NAMES, **self.context, **self.texts, **known}
                return stateful_eval(self.code, names, None, self.state, None)
        except NameError as error:
            if f"{error.name}(" in self.code:
                raise ValueError(
                    f"{self.label} calls {error.name}, which is no function of formulas. Give it in context="
                ) from None
            raise unknown_column(str(error.name), table.columns) from None
        except Exception as error:
            raise ValueError(f"{self.label} cannot be evaluated: {error}") from error

    def series(self, table: pd.DataFrame) -> pd.Series:
        """One value for each row."""
        values = self.values(table)
        values = getattr(values, "__wrapped__", values)
        if np.shape(values) != (len(table),):
            raise ValueError(f"{self.label} must have one value for each row of the table")
        return values if isinstance(values, pd.Series) else pd.Series(values, table.index)

    def numbers(self, table: pd.DataFrame) -> Floats:
        return finite(as_numbers(self.series(table), self.label), self.label, table)

    def _column(self, alias: str, table: pd.DataFrame) -> pd.Series:
        if (name := self.columns[alias]) not in table.columns:
            raise unknown_column(name, table.columns)
        column = table[name]
        if f"{alias}." in self.code:  # as in date.dt.month
            return column
        column = as_days(column)
        if column.dtype.kind in "iu":  # products of whole numbers overflow silently
            return column.astype(float if "*" in self.code else np.int64)
        if column.dtype.kind == "b":
            return column.astype(bool)
        is_number = pd.api.types.infer_dtype(column) in (
            "floating",
            "integer",
            "mixed-integer-float",
            "decimal",
        )
        return column.astype(float) if is_number else column


def columns_in(quantities: Iterable[Quantity]) -> list[str]:
    return list(dict.fromkeys(name for quantity in quantities for name in quantity.columns.values()))


def as_days(column: pd.Series) -> pd.Series:
    """Dates as days since 1970, and durations in days. Any other column is returned as it is."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if pd.api.types.infer_dtype(column) in ("date", "datetime", "datetime64"):
        column = pd.to_datetime(column, utc=True) - pd.Timestamp(0, unit="s", tz="UTC")
    return column / pd.Timedelta(days=1) if column.dtype.kind == "m" else column


def finite(values: Floats, label: str, table: pd.DataFrame) -> Floats:
    """The values, which have a row for each of the table's."""
    if not np.isfinite(values).all():
        place = tuple(np.argwhere(~np.isfinite(values))[0])
        raise ValueError(
            f"{label} is {values[place]} in row {table.index[place[0]]}, where a finite number is needed"
        )
    return values


def unknown_column(name: str, columns: Sequence[str]) -> ValueError:
    close = difflib.get_close_matches(name, list(columns), 1)
    advice = f"Did you mean {close[0]!r}?" if close else f"Its columns are {list(columns)!r:.200}."
    if any(re.search(r"[^\w.]", column) for column in close or columns):
        advice += " A name with spaces or signs goes between backticks"
    return ValueError(f"the formula names {name!r}, which the table lacks. {advice}")


def is_categorical(column: pd.Series) -> bool:
    return column.dtype.kind not in "iuf"


def levels_of(column: pd.Series) -> list[Hashable]:
    """Those that occur: in the order of a category, and otherwise sorted."""
    return pd.Categorical(column).remove_unused_categories().categories.tolist()


def codes_of(column: pd.Series, levels: Sequence[Hashable]) -> Ints:
    """Each row's place among the levels, or -1."""
    codes, found = pd.factorize(column, use_na_sentinel=False)
    known, given = (pd.Index(list(part), dtype=object, tupleize_cols=False) for part in (levels, found))
    return known.get_indexer(given)[codes]


def known_codes(column: pd.Series, levels: Sequence[Hashable], label: str, unseen: str) -> Ints:
    """The same, where an unseen level is refused or counts as the first."""
    codes = codes_of(column, levels)
    if unseen == "raise" and (codes < 0).any():
        row = int(np.argmax(codes < 0))
        raise ValueError(
            f"{label} is {column.iloc[row : row + 1].tolist()[0]!r} in row {column.index[row]}: "
            f"the levels seen at fit time are {list(levels[:20])}. unseen_levels='baseline' allows others"
        )
    return np.maximum(codes, 0)
