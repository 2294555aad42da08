"""Linear restrictions on coefficients, and their Wald test."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from qsocp.model.checks import Floats, as_array

_RANK = 1e-10  # of a correlation matrix's largest eigenvalue

Terms = Mapping[Hashable, Sequence[int]]  # the places of the coefficients that each name stands for


@dataclass(frozen=True)
class WaldTest:
    """The result of a test.

    Attributes:
        statistic: Wald's statistic over `df_num`, which is compared with the F distribution.
        pvalue: The chance of a larger one if the hypothesis holds.
        df_num: The number of independent restrictions.
        df_denom: The degrees of freedom of the denominator.
    """

    statistic: float
    pvalue: float
    df_num: int
    df_denom: int

    def __repr__(self) -> str:
        return f"F({self.df_num}, {self.df_denom}) = {self.statistic:.4g}, p = {self.pvalue:.3g}"


def quadratic_form(values: Floats, covariance: Floats) -> tuple[float, int]:
    """v'C^+ v and the rank of C, which is judged in no particular units."""
    errors = np.sqrt(covariance.diagonal())
    if not (errors > 0).all():
        raise ValueError("a restriction has no variance, so it cannot be tested")
    spectrum, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    kept = spectrum > _RANK * spectrum[-1]
    return float(np.sum((values / errors @ vectors[:, kept]) ** 2 / spectrum[kept])), int(kept.sum())


def wald(matrix: Floats, values: Floats, params: Floats, covariance: Floats, df_denom: int) -> WaldTest:
    statistic, rank = quadratic_form(matrix @ params - values, matrix @ covariance @ matrix.T)
    if rank < (wanted := np.linalg.matrix_rank(matrix)):
        raise ValueError(f"the covariance has rank {rank} on these {wanted} restrictions: test fewer at once")
    if not np.allclose(matrix @ np.linalg.lstsq(matrix, values)[0], values, atol=1e-9 * np.abs(values).max()):
        raise ValueError("the restrictions contradict each other")
    return WaldTest(statistic / rank, float(stats.f.sf(statistic / rank, rank, df_denom)), rank, df_denom)


def read_restrictions(given: Any, index: pd.Index, terms: Terms) -> tuple[Floats, Floats]:
    """R and q of R params = q."""
    identity = np.eye(len(index))
    if isinstance(given, pd.DataFrame):
        if unknown := [name for name in given if name not in index]:
            raise _unknown(unknown[0], index)
        given = given.reindex(columns=index, fill_value=0).to_numpy()
    if isinstance(given, Mapping):
        pairs = [(identity[_places(name, index, terms)], value) for name, value in given.items()]
    elif isinstance(given, str) and given not in terms:
        pairs = [_equation(text, index, terms) for text in given.split(",")]
    elif _is_name(given, terms):
        pairs = [(identity[terms[given]], 0.0)]
    elif isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]) == 2:
        pairs = [(as_array(given[0], "R"), given[1])]
    elif not np.iterable(given):
        raise _unknown(given, index)
    elif _is_matrix(given := list(given), len(index)):
        pairs = [(np.atleast_2d(as_array(given, "R")), 0.0)]
    else:
        pairs = [
            _equation(own, index, terms)
            if isinstance(own, str)
            else (identity[_places(own, index, terms)], 0.0)
            for own in given
        ]
    if not pairs:
        raise ValueError("there is no restriction to test")
    matrix = np.vstack([rows for rows, _ in pairs])
    if matrix.shape[1] != len(index):
        raise ValueError(
            f"R must have a column for each of the {len(index)} params, got shape {matrix.shape}"
        )
    return matrix, np.concatenate([np.broadcast_to(as_array(value, "q"), len(rows)) for rows, value in pairs])


def _is_matrix(items: list[object], width: int) -> bool:
    """Rows, or one row: fewer numbers than that are the names of an array's columns."""
    is_row = len(items) == width and all(isinstance(item, Real) for item in items)
    return is_row or any(isinstance(item, list | np.ndarray) for item in items)


def _is_name(value: Any, terms: Terms) -> bool:
    try:
        return value in terms
    except TypeError:  # a tuple that holds an array
        return False


def _places(name: Hashable, index: pd.Index, terms: Terms) -> list[int]:
    if name not in terms:
        raise _unknown(name, index)
    return list(terms[name])


def _equation(text: str, index: pd.Index, terms: Terms) -> tuple[Floats, float]:
    """A name alone, or equal to a number or to another name."""
    left, _, right = (text, "", "") if text in terms else (part.strip() for part in text.partition("="))
    identity = np.eye(len(index))
    rows = identity[_places(left, index, terms)]
    if right in terms:
        if len(rows) != len(terms[right]):
            raise ValueError(f"{left!r} has {len(rows)} coefficients, but {right!r} has {len(terms[right])}")
        return rows - identity[list(terms[right])], 0.0
    try:
        return rows, float(right or 0)
    except ValueError:
        raise _unknown(right, index) from None


def _unknown(name: object, index: pd.Index) -> ValueError:
    return ValueError(f"{name!r} is not among the params {index.tolist()!r:.200}")
