"""Python values to JSON and arrays. Only the kinds listed here can be written, or made when reading.

Plain JSON values stand for themselves. Anything else is `{tag: content}`. The tags and the fields of
the records are the file format: change them only with a new version, and go on reading the old.
"""

import dataclasses
import datetime
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from sklearn import model_selection

from qsocp import Solution
from qsocp.estimators.design import CurveLayout, TableLayout
from qsocp.estimators.encoding import Encoding
from qsocp.estimators.fitting import Fitted
from qsocp.estimators.model import Unpacker
from qsocp.functional import FunctionalData, WaveletBasis
from qsocp.selection.result import Tuning

_RECORDS: dict[str, Any] = {
    "fit": Fitted,
    "table_layout": TableLayout,
    "curve_layout": CurveLayout,
    "encoding": Encoding,
    "unpacker": Unpacker,
    "tuning": Tuning,
}
_SPLITTERS = {
    name: getattr(model_selection, name)
    for name in model_selection.__all__
    if name.endswith(("Fold", "Split", "Out")) and not name.startswith("Base")
}
_BIT_GENERATORS = {
    name: getattr(np.random, name) for name in ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
}


def _splitter_options(splitter: Any) -> dict[str, Any]:
    known = vars(splitter) | getattr(splitter, "cvargs", {})
    return {name: known[name] for name in inspect.signature(type(splitter)).parameters}


def _basis_options(basis: WaveletBasis) -> dict[str, Any]:
    grid = basis.grid if basis.has_grid else None
    return {"n_points": basis.n_points, "wavelet": basis.wavelet, "level": basis.level, "grid": grid}


def _bit_generator(state: dict[str, Any]) -> Any:
    generator = _BIT_GENERATORS[state["bit_generator"]]()
    generator.state = state
    return generator


def _random_state(state: dict[str, Any]) -> np.random.RandomState:
    generator = np.random.RandomState(_BIT_GENERATORS[state["bit_generator"]]())
    generator.set_state(state)
    return generator


# tag: (the types, a value's parts, the value from its parts). The first that fits is used.
_KINDS: dict[str, tuple[Any, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "float": (float, repr, float),
    "solution": (Solution, Solution.to_dict, Solution.from_dict),
    "tuple": (tuple, list, tuple),
    "set": (set | frozenset, list, set),
    "mapping": (Mapping, lambda value: [list(item) for item in value.items()], dict),
    "objects": (
        np.ndarray,
        lambda array: [list(array.shape), list(array.flat)],
        lambda parts: np.fromiter(parts[1], object).reshape(parts[0]),
    ),
    "sequence": (range | pd.Index | pd.api.extensions.ExtensionArray, list, list),
    "series": (
        pd.Series,
        lambda series: [series.to_numpy(), series.index],
        lambda parts: pd.Series(parts[0], index=parts[1]),
    ),
    "frame": (
        pd.DataFrame,
        lambda frame: {label: column.to_numpy() for label, column in frame.items()},
        pd.DataFrame,
    ),
    "sparse": (
        sp.sparray | sp.spmatrix,
        lambda matrix: [(csr := sp.csr_array(matrix)).data, csr.indices, csr.indptr, csr.shape],
        lambda parts: sp.csr_array(tuple(parts[:3]), shape=parts[3]),
    ),
    "interval": (
        pd.Interval,
        lambda span: [span.left, span.right, span.closed],
        lambda parts: pd.Interval(*parts),
    ),
    "timestamp": (datetime.datetime, lambda moment: moment.isoformat(), pd.Timestamp),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "basis": (WaveletBasis, _basis_options, lambda options: WaveletBasis(**options)),
    "curves": (
        FunctionalData,
        lambda data: {"curves": data.curves, "scalars": data.scalars, "grids": data.grids},
        lambda options: FunctionalData(**options),
    ),
    "random_state": (np.random.RandomState, lambda state: state.get_state(legacy=False), _random_state),
    "generator": (
        np.random.Generator,
        lambda generator: generator.bit_generator.state,
        lambda state: np.random.Generator(_bit_generator(state)),
    ),
}


class Encoder:
    """Turns values into JSON, and sets their numeric arrays aside in `arrays`."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if (
            value is None
            or isinstance(value, str | int)
            or (isinstance(value, float) and math.isfinite(value))
        ):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        for tag, record in _RECORDS.items():
            if type(value) is record:
                names = [field.name for field in dataclasses.fields(value) if not field.name.startswith("_")]
                return {tag: {name: self.encode(getattr(value, name)) for name in names}}
        if type(value) in _SPLITTERS.values():
            return {"splitter": self.encode([type(value).__name__, _splitter_options(value)])}
        for tag, (kind, to_parts, _) in _KINDS.items():
            if isinstance(value, kind):
                return {tag: self.encode(to_parts(value))}
        raise TypeError(f"a value of type {type(value).__name__} cannot be saved without pickle")


class Decoder:
    """The inverse of `Encoder`, given a function that reads an array by its number."""

    def __init__(self, read_array: Callable[[int], np.ndarray]):
        self._read_array = read_array

    def decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((tag, content),) = value.items()
        if tag == "array":
            return self._read_array(content)
        if tag in _RECORDS:
            return _RECORDS[tag](**{name: self.decode(field) for name, field in content.items()})
        if tag == "splitter":
            name, options = self.decode(content)
            return _SPLITTERS[name](**options)
        return _KINDS[tag][2](self.decode(content))
