"""An estimator's arguments as the user gave them, with the checks that several of them share."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from qsocp.model.checks import Floats, as_vector, refuse_where
from qsocp.selection.scores import check_choice


class Options:
    """The arguments by name, with numpy's scalars as Python's and "auto" as whatever `auto` says it means."""

    def __init__(self, given: Mapping[str, Any], defaults: Mapping[str, object]):
        self._given = {name: plain(value) for name, value in given.items()}
        self.defaults = defaults
        self.auto: dict[str, object] = {}

    def __getitem__(self, name: str) -> Any:
        return self.auto.get(name, "auto") if self.is_auto(name) else self._given[name]

    def is_auto(self, name: str) -> bool:
        return isinstance(self._given[name], str) and self._given[name] == "auto"

    def flag(self, name: str) -> bool:
        if not isinstance(self[name], bool):
            raise ValueError(f"{name} must be True or False, got {self[name]!r}")
        return self[name]

    def choice(self, name: str, choices: Iterable[str | bool | None]) -> Any:
        check_choice(self[name], tuple(choices), name)
        return self[name]

    def is_set(self, name: str) -> bool:
        """Whether the user gave it another value than its default."""
        value, default = self._given[name], self.defaults[name]
        return not (value is default or (isinstance(value, str | int | float) and value == default))

    def refuse_unused(self, names: Iterable[str], why: str) -> None:
        if name := next(filter(self.is_set, names), None):
            raise ValueError(f"{name} has no effect {why}")


def plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic | np.ndarray) and value.ndim == 0 else value


def as_lambdas(value: Any, name: str) -> Floats:
    """One number or several, none of them negative."""
    values = as_vector(value, name)
    refuse_where(values < 0, values, name, "must not be negative")
    if not values.size:
        raise ValueError(f"{name} is empty")
    return np.atleast_1d(values)
