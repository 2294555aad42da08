"""A working set of rows for a tall problem, after Portnoy and Koenker (1997).

A rough fit shows that most rows lie safely above or below the final one. The loss is linear in
those, so each side merges into one row. If no merged row ends on the wrong side, the fit is exact.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qsocp.linalg.operators import as_matrix_operator
from qsocp.model.atoms import check_loss
from qsocp.model.checks import Bools, Floats
from qsocp.numerics import NUMERICS
from qsocp.solvers.base import Point
from qsocp.standard.form import Memo, StandardForm

Solve = Callable[[StandardForm, bool], Point | None]  # a form, and whether a rough answer will do


def sample_size(form: StandardForm) -> int | None:
    """How many rows the rough fit needs; None if screening rows would not pay."""
    if len(form.coupled) != 1 or not form.is_regression:
        return None
    design = form.coupled[0].operator
    if design.copies > 1 or not design.is_dense:
        return None
    size = int(NUMERICS.row_screening.sample * (design.rows**2 * design.stored / design.rows) ** (1 / 3))
    return size if design.rows >= max(NUMERICS.row_screening.least_rows, 3 * size) else None


def solve_by_rows(form: StandardForm, size: int, start: Point | None, solve: Solve) -> Point | None:
    """A point of the full problem, from solves on few rows; None if those did not settle."""
    (block,) = form.coupled
    matrix = as_matrix_operator(block.operator).matrix
    rows = len(matrix)
    if start is None:
        sample = np.zeros(rows, bool)
        sample[np.random.default_rng(0).choice(rows, size, replace=False)] = True
        start = solve(_with_rows(form, sample, [], rows / size), True)
    if start is None:
        return None
    # A row's residual is as uncertain as the row is long.
    z = block.argument(start[0])
    closeness = np.abs(z) / np.sqrt(np.einsum("ij,ij->i", matrix, matrix) + 1e-12)
    band = np.zeros(rows, bool)
    sides = [z > 0, z <= 0]
    for width in NUMERICS.row_screening.bands:
        band |= closeness <= np.quantile(closeness, min(width * size / rows, 1))
        merged = [side & ~band for side in sides if np.any(side & ~band)]
        if (point := solve(_with_rows(form, band, merged, 1.0), False)) is None:
            return None
        wrong = ~band & ((block.argument(point[0]) > 0) != sides[0])
        if not wrong.any():
            return point[0], [_spread_duals(block.term.dual_room(), point[1][0], band, merged)]
        if wrong.sum() < size:
            band |= wrong
    return None


def _with_rows(form: StandardForm, kept: Bools, merged: list[Bools], factor: float) -> StandardForm:
    """The form on the kept rows, with its loss times `factor`, and one mean row for each merged set."""
    (block,) = form.coupled
    design = as_matrix_operator(block.operator)
    slopes = block.term.as_slopes()
    assert slopes
    means = np.array([side * slopes.upper / (side @ slopes.upper) for side in merged]).reshape(-1, kept.size)
    upper, lower = (np.concatenate([w[kept], [side @ w for side in merged]]) for w in slopes)
    smaller = replace(
        block,
        term=check_loss(np.zeros(upper.size), upper / (upper + lower), weights=upper + lower),
        operator=replace(design, matrix=np.vstack([design.matrix[kept], means @ design.matrix])),
        offset=np.concatenate([block.offset[kept], means @ block.offset]),
        weight=block.weight * factor,
        clipped=None,
    )
    return replace(form, blocks=[smaller if other is block else other for other in form.blocks], memo=Memo())


def _spread_duals(weights: Floats, duals: Floats, band: Bools, merged: list[Bools]) -> Floats:
    full = np.zeros(band.size)
    count = int(band.sum())
    full[band] = duals[:count]
    for side, dual in zip(merged, duals[count:], strict=True):
        full[side] = dual * weights[side] / (side @ weights)
    return full
