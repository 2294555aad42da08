"""Turn what users pass into arrays, or say what is wrong with it and where."""

from collections.abc import Hashable
from math import prod
from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import NDArray

from qsocp.errors import ModelError

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
Shape = tuple[int, ...]
Matrix = Any  # a dense array or a scipy sparse array; they share no useful static type


def refuse_where(bad: Any, values: Any, name: str, rule: str) -> None:
    """Raise, naming the first entry of `values` at which `bad` holds."""
    if not np.any(bad):
        return
    place = tuple(int(i) for i in np.argwhere(np.atleast_1d(bad))[0]) if np.ndim(values) else ()
    index = f"[{', '.join(map(str, place))}]" if place else ""
    raise ModelError(f"{name} {rule}, but {name}{index} is {np.asarray(values)[place]:g}")


def as_floats(value: Any, name: str, *, allow_inf: bool = False) -> Floats:
    """A float64 array of finite numbers; no copy is made of one that is so already."""
    if value is None or isinstance(value, str | bytes):
        raise ModelError(f"{name} must be numeric, got {value!r}")
    try:
        if hasattr(value, "to_numpy") and hasattr(value, "isna"):
            value = _pandas_values(value)
        array = np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else np.asarray(value)
        if array.dtype.kind in "cmM":
            raise TypeError(f"its type is {array.dtype}")
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} must hold real numbers: {error}") from None
    if not np.isfinite(array).all():
        bad = np.isnan(array) if allow_inf else ~np.isfinite(array)
        refuse_where(bad, array, name, "must not hold NaN" if allow_inf else "must not hold NaN or inf")
    return array


def _pandas_values(table: Any) -> Any:
    """Nullable types become floats with NaN; a column of text is named in the error."""
    for label, dtype in table.dtypes.items() if table.ndim == 2 else ():
        if dtype.kind not in "biuf":
            try:
                table.loc[:, label].to_numpy(dtype=object).astype(float)
            except (TypeError, ValueError):
                raise TypeError(f"column {label!r} has type {dtype}; encode it first") from None
    return table.to_numpy(dtype=float, na_value=np.nan)


def as_array(value: Any, name: str, *, allow_inf: bool = False) -> Floats:
    """A dense array of any shape."""
    return as_floats(value.toarray() if sp.issparse(value) else value, name, allow_inf=allow_inf)


def as_vector(value: Any, name: str, *, allow_inf: bool = False) -> Floats:
    """A scalar or a vector; a single column counts as a vector."""
    array = as_array(value, name, allow_inf=allow_inf)
    if array.ndim == 2 and array.shape[1] == 1:
        return array[:, 0]
    if array.ndim > 1:
        raise ModelError(f"{name} must be a number, a vector or one column, but has shape {array.shape}")
    return array


def as_matrix(value: Any, name: str) -> Matrix:
    """A dense array, or a sparse one that stays sparse."""
    if not sp.issparse(value):
        return as_floats(value, name)
    if value.ndim == 1:
        return as_floats(value.toarray(), name)
    if value.dtype.kind == "c":
        raise ModelError(f"{name} must hold real numbers: its type is {value.dtype}")
    matrix = sp.csr_array(value, dtype=np.float64)
    if not np.isfinite(matrix.data).all():
        entries = matrix.tocoo()
        at = np.flatnonzero(~np.isfinite(entries.data))[0]
        place = f"{name}[{entries.row[at]}, {entries.col[at]}]"
        raise ModelError(f"{name} must not hold NaN or inf, but {place} is {entries.data[at]:g}")
    if not matrix.has_canonical_format:  # scipy would later tidy the user's own buffers in place
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def as_weights(value: Any, size: int, name: str, *, allow_inf: bool = False) -> Floats:
    """`size` weights that are not negative; None means ones."""
    if value is None:
        return np.ones(size)
    weights = as_vector(value, name, allow_inf=allow_inf)
    if weights.ndim and weights.size != size:
        raise ModelError(f"{name} has {weights.size} entries, but {size} are needed")
    refuse_where(weights < 0, weights, name, "must not be negative")
    return np.array(np.broadcast_to(weights, size))


def broadcast_flat(array: NDArray[Any], shape: Shape, name: str, advice: str = "") -> NDArray[Any]:
    """A new flat array, with a value for each entry of that shape. Against a vector, a column is one."""
    own = array.reshape(array.shape[: len(shape)]) if len(shape) < 2 and array.size == 1 else array
    try:
        return np.broadcast_to(
            own[:, 0] if len(shape) == 1 and own.shape[1:] == (1,) else own, shape
        ).flatten()
    except ValueError:
        shapes = f"shape {array.shape} does not broadcast to {shape}{advice}"
        if len(shape) < 2 and array.size != prod(shape):
            raise ModelError(
                f"{name} has {array.size} entries, but {prod(shape)} are needed: {shapes}"
            ) from None
        raise ModelError(f"{name} of {shapes}") from None


def as_entry_weights(value: Any, shape: Shape, name: str, *, allow_inf: bool = False) -> Floats:
    """Flat weights that are not negative, broadcast to the shape; None means ones."""
    if value is None:
        return np.ones(prod(shape))
    weights = as_array(value, name, allow_inf=allow_inf)
    refuse_where(weights < 0, weights, name, "must not be negative")
    return broadcast_flat(weights, shape, name)


def as_weights_by_label(weights: Any, labels: list[Hashable], name: str) -> Floats:
    """A weight for each label, from a mapping; 1 where it has none. inf is allowed."""
    if weights is None:
        return np.ones(len(labels))
    if not hasattr(weights, "items"):
        example, kind = {labels[0]: 2.0}, type(weights).__name__
        raise ModelError(f"{name} must be keyed by label, as in {example}; got {kind}")
    by_label = dict.fromkeys(labels, 1.0)
    for label, weight in weights.items():
        if label not in by_label:
            raise ModelError(f"{name} has the label {label!r}, which is not among the groups {labels[:20]}")
        by_label[label] = float(as_weights(weight, 1, f"{name}[{label!r}]", allow_inf=True)[0])
    return np.array(list(by_label.values()))


def as_quantiles(value: Any, name: str) -> Floats:
    """One level or several, each strictly between 0 and 1, in the order given."""
    return as_levels(as_vector(value, name), name)


def as_levels(value: Any, name: str) -> Floats:
    """The same, in an array of any shape."""
    levels = as_array(value, name)
    if levels.size == 0:
        raise ModelError(f"{name} is empty")
    refuse_where((levels <= 0) | (levels >= 1), levels, name, "must lie strictly between 0 and 1")
    return levels.copy()


def as_groups(groups: Any, size: int, name: str = "groups") -> tuple[Ints, list[Hashable]]:
    """Each entry's group number, and the labels in order of first appearance."""
    if isinstance(groups, str | set | dict) or not hasattr(groups, "__len__"):
        raise ModelError(f"{name} must give one label for each entry, got {groups!r}")
    if isinstance(groups, np.ndarray) and groups.dtype.kind in "iu" and groups.shape == (size,):
        distinct, firsts, sorted_numbers = np.unique(groups, return_index=True, return_inverse=True)
        order = np.argsort(firsts)
        return np.argsort(order)[sorted_numbers], distinct[order].tolist()
    labels = groups.tolist() if hasattr(groups, "tolist") else list(groups)
    if len(labels) != size:
        raise ModelError(f"{name} has {len(labels)} labels, but there are {size} entries to label")
    try:
        numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    except TypeError as error:
        raise ModelError(f"{name} must give one label for each entry, not lists of them ({error})") from None
    for label in numbers:
        if _is_missing(label):
            place = next(i for i, other in enumerate(labels) if other is label)
            raise ModelError(f"{name} must label every entry, but {name}[{place}] is {label}")
    return np.fromiter(map(numbers.__getitem__, labels), np.intp, size), list(numbers)


def _is_missing(label: Hashable) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas.NA has no truth value
        return True


def as_count(value: Any, name: str, *, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{name} must be an integer of at least {least}, got {value!r}")
    return int(value)


def as_shape(value: Any, name: str, *, least: int = 1) -> Shape:
    """One length, or a sequence of them."""
    lengths = value if isinstance(value, tuple | list) else (value,)
    return tuple(as_count(length, name, least=least) for length in lengths)


def as_axes(axis: Any, shape: Shape, owner: object) -> tuple[int, ...]:
    """An axis or several, counted from 0; None means all."""
    try:
        if isinstance(axis, bool):
            raise TypeError
        return tuple(range(len(shape))) if axis is None else normalize_axis_tuple(axis, len(shape))
    except (TypeError, ValueError):
        raise ModelError(f"{owner} has shape {shape}, so axis cannot be {axis!r}") from None


def as_axis(axis: Any, shape: Shape, owner: object) -> int:
    if not isinstance(axis, Integral):
        raise ModelError(f"axis must be an integer, got {axis!r}")
    return as_axes(axis, shape, owner)[0]


def as_positive(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) > 0:
        raise ModelError(f"{name} must be a positive number, got {value!r}")
    return float(value)


def as_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ModelError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def as_share(value: Any, name: str, *, may_be_zero: bool = False) -> float:
    number = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    if not isinstance(number, Real) or not (0 < float(number) < 1 or (may_be_zero and float(number) == 0)):
        rule = "be at least 0 and below 1" if may_be_zero else "lie strictly between 0 and 1"
        raise ModelError(f"{name} must {rule}, got {value!r}")
    return float(number)
