"""Read the phenotype table, as downloaded or as a spreadsheet has saved it."""

import codecs
import csv
import io
import math
import re
import unicodedata
from pathlib import Path

import pandas as pd

SUBJECT = "ScanDir ID"
RESPONSE = "ADHD Index"
COVARIATES = ("Gender", "Age", "Handedness", "DX", "Med Status", "Verbal IQ", "Performance IQ", "Full4 IQ")
QUALITY = {1: "QC_Rest_1", 2: "QC_Rest_2"}

_MEASURES = (RESPONSE, *COVARIATES, *QUALITY.values())
_CODES = {"Gender": (0, 1), "DX": (0, 1, 2, 3), "Med Status": (1, 2)} | dict.fromkeys(
    QUALITY.values(), (0, 1)
)
# Ages, IQs and scores stay far below this; a date's serial number or a lost decimal mark does not.
_LARGEST_MEASURE = 250
_MISSING_WORDS = ("", "n/a", "na", "#n/a", "nan", "null")
_MISSING_NUMBER = -999
_DELIMITERS = ",;\t|"

_Lines = list[tuple[int, list[str]]]


class StudyError(ValueError):
    """A study folder or file that cannot be used; the message names the place and the cause."""


def read_phenotypes(path: Path) -> pd.DataFrame:
    """The response, covariates and quality flags by subject id, in id order, with NaN for missing."""
    (_, header), *lines = _table(path)
    places = _locate_columns(path, header)
    subjects: dict[int, list[float]] = {}
    for number, cells in lines:
        try:
            if len(cells) <= max(places.values()) or any(cells[len(header) :]):
                raise ValueError(f"it has {len(cells)} cells and the header has {len(header)}")
            subject = _subject_id(cells[places[SUBJECT]])
            if subject in subjects:
                raise ValueError(f"subject {subject} is listed twice")
            subjects[subject] = [_measure(cells[places[column]], column) for column in _MEASURES]
        except ValueError as error:
            raise StudyError(f"{path}, line {number}: {error}") from None
    if not subjects:
        raise StudyError(f"{path} has a header and no subjects")
    return pd.DataFrame.from_dict(subjects, orient="index", columns=list(_MEASURES)).sort_index()


def _decode(path: Path) -> str:
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise StudyError(f"{path} is a workbook or an archive, not text: save the sheet as CSV")
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif raw.count(0) > len(raw) // 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError:
        # Every cell that is used is ASCII, so which legacy code page this is does not matter.
        return raw.decode("cp1252", errors="replace")


def _table(path: Path) -> _Lines:
    """The numbered rows from the header on, without blank ones, split by the header's delimiter."""
    text = _decode(path)
    for delimiter in _DELIMITERS:
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        try:
            lines = [(reader.line_num, [_clean(cell) for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise StudyError(f"{path}, line {reader.line_num}: {error}") from None
        lines = [(number, cells) for number, cells in lines if any(cells)]
        for start, (_, cells) in enumerate(lines):
            if len(cells) > 1 and _key(SUBJECT) in map(_key, cells):
                return lines[start:]
    raise StudyError(
        f"{path} has no header row with a column {SUBJECT!r}, separated by commas, semicolons or tabs"
    )


def _clean(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-").strip()


def _key(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.casefold())


def _locate_columns(path: Path, header: list[str]) -> dict[str, int]:
    keys = [_key(name) for name in header]
    needed = (SUBJECT, *_MEASURES)
    if absent := [column for column in needed if _key(column) not in keys]:
        raise StudyError(f"{path} has no column {', '.join(map(repr, absent))}")
    if repeated := [column for column in needed if keys.count(_key(column)) > 1]:
        raise StudyError(f"{path} has more than one column {', '.join(map(repr, repeated))}")
    return {column: keys.index(_key(column)) for column in needed}


def _subject_id(cell: str) -> int:
    if re.fullmatch(r"\d{1,3}([.,' ]\d{3})+", cell):
        return int(re.sub(r"\D", "", cell))
    if whole := re.fullmatch(r"(\d+)([.,]0+)?", cell):
        return int(whole[1])
    raise ValueError(f"{SUBJECT} is {cell!r}, which is not a whole number written in full")


def _measure(cell: str, column: str) -> float:
    if cell.casefold() in _MISSING_WORDS:
        return math.nan
    try:
        # No measure reaches 1000, so a comma is a decimal mark and never separates thousands.
        value = float(cell.replace(",", "."))
    except ValueError:
        raise ValueError(
            f"{column} is {cell!r}, which is not a number; write a missing value as -999, N/A or nothing"
        ) from None
    if value == _MISSING_NUMBER:
        return math.nan
    if column in _CODES and value not in _CODES[column]:
        raise ValueError(f"{column} is {cell!r}, which is not one of its codes {_CODES[column]}")
    if not abs(value) <= _LARGEST_MEASURE:
        raise ValueError(f"{column} is {cell!r}, which is too large; has a spreadsheet reformatted it?")
    return value
