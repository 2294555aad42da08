"""The labels of rows and the names of columns, and what to do when two inputs disagree on them.

Nothing here imports a library of tables, so the recipes can ask without paying for one.
"""

import inspect
import warnings
from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

_CALLERS = ("qsocp", "sklearn", "joblib")


def warn(message: str) -> None:
    """A warning that points at the user's own line, however deep in a pipeline it arose."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _CALLERS:
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


def is_numbering(labels: Sequence[Hashable]) -> bool:
    """Whether the labels are 0, 1, 2 and so on, as a table's are when nobody gave it any."""
    return all(isinstance(label, int) and label == place for place, label in enumerate(labels))


def has_named_parts(value: object) -> bool:
    """Whether it maps names to columns or curves. scipy's dok_array is a mapping too, but of entries."""
    return isinstance(value, Mapping) and not hasattr(value, "tocsr")


def is_dask(value: object) -> bool:
    """Whether it is a frame, a column or an array of Dask, which holds no values until it is computed."""
    return type(value).__module__.startswith("dask") and hasattr(value, "compute")


def row_labels(value: Any) -> "pd.Index | None":
    """A pandas index, scikit-fda's sample names, or the labels that the parts of `value` brought."""
    if is_dask(value):
        return value.index.compute() if hasattr(value, "index") else None
    if hasattr(value, "iloc"):
        return value.index
    if has_named_parts(value):
        found = [labels for part in value.values() if (labels := row_labels(part)) is not None]
        return min(found, key=is_numbering, default=None)
    if None not in getattr(value, "sample_names", [None]):
        import pandas as pd

        return pd.Index(value.sample_names)
    return getattr(value, "_row_labels", None)


def check_row_order(labels: Mapping[str, "pd.Index | None"]) -> None:
    """Warn if two inputs label their rows differently.

    Rows go by position, as in scikit-learn. To align them would be wrong as often as right: a Series made
    from an array is numbered from 0, whatever the order of the table that the array came from.
    """
    distinct: dict[str, pd.Index] = {}
    for name, index in labels.items():
        if index is not None and not any(index.equals(other) for other in distinct.values()):
            distinct[name] = index
    for first, second in combinations(distinct, 2):
        if how := _disagreement(distinct[first], distinct[second]):
            warn(
                f"the index of {second} has {how} {first}, but rows are matched by position. "
                "Put them in one order with .loc or .reindex, or pass .to_numpy() if the positions are right"
            )
            return


def _disagreement(first: "pd.Index", second: "pd.Index") -> str | None:
    """How two unequal indexes differ, in words; None if they were never meant to match."""
    if len(first) != len(second):
        return None  # the caller refuses unequal lengths
    if set(first) == set(second):
        return "the same labels in another order than"
    are_unrelated = is_numbering(first) or is_numbering(second) or first.inferred_type != second.inferred_type
    return None if are_unrelated else "other labels than"


def column_order(
    known: Sequence[Hashable] | None, given: Sequence[Hashable] | None, name: str
) -> list[int] | None:
    """Where each column of the fit stands among as many given ones, or None to take them as they come.

    Either side is None if it had no names. Names that cannot be matched give a warning.
    """
    if known is not None and given is not None:
        if list(known) == list(given):
            return None
        places = {label: place for place, label in enumerate(given)}
        if len(places) == len(given) and set(known) == set(places):
            return [places[label] for label in known]
    had_names = known is not None and not is_numbering(known)
    has_names = given is not None and not is_numbering(given)
    if had_names or has_names:
        now = "no column names" if not has_names else "other column names" if had_names else "column names"
        then = f"{list(known or ())[:5]}" if had_names else "none"
        warn(f"{name} has {now}, but the fit's had {then}, so its columns are matched by position")
    return None
