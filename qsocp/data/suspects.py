"""Columns that can be read, but probably not as their owner meant: ids, dates, and numbers left as text."""

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from qsocp.data.labels import warn
from qsocp.data.numbers import DECIMAL_COMMA

_FEW_LEVELS = 12  # so many months, or numbers as text, may well be meant as categories
_TIMES = (datetime.date, datetime.time, datetime.timedelta, pd.Period, np.datetime64, np.timedelta64)
_TIME_TEXT = re.compile(r"\d{4}[-/]\d\d|\d\d?[-/.]\d\d?[-/.]\d\d|\d\d?:\d\d")
_NUMBER_TEXT = re.compile(r"\s*[<>$€£]?\s*[-+]?\d[\d.,' ]*([eE][-+]?\d+)?\s*[%$€£]?\s*")
_ID_NAME = re.compile(r"(?i:(.*[_. ])?id|index|unnamed: 0|__index_level_\d+__)|.*[a-z]I[dD]")
_INVISIBLE = re.compile(r"[\s\u00ad\u200b-\u200f\u2060\ufeff]")
_NUMBERED_NAME = re.compile(r"(\D*?)(-?\d+(?:\.\d+)?)(\D*)")


def check_levels(levels: Sequence[Hashable], column: pd.Series, name: str) -> None:
    """Warn if a column should hardly become a dummy for each of these levels."""
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    if not is_declared:
        _refuse_numbers_as_text(levels, name)
    check_spellings(levels, name)
    is_nearly_unique = len(levels) > max(5, len(column) / 2)
    cause = _likely_cause(levels, is_many=is_nearly_unique or len(levels) > _FEW_LEVELS)
    if is_nearly_unique or (cause and not is_declared):
        warn(
            f"{name} has {len(levels)} levels in {len(column)} rows, and each becomes a dummy. "
            + (cause or "If it identifies the rows, drop it")
            + ("" if is_nearly_unique else "; if dummies are meant, make it a category")
        )


def check_spellings(levels: Iterable[Hashable], name: str) -> None:
    """Warn of two levels that read alike, such as "South" and "south "."""
    alike: dict[str, list[Hashable]] = {}
    for level in levels:
        alike.setdefault(_spelling(level), []).append(level)
    clashes = [spellings for spellings in alike.values() if len(spellings) > 1]
    if clashes:
        first, second, *_ = clashes[0]
        more = f". {len(clashes)} levels in all have several spellings" if len(clashes) > 1 else ""
        warn(
            f"{name} holds both {first!r} and {second!r}, which differ only by spaces, letter case or "
            f"type. They count as two levels; if they are one, spell them alike{more}"
        )


def spelled_like(known: Iterable[Hashable], new: Iterable[Hashable]) -> tuple[Hashable, Hashable] | None:
    """The first new level that reads like a known one, with that one."""
    by_spelling = {_spelling(level): level for level in known}
    for level in new:
        if _spelling(level) in by_spelling:
            return level, by_spelling[_spelling(level)]
    return None


def _spelling(level: Hashable) -> str:
    """The text without case, spaces or invisible characters, and with each accent written in one way."""
    text = unicodedata.normalize("NFKC", str(level)).casefold()
    return _INVISIBLE.sub("", text)


def _refuse_numbers_as_text(levels: Sequence[Hashable], name: str) -> None:
    """One stray "n/a" makes a column of measurements text, which would become a dummy for each value."""
    is_number = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").notna().to_numpy()
    if is_number.sum() > max(10, len(levels) / 2):
        stray = "" if is_number.all() else f", and {levels[int(np.argmin(is_number))]!r}"
        raise ValueError(f"{name} is text that holds numbers{stray}; convert it to numbers, or to a category")


def _likely_cause(levels: Sequence[Hashable], *, is_many: bool) -> str | None:
    """What most of the levels look like, with advice; None if they look like plain labels."""
    texts = [level for level in levels if isinstance(level, str)]
    times = [level for level in levels if isinstance(level, _TIMES) or _TIME_TEXT.match(str(level))]
    if is_many and len(times) > len(levels) / 2:
        return f"It holds dates or durations, such as {times[0]}: convert them to numbers"
    numbers = list(filter(_NUMBER_TEXT.fullmatch, texts))
    if len(numbers) <= len(levels) / 2:
        return None
    if comma := next(filter(DECIMAL_COMMA.search, numbers), None):
        return f"It holds numbers with commas, such as {comma!r}: read the file with decimal= or thousands="
    return f"It holds numbers as text, such as {numbers[-1]!r}: convert them" if is_many else None


def check_identifier(label: Hashable, column: pd.Series, name: str) -> None:
    """Warn of whole numbers that are named like an id, and differ in every row."""
    is_named_so = isinstance(label, str) and _ID_NAME.fullmatch(label)
    if is_named_so and column.dtype.kind in "iu" and column.is_unique:
        warn(f"{name} looks like an id, but is used as a number. If it only identifies the rows, drop it")


def check_points(labels: Sequence[Hashable], name: str) -> None:
    """Warn if a curve's columns are numbered out of order, as after a pivot, or a few are not points."""
    parsed = [_numbered(label) for label in labels]
    stems = [None if parts is None else parts[0] for parts in parsed]
    common_stem, count = Counter(stems).most_common(1)[0]
    if common_stem is None or count < max(3, 0.8 * len(labels), len(labels) - 5):
        return  # the names follow no pattern that a column could break
    if strays := [label for label, stem in zip(labels, stems, strict=True) if stem != common_stem]:
        warn(f"column {strays[0]!r} of {name} is not named like the others, but is read as one of its points")
        return
    directions = np.sign(np.diff([parts[1] for parts in parsed if parts]))
    turns = np.flatnonzero(directions != directions[0])
    if turns.size:
        before, after = labels[turns[0] : turns[0] + 2]
        warn(
            f"the columns of {name} are not in the order of their numbers ({after!r} follows {before!r}), "
            "but its points are read from left to right"
        )


def _numbered(label: Hashable) -> tuple[tuple[str, str], float] | None:
    """The text around the one number in a name, and that number."""
    if isinstance(label, Real):
        return ("", ""), float(label)
    match = _NUMBERED_NAME.fullmatch(label) if isinstance(label, str) else None
    return ((match[1], match[3]), float(match[2])) if match else None
