"""Python values to JSON and arrays. Only what `schema` and `values` list can be written, or made on reading.

Plain JSON values stand for themselves. Anything else is `{tag: content}`.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from qsocp.additive.custom import Custom
from qsocp.additive.estimator import AdditiveQuantileRegressor
from qsocp.additive.fitted import AdditiveFit
from qsocp.additive.formula import Formula
from qsocp.additive.quantities import UnsafeFormula
from qsocp.data.curves import is_fdata
from qsocp.data.frames import to_pandas
from qsocp.estimators.options import Default, as_default_ratio
from qsocp.linalg.memory import Reserve
from qsocp.storage.schema import ESTIMATORS, RECORDS, Record
from qsocp.storage.values import KINDS

Json = Any


class Encoder:
    """Turns values into JSON, and sets their numeric arrays aside in `arrays`."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def estimator(self, estimator: BaseEstimator) -> dict[str, Json]:
        _check_formulas(estimator, getattr(estimator, "_fitted", None))
        fitted, options = getattr(estimator, "_fitted", None), {}
        for name, value in estimator.get_params(deep=False).items():
            if fitted and any(map(is_fdata, value.values() if isinstance(value, Mapping) else [value])):
                value = fitted.layout.read(value, name)
            if not isinstance(value, Default):  # an option that a file lacks takes its default
                options[name] = self.encode(value, f"the option {name}")
        kind = next(name for name, own in ESTIMATORS.items() if own is type(estimator))
        return {"estimator": kind, "options": options, "fit": self.encode(fitted, "the fit")}

    def encode(self, value: Any, place: str) -> Json:
        """`place` says where the value is, should it be refused."""
        value = _plain(value)
        if (
            value is None
            or isinstance(value, str | int)
            or (isinstance(value, float) and math.isfinite(value))
        ):
            return value
        if isinstance(value, list):
            return [self.encode(item, place) for item in value]
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        if type(value) in ESTIMATORS.values():
            return {"estimator": self.estimator(value)}
        for tag, record in RECORDS.items():
            if type(value) is record.kind:
                return {tag: self._record(record, value)}
        if isinstance(value, Mapping):
            items = value.items()
            return {"mapping": [[self.encode(k, place), self.encode(v, f"{place}[{k!r}]")] for k, v in items]}
        if (found := _taken_apart(value)) is not None:
            return {found[0]: self.encode(found[1], place)}
        if (table := to_pandas(value, place)) is not value:
            return self.encode(table.tolist() if isinstance(table, pd.Series) else table, place)
        advice = "Change it with set_params, which keeps the fit, or use" if "option" in place else "Use"
        raise TypeError(f"{place}: a value of type {type(value).__name__} cannot be saved. {advice} pickle")

    def _record(self, record: Record, value: object) -> dict[str, Json]:
        parts = None if record.take_apart is None else record.take_apart(value)
        return {
            field.key: self.encode(
                getattr(value, field.name) if parts is None else parts[field.name], f"the fit's {field.key}"
            )
            for field in record.fields
        }


def _check_formulas(estimator: BaseEstimator, fitted: object) -> None:
    """A formula is Python, so a file may hold only one of columns and listed functions."""
    if not isinstance(estimator, AdditiveQuantileRegressor):
        return
    has_code = isinstance(fitted, AdditiveFit) and any(isinstance(term, Custom) for term in fitted.terms)
    if estimator.terms or has_code:
        raise TypeError("a term of your own is code, which a file cannot hold. Use pickle")
    if estimator.context:
        raise UnsafeFormula("a saved formula may have no context. Write its constants out, or use pickle")
    for formula in {estimator.formula, getattr(fitted, "formula", estimator.formula)}:
        Formula(formula, None, (), {}).check_safe()


def _plain(value: Any) -> Any:
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, np.timedelta64):
        return pd.Timedelta(value)
    return value.item() if isinstance(value, np.generic) else value


def _taken_apart(value: object) -> tuple[str, object] | None:
    for tag, (kind, to_parts, _) in KINDS.items():
        if isinstance(value, kind) and (parts := to_parts(value)) is not None:
            return tag, parts
    return None


class Decoder:
    """The inverse of `Encoder`, for a file of that version."""

    def __init__(self, read_array: Callable[[int], np.ndarray], version: int, reserve: Reserve):
        self._read_array = read_array
        self._version = version
        self._reserve = reserve

    def estimator(self, content: dict[str, Json]) -> BaseEstimator:
        options = {name: self.decode(value) for name, value in content["options"].items()}
        if self._version < 5 and content["estimator"] == "FunctionalQuantileRegressor" and "ratio" in options:
            options["ratio"] = as_default_ratio(options["ratio"])
        estimator, fitted = ESTIMATORS[content["estimator"]](**options), self.decode(content["fit"])
        _check_formulas(estimator, fitted)
        return estimator if fitted is None else estimator._publish(fitted)

    def decode(self, value: Json) -> Any:
        if isinstance(value, list):
            return [self.decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((tag, content),) = value.items()
        if tag == "array":
            return self._read_array(content)
        if tag == "estimator":
            return self.estimator(content)
        if tag == "mapping":
            return dict(self.decode(content))
        if tag in RECORDS:
            return self._record(RECORDS[tag], content)
        return KINDS[tag][2](self.decode(content))

    def _record(self, record: Record, content: dict[str, Json]) -> object:
        # Before version 3, some records were written as mappings.
        stored = dict(content["mapping"]) if "mapping" in content else content
        parts = {
            own.name: self.decode(stored[own.key]) for own in record.fields if own.since <= self._version
        }
        if record.growth is not None:
            self._reserve(record.growth(parts))
        return record.kind(**parts) if record.put_together is None else record.put_together(parts)
