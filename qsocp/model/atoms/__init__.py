"""The built-in atoms. Each keeps its value, its conic form, its proximal map and its conjugate together.

The standard form drops entries of weight zero through `restricted`, before it asks for anything dual.
"""

from qsocp.model.atoms.grouped import GroupL2, GroupMax, group_l2, l2, linf
from qsocp.model.atoms.piecewise import (
    L1,
    CheckLoss,
    PiecewiseLinear,
    Pos,
    check_loss,
    composite_check_loss,
    l1,
    pos,
)
from qsocp.model.atoms.quadratic import QuadForm, Ridge, quad_form, ridge
from qsocp.model.atoms.ranked import SortedL1, sorted_l1
from qsocp.model.atoms.smooth import ExpectileLoss, SmoothedCheckLoss, expectile_loss, smoothed_check_loss
from qsocp.model.atoms.weighted import Penalty

__all__ = [
    "L1",
    "CheckLoss",
    "ExpectileLoss",
    "GroupL2",
    "GroupMax",
    "Penalty",
    "PiecewiseLinear",
    "Pos",
    "QuadForm",
    "Ridge",
    "SmoothedCheckLoss",
    "SortedL1",
    "check_loss",
    "composite_check_loss",
    "expectile_loss",
    "group_l2",
    "l1",
    "l2",
    "linf",
    "pos",
    "quad_form",
    "ridge",
    "smoothed_check_loss",
    "sorted_l1",
]
