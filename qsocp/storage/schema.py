"""The saved format: the records, their keys, and the version in which each key came.

A key is part of the format and never changes. If a class renames an attribute, name it in `attribute`.
To add a field, raise `VERSION` and give the field that `since`; older files then take the class's default.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from qsocp.additive.curve import Curve
from qsocp.additive.estimator import AdditiveQuantileRegressor
from qsocp.additive.fitted import AdditiveFit
from qsocp.additive.linear import Linear
from qsocp.additive.quantities import Quantity
from qsocp.additive.smooth import Smooth
from qsocp.additive.splines import Splines
from qsocp.additive.subjects import Subjects
from qsocp.data.encoding import Encoding
from qsocp.estimators import FunctionalQuantileRegressor, PenalizedQuantileRegressor
from qsocp.estimators.conformal import Calibration, ConformalIntervals
from qsocp.estimators.design import CurveLayout, TableLayout
from qsocp.estimators.fitted import Fitted
from qsocp.estimators.unpacking import CalibratedUnpacker, Unpacker
from qsocp.functional import FunctionalData, WaveletBasis
from qsocp.functional.bases import MatrixBasis
from qsocp.functional.images import ImageBasis
from qsocp.selection.result import Tuning
from qsocp.solvers.solution import Solution

FORMAT, VERSION = "qsocp-estimator", 5
_BYTES_A_POINT = 64  # of a basis: its grid, weights and levels, and the slope on it

# An estimator's options are saved under their public names, and one that a file lacks takes its default.
ESTIMATORS = {
    "PenalizedQuantileRegressor": PenalizedQuantileRegressor,
    "FunctionalQuantileRegressor": FunctionalQuantileRegressor,
    "AdditiveQuantileRegressor": AdditiveQuantileRegressor,
    "ConformalIntervals": ConformalIntervals,
}


@dataclass(frozen=True)
class Field:
    key: str
    since: int = 1
    attribute: str | None = None

    @property
    def name(self) -> str:
        """What the class calls it."""
        return self.attribute or self.key


@dataclass(frozen=True)
class Record:
    """A class in the file. By default its fields are its attributes, and the arguments that make it.

    Attributes:
        growth: The bytes that building it takes beyond its parts, since a few digits can ask for any amount.
    """

    kind: type
    fields: tuple[Field, ...]
    take_apart: Callable[[Any], Mapping[str, object]] | None = None
    put_together: Callable[[dict[str, Any]], object] | None = None
    growth: Callable[[dict[str, Any]], float] | None = None


def _fields(keys: str, since: int = 1) -> tuple[Field, ...]:
    return tuple(Field(key, since) for key in keys.split())


def _basis_parts(basis: WaveletBasis | MatrixBasis) -> dict[str, object]:
    return vars(basis) | {"grid": basis.grid if basis.has_grid else None}


def _wavelet_bytes(parts: dict[str, Any]) -> float:
    """Wavelets on an interval keep a rotation for each block of points."""
    return parts["n_points"] * (2000 if parts["wavelet"] == "interval" else _BYTES_A_POINT)


def _image_bytes(parts: dict[str, Any]) -> float:
    return _BYTES_A_POINT * math.prod(axis.n_points for axis in parts["axes"])


def _matrix_bytes(parts: dict[str, Any]) -> float:
    return _BYTES_A_POINT * math.prod(parts["synthesis"].shape[:-1])


def _group_bytes(parts: dict[str, Any]) -> float:
    return 16 * float(parts["groups"].max(initial=0))


def _quantile_bytes(parts: dict[str, Any]) -> float:
    return 8 * math.prod(parts["quantile_shape"])


def _curve_parts(data: FunctionalData) -> dict[str, object]:
    frames = {name: pd.DataFrame(data.curves[name], columns=own) for name, own in data._point_names.items()}
    named = {name: frame for name, frame in frames.items() if frame.columns.is_unique}
    return vars(data) | {"curves": data.curves | named}


def _safe_quantity(parts: dict[str, Any]) -> Quantity:
    """Its code is all that a loaded fit evaluates."""
    quantity = Quantity(**parts)
    quantity.check_safe()
    return quantity


RECORDS = {
    "fit": Record(
        Fitted,
        _fields("layout quantiles quantile_weights penalty reweight n_rows unpack lambdas")
        + _fields("solution tuning pilot_tuning")
        + _fields("alone digest", since=3)
        + _fields("clusters", since=4),
    ),
    "table_layout": Record(TableLayout, _fields("encoding is_penalized groups labels"), growth=_group_bytes),
    "curve_layout": Record(CurveLayout, _fields("bases encoding") + _fields("point_names", since=3)),
    "encoding": Record(Encoding, _fields("columns levels is_named") + _fields("unused", since=3)),
    "unpacker": Record(
        Unpacker, _fields("scales quantile_shape joint has_intercept has_covariates"), growth=_quantile_bytes
    ),
    "calibrated_unpacker": Record(
        CalibratedUnpacker,
        _fields("quantile_shape joint has_covariates departures multiples intercepts", since=3),
    ),
    "tuning": Record(Tuning, _fields("table solutions criteria rule setting_names")),
    "solution": Record(
        Solution,
        _fields("status objective lower_bound gap evidence violation solver iterations time")
        + _fields("history attempts values duals")
        + _fields("parameters", since=2),
        Solution.to_dict,
        Solution.from_dict,
    ),
    "basis": Record(
        WaveletBasis, _fields("n_points wavelet level grid"), _basis_parts, growth=_wavelet_bytes
    ),
    "image_basis": Record(ImageBasis, _fields("axes", since=3), growth=_image_bytes),
    "matrix_basis": Record(
        MatrixBasis, _fields("synthesis levels grid", since=3), _basis_parts, growth=_matrix_bytes
    ),
    "curves": Record(FunctionalData, _fields("curves scalars grids"), _curve_parts),
    "calibration": Record(Calibration, _fields("lower upper coverage margin n_scores", since=3)),
    "additive_fit": Record(
        AdditiveFit,
        _fields("formula columns response terms quantiles coefficients names owners freedom", since=5)
        + _fields("is_ordered drops_missing n_rows model solution digest", since=5),
    ),
    "quantity": Record(
        Quantity,
        _fields("label code columns texts state context", since=5),
        lambda quantity: vars(_safe_quantity(vars(quantity))),
        _safe_quantity,
    ),
    "linear_terms": Record(Linear, _fields("factors products levels", since=5)),
    "smooth_term": Record(Smooth, _fields("label margins by levels shapes is_interaction", since=5)),
    "splines": Record(Splines, _fields("variable breaks is_periodic", since=5)),
    "subject_term": Record(Subjects, _fields("label subject levels slopes", since=5)),
    "curve_term": Record(Curve, _fields("label layout", since=5)),
}
