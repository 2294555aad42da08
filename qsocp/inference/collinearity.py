"""Which columns are combinations of those before them."""

from collections.abc import Hashable, Sequence

import numpy as np

from qsocp.model.checks import Bools, Floats

_DEPENDENT = 1e-7  # of a column's spread
_ROUNDING = 1e-13  # of its size
_MOST_NAMES = 8


def independent(columns: Floats, has_intercept: bool) -> Bools:
    """Those that add a direction to the intercept and the columns before them, by Gram-Schmidt."""
    centred = columns - has_intercept * columns.mean(axis=0)
    least = _DEPENDENT * np.linalg.norm(centred, axis=0) + _ROUNDING * np.linalg.norm(columns, axis=0)
    if columns.shape[1] < len(columns):
        is_new = np.abs(np.diagonal(np.linalg.qr(centred, mode="r"))) > least
        if is_new.all():
            return is_new
    basis, is_new = np.empty((len(columns), 0)), np.zeros(columns.shape[1], bool)
    for place, column in enumerate(centred.T):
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
        raise ValueError(f"column {names[place]!r} is {what}: its coefficient has no standard error. Drop it")
    units = centred[:, : place + 1] / np.linalg.norm(centred[:, : place + 1], axis=0)
    parts = np.linalg.lstsq(units[:, :-1], units[:, -1])[0]
    others = [repr(names[own]) for own in np.flatnonzero(np.abs(parts) > 1e-5).tolist()]
    listed = ", ".join(others[:_MOST_NAMES]) + (" and more" if len(others) > _MOST_NAMES else "")
    raise ValueError(
        f"column {names[place]!r} is collinear with {listed}, so their coefficients cannot be told apart. "
        "Drop one of them"
    )
