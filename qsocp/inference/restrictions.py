"""A hypothesis, in any of the ways to write one, as R and q of `R @ params = q`."""

import re
from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints

from qsocp.data.labels import is_numbering
from qsocp.model.checks import Floats, as_array

Terms = Mapping[Hashable, Sequence[int]]  # the places of the coefficients that each name stands for
Rows = tuple[Floats, Floats]

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def read_restrictions(given: Any, index: pd.Index, terms: Terms) -> Rows:
    if _is_name(given, terms) or isinstance(given, str):
        parts = [_statement(given, index, terms)]
    elif isinstance(given, pd.Series | pd.DataFrame) and _is_numeric(given):
        parts = [_matrix(given, 0.0, index, terms)]
    elif isinstance(given, Mapping):
        statements = [(_statement(key, index, terms), value) for key, value in given.items()]
        parts = [(rows, values + _values(value, len(rows))) for (rows, values), value in statements]
    elif (
        isinstance(given, tuple)
        and len(given) == 2
        and np.ndim(given[0]) > 0
        and not isinstance(given[0], tuple)
    ):
        parts = [_matrix(given[0], given[1], index, terms)]
    elif not np.iterable(given):
        raise _unknown(given, index)
    elif _is_matrix(given := list(given), len(index)):
        is_rows = np.ndim(given[0]) > 0
        parts = [_matrix(row, 0.0, index, terms) for row in (given if is_rows else [given])]
    else:
        parts = [_statement(item, index, terms) for item in given]
    if not sum(len(rows) for rows, _ in parts):
        raise ValueError("there is no restriction to test")
    return np.vstack([rows for rows, _ in parts]), np.concatenate([values for _, values in parts])


def _is_numeric(table: pd.Series | pd.DataFrame) -> bool:
    return isinstance(table, pd.DataFrame) or pd.api.types.is_numeric_dtype(table)


def _is_matrix(items: list[object], width: int) -> bool:
    """Rows, or one row: fewer numbers than that are the names of an array's columns."""
    is_row = len(items) == width and all(isinstance(item, Real) for item in items)
    return is_row or any(isinstance(item, list | np.ndarray | pd.Series) for item in items)


def _is_name(value: Any, terms: Terms) -> bool:
    try:
        return value in terms
    except TypeError:  # a tuple that holds an array
        return False


def _matrix(rows: Any, values: Any, index: pd.Index, terms: Terms) -> Rows:
    """Labelled columns go by name, and those left out are zero. Labelled values go by the rows' labels."""
    rows = rows.to_frame().T if isinstance(rows, pd.Series) else rows
    if isinstance(rows, pd.DataFrame):
        if isinstance(values, pd.Series) and len(rows) > 1 and not is_numbering(values.index.tolist()):
            if set(values.index) != set(rows.index):
                raise ValueError(f"q has the labels {values.index.tolist()}, but R has {rows.index.tolist()}")
            values = values.loc[rows.index]
        if not (is_numbering(labels := rows.columns.tolist()) and len(labels) == len(index)):
            picked = np.zeros((len(labels), len(index)))
            for row, label in zip(picked, labels, strict=True):
                if len(places := _places(label, index, terms)) > 1:
                    raise ValueError(f"{label!r} stands for {len(places)} coefficients: label each by itself")
                row[places] = 1.0
            rows = as_array(rows.fillna(0), "R") @ picked
    matrix = np.atleast_2d(as_array(rows, "R"))
    if matrix.shape[1:] != (len(index),):
        raise ValueError(
            f"R must have a column for each of the {len(index)} params, got shape {matrix.shape}"
        )
    return matrix, _values(values, len(matrix))


def _values(given: Any, count: int) -> Floats:
    if (values := as_array(given, "q").ravel()).size not in (1, count):
        raise ValueError(f"q must have a value for each of the {count} restrictions, got {values.size}")
    return np.broadcast_to(values, count)


def _statement(given: Any, index: pd.Index, terms: Terms) -> Rows:
    """A name, which is to be zero, or equations."""
    if isinstance(given, str) and given not in terms:
        return _equations(given, index, terms)
    places = _places(given, index, terms)
    return np.eye(len(index))[places], np.zeros(len(places))


def _places(name: Any, index: pd.Index, terms: Terms) -> list[int]:
    if not _is_name(name, terms):
        raise _unknown(name, index)
    return list(terms[name])


def _equations(text: str, index: pd.Index, terms: Terms) -> Rows:
    """A name that stands for several coefficients makes an equation for each."""
    formula, names = _with_plain_names(text, index, terms)
    if any(equation.count("=") > 1 for equation in formula.split(",")):
        raise ValueError(f"{text!r} has a chain of equations: write 'a = b, b = c'")
    try:
        parsed = LinearConstraints.from_spec(formula, [f"v{number}" for number in range(len(names))])
    except (FormulaicError, RuntimeError, ArithmeticError, KeyError, ValueError, SyntaxError) as error:
        raise ValueError(
            f"{text!r} is not a list of linear equations, such as 'a - 2 * b = 1, c = 0'"
        ) from error
    blocks, values = [np.empty((0, len(index)))], [np.empty(0)]
    for factors, value in zip(parsed.constraint_matrix, parsed.constraint_values, strict=True):
        used = {names[number]: factors[number] for number in np.flatnonzero(factors)}
        if not used:
            raise ValueError(
                f"an equation of {text!r} names no coefficient. A numbered column is written `0`"
            )
        widest = max(used, key=lambda name: len(terms[name]))
        block = np.zeros((len(terms[widest]), len(index)))
        for name, factor in used.items():
            if len(terms[name]) != len(block):
                raise ValueError(
                    f"{widest!r} has {len(block)} coefficients, but {name!r} has {len(terms[name])}"
                )
            block[np.arange(len(block)), terms[name]] += factor
        blocks.append(block)
        values.append(np.full(len(block), float(value)))
    return np.vstack(blocks), np.concatenate(values)


def _with_plain_names(text: str, index: pd.Index, terms: Terms) -> tuple[str, list[Hashable]]:
    """The text as formulaic's parser takes it, with the names that v0, v1 and so on stand for.

    That parser knows no names such as `age[(30, 40]]`, no exponents, and no sign after an operator.
    """
    spellings = {f"{name[1]}[{name[0]:g}]": name for name in index} if index.nlevels > 1 else {}
    spellings |= {f"`{name}`": name for name in terms} | {
        f"`{text}`": name for text, name in spellings.items()
    }
    spellings |= {name: name for name in terms if isinstance(name, str) and name}
    known = "|".join(map(re.escape, sorted((key for key in spellings if key in text), key=len, reverse=True)))
    numbers: dict[Hashable, int] = {}

    def plain(match: re.Match[str]) -> str:
        if match["name"]:
            return f" v{numbers.setdefault(spellings[match['name']], len(numbers))} "
        if match["number"]:
            return np.format_float_positional(float(match["number"]), trim="0")
        raise _unknown(match[0].strip("`"), index)

    pattern = rf"(?P<name>{known or '(?!)'})(?![\w.\[])|(?P<number>{_NUMBER})|`[^`]*`|[\w.]+(?:\[[^]]*\])?"
    formula = re.sub(pattern, plain, text).replace("==", "=")
    formula = re.sub(r"(?<=[-+*=,])\s*([-+])", r" (\g<1>1) * ", formula)
    return re.sub(r"/\s*([-+])", r"/ (\g<1>1) / ", formula), list(numbers)


def _unknown(name: object, index: pd.Index) -> ValueError:
    return ValueError(f"{name!r} is not among the params {index.tolist()!r:.200}")
