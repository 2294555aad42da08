"""Which columns are combinations of those before them."""

from collections.abc import Hashable, Sequence

import numpy as np

from qsocp.inference.levels import Levels
from qsocp.model.checks import Bools, Floats

_DEPENDENT = 1e-7  # of a column's spread
_ROUNDING = 1e-13  # of its size
_MOST_NAMES = 8


class CollinearError(ValueError):
    """A coefficient that cannot be told from others."""


def independent(columns: Floats, has_intercept: bool) -> Bools:
    """Those that add a direction to the intercept, the levels of a category, and the columns before them."""
    levels = Levels.find(columns)
    is_new = np.ones(columns.shape[1], bool)
    if has_intercept and levels.codes.max() < len(levels.places):  # no row has the baseline
        is_new[levels.places[-1]] = False
    places = np.delete(np.arange(len(is_new)), levels.places)
    others = columns[:, places]
    spreads = np.linalg.norm(others - has_intercept * others.mean(axis=0), axis=0)
    least = _DEPENDENT * spreads + _ROUNDING * np.linalg.norm(others, axis=0)
    is_new[places] = _adds_a_direction(levels.within(others, has_intercept), least)
    return is_new


def spanning_basis(columns: Floats, roots: Floats, has_intercept: bool) -> Floats:
    """An orthonormal one, of the intercept and then the columns, with the rows multiplied by `roots`."""
    ones = np.ones((len(columns), int(has_intercept)))
    return np.linalg.qr(roots[:, None] * np.hstack([ones, columns[:, independent(columns, has_intercept)]])).Q


def _adds_a_direction(columns: Floats, least: Floats) -> Bools:
    """By Gram-Schmidt."""
    if columns.shape[1] < len(columns):
        is_new = np.abs(np.diagonal(np.linalg.qr(columns, mode="r"))) > least
        if is_new.all():
            return is_new
    basis, is_new = np.empty((len(columns), 0)), np.zeros(columns.shape[1], bool)
    for place, column in enumerate(columns.T):
        for _ in range(2):  # once leaves rounding errors along the basis
            column = column - basis @ (column @ basis)
        if (size := np.linalg.norm(column)) > least[place]:
            basis, is_new[place] = np.column_stack([basis, column / size]), True
    return is_new


def refuse_collinear(columns: Floats, names: Sequence[Hashable], has_intercept: bool) -> None:
    if (is_new := independent(columns, has_intercept)).all():
        return
    place, centred = int(np.argmin(is_new)), columns - has_intercept * columns.mean(axis=0)
    if not independent(columns[:, [place]], has_intercept)[0]:
        what = "constant, and so collinear with the intercept" if has_intercept else "all zero"
        raise CollinearError(
            f"column {names[place]!r} is {what}: its coefficient has no standard error. Drop it"
        )
    places = np.append(np.flatnonzero(is_new), place)
    units = centred[:, places] / np.linalg.norm(centred[:, places], axis=0)
    parts = np.linalg.lstsq(units[:, :-1], units[:, -1])[0]
    others = [repr(names[other]) for other in places[:-1][np.abs(parts) > 1e-5].tolist()]
    listed = ", ".join(others[:_MOST_NAMES]) + (" and more" if len(others) > _MOST_NAMES else "")
    raise CollinearError(
        f"column {names[place]!r} is collinear with {listed}, so their coefficients cannot be told apart. "
        "Drop one of them"
    )
