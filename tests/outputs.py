"""Whether what a block prints is the output that its page shows.

Words and whole numbers must be the same. Other numbers may differ by the solvers' tolerance, or in the
rounding of their last digit. A number is exempt only by its label, which is the word before it or the
heading of its column: times and iteration counts, and gaps and violations that are both within tolerance.
"""

import re
from decimal import Decimal
from itertools import zip_longest

TOL = Decimal("1e-6")
ANY_VALUE = {"seconds", "iterations"}
ANY_SMALL_VALUE = {"gap", "violation"}

_NUMBER = r"-?\d+(?:\.\d*)?(?:e[-+]?\d+)?"
_TOKEN = re.compile(rf"{_NUMBER}|\w+|\S")


def differences(shown, printed):
    """The pairs of lines that do not agree. Spacing is free, since it follows the numbers' widths."""
    lines = zip_longest(_lines(shown), _lines(printed), fillvalue=("", []))
    return [
        (old_line, new_line)
        for (old_line, old), (new_line, new) in lines
        if len(old) != len(new)
        or not all(_agree(a, b, label) for (a, label), (b, _) in zip(old, new, strict=True))
    ]


def _lines(text):
    """Each line that is not blank, with its tokens and their labels."""
    headings = []
    for line in filter(str.strip, text.splitlines()):
        cells = line.split()
        if len(cells) == len(headings):
            labelled = [
                (token, h) for cell, h in zip(cells, headings, strict=True) for token in _TOKEN.findall(cell)
            ]
        else:
            tokens = _TOKEN.findall(line)
            labelled = list(zip(tokens, ["", *tokens], strict=False))
            is_heading = "  " in line.strip() and all(cell.isidentifier() for cell in cells)
            headings = cells if is_heading else []
        yield line, labelled


def _agree(shown, printed, label):
    if not (re.fullmatch(_NUMBER, shown) and re.fullmatch(_NUMBER, printed)):
        return shown == printed
    a, b = Decimal(shown), Decimal(printed)
    size = max(abs(a), abs(b))
    if label in ANY_VALUE or (label in ANY_SMALL_VALUE and size <= TOL):
        return True
    last_digit = min(a.as_tuple().exponent, b.as_tuple().exponent)
    if last_digit == 0:
        return a == b
    # In a number as short as 0.5, another last digit is another result.
    rounding = min(Decimal(10) ** last_digit, size / 100)
    return abs(a - b) <= max(rounding, 2 * TOL * size)
