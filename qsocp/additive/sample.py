"""The rows that an additive model is fitted to: complete, of positive weight, and with their response."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qsocp.additive.base import Rows
from qsocp.additive.quantities import Quantity
from qsocp.data.numbers import as_numbers
from qsocp.data.sample import read_sample
from qsocp.model.checks import Bools, Floats


@dataclass(frozen=True)
class Cases:
    """The rows that count.

    Attributes:
        is_kept: Which of the user's rows these are.
    """

    rows: Rows
    y: Floats
    weights: Floats
    is_kept: Bools

    def column(self, name: str) -> np.ndarray:
        """Its values at these rows, none of which may be missing."""
        complete_rows(self.rows.table, [name], drops_missing=False)
        return _named(self.rows.table, name).to_numpy()

    def digest(self, columns: Iterable[str]) -> str:
        """A fingerprint of those columns, the curves and the weights, whatever library they came in."""
        fingerprint = hashlib.sha256(self.weights.tobytes() + self.y.astype("<f4").tobytes())
        for name in sorted(set(columns)):
            column = self.rows.table[name]
            values = (
                column.to_numpy("<f8")
                if column.dtype.kind in "biuf"
                else pd.factorize(column)[0].astype("<i8")
            )
            fingerprint.update(values.tobytes())
        for values in self.rows.curves.curves.values() if self.rows.curves else ():
            fingerprint.update(values.tobytes())
        return fingerprint.hexdigest()[:32]


def _named(table: pd.DataFrame, name: str) -> pd.Series:
    if name not in table.columns:
        raise ValueError(f"the table has no column {name!r}")
    return table[name]


def complete_rows(table: pd.DataFrame, names: Iterable[str], *, drops_missing: bool) -> Bools:
    """Those with a value in each of the named columns that the table has."""
    is_complete = np.ones(len(table), bool)
    for name in names:
        if name in table.columns and (is_missing := table[name].isna().to_numpy()).any():
            if not drops_missing:
                raise ValueError(
                    f"column {name!r} has {is_missing.sum()} missing values (NaN), the first in row "
                    f"{table.index[is_missing.argmax()]}. Fill them in, or pass missing='drop'"
                )
            is_complete &= ~is_missing
    return is_complete


def read_cases(
    rows: Rows,
    X: Any,
    y: Any,
    weights: Any,
    response: Quantity | None,
    names: Iterable[str],
    *,
    drops_missing: bool,
) -> Cases:
    """`names` are the predictors' columns. The response is the formula's left side, or y, or both alike."""
    table = rows.table
    is_in_table = response is not None and (y is None or set(response.columns.values()) <= set(table.columns))
    if response is None and y is None:
        raise ValueError(
            "the estimator requires y to be passed, but the target y is None: the formula has no left side"
        )
    if response is not None and not is_in_table and response.code not in response.columns:
        raise ValueError(
            f"the table lacks a column of {response.label}. Add it, or pass y and drop the left side"
        )
    if isinstance(weights, str):
        weights = _named(table, weights)
    names = [*names, *(response.columns.values() if response and is_in_table else ())]
    is_kept = complete_rows(table, names, drops_missing=drops_missing)
    if (
        y is not None
        and drops_missing
        and (is_known := ~np.isnan(as_numbers(y, "y")).ravel()).size == len(table)
    ):
        y, is_kept = np.where(is_known, np.ravel(as_numbers(y, "y")), 0), is_kept & is_known
    sample = read_sample(lambda *_: table, X, np.zeros(len(table)) if y is None else y, weights)
    is_kept &= sample.weights > 0
    if not is_kept.any():
        raise ValueError("no row of positive weight has a value in every column of the formula")
    rows, values = rows.where(is_kept), sample.y[is_kept]
    if response is not None and is_in_table:
        written = response.numbers(rows.table)
        if y is not None and not np.allclose(values, written, rtol=1e-6, atol=0):
            raise ValueError(
                f"y differs from {response.label}, the formula's left side: give only one of them"
            )
        values = written
    return Cases(rows, values, np.array(sample.weights[is_kept]), is_kept)


def as_evidence(weights: Floats, *, are_counts: bool) -> Floats:
    """Weights that add up to the rows that they are worth: by Kish's rule, unless they are counts."""
    return weights if are_counts else weights * (weights.sum() / (weights @ weights))
