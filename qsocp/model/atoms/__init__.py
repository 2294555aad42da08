"""The built-in atoms. Each keeps its value, its conic form, its proximal map and its conjugate together."""

# `__all__` is the one list of them: `qsocp` exports it, and the API page shows it.
from qsocp.model.atoms.grouped import GroupL2 as GroupL2
from qsocp.model.atoms.grouped import group_l2, l2, linf
from qsocp.model.atoms.piecewise import L1 as L1
from qsocp.model.atoms.piecewise import CheckLoss as CheckLoss
from qsocp.model.atoms.piecewise import check_loss, composite_check_loss, l1, pos
from qsocp.model.atoms.quadratic import quad_form, ridge
from qsocp.model.atoms.ranked import sorted_l1
from qsocp.model.atoms.smooth import expectile_loss, huber_loss, smoothed_check_loss
from qsocp.model.atoms.spectral import nuclear
from qsocp.model.atoms.tails import cvar, maximum

__all__ = [
    "check_loss",
    "composite_check_loss",
    "cvar",
    "expectile_loss",
    "group_l2",
    "huber_loss",
    "l1",
    "l2",
    "linf",
    "maximum",
    "nuclear",
    "pos",
    "quad_form",
    "ridge",
    "smoothed_check_loss",
    "sorted_l1",
]
