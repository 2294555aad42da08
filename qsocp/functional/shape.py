"""Constraints on a slope function, written on its wavelet coefficients through the inverse transform."""

from numbers import Real
from typing import Any

import numpy as np

from qsocp.errors import ModelError
from qsocp.functional.bases import CurveBasis
from qsocp.model.checks import Bools, Floats
from qsocp.model.constraints import Constraint
from qsocp.model.expression import as_expression

_FILTER_ACCURACY = 1e-10  # published wavelet filters have about twelve digits
_SIGNS = {"nonnegative": 1.0, "nonpositive": -1.0}
_TRENDS = {"increasing": 1.0, "decreasing": -1.0}


def shape_constraints(coefficients: Any, basis: CurveBasis, shapes: Any) -> list[Constraint]:
    """Constraints that give one slope a shape at every point of its grid.

    The slope is the affine expression `basis.synthesis @ coefficients`, so these are linear constraints.

    Args:
        coefficients: One curve's N wavelet coefficients, such as `theta[:N]`.
        basis: That curve's basis.
        shapes: One shape or a list of them: "nonnegative", "nonpositive", "increasing", "decreasing" (neither
            strictly), or `("zero", start, end)` for a closed interval in the units of the grid.
    """
    theta = as_expression(coefficients).ravel()
    if isinstance(basis.grid, tuple):
        raise ModelError("shapes are for curves, and not for images")
    if theta.size != basis.levels.size:
        raise ModelError(
            f"coefficients ({theta}) has {theta.size} entries, but the basis is for one curve of "
            f"{basis.levels.size} points: pass that curve's slice"
        )
    order = np.argsort(basis.grid)  # "increasing" is along the grid's values, however they are listed
    grid = basis.grid[order]
    synthesis = basis.synthesis[order]
    names, is_zero = _read(shapes, grid)

    # An inequality that the zeros already settle could never be slack, which hurts interior point solvers.
    steps = _steps(synthesis)[~(is_zero[1:] & is_zero[:-1])]
    rows = [_SIGNS[name] * synthesis[~is_zero] for name in names if name in _SIGNS]
    rows += [_TRENDS[name] * steps for name in names if name in _TRENDS]
    constraints: list[Any] = [matrix @ theta >= 0 for matrix in rows if len(matrix)]
    return [synthesis[is_zero] @ theta == 0, *constraints] if is_zero.any() else constraints


def _steps(synthesis: Floats) -> Floats:
    """Differences along the grid. A constant's are exactly 0, or rounding would say whether it increases."""
    steps = np.diff(synthesis, axis=0)
    return np.where(np.abs(steps) > _FILTER_ACCURACY * np.abs(synthesis[1:]), steps, 0.0)


def _read(shapes: Any, grid: Floats) -> tuple[list[str], Bools]:
    """The named shapes, and the points held at zero."""
    is_one = not isinstance(shapes, list | tuple) or _is_interval(shapes)
    names = []
    is_zero = np.zeros(grid.size, bool)
    for shape in [shapes] if is_one else shapes:
        if _is_interval(shape):
            is_zero |= _inside(shape, grid)
        elif isinstance(shape, str) and shape in _SIGNS | _TRENDS:
            names.append(shape)
        else:
            choices = ", ".join(map(repr, _SIGNS | _TRENDS))
            raise ModelError(f"{shape!r} is not a shape; choose from {choices} and ('zero', start, end)")
    return list(dict.fromkeys(names)), is_zero


def _is_interval(shape: Any) -> bool:
    return isinstance(shape, list | tuple) and len(shape) > 0 and str(shape[0]) == "zero"


def _inside(shape: Any, grid: Floats) -> Bools:
    """The points of the grid that ("zero", start, end) covers."""
    ends = shape[1:]
    if len(ends) != 2 or not all(isinstance(end, Real) for end in ends) or not ends[0] <= ends[1]:
        raise ModelError(f"the shape {shape!r} must be ('zero', start, end), with numbers start <= end")
    rounding = 1e-9 * np.diff(grid).min()  # so that an end at 0.3 takes in linspace's 0.30000000000000004
    inside = (grid >= ends[0] - rounding) & (grid <= ends[1] + rounding)
    if not inside.any():
        raise ModelError(
            f"the shape {shape!r} covers no point of the grid, which runs from {grid[0]:g} to {grid[-1]:g}"
        )
    return inside
