"""What either way of estimating hands to the result."""

from collections.abc import Hashable
from typing import NamedTuple

from qsocp.inference.curves import CurveResult
from qsocp.inference.estimates import Estimates
from qsocp.inference.prediction import FullModel, PlainModel
from qsocp.model.checks import Bools, Ints


class Findings(NamedTuple):
    """The estimates of the intercepts and of the columns at `places`.

    Attributes:
        is_explained: For each of a set of slopes, whether a note or a doubt says why it has no interval.
        notes: For the summary alone. The doubts are given as warnings too.
    """

    method: str
    description: str
    estimates: Estimates
    places: Ints
    curves: dict[Hashable, CurveResult]
    model: PlainModel | FullModel
    is_explained: Bools
    notes: list[str]
    doubts: list[str]
    intercept: str = "intercept"
