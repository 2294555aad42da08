"""A working set of rows for a tall problem, after Portnoy and Koenker (1997).

A rough fit shows that most rows lie safely above or below the final one. The loss is linear in
those, so each side merges into one row. If no merged row ends on the wrong side, the fit is exact.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from qsocp.model.checks import Bools, Floats
from qsocp.solvers.base import Point
from qsocp.standard.form import Memo, StandardForm
from qsocp.standard.operators import as_matrix_operator

Solve = Callable[[StandardForm, bool], Point | None]  # a form, and whether a rough answer will do


def sample_size(form: StandardForm) -> int | None:
    """How many rows the rough fit needs; None if screening rows would not pay."""
    design: Any = form.coupled[0].operator
    if len(form.coupled) > 1 or not form.is_regression or design.copies > 1 or not design.is_dense:
        return None
    size = int(1.3 * (design.rows**2 * design.columns.size) ** (1 / 3))
    return size if design.rows >= max(8000, 3 * size) else None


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
    band, sides = np.zeros(rows, bool), [z > 0, z <= 0]
    for width in (1.5 * size, 1.5 * size, 2 * size, 3 * size):
        band |= closeness <= np.quantile(closeness, min(width / rows, 1))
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
    design: Any = block.operator
    loss: Any = block.term
    means = np.array([side * loss.upper / (side @ loss.upper) for side in merged]).reshape(
        len(merged), kept.size
    )
    upper, lower = (
        np.concatenate([w[kept], [side @ w for side in merged]]) for w in (loss.upper, loss.lower)
    )
    smaller = replace(
        block,
        term=loss._with(upper=upper, lower=lower, size=upper.size),
        operator=replace(design, matrix=np.vstack([design.matrix[kept], means @ design.matrix])),
        offset=np.concatenate([block.offset[kept], means @ block.offset]),
        weight=block.weight * factor,
        clipped=None,
    )
    return replace(form, blocks=[smaller if other is block else other for other in form.blocks], memo=Memo())


def _spread_duals(weights: Floats, duals: Floats, band: Bools, merged: list[Bools]) -> Floats:
    full, count = np.zeros(band.size), int(band.sum())
    full[band] = duals[:count]
    for side, dual in zip(merged, duals[count:], strict=True):
        full[side] = dual * weights[side] / (side @ weights)
    return full
