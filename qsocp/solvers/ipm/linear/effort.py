"""How hard a Newton system is solved, and the shortcut that its layout allows at that effort."""

from enum import Enum, auto

from qsocp.numerics import NUMERICS
from qsocp.solvers.ipm.linear.layout import Layout


class Effort(Enum):
    """A run only ever moves down this list."""

    ROUGH = auto()  # by the layout's shortcut
    PRECONDITIONED = auto()  # where conjugate gradients have come to need a factor
    PLAIN = auto()
    ACCURATE = auto()  # pivoting, with the heaviest rows kept out of the normal equations


class Shortcut(Enum):
    """A way to give up digits for speed."""

    NONE = auto()
    SINGLE = auto()  # Gram matrices and their factor in single precision, for a dense design
    SQUARED = auto()  # a Cholesky factor on the rows of a band
    DIAGONAL_CG = auto()  # conjugate gradients on a large sparse border, preconditioned by its diagonal
    FACTORED_CG = auto()  # the same, preconditioned by a factor in single precision


def shortcut_for(layout: Layout, effort: Effort) -> Shortcut:
    if effort in (Effort.PLAIN, Effort.ACCURATE):
        return Shortcut.NONE
    if affordable_steps(layout):
        return Shortcut.DIAGONAL_CG if effort is Effort.ROUGH else Shortcut.FACTORED_CG
    if layout.suits_single_precision:
        return Shortcut.SINGLE
    return Shortcut.SQUARED if not layout.has_simple_core and layout.has_definite_band else Shortcut.NONE


def effort_after(shortcut: Shortcut) -> Effort:
    """What to try when that keeps too few digits."""
    if shortcut is Shortcut.NONE:
        return Effort.ACCURATE
    return Effort.PRECONDITIONED if shortcut is Shortcut.DIAGONAL_CG else Effort.PLAIN


def affordable_steps(layout: Layout) -> int:
    """The steps of conjugate gradients that a dense factor of the border's rows would pay for; or 0."""
    limits, rows = NUMERICS.ipm, layout.rows
    if any(design.operator.is_design for design in rows.designs):
        return 0
    entries = rows.entries[0].size + sum(design.operator.stored for design in rows.designs)
    solves = int(layout.border_columns.sum()) + 2
    steps = layout.border_height**3 // (limits.step_price * solves * (entries + limits.step_overhead))
    applies = layout.has_simple_core and not rows.is_equality.any() and not rows.is_idle.any()
    return min(steps, limits.most_steps) if applies and steps >= limits.least_steps else 0
