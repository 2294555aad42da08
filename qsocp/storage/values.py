"""The values that are not records, such as options and levels: their tags in the file, and their parts."""

import datetime
import inspect
from collections.abc import Callable
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
import scipy.sparse as sp
from sklearn import model_selection

_SPLITTERS = {
    name: getattr(model_selection, name)
    for name in model_selection.__all__
    if name.endswith(("Fold", "Split", "Out")) and not name.startswith("Base")
}
_BIT_GENERATORS = {
    name: getattr(np.random, name) for name in ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
}


def _splitter_parts(splitter: Any) -> list | None:
    kind, known = type(splitter), vars(splitter) | getattr(splitter, "cvargs", {})
    if kind not in _SPLITTERS.values():
        return None  # a subclass, whose code the file cannot hold
    return [kind.__name__, {name: known[name] for name in inspect.signature(kind).parameters}]


def _bit_generator(state: dict[str, Any]) -> Any:
    generator = _BIT_GENERATORS[state["bit_generator"]]()
    generator.state = state
    return generator


def _random_state(state: dict[str, Any]) -> np.random.RandomState:
    generator = np.random.RandomState(_BIT_GENERATORS[state["bit_generator"]]())
    generator.set_state(state)
    return generator


# tag: (the types, a value's parts, the value from its parts). The first that fits is used.
KINDS: dict[str, tuple[Any, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "float": (float, repr, float),
    "tuple": (tuple, list, tuple),
    "set": (set | frozenset, list, set),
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
    "time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "duration": (
        datetime.timedelta,
        lambda span: [span.days, span.seconds, span.microseconds, getattr(span, "nanoseconds", 0)],
        lambda parts: pd.Timedelta(datetime.timedelta(*parts[:3])) + pd.Timedelta(parts[3], "ns"),
    ),
    "period": (
        pd.Period,
        lambda period: [period.ordinal, period.freqstr],
        lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
    ),
    "decimal": (Decimal, str, Decimal),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "uuid": (UUID, str, UUID),
    "splitter": (tuple(_SPLITTERS.values()), _splitter_parts, lambda parts: _SPLITTERS[parts[0]](**parts[1])),
    "random_state": (np.random.RandomState, lambda state: state.get_state(legacy=False), _random_state),
    "generator": (
        np.random.Generator,
        lambda generator: generator.bit_generator.state,
        lambda state: np.random.Generator(_bit_generator(state)),
    ),
}
