"""An estimator's arguments as the user gave them, with the checks that several of them share."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from qsocp.model.checks import Floats, as_vector, refuse_where
from qsocp.selection.scores import check_choice


class Default(float):
    """A number that the user left out. Only `Options.is_given` tells it from a plain float."""


DEFAULT_RATIO = Default(0.5)


def as_default_ratio(stored: Any) -> Any:
    """A ratio that was stored when a given 0.5 could not be told from the default, and meant the same."""
    return DEFAULT_RATIO if isinstance(stored, float) and stored == DEFAULT_RATIO else stored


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
        """The option, which must be True or False."""
        if not isinstance(self[name], bool):
            raise ValueError(f"{name} must be True or False, got {self[name]!r}")
        return self[name]

    def choice(self, name: str, choices: Iterable[str | bool | None]) -> Any:
        """The option, which must be one of the choices."""
        check_choice(self[name], tuple(choices), name)
        return self[name]

    def is_given(self, name: str) -> bool:
        """Whether the user gave any value for an option whose default is a `Default`."""
        return not isinstance(self._given[name], Default)

    def is_set(self, name: str) -> bool:
        """Whether the user gave it another value than its default."""
        value = self._given[name]
        default = self.defaults[name]
        return not (value is default or (isinstance(value, str | int | float) and value == default))

    def refuse_unused(self, names: Iterable[str], why: str) -> None:
        """Raise if any of these options is set, since it would have no effect."""
        if name := next(filter(self.is_set, names), None):
            raise ValueError(f"{name} has no effect {why}")


def plain(value: Any) -> Any:
    """A numpy scalar as Python's; anything else as it is."""
    return value.item() if isinstance(value, np.generic | np.ndarray) and value.ndim == 0 else value


def as_lambdas(value: Any, name: str) -> Floats:
    """One number or several, none of them negative."""
    values = as_vector(value, name)
    refuse_where(values < 0, values, name, "must not be negative")
    if not values.size:
        raise ValueError(f"{name} is empty")
    return np.atleast_1d(values)
