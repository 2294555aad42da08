"""From a call in a formula, such as `s(age, k=30)`, to its term."""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from qsocp.additive.base import Rows, Term
from qsocp.additive.curve import Curve
from qsocp.additive.custom import Custom
from qsocp.additive.formula import Call, Formula
from qsocp.additive.quantities import is_categorical, levels_of
from qsocp.additive.smooth import SHAPES, Smooth
from qsocp.additive.splines import Splines
from qsocp.additive.subjects import Subjects
from qsocp.estimators.design import CurveLayout
from qsocp.functional.bases import Wavelets
from qsocp.model.checks import Floats, as_count, as_positive
from qsocp.selection.scores import check_choice

_SIZES = {1: 20, 2: 8, 3: 5}  # of each margin, by their number
_OPTIONS = {"s": ("k", "by", "period", "shape"), "te": ("k", "by", "period"), "ti": ("k", "by", "period")}
_ADVICE = {
    "bs": "Every smooth is a penalized cubic spline. For bs='cc' give period=, and for 're' write re(...)",
    "re": "Slopes follow the subject, as in re(subject, time)",
}


def make_term(call: Call, formula: Formula, rows: Rows, weights: Floats, terms: Mapping[str, Any]) -> Term:
    if call.label in terms:
        return Custom.of(call.label, terms[call.label], rows.table)
    allowed = _OPTIONS.get(call.function, ())
    for option in call.options:
        if option.arg not in allowed:
            advice = _ADVICE.get(str(option.arg)) or _ADVICE.get(call.function) or f"It takes {list(allowed)}"
            raise ValueError(f"{call.label} has no option {option.arg}. {advice}")
    if not call.arguments:
        raise ValueError(f"{call.label} names no variable")
    if call.function == "re":
        return _subjects(call, formula, rows.table)
    if call.function == "curve":
        return _curve(call, formula, rows)
    return _smooth(call, formula, rows.table, weights)


def _smooth(call: Call, formula: Formula, table: pd.DataFrame, weights: Floats) -> Smooth:
    variables, count = list(map(formula.quantity, call.arguments)), len(call.arguments)
    if count not in _SIZES:
        raise ValueError(f"{call.label} has {count} variables, but a smooth takes up to three")
    given = {option.arg: formula.quantity(option.value) for option in call.options}
    by = given.pop("by", None)
    options = {name: quantity.values(table) for name, quantity in given.items()}
    sizes = _for_each(options.get("k", _SIZES[count]), count, f"k of {call.label}")
    periods = _for_each(options.get("period"), count, f"period of {call.label}")
    margins = []
    for variable, size, period in zip(variables, sizes, periods, strict=True):
        if is_categorical(variable.series(table)):
            raise ValueError(
                f"{call.label} needs numbers, but {variable.label} is {variable.series(table).dtype}. "
                "Convert it; or for a factor write by=, re(...) or its bare name"
            )
        size = max(as_count(size, f"k of {call.label}", least=3), 4)
        period = None if period is None else as_positive(period, f"period of {call.label}")
        margins.append(Splines.of(variable, variable.numbers(table), weights, size, period))
    shapes = [] if options.get("shape") is None else np.ravel(options["shape"]).tolist()
    for shape in shapes:
        check_choice(shape, tuple(SHAPES), f"shape of {call.label}")
    if len({SHAPES[shape][0] for shape in shapes}) < len(shapes):
        raise ValueError(f"the shapes {shapes} of {call.label} contradict or repeat each other")
    if shapes and (count > 1 or margins[0].is_periodic):
        raise ValueError(f"{call.label} can have a shape only if it has one variable and no period")
    is_factor = by is not None and (is_categorical(by.series(table)) or by.code.startswith(("C(", "factor(")))
    levels = levels_of(by.series(table)) if by and is_factor else None
    return Smooth(call.label, margins, by, levels, shapes, is_interaction=call.function == "ti")


def _for_each(value: Any, count: int, name: str) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple) else [value] * count
    if len(values) != count:
        raise ValueError(f"{name} must be one number, or one for each variable; got {value!r}")
    return values


def _subjects(call: Call, formula: Formula, table: pd.DataFrame) -> Subjects:
    subject, *slopes = map(formula.quantity, call.arguments)
    for slope in slopes:
        if slope.series(table).dtype.kind not in "biuf":
            raise ValueError(
                f"{call.label} takes the subject and then numbers for slopes, but {slope.label} holds "
                "none. Nested subjects each get a term, as in re(school) + re(pupil)"
            )
    if len(levels := levels_of(subject.series(table))) < 2:
        raise ValueError(f"{call.label} needs at least two subjects")
    return Subjects(call.label, subject, levels, slopes)


def _curve(call: Call, formula: Formula, rows: Rows) -> Curve:
    if (data := rows.curves) is None:
        raise ValueError(f"{call.label} needs a FunctionalData, with the table as its scalars")
    given = formula.quantity(ast.Tuple(list(call.arguments)) if call.arguments[1:] else call.arguments[0])
    names = {str(name): name for name in data.names}
    if (text := given.texts.get(given.code, given.label)) not in names:
        raise ValueError(f"{call.label} must name one of the curves {data.names}")
    name = names[text]
    basis = Wavelets("interval", None).on(data.curves[name].shape[1:], data.grids[name])
    points = {known: labels for known, labels in data._point_names.items() if known == name}
    return Curve(call.label, CurveLayout({name: basis}, None, points))
