"""Aligned text tables, and CSV files in which text stays text."""

import csv
import io
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from pathlib import Path

Row = Mapping[str, object]

_FORMULA_STARTS = ("=", "+", "-", "@", "\t")


def format_table(rows: Iterable[Row], *, formats: Mapping[str, str] | None = None) -> str:
    """Lay rows out as a table that reads in a terminal and is also Markdown.

    Args:
        rows: One mapping a row. Columns come in order of first appearance; None and NaN are blank.
        formats: A format specification by column, such as ".1e". Other floats get four digits.
    """
    rows = list(rows)
    columns = _columns(rows)
    if not columns:
        return "(no rows)"
    formats = formats or {}
    body = [[_show(row.get(column), formats.get(column)) for column in columns] for row in rows]
    header = [_show(column, None) for column in columns]
    widths = [max(3, *map(len, cells)) for cells in zip(header, *body, strict=True)]
    numeric = [not any(isinstance(row.get(column), str) for row in rows) for column in columns]

    def line(cells: Sequence[str]) -> str:
        padded = zip(cells, widths, numeric, strict=True)
        return "| " + " | ".join(c.rjust(w) if right else c.ljust(w) for c, w, right in padded) + " |"

    rule = ["-" * (w - 1) + (":" if right else "-") for w, right in zip(widths, numeric, strict=True)]
    return "\n".join(line(cells) for cells in [header, rule, *body])


def write_csv(path: str | Path, rows: Iterable[Row]) -> Path:
    """Write rows as UTF-8 CSV, with numbers in full and text that no spreadsheet runs as a formula."""
    rows = list(rows)
    columns = _columns(rows)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_inert, columns))
    writer.writerows([_inert(row.get(column)) for column in columns] for row in rows)
    return write_text(path, text.getvalue())


def write_text(path: str | Path, text: str) -> Path:
    """Write a file whole or not at all, making its folder if need be."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    partial.write_text(text, encoding="utf-8", newline="")
    partial.replace(path)
    return path


def _columns(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(column for row in rows for column in row))


def _is_blank(value: object) -> bool:
    return value is None or (isinstance(value, Real) and math.isnan(value))


def _show(value: object, spec: str | None) -> str:
    if _is_blank(value):
        return ""
    if isinstance(value, Real) and not isinstance(value, bool):
        return format(value, spec or ("d" if isinstance(value, Integral) else ".4g"))
    return " ".join(str(value).split()).replace("|", "\\|")


def _inert(value: object) -> object:
    if _is_blank(value):
        return ""
    if isinstance(value, Real):
        return value
    text = re.sub(r"\r\n?", "\n", str(value))  # csv leaves a lone \r unquoted, which would start a new row
    is_formula = text.startswith(_FORMULA_STARTS) or text.lstrip().startswith(_FORMULA_STARTS)
    return "'" + text if is_formula else text
